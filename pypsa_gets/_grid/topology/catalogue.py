"""The catalogue of actions: every state that a site can take, one by one or as sparse rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, compress

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, ranges
from pypsa_gets._grid.grid import Elements, Grid
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action, Move, Topology
from pypsa_gets._grid.topology.patterns import expanded

_MOST_SUBSETS = 256  # of a substation, at a time; those of larger ones are sampled
_SAMPLES = 8
_MOST_AS_BUILT = 1024  # splits of a restricted substation, which take longer to draw
_CALLS_PER_SAMPLE = 10


@dataclass(frozen=True)
class Candidates:
    """A row of `shifts` has +1 for each element that goes to busbar 2, and −1 if it returns.

    Opening a branch counts as taking its second end to a busbar of its own.
    """

    sites: Array
    shifts: sparse.csr_array

    def __len__(self) -> int:
        return len(self.sites)

    def subset(self, rows: Array) -> "Candidates":
        return Candidates(self.sites[rows], self.shifts[rows])

    def offsets(self, elements: Elements) -> tuple[Array, sparse.csr_array]:
        """The branches that candidates cut, and the sign of each one's angle on them."""
        shifts = self.shifts
        is_end = elements.branch[shifts.indices] >= 0
        ends = shifts.indices[is_end]
        is_cut = np.bincount(elements.branch[ends], minlength=len(elements.of_branch)) > 0
        signs = (shifts.data[is_end] * elements.sign[ends]).astype(np.float32)
        starts = np.concatenate([[0], np.cumsum(is_end)])[shifts.indptr]
        return np.flatnonzero(is_cut), sparse.csr_array(
            (signs, (np.cumsum(is_cut) - 1)[elements.branch[ends]], starts),
            shape=(len(self), int(is_cut.sum())),
        )


class Cuts:
    """Candidates as dense rows of signs on the branches that any of them cuts.

    `pairs` has, for each two ends of one candidate: the candidate, their places and their sign.
    """

    def __init__(self, candidates: Candidates, elements: Elements) -> None:
        self.candidates = candidates
        self.branches, signs = candidates.offsets(elements)
        self.signs, counts = signs.toarray(), np.diff(signs.indptr)
        row = np.repeat(np.arange(len(counts)), counts)
        first = np.repeat(np.arange(len(row)), counts[row])
        second = ranges(signs.indptr[row], counts[row])
        self.pairs = (
            row[first],
            signs.indices[first],
            signs.indices[second],
            signs.data[first] * signs.data[second],
        )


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


@lru_cache(maxsize=1024)
def _subsets(size: int, sample: int) -> Array:
    """Ways to part so many elements, as rows of 0 and 1."""
    if 2 ** (size - 1) <= _MOST_SUBSETS:
        masks = (2 * np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1
    else:
        rng = np.random.default_rng(sample)
        shares = rng.uniform(0.1, 0.5, (_MOST_SUBSETS, 1))
        masks = (rng.random((_MOST_SUBSETS, size)) < shares).astype(int)
        masks = np.unique(masks ^ masks[:, :1], axis=0)
    return np.asarray(masks)


class Catalogue:
    """The candidates of a grid. `carries_power` marks the elements whose busbar matters."""

    def __init__(self, grid: Grid, carries_power: Array) -> None:
        self.grid, elements = grid, grid.elements
        self._live = np.flatnonzero(carries_power | np.isin(elements.bus, list(grid.patterns)))
        self._first_live = np.searchsorted(self._live, elements.first)
        self._is_sampled = 2.0 ** (np.diff(self._first_live).clip(max=64) - 1) > _MOST_SUBSETS
        self.ends = np.bincount(elements.bus[elements.branch >= 0], minlength=len(self.grid.buses))
        self._calls = 0
        self._editions: dict[int, tuple[Candidates, Array]] = {}

    def at(self, sites: Array, topology: Topology) -> Candidates:
        """The other states of some sites, none of them an open branch."""
        grid = self.grid
        bus = grid.sites.bus(sites[grid.sites.is_bus(sites)])
        self._calls += bool(self._is_sampled[bus].any())
        edition = self._calls // _CALLS_PER_SAMPLE % _SAMPLES
        if edition not in self._editions:
            self._editions[edition] = self._everything(edition)
        everything, first = self._editions[edition]
        chosen = everything.subset(ranges(first[sites], np.diff(first)[sites]))
        on_busbar_2 = grid.flags(topology)[1]
        if not on_busbar_2.any():
            return chosen

        moved = np.flatnonzero(on_busbar_2)
        per_site = np.bincount(
            grid.sites.of_bus(grid.elements.bus[moved]), minlength=len(grid.controllable)
        )
        counts = per_site[chosen.sites]
        present = moved[ranges((np.cumsum(per_site) - per_site)[chosen.sites], counts)]
        shifts = chosen.shifts - _rows(present, counts, len(grid.elements))
        # A sample would seldom hold the states that are one element away.
        large = bus[self._is_sampled[bus] & (per_site[grid.sites.of_bus(bus)] > 0)]
        if not len(large):
            return Candidates(chosen.sites, shifts)
        single = self._live[ranges(self._first_live[large], np.diff(self._first_live)[large])]
        if grid.patterns:
            single = single[[self._may_toggle(e, on_busbar_2) for e in single.tolist()]]
        toggles = _rows(single, np.ones(len(single), dtype=int), len(grid.elements))
        toggles.data[on_busbar_2[single]] = -1.0
        return Candidates(
            np.concatenate([chosen.sites, grid.sites.of_bus(grid.elements.bus[single])]),
            sparse.vstack([shifts, toggles], format="csr"),
        )

    def move(self, candidates: Candidates, row: int, members: dict[int, tuple[int, ...]]) -> Move:
        """A candidate as a move, given the present members of each split site."""
        site, shifts = int(candidates.sites[row]), candidates.shifts
        if not self.grid.sites.is_bus(site):
            return Move(site, frozenset([Action(site)]))
        toggled = shifts.indices[shifts.indptr[row] : shifts.indptr[row + 1]].tolist()
        side = set(toggled).symmetric_difference(members.get(site, ()))
        return Move(site, self.grid.split(self.grid.sites.bus(site), side))

    def _may_toggle(self, element: int, on_busbar_2: Array) -> bool:
        bus = int(self.grid.elements.bus[element])
        side = [e for e in self.grid.elements.at(bus) if on_busbar_2[e] != (e == element)]
        return all(map(self.grid.can_make, self.grid.split(bus, side)))

    def _everything(self, edition: int) -> tuple[Candidates, Array]:
        """Each site's states away from the untouched one, and where each site's rows begin."""
        grid = self.grid
        lines = np.flatnonzero(grid.may_open)
        sites, members = [lines], [grid.elements.of_branch[lines, 1]]
        counts = [np.ones(len(lines), dtype=int)]
        buses = np.flatnonzero(grid.may_split)
        sizes, ends = np.diff(self._first_live)[buses], self.ends[buses]
        kinds = np.where(np.isin(buses, list(grid.patterns)), buses, -1)
        for size, count, kind in np.unique(np.column_stack([sizes, ends, kinds]), axis=0).tolist():
            alike = buses[(sizes == size) & (ends == count) & (kinds == kind)]
            elements = self._live[self._first_live[alike, None] + np.arange(size)]
            masks = (
                _subsets(size, edition)
                if kind < 0
                else expanded(grid.patterns[kind], _MOST_SUBSETS, edition)
            )
            branches, least = masks[:, :count].sum(axis=1), grid.rules.min_branches_per_busbar
            masks = masks[(branches >= least) & (branches <= count - least)]
            moved = masks.sum(axis=1)
            # A branch end alone on a busbar is an open branch, which is the simpler action.
            alone = np.where(moved == 1, masks.argmax(axis=1), 0)
            may_open = grid.may_open[grid.elements.branch[elements[:, alone]]]
            bus, mask = np.nonzero(~(may_open & ((moved == 1) | (moved == size - 1))))
            row, place = np.nonzero(masks[mask])
            sites.append(grid.sites.of_bus(alike[bus]))
            members.append(elements[bus[row], place])
            counts.append(moved[mask])
        shifts = _rows(np.concatenate(members), np.concatenate(counts), len(grid.elements))
        everything = Candidates(np.concatenate(sites), shifts)
        everything = everything.subset(np.argsort(everything.sites, kind="stable"))
        return everything, np.searchsorted(everything.sites, np.arange(len(grid.controllable) + 1))


def _rows(members: Array, counts: Array, elements: int) -> sparse.csr_array:
    starts = np.concatenate([[0], np.cumsum(counts)])
    return sparse.csr_array((np.ones(len(members)), members, starts), shape=(len(counts), elements))


@dataclass(frozen=True)
class Listing:
    """Actions as arrays, by site. An open branch has its second end for a member."""

    branch_count: int
    sites: Array
    first: Array  # by site, and one more: where its actions begin
    member_start: Array
    members: Array
    is_whole: bool  # false if some substation offers only a sample of its splits

    def action(self, number: int) -> Action:
        if (site := int(self.sites[number])) < self.branch_count:
            return Action(site)
        start, stop = self.member_start[number : number + 2]
        return Action(site, tuple(self.members[start:stop].tolist()))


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
    found, is_whole = [(lines, np.ones(len(lines), dtype=int), elements.of_branch[lines, 1])], True
    kinds = np.where(np.isin(buses, list(grid.patterns)), buses, -1)
    for size, count, kind in np.unique(np.column_stack([sizes, ends, kinds]), axis=0).tolist():
        if count < 2:
            continue
        alike = buses[(sizes == size) & (ends == count) & (kinds == kind)]
        own = live[first_live[alike, None] + np.arange(size)]
        if kind < 0:
            masks, is_all = _partings(size, per_site), 2 ** (size - 1) <= per_site
        else:  # a sample can fall short of the number asked for, but not by half
            masks = expanded(grid.patterns[kind], min(per_site, _MOST_AS_BUILT), 0)
            is_all = 2 * len(masks) < min(per_site, _MOST_AS_BUILT)
        is_whole &= is_all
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
        is_whole,
    )


def _partings(size: int, most: int) -> Array:
    """Ways to part so many elements, as rows of 0 and 1: all, or a sample of about `most`."""
    if 2 ** (size - 1) <= most:
        return np.asarray((2 * np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1)
    rng = np.random.default_rng(0)
    masks = (rng.random((most, size)) < rng.uniform(0.1, 0.5, (most, 1))).astype(int)
    return np.unique(masks ^ masks[:, :1], axis=0)
