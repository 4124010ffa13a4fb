"""Two- and three-winding transformers, as π branches with the tap on the high-voltage side."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import UnsupportedError
from pypsa_gets._io.pandapower.branches import loading_limit
from pypsa_gets._io.pandapower.buses import add_helper_buses, closed_ends
from pypsa_gets._io.pandapower.draft import Draft
from pypsa_gets._io.pandapower.tables import Net, Table

WINDINGS = ("hv", "mv", "lv")
# The pair of windings that each short-circuit voltage of a trafo3w is measured between.
PAIRS = {"hv": ("hv", "mv"), "mv": ("mv", "lv"), "lv": ("hv", "lv")}


def add_two_winding(draft: Draft) -> None:
    """Transformers, with parallel units as one branch."""
    net, trafo = draft.net, draft.net["trafo"]
    high = trafo.positive("vn_hv_kv") / draft.v_nom(trafo, "hv_bus")
    low = trafo.positive("vn_lv_kv") / draft.v_nom(trafo, "lv_bus")
    shift = trafo.number("shift_degree", 0.0)
    for changer in ("tap", "tap2"):
        if f"{changer}_pos" not in trafo:
            continue
        side, ratio, angle = _tap(net, trafo, changer, ("hv", "lv"))
        high = high * ratio.where(side == "hv", 1.0)
        low = low * ratio.where(side == "lv", 1.0)
        shift = shift + angle.where(side == "hv", -angle)
    rating = trafo.positive("sn_mva")
    draft.add(
        "Transformer",
        trafo,
        {"bus0": "hv_bus", "bus1": "lv_bus"},
        bare_name=True,
        closed=closed_ends(net, "trafo").all(axis=1),
        s_nom=rating * trafo.positive("parallel", 1.0),
        s_max_pu=loading_limit(trafo) * trafo.positive("df", 1.0),
        phase_shift=shift,
        **_pi_model(
            trafo, short_circuit_impedance(net, trafo, ""), _magnetising(trafo, rating), high, low
        ),
    )


def add_three_winding(draft: Draft) -> None:
    """Three transformers round a star point at the voltage level of the high-voltage bus."""
    net, trafo = draft.net, draft.net["trafo3w"]
    star = add_helper_buses(draft, trafo, "hv_bus", "star")
    closed = closed_ends(net, "trafo3w")
    side, ratio, angle = _tap(net, trafo, "tap", WINDINGS)
    at_star = trafo.flag("tap_at_star_point", False)
    loss_side = trafo.choice("loss_side", "", *WINDINGS, "star").replace("", "hv")
    impedances = star_impedances(net, trafo)
    inner = trafo.positive("vn_hv_kv") / draft.v_nom(trafo, "hv_bus")
    for winding in WINDINGS:
        column, rating = f"{winding}_bus", trafo.positive(f"sn_{winding}_mva")
        tapped = side == winding
        terminal = trafo.positive(f"vn_{winding}_kv") / draft.v_nom(trafo, column)
        terminal = terminal * ratio.where(tapped & ~at_star, 1.0)
        centre = inner / ratio.where(tapped & at_star, 1.0)
        turn = angle.where(tapped, 0.0)
        ports: dict[str, str | pd.Series]
        if winding == "hv":
            ports, high, low, shift = {"bus0": column, "bus1": star}, terminal, centre, turn
        else:
            ports, high, low = {"bus0": star, "bus1": column}, centre, terminal
            shift = trafo.number(f"shift_{winding}_degree", 0.0) - turn
        admittance = _magnetising(trafo, rating) * (loss_side == winding)
        draft.add(
            "Transformer",
            trafo,
            ports,
            part=winding,
            closed=closed[column],
            s_nom=rating,
            s_max_pu=loading_limit(trafo),
            phase_shift=shift,
            **_pi_model(trafo, impedances[winding] * rating, admittance, high, low),
        )


def short_circuit_impedance(net: Net, trafo: Table, infix: str) -> pd.Series:
    """r + jx per unit, from `vk<infix>_percent` and `vkr<infix>_percent` at the present tap."""
    trafo.require(
        ~trafo.flag("tap_dependent_impedance", False),
        "its impedance is a spline of pandapower 2, which is code. Load the net with pandapower 3 "
        "and give it a `trafo_characteristic_table`, or set `tap_dependent_impedance` to False",
        UnsupportedError,
    )
    step = _present_step(net, trafo)
    vk, vkr = (
        step.number(column).reindex(trafo.index).fillna(trafo.number(column))
        for column in (f"vk{infix}_percent", f"vkr{infix}_percent")
    )
    trafo.require(vkr.abs() <= vk.abs(), f"`vkr{infix}_percent` exceeds `vk{infix}_percent`")
    return (vkr + 1j * np.sign(vk) * np.sqrt((vk**2 - vkr**2).clip(lower=0))) / 100


def pair_rating(trafo: Table, pair: str) -> pd.Series:
    """The power that a short-circuit voltage refers to: the smaller of its two windings."""
    return np.minimum(*(trafo.positive(f"sn_{winding}_mva") for winding in PAIRS[pair]))


def star_impedances(net: Net, trafo: Table) -> dict[str, pd.Series]:
    """Each winding's impedance to the star point, per unit on 1 MVA."""
    between = {
        pair: short_circuit_impedance(net, trafo, f"_{pair}") / pair_rating(trafo, pair)
        for pair in PAIRS
    }
    return {
        winding: sum(z if winding in PAIRS[pair] else -z for pair, z in between.items()) / 2
        for winding in WINDINGS
    }


def _present_step(net: Net, trafo: Table) -> Table:
    tabular = trafo.flag("tap_dependency_table", False)
    if not tabular.any():
        return Table(trafo.kind, pd.DataFrame(index=trafo.index[:0]))
    return trafo.lookup(net["trafo_characteristic_table"], "tap_pos", tabular)


def _tap(
    net: Net, trafo: Table, changer: str, sides: tuple[str, ...]
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """A tap changer's side, and the ratio and angle (degrees) of the voltage there to neutral."""
    side = trafo.choice(f"{changer}_side", "", *sides)
    steps = trafo.number(f"{changer}_pos", np.nan) - trafo.number(f"{changer}_neutral", np.nan)
    steps = steps.fillna(0.0)
    size = trafo.number(f"{changer}_step_percent", 0.0) / 100
    degrees = trafo.number(f"{changer}_step_degree", 0.0)
    if f"{changer}_changer_type" in trafo:
        kind = trafo.choice(
            f"{changer}_changer_type", "", "Ratio", "Symmetrical", "Ideal", "Tabular"
        )
        ideal, stepped = kind == "Ideal", kind.isin(["Ratio", "Symmetrical"])
    else:
        ideal = trafo.flag(f"{changer}_phase_shifter", False)
        stepped = ~ideal
    step = _present_step(net, trafo.rows(pd.Series(changer == "tap", trafo.index)))
    tabular = trafo.index.to_series().isin(step.index)
    ideal &= ~tabular & (side != "")
    stepped &= ~tabular & (side != "")
    trafo.require(
        ~(ideal & (size != 0) & (degrees != 0)),
        f"an ideal shifter takes `{changer}_step_percent` or `{changer}_step_degree`, not both",
    )
    trafo.require(~ideal | ((steps * size).abs() <= 2), f"`{changer}_pos` is out of range")
    # pandapower moves a tap to the star point with its angle, and loses it if that is missing.
    at_star = trafo.flag("tap_at_star_point", False)
    stepped &= ~(at_star & trafo.number(f"{changer}_step_degree", np.nan).isna())
    net.remark(
        trafo,
        (steps * (size.abs() + degrees.abs()) != 0) & ~(ideal | stepped | tabular),
        f"`{changer}_pos` has no effect, as in pandapower. It needs `{changer}_side`, "
        f"`{changer}_changer_type` and, at a star point, `{changer}_step_degree`",
    )

    voltage = 1 + (steps * size).where(stepped, 0.0) * np.exp(1j * np.radians(degrees))
    ratio = voltage.abs()
    angle = pd.Series(np.angle(voltage, deg=True), trafo.index)
    chord = np.degrees(2 * np.arcsin((steps * size / 2).clip(-1, 1)))
    angle = angle.mask(ideal, steps * degrees + chord)
    ratio.loc[step.index] = step.positive("voltage_ratio")
    angle.loc[step.index] = step.number("angle_deg", 0.0)
    return side, ratio, angle.where(side != "", 0.0)


def _magnetising(trafo: Table, rating: pd.Series) -> pd.Series:
    g = trafo.number("pfe_kw", 0.0) / 1000 / rating
    y = trafo.number("i0_percent", 0.0) / 100
    return g - 1j * np.sqrt((y**2 - g**2).clip(lower=0))


def _pi_model(
    trafo: Table, z: pd.Series, y: pd.Series, high: pd.Series, low: pd.Series
) -> dict[str, Any]:
    """The π form of pandapower's T circuit. `high` and `low` are winding over bus voltage.

    PyPSA's own T model is left aside because its linear flows skip this conversion.
    """
    series, shunt = (z * low**2).to_numpy(complex), (y / low**2).to_numpy(complex)
    first = series.real * trafo.number("leakage_resistance_ratio_hv", 0.5).to_numpy()
    first = first + 1j * series.imag * trafo.number("leakage_reactance_ratio_hv", 0.5).to_numpy()
    across = series + first * (series - first) * shunt
    with np.errstate(invalid="ignore", divide="ignore"):
        shunt = np.where(across == 0, shunt, shunt * series / across)
    return {
        "model": "pi",
        "r": across.real,
        "x": across.imag,
        "g": shunt.real,
        "b": shunt.imag,
        "tap_ratio": high / low,
    }
