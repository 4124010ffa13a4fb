"""Linear and mixed-integer programs on HiGHS, on Gurobi, and on linopy's other solvers."""

import locale
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import highspy
import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError, import_extra
from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.options import beneath, new_highs, option_names

Status = Literal["optimal", "stopped", "infeasible", "unbounded"]

_USUAL_GAP = 1e-4  # the default of the solvers that have one
# What to change, one after another, while HiGHS ends without a verdict.
_HIGHS_RETRIES: tuple[dict[str, str], ...] = (
    {"presolve": "off", "run_crossover": "on"},
    {"solver": "ipm"},
    {"solver": "simplex"},
)


@dataclass(frozen=True)
class Solution:
    status: Status
    values: Array | None = None
    objective: float = math.inf
    bound: float = -math.inf
    row_duals: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Limits:
    """What may end a solve early, and where a mixed-integer one starts."""

    gap: float
    budget: Budget = field(default_factory=Budget)
    nodes: int | None = None
    start: tuple[Array, Array] | None = None  # integer columns and their values
    good_enough: Callable[[float], bool] = lambda bound: False  # asked with each new bound
    interior: bool = False


@contextmanager
def _plain_locale() -> Iterator[None]:
    """Importing pypowsybl sets a locale that PySCIPOpt may be unable to put back after a file."""
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


class Backend:
    """Solves programs. One that shares its matrix with the last may start from that solution."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self.options = name, options

    def solve(self, program: Program, limits: Limits) -> Solution:
        is_mixed = bool(program.integer.any())
        if self.name == "scip" and not is_mixed:  # its duals are those of a presolved problem
            return Highs("highs", {"threads": 1}).solve(program, limits)
        is_empty = np.diff(program.matrix.indptr) == 0
        if (is_empty & ((program.row_lower > 1e-9) | (program.row_upper < -1e-9))).any():
            return Solution("infeasible")  # linopy would drop such a row
        from pypsa_gets._model.lp import export  # heavy, and worker processes seldom need it

        model, labels, row_labels = export.to_linopy(program)
        options = self._options(limits, is_mixed)
        try:
            with _plain_locale():
                _, condition = model.solve(self.name, progress=False, **options)
        except Exception as error:
            # linopy reads a solution from SCIP even if a limit left it without one.
            if self.name == "scip" and isinstance(error, IndexError | Warning):
                return Solution("stopped")
            raise SolverError(f"The solver '{self.name}' failed: {error}") from error
        if "infeasible" in condition or condition == "unbounded":
            return Solution("unbounded" if condition == "unbounded" else "infeasible")
        is_optimal = condition == "optimal"
        if model.status != "ok" or not (is_optimal or is_mixed or condition == "suboptimal"):
            return Solution("stopped")
        status: Status = "optimal" if is_optimal else "stopped"
        values = export.solution_by_label(model)[labels]
        objective = program.objective(values)
        if not is_mixed:
            duals = export.duals_by_label(model)[row_labels].sum(axis=0)
            return Solution(
                status, values, objective, objective if is_optimal else -math.inf, duals
            )
        if self.name == "scip":
            bound = model.solver_model.getDualbound()
        else:
            bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
        if bound is None:
            name = (option_names(self.name).gap or "").lower()
            gap = next((float(v) for k, v in options.items() if k.lower() == name), _USUAL_GAP)
            own = objective - program.offset
            bound = own - gap * abs(own) if is_optimal else -math.inf
        return Solution(status, values, objective, bound + program.offset)

    def _options(self, limits: Limits, is_mixed: bool) -> dict[str, Any]:
        """Our limits in the solver's words, and then the user's."""
        names = option_names(self.name)
        ours = {
            names.seconds: max(math.ceil(limits.budget.seconds), 1)
            if limits.budget.timed
            else None,
            names.gap: min(limits.gap, 1.0) if is_mixed else None,
            names.nodes: limits.nodes,
        }
        return beneath(self.options, ours | dict.fromkeys(names.off, 0))


def load_highs(program: Program, options: Mapping[str, Any]) -> highspy.Highs:
    highs = new_highs(options)
    matrix = program.matrix
    status = highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        program.offset,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        program.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError(
            "HiGHS refused the model: it holds a missing, infinite or huge coefficient."
        )
    return highs


class Highs(Backend):
    _highs: highspy.Highs
    _matrix: Any = None

    def solve(self, program: Program, limits: Limits) -> Solution:
        # HiGHS fixes its thread count at the first solve of each thread that calls it.
        with ThreadPoolExecutor(1) as fresh:
            return fresh.submit(self._solve, program, limits).result()

    def _solve(self, program: Program, limits: Limits) -> Solution:
        is_mixed = bool(program.integer.any())
        highs = self._load(program, limits, is_mixed)
        kinds = highspy.HighsModelStatus
        undecided = (kinds.kUnboundedOrInfeasible, kinds.kUnknown, kinds.kNotset)
        failed = (kinds.kSolveError, kinds.kPostsolveError)
        highs.run()
        for changes in _HIGHS_RETRIES:
            if highs.getModelStatus() not in (*undecided, *failed):
                break
            highs.clearSolver()
            for option, value in changes.items():
                highs.setOptionValue(option, value)
            highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status in (kinds.kInfeasible, kinds.kUnboundedOrInfeasible, kinds.kUnbounded):
            return Solution("unbounded" if status == kinds.kUnbounded else "infeasible")
        is_optimal = status in (kinds.kOptimal, kinds.kModelEmpty)
        bound = info.objective_function_value if is_optimal else -math.inf
        if is_mixed:
            bound = info.mip_dual_bound
        elif status == kinds.kOptimal and not highs.getBasis().valid:
            # Without crossover the cost lies above the optimum, by the gap to the dual at most.
            bound -= info.primal_dual_objective_error * (1 + 2 * abs(bound))
        has_incumbent = is_mixed and info.primal_solution_status == highspy.kSolutionStatusFeasible
        if not (is_optimal or has_incumbent):
            return Solution("stopped", bound=bound)
        found = highs.getSolution()
        return Solution(
            "optimal" if is_optimal else "stopped",
            np.array(found.col_value),
            info.objective_function_value,
            bound,
            np.array(found.row_dual),
        )

    def _load(self, program: Program, limits: Limits, is_mixed: bool) -> highspy.Highs:
        if program.matrix is self._matrix and not is_mixed:
            highs = self._highs
            rows, columns = (np.arange(count, dtype=np.int32) for count in program.matrix.shape)
            highs.changeColsCost(len(columns), columns, program.cost)
            highs.changeColsBounds(len(columns), columns, program.lower, program.upper)
            highs.changeRowsBounds(len(rows), rows, program.row_lower, program.row_upper)
            highs.changeObjectiveOffset(program.offset)
            highs.setOptionValue("solver", "choose")  # no other method starts from a basis
            return highs
        options: dict[str, Any] = {"mip_rel_gap": limits.gap, "time_limit": limits.budget.seconds}
        if limits.interior and not is_mixed:
            options["solver"] = "ipm"
        if limits.nodes is not None:
            options["mip_max_nodes"] = limits.nodes
        options |= self.options
        if is_mixed:  # under a method for linear programs, HiGHS may drop the integrality
            options |= {"solver": "choose", "run_crossover": "on"}
        highs = self._highs = load_highs(program, options)
        self._matrix = None if is_mixed else program.matrix
        if is_mixed:
            if limits.start is not None:
                highs.setSolution(len(limits.start[0]), *limits.start)

            def check(event: Any) -> None:
                bound = event.data_out.mip_dual_bound
                if limits.budget.stop.requested or limits.good_enough(bound):
                    event.interrupt()

            highs.cbMipInterrupt.subscribe(check)
        return highs


class Gurobi(Backend):
    def solve(self, program: Program, limits: Limits) -> Solution:
        gurobipy = import_extra("gurobipy", "gurobi")
        try:
            with (
                gurobipy.Env(params={"OutputFlag": 0, **self.options}) as env,
                gurobipy.Model(env=env) as model,
            ):
                return self._solve(gurobipy.GRB, model, program, limits)
        except gurobipy.GurobiError as error:
            if error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise SolverError(f"Gurobi failed: {error}") from error
            rows, columns = program.matrix.shape
            raise SolverError(
                f"With {columns:,} variables and {rows:,} constraints the model has outgrown the "
                "size-limited Gurobi licence. Use solver_name='highs', or a full licence."
            ) from error

    def _solve(self, grb: Any, model: Any, program: Program, limits: Limits) -> Solution:
        kinds = np.where(program.integer, "I", "C")
        x = model.addMVar(len(kinds), program.lower, program.upper, program.cost, kinds)
        model.ObjCon = program.offset
        low, high = program.row_lower, program.row_upper
        sides = [
            (np.flatnonzero(low == high), "=", low),
            (np.flatnonzero((low != high) & np.isfinite(low)), ">", low),
            (np.flatnonzero((low != high) & np.isfinite(high)), "<", high),
        ]
        added = [
            (rows, model.addMConstr(program.matrix[rows], x, sense, rhs[rows]))
            for rows, sense, rhs in sides
            if len(rows)
        ]
        is_mixed = self._amend(model, x, program) or bool(program.integer.any())
        ours = {
            "MIPGap": limits.gap,
            "TimeLimit": limits.budget.seconds,
            "NodeLimit": limits.nodes,
            "DualReductions": 0,
        }
        for option, value in ours.items():
            if value is not None and option.lower() not in map(str.lower, self.options):
                model.setParam(option, value)
        if is_mixed and limits.start is not None and len(limits.start[0]):
            x[limits.start[0]].Start = limits.start[1]

        def is_proven(where: int) -> bool:
            if where == grb.Callback.MIPSOL:
                self._found(model.cbGet(grb.Callback.MIPSOL_OBJ))
            return where == grb.Callback.MIP and limits.good_enough(
                model.cbGet(grb.Callback.MIP_OBJBND)
            )

        self._optimize(grb, model, limits, is_proven if is_mixed else None)
        if model.Status in (grb.INFEASIBLE, grb.INF_OR_UNBD, grb.UNBOUNDED):
            return Solution("unbounded" if model.Status == grb.UNBOUNDED else "infeasible")
        is_optimal = model.Status == grb.OPTIMAL
        bound = model.ObjVal if is_optimal else -math.inf
        bound = getattr(model, "ObjBound", bound) if is_mixed else bound
        # A barrier that stalls near the optimum has a point and prices, but proves nothing.
        if not (is_optimal or ((is_mixed or model.Status == grb.SUBOPTIMAL) and model.SolCount)):
            return Solution("stopped", bound=bound)
        duals = np.zeros(len(low))
        for rows, constraints in () if is_mixed else added:
            duals[rows] += constraints.Pi
        return Solution("optimal" if is_optimal else "stopped", x.X, model.ObjVal, bound, duals)

    def _amend(self, model: Any, x: Any, program: Program) -> bool:
        """Add what is not linear. Returns whether that makes the solve a search."""
        return False

    def _found(self, cost: float) -> None:
        """Told of each incumbent."""

    @staticmethod
    def _optimize(grb: Any, model: Any, limits: Limits, ends: Callable[[int], bool] | None) -> None:
        """Run until `ends` says so in a callback, or the user does. Without it, run to the end."""
        ended = False

        def watch(running: Any, where: int) -> None:
            nonlocal ended
            if ends and (ends(where) or limits.budget.stop.requested):
                ended = True
                running.terminate()

        model.optimize(watch if ends else None)
        if model.Status == grb.INTERRUPTED and not ended:  # Gurobi takes Ctrl-C for itself
            limits.budget.stop.request()
            if not ends:
                model.optimize()


def backend(name: str, options: Mapping[str, Any]) -> Backend:
    kinds: dict[str, type[Backend]] = {"highs": Highs, "gurobi": Gurobi}
    return kinds.get(name, Backend)(name, options)
