"""The optimal basis of an LP, as a linear model of how its solution answers a disturbance."""

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array

_CHEAPEST = 12  # ways to mend a violated bound that are looked at
_ENTRIES = 4_000_000  # of the dense table of one ratio test
_FAR = 1e5  # stands in for a missing bound


class Basis:
    """Variables are the LP's columns, then its rows' activities. Raises RuntimeError if singular.

    Attributes
    ----------
    basic
        The basic variables. Responses are given in this order.
    position
        By variable: its place among them, or −1.
    """

    def __init__(self, highs: highspy.Highs, basic: Array, values: Array, duals: Array) -> None:
        """`basic` is as HiGHS gives it, `values` are by column, and `duals` by variable."""
        columns, rows = (np.arange(n, dtype=np.int32) for n in (len(values), highs.getNumRow()))
        _, starts, indices, weights = highs.getColsEntries(len(columns), columns)
        self.matrix = sparse.csc_array(
            (
                np.concatenate([weights, np.full(len(rows), -1.0)]),
                np.concatenate([indices, rows]),
                np.concatenate([starts, len(weights) + np.arange(len(rows) + 1)]),
            ),
            shape=(len(rows), len(columns) + len(rows)),
        )
        self.basic = np.where(basic >= 0, basic, len(columns) - 1 - basic)
        self.position = np.full(len(duals), -1)
        self.position[self.basic] = rows
        self._factors = splu(-self.matrix[:, self.basic], relax=1, panel_size=1)

        values = np.concatenate([values, self.matrix @ np.pad(values, (0, len(rows)))])
        lower, upper = np.hstack(
            [highs.getCols(len(columns), columns)[3:5], highs.getRows(len(rows), rows)[2:4]]
        )
        below, above = np.maximum(lower - values, -_FAR), np.minimum(upper - values, _FAR)
        self.room = below[self.basic].astype(np.float32), above[self.basic].astype(np.float32)
        self._movable = np.flatnonzero((self.position < 0) & (lower < upper))
        self._travel = np.where(above > -below, above, below)[self._movable]
        self._reduced = np.abs(duals[self._movable])

    def response(self, disturbances: Array) -> Array:
        """Cases × basic variables: the change that makes up for terms added to the rows."""
        return np.asarray(self._factors.solve(disturbances.T).T)

    def ratio_test(self, positions: Array, excess: Array, last_resort: float) -> Array:
        """What it costs to take each of some basic variables back by an excess over its bound.

        This is the dual simplex method's long-step ratio test for each, the others' bounds aside.
        What no variable can mend costs `last_resort` a unit.
        """
        if not (len(positions) and len(self._movable)):
            return np.asarray(last_resort * np.abs(excess))
        keys, key_of = np.unique(2 * positions + (excess > 0), return_inverse=True)
        if len(keys) > (most := max(_ENTRIES // len(self.basic), 100)):
            # On a large LP the small excesses take the median price of the large ones.
            size = np.abs(excess)
            close = np.isin(key_of, np.argsort(-np.bincount(key_of, size))[:most])
            costs = self.ratio_test(positions[close], excess[close], last_resort)
            every = size * np.median(costs / size[close])
            every[close] = costs
            return np.asarray(every)
        units = np.zeros((len(self.basic), len(keys)), order="F")
        units[keys // 2, np.arange(len(keys))] = 1 - 2.0 * (keys % 2)
        rates = (self.matrix[:, self._movable].T @ self._factors.solve(units, "T")).T
        relief = rates * self._travel
        with np.errstate(divide="ignore", invalid="ignore"):
            prices = np.where(relief > 1e-4, self._reduced / np.abs(rates), np.inf)
        each = np.arange(len(keys))[:, None]
        if prices.shape[1] > _CHEAPEST:
            cheapest = np.argpartition(prices, _CHEAPEST, axis=1)[:, :_CHEAPEST]
            prices, relief = prices[each, cheapest], relief[each, cheapest]
        order = np.argsort(prices, axis=1)
        prices, relief = np.minimum(prices[each, order], last_resort), relief[each, order]
        relief = np.maximum(relief, 0)
        # Beyond the ways looked at, the dearest of them sets the price.
        relief[:, -1] = np.inf
        before = np.zeros_like(relief)
        np.cumsum(relief[:, :-1], axis=1, out=before[:, 1:])
        taken = np.clip(np.abs(excess)[:, None] - before[key_of], 0, relief[key_of])
        return np.asarray(np.einsum("vk,vk->v", taken, prices[key_of]))
