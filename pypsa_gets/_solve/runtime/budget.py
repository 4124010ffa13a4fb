"""How much more work a method may do."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

_POLL_SECONDS = 0.1
_TRIALS_A_SECOND = 3500
_LONGEST_JOURNEY = 10.0  # seconds; more would mean that two machines' clocks differ


@dataclass
class Stop:
    """A request to stop, which reaches other processes as a file."""

    path: Path | None = None
    _seen: bool = False
    _next_look: float = 0.0

    def request(self) -> None:
        self._seen = True
        if self.path:
            self.path.touch()

    @property
    def requested(self) -> bool:
        if self.path and not self._seen and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _POLL_SECONDS
            self._seen = self._seen or self.path.exists()
        return self._seen


@dataclass
class Budget:
    """A deadline, or else a number of trials, so that a run without a time limit repeats."""

    deadline: float = math.inf  # on `time.monotonic`
    trials: float = math.inf
    stop: Stop = field(default_factory=Stop)
    _whole: "Budget | None" = None
    until: Callable[[], bool] = bool  # asked whether to end early

    @classmethod
    def lasting(cls, seconds: float | None, stop: Stop) -> "Budget":
        return cls(math.inf if seconds is None else time.monotonic() + seconds, stop=stop)

    @property
    def timed(self) -> bool:
        return self.deadline < math.inf

    @property
    def seconds(self) -> float:
        return 0.0 if self.stop.requested else max(self.deadline - time.monotonic(), 0.0)

    @property
    def spent(self) -> bool:
        return self.trials <= 0 or self.seconds <= 0 or self.until()

    @property
    def size(self) -> float:
        """In seconds. Trials count at a fixed rate, so that choices made by this repeat."""
        return min(self.seconds, max(self.trials, 0) / _TRIALS_A_SECOND)

    def nodes(self, count: int) -> int | None:
        """A limit on a MILP's nodes, where no deadline would end it."""
        return None if self.timed else count

    def spend(self, trials: float = 1) -> None:
        self.trials -= trials
        if self._whole:
            self._whole.spend(trials)

    def part(self, share: float, trials: float | None = None) -> "Budget":
        """A share of what is left, or of the time alone and at most so many `trials`.

        What it spends counts here too.
        """
        trials = share * self.trials if trials is None else min(self.trials, trials)
        return Budget(time.monotonic() + share * self.seconds, trials, self.stop, self, self.until)

    def reserve(self, seconds: float, most: float = 0.5) -> None:
        """Keep time for what must follow, though at `most` a share of what is left."""
        self.deadline -= min(seconds, most * self.seconds)

    def with_trials(self, trials: float) -> "Budget":
        """A fresh allowance of trials, unless a deadline rules."""
        trials = math.inf if self.timed else trials
        return Budget(self.deadline, trials, self.stop, None, self.until)

    def __reduce__(self) -> tuple[Any, ...]:
        """For another process. The time that it takes to start counts too."""
        return _arrived, (self.deadline - time.monotonic(), time.time(), self.trials, self.stop)


def _arrived(seconds: float, sent: float, trials: float, stop: Stop) -> Budget:
    journey = min(max(time.time() - sent, 0.0), _LONGEST_JOURNEY)
    return Budget(time.monotonic() + seconds - journey, trials, stop)
