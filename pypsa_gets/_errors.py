"""The errors and warnings that the package raises."""

import inspect
import warnings
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any


class GetsError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(GetsError, ValueError):
    """A file, argument or network that cannot be used as it is."""


class UnsupportedError(InputError, NotImplementedError):
    """A valid feature that is not modelled, and would otherwise be solved wrongly."""


class InfeasibleError(GetsError, RuntimeError):
    """No operating point meets every limit.

    Where only some snapshots fail, `network` is a copy with the others solved, and `result`
    is theirs.
    """

    result: Any = None
    network: Any = None


class SolverError(GetsError, RuntimeError):
    """A solver is missing, unlicensed or stopped without an answer."""


class MissingExtraError(GetsError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package '{module.partition('.')[0]}', which comes with the extra "
            f"'{extra}': pip install 'pypsa-gets[{extra}]'"
        ) from error


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few of some names, quoted, for an error message."""
    items = [f"'{name}'" for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
