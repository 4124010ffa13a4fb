"""How much more work a strategy may do."""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path

_POLL_SECONDS = 0.1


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
    """A deadline, or else a number of trial LPs, so that an untimed run repeats exactly."""

    deadline: float = math.inf  # on `time.monotonic`
    trials: float = math.inf
    stop: Stop = field(default_factory=Stop)
    _whole: "Budget | None" = None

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
        return self.trials <= 0 or self.seconds <= 0

    def spend(self, trials: float = 1) -> None:
        self.trials -= trials
        if self._whole:
            self._whole.spend(trials)

    def part(self, share: float) -> "Budget":
        """A share of what is left. What it spends counts here too."""
        return Budget(time.monotonic() + share * self.seconds, share * self.trials, self.stop, self)

    def with_trials(self, trials: float) -> "Budget":
        """A fresh allowance of trials, unless a deadline rules."""
        return Budget(self.deadline, math.inf if self.timed else trials, self.stop)
