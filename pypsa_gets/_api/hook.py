"""The same constraints inside PyPSA's own call, and the finishing of what it solved."""

import time
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._api.arguments import checked_vid_options
from pypsa_gets._approximations.envelope import Envelope
from pypsa_gets._approximations.interpolation import Interpolation
from pypsa_gets._approximations.repair import drop_idle_actions, repaired
from pypsa_gets._arrays import Array
from pypsa_gets._bounds.milp import point_of, rejoined
from pypsa_gets._bounds.relaxation import relax
from pypsa_gets._bridge import model
from pypsa_gets._bridge.extract import OURS, Extracted, extract
from pypsa_gets._bridge.gather import gather_grid
from pypsa_gets._bridge.matrices import columns_named, read_matrices
from pypsa_gets._bridge.recourse import add_recourse
from pypsa_gets._bridge.sos import add_sos2, bound_with_sets
from pypsa_gets._bridge.tangents import Quadratics, replace_quadratic_costs
from pypsa_gets._dispatch.point import Options, Point
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._dispatch.switched import dispatch
from pypsa_gets._errors import InfeasibleError, InputError, SolverError, UnsupportedError, listing
from pypsa_gets._grid.actions import Schedule
from pypsa_gets._lp import export
from pypsa_gets._model import formulations
from pypsa_gets._model.formulations import DeviceModel
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.outages import every_outage
from pypsa_gets._results.after_outage import reconfigure_after
from pypsa_gets._results.reconfigure import reconfigure
from pypsa_gets._results.result import Result
from pypsa_gets._results.summary import Tally, summarise
from pypsa_gets._results.write import write_point
from pypsa_gets._runtime.effort import Effort
from pypsa_gets._search.pruning import least_amounts, prune
from pypsa_gets._solve.baselines import start_from_baseline
from pypsa_gets._solve.feasibility import make_feasible
from pypsa_gets._solve.gate import conclude
from pypsa_gets._solve.run import NO_APPROXIMATION
from pypsa_gets._tables import network
from pypsa_gets._tables.components_api import with_tables
from pypsa_gets._technologies.vid import VID

ROLLING = (
    "Each window was optimised by itself, so no bound holds for the whole. The baselines start "
    "each window from the state that the optimised run had reached."
)
_MOST_COPIED = 3_000_000  # flows
_OWN_CONSTRAINTS = "PyPSA's model is infeasible, though the grid can be operated."


@dataclass
class _Window:
    """A model that the hook has extended."""

    model: linopy.Model
    state: dict[str, Any]
    milp: formulations.Milp
    labels: Array  # of the columns of `milp`
    quadratics: Quadratics
    positions: Array  # of its snapshots among the network's
    began: float
    vid_method: str
    finished: Schedule | None = None
    bound: float | None = None  # kept, since finishing lets go of the solver that proved it

    @property
    def is_solved(self) -> bool:
        return bool(self.model.status == "ok")

    def values(self) -> Array:
        return np.asarray(export.solution_by_label(self.model)[self.labels])

    def schedule(self) -> Schedule:
        grid = self.milp.opf.grid
        if self.finished or not self.is_solved:
            return self.finished or (grid.rules.previous,) * len(self.positions)
        return rejoined(grid, self.milp.schedule(self.values()))

    def kept_before(self, position: float) -> int:
        """How many of its snapshots stand, if the next window begins at a position."""
        return int((self.positions < position).sum())


# By the id of a network: its last window, after those that led up to it in a rolling horizon.
_windows: dict[int, list[_Window]] = {}


def forget(n: pypsa.Network) -> None:
    _windows.get(id(n), []).clear()


@with_tables
def extra_functionality(
    n: pypsa.Network,
    snapshots: pd.Index,
    *,
    vid_method: str = "exact",
    vid_options: Mapping[str, Any] | None = None,
) -> None:
    """Add the declared technologies to the model: `n.optimize(extra_functionality=...)`.

    Call `finish(n)` afterwards. Where there are binaries or VIDs, each quadratic cost q·p² is
    replaced by 33 tangents, which err by at most q·(p_max − p_min)²/4096.

    `functools.partial(extra_functionality, vid_method=...)` chooses "mccormick" or "sos2", with
    `vid_options` as for `optimize`. "sos2" on HiGHS needs `n.optimize(reformulate_sos="auto")`.
    """
    vids = _vid_model(vid_method, vid_options)
    is_extended = any(window.model is n.model for window in _windows.get(id(n), []))
    if model.is_for_fast_path() or is_extended:
        return
    network.refuse_scenarios(n)
    own = model.network_snapshots(n)
    positions = n.snapshots.get_indexer(own)
    earlier = _leading_up_to(n, int(positions[0]))
    history: Schedule = ()
    beginnings = [*(window.positions[0] for window in earlier), positions[0]]
    for window, following in zip(earlier, beginnings[1:], strict=True):
        history += window.schedule()[: window.kept_before(following)]
    grid = gather_grid(n, own, history)
    model.count_shunts(n, own)
    model.cap_shedding(n, own)
    add_recourse(n, grid)
    extracted = extract(n, grid)
    if VID not in extracted.opf.devices:
        vid_method, vids = "exact", VID.exact
    milp = formulations.exact(extracted.opf, {VID.key: vids})
    if grid.contingencies:
        milp = _secured(milp, vid_method)
    model.remove_voltage_law(n.model)
    labels = export.add_families(
        n.model, milp.model, extracted.matrices.column_labels, model.model_snapshots(n), OURS
    )
    if milp.copies:
        cases = pd.RangeIndex(len(milp.copies.cases), name=f"{OURS}outage")
        labels = export.add_families(n.model, milp.copies.model, labels, cases, f"{OURS}outage_")
    if isinstance(vids, Interpolation):
        for axis, terms in vids.sets(milp.model).items():
            add_sos2(n.model, f"{OURS}vid_{axis}_set", labels[terms].reshape(-1, *terms.shape[2:]))
    quadratics = replace_quadratic_costs(n.model, extracted, OURS)
    if id(n) not in _windows:
        weakref.finalize(n, _windows.pop, id(n), None)
    state = model.model_state(n)
    _windows[id(n)] = [
        *earlier,
        _Window(n.model, state, milp, labels, quadratics, positions, time.time(), vid_method),
    ]


def _vid_model(vid_method: str, vid_options: Mapping[str, Any] | None) -> DeviceModel:
    options = checked_vid_options(vid_method, vid_options)
    if vid_method == "exact":
        return VID.exact
    if model.is_for_fast_path() or vid_method not in ("mccormick", "sos2"):
        raise InputError(
            f"Pass vid_method='{vid_method}' to `gets.optimize`. The hook takes 'exact', "
            "'mccormick' or 'sos2', and only inside `n.optimize`."
        )
    return Interpolation(**options) if vid_method == "sos2" else Envelope()


def _secured(milp: formulations.Milp, vid_method: str) -> formulations.Milp:
    outages = every_outage(milp.opf)
    if vid_method != "exact":
        raise UnsupportedError(NO_APPROXIMATION)
    if (flows := len(outages) * milp.opf.grid.branch_count) > _MOST_COPIED:
        raise UnsupportedError(
            f"A copy of the flows for each outage would add {flows:,} variables to PyPSA's model. "
            "Use `gets.optimize`, which adds only the limits that bind."
        )
    return milp.secured(outages)


def _leading_up_to(n: pypsa.Network, first: int) -> list[_Window]:
    """The earlier windows, if a window that begins at `first` continues them."""
    earlier = _windows.get(id(n), [])
    if not earlier or not earlier[-1].positions[0] < first <= earlier[-1].positions[-1] + 1:
        return []
    before, now = earlier[-1].milp.opf.grid, gather_grid(n, n.snapshots[first : first + 1])
    same_sites = n.has_investment_periods or np.array_equal(before.controllable, now.controllable)
    same_rules = replace(before.rules, history=()) == now.rules
    if not (same_sites and same_rules and before.elements.ports.equals(now.elements.ports)):
        return []
    carries_state = now.rules.couple_snapshots or _state_variables(n)
    if carries_state and not (earlier[-1].is_solved or earlier[-1].finished):
        raise InfeasibleError(
            f"The window that begins at '{before.snapshots[0]}' was not solved "
            f"({earlier[-1].model.termination_condition}), so the next has no state to start from."
        )
    return earlier


def _state_variables(n: pypsa.Network) -> list[str]:
    """The variables from whose values the next window of a rolling horizon starts."""
    present = {
        "StorageUnit-state_of_charge": len(n.storage_units),
        "Store-e": len(n.stores),
        **{f"{component}-p": 1 for component in network.ramped_components(n)},
        **{
            f"{c.name}-status": c.static.committable.any()
            for c in n.components
            if "committable" in c.static
        },
    }
    return [name for name, count in present.items() if count]


@with_tables
def finish(n: pypsa.Network, *, skip_infeasible: bool = False) -> Result:
    """Complete a solve that used the hook: true cost, angles, prices and decisions.

    After `n.optimize.optimize_with_rolling_horizon` it finishes every window. Where some of those
    are infeasible, `skip_infeasible` and the error raised are as for `optimize`.
    """
    network.refuse_scenarios(n)
    windows = _windows.get(id(n), [])
    if not windows or windows[-1].model is not n.model:
        raise InputError(
            "`finish` completes `n.optimize(extra_functionality=gets.extra_functionality)`, and "
            "the network's last solve was not that. `gets.optimize` needs no finishing."
        )
    pending = [window for window in windows if window.finished is None] or windows[-1:]
    is_alone = len(pending) == 1
    beginnings = [*(window.positions[0] for window in pending[1:]), np.inf]
    tallies, schedules, positions = [], [], []
    whole: Schedule = ()
    with network.rollback(n), network.quiet():
        for window, following in zip(pending, beginnings, strict=True):
            model.restore_model_state(n, window.state)
            tally, schedule = _finish_window(n, window, is_alone)
            kept = window.kept_before(following)
            if is_alone and tally.failure:
                window.finished = schedule  # the user has been told, and may go on to the next
            elif not is_alone:
                switching_cost = window.milp.opf.grid.rules.cost(schedule[:kept])
                part = Tally.of_window([tally], kept, switching_cost)
                tally = replace(part, failure=tally.failure)
            tallies.append(tally)
            schedules.append(schedule)
            whole += schedule[:kept]
            positions += window.positions[:kept].tolist()
        failures = [tally.failure for tally in tallies if tally.failure]
        if len(failures) == len(tallies):
            raise InfeasibleError(failures[0])
        grid = pending[0].milp.opf.grid
        if not is_alone:
            grid = gather_grid(n, n.snapshots[positions], grid.rules.history)
        notes = [] if is_alone else [ROLLING]
        result = summarise(n, grid, tallies, whole, Options().gap, pending[0].began, notes)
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


def _finish_window(n: pypsa.Network, window: _Window, is_alone: bool) -> tuple[Tally, Schedule]:
    effort = Effort()
    solution = export.solution_by_label(window.model) if window.is_solved else None
    extracted, is_pinned = _without_hook(n, window, solution)
    opf = extracted.opf
    problem, is_exact = Problem(opf, Options()), window.vid_method == "exact"
    baselines = start_from_baseline(problem, effort)
    if solution is not None:
        values = solution[extracted.matrices.column_labels]
        # Later windows started from this one's storage levels and outputs, so those must stay.
        held = Problem(opf if is_alone else _with_state_at(n, extracted, values), problem.options)
        if is_exact:
            point = point_of(held, window.milp, window.values(), values)
        else:
            point = _repaired(held, window, values, is_needed=not (is_alone and problem.best))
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
        if window.model.termination_condition in ("infeasible", "infeasible_or_unbounded"):
            problem.prove(np.inf)
            failure = make_feasible(problem, effort) or _OWN_CONSTRAINTS
            return Tally.of(conclude(Problem(opf, Options()), baselines, failure)), problem.start
        raise SolverError(
            f"PyPSA's solve ended without an operating point: {window.model.termination_condition}."
        )
    if is_alone:
        if not is_pinned:
            if window.vid_method != "mccormick":  # which is its own bound
                relax(problem, effort)
            if is_exact:
                prune(problem)
            else:
                drop_idle_actions(problem, effort)
        if (bound := bound_with_sets(window.model)) is not None or window.model.solver is not None:
            window.bound = bound
        if window.bound is not None:
            problem.prove_by_milp(window.bound + opf.program.offset)
    least_amounts(problem)
    outcome = conclude(problem, baselines)
    write_point(n, extracted, problem.point, outcome.angles)
    return Tally.of(outcome), problem.point.schedule


def _with_state_at(n: pypsa.Network, extracted: Extracted, values: Array) -> Opf:
    opf = extracted.opf.with_ties_at(values)
    if opf.snapshots > 1:
        return opf
    for name in _state_variables(n):  # a single snapshot shows no ties
        columns = columns_named(n.model, extracted.matrices, name)
        opf = replace(opf, program=opf.program.fixing(columns, values[columns]))
    return opf


def _repaired(problem: Problem, window: _Window, own: Array, is_needed: bool) -> Point | None:
    """Where no baseline can stand in, the devices may leave the approximation's settings."""
    values = window.values()
    point = repaired(problem, window.milp, values, own)
    if point is None and is_needed:
        point = point_of(problem, window.milp, values, own)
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
        for name in ("row_duals", "column_duals", "busbar_duals", "binding")
    }


def _without_hook(
    n: pypsa.Network, window: _Window, solution: Array | None
) -> tuple[Extracted, bool]:
    """The window's model with the hook's variables held, and whether the user's rows use them."""
    matrices = read_matrices(window.model)
    ours = columns_named(window.model, matrices, OURS)
    program = matrices.program.fixing(
        ours, 0.0 if solution is None else np.nan_to_num(solution[matrices.column_labels[ours]])
    )
    cost, quadratic = program.cost.copy(), program.quadratic.copy()
    cost[ours] = 0.0
    quadratic[matrices.column_at[window.quadratics.labels]] = window.quadratics.coefficients
    matrices = replace(matrices, program=replace(program, cost=cost, quadratic=quadratic))
    extracted = extract(n, window.milp.opf.grid, matrices)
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
    windows = _windows.get(id(n), [])
    if windows and windows[-1].finished is None and windows[-1].model is n.model:
        finish(n)
    return (
        reconfigure(n, snapshot)
        if outage is None
        else reconfigure_after(n, snapshot, outage, curative)
    )
