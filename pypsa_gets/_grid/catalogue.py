"""The states that sites can take, as sparse rows over the elements that they move."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, ranges
from pypsa_gets._grid.rules import Action, Topology
from pypsa_gets._model.opf import Opf

_MOST_SUBSETS = 256  # of a substation, at a time; those of larger ones are sampled
_SAMPLES = 8
_CALLS_PER_SAMPLE = 10


class Move(NamedTuple):
    """A site's new state: a topology of one action, or of none."""

    site: int
    state: Topology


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


@lru_cache(maxsize=1024)
def _subsets(size: int, ends: int, least: int, sample: int) -> Array:
    """Ways to part a substation whose first `ends` elements are branches, as rows of 0 and 1."""
    if 2 ** (size - 1) <= _MOST_SUBSETS:
        masks = (2 * np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1
    else:
        rng = np.random.default_rng(sample)
        shares = rng.uniform(0.1, 0.5, (_MOST_SUBSETS, 1))
        masks = (rng.random((_MOST_SUBSETS, size)) < shares).astype(int)
        masks = np.unique(masks ^ masks[:, :1], axis=0)
    branches = masks[:, :ends].sum(axis=1)
    return np.asarray(masks[(branches >= least) & (branches <= ends - least)])


class Catalogue:
    def __init__(self, opf: Opf) -> None:
        self.grid = opf.grid
        elements = self.grid.elements
        low, high = opf.ranges.injection
        self.matters = (elements.branch >= 0) | (low != 0).any(axis=0) | (high != 0).any(axis=0)
        self._live = np.flatnonzero(self.matters)
        self._first_live = np.searchsorted(self._live, elements.first)
        self._is_sampled = 2.0 ** (np.diff(self._first_live).clip(max=64) - 1) > _MOST_SUBSETS
        self.ends = np.bincount(elements.bus[elements.branch >= 0], minlength=len(self.grid.buses))
        self._calls = 0
        self._editions: dict[int, tuple[Candidates, Array]] = {}

    def at(self, sites: Array, topology: Topology) -> Candidates:
        """The other states of some sites, none of them an open branch."""
        grid = self.grid
        bus = sites[sites >= grid.branch_count] - grid.branch_count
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
            grid.branch_count + grid.elements.bus[moved], minlength=len(grid.controllable)
        )
        counts = per_site[chosen.sites]
        present = moved[ranges((np.cumsum(per_site) - per_site)[chosen.sites], counts)]
        shifts = chosen.shifts - _rows(present, counts, len(grid.elements))
        # A sample would seldom hold the states that are one element away.
        large = bus[self._is_sampled[bus] & (per_site[grid.branch_count + bus] > 0)]
        if not len(large):
            return Candidates(chosen.sites, shifts)
        single = self._live[ranges(self._first_live[large], np.diff(self._first_live)[large])]
        toggles = _rows(single, np.ones(len(single), dtype=int), len(grid.elements))
        toggles.data[on_busbar_2[single]] = -1.0
        return Candidates(
            np.concatenate([chosen.sites, grid.branch_count + grid.elements.bus[single]]),
            sparse.vstack([shifts, toggles], format="csr"),
        )

    def move(self, candidates: Candidates, row: int, members: dict[int, tuple[int, ...]]) -> Move:
        """A candidate as a move, given the present members of each split site."""
        site, shifts = int(candidates.sites[row]), candidates.shifts
        if site < self.grid.branch_count:
            return Move(site, frozenset([Action(site)]))
        toggled = shifts.indices[shifts.indptr[row] : shifts.indptr[row + 1]].tolist()
        side = set(toggled).symmetric_difference(members.get(site, ()))
        return Move(site, self.grid.split(site - self.grid.branch_count, side))

    def _everything(self, edition: int) -> tuple[Candidates, Array]:
        """Each site's states away from the untouched one, and where each site's rows begin."""
        grid = self.grid
        lines = grid.switchable
        sites, members = [lines], [grid.elements.of_branch[lines, 1]]
        counts = [np.ones(len(lines), dtype=int)]
        buses = grid.splittable
        sizes, ends = np.diff(self._first_live)[buses], self.ends[buses]
        for size, count in sorted(set(zip(sizes.tolist(), ends.tolist(), strict=True))):
            alike = buses[(sizes == size) & (ends == count)]
            elements = self._live[self._first_live[alike, None] + np.arange(size)]
            masks = _subsets(size, count, grid.rules.min_branches_per_busbar, edition)
            moved = masks.sum(axis=1)
            # A branch end alone on a busbar is an open branch, which is the simpler action.
            alone = np.where(moved == 1, masks.argmax(axis=1), 0)
            may_open = grid.controllable[grid.elements.branch[elements[:, alone]]]
            bus, mask = np.nonzero(~(may_open & ((moved == 1) | (moved == size - 1))))
            row, place = np.nonzero(masks[mask])
            sites.append(grid.branch_count + alike[bus])
            members.append(elements[bus[row], place])
            counts.append(moved[mask])
        shifts = _rows(np.concatenate(members), np.concatenate(counts), len(grid.elements))
        everything = Candidates(np.concatenate(sites), shifts)
        everything = everything.subset(np.argsort(everything.sites, kind="stable"))
        return everything, np.searchsorted(everything.sites, np.arange(len(grid.controllable) + 1))


def _rows(members: Array, counts: Array, elements: int) -> sparse.csr_array:
    starts = np.concatenate([[0], np.cumsum(counts)])
    return sparse.csr_array((np.ones(len(members)), members, starts), shape=(len(counts), elements))
