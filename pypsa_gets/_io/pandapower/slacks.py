"""Islands and their slacks. pandapower allows several slacks in an island, and PyPSA one."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.building import islands_of
from pypsa_gets._io.pandapower.draft import PORTS, Frames


def active_rows(frames: Frames, component: str, *columns: str) -> pd.DataFrame:
    """Some columns of the active components of one kind."""
    if component not in frames:
        return pd.DataFrame(columns=list(columns), dtype=float)
    return frames[component][frames[component].active].reindex(columns=list(columns))


def slack_units(frames: Frames) -> pd.DataFrame:
    """The active external grids and slack gens, with the number of their `island`."""
    columns = "control", "bus", "slack_angle", "element_type", "element"
    units = active_rows(frames, "Generator", *columns)
    units = units[units.control == "Slack"]
    return units.assign(island=_islands(frames).loc[units.bus].to_numpy())


def drop_unsupplied(frames: Frames) -> list[str]:
    """Deactivate what has no path to a slack, as pandapower does. Returns the elements cut off."""
    islands, slacks = _islands(frames), slack_units(frames)
    if slacks.empty:
        return []
    dead = islands.index[~islands.isin(slacks.island)]
    lost = []
    for component, frame in frames.items():
        if component != "Bus":
            cut = frame.active & frame.reindex(columns=list(PORTS)).isin(dead).any(axis=1)
            frame["active"] &= ~cut
            if component not in ("Line", "Transformer"):
                rows = frame[cut & (frame.part == "")]
                lost += [f"{t} {e}" for t, e in zip(rows.element_type, rows.element, strict=True)]
    if "Link" in frames:
        idle, units = frames["Link"].element[~frames["Link"].active], frames["Generator"]
        units["active"] &= ~((units.element_type == "dcline") & units.element.isin(idle))
    return list(dict.fromkeys(lost))


def share_slack(frames: Frames) -> None:
    """Give each slack the `p_set` that it has in a DC power flow with all their angles fixed."""
    slacks = slack_units(frames)
    if slacks.empty:
        return
    angles = slacks.groupby("bus").slack_angle
    if (clash := angles.transform("nunique") > 1).any():
        raise InputError(
            f"pandapower {listing(slacks.index[clash])} hold one bus at different `va_degree`."
        )
    shortfall = power_flow(frames, angles.first())[1]
    share = shortfall.loc[slacks.bus].to_numpy() / angles.transform("size")
    frames["Generator"].loc[slacks.index, "p_set"] += share


def power_flow(frames: Frames, fixed: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each bus's angle, and the power that it lacks, with the angles of some buses fixed."""
    buses, v_nom = frames["Bus"].index, frames["Bus"].v_nom
    branches = _branches(frames)
    ends = np.column_stack([buses.get_indexer(branches.bus0), buses.get_indexer(branches.bus1)])
    incidence = sparse.csc_array(
        (np.tile([1.0, -1.0], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1)),
        shape=(len(buses), len(ends)),
    )
    b = 1 / branches.x_pu.to_numpy(float)
    matrix = sparse.csr_array(incidence @ (incidence * b).T)

    units, loads = (active_rows(frames, c, "bus", "p_set") for c in ("Generator", "Load"))
    shunts = active_rows(frames, "ShuntImpedance", "bus", "g")
    links = active_rows(frames, "Link", "bus0", "bus1", "p_set", "efficiency")
    power = incidence @ (b * np.radians(branches.phase_shift.to_numpy(float)))
    for at, p in (
        (units.bus, units.p_set),
        (loads.bus, -loads.p_set),
        (shunts.bus, -shunts.g * v_nom.loc[shunts.bus].to_numpy() ** 2),
        (links.bus0, -links.p_set),
        (links.bus1, links.p_set * links.efficiency),
    ):
        np.add.at(power, buses.get_indexer(at), p.to_numpy(float))

    islands = _islands(frames)
    free = np.flatnonzero(islands.isin(islands.loc[fixed.index]) & ~buses.isin(fixed.index))
    angles = fixed.reindex(buses, fill_value=0.0).to_numpy(float, copy=True)
    if len(free):
        try:
            factors = splu(matrix[free][:, free].tocsc())
        except RuntimeError as error:
            raise InputError("The net has no DC power flow: its reactances cancel out.") from error
        angles[free] = factors.solve((power - matrix @ angles)[free])
    return pd.Series(angles, buses), pd.Series(matrix @ angles - power, buses)


def _branches(frames: Frames) -> pd.DataFrame:
    columns = "bus0", "bus1", "x", "s_nom", "tap_ratio", "phase_shift"
    lines, trafos = (active_rows(frames, c, *columns) for c in ("Line", "Transformer"))
    v_nom = frames["Bus"].v_nom.loc[lines.bus0].to_numpy()
    lines = lines.assign(x_pu=lines.x / v_nom**2, phase_shift=0.0)
    trafos = trafos.assign(x_pu=trafos.x / trafos.s_nom * trafos.tap_ratio)
    return pd.concat([part for part in (lines, trafos) if len(part)] or [lines])


def _islands(frames: Frames) -> pd.Series:
    branches = _branches(frames)
    buses = frames["Bus"].index
    return pd.Series(islands_of(buses, branches.bus0, branches.bus1), buses)
