"""What it costs to operate the grid over all its snapshots, under one plan after another."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError
from pypsa_gets._model.building import Menu, Plan
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._studies.investment.candidates import Candidates
from pypsa_gets._studies.investment.convex import ConvexCost, Cut, is_convex, uncongested_costs
from pypsa_gets._studies.investment.searched import SearchedCost
from pypsa_gets._studies.investment.windows import Window, windows_of
from pypsa_gets._studies.options import refuse_checkpoint, solver_options


@dataclass
class Operation:
    """One model of the cost, over all windows.

    Attributes
    ----------
    costs, bounds
        Of the plans solved so far. A cost is infinite where some snapshot cannot be operated.
    """

    menu: Menu
    parts: Sequence[ConvexCost | SearchedCost]
    solved: Callable[[int], object]  # told how many plans
    costs: dict[Plan, float] = field(default_factory=dict)
    bounds: dict[Plan, float] = field(default_factory=dict)

    @property
    def is_convex(self) -> bool:
        return isinstance(self.parts[0], ConvexCost)

    @property
    def snapshots(self) -> int:
        return sum(part.window.static.snapshots for part in self.parts)

    def cut(self, values: Array) -> Cut | None:
        """At any values of the menu's columns if the cost is convex, and else at a plan's."""
        cuts = []
        for part in self.parts:
            if (cut := part.cut(values)) is None:
                return None
            cuts.append(cut)
        self.solved(1)
        costs, slopes, bounds, strains = zip(*cuts, strict=True)
        stacked = sparse.vstack(slopes, format="csr")
        return Cut(np.concatenate(costs), stacked, sum(bounds), np.sum(strains, axis=0))

    def cut_at(self, plan: Plan) -> Cut | None:
        cut = self.cut(self.menu.values(plan))
        cost = math.inf if cut is None else float(cut.costs.sum())
        self.costs[plan] = min(cost, self.costs.get(plan, math.inf))
        self.bounds[plan] = -math.inf if cut is None else cut.bound
        return cut

    def value(self, plans: Iterable[Plan], near: Plan, effort: Budget) -> None:
        """Find the costs of some plans. Those for which the time runs out stay unknown."""
        new = [plan for plan in dict.fromkeys(plans) if plan not in self.costs]
        for batch in [new] * bool(new) if self.is_convex else ([plan] for plan in new):
            values, totals = list(map(self.menu.values, batch)), np.zeros(len(batch))
            for part in self.parts:
                if effort.seconds <= 0:
                    return
                totals += part.costs(values, self.menu.values(near))
            self.costs |= zip(batch, totals.tolist(), strict=True)
            self.solved(len(batch))


@dataclass(frozen=True)
class System:
    """The grid of a study, solved with no candidate built.

    Attributes
    ----------
    bare
        The cut there.
    floor
        The costs with no limit on any branch, in the shape of the cut's.
    """

    windows: list[Window]
    operation: Operation
    options: Options
    bare: Cut
    floor: Array

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        menu: Menu,
        arguments: Mapping[str, Any],
        effort: Budget,
        solved: Callable[[int], object] = lambda count: None,
    ) -> "System":
        refuse_checkpoint(arguments)
        options, windows = solver_options(arguments), windows_of(candidates, menu, arguments)
        parts: list[Any] = [SearchedCost(window, options, effort) for window in windows]
        if all(map(is_convex, windows)):
            parts = [ConvexCost.held(window, options) for window in windows]
        operation = Operation(menu, parts, solved)
        if (bare := operation.cut_at(frozenset())) is None:
            opf = next(p for p in parts if p.cut(np.zeros(menu.columns)) is None).window.static
            raise InfeasibleError(
                f"Without the devices, snapshot '{opf.grid.snapshots[0]}'"
                f"{' or a later one' * (opf.snapshots > 1)} cannot be operated, so their "
                "saving is not defined. `add_load_shedding` (--voll) gives it a price."
            )
        floor = np.concatenate([uncongested_costs(window, options) for window in windows])
        return cls(windows, operation, options, bare, np.minimum(floor, bare.costs))

    @property
    def cost(self) -> float:
        return float(self.bare.costs.sum())

    @property
    def noise(self) -> float:
        """Savings below this are rounding."""
        return 1e-8 * abs(self.cost) + 1e-7

    def modelled(
        self, model: Callable[[Window, Options], ConvexCost], effort: Budget
    ) -> "System | None":
        """With a convex model of the cost, if there is time and ratings only move limits."""
        if effort.seconds <= 0 or not all(window.is_linear for window in self.windows):
            return None
        parts = [model(window, self.options) for window in self.windows]
        operation = Operation(self.operation.menu, parts, self.operation.solved)
        bare = operation.cut_at(frozenset())
        return bare and replace(self, operation=operation, bare=bare)
