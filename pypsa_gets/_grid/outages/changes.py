"""What an outage and its remedy change: injections, phase shifts and branches."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import REDISPATCH, Outage, Remedy


def pickup(grid: Grid, snapshot: int, outage: Outage) -> tuple[Array, Array]:
    """By element: its island, and the share that it takes of that island's imbalance."""
    island, takers, own = _takers(grid, snapshot, outage)
    return island[grid.elements.bus], np.bincount(takers, own, len(grid.elements)).astype(float)


def _takers(grid: Grid, snapshot: int, outage: Outage) -> tuple[Array, Array, Array]:
    """The island of each bus, the elements that take a share, and their shares."""
    island, shares = grid.layout(snapshot).island, grid.security.shares[snapshot]
    is_taker = shares > 0
    is_taker[list(outage.units)] = False
    takers = np.flatnonzero(is_taker)
    own = island[grid.elements.bus[takers]]
    return island, takers, shares[takers] / np.bincount(own, shares[takers])[own]


def injection_change(
    grid: Grid, snapshot: int, outage: Outage, remedy: Remedy, injection: Array
) -> Array | None:
    """By element. None where nothing changes."""
    moved = [(unit, amount) for kind, unit, amount in remedy.amounts if kind == REDISPATCH]
    if not (outage.units or moved):
        return None
    change = np.zeros(len(injection))
    change[list(outage.units)] = -injection[list(outage.units)]
    if units := grid.security.redispatch:
        for unit, amount in moved:
            np.add.at(change, units.elements[unit], amount * units.effect[snapshot, unit])
    island, takers, shares = _takers(grid, snapshot, outage)
    changed = np.flatnonzero(change != 0)
    missing = np.bincount(
        island[grid.elements.bus[changed]], change[changed], len(grid.layout(snapshot).references)
    )
    change[takers] -= missing[island[grid.elements.bus[takers]]] * shares
    return change


def shift_change(grid: Grid, remedy: Remedy) -> Array:
    """By branch, in degrees."""
    change = np.zeros(grid.branch_count)
    for kind, branch, amount in remedy.amounts:
        if kind != REDISPATCH:
            change[branch] += amount
    return change


def redispatch_balances(grid: Grid, snapshot: int) -> Array:
    """Islands × units: sums of redispatch that must be 0.

    What a link within one island loses on the way is taken up like a lost generator's output.
    """
    units = grid.security.redispatch
    assert units is not None
    island = grid.layout(snapshot).island[grid.elements.bus[units.elements]]
    is_inner_link = (island[:, 0] == island[:, 1]) & (units.elements[:, 0] != units.elements[:, 1])
    distinct, row = np.unique(island, return_inverse=True)
    balances = np.zeros((len(distinct), len(island)))
    places = row.reshape(island.shape), np.arange(len(island))[:, None]
    np.add.at(balances, places, units.effect[snapshot] * ~is_inner_link[:, None])
    return balances


def remaining(grid: Grid, outage: Outage) -> Array:
    """By branch: the share of it that a partial outage leaves."""
    shares = np.ones(grid.branch_count)
    for branch, share in outage.branches:
        shares[branch] = 1 - share if share < 1 else 1.0
    return shares
