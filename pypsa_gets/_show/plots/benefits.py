"""Plots of a benefit study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pypsa_gets._errors import InputError
from pypsa_gets._show.plots import style
from pypsa_gets._studies.benefits.result import Benefits

MOST_LIMITS = 8


def benefits(study: Benefits, *, ax: Axes | None = None) -> Axes:
    """The rent of the costliest limits, over all their outages, with and without technologies."""
    style.expect(study, Benefits, "benefits")
    rents = pd.DataFrame({g: study._limits(g).groupby("label").rent.sum() for g in study.results})
    rents = rents.astype(float).fillna(0.0)
    rents = rents.loc[rents.max(axis=1).nlargest(MOST_LIMITS).index]
    return _bars(rents, "Congestion rent of the costliest limits", ax)


def area_gains(study: Benefits, *, ax: Axes | None = None) -> Axes:
    """By how much each area's adjusted production cost and load payments fall."""
    style.expect(study, Benefits, "benefits")
    if study.by_area.empty:
        raise InputError("The study has no areas. Pass `areas` to `benefits`.")
    fall = (study.by_area.untouched - study.by_area.optimised).unstack()
    names = {
        "adjusted_production_cost": "adjusted production cost",
        "load_payment": "load payments",
    }
    fall = fall.loc[study.by_area.index.unique("area"), list(names)].rename(columns=names)
    return _bars(fall.fillna(0.0), "What each area saves", ax)


def _bars(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    ax = style.chart(ax, title, 1.1 + 0.4 * len(table), rules="x")
    rows, offsets = np.arange(len(table)), (-0.19, 0.19) if table.shape[1] > 1 else (0.0,)
    colours = {"untouched": style.FAINT, "load payments": style.GREEN}
    for offset, (label, own) in zip(offsets, table.items(), strict=True):
        ax.barh(rows + offset, own, 0.36, color=colours.get(str(label), style.BLUE), label=label)
    ax.set_yticks(rows, [style.shortened(name, 44) for name in table.index], parse_math=False)
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter(style.with_thousands())
    ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    return ax
