"""Checks on the names and numbers that a declaration is given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema

if TYPE_CHECKING:
    import pypsa

Names: TypeAlias = Iterable[Any] | str | None
PerBranch: TypeAlias = float | Mapping[Any, float] | pd.Series


def chosen_branches(
    n: pypsa.Network, lines: Names, transformers: Names, **values: list[Any]
) -> dict[str, pd.Index]:
    """The branches listed. With no list: those that a Series among `values` names, or else all."""
    network.refuse_scenarios(n)
    own = [n.components[component].static.index for component in schema.BRANCH_COMPONENTS]
    named = []
    for argument, given in values.items():
        for index in (_by_name(v).index for v in given if isinstance(v, Mapping | pd.Series)):
            if index.has_duplicates:
                twice = listing(index[index.duplicated()].unique())
                raise InputError(f"`{argument}` has more than one value for {twice}.")
            if len(unknown := index.difference(own[0]).difference(own[1])):
                raise InputError(f"`{argument}` names no line or transformer: {listing(unknown)}.")
            named.append(index)
    if lines is not None or transformers is not None:
        own = [
            schema.known_names(n, component, [] if names is None else names)
            for component, names in zip(
                schema.BRANCH_COMPONENTS, (lines, transformers), strict=True
            )
        ]
    elif named:
        own = [named[0].intersection(names) for names in own]
        if len(shared := own[0].intersection(own[1])):
            raise InputError(
                f"{listing(shared)} names both a line and a transformer. "
                "Say which is meant with `lines=` or `transformers=`."
            )
    return dict(zip(schema.BRANCH_COMPONENTS, own, strict=True))


def known_label(n: pypsa.Network, member: Any, components: Sequence[str]) -> tuple[str, str]:
    """From a pair, or from a name that only one of the components has."""
    if isinstance(member, tuple | list):
        if len(member) != 2 or member[0] not in components:
            raise InputError(
                f"{member!r} must be a (component, name) pair, of {listing(components)}."
            )
        if isinstance(member[1], str) and member[1] in n.components[member[0]].static.index:
            return member[0], member[1]  # quickly, since lists have thousands
        return member[0], schema.known_names(n, member[0], member[1])[0]
    owners = [c for c in components if str(member) in n.components[c].static.index]
    if len(owners) != 1:
        problem = (
            f"is the name of a {' and a '.join(owners)}"
            if owners
            else f"is no {' or '.join(components)}"
        )
        raise InputError(f"'{member}' {problem}. Give a (component, name) pair.")
    return owners[0], str(member)


def per_branch(argument: str, value: Any, component: str, names: pd.Index) -> pd.Series:
    """A number for each branch, from one number or a Series or dict by name."""
    if isinstance(value, Mapping | pd.Series):
        value = _by_name(value)
        if len(missing := names.difference(value.index)):
            raise InputError(
                f"`{argument}` has no value for {component.lower()} {listing(missing)}."
            )
        return pd.to_numeric(value[names], errors="coerce").astype(float)
    if not isinstance(value, Real):
        raise InputError(
            f"`{argument}` must be a number or a Series by branch name, not {value!r}."
        )
    return pd.Series(float(value), names)


def require(
    argument: str, component: str, is_valid: pd.Series, rule: str, *values: pd.Series
) -> None:
    """Refuse the first branch whose values break a rule."""
    for name in is_valid.index[~is_valid]:
        shown = ", ".join(f"{value[name]:g}" for value in values)
        raise InputError(f"`{argument}` is {shown} for {component.lower()} '{name}': {rule}.")


def _by_name(values: Mapping[Any, float] | pd.Series) -> pd.Series:
    return pd.Series(values).rename(index=str)


def checked_count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_amount(name: str, value: Any, zero_allowed: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (np.isfinite(number) and (number > 0 or (zero_allowed and number == 0))):
        bound = "0 or more" if zero_allowed else "above 0"
        raise InputError(f"`{name}` must be a finite number {bound}, not {value!r}.")
    return number
