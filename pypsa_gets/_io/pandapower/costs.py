"""`poly_cost` and `pwl_cost`, read as pandapower's OPF reads them."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.costs import set_piecewise_costs, set_polynomial_costs
from pypsa_gets._io.pandapower.draft import Frames
from pypsa_gets._io.pandapower.injections import CONSUMERS
from pypsa_gets._io.pandapower.tables import Net, Table

_OWNERS = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_NEGATED = (
    "pandapower's OPF negates `cp0_eur` and `cp2_eur_per_mw2` of loads, storage and DC lines. So "
    "does this reader, but for a positive `cp2_eur_per_mw2`, which would then be concave"
)
_MIRRORED = (
    "pandapower's OPF measures the pieces of a load or storage along its injection. So does this "
    "reader, but for rising slopes, which would then be concave"
)
_REACTIVE = "costs of reactive power are left out"


def set_costs(n: pypsa.Network, net: Net, frames: Frames) -> None:
    """Put the costs onto the generators and links of the converted network."""
    poly, pwl = net["poly_cost"], net["pwl_cost"]
    reactive = pwl.choice("power_type", "", "p", "q") == "q"
    net.remark(pwl, reactive, _REACTIVE)
    for column in ("cq1_eur_per_mvar", "cq2_eur_per_mvar2"):
        net.remark(poly, poly.number(column, 0.0) != 0, _REACTIVE)
    (poly, poly_owners), (pwl, pwl_owners) = _in_use(net, poly), _in_use(net, pwl.rows(~reactive))
    owners = pd.concat([poly_owners, pwl_owners])
    if owners.duplicated().any():
        raise InputError(f"pandapower {owners[owners.duplicated()].iloc[0]} has two costs.")
    schema.update_settings(n, has_costs=len(owners) > 0)

    c0, c1, c2 = (poly.number(c, 0.0) for c in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"))
    kind = poly.text("et")
    draws = kind.isin([*CONSUMERS, "dcline"])
    net.remark(poly, draws & ((c0 != 0) | (c2 != 0)), _NEGATED)
    terms = np.column_stack([c0.mask(draws, -c0), c1.mask(draws, -c1), c2.mask(draws, c2.abs())])
    on_link = (kind == "dcline").to_numpy()
    set_polynomial_costs(n, poly_owners[~on_link].to_numpy(), terms[~on_link])
    for owner, row in zip(poly_owners[on_link], terms[on_link], strict=True):
        _set_link_cost(n, frames, owner, *row)

    curves = {}
    for row, owner in pwl_owners.items():
        pieces = _pieces(pwl.cells("points")[row], owner)
        owner_kind = owner.split()[0]
        if owner_kind == "dcline":
            if np.ptp(pieces[:, 2]):
                raise UnsupportedError(f"pandapower {owner}: its cost must have a single slope.")
            _set_link_cost(n, frames, owner, 0.0, -pieces[0, 2], 0.0)
            continue
        power = np.r_[pieces[0, 0], pieces[:, 1]]
        cost = np.cumsum(np.r_[power[0] * pieces[0, 2], np.diff(power) * pieces[:, 2]])
        curve = np.column_stack([power, cost])
        if owner_kind in CONSUMERS:
            rising = pieces[-1, 2] > pieces[0, 2]
            curve = curve[::-1] * [-1, 1] if rising else curve * [1, -1]
        curves[owner] = curve
    bent = pwl.text("et").isin(CONSUMERS) & pwl.cells("points").map(lambda p: len(p) > 1)
    net.remark(pwl, bent.astype(bool), _MIRRORED)
    set_piecewise_costs(n, curves)


def _in_use(net: Net, costs: Table) -> tuple[Table, pd.Series]:
    """The costs that count, and the name of each one's element, such as "gen 3"."""
    kind, element = costs.choice("et", *_OWNERS), costs.number("element")
    exists, counts = pd.Series(False, costs.index), pd.Series(False, costs.index)
    for owner in _OWNERS:
        table = net[owner]
        priced = table.flag("controllable", False) | (owner in ("ext_grid", "gen", "dcline"))
        exists |= (kind == owner) & element.isin(table.index)
        counts |= (kind == owner) & element.isin(table.index[priced])
    net.remark(costs, ~exists, "its element does not exist, so it is left out")
    net.remark(costs, exists & ~counts, "its element is not controllable, so it is left out")
    names = [f"{k} {e:.0f}" for k, e in zip(kind[counts], element[counts], strict=True)]
    return costs.rows(counts), pd.Series(names, costs.index[counts], dtype=object)


def _pieces(points: Any, owner: str) -> np.ndarray:
    try:
        pieces = np.array(points, float)
    except (TypeError, ValueError):
        pieces = np.empty(0)
    if pieces.ndim != 2 or pieces.shape[1] != 3 or not len(pieces):
        raise InputError(f"pandapower {owner}: its `points` must be rows of [from, to, slope].")
    if not np.allclose(pieces[1:, 0], pieces[:-1, 1], rtol=1e-9, atol=0):
        raise InputError(f"pandapower {owner}: each piece of its cost must start where one ends.")
    return pieces


def _set_link_cost(
    n: pypsa.Network, frames: Frames, owner: str, c0: float, c1: float, c2: float
) -> None:
    """The cost is on what the DC line injects at its `from_bus`, which is gain·p0 + offset."""
    name, terminal = owner.split()[1], f"{owner} from"
    link = frames["Link"].loc[name]
    gain = -1.0 if link.column_bus0 == "from_bus" else link.efficiency
    offset = frames["Generator"].p_set[terminal]
    n.links.loc[name, "marginal_cost"] = gain * (c1 + 2 * c2 * offset)
    n.links.loc[name, "marginal_cost_quadratic"] = c2 * gain**2
    set_polynomial_costs(n, [terminal], [[c0 + c1 * offset + c2 * offset**2]])
