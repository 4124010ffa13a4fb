"""Spans of snapshots that bear on no others, as OPFs with any plan built."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network
from pypsa_gets._model.building import Menu
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.memory import Memory
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import RATINGS, SERIES_DEVICES
from pypsa_gets._model.technologies.reconductoring import RECONDUCTORING
from pypsa_gets._model.technologies.topology import SPLITTING, SWITCHING
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._studies.investment.candidates import Candidates
from pypsa_gets._studies.options import independent_spans

SWITCHGEAR = SPLITTING.key, SWITCHING.key


@dataclass(frozen=True)
class Window:
    """`graded` has an OPF for each of the menu's grades, with every other candidate declared."""

    menu: Menu
    graded: list[Opf]
    sizes: Mapping[tuple[str, int], Any]  # by technology and level

    @property
    def static(self) -> Opf:
        return self.graded[0]

    @cached_property
    def is_separable(self) -> bool:
        return self.static.is_separable

    @cached_property
    def is_linear(self) -> bool:
        """Whether ratings move only bounds. With losses or extendable lines they change rows."""
        first, others = self.static.program, np.ones(len(self.static.program.cost), dtype=bool)
        others[self.static.flow[self.static.flow >= 0]] = False

        def is_alike(program: Program) -> bool:
            return (
                not (program.matrix != first.matrix).nnz
                and np.array_equal(program.row_lower, first.row_lower)
                and np.array_equal(program.row_upper, first.row_upper)
                and np.array_equal(program.upper[others], first.upper[others])
            )

        return all(is_alike(opf.program) for opf in self.graded[1:])

    @property
    def has_guessed_ranges(self) -> bool:
        """Whether nothing proves how much some VID's branch can carry."""
        opf = self.static
        return opf.has_directed_devices and bool((opf.ranges.guessed_flow & opf.directed).any())

    @cached_property
    def room(self) -> Array:
        """Snapshots × limits × branches: the static limits backward, forward and after outages."""
        return _room(self.static)

    @cached_property
    def gains(self) -> Array:
        """By grade but the first: how much further out each limit of `room` lies."""
        found, is_finite = np.zeros((len(self.graded) - 1, *self.room.shape)), self.room < np.inf
        for gain, opf in zip(found, self.graded[1:], strict=True):
            np.subtract(_room(opf), self.room, out=gain, where=is_finite)
        return found

    def shares(self, values: Array) -> Array:
        """Grades but the first × branches."""
        return lookup(values, self.menu.shares[1:])

    def room_under(self, values: Array) -> Array:
        return np.asarray(self.room + np.einsum("gtlb,gb->tlb", self.gains, self.shares(values)))

    def with_room(self, room: Array) -> Opf:
        opf, program = self.static, self.static.program
        lower, upper, exists = program.lower.copy(), program.upper.copy(), opf.flow >= 0
        lower[opf.flow[exists]], upper[opf.flow[exists]] = -room[:, 0][exists], room[:, 1][exists]
        security = opf.grid.contingencies and replace(opf.grid.security, limits=room[:, 2:].copy())
        grid = replace(opf.grid, contingencies=security)
        return replace(opf, grid=grid, program=replace(program, lower=lower, upper=upper))

    def sized(self, key: str, level: int) -> Grid:
        """The grid with every candidate of a series device in one size."""
        device = next(device for device in SERIES_DEVICES if device.key == key)
        return device.sized(self.static.grid, self.sizes[key, level])

    def fitted(self, values: Array) -> Opf:
        """With only the items of a plan."""
        opf, menu = self.with_room(self.room_under(values)), self.menu
        program, is_built = opf.program, values[: len(menu)] > 0.5
        for share, other in zip(self.shares(values) > 0.5, self.graded[1:], strict=True):
            if share.any() and not self.is_linear:
                columns = np.isin(np.arange(len(program.cost)), opf.loss[:, share])
                rows = lookup(share, self.static.branch_of_rows) > 0
                program = program.blended(other.program, columns, rows)
        grid = opf.grid
        for device in SERIES_DEVICES:
            own = menu.technology == device.key
            for level in np.unique(menu.level[own & is_built]).tolist():
                is_there = lookup(is_built, menu.items(device.key, level)) > 0
                grid = device.sized(grid, self.sizes[device.key, level], is_there)
            bare = np.setdiff1d(menu.site[own], menu.site[own & is_built])
            grid = device.without(grid, np.isin(np.arange(menu.branches), bare))
        controllable = grid.controllable.copy()
        controllable[menu.site[np.isin(menu.technology, SWITCHGEAR) & ~is_built]] = False
        security = grid.contingencies and grid.security.with_sites(controllable)
        grid = replace(grid, controllable=controllable, contingencies=security)
        opf = replace(opf, grid=grid, program=program, memory=Memory())
        return opf if grid.can_switch else opf.without_switching()


def _room(opf: Opf) -> Array:
    intact = np.stack(
        [-lookup(opf.program.lower, opf.flow), lookup(opf.program.upper, opf.flow)], 1
    )
    return np.concatenate([intact, opf.grid.security.limits], axis=1) if opf.is_secure else intact


def windows_of(candidates: Candidates, menu: Menu, options: Mapping[str, Any]) -> list[Window]:
    sizes = {(item.device.technology, item.level): item.size for item in candidates.items}
    with network.quiet():
        by_level = list(_graded(candidates, menu, options))
    windows = []
    for parts in zip(*by_level, strict=True):
        graded = {grade: opf for part in parts for grade, opf in part.items()}
        windows.append(Window(menu, [graded[grade] for grade in menu.grades], sizes))
    return windows


def _graded(
    candidates: Candidates, menu: Menu, options: Mapping[str, Any]
) -> Iterator[list[dict[tuple[int, ...], Opf]]]:
    """For each size of conductor, by window: the OPFs of its grades. Each takes a model."""
    n, key, place = candidates.n, RECONDUCTORING.key, RATINGS.index(RECONDUCTORING)
    offered = {rating.key: menu.items(rating.key, 1) >= 0 for rating in RATINGS}
    top = max(menu.grades[-1][place], 1)
    for level in range(1, top + 1):
        grid = candidates.grid
        if top > 1:
            own = (i for i in candidates.items if i.device.technology == key and i.level == level)
            candidates.resize(n, own)
            grid = gather_grid(n, grid.snapshots)
        grades = [grade for grade in menu.grades if max(grade[place], 1) == level]
        absent = [
            {r.key: offered[r.key] & (own == 0) for r, own in zip(RATINGS, grade, strict=True)}
            for grade in grades
        ]
        yield [
            dict(zip(grades, map(opf.without_ratings, absent), strict=True))
            for opf in independent_spans(n, grid, options)
        ]
