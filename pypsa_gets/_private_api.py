"""Every use of PyPSA's and linopy's private names and undocumented internals.

Neither library promises to keep them. Each is looked up before it is read or written, so a version
that lacks one gives a clear error, and never a write that has no effect. A new version of either
needs a look at this file alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pypsa_gets._errors import GetsError

if TYPE_CHECKING:  # worker processes load this file, and never see a network
    import pandas as pd
    import pypsa

_TESTED = {"pypsa": "pypsa>=1.2.4,<1.5", "linopy": "linopy>=0.10,<0.11"}


def _get(owner: Any, name: str, package: str = "pypsa") -> Any:
    try:
        return getattr(owner, name)
    except AttributeError as error:
        raise GetsError(
            f"{package} {version(package)} lacks the internal name `{name}`, which pypsa-gets "
            f"needs. Upgrade pypsa-gets, or go back to a tested version: "
            f"pip install '{_TESTED[package]}'"
        ) from error


def _set(n: pypsa.Network, name: str, value: Any) -> None:
    _get(n, name)
    setattr(n, name, value)


# PyPSA: a network's own state


def objective(n: pypsa.Network) -> float | None:
    """`n.objective`, without the warning that an unsolved network gives."""
    return _get(n, "_objective")


def set_objective(n: pypsa.Network, value: float) -> None:
    _set(n, "_objective", value)


def set_crs(n: pypsa.Network, crs: Any) -> None:
    """The public setter would convert the shapes too."""
    _set(n, "_crs", crs)


@contextmanager
def only_snapshots(n: pypsa.Network, is_kept: Any) -> Iterator[None]:
    """Unlike `set_snapshots`, this leaves the components' tables and the periods alone."""
    everything = _get(n, "_snapshots_data")
    _set(n, "_snapshots_data", everything[is_kept])
    try:
        yield
    finally:
        _set(n, "_snapshots_data", everything)


def attribute_restorer(n: pypsa.Network) -> Callable[[], None]:
    """What puts back all that a network now holds beside its components' tables."""
    attributes = {**vars(n), "_meta": dict(_get(n, "_meta"))}

    def restore() -> None:
        vars(n).clear()
        vars(n).update(attributes)

    return restore


# PyPSA: the model


@contextmanager
def model_detached(n: pypsa.Network) -> Iterator[None]:
    model = _get(n, "_model")
    _set(n, "_model", None)
    try:
        yield
    finally:
        _set(n, "_model", model)


def by_period(n: pypsa.Network) -> bool:
    """Whether the present model was built with `multi_investment_periods`."""
    return bool(_get(n, "_multi_invest"))


def model_snapshots(n: pypsa.Network) -> pd.Index:
    """The snapshots of the present model, as its variables are indexed."""
    window = _window(n)
    return n.model.parameters.snapshots.to_index() if window is None else window.model_index


def model_state(n: pypsa.Network) -> dict[str, Any]:
    """What PyPSA keeps on a network about its present model. None of it refers to the network."""
    return {name: _get(n, name) for name in ("_model", "_multi_invest")}


def restore_model_state(n: pypsa.Network, state: dict[str, Any]) -> None:
    """Make an earlier model the present one again."""
    if n.model is state["_model"]:
        return
    for name, value in state.items():
        _set(n, name, value)
    if window := _window(n):
        index = n.model.parameters.snapshots.to_index()
        snapshots = n.snapshots[n.snapshots.isin(list(index))]
        _set(n, "_optimize_window", type(window)(n, snapshots, index))


def _window(n: pypsa.Network) -> Any:
    """The object in which PyPSA keeps a model's snapshots. Early versions have none."""
    import pypsa

    name = "_optimize_window"
    is_early = pypsa.__version__.startswith(("1.2.", "1.3."))
    return getattr(n, name, None) if is_early else _get(n, name)


@contextmanager
def without_cycles(n: pypsa.Network) -> Iterator[None]:
    """PyPSA then builds no voltage law."""
    import pandas as pd

    with _method_returning(n, "cycle_matrix", pd.DataFrame()):
        yield


@contextmanager
def without_sub_networks(n: pypsa.Network) -> Iterator[None]:
    """PyPSA then finds no sub-networks after a solve, and so works out no angles."""
    sub_networks = n.components["SubNetwork"]
    found = sub_networks.static
    with _method_returning(n, "determine_network_topology", None):
        sub_networks.static = found.drop(columns="obj", errors="ignore")
        try:
            yield
        finally:
            sub_networks.static = found


@contextmanager
def _method_returning(n: pypsa.Network, method: str, value: Any) -> Iterator[None]:
    _get(n, method)
    vars(n)[method] = lambda *_, **__: value
    try:
        yield
    finally:
        vars(n).pop(method, None)


# PyPSA: files and clustering


def import_from(n: pypsa.Network, importer: Any, name: str) -> None:
    """Fill a network from an object with the `get_…` methods of PyPSA's own importers."""
    _get(n, "_import_from_importer")(importer, basename=name)


def imports_piecewise_curves(n: pypsa.Network) -> bool:
    return hasattr(n, "_import_piecewise_from_df")


def clustering_defaults() -> list[dict[str, Any]]:
    """The rules by which clustering merges the columns of buses, lines and one-ports."""
    from pypsa.clustering import spatial

    return [_get(spatial, f"DEFAULT_{kind}_STRATEGIES") for kind in ("BUS", "LINE", "ONE_PORT")]


# linopy


def variable_label_count(model: Any) -> int:
    """One more than the highest label, counting those of masked and removed variables."""
    return int(_get(model, "_xCounter", "linopy"))


def constraint_label_count(model: Any) -> int:
    return int(_get(model, "_cCounter", "linopy"))


@contextmanager
def without_constraints(model: Any, is_hidden: Callable[[str], object]) -> Iterator[list[Any]]:
    """Hide some of a model's constraints by their names, and yield those."""
    present = _get(model.constraints, "data", "linopy")
    everything = dict(present)
    try:
        yield [present.pop(name) for name in everything if is_hidden(name)]
    finally:
        present.clear()
        present.update(everything)
