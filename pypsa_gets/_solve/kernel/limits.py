"""The kernel's limits after outages, for a solver that has found the dispatch by itself.

Each function takes a kernel that `HourSolver.stand_at` has prepared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._solve.kernel import workspace
from pypsa_gets._solve.kernel.compiled.rows import case_flows, refresh, weigh_case
from pypsa_gets._solve.kernel.compiled.screening import find_flows, screen
from pypsa_gets._solve.kernel.compiled.state import ISLAND, Kernel


class Limit(NamedTuple):
    case: int  # 2·outage + stage
    branch: int  # or beyond the branches a side of an interface, whose sign is 1
    sign: float


class IslandError(ArithmeticError):
    """Under the decisions, some outage cuts something off."""


def broken_limits(k: Kernel, values: Array) -> list[Limit]:
    """The worst that the hour's columns break at these values, which stay in the kernel."""
    k.basis.state[k.updates.width :][: len(values)] = values
    find_flows(k)
    if workspace.with_room(screen, k, True) == ISLAND:
        raise IslandError
    parts = k.pool.case, k.pool.index, k.pool.sign
    return [*dict.fromkeys(map(Limit, *(part[: k.pool.count].tolist() for part in parts)))]


def rows_of(k: Kernel, limits: Sequence[Limit]) -> list[tuple[Array, Array, float]]:
    """For each limit: places in the state, their weights, and the most that they may sum to."""
    workspace.set_rows(k, *np.reshape(limits, (-1, 3)).T)
    if workspace.with_room(refresh, k) == ISLAND:
        raise IslandError
    pool = k.pool
    spans = (slice(pool.start[row], pool.stop[row]) for row in range(len(limits)))
    return [
        (pool.term_place[own].copy(), pool.term_weight[own].copy(), float(bound))
        for own, bound in zip(spans, pool.bound, strict=False)
    ]


def after_outage(k: Kernel, limits: Sequence[Limit]) -> tuple[Array, Array]:
    """The flows in some limits' case, and how each of those moves with each branch's offset."""
    count, effects = k.factors.branches, []
    for case, branch, sign in limits:
        weigh_case(k, case, branch, sign, True)
        effects.append(k.effects[-count:].copy())
    case_flows(k, limits[0].case)
    return k.other_state[:count].copy(), np.array(effects)
