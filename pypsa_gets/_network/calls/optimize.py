"""The fast path."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.tables.kinds import check_kinds, checked
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._network.bridge import held_part
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.bridge.pickup import shares_have_moved
from pypsa_gets._network.calls.arguments import checked_options, checked_time_limit
from pypsa_gets._network.calls.call import Call, solving
from pypsa_gets._network.calls.finish import partly_infeasible
from pypsa_gets._network.calls.windows import Builder, Hook, solve_grid
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.summary import Tally, summarise
from pypsa_gets._solve.point import Options

_MOST_SHARE_UPDATES = 3


@checked
def optimize(
    n: pypsa.Network,
    snapshots: Any = None,
    *,
    vid_method: str = "exact",
    vid_options: Mapping[str, Any] | None = None,
    topology_method: str = "auto",
    time_limit: float | None = None,
    mip_gap: float = 1e-4,
    solver_name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Hook | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    skip_infeasible: bool = False,
    from_solution: bool = False,
    seed: int = 0,
    **pypsa_kwargs: Any,
) -> Result:
    """Co-optimise dispatch with the declared technologies, and write the answer into `n`.

    Parameters
    ----------
    snapshots
        Some of the network's snapshots. By default, all.
    vid_method
        "exact", or a published method: "mccormick", "iterative_mccormick", "sos2" or "bilinear".
        Those report their model's cost as `model_objective`, and the true cost of their settings
        as `objective`. "bilinear" runs on Gurobi if that is the solver, and else on SCIP.
    vid_options
        For "iterative_mccormick", `step` (0.05 of the nominal susceptance). For "sos2",
        `susceptance_points` (2) and `angle_points` (3).
    topology_method
        "search" is a local search over actions. "milp" hands the whole problem to the solver.
        "auto" searches, then proves where it can: by trying every topology, or by the MILP.
    time_limit
        Seconds for the whole call, during which it keeps improving. Without one, "auto" and
        "search" end after a bounded effort, with the same answer every run.
    mip_gap
        Stop once the cost is within this share of the lower bound.
    solver_name, solver_options
        The solver of the bounds, of tied snapshots and of mixed-integer problems. The search runs
        on the package's own kernel. By default, those of `pypsa.options.params.optimize`.
    extra_functionality
        Your own constraints, as for `n.optimize`.
    progress
        Whether to show a progress bar. By default, in terminals and notebooks.
    workers
        How many cores to use, for processes and solvers' threads alike. By default, all that CPU
        affinity and `OMP_NUM_THREADS` allow.
    client
        A `distributed.Client`, on whose cluster snapshots are solved in place of local processes.
    checkpoint
        A folder for finished windows. Calling again with it resumes the run.
    skip_infeasible
        Return the other snapshots' result where some independent ones are infeasible.
    from_solution
        Hold capacities, commitment and storage schedules as the results in `n` have them, and
        start from their prices of caps. That spares solving the whole horizon at once.
    seed
        Of the search's random choices: a whole number of 0 or more.
    **pypsa_kwargs
        As for `n.optimize`: its own arguments, such as `transmission_losses`, and options of the
        solver, such as `run_crossover="off"`.

    Raises
    ------
    InfeasibleError
        With the likely cause. If other snapshots were solved, its `network` is a solved copy of
        `n`, and its `result` theirs.
    """
    network.refuse_scenarios(n)
    options = checked_options(
        vid_method,
        topology_method,
        mip_gap,
        solver_name,
        solver_options,
        workers,
        vid_options,
        seed,
        **pypsa_kwargs,
    )
    builder = replace(Builder.of(pypsa_kwargs, extra_functionality), from_solution=from_solution)
    snapshots = network.snapshot_index(n, snapshots)

    with solving(n, options, len(snapshots), time_limit, client, progress) as call:
        grid, notes = gather_grid(n, snapshots), []
        if from_solution and held_part.is_part(n, snapshots):
            builder, notes = _holding_part(builder, snapshots), [held_part.NOTE]
        tallies, schedule = solve_grid(
            n,
            grid,
            builder,
            call.run,
            call.budget,
            None if checkpoint is None else Path(checkpoint),
        )
        # Who makes up for a lost unit depends on what is built and running, which is known now.
        with suppress(InfeasibleError):  # then the answer before stands, and its note warns
            for _ in range(_MOST_SHARE_UPDATES * (checkpoint is None)):
                is_over = call.budget.spent or any(tally.failure for tally in tallies)
                if is_over or not shares_have_moved(n, grid):
                    break
                grid, tallies, schedule = _solved_again(n, snapshots, builder, call)
        failures = [tally.failure for tally in tallies if tally.failure]
        if len(failures) == len(tallies):
            raise InfeasibleError(failures[0])
        result = summarise(n, grid, tallies, schedule, options.gap, call.began, notes + call.notes)
        if failures and not skip_infeasible:
            raise partly_infeasible(n, result, failures[0])
    return result


def _solved_again(
    n: pypsa.Network, snapshots: pd.Index, builder: Builder, call: Call
) -> tuple[Grid, list[Tally], Schedule]:
    with network.rollback(n):
        grid = gather_grid(n, snapshots)
        tallies, schedule = solve_grid(n, grid, builder, call.run, call.budget, None)
        if failures := [tally.failure for tally in tallies if tally.failure]:
            raise InfeasibleError(failures[0])
    return grid, tallies, schedule


def _holding_part(builder: Builder, snapshots: pd.Index) -> Builder:
    def hold(n: pypsa.Network, of_model: pd.Index) -> None:
        if builder.extra_functionality:
            builder.extra_functionality(n, of_model)
        with_tables(held_part.hold_part)(n, snapshots)

    return replace(builder, extra_functionality=hold, from_solution=False)


def options_of(arguments: Mapping[str, Any]) -> Options:
    """Check keyword arguments of `optimize` without solving."""
    check_kinds(optimize, arguments)
    checked_time_limit(arguments.get("time_limit"))
    others = signature(optimize).parameters.keys() - signature(checked_options).parameters.keys()
    return checked_options(**{key: value for key, value in arguments.items() if key not in others})
