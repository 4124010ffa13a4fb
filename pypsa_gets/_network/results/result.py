"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from html import escape
from typing import Any

import pandas as pd

from pypsa_gets._errors import listing
from pypsa_gets._model.technologies.words import ACTION_COLUMNS
from pypsa_gets._network.results import display
from pypsa_gets._solve.gate.confirm import relative_gap
from pypsa_gets._solve.gate.interface_check import INTERFACE_COLUMNS

_ACTIONS_SHOWN = 12
_OUTAGE = ["snapshot", "outage_component", "outage"]
_LIMIT = [*_OUTAGE, "component", "name", "rating", "flow", "limit"]
DEVICE_COLUMNS = ["technology", "component", "name", "snapshots", "lowest", "highest", "unit"]
CHECK_COLUMNS = ["check", "passed", "text"]
_DEVICES_SHOWN = 5
TABLES = {
    "binding": [*_LIMIT, "price"],
    "overloads": [*_LIMIT, "overload", "cost"],
    "curative": [*_OUTAGE, *ACTION_COLUMNS[1:], "value", "loading_before", "loading_after"],
    "interfaces": ["snapshot", *INTERFACE_COLUMNS],
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The cost of a physically valid operating point, and its distance from optimal.

    Attributes
    ----------
    status
        "optimal" if `gap` is within the gap asked for, else "feasible".
    objective
        The true cost: `n.objective` plus the generators' constant terms.
    baseline
        The cost at the same ratings with every device idle and the starting topology held. None if
        that is infeasible.
    static_baseline
        The same at static ratings.
    lower_bound
        No operating point costs less. None where no valid bound is known.
    model_objective
        What the chosen approximation claimed. For exact methods, `objective`.
    load_shed
        In MWh.
    actions
        A row for each action and snapshot.
    costs
        `objective`, `baseline` and `static_baseline` by snapshot, weighted, without investments.
    history
        The best `cost` and `bound` against `seconds`.
    infeasible
        Snapshots that had no operating point, and are left out of every figure.
    elapsed
        Seconds that the call took.
    notes
        What a reader of the figures should know.
    binding
        The limits after outages that cost something, with their `price` per MW and hour.
    overloads
        Each branch's worst overload after an outage, with the `cost` paid for it.
    curative
        A row for each curative action, with the worst loading before and after the outage's
        actions, as shares of the long-term ratings.
    interfaces
        A row for each interface and snapshot: its `flow` on the intact grid, the `price` of its
        limit per MW and hour, the `rent`, and a soft one's worst `excess` with its `penalty`.
    saving_by_technology
        `saving` in parts: ratings first, then series devices, then topology, each on top of those
        before it. Technologies share an entry where the solve does not tell them apart.
    saving_from_shedding
        The part of `saving` that is less shed load. The rest is cheaper dispatch.
    devices
        A row for each series device in use: in how many `snapshots`, and its `lowest` and `highest`
        setting.
    assumptions
        What the figures rest on, by topic.
    checks
        A row for each check that was run, with whether it `passed` and its `text`.
    details
        Figures and tables that only some methods give.
    """

    status: str
    objective: float
    baseline: float | None
    static_baseline: float | None
    lower_bound: float | None
    model_objective: float
    load_shed: float
    actions: pd.DataFrame
    costs: pd.DataFrame = field(default_factory=pd.DataFrame)
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    infeasible: pd.Index = field(default_factory=lambda: pd.Index([]))
    elapsed: float = 0.0
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    binding: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=TABLES["binding"]))
    overloads: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=TABLES["overloads"])
    )
    curative: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=TABLES["curative"]))
    interfaces: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=TABLES["interfaces"])
    )
    saving_by_technology: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    saving_from_shedding: float | None = None
    devices: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=DEVICE_COLUMNS))
    assumptions: Mapping[str, str] = field(default_factory=dict)
    checks: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=CHECK_COLUMNS))
    _places: Mapping[tuple[str, str], str] = field(default_factory=dict)  # of sites, in words
    _fingerprint: Mapping[str, int] = field(default_factory=dict)  # of the network that it is for
    _signature: tuple[float, ...] = ()  # in its place, in a result stored in format 2

    @property
    def gap(self) -> float | None:
        """(objective − lower_bound) / |objective|."""
        return None if self.lower_bound is None else relative_gap(self.objective, self.lower_bound)

    @property
    def saving(self) -> float | None:
        """static_baseline − objective. Dynamic ratings can make it negative."""
        return None if self.static_baseline is None else self.static_baseline - self.objective

    def to_dict(self) -> dict[str, Any]:
        """Every field, `gap` and `saving` as JSON values. A table is a list of rows."""
        values = {
            each.name: getattr(self, each.name) for each in fields(self) if each.name[0] != "_"
        }
        return dict(display.plain({"saving": self.saving, "gap": self.gap, **values}))

    def to_csv(self, path: display.FilePath) -> None:
        """Write `actions`. Names are quoted, and none reads as a formula in a spreadsheet."""
        display.write_csv(self.actions, path)

    def _repr_html_(self) -> str:
        if type(self).__repr__ is not Result.__repr__:  # a subclass has more to say
            return display.in_notebook([f"<pre>{escape(repr(self))}</pre>"])
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in self._figures()
        )
        items = "".join(f"<li>{escape(text)}</li>" for text in self._actions_shown())
        notes = (f"<p><b>{label}:</b> {escape(text)}</p>" for label, text in self._remarks())
        return display.in_notebook(
            [f"<table>{rows}</table>", items and f"<ul>{items}</ul>", *notes]
        )

    def __repr__(self) -> str:
        lines = [f"{label:<16}{text}" for label, text in self._figures()]
        lines += [f"  {sentence}" for sentence in self._actions_shown()]
        return "\n".join(lines + [f"{label}: {text}" for label, text in self._remarks()])

    def _remarks(self) -> list[tuple[str, str]]:
        """Failed checks come first."""
        checks = [
            ("Check passed" if row.passed else "CHECK FAILED", f"{row.check}. {row.text}")
            for row in self.checks.sort_values("passed", kind="stable").itertuples()
        ]
        settings = [
            f"{row.technology} on {row.component.lower()} '{row.name}'"
            f"{self._places.get((row.component, row.name), '')}: "
            f"{display.span(row.lowest, row.highest)} {row.unit}"
            for row in self.devices.head(_DEVICES_SHOWN).itertuples()
        ]
        if (hidden := len(self.devices) - _DEVICES_SHOWN) > 0:
            settings.append(f"and {hidden:,} more in `devices`")
        return [
            *checks,
            *(("Setting", text) for text in settings),
            *(("Assumed", f"{topic}: {text}") for topic, text in self.assumptions.items()),
            *(("Note", note) for note in self.notes),
        ]

    def _causes(self) -> list[tuple[str, float]]:
        """The saving by what falls."""
        if self.saving is None or abs(shed := self.saving_from_shedding or 0.0) < 0.005:
            return []
        rest = "cheaper dispatch" if self.saving >= shed else "dearer dispatch"
        rest += " and overloads" * ("Overloads" in self.assumptions)
        rest += " and interface penalties" * ("Soft interfaces" in self.assumptions)
        return [(f"{'less' if shed > 0 else 'more'} load shed", shed), (rest, self.saving - shed)]

    def _figures(self) -> list[tuple[str, str]]:
        if self.static_baseline is None:
            saving = "not defined: the untouched grid is infeasible at static ratings"
        else:
            amount = round(self.static_baseline - self.objective, 2) + 0.0
            share = f" ({amount / abs(self.static_baseline):.2%})" if self.static_baseline else ""
            saving = (
                f"{amount:,.2f}{share} against {self.static_baseline:,.2f} on the untouched grid"
            )
        figures = [("Saving", saving)]
        technologies = [*self.saving_by_technology.items()] * (len(self.saving_by_technology) > 1)
        for label, parts in (("  by technology", technologies), ("  by cause", self._causes())):
            words = (f"{name} {display.number(amount, 2)}" for name, amount in parts)
            figures += [(label, "; ".join(words))] * bool(parts)
        figures.append(("Cost", f"{self.objective:,.2f}"))
        if self.baseline != self.static_baseline:
            alone = "infeasible" if self.baseline is None else f"{self.baseline:,.2f}"
            figures.append(("Ratings alone", alone))
        if relative_gap(*sorted((self.objective, self.model_objective), reverse=True)) > 1e-7:
            figures.append(("Model claimed", f"{self.model_objective:,.2f}"))
        if self.lower_bound is None:
            figures.append(("Gap", f"unknown ({self.status})"))
        else:
            bound = f"nothing can cost less than {self.lower_bound:,.2f}"
            figures.append(("Gap", f"{self.gap:.3%} ({self.status}): {bound}"))
        if self.load_shed > 1e-6:
            figures.append(("Load shed", f"{self.load_shed:,.2f} MWh"))
        if outages := self.details.get("outages"):
            binding = len(self.binding[_OUTAGE[1:]].drop_duplicates())
            text = f"{display.counted(outages, 'outage')}, of which {binding:,} bind"
            figures.append(("Secure against", text))
        if len(self.overloads):
            worst, cost = self.overloads.overload.max(), self.overloads.cost.sum()
            text = f"up to {worst:,.2f} MW after an outage, at a cost of {cost:,.2f}"
            figures.append(("Overloads", text))
        if len(passed := self.interfaces[self.interfaces.excess > 0]):
            text = f"{listing(passed.name.unique(), 3)} passed by up to {passed.excess.max():,.2f}"
            figures.append(
                ("Interfaces", f"{text} MW, at a penalty of {passed.penalty.sum():,.2f}")
            )
        count = f"{len(self.actions)}" if len(self.actions) else "none"
        if len(self.actions) and len(self.costs) > 1:
            count += f" in {self.actions.snapshot.nunique()} of {len(self.costs)} snapshots"
        if len(self.curative):
            count += f", and {len(self.curative):,} after outages"
        return [*figures, ("Actions", count)]

    def _actions_shown(self) -> list[str]:
        shown = []
        for sentences in map(self._action_sentences, (self.actions, self.curative)):
            hidden = len(sentences) - _ACTIONS_SHOWN
            shown += sentences[:_ACTIONS_SHOWN] + [f"… and {hidden} more"] * (hidden > 0)
        return shown

    def _action_sentences(self, actions: pd.DataFrame) -> list[str]:
        """Each distinct action in words, the most frequent first."""
        if actions.empty:
            return []
        counts = actions.description.value_counts(sort=False)
        sites = zip(actions.description, actions.component, actions.name, strict=True)
        places = {text: self._places.get((component, name), "") for text, component, name in sites}
        if len(self.costs) <= 1:
            return [text + places[text] for text in counts.index]
        counts = counts.sort_values(ascending=False, kind="stable")
        return [
            f"{text} ({count} of {len(self.costs)}){places[text]}" for text, count in counts.items()
        ]
