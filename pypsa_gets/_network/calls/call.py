"""What every solving call does around its work."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import pypsa

from pypsa_gets._grid.tables import network
from pypsa_gets._network.calls import hook
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.progress import INTERRUPTED, Progress, stop_on_interrupt
from pypsa_gets._network.results.pins import naming_pins
from pypsa_gets._solve.kernel.compiling import prepare_kernel
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.run import Run
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.pool import one_blas_thread
from pypsa_gets._solve.runtime.workers import Workers

_GRACE_SECONDS, _GRACE_SHARE = 2.0, 0.1  # beyond the time limit, before a note says so


@dataclass(frozen=True)
class Call:
    run: Run
    budget: Budget
    began: float  # on `time.time`

    @property
    def notes(self) -> list[str]:
        if self.budget.stop.requested:
            return [INTERRUPTED]
        limit, elapsed = self.run.time_limit, time.time() - self.began
        overrun = (
            f"The call took {elapsed:,.0f} s, though `time_limit` is {limit:g}. Building the "
            "model, the baseline, the first bound and the final check are never cut short."
        )
        return [overrun] * (elapsed > limit * (1 + _GRACE_SHARE) + _GRACE_SECONDS)


@contextmanager
def solving(
    n: pypsa.Network,
    options: Options,
    snapshots: int,
    time_limit: float | None,
    client: Any,
    progress: bool | None,
    steps: int | None = None,
) -> Iterator[Call]:
    """Leaves the network as it was if the block raises. The progress bar counts to `steps`."""
    seconds = checked_time_limit(time_limit)
    prepare_kernel()
    began = time.time()
    with stop_on_interrupt() as stop:
        budget = Budget.lasting(seconds, stop)
        with (
            network.rollback(n),
            network.quiet(),
            naming_pins(n),
            one_blas_thread(),
            closing(Progress(steps or snapshots, progress)) as bar,
        ):
            workers = Workers(options.threads, client)
            limit = math.inf if seconds is None else seconds
            yield Call(Run(options, workers, snapshots, bar.show, bar.add, limit), budget, began)
    hook.forget(n)
