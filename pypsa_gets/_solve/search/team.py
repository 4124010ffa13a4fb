"""One problem on several cores: the others search or prove in processes of their own."""

import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from pypsa_gets._solve import notes
from pypsa_gets._solve.point import Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.pool import Pool, local_pool

Method = Callable[[Problem, Budget], None]

_Findings = tuple[Point | None, float, dict[str, Any]]  # the best point, the bound and the notes

_MOST_HELPERS = 7
_GRACE_SECONDS = 1.0


class Team:
    """Each helper starts from the best point, and hands back its own when its time is up."""

    def __init__(self, problem: Problem, pool: Pool | None, stop: Stop) -> None:
        self._problem, self._pool, self._stop = problem, pool, stop
        self._running: list[Future[_Findings]] = []
        self._seeds = count(1000 * (problem.options.seed + 1))

    @property
    def idle(self) -> int:
        helpers = min(self._problem.options.threads - 1, _MOST_HELPERS) if self._pool else 0
        return max(helpers - len(self._running), 0)

    def start(self, method: Method, seconds: float) -> None:
        assert self._pool is not None
        problem = self._problem
        options = problem.options.on_one_core(seed=next(self._seeds))
        copy = Problem(problem.opf, options, problem.best, problem.bound)
        copy.is_relaxed, copy.relaxed_direction = problem.is_relaxed, problem.relaxed_direction
        # Local processes share the clock, so a slow start counts against the helper's time.
        budget = Budget.lasting(seconds, self._stop)
        try:
            self._running.append(self._pool.submit(partial(_help, method, copy, budget)))
        except BrokenExecutor:
            self._lose_helpers()

    def has_news(self) -> bool:
        return any(future.done() for future in self._running)

    def collect(self) -> bool:
        """Take what has ended. Returns whether that is the best point now."""
        improved = False
        for future in [future for future in self._running if future.done()]:
            self._running.remove(future)
            try:
                point, bound, details = future.result()
            except BrokenExecutor:
                self._lose_helpers()
                continue
            improved |= self._problem.offer(point)
            self._problem.prove(bound)
            self._problem.hear(details)
        return improved

    def disband(self) -> None:
        self._stop.request()
        wait(self._running, _GRACE_SECONDS)
        self.collect()

    def _lose_helpers(self) -> None:
        self._pool = None
        self._problem.remark(notes.HELPER_LOST)


@contextmanager
def team_for(problem: Problem, helped: bool) -> Iterator[Team]:
    with (
        local_pool(problem.options.threads if helped else 1) as pool,
        tempfile.TemporaryDirectory(prefix="pypsa-gets-") as folder,
    ):
        team = Team(problem, pool, Stop(Path(folder) / "stop"))
        try:
            yield team
        finally:
            team.disband()


def _help(method: Method, problem: Problem, budget: Budget) -> _Findings:
    method(problem, budget)
    return problem.best, problem.bound, problem.details
