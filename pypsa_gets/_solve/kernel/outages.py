"""Outages, their remedies and their controls, in the form that the kernel reads."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.changes import redispatch_balances
from pypsa_gets._grid.outages.contingencies import (
    LONG,
    NO_REMEDY,
    REDISPATCH,
    SHORT,
    Outage,
    Remedy,
)
from pypsa_gets._model.constraints.curative_controls import Control, lost_units
from pypsa_gets._solve.kernel.compiled.state import CLOSE, OPEN, WEAKEN, Cases, Hour
from pypsa_gets._solve.kernel.hours import Hours

_Change = tuple[int, int, float, float, tuple[int, ...]]  # kind, site, growth, rating left, members


class CaseTable:
    """The outages' own changes come first, and those with a remedy are written after them."""

    def __init__(self, grid: Grid, snapshot: int, outage_of: Array) -> None:
        self._outages = outages = grid.security.outages if grid.contingencies else ()
        self._active, applies = grid.layout(snapshot).active, np.zeros(len(outages), dtype=int)
        applies[grid.outages_in(snapshot) if outages else []] = 1
        lost = np.full(len(outages) + 1, -1)
        lost[outage_of] = np.arange(len(outage_of))
        plain = [[*self._changes(outage, NO_REMEDY, outage_of)] for outage in outages]
        self._ends = np.cumsum([0, *map(len, plain)])
        self.size, self.longest = self._ends[-1], max(map(len, plain), default=0)
        self._plain = _columns([change for own in plain for change in own], 0) | {
            "unit_start": np.cumsum([0, *(len(outage.units) for outage in outages)]),
            "unit": np.array([unit for outage in outages for unit in outage.units], dtype=int),
            "applies": applies,
            "lost": lost[:-1],
        }

    def without_remedies(self) -> Cases:
        cases = Cases(**self._plain, first=self._ends[:-1].repeat(2), last=self._ends[1:].repeat(2))
        cases.has_remedy, cases.has_controls = np.zeros((2, len(self._outages)), dtype=int)
        _list_apart(cases)
        return cases

    def write(
        self, cases: Cases, outage: int, remedy: Remedy, has_controls: bool, susceptance: Array
    ) -> None:
        """Give one outage another remedy."""
        case = 2 * outage + LONG
        cases.first[case], cases.last[case] = self._ends[outage : outage + 2]
        if remedy != NO_REMEDY:
            changes = [*self._changes(self._outages[outage], remedy, susceptance)]
            end = cases.last.max()
            members = cases.member_start[end]
            for name, new in _columns(changes, members).items():
                old = getattr(cases, name)[: members if name == "member" else end]
                setattr(cases, name, np.concatenate([old, new]))
            cases.first[case], cases.last[case] = end, end + len(changes)
        cases.has_controls[outage] = has_controls
        if cases.has_remedy[outage] != (has_remedy := has_controls or remedy != NO_REMEDY):
            cases.has_remedy[outage] = has_remedy
            _list_apart(cases)

    def _changes(self, outage: Outage, remedy: Remedy, susceptance: Array) -> Iterator[_Change]:
        """In an order in which no step makes an island unless the last leaves one."""
        yield from ((CLOSE, move.site, 1.0, 1.0, ()) for move in remedy.moves)
        for action in (action for move in remedy.moves for action in move.state):
            if action.members or self._active[action.site]:
                yield OPEN, action.site, 1.0, 1.0, action.members
        growth = {branch: susceptance[branch] / new for branch, new in remedy.susceptances}
        left = {branch: 1 - share for branch, share in outage.branches}
        for branch in {**growth, **left}:
            own = left.get(branch, 1.0)
            ratio = growth.get(branch, 1.0) / own if own else math.inf
            if self._active[branch] and abs(ratio - 1) > 1e-9:
                yield WEAKEN, branch, ratio, own or 1.0, ()


def _list_apart(cases: Cases) -> None:
    others = np.flatnonzero(cases.applies & (cases.lost < 0) & (cases.has_remedy == 0))
    remedied = np.flatnonzero(cases.applies & cases.has_remedy)
    cases.apart = np.concatenate([2 * others + LONG, 2 * remedied + LONG, 2 * remedied + SHORT])


def _columns(changes: list[_Change], first_member: int) -> dict[str, Array]:
    kind, site, growth, left = np.array([change[:4] for change in changes]).reshape(-1, 4).T
    return {
        "kind": kind,
        "site": site,
        "growth": growth,
        "left": left,
        "member_start": np.cumsum([first_member, *(len(change[4]) for change in changes)]),
        "member": np.array([member for change in changes for member in change[4]]),
    }


class ControlColumn(NamedTuple):
    """What a column moves after an outage: a branch's angle, or a listed unit."""

    outage: int
    kind: str
    item: int
    sign: float


def add_controls(
    hours: Hours, snapshot: int, hour: Hour, controls: list[Control], outage: int, price: float
) -> list[ControlColumn]:
    """Give an hour the columns and rows of an outage's controls, whose reach costs `price`."""
    opf, grid, units = hours.opf, hours.opf.grid, hours.opf.grid.security.redispatch
    first, labels, reach = grid.branch_count + len(hour.cost), list[ControlColumn](), []
    terms: list[tuple[Array, Array]] = []
    rows: list[tuple[Array, Array, float, float]] = []
    for control in controls:
        usable = (
            ~lost_units(opf, grid.security.outages[outage]) if control.kind == REDISPATCH else True
        )
        for item in np.flatnonzero(control.fitted[snapshot] & usable).tolist():
            if units and control.kind == REDISPATCH:
                terms.append((units.elements[item], control.sign * units.effect[snapshot, item]))
            else:
                offset = len(grid.elements) + len(grid.buses) + item
                terms.append((np.array([offset]), np.array([control.sign])))
            for cap in control.caps:
                _, columns, weights = cap.terms(np.array([snapshot * cap.shape[1] + item]))
                places = np.append(
                    grid.branch_count + hours.local(snapshot, columns), first + len(labels)
                )
                rows.append(
                    (places, np.append(-weights, 1.0), -math.inf, cap.constant[snapshot, item])
                )
            labels.append(ControlColumn(outage, control.kind, item, control.sign))
            reach.append(control.reach[item])
    moved = np.array([k for k, label in enumerate(labels) if label.kind == REDISPATCH], dtype=int)
    for balance in redispatch_balances(grid, snapshot) if units else ():
        weights = np.array([labels[k].sign * balance[labels[k].item] for k in moved])
        rows.append((first + moved, weights, 0.0, 0.0))

    nothing = np.zeros(len(labels))
    added = {
        "lower": nothing,
        "upper": reach,
        "cost": price / np.minimum(reach, 1e3),
        "quadratic": nothing,
        "column_branch": nothing - 1,
        "column_outage": nothing + outage,
        "row_lower": [row[2] for row in rows],
        "row_upper": [row[3] for row in rows],
        "row_branch": [-1] * len(rows),
    }
    hour.update(**{name: np.append(getattr(hour, name), new) for name, new in added.items()})
    hour.term_start, hour.term_input, hour.term_weight = _extended(
        hour.term_start, hour.term_input, hour.term_weight, terms
    )
    hour.row_start, hour.row_place, hour.row_weight = _extended(
        hour.row_start, hour.row_place, hour.row_weight, [row[:2] for row in rows]
    )
    return labels


def _extended(
    starts: Array, places: Array, weights: Array, added: list[tuple[Array, Array]]
) -> tuple[Array, Array, Array]:
    own, lengths = slice(starts[0], starts[-1]), [len(each[0]) for each in added]
    return (
        np.append(starts, starts[-1] + np.cumsum(lengths)) - starts[0],
        np.concatenate([places[own], *(each[0] for each in added)]),
        np.concatenate([weights[own], *(each[1] for each in added)]),
    )
