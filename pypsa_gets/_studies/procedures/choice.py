"""Which topologies to keep, and in which hours to use each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import Playbook
from pypsa_gets._grid.topology.actions import Topology, changed_sites
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.horizon import Horizon
from pypsa_gets._solve.schedules.menu import (
    Candidates,
    Menu,
    bearable,
    best_menu,
    every_topology,
    sample_hours,
)
from pypsa_gets._solve.schedules.sequence import cheapest_schedule
from pypsa_gets._solve.schedules.table import CostTable, with_one_less

_MOST_STEPS = 3e8  # of dynamic programming, up to which every menu is judged
_MOST_MENUS = 200_000
_CURED_CELLS = 2000  # up to which each finalist's playbooks are searched before the choice
_LEAST_SEEN = 4 * 168  # snapshots; from fewer the choice could miss what the others need


@dataclass(frozen=True)
class Choice:
    """The first topology is the starting one, and a menu lists others by their row.

    Attributes
    ----------
    costs
        Topologies × hours, infinite where one cannot be used and NaN where time ran out.
    hourly
        By hour: the least cost found under any topology.
    menus
        By count, from 0 to one more than was asked for.
    is_exhaustive
        Whether every topology was priced, and every menu judged.
    is_blind
        Whether the held-out hours had no say in the menus.
    """

    rules: Rules
    given: Decisions
    topologies: list[Topology]
    costs: Array
    playbooks: dict[tuple[int, Topology], Playbook]
    hourly: Array
    menus: list[Menu]
    is_exhaustive: bool
    was_cut_short: bool
    is_blind: bool

    def rows(self, menu: Sequence[int]) -> Array | None:
        """By hour: the row in use. None if no schedule keeps every hour feasible."""
        menu = (0, *menu)
        listed, costs = [self.topologies[row] for row in menu], _known(self.costs)[list(menu)]
        table = [dict(zip(listed, column, strict=True)) for column in costs.T.tolist()]
        schedule = cheapest_schedule(self.rules, table, as_a_whole=True)
        return None if schedule is None else np.array([menu[listed.index(own)] for own in schedule])

    def total(self, rows: Array) -> float:
        """With the cost of switching, and without the hours that were not priced."""
        switching = self.rules.cost([self.topologies[row] for row in rows.tolist()])
        return float(np.nansum(self.costs[rows, np.arange(len(rows))])) + switching

    def decisions(self, rows: Array) -> Decisions:
        schedule = tuple(self.topologies[row] for row in rows.tolist())
        playbooks = tuple(
            given
            if np.isnan(self.costs[0, hour])
            else self.playbooks.get((hour, schedule[hour]), {})
            for hour, given in enumerate(self.given.playbooks)
        )
        return replace(self.given, schedule=schedule, playbooks=playbooks)


def changes_among(topologies: Sequence[Topology]) -> Array:
    """How many sites differ between each two."""
    return np.array(
        [[len(changed_sites(one, other)) for other in topologies] for one in topologies]
    )


def choose(
    horizon: Horizon,
    rules: Rules,
    count: int,
    hints: Sequence[Topology],
    is_held_out: Array,
    budget: Budget,
) -> Choice:
    """Finalists from a sample of the hours are priced in all, and the best menus found in them.

    The `hints` mend infeasible hours. Those, and a choice that can be exact, need every hour.
    """
    everything, seen = every_topology(horizon), np.flatnonzero(~is_held_out)
    if everything or hints or len(seen) < _LEAST_SEEN or rules.change_limit(1) == 0:
        seen = np.arange(horizon.hours)
    finalists = everything or _finalists(horizon, rules, count, hints, seen, budget.part(0.5))
    finalists = sorted(dict.fromkeys([rules.start, *finalists]), key=rules.actions)
    can_cure = horizon.opf.is_secure and horizon.opf.grid.security.can_switch
    is_cured = can_cure and len(finalists) * horizon.hours <= _CURED_CELLS
    trials = 0.0 if everything else horizon.trials / 2
    share = 0.5 if can_cure and not is_cured else 0.9
    costs, playbooks, hourly = _priced(horizon, finalists, is_cured, trials, budget.part(share))
    menus, is_exhaustive = _menus(rules, finalists, costs[:, seen], count + 1)
    if can_cure and not is_cured:
        finalists = [finalists[row] for row in sorted({0, *(row for own in menus for row in own)})]
        costs, playbooks, cured = _priced(horizon, finalists, True, 0.0, budget.part(0.9))
        hourly = np.fmin(hourly, cured)
        menus = _menus(rules, finalists, costs[:, seen], count + 1)[0]
    is_exhaustive &= bool(everything) and not (can_cure or np.isnan(costs).any())
    return Choice(
        rules,
        horizon.given,
        finalists,
        costs,
        playbooks,
        hourly,
        menus,
        is_exhaustive,
        (budget.timed and not is_exhaustive) or budget.stop.requested,
        len(seen) < horizon.hours,
    )


def _finalists(
    horizon: Horizon,
    rules: Rules,
    count: int,
    hints: Sequence[Topology],
    seen: Array,
    budget: Budget,
) -> list[Topology]:
    hours = sample_hours(horizon, budget, seen)
    candidates = Candidates(horizon.sample(hours), hints, budget.part(0.35))
    # Hours of the sample that lie within one duration must share their topology.
    duration = horizon.hours if rules.change_limit(1) == 0 else rules.min_duration
    candidates.blocks = np.unique(hours // duration, return_index=True)[1]
    found = candidates.menu(1, budget.part(0.2), rounds=1)
    found += candidates.menu(count, budget.part(0.8))
    for size in range(2, count + 2):
        if size < len(candidates.topologies):
            found += candidates.menu(size, budget.part(0.2), rounds=0)
    is_lasting = duration > horizon.hours / len(hours) or rules.switching_cost > 0
    found += candidates.singles(2, int(is_lasting), budget)
    if rules.max_changes is not None:  # a procedure may be the way to another
        found += [fewer for topology in found for fewer in with_one_less(rules, topology)]
    return candidates.topologies + found if horizon.is_short else [*found, *hints]


def _priced(
    horizon: Horizon, topologies: list[Topology], is_cured: bool, trials: float, budget: Budget
) -> tuple[Array, dict[tuple[int, Topology], Playbook], Array]:
    spans, costs = horizon.spans(), np.full((len(topologies) + 1, horizon.hours), math.nan)
    job = partial(_price, topologies, max(horizon.trials / 4, 100) * is_cured, trials)
    playbooks: dict[tuple[int, Topology], Playbook] = {}
    for span, found in zip(spans, horizon.run([(own, job) for own in spans], budget), strict=True):
        if found:
            costs[:, span] = found[0]
            playbooks |= {(span.start + hour, t): own for (hour, t), own in found[1].items()}
    return costs[:-1], playbooks, costs[-1]


def _price(
    topologies: list[Topology], curing: float, trials: float, table: CostTable, budget: Budget
) -> tuple[Array, dict[tuple[int, Topology], Playbook]]:
    """The costs, with each hour's least as a last row. The searches get the time that is left."""
    hours = np.array(table.hours)
    is_priced = ~np.isnan(table.columns(topologies, hours, budget)).any(axis=0)
    least, best = np.full(len(hours), math.nan), topologies[0]
    for hour in hours[is_priced].tolist():
        share, row = budget.part(1 / (len(hours) - hour)), table.rows[hour]
        for topology in sorted(topologies, key=row.__getitem__) if curing else ():
            table.cure(hour, topology, share.part(1, curing))
        if trials and share.seconds > 0:
            best = table.search(hour, [best, *topologies], share.part(1, trials))
        least[hour] = min(row.values())
    cells = ((hour, topology) for hour in table.hours for topology in topologies)
    playbooks = {cell: playbook for cell in cells if (playbook := table.playbook(*cell))}
    return np.vstack([table.columns(topologies, hours, Budget(0.0)), least]), playbooks


def _known(costs: Array) -> Array:
    """An hour that was not priced keeps the starting topology."""
    unpriced = np.where(np.arange(len(costs))[:, None] == 0, 0.0, math.inf)
    return np.where(np.isnan(costs), unpriced, costs)


def _menus(
    rules: Rules, topologies: list[Topology], costs: Array, most: int
) -> tuple[list[Menu], bool]:
    """The best of each size, and whether every one was judged but for the largest size."""
    costs = bearable(_known(costs))
    kept = _undominated(rules, costs, noise(float(np.median(np.abs(costs.min(axis=0))))))
    changes = changes_among([topologies[row] for row in kept])
    judge = partial(_menu_costs, rules, costs[kept], changes)
    menus: list[Menu] = [()]
    is_exhaustive, hours = True, costs.shape[1]
    for size in range(1, min(most, len(kept) - 1) + 1):
        steps = hours * (size + 1) * (size + 1 + min(rules.min_duration, hours))
        listed = int(min(_MOST_STEPS / steps, _MOST_MENUS))
        is_exhaustive &= size == most or math.comb(len(kept) - 1, size) <= listed
        menus.append(best_menu(judge, len(kept), size, menus[-1], listed))
    menus += menus[-1:] * (most + 1 - len(menus))
    return [tuple(kept[list(menu)].tolist()) for menu in menus], is_exhaustive


def _undominated(rules: Rules, costs: Array, tolerance: float) -> Array:
    """The rows that beat each other row in some hour, where all changes are alike."""
    if rules.switching_cost or rules.max_changes is not None:
        return np.arange(len(costs))
    kept = [0]
    for row in np.argsort(np.round(costs.sum(axis=1) / tolerance), kind="stable").tolist():
        if (costs[row] < costs[kept] - tolerance).any(axis=1).all():
            kept.append(row)
    return np.sort(kept)


def _menu_costs(rules: Rules, costs: Array, changes: Array, menus: Array) -> Array:
    """The cost of each menu's best schedule, by dynamic programming over all menus at once."""
    rows = np.column_stack([np.zeros(len(menus), dtype=int), menus]).T
    steps = changes[rows[:, None], rows[None]]  # from × to × menus
    first, later = (
        np.where((steps == 0) | (steps > limit), math.inf, rules.switching_cost * steps)
        for limit in map(rules.change_limit, (0, 1))
    )
    duration = min(rules.min_duration, costs.shape[1])
    free, held = np.where(rows == 0, 0.0, math.inf), np.full((duration, *rows.shape), math.inf)
    for hour, by_row in enumerate(costs.T):
        held[hour % duration] = (free[:, None] + (later if hour else first)).min(axis=0)
        held += (own := by_row[rows])
        free = np.minimum(free + own, held[(hour + 1) % duration])
    return np.asarray(np.minimum(free, held.min(axis=0)).min(axis=0))
