"""What a network declares, in words for the reader of its figures."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.interfaces import Interfaces
from pypsa_gets._grid.outages.contingencies import Contingencies
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._model.technologies import TECHNOLOGIES
from pypsa_gets._model.technologies.base import Rating, SeriesDevice
from pypsa_gets._model.technologies.dlr import DLR, baseline_factor, ignored_margins, weather_bases
from pypsa_gets._model.technologies.topology import SPLITTING
from pypsa_gets._network.rating import baseline
from pypsa_gets._network.results.display import counted, percent, span

_NOTABLE_FACTOR = 1.15


def assumptions(n: pypsa.Network, grid: Grid) -> dict[str, str]:
    found, usual = {}, "static"
    factors = schema.table(n, "Line", schema.BASELINE, grid.snapshots).to_numpy()
    if (is_given := factors > 0).any():
        usual, factors = "untouched", factors[is_given]
        found["Baseline ratings"] = (
            f"the untouched grid has {span(factors.min(), factors.max())} times the static rating "
            f"on {counted(int(is_given.any(axis=0).sum()), 'line')}"
        )
    for technology in TECHNOLOGIES:
        counts = {c: len(technology.declared(n, c)) for c in technology.components}
        where = " and ".join(counted(count, c.lower()) for c, count in counts.items() if count)
        if not where:
            continue
        text = f"on {where}".replace("buss", "buses")
        if isinstance(technology, SeriesDevice) and (fitted := technology.fitted(grid)).any():
            low, high = (ends[fitted] for ends in technology.extremes(grid))
            text += f", within {span(low.min(), high.max())} {technology.unit}"
        elif isinstance(technology, Rating):
            own = n.lines.index.isin(technology.declared(n, "Line"))
            factor = technology.factor(n, grid.snapshots)[:, own]
            text += f", at {span(factor.min(), factor.max())} times the {usual} rating"
        elif technology is SPLITTING:
            text += _stations(n)
        found[technology.label] = text
    if bases := weather_bases(n):
        found["Weather"] = ". ".join(basis["text"] for basis in bases)
    if grid.controllable.any():
        found["Switching limits"] = _limits(grid.rules)
    found["Outages"] = _outages(n, grid) if grid.contingencies else "none, so the intact grid alone"
    if grid.contingencies:
        found |= _after_outages(grid.security)
    if grid.interfaces:
        found |= _interfaces(grid.interfaces)
    if (is_shedding := network.sheds(n)).any():
        prices = (n.generators.marginal_cost / n.generators.sign)[is_shedding]
        found["Shed load"] = f"{span(prices.min(), prices.max())} per MWh"
    return found


def _stations(n: pypsa.Network) -> str:
    built, restricted = (
        schema.column(n, "Bus", c) > 0 for c in (schema.AS_BUILT, schema.RESTRICTED)
    )
    free = int(((schema.column(n, "Bus", schema.SPLITTABLE) > 0) & ~built & ~restricted).sum())
    kinds = {
        "as built": built.sum(),
        "restricted": (restricted & ~built).sum(),
        "with two busbars that every element can reach": free,
    }
    return ", " + ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)


def _limits(rules: Rules) -> str:
    parts = {
        "any number of actions": rules.max_actions is None,
        f"{counted(rules.max_actions or 0, 'action')} at a time": rules.max_actions is not None,
        f"{counted(rules.max_changes or 0, 'change')} a snapshot": rules.max_changes is not None,
        "one topology throughout": rules.single_topology,
        f"each state kept for {rules.min_duration} snapshots": rules.min_duration > 1,
        f"{rules.switching_cost:g} for each change": rules.switching_cost > 0,
        f"{rules.min_branches_per_busbar} branches on a busbar": rules.min_branches_per_busbar > 1,
        f"{rules.max_angle:g}° across an open breaker": True,
    }
    return ", ".join(text for text, applies in parts.items() if applies)


def _outages(n: pypsa.Network, grid: Grid) -> str:
    kinds = pd.Series([outage.component for outage in grid.security.outages], dtype=object)
    counts = kinds.value_counts(sort=False)
    text = ", ".join(counted(count, str(kind).lower()) for kind, count in counts.items()) or "none"
    for label, column in (("long", schema.LONG_TERM), ("short", schema.SHORT_TERM)):
        static = schema.branch_column(n, column)
        series = schema.branch_table(n, column + schema.SERIES, grid.snapshots)
        multiples = np.where(series > 0, series, static)
        if (multiples := multiples[multiples > 0]).size:
            text += f"; {label}-term ratings of {span(multiples.min(), multiples.max())} × normal"
    if unmonitored := int(schema.branch_column(n, schema.UNMONITORED).sum()):
        text += f"; {grid.branch_count - unmonitored:,} of {grid.branch_count:,} branches monitored"
    return text


def _after_outages(security: Contingencies) -> dict[str, str]:
    found = {}
    if security.overload_cost is not None:
        found["Overloads"] = (
            f"allowed after an outage, at {security.overload_cost:g} per MW and hour"
        )
    if curative := security.curative:
        text = f"{counted(curative.max_actions, 'switching action')} an outage"
        text += ", and devices may move" * curative.devices
        if curative.redispatch:
            text += f", and {counted(len(curative.redispatch.labels), 'unit')} may be redispatched"
        found["Curative actions"] = text
    return found


def _interfaces(interfaces: Interfaces) -> dict[str, str]:
    found = {"Interfaces": listing(interfaces.names)}
    if count := int(interfaces.after_outages.sum()):
        found["Interfaces"] += f"; {count:,} also after outages"
    if len(prices := interfaces.penalty[np.isfinite(interfaces.penalty)]):
        price = span(prices.min(), prices.max())
        found["Soft interfaces"] = f"{len(prices):,} may be passed, at {price} per MW and hour"
    return found


def rating_notes(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    found = []
    if len(edited := ignored_margins(n).union(baseline.ignored_margins(n))):
        found.append(
            f"`s_max_pu` of line {listing(edited)} was changed after `add_dlr`, and the dynamic "
            "rating does not hold that change. Call `add_dlr` again."
        )
    for basis in (basis for basis in weather_bases(n) if basis["doubts"]):
        own = n.lines.index.isin(basis["lines"])
        factors = DLR.factor(n, snapshots) * baseline_factor(n, snapshots)
        if (mean := factors[:, own].mean()) > _NOTABLE_FACTOR:
            found.append(
                f"Dynamic ratings average {percent(mean, 0)} of the static ones. That rests on "
                f"{' and on '.join(basis['doubts'])}."
            )
    return found
