"""Distribution factors: how flows answer an angle offset, with the injections held.

The model's voltage law is C·(X·f + δ) = 0, for cycles C, reactances X and offsets δ. Flows that
keep the bus balances differ by loop flows, so they change by R·δ with

    R = −Cᵀ·(C·X·Cᵀ)⁻¹·C            branches × branches, symmetric

An action is a vector a of signs on the branch ends that it moves. Its breaker takes the angle that
brings the power through it to zero. With a column in A for each action in force,

    R′ = R − R·A·(AᵀR·A)⁻¹·AᵀR

The line outage distribution factor (LODF) of branch l for the loss of k is −R′_lk / R′_kk.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array
from pypsa_gets._grid.actions import Action, Topology
from pypsa_gets._grid.grid import Elements, Grid, Layout

SINGULAR = 1e-8  # of a stiffness before any action: what is left of it once it is a bridge
_KEPT_ENTRIES = 20_000_000


class IslandError(ArithmeticError):
    """A topology parts the grid, or its reactances cancel, so that it has no factors."""


class Response:
    """R with every breaker closed. Rows are computed on demand, and kept while there is room."""

    def __init__(self, layout: Layout, reactance: Array) -> None:
        self.reactance, self._cycles = reactance, layout.cycles
        self._cycles_of = layout.cycles.T.tocsr()
        loops = layout.cycles @ sparse.diags_array(reactance) @ self._cycles_of
        try:
            self._loops = splu(sparse.csc_array(loops), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError as error:
            raise IslandError from error
        count = len(reactance)
        self._rows = np.empty((min(count, _KEPT_ENTRIES // max(count, 1)), count))
        self._slot, self._used = np.full(count, -1), 0
        self.diagonal = np.full(count, np.nan)  # known where a row has been computed

    def times(self, offsets: Array) -> Array:
        """R·δ, for one δ or for a column each."""
        return np.asarray(self._cycles_of @ self._loops.solve(-(self._cycles @ offsets)))

    def rows(self, branches: Array) -> Array:
        return self._rows[self._slot[branches]] if self._keep(branches) else self._solve(branches)

    def entries(self, rows: Array, columns: Array) -> Array:
        """R[rows, columns], pair by pair."""
        if self._keep(rows):
            return np.asarray(self._rows[self._slot[rows], columns])
        distinct, row_of = np.unique(rows, return_inverse=True)
        return np.asarray(self._solve(distinct)[row_of, columns])

    def _keep(self, branches: Array) -> bool:
        if self._slot[branches].min(initial=0) >= 0:
            return True
        wanted = np.unique(branches)
        if len(wanted) > len(self._rows):
            return False
        missing = wanted[self._slot[wanted] < 0]
        if self._used + len(missing) > len(self._rows):
            self._slot[:], self._used, missing = -1, 0, wanted
        self._rows[self._used : self._used + len(missing)] = self._solve(missing)
        self._slot[missing] = self._used + np.arange(len(missing))
        self._used += len(missing)
        return True

    def _solve(self, branches: Array) -> Array:
        loops = self._loops.solve(-self._cycles_of[branches].toarray().T)
        rows = np.asarray(self._cycles_of @ loops).T
        self.diagonal[branches] = rows[np.arange(len(branches)), branches]
        return rows


class Factors:
    """R′ under a topology. `pushed` is AᵀR, and `relief` is (AᵀR·A)⁻¹·AᵀR: actions × branches."""

    def __init__(self, grid: Grid, snapshot: int, response: Response, topology: Topology) -> None:
        active = grid.layout(snapshot).active
        self.response = response
        self.actions = sorted(a for a in topology if a.members or active[a.site])
        self.cut, self.signs = signs_of(grid.elements, self.actions)
        rows = response.rows(self.cut)
        self.pushed = self.signs @ rows
        before = np.abs(self.signs) @ np.abs(response.diagonal[self.cut])
        self.inverse = checked_inverse(self.pushed[:, self.cut] @ self.signs.T, before)
        self.relief = self.inverse @ self.pushed

    def rows(self, branches: Array) -> Array:
        return np.asarray(self.response.rows(branches) - self.pushed[:, branches].T @ self.relief)

    def entries(self, rows: Array, columns: Array) -> Array:
        """R′[rows, columns], pair by pair."""
        taken = np.einsum("ak,ak->k", self.pushed[:, rows], self.relief[:, columns])
        return np.asarray(self.response.entries(rows, columns) - taken)

    def stiffness(self, cut: Array, signs: sparse.csr_array) -> Array:
        """aᵀR′a for each row a of signs on the branches `cut`; NaN where it would make an island.

        A breaker that carries p opens to the angle −p / stiffness.
        """
        among = signs @ self.rows(cut)[:, cut]
        stiffness = signs.multiply(among).sum(axis=1)
        before = abs(signs) @ np.abs(self.response.diagonal[cut])
        return np.where(np.abs(stiffness) > SINGULAR * before, stiffness, np.nan)


def signs_of(elements: Elements, actions: Iterable[Action]) -> tuple[Array, Array]:
    """The branches that actions cut, and Aᵀ on those."""
    moved = [elements.moved_by(action) for action in actions]
    action = np.repeat(np.arange(len(moved)), [*map(len, moved)]).astype(int)
    element = np.array([each for own in moved for each in own], dtype=int)
    branch = elements.branch[element]
    cut, column = np.unique(branch[branch >= 0], return_inverse=True)
    signs = np.zeros((len(moved), len(cut)))
    np.add.at(signs, (action[branch >= 0], column), elements.sign[element[branch >= 0]])
    return cut, signs


def checked_inverse(stiffness: Array, before: Array) -> Array:
    """The inverse of AᵀR·A. `before` is each breaker's stiffness in the untouched grid."""
    try:
        inverse = np.linalg.inv(stiffness)
    except np.linalg.LinAlgError as error:
        raise IslandError from error
    if not (np.abs(inverse.diagonal()) * before * SINGULAR < 1).all():
        raise IslandError
    return inverse
