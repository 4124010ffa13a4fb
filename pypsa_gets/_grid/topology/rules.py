"""The limits on how topologies may follow each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from pypsa_gets._grid.topology.actions import UNTOUCHED, Schedule, Topology, changed_sites


@dataclass(frozen=True)
class Rules:
    """The switching limits, with the state that the first snapshot follows."""

    max_actions: int | None = None
    max_changes: int | None = None
    max_angle: float = 60.0
    single_topology: bool = False
    min_duration: int = 1
    switching_cost: float = 0.0
    min_branches_per_busbar: int = 1
    max_dc_voltage_gap: float = 0.1
    start: Topology = UNTOUCHED
    start_is_declared: bool = False
    history: Schedule = ()  # earlier windows of a rolling horizon, oldest first

    @property
    def previous(self) -> Topology:
        """The topology just before the first snapshot."""
        return self.history[-1] if self.history else self.start

    @property
    def couple_snapshots(self) -> bool:
        """Whether one snapshot's topology bears on the next."""
        limited = self.max_changes is not None or self.single_topology
        return limited or self.min_duration > 1 or self.switching_cost > 0

    def change_limit(self, snapshot: int) -> float:
        """How many sites may change on entering a snapshot."""
        limit = float("inf") if self.max_changes is None else self.max_changes
        if snapshot == 0 and not self.history:
            return limit if self.start_is_declared and not self.single_topology else float("inf")
        return 0 if self.single_topology else limit

    def recent_changes(self) -> dict[int, int]:
        """For sites that changed in earlier windows: when, as a negative snapshot number."""
        steps = pairwise((self.start, *self.history))
        return {
            site: when
            for when, step in enumerate(steps, -len(self.history))
            for site in changed_sites(*step)
        }

    def actions(self, topology: Topology) -> int:
        """How many sites differ from the starting topology."""
        return len(changed_sites(self.start, topology)) if self.start else len(topology)

    def changes(self, schedule: Sequence[Topology]) -> int:
        """How many switching operations a schedule takes."""
        return sum(len(changed_sites(*step)) for step in pairwise((self.previous, *schedule)))

    def cost(self, schedule: Sequence[Topology]) -> float:
        """What a schedule's switching costs."""
        return self.switching_cost * self.changes(schedule) if self.switching_cost else 0.0

    def allow(self, schedule: Sequence[Topology]) -> bool:
        """Whether a schedule keeps the limits on actions, changes and duration."""
        if self.max_actions is not None and max(map(self.actions, schedule)) > self.max_actions:
            return False
        if not self.couple_snapshots:
            return True
        last_change = self.recent_changes()
        for snapshot, step in enumerate(pairwise((self.previous, *schedule))):
            sites = changed_sites(*step)
            if len(sites) > self.change_limit(snapshot):
                return False
            for site in sites:
                if site in last_change and snapshot - last_change[site] < self.min_duration:
                    return False
                last_change[site] = snapshot
        return True

    def between_snapshots_free(self) -> "Rules":
        """The limits that apply within a single snapshot, and no others."""
        return Rules(
            max_actions=self.max_actions,
            max_angle=self.max_angle,
            min_branches_per_busbar=self.min_branches_per_busbar,
            max_dc_voltage_gap=self.max_dc_voltage_gap,
            start=self.start,
        )
