"""The declaration of what branches may carry after an outage."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.arguments import checked_amount, known_label
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._io.matpower.columns import kept
from pypsa_gets._network.bridge.contingencies import emergency_multiples

if TYPE_CHECKING:
    import pypsa

Multiples: TypeAlias = float | str | Mapping[Any, float] | pd.Series | pd.DataFrame
_FILE_COLUMNS = {"long_term": "rateB", "short_term": "rateC"}
_PER_CENT = 50, 500  # multiples in this range are likely meant so


@with_tables
def set_emergency_ratings(
    n: pypsa.Network,
    long_term: Multiples = 1.0,
    short_term: Multiples | None = None,
    overload_cost: float | None = None,
) -> None:
    """Say what a branch may carry after an outage. Each call replaces what the last one set.

    Parameters
    ----------
    long_term, short_term
        Multiples of the hour's rating, `s_nom` × `s_max_pu`: a number, a Series by branch, a
        DataFrame by snapshot and branch, or "file" for a case's rates B and C, or its temporary
        limits. The short-term rating holds until curative actions take effect. Branches left out
        have 1 for the long term, and their long-term rating for the short term.
    overload_cost
        Allows overloads after outages. Each branch's worst one costs this much per MW and hour,
        as a part of the objective. The limits of the intact grid stay hard.
    """
    network.refuse_scenarios(n)
    price = None if overload_cost is None else checked_amount("overload_cost", overload_cost)
    long, short = (
        _by_branch(n, name, given)
        for name, given in (("long_term", long_term), ("short_term", short_term))
    )
    long = np.where(np.isnan(long), 1.0, long)
    if isinstance(short_term, str) and (short < long).any():
        warn(
            "Rate C lies below the long-term rating on some branches, which keep that for the "
            "short term too."
        )
        short = np.maximum(short, long)
    for _, branch in np.argwhere(short < long):
        raise InputError(f"`short_term` lies below `long_term` on {_described(n, branch)}.")
    for column, values, idle in (
        (schema.LONG_TERM, long, 1.0),
        (schema.SHORT_TERM, np.where(np.isnan(short), 0.0, short), 0.0),
    ):
        varies = (values != values[0]).any(axis=0)
        for component, own in zip(
            schema.BRANCH_COMPONENTS,
            np.split(np.where(varies, idle, values[0]), [len(n.lines)]),
            strict=True,
        ):
            n.components[component].static[column] = own
            schema.remove_table(n, component, column + schema.SERIES)
        if varies.any():
            schema.set_branch_table(
                n, column + schema.SERIES, n.snapshots, np.where(varies, values, 0.0)
            )
    schema.update_settings(n, overload_cost=price)


@with_tables
def set_monitored(n: pypsa.Network, branches: Iterable[Any] | None) -> None:
    """After an outage, keep only these branches to their limits. Each call replaces the list.

    `branches` are `(component, name)` pairs, and None means all. The limits of the intact grid
    hold on every branch, and a branch that is added later is monitored.
    """
    network.refuse_scenarios(n)
    components = schema.BRANCH_COMPONENTS
    if branches is None:
        for component in components:
            n.components[component].static.drop(
                columns=schema.UNMONITORED, errors="ignore", inplace=True
            )
        return
    if isinstance(branches, str | pd.DataFrame) or not np.iterable(branches):
        raise InputError(
            "`branches` must be a list of (component, name) pairs, such as "
            f'[("Line", "7")], or None, not {branches!r}.'
        )
    labels = {known_label(n, branch, components) for branch in branches}
    for component in components:
        names = n.components[component].static.index
        is_left_out = pd.Series([(component, name) not in labels for name in names], names)
        schema.set_column(n, component, schema.UNMONITORED, is_left_out)


def stored_multiples(n: pypsa.Network) -> dict[str, pd.DataFrame]:
    """The arguments that would set the present ratings again."""
    labels = pd.MultiIndex.from_tuples(
        [(c, name) for c in schema.BRANCH_COMPONENTS for name in n.components[c].static.index],
        names=["component", "name"],
    )
    tables = (
        pd.DataFrame(values, n.snapshots, labels) for values in emergency_multiples(n, n.snapshots)
    )
    return {
        name: table.loc[:, table.all()] for name, table in zip(_FILE_COLUMNS, tables, strict=True)
    }


def _by_branch(n: pypsa.Network, argument: str, given: Any) -> Array:
    """A row for each snapshot, or one for all. NaN where nothing is given."""
    count = len(n.lines) + len(n.transformers)
    if given is None and argument == "short_term":
        return np.full((1, count), np.nan)
    if isinstance(given, str) and given == "file":
        return _from_file(n, argument)[None]
    if isinstance(given, Real) and not isinstance(given, bool):
        positions, numbers = np.arange(count), np.full((1, count), float(given))
    elif isinstance(given, pd.DataFrame):
        if getattr(given.index, "tz", None):  # PyPSA's snapshots are in UTC
            given = given.tz_convert(None)
        if given.index.has_duplicates or len(missing := n.snapshots.difference(given.index)):
            problem = (
                "has a snapshot twice"
                if given.index.has_duplicates
                else f"lacks snapshot {listing(missing, 3)}"
            )
            raise InputError(f"`{argument}` {problem}.")
        positions = _positions(n, argument, given.columns)
        numbers = given.loc[n.snapshots].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    elif isinstance(given, Mapping | pd.Series):
        series = pd.Series(given)
        positions = _positions(n, argument, series.index)
        numbers = pd.to_numeric(series, errors="coerce").to_numpy(float)[None]
    else:
        raise InputError(
            f"`{argument}` must be a number, a Series, a DataFrame or 'file', not {given!r}."
        )
    for row, place in np.argwhere(~(numbers > 0)):
        raise InputError(
            f"`{argument}` is {numbers[row, place]:g} for {_described(n, positions[place])}: it "
            "must be a number above 0."
        )
    if ((numbers >= _PER_CENT[0]) & (numbers <= _PER_CENT[1])).any():
        warn(f"`{argument}` is a multiple of the rating, such as 1.2, and not in per cent.")
    values = np.full((len(numbers), count), np.nan)
    values[:, positions] = numbers
    return values


def _positions(n: pypsa.Network, argument: str, names: pd.Index) -> Array:
    """Of branches given as (component, name) or by name. Names that are all lines' mean lines."""
    labels = [(c, name) for c in schema.BRANCH_COMPONENTS for name in n.components[c].static.index]
    position = {label: k for k, label in enumerate(labels)}
    bare = pd.Index([str(name) for name in names if not isinstance(name, tuple)])
    alone = [c for c in schema.BRANCH_COMPONENTS if bare.isin(n.components[c].static.index).all()]
    found = []
    for name in names:
        options = (
            [(name[0], str(name[-1]))]
            if isinstance(name, tuple)
            else [(c, str(name)) for c in alone[:1] or schema.BRANCH_COMPONENTS]
        )
        matches = [position[option] for option in options if option in position]
        if len(matches) != 1:
            problem = (
                "both a line and a transformer. Give (component, name) pairs"
                if matches
                else "no line or transformer"
            )
            raise InputError(f"'{name}' in `{argument}` names {problem}.")
        found += matches
    for twice in pd.Index(found)[pd.Index(found).duplicated()]:
        raise InputError(f"`{argument}` has more than one value for {_described(n, twice)}.")
    return np.array(found, dtype=int)


def _from_file(n: pypsa.Network, argument: str) -> Array:
    column = kept(_FILE_COLUMNS[argument])
    if not any(column in n.components[c].static for c in schema.BRANCH_COMPONENTS):
        raise InputError(
            f"`{argument}='file'` needs a network from `read_matpower` or `read_powsybl`."
        )
    rate, size = schema.branch_column(n, column), schema.branch_column(n, "s_nom")
    is_rated = np.isfinite(size * schema.branch_column(n, "s_max_pu")) & (size > 0)
    if (lacking := is_rated & ~(rate > 0)).any():
        warn(
            f"{lacking.sum():,} branches have no {_FILE_COLUMNS[argument]}, first "
            f"{_described(n, int(lacking.argmax()))}. They keep the next lower rating."
        )
    return np.divide(rate, size, out=np.full(len(rate), np.nan), where=is_rated & ~lacking)


def _described(n: pypsa.Network, branch: int) -> str:
    lines = len(n.lines)
    return (
        f"line '{n.lines.index[branch]}'"
        if branch < lines
        else f"transformer '{n.transformers.index[branch - lines]}'"
    )
