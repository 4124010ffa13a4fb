"""One problem on several cores: the others search or prove in processes of their own."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from pypsa_gets._solve import notes
from pypsa_gets._solve.problem import Method, Problem
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.pool import Pool, local_pool
from pypsa_gets._solve.runtime.workers import Workers

_MOST_HELPERS = 7
_HANDOVER_SECONDS = 0.15  # by which helpers end early, and for which they are awaited


class Team:
    """Each helper starts from the best point, and hands back its own when its time is up."""

    def __init__(self, problem: Problem, pool: Pool | None, stop: Stop) -> None:
        self._problem, self._pool, self._stop = problem, pool, stop
        self._running: list[Future[Problem]] = []
        self._seeds = count(1000 * (problem.options.seed + 1))

    @property
    def idle(self) -> int:
        helpers = min(self._problem.options.threads - 1, _MOST_HELPERS) if self._pool else 0
        return max(helpers - len(self._running), 0)

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def start(self, method: Method, seconds: float) -> None:
        assert self._pool is not None
        options = self._problem.options.on_one_core(seed=next(self._seeds))
        copy = replace(self._problem, options=options, watcher=None, details={}, workers=Workers())
        budget = Budget.lasting(seconds - _HANDOVER_SECONDS, self._stop)
        try:
            self._running.append(self._pool.submit(partial(_help, method, copy, budget)))
        except BrokenExecutor:
            self._lose_helpers()

    def has_proof(self) -> bool:
        ended = (own for own in self._running if own.done() and not own.exception())
        return any(own.result().proven for own in ended)

    def collect(self, seconds: float = _HANDOVER_SECONDS) -> bool:
        """Take what ends within some seconds. Returns whether that is the best point now."""
        before = self._problem.best
        for future in wait(self._running, seconds).done:
            self._running.remove(future)
            try:
                helper = future.result()
            except BrokenExecutor:
                self._lose_helpers()
                continue
            self._problem.offer(helper.best)
            self._problem.prove(helper.bound)
        return self._problem.best is not before

    def _lose_helpers(self) -> None:
        self._pool = None
        self._problem.remark(notes.HELPER_LOST)


@contextmanager
def team_for(problem: Problem, helped: bool) -> Iterator[Team]:
    with (
        local_pool(problem.options.threads if helped else 1) as pool,
        tempfile.TemporaryDirectory(prefix="pypsa-gets-") as folder,
    ):
        stop = Stop(Path(folder) / "stop")
        team = Team(problem, pool, stop)
        try:
            yield team
        finally:
            stop.request()
            team.collect(3 * _HANDOVER_SECONDS)


def _help(method: Method, problem: Problem, budget: Budget) -> Problem:
    method(problem, budget)
    return problem
