"""The cheapest dispatch of one hour after another, under one topology after another."""

import math
from collections import defaultdict
from collections.abc import Collection
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, Playbook
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action, Topology
from pypsa_gets._model.constraints.curative_controls import controls_of
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.combined import Settings
from pypsa_gets._solve.kernel import workspace
from pypsa_gets._solve.kernel.compiled import state
from pypsa_gets._solve.kernel.compiled.basis import copy_basis
from pypsa_gets._solve.kernel.compiled.flows import pop_to, switch
from pypsa_gets._solve.kernel.compiled.simplex import restore, solve
from pypsa_gets._solve.kernel.compiling import prepare_kernel
from pypsa_gets._solve.kernel.factorise import factorise, structure
from pypsa_gets._solve.kernel.hours import Hours
from pypsa_gets._solve.kernel.outages import CaseTable, ControlColumn, add_controls

_PIECES = (64, 2**14, 2**22)  # of a quadratic cost: in trials, and on the way to the answer
_SPARE_ROWS = 120  # in the pool, beside three for each that binds
_SPARE_UPDATES = 6  # that only undo others, before the stack is built afresh
_SPARE_CHANGES = 2000  # of remedies, most of them replaced, before the cases are written afresh
_NO_MEMBERS = np.zeros(0, dtype=np.int64)


class HourSolver:
    """`load` an hour, `attempt` topologies, and `keep` one to start the next attempts from.

    The `held` devices keep their settings, and VIDs that are not held are idle. Integers count as
    continuous.

    Attributes
    ----------
    topology, playbook, cost
        As last kept. After `load` the cost is infinite until something is kept.
    failures
        How many attempts ended in numerical trouble.
    """

    def __init__(self, opf: Opf, held: Settings | None = None, control_price: float = 0.0) -> None:
        prepare_kernel()
        self.opf, self.grid, self.hours = opf, opf.grid, Hours(opf, held or {})
        self.snapshot, self.cost, self.failures, self.status = -1, math.inf, 0, state.FAILED
        self.topology: Topology = UNTOUCHED
        self.playbook: Playbook = {}
        self.controls = controls_of(opf, self.hours.model.offsets) if opf.is_secure else []
        self._control_price, self._pieces = control_price, float(_PIECES[0])
        self._loaded: dict[int, tuple[state.Hour, list[ControlColumn], set[int]]] = {}
        self._tried: tuple[Topology, Playbook, float] = UNTOUCHED, {}, math.inf
        self._members: dict[Action, Array] = {}
        self._layout, self._depth, self._is_at_kept = -1, 0, False
        self._susceptance = np.zeros(0)
        self._written: Playbook | None = None  # what the kernel's cases hold

    @property
    def hour(self) -> state.Hour:
        """Its arrays may be replaced or changed before the first attempt after a `load`."""
        return self._loaded[self.snapshot][0]

    @property
    def made_island(self) -> bool:
        """Whether the last attempt cut something off, by itself or with an outage."""
        return self.status == state.ISLAND

    @property
    def is_congested(self) -> bool:
        """Whether anything but a balance costs the incumbent something."""
        kept, cases = self.kernel.kept, self.kernel.pool.case
        is_limit = cases[kept.row[: kept.size]] != state.BALANCE
        return bool(np.abs(kept.dual[: kept.size][is_limit]).max(initial=0.0) > 1e-9)

    def controls_in(self, snapshot: int) -> list[ControlColumn]:
        """The last of an hour's columns."""
        return self._loaded[snapshot][1] if snapshot in self._loaded else []

    def load(self, snapshot: int, susceptance: Array | None = None) -> None:
        """The basis, the rows and the topology of the hour before are the start for this one."""
        grid, memory = self.grid, self.opf.memory
        if snapshot not in self._loaded:
            self._loaded[snapshot] = self.hours.hour(snapshot), [], set()
        if self.controls or self._written:
            self._written = None
        self.snapshot, self.cost, self._is_at_kept = snapshot, math.inf, False
        susceptance = self.hours.susceptance[snapshot] if susceptance is None else susceptance
        key = int(grid.layout_of[snapshot]), self.opf.is_secure
        if is_new := key[0] != self._layout:
            self._shape = memory.kept(("structure", *key), partial(structure, grid, snapshot))
            make = partial(CaseTable, grid, snapshot, self._shape["outage_of"])
            self._table: CaseTable = memory.kept(("cases", *key), make)
            self._allocate(min(grid.rules.max_actions or 32, 32) * 3 + 8)
        if is_new or not np.array_equal(susceptance, self._susceptance):
            make_factors = partial(factorise, grid, snapshot, self._shape, susceptance)
            self._use(memory.kept(("factors", *key, susceptance.tobytes()), make_factors))
        self._layout, self._susceptance = key[0], susceptance
        k = self.kernel
        workspace.fit_columns(k, len(self.hour.cost))
        k.hour, k.kept.depth, self.playbook = self.hour, -1, {}
        k.updates.version += 1

    def attempt(
        self, topology: Topology, cutoff: float = math.inf, playbook: Playbook | None = None
    ) -> float:
        """The hour's cost; infinite if the topology is infeasible, or not below the cut-off.

        Quadratic costs count by their chords, which lie up to `error` higher.
        """
        playbook = self.playbook if playbook is None else playbook
        self.status = self._solve(cutoff) if self.switch(topology, playbook) else state.ISLAND
        if self.status == state.FAILED:  # a cold start mostly cures it
            self.kernel.basis.size = 0
            self.status = self._solve(cutoff)
            self.failures += self.status == state.FAILED
        cost = self.kernel.basis.objective if self.status == state.OPTIMAL else math.inf
        self._tried = topology, playbook, cost
        return cost

    def keep(self, spare: int = _SPARE_UPDATES) -> None:
        """Make the last attempt the incumbent. Each `spare` update slows later ones a little."""
        k, (self.topology, self.playbook, self.cost) = self.kernel, self._tried
        self._is_at_kept = k.updates.depth <= len(self.topology) * 1.2 + spare
        if not self._is_at_kept:
            pop_to(k.updates, 0)
            self._open(self.topology)
            k.basis.depth = -1
            self._run(-math.inf)
        copy_basis(k, k.basis, k.kept)
        self._depth = k.updates.depth

    def move_to(
        self, topology: Topology, cutoff: float = math.inf, playbook: Playbook | None = None
    ) -> bool:
        """Attempt, and keep if that gives a cost."""
        if is_solved := self.attempt(topology, cutoff, playbook) < math.inf:
            self.keep()
        return is_solved

    def rewind(self) -> None:
        """Put the kernel's arrays back to the incumbent, to read them or to rank from there."""
        if not self._is_at_kept:
            self.switch(self.topology, self.playbook)
            self._run(-math.inf)

    def polish(self) -> bool:
        """Leave the incumbent's exact optimum and prices in the kernel's arrays."""
        k, is_quadratic = self.kernel, self.hour.quadratic.any()
        if not self._is_at_kept and self.attempt(self.topology) == math.inf:
            return False
        apart = k.cases.apart
        for pieces in _PIECES[1:] if is_quadratic else ():
            k.pieces, self._is_at_kept = pieces, False
            if pieces < _PIECES[-1]:  # only the answer must see the outages that are slow to screen
                k.cases.apart = apart[:0]
                self.status, k.cases.apart = self._run(math.inf), apart
            else:
                self.status = self._solve(math.inf)
            k.pieces = self._pieces
            if self.status != state.OPTIMAL:
                return False
        return True

    @property
    def error(self) -> float:
        """The most by which chords overstate a cost."""
        hour = self.hour
        steps = np.minimum(hour.upper - hour.lower, 1e4) / self._pieces
        return float(hour.quadratic @ steps**2 / 4)

    def refine(self, error: float) -> None:
        """Take enough chords that they overstate no cost by more than this."""
        pieces = self._pieces * max(self.error / max(error, 1e-12), 1) ** 0.5
        self.kernel.pieces = self._pieces = min(pieces, _PIECES[1])

    @property
    def values(self) -> Array:
        """Of the hour's columns, as they stand in the kernel."""
        first = self.kernel.updates.width
        return self.kernel.basis.state[first : first + len(self.hour.cost)]

    def remedies(self, snapshot: int, playbook: Playbook, values: Array) -> Playbook:
        """A playbook with the amounts that the hour's columns give."""
        labels = self.controls_in(snapshot)
        amounts = defaultdict[tuple[int, str, int], float](float)
        own = values[len(values) - len(labels) :]
        for k in np.flatnonzero(own).tolist():
            amounts[labels[k][:3]] += labels[k].sign * float(own[k])
        found = dict(playbook)
        for (outage, kind, item), amount in amounts.items():
            if abs(amount) > 1e-9:
                remedy = found.get(outage, NO_REMEDY)
                found[outage] = remedy._replace(amounts=(*remedy.amounts, (kind, item, amount)))
        return found

    def switch(self, topology: Topology, playbook: Playbook) -> bool:
        """From the incumbent to other decisions, with no solve. False if they make an island."""
        self._is_at_kept = False
        longest = max([0, *(2 * len(r.moves) + len(r.susceptances) for r in playbook.values())])
        closing, opening = self.topology - topology, topology - self.topology
        needed = self._depth + len(closing) + len(opening) + longest + self._table.longest
        if needed > len(self.kernel.updates.response):
            self._enlarge_stack(2 * needed)
            return self.switch(topology, playbook)
        k = self.kernel
        restore(k, self._depth, _SPARE_ROWS)
        self._write_cases(playbook)
        for action in sorted(closing):
            if not switch(k.factors, k.updates, action.site, _NO_MEMBERS, False):
                return False
        return self._open(opening)

    def give_controls(self, outages: set[int]) -> bool:
        """Let some outages move their controls. Returns whether any of them could not yet."""
        hour, labels, controlled = self._loaded[self.snapshot]
        new = sorted(outages - controlled) if self.controls else []
        for outage in new:
            labels += add_controls(
                self.hours, self.snapshot, hour, self.controls, outage, self._control_price
            )
        if new:
            controlled.update(new)
            workspace.fit_columns(self.kernel, len(hour.cost))
            assert self._written is not None
            self._write_cases(self._written, new)
            self.kernel.updates.version += 1
        return bool(new)

    def remember(self) -> None:
        """Let the next solver of this grid start from the incumbent's basis."""
        if self.snapshot >= 0:
            self.opf.memory.start = (self._layout, self.opf.is_secure), self._basis()

    def stand_at(self, snapshot: int, topology: Topology, playbook: Playbook) -> bool:
        """Load an hour and its decisions with no basis, to give another solver its rows."""
        self.load(snapshot)
        self.kernel.kept.size = self.kernel.pool.count = 0
        self._use(self.kernel.factors)
        return self.switch(topology, playbook)

    def _solve(self, cutoff: float) -> int:
        """An outage gets its controls once one of its limits is in the pool."""
        while (status := self._run(cutoff)) != state.ISLAND and self.controls:
            cases = self.kernel.pool.case[: self.kernel.pool.count]
            if not self.give_controls(
                set((cases[(cases >= 0) & (cases % 2 == LONG)] // 2).tolist())
            ):
                break
        return status

    def _run(self, cutoff: float) -> int:
        return workspace.with_room(solve, self.kernel, cutoff)

    def _open(self, actions: Topology) -> bool:
        k, active = self.kernel, self.grid.layouts[self._layout].active
        for action in sorted(actions):
            if (members := self._members.get(action)) is None:
                members = self._members[action] = np.array(action.members, dtype=np.int64)
            is_there = action.members or active[action.site]
            if is_there and not switch(k.factors, k.updates, action.site, members, True):
                return False
        return True

    def _write_cases(self, playbook: Playbook, new_controls: Collection[int] = ()) -> None:
        """Only the outages whose remedy or controls differ from those that the kernel has."""
        k, controlled, before = self.kernel, self._loaded[self.snapshot][2], self._written
        if before is playbook and not new_controls:
            return
        if before is None or len(k.cases.kind) > self._table.size + _SPARE_CHANGES:
            k.cases, before, new_controls = self._table.without_remedies(), {}, controlled
            k.updates.version += 1
        self._written, outages = playbook, k.pool.case[: k.pool.count] // 2
        changed = {outage for outage, _ in playbook.items() ^ before.items()}
        for outage in changed.union(new_controls):
            remedy = playbook.get(outage, NO_REMEDY)
            self._table.write(k.cases, outage, remedy, outage in controlled, self._susceptance)
            k.pool.version[: k.pool.count][outages == outage] = -1

    def _use(self, factors: state.Factors) -> None:
        k = self.kernel
        pop_to(k.updates, 0)
        k.factors, k.pool.base[:], k.kept.depth = factors, np.nan, -1
        k.updates.diagonal[0] = factors.diagonal[: k.updates.diagonal.shape[1]]
        self.topology, self._depth = UNTOUCHED, 0

    def _enlarge_stack(self, depth: int) -> None:
        old, topology = self.kernel, self.topology
        self.remember()
        self._allocate(depth)
        self._use(old.factors)
        workspace.fit_columns(self.kernel, len(self.hour.cost))
        self.kernel.hour, size = self.hour, self.kernel.kept.size
        self.kernel.kept.dual[:size] = old.kept.dual[:size]
        self._open(topology)
        self.topology, self._depth = topology, self.kernel.updates.depth

    def _basis(self) -> tuple[Array, ...]:
        k, size = self.kernel, self.kernel.kept.size
        rows = k.kept.row[:size]
        return k.pool.case[rows], k.pool.index[rows], k.pool.sign[rows], k.kept.column[:size].copy()

    def _allocate(self, depth: int) -> None:
        k = self.kernel = workspace.new_kernel(
            self.grid, self.snapshot, depth + self._table.longest
        )
        k.pieces, self._written = self._pieces, None
        key, basis = self.opf.memory.start or (None, [()])
        if key == (self.grid.layout_of[self.snapshot], self.opf.is_secure) and len(basis[0]):
            workspace.start_from(k, *basis)
