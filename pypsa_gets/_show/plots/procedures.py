"""Plots of a study of procedures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pypsa_gets._arrays import Array
from pypsa_gets._show.plots import style
from pypsa_gets._studies.procedures.result import Procedures


def procedures(book: Procedures, *, ax: Axes | None = None) -> Axes:
    """The saving against the number of procedures, beside that of a new topology every hour.

    Where the grid is infeasible without procedures, the costs.
    """
    style.expect(book, Procedures, "procedures")
    ax = style.chart(ax, "Cost" if book.untouched is None else "Saving")
    zero, sign = (0.0, 1) if book.untouched is None else (book.untouched, -1)
    values, count = sign * (book.curve - zero), len(book.curve) - 1
    ax.plot(values.index, values, "o-", color=style.BLUE, lw=2, label="procedures")
    if book.further is not None:
        ends = values[count], values[count] - sign * book.further
        ax.plot([count, count + 1], ends, "o:", color=style.BLUE, mfc="none", label="one more")
    if book.hourly_optimum is not None:
        level = sign * (book.hourly_optimum - zero)
        ax.axhline(level, color=style.MUTED, ls="--", lw=1.2, label="a topology for each hour")
    ax.margins(0.04, 0.08)
    ax.set_xlabel("procedures", fontsize=style.SMALL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(style.with_thousands())
    style.legend(ax)
    return ax


def procedure_hours(book: Procedures, *, ax: Axes | None = None) -> Axes:
    """When each procedure is in use: under the schedule, and under its trigger alone."""
    style.expect(book, Procedures, "procedures")
    numbers, hours = book.table.index, book.by_snapshot
    ax = style.chart(ax, "In use", 1.3 + 0.5 * len(numbers), rules=None)
    kinds = (
        (hours.procedure, -0.38, style.BLUE, "scheduled"),
        (hours.triggered, 0.02, style.AMBER, "triggered"),
    )
    for used, offset, colour, label in kinds:
        for number in numbers:
            spells = _spells(used.to_numpy() == number)
            own = label if number == 1 else None
            ax.broken_barh(spells, (number + offset, 0.36), color=colour, lw=0, label=own)
    ax.set_yticks(numbers, [f"Procedure {number}" for number in numbers])
    ax.set_ylim(max(len(numbers), 1) + 0.5, 0.5)
    ax.tick_params(axis="y", length=0)
    style.snapshot_axis(ax, hours.index)
    if len(numbers):
        style.legend(ax)
    return ax


def _spells(is_on: Array) -> list[tuple[int, int]]:
    """The start and length of each."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False)).reshape(-1, 2)
    return [(start, stop - start) for start, stop in edges.tolist()]
