"""The limits after outages as rows of a linear program, added only where they are broken.

    ±f′_l ≤ limit_l + overload_l        f′_l = f_l + LODF_lk·f_k for the loss of one branch k

The rows stay from trial to trial, with the factors of each trial's topology, until they have been
slack for long.
"""

import math
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.flows.factors import Factors, IslandError
from pypsa_gets._grid.outages.contingencies import (
    LONG,
    NO_REMEDY,
    SHORT,
    Outage,
    Playbook,
    Remedy,
    with_remedy,
)
from pypsa_gets._grid.topology.actions import Action, Topology
from pypsa_gets._model.constraints.curative_controls import Control
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.controls import Controls
from pypsa_gets._solve.dispatch.post_outage import Intact, PostOutage
from pypsa_gets._solve.dispatch.screening import Screen, Worst, tolerance
from pypsa_gets._solve.solvers.editable import EditableLP

_SPARE_ROWS = 30  # slack ones that are kept, beside one for each that binds


class Limit(NamedTuple):
    outage: int
    stage: int
    branch: int
    sign: int


class Solved(NamedTuple):
    """What the rows need to know of one snapshot in a solution."""

    intact: Intact
    limits: Array  # stages × branches, in MW
    overload: Array
    values: Array


class OutageRows:
    """The rows of one snapshot.

    Attributes
    ----------
    rows
        The LP's row for each limit.
    playbook
        As last loaded, without the remedies that would cut something off.
    """

    def __init__(
        self,
        lp: EditableLP,
        opf: Opf,
        snapshot: int,
        susceptance: Array,
        levers: list[Control],
        angle_column: Callable[[Action], int],
        lever_price: float,
    ) -> None:
        self._lp, self._opf, self._grid, self.snapshot = lp, opf, opf.grid, snapshot
        self._levers, self._angle_column, self._lever_price = levers, angle_column, lever_price
        self.screen: Screen = opf.memory.screen(
            int(opf.grid.layout_of[snapshot]),
            susceptance,
            lambda: Screen(opf.grid, snapshot, susceptance),
        )
        self._outages, self._limits = opf.grid.security.outages, opf.grid.security.limits[snapshot]
        self._flow = opf.flow[snapshot].tolist()
        self._overload, self._size = (
            own.positions[snapshot].tolist() for own in (opf.recourse.overload, opf.recourse.size)
        )
        self._fixed_size = opf.recourse.size.constant[snapshot]
        self.rows: dict[Limit, int] = {}
        self._needed: dict[Limit, int] = {}  # when each last bound, or was broken
        self._clock, self._most = 0, _SPARE_ROWS
        self._controls: dict[int, Controls] = {}
        self._post_outages: dict[tuple[int, Remedy], PostOutage] = {}
        self._plain: dict[Limit, tuple[int, ...]] = {}  # row, branch, outage's place, sign, column
        self._table: Array | None = None  # of those
        self.topology: Topology | None = None
        self.playbook: Playbook = {}
        self._passed: Array | None = None  # the state last found secure

    def load(self, topology: Topology, playbook: Playbook) -> None:
        """Give the rows the factors of some decisions. Raises IslandError."""
        if topology == self.topology:
            if playbook is self.playbook:
                return
            changed = {
                k for k in {*playbook, *self.playbook} if playbook.get(k) != self.playbook.get(k)
            }
            stale = [limit for limit in self.rows if limit.outage in changed]
        else:
            is_first, self.topology = not self._clock, None
            self.factors = Factors(self._grid, self.snapshot, self.screen.response, topology)
            self.scales = self.screen.scales(self.factors, topology)
            self._post_outages, self._clock = {}, self._clock or 1
            if is_first:
                known = self._opf.memory.limits
                self._reserve(known.get(self._grid.snapshots[self.snapshot], known.get(None, [])))
            stale = self._rescale(playbook)
        self.topology, self.playbook, self._passed = topology, playbook, None
        try:
            self._write(stale)
        except IslandError:
            self.topology = None
            raise

    def include(self, limits: Iterable[Limit]) -> None:
        self._write(self._reserve(limits))

    @property
    def tended(self) -> list[int]:
        """The outages after which something may be done."""
        return sorted({*self.playbook, *self._controls})

    def add_broken(self, solved: Solved, thorough: bool) -> bool:
        """Add a row for the worst outage of each overloaded branch. Raises IslandError."""
        intact, screen = solved.intact, self.screen
        state = np.concatenate([intact.injection, solved.overload, *solved.limits])
        is_known = self._passed is not None and np.array_equal(self._passed, state)
        if is_known and not self._levers and (screen.is_whole or not thorough):
            return False
        tended = self.tended
        is_tended = np.isin(screen.outages, tended) if tended else None
        found: dict[tuple[int, int], tuple[float, Limit]] = {}

        def note(stage: int, worst: Worst) -> None:
            for branch, outage, flow, excess in zip(
                *(each.tolist() for each in worst), strict=True
            ):
                limit = Limit(outage, stage, branch, 1 if flow > 0 else -1)
                if limit not in self.rows and excess > found.get((stage, branch), (0.0,))[0]:
                    found[stage, branch] = excess, limit

        passes = [(LONG, None)] if is_tended is None else [(LONG, ~is_tended), (SHORT, is_tended)]
        for stage, among in passes:
            limit = solved.limits[stage]
            note(
                stage,
                screen.overloads(
                    self.factors,
                    self.scales,
                    intact.flow,
                    limit,
                    solved.overload,
                    among,
                    thorough and stage == LONG,
                ),
            )
        singly = [(k, LONG) for k in sorted({*tended, *screen.others})]
        for outage, stage in singly + [(k, SHORT) for k in tended if screen.position[k] < 0]:
            post_outage = self.post_outage(outage, stage)
            flow = post_outage.state(intact, self.remedy(outage, stage, solved.values))[0]
            excess = np.abs(flow) - solved.limits[stage] * post_outage.remaining
            over = np.flatnonzero(excess - solved.overload > tolerance(flow))
            note(stage, Worst(over, np.full(len(over), outage), flow[over], excess[over]))
        self.include(limit for _, limit in found.values())
        self._passed = None if found else state
        return bool(found)

    def post_outage(self, outage: int, stage: int = LONG) -> PostOutage:
        remedy = self.playbook.get(outage, NO_REMEDY) if stage == LONG else NO_REMEDY
        if (outage, remedy) not in self._post_outages:
            try:
                self._post_outages[outage, remedy] = self.after(self._outages[outage], remedy)
            except IslandError:
                if not remedy.moves:
                    raise
                self.playbook = with_remedy((self.playbook,), 0, outage, remedy.with_moves([]))[0]
                return self.post_outage(outage, stage)
        return self._post_outages[outage, remedy]

    def after(self, outage: Outage, remedy: Remedy) -> PostOutage:
        """Under the loaded topology, for any outage and remedy."""
        assert self.topology is not None
        grid = self._grid
        is_checked = remedy.moves and (grid.rules.min_branches_per_busbar > 1 or grid.patterns)
        if is_checked and not grid.is_intact(self.snapshot, remedy.topology(self.topology)):
            raise IslandError
        return PostOutage(grid, self.snapshot, self.screen, self.topology, outage, remedy)

    def remedy(self, outage: int, stage: int, values: Array) -> Remedy:
        """With the amounts of a solution."""
        if stage == SHORT:
            return NO_REMEDY
        remedy = self.playbook.get(outage, NO_REMEDY)
        return (
            remedy._replace(amounts=self._controls[outage].amounts(values))
            if outage in self._controls
            else remedy
        )

    def remedies(self, values: Array) -> Playbook:
        found = {k: self.remedy(k, LONG, values) for k in self.tended}
        return {outage: remedy for outage, remedy in found.items() if remedy != NO_REMEDY}

    def prices(self, row_duals: Array) -> dict[Limit, float]:
        """What one more MW of each binding limit would save."""
        priced = ((limit, row) for limit, row in self.rows.items() if row < len(row_duals))
        return {limit: -float(row_duals[row]) for limit, row in priced if row_duals[row] < -1e-9}

    def tidy(self, row_duals: Array, basic: Collection[int] | None) -> None:
        """Remember the rows that matter, and given the saved basis, release the others."""
        self._clock += 1
        binding = self.prices(row_duals)
        self._needed |= dict.fromkeys(binding, self._clock)
        order = sorted(self.rows, key=lambda limit: -self._needed[limit])
        self._most = most = 2 * len(binding) + _SPARE_ROWS
        known = self._opf.memory.limits
        known[None] = known[self._grid.snapshots[self.snapshot]] = order[:most]
        if basic is not None:
            idle = [
                k
                for k in order[most:]
                if -1 - self.rows[k] in basic or self.rows[k] >= len(row_duals)
            ]
            self._lp.release(rows=[self.rows.pop(limit) for limit in idle])
            self._forget_plain(idle)
            self._passed = None if idle else self._passed

    @property
    def is_crowded(self) -> bool:
        return len(self.rows) > self._most + 2 * _SPARE_ROWS

    def _reserve(self, limits: Iterable[Limit]) -> list[Limit]:
        applies = self._grid.security.applies[self._grid.layout_of[self.snapshot]]
        new = [
            limit
            for limit in limits
            if limit not in self.rows
            and applies[limit.outage]
            and self._flow[limit.branch] >= 0
            and self._limits[limit.stage, limit.branch] < math.inf
        ]
        for outage in (
            sorted({limit.outage for limit in new} - {*self._controls}) if self._levers else ()
        ):
            self._controls[outage] = Controls(
                self._lp,
                self._opf,
                self._levers,
                self.snapshot,
                self._outages[outage],
                self._lever_price,
            )
        self.rows.update(zip(new, self._lp.add_rows([{} for _ in new]), strict=True))
        self._needed |= dict.fromkeys(new, self._clock)
        return new

    def _rescale(self, playbook: Playbook) -> list[Limit]:
        """A new topology changes one coefficient in most rows. Returns the other rows."""
        self._forget_plain(
            [k for k in self._plain if k.outage in playbook and k.stage == LONG] if playbook else []
        )
        if self._table is None:
            self._table = np.array([*self._plain.values()], dtype=int).reshape(-1, 5).T
        row, branch, place, sign, column = self._table
        lodf = self.factors.entries(branch, self.screen.lost[place]) * self.scales[place]
        self._lp.set_entries(row.tolist(), column.tolist(), (sign * lodf).tolist())
        return [] if len(row) == len(self.rows) else [k for k in self.rows if k not in self._plain]

    def _forget_plain(self, limits: list[Limit]) -> None:
        for limit in limits:
            if self._plain.pop(limit, None):
                self._table = None

    def _write(self, limits: list[Limit]) -> None:
        plain = []
        for limit in limits:
            is_tended = limit.stage == LONG and (
                limit.outage in self.playbook or limit.outage in self._controls
            )
            if is_tended or self.screen.position[limit.outage] < 0:
                self._forget_plain([limit])
                self._write_in_full(limit)
            else:
                plain.append(limit)
        if not plain:
            return
        outage, _, branch, _ = np.array(plain).T
        position = self.screen.position[outage]
        lost = self.screen.lost[position]
        lodf = self.factors.entries(branch, lost) * self.scales[position]
        remaining = np.where(branch == lost, 1 - self.screen.share[position], 1.0)
        for limit, k, factor, share in zip(
            plain, lost.tolist(), lodf.tolist(), remaining.tolist(), strict=True
        ):
            entries = {self._flow[k]: factor}
            own = self._flow[limit.branch]
            entries[own] = entries.get(own, 0.0) + 1.0
            self._set(limit, entries, 0.0, share or 1.0)
            if k != limit.branch:
                place = int(self.screen.position[limit.outage])
                self._plain[limit] = (
                    self.rows[limit],
                    limit.branch,
                    place,
                    limit.sign,
                    self._flow[k],
                )
                self._table = None

    def _write_in_full(self, limit: Limit) -> None:
        post_outage = self.post_outage(limit.outage, limit.stage)
        entries, constant = post_outage.row(self._opf, limit.branch, self._angle_column)
        if limit.stage == LONG and limit.outage in self._controls:
            entries |= self._controls[limit.outage].entries(post_outage, limit.branch)
        self._set(limit, entries, constant, post_outage.remaining[limit.branch])

    def _set(self, limit: Limit, flow: dict[int, float], constant: float, remaining: float) -> None:
        _, stage, branch, sign = limit
        entries = flow if sign > 0 else {column: -weight for column, weight in flow.items()}
        rating, row = self._limits[stage, branch] * remaining, self.rows[limit]
        if self._overload[branch] >= 0:
            entries[self._overload[branch]] = -1.0
        if self._size[branch] >= 0:
            entries[self._size[branch]] = -rating
        self._lp.set_row(row, entries)
        self._lp.bound_row(row, upper=rating * self._fixed_size[branch] - sign * constant)
