"""N-1: the reconfigured grid beside the untouched one, after the loss of any one branch."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.interfaces import INTERFACE, SIDE_SIGNS
from pypsa_gets._grid.outages.contingencies import SHORT, Outage, Playbook
from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._model.technologies import RATINGS
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results import display
from pypsa_gets._network.results.display import number, percent
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.playbook import stored_playbook
from pypsa_gets._network.results.security_note import margin_notes
from pypsa_gets._network.results.staleness import change_notes, changed_inputs, refuse_changes
from pypsa_gets._network.results.stored import stored_result
from pypsa_gets._network.results.summary import load_shed
from pypsa_gets._solve.gate.findings import Exposure, Findings
from pypsa_gets._solve.gate.outage_check import State
from pypsa_gets._studies.options import refuse_checkpoint
from pypsa_gets._studies.technologies import with_only

GRIDS = ("reconfigured", "untouched")
NO_WORSE = "The reconfigured grid is no less secure than the untouched one."
SAME_DISPATCH = "so it is shown with the reconfigured grid's dispatch."
# Declarations and ratings judge a dispatch, so they may change between a solve and its check.
_MAY_CHANGE = re.compile(r"Setting\..*|.*\.gets_.*|(Line|Transformer)\.s_(nom|max_pu)")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Security(display.Printable):
    """What single branch outages do, on the `grid` "reconfigured" and on the "untouched" one.

    Attributes
    ----------
    table
        By snapshot: how many outages are `overloading` and `islanding`, and the `worst_loading`;
        the same with `_untouched`; and whether the reconfigured grid is `worse` in any of them.
    overloads
        A row for each outage and branch or interface that it overloads, with `flow` and `limit`
        in MW.
    islands
        A row for each outage that cuts off `buses`, with the `power` in MW that it carried.
    load_shed
        The MWh that the reconfigured grid's dispatch sheds, before any outage.
    overloads_are_priced
        Whether the reconfigured grid has overloads, and its solve allowed and paid for them all.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    overloads: pd.DataFrame
    islands: pd.DataFrame
    load_shed: float = 0.0
    overloads_are_priced: bool = False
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
        if not self.worse:
            return NO_WORSE
        where = f" in {self.table.worse.sum():,} of {len(self.table):,} snapshots"
        return (
            "The reconfigured grid is less secure than the untouched one"
            f"{where * (len(self.table) > 1)}."
        )

    def _cells(self, is_paired: bool = True) -> pd.DataFrame:
        table = self.table

        def change(column: str, spell: Any) -> list[str]:
            pairs = zip(table[f"{column}_untouched"], table[column], strict=True)
            return [f"{spell(before)} → " * is_paired + spell(after) for before, after in pairs]

        cells = {
            "Snapshot": list(map(display.moment, table.index)),
            "Outages that overload": change("overloading", number),
            "Outages that island": change("islanding", number),
            "Worst loading": change("worst_loading", lambda share: percent(share, 0)),
        }
        if is_paired:
            cells["Worse"] = list(np.where(table.worse, "yes", "no"))
        return pd.DataFrame(cells)

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        heading, remarks = f"{self._verdict()} Untouched → reconfigured:", self.notes
        own, before = np.hsplit(self.table.drop(columns="worse").to_numpy(float), 2)
        is_unsolved = any(note.endswith(SAME_DISPATCH) for note in remarks)
        if is_one_grid := is_unsolved and np.allclose(own, before):
            heading = "After each outage in turn:"
            remarks = tuple(note for note in remarks if not note.endswith(SAME_DISPATCH))
        notes = [
            *["The solve allowed the overloads, and paid for them."] * self.overloads_are_priced,
            *[f"{number(self.load_shed, 1)} MWh of load are shed."] * (self.load_shed > 1e-6),
            *remarks,
        ]
        return [heading, self._cells(not is_one_grid), *(f"Note: {note}" for note in notes)]


@checked
@with_tables
def n_minus_1(
    n: pypsa.Network, snapshots: Any = None, *, emergency_rating: float = 1.0, **options: Any
) -> Security:
    """Check a solved network against its outages. `n` stays as it is.

    Those are the declared ones with their curative actions, or else one circuit of each branch.

    Dispatch and device settings are held. The untouched grid has the same ratings, the starting
    topology, no device, and its own cheapest dispatch. Without costs it has the same dispatch.

    Declarations and ratings may have changed since the solve. Any other change is refused.

    Parameters
    ----------
    snapshots
        The snapshots to check. By default, all that are solved.
    emergency_rating
        What a branch may carry after an outage, as a multiple of `s_nom` × `s_max_pu`. At 1,
        the ratings of `set_emergency_ratings` hold, if it was called.
    **options
        Those that `optimize` was given, for solving the untouched grid.
    """
    if not (isinstance(emergency_rating, Real) and 0 < float(emergency_rating) < np.inf):
        raise InputError(f"`emergency_rating` must be a number above 0, not {emergency_rating!r}.")
    refuse_checkpoint(options)
    after = Operation.of(n, snapshots)
    refuse_changes(n, [key for key in changed_inputs(n) if not _MAY_CHANGE.fullmatch(key)])
    after.require_fit()
    is_tried = has_cheapest_dispatch(n)
    before = untouched(after, options) if is_tried else None
    found = security(after, before, emergency_rating, is_tried)
    notes = (*found.notes, *change_notes(n), *marks.lost_notes(n, schema.settings(n)))
    return replace(found, notes=notes)


def has_cheapest_dispatch(n: pypsa.Network) -> bool:
    """A grid that was read without costs has none, until it is given some."""
    return schema.settings(n).get("has_costs", True) or network.has_costs(n)


def untouched(after: Operation, options: dict[str, Any]) -> Operation | None:
    """The same snapshots with no action and no device, or None where that is infeasible."""
    copy = with_only(after.n, [rating.group for rating in RATINGS])
    schema.update_settings(copy, curative=None)
    # Storage and the like tie the snapshots asked for to all that were solved with them.
    solved = Operation.of(after.n).grid.snapshots
    by_period = {"multi_investment_periods": after.n.has_investment_periods}
    try:
        optimize(copy, solved, **{**by_period, "progress": False, **options})
    except InfeasibleError:
        return None
    return Operation.of(copy, after.grid.snapshots)


def security(
    after: Operation, before: Operation | None, emergency_rating: float, was_tried: bool = True
) -> Security:
    grid, outages = after.grid, after.security.outages
    exposures, overloads, islands = [], [], []
    is_monitored = schema.branch_column(after.n, schema.UNMONITORED) == 0
    for t, snapshot in enumerate(grid.snapshots):
        cases: tuple[tuple[Operation, State, Playbook], ...] = (
            (after, after.state(t), stored_playbook(after, t, outages)),
            (before or after, before.state(t) if before else after.untouched(t), {}),
        )
        active = grid.layout(t).active
        is_possible = after.security.applies[grid.layout_of[t]]
        chosen = np.array(
            [
                k
                for k, outage in enumerate(outages)
                if is_possible[k] or any(active[b] for b, _ in outage.branches)
            ],
            dtype=int,
        )
        pair = []
        for label, (operation, state, playbook) in zip(GRIDS, cases, strict=True):
            limits = operation.security.limits[t]
            if emergency_rating != 1:
                long = np.where(is_monitored, operation.rating[t] * emergency_rating, np.inf)
                limits = np.stack([np.maximum(limits[SHORT], long), long])
            found = operation.checker(t, state).findings(outages, chosen, limits, playbook)
            pair.append(found.exposure)
            sides = found.passed
            columns = {
                "lost": np.append(found.outage, sides.outage),
                "branch": np.append(found.branch, grid.branch_count + sides.side),
                "flow": np.append(found.flow, sides.flow * SIDE_SIGNS[sides.side % 2]),
                "limit": np.append(found.limit, sides.limit),
                "used": np.append(np.abs(found.flow), sides.flow),
            }
            overloads.append(pd.DataFrame(columns).assign(snapshot=t, grid=GRIDS.index(label)))
            islands += [
                (snapshot, label, *row) for row in _islands(grid, outages, found, state.flow)
            ]
        exposures.append((*pair[0], *pair[1], pair[0].is_worse_than(pair[1])))
    names = [*Exposure._fields, *(f"{name}_untouched" for name in Exposure._fields), "worse"]
    same_dispatch = (
        "The untouched grid "
        f"{'cannot be operated within its limits' if was_tried else 'was not solved'}, "
        f"{SAME_DISPATCH}"
    )
    every = pd.concat(overloads, ignore_index=True)
    named = _named(grid, outages, every)
    own = named.assign(excess=every.used - every.limit)[named.grid == GRIDS[0]]
    return Security(
        table=pd.DataFrame(exposures, grid.snapshots, names),
        overloads=named,
        load_shed=load_shed(after.n, grid.snapshots),
        overloads_are_priced=_are_priced(after.n, own),
        islands=pd.DataFrame(
            islands, columns=["snapshot", "grid", "outage_component", "outage", "buses", "power"]
        ),
        notes=(*[same_dispatch] * (not before), *margin_notes(after.n, grid.snapshots)),
    )


def _are_priced(n: pypsa.Network, overloads: pd.DataFrame) -> bool:
    """Whether the last solve paid for overloads at least as large as these."""
    if overloads.empty or (result := stored_result(n)) is None:
        return False
    key = ["snapshot", "component", "name"]
    paid = {tuple(row[:3]): row[3] for row in result.overloads[[*key, "overload"]].to_numpy(object)}
    paid |= {(r.snapshot, INTERFACE, r.name): r.excess for r in result.interfaces.itertuples()}
    most = [paid.get(row, 0.0) for row in overloads[key].itertuples(index=False, name=None)]
    return bool((overloads.excess <= overloads.limit.abs() * 1e-5 + most + 1e-3).all())


def _named(grid: Grid, outages: Sequence[Outage], overloads: pd.DataFrame) -> pd.DataFrame:
    count = grid.branch_count + 2 * len(grid.interfaces or ())
    components, names = np.array([*map(grid.limit_label, range(count))], object).reshape(-1, 2).T
    lost = np.array([outage[:2] for outage in outages], dtype=object).reshape(-1, 2)[overloads.lost]
    columns = {
        "snapshot": grid.snapshots.to_numpy()[overloads.snapshot],
        "grid": np.array(GRIDS, dtype=object)[overloads.grid],
        "outage_component": lost[:, 0],
        "outage": lost[:, 1],
        "component": components[overloads.branch],
        "name": names[overloads.branch],
        "flow": overloads.flow,
        "limit": overloads.limit,
        "loading": (overloads.used / overloads.limit).where(overloads.limit > 0, np.inf),
    }
    return pd.DataFrame(columns)


def _islands(
    grid: Grid, outages: Sequence[Outage], found: Findings, flow: Array
) -> list[tuple[Any, ...]]:
    second = [bus + schema.BUSBAR_2_SUFFIX for bus in grid.buses[found.wiring.split_buses]]
    nodes = np.array([*grid.buses, *second], dtype=object)
    return [
        (
            *outages[k][:2],
            tuple(nodes[np.sort(cut_off[cut_off < len(nodes)])]),
            sum(abs(flow[b]) for b, _ in outages[k].branches),
        )
        for k, cut_off in found.islands.items()
    ]
