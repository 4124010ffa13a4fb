"""The colours and axes that the plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from pypsa_gets._errors import InputError
from pypsa_gets._network.results.display import moment

INK, MUTED, FAINT = "#1f2933", "#66727f", "#c5cdd6"
BLUE, GREEN, PURPLE, AMBER, ORANGE, RED = (
    "#1f6fb2",
    "#1b9e77",
    "#7b4fb0",
    "#ecc15b",
    "#e67e22",
    "#c2183c",
)
TECHNOLOGY_COLOURS = {"DLR": GREEN, "VID": PURPLE, "Topology": BLUE}
SMALL = 9  # points


def new_axes(width: float, height: float, columns: int = 1) -> Any:
    from matplotlib import pyplot  # which picks a backend, so not before it is needed

    return pyplot.subplots(1, columns, figsize=(width, height), layout="constrained")[1]


def chart(ax: Axes | None, title: str, height: float = 3.2, rules: Any = "y") -> Axes:
    """Axes with a title, light rules and no box."""
    axes: Axes = new_axes(8, height) if ax is None else ax
    set_title(axes, title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(color=FAINT, labelcolor=INK, labelsize=SMALL)
    axes.set_axisbelow(True)
    if rules:
        axes.grid(axis=rules, color="#e9edf1")
    return axes


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=11, color=INK, parse_math=False)


def legend(ax: Axes, handles: Any = None) -> None:
    """To the right of the title, clear of the data."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    ax.legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(handles),
        frameon=False,
        fontsize=SMALL,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.4,
    )


def with_thousands() -> FuncFormatter:
    def spelled(value: float, _: int) -> str:
        scale, unit = (
            (1e6, " M") if value and max(map(abs, formatter.locs), default=0) >= 1e6 else (1.0, "")
        )
        return f"{round(value, 6) / scale + 0.0:,.10g}{unit}"

    formatter = FuncFormatter(spelled)
    return formatter


def snapshot_axis(ax: Axes, snapshots: pd.Index) -> None:
    """Snapshot k spans k to k + 1."""
    count = len(snapshots)
    steps = (1, 2, 3, 6, 12, 24, 48, 168, 336, 720, 1440)
    step = next((step for step in steps if count <= 8 * step), -(-count // 8))
    ticks = np.arange(0, count, step)
    labels = [
        shortened(moment(snapshot), 22).replace(" ", "\n", 1) for snapshot in snapshots[ticks]
    ]
    if isinstance(snapshots, pd.DatetimeIndex):
        days = snapshots[ticks].strftime("%Y-%m-%d")
        labels = [
            f"{time:%H:%M}" + f"\n{day}" * (day != before)
            for time, day, before in zip(snapshots[ticks], days, ["", *days], strict=False)
        ]
    ax.set_xticks(ticks + 0.5, labels, parse_math=False)
    ax.set_xlim(0, count)


def shortened(name: str, most: int = 28) -> str:
    return name if len(name) <= most else f"{name[: most - 1]}…"


def expect(value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"Expected the {kind.__name__} that `{source}` returns, not {type(value).__name__}."
        )
