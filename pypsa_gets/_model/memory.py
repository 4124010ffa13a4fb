"""What one solve under outages hands to the next: its kernels, and the limits that mattered."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pypsa_gets._arrays import Array

_KEPT_SCREENS = 3
_MOST_KEPT = 6


@dataclass
class Memory:
    """It only saves work, and is shared by problems that one thread solves in turn."""

    limits: dict[Any, list[Any]] = field(default_factory=dict)  # by snapshot; None: the latest
    cuts: list[Any] = field(default_factory=list)
    candidates: dict[bytes, Any] = field(default_factory=dict)
    _screens: dict[tuple[int, bytes], Any] = field(default_factory=dict)

    start: Any = None  # the kernel's last basis
    _kept: dict[Any, Any] = field(default_factory=dict)

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """What was made under a key, unless many others have been since."""
        self._kept[key] = self._kept.pop(key, None) or make()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]

    def screen(self, layout: int, susceptance: Array, make: Callable[[], Any]) -> Any:
        key = layout, susceptance.tobytes()
        self._screens[key] = self._screens.pop(key, None) or make()
        if len(self._screens) > _KEPT_SCREENS:
            del self._screens[next(iter(self._screens))]
        return self._screens[key]

    def __reduce__(self) -> tuple[Any, ...]:
        """Factorisations do not travel between processes."""
        return Memory, (self.limits, self.cuts)
