"""Complete what PyPSA solved with the hook."""

from dataclasses import replace
from typing import Any

import numpy as np
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, InputError, SolverError, listing
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model import formulations
from pypsa_gets._model.lp import export
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.extract import OURS, Extracted, extract
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.bridge.matrices import Matrices, columns_named, read_matrices
from pypsa_gets._network.calls.hook import Window, state_variables, windows_of
from pypsa_gets._network.results.after_outage import reconfigure_after
from pypsa_gets._network.results.pins import naming_pins
from pypsa_gets._network.results.reconfigure import reconfigure
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.summary import Tally, summarise
from pypsa_gets._network.results.write import write_point
from pypsa_gets._solve.baselines import start_from_baseline
from pypsa_gets._solve.bounds.milp import point_of
from pypsa_gets._solve.bounds.relaxation import relax
from pypsa_gets._solve.dispatch.cheapest import dispatch, with_least_amounts
from pypsa_gets._solve.feasibility import make_feasible
from pypsa_gets._solve.gate.confirm import DEVICES_ALONE, UNTOUCHED_SHEDDING, conclude
from pypsa_gets._solve.notes import FROM_SOLUTION
from pypsa_gets._solve.point import Options, Point
from pypsa_gets._solve.problem import Problem, bound_tolerance
from pypsa_gets._solve.published_vid.repair import repaired
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.pruning import prune
from pypsa_gets._solve.tied.passes import by_size

ROLLING = (
    "Each window was optimised by itself, so no bound holds for the whole. The baselines start "
    "each window from the state that the optimised run had reached."
)
_CHANGED = (
    "PyPSA's model is infeasible under the decisions that the hook found. Add your constraints "
    "before the hook, so that its search sees them."
)
_CHANGED_SINCE = "The model was changed after the search, so other decisions may suit it better."
_OWN_CONSTRAINTS = "PyPSA's model is infeasible, though the grid can be operated."


@with_tables
def finish(
    n: pypsa.Network, *, skip_infeasible: bool = False, assign_all_duals: bool = False
) -> Result:
    """Complete a solve that used the hook: true cost, angles, prices and decisions.

    After `n.optimize.optimize_with_rolling_horizon` it finishes every window. Where some of those
    are infeasible, `skip_infeasible` and the error raised are as for `optimize`.

    Every dual is written if PyPSA has written them all, or with `assign_all_duals`.
    """
    network.refuse_scenarios(n)
    windows = windows_of(n)
    if not windows or windows[-1].model is not n.model:
        raise InputError(
            "`finish` completes `n.optimize` with `gets.hook()` or `gets.extra_functionality`, and "
            "the network's last solve was not that. `gets.optimize` needs no finishing."
        )
    pending = [window for window in windows if window.finished is None] or windows[-1:]
    is_alone = len(pending) == 1
    beginnings = [*(window.positions[0] for window in pending[1:]), np.inf]
    tallies, schedules, positions = [], [], []
    whole: Schedule = ()
    all_duals, last = assign_all_duals or model.has_all_duals(n), windows[-1]
    if last.added_cost is None:
        last.added_cost = model.added_cost(n) if last.is_solved else 0.0
    with network.rollback(n), network.quiet(), naming_pins(n):
        for window, following in zip(pending, beginnings, strict=True):
            _private_api.restore_model_state(n, window.state)
            tally, schedule = _finish_window(n, window, is_alone, all_duals)
            kept = window.kept_before(following)
            if is_alone and tally.failure:
                window.finished = schedule  # the user has been told, and may go on to the next
            elif not is_alone:
                switching_cost = window.built.opf.grid.rules.cost(schedule[:kept])
                part = Tally.of_window([tally], kept, switching_cost)
                tally = replace(part, failure=tally.failure)
            tallies.append(tally.plus(window.added_cost or 0.0))
            schedules.append(schedule)
            whole += schedule[:kept]
            positions += window.positions[:kept].tolist()
        failures = [tally.failure for tally in tallies if tally.failure]
        if len(failures) == len(tallies):
            raise InfeasibleError(failures[0])
        grid = pending[0].built.opf.grid
        if not is_alone:
            grid = gather_grid(n, n.snapshots[positions], grid.rules.history)
        notes = [] if is_alone else [ROLLING]
        notes += dict.fromkeys(note for w in pending if w.found for note in w.found.notes)
        gap = (last.found.options if last.found else Options()).gap
        result = summarise(n, grid, tallies, whole, gap, pending[0].began, notes)
        if failures and not skip_infeasible:
            raise partly_infeasible(n, result, failures[0])
    for window, schedule in zip(pending, schedules, strict=True):
        window.finished = schedule
    model.release_solver(n)
    return result


def partly_infeasible(n: pypsa.Network, result: Result, cause: str) -> InfeasibleError:
    """The error that carries what was solved."""
    error = InfeasibleError(
        f"Snapshot {listing(result.infeasible)} cannot be operated. {cause} The other snapshots "
        "are solved: see this error's `result` and `network`, or pass `skip_infeasible=True`."
    )
    error.result, error.network = result, network.copy_without_model(n)
    return error


def _finish_window(
    n: pypsa.Network, window: Window, is_alone: bool, all_duals: bool
) -> tuple[Tally, Schedule]:
    budget = Budget()
    solution = export.solution_by_label(window.model) if window.is_solved else None
    if solution is None and not window.is_infeasible:
        raise _without_point(window)
    extracted, is_pinned = _without_hook(n, window, solution)
    opf = extracted.opf
    if not isinstance(milp := window.built, formulations.Milp):
        return _finish_searched(n, window, extracted, solution, is_alone, all_duals)
    problem, is_exact = Problem(opf, Options()), window.vid_method == "exact"
    baselines = start_from_baseline(problem, budget)
    if solution is not None:
        values = solution[extracted.matrices.column_labels]
        # Later windows started from this one's storage levels and outputs, so those must stay.
        held = Problem(opf if is_alone else _with_state_at(n, extracted, values), problem.options)
        if is_exact:
            point = point_of(held, milp, window.values(), values)
        else:
            point = _repaired(held, window, milp, values, is_needed=not (is_alone and problem.best))
        if point and not is_alone:
            if is_exact and not (is_pinned or opf.grid.rules.couple_snapshots):
                held.offer(point)
                prune(held)
                point = held.point
            problem.best = replace(point, **_prices(problem, point, values))
        elif point and is_pinned:
            problem.best = point
        else:
            problem.offer(point)
        problem.claimed = window.model.objective.value + opf.program.offset
    if problem.best is None:
        if window.is_infeasible:
            problem.prove(np.inf)
            failure = make_feasible(problem, budget) or _OWN_CONSTRAINTS
            return Tally.of(conclude(Problem(opf, Options()), baselines, failure)), problem.start
        raise _without_point(window)
    if is_alone:
        if not is_pinned:
            if window.vid_method != "mccormick":  # which is its own bound
                relax(problem, budget)
            prune(problem, hold_devices=not is_exact)
        bound = model.proven_bound(window.model)
        if bound is not None or window.model.solver is not None:
            window.bound = bound
        if window.bound is not None:
            problem.prove_by_milp(window.bound + opf.program.offset)
    problem.best = with_least_amounts(opf, problem.point)
    outcome = conclude(problem, baselines)
    write_point(n, extracted, problem.point, outcome.angles, all_duals)
    return Tally.of(outcome), problem.point.schedule


def _finish_searched(
    n: pypsa.Network,
    window: Window,
    extracted: Extracted,
    solution: Array | None,
    is_alone: bool,
    all_duals: bool,
) -> tuple[Tally, Schedule]:
    """The search's baselines and bound stand, unless the model has changed since."""
    found, opf, before = window.found, extracted.opf, window.built.opf
    assert found is not None
    if solution is None:
        raise InfeasibleError(_CHANGED)
    values, options = solution[extracted.matrices.column_labels], by_size(opf, found.options)
    problem, is_same = Problem(opf, options), opf.program.extends(before.program)
    if is_same:
        tally = Tally.joined(list(map(Tally.of, found.outcomes)))
        baselines, problem.bound = tally.costs[1:], tally.bound
        kept = ("notes", UNTOUCHED_SHEDDING, DEVICES_ALONE)
        problem.details = {name: tally.details.get(name, []) for name in kept}
        problem.baseline_flows = (
            np.array(tally.baseline_flows) if not np.isnan(baselines[0]).any() else None
        )
    else:
        baselines = start_from_baseline(problem, Budget())
        problem.remark(_CHANGED_SINCE)

    claimed = window.model.objective.value + opf.program.offset
    added = len(values) - len(found.point.values)
    point: Point | None = replace(
        found.point,
        values=np.append(found.point.values, values[len(found.point.values) :]),
        column_duals=np.pad(found.point.column_duals, (0, added)),
    )
    if not (
        is_same
        and is_alone
        and abs(claimed - found.point.cost + opf.grid.rules.cost(found.point.schedule))
        <= bound_tolerance(claimed)
    ):
        # Later windows started from this one's storage levels and outputs, so those must stay.
        held = opf if is_alone else _with_state_at(n, extracted, values)
        if any(
            row["text"] == FROM_SOLUTION
            for o in found.outcomes
            for row in o.details.get("notes", [])
        ):
            held = _with_state_at(n, extracted, values)
        point = dispatch(held.with_integers_at(values), found.point.decisions(opf), options)
        if point and held is not opf:
            point = replace(point, **_prices(problem, point, values))
    if point is None:
        raise SolverError(
            f"PyPSA's dispatch from snapshot '{opf.grid.snapshots[0]}' on does not hold after "
            "every outage. Use `gets.optimize` or `gets.optimize_with_rolling_horizon`."
        )
    if is_alone and not is_same:
        problem.offer(point)
        relax(problem, Budget())
    else:
        problem.best = point
    problem.best = with_least_amounts(opf, problem.point)
    outcome = conclude(problem, baselines)
    write_point(n, extracted, problem.point, outcome.angles, all_duals)
    return Tally.of(outcome), problem.point.schedule


def _released(program: Program, window: Window, matrices: Matrices) -> Program:
    assert window.found is not None
    own = window.built.opf.program
    columns = matrices.column_at[window.labels[: len(own.cost)]]
    lower, upper, integer = program.lower.copy(), program.upper.copy(), program.integer.copy()
    was_held = (lower[columns] == window.found.point.values) & (upper[columns] == lower[columns])
    lower[columns[was_held]], upper[columns[was_held]] = own.lower[was_held], own.upper[was_held]
    integer[columns] = own.integer
    return replace(program, lower=lower, upper=upper, integer=integer)


def _without_point(window: Window) -> SolverError:
    return SolverError(
        f"PyPSA's solve from snapshot '{window.built.opf.grid.snapshots[0]}' on ended without an "
        f"operating point: {window.model.termination_condition or 'it has not run'}."
    )


def _with_state_at(n: pypsa.Network, extracted: Extracted, values: Array) -> Opf:
    opf = extracted.opf.with_ties_at(values)
    if opf.snapshots > 1:
        return opf
    for name in state_variables(n):  # a single snapshot shows no ties
        columns = columns_named(n.model, extracted.matrices, name)
        opf = replace(opf, program=opf.program.fixing(columns, values[columns]))
    return opf


def _repaired(
    problem: Problem, window: Window, milp: formulations.Milp, own: Array, is_needed: bool
) -> Point | None:
    """Where no baseline can stand in, the devices may leave the approximation's settings."""
    values = window.values()
    point = repaired(problem, milp, values, own)
    if point is None and is_needed:
        point = point_of(problem, milp, values, own)
        if point is None:
            raise SolverError(
                f"The flows that '{window.vid_method}' found from snapshot "
                f"'{problem.opf.grid.snapshots[0]}' on are impossible, and no valid point is "
                "near them. Use vid_method='exact', or `gets.optimize`."
            )
    return point


def _prices(problem: Problem, point: Any, values: Array) -> dict[str, Any]:
    """The duals of the window with its ties free, under the same decisions."""
    opf = problem.opf.with_integers_at(values)
    free = dispatch(opf, point.decisions(opf), problem.options) or point
    return {
        name: getattr(free, name)
        for name in ("row_duals", "column_duals", "busbar_duals", "angle_duals", "binding")
    }


def _without_hook(
    n: pypsa.Network, window: Window, solution: Array | None
) -> tuple[Extracted, bool]:
    """The window's model with the hook's variables held, and whether the user's rows use them."""
    matrices = read_matrices(window.model)
    ours = columns_named(window.model, matrices, OURS)
    program = matrices.program.fixing(
        ours, 0.0 if solution is None else np.nan_to_num(solution[matrices.column_labels[ours]])
    )
    if window.found:  # what the search held for PyPSA's solve is free again
        program = _released(program, window, matrices)
    cost, quadratic = program.cost.copy(), program.quadratic.copy()
    cost[ours] = 0.0
    quadratic[matrices.column_at[window.quadratics.labels]] = window.quadratics.coefficients
    matrices = replace(matrices, program=replace(program, cost=cost, quadratic=quadratic))
    extracted = extract(n, window.built.opf.grid, matrices)
    users = np.concatenate([extracted.folding.kept, extracted.folding.folded])
    return extracted, bool(program.matrix[users][:, ours].nnz)


@with_tables
def reconfigured_network(
    n: pypsa.Network, snapshot: Any = None, outage: Any = None, curative: bool = True
) -> pypsa.Network:
    """One snapshot of a solved network as a plain network, on which `lpf()` gives the same flows.

    A split bus is two buses, the second named "<bus> busbar 2". Open branches are inactive.
    Reactances and ratings are those of the snapshot, and dispatch is in `p_set`. Transmission
    losses become loads. A solve through the hook is finished first, if it has not been.

    With an `outage`, a `(component, name)` pair or a group's name, it is the grid after that, with
    or without its `curative` actions. Its ratings stay the normal ones.
    """
    windows = windows_of(n)
    if windows and windows[-1].finished is None and windows[-1].model is n.model:
        finish(n)
    return (
        reconfigure(n, snapshot)
        if outage is None
        else reconfigure_after(n, snapshot, outage, curative)
    )
