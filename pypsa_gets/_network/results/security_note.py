"""What a result says about outages: those left out, or that its actions made security worse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import LONG, SHORT
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.technologies import RATINGS
from pypsa_gets._model.technologies.combined import without_ratings
from pypsa_gets._model.technologies.dlr import baseline_factor
from pypsa_gets._network.bridge.pickup import (
    LAST_RESORT,
    left_to_pick_up,
    pickup_shares,
    shares_have_moved,
)
from pypsa_gets._network.results.display import counted, moment, percent
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._solve import notes
from pypsa_gets._solve.gate.findings import SAME_LOADING, Exposure

SEE_MORE = "`n_minus_1` (--n-1) has the details, and `add_contingencies` (--secure) prevents it."
MOST_SNAPSHOTS = 24
MOST_ENTRIES = 2_000_000  # snapshots × outages × branches, for each of the two grids
_FEWEST_OUTAGES = 20


def security_notes(
    n: pypsa.Network, grid: Grid, schedule: Schedule, baseline_flows: Sequence[Array | None]
) -> list[str]:
    """`n` holds the answer, and `baseline_flows` the untouched grid's flows by snapshot."""
    if grid.contingencies:
        return _declared_notes(n, grid)
    operation = Operation(n, grid)
    effect = operation.effect
    is_steered = ((effect.susceptance != 1) | (effect.shift != 0)).any(axis=1)
    acting = [
        t for t, topology in enumerate(schedule) if topology != grid.rules.start or is_steered[t]
    ]
    if not acting:
        return []
    branches = grid.branch_count
    count = min(len(acting), MOST_SNAPSHOTS, max(MOST_ENTRIES // branches**2, 3))
    sample = [acting[k] for k in ((np.arange(count) + 0.5) * len(acting) / count).astype(int)]
    lost = min(max(MOST_ENTRIES // (count * branches), _FEWEST_OUTAGES), branches)
    operation = operation.at(sample)
    outages, limits = operation.security.outages, operation.security.limits
    every, lost_branch = np.arange(len(outages)), [outage.branches[0][0] for outage in outages]

    worse = []
    for k, t in enumerate(sample):
        flow, own = operation.flow[k], baseline_flows[t]
        try:
            untouched = operation.untouched(k, None if own is None else own.astype(float))
            size = np.maximum(np.abs(flow), np.abs(untouched.flow))[lost_branch]
            among = np.argsort(-size, kind="stable")[:lost]
            before, after = (
                operation.checker(k, state)
                .findings(outages, every, limits[k], {}, screened=among)
                .exposure
                for state in (untouched, operation.state(k))
            )
        except RuntimeError:  # negative reactances cancel, so there are no flows to compare with
            continue
        if after.is_worse_than(before):
            worse.append((grid.snapshots[t], before, after))
    if not worse:
        return []

    where = f" in {len(worse)} of {counted(len(acting), 'snapshot')} with actions"
    if count < len(acting):
        where = (
            f" in {len(worse)} of {count} snapshots checked, out of {len(acting):,} with actions"
        )
    snapshot, before, after = max(worse, key=lambda w: w[2].worst_loading - w[1].worst_loading)
    example = f" At {moment(snapshot)}," if len(schedule) > 1 else " Against the untouched grid,"
    text = (
        f"The actions make N-1 security worse{where * (len(schedule) > 1)}.{example} "
        f"{_changes(before, after)}."
    )
    if lost < branches:
        text += f" Overloads were checked for the loss of the {lost:,} branches that carry most."
    if any(baseline_flows[t] is None for t in sample):
        text += " The untouched grid was given the same dispatch."
    return [f"{text} {SEE_MORE}"]


def outage_details(grid: Grid) -> dict[str, Any]:
    """How many `outages` the answer survives, and those `left_out`."""
    if grid.contingencies is None:
        return {}
    layouts = np.unique(grid.layout_of)
    applies = grid.security.applies[layouts]
    left_out = [
        outage[:2]
        for outage, own in zip(grid.security.outages, applies.T, strict=True)
        if any(
            outage.units or any(grid.layouts[k].active[b] for b, _ in outage.branches)
            for k in layouts[~own]
        )
    ]
    return {
        "outages": int(applies.any(axis=0).sum()),
        "left_out": pd.DataFrame(left_out, columns=["outage_component", "outage"]),
    }


def margin_notes(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    own = without_ratings(n, snapshots, RATINGS) / baseline_factor(n, snapshots)
    own = own[:, network.in_service(n, "Line").to_numpy(bool)]
    if not (own < 1 - 1e-9).any():
        return []
    return [
        f"`s_max_pu` is below 1 on {counted(int((own < 1 - 1e-9).any(axis=0).sum()), 'line')}, and "
        "the limits after an outage are "
        "multiples of that. If it is a margin that stands for N-1, it counts twice: set it to 1."
    ]


def _declared_notes(n: pypsa.Network, grid: Grid) -> list[str]:
    security, left_out = grid.security, outage_details(grid)["left_out"]
    found = margin_notes(n, grid.snapshots)
    if len(left_out):
        names = [f"{component.lower()} '{name}'" for component, name in left_out.to_numpy()[:5]]
        found.append(
            "Left out, since they cut off buses or power that the untouched grid cannot replace"
            f"{' in some or all snapshots' * (len(grid.layouts) > 1)}: "
            f"{counted(len(left_out), 'outage')}, "
            f"of {', '.join(names)}{' and more' * (len(left_out) > 5)}. `details['left_out']` "
            "lists them."
        )
    if security.curative and (security.limits[:, SHORT] <= security.limits[:, LONG]).all():
        found.append(notes.NO_SHORT_TERM)
    return found + _pickup_notes(n, grid)


def _pickup_notes(n: pypsa.Network, grid: Grid) -> list[str]:
    outages = [outage for outage in grid.security.outages if outage.units]
    if not (outages and (n.generators.p_nom_extendable | n.generators.committable).any()):
        return []
    if shares_have_moved(n, grid):
        return [
            "Lost units were made up for in other proportions than the capacities and commitment "
            "of this answer give, so it may not be secure. `n_minus_1` checks that. Solve again "
            "from this answer, or pass `shares` to `add_contingencies`."
        ]
    shares, lost = pickup_shares(n, grid), [list(outage.units) for outage in outages]
    for layout in np.unique(grid.layout_of):
        lefts = left_to_pick_up(grid, layout, shares[grid.layout_of == layout], lost)
        for outage, left in zip(outages, lefts, strict=True):
            if ((left > 0) & (left <= LAST_RESORT * len(n.generators))).any():
                return [
                    f"Only units that are off or not built are left to make up for {outage}. The "
                    "flows after that outage are those with these units stepping in."
                ]
    return []


def _changes(before: Exposure, after: Exposure) -> str:
    changes = [
        f"outages that {effect} rise from {old} to {new}"
        for effect, old, new in (
            ("overload a branch", before.overloading, after.overloading),
            ("cut something off", before.islanding, after.islanding),
        )
        if new > old
    ]
    if after.worst_loading > max(before.worst_loading, 1.0) + SAME_LOADING:
        old, new = (percent(each.worst_loading, 0) for each in (before, after))
        changes.append(f"the worst loading after an outage rises from {old} to {new}")
    return "; ".join(changes)
