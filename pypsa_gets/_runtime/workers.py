"""Where tasks run: here, in local processes, or on a Dask cluster."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, TypeVar

import loky

from pypsa_gets._errors import InputError, SolverError
from pypsa_gets._runtime.effort import Effort

T = TypeVar("T")
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Workers:
    processes: int = 1
    client: Any = None  # a distributed.Client

    def __post_init__(self) -> None:
        if self.client is not None and not hasattr(self.client, "get_executor"):
            raise InputError(f"`client` must be a `distributed.Client`, not {self.client!r}.")

    def run(
        self,
        task: Callable[[int, float | None], Callable[[], T]],
        sizes: Sequence[int],
        effort: Effort,
        is_light: bool,
    ) -> Iterator[tuple[int, T]]:
        """Run a task for each size, and yield each number and result as it ends.

        `task(number, seconds)` makes the call. It is made only once a worker is free, so that
        it gets its share of the time that is really left. Light work starts no process.
        """
        executor, count = self._executor(len(sizes), is_light)
        running: dict[Future[T], int] = {}
        try:
            for number in range(len(sizes)):
                if len(running) >= count:
                    yield from _ended(running)
                rounds = -(-(len(sizes) - number) // count)
                share = 1 / rounds if count > 1 else sizes[number] / sum(sizes[number:])
                call = task(number, effort.seconds * share if effort.timed else None)
                if executor is None:
                    yield number, call()
                else:
                    running[executor.submit(call)] = number
            while running:
                yield from _ended(running)
        finally:
            for future in running:
                future.cancel()
            if running and executor and self.client is None:
                executor.shutdown(wait=False, kill_workers=True)  # type: ignore[call-arg]

    def _executor(self, tasks: int, is_light: bool) -> tuple[Executor | None, int]:
        if self.client is not None:
            threads = sum(self.client.nthreads().values())
            return self.client.get_executor(pure=False), max(threads, 1)
        executor = None if tasks <= 1 or is_light else local_executor(self.processes)
        return executor, self.processes if executor else 1


def local_executor(processes: int) -> Executor | None:
    """The shared pool of local processes, where there can be one."""
    if processes <= 1 or multiprocessing.current_process().daemon:
        return None
    return loky.get_reusable_executor(
        processes, timeout=30, initializer=_ignore_interrupts, env=_ONE_THREAD
    )


def _ended(running: dict[Future[T], int]) -> Iterator[tuple[int, T]]:
    for future in wait(running, return_when=FIRST_COMPLETED).done:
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


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the terminal. Workers hear of it through `Stop` instead."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
