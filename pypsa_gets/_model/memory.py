"""What one solve of a grid hands to the next: its factors, and the limits that mattered."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

_MOST_KEPT = 8


@dataclass
class Memory:
    """It only saves work, and is shared by problems that one thread solves in turn."""

    limits: dict[Any, list[Any]] = field(default_factory=dict)  # after outages, by snapshot
    cuts: list[Any] = field(default_factory=list)
    start: Any = None  # the kernel's last basis
    relaxed_bases: dict[tuple[int, int], Any] = field(default_factory=dict)  # HiGHS's, by shape
    _kept: dict[Any, Any] = field(default_factory=dict)

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """What was made under a key, unless many others have been since."""
        self._kept[key] = self._kept.pop(key, None) or make()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]

    def __reduce__(self) -> tuple[Any, ...]:
        """Factors and HiGHS's bases do not travel between processes."""
        return Memory, (self.limits, self.cuts, self.start)
