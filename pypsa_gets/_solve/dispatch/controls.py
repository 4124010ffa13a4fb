"""The columns of one outage's curative controls in a linear program."""

import math
from collections import defaultdict

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.changes import redispatch_balances
from pypsa_gets._grid.outages.contingencies import REDISPATCH, Outage
from pypsa_gets._model.constraints.curative_controls import Control, lost_units
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.post_outage import PostOutage
from pypsa_gets._solve.solvers.editable import EditableLP, Entries, summed

_NOTHING = 1e-9


class Controls:
    """`price` is what a control's whole reach costs."""

    def __init__(
        self,
        lp: EditableLP,
        opf: Opf,
        levers: list[Control],
        snapshot: int,
        outage: Outage,
        price: float,
    ) -> None:
        self._grid, self._snapshot = opf.grid, snapshot
        self._parts: list[tuple[Control, Array, Array]] = []  # with its items and their columns
        rows: list[Entries] = []
        upper: list[float] = []
        for lever in levers:
            usable = ~lost_units(opf, outage) if lever.kind == REDISPATCH else True
            items = np.flatnonzero(lever.fitted[snapshot] & usable)
            reach = lever.reach[items]
            columns = np.array(
                [lp.add_column({}, price / min(r, 1e3)) for r in reach.tolist()], dtype=int
            )
            lp.bound_columns(columns, 0 * columns.astype(float), reach)
            self._parts.append((lever, items, columns))
            for cap in lever.caps:
                for item, column in zip(items.tolist(), columns.tolist(), strict=True):
                    _, own, weights = cap.terms(np.array([snapshot * cap.shape[1] + item]))
                    rows.append({column: 1.0, **summed(own, -weights)})
                    upper.append(cap.constant[snapshot, item])
        lower = [-math.inf] * len(rows)
        for balance in (
            redispatch_balances(opf.grid, snapshot) if opf.grid.security.redispatch else ()
        ):
            rows.append(self._entries(None, balance))
        lower, upper = (
            np.pad(side, (0, len(rows) - len(side))).tolist() for side in (lower, upper)
        )
        lp.bound_rows(np.array(lp.add_rows(rows), dtype=int), np.array(lower), np.array(upper))

    def entries(self, post_outage: PostOutage, branch: int) -> dict[int, float]:
        """What each column adds to a branch's flow."""
        by_unit = None
        if units := self._grid.security.redispatch:
            by_unit = (
                post_outage.by_injection(branch)[units.elements] * units.effect[self._snapshot]
            ).sum(axis=1)
        return self._entries(post_outage.by_offset(branch), by_unit)

    def amounts(self, values: Array) -> tuple[tuple[str, int, float], ...]:
        net: dict[tuple[str, int], float] = defaultdict(float)
        for lever, items, columns in self._parts:
            moved = np.flatnonzero(columns < len(values))
            for k in moved[values[columns[moved]] != 0].tolist():
                net[lever.kind, int(items[k])] += lever.sign * values[columns[k]]
        return tuple((*key, float(amount)) for key, amount in net.items() if abs(amount) > _NOTHING)

    def _entries(self, by_branch: Array | None, by_unit: Array | None) -> dict[int, float]:
        entries: dict[int, float] = {}
        for lever, items, columns in self._parts:
            if (weights := by_unit if lever.kind == REDISPATCH else by_branch) is not None:
                kept = np.abs(weights[items]) > 1e-9
                entries |= zip(
                    columns[kept].tolist(),
                    (lever.sign * weights[items[kept]]).tolist(),
                    strict=True,
                )
        return entries
