"""A substation's two busbars."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import schema
from pypsa_gets._network.results.display import SPELLED, moment, number
from pypsa_gets._network.results.operation import Operation, solved_snapshots
from pypsa_gets._show.plots import style
from pypsa_gets._show.plots.map import one_snapshot

_MARKERS = {"Generator": "o", "Load": "v", "StorageUnit": "s", "Store": "s"}
_MOST_ROWS = 14
_BAR, _STUB = 0.09, 0.3  # distances from the middle


def substation(
    n: pypsa.Network, bus: Any = None, snapshot: Any = None, *, ax: Axes | None = None
) -> Axes:
    """What sits on each busbar, with the MW that it feeds in or draws, and the busbars' prices.

    By default the substation that is split most often, in the first snapshot in which it is.
    """
    is_split = schema.table(n, "Bus", schema.SPLIT, solved_snapshots(n, snapshot)) > 0.5
    if bus is None and not is_split.any(axis=None):
        raise InputError("No substation is split. Name the `bus` to draw.")
    name = is_split.sum().idxmax() if bus is None else schema.known_names(n, "Bus", [bus])[0]
    operation = one_snapshot(n, is_split[name].idxmax() if snapshot is None else snapshot)
    grid = operation.grid
    elements = np.array(grid.elements.at(grid.buses.get_loc(name)), dtype=int)
    on_busbar_2 = grid.flags(operation.schedule[0])[1][elements]
    sides = [elements[~on_busbar_2], elements[on_busbar_2]]
    rows = [_rows(operation, side) for side in sides]
    height = max(*map(len, rows), 2)

    ax = style.new_axes(8, 1.3 + 0.34 * height) if ax is None else ax
    for side, (sign, colour) in enumerate(((-1, style.INK), (1, style.BLUE))):
        ax.plot([sign * _BAR] * 2, [-0.5, height], color=colour, lw=5, solid_capstyle="butt")
        heading = f"Busbar {side + 1}"
        if len(sides[side]) and not n.buses_t.marginal_price.empty:
            heading += f", price {number(operation.price[0, sides[side][0]], 2)}"
        outwards = "left" if sign > 0 else "right"
        look: dict[str, Any] = {"ha": outwards, "fontsize": style.SMALL, "parse_math": False}
        ax.text(sign * (_BAR - 0.015), -0.75, heading, color=colour, fontweight="bold", **look)
        for row, (marker, label, power) in enumerate(rows[side]):
            stub = [sign * _BAR, sign * _STUB]
            ax.plot(stub, [row] * 2, color=colour, lw=1.2, marker=marker, markevery=[1], mfc="w")
            ax.text(sign * (_STUB + 0.035), row, label, va="center", color=style.INK, **look)
            arrow = "" if abs(power) < 0.5 else "→" if power * sign < 0 else "←"
            amount = f"{arrow} {number(abs(power))}"
            ax.text(sum(stub) / 2, row - 0.12, amount, ha="center", color=style.MUTED, fontsize=8)
    _coupler(ax, height - 0.2, is_open=bool(on_busbar_2.any()))
    style.set_title(ax, f"Substation {style.shortened(name)}, {moment(grid.snapshots[0])} (MW)")
    ax.set(xlim=(-1, 1), ylim=(height + 0.7, -1.4))
    ax.set_axis_off()
    return ax


def _rows(operation: Operation, elements: Any) -> list[tuple[str, str, float]]:
    """A marker, a label and the MW into the busbar. Of very many, the smallest are pooled."""
    grid = operation.grid
    leaders = grid.elements.ports.query("leads").set_index("element")
    is_open = grid.flags(operation.schedule[0])[0]
    power = pd.Series(operation.injection[0, elements], elements)
    size = power.abs().where(grid.elements.branch[elements] < 0, np.inf)
    pooled = size.nsmallest((len(size) - _MOST_ROWS + 1) * (len(size) > _MOST_ROWS)).index
    rows = []
    for element in power.index.difference(pooled):
        component, name = leaders.component[element], leaders.name[element]
        label = f"{SPELLED.get(component, component)} {style.shortened(name, 26)}"
        if (branch := grid.elements.branch[element]) >= 0:
            far = grid.buses[grid.ends[branch, int(grid.elements.sign[element] < 0)]]
            label += f" to bus {style.shortened(far, 12)}" + " (open)" * int(is_open[branch])
        rows.append((_MARKERS.get(component, ""), label, power[element]))
    return rows + [("", f"{len(pooled)} more", power[pooled].sum())] * bool(len(pooled))


def _coupler(ax: Axes, y: float, is_open: bool) -> None:
    gap = _BAR / 2.5
    blade = [-_BAR, -gap, gap, np.nan, gap, _BAR], [y, y, y - 0.45 * is_open, y, y, y]
    ax.plot(*blade, color=style.MUTED, lw=1.4)
    label = f"coupler {'open' if is_open else 'closed'}"
    ax.text(0, y + 0.35, label, ha="center", va="top", color=style.MUTED, fontsize=8)
