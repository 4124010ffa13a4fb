"""Operating costs that are convex in what is built, so that one pass gives a cut for everything.

They are convex in the ratings, and in how far a device can shift its branch's angle.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import UNTOUCHED
from pypsa_gets._model.memory import Memory
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.combined import without_devices
from pypsa_gets._model.technologies.sssc import SSSC
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.kernel.answers import Answers
from pypsa_gets._solve.kernel.compiled.state import FAILED
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions, Options, Point
from pypsa_gets._studies.investment.windows import SWITCHGEAR, Window
from pypsa_gets._studies.investment.worth import rating_slopes


class Cut(NamedTuple):
    """By snapshot, or for all that are tied: the cost, and its slope in each column of the menu."""

    costs: Array
    slopes: sparse.csr_array
    bound: float  # on the sum of the costs, where a search found them
    strain: Array  # of that sum: the shed load, and the penalties


def costs_of(window: Window, opf: Opf, point: Point) -> Array:
    if not window.is_separable:
        return np.array([point.cost])
    return opf.snapshot_costs(point.values)


def cut_of(window: Window, opf: Opf, point: Point, slopes: Array, bound: float) -> Cut:
    own = slopes if window.is_separable else slopes.sum(axis=0, keepdims=True)
    strain = np.sum(opf.strain_costs(point.values), axis=1)
    return Cut(costs_of(window, opf, point), sparse.csr_array(own), bound, strain)


def is_convex(window: Window) -> bool:
    """Whether `held` leaves nothing out."""
    opf = window.static
    may_move = opf.has_remedies and opf.grid.security.curative.devices and opf.devices  # type: ignore[union-attr]
    is_discrete = opf.grid.can_ever_switch or opf.has_directed_devices or opf.program.integer.any()
    return window.is_linear and not (is_discrete or may_move)


class ConvexCost:
    """An OPF whose limits, and whose branches' `reach` in degrees, are linear in the columns."""

    def __init__(
        self, window: Window, opf: Opf, reach: sparse.csr_array, given: Array, options: Options
    ) -> None:
        """`reach` is branches × columns, and `given` what each branch has without them."""
        self.window, self._reach, self._given, self._options = window, reach, given, options
        self._opf = self._shifting(opf, given + reach.sum(axis=1))
        self._solver = solver = HourSolver(self._opf)
        self._is_on_kernel = solver.hours.is_complete and window.is_separable
        self._is_quadratic = bool(opf.program.quadratic.any())
        self._shifted = np.flatnonzero(reach.sum(axis=1) > 0)
        self._columns = np.zeros((opf.snapshots, 0), dtype=int)
        if len(self._shifted):
            columns = solver.hours.model.offsets[SSSC.key].angle.positions[:, self._shifted]
            self._columns = solver.hours.local(np.arange(opf.snapshots)[:, None], columns)

    @classmethod
    def held(cls, window: Window, options: Options) -> "ConvexCost":
        """With the topology as it stands and VIDs idle."""
        opf = _widest(window).without_switching()
        if opf.is_secure and (curative := opf.grid.security.curative):
            curative = replace(
                curative, max_actions=0, devices=curative.devices and not opf.devices
            )
            security = replace(opf.grid.security, curative=curative)
            opf = replace(opf, grid=replace(opf.grid, contingencies=security))
        return cls(window, opf, *_device_reach(window, opf, directed=False), options)

    @classmethod
    def relaxed(cls, window: Window, options: Options) -> "ConvexCost":
        """No dearer than any operation: each VID and breaker may add any angle up to its widest.

        Their angles change in an outage, which is then left out. So are the angle limits.
        """
        opf, menu = _widest(window), window.menu
        grid, (reach, given) = opf.grid, _device_reach(window, opf, directed=True)
        if not (
            grid.can_ever_switch or opf.has_directed_devices or (opf.devices and opf.has_remedies)
        ):
            return cls.held(window, options)
        items = np.flatnonzero(np.isin(menu.technology, SWITCHGEAR))
        sites = np.arange(len(grid.sites))
        given = given + grid.reach(grid.controllable & ~np.isin(sites, menu.site[items]))
        by_item = sparse.lil_array(reach.shape)
        for item in items.tolist():
            by_item[:, [item]] = grid.reach(sites == menu.site[item])[:, None]
        return cls(window, _closed(opf), (reach + by_item).tocsr(), given, options)

    def cut(self, values: Array) -> Cut | None:
        """None if some snapshot cannot be operated."""
        room, reach = self.window.room_under(values), self._given + self._reach @ values
        if (point := self._point(room, reach)) is None:
            return None
        slopes = rating_slopes(self.window, point)
        if len(self._shifted):
            worth = np.abs(point.offset_values)
            slopes -= np.where(worth > 1e-9, worth, 0.0) @ self._reach
        costs = costs_of(self.window, self._opf, point)
        return cut_of(self.window, self._opf, point, slopes, float(costs.sum()))

    def costs(self, plans: Sequence[Array], near: Array) -> Array:
        """Of many plans. Each hour solves the one that they lie `near`, and starts them from it."""
        window, solver, totals = self.window, self._solver, np.zeros(len(plans) + 1)
        shares = np.array([window.shares(values) for values in (near, *plans)])
        reaches = np.array([self._given + self._reach @ values for values in (near, *plans)])
        varying = np.flatnonzero((shares != shares[0]).any(axis=(0, 1)))
        steps = (shares - shares[0])[:, :, varying]
        is_shifted, rooms = (reaches != reaches[0]).any(axis=1), window.room_under(near)
        is_done = np.full(len(totals), self._is_on_kernel)
        for t, room in enumerate(rooms if self._is_on_kernel else ()):
            costs = np.full(len(totals), self._solve(t, room, reaches[0]))
            changes = np.einsum("glb,pgb->plb", window.gains[:, t][..., varying], steps)
            pool, basis = solver.kernel.pool, solver.kernel.basis
            binds = np.isin(varying, pool.index[basis.row[: basis.size]], kind="table")
            # More room changes nothing where no limit binds.
            matters = ((changes < 0) | ((changes > 0) & binds)).any(axis=(1, 2)) | is_shifted
            for k in np.flatnonzero(matters | np.isinf(costs)).tolist():
                own = room.copy()
                own[:, varying] += changes[k]
                costs[k] = self._solve(t, own, reaches[k], keep=False)
                is_done[k] &= solver.status != FAILED
            totals += costs
        for k in np.flatnonzero(~is_done[1:]).tolist():
            cut = self.cut(plans[k])
            totals[k + 1] = math.inf if cut is None else cut.bound
        return totals[1:]

    def _point(self, room: Array, reach: Array) -> Point | None:
        if self._is_on_kernel:
            answers = Answers(self._solver)
            for t in range(self._opf.snapshots):
                is_solved = self._solve(t, room[t], reach) < math.inf
                if not is_solved and self._solver.status != FAILED:
                    return None
                if not (is_solved and answers.take()):
                    break
            else:
                return answers.point()
        rated, grid = self.window.with_room(room), self._opf.grid
        security = grid.contingencies and replace(grid.security, limits=room[:, 2:].copy())
        grid = replace(grid, contingencies=security)
        opf = self._shifting(replace(self._opf, grid=grid, program=rated.program), reach)
        return dispatch(opf, Decisions((grid.rules.previous,) * opf.snapshots), self._options)

    def _solve(self, t: int, room: Array, reach: Array, keep: bool = True) -> float:
        solver = self._solver
        solver.load(t)
        hour = solver.hour
        hour.flow_lower, hour.flow_upper = -room[0], room[1].copy()
        if self._opf.is_secure:
            hour.limit = room[2:].copy()
        if len(self._shifted):
            exists = self._columns[t] >= 0
            columns, own = self._columns[t][exists], reach[self._shifted[exists]]
            hour.lower[columns], hour.upper[columns] = -own, own
        cost = solver.attempt(self._opf.grid.rules.previous)
        if cost < math.inf and (keep or self._is_quadratic):
            solver.keep()
        if cost < math.inf and self._is_quadratic:
            return float(solver.kernel.basis.objective) if solver.polish() else math.inf
        return cost

    @staticmethod
    def _shifting(opf: Opf, reach: Array) -> Opf:
        """With SSSCs of this reach in place of its devices, and with no integers."""
        grid = SSSC.sized(without_devices(opf.grid), np.radians(reach))
        return replace(opf, grid=grid, program=opf.program.relaxed(), memory=Memory())


def uncongested_costs(window: Window, options: Options) -> Array:
    """With no limit on any branch. Nothing that can be built makes them lower."""
    opf = _closed(window.with_room(np.full(window.room.shape, np.inf)))
    program, is_lifted = opf.program.relaxed(), window.static.branch_of_rows >= 0
    is_lifted[opf.balance[opf.balance >= 0]] = False
    upper = program.upper.copy()
    upper[opf.loss[opf.loss >= 0]] = np.max(
        [other.program.upper[opf.loss[opf.loss >= 0]] for other in window.graded], axis=0
    )
    program = replace(
        program,
        upper=upper,
        row_lower=np.where(is_lifted, -np.inf, program.row_lower),
        row_upper=np.where(is_lifted, np.inf, program.row_upper),
    )
    opf = replace(opf, grid=without_devices(opf.grid), program=program)
    point = dispatch(opf, Decisions((UNTOUCHED,) * opf.snapshots), options)
    assert point is not None  # it relaxes the grid without devices, which has been solved
    return costs_of(window, opf, point)


def _widest(window: Window) -> Opf:
    """With the furthest limit of any grade, so that no row is left out as one that cannot bind."""
    return window.with_room(window.room + window.gains.max(axis=0, initial=0.0))


def _closed(opf: Opf) -> Opf:
    """The intact grid with every breaker closed, and no angle limit."""
    grid, free = opf.grid, np.full(opf.grid.branch_count, np.inf)
    rules = replace(grid.rules.between_snapshots_free(), start=UNTOUCHED, history=(), max_actions=0)
    grid = replace(
        grid,
        rules=rules,
        controllable=np.zeros_like(grid.controllable),
        contingencies=None,
        angle_min=-free,
        angle_max=free,
    )
    return replace(opf, grid=grid, memory=Memory())


def _device_reach(window: Window, opf: Opf, directed: bool) -> tuple[sparse.csr_array, Array]:
    """Branches × columns, and what is installed. VIDs count only if `directed`."""
    menu, flow = window.menu, np.zeros(opf.grid.branch_count)
    reach, given = sparse.lil_array((menu.branches, menu.columns)), np.zeros(menu.branches)
    if directed and opf.has_directed_devices:
        flow = np.abs(opf.ranges.flow).max(axis=(0, 1))
    for device in (each for each in SERIES_DEVICES if directed or not each.needs_direction):
        given += device.widest_angle(opf.grid, flow) * (menu.items(device.key, 1) < 0)
        for level in np.unique(menu.level[menu.technology == device.key]).tolist():
            items = menu.items(device.key, level)
            own = np.flatnonzero(items >= 0)
            reach[own, items[own]] = device.widest_angle(window.sized(device.key, level), flow)[own]
    return reach.tocsr(), given
