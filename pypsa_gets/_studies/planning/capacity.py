"""The search for the largest capacity that a bus takes, on models that are built once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa
from scipy.optimize import brentq

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import InfeasibleError, SolverError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.bridge.matrices import component_columns
from pypsa_gets._network.bridge.pickup import declared_shares
from pypsa_gets._network.results.names import Namer
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.gate.confirm import conclude, joined_point, judge, spans_of
from pypsa_gets._solve.point import Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.run import Run, solve_opf
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._studies.options import independent_models
from pypsa_gets._studies.planning.bottleneck import Bottlenecks

PRECISION = 1e-3  # of a capacity
_TIE_BREAK = 1e-4  # per MWh, so that what runs at no cost today keeps its place
_UNLIMITED = 1e3  # times the size of the system
_HOURS_ASKED = 200  # for what limits them
_SLACK = 1e-7  # MW or a share, for rounding


@dataclass(frozen=True)
class _Window:
    """Snapshots that bear on no others. Columns are by snapshot and bus, or link."""

    opf: Opf
    columns: Array
    links: Array


class _Trial(NamedTuple):
    """The cheapest operation with some capacity."""

    taken: Array  # MW by snapshot
    points: list[Point]  # by window


class Host:
    """A grid with a new unit at each bus, of which one at a time may run.

    No overload, interface excess or shedding may pass what it is without them, in any hour.
    Raises InfeasibleError if the grid cannot be operated as it is.
    """

    def __init__(
        self,
        n: pypsa.Network,
        profiles: pd.DataFrame,
        run: Run,
        budget: Budget,
        options: Mapping[str, Any],
    ) -> None:
        self._profiles, self._run, self._namer, self.is_proven = profiles, run, Namer(n), True
        self._hours = n.snapshot_weightings.generators.loc[profiles.index].to_numpy(float)
        self._size, self._names = _system_size(n), _add_units(n, profiles)
        self._windows = [
            _Window(
                _idle(extracted.opf, columns),
                columns,
                component_columns(n, extracted.matrices, "Link", "p", n.links.index),
            )
            for extracted in independent_models(n, gather_grid(n, profiles.index), options)
            for columns in [component_columns(n, extracted.matrices, "Generator", "p", self._names)]
        ]
        self._links, self._before = n.links, list[Point]()
        self._before = self._solve(0, 0.0, budget).points
        self._windows = [
            replace(window, opf=_no_worse(window.opf, point))
            for window, point in zip(self._windows, self._before, strict=True)
        ]

    def capacity(self, bus: str, allowed: float, budget: Budget) -> tuple[float, str]:
        """The most MW that lose no more than a share of their energy, and what limits them."""
        site, shape = self._profiles.columns.get_loc(bus), self._profiles[bus].abs().to_numpy()
        energy, trials = float(self._hours @ shape), dict[float, _Trial]()
        opfs = [window.opf for window in self._windows]
        is_apart = all(opf.is_separable for opf in opfs)
        is_convex = not any(opf.has_decisions or opf.program.integer.any() for opf in opfs)

        def excess(capacity: float) -> float:
            """The share that is curtailed, beyond the share that may be."""
            if capacity not in trials:
                left = 1 if is_apart and is_convex else max(4 - len(trials), 2)
                trials[capacity] = self._solve(site, capacity, budget.part(1 / left))
            return 1 - self._hours @ trials[capacity].taken / (capacity * energy) - allowed - _SLACK

        high = self._size
        while excess(high) <= 0:
            if (high := 4 * high) > _UNLIMITED * self._size:
                return math.inf, ""
        # An hour by itself takes all of a smaller capacity, up to what it took of a larger one.
        low, step = _largest(shape, trials[high].taken, self._hours, allowed, high), PRECISION
        while low > 1e-6 and not (is_apart and is_convex) and excess(low) > 0:
            high, low = low, _largest(shape, trials[low].taken, self._hours, allowed, low)
            low, step = min(low, high * (1 - step)), 2 * step
        if not is_apart:  # storage and the like may make room for more
            above = max(low * (1 + PRECISION), high * PRECISION**2)
            if above < high and excess(above) <= 0:
                brentq(excess, above, high, rtol=PRECISION, disp=False)
            low = max([low, *(mw for mw in trials if excess(mw) <= 0)])
        high = min(mw for mw in trials if mw > low and excess(mw) > 0)
        wanted = min(max(low, 1e-3) * (1 + 2 * PRECISION), high) * shape
        if not ((lost := self._hours * (wanted - trials[high].taken)) > _SLACK).any():
            lost = self._hours * (high * shape - trials[high].taken)
        return low * (low > 1e-6), self._limit(site, trials[high], np.maximum(lost, 0.0))

    def _solve(self, site: int, capacity: float, budget: Budget) -> _Trial:
        power, first = capacity * self._profiles.iloc[:, site].to_numpy(), 0
        taken, points = [], []
        for number, window in enumerate(self._windows):
            program, count = window.opf.program, window.opf.snapshots
            lower, upper = program.lower.copy(), program.upper.copy()
            columns, own = window.columns[:, site], power[first : first + count]
            lower[columns], upper[columns] = np.minimum(own, 0.0), np.maximum(own, 0.0)
            opf = replace(window.opf, program=replace(program, lower=lower, upper=upper))
            share = budget.part(count / (len(power) - first))
            points.append(self._cheapest(opf, share, self._before[number : number + 1]))
            taken.append(np.abs(points[-1].values[columns]))
            first += count
        return _Trial(np.concatenate(taken), points)

    def _cheapest(self, opf: Opf, budget: Budget, known: list[Point]) -> Point:
        """Where the search finds no operation, that of the grid without the new unit serves."""
        outcomes, options = solve_opf(opf, self._run, budget), self._run.options
        for k, span in enumerate(spans_of(outcomes)):
            if outcomes[k].point is None and not known:
                raise InfeasibleError(outcomes[k].failure)
            if outcomes[k].point is None:
                own = opf if len(outcomes) == 1 else opf.select(span)
                point = dispatch(own, known[0].decisions(opf).during(span), options)
                if point is None:
                    raise SolverError(
                        f"Snapshot '{own.grid.snapshots[0]}' could not be solved again with the "
                        "new unit idle. Look for extreme numbers or loose solver tolerances."
                    )
                outcomes[k] = conclude(Problem(own, options, point), outcomes[k].costs[1:])
        point, bound = joined_point(opf, outcomes), sum(outcome.bound for outcome in outcomes)
        self.is_proven &= judge(point.cost, bound, options.gap).status == "optimal"
        return point

    def _limit(self, site: int, trial: _Trial, lost: Array) -> str:
        """What loses most of the energy, from a sample of the hours in proportion to their loss."""
        marks = (np.arange(_HOURS_ASKED) + 0.5) * lost.sum() / _HOURS_ASKED
        asked = np.searchsorted(lost.cumsum(), marks)
        is_load, votes, first = self._profiles.iloc[:, site].min() < 0, list[str](), 0
        for window, point in zip(self._windows, trial.points, strict=True):
            hours = asked[(asked >= first) & (asked < first + window.opf.snapshots)] - first
            first += window.opf.snapshots
            if len(hours):
                links = self._links, window.links
                own = Bottlenecks(window.opf, point, links, self._names[site], is_load, self._namer)
                found = {t: own.at(t) for t in set(hours.tolist())}
                votes += [found[t] for t in hours.tolist()]
        return max(votes, key=votes.count)


def _largest(shape: Array, most: Array, hours: Array, allowed: float, high: float) -> float:
    """The largest capacity up to `high` that keeps enough, if each hour takes at `most` so much."""
    runs = shape * hours > 0
    fills = np.minimum(most[runs] / shape[runs], high)  # the capacity from which an hour curtails
    order = np.argsort(fills)
    fills, shares = fills[order], (shape * hours)[runs][order] / (shape @ hours)
    # With the first k hours curtailed, the share lost is Σ share·(1 − fill / capacity).
    room, kept = shares.cumsum() - allowed, (shares * fills).cumsum()
    return float(min((kept[room > 0] / room[room > 0]).min(initial=high), high))


def _idle(opf: Opf, columns: Array) -> Opf:
    """With the new units at 0, and without the static ratings, which only a saving needs."""
    return replace(opf, program=opf.program.fixing(columns.ravel(), 0.0), derated={})


def _no_worse(opf: Opf, point: Point) -> Opf:
    """With each overload, excess and shed load capped at what it is at a point."""
    parts = [opf.shedding, opf.after_outage and opf.after_outage.overload]
    parts.append(opf.interfaces and opf.interfaces.excess)
    upper = opf.program.upper.copy()
    for columns in (part.columns for part in parts if part):
        level = np.maximum(lookup(point.values, columns), 0.0)
        upper[columns] = np.minimum(upper[columns], level + _SLACK * (level > 0))
    return replace(opf, program=replace(opf.program, upper=np.maximum(upper, opf.program.lower)))


def _add_units(n: pypsa.Network, profiles: pd.DataFrame) -> pd.Index:
    """One of 1 MW at each bus. They take no part in making up for a lost unit."""
    stem = "hosted "
    while n.generators.index.astype(str).str.startswith(stem).any():
        stem += "'"
    names = pd.Index([stem + bus for bus in profiles.columns])
    limits = profiles.reindex(n.snapshots, fill_value=0.0).set_axis(names, axis=1)
    schema.set_column(n, "Generator", schema.PICKUP_SHARE, declared_shares(n))
    n.add(
        "Generator",
        names,
        bus=list(profiles.columns),
        p_nom=1.0,
        marginal_cost=np.where(profiles.min() < 0, _value_of_load(n), _TIE_BREAK),
        p_min_pu=limits.clip(upper=0),
        p_max_pu=limits.clip(lower=0),
    )
    for column in (schema.PICKUP_SHARE, schema.Q_MIN, schema.Q_MAX):
        schema.set_column(n, "Generator", column, pd.Series(0.0, names))
    return names


def _system_size(n: pypsa.Network) -> float:
    peaks = np.abs(network.dense(n, "Load", "p_set", n.snapshots)).max(axis=0)
    sizes = [n.generators.p_nom[~network.sheds(n)], n.storage_units.p_nom, peaks]
    return max(sum(float(own[np.isfinite(own)].sum()) for own in sizes), 1.0)


def _value_of_load(n: pypsa.Network) -> float:
    """Per MWh: below the price of shedding, or else far above any generator's."""
    sheds, prices = network.sheds(n), n.generators.marginal_cost / n.generators.sign.abs()
    if sheds.any():
        return 0.9 * float(prices[sheds].min())
    return 1e3 * max(
        float(network.dense(n, "Generator", "marginal_cost", n.snapshots).max(initial=0)), 1.0
    )
