"""Plots of what the studies return."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pypsa_gets._network.results.display import number, percent
from pypsa_gets._network.results.names import source_names
from pypsa_gets._show.money import Money
from pypsa_gets._show.plots import style
from pypsa_gets._studies.comparison.result import UNTOUCHED_LABEL, Comparison
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.planning.hosting import Hosting
from pypsa_gets._studies.planning.redispatch import Redispatch
from pypsa_gets._studies.review.security import Security

_GRID_COLOURS = {"untouched": style.FAINT, "optimised": style.BLUE}


def comparison(compared: Comparison, *, ax: Axes | None = None) -> Axes:
    """The saving of each combination, and how much more its gap leaves possible.

    Where the untouched grid is infeasible, the costs.
    """
    style.expect(compared, Comparison, "compare")
    table = compared.table
    has_savings = bool(table.saving.notna().any())
    table = table.drop(UNTOUCHED_LABEL) if has_savings else table
    values = table.saving if has_savings else table.cost
    title = "Saving against the untouched grid" if has_savings else "Cost"
    ax = style.chart(ax, title, 1.1 + 0.34 * len(table), rules="x")
    rows = np.arange(len(table))
    colours = [style.TECHNOLOGY_COLOURS.get(label, "#4b5c6e") for label in table.index]
    ax.barh(rows, values.fillna(0.0), 0.66, color=colours)
    open_gap = (table.gap * table.cost.abs()).fillna(0.0) * has_savings
    if (open_gap > 0.005 * values.abs().max()).any():
        ax.barh(
            rows, open_gap, 0.66, values.fillna(0.0), color="#dde3ea", label="left open by the gap"
        )
        style.legend(ax)
    for row, value, share in zip(rows, values, table.saving_share, strict=True):
        text = Money()(value) + f" ({percent(share)})" * has_savings
        ax.annotate(
            "infeasible" if np.isnan(value) else text,
            (max(np.nan_to_num(value), 0), row),
            (4, 0),
            textcoords="offset points",
            va="center",
            fontsize=style.SMALL,
            color=style.INK,
        )
    ax.set_yticks(rows, list(table.index))
    ax.tick_params(axis="y", length=0)
    ax.invert_yaxis()
    low, high = ax.get_xlim()
    ax.set_xlim(low, max(high, values.max() + 0.25 * (high - low)))
    ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.xaxis.set_major_formatter(style.with_thousands())
    return ax


def placement(placed: Placement, *, ax: Axes | None = None) -> Axes:
    """The saving against the number of devices. With device costs, a year's saving and its net."""
    style.expect(placed, Placement, "place")
    curve = placed.curve
    is_annual = bool(curve.annual_cost.any())
    ax = style.chart(ax, "Annual saving" if is_annual else "Saving")
    saving = chosen = curve.annual_saving if is_annual else curve.saving
    ax.plot(curve.index, saving, "o-", color=style.BLUE, lw=2, label="best set")
    if is_annual:
        chosen = curve.net_annual_saving
        ax.plot(curve.index, chosen, "o-", color=style.GREEN, lw=2, label="less its cost")
    size = len(placed.devices)
    ax.plot(size, chosen[size], "o", ms=14, mfc="none", color=style.ORANGE, mew=2, label="chosen")
    if placed.potential is not None:
        level = placed.potential / (placed.years if is_annual else 1.0)
        label = f"all {len(placed.ranking):,} candidates"
        ax.axhline(level, color=style.MUTED, ls="--", lw=1.2, label=label)
    if np.isfinite(bound := placed.upper_bound * (1.0 if is_annual else placed.years)):
        label = "no plan nets more" if is_annual else "no allowed plan saves more"
        ax.axhline(bound, color=style.GREEN, ls=":", lw=1.4, label=label)
    ax.margins(0.04, 0.08)
    ax.set_xlabel("devices", fontsize=style.SMALL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(style.with_thousands())
    style.legend(ax)
    return ax


def security(checked: Security, *, ax: Axes | None = None) -> Axes:
    """The worst loading after any single outage, by snapshot."""
    style.expect(checked, Security, "n_minus_1")
    table = checked.table
    ax = style.chart(ax, "Worst loading after one outage")
    ax.stairs(
        table.worst_loading_untouched, baseline=None, color=style.FAINT, lw=5, label="untouched"
    )
    ax.stairs(table.worst_loading, baseline=None, color=style.BLUE, lw=2, label="reconfigured")
    ax.axhline(1.0, color=style.RED, ls="--", lw=1.2, label="limit")
    ax.set_ylim(0, ax.get_ylim()[1] * 1.04)
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    style.snapshot_axis(ax, table.index)
    style.legend(ax)
    return ax


def redispatch(study: Redispatch, *, ax: Axes | None = None) -> Axes:
    """The cost of redispatch by snapshot, on the untouched grid and on the optimised one."""
    style.expect(study, Redispatch, "redispatch")
    ax = style.chart(ax, "Cost of redispatch")
    for label, own in study.by_snapshot.cost.groupby("grid", sort=False):
        ax.stairs(own, fill=True, color=_GRID_COLOURS[str(label)], alpha=0.85, label=label)
    ax.yaxis.set_major_formatter(style.with_thousands())
    style.snapshot_axis(ax, study.result.costs.index)
    style.legend(ax)
    return ax


def hosting(study: Hosting, *, ax: Axes | None = None) -> Axes:
    """What each bus takes, on the untouched grid and on the optimised one."""
    style.expect(study, Hosting, "hosting_capacity")
    table, names = study.table[list(_GRID_COLOURS)], source_names(study.network)
    ax = style.chart(ax, "Hosting capacity, MW", 1.1 + 0.45 * len(table), rules="x")
    rows = np.arange(len(table))
    for offset, (label, own) in zip((-0.19, 0.19), table.items(), strict=True):
        widths = own.where(np.isfinite(own), 0.0)
        bars = ax.barh(rows + offset, widths, 0.36, color=_GRID_COLOURS[str(label)], label=label)
        ax.bar_label(bars, [number(mw, 1) for mw in own], padding=3, fontsize=style.SMALL)
    ax.set_yticks(rows, [style.shortened(names[bus]) for bus in table.index], parse_math=False)
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.xaxis.set_major_formatter(style.with_thousands())
    style.legend(ax)
    return ax
