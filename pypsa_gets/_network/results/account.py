"""Complete a result with what its reader needs, and keep it in the network."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.combined import fitted_devices, ratings_in_use, stored_settings
from pypsa_gets._model.technologies.topology import TOPOLOGY
from pypsa_gets._network.bridge.building import building_notes, built_rows
from pypsa_gets._network.results.assumptions import assumptions, rating_notes
from pypsa_gets._network.results.display import counted, moment, number, percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.result import BUILT_COLUMNS, DEVICE_COLUMNS, Result
from pypsa_gets._network.results.staleness import signed

FEW_HOURS = "A few hours make most of the saving"
_FEW = 0.1  # of the time


class Untouched(NamedTuple):
    """Parts of the untouched grid's cost."""

    shedding: float
    penalties: float


def accounted(
    n: pypsa.Network, grid: Grid, result: Result, untouched: Untouched, by_devices: float | None
) -> Result:
    """`by_devices` is what series devices save before any switching, if that is known."""
    has_saving, hours = result.saving is not None, n.snapshot_weightings.objective
    settings = stored_settings(n, grid.snapshots)
    rows = [
        (device.label, *grid.label(branch), int(used.sum()), own.min(), own.max(), device.unit)
        for device in SERIES_DEVICES
        for branch, own in enumerate(np.transpose(settings.get(device.key, [])))
        if (used := ~np.isclose(own, device.idle)).any()
    ]
    devices = pd.DataFrame(rows, columns=DEVICE_COLUMNS)
    devices = devices.sort_values("snapshots", ascending=False, kind="stable", ignore_index=True)
    tables = (result.actions, result.curative, devices)
    sites = {site for table in tables for site in zip(table.component, table.name, strict=True)}
    namer = Namer(n)
    result = replace(
        result,
        notes=(
            *result.notes,
            *few_hours_notes(result.costs.static_baseline, result.costs.objective, hours),
            *_other_shedding_notes(n, grid.snapshots),
            *rating_notes(n, grid.snapshots),
            *_zero_rating_notes(n, grid, result),
            *building_notes(n, grid.snapshots),
            *marks.lost_notes(n, schema.settings(n)),
        ),
        saving_by_technology=_by_technology(n, grid, result, by_devices),
        saving_from_shedding=untouched.shedding - result.shedding_cost
        if has_saving and result.shedding_cost is not None
        else None,
        saving_from_penalties=untouched.penalties - result.penalty_cost if has_saving else None,
        devices=devices,
        built=pd.DataFrame(built_rows(n, grid), columns=BUILT_COLUMNS),
        assumptions=assumptions(n, grid),
        _places={site: namer.place(*site) for site in sorted(sites)},
    )
    return signed(n, result)


def few_hours_notes(before: pd.Series, after: pd.Series, hours: pd.Series) -> list[str]:
    """From weighted costs by snapshot. A saving that rests on rare hours may not recur."""
    saving = (before - after).dropna()
    weights = hours.loc[saving.index].to_numpy(float)
    if not saving.sum() > 1e-6 * before.abs().sum() + 0.005:
        return []
    order = np.argsort(-saving.to_numpy() / np.where(weights > 0, weights, np.inf), kind="stable")
    shares = saving.to_numpy()[order].cumsum() / saving.sum()
    count = int((shares > 0.5).argmax()) + 1
    if (time := weights[order[:count]].sum() / weights.sum()) > _FEW + 1e-9:
        return []
    # Other snapshots may lose, as storage makes them, and so a share may pass the whole.
    share = "all" if shares[count - 1] > 0.995 else percent(shares[count - 1], 0)
    return [
        f"{FEW_HOURS}: {share} of it falls in {count:,} of "
        f"{counted(len(saving), 'snapshot')}, {percent(time)} of the time. The most is saved at "
        f"{moment(saving.index[order[0]])}."
    ]


def _other_shedding_notes(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    others = n.generators[network.sheds(n) & ~network.sheds_electricity(n)]
    power = schema.table(n, "Generator", "p", snapshots, others.index).clip(lower=0) * others.sign
    energy = n.snapshot_weightings.generators.loc[snapshots].to_numpy() @ power.to_numpy(float)
    by_carrier = pd.Series(energy, others.bus.map(n.buses.carrier)).groupby(level=0).sum()
    amounts = [f"{number(mwh, 2)} MWh of {name}" for name, mwh in by_carrier.items() if mwh > 1e-6]
    return [
        f"Other demand is shed too: {', '.join(amounts)}. It is no part of the MWh of load shed, "
        "but its cost counts with theirs."
    ] * bool(amounts)


def _zero_rating_notes(n: pypsa.Network, grid: Grid, result: Result) -> list[str]:
    """Such a branch ties the angles of its ends, so getting rid of it can pass for a saving."""
    found: list[str] = []
    if result.actions.empty:
        return found
    is_split = schema.table(n, "Bus", schema.SPLIT, grid.snapshots).to_numpy() > 0.5
    for component in schema.BRANCH_COMPONENTS:
        static = n.components[component].static
        size = static.s_nom_opt.where(static.s_nom_extendable, static.s_nom).to_numpy(float)
        is_zero = (size == 0) | (network.dense(n, component, "s_max_pu", grid.snapshots) == 0)
        is_zero &= network.activity(n, component, grid.snapshots)
        is_zero &= schema.column(n, component, schema.STARTS_OPEN).to_numpy() == 0
        is_freed = schema.table(n, component, schema.OPEN, grid.snapshots).to_numpy() > 0.5
        for end in ("bus0", "bus1"):
            is_freed |= is_split[:, grid.buses.get_indexer(static[end])]
        if len(names := static.index[(is_zero & is_freed).any(axis=0)]):
            found.append(
                f"{component} {listing(names)} has a rating of 0, and the answer opens it or "
                "splits a bus at its end. Closed, it holds both ends at one angle and blocks every "
                "parallel path, so the saving may come from that alone. If 0 means no limit, set "
                "`s_nom` to inf. If the branch is not there, set `active` to False."
            )
    return found


def _by_technology(
    n: pypsa.Network, grid: Grid, result: Result, by_devices: float | None
) -> pd.Series:
    if result.static_baseline is None or result.baseline is None:
        return pd.Series(dtype=float, name="saving")
    parts, rest = {}, result.baseline - result.objective
    if ratings := [rating.label for rating in ratings_in_use(n, grid.snapshots)]:
        parts[" + ".join(ratings)] = result.static_baseline - result.baseline
    devices = [device.label for device in fitted_devices(grid)]
    if grid.contingencies and (curative := grid.security.curative):
        has_shifters = curative.devices and (n.transformers.filter(like="phase_shift_m") != 0).any(
            axis=None
        )
        devices += ["Curative controls"] * bool(curative.redispatch or has_shifters)
    if devices and grid.can_ever_switch and by_devices is not None:
        parts |= {" + ".join(devices): by_devices, TOPOLOGY: rest - by_devices}
    elif labels := devices + [TOPOLOGY] * grid.can_ever_switch:
        parts[" + ".join(labels)] = rest
    return pd.Series(parts, dtype=float, name="saving")
