"""Where tasks run: here, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pypsa_gets._errors import InputError, SolverError
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.pool import Pool, local_pool

T = TypeVar("T")
Task = Callable[[Budget], T]
_LOOK_SECONDS = 0.5  # between looks at the size of a cluster


@dataclass(frozen=True)
class Workers:
    processes: int = 1
    client: Any = None  # a distributed.Client

    def __post_init__(self) -> None:
        if self.client is not None and not hasattr(self.client, "get_executor"):
            raise InputError(f"`client` must be a `distributed.Client`, not {self.client!r}.")

    def map(
        self, tasks: Iterable[Task[T]], sizes: Sequence[int], budget: Budget, is_light: bool
    ) -> list[T]:
        """The results of `run`, in the order of the tasks."""
        found = dict(self.run(tasks, sizes, budget, is_light))
        return [found[number] for number in range(len(sizes))]

    def run(
        self, tasks: Iterable[Task[T]], sizes: Sequence[int], budget: Budget, is_light: bool
    ) -> Iterator[tuple[int, T]]:
        """Run a task for each size, and yield each number and result as it ends.

        A task gets its share of the time that is left when a worker is free. Light work starts no
        process.
        """
        is_local = self.client is None and len(sizes) > 1 and not is_light
        running: dict[Future[T], int] = {}
        with local_pool(self.processes if is_local else 1) as pool:
            executor = self.client.get_executor(pure=False) if self.client is not None else pool
            try:
                for number, task in enumerate(tasks):
                    while len(running) >= (count := self._capacity(pool, budget)):
                        yield from _ended(running)
                    rounds = -(-(len(sizes) - number) // count)
                    share = 1 / rounds if count > 1 else sizes[number] / sum(sizes[number:])
                    call = partial(task, Budget.lasting(share * budget.seconds, budget.stop))
                    if executor is None:
                        yield number, call()
                    else:
                        running[executor.submit(call)] = number
                while running:
                    yield from _ended(running)
            finally:
                for future in running:
                    future.cancel()

    def _capacity(self, pool: Pool | None, budget: Budget) -> int:
        """How many tasks to have under way. A cluster may start empty, and grow."""
        if self.client is None:
            return pool.processes if pool else 1
        threads = max(sum(self.client.nthreads().values()), 1)
        # An adaptive cluster grows only on a backlog, in which timed tasks would overstay.
        return int(threads if budget.timed else 2 * threads + 2)


def _ended(running: dict[Future[T], int]) -> Iterator[tuple[int, T]]:
    for future in wait(running, _LOOK_SECONDS, FIRST_COMPLETED).done:
        try:
            result = future.result()
        except Exception as error:
            # Dask's class is known by name alone, since Dask may not be installed.
            if not (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
                raise
            raise SolverError(
                "A worker process was killed, perhaps for lack of memory. Pass fewer `workers`; "
                "with a `checkpoint`, the run resumes where it stopped."
            ) from error
        yield running.pop(future), result
