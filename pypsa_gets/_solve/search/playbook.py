"""The search for curative switching actions, outage by outage, with the dispatch following."""

from collections import Counter
from dataclasses import replace

from pypsa_gets._grid.outages.contingencies import LONG, Remedy, with_remedy
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.outage_ranking import OutageRanking

_RANKING_TRIALS = 3  # a ranking takes as long as this many trial LPs


def improve_playbooks(
    lp: SwitchedLP, ranking: OutageRanking, span: range, budget: Budget, blur: float = 0.0
) -> bool:
    """Until no binding outage finds a better remedy. Returns whether the cost fell."""
    first, seen = lp.cost, Counter[tuple[int, int]]()
    while not budget.spent and lp.cost > lp.floor:
        binding = [case for case in binding_outages(lp, span) if seen[case] < 1]
        if not binding:
            break
        case, before = binding[0], lp.cost
        seen[case] += 1
        budget.spend(_RANKING_TRIALS)
        _try_remedies(lp, case, ranking.remedies(lp, *case, blur), budget)
        if lp.cost < before - 1e-3 * min(before - lp.floor, abs(before)):
            del seen[case]
    return lp.cost < first - noise(first)


def binding_outages(lp: SwitchedLP, span: range) -> list[tuple[int, int]]:
    """Snapshots and outages whose long-term limits cost something, the dearest first."""
    assert lp.outages is not None
    prices: dict[tuple[int, int], float] = {}
    for snapshot, outage, stage, _, price in lp.outages.binding(lp.lp.row_duals).tolist():
        if stage == LONG and int(snapshot) in span:
            case = int(snapshot), int(outage)
            prices[case] = prices.get(case, 0.0) + price
    return sorted(prices, key=lambda case: -prices[case])


def _try_remedies(
    lp: SwitchedLP, case: tuple[int, int], remedies: list[Remedy], budget: Budget
) -> None:
    """A remedy that gains nothing is kept if it frees its outage, since another may bind alike."""
    span = range(case[0], case[0] + 1)
    for remedy in remedies:
        budget.spend()
        before, origin = lp.cost, lp.decisions
        changed = replace(origin, playbooks=with_remedy(lp.playbooks, *case, remedy))
        if not lp.move_to(changed, before + noise(before)):
            continue
        if case not in binding_outages(lp, span):
            return
        if lp.cost > before - noise(before):
            lp.move_to(origin)
