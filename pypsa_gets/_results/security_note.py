"""The warning that a result carries when its actions made N-1 security worse."""

from collections.abc import Sequence

import numpy as np
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.actions import Schedule, Topology
from pypsa_gets._grid.grid import Grid
from pypsa_gets._results.display import counted, moment, percent
from pypsa_gets._results.operation import Operation
from pypsa_gets._results.outages import SAME_LOADING, Exposure, outages

SEE_MORE = "`n_minus_1` (--n-1) has the details."
MOST_SNAPSHOTS = 24
MOST_ENTRIES = 2_000_000  # snapshots × outages × branches, for each of the two grids
_FEWEST_OUTAGES = 20


def security_notes(
    n: pypsa.Network, grid: Grid, schedule: Schedule, baseline_flows: Sequence[Array | None]
) -> list[str]:
    """`n` holds the answer, and `baseline_flows` the untouched grid's flows by snapshot."""
    acting = [t for t, topology in enumerate(schedule) if topology != grid.rules.start]
    if not acting:
        return []
    branches = grid.branch_count
    count = min(len(acting), MOST_SNAPSHOTS, max(MOST_ENTRIES // branches**2, 3))
    sample = [acting[k] for k in ((np.arange(count) + 0.5) * len(acting) / count).astype(int)]
    lost = min(max(MOST_ENTRIES // (count * branches), _FEWEST_OUTAGES), branches)
    operation = Operation(n, grid).at(sample)

    def exposure(
        k: int, topology: Topology, susceptance: Array, flow: Array, among: Array
    ) -> Exposure:
        limit = operation.rating[k]
        return outages(operation.grid, k, topology, susceptance, flow, limit, among).exposure

    worse = []
    for k, t in enumerate(sample):
        flow, own = operation.flow[k], baseline_flows[t]
        try:
            untouched = operation.flow_without_actions(k) if own is None else own.astype(float)
            among = np.argsort(-np.maximum(np.abs(flow), np.abs(untouched)), kind="stable")[:lost]
            before = exposure(k, grid.rules.start, np.ones(branches), untouched, among)
            after = exposure(k, schedule[t], operation.effect.susceptance[k], flow, among)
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
