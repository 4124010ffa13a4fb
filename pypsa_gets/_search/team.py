"""One problem on several cores: the others search or prove in processes of their own."""

import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from pypsa_gets._dispatch.point import Point
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._runtime.effort import Effort, Stop
from pypsa_gets._runtime.workers import local_executor

Method = Callable[[Problem, Effort], None]

_MOST_HELPERS = 7
_GRACE_SECONDS = 1.0


class Team:
    """Each helper starts from the best point, and hands back its own when its time is up."""

    def __init__(self, problem: Problem, executor: Executor | None, stop: Stop) -> None:
        self._problem, self._executor, self._stop = problem, executor, stop
        self._running: list[Future[tuple[Point | None, float]]] = []
        self._seeds = count(1000 * (problem.options.seed + 1))

    @property
    def idle(self) -> int:
        helpers = min(self._problem.options.threads - 1, _MOST_HELPERS) if self._executor else 0
        return max(helpers - len(self._running), 0)

    def start(self, method: Method, seconds: float) -> None:
        assert self._executor is not None
        problem = self._problem
        options = replace(problem.options, threads=1, seed=next(self._seeds))
        copy = Problem(problem.opf, options, problem.best, problem.bound)
        copy.relaxed_direction = problem.relaxed_direction
        # Local processes share the clock, so a slow start counts against the helper's time.
        effort = Effort.lasting(seconds, self._stop)
        try:
            self._running.append(self._executor.submit(partial(_help, method, copy, effort)))
        except BrokenExecutor:
            self._executor = None

    def has_news(self) -> bool:
        return any(future.done() for future in self._running)

    def collect(self) -> bool:
        """Take what has ended. Returns whether that is the best point now."""
        improved = False
        for future in [future for future in self._running if future.done()]:
            self._running.remove(future)
            try:
                point, bound = future.result()
            except BrokenExecutor:  # killed for lack of memory, say; the answer does not need it
                self._executor = None
                continue
            improved |= self._problem.offer(point)
            self._problem.prove(bound)
        return improved

    def disband(self) -> None:
        self._stop.request()
        wait(self._running, _GRACE_SECONDS)
        self.collect()
        if self._running and self._executor:
            self._executor.shutdown(wait=False, kill_workers=True)  # type: ignore[call-arg]


@contextmanager
def team_for(problem: Problem, helped: bool) -> Iterator[Team]:
    executor = local_executor(problem.options.threads) if helped else None
    with tempfile.TemporaryDirectory(prefix="pypsa-gets-") as folder:
        team = Team(problem, executor, Stop(Path(folder) / "stop"))
        try:
            yield team
        finally:
            team.disband()


def _help(method: Method, problem: Problem, effort: Effort) -> tuple[Point | None, float]:
    method(problem, effort)
    return problem.best, problem.bound
