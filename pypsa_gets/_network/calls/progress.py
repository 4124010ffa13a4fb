"""The progress bar, and Ctrl-C."""

import math
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from pypsa_gets._solve.gate.confirm import Outcome
from pypsa_gets._solve.runtime.budget import Stop

INTERRUPTED = "The search was interrupted. This is the best answer found until then."
_REFRESH_SECONDS = 0.5


class Progress:
    """Shows the cost, the bound and the time; over many snapshots, those of the finished ones."""

    def __init__(self, snapshots: int, shown: bool | None) -> None:
        if shown is None:
            shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        counter = " {bar:20} {n}/{total} snapshots" if snapshots > 1 else ""
        self._bar = tqdm(
            total=snapshots,
            disable=not shown,
            leave=False,
            bar_format="Optimising {elapsed}" + counter + "{postfix}",
        )
        self._cost = self._bound = 0.0
        self._closed = threading.Event()
        if shown:
            threading.Thread(target=self._tick, daemon=True).start()

    def show(self, cost: float, bound: float) -> None:
        figures = {"cost": self._cost + cost, "bound": self._bound + bound}
        known = [f"{name} {value:,.2f}" for name, value in figures.items() if math.isfinite(value)]
        self._bar.set_postfix_str(", ".join(known), refresh=False)

    def add(self, outcomes: list[Outcome]) -> None:
        self._cost += sum(outcome.point.cost for outcome in outcomes if outcome.point)
        self._bound += sum(outcome.bound for outcome in outcomes if outcome.point)
        self.show(0.0, 0.0)
        self._bar.update(sum(outcome.angles.shape[1] for outcome in outcomes))

    def close(self) -> None:
        self._closed.set()
        self._bar.refresh()
        self._bar.close()

    def _tick(self) -> None:
        while not self._closed.wait(_REFRESH_SECONDS):
            self._bar.refresh()


@contextmanager
def stop_on_interrupt() -> Iterator[Stop]:
    """Turn the first Ctrl-C into a request to stop. A second one interrupts as usual."""
    with tempfile.TemporaryDirectory(prefix="pypsa-gets-") as folder:
        stop = Stop(Path(folder) / "stop")
        usual = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(usual):
            yield stop
            return

        def request(*_: object) -> None:
            signal.signal(signal.SIGINT, usual)
            stop.request()

        signal.signal(signal.SIGINT, request)
        try:
            yield stop
        finally:
            signal.signal(signal.SIGINT, usual)
