"""A network's candidate devices, by what each would save alone."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._grid.tables import network
from pypsa_gets._model.technologies import BY_KEY
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._studies.investment.candidates import Candidates, Technologies
from pypsa_gets._studies.investment.operation import System

LEADERS = 5  # of each technology
_MOST_SEARCHED = 15  # of each technology, where every value takes a search


def ranking(candidates: Candidates, system: System, effort: Budget) -> pd.DataFrame:
    """Of each device in its largest size. True solves replace estimates until they lead."""
    operation, items = system.operation, np.array(sorted(candidates.largest))
    plans, kinds = [frozenset([k]) for k in items.tolist()], operation.menu.technology[items]
    slopes = (system.bare.slopes @ operation.menu.matrix(plans).T).tocoo()
    at_stake = (system.bare.costs - system.floor)[slopes.row]
    estimate = np.bincount(slopes.col, np.minimum(-slopes.data, at_stake), len(plans)) + 0.0
    while True:
        is_solved = np.array([plan in operation.costs for plan in plans])
        estimate[is_solved] = [
            system.cost - operation.costs[plans[k]] for k in is_solved.nonzero()[0]
        ]
        order, wanted = np.argsort(-estimate, kind="stable"), []
        for kind in dict.fromkeys(kinds):
            own = order[kinds[order] == kind]
            if operation.is_convex or is_solved[own].sum() < _MOST_SEARCHED:
                wanted += [
                    k for k in own[:LEADERS] if not is_solved[k] and estimate[k] > system.noise
                ]
        if not wanted or effort.seconds <= 0:
            break
        operation.value((plans[k] for k in wanted), frozenset(), effort)
    estimate[np.abs(estimate) < system.noise] = 0.0
    table = candidates.table().iloc[items, :3].assign(estimate=estimate, solved=is_solved)
    table = table.iloc[np.lexsort((-table.estimate, table.technology.map(list(BY_KEY).index)))]
    table.insert(1, "rank", table.groupby("technology").cumcount() + 1)
    return table.reset_index(drop=True)


def rank(
    n: pypsa.Network, snapshots: Any = None, *, technologies: Technologies = None, **options: Any
) -> pd.DataFrame:
    """Rank the declared devices by what each would save alone. `n` stays as it is.

    The leaders of each technology are valued by solving the grid with each. The others keep an
    estimate from the duals of the grid without devices, which is too high where another limit soon
    binds, but never above what congestion costs.

    Parameters
    ----------
    snapshots
        Some of the network's snapshots. By default, all.
    technologies
        Keys such as "dlr", "vid", "splitting" and "switching". By default, all that are declared.
        The others count as installed.
    **options
        As for `optimize`.

    Returns
    -------
    A row for each device: `technology`, its `rank` within that, `component`, `name`, `estimate`,
    and whether that was `solved` for.
    """
    network.refuse_scenarios(n)
    snapshots = network.snapshot_index(n, snapshots)
    candidates = Candidates.of(network.copy_without_model(n), snapshots, technologies, {})
    effort = Budget.lasting(checked_time_limit(options.get("time_limit")), Stop())
    return ranking(candidates, System.of(candidates, candidates.menu, options, effort), effort)
