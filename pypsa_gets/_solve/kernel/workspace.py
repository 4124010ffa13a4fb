"""The kernel's arrays: made for a grid, and enlarged when a solve runs out of room."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._solve.kernel.compiled.jit import Record
from pypsa_gets._solve.kernel.compiled.state import FAILED, FULL, Basis, Kernel, Pool, Updates

_ROWS_A_SCREEN = 40
_FIRST_BASIS, _LARGEST_BASIS = 48, 3072  # beyond, a dense inverse is slower than HiGHS


def new_kernel(grid: Grid, snapshot: int, depth: int) -> Kernel:
    """With room for so many updates."""
    count, islands = grid.branch_count, len(grid.layout(snapshot).references)
    width, inputs = count + islands + depth, len(grid.elements) + len(grid.buses) + count
    terms = depth * int(np.diff(grid.elements.first).max(initial=1)) + depth + 1
    updates = Updates(
        first_angle=count + islands, width=width, in_force=np.full(len(grid.sites), -1)
    )
    _resize(updates, (depth + 1,), "stiffness worth term_start member_start site replaced")
    _resize(updates, (terms,), "term_place term_sign member")
    _resize(updates, (depth + 1, 2), "lone")
    _resize(updates, (depth, width), "response")
    _resize(updates, (depth + 1, count * (grid.contingencies is not None)), "diagonal")
    k = Kernel(updates=updates, pool=Pool(), basis=Basis(depth=-1), kept=Basis(depth=-1))
    k.breaker_limit = grid.max_breaker_angle
    _resize(k, (inputs,), "effects other_inputs")
    _resize(k, (width,), "other_state")
    _resize(k, (count,), "across")
    _resize(k, (2, count), "peaks")
    _resize(k, (2, islands), "by_island")
    _resize(k, (_ROWS_A_SCREEN + count // 50,), "found_case found_index found_excess")
    for basis in (k.basis, k.kept):
        _resize(basis, (inputs,), "inputs")
    _size_basis(k, _FIRST_BASIS)
    _size_pool(k, 8 * len(k.found_case), 0)
    _size_columns(k, 0)
    return k


def fit_columns(k: Kernel, count: int) -> None:
    if count >= len(k.position):
        _size_columns(k, count)


def with_room(step: Callable[..., int], k: Kernel, *arguments: Any) -> int:
    """Take a compiled step, again with larger arrays for as long as it asks for those."""
    while (status := step(k, *arguments)) == FULL:
        if not _enlarge(k):
            return FAILED
    return status


def _enlarge(k: Kernel) -> bool:
    """Double what is full. False if the basis would grow too large."""
    pool = k.pool
    if k.basis.size + 2 > len(k.basis.row):
        if len(k.basis.row) >= _LARGEST_BASIS:
            return False
        _size_basis(k, 2 * len(k.basis.row))
    elif pool.count + len(k.found_case) > len(pool.case):
        _size_pool(k, 2 * len(pool.case), len(pool.term_place))
    else:
        _size_pool(k, len(pool.case), 2 * len(pool.term_place))
    return True


def _size_basis(k: Kernel, size: int) -> None:
    for basis in (k.basis, k.kept):
        _resize(basis, (size,), "row dual column low high")
        _resize(basis, (size, k.updates.width), "responses")
        _resize(basis, (size, size), "inverse")
    _resize(k, (size, size), "tableau")
    _resize(k, (max(size, len(k.updates.site)),), "by_row by_column order")


def _size_pool(k: Kernel, rows: int, terms: int) -> None:
    _resize(k.pool, (rows,), "case index sign bound is_equality start stop version needed base")
    _resize(k.pool, (max(terms, 16 * rows),), "term_place term_weight")


def _size_columns(k: Kernel, count: int) -> None:
    """One more than `count`, which stands for a row's slack."""
    _resize(k, (count + 1,), "lower upper step position price slope heap_key heap_column")
    _resize(k, (k.updates.width + count + 1,), "weights")
    for basis in (k.basis, k.kept):
        _resize(basis, (len(k.weights),), "state")


def _resize(record: Record, shape: tuple[int, ...], names: str) -> None:
    """What the arrays hold stays."""
    for name in names.split():
        new = np.zeros(shape, dtype=record._numba_type_.fields[name].dtype.name)
        if (old := vars(record).get(name)) is not None:
            new[tuple(map(slice, old.shape))] = old
        setattr(record, name, new)


def set_rows(k: Kernel, case: Array, index: Array, sign: Array) -> None:
    """In place of those in the pool. They are not written yet."""
    size, pool = len(case), k.pool
    if 2 * size > len(pool.case):
        _size_pool(k, len(pool.case) + 2 * size, len(pool.term_place))
    pool.case[:size], pool.index[:size], pool.sign[:size] = case, index, sign
    pool.count, pool.version[:size], pool.base[:size] = size, -1, np.nan


def start_from(k: Kernel, case: Array, index: Array, sign: Array, columns: Array) -> None:
    """Give a new kernel some binding rows and marginal columns."""
    size = len(case)
    _size_basis(k, max(size + size // 2, _FIRST_BASIS))
    fit_columns(k, int(columns.max()) + 1)
    set_rows(k, case, index, sign)
    k.kept.size, k.kept.row[:size], k.kept.column[:size] = size, np.arange(size), columns
