"""The DC search's decisions, as candidates for AC."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import Playbook, Playbooks
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.technologies.combined import effect_of
from pypsa_gets._network.calls.finish import reconfigured_network
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results.decisions import read_decisions
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.playbook import stored_playbook
from pypsa_gets._network.results.staleness import change_notes
from pypsa_gets.ac._circuit.gather import Study, gather_study
from pypsa_gets.ac._circuit.refusals import refuse_for_checking
from pypsa_gets.ac._exact.trials import AcOutcome
from pypsa_gets.ac._options import AcOptions, Clock


def dc_decisions(n: pypsa.Network, grid: Grid, clock: Clock) -> tuple[Schedule, Array]:
    """Topologies and susceptances by snapshot. The network stays as it is."""
    copy = network.copy_without_model(n)
    optimize(
        copy,
        grid.snapshots,
        topology_method="search",
        time_limit=None if clock.seconds is None else max(clock.left, 0.1),
        progress=False,
        workers=1,
        skip_infeasible=True,
    )
    return stored_plan(copy, grid)


def stored_plan(n: pypsa.Network, grid: Grid) -> tuple[Schedule, Array]:
    """The topologies and susceptances that the network holds."""
    schedule, settings = read_decisions(n, grid)
    return schedule, effect_of(settings, grid.shift.shape).susceptance


def gather_answer(
    n: pypsa.Network, snapshots: Any, options: AcOptions
) -> tuple[Study, Playbooks, list[str]]:
    """The study around the DC answer in `n`, its curative actions, and notes on what is held."""
    network.refuse_scenarios(n)
    notes = refuse_for_checking(n)
    snapshots = _solved_snapshots(n, snapshots)
    # This finishes a solve through the hook, and refuses results that do not fit the decisions.
    reconfigured_network(n, snapshots[:1])
    notes += change_notes(n)
    if schema.settings(n).get("physics") == "ac":
        notes.append("The network holds an AC answer. Only its topology and reactances are taken.")
    study, playbooks = gather_study(n, snapshots, options), tuple[Playbook, ...]()
    if security := study.grid.contingencies:
        operation = Operation(n, study.grid)
        playbooks = tuple(
            stored_playbook(operation, t, security.outages) for t in range(len(snapshots))
        )
    return study, playbooks, notes


def _solved_snapshots(n: pypsa.Network, snapshots: Any) -> pd.Index:
    wanted = network.snapshot_index(n, snapshots)
    dispatch = n.generators_t.p.reindex(wanted)
    # PyPSA fills the snapshots that a solve left out with zeros.
    results = pd.concat([dispatch, n.loads_t.p.reindex(wanted)], axis=1).fillna(0)
    demand = network.dense(n, "Load", "p_set", wanted) * network.activity(n, "Load", wanted)
    solved = dispatch.notna().any(axis=1).to_numpy()
    solved = solved & ((results != 0).any(axis=1).to_numpy() | ~demand.any(axis=1))
    if not solved.any() or (snapshots is not None and not solved.all()):
        raise InputError(
            f"Snapshot {listing(wanted[~solved], 3)} holds no answer to check. "
            "Run `gets.optimize(n)` first."
        )
    return wanted[solved]


def extra_shedding(n: pypsa.Network, study: Study, chosen: list[AcOutcome]) -> list[str]:
    solved = np.array([outcome.feasible for outcome in chosen])
    shed = study.hours[solved] @ [study.shed(o.point.p) for o in chosen if o.feasible]
    planned = float(network.shed_power(n, study.grid.snapshots)[solved] @ study.hours[solved])
    if shed <= planned + 1e-3:
        return []
    return [f"AC sheds {shed:,.2f} MWh of load, where the DC answer sheds {planned:,.2f}."]
