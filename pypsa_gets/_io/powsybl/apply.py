"""The way back: one snapshot's decisions, applied to a copy of the pypowsybl network."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing, warn
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._io.operating_point import ONE_PORTS, Frames, operating_point
from pypsa_gets._io.powsybl.balance import IMBALANCE
from pypsa_gets._io.powsybl.injections import RECTIFIES_AT_1, RECTIFIES_AT_2, boundary_generator
from pypsa_gets._io.powsybl.nodes import PORTS
from pypsa_gets._io.powsybl.operate import operate, terminals
from pypsa_gets._io.powsybl.read import convert
from pypsa_gets._io.powsybl.source import Source, own_copy
from pypsa_gets._model.technologies.layouts import merged_buses

_CONNECTING = (*schema.BRANCH_COMPONENTS, "Link")
_NOTHING = 1e-7  # MW


@with_tables
def apply_to_powsybl(n: pypsa.Network, network: Any, snapshot: Any = None) -> Any:
    """A copy of a pypowsybl network with one snapshot of the solved network applied to it.

    The copy has the switches operated, and that snapshot's dispatch, served demand and reactances,
    so pypowsybl's DC flow on it gives the optimised flows. Its limits stay the source's. Where a
    voltage level has no bays, terminals are opened, and a second busbar is a new bus behind an
    open coupler.

    Parameters
    ----------
    n
        A network from `read_powsybl`, solved. It may have been saved and loaded since.
    network
        The pypowsybl network that it was made from, which is left as it is, or its file.
    snapshot
        May be left out if the network has only one.
    """
    _check_kind(n)
    grid = own_copy(network)
    source = Source(own_copy(grid))
    original = convert(source)[0]
    point = operating_point(n, snapshot)
    _check_structure(n, original, point)
    ports = terminals(original, point)
    operate(grid, n, point, ports)
    _set_dispatch(grid, source, original, point)
    _add_strays(grid, original, point, ports)
    _set_reactances(grid, source, original, point)
    grid.per_unit = getattr(network, "per_unit", False)
    return grid


def _check_kind(n: pypsa.Network) -> None:
    network.refuse_scenarios(n)
    if "voltage_level" not in n.buses:
        raise InputError("`n` must be a network from `read_powsybl`.")


def _check_structure(n: pypsa.Network, original: Frames, point: Frames) -> None:
    """Units and loads may have come and gone since the conversion, but no branch has come."""
    for component in _CONNECTING:
        now = point[component]
        if len(added := now.index[now.active].difference(original[component].index)):
            raise InputError(
                f"{component} {listing(added)} is not in `network`. Give the grid that `n` was "
                "read from. What is new must be added there, and the grid read again."
            )
    for component in original.keys() - {"Bus"}:
        rows = original[component]
        for port in rows.columns.intersection(PORTS):
            now = point[component][port].reindex(rows.index)
            if (moved := now.notna() & (now != rows[port].replace(merged_buses(n)))).any():
                raise InputError(
                    f"{component} {listing(rows.index[moved])} is at another bus than in "
                    "`network`. Give the grid in the state that `n` was read from."
                )
    before = original["Transformer"].phase_shift
    now = point["Transformer"].phase_shift.reindex(before.index)
    if (turned := (now - before).abs() > 1e-6).any():
        raise UnsupportedError(
            f"Transformer {listing(before.index[turned])} has another phase shift than its tap "
            "gives. Set the nearest tap in the source, and read it again."
        )


def _set_dispatch(grid: Any, source: Source, original: Frames, point: Frames) -> None:
    units, loads, links = (point[c][point[c].active] for c in ("Generator", "Load", "Link"))
    power = units.p.dropna()
    for kind in ("generators", "batteries"):
        _update(grid, kind, power[power.index.isin(source[kind].index)].to_frame("target_p"))
    far = {boundary_generator(line): line for line in source["boundary_lines"].index}
    fed = power[power.index.isin(far)].rename(far)
    _update(grid, "boundary_lines_generation", fed.to_frame("target_p"))
    demand = pd.DataFrame({"p0": 0.0 - loads.p, "q0": 0.0 - loads.q})
    for kind in ("loads", "boundary_lines"):
        _update(grid, kind, demand[demand.index.isin(source[kind].index)])

    lines = source["hvdc_lines"].loc[links.index]
    first = [terminal[1] for terminal in original["Link"].terminal_bus0[links.index]]
    is_forward = (lines.converter_station1_id == first) == (links.p >= 0)
    modes = np.where(is_forward, RECTIFIES_AT_1, RECTIFIES_AT_2)
    _update(grid, "hvdc_lines", links.p.abs().to_frame("target_p").assign(converters_mode=modes))
    # A link that follows the angles would not keep the flow that the plan counts on.
    if len(droop := grid.get_extensions(kind := "hvdcAngleDroopActivePowerControl")):
        grid.update_extensions(kind, droop[[]].assign(enabled=False))


def _add_strays(grid: Any, original: Frames, point: Frames, ports: pd.DataFrame) -> None:
    """Power that no element of the source holds becomes a fictitious load of its bus."""
    strays = []
    for component in ONE_PORTS:
        now, known = point[component], original.get(component, pd.DataFrame()).index
        is_stray = ~now.index.isin(known)
        if component == "Load":
            is_stray |= now.index.isin([bus + IMBALANCE for bus in original["Bus"].index])
        rows = now[is_stray & now.active & (now.p.abs() > _NOTHING)]
        strays += list(rows[["bus", "second_bus", "p", "q"]].itertuples())
    if not strays:
        return
    places = ports[ports.wanted].groupby(["bus", "second"]).final_bus.first()
    loads = grid.get_buses(attributes=["fictitious_p0", "fictitious_q0"])
    for name, bus, second, p, q in strays:
        if not places.get((bus, second)):
            raise UnsupportedError(
                f"'{name}' is not in the source, and nor is anything else on its busbar."
            )
        loads.loc[places[bus, second]] -= [p, q]
    grid.update_buses(loads.loc[[places[row.bus, row.second_bus] for row in strays]])
    if named := [row.Index for row in strays if abs(row.p) > 1e-3]:
        warn(f"The source has no {listing(named)}, whose power becomes `fictitious_p0` of a bus.")


def _set_reactances(grid: Any, source: Source, original: Frames, point: Frames) -> None:
    for component in schema.BRANCH_COMPONENTS:
        rows = original[component]
        x = rows.x * rows.tap_ratio / rows.s_nom if component == "Transformer" else rows.x
        factors = point[component].x.reindex(rows.index) / x
        for name, factor in factors[(factors - 1).abs() > 1e-9].items():
            ends = rows.loc[name, ["terminal_bus0", "terminal_bus1"]].dropna()
            for (kind, element), side in {end[:2]: end[2] for end in ends}.items():
                column = f"x{side}" if kind == "3_windings_transformers" else "x"
                _update(grid, kind, source[kind].loc[[element], [column]] * factor)


def _update(grid: Any, kind: str, table: pd.DataFrame) -> None:
    if len(table):
        getattr(grid, f"update_{kind}")(table.rename_axis("id"))
