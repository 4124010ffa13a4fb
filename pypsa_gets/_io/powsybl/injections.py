"""Generators, loads, shunts and HVDC links, at the powers that pypowsybl's DC flow left."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._grid.tables import schema
from pypsa_gets._io.powsybl.branches import boundary_bus, unpaired
from pypsa_gets._io.powsybl.nodes import Nodes, inner_port
from pypsa_gets._io.powsybl.source import Source

RECTIFIES_AT_1 = "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
RECTIFIES_AT_2 = "SIDE_1_INVERTER_SIDE_2_RECTIFIER"


def boundary_generator(line: str) -> str:
    return f"{line} generation"


def fictitious_load(bus: str) -> str:
    return f"{bus} fictitious load"


def generators(source: Source, nodes: Nodes) -> pd.DataFrame:
    """With `p_min` and `p_max` in MW, and the `v_set` in per unit of those that hold a voltage.

    Static var compensators and VSC stations are generators of reactive power alone.
    """
    parts = []
    for kind, carrier in {
        "generators": None,
        "batteries": "battery",
        "static_var_compensators": "SVC",
        "vsc_converter_stations": "DC",
    }.items():
        table = source[kind]
        if kind == "static_var_compensators":
            square = source.kv(table.voltage_level_id) ** 2
            q_range = table.b_min * square, table.b_max * square
        else:
            q_range = tuple(
                table[f"{end}_q_at_target_p"].fillna(table[f"{end}_q"]) for end in ("min", "max")
            )
        powers: dict[str, Any] = {"p_set": 0.0, "p_min": 0.0, "p_max": 0.0}
        if "target_p" in table:
            p_set = (0.0 - table.p).where(table.bus_id != "").fillna(table.target_p)
            powers = {"p_set": p_set, "p_min": table.min_p, "p_max": table.max_p}
        sign = -1 if kind == "static_var_compensators" else 1
        parts.append(
            _one_ports(nodes, table).assign(
                carrier=carrier or table.energy_source.str.lower(),
                q_set=sign * table.local_target_q,
                **_voltage_targets(source, table),
                **powers,
                **dict(zip((schema.Q_MIN, schema.Q_MAX), q_range, strict=True)),
            )
        )
    table = stacked([*parts, _boundary_generators(source)])
    source.remark(
        table.index[table.pop("is_remote")],
        "Unit {} regulates a remote voltage. In AC it holds that of its own bus.",
    )
    return table.fillna({"q_set": 0.0, schema.Q_MIN: -np.inf, schema.Q_MAX: np.inf})


def loads(source: Source, nodes: Nodes, links: pd.DataFrame) -> pd.DataFrame:
    """Also the far ends of boundary lines, and what converter stations draw beside their links."""
    own, halves, buses = source["loads"], unpaired(source), source["buses"]
    stations = _stations(source)
    p = stations.p.where(stations.bus_id != "").fillna(0.0)
    q = p.abs() * np.tan(np.arccos(stations.power_factor.fillna(1.0)))
    p = p.mask(stations.hvdc_line_id.isin(links.index[links.active]), 0.0)
    buses = buses[(buses.fictitious_p0 != 0) | (buses.fictitious_q0 != 0)]
    return stacked(
        [
            _one_ports(nodes, own).assign(p_set=own.p0, q_set=own.q0),
            _at_boundary(halves).assign(p_set=halves.p0, q_set=halves.q0),
            _one_ports(nodes, stations).assign(p_set=p, q_set=q)[(p != 0) | (q != 0)],
            at_buses(nodes, buses.index)
            .assign(p_set=buses.fictitious_p0, q_set=buses.fictitious_q0)
            .rename(index=fictitious_load),
        ]
    )


def shunts(source: Source, nodes: Nodes) -> pd.DataFrame:
    table = source["shunt_compensators"]
    source.remark(
        table.index[(table.g.fillna(0.0) != 0) & (table.bus_id != "")],
        "The conductance of shunt {} is dropped, as in pypowsybl's DC flow.",
    )
    # PyPSA's power flows overlook `active` on shunts.
    return _one_ports(nodes, table).assign(b=table.b.where(table.bus_id != "", 0.0))


def links(source: Source, nodes: Nodes) -> pd.DataFrame:
    """Each runs from its rectifier, and loses the share that it loses at its set point."""
    table, stations = source["hvdc_lines"], _stations(source)
    one, other = table.converter_station1_id, table.converter_station2_id
    is_forward = table.converters_mode == RECTIFIES_AT_1
    first, second = (stations.loc[names].set_axis(table.index) for names in (one, other))
    # A link that follows the angles may run against its stated direction.
    is_forward = (first.p > 0).where(first.p.fillna(0.0) != 0, is_forward).astype(bool)
    first, second = (
        stations.loc[a.where(is_forward, b)].set_axis(table.index)
        for a, b in ((one, other), (other, one))
    )
    sent = first.p.fillna(table.target_p)
    efficiency = (-second.p / sent).where(sent > 0).fillna(1.0)
    droop = source.grid.get_extensions("hvdcAngleDroopActivePowerControl")
    source.remark(
        droop.index[droop.enabled.astype(bool)],
        "HVDC line {} emulates an AC line. Here it keeps its present flow whatever the angles.",
    )
    is_on = (first.bus_id != "") & (second.bus_id != "")
    return pd.DataFrame(
        {
            "label": table.name,
            **nodes.terminal(first, port="bus0"),
            **nodes.terminal(second, port="bus1"),
            "active": is_on,
            "carrier": "DC",
            "p_set": sent.where(is_on),
            "p_nom": np.maximum(table.max_p, sent),
            # Backwards, PyPSA would turn the losses into a gain.
            "p_min_pu": np.where(efficiency == 1, -1.0, 0.0),
            "efficiency": efficiency,
        },
        table.index,
    )


def at_buses(nodes: Nodes, buses: pd.Index) -> pd.DataFrame:
    """One-ports that the source connects to no node in particular, named as their buses."""
    columns = {**inner_port(buses), "node_bus": nodes.first_nodes(buses)}
    return pd.DataFrame({"label": "", **columns, "active": True}, buses)


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _stations(source: Source) -> pd.DataFrame:
    vsc = source["vsc_converter_stations"].assign(power_factor=1.0)
    return stacked([source["lcc_converter_stations"], vsc])


def _one_ports(nodes: Nodes, table: pd.DataFrame) -> pd.DataFrame:
    columns = {"label": table.name, **nodes.terminal(table), "active": table.bus_id != ""}
    return pd.DataFrame(columns, table.index)


def _at_boundary(halves: pd.DataFrame) -> pd.DataFrame:
    port = inner_port(map(boundary_bus, halves.index))
    return pd.DataFrame({"label": halves.name, **port, "active": halves.bus_id != ""}, halves.index)


def _boundary_generators(source: Source) -> pd.DataFrame:
    """What the neighbour feeds in is not ours to redispatch."""
    halves = unpaired(source)
    units = source["boundary_lines_generation"].reindex(halves.index).dropna(subset="target_p")
    halves = halves.loc[units.index]
    p = (halves.p0 - halves.p).where(halves.bus_id != "").fillna(units.target_p)
    v_set = (units.target_v / source.kv(halves.voltage_level_id)).where(
        units.voltage_regulator_on.astype(bool)
    )
    table = _at_boundary(halves).assign(
        carrier="boundary", p_set=p, p_min=p, p_max=p, q_set=units.target_q, v_set=v_set
    )
    is_idle = (p.abs() < 1e-9) & (units.target_q.fillna(0.0) == 0) & v_set.isna()
    return table[~is_idle].assign(is_remote=False).rename(index=boundary_generator)


def _voltage_targets(source: Source, units: pd.DataFrame) -> dict[str, pd.Series]:
    """A unit that regulates another bus holds its own at the voltage that the file has there."""
    buses, terminals = source["buses"], source["terminals"]
    kv = source.kv(buses.voltage_level_id)
    holds = units.regulating & (units.regulation_mode == "VOLTAGE") & (units.bus_id != "")
    if "regulated_bus_id" in units:
        regulated = units.regulated_bus_id
    else:
        regulated = units.regulated_element_id.map(terminals.bus_id.groupby(level=0).first())
    target = units.regulation_value.fillna(units.local_target_v) / regulated.map(kv).astype(float)
    is_remote = (holds & (regulated != units.bus_id)).astype(bool)
    present = units.bus_id.map(buses.v_mag / kv).astype(float)
    v_set = target.mask(is_remote & (present > 0), present).where(holds.astype(bool))
    return {"v_set": v_set, "is_remote": is_remote}
