"""Build, solve and write back PyPSA's model, in windows where a long run has no ties."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.components_api import as_the_user_chose
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.amend import amend_model
from pypsa_gets._network.bridge.building import Building, capital_costs
from pypsa_gets._network.bridge.extract import Extracted, extract
from pypsa_gets._network.bridge.interfaces import add_interfaces
from pypsa_gets._network.bridge.narrowing import narrowed
from pypsa_gets._network.bridge.recourse import add_recourse
from pypsa_gets._network.bridge.solution import held_at_results
from pypsa_gets._network.calls.arguments import model_arguments
from pypsa_gets._network.results.rents import INTACT_LIMITS, intact_limit_rows
from pypsa_gets._network.results.summary import Tally
from pypsa_gets._network.results.write import write_point
from pypsa_gets._solve.gate.confirm import joined_point
from pypsa_gets._solve.run import Run, solve_held, solve_opf
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.checkpoint import Checkpoint, fingerprint

Hook = Callable[[pypsa.Network, pd.Index], Any]

WINDOW_VARIABLES = 800_000  # keeps linopy's model to a few hundred MB
_WRITING = 0.7  # of the time that a model takes to build
_COUNTED_SECONDS, _COUNTED_SHARE = 2.0, 0.1  # of the time limit: the most that building takes


@dataclass(frozen=True)
class Builder:
    """How the user wants PyPSA's model built and read."""

    arguments: dict[str, Any]
    extra_functionality: Hook | None
    all_duals: bool
    from_solution: bool = False

    def build(self, n: pypsa.Network, grid: Grid) -> Extracted:
        has_other_costs = bool(grid.contingencies and grid.security.overload_cost)
        has_other_costs |= bool(grid.interfaces and np.isfinite(grid.interfaces.penalty).any())
        has_other_costs |= getattr(self.extra_functionality, "adds_costs", False)
        model.create_model(n, grid.snapshots, self.arguments, has_other_costs)
        add_recourse(n, grid)
        Building(n, grid).add()
        add_interfaces(n, grid)
        amend_model(n, grid.snapshots)
        if self.extra_functionality:
            with model.building_for_fast_path(), as_the_user_chose():
                self.extra_functionality(n, model.model_snapshots(n))
        return extract(n, grid)

    @classmethod
    def of(cls, pypsa_kwargs: Mapping[str, Any], extra_functionality: Hook | None) -> "Builder":
        all_duals = bool(pypsa_kwargs.get("assign_all_duals"))
        return cls(model_arguments(pypsa_kwargs), extra_functionality, all_duals)


class _Tied(Exception):
    """A window turned out to have snapshots that bear on each other."""


def solve_grid(
    n: pypsa.Network, grid: Grid, builder: Builder, run: Run, budget: Budget, folder: Path | None
) -> tuple[list[Tally], Schedule]:
    """Solve all the grid's snapshots into the network. Returns the figures and the topologies."""
    count = len(grid.snapshots)
    length = max(WINDOW_VARIABLES // (grid.branch_count + len(n.generators) + len(n.links) + 1), 2)
    if count > length and not _may_be_tied(n, grid, builder):
        edges = np.linspace(0, count, -(-count // length) + 1).round().astype(int).tolist()
        windows = list(map(slice, edges, edges[1:]))
        with suppress(_Tied):
            return _solve_windows(n, grid, builder, run, budget, folder, windows)
    return _solve_windows(n, grid, builder, run, budget, folder, [slice(0, count)])


def _may_be_tied(n: pypsa.Network, grid: Grid, builder: Builder) -> bool:
    """Ties that a single window's model might not show."""
    tying = ("GlobalConstraint", "StorageUnit", "Store")
    return bool(
        builder.extra_functionality
        or grid.rules.couple_snapshots
        or n.has_investment_periods
        or capital_costs(n)
        or any(len(n.components[component].static) for component in tying)
        or network.ramped_components(n)
        or len(network.delayed(n))
    )


def _solve_windows(
    n: pypsa.Network,
    grid: Grid,
    builder: Builder,
    run: Run,
    budget: Budget,
    folder: Path | None,
    windows: list[slice],
) -> tuple[list[Tally], Schedule]:
    def built() -> Iterator[Extracted]:
        for window in windows:
            with narrowed(n, grid.snapshots[window] if len(windows) > 1 else n.snapshots):
                extracted = builder.build(n, grid.during(window))
            if len(windows) > 1 and not extracted.opf.is_separable:
                raise _Tied
            yield extracted

    began, solving = time.monotonic(), 0.0
    only = list(built()) if len(windows) == 1 else None
    # A large grid's model would otherwise use up a short limit, and no action would be tried.
    counted = max(_COUNTED_SECONDS, _COUNTED_SHARE * run.time_limit)
    budget.deadline += max(time.monotonic() - began - counted, 0.0)
    held = held_at_results(n, only[0]) if only and builder.from_solution else None
    if held and only and only[0].opf.is_separable and not only[0].opf.program.integer.any():
        held = None
    if folder is not None:
        opfs = [held[0]] if held else (extracted.opf for extracted in only or built())
        inputs = fingerprint(opfs, run.options)
        run = replace(run, checkpoint=Checkpoint(folder, inputs, run.time_limit))
    tallies: list[Tally] = []
    schedule: Schedule = ()
    for window, extracted in zip(windows, only or built(), strict=True):
        opf = extracted.opf
        left, own = len(grid.snapshots) - window.start, budget.part(1.0)
        # Building and writing will take as long for each snapshot as they have so far.
        pace = (
            (time.monotonic() - began - solving) / window.stop * (1 + _WRITING * (not window.start))
        )
        own.reserve(
            pace * (left - opf.snapshots / (1 + _WRITING)), most=0.9 if len(windows) > 1 else 0.1
        )
        solving -= time.monotonic()
        if held:
            outcomes = solve_held(opf, *held, run, own)
        else:
            outcomes = solve_opf(opf, run, own.part(opf.snapshots / left), window.start)
        solving += time.monotonic()
        found = list(map(Tally.of, outcomes))
        if len(outcomes) > 1 or outcomes[0].point:
            point = joined_point(opf, outcomes)
            angles = np.hstack([outcome.angles for outcome in outcomes])
            write_point(n, extracted, point, angles, builder.all_duals)
            schedule += point.schedule
            if rows := intact_limit_rows(n, extracted, point):
                found[0] = replace(found[0], details={**found[0].details, INTACT_LIMITS: rows})
        tallies += found
        if len(windows) > 1:  # linopy's models refer to themselves, and would pile up
            gc.collect()
    return tallies, schedule
