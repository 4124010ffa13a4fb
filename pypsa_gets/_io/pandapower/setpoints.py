"""Write a snapshot's dispatch and demand into a pandapower net."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pypsa_gets._io.operating_point import ONE_PORTS
from pypsa_gets._io.pandapower import editing
from pypsa_gets._io.pandapower.draft import Frames
from pypsa_gets._io.pandapower.editing import Tables
from pypsa_gets._io.pandapower.injections import CONSUMERS

# Of an element that became several components, this one says which busbar the element is on.
_PRINCIPAL = {"ward": "Load", "xward": "Line", "dcline": "Link"}
_WARD_COLUMNS = {"Load": ("ps_mw", "qs_mvar"), "ShuntImpedance": ("pz_mw", "qz_mvar")}


def principal_rows(original: Frames, component: str) -> pd.DataFrame:
    """The components of one kind that stand for their whole element."""
    if component not in original:
        return pd.DataFrame()
    rows = original[component]
    return rows[[_PRINCIPAL.get(kind, component) == component for kind in rows.element_type]]


def set_powers(net: Tables, original: Frames, point: Frames) -> None:
    """Change the powers that differ from the network's. Their `scaling` becomes 1."""
    for component in original.keys() & set(ONE_PORTS):
        rows = original[component]
        now = point[component].reindex(rows.index)
        rows = rows.assign(p=now.p, q=now.q)
        before = _injections(original, component)
        changed = ~np.isclose(rows[["p", "q"]], before, rtol=1e-12, atol=0).all(axis=1)
        chosen = changed & now.active.eq(True) & rows.p.notna()
        if component in _WARD_COLUMNS:
            # One part of a ward cannot be switched off alone, so it is set to zero.
            off = rows.element_type.isin(["ward", "xward"]) & rows.active & ~now.active.eq(True)
            rows.loc[off, ["p", "q"]] = 0.0
            chosen |= off
        for kind, group in rows[chosen].groupby("element_type"):
            _write(net, component, str(kind), group.set_index("element"), original["Bus"].v_nom)
    for name, row in principal_rows(original, "Link").iterrows():
        if point["Link"].active.get(name, False):
            _set_dc_line(net, row, point["Link"].loc[name], point["Generator"])


def _injections(original: Frames, component: str) -> np.ndarray:
    """P and Q into the grid, as the net has them."""
    rows = original[component]
    if component == "ShuntImpedance":
        square = rows.bus.map(original["Bus"].v_nom) ** 2
        return np.column_stack([-rows.g * square, rows.b * square])
    sign = -1 if component == "Load" else 1
    return sign * rows.reindex(columns=["p_set", "q_set"]).fillna(0.0).to_numpy(float)


def _write(net: Tables, component: str, kind: str, rows: pd.DataFrame, v_nom: pd.Series) -> None:
    p, q = rows.p, rows.q
    if kind == "gen":
        cells = {"p_mw": p, "scaling": 1.0}
    elif kind in ("sgen", *CONSUMERS):
        sign = -1 if kind in CONSUMERS else 1
        cells = {"p_mw": sign * p, "q_mvar": sign * q, "scaling": 1.0}
    elif kind == "motor":
        motor = net[kind].loc[rows.index]
        full = motor.pn_mech_mw / motor.efficiency_percent
        cells = {"loading_percent": -p / full, "scaling": 1.0}
    elif kind == "shunt":
        cells = {"p_mw": -p, "q_mvar": -q, "vn_kv": rows.bus.map(v_nom), "step": 1.0}
        if "step_dependency_table" in net[kind]:
            net[kind].loc[rows.index, "step_dependency_table"] = False
    elif kind in ("ward", "xward") and component in _WARD_COLUMNS:
        cells = dict(zip(_WARD_COLUMNS[component], (-p, -q), strict=True))
    else:
        return
    editing.set_cells(net, kind, rows.index, **cells)


def _set_dc_line(net: Tables, row: pd.Series, link: pd.Series, units: pd.DataFrame) -> None:
    if np.isnan(link.p):
        return
    forward = row.column_bus0 == "from_bus"
    receiver = f"dcline {row.element} {'to' if forward else 'from'}"
    loss = -units.p[receiver] if units.active.get(receiver, False) else 0.0
    sent, efficiency = link.p, link.efficiency
    if sent < -1e-9:
        # A link run backwards keeps its equation, p1 = −efficiency·p0.
        forward, sent, efficiency = not forward, loss - sent * efficiency, 1 / efficiency
        loss *= efficiency
    # pandapower reads the direction, and so the end that bears the loss, from the sign.
    sent = max(sent, 1e-12)
    percent = round(100 * (1 - efficiency), 12)
    cells = {"p_mw": sent if forward else -sent, "loss_percent": percent}
    editing.set_cells(net, "dcline", row.element, loss_mw=loss, **cells)


def add_missing_injections(
    net: Tables, original: Frames, point: Frames, second_busbar: Callable[[str], int]
) -> None:
    """Give an element of its own to what the net has no place for.

    That is whatever was added to the network, and a part that left its element's busbar.
    """
    for component in ONE_PORTS:
        now = point[component][point[component].active]
        principal = principal_rows(original, component).index
        kind = {"Load": "load", "ShuntImpedance": "shunt"}.get(component, "sgen")
        for name, unit in now[~now.index.isin(principal)].iterrows():
            if component in original and name in original[component].index:
                row = original[component].loc[name]
                if not (unit.p or unit.q) or unit.second_bus == _on_second(original, point, row):
                    continue
                if component in _WARD_COLUMNS:
                    cells = dict.fromkeys(_WARD_COLUMNS[component], 0.0)
                    editing.set_cells(net, row.element_type, row.element, **cells)
                else:
                    link = point["Link"].loc[str(row.element)]
                    _set_dc_line(net, original["Link"].loc[link.name], link, now.iloc[:0])
            bus = second_busbar(unit.bus) if unit.second_bus else int(unit.bus)
            sign = 1 if kind == "sgen" else -1
            editing.add_injection(net, kind, bus, str(name), sign * unit.p, sign * unit.q)


def _on_second(original: Frames, point: Frames, part: pd.Series) -> bool:
    """Whether the element that a part belongs to is on the second busbar at that part's bus."""
    component = _PRINCIPAL[part.element_type]
    name = str(part.element) if component == "Link" else f"{part.element_type} {part.element}"
    if not point[component].active.get(name, False):
        return False
    row = original[component].loc[name]
    column = row.index[row == part.column_bus].intersection(row.filter(like="column_").index)[0]
    return bool(point[component].at[name, column.replace("column_", "second_")])
