"""The catalogue of actions: every state that a site can take, one by one or as arrays."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, compress

import numpy as np

from pypsa_gets._arrays import Array, ranges
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action, Topology
from pypsa_gets._grid.topology.patterns import count as count_splits
from pypsa_gets._grid.topology.patterns import expanded


def splits(grid: Grid, bus: int, element: int, companions: Iterable[int]) -> Iterator[Topology]:
    """The splits that leave an element with so many others on its busbar."""
    rest = [other for other in grid.elements.at(bus) if other != element]
    for count in companions:
        for others in combinations(rest, count):
            yield grid.split(bus, (element, *others))


def states(grid: Grid, site: int) -> Iterator[Topology]:
    """Every state of a site that leaves a branch on each busbar."""
    yield UNTOUCHED
    if not grid.sites.is_bus(site):
        yield frozenset([Action(site)])
        return
    bus = grid.sites.bus(site)
    elements = grid.elements.at(bus)
    every = splits(grid, bus, elements.start, reversed(range(len(elements) - 1)))
    if bus in grid.patterns:
        rows = expanded(grid.patterns[bus], math.inf, 0)
        every = (grid.split(bus, compress(elements, row)) for row in rows if row.any())
    for state in every:
        if all(grid.elements.branch[action.members[0]] >= 0 for action in state):
            yield state


@dataclass(frozen=True)
class Listing:
    """Actions as arrays, by site. An open branch has its second end for a member."""

    branch_count: int
    sites: Array
    first: Array  # by site, and one more: where its actions begin
    member_start: Array
    members: Array

    def action(self, number: int) -> Action:
        if (site := int(self.sites[number])) < self.branch_count:
            return Action(site)
        start, stop = self.member_start[number : number + 2]
        return Action(site, tuple(self.members[start:stop].tolist()))


def count_actions(grid: Grid) -> Array:
    """By site: at most how many preventive actions it has."""
    splits = 2.0 ** (np.diff(grid.elements.first).clip(1, 100) - 1) - 1
    for bus, allowed in grid.patterns.items():
        splits[bus] = sum(map(count_splits, allowed.patterns))
    return np.asarray(grid.sites.join(1.0, splits) * grid.controllable)


def list_actions(grid: Grid, carries_power: Array, per_site: int, in_all: float) -> Listing:
    """At each site that may ever act, in a random but fixed order.

    `carries_power` marks the elements whose busbar matters. A substation with more than `per_site`
    splits gets a sample, which is smaller where the whole list would hold more than `in_all`.
    """
    elements, sites, may_act = grid.elements, grid.sites, grid.ever_controllable
    live = np.flatnonzero(carries_power | np.isin(elements.bus, list(grid.patterns)))
    first_live, may_open = np.searchsorted(live, elements.first), sites.at_branches(may_act)
    lines, buses = np.flatnonzero(may_open), np.flatnonzero(sites.at_buses(may_act))
    sizes = np.diff(first_live)[buses]
    ends = np.bincount(elements.bus[elements.branch >= 0], minlength=len(grid.buses))[buses]
    while per_site > 64 and np.minimum(2.0 ** (sizes.clip(max=64) - 1), per_site).sum() > in_all:
        per_site //= 2
    found = [(lines, np.ones(len(lines), dtype=int), elements.of_branch[lines, 1])]
    kinds = np.where(np.isin(buses, list(grid.patterns)), buses, -1)
    for size, count, kind in np.unique(np.column_stack([sizes, ends, kinds]), axis=0).tolist():
        if count < 2:
            continue
        alike = buses[(sizes == size) & (ends == count) & (kinds == kind)]
        own = live[first_live[alike, None] + np.arange(size)]
        if kind < 0:
            masks = _partings(size, per_site)
        else:
            is_all = sum(map(count_splits, grid.patterns[kind].patterns)) <= per_site
            masks = expanded(grid.patterns[kind], math.inf if is_all else per_site // 8, 0)
        branches, least = masks[:, :count].sum(axis=1), grid.rules.min_branches_per_busbar
        masks = np.random.default_rng(0).permutation(
            masks[(branches >= least) & (branches <= count - least)]
        )
        moved = masks.sum(axis=1)
        # A branch end alone on a busbar is an open branch, which is the simpler action.
        is_simpler = grid.may_open[
            elements.branch[own[:, np.where(moved == 1, masks.argmax(axis=1), 0)]]
        ]
        bus, mask = np.nonzero(~(is_simpler & ((moved == 1) | (moved == size - 1))))
        row, place = np.nonzero(masks[mask])
        found.append((sites.of_bus(alike[bus]), moved[mask], own[bus[row], place]))
    site, counts, members = (
        np.concatenate(part).astype(np.int64) for part in zip(*found, strict=True)
    )
    order = np.argsort(site, kind="stable")
    return Listing(
        grid.branch_count,
        site[order],
        np.searchsorted(site[order], np.arange(len(sites) + 1)),
        np.append(0, np.cumsum(counts[order])),
        members[ranges((np.cumsum(counts) - counts)[order], counts[order])],
    )


@lru_cache(maxsize=64)
def _partings(size: int, most: int) -> Array:
    """Ways to part so many elements, as rows of 0 and 1: all, or a sample of about `most`."""
    if 2 ** (size - 1) <= most:
        return np.asarray((2 * np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1)
    rng = np.random.default_rng(0)
    masks = (rng.random((most, size)) < rng.uniform(0.1, 0.5, (most, 1))).astype(int)
    masks ^= masks[:, :1].copy()
    return np.asarray(masks[np.unique(masks @ rng.random(size), return_index=True)[1]])
