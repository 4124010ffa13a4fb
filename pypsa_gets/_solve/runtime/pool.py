"""Local worker processes. A call has its pool to itself, and leaves it for the next."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import loky
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_IDLE_SECONDS = 30


class Pool:
    def __init__(self, processes: int) -> None:
        self.processes, self._owner = processes, os.getpid()
        self._executor = loky.ProcessPoolExecutor(
            processes, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=_ONE_THREAD
        )
        self._pending: set[Future[Any]] = set()
        self._is_broken = False

    def submit(self, call: Callable[[], T]) -> Future[T]:
        try:
            future: Future[T] = self._executor.submit(call)
        except BrokenExecutor:
            self._is_broken = True
            raise
        self._pending = {future, *filter(self._is_unsettled, self._pending)}
        return future

    @property
    def is_reusable(self) -> bool:
        """A forked child inherits its parent's pool without the threads that serve it."""
        is_clean = not (self._is_broken or any(map(self._is_unsettled, self._pending)))
        return is_clean and self._owner == os.getpid()

    def close(self) -> None:
        if self._owner == os.getpid():
            self._executor.shutdown(wait=False, kill_workers=True)

    @staticmethod
    def _is_unsettled(future: Future[Any]) -> bool:
        return not future.done() or future.cancelled() or future.exception() is not None


_idle: list[Pool] = []


@contextmanager
def local_pool(processes: int) -> Iterator[Pool | None]:
    """None where one process is all that is wanted or possible."""
    if processes <= 1 or multiprocessing.current_process().daemon:
        yield None
        return
    pool = _take(processes)
    try:
        yield pool
    finally:
        # A child of `multiprocessing` would wait at its exit for idle workers to time out.
        if pool.is_reusable and multiprocessing.parent_process() is None:
            _idle.append(pool)
        else:
            pool.close()


def _take(processes: int) -> Pool:
    while True:
        try:
            pool = _idle.pop()  # atomic, so no two threads get the same
        except IndexError:
            return Pool(processes)
        if pool.is_reusable and pool.processes == processes:
            return pool
        pool.close()


def usable_cores() -> int:
    """Those that CPU affinity, a container's quota and `OMP_NUM_THREADS` leave."""
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = int(loky.cpu_count())
    return min(cores, int(stated)) if stated.isdecimal() and int(stated) > 0 else cores


def one_blas_thread() -> Any:
    """A context for the search, whose matrices are too small to gain from threads."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the terminal. Workers hear of it through `Stop` instead."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
