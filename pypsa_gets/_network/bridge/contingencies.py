"""Gather a network's outages, emergency ratings and curative freedoms."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._grid.flows.bridges import bridges
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import (
    GROUP,
    Contingencies,
    Curative,
    Outage,
    Redispatch,
)
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.topology.actions import Action
from pypsa_gets._model.technologies.combined import ratings_in_use, without_ratings

_FAILING = (*schema.BRANCH_COMPONENTS, "Generator", "Link")
_LARGEST_SHARE = 1e9  # stands in for an unlimited `p_nom`


def has_contingencies(n: pypsa.Network) -> bool:
    columns = (
        schema.column(n, c, schema.OUTAGE)
        for c in _FAILING
        if schema.OUTAGE in n.components[c].static
    )
    return bool(schema.settings(n).get("groups")) or any(column.any() for column in columns)


def gather_contingencies(n: pypsa.Network, grid: Grid, every_branch: bool = False) -> Contingencies:
    """With `every_branch`, the outages are those of a bare `add_contingencies(n)`."""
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
    limits, shares = _limits(n, grid.snapshots), _shares(n, grid)
    first = np.unique(grid.layout_of, return_index=True)[1]
    return Contingencies(
        outages=tuple(outages),
        applies=np.array([_applies(grid, t, outages, shares[t]) for t in first]).reshape(
            len(first), -1
        ),
        limits=limits.pop(frozenset()),
        derated=limits,
        shares=shares,
        overload_cost=stored.get("overload_cost"),
        weights=network.cost_weights(n, grid.snapshots, False),
        curative=_curative(n, grid),
    )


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
        return Outage(component, name, tuple(branches), tuple(units))


def _applies(grid: Grid, snapshot: int, outages: list[Outage], shares: Array) -> list[bool]:
    layout, start = grid.layout(snapshot), grid.rules.start
    lone = grid.lone_branches(start)
    parting = set(bridges(grid.wiring(snapshot, start), layout.references)) - lone
    island = layout.island[grid.elements.bus]
    has_branches = np.bincount(layout.island) > 1

    def applies(outage: Outage) -> bool:
        lost = {branch for branch, share in outage.branches if share == 1} - lone
        if len(lost) > 1:
            parts = grid.wiring(snapshot, start.union(map(Action, lost))).islands().max() + 1
            if parts > len(layout.references):
                return False
        if not outage.units:
            return not lost & parting and any(layout.active[b] for b, _ in outage.branches)
        units = list(outage.units)
        left = np.bincount(
            island, np.where(np.isin(np.arange(len(shares)), units), 0, shares), len(has_branches)
        )
        is_within = len(units) > 1 and len(set(island[units])) == 1 and outage.component == "Link"
        return not lost & parting and (
            is_within or bool(((left > 0) | ~has_branches)[island[units]].all())
        )

    return list(map(applies, outages))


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
    present = np.hstack(
        [network.dense(n, c, "s_max_pu", snapshots) for c in schema.BRANCH_COMPONENTS]
    )
    long, short = emergency_multiples(n, snapshots)
    lines, used, limits = slice(len(n.lines)), ratings_in_use(n, snapshots), {}

    def times(a: Array, b: Array) -> Array:
        """No limit stays none, even times 0."""
        is_finite = np.isfinite(a) & np.isfinite(b)
        return np.multiply(a, b, out=np.full(is_finite.shape, np.inf), where=is_finite)

    for off in (c for count in range(len(used) + 1) for c in combinations(used, count)):
        rating = present.copy()
        rating[:, lines] = without_ratings(n, snapshots, off)
        after = times(rating, long)
        for kept in (each for each in used if each not in off):
            if (factor := kept.emergency_factor(n, snapshots)).any():
                own = without_ratings(n, snapshots, (*off, kept))
                after[:, lines] = np.where(factor > 0, times(own, factor), after[:, lines])
        stages = np.stack(
            [np.maximum(after, np.where(short > 0, times(rating, short), 0.0)), after], axis=1
        )
        limits[frozenset(each.key for each in off)] = times(stages, size)
    return limits


def _shares(n: pypsa.Network, grid: Grid) -> Array:
    given = schema.column(n, "Generator", schema.PICKUP_SHARE)
    share = given.where(given >= 0, n.generators.p_nom.clip(0, _LARGEST_SHARE))
    share *= ~network.sheds(n) & (n.generators.sign > 0)
    ports = grid.elements.ports[grid.elements.ports.component == "Generator"]
    own = n.generators.index.get_indexer(ports.name)
    snapshots = grid.snapshots if n.has_investment_periods else grid.snapshots[:1]
    shares = np.zeros((len(snapshots), len(grid.elements)))
    np.add.at(
        shares.T,
        ports.element.to_numpy(),
        (network.activity(n, "Generator", snapshots) * share.to_numpy())[:, own].T,
    )
    return np.broadcast_to(shares, (len(grid.snapshots), len(grid.elements)))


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
            own, effect = (
                ports.loc[[(component, name)]].tolist(),
                np.zeros((len(grid.snapshots), 2)),
            )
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
