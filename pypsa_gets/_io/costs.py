"""Put power ranges and cost curves onto a network's generators."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import ArrayLike, NDArray

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import schema

# Published curves are rounded, which can bend a straight one by this share of its cost.
_ROUNDING = 1e-4


def power_range(p_min: ArrayLike, p_max: ArrayLike) -> dict[str, NDArray[np.float64]]:
    """`p_nom`, `p_min_pu` and `p_max_pu` for limits in MW of any sign, infinite ones included.

    `p_nom` stays finite, because PyPSA multiplies it by per-unit limits that may be zero.
    """
    low, high = np.broadcast_arrays(np.asarray(p_min, float), np.asarray(p_max, float))
    idle = (low == 0) & (high == 0)
    base = np.select(
        [np.isfinite(high) & (high > 0), np.isfinite(low) & (low != 0)], [high, np.abs(low)], 1.0
    )
    return {
        "p_nom": np.where(idle, 0.0, base),
        "p_min_pu": low / base,
        "p_max_pu": np.where(idle, 1.0, high / base),
    }


def set_polynomial_costs(n: pypsa.Network, names: ArrayLike, coefficients: ArrayLike) -> None:
    """Give generators the cost c₀ + c₁·p + c₂·p² per hour, with p in MW.

    `coefficients` has a row for each name, with c₀ first. Higher terms must be zero.
    """
    index = pd.Index(names)
    if index.empty:
        return
    terms = np.asarray(coefficients, float)
    terms = np.pad(terms, ((0, 0), (0, max(0, 3 - terms.shape[1]))))
    if (bad := ~np.isfinite(terms).all(axis=1)).any():
        raise InputError(f"The cost of generator {listing(index[bad])} is not a finite number.")
    if (bad := terms[:, 3:].any(axis=1)).any():
        raise UnsupportedError(
            f"The cost of generator {listing(index[bad])} is a polynomial above degree 2. "
            "Give it a quadratic or a piecewise-linear cost."
        )
    n.generators.loc[index, "marginal_cost"] = terms[:, 1]
    n.generators.loc[index, "marginal_cost_quadratic"] = terms[:, 2]
    schema.set_column(n, "Generator", schema.CONSTANT_COST, pd.Series(terms[:, 0], index))


def set_piecewise_costs(n: pypsa.Network, curves: Mapping[str, ArrayLike]) -> None:
    """Give generators convex piecewise-linear costs, each as rows of (MW, cost per hour).

    A generator keeps the first piece of its range, and each further piece becomes the generator
    "<name> segment k". The outer pieces extend to the generator's limits, so set those first,
    and `p_set` if there is one: it is shared out over the pieces.
    """
    if not curves:
        return
    owners = n.generators.loc[list(curves)]
    rows = []
    for name, unit in zip(owners.index, owners.itertuples(), strict=True):
        limits = unit.p_min_pu * unit.p_nom, unit.p_max_pu * unit.p_nom
        edges, slopes, constant = convex_pieces(curves[name], *limits, f"generator '{name}'")
        # The outer pieces take whatever lies beyond the limits, so the shares add up to p_set.
        shares = np.diff(np.minimum(unit.p_set, [*edges[1:-1], np.inf]), prepend=0.0)
        rows.append((name, 1, edges[0], edges[1], slopes[0], constant, shares[0]))
        rows += [
            (name, k + 1, 0.0, edges[k + 1] - edges[k], slopes[k], 0.0, shares[k])
            for k in range(1, len(slopes))
        ]
    pieces = pd.DataFrame(
        rows, columns=["owner", "k", "low", "high", "marginal_cost", "constant", "p_set"]
    )
    further = (pieces.k > 1).to_numpy()
    suffix = schema.SEGMENT_INFIX + pieces.k.astype(str)
    pieces.index = pd.Index(pieces.owner.where(~further, pieces.owner + suffix).to_numpy())
    pieces = pieces.assign(marginal_cost_quadratic=0.0, **power_range(pieces.low, pieces.high))

    added = pieces[further]
    if len(taken := added.index.intersection(n.generators.index)):
        raise InputError(f"The name {listing(taken)} is needed for a piece of a cost curve.")
    if len(added):
        inherited = owners.loc[added.owner, ["bus", "carrier", "active"]].set_axis(added.index)
        n.add("Generator", added.index, **inherited)
    for attribute in "p_nom p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic".split():  # noqa: SIM905
        n.generators.loc[pieces.index, attribute] = pieces[attribute]
    schema.set_column(n, "Generator", schema.CONSTANT_COST, pieces.constant)
    schema.set_column(n, "Generator", schema.SEGMENT, added.k)
    for limit in (schema.Q_MIN, schema.Q_MAX):
        schema.set_column(n, "Generator", limit, pd.Series(0.0, added.index))


def convex_pieces(
    points: ArrayLike, low: float, high: float, owner: str
) -> tuple[list[float], list[float], float]:
    """A curve between two limits, as its edges, its slopes and the first piece's cost at 0 MW.

    As in MATPOWER's OPF, the cost is the highest of the straight lines through the pieces.
    """
    table = np.asarray(points, float).reshape(-1, 2)
    if not np.isfinite(table).all():
        raise InputError(f"The cost curve of {owner} holds a value that is not a finite number.")
    power, cost = table[np.r_[True, np.diff(table, axis=0).any(axis=1)][: len(table)]].T
    if len(power) == 1 and low == high:
        return [low, high], [0.0], cost[0]
    if len(power) < 2 or (np.diff(power) <= 0).any():
        raise InputError(f"The cost curve of {owner} needs two or more points of rising power.")
    slope = np.diff(cost) / np.diff(power)
    intercept = cost[:-1] - slope * power[:-1]

    hull: list[int] = []
    starts: list[float] = []
    for line in np.lexsort((-intercept, slope)):
        if hull and np.isclose(slope[line], slope[hull[-1]], rtol=1e-12, atol=1e-12):
            continue
        start = -np.inf
        while hull:
            start = (intercept[hull[-1]] - intercept[line]) / (slope[line] - slope[hull[-1]])
            if line == hull[-1] + 1:
                start = power[line]  # the same point, without rounding noise
            if start > starts[-1]:
                break
            del hull[-1], starts[-1]
        hull.append(line)
        starts.append(start)

    highest = np.array(hull)[np.searchsorted(starts, power, side="right") - 1]
    excess = intercept[highest] + slope[highest] * power - cost
    if excess.max() > _ROUNDING * np.abs(cost).max():
        bend = np.diff(slope).argmin()
        raise UnsupportedError(
            f"The cost curve of {owner} is not convex: at {power[bend + 1]:g} MW its slope falls "
            f"from {slope[bend]:g} to {slope[bend + 1]:g}."
        )
    # A bend within rounding of a limit would leave a piece of no width.
    margin = 1e-9 * np.abs(power).max()
    first = int(np.searchsorted(starts, low + margin, side="right")) - 1
    last = max(first + 1, int(np.searchsorted(starts, high - margin)))
    edges = [low, *starts[first + 1 : last], high]
    return edges, slope[hull[first:last]].tolist(), intercept[hull[first]]
