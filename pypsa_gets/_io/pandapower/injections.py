"""What sits at one bus: generators, loads, storage, motors, shunts and wards.

Generators carry their limits in MW as `p_min` and `p_max` until they reach PyPSA.
"""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._grid.tables import schema
from pypsa_gets._io.pandapower.buses import add_helper_buses
from pypsa_gets._io.pandapower.draft import Draft
from pypsa_gets._io.pandapower.tables import Table

CONSUMERS = ("load", "storage")  # their `p_mw` is positive when they draw power


def add_external_grids(draft: Draft) -> None:
    """Their active power is always free. They come first, so that PyPSA takes one as the slack."""
    grid = draft.net["ext_grid"]
    _add_units(
        draft,
        grid,
        pd.Series(True, grid.index),
        pd.Series(0.0, grid.index),
        control="Slack",
        slack_angle=np.radians(grid.number("va_degree", 0.0)),
    )


def add_gens(draft: Draft) -> None:
    """Units that hold a voltage."""
    net, gen = draft.net, draft.net["gen"]
    controllable, slack = gen.flag("controllable", True), gen.flag("slack", False)
    p, scaling = gen.number("p_mw"), gen.number("scaling", 1.0)
    if draft.keep_dispatch:
        p = p * scaling
    else:
        ignored = ~controllable & (p * scaling != p)
        net.remark(gen, ignored, "`scaling` is not applied to a fixed gen, as in pandapower's OPF")
    _add_units(draft, gen, controllable, p, control=np.where(slack, "Slack", "PV"), slack_angle=0.0)


def add_static_units(draft: Draft) -> None:
    """Sgens, storage and controllable loads: units with a reactive power in place of a voltage."""
    net = draft.net
    for kind in ("sgen", "storage", "load"):
        table = net[kind]
        if kind == "load":
            table = table.rows(table.flag("controllable", False))
        if table.index.empty:
            continue
        controllable = table.flag("controllable", False)
        p, q = table.number("p_mw"), table.number("q_mvar", 0.0)
        if kind == "sgen" and not draft.keep_dispatch:
            p_within, q_within = p.clip(*_limits(table, "p_mw")), q.clip(*_limits(table, "q_mvar"))
            moved = ~controllable & ((p_within != p) | (q_within != q))
            net.remark(
                table, moved, "its setpoint is moved into its limits, as in pandapower's OPF"
            )
            p, q = p_within, q_within
        factor = table.number("scaling", 1.0) * (-1 if kind in CONSUMERS else 1)
        _add_units(draft, table, controllable, p * factor, q * factor, control="PQ")


def _limits(table: Table, quantity: str) -> tuple[pd.Series, pd.Series]:
    """An element's limits, as injections."""
    low, high = table.number(f"min_{quantity}", -np.inf), table.number(f"max_{quantity}", np.inf)
    return (-high, -low) if table.kind in CONSUMERS else (low, high)


def _add_units(
    draft: Draft,
    table: Table,
    controllable: pd.Series,
    p: pd.Series,
    q: pd.Series | None = None,
    **attributes: Any,
) -> None:
    """`q` is None for units that hold a voltage, whose reactive power is always free."""
    (p_min, p_max), (q_min, q_max) = _limits(table, "p_mw"), _limits(table, "q_mvar")
    if not draft.keep_dispatch:
        table.require(~controllable | (p_min <= p_max), "`min_p_mw` exceeds `max_p_mw`")
    if q is not None:
        q_min, q_max = q_min.where(controllable, q), q_max.where(controllable, q)
        attributes["q_set"] = q
    draft.net.remark(
        table,
        table.flag("reactive_capability_curve", False),
        "the reactive limits are `min_q_mvar` and `max_q_mvar`; the capability curve is not read",
    )
    draft.add(
        "Generator",
        table,
        {"bus": "bus"},
        carrier=table.kind,
        p_set=p if draft.keep_dispatch else p.mask(controllable),
        p_min=p_min.where(controllable, p.clip(upper=0)),
        p_max=p_max.where(controllable, p.clip(lower=0)),
        **{schema.Q_MIN: q_min, schema.Q_MAX: q_max},
        **attributes,
    )


def add_loads(draft: Draft) -> None:
    """The loads that are not controllable."""
    load = draft.net["load"]
    load = load.rows(~load.flag("controllable", False))
    shares = [load.number(c, 0.0) != 0 for c in load.frame if str(c).startswith("const_")]
    if shares:
        varying = pd.concat(shares, axis=1).any(axis=1)
        draft.net.remark(load, varying, "it is read as constant power, whatever the voltage")
    scaling = load.number("scaling", 1.0)
    p, q = load.number("p_mw") * scaling, load.number("q_mvar", 0.0) * scaling
    draft.add("Load", load, {"bus": "bus"}, bare_name=True, p_set=p, q_set=q)


def add_motors(draft: Draft) -> None:
    """A motor is a load of its electrical power."""
    motor = draft.net["motor"]
    shaft = motor.number("pn_mech_mw") * motor.number("loading_percent", 100.0)
    p = shaft * motor.number("scaling", 1.0) / motor.positive("efficiency_percent", 100.0)
    cos_phi = motor.positive("cos_phi")
    motor.require(cos_phi <= 1, "`cos_phi` exceeds 1")
    q = p.abs() * np.tan(np.arccos(cos_phi.clip(-1, 1)))
    draft.add("Load", motor, {"bus": "bus"}, p_set=p, q_set=q)


def add_shunts(draft: Draft) -> None:
    """Shunts at their present step."""
    shunt = draft.net["shunt"]
    step = shunt.number("step", 1.0)
    p, q = shunt.number("p_mw", 0.0) * step, shunt.number("q_mvar") * step
    if (tabular := shunt.flag("step_dependency_table", False)).any():
        row = shunt.lookup(draft.net["shunt_characteristic_table"], "step", tabular)
        p.loc[row.index], q.loc[row.index] = row.number("p_mw"), row.number("q_mvar")
    square = shunt.positive("vn_kv", draft.v_nom(shunt, "bus")) ** 2
    draft.add("ShuntImpedance", shunt, {"bus": "bus"}, bare_name=True, g=p / square, b=-q / square)


def add_wards(draft: Draft) -> None:
    """A ward is a load and a shunt."""
    for kind in ("ward", "xward"):
        ward = draft.net[kind]
        p, q = ward.number("ps_mw"), ward.number("qs_mvar")
        draft.add("Load", ward, {"bus": "bus"}, p_set=p, q_set=q)
        square = draft.v_nom(ward, "bus") ** 2
        g, b = ward.number("pz_mw") / square, -ward.number("qz_mvar") / square
        draft.add("ShuntImpedance", ward, {"bus": "bus"}, g=g, b=b)


def add_ward_sources(draft: Draft) -> None:
    """An extended ward also has a voltage source behind an impedance."""
    ward = draft.net["xward"]
    v = ward.positive("vm_pu")
    source = add_helper_buses(
        draft, ward, "bus", "source", v_mag_pu_set=v, v_mag_pu_min=v, v_mag_pu_max=v
    )
    r, x = ward.number("r_ohm"), ward.number("x_ohm")
    draft.add("Line", ward, {"bus0": "bus", "bus1": source}, r=r, x=x, s_nom=np.inf)
    draft.add(
        "Generator",
        ward,
        {"bus": source},
        part="source",
        carrier="xward",
        control="PV",
        p_set=0.0,
        p_min=0.0,
        p_max=0.0,
    )
