"""The flows after any one outage and its curative actions, as a linear map of the intact state.

Flows f that are in balance stay so if the change of injections Δp is sent by the PTDF H. Offsets
that change by Δδ, such as those of breakers that close, move them by R·Δδ. Then the breakers and
lost branches A take the angles that stop the power through them:

    g = f + H·Δp + R·Δδ        f′ = g − R·A·(AᵀR·A − D)⁻¹·(Aᵀg + what units on busbar 2 inject)
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.flows.factors import Factors, signs_of
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.changes import injection_change, pickup, remaining, shift_change
from pypsa_gets._grid.outages.contingencies import NO_REMEDY, Outage, Remedy
from pypsa_gets._grid.topology.actions import Action, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.screening import Screen
from pypsa_gets._solve.solvers.editable import summed


class Intact(NamedTuple):
    """A snapshot before the outage."""

    flow: Array
    injection: Array  # by element
    angle: Callable[[Action], float]  # across a breaker


class PostOutage:
    """Raises IslandError if the outage, or its remedy, cuts something off."""

    def __init__(
        self,
        grid: Grid,
        snapshot: int,
        screen: Screen,
        before: Topology,
        outage: Outage,
        remedy: Remedy,
    ) -> None:
        self.grid, self.snapshot, self.screen = grid, snapshot, screen
        self.outage, self.remedy = outage, remedy
        self.topology = after = remedy.topology(before)
        active, idle = grid.layout(snapshot).active, {a.site for a in after}
        self.undone = sorted(a for a in before - after if a.members or active[a.site])
        self.remaining = remaining(grid, outage)
        growth = {branch: screen.susceptance[branch] / new for branch, new in remedy.susceptances}
        for branch, share in outage.branches:
            growth[branch] = growth.get(branch, 1.0) / (1 - share) if share < 1 else math.inf
        idle |= grid.lone_branches(after)
        self.growth = {
            b: ratio
            for b, ratio in growth.items()
            if active[b] and b not in idle and abs(ratio - 1) > 1e-9
        }
        self.factors = Factors(grid, snapshot, screen.response, after, self.growth)
        self._new = [k for k, action in enumerate(self.factors.actions) if action not in before]

    def state(self, intact: Intact, amounts: Remedy = NO_REMEDY) -> tuple[Array, Array]:
        """The flows by branch and the injections by element, with some controls moved."""
        grid, factors, elements = self.grid, self.factors, self.grid.elements
        flow = intact.flow
        own = intact.injection - lookup(flow, elements.branch) * elements.sign
        change = injection_change(grid, self.snapshot, self.outage, amounts, own)
        if change is not None:
            own = own + change
            flow = flow + self.screen.transfers.flows(
                np.bincount(elements.bus, change, len(grid.buses))
            )
        if self.undone or amounts.amounts:
            offsets, (cut, signs) = shift_change(grid, amounts), self._undone_signs
            np.subtract.at(
                offsets, cut, np.array([intact.angle(action) for action in self.undone]) @ signs
            )
            flow = flow + self.screen.response.times(offsets)
        whose, members = self._members
        through = factors.signs @ flow[factors.cut] + np.bincount(
            whose, own[members], len(factors.actions)
        )
        flow = flow - through @ factors.relief
        return flow, own + lookup(flow, elements.branch) * elements.sign

    def terms(self, branch: int) -> tuple[dict[int, float], dict[int, float], dict[Action, float]]:
        """A branch's flow, as weights on the intact flows, injections and breaker angles."""
        factors, flows, injections = self.factors, {branch: 1.0}, dict[int, float]()
        for row in self._new:
            action, weight = factors.actions[row], -float(factors.relief[row, branch])
            injections |= dict.fromkeys(action.members, weight)
            if not action.members:
                flows[action.site] = flows.get(action.site, 0.0) + weight
        if self.outage.units:
            effect = self.by_injection(branch)
            for unit in self.outage.units:
                injections[unit] = injections.get(unit, 0.0) - effect[unit]
        if not self.undone:
            return flows, injections, {}
        cut, signs = self._undone_signs
        by_angle = -signs @ self.by_offset(branch)[cut]
        return flows, injections, dict(zip(self.undone, by_angle.tolist(), strict=True))

    def row(
        self, opf: Opf, branch: int, angle_column: Callable[[Action], int]
    ) -> tuple[dict[int, float], float]:
        """`terms` by column of a linear program, and their constant."""
        flows, injections, angles = self.terms(branch)
        entries = {int(opf.flow[self.snapshot, own]): weight for own, weight in flows.items()}
        entries |= {angle_column(action): weight for action, weight in angles.items()}
        if not injections:
            return entries, 0.0
        elements, weights = np.array(list(injections)), np.array(list(injections.values()))
        whose, columns, own = opf.injection_terms(self.snapshot, elements)
        for column, weight in summed(columns, own * weights[whose]).items():
            entries[column] = entries.get(column, 0.0) + weight
        return entries, float(opf.injection.constant[self.snapshot, elements] @ weights)

    def by_offset(self, branch: int) -> Array:
        """By branch: what a degree of offset, added after the outage, adds to this one's flow."""
        return np.asarray(self.factors.rows(np.array([branch]))[0])

    def by_injection(self, branch: int) -> Array:
        """By element: the same for one MW, which the others of its island make room for."""
        factors, weights = self.factors, np.zeros(self.grid.branch_count)
        np.subtract.at(weights, factors.cut, factors.relief[:, branch] @ factors.signs)
        weights[branch] += 1.0
        effect = self.screen.transfers.by_bus(weights)[self.grid.elements.bus]
        whose, members = self._members
        effect[members] -= factors.relief[whose, branch]
        island, shares = pickup(self.grid, self.snapshot, self.outage)
        return np.asarray(effect - np.bincount(island, effect * shares)[island])

    @cached_property
    def _undone_signs(self) -> tuple[Array, Array]:
        return signs_of(self.grid.elements, self.undone)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        pairs = [(k, e) for k, action in enumerate(self.factors.actions) for e in action.members]
        whose, members = np.array(pairs, dtype=int).reshape(-1, 2).T
        return whose, members
