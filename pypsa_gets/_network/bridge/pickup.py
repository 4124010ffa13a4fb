"""Who makes up for a lost unit."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema

_LARGEST = 1e9  # MW; stands in for an unlimited capacity
# MW. A unit that is off or not built may yet be chosen, so it counts where nothing else does.
LAST_RESORT = 1e-6


def declared_shares(n: pypsa.Network) -> pd.Series:
    """By generator, and negative where the default holds. One added after `shares` takes none."""
    given = schema.column(n, "Generator", schema.PICKUP_SHARE, np.nan)
    return given.fillna(0.0 if given.min() >= 0 else -1.0)


def pickup_shares(n: pypsa.Network, grid: Grid, by_hour: bool = True) -> Array:
    """Snapshots × elements. Without `by_hour`, the first snapshot's stand for all."""
    snapshots, given = grid.snapshots[: None if by_hour else 1], declared_shares(n).to_numpy()
    share = np.where(given >= 0, given * (n.generators.sign > 0), _available(n, snapshots))
    share *= network.activity(n, "Generator", snapshots) & ~network.sheds(n).to_numpy(bool)
    if (share == share[:1]).all():
        share = share[:1]
    ports = grid.elements.ports[grid.elements.ports.component == "Generator"]
    own = n.generators.index.get_indexer(ports.name)
    shares = np.zeros((len(share), len(grid.elements)))
    np.add.at(shares.T, ports.element.to_numpy(), share[:, own].T)
    return np.broadcast_to(shares, (len(grid.snapshots), len(grid.elements)))


def left_to_pick_up(grid: Grid, layout: int, shares: Array, lost: list[list[int]]) -> list[Array]:
    """For each set of lost elements, snapshots × those: the shares left in the element's island.

    An island of one bus has no flows to change, and counts as having no end of them.
    """
    of_bus = grid.layouts[layout].island
    island = of_bus[grid.elements.bus]
    totals = np.zeros((len(shares), of_bus.max() + 1))
    np.add.at(totals.T, island, shares.T)
    counts = np.zeros(totals.shape, dtype=int)  # since a difference of sums is never quite 0
    np.add.at(counts.T, island, shares.T > 0)
    totals[:, np.bincount(of_bus) == 1] = np.inf
    found = []
    for units in lost:
        own, together = island[units], island[units][:, None] == island[units]
        left = np.maximum(totals[:, own] - shares[:, units] @ together, np.finfo(float).tiny)
        is_left = counts[:, own] > (shares[:, units] > 0).astype(int) @ together
        found.append(np.where(is_left | np.isinf(left), left, 0.0))
    return found


def shares_have_moved(n: pypsa.Network, grid: Grid) -> bool:
    """Whether the capacities and commitment now in `n` give other proportions than the grid's."""
    is_open = n.generators.p_nom_extendable | n.generators.committable
    if not (grid.contingencies and is_open.any()):
        return False
    before, now = grid.security.shares, pickup_shares(n, grid)
    lost = {outage.units for outage in grid.security.outages if outage.units}
    for layout in np.unique(grid.layout_of):
        hours = np.flatnonzero(grid.layout_of == layout)
        of_bus = grid.layouts[layout].island
        island = of_bus[grid.elements.bus]
        takers = np.flatnonzero(
            (before.any(axis=0) | now.any(axis=0)) & (np.bincount(of_bus)[island] > 1)
        )
        for units in lost:
            for number in np.unique(island[list(units)]):
                others = np.setdiff1d(takers[island[takers] == number], units)
                old, new = (_proportions(each[np.ix_(hours, others)]) for each in (before, now))
                if not np.allclose(old, new, rtol=0, atol=1e-5):
                    return True
    return False


def _proportions(shares: Array) -> Array:
    return np.asarray(shares / np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny))


def _available(n: pypsa.Network, snapshots: pd.Index) -> Array:
    """Snapshots × generators: the most MW that each can put into its bus."""
    static = n.generators
    size = static.p_nom.to_numpy(float)
    if (is_extendable := static.p_nom_extendable.to_numpy(bool)).any():
        built = static.p_nom_opt.fillna(0.0) if (static.p_nom_opt > 0).any() else static.p_nom
        built = built.clip(static.p_nom_min, static.p_nom_max).fillna(0.0)
        built = built.clip(lower=LAST_RESORT * (static.p_nom_max != 0))
        size = np.where(is_extendable, static.p_nom_set.fillna(built), size)
    size = np.clip(size, -_LARGEST, _LARGEST) * static.sign.to_numpy(float)
    low, high = (
        np.clip(network.dense(n, "Generator", limit, snapshots), -_LARGEST, _LARGEST) * size
        for limit in ("p_min_pu", "p_max_pu")
    )
    most = np.clip(np.nan_to_num(np.maximum(low, high)), 0.0, _LARGEST)
    if (is_committable := static.committable.to_numpy(bool)).any():
        status = n.generators_t.status.reindex(index=snapshots, columns=static.index)
        running = np.where(is_committable, status.astype(float).fillna(1.0).round(6), 1.0)
        most = np.maximum(most * running, np.minimum(most, LAST_RESORT))
    return np.asarray(most)
