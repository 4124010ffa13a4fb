"""What a report says about a solved network."""

from collections.abc import Mapping
from functools import partial
from itertools import chain, starmap
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import plot
from pypsa_gets._grid.tables import schema
from pypsa_gets._model.technologies.dlr import rated_lines
from pypsa_gets._network.bridge.contingencies import has_contingencies
from pypsa_gets._network.results.display import (
    SPELLED,
    counted,
    moment,
    number,
    percent,
)
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.operation import AT_LIMIT, Operation
from pypsa_gets._network.results.result import Result
from pypsa_gets._show.money import Money
from pypsa_gets._show.plots.layout import busiest
from pypsa_gets._show.plots.map import one_snapshot
from pypsa_gets._show.plots.time import MOST_SITES
from pypsa_gets._show.report import page
from pypsa_gets._show.report.findings import is_nil
from pypsa_gets._show.report.wording import without_code
from pypsa_gets._studies.review.explain import MEANING, explain

_EXPLAIN_SECONDS = 30.0
_SUBSTATIONS_DRAWN = 3
_ZOOMS, _ZOOM_FROM = 2, 150  # maps, and buses


def subtitle(operation: Operation) -> str:
    grid = operation.grid
    first, last = moment(grid.snapshots[0]), moment(grid.snapshots[-1])
    span = f", {first} to {last}" * (len(grid.snapshots) > 1)
    return (
        f"{len(grid.buses):,} buses, {grid.branch_count:,} branches, "
        f"{counted(len(grid.snapshots), 'snapshot')}{span}"
    )


def headline(
    result: Result, cost: float, reference: float | None, money: Money
) -> list[tuple[str, str, str]]:
    """The cards for the cost and the gap, and for the saving and the actions if there are any."""
    cards = []
    if reference is not None and not is_nil(reference - cost, cost):
        share = percent((reference - cost) / abs(reference)) if reference else "–"
        about = f"{money.period}, {share} of {money(reference)}"
        cards.append(("Saving", money(reference - cost), about))
    shed = f"{number(result.load_shed, 1)} MWh of" if result.load_shed > 1e-6 else "no"
    cards.append(("Cost", money(cost), f"{money.period}, with {shed} load shed"))
    if sites := len(result.actions.groupby(["component", "name"])):
        where = f"at {counted(sites, 'site')}"
        if len(result.costs) > 1:
            where += (
                f", in {result.actions.snapshot.nunique():,} of {len(result.costs):,} snapshots"
            )
        cards.append(("Actions", f"{len(result.actions):,}", where))
    if result.gap is not None:
        cards.append(
            (
                "Gap",
                percent(result.gap, 2),
                f"no operation costs less than {money(result.lower_bound)}",
            )
        )
    return cards


def actions(
    n: pypsa.Network, result: Result, options: Mapping[str, Any] | None, money: Money, between: str
) -> str:
    """The actions, then `between`, then drawings of the splits that save most.

    Without `options` nothing is solved, so their savings are left out.
    """
    if result.actions.empty:
        return between
    counts = result.actions.description.value_counts(sort=False).rename("snapshots").to_frame()
    remarks = []
    if options is not None and schema.settings(n).get("physics", "dc") == "dc":
        explained = explain(n, **{**options, "time_limit": _EXPLAIN_SECONDS})
        counts = counts.join(explained.totals[["saving", "saving_alone"]])
        remarks = [
            page.paragraph(" ".join(map(without_code, [MEANING, *explained.notes])), "aside")
        ]
    order = [column for column in ("saving", "snapshots") if column in counts]
    counts = counts.sort_values(order, ascending=False, kind="stable")
    rows = result.actions.drop_duplicates("description").set_index("description").loc[counts.index]
    sites = pd.Series(map(Namer(n), rows.component, rows.name), rows.index, object)
    cells = {
        "Action": rows.action.str.capitalize() + " " + sites.str[0].str.lower() + sites.str[1:],
        "Busbar 1": rows.busbar_1.apply(_members),
        "Busbar 2": rows.busbar_2.apply(_members),
        "Snapshots": counts.snapshots.apply(number),
    }
    if not rows.busbar_1.apply(len).any():
        del cells["Busbar 1"], cells["Busbar 2"]
    if "switches" in rows:
        cells["Switches, in order"] = rows.switches.apply(_steps)
    for column, header in (("saving", "Saving"), ("saving_alone", "Alone")):
        if column in counts:
            cells[header] = counts[column].apply(money)
    blocks = [page.table(pd.DataFrame(cells)), *remarks]
    if len(result.costs) > 1:
        height = 1.1 + 0.24 * min(len(rows.groupby(["component", "name"])), MOST_SITES)
        blocks.append(page.picture("The schedule", lambda ax: plot.schedule(result, ax=ax), height))
    return page.section("Actions", *blocks) + between + _substations(n, rows)


def _steps(switches: tuple[tuple[str, str], ...]) -> str:
    numbered = enumerate(switches, 1)
    return "\n".join(f"{k}.\N{NO-BREAK SPACE}{verb} {name}" for k, (verb, name) in numbered)


def _members(elements: tuple[tuple[str, str], ...]) -> str:
    names: dict[str, list[str]] = {}
    for component, name in elements:
        names.setdefault(SPELLED.get(component, component).lower(), []).append(name)
    return "; ".join(
        f"{kind}{'s' * (len(own) > 1)} {', '.join(own)}" for kind, own in names.items()
    )


def _substations(n: pypsa.Network, actions: pd.DataFrame) -> str:
    """The first few splits among the actions, each in the snapshot in which it first stands."""
    splits = actions[actions.action == "split"].drop_duplicates("name").head(_SUBSTATIONS_DRAWN)
    pictures = [
        page.picture(
            f"The two busbars of substation {split.name}",
            lambda ax, split=split: plot.substation(n, split.name, split.snapshot, ax=ax),  # type: ignore[misc]
            1.2 + 0.3 * min(max(len(split.busbar_1), len(split.busbar_2), 2), 14),
        )
        for split in splits.itertuples()
    ]
    return page.section("Split substations", *pictures) if pictures else ""


def maps(n: pypsa.Network, result: Result) -> str:
    if result.actions.empty and is_nil(result.saving, result.objective):
        picture = page.picture("The grid", lambda ax: plot.grid(n, ax=ax), 6.0)
        which = " in the most heavily loaded snapshot" * (len(result.costs) > 1)
        return page.section("The grid", page.paragraph(f"Branch loadings{which}."), picture)
    saving = pd.Series(dtype=float)
    if len(result.costs):
        saving = (result.costs.static_baseline - result.costs.objective).dropna()
    snapshot = saving.idxmax() if len(saving) else None
    which = " in the snapshot with the largest saving" * (len(saving) > 1)
    is_secure = has_contingencies(n) and schema.settings(n).get("physics", "dc") == "dc"
    what = "Branch loadings"
    if is_secure:
        what = "Each branch's worst loading, intact or after any outage,"
    text = (
        f"{(what + which).removesuffix(',')}. The left map shows what the same dispatch would do "
        "without the technologies."
    )

    def draw(axes: Any, bus: str | None = None) -> None:
        plot.before_after(n, snapshot, around=bus, axes=axes, after_outages=is_secure)

    picture = page.picture(
        "The grid before and after",
        draw,
        5.2 if len(n.buses) <= 100 else 7.6,
        columns=2,
    )
    blocks = [page.paragraph(text), picture]
    for bus in busiest(one_snapshot(n, snapshot), _ZOOMS) if len(n.buses) > _ZOOM_FROM else ():
        where = f"Around bus {bus}{Namer(n).place('Bus', bus)}"
        zoomed = page.picture(where, partial(draw, bus=bus), 5.2, columns=2)
        blocks += [page.paragraph(f"{where}:"), zoomed]
    return page.section("The grid before and after", *blocks)


def congestion(operation: Operation, result: Result) -> str:
    """The branches and interfaces that are at their limits, intact or after an outage."""
    snapshots, namer = operation.grid.snapshots, Namer(operation.n)
    t, branch = np.nonzero(operation.loading >= AT_LIMIT)
    intact = operation.grid.branches[branch].to_frame(False, ["component", "name"])
    intact["snapshot"] = snapshots.to_flat_index()[t]
    interfaces = result.interfaces[(result.interfaces.price > 0) | (result.interfaces.excess > 0)]
    tables = {
        "Snapshots at the limit, intact": [intact, interfaces.assign(component="Interface")],
        "After an outage": [result.binding, result.overloads],
    }
    counts: dict[tuple[str, str], dict[str, set[Any]]] = {}
    for header, parts in tables.items():
        for row in chain(*(part.itertuples() for part in parts)):
            own = counts.setdefault((row.component, row.name), {key: set() for key in tables})
            own[header].add(row.snapshot)
    if not counts:
        after = ", intact or after an outage" * bool(operation.grid.contingencies)
        text = f"No branch is at its limit{after}."
        return page.section("Remaining congestion", page.paragraph(text))
    worst = sorted(counts, key=lambda label: -len(set().union(*counts[label].values())))
    cells = {"Limit": list(starmap(namer, worst))}
    for header in list(tables)[: 1 + bool(operation.grid.contingencies)]:
        cells[header] = [number(len(counts[label][header])) for label in worst]
    return page.section("Remaining congestion", page.table(pd.DataFrame(cells), 5))


def ratings(n: pypsa.Network, snapshots: pd.Index) -> str:
    lines = rated_lines(n)
    if lines.empty:
        return ""
    factors = schema.table(n, "Line", schema.DLR_FACTOR, snapshots, lines).to_numpy()
    below = (factors < 1 - 1e-9).mean()
    how_often = f"below it {percent(below)} of the time" if below else "never below it"
    text = (
        f"On {counted(len(lines), 'line')}, the rating averages {percent(factors.mean(), 0)} of "
        f"the static one, and is {how_often}."
    )
    picture = page.picture("Dynamic against static rating", lambda ax: plot.ratings(n, ax=ax))
    return page.section("Dynamic line rating", page.paragraph(text), picture)


def search(result: Result) -> str:
    if len(result.history) < 3 or result.history.cost.nunique() < 2:
        return ""
    text = (
        f"The solve took {result.elapsed:,.1f} s, and ended at a gap of {percent(result.gap, 2)}."
    )
    picture = page.picture("Cost and bound over time", lambda ax: plot.convergence(result, ax=ax))
    return page.section("The search", page.paragraph(text), picture)
