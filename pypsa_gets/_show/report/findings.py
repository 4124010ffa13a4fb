"""What each kind of study found and what follows from it, in sentences."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._grid.tables import schema
from pypsa_gets._model.technologies import BY_KEY
from pypsa_gets._network.bridge.contingencies import has_contingencies
from pypsa_gets._network.results.display import counted, number, percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.result import PENALTIES, PRODUCTION, SHEDDING, Result
from pypsa_gets._show.money import Money, joined
from pypsa_gets._show.report.payback import duration, payback_years
from pypsa_gets._studies.benefits.result import Benefits
from pypsa_gets._studies.comparison.result import UNTOUCHED_LABEL, Comparison
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.planning.hosting import Hosting
from pypsa_gets._studies.planning.redispatch import Redispatch
from pypsa_gets._studies.procedures.result import PARTS, Procedures
from pypsa_gets._studies.technologies import Device, declared_groups

_NAMED = 5  # devices or procedures in a recommendation
_LIMITS_NAMED = 3
_SLIGHT = 0.01  # of the saving
_CAUSES = dict(zip(PARTS, (PRODUCTION, PENALTIES, SHEDDING, "switching cost"), strict=True))
_SPELLED_OUT = {
    "DLR": "dynamic line rating (DLR)",
    "VID": "a variable impedance device (VID)",
    "SSSC": "a series compensator (SSSC)",
    "Switching": "switching control",
    "Splitting": "busbar splitting",
}
_NO_CHANGE = "The study points to no change of topology or ratings."


class Finding(NamedTuple):
    text: str
    advice: str = ""


def is_nil(saving: float | None, cost: float) -> bool:
    """Whether a saving is known, and no more than the solvers' noise."""
    return saving is not None and abs(saving) < max(0.005, 1e-7 * abs(cost))


def _text(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _continued(text: str) -> str:
    return text[:1].lower() + text[1:]


def _site(namer: Namer, component: str, name: str) -> str:
    place = namer.place(component, name)
    ends = f" (from {place[2:]})" if place.startswith(", ") else place
    return f"{component.lower()} {name}{ends}"


def _saves(result: Result, reference: float | None, money: Money, parts: pd.Series) -> str:
    if reference is None or math.isnan(reference):
        return (
            "The untouched grid cannot be operated. With the technologies it can, at a cost of "
            f"{money.total(result.objective)}."
        )
    saving = reference - result.objective
    if is_nil(saving, reference):
        cost = money.total(result.objective)
        return f"Operating the grid costs {cost}. Nothing studied lowers this."
    share = (
        f", or {percent(abs(saving / reference))} of the untouched grid's cost" if reference else ""
    )
    verb = "save" if saving > 0 else "raise the cost by"
    return _text(
        f"The technologies {verb} {money.total(abs(saving))}{share}.",
        money.parts((parts * np.sign(saving)).to_dict()),
    )


def _still_shed(result: Result) -> str:
    return f"{number(result.load_shed, 1)} MWh of load are shed." * (result.load_shed > 1e-6)


def solve(result: Result, money: Money) -> Finding:
    room = 0.0 if result.lower_bound is None else result.objective - result.lower_bound
    text = _text(
        _saves(result, result.static_baseline, money, result.saving_by_cause),
        _still_shed(result),
        f"No operation can save more than a further {money(room)}."
        * (result.status != "optimal" and 0 < room < math.inf),
        _left_out(result),
    )
    built = [str(Device(*row[:3])) for row in result.built.itertuples(index=False)]
    build = f"Build {joined(built)}." * bool(built)
    return Finding(text, _text(build, _how_to_operate(result)))


def without_technologies(result: Result, money: Money) -> Finding:
    cost = f"Operating the grid costs {money.total(result.objective)}."
    return Finding(
        _text(cost, _still_shed(result), "No technology was studied.", _left_out(result))
    )


def with_physics(
    finding: Finding, n: pypsa.Network, ac_checks: Iterable[Result], money: Money
) -> Finding:
    """Say where the figures are those of AC, or what an AC check made of them."""
    sentences = ["These figures are from an AC power flow."]
    sentences *= schema.settings(n).get("physics") == "ac"
    for check in ac_checks:
        if check.saving is not None and not is_nil(check.saving, check.objective):
            sentences.append(
                "These figures are from a linear (DC) power flow. In AC, the decisions that hold "
                f"there save {money(check.saving)}."
            )
    return finding._replace(text=_text(finding.text, *sentences))


def _left_out(result: Result) -> str:
    return (
        f"The figures leave out {counted(len(result.infeasible), 'snapshot')} in which the grid "
        "cannot be operated." * bool(len(result.infeasible))
    )


def _how_to_operate(result: Result) -> str:
    if len(result.actions):
        counts = result.actions.description.value_counts()
        first = _continued(counts.index[0])
        if len(counts) == 1 and counts.iloc[0] >= len(result.costs):
            return f"Take one action: {first}."
        if len(result.costs) <= 1:
            sites = [
                f"{row.action} {row.component.lower()} {row.name}"
                for row in result.actions.itertuples()
            ]
            named = f": {joined(sites)}" * (len(sites) <= _NAMED)
            return f"Take {len(counts)} actions together{named}. They are listed below."
        return (
            f"Follow the schedule of actions below. The most frequent, in {counts.iloc[0]:,} of "
            f"{len(result.costs):,} snapshots, is to {first}."
        )
    if is_nil(result.saving, result.objective):
        if result.load_shed > 1e-6 or result.penalty_cost >= 0.005:
            return "Study what would end the shedding or the overloads that are paid for below."
        return _NO_CHANGE
    if result.saving is not None and result.saving < 0:
        return "Check the ratings below: the grid costs more with them than at its static ones."
    return (
        "Use the ratings, device settings and curative actions below. The topology stays as it is."
    )


def benefits(study: Benefits, money: Money) -> Finding:
    result, grid = study.result, next(iter(study.results))
    figures, after = study.table[grid], study.table.optimised.congestion_cost
    terms = " under N-1" if has_contingencies(study.network) else " on the intact grid"
    if is_nil(figures.congestion_cost, result.objective) and grid != "optimised":
        return Finding(f"Congestion costs nothing{terms}.", _NO_CHANGE)
    strain = {SHEDDING: figures.shedding_cost, PENALTIES: figures.overload_cost}
    paid = [f"{money(own)} for {cause}" for cause, own in strain.items() if own >= 0.005]
    sentences = [
        f"Congestion{terms} costs {money.total(figures.congestion_cost)}.",
        f"The {grid} grid pays {joined(paid)}." * bool(paid),
    ]
    advice, limits = "", study.constraints[study.constraints.grid == grid]
    rents = limits.groupby(["component", "name"]).rent.sum().sort_values(ascending=False)
    if len(rents := rents[rents > 0]):
        namer, shares = Namer(study.network), (rents / rents.sum()).head(_LIMITS_NAMED)
        places = [f"{percent(share, 0)} on {_site(namer, *site)}" for site, share in shares.items()]
        places[0] = places[0].replace(" on ", " arises on ", 1)
        sentences.append(f"Of the congestion rent, {joined(places)}.")
        advice = f"Look first at relieving {_site(namer, *rents.index[0])}."
    if grid == "optimised":
        sentences.insert(
            0, "The untouched grid cannot be operated, so these are the optimised one's figures."
        )
    elif not is_nil(figures.congestion_cost - after, result.objective):
        before = study.results[grid]
        parts = before.cost_by_cause.sub(result.cost_by_cause, fill_value=0.0)
        sentences.append(_saves(result, before.objective, money, parts))
    elif study.results[grid] is not result:
        sentences.append("The technologies were not found to lower it.")
    return Finding(_text(*sentences), advice)


def placement(placed: Placement, money: Money) -> Finding:
    if placed.devices.empty:
        return Finding(placed._headline(), "Build none of the candidates.")
    size, result, has_costs = len(placed.devices), placed.result, placed.curve.annual_cost.any()
    scale = 1 / placed.years if has_costs else 1.0
    shown = scale if money.is_annual else 1.0
    sentences = [
        f"The best plan found{placed._within} takes {size:,} of "
        f"{counted(len(placed.ranking), 'candidate')}, and saves "
        f"{money.total(placed.saving * shown)}.",
        money.parts((placed.saving_by_cause * shown).to_dict()),
    ]
    if not (result.static_baseline and math.isclose(result.static_baseline, placed.curve.cost[0])):
        sentences.append("The other technologies are in use with and without it.")
    if has_costs and not money.is_annual:
        sentences.append(f"Scaled to a year, it saves {money(placed.saving * scale)}.")
    if has_costs:
        if math.isfinite(years := payback_years(placed)):
            capital = money(placed.devices.capital.sum())
            sentences.append(f"It costs {capital} to build, and pays back in {duration(years)}.")
        sentences.append(f"After its costs it nets {money(placed.net_saving)} a year.")
    if 0.005 < placed.gap < math.inf:
        most = money(placed.upper_bound * placed.years * scale)
        verb = "nets" if has_costs else "saves"
        sentences += [f"No plan{placed._within} {verb} more than {most}.", *placed._caveats]
    has_sizes = placed.ranking.duplicated(["technology", "component", "name"]).any()
    namer, sites = Namer(placed.network), dict[str, list[str]]()
    best = placed.devices.sort_values("annual_saving", ascending=False, kind="stable").head(_NAMED)
    for row in best.itertuples():
        sizing = "" if pd.isna(row.sizing) or not has_sizes else f" in size {row.sizing:g}"
        sites.setdefault(BY_KEY[row.technology].label, []).append(
            _site(namer, row.component, row.name) + sizing
        )
    kinds = [
        f"{_SPELLED_OUT.get(label, label.lower())} on {joined(own)}" for label, own in sites.items()
    ]
    kinds += [f"{size - _NAMED:,} more that save less"] * (size > _NAMED)
    return Finding(_text(*sentences), f"Install {'; and '.join(kinds)}.")


def procedures(book: Procedures, money: Money) -> Finding:
    table, subject = book.table, counted(len(book.table), "standing procedure")
    if table.empty:
        return Finding(
            "No switching procedure was found that saves anything.", "Keep the topology as it is."
        )
    if book.saving is None:
        sentences = [
            f"Without switching the grid cannot be operated. With {subject} it costs "
            f"{money.total(book.cost)}."
        ]
    else:
        parts = {cause: float(table[column].sum()) for column, cause in _CAUSES.items()}
        if not is_nil(rest := book.saving - sum(parts.values()), book.cost):
            parts["other hours"] = rest
        verb = "saves" if len(table) == 1 else "save"
        sentences = [
            f"The {subject.removeprefix('1 ')} {verb} {money.total(book.saving)}.",
            money.parts(parts),
        ]
    if (share := book._share(book.cost)) is not None:
        sentences.append(
            f"This is {percent(share)} of what switching anew in every hour was found to save."
        )
    if len(table) > 1 and book.saving and math.isfinite(book.curve[1]):
        alone = (book.untouched - book.curve[1]) / book.saving
        sentences.append(f"A single procedure would give {percent(alone)} of their saving.")
    if book.trigger_saving is None:
        sentences.append(
            "The saving assumes foresight: the triggers were not tested on other hours."
        )
    else:
        sentences.append(
            f"In the hours held out as a test, the triggers alone save {money(book.trigger_saving)}"
            f", against {money(book.foresight_saving)} with foresight."
        )
    return Finding(_text(*sentences), _which_to_keep(book, money))


def _which_to_keep(book: Procedures, money: Money) -> str:
    """Procedures can stand in for each other, so only the one that adds least is doubted."""
    table, doubt = book.table, ""
    if len(table) > 1 and book.saving and table.added_saving.min() < _SLIGHT * book.saving:
        least = table.added_saving.idxmin()
        doubt = (
            f"One more would add only {money(table.added_saving[least])}, which is hardly "
            "worth its upkeep."
        )
        table = table.drop(least)
    steps = [
        f"({row.Index}) {row.description}. Trigger: {row.trigger}."
        for row in table.head(_NAMED).itertuples()
    ]
    return _text(f"Keep {counted(len(table), 'standing procedure')}.", *steps, doubt)


def comparison(compared: Comparison, money: Money) -> Finding:
    table, result = compared.table, compared.result
    before = compared.results.get(UNTOUCHED_LABEL)
    shown = next(label for label, own in compared.results.items() if own is result)
    parts = pd.Series(dtype=float)
    if before is not None:
        parts = before.cost_by_cause.sub(result.cost_by_cause, fill_value=0.0)
    text = _saves(result, before.objective if before else None, money, parts)
    alone = table.saving.reindex(compared.shapley.index).dropna()
    if len(alone) > 1 and alone.max() > 0 and not is_nil(alone.max(), result.objective):
        return Finding(
            _text(text, f"Alone, {alone.idxmax()} saves most: {money.total(alone.max())}."),
            f"Start with {alone.idxmax()}, and weigh its saving against its cost, which is not "
            "counted here.",
        )
    if before is not None and (
        before.objective < result.objective
        or is_nil(before.objective - result.objective, result.objective)
    ):
        return Finding(text, _NO_CHANGE)
    return Finding(
        text, f"Weigh the saving of {shown} against its cost, which is not counted here."
    )


def redispatch(study: Redispatch, money: Money) -> Finding:
    before, after = study.table.loc["untouched"], study.table.loc["optimised"]
    moves = f"{money.total(after.cost)} and moves {number(after.volume)} MWh"
    advice = _how_to_operate(study.result)
    if math.isnan(before.cost):
        return Finding(
            f"The untouched grid cannot be operated. With the technologies, redispatch costs "
            f"{moves}.",
            advice,
        )
    if is_nil(saving := before.cost - after.cost, study.result.objective):
        return Finding(
            f"Redispatch costs {moves}. Nothing studied lowers this.",
            _NO_CHANGE,
        )
    if np.allclose(study.table.cost, study.table.volume):  # each MWh moved costs 1
        return Finding(
            f"On the untouched grid, redispatch moves {number(before.volume)} MWh. The "
            f"technologies bring that to {number(after.volume)} MWh.",
            advice,
        )
    parts = study.results["untouched"].cost_by_cause.sub(study.result.cost_by_cause, fill_value=0.0)
    return Finding(
        _text(
            f"On the untouched grid, redispatch costs {money.total(before.cost)} and moves "
            f"{number(before.volume)} MWh. The technologies bring that to {money(after.cost)} and "
            f"{number(after.volume)} MWh, a saving of {money(saving)}.",
            money.parts(parts.to_dict()),
        ),
        advice,
    )


def hosting(study: Hosting, _: Money) -> Finding:
    table, namer = study.table.dropna(subset="optimised"), Namer(study.network)
    if table.empty:
        return Finding("The grid cannot be operated, so no bus takes anything.")
    if not table.optimised.max() > 0:
        return Finding(
            "None of the buses studied takes any new capacity.",
            "Relieve the limits below before connecting more.",
        )
    best = table.optimised.idxmax()
    row, bus = table.loc[best], f"{best}{namer.place('Bus', best)}"
    gain = (table.optimised - table.untouched).dropna()
    gains = gain[gain > 1e-3 * table.untouched[gain.index]]
    takes = f"{number(row.optimised, 1)} MW" if math.isfinite(row.optimised) else "any amount"
    sentences = [f"Bus {bus} takes {'the most, ' * (len(table) > 1)}{takes}."]
    if row.limited_by_optimised:
        sentences.append(f"Its limit is {_continued(row.limited_by_optimised)}.")
    if len(gains):
        sentences.append(
            f"The technologies add {'up to ' * (len(gains) > 1)}{number(gains.max(), 1)} MW, at "
            f"bus {gains.idxmax()}."
        )
    elif len(gain):
        sentences.append("The untouched grid takes as much.")
    if len(losses := gain[gain < -1e-3 * table.untouched[gain.index]]):
        sentences.append(
            f"With them, bus {losses.idxmin()} takes {number(-losses.min(), 1)} MW less."
        )
    sentences.append(f"This rests on {counted(study._snapshots, 'snapshot')}.")
    if not has_contingencies(study.network):
        sentences.append("These figures are for the intact grid: no outage was studied.")
    studied = joined(list(declared_groups(study.network))) or "curative actions"
    needs = f" That needs the technologies wherever they were studied: {studied}."
    needs *= bool(best in gains.index or math.isnan(row.untouched))
    alone = " Each bus was studied alone, so their capacities do not add up." * (len(table) > 1)
    return Finding(
        _text(*sentences),
        f"Connect {'up to ' * math.isfinite(row.optimised)}{takes} at bus {bus}.{needs}{alone}",
    )


def together(answers: Iterable[object], money: Money) -> str:
    """Whether the savings of several studies add up."""
    saving = [answer for answer in answers if not isinstance(answer, Hosting)]
    plans = [answer for answer in saving if isinstance(answer, Placement)]
    books = [answer for answer in saving if isinstance(answer, Procedures)]
    if len(plans) == len(books) == 1 and len(plans[0].devices) and len(books[0].table):
        (placed,), (book,) = plans, books
        if book.untouched is None or not math.isclose(
            book.untouched, placed.result.objective, rel_tol=1e-6
        ):
            return (
                "The procedures were not chosen on the grid as the plan leaves it, so the savings "
                "of these studies do not add up."
            )
        both = money.total(placed.saving + book.untouched - book.cost)
        return f"The procedures come on top of the plan. Together they save {both}."
    return "Each study stands alone, so their savings do not add up." * (len(saving) > 1)
