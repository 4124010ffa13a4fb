"""How much new generation or load each bus takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.arguments import Names
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies.combined import ratings_in_use
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.calls.call import solving
from pypsa_gets._network.calls.optimize import options_of
from pypsa_gets._network.results import display
from pypsa_gets._network.results.assumptions import assumptions, rating_notes
from pypsa_gets._network.results.display import number, percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._studies.options import refuse_checkpoint, refuse_undecided, weigh_every_hour
from pypsa_gets._studies.planning.capacity import Host
from pypsa_gets._studies.planning.redispatch import GRIDS
from pypsa_gets._studies.technologies import declared_groups, has_curative_controls, with_only

_UNPROVEN = "Not every solve was proven optimal, so a better operation may give other capacities."
_LIMITS = [f"limited_by_{label}" for label in GRIDS]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Hosting(display.Printable):
    """What each bus takes, one at a time.

    Attributes
    ----------
    table
        By bus: the MW on the `untouched` grid and on the `optimised` one. NaN where a grid cannot
        be operated at all. `limited_by_untouched` and `limited_by_optimised` name the branch or
        interface, and the outage, that curtail most. Where none does, they name the demand or the
        generation available.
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
    _snapshots: int = 0  # how many were studied

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        names = "table", "assumptions", "notes"
        return dict(display.plain({name: getattr(self, name) for name in names}))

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
        return [self._cells(), self._limit_cells(), *(f"Note: {note}" for note in self.notes)]

    def _limit_cells(self) -> pd.DataFrame:
        rows = [
            (bus, label, text)
            for bus, limits in self.table[_LIMITS].iterrows()
            for label, text in zip(GRIDS, limits, strict=True)
        ]
        cells = pd.DataFrame(rows, columns=["Bus", "Grid", "Limited by"])
        return cells.replace({"Limited by": {"": "–"}})

    def _background(self) -> Sequence[str]:
        return display.assumed(self.assumptions)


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
    much as shedding. It adds to no overload, to no soft interface's excess and to no other load's
    shedding, in any hour. `n` stays.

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
    settings = options_of({**options, "time_limit": time_limit})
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
    table[_LIMITS] = ""
    if not (declared_groups(n) or has_curative_controls(n)):
        del grids["optimised"]
    client, solves = options.get("client"), len(grids) * (1 + len(names)) * len(snapshots)
    progress = options.get("progress", False)
    with (
        solving(copy, settings, len(snapshots), time_limit, client, progress, solves) as call,
        network.quiet("pypsa_gets._solve"),  # each bus takes many solves
    ):
        for position, (label, grid) in enumerate(grids.items()):
            budget = call.budget.part(1.0 if position == len(grids) - 1 else 0.2)
            try:
                host = Host(grid, profiles, call.run, budget.part(0.5 / len(names)), options)
            except InfeasibleError as error:
                notes.append(f"The {label} grid cannot be operated. {error}")
                continue
            for done, bus in enumerate(names):
                found = host.capacity(bus, max_curtailment, budget.part(1 / (len(names) - done)))
                table.loc[bus, label], table.loc[bus, f"limited_by_{label}"] = found
            notes += [_UNPROVEN] * (not host.is_proven)
            del host
        if table[list(GRIDS)].isna().all(axis=None):
            raise InfeasibleError(notes[-1])
        notes += call.notes
    if not ratings_in_use(copy, snapshots):  # devices may idle, and breakers stay as they are
        is_worse = ~(table.optimised >= table.untouched) & table.untouched.notna()
        table["optimised"] = table.optimised.mask(is_worse, table.untouched)
        table[_LIMITS[1]] = table[_LIMITS[1]].mask(is_worse, table[_LIMITS[0]])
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
        _snapshots=len(snapshots),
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
