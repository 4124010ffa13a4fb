"""Write AC operating points into a network, and tabulate what has no place there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import schema
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._network.bridge.model import write_table
from pypsa_gets._network.results.decisions import write_decisions
from pypsa_gets._network.results.playbook import store_playbooks
from pypsa_gets.ac._answers.outage_tables import curative_rows
from pypsa_gets.ac._answers.summary import by_snapshot
from pypsa_gets.ac._circuit.circuit import AcPoint, Prices, Setting
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.trials import AcOutcome

_DC_ONLY = ("loss", schema.OVERLOAD, schema.RESERVE)


def write_answer(n: pypsa.Network, study: Study, chosen: list[AcOutcome]) -> None:
    """Dispatch, flows, voltages, prices and decisions, with the signs of PyPSA's `pf()`."""
    schedule, points = tuple(o.topology for o in chosen), [o.point for o in chosen]
    setting = _settings(points)
    store_playbooks(n, study.grid.snapshots, curative_rows(study, chosen))
    write_decisions(n, study.grid, schedule, {VID.key: setting.susceptance})
    _forget_dc_outputs(n, study.grid.snapshots)
    if schema.settings(n).get("physics") != "ac":  # a DC answer has replaced any earlier AC one
        for component, attribute in schema.AC_CHANGEABLE:
            n.components[component].dynamic.pop(schema.AC_CHANGE + attribute, None)
    _write_units(n, study, points)
    _write_branches(n, study, points, setting)
    _write_shunts(n, study, points, setting)
    _write_buses(n, study, points)
    schema.update_settings(n, physics="ac")


def _settings(points: list[AcPoint]) -> Setting:
    each = [point.circuit.controls.unpack(point.setting) for point in points]
    return Setting(*map(np.stack, zip(*each, strict=True)))


def _output(n: pypsa.Network, study: Study, component: str, table: str, values: Array) -> None:
    write_table(n, component, table, study.grid.snapshots, values)


def _ours(n: pypsa.Network, study: Study, component: str, table: str, values: Array) -> None:
    names = n.components[component].static.index
    schema.set_table(n, component, table, pd.DataFrame(values, study.grid.snapshots, names))


def _forget_dc_outputs(n: pypsa.Network, snapshots: pd.Index) -> None:
    for c in n.components:
        for name, frame in c.dynamic.items():
            if (name.startswith("mu_") or name in _DC_ONLY) and not frame.empty:
                frame.loc[snapshots] = np.nan
        for capacity in ("p_nom", "s_nom"):
            if f"{capacity}_opt" in c.static:
                is_chosen = c.static[f"{capacity}_extendable"]
                c.static[f"{capacity}_opt"] = c.static[f"{capacity}_opt"].where(
                    is_chosen, c.static[capacity]
                )


def _write_units(n: pypsa.Network, study: Study, points: list[AcPoint]) -> None:
    base, units = points[0].circuit.base, study.units
    p, q = np.stack([x.p for x in points]) * base, np.stack([x.q for x in points]) * base
    kinds = units.names.get_level_values("component")
    for component in ("Generator", "Load"):
        _output(n, study, component, "p", p[:, kinds == component])
        _output(n, study, component, "q", q[:, kinds == component])
    _output(n, study, "Link", "p", p[:, kinds == "Link"])
    drawn = -units.ports.share * p[:, units.ports.unit]
    for port in n.links.filter(regex=r"^bus\d+$"):
        rows = units.port_names.query("component == 'Link' and port == @port")
        values = np.zeros((len(points), len(n.links)))
        values[:, n.links.index.get_indexer(rows.name)] = drawn[:, rows.index]
        _output(n, study, "Link", f"p{port[3:]}", values)


def _write_branches(
    n: pypsa.Network, study: Study, points: list[AcPoint], setting: Setting
) -> None:
    power = np.stack([point.power * point.circuit.base for point in points])
    for component in schema.BRANCH_COMPONENTS:
        own = study.grid.branches.get_level_values("component") == component
        for end in (0, 1):
            _output(n, study, component, f"p{end}", power[:, own, end].real)
            _output(n, study, component, f"q{end}", power[:, own, end].imag)
        _ours(n, study, component, schema.AC_CHANGE + "r", 1 / setting.conductance[:, own] - 1)
    _ours(
        n, study, "Transformer", schema.AC_CHANGE + "tap_ratio", setting.tap[:, len(n.lines) :] - 1
    )


def _write_shunts(n: pypsa.Network, study: Study, points: list[AcPoint], setting: Setting) -> None:
    positions = n.shunt_impedances.index.get_indexer(study.shunts)
    power = np.zeros((len(points), len(n.shunt_impedances)), complex)
    change = np.zeros(power.shape)
    change[:, positions] = setting.steps - 1
    for t, point in enumerate(points):
        shunts = point.circuit.shunts
        exposure = np.abs(point.voltage[shunts.node]) ** 2 * setting.steps[t]
        power[t, positions] = (shunts.g + 1j * shunts.b) * exposure * point.circuit.base
    _output(n, study, "ShuntImpedance", "p", power.real)
    _output(n, study, "ShuntImpedance", "q", power.imag)
    for attribute in ("g", "b"):
        _ours(n, study, "ShuntImpedance", schema.AC_CHANGE + attribute, change)


def _write_buses(n: pypsa.Network, study: Study, points: list[AcPoint]) -> None:
    count, base = len(n.buses), points[0].circuit.base
    for table, power in (("p", [x.p for x in points]), ("q", [x.q for x in points])):
        fed = [
            np.bincount(point.circuit.bus, point.circuit.injections(values), count)
            for point, values in zip(points, power, strict=True)
        ]
        _output(n, study, "Bus", table, np.stack(fed) * base)
    for table, second_table, by_node in (
        ("v_mag_pu", schema.VOLTAGE_BUSBAR_2, [np.abs(x.voltage) for x in points]),
        ("v_ang", schema.ANGLE_BUSBAR_2, [x.angle for x in points]),
        ("marginal_price", schema.PRICE_BUSBAR_2, [x.prices.active / base for x in points]),
    ):
        second = np.zeros((len(points), count))
        for t, point in enumerate(points):
            second[t, point.circuit.bus[count:]] = by_node[t][count:]
        write_table(
            n, "Bus", table, study.grid.snapshots, np.stack([values[:count] for values in by_node])
        )
        _ours(n, study, "Bus", second_table, second)


def price_tables(study: Study, prices: Sequence[Prices | None], prefix: str = "") -> dict[str, Any]:
    """Prices per MWh or MVArh and rent per hour, by snapshot. A split bus shows busbar 1."""
    grid, base = study.grid, study.circuits[0].base

    def table(field: str, columns: pd.Index) -> pd.DataFrame:
        rows = [getattr(p, field) / base if p else None for p in prices]
        return by_snapshot(study, rows, columns)

    rent = [p.congestion_rent if p else np.nan for p in prices]
    return {
        f"{prefix}prices": table("active", grid.buses),
        f"{prefix}reactive_prices": table("reactive", grid.buses),
        f"{prefix}flowgate_prices": table("flowgate", grid.branches),
        f"{prefix}congestion_rent": pd.Series(rent, grid.snapshots),
    }


def device_tables(study: Study, points: list[AcPoint]) -> dict[str, pd.DataFrame]:
    """The setting of each device that is declared, by snapshot."""
    grid, circuit, setting = study.grid, study.circuits[0], _settings(points)
    varies = circuit.controls.unpack(circuit.controls.low < circuit.controls.high)
    tables = {
        "susceptance": (setting.susceptance, grid.branches, varies.susceptance),
        "conductance": (setting.conductance, grid.branches, varies.conductance),
        "taps": (setting.tap * circuit.branches.tap, grid.branches.droplevel(0), varies.tap),
        "capacitor_banks": (setting.steps, study.shunts, varies.steps),
    }
    return {
        name: pd.DataFrame(values[:, declared], grid.snapshots, columns[declared])
        for name, (values, columns, declared) in tables.items()
        if declared.any()
    }
