"""N-1: the reconfigured grid beside the untouched one, after the loss of any one branch."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._api.optimize import optimize
from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._results import display
from pypsa_gets._results.display import counted, number, percent
from pypsa_gets._results.operation import Operation
from pypsa_gets._results.outages import Exposure, Outages, outages
from pypsa_gets._studies.options import refuse_checkpoint
from pypsa_gets._studies.technologies import with_only
from pypsa_gets._tables import schema
from pypsa_gets._technologies import RATINGS

GRIDS = ("reconfigured", "untouched")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Security(display.Printable):
    """What single branch outages do, on the `grid` "reconfigured" and on the "untouched" one.

    Attributes
    ----------
    table
        By snapshot: how many outages are `overloading` and `islanding`, and the `worst_loading`;
        the same with `_untouched`; and whether the reconfigured grid is `worse` in any of them.
    overloads
        A row for each outage and branch that it overloads, with `flow` and `limit` in MW.
    islands
        A row for each outage that cuts off `buses`, with the `power` in MW that it carried.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    overloads: pd.DataFrame
    islands: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def worse(self) -> bool:
        """Whether the reconfigured grid is less secure in any snapshot."""
        return bool(self.table.worse.any())

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return dict(display.plain({"worse": self.worse, **vars(self)}))

    def to_csv(self, path: display.FilePath) -> None:
        """Write `overloads`."""
        display.write_csv(self.overloads, path)

    def _verdict(self) -> str:
        total = counted(len(self.table), "snapshot")
        where = f"{self.table.worse.sum()}" if self.worse else "none"
        return f"The reconfigured grid is less secure than the untouched one in {where} of {total}."

    def _cells(self) -> pd.DataFrame:
        table = self.table

        def change(column: str, spell: Any) -> list[str]:
            pairs = zip(table[f"{column}_untouched"], table[column], strict=True)
            return [f"{spell(before)} → {spell(after)}" for before, after in pairs]

        cells = {
            "Snapshot": list(map(display.moment, table.index)),
            "Outages that overload": change("overloading", number),
            "Outages that island": change("islanding", number),
            "Worst loading": change("worst_loading", lambda share: percent(share, 0)),
            "Worse": np.where(table.worse, "yes", "no"),
        }
        return pd.DataFrame(cells)

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        heading = f"{self._verdict()} Untouched → reconfigured:"
        return [heading, self._cells(), *(f"Note: {note}" for note in self.notes)]


def n_minus_1(
    n: pypsa.Network, snapshots: Any = None, *, emergency_rating: float = 1.0, **options: Any
) -> Security:
    """Lose each line and transformer of a solved network in turn. `n` stays as it is.

    Dispatch and device settings are held. The untouched grid has the same ratings, the starting
    topology, no device, and its own cheapest dispatch.

    Parameters
    ----------
    snapshots
        The snapshots to check. By default, all that are solved.
    emergency_rating
        What a branch may carry after an outage, as a multiple of `s_nom` × `s_max_pu`.
    **options
        Those that `optimize` was given, for solving the untouched grid.
    """
    if not (isinstance(emergency_rating, Real) and 0 < float(emergency_rating) < np.inf):
        raise InputError(f"`emergency_rating` must be a number above 0, not {emergency_rating!r}.")
    refuse_checkpoint(options)
    after = Operation.of(n, snapshots)
    return security(after, untouched(after, options), emergency_rating)


def untouched(after: Operation, options: dict[str, Any]) -> Operation | None:
    """The same snapshots with no action and no device, or None where that is infeasible."""
    copy = with_only(after.n, [rating.group for rating in RATINGS])
    # Storage and the like tie the snapshots asked for to all that were solved with them.
    solved = Operation.of(after.n).grid.snapshots
    by_period = {"multi_investment_periods": after.n.has_investment_periods}
    try:
        optimize(copy, solved, **{**by_period, "progress": False, **options})
    except InfeasibleError:
        return None
    return Operation.of(copy, after.grid.snapshots)


def security(after: Operation, before: Operation | None, emergency_rating: float) -> Security:
    grid = after.grid
    nominal = np.ones(grid.branch_count)
    exposures, overloads, islands = [], [], []
    for t, snapshot in enumerate(grid.snapshots):
        flow = before.flow[t] if before else after.flow_without_actions(t)
        states = (
            (after.schedule[t], after.effect.susceptance[t], after.flow[t], after.rating[t]),
            (grid.rules.start, nominal, flow, (before or after).rating[t]),
        )
        pair = []
        for label, (topology, susceptance, flow, rating) in zip(GRIDS, states, strict=True):
            limit = rating * emergency_rating
            found = outages(grid, t, topology, susceptance, flow, limit)
            pair.append(found.exposure)
            overloads.append(_overloads(found, limit, t, label))
            islands += [(snapshot, label, *row) for row in _islands(grid, found, flow)]
        exposures.append((*pair[0], *pair[1], pair[0].is_worse_than(pair[1])))

    columns = [*Exposure._fields, *(f"{name}_untouched" for name in Exposure._fields), "worse"]
    same_dispatch = (
        "The untouched grid cannot be operated within its limits, so it is shown with the "
        "reconfigured grid's dispatch."
    )
    return Security(
        table=pd.DataFrame(exposures, grid.snapshots, columns),
        overloads=_named(grid, pd.concat(overloads, ignore_index=True)),
        islands=pd.DataFrame(
            islands, columns=["snapshot", "grid", "outage_component", "outage", "buses", "power"]
        ),
        notes=() if before else (same_dispatch,),
    )


def _overloads(found: Outages, limit: Array, snapshot: int, label: str) -> pd.DataFrame:
    columns = {"lost": found.lost, "branch": found.overloaded, "flow": found.flow}
    return pd.DataFrame(columns).assign(
        limit=limit[found.overloaded], snapshot=snapshot, grid=GRIDS.index(label)
    )


def _named(grid: Grid, overloads: pd.DataFrame) -> pd.DataFrame:
    components, names = (grid.branches.get_level_values(level).to_numpy() for level in (0, 1))
    columns = {
        "snapshot": grid.snapshots.to_numpy()[overloads.snapshot],
        "grid": np.array(GRIDS, dtype=object)[overloads.grid],
        "outage_component": components[overloads.lost],
        "outage": names[overloads.lost],
        "component": components[overloads.branch],
        "name": names[overloads.branch],
        "flow": overloads.flow,
        "limit": overloads.limit,
        "loading": overloads.flow.abs() / overloads.limit,
    }
    return pd.DataFrame(columns)


def _islands(grid: Grid, found: Outages, flow: Array) -> list[tuple[Any, ...]]:
    second = [bus + schema.BUSBAR_2_SUFFIX for bus in grid.buses[found.wiring.split_buses]]
    nodes = np.array([*grid.buses, *second], dtype=object)
    branches = grid.branches.to_numpy()
    return [
        (*branches[lost], tuple(nodes[np.sort(cut_off)]), abs(flow[lost]))
        for lost, cut_off in found.islands.items()
    ]
