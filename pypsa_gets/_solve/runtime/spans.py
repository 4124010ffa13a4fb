"""How a run of snapshots is divided among the workers."""

from collections.abc import Iterable

from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.settings import SETTINGS

_LONGEST_CHUNK, _LARGEST_CHUNK = 96, 1_000_000  # snapshots and coefficients


def chunks_of(snapshots: int, run_length: int, size: int) -> list[slice]:
    """Spans that one worker solves in turn. They never hang on the number of workers."""
    if run_length <= 8 and size <= SETTINGS.largest_whole:
        return [slice(0, snapshots)]
    most = min(_LONGEST_CHUNK, _LARGEST_CHUNK * snapshots // size, -(-run_length // 2))
    length = max(min(round(1.2 * run_length**0.5), most), 1)
    return [slice(start, min(start + length, snapshots)) for start in range(0, snapshots, length)]


def lengths(spans: Iterable[slice]) -> list[int]:
    return [span.stop - span.start for span in spans]


def is_light(opf: Opf, budget: Budget) -> bool:
    """Whether starting processes would take longer than the work."""
    is_searched = opf.grid.can_ever_switch or opf.has_directed_devices
    most = 3_000 if is_searched or (opf.is_secure and not opf.is_separable) else 300_000
    return opf.size <= most or budget.seconds < SETTINGS.seconds_for_helpers / 2
