"""PyPSA has an option that turns `n.lines` and its kin from tables into component objects."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from pypsa_gets._grid.tables.kinds import checked

P = ParamSpec("P")
T = TypeVar("T")

_OPTION = "api.new_components_api"
_user_chose_objects = ContextVar("user_chose_objects", default=False)


def with_tables(function: Callable[P, T]) -> Callable[P, T]:
    """Let a public function see tables, whichever way the user has set the option.

    Its arguments are `checked` too.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        import pypsa

        if not pypsa.get_option(_OPTION):
            return function(*args, **kwargs)
        token = _user_chose_objects.set(True)
        try:
            with pypsa.option_context(_OPTION, False):
                return function(*args, **kwargs)
        finally:
            _user_chose_objects.reset(token)

    return checked(wrapped)


@contextmanager
def as_the_user_chose() -> Iterator[None]:
    """For calls back into the user's code."""
    import pypsa

    with pypsa.option_context(_OPTION, _user_chose_objects.get() or pypsa.get_option(_OPTION)):
        yield
