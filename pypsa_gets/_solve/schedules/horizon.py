"""Work on the table of costs, shared among workers in parts that do not depend on their number."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets._model.memory import Memory
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.point import Decisions, Options
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.pool import one_blas_thread
from pypsa_gets._solve.runtime.workers import Task, Workers
from pypsa_gets._solve.schedules.table import CostTable, fixed_values
from pypsa_gets._solve.settings import SETTINGS

T = TypeVar("T")
Job = Callable[[CostTable, Budget], T]

PART_HOURS = 168
_LEAST_TRIALS = 60.0
_FEWEST_SECONDS = 10.0  # for which it pays to start processes
_LEAST_SIZE = 200_000  # of an OPF, for the same


@dataclass
class Horizon:
    """The hours of an OPF that nothing but the topology ties, with the `given` VIDs and playbooks.

    A short horizon keeps one table, in this process. On a long one each job gets a new table, so
    that its result does not depend on which worker ran what before.
    """

    opf: Opf
    given: Decisions
    options: Options
    workers: Workers = field(default_factory=Workers)
    _rounds: int = 0

    @property
    def hours(self) -> int:
        return self.opf.snapshots

    @property
    def is_short(self) -> bool:
        return self.hours <= PART_HOURS

    @property
    def pace(self) -> float:
        """Up to 1: the share of the usual work that is done on a grid of this size."""
        return min(SETTINGS.trials_at_branches / max(self.opf.grid.branch_count, 1), 1.0)

    @property
    def trials(self) -> float:
        """For each hour, in one stage of the search. A long horizon's hours help each other."""
        return max(SETTINGS.schedule_trials * self.pace / self.hours**0.6, _LEAST_TRIALS)

    def spans(self, least: int = 0, is_shifted: bool = False) -> list[slice]:
        """Of about equal length. Shifted ones have their joints halfway between the others'."""
        length = min(max(least, PART_HOURS), 4 * PART_HOURS)
        edges = np.linspace(0, self.hours, -(-self.hours // length) + 1)
        if is_shifted and len(edges) > 2:
            edges = np.concatenate([[0], (edges[:-1] + edges[1:]) / 2, [self.hours]])
        whole = edges.round().astype(int).tolist()
        return list(map(slice, whole, whole[1:]))

    def sample(self, hours: Array) -> "Horizon":
        """Some sorted hours as a horizon of their own."""
        if len(hours) == self.hours:
            return self
        opf = self.opf.select(hours, self._fixed)
        playbooks = self.given.playbooks
        given = Decisions(
            tuple(self.given.schedule[hour] for hour in hours),
            held={key: settings[hours] for key, settings in self.given.held.items()},
            playbooks=playbooks and tuple(playbooks[hour] for hour in hours),
        )
        return Horizon(opf, given, self.options, self.workers)

    def run(self, jobs: Sequence[tuple[slice, Job[T]]], budget: Budget) -> list[T | None]:
        """Each job gets the table of its span. None stands for one that had no time to start."""
        self._rounds += 1

        def task(number: int) -> Task[T | None]:
            span, job = jobs[number]
            if budget.seconds <= 0:
                return _nothing
            table = (lambda: self._table) if self.is_short else self._new_table(span, number)
            return partial(_work, job, table)

        is_light = budget.seconds < _FEWEST_SECONDS or self.opf.size < _LEAST_SIZE
        sizes = [span.stop - span.start for span, _ in jobs]
        workers = Workers() if self.is_short else self.workers
        return workers.map(map(task, range(len(jobs))), sizes, budget, is_light)

    def price(self, topologies: Sequence[Topology], budget: Budget) -> Array:
        """Topologies × hours, with NaN where the time ran out."""
        spans, costs = self.spans(), np.full((len(topologies), self.hours), math.nan)
        jobs = [(span, partial(_price, topologies)) for span in spans]
        for span, own in zip(spans, self.run(jobs, budget), strict=True):
            costs[:, span] = math.nan if own is None else own
        return costs

    @cached_property
    def _fixed(self) -> Array:
        return fixed_values(self.opf)

    @cached_property
    def _table(self) -> CostTable:
        return self._new_table(slice(0, self.hours), 0)()

    def _new_table(self, span: slice, number: int) -> Callable[[], CostTable]:
        opf = replace(self.opf.select(span, self._fixed), memory=Memory())
        seed = self.options.seed, self._rounds, number
        return partial(CostTable, opf, self.given.during(span), self.options.on_one_core(), seed)


def _work(job: Job[T], table: Callable[[], CostTable], budget: Budget) -> T:
    with one_blas_thread():
        return job(table(), budget)


def _nothing(_: Budget) -> None:
    return None


def _price(topologies: Sequence[Topology], table: CostTable, budget: Budget) -> Array:
    return table.columns(topologies, np.array(table.hours), budget)
