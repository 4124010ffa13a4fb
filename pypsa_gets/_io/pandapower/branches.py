"""Lines, impedances, switches with an impedance, and DC lines."""

import numpy as np
import pandas as pd

from pypsa_gets._errors import UnsupportedError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.pandapower.buses import closed_ends, switches
from pypsa_gets._io.pandapower.draft import Draft
from pypsa_gets._io.pandapower.tables import Table

# Static, on lines: 1 for an underground cable, which the weather does not cool.
CABLE = "gets_cable"
# pandapower's power flows divide a switch's `z_ohm` into r and x in this ratio.
_SWITCH_R_OVER_X = 2.0


def loading_limit(table: Table) -> pd.Series:
    """`max_loading_percent` per unit. As in pandapower's OPF, 0 or no value sets no limit."""
    limit = table.number("max_loading_percent", 0.0) / 100
    table.require(limit >= 0, "`max_loading_percent` is negative")
    return limit.where(limit > 0, np.inf)


def line_capacity(line: Table, v_nom: pd.Series) -> pd.Series:
    """MVA at 100 % loading: √3·V·I, derated, over all parallel systems."""
    current = line.number("max_i_ka", np.inf) * line.number("df", 1.0)
    line.require(~(current < 0), "`max_i_ka` or `df` is negative")
    return np.sqrt(3) * v_nom * current.where(current > 0, np.inf) * line.positive("parallel", 1.0)


def add_lines(draft: Draft) -> None:
    """Lines, with parallel systems as one branch."""
    net, line = draft.net, draft.net["line"]
    length, parallel = line.number("length_km"), line.positive("parallel", 1.0)
    capacity, limit = line_capacity(line, draft.v_nom(line, "from_bus")), loading_limit(line)
    limited = np.isfinite(capacity * limit)
    if not (draft.keep_dispatch or limited.any()):
        net.remark(
            line, ~limited, "no line has a `max_loading_percent`, so their flows are unlimited"
        )
    farads = line.number("c_nf_per_km", 0.0) * 1e-9 * length * parallel
    draft.add(
        "Line",
        line,
        {"bus0": "from_bus", "bus1": "to_bus"},
        bare_name=True,
        closed=closed_ends(net, "line").all(axis=1),
        r=line.number("r_ohm_per_km") * length / parallel,
        x=line.number("x_ohm_per_km") * length / parallel,
        g=line.number("g_us_per_km", 0.0) * 1e-6 * length * parallel,
        b=2 * np.pi * net.frequency() * farads,
        s_nom=capacity.where(limited, np.inf),
        s_max_pu=limit.where(limited, 1.0),
        length=length,
        num_parallel=parallel,
        **{CABLE: (line.text("type") == "cs").astype(float)},
    )


def add_switch_impedances(draft: Draft) -> None:
    """A bus-bus switch with an impedance is a branch, and joins no buses."""
    switch = switches(draft.net, "b")
    switch = switch.rows(switch.number("z_ohm", 0.0) > 0)
    x = switch.number("z_ohm") / np.hypot(1, _SWITCH_R_OVER_X)
    draft.add(
        "Line",
        switch,
        {"bus0": "bus", "bus1": "element"},
        closed=switch.flag("closed", True),
        r=x * _SWITCH_R_OVER_X,
        x=x,
        s_nom=np.inf,
    )


def add_impedances(draft: Draft) -> None:
    """Impedances are per unit and may join voltage levels, which makes them transformers."""
    table = draft.net["impedance"]
    values = {}
    for attribute, forward, backward, default in (
        ("r", "rft_pu", "rtf_pu", None),
        ("x", "xft_pu", "xtf_pu", None),
        ("g", "gf_pu", "gt_pu", 0.0),
        ("b", "bf_pu", "bt_pu", 0.0),
    ):
        values[attribute] = there = table.number(forward, default)
        same = np.isclose(there, table.number(backward, there), rtol=1e-6, atol=1e-12)
        table.require(
            same,
            f"`{forward}` differs from `{backward}`, and a PyPSA branch is the same both ways",
            UnsupportedError,
        )
    draft.add(
        "Transformer",
        table,
        {"bus0": "from_bus", "bus1": "to_bus"},
        model="pi",
        r=values["r"],
        x=values["x"],
        g=2 * values["g"],
        b=2 * values["b"],
        s_nom=table.positive("sn_mva"),
        s_max_pu=1.0,
        tap_ratio=1.0,
        phase_shift=0.0,
    )


def add_dc_lines(draft: Draft) -> None:
    """A link in the direction of `p_mw`, and a generator at each end that holds the voltage.

    The receiving one also draws the constant loss.
    """
    dcline = draft.net["dcline"]
    forward = dcline.number("p_mw") > 0
    for rows, sender, receiver in ((forward, "from", "to"), (~forward, "to", "from")):
        table = dcline.rows(rows)
        if table.index.empty:
            continue
        sent = table.number("p_mw").abs()
        share, loss = table.number("loss_percent", 0.0) / 100, table.number("loss_mw", 0.0)
        table.require(share.abs() < 1, "`loss_percent` must lie below 100")
        if draft.keep_dispatch:
            efficiency, drawn = 1 - share, loss
        else:
            # pandapower's OPF takes the percentage of what arrives, its power flow of what is sent.
            efficiency, drawn = 1 / (1 + share), loss / (1 + share)
        most = table.number("max_p_mw", np.inf)
        p_nom = most.where(np.isfinite(most), 1.0)
        ends = {end: f"{end}_bus" for end in (sender, receiver)}
        draft.add(
            "Link",
            table,
            {"bus0": ends[sender], "bus1": ends[receiver]},
            bare_name=True,
            carrier="DC",
            efficiency=efficiency,
            p_nom=p_nom,
            p_min_pu=(loss / p_nom).where(p_nom > 0, 0.0),
            p_max_pu=(most / p_nom).where(p_nom > 0, 1.0),
            p_set=sent if draft.keep_dispatch else np.nan,
        )
        for end, p in ((sender, 0 * drawn), (receiver, -drawn)):
            draft.add(
                "Generator",
                table,
                {"bus": ends[end]},
                part=end,
                carrier="dcline",
                control="PV",
                p_set=p,
                p_min=p,
                p_max=0.0,
                **{
                    schema.Q_MIN: table.number(f"min_q_{end}_mvar", -np.inf),
                    schema.Q_MAX: table.number(f"max_q_{end}_mvar", np.inf),
                },
            )
