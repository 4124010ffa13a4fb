"""The cost of a grid with some of its candidate devices installed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import BY_KEY, RATINGS, SERIES_DEVICES
from pypsa_gets._model.technologies.base import SeriesDevice, Technology
from pypsa_gets._model.technologies.topology import SPLITTING, SWITCHING, TOPOLOGY
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Options, Point, cheapest
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.secants import Secants
from pypsa_gets._solve.strategy import improve
from pypsa_gets._studies.investment import worth
from pypsa_gets._studies.technologies import Device

Chosen = frozenset[int]  # positions among the candidates

_TRIALS_PER_SITE = 60
_MOST_TRIALS = 300
_MOST_PIECES = 24
_DEEP_TRIALS = 2000
_SWITCHGEAR = SPLITTING.key, SWITCHING.key


class DeviceCandidates:
    """Devices that may be installed, with their sites in the grid."""

    def __init__(self, grid: Grid, devices: Sequence[Device]) -> None:
        labels = list(map(grid.label, range(len(grid.sites))))
        site_of = {label: site for site, label in enumerate(labels)}
        at_start = {action.site for action in grid.rules.start}

        def is_candidate(device: Device) -> bool:
            site = site_of[device.component, device.name]
            can_act = grid.can_ever_switch and grid.controllable[site] and site not in at_start
            return BY_KEY[device.technology].group != TOPOLOGY or bool(can_act)

        self.devices = list(filter(is_candidate, devices))
        self.site = np.array([site_of[device[1:]] for device in self.devices], dtype=int)
        self.kind = np.array([device.technology for device in self.devices], dtype=object)
        self._sites = len(labels)

    def __len__(self) -> int:
        return len(self.devices)

    def absent(self, chosen: Chosen, *kinds: str) -> Array:
        """By site: whether it has a candidate of these kinds that is not installed."""
        missing = np.isin(self.kind, kinds)
        missing[list(chosen)] = False
        return np.bincount(self.site[missing], minlength=self._sites) > 0

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.devices, columns=list(Device._fields))


@dataclass(frozen=True)
class Part:
    """Snapshots that bear on no others, with every candidate declared."""

    opf: Opf
    candidates: DeviceCandidates
    options: Options

    def fitted(self, chosen: Chosen) -> Opf:
        """The OPF with only the chosen candidates."""
        grid = self.opf.grid

        def absent(technology: Technology) -> Array:
            return grid.sites.at_branches(self.candidates.absent(chosen, technology.key))

        opf = self.opf.without_ratings({rating.key: absent(rating) for rating in RATINGS})
        for device in SERIES_DEVICES:
            grid = device.without(grid, absent(device))
        controllable = grid.controllable & ~self.candidates.absent(chosen, *_SWITCHGEAR)
        security = opf.grid.contingencies and opf.grid.security.with_sites(controllable)
        opf = replace(opf, grid=replace(grid, controllable=controllable, contingencies=security))
        return opf if opf.grid.can_switch else opf.without_switching()

    def bare(self) -> Point:
        """The best operating point with no candidate installed."""
        if (point := self.solved(frozenset())) is None:
            raise InfeasibleError(
                f"Without the devices, snapshot '{self.opf.grid.snapshots[0]}'"
                f"{' or a later one' * (self.opf.snapshots > 1)} cannot be operated, so their "
                "saving is not defined. `add_load_shedding` (--voll) gives it a price."
            )
        return point

    def solved(self, chosen: Chosen, near: Point | None = None, trials: float = 0) -> Point | None:
        """The best operating point found from that of fewer devices; by default in few trials."""
        opf = self.fitted(chosen)
        problem = Problem(opf, self.options)
        if near is not None and self._has_same_ratings(opf, near):
            problem.offer(near)
        elif near is not None:
            problem.offer(self.operated(opf, near))
        if problem.best is None:
            problem.offer(dispatch(opf, Decisions(problem.start), self.options))
        sites = int(opf.grid.controllable.sum())
        if problem.best and opf.has_decisions:
            few = min(_TRIALS_PER_SITE * max(sites, 1), _MOST_TRIALS) * opf.snapshots**0.5
            improve(problem, Budget(trials=max(few, trials)))
        return problem.best

    def operated(self, opf: Opf, near: Point) -> Point | None:
        """The OPF under another point's decisions."""
        return dispatch(opf, near.decisions(opf), self.options)

    def _has_same_ratings(self, opf: Opf, point: Point) -> bool:
        """As far as the point can tell: it keeps the OPF's limits, and each priced one binds."""
        program = opf.program
        if opf.is_secure and self.opf.derated:
            return False
        sides = (
            (point.values, point.column_duals, program.lower, program.upper),
            (program.matrix @ point.values, point.row_duals, program.row_lower, program.row_upper),
        )
        in_use = np.isin(np.arange(len(program.cost)), opf.flow) & (point.values != 0)
        for (values, duals, low, high), matters in zip(sides, (in_use, True), strict=True):
            room = np.minimum(values - low, high - values)
            if (room < -1e-6).any() or ((room > 1e-6) & (np.abs(duals) > 1e-7) & matters).any():
                return False
        return not program.integer.any() or not self.opf.derated

    def estimates(self, chosen: Chosen, point: Point) -> Array:
        """By candidate: what adding it to the chosen ones would save, to first order."""
        opf, candidates = self.fitted(chosen), self.candidates
        # One kind at a time, since a split can stand in for an opening that is not installed.
        sites = [candidates.absent(chosen, key) for key in _SWITCHGEAR]
        priced = worth.Worth(opf, point)
        savings = np.add(*map(priced.of_sites, sites)).sum(axis=0)[candidates.site]
        for technology in (*RATINGS, *SERIES_DEVICES):
            if not (own := candidates.kind == technology.key).any():
                continue
            if isinstance(technology, SeriesDevice):
                by_branch = priced.of_device(self.opf.grid, technology).sum(axis=0)
            else:
                rated = self.fitted(chosen.union(np.flatnonzero(own).tolist()))
                by_branch = worth.rating_savings(opf, rated, point)
            savings[own] = by_branch[candidates.site[own]]
        savings[list(chosen)] = 0.0
        return savings

    def linearised(self, near: Point) -> "Part":
        """With chords for quadratic costs, so that each of many trials is a single LP."""
        opf = self.opf
        if not opf.program.quadratic.any():
            return self
        secants = Secants(opf.program)
        points = np.zeros((0, 2))
        if len(secants.columns):
            points = secants.evenly(
                near.values, self.options.gap * abs(near.cost) / 4, _MOST_PIECES
            )
        pieces = np.repeat(opf.snapshot_of[secants.columns], points.shape[1] - 1)
        linear = replace(
            opf,
            program=secants.program(points),
            derated={off: Secants(other).program(points) for off, other in opf.derated.items()},
            snapshot_of=np.concatenate([opf.snapshot_of, pieces]),
        )
        return replace(self, opf=linear)


class Trials:
    """Remembers the operating points of the sets tried. Each part counts with its weight."""

    def __init__(self, parts: Sequence[Part], weights: Array) -> None:
        self.parts, self.weights = parts, weights
        self.points: dict[Chosen, list[Point | None]] = {frozenset(): [p.bare() for p in parts]}
        self._estimates: dict[Chosen, Array] = {}

    def cost(self, chosen: Chosen) -> float:
        if chosen not in self.points:
            self._solve(chosen)
        costs = [point.cost if point else math.inf for point in self.points[chosen]]
        return float(self.weights @ costs) if math.inf not in costs else math.inf

    def estimates(self, chosen: Chosen) -> Array:
        """By candidate, for a set that has been tried."""
        if chosen not in self._estimates:
            self._estimates[chosen] = sum(
                (
                    weight * part.estimates(chosen, point)
                    for part, point, weight in zip(
                        self.parts, self.points[chosen], self.weights, strict=True
                    )
                    if point
                ),
                np.zeros(len(self.parts[0].candidates)),
            )
        return self._estimates[chosen]

    def deepen(self, chosen: Chosen) -> None:
        """Search the topologies of a set that has been tried, with nearly a full solve's effort."""
        for position, part in enumerate(self.parts):
            if (point := self.points[chosen][position]) and part.fitted(
                chosen
            ).grid.can_ever_switch:
                trials = _DEEP_TRIALS
                if (better := part.solved(chosen, point, trials)) and better.cost < point.cost:
                    self.points[chosen][position] = better
                    self._estimates.pop(chosen, None)

    def _solve(self, chosen: Chosen) -> None:
        fewer = [chosen - {k} for k in sorted(chosen) if chosen - {k} in self.points]
        known = [self.points[other] for other in fewer or [frozenset()]]
        self.points[chosen] = [
            solved_from(part, chosen, cheapest(points))
            for part, points in zip(self.parts, zip(*known, strict=True), strict=True)
        ]


def solved_from(part: Part, chosen: Chosen, near: Point | None) -> Point | None:
    """Where the voltage law costs nothing, no device and no action can save anything."""
    is_settled = (
        near is not None
        and not (part.opf.derated or len(near.binding))
        and not part.opf.program.integer.any()
        and not any(near.schedule)
        and np.abs(near.offset_values).max(initial=0) < 1e-9
    )
    return near if is_settled else part.solved(chosen, near)
