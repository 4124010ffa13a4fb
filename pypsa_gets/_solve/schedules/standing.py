"""The search for one topology that serves many hours."""

import math
from collections import defaultdict

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.table import CostTable, with_action, with_one_less

_ASKED_HOURS = 10  # whose best actions become the neighbours
_PER_HOUR = 8  # actions that each of them tries
_NEIGHBOURS = 48
_FIRST_HEAT = 16  # hours; each further heat has three times as many, and a third of the field
_PATIENCE = 2  # steps without a gain


def improve_standing(
    topology: Topology, ceiling: Array, trials: float, table: CostTable, budget: Budget
) -> tuple[Topology, Array]:
    """Add, drop and swap actions. Returns the best topology, and its cost by hour.

    No hour counts for more than its `ceiling`: its cost under what could be used instead.
    """
    budget, everything, rules = budget.part(1, trials), np.array(table.hours), table.grid.rules
    costs, failures = table.columns([topology], everything, budget)[0], 0
    while not budget.spent and failures < (_PATIENCE if len(everything) > _ASKED_HOURS else 1):
        order = table.rng.permutation(everything)
        served_first = order[np.argsort(costs[order] > ceiling[order], kind="stable")]
        field = _neighbours(table, topology, np.sort(served_first[:_ASKED_HOURS]), budget)
        heat, own = _FIRST_HEAT, np.fmin(costs, ceiling).sum()
        while heat < len(order) and len(field) > 2:
            totals = _totals(table, field, order[:heat], ceiling, budget)
            field = [field[k] for k in np.argsort(totals, kind="stable")[: len(field) // 3 + 1]]
            heat *= 3
        totals = _totals(table, field, everything, ceiling, budget)
        totals += [noise(own) * (rules.actions(other) - rules.actions(topology)) for other in field]
        if budget.seconds > 0 and field and totals.min() < own - noise(own) / 2:
            topology, failures = field[totals.argmin()], 0
            costs = table.columns([topology], everything, budget)[0]
        else:
            failures += 1
    return topology, costs


def _totals(
    table: CostTable, field: list[Topology], hours: Array, ceiling: Array, budget: Budget
) -> Array:
    return np.asarray(np.fmin(table.columns(field, hours, budget), ceiling[hours]).sum(axis=1))


def _neighbours(
    table: CostTable, topology: Topology, hours: Array, budget: Budget
) -> list[Topology]:
    """Those with an action less, and those with another that gains most in some hours."""
    rules, gains = table.grid.rules, defaultdict[Topology, float](float)
    fewer = with_one_less(rules, topology)
    is_full = rules.max_actions is not None and len(fewer) >= rules.max_actions
    for hour in hours.tolist():
        row = table.rows[hour]
        # Where the topology is infeasible, only one with an action less has prices to rank by.
        bases = fewer if is_full or row.get(topology) == math.inf else [topology, *fewer[:3]]
        for base in bases if budget.seconds > 0 else ():
            for action in table.additions(hour, base, _PER_HOUR, budget):
                if row[other := with_action(base, action)] < math.inf:
                    gains[other] += max(row[base] - row[other], 0.0)
    gains.pop(topology, None)
    best = sorted(gains, key=lambda other: -gains[other])[:_NEIGHBOURS]
    return list(dict.fromkeys(fewer + best))
