"""The file's dispatch, made to balance in every island so that none stops a study."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._io.powsybl.injections import at_buses, stacked
from pypsa_gets._io.powsybl.nodes import Nodes
from pypsa_gets._io.powsybl.source import Source, pypowsybl

IMBALANCE, SLACK = " imbalance", " slack"  # after a bus's name: a load, and a generator of no size
_ROUNDING = 1e-3  # MW


def share_out_losses(grid: Any) -> list[str]:
    """Run pypowsybl's DC flow, which scales the units to the demand. Returns its slack buses."""
    library = pypowsybl()
    parameters = library.loadflow.Parameters(
        component_mode=library.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={"slackDistributionFailureBehavior": "LEAVE_ON_SLACK_BUS"},
    )
    try:
        results = library.loadflow.run_dc(grid, parameters)
    except library.PyPowsyblError as error:
        raise InputError(
            f"pypowsybl's DC flow fails on this grid: {str(error).rstrip('.')}. If set points "
            "are missing: CGMES has them in the SSH profile."
        ) from error
    return [slack.id for result in results for slack in result.slack_bus_results]


def balance(source: Source, nodes: Nodes, frames: Frames, slack_buses: list[str]) -> None:
    """Switch dead islands off, give each other one a slack, and put what it lacks into a load."""
    island = _islands(frames)
    _switch_off_dead(source, frames, island)
    units, loads, links = (frames[c][frames[c].active] for c in ("Generator", "Load", "Link"))
    sent = [
        (units.bus, units.p_set),
        (loads.bus, -loads.p_set),
        (links.bus0, -links.p_set),
        (links.bus1, links.p_set * links.efficiency),
    ]
    surplus = pd.concat([p.astype(float).set_axis(island[bus].to_numpy()) for bus, p in sent])
    surplus = surplus.groupby(level=0).sum()
    source.remark(
        _lesser(surplus.index, island),
        f"The grid runs as {len(surplus)} islands. Beside the largest are those of bus {{}}.",
    )
    chosen = pd.Index(slack_buses).intersection(island.index)
    slack_bus = pd.Series(surplus.index, surplus.index)
    slack_bus.update(pd.Series(chosen, island[chosen].to_numpy()).groupby(level=0).first())

    targets = source["generators"].target_p[source["generators"].bus_id != ""]
    has_dispatch = targets.empty or targets.any() or not (surplus < -_ROUNDING).any()
    if has_dispatch:
        _add_imbalances(source, nodes, frames, surplus.set_axis(slack_bus.to_numpy()))
    else:
        _leave_free(source, nodes, frames, pd.Index(slack_bus))
    units = frames["Generator"]
    is_on = units.active & units.v_set.notna()
    units["control"] = np.where(is_on, "PV", "PQ")
    # With a dispatch the slack has only the AC losses to take, so it should be a large unit.
    order = units[units.active].assign(
        there=units.bus.isin(slack_bus) & (not has_dispatch), holds=is_on
    )
    order = order.sort_values(["there", "holds", "p_max"], ascending=False, kind="stable")
    units.loc[order.index[~order.bus.map(island).duplicated()], "control"] = "Slack"
    _widen_limits(source, units)


def _islands(frames: Frames) -> pd.Series:
    """By bus: the first bus of its synchronous island."""
    buses = frames["Bus"].index
    joined = DisjointSet(buses)
    for component in schema.BRANCH_COMPONENTS:
        for ends in frames[component].loc[frames[component].active, ["bus0", "bus1"]].to_numpy():
            joined.merge(*ends)
    return buses.to_series().groupby([joined[bus] for bus in buses]).transform("first")


def _lesser(islands: pd.Index, island: pd.Series) -> pd.Index:
    return island.value_counts()[islands].sort_values(ascending=False, kind="stable").index[1:]


def _switch_off_dead(source: Source, frames: Frames, island: pd.Series) -> None:
    units, loads, links = (frames[c] for c in ("Generator", "Load", "Link"))
    feeds = units.active & ((units.p_max != 0) | (units.p_set != 0))
    fed = [units.bus[feeds], links.bus0[links.active], links.bus1[links.active]]
    # pypowsybl may also solve an island that only a boundary line or a negative load feeds.
    fed.append(loads.bus[loads.active & (loads.p_set < 0)])
    is_dead = ~island.isin(island[pd.concat(fed)])
    lost = loads.active & loads.bus.map(is_dead).astype(bool)
    source.remark(
        loads.index[lost & (loads.p_set != 0)],
        f"Nothing supplies load {{}}, of {loads.p_set[lost].sum():,.1f} MW in all, so it is "
        "inactive.",
    )
    loads["active"] &= ~lost
    units["active"] &= ~units.bus.map(is_dead).astype(bool)
    source.remark(island[is_dead].unique(), "The island of bus {} is dead: nothing feeds it.")


def _add_imbalances(source: Source, nodes: Nodes, frames: Frames, surplus: pd.Series) -> None:
    """Even a rounding error gets its load, since a study holds every unit at its `p_set`."""
    surplus = surplus[surplus.abs() > 1e-7]
    added = at_buses(nodes, surplus.index).assign(p_set=surplus, q_set=0.0)
    frames["Load"] = stacked([frames["Load"], added.rename(index=lambda bus: bus + IMBALANCE)])
    for bus, power in surplus[surplus.abs() > _ROUNDING].items():
        source.remarks.append(
            f"The units in the island of bus '{bus}' cannot balance it: they make "
            f"{abs(power):,.1f} MW too {'much' if power > 0 else 'little'}. The load "
            f"'{bus}{IMBALANCE}' evens that out."
        )


def _leave_free(source: Source, nodes: Nodes, frames: Frames, slack_buses: pd.Index) -> None:
    units = frames["Generator"]
    source.remarks.append(
        "The file has no dispatch: every generator is at 0 MW. They get no `p_set`, so `n.lpf()` "
        "draws all power from the slack bus. Give them set points or costs."
    )
    units.loc[units.index.intersection(source["generators"].index), "p_set"] = np.nan
    bare = slack_buses.difference(units.bus[units.active])
    added = at_buses(nodes, bare).assign(carrier="other", p_min=0.0, p_max=0.0, q_set=0.0)
    added = added.assign(**{schema.Q_MIN: 0.0, schema.Q_MAX: 0.0})
    frames["Generator"] = stacked([units, added.rename(index=lambda bus: bus + SLACK)])


def _widen_limits(source: Source, units: pd.DataFrame) -> None:
    p = units.p_set.where(units.active)
    source.remark(
        units.index[(p < units.p_min - _ROUNDING) | (p > units.p_max + _ROUNDING)],
        "Generator {} is set outside its limits, which are widened to take that in.",
    )
    units["p_min"], units["p_max"] = np.fmin(units.p_min, p), np.fmax(units.p_max, p)
