"""Lines, tie lines, boundary lines and transformers, as PyPSA's tables."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._io.powsybl.limits import LONG_TERM, SHORT_TERM, winding
from pypsa_gets._io.powsybl.nodes import Nodes, inner_port
from pypsa_gets._io.powsybl.source import Source

BASE_MVA = 100.0
_LEAST_REACTANCE = 1e-8  # per unit: below this, pypowsybl takes a branch for a wire
# An unrated transformer's `s_nom` is only a base. This one binds under no `s_max_pu`.
_UNRATED_MVA = 1e5
_UNEVEN_SHUNT = 0.01  # per unit


def boundary_bus(line: str) -> str:
    return f"{line} boundary"


def star_bus(transformer: str) -> str:
    return f"{transformer} star"


def unpaired(source: Source) -> pd.DataFrame:
    return source["boundary_lines"][source["boundary_lines"].tie_line_id == ""]


def lines(source: Source, nodes: Nodes, ratings: pd.DataFrame) -> pd.DataFrame:
    own, halves, ties = source["lines"], unpaired(source), source["tie_lines"]
    one, other = (
        source["boundary_lines"].loc[ties[f"boundary_line{k}_id"]].set_axis(ties.index)
        for k in "12"
    )

    def end(table: pd.DataFrame, side: str, k: int) -> dict[str, Any]:
        return {
            **nodes.terminal(table, side, f"bus{k}"),
            f"kv{k}": source.kv(table[f"voltage_level{side}_id"]),
            f"y{k}": table[f"g{side}"] + 1j * table[f"b{side}"],
            f"on{k}": table[f"bus{side}_id"] != "",
        }

    far_end = {
        **inner_port(map(boundary_bus, halves.index), "bus1"),
        "kv1": source.kv(halves.voltage_level_id),
        "y1": 0j,
        "on1": True,
    }
    parts = [
        own[["name", "r", "x"]].assign(**end(own, "1", 0), **end(own, "2", 1)),
        ties[["name"]].assign(
            r=one.r + other.r, x=one.x + other.x, **end(one, "", 0), **end(other, "", 1)
        ),
        halves[["name", "r", "x"]].assign(**end(halves, "", 0), **far_end),
    ]
    t = pd.concat([part for part in parts if len(part)] or parts[:1])
    # Between two nominal voltages the base is their product. PyPSA's is the first one squared.
    ratio, base = t.kv0 / t.kv1, t.kv0 * t.kv1 / BASE_MVA
    x = _not_zero(source, t.x / base) * base
    series = 1 / (t.r + 1j * x)
    y0, y1 = t.y0 + series * (1 - 1 / ratio), (t.y1 + series * (1 - ratio)) / ratio**2
    source.remark(
        t.index[(ratio != 1) & (abs(y0 - y1) * t.kv0**2 / BASE_MVA > _UNEVEN_SHUNT)],
        "Line {} joins two nominal voltages. Its DC flow is exact, but in AC it acts as if it "
        "also transformed the one into the other.",
    )
    shunt = (y0 + y1).to_numpy(complex)
    table = _rated(source, t, ratings).rename(columns={"rating": "s_nom"})
    return table.assign(r=t.r * ratio, x=x * ratio, g=shunt.real, b=shunt.imag, carrier="AC")


def transformers(source: Source, nodes: Nodes, ratings: pd.DataFrame) -> pd.DataFrame:
    """A three-winding one is three, each from its terminal to a star bus."""
    two, three = source["2_windings_transformers"], source["3_windings_transformers"]

    def first_end(table: pd.DataFrame, side: str, leg: str) -> pd.DataFrame:
        return table[["name"]].assign(
            **nodes.terminal(table, side, "bus0"),
            **{column: table[f"{column}{leg}_at_current_tap"] for column in "rxgb"},
            rho=table[f"rho{leg}"],
            alpha=table[f"alpha{leg}"],
            kv0=source.kv(table[f"voltage_level{side}_id"]),
            on0=table[f"bus{side}_id"] != "",
        )

    parts = [
        first_end(two, "1", "").assign(
            **nodes.terminal(two, "2", "bus1"),
            kv1=source.kv(two.voltage_level2_id),
            on1=two.bus2_id != "",
        )
    ]
    for k in "123" if len(three) else "":
        star = inner_port(map(star_bus, three.index), "bus1")
        leg = first_end(three, k, k).assign(**star, kv1=three.rated_u0, on1=True)
        parts.append(leg.set_axis([winding(name, k) for name in three.index]))
    t = pd.concat([part for part in parts if len(part)] or parts[:1])
    table = _rated(source, t, ratings)
    is_rated = np.isfinite(rating := table.pop("rating"))
    s_nom = rating.where(is_rated, _UNRATED_MVA)
    ohms = t.kv1**2 / s_nom  # the source's impedances are those seen from the second side
    return table.assign(
        model="pi",
        r=t.r / ohms,
        x=_not_zero(source, t.x * BASE_MVA / t.kv1**2) * s_nom / BASE_MVA,
        g=t.g * ohms,
        b=t.b * ohms,
        tap_ratio=t.kv1 / (t.kv0 * t.rho),
        phase_shift=0.0 - t.alpha,
        s_nom=s_nom,
        s_max_pu=np.where(is_rated, 1.0, np.inf),
    )


def _rated(source: Source, branches: pd.DataFrame, ratings: pd.DataFrame) -> pd.DataFrame:
    """The ports, state and limits of some branches."""
    is_on = branches.on0.astype(bool) & branches.on1.astype(bool)
    is_loop = branches.bus0 == branches.bus1
    source.remark(
        branches.index[is_on & is_loop], "Branch {} has both ends on one bus, so it is inactive."
    )
    limits = ratings.reindex(branches.index)
    limits = limits.fillna({"rating": np.inf, LONG_TERM: 0.0, SHORT_TERM: 0.0})
    table = branches.filter(regex="bus[01]$").assign(label=branches.name, active=is_on & ~is_loop)
    return table.join(limits)


def _not_zero(source: Source, x: pd.Series) -> pd.Series:
    is_zero = x.abs() < _LEAST_REACTANCE
    source.remark(
        x.index[is_zero], f"Branch {{}} has no reactance, and gets {_LEAST_REACTANCE:g} per unit."
    )
    return x.mask(is_zero, _LEAST_REACTANCE)
