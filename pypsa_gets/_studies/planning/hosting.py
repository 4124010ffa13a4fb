"""How much new generation or load each bus takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy.optimize import brentq

from pypsa_gets._errors import InfeasibleError, InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.arguments import Names
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies.combined import ratings_in_use
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.bridge.pickup import declared_shares
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results import display
from pypsa_gets._network.results.assumptions import assumptions, rating_notes
from pypsa_gets._network.results.display import number, percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.result import Result
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._studies.options import refuse_checkpoint, refuse_undecided, weigh_every_hour
from pypsa_gets._studies.planning.redispatch import GRIDS
from pypsa_gets._studies.technologies import with_only

_NEW = "hosted"
_PRECISION = 1e-3  # of a capacity
_TIE_BREAK = 1e-4  # per MWh, so that what runs at no cost today keeps its place
_UNPROVEN = "Not every solve was proven optimal, so a better operation may give other capacities."
_SOLVES = 6  # that one capacity takes, roughly
_UNLIMITED = 1e3  # times the size of the system


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Hosting(display.Printable):
    """What each bus takes, one at a time.

    Attributes
    ----------
    table
        By bus: the MW on the `untouched` grid and on the `optimised` one. NaN where a grid cannot
        be operated at all.
    assumptions
        What the figures rest on, by topic.
    network
        A copy of the network as it was given.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    assumptions: Mapping[str, str]
    network: pypsa.Network
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return dict(display.plain({k: v for k, v in vars(self).items() if k != "network"}))

    def to_csv(self, path: display.FilePath) -> None:
        """Write `table`."""
        display.write_csv(self.table, path)

    def _cells(self) -> pd.DataFrame:
        table, namer = self.table, Namer(self.network)
        gain = table.optimised - table.untouched
        cells = {
            "Bus": [bus + namer.place("Bus", bus) for bus in table.index],
            "Untouched, MW": [number(mw, 1) for mw in table.untouched],
            "Optimised, MW": [number(mw, 1) for mw in table.optimised],
            "Gain, MW": [number(mw, 1) for mw in gain],
        }
        return pd.DataFrame(cells)

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        assumed = (f"Assumed: {topic}: {text}" for topic, text in self.assumptions.items())
        return [self._cells(), *assumed, *(f"Note: {note}" for note in self.notes)]


@with_tables
def hosting_capacity(
    n: pypsa.Network,
    buses: Names,
    profile: float | Sequence[float] | pd.Series | pd.DataFrame = 1.0,
    max_curtailment: float = 0.05,
    *,
    snapshots: Any = None,
    time_limit: float | None = None,
    **options: Any,
) -> Hosting:
    """The MW of new generation or load that each bus takes, with and without the technologies.

    That is the largest capacity of which the cheapest operation curtails no more than a share.
    New generation has no running cost, and new load is served unless that would cost nearly as
    much as shedding. Other load that is shed on its account counts as curtailed. `n` stays.

    Parameters
    ----------
    buses
        Each is studied alone.
    profile
        Per unit of the capacity: a number, values by snapshot, or a DataFrame by snapshot and bus.
        Negative values make it a load.
    max_curtailment
        The share of its energy that may be lost.
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds, which are shared among several solves for each bus.
    **options
        As for `optimize`.
    """
    budget = Budget.lasting(checked_time_limit(time_limit), Stop())
    network.refuse_scenarios(n)
    refuse_checkpoint(options)
    refuse_undecided(n, options, "hosting_capacity")
    snapshots = network.snapshot_index(n, snapshots)
    names = schema.known_names(n, "Bus", [] if buses is None else buses)
    if names.empty:
        raise InputError("`buses` is empty. Name the buses to study.")
    if not (isinstance(max_curtailment, Real) and 0 <= float(max_curtailment) < 1):
        raise InputError(f"`max_curtailment` must lie in 0 ≤ share < 1, not {max_curtailment!r}.")
    profiles = _profiles(n, snapshots, names, profile)

    copy = network.copy_without_model(n)
    grids = dict(zip(GRIDS, (with_only(n, ()), network.copy_without_model(n)), strict=True))
    schema.update_settings(grids["untouched"], curative=None)
    table, notes = pd.DataFrame(np.nan, names.rename("bus"), list(GRIDS)), list[str]()
    for grid in grids.values():
        notes += weigh_every_hour(grid, snapshots)
    options = {"progress": False, **options}
    for label, grid in grids.items():
        for position, bus in enumerate(names):
            share = budget.part((0.2 if label == "untouched" else 1.0) / (len(names) - position))
            site = _Site(grid, bus, profiles[bus], float(max_curtailment), share, options)
            try:
                table.loc[bus, label] = site.capacity()
            except InfeasibleError as error:
                notes.append(f"The {label} grid cannot be operated. {error}")
            notes += site.notes
    if table.isna().all(axis=None):
        raise InfeasibleError(notes[-1])
    if not ratings_in_use(copy, snapshots):  # devices may idle, and breakers stay as they are
        table["optimised"] = np.fmax(table.optimised, table.untouched)
    kinds = " or ".join(
        sorted({"load" if own.min() < 0 else "generation" for _, own in profiles.items()})
    )
    study = (
        f"new {kinds}, at one bus at a time, at "
        f"{percent(profiles.abs().mean(axis=None), 0)} of its "
        f"capacity on average, of which up to {percent(max_curtailment)} may be curtailed"
    )
    return Hosting(
        table=table,
        assumptions={"Hosted": study, **assumptions(copy, gather_grid(copy, snapshots))},
        network=copy,
        notes=(*dict.fromkeys(notes), *rating_notes(copy, snapshots)),
    )


def _profiles(n: pypsa.Network, snapshots: pd.Index, buses: pd.Index, profile: Any) -> pd.DataFrame:
    try:
        if isinstance(profile, pd.DataFrame):
            table = (
                profile.rename(columns=str).reindex(index=snapshots, columns=buses).astype(float)
            )
        else:
            series = profile if isinstance(profile, pd.Series) else pd.Series(profile, n.snapshots)
            table = pd.DataFrame(dict.fromkeys(buses, series.reindex(snapshots).astype(float)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`profile` must be a number, or one for each snapshot: {error}"
        ) from error
    hours = n.snapshot_weightings.generators.loc[snapshots]
    for bus, own in table.items():
        if not np.isfinite(own).all():
            missing = listing(own.index[~np.isfinite(own)], 3)
            raise InputError(f"`profile` has no value for bus '{bus}' in snapshot {missing}.")
        if not own.any() or own.min() < 0 < own.max() or own.abs().max() > 1 + 1e-9:
            raise InputError(
                f"`profile` runs from {own.min():g} to {own.max():g} at bus '{bus}'. It is "
                "per unit "
                "of the capacity: from 0 to 1 for generation, or to −1 for load, and not all 0."
            )
        if not (own * hours).any():
            raise InputError(
                f"`profile` gives no energy at bus '{bus}': the `generators` weighting is 0 in "
                "every snapshot in which it runs."
            )
    return table


class _Site:
    """The search for one bus's capacity on one grid."""

    def __init__(
        self,
        grid: pypsa.Network,
        bus: str,
        profile: pd.Series,
        allowed: float,
        budget: Budget,
        options: Mapping[str, Any],
    ) -> None:
        n = self._n = network.copy_without_model(grid)
        self._snapshots, self._allowed, self._effort, self._options = (
            profile.index,
            allowed,
            budget,
            options,
        )
        self._hours = n.snapshot_weightings.generators.loc[profile.index].to_numpy(float)
        self._energy = float(self._hours @ profile.abs())
        self._name = _NEW + "'" * max(map(len, n.generators.index), default=0) * (
            _NEW in n.generators.index
        )
        self._taken: dict[float, float] = {}
        self._shed, self.notes = math.inf, list[str]()
        self._is_load = profile.min() < 0
        sizes = [
            n.generators.p_nom,
            n.storage_units.p_nom,
            n.get_switchable_as_dense("Load", "p_set").abs().max(),
        ]
        self._size = max(sum(float(own[np.isfinite(own)].sum()) for own in sizes), 1.0)
        schema.set_column(n, "Generator", schema.PICKUP_SHARE, declared_shares(n))
        limit = profile.reindex(n.snapshots, fill_value=0.0)
        with network.quiet():
            n.add(
                "Generator",
                self._name,
                bus=bus,
                marginal_cost=_value_of_load(n) if self._is_load else _TIE_BREAK,
                p_min_pu=limit.clip(upper=0),
                p_max_pu=limit.clip(lower=0),
            )
        for column in (schema.PICKUP_SHARE, schema.Q_MIN, schema.Q_MAX):
            schema.set_column(n, "Generator", column, pd.Series(0.0, [self._name]))

    def capacity(self) -> float:
        self._shed = self._solved(0.0).load_shed if network.sheds(self._n).any() else 0.0
        high = self._size
        while self._excess(high) <= 0:
            if (high := 4 * high) > _UNLIMITED * self._size:
                return math.inf
        # No smaller capacity delivers more energy.
        high = min(high, self._taken[high] / (1 - self._allowed))
        low = high * _PRECISION
        if high <= 1e-6 or self._excess(high) <= 0:
            return max(high, 0.0)
        # Step down to a capacity that fits. Near 0 the curtailment says nothing of the root.
        trial = high
        while trial > low and self._excess(trial) > 0:
            high, trial = trial, min(self._taken[trial] / (1 - self._allowed), 0.7 * trial)
        low = max(trial, low)
        if self._excess(low) <= 0:
            brentq(self._excess, low, high, rtol=_PRECISION, disp=False)
        return max((mw for mw in self._taken if self._excess(mw) <= 0), default=0.0)

    def _excess(self, capacity: float) -> float:
        """The share that is curtailed, beyond the share that may be."""
        if capacity not in self._taken:
            more_shed = max(self._solved(capacity).load_shed - self._shed, 0.0)
            power = schema.table(self._n, "Generator", "p", self._snapshots)[self._name]
            self._taken[capacity] = (self._hours @ power.abs() - more_shed) / self._energy
        return 1 - self._taken[capacity] / capacity - self._allowed - 1e-7

    def _solved(self, capacity: float) -> Result:
        self._n.generators.loc[self._name, "p_nom"] = capacity
        seconds = self._effort.seconds / max(_SOLVES - len(self._taken), 2)
        result = optimize(self._n, self._snapshots, time_limit=seconds, **self._options)
        if result.status != "optimal":
            self.notes = [_UNPROVEN]
        return result


def _value_of_load(n: pypsa.Network) -> float:
    """Per MWh: below the price of shedding, or else far above any generator's."""
    sheds, prices = network.sheds(n), n.generators.marginal_cost / n.generators.sign.abs()
    if sheds.any():
        return 0.9 * float(prices[sheds].min())
    return 1e3 * max(
        float(network.dense(n, "Generator", "marginal_cost", n.snapshots).max(initial=0)), 1.0
    )
