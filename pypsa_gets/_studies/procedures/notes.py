"""What a study of procedures must say about its figures."""

import numpy as np

from pypsa_gets._network.results.display import counted, number
from pypsa_gets._solve.point import noise
from pypsa_gets._studies.procedures.account import Account

_FROM_TABLE = "the hourly optimum, the added and triggered savings and the costs if left on"


def of(account: Account, held_out_unit: str, is_tied: bool) -> list[str]:
    choice = account.choice
    before = account.before
    after = account.after
    years = account.calendar.years
    notes = []
    if unpriced := int(np.isnan(choice.costs[0]).sum()):
        notes.append(
            f"The time ran out before {counted(unpriced, 'snapshot')} had been priced. No "
            f"procedure is used in those, and {_FROM_TABLE} are withheld or leave them out."
        )
    elif choice.was_cut_short:
        notes.append("The time limit or an interrupt bounded the search, and more may be found.")
    if failed := int(np.isnan(before.parts[0]).sum()):
        notes.append(
            f"Without procedures the grid is infeasible in {counted(failed, 'snapshot')}. Savings "
            f"and triggers leave those out. {before.tally.failure}"
        )
    static = float(before.tally.costs[2].sum())
    if abs(static - before.cost) > 100 * noise(static):
        notes.append(
            "Ratings, devices and curative actions are in use with and without procedures. "
            "What they save by themselves is not counted here."
        )
    if choice.is_blind:
        notes.append(
            f"The procedures and their triggers were chosen on every second {held_out_unit}, and "
            "tested on the others."
        )
    if len(account.listed) == 1:
        return notes
    if is_tied:
        gains = (before.parts - after.parts).sum(axis=0)[account.rows == 0].sum()
        gains += before.tally.costs[0, -1] - after.tally.costs[0, -1]
        gains += choice.rules.cost(after.point.schedule)
        notes.append(
            "The snapshots are tied. Procedures were chosen with storage, commitment and "
            f"capacities held and caps held or priced, and so {_FROM_TABLE} are estimates. The "
            "cost and the curve were solved with the ties free."
            + f" Of the saving, {number(gains, 2)} falls outside the procedures' own hours."
            * bool(abs(gains) >= 0.005)
        )
    if after.opf.has_directed_devices:
        notes.append(
            "Procedures were chosen with the VIDs set as they are without procedures, and so are "
            f"{_FROM_TABLE}."
        )
    if years and abs(years - 1) > 0.01:
        notes.append(f"For the annual savings, each snapshot counts {1 / years:,.4g} times.")
    if held_out_unit and not choice.is_blind:
        notes.append(
            f"The triggers were chosen on every second {held_out_unit}, and tested on the others. "
            "The procedures themselves were chosen on all."
        )
    elif not held_out_unit:
        notes.append(
            "The horizon is too short to hold any hours out, so the triggers are not tested."
        )
    if forced := int(account.followed.is_forced.sum()):
        notes.append(
            f"Under the triggers a procedure became infeasible {counted(forced, 'time')} before "
            "the limits on switching let it end, and was ended at once."
        )
    return notes
