"""Distribution factors: how flows answer an angle offset, with the injections held.

The model's voltage law is C·(X·f + δ) = 0, for cycles C, reactances X and offsets δ. Flows that
keep the bus balances differ by loop flows, so they change by R·δ with

    R = −Cᵀ·(C·X·Cᵀ)⁻¹·C            branches × branches, symmetric

An action is a vector a of signs on the branch ends that it moves. Its breaker takes the angle that
brings the power through it to zero. With a column in A for each action in force,

    R′ = R − R·A·(AᵀR·A)⁻¹·AᵀR

A branch whose reactance x grows ρ times is one more column, with D = 1 / ((ρ − 1)·x) taken off its
entry on the diagonal of AᵀR·A. So its line outage distribution factor (LODF) onto branch l is

    R′_lk / (D − R′_kk)                 D = 0 if it is lost whole
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Elements, Grid, Layout
from pypsa_gets._grid.topology.actions import Action, Topology
from pypsa_gets._grid.topology.catalogue import Cuts

SINGULAR = 1e-8  # of a stiffness before any action: what is left of it once it is a bridge
_KEPT_ENTRIES = 30_000_000
_SOLVED_AT_ONCE = 32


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

    def diagonal_of(self, branches: Array) -> Array:
        unknown = branches[np.isnan(self.diagonal[branches])]
        for first in range(0, len(unknown), _SOLVED_AT_ONCE):
            self.rows_once(unknown[first : first + _SOLVED_AT_ONCE])
        return self.diagonal[branches]

    def rows_once(self, branches: Array) -> Array:
        """For a pass over all rows, which are kept only if all have room."""
        return self.rows(branches) if len(self._rows) == len(self._slot) else self._solve(branches)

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


class Transfers:
    """Power transfer distribution factors (PTDF) with every breaker closed."""

    def __init__(self, grid: Grid, layout: Layout, reactance: Array) -> None:
        count, buses = grid.branch_count, len(grid.buses)
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], count), grid.ends.ravel(), 2 * np.arange(count + 1)),
            shape=(count, buses),
        )
        self._free = np.setdiff1d(np.arange(buses), layout.references)
        self._by_angle = (sparse.diags_array(layout.active / reactance) @ incidence)[:, self._free]
        self._nodes, self._buses = (
            splu(sparse.csc_array(incidence[:, self._free].T @ self._by_angle)),
            buses,
        )

    def flows(self, injection: Array) -> Array:
        return np.asarray(self._by_angle @ self._nodes.solve(injection[self._free]))

    def by_bus(self, weights: Array) -> Array:
        """How a weighted sum of the flows moves with each bus's injection."""
        effect = np.zeros(self._buses)
        effect[self._free] = self._nodes.solve(weights @ self._by_angle)
        return effect


class Factors:
    """R′ under a topology. `pushed` is AᵀR, and `relief` is (AᵀR·A)⁻¹·AᵀR: actions × branches."""

    def __init__(
        self,
        grid: Grid,
        snapshot: int,
        response: Response,
        topology: Topology,
        growth: Mapping[int, float] | None = None,
    ) -> None:
        """`growth` is ρ by closed branch. Those branches follow the actions in `actions`."""
        active, growth = grid.layout(snapshot).active, growth or {}
        self.response = response
        self.actions = sorted(a for a in topology if a.members or active[a.site])
        self.actions += map(Action, growth)
        self.cut, self.signs = signs_of(grid.elements, self.actions)
        self.pushed = self.signs @ response.rows(self.cut)
        stiffness = self.pushed[:, self.cut] @ self.signs.T
        for row, (branch, ratio) in enumerate(growth.items(), len(self.actions) - len(growth)):
            stiffness[row, row] -= 1 / ((ratio - 1) * response.reactance[branch])
        before = np.abs(self.signs) @ np.abs(response.diagonal[self.cut])
        self.relief = checked_inverse(stiffness, before) @ self.pushed

    def rows(self, branches: Array) -> Array:
        return np.asarray(self.response.rows(branches) - self.pushed[:, branches].T @ self.relief)

    def entries(self, rows: Array, columns: Array) -> Array:
        """R′[rows, columns], pair by pair."""
        taken = np.einsum("ak,ak->k", self.pushed[:, rows], self.relief[:, columns])
        return np.asarray(self.response.entries(rows, columns) - taken)

    def diagonal(self, branches: Array) -> Array:
        taken = np.einsum("ak,ak->k", self.pushed[:, branches], self.relief[:, branches])
        return np.asarray(self.response.diagonal_of(branches) - taken)

    def stiffness(self, cuts: Cuts, rows: Array) -> Array:
        """aᵀR′a for each candidate a; NaN where it would make an island. `rows` are R′ of the cut.

        A breaker that carries p opens to the angle −p / stiffness.
        """
        whose, first, second, signs = cuts.pairs
        stiffness = np.bincount(whose, rows[first, cuts.branches[second]] * signs, len(cuts.signs))
        before = np.bincount(
            whose, np.abs(self.response.diagonal[cuts.branches])[first], len(stiffness)
        )
        return np.where(np.abs(stiffness) > SINGULAR * before, stiffness, np.nan)


def signs_of(elements: Elements, actions: Sequence[Action]) -> tuple[Array, Array]:
    """The branches that actions cut, and Aᵀ on those. A branch may stand more than once."""
    own = [elements.cut_by(action) for action in actions]
    cut = np.array([branch for branches, _ in own for branch in branches], dtype=int)
    signs = np.zeros((len(own), len(cut)))
    action = np.repeat(np.arange(len(own)), [len(branches) for branches, _ in own])
    signs[action, np.arange(len(cut))] = [sign for _, each in own for sign in each]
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
