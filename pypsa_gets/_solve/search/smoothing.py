"""Let neighbouring snapshots share a topology, so that the grid switches less."""

from collections.abc import Callable, Collection, Sequence
from itertools import groupby

from pypsa_gets._grid.topology.actions import Schedule, Topology
from pypsa_gets._grid.topology.rules import Rules


def operations(rules: Rules, schedule: Sequence[Topology]) -> int:
    """Switching operations. Where no rule keeps a topology in place, the way back counts too."""
    return rules.changes(schedule if rules.couple_snapshots else (*schedule, rules.start))


def runs(items: Sequence[object]) -> list[range]:
    """The spans over which the items stay the same."""
    spans, start = [], 0
    for _, run in groupby(items):
        spans.append(range(start, start := start + len(list(run))))
    return spans


def smooth(
    rules: Rules,
    schedule: Schedule,
    adopt: Callable[[range, Topology], bool],
    joints: Collection[int] | None = None,
) -> None:
    """Let a run of snapshots take its neighbour's topology, where that switches less.

    `adopt` makes the change if it costs nothing. Only runs that meet at `joints` are tried.
    """
    topologies = list(schedule)
    for offset in (-1, 0):  # the neighbour before a joint, then the one after it
        every = range(1, len(topologies)) if joints is None else sorted(joints)
        for joint in every if offset else reversed(every):
            if topologies[joint - 1] == topologies[joint]:
                continue
            span = next(run for run in runs(topologies) if joint - 1 - offset in run)
            trial = topologies.copy()
            trial[span.start : span.stop] = [topologies[joint + offset]] * len(span)
            if operations(rules, trial) < operations(rules, topologies) and adopt(
                span, topologies[joint + offset]
            ):
                topologies = trial
