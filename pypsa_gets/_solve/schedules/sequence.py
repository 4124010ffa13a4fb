"""The cheapest way through a table of costs that keeps the limits on switching."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule, Topology
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._solve.point import noise

Row = Mapping[Topology, float]  # of one hour

_MOST_PATHS = 50_000  # over all hours; beyond it a topology is entered by its cheapest way alone
_MOST_WAYS = 20
_MOST_MOVERS = 200  # paths that may change while they hold a site
_SHORTLIST = 16  # topologies for each span
_IDLE_HOURS = 8  # for which an action that is free to stay is better than a change


class _Paths(NamedTuple):
    """Schedules up to some hour."""

    topology: Array
    cost: Array
    free_from: Array  # paths × sites: the hour in which each may change again
    parent: Array

    def only(self, chosen: Array) -> "_Paths":
        return _Paths(*(part[chosen] for part in self))


def score(rules: Rules, rows: Sequence[Row], schedule: Schedule) -> float:
    """What `cheapest_schedule` minimises: the cost, and a trifle for each change and action."""
    trifle = _trifle(rows)
    costs = sum(row.get(topology, math.inf) for row, topology in zip(rows, schedule, strict=True))
    costs += (rules.switching_cost + trifle) * rules.changes(schedule)
    return costs + trifle / _IDLE_HOURS * sum(map(rules.actions, schedule))


def improved(rules: Rules, rows: Sequence[Row], schedule: Schedule) -> Schedule:
    """The cheapest schedule found, or else the given one."""
    found = cheapest_schedule(rules, rows)
    is_better = found and score(rules, rows, found) < score(rules, rows, schedule)
    return found if found and is_better else schedule


def shortlisted(rules: Rules, rows: Sequence[Row], schedule: Schedule) -> list[Row]:
    """Without the cells that are far from the schedule, and among the best of no span near them."""
    if max(map(len, rows)) <= 4 * _SHORTLIST:
        return list(rows)
    numbers: dict[Topology, int] = {}
    places = [[numbers.setdefault(topology, len(numbers)) for topology in row] for row in rows]
    topologies, costs = list(numbers), np.full((len(rows), len(numbers)), math.inf)
    for own, row, place in zip(costs, rows, places, strict=True):
        own[place] = list(row.values())
    is_kept, duration = np.zeros(costs.shape, dtype=bool), rules.min_duration
    for length in {1, duration, 4 * duration, len(rows)}:
        for first in range(0, len(rows), -(-length // 2)):
            best = np.argsort(costs[first : first + length].sum(axis=0), kind="stable")
            margin = min(duration, 2 * length)
            is_kept[max(first - margin, 0) : first + length + margin, best[:_SHORTLIST]] = True
    near = (rules.previous, *schedule)
    return [
        {topologies[k]: float(costs[hour, k]) for k in np.flatnonzero(is_kept[hour]).tolist()}
        | {
            topology: cost
            for topology, cost in row.items()
            if topology <= near[hour + 1] | rules.start or topology in near[hour : hour + 3]
        }
        for hour, row in enumerate(rows)
    ]


def cheapest_schedule(
    rules: Rules, rows: Sequence[Row], as_a_whole: bool = False
) -> Schedule | None:
    """By dynamic programming over topologies, and the sites that `min_duration` still holds.

    It is exact if `min_duration` is 1, or holds each topology `as_a_whole`. Else it is at least as
    cheap as that, and exact where there are few topologies.
    """
    numbers = {rules.previous: 0}
    for row in rows:
        for topology in row:
            numbers.setdefault(topology, len(numbers))
    topologies, trifle = list(numbers), _trifle(rows)
    sites, site_of, states = _states(topologies)
    upkeep = trifle / _IDLE_HOURS * np.array([rules.actions(own) for own in topologies])
    free_from = np.zeros((1, len(sites)), dtype=np.int32)
    for site, when in rules.recent_changes().items():
        free_from[0, sites == site] = when + rules.min_duration
    first = np.zeros(1, dtype=int)
    paths, trail = _Paths(first, np.zeros(1), free_from, first), []
    for hour, row in enumerate(rows):
        costs = np.full(len(topologies), math.inf)
        costs[[numbers[topology] for topology in row]] = list(row.values())
        targets = np.flatnonzero(costs < math.inf)
        movers = _movers(paths, hour)
        changes, is_held = _changes(states, site_of, paths.only(movers), targets, hour)
        entry = paths.cost[movers, None] + (rules.switching_cost + trifle) * changes
        entry[is_held | (changes == 0) | (changes > rules.change_limit(hour))] = math.inf
        ways = 1
        if rules.min_duration > 1 and not as_a_whole:
            paths_a_way = max(len(targets), 1) * rules.min_duration * len(rows)
            ways = min(max(_MOST_PATHS // paths_a_way, 1), _MOST_WAYS)
        parent = entry.argmin(axis=0)[None] if ways == 1 else entry.argsort(0, "stable")[:ways]
        column = np.broadcast_to(np.arange(len(targets)), parent.shape).ravel()
        entered, parent = entry[parent.ravel(), column], movers[parent.ravel()]
        target = targets[column]
        is_changed = as_a_whole | (states[paths.topology[parent]] != states[target])
        held = np.where(is_changed, hour + rules.min_duration, paths.free_from[parent])
        reached = np.concatenate([paths.topology, target])
        paths = _Paths(
            reached,
            np.concatenate([paths.cost, entered]) + (costs + upkeep)[reached],
            np.concatenate([paths.free_from, held]),
            np.concatenate([np.arange(len(paths.cost)), parent]),
        )
        paths = _undominated(paths, hour + 1, len(topologies))
        if not len(paths.cost):
            return None
        trail.append((paths.topology, paths.parent))
    path, backwards = int(paths.cost.argmin()), []
    for reached, parent in reversed(trail):
        backwards.append(topologies[reached[path]])
        path = parent[path]
    return tuple(reversed(backwards))


def _trifle(rows: Sequence[Row]) -> float:
    least = np.abs([min(row.values(), default=math.inf) for row in rows])
    return noise(float(least[least < math.inf].sum()) / len(rows)) / 2


def _states(topologies: list[Topology]) -> tuple[Array, Array, Array]:
    """The sites in use, each action's place among them, and topologies × sites: the action or 0."""
    actions = {action: k for k, action in enumerate(sorted(frozenset().union(*topologies)), 1)}
    sites, places = np.unique([action.site for action in actions], return_inverse=True)
    site_of = np.append(0, places)
    states = np.zeros((len(topologies), len(sites)), dtype=np.int32)
    for row, topology in zip(states, topologies, strict=True):
        own = [actions[action] for action in topology]
        row[site_of[own]] = own
    return sites, site_of, states


def _movers(paths: _Paths, hour: int) -> Array:
    is_free = (paths.free_from <= hour).all(axis=1)
    return np.argsort(np.where(is_free, -math.inf, paths.cost), kind="stable")[
        : is_free.sum() + _MOST_MOVERS
    ]


def _changes(
    states: Array, site_of: Array, paths: _Paths, targets: Array, hour: int
) -> tuple[Array, Array]:
    """Paths × targets: how many sites differ, and whether one of them may not change yet."""
    now, then, is_held = states[paths.topology], states[targets], paths.free_from > hour
    actions = np.unique(then[then > 0])
    places = site_of[actions]
    has = (then[:, places] == actions).T.astype(np.float32)
    # Beside a target with no action, each action differs at an idle site and agrees with itself.
    more = (now[:, places] == 0).astype(np.float32) - (now[:, places] == actions)
    changes = (now > 0).sum(axis=1)[:, None] + more @ has
    broken = (is_held & (now > 0)).sum(axis=1)[:, None] + (more * is_held[:, places]) @ has
    return changes, broken > 0


def _undominated(paths: _Paths, hour: int, topologies: int) -> _Paths:
    """Without the paths that cost no less than one to the same topology which holds no site."""
    is_free = (paths.free_from <= hour).all(axis=1)
    free = np.flatnonzero(is_free & (paths.cost < math.inf))
    free = free[np.argsort(paths.cost[free], kind="stable")]
    free = free[np.unique(paths.topology[free], return_index=True)[1]]
    least = np.full(topologies, math.inf)
    least[paths.topology[free]] = paths.cost[free]
    return paths.only(np.concatenate([free, np.flatnonzero(paths.cost < least[paths.topology])]))
