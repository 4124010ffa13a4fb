"""Whether a value is of the kind that a function's annotation asks for.

Python calls, study files and flags all pass through here. Ranges are each function's own to check.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, time
from functools import cache, wraps
from numbers import Real
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin

import numpy as np

from pypsa_gets._errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_TRUTHS = (bool, np.bool_)
_COMPOUND = (list, tuple, dict, date, time)


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Let a public function refuse values of the wrong kind, such as "false" for a `bool`."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        check_kinds(function, dict(zip(names, args, strict=False)) | kwargs)
        return function(*args, **kwargs)

    return wrapped


def check_kinds(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    annotated = _kinds(inspect.unwrap(function))
    for name, value in arguments.items():
        if name in annotated:
            check_kind(name, value, annotated[name])


def check_kind(name: str, value: Any, kinds: tuple[Any, ...]) -> None:
    """`kinds` are the types that the argument takes."""
    if value is None or Any in kinds:
        return
    if kinds == (bool,):
        wanted = "true or false"
        is_wrong = not (isinstance(value, (*_TRUTHS, Real)) and value in (0, 1))
    elif kinds in ((int,), (float,)):
        wanted = "a whole number" if kinds == (int,) else "a number"
        is_wrong = isinstance(value, (str, *_TRUTHS, *_COMPOUND))
    elif kinds == (str,):
        wanted, is_wrong = "text", isinstance(value, (*_TRUTHS, *_COMPOUND))
    else:
        wanted = "a number"
        is_wrong = float in kinds and bool not in kinds and _holds_a_truth(value)
    if is_wrong:
        raise InputError(f"`{name}` must be {wanted}, not {value!r}.")


def _holds_a_truth(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_a_truth, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _TRUTHS)


@cache
def _kinds(function: Callable[..., Any]) -> dict[str, tuple[Any, ...]]:
    found = {}
    for name, annotation in inspect.get_annotations(function).items():
        with suppress(NameError):  # a class that is imported for type checkers alone
            kind = annotation
            if isinstance(annotation, str):
                kind = eval(annotation, function.__globals__)
            members = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
            found[name] = tuple(member for member in members if member is not NoneType)
    return found
