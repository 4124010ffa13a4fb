"""The fast search inside PyPSA's own call."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.amend import hold_variables, lift_voltage_law
from pypsa_gets._network.bridge.extend import add_families
from pypsa_gets._network.bridge.extract import OURS, Extracted
from pypsa_gets._network.bridge.solution import held_at_results
from pypsa_gets._network.bridge.tangents import replace_quadratic_costs
from pypsa_gets._network.calls.arguments import checked_options, checked_time_limit
from pypsa_gets._network.calls.call import solving
from pypsa_gets._network.calls.hook import Found, Window, is_needed, read_window, remember
from pypsa_gets._network.calls.windows import Hook
from pypsa_gets._solve.dispatch.hook_rows import add_outage_limits
from pypsa_gets._solve.gate.confirm import joined_point
from pypsa_gets._solve.run import solve_held, solve_opf
from pypsa_gets._solve.runtime.checkpoint import Checkpoint, fingerprint

_BY_BUS = ("coupler_angle", "busbar2_balance")
_NUMBERED = ("voltage_law", "outage_")


@checked
def hook(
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
    from_solution: bool = False,
    seed: int = 0,
) -> Hook:
    """An `extra_functionality` for PyPSA: `n.optimize(extra_functionality=gets.hook())`.

    It searches the model as built so far, and adds the decisions to it as linear constraints.
    PyPSA's own solve is then a linear program with prices: commitment is held as found, and
    quadratic costs become tangents that are exact at the answer. `finish(n)` checks that solve,
    and stores the decisions and the angles.

    The arguments are those of `optimize`, and `time_limit` holds for each model. Your own
    constraints go before it, or into its `extra_functionality`.

    Raises
    ------
    InfeasibleError
        From inside PyPSA's call, with the likely cause.
    """
    options = checked_options(
        vid_method,
        topology_method,
        mip_gap,
        solver_name,
        solver_options,
        workers,
        vid_options,
        seed,
    )
    checked_time_limit(time_limit)

    @with_tables
    def search(n: pypsa.Network) -> None:
        count = len(model.model_snapshots(n))
        with solving(n, options, count, time_limit, client, progress) as call:
            extracted, positions, earlier = read_window(n)
            opf, run = extracted.opf, call.run
            held = held_at_results(n, extracted) if from_solution else None
            if checkpoint is not None:  # a driver of PyPSA's may bring several models
                inputs = fingerprint([held[0] if held else opf], options)
                run = replace(
                    run,
                    checkpoint=Checkpoint(Path(checkpoint) / inputs[:16], inputs, run.time_limit),
                )
            outcomes = (
                solve_held(opf, *held, run, call.budget)
                if held
                else solve_opf(opf, run, call.budget)
            )
            for outcome in outcomes:
                if outcome.failure:
                    raise InfeasibleError(outcome.failure)
            found = Found(joined_point(opf, outcomes), outcomes, options, call.notes)
            window = _attach(n, extracted, found, held and held[0], positions, call.began)
        remember(n, [*earlier, window])

    def extend(n: pypsa.Network, snapshots: pd.Index) -> None:
        if extra_functionality:
            extra_functionality(n, snapshots)
        if is_needed(n):
            search(n)

    return extend


def _attach(
    n: pypsa.Network,
    extracted: Extracted,
    found: Found,
    held: Opf | None,
    positions: Array,
    began: float,
) -> Window:
    opf, point, labels = extracted.opf, found.point, extracted.matrices.column_labels
    decisions = point.decisions(opf)
    if found.options.vid_method != "exact":  # the settings are the published method's answer
        decisions = replace(decisions, held=point.settings)
    built = formulations.decided(opf, point.schedule, decisions.direction, decisions.held)
    if opf.is_secure:
        add_outage_limits(built, decisions, point)
    is_fixed = opf.program.integer
    if held:
        is_fixed = is_fixed | (held.program.lower == held.program.upper)
    hold_variables(n.model, labels[is_fixed], point.values[is_fixed])
    lift_voltage_law(n.model)

    def named(family: str) -> dict[str, pd.Index]:
        components = ("Bus",) if family in _BY_BUS else schema.BRANCH_COMPONENTS
        names = {c: n.components[c].static.index.rename("name") for c in components}
        return {} if family.startswith(_NUMBERED) else names

    labels = add_families(n.model, built.model, labels, model.model_snapshots(n), OURS, named)
    quadratics = replace_quadratic_costs(n.model, extracted, OURS, point.values)
    state = _private_api.model_state(n)
    return Window(n.model, state, built, labels, quadratics, positions, began, "exact", found)
