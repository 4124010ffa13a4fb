"""Products of variables and special ordered sets, which only a solver's own model can hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError, import_extra
from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.solvers.backends import Backend, Gurobi, Limits, Solution
from pypsa_gets._solve.solvers.options import beneath

_FEW_NODES = 10  # too few to repay SCIP's tightening of bounds by LPs


@dataclass(frozen=True)
class Extras:
    """What a `Program` cannot say."""

    products: Array = field(default_factory=lambda: np.zeros((0, 3), dtype=int))  # w = a·b
    sets: Sequence[Array] = ()  # of type 2; Gurobi only
    found: Callable[[float], None] = lambda cost: None  # told of each incumbent


class NativeGurobi(Gurobi):
    def __init__(self, options: Mapping[str, Any], extras: Extras) -> None:
        super().__init__("gurobi", beneath(options, {"NonConvex": 2}))
        self.extras = extras

    def _amend(self, model: Any, x: Any, program: Program) -> bool:
        if len(curved := np.flatnonzero(program.quadratic)):
            squares = (program.quadratic[curved] * x[curved]) @ x[curved]
            model.setObjective(program.cost @ x + program.offset + squares)
        columns = x.tolist()
        for product, first, second in self.extras.products.tolist():
            model.addQConstr(columns[first] * columns[second] == columns[product])
        for members in self.extras.sets:
            model.addSOS(2, [columns[member] for member in members])
        return True

    def _found(self, cost: float) -> None:
        self.extras.found(cost)


class NativeScip(Backend):
    def __init__(self, options: Mapping[str, Any], extras: Extras) -> None:
        super().__init__("scip", options)
        self.extras = extras

    def solve(self, program: Program, limits: Limits) -> Solution:
        scip = import_extra("pyscipopt", "scip")
        model = scip.Model()
        model.hideOutput()
        x = self._load(scip, model, program)
        if limits.start is not None and len(limits.start[0]):
            start = model.createPartialSol()
            for column, value in zip(*limits.start, strict=True):
                model.setSolVal(start, x[column], value)
            model.addSol(start)
        ours = {
            "limits/gap": limits.gap,
            "limits/time": min(limits.budget.seconds, model.infinity()),
            "limits/totalnodes": -1 if limits.nodes is None else limits.nodes,
            "heuristics/completesol/maxunknownrate": 1.0,
        }
        if limits.nodes is not None and limits.nodes < _FEW_NODES:
            ours["propagating/obbt/freq"] = -1
        for option, value in {**ours, **self.options}.items():
            try:
                model.setParam(option, value)
            except (KeyError, ValueError, TypeError) as error:
                raise SolverError(f"SCIP has no option '{option}' that takes {value!r}.") from error
        model.includeEventhdlr(self._watcher(scip, limits), "watcher", "Incumbents and stops")
        model.optimize()

        status = model.getStatus()
        if status == "userinterrupt":  # SCIP takes Ctrl-C for itself while it runs
            limits.budget.stop.request()
        if status in ("infeasible", "inforunbd"):
            return Solution("infeasible")
        bound = model.getDualbound()
        bound = -math.inf if model.isInfinity(abs(bound)) else bound
        if not model.getNSols():
            return Solution("stopped", bound=bound)
        best = model.getBestSol()
        values = np.array([best[column] for column in x])
        is_optimal = status in ("optimal", "gaplimit")
        return Solution(
            "optimal" if is_optimal else "stopped", values, program.objective(values), bound
        )

    def _load(self, scip: Any, model: Any, program: Program) -> list[Any]:
        x = [
            model.addVar(vtype="I" if is_integer else "C", lb=low, ub=high, obj=cost)
            for is_integer, low, high, cost in zip(
                program.integer, program.lower, program.upper, program.cost, strict=True
            )
        ]
        model.addObjoffset(program.offset)
        matrix = program.matrix
        columns, weights = matrix.indices.tolist(), matrix.data.tolist()
        for (first, last), low, high in zip(
            pairwise(matrix.indptr), program.row_lower, program.row_upper, strict=True
        ):
            terms = scip.quicksum(weights[k] * x[columns[k]] for k in range(first, last))
            model.addCons(scip.ExprCons(terms, lhs=low, rhs=high))
        for column in np.flatnonzero(program.quadratic):  # SCIP's objective must be linear
            square = program.quadratic[column] * x[column] * x[column]
            model.addCons(square <= model.addVar(obj=1.0))
        for product, first, second in self.extras.products.tolist():
            model.addCons(x[first] * x[second] == x[product])
        return x

    def _watcher(self, scip: Any, limits: Limits) -> Any:
        events, found = scip.SCIP_EVENTTYPE, self.extras.found

        class Watcher(scip.Eventhdlr):  # type: ignore[misc, name-defined]
            def eventinit(self) -> None:
                for kind in (events.BESTSOLFOUND, events.NODESOLVED, events.LPEVENT):
                    self.model.catchEvent(kind, self)

            def eventexec(self, event: Any) -> None:
                if event.getType() == events.BESTSOLFOUND:
                    found(self.model.getSolObjVal(self.model.getBestSol()))
                elif limits.budget.stop.requested:
                    self.model.interruptSolve()

        return Watcher()
