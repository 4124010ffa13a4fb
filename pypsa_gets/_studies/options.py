"""The arguments of `optimize`, as the studies pass them on."""

from collections.abc import Iterator, Mapping
from inspect import signature
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge.building import capital_costs
from pypsa_gets._network.bridge.extract import Extracted
from pypsa_gets._network.calls.optimize import optimize, options_of
from pypsa_gets._network.calls.windows import WINDOW_VARIABLES, Builder
from pypsa_gets._solve.point import Options

HOURS_A_YEAR = 8760


def refuse_checkpoint(options: Mapping[str, Any]) -> None:
    if options.get("checkpoint") is not None:
        raise InputError("A study solves several problems, so it takes no `checkpoint`.")


def refuse_unbuilt(n: pypsa.Network, study: str) -> None:
    if capital_costs(n):
        raise UnsupportedError(
            f"A device's `capital_cost` leaves the system open, and `{study}` needs it as built. "
            "Solve it, and call `keep_built`."
        )


def refuse_undecided(n: pypsa.Network, options: Mapping[str, Any], study: str) -> None:
    """For studies whose solves must all be of one system, in the same snapshots."""
    for option in ("skip_infeasible", "from_solution"):
        if options.get(option):
            raise InputError(f"`{study}` takes no `{option}`.")
    refuse_unbuilt(n, study)
    for c in n.components:
        for column, is_free in c.static.filter(regex="_nom_extendable$").items():
            if len(names := c.static.index[is_free & c.static.active]):
                raise UnsupportedError(
                    f"`{column}` of {c.name} {listing(names)} leaves the system open, and "
                    f"`{study}` "
                    "needs it as built. Solve it, and call `n.optimize.fix_optimal_capacities()`."
                )


def weigh_every_hour(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    """An hour that costs nothing has an arbitrary dispatch. Returns a note if there was one."""
    tables = [(n.snapshot_weightings, snapshots)]
    if n.has_investment_periods:
        tables.append((n.investment_period_weightings, snapshots.unique(0)))
    notes = []
    for table, rows in tables:
        weights = table.objective.loc[rows]
        if len(free := rows[weights == 0]):
            table.loc[free, "objective"] = weights[weights > 0].min() if weights.any() else 1.0
            notes.append(
                f"The `objective` weighting of {listing(free, 3)} is 0, which would leave the "
                "dispatch open. It was given the smallest of the other weights."
            )
    return notes


def solver_options(options: Mapping[str, Any]) -> Options:
    """For the many small problems of a study, which use the exact VID model and the search."""
    own = {"vid_method": "exact", "vid_options": None, "topology_method": "search", "workers": 1}
    return options_of({**options, **own})


def independent_opfs(n: pypsa.Network, grid: Grid, options: Mapping[str, Any]) -> Iterator[Opf]:
    """An OPF for each snapshot if nothing ties them, else one for all. Builds models on `n`."""
    for opf in independent_spans(n, grid, options):
        if opf.snapshots > 1 and opf.is_separable:
            yield from (opf.select(slice(t, t + 1)) for t in range(opf.snapshots))
        else:
            yield opf


def independent_spans(n: pypsa.Network, grid: Grid, options: Mapping[str, Any]) -> Iterator[Opf]:
    """OPFs that bear on no others, each as long as one model should be. Builds models on `n`."""
    return (extracted.opf for extracted in independent_models(n, grid, options))


def independent_models(
    n: pypsa.Network, grid: Grid, options: Mapping[str, Any]
) -> Iterator[Extracted]:
    """The same, each while its model is the network's."""
    own = signature(optimize).parameters
    arguments = {name: value for name, value in options.items() if name not in own}
    builder = Builder.of(arguments, options.get("extra_functionality"))
    count = len(grid.snapshots)
    length = max(WINDOW_VARIABLES // (grid.branch_count + len(n.generators) + 1), 2)
    may_tie = builder.extra_functionality or len(n.global_constraints) or n.has_investment_periods
    may_tie = may_tie or capital_costs(n)
    if may_tie or (count > length and not builder.build(n, grid.during(slice(3))).opf.is_separable):
        length = count
    for first in range(0, count, length):
        yield builder.build(n, grid.during(slice(first, first + length)))
