"""Plots against time: of the schedule, of ratings, and of the search."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.technologies.dlr import rated_lines
from pypsa_gets._network.results.result import Result
from pypsa_gets._show.plots import style

MOST_SITES = 24
_SPLIT_SHADES = (style.BLUE, "#8dbbe2", "#123f66", "#5596cf")
_COLOURS = {"open": style.ORANGE, "close": style.GREEN, "join": style.PURPLE}
_LABELS = {
    "open": "open",
    "close": "closed",
    "join": "joined",
    "split": "split (a shade for each way)",
}


def schedule(result: Result, *, ax: Axes | None = None) -> Axes:
    """When each branch is open and each substation split. Of many, those that act most often."""
    style.expect(result, Result, "optimize")
    actions = result.actions
    snapshots = result.costs.index if len(result.costs) else pd.Index(actions.snapshot.unique())
    sites = sorted(actions.groupby(["component", "name"], sort=False), key=lambda s: -len(s[1]))
    shown = sites[:MOST_SITES]
    part = f": {len(shown)} of {len(sites)} sites" * (len(sites) > len(shown))
    ax = style.chart(ax, f"Switching schedule{part}", 1.3 + 0.24 * max(len(shown), 2), rules="")
    for row, (_, own) in enumerate(shown):
        for variant, (_, alike) in enumerate(own.groupby("description", sort=False)):
            colour = _COLOURS.get(alike.action.iloc[0], _SPLIT_SHADES[variant % len(_SPLIT_SHADES)])
            is_on = np.pad(snapshots.isin(list(alike.snapshot)).astype(int), 1)
            starts, stops = np.flatnonzero(np.diff(is_on)).reshape(-1, 2).T
            bars = list(zip(starts, stops - starts, strict=True))
            ax.broken_barh(bars, (row - 0.36, 0.72), facecolor=colour, linewidth=0)
        ax.axhspan(row - 0.36, row + 0.36, color="#f1f4f7", linewidth=0, zorder=0)
    labels = [f"{component} {style.shortened(name)}" for (component, name), _ in shown]
    ax.set_yticks(range(len(shown)), labels, parse_math=False)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    if not shown:
        ax.text(0.5, 0.5, "No actions", ha="center", color=style.MUTED, transform=ax.transAxes)
        ax.set_xticks([])
        return ax
    style.snapshot_axis(ax, snapshots)
    kinds = sorted({kind for _, own in shown for kind in own.action})
    style.legend(ax, [Patch(color=_COLOURS.get(k, style.BLUE), label=_LABELS[k]) for k in kinds])
    return ax


def ratings(n: pypsa.Network, line: Any = None, *, ax: Axes | None = None) -> Axes:
    """A line's dynamic and static rating and, once solved, its flow.

    By default the rated line that carries most above its static rating.
    """
    network.refuse_scenarios(n)
    lines = rated_lines(n)
    if line is not None:
        lines = lines.intersection(schema.known_names(n, "Line", [line]))
    if lines.empty:
        subject = "No line has a" if line is None else f"Line '{line}' has no"
        raise InputError(f"{subject} dynamic rating. See `add_dlr`.")
    own = n.lines.loc[lines]
    size = own.s_nom_opt.where(own.s_nom_extendable & (own.s_nom_opt > 0), own.s_nom)
    static, factor, flow = (
        schema.table(n, "Line", table, n.snapshots, lines)
        for table in (schema.STATIC_S_MAX_PU, schema.DLR_FACTOR, "p0")
    )
    static, flow = static * size, flow.abs()
    use = (flow - static).clip(lower=0).sum() + 1e-6 * (flow / static).fillna(0.0).mean()
    name = use.idxmax()

    ax = style.chart(ax, f"Rating of line {style.shortened(name)}")
    dynamic, fixed = (static * factor)[name].to_numpy(), static[name].to_numpy()
    for bound, colour in ((np.maximum, style.GREEN), (np.minimum, style.RED)):
        ax.stairs(bound(dynamic, fixed), baseline=fixed, fill=True, color=colour, alpha=0.14, lw=0)
    ax.stairs(fixed, baseline=None, color=style.MUTED, ls="--", lw=1.3, label="static")
    ax.stairs(dynamic, baseline=None, color=style.GREEN, lw=2, label="dynamic")
    if flow[name].any():
        carried = flow[name].where(flow.any(axis=1))
        dots = min(max(100 / len(flow), 1.0), 4.5)
        ax.plot(np.arange(len(flow)) + 0.5, carried, "o", color=style.INK, ms=dots, label="flow")
    ax.use_sticky_edges = False
    ax.margins(y=0.12)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    ax.set_ylabel("MW", fontsize=style.SMALL)
    ax.yaxis.set_major_formatter(style.with_thousands())
    style.snapshot_axis(ax, n.snapshots)
    style.legend(ax)
    return ax


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """The best cost and the lower bound while the solve ran."""
    style.expect(result, Result, "optimize")
    if result.history.empty:
        raise InputError("This result holds no history of its search.")
    history = result.history
    ax = style.chart(ax, "Cost and bound")
    ax.step(history.seconds, history.cost, where="post", color=style.BLUE, lw=2, label="best cost")
    ax.plot(history.seconds.iloc[-1], history.cost.iloc[-1], "o", color=style.BLUE, ms=5)
    if history.bound.notna().any():
        ax.step(
            history.seconds, history.bound, where="post", color=style.GREEN, label="lower bound"
        )
        ax.fill_between(
            history.seconds, history.bound, history.cost, step="post", color=style.BLUE, alpha=0.08
        )
    if result.static_baseline is not None:
        ax.axhline(result.static_baseline, color=style.MUTED, ls="--", lw=1.2, label="untouched")
    ax.set_xlim(left=0)
    ax.set_xlabel("seconds", fontsize=style.SMALL)
    ax.yaxis.set_major_formatter(style.with_thousands())
    style.legend(ax)
    return ax
