"""A rolling horizon that carries storage levels, commitment and topology across windows."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, InputError, UnsupportedError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.technologies import RATINGS
from pypsa_gets._model.technologies.combined import remove_technologies, without_devices
from pypsa_gets._network.bridge.building import capital_costs
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.calls.arguments import checked_options
from pypsa_gets._network.calls.call import solving
from pypsa_gets._network.calls.windows import Builder, Hook, solve_grid
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.summary import Tally, summarise
from pypsa_gets._solve.gate.confirm import DEVICES_ALONE, UNTOUCHED_SHEDDING
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.run import Run
from pypsa_gets._solve.runtime.budget import Budget

NO_BOUND = "Each window was optimised by itself, so no bound holds for the whole."
SHORT_SIGHTED = (
    "What paid within each window did worse over the whole horizon, so the grid is left untouched."
)
_LEVELS = (("StorageUnit", "state_of_charge"), ("Store", "e"))
_WHOLE_HORIZON = (
    *("p_nom_extendable", "s_nom_extendable", "e_nom_extendable"),
    *("cyclic_state_of_charge", "e_cyclic", "e_sum_min", "e_sum_max", "maintainable"),
)
_PER_PERIOD = (
    *("cyclic_state_of_charge_per_period", "state_of_charge_initial_per_period"),
    *("e_cyclic_per_period", "e_initial_per_period"),
)


@with_tables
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
    solver_name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Hook | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    **pypsa_kwargs: Any,
) -> Result:
    """Like `optimize`, in windows of `horizon` snapshots whose last `overlap` are solved again.

    Each window starts from the storage levels, commitment, outputs and topology that the one
    before left. The baselines are rolled in the same way. `time_limit` covers all windows.

    A window that is infeasible ends the run. The `InfeasibleError` then carries the windows before
    it, as `result` and `network`.
    """
    network.refuse_scenarios(n)
    is_whole = all(isinstance(count, Integral) for count in (horizon, overlap))
    if not (is_whole and 0 <= overlap < horizon):
        raise InputError(
            f"Whole numbers with 0 ≤ `overlap` < `horizon` are needed, "
            f"not {overlap!r} and {horizon!r}."
        )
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
    builder = Builder.of(pypsa_kwargs, extra_functionality)
    snapshots = network.snapshot_index(n, snapshots)
    _refuse_whole_horizon(n)
    step = horizon - overlap
    starts = range(0, max(len(snapshots) - overlap, 1), step)
    windows = [slice(start, min(start + horizon, len(snapshots))) for start in starts]
    solved = sum(window.stop - window.start for window in windows)

    with solving(n, options, len(snapshots), time_limit, client, progress, solved) as call:
        run, budget = call.run, call.budget
        silent = replace(run, watcher=lambda *_: None, finished=lambda _: None)
        grid = gather_grid(n, snapshots)
        untouched = without_devices(grid).without_switching().preventive()
        roller = _Roller(windows, builder)

        strain: list[dict[str, Any]] = []  # of the last baseline, which is at static ratings

        def baseline(at_static_ratings: bool) -> Array:
            copy = network.copy_without_model(n)
            if at_static_ratings:
                remove_technologies(copy, RATINGS)
            own = without_devices(gather_grid(copy, snapshots)).without_switching().preventive()
            run_through = roller.roll(copy, own, silent, budget.part(0.2))
            costs = run_through.costs
            if len(costs):
                whole = Tally.of_window(run_through.tallies, len(costs), 0.0)
                strain[:] = whole.details.get(UNTOUCHED_SHEDDING, [])
            return np.pad(costs, (0, len(snapshots) - len(costs)), constant_values=np.nan)

        plain = static = baseline(False)
        if any(len(rating.declared(n, "Line")) for rating in RATINGS):
            static = baseline(True)
        rolled = roller.roll(n, grid, run, budget, None if checkpoint is None else Path(checkpoint))
        notes = [NO_BOUND]
        cost = rolled.costs.sum() + grid.rules.cost(rolled.schedule)
        if (np.inf if rolled.failure else cost) > plain.sum() + noise(plain.sum()):
            rolled = roller.roll(n, untouched, silent, budget)
            notes.append(SHORT_SIGHTED)
        if not (count := len(rolled.schedule)):
            raise InfeasibleError(rolled.failure)

        switching_cost = grid.rules.cost(rolled.schedule)
        costs = np.vstack([rolled.costs, plain[:count], static[:count]])
        whole = replace(
            Tally.of_window(rolled.tallies, count, switching_cost),
            costs=np.column_stack([costs, [switching_cost, 0.0, 0.0]]),
        )
        whole.details.pop(DEVICES_ALONE, None)  # each window had a baseline of its own
        whole.details[UNTOUCHED_SHEDDING] = strain
        reached = grid.during(slice(0, count))
        result = summarise(
            n, reached, [whole], rolled.schedule, options.gap, call.began, notes + call.notes
        )
        if rolled.failure:
            error = InfeasibleError(
                f"{rolled.failure} The windows before it are solved: see this error's `result` "
                "and `network`."
            )
            error.result, error.network = result, network.copy_without_model(n)
            raise error
    return result


@dataclass(frozen=True)
class _Rolled:
    """The windows that were solved, and why the next was not."""

    tallies: list[Tally]
    schedule: Schedule
    failure: str

    @property
    def costs(self) -> Array:
        """By snapshot."""
        return np.concatenate([np.zeros(0), *(tally.costs[0, :-1] for tally in self.tallies)])


@dataclass(frozen=True)
class _Roller:
    windows: list[slice]
    builder: Builder

    def roll(
        self, n: pypsa.Network, grid: Grid, run: Run, budget: Budget, folder: Path | None = None
    ) -> _Rolled:
        initial = [n.components[c].static[f"{level}_initial"].copy() for c, level in _LEVELS]
        ends = [*(window.start for window in self.windows[1:]), len(grid.snapshots)]
        tallies: list[Tally] = []
        history: Schedule = ()
        failure = ""
        for number, (window, end) in enumerate(zip(self.windows, ends, strict=True)):
            if number:
                _carry_levels(n, grid.snapshots[window.start - 1 : window.start + 1])
            part = replace(grid.during(window), rules=replace(grid.rules, history=history))
            share = budget.part(1 / (len(self.windows) - number))
            own_folder = folder and folder / f"from-{window.start:06d}"
            found, schedule = solve_grid(n, part, self.builder, run, share, own_folder)
            if causes := [tally.failure for tally in found if tally.failure]:
                failure = f"In the window that begins at '{part.snapshots[0]}': {causes[0]}"
                break
            kept = end - window.start
            tallies.append(Tally.of_window(found, kept, part.rules.cost(schedule[:kept])))
            history += schedule[:kept]
        for (component, level), values in zip(_LEVELS, initial, strict=True):
            n.components[component].static[f"{level}_initial"] = values
        return _Rolled(tallies, history, failure)


def _carry_levels(n: pypsa.Network, joint: pd.Index) -> None:
    """From the first of two snapshots to the second, whose standing loss PyPSA would leave out."""
    hours = n.snapshot_weightings.stores.loc[joint[1]]
    for component, level in _LEVELS:
        reached = schema.table(n, component, level, joint).iloc[0]
        remaining = (1 - network.dense(n, component, "standing_loss", joint)[1]) ** hours
        n.components[component].static[f"{level}_initial"] = reached * remaining


def _refuse_whole_horizon(n: pypsa.Network) -> None:
    advice = "bears on the whole horizon, which no window sees. Use `optimize`, or take it out."
    if len(n.global_constraints):
        raise UnsupportedError(f"Global constraint {listing(n.global_constraints.index)} {advice}")
    if names := network.delayed(n):
        raise UnsupportedError(f"The `delay` of {listing(names)} {advice}")
    if keys := capital_costs(n):
        raise UnsupportedError(f"The `capital_cost` of {listing(keys)} {advice}")
    attributes = _WHOLE_HORIZON + _PER_PERIOD * n.has_investment_periods
    for c in n.components:
        for attribute, values in c.static.filter(attributes).items():
            is_set = values if values.dtype == bool else np.isfinite(values.astype(float))
            if len(names := c.static.index[is_set & c.static.active]):
                raise UnsupportedError(f"`{attribute}` of {c.name} {listing(names)} {advice}")
