"""A linear program's outage rows over all its snapshots."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.flows.factors import IslandError
from pypsa_gets._grid.outages.contingencies import Playbooks
from pypsa_gets._grid.topology.actions import Action, Schedule
from pypsa_gets._model.constraints.curative_controls import controls_of
from pypsa_gets._model.formulations import GridModel
from pypsa_gets._model.technologies.combined import Settings, effect_of
from pypsa_gets._solve.dispatch.outage_rows import OutageRows, Solved
from pypsa_gets._solve.dispatch.post_outage import Intact
from pypsa_gets._solve.solvers.editable import EditableLP


class Secured:
    """`angle_column(snapshot, action)` is the column of an open breaker's angle."""

    def __init__(
        self,
        lp: EditableLP,
        model: GridModel,
        held: Settings,
        angle_column: Callable[[int, Action], int],
        lever_price: float = 0.0,
    ) -> None:
        self._lp, self._opf, self._angle_column = lp, model.opf, angle_column
        opf, controls = model.opf, controls_of(model.opf, model.offsets)
        susceptance = effect_of(held, opf.flow.shape).susceptance
        self.snapshots = [
            OutageRows(lp, opf, t, susceptance[t], controls, partial(angle_column, t), lever_price)
            for t in range(opf.snapshots)
        ]
        self.is_whole = all(rows.screen.is_whole for rows in self.snapshots)

    def load(self, schedule: Schedule, playbooks: Playbooks) -> bool:
        """False if some outage would cut something off."""
        try:
            for rows, topology, playbook in zip(self.snapshots, schedule, playbooks, strict=True):
                rows.load(topology, playbook)
        except IslandError:
            return False
        return True

    @property
    def playbooks(self) -> Playbooks:
        return tuple(rows.playbook for rows in self.snapshots)

    def solved(self, values: Array) -> list[Solved]:
        opf, own = self._opf, self._opf.recourse
        limits = opf.limits(values)
        parts = opf.flow_values(values), opf.injection.value(values), own.overload.value(values)

        def angle(snapshot: int, action: Action) -> float:
            return float(values[self._angle_column(snapshot, action)])

        return [
            Solved(Intact(flow, injection, partial(angle, t)), limits[t], overload, values)
            for t, (flow, injection, overload) in enumerate(zip(*parts, strict=True))
        ]

    def add_broken(self, values: Array, thorough: bool) -> bool | None:
        """Whether rows were added. None if some outage would cut something off."""
        try:
            pairs = zip(self.snapshots, self.solved(values), strict=True)
            return sum(rows.add_broken(solved, thorough) for rows, solved in pairs) > 0
        except IslandError:
            return None

    def tidy(self, always: bool) -> None:
        """Release slack rows. Unless `always`, only where there are many."""
        due = [rows for rows in self.snapshots if always or rows.is_crowded]
        basic = set(self._lp.basic.tolist()) if due else set()
        for rows in due:
            rows.tidy(self._lp.row_duals, basic)

    def remember(self, row_duals: Array) -> None:
        for rows in self.snapshots:
            rows.tidy(row_duals, None)

    def binding(self, row_duals: Array) -> Array:
        """Rows of snapshot, outage, stage, branch and price."""
        found = [
            (rows.snapshot, *limit[:3], price)
            for rows in self.snapshots
            for limit, price in rows.prices(row_duals).items()
        ]
        return np.array(found, dtype=float).reshape(-1, 5)
