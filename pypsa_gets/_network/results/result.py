"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from html import escape
from typing import Any

import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._model.technologies.words import ACTION_COLUMNS
from pypsa_gets._network.results import display, printing
from pypsa_gets._solve.gate.confirm import relative_gap
from pypsa_gets._solve.gate.interface_check import INTERFACE_COLUMNS

_OUTAGE = ["snapshot", "outage_component", "outage"]
_LIMIT = [*_OUTAGE, "component", "name", "rating", "flow", "limit"]
DEVICE_COLUMNS = ["technology", "component", "name", "snapshots", "lowest", "highest", "unit"]
BUILT_COLUMNS = ["technology", "component", "name", "cost"]
CHECK_COLUMNS = ["check", "passed", "text", "condition"]
PRODUCTION, PENALTIES, SHEDDING = "production cost", "penalties", "shed load"
FIXED = "investment and switching"
_DERIVED = (
    *("saving", "saving_by_cause", "saving_from_production", "gap"),
    *("cost_by_cause", "production_cost", "penalty_cost"),
)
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
        In MWh of electricity.
    shedding_cost
        The part of `objective` that is paid for shed load, of any carrier. None in a result that
        an earlier release stored.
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
    saving_from_shedding, saving_from_penalties
        The parts of `saving` that are less shed load, and lower penalties on overloads and soft
        interfaces. `saving_by_cause` has them beside the production cost.
    devices
        A row for each series device in use: in how many `snapshots`, and its `lowest` and `highest`
        setting.
    built
        A row for each device with a `capital_cost` that was built. Its `cost` is in `objective`.
    assumptions
        What the figures rest on, by topic.
    checks
        A row for each check that was run, with whether it `passed`, its `text`, and any
        `condition` on which it passed, such as shed load.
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
    shedding_cost: float | None = None
    saving_from_shedding: float | None = None
    saving_from_penalties: float | None = None
    devices: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=DEVICE_COLUMNS))
    built: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=BUILT_COLUMNS))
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

    @property
    def penalty_cost(self) -> float:
        """The part of `objective` that is paid for overloads and for passing soft interfaces."""
        return float(self.overloads.cost.sum() + self.interfaces.penalty.sum())

    @property
    def production_cost(self) -> float | None:
        """`objective` without penalties, shed load, investments and the cost of switching."""
        return self.cost_by_cause.to_dict().get(PRODUCTION)

    @property
    def saving_from_production(self) -> float | None:
        """The part of `saving` that is a lower production cost."""
        return self.saving_by_cause.to_dict().get(PRODUCTION)

    @property
    def cost_by_cause(self) -> pd.Series:
        """`objective` as production cost, penalties, shed load, and any investment and switching.

        Empty where the parts are not known.
        """
        fixed = self._fixed("objective", self.objective)
        return _by_cause(self.objective, self.penalty_cost, self.shedding_cost, fixed)

    @property
    def saving_by_cause(self) -> pd.Series:
        """`saving` in the parts of `cost_by_cause`."""
        fixed = self._fixed("static_baseline", self.static_baseline)
        fixed -= self._fixed("objective", self.objective)
        return _by_cause(self.saving, self.saving_from_penalties, self.saving_from_shedding, fixed)

    def _fixed(self, column: str, total: float | None) -> float:
        """What a cost holds beyond its snapshots' own."""
        if total is None or column not in self.costs or self.costs[column].isna().all():
            return 0.0
        rest = total - float(self.costs[column][self.costs.objective.notna()].sum())
        return rest if abs(rest) > 1e-9 * abs(total) + 1e-6 else 0.0

    def to_dict(self) -> dict[str, Any]:
        """Every field and property as JSON values. A table is a list of rows."""
        names = [*_DERIVED, *(each.name for each in fields(self) if each.name[0] != "_")]
        return dict(display.plain({name: getattr(self, name) for name in names}))

    def to_csv(self, path: display.FilePath, table: str | None = None) -> None:
        """Write a table. Names are quoted, and none reads as a formula in a spreadsheet.

        `table` names a field, such as "binding". By default it is `actions`. Where nothing could
        be switched, it is the first of `curative`, `binding` and `costs` that has a row.
        """
        tables = {k: v for k, v in vars(self).items() if isinstance(v, pd.DataFrame)}
        tables["costs"] = self.costs.rename_axis(
            [name or "snapshot" for name in self.costs.index.names]
        )
        if table is None and "Switching limits" in self.assumptions:
            table = "actions"
        elif table is None:
            table = next((k for k in ("actions", "curative", "binding") if len(tables[k])), "costs")
        if table not in tables:
            raise InputError(f"`table` must be one of {listing(tables, 20)}, not {table!r}.")
        display.write_csv(tables[table], path)

    def describe(self) -> str:
        """The printed summary, and then every action, setting and assumption."""
        lines = (f"{label}: {text}" for label, text in printing.background(self))
        return "\n".join([repr(self), *lines])

    def _repr_html_(self) -> str:
        if type(self).__repr__ is not Result.__repr__:  # a subclass has more to say
            return display.in_notebook([f"<pre>{escape(repr(self))}</pre>"])
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in self._figures()
        )
        items = "".join(f"<li>{escape(text)}</li>" for text in printing.main_actions(self))
        notes = (
            f"<p><b>{escape(label)}:</b> {escape(text)}</p>"
            for label, text in printing.warnings(self)
        )
        return display.in_notebook(
            [f"<table>{rows}</table>", items and f"<ul>{items}</ul>", *notes]
        )

    def __repr__(self) -> str:
        lines = [f"{label:<16}{text}" for label, text in self._figures()]
        lines += [f"  {sentence}" for sentence in printing.main_actions(self)]
        return "\n".join(lines + [f"{label}: {text}" for label, text in printing.warnings(self)])

    def _figures(self) -> printing.Labelled:
        return printing.figures(self)


def _by_cause(
    total: float | None, penalties: float | None, shedding: float | None, fixed: float
) -> pd.Series:
    if total is None or penalties is None or shedding is None:
        return pd.Series(dtype=float)
    production = total - penalties - shedding - fixed
    parts = {PRODUCTION: production, PENALTIES: penalties, SHEDDING: shedding}
    return pd.Series(parts | ({FIXED: fixed} if fixed else {}), dtype=float)
