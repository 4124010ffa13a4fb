"""A rolling horizon that carries storage levels, commitment and topology across windows."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import _schema as schema
from pypsa_gets._api import hook
from pypsa_gets._api.arguments import checked_options, checked_time_limit, model_arguments
from pypsa_gets._api.progress import INTERRUPTED, Progress, stop_on_interrupt
from pypsa_gets._api.windows import Builder, Hook, solve_grid
from pypsa_gets._errors import InfeasibleError, InputError, UnsupportedError, listing
from pypsa_gets._grid.gather import gather_grid
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.rules import Schedule
from pypsa_gets._pypsa import network
from pypsa_gets._rating.dlr import remove_dlr
from pypsa_gets._results.result import Result
from pypsa_gets._results.summary import Tally, summarise
from pypsa_gets._solve.effort import Effort
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.run import Run
from pypsa_gets._solve.workers import Workers

NO_BOUND = "Each window was optimised by itself, so no bound holds for the whole."
_LEVELS = (("StorageUnit", "state_of_charge"), ("Store", "e"))
_WHOLE_HORIZON = {
    "StorageUnit": ("cyclic_state_of_charge", "p_nom_extendable"),
    "Store": ("e_cyclic", "e_nom_extendable"),
    "Generator": ("p_nom_extendable", "e_sum_min", "e_sum_max"),
    "Link": ("p_nom_extendable",),
    "Line": ("s_nom_extendable",),
    "Transformer": ("s_nom_extendable",),
}


def optimize_with_rolling_horizon(
    n: pypsa.Network,
    snapshots: Any = None,
    horizon: int = 24,
    overlap: int = 0,
    *,
    vid_method: str = "exact",
    vid_options: Mapping[str, Any] | None = None,
    topology_method: str = "auto",
    time_limit: float | None = None,
    mip_gap: float = 1e-4,
    solver_name: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Hook | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **pypsa_kwargs: Any,
) -> Result:
    """Like `optimize`, in windows of `horizon` snapshots whose last `overlap` are solved again.

    Each window starts from the storage levels, commitment, outputs and topology that the one
    before left. The baselines are rolled in the same way. `time_limit` covers all windows.
    """
    began = time.time()
    network.refuse_scenarios(n)
    if not (isinstance(horizon, int) and isinstance(overlap, int) and 0 <= overlap < horizon):
        raise InputError(
            f"Whole numbers with 0 ≤ `overlap` < `horizon` are needed, "
            f"not {overlap!r} and {horizon!r}."
        )
    options = checked_options(
        vid_method, topology_method, mip_gap, solver_name, solver_options, workers, vid_options
    )
    builder = Builder(
        model_arguments(pypsa_kwargs),
        extra_functionality,
        bool(pypsa_kwargs.get("assign_all_duals")),
    )
    snapshots = network.snapshot_index(n, snapshots)
    _refuse_whole_horizon(n)
    step = horizon - overlap
    starts = range(0, max(len(snapshots) - overlap, 1), step)
    windows = [slice(start, min(start + horizon, len(snapshots))) for start in starts]
    solved = sum(window.stop - window.start for window in windows)

    with (
        stop_on_interrupt() as stop,
        network.rollback(n),
        network.quiet(),
        closing(Progress(solved, progress)) as bar,
    ):
        effort = Effort.lasting(checked_time_limit(time_limit), stop)
        run = Run(options, Workers(options.threads, client), len(snapshots), bar.show, bar.add)
        silent = replace(run, watcher=lambda *_: None, finished=lambda _: None)
        grid = gather_grid(n, snapshots)
        untouched = grid.without_vids().without_switching()

        def roll(
            network: pypsa.Network, grid: Grid, run: Run, effort: Effort, folder: Path | None = None
        ) -> tuple[list[Tally], Schedule]:
            return _roll(
                network,
                grid,
                windows,
                lambda part, share, name: solve_grid(
                    network, part, builder, run, effort.part(share), folder and folder / name
                ),
            )

        def baseline(at_static_ratings: bool) -> np.ndarray:
            copy = network.copy_without_model(n)
            if at_static_ratings:
                remove_dlr(copy)
            try:
                return np.concatenate(
                    [
                        tally.costs[0, :-1]
                        for tally in roll(copy, untouched, silent, effort.part(0.2))[0]
                    ]
                )
            except InfeasibleError:
                return np.full(len(snapshots), np.nan)

        plain = static = baseline(False)
        if schema.DLR_FACTOR in n.lines_t and not n.lines_t[schema.DLR_FACTOR].empty:
            static = baseline(True)
        tallies, schedule = roll(
            n, grid, run, effort, None if checkpoint is None else Path(checkpoint)
        )
        if sum(tally.costs[0].sum() for tally in tallies) > plain.sum() + noise(plain.sum()):
            tallies, schedule = roll(n, untouched, silent, effort)  # windows can be short-sighted
        costs = np.vstack(
            [np.concatenate([tally.costs[0, :-1] for tally in tallies]), plain, static]
        )
        whole = replace(
            Tally.of_window(tallies, len(snapshots), grid.rules.cost(schedule)),
            costs=np.column_stack([costs, [grid.rules.cost(schedule), 0.0, 0.0]]),
        )
        result = summarise(
            n,
            grid,
            [whole],
            schedule,
            options.gap,
            began,
            [NO_BOUND] + [INTERRUPTED] * stop.requested,
        )
    hook.forget(n)
    return result


def _roll(
    n: pypsa.Network,
    grid: Grid,
    windows: list[slice],
    solve: Callable[[Grid, float, str], tuple[list[Tally], Schedule]],
) -> tuple[list[Tally], Schedule]:
    initial = [n.components[c].static[f"{level}_initial"].copy() for c, level in _LEVELS]
    tallies: list[Tally] = []
    history: Schedule = ()
    for number, window in enumerate(windows):
        if number:
            _carry_levels(n, grid.snapshots[window.start - 1 : window.start])
        part = replace(grid.during(window), rules=replace(grid.rules, history=history))
        found, schedule = solve(part, 1 / (len(windows) - number), f"from-{window.start:06d}")
        for tally in found:
            if tally.failure:
                raise InfeasibleError(
                    f"In the window that begins at '{part.snapshots[0]}': {tally.failure}"
                )
        kept = (windows[number + 1].start if windows[number + 1 :] else window.stop) - window.start
        tallies.append(Tally.of_window(found, kept, part.rules.cost(schedule[:kept])))
        history += schedule[:kept]
    for (component, level), values in zip(_LEVELS, initial, strict=True):
        n.components[component].static[f"{level}_initial"] = values
    return tallies, history


def _carry_levels(n: pypsa.Network, before: pd.Index) -> None:
    for component, level in _LEVELS:
        n.components[component].static[f"{level}_initial"] = schema.table(
            n, component, level, before
        ).iloc[0]


def _refuse_whole_horizon(n: pypsa.Network) -> None:
    advice = "bears on the whole horizon, which no window sees. Use `optimize`, or take it out."
    if len(n.global_constraints):
        raise UnsupportedError(f"Global constraint {listing(n.global_constraints.index)} {advice}")
    for component, attributes in _WHOLE_HORIZON.items():
        static = n.components[component].static
        for attribute in attributes:
            is_set = (
                static[attribute]
                if static[attribute].dtype == bool
                else np.isfinite(static[attribute].astype(float))
            )
            if len(names := static.index[is_set & static.active]):
                raise UnsupportedError(f"`{attribute}` of {component} {listing(names)} {advice}")
