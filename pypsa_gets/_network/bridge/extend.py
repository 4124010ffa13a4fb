"""Add the package's own variables and constraints to PyPSA's model."""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain

import linopy
import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.export import add_columns, add_rows, weighted_sum
from pypsa_gets._model.lp.program import Family, Model


def add_families(
    model: linopy.Model,
    ours: Model,
    labels: Array,
    snapshots: pd.Index,
    prefix: str,
    named: Callable[[str], Mapping[str, pd.Index]] = lambda family: {},
) -> Array:
    """Add what a `Model` added to its base, whose columns have the given labels.

    `named(family)` may give the components whose names its items have, end to end. Returns the
    labels of all its columns.
    """
    program = ours.program()
    labels = np.pad(labels, (0, len(program.cost) - len(labels)))

    def used(family: Family) -> Iterator[tuple[Array, list[pd.Index], str]]:
        is_used, first = np.asarray((family.positions >= 0).any(axis=0)), 0
        numbers = {"": pd.RangeIndex(len(is_used), name=f"{prefix}{family.name}_item")}
        for component, names in (named(family.name) or numbers).items():
            items = np.flatnonzero(is_used[first : first + len(names)])
            if len(items):
                name = f"{prefix}{component}{'-' * bool(component)}{family.name}"
                yield family.positions[:, first + items], [snapshots, names[items]], name
            first += len(names)

    for columns, coords, name in chain(*map(used, ours.variable_families)):
        added = add_columns(model, program, columns, coords, name)
        labels[columns[columns >= 0]] = added.labels.to_numpy()[columns >= 0]
    for rows, coords, name in chain(*map(used, ours.constraint_families)):
        add_rows(model, program, labels, rows, coords, name)

    priced = np.flatnonzero(program.cost[len(ours.base.cost) :]) + len(ours.base.cost)
    if len(priced):
        costs = weighted_sum(model, labels[priced], program.cost[priced])
        model.objective = model.objective.expression + costs
    return labels


def add_sos2(model: linopy.Model, name: str, labels: Array) -> None:
    """Let only two neighbouring members of each set be above 0.

    `labels` is sets × members × terms: a member is the sum of those variables, and at most 1.
    """
    axes = [
        pd.RangeIndex(size, name=f"{name}_{axis}")
        for axis, size in zip(("set", "member"), labels.shape[:2], strict=True)
    ]
    members = model.add_variables(0.0, 1.0, coords=axes, name=name)
    sums = weighted_sum(model, labels, np.ones(labels.shape), axes)
    model.add_constraints(sums - members == 0, name=name)
    model.add_sos_constraints(members, sos_type=2, sos_dim=axes[1].name)
