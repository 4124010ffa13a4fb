"""Gather a network's outages, emergency ratings and curative freedoms."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array, scaled
from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._grid.flows.bridges import bridges
from pypsa_gets._grid.grid import Grid, Layout
from pypsa_gets._grid.outages.contingencies import (
    GROUP,
    Contingencies,
    Curative,
    Outage,
    Redispatch,
)
from pypsa_gets._grid.outages.zones import Zones
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.topology.actions import Action
from pypsa_gets._model.technologies.combined import ratings_in_use, without_ratings
from pypsa_gets._model.technologies.layouts import outages_by_breakers, stored_switchgear
from pypsa_gets._network.bridge.pickup import left_to_pick_up, pickup_shares

_FAILING = (*schema.BRANCH_COMPONENTS, "Generator", "Link")


def has_contingencies(n: pypsa.Network) -> bool:
    columns = (
        schema.column(n, c, schema.OUTAGE)
        for c in _FAILING
        if schema.OUTAGE in n.components[c].static
    )
    return bool(schema.settings(n).get("groups")) or any(column.any() for column in columns)


def with_contingencies(n: pypsa.Network, grid: Grid, every_branch: bool = False) -> Grid:
    """With `every_branch`, the outages are those of a bare `add_contingencies(n)`.

    Snapshots in which different outages apply get a layout each.
    """
    stored, outage = schema.settings(n), OutageMaker(n, grid)
    outages = (
        [outage(*label) for label in grid.branches]
        if every_branch
        else [
            *(
                outage(c, name)
                for c in _FAILING
                for name, kind in schema.column(n, c, schema.OUTAGE).items()
                if kind
            ),
            *(outage(GROUP, name) for name in stored.get("groups", {})),
        ]
    )
    outages = [each for each in outages if each.branches or each.units]
    limits, curative = _limits(n, grid.snapshots), _curative(n, grid)
    moves_power = any(each.units for each in outages) or bool(curative and curative.redispatch)
    shares = pickup_shares(n, grid, by_hour=moves_power)
    layouts, applies, layout_of = list[Layout](), list[Array](), grid.layout_of.copy()
    for layout in np.unique(grid.layout_of):
        hours = np.flatnonzero(grid.layout_of == layout)
        is_whole = _leaves_grid_whole(grid, hours[0], outages)
        patterns: dict[bytes, int] = {}
        for t, is_covered in zip(hours, _is_made_up_for(grid, hours, outages, shares), strict=True):
            layout_of[t] = patterns.setdefault(is_covered.tobytes(), len(layouts))
            if layout_of[t] == len(layouts):
                layouts.append(grid.layouts[layout])
                applies.append(is_whole & is_covered)
    contingencies = Contingencies(
        outages=tuple(outages),
        applies=np.array(applies),
        limits=limits.pop(frozenset()),
        derated=limits,
        shares=shares,
        overload_cost=stored.get("overload_cost"),
        weights=network.cost_weights(n, grid.snapshots, False),
        curative=curative,
    )
    return replace(grid, layouts=tuple(layouts), layout_of=layout_of, contingencies=contingencies)


class OutageMaker:
    """Makes the outage of a component or a group, as declared. What is inactive cannot be lost."""

    def __init__(self, n: pypsa.Network, grid: Grid) -> None:
        self._n, self._groups = n, schema.settings(n).get("groups", {})
        self._branch = {label: k for k, label in enumerate(grid.branches)}
        self._in_service = np.asarray(grid.active.any(axis=0))
        self._circuit = 1 / np.maximum(schema.branch_column(n, "num_parallel", 1.0), 1.0)
        self._is_whole = schema.branch_column(n, schema.OUTAGE) == 2
        self._units: dict[tuple[str, str], list[int]] = {}
        for element, label in enumerate(grid.elements.leaders):
            self._units.setdefault(label[:2], []).append(element)
        self._by_breakers = outages_by_breakers(n)
        gear = stored_switchgear(n, n.buses.index) if self._by_breakers else None
        self._zones = gear and Zones(grid, gear)

    def __call__(self, component: str, name: str) -> Outage:
        if component == GROUP and name not in self._groups:
            raise InputError(f"The network has no group of outages named '{name}'.")
        group = self._groups[name] if component == GROUP else {"members": [(component, name)]}
        branches, units = [], []
        for label in ((kind, member) for kind, member in group["members"]):
            if (branch := self._branch.get(label)) is not None:
                share = 1.0 if group.get("whole", self._is_whole[branch]) else self._circuit[branch]
                branches += [(branch, float(share))] * bool(self._in_service[branch])
            elif label[0] in _FAILING and label[1] in self._n.components[label[0]].static.index:
                units += self._units.get(label, [])
            else:
                owner = f", which group '{name}' holds" * (component == GROUP)
                raise InputError(
                    f"The network has no {label[0]} '{label[1]}' that can fail{owner}."
                )
        outage = Outage(component, name, tuple(branches), tuple(units))
        if self._zones and (component, name) in self._by_breakers:
            return self._zones.widened(outage)
        return outage


def _leaves_grid_whole(grid: Grid, snapshot: int, outages: list[Outage]) -> Array:
    layout, start = grid.layout(snapshot), grid.rules.start
    lone = grid.lone_branches(start)
    parting = set(bridges(grid.wiring(snapshot, start), layout.references)) - lone

    def applies(outage: Outage) -> bool:
        lost = {branch for branch, share in outage.branches if share == 1} - lone
        if len(lost) > 1:
            parts = grid.wiring(snapshot, start.union(map(Action, lost))).islands().max() + 1
            if parts > len(layout.references):
                return False
        can_happen = bool(outage.units) or any(layout.active[b] for b, _ in outage.branches)
        return can_happen and not lost & parting

    return np.array(list(map(applies, outages)), dtype=bool)


def _is_made_up_for(grid: Grid, hours: Array, outages: list[Outage], shares: Array) -> Array:
    """Hours of one layout × outages: whether each island that loses power has a unit to step in."""
    layout = grid.layout_of[hours[0]]
    island = grid.layouts[layout].island[grid.elements.bus]

    def is_inner_link(outage: Outage) -> bool:
        ends = island[list(outage.units)]
        return outage.component == "Link" and len(ends) > 1 and len(set(ends)) == 1

    found = np.ones((len(hours), len(outages)), dtype=bool)
    lost = {k: list(o.units) for k, o in enumerate(outages) if o.units and not is_inner_link(o)}
    if lost:
        lefts = left_to_pick_up(grid, layout, shares[hours], list(lost.values()))
        for k, left in zip(lost, lefts, strict=True):
            found[:, k] = (left > 0).all(axis=1)
    return found


def emergency_multiples(n: pypsa.Network, snapshots: pd.Index) -> Iterator[Array]:
    """Snapshots × branches: for the long term, then for the short term or else 0."""
    for column in (schema.LONG_TERM, schema.SHORT_TERM):
        series = schema.branch_table(n, column + schema.SERIES, snapshots)
        yield np.where(series > 0, series, schema.branch_column(n, column))


def _limits(n: pypsa.Network, snapshots: pd.Index) -> dict[frozenset[str], Array]:
    """By set of rating technologies left out: snapshots × stages × branches."""
    statics = [n.components[c].static for c in schema.BRANCH_COMPONENTS]
    size = np.concatenate(
        [static.s_nom.mask(static.s_nom_extendable, 1.0) for static in statics]
    ).astype(float)
    size[schema.branch_column(n, schema.UNMONITORED) > 0] = np.inf
    present = np.hstack(
        [network.dense(n, c, "s_max_pu", snapshots) for c in schema.BRANCH_COMPONENTS]
    )
    long, short = emergency_multiples(n, snapshots)
    baseline = schema.branch_table(n, schema.BASELINE_EMERGENCY, snapshots)
    long = np.where(baseline > 0, baseline, long)
    lines, used, limits = slice(len(n.lines)), ratings_in_use(n, snapshots), {}

    for off in (c for count in range(len(used) + 1) for c in combinations(used, count)):
        rating = present.copy()
        rating[:, lines] = without_ratings(n, snapshots, off)
        after = scaled(rating, long)
        for kept in (each for each in used if each not in off):
            if (factor := kept.emergency_factor(n, snapshots)).any():
                own = without_ratings(n, snapshots, (*off, kept))
                after[:, lines] = np.where(factor > 0, scaled(own, factor), after[:, lines])
        stages = np.stack(
            [np.maximum(after, np.where(short > 0, scaled(rating, short), 0.0)), after], axis=1
        )
        limits[frozenset(each.key for each in off)] = scaled(stages, size)
    return limits


def _curative(n: pypsa.Network, grid: Grid) -> Curative | None:
    if not (stored := schema.settings(n).get("curative")):
        return None
    labels, amounts, elements, effects = [], [], [], []
    ports = grid.elements.ports.set_index(["component", "name"]).element.sort_index(kind="stable")
    for component in ("Generator", "Link"):
        static = n.components[component].static
        table = pd.concat(
            [
                schema.column(n, component, c)
                for c in (schema.CURATIVE_UP, schema.CURATIVE_DOWN, schema.CURATIVE_COST)
            ],
            axis=1,
        )
        for name in static.index[static.active & (table.iloc[:, :2] > 0).any(axis=1)]:
            own = ports.loc[[(component, name)]].tolist()
            effect = np.zeros((len(grid.snapshots), 2))
            if len(own) > 2:
                raise UnsupportedError(
                    f"Link '{name}' has more than two ports, so it cannot be redispatched."
                )
            effect[:, 0] = static.sign[name] if component == "Generator" else -1.0
            if component == "Link":
                effect[:, 1] = network.dense(n, "Link", "efficiency", grid.snapshots)[
                    :, static.index.get_loc(name)
                ]
            labels.append((component, name))
            amounts.append(table.loc[name].tolist())
            elements.append([own[0], own[-1]])
            effects.append(effect)
    units = None
    if labels:
        up, down, cost = np.transpose(amounts)
        units = Redispatch(
            tuple(labels), up, down, cost, np.array(elements), np.stack(effects, axis=1)
        )
    return Curative(stored["max_actions"], grid.controllable, stored["devices"], units)
