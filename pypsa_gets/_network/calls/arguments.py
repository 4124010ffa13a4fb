"""Checks on what the user passes to `optimize`."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import linopy
import numpy as np
import pypsa

from pypsa_gets._errors import InputError, SolverError, import_extra, listing
from pypsa_gets._network.bridge.model import MODEL_ARGUMENTS
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.runtime.pool import usable_cores
from pypsa_gets._solve.solvers.solver import Solver

# Each method's `vid_options`, with their defaults.
VID_METHODS: dict[str, dict[str, float]] = {
    "exact": {},
    "mccormick": {},
    "iterative_mccormick": {"step": 0.05},
    "sos2": {"susceptance_points": 2, "angle_points": 3},
    "bilinear": {},
}
TOPOLOGY_METHODS = ("auto", "search", "milp")
# Arguments of `n.optimize` that bear only on how linopy talks to a solver, or on what it prints.
_WITHOUT_EFFECT = (
    "io_api",
    "log_to_console",
    "log_fn",
    "compute_infeasibilities",
    "keep_files",
    "reformulate_sos",
)


def checked_options(
    vid_method: str,
    topology_method: str,
    mip_gap: float,
    solver_name: str | None,
    solver_options: Mapping[str, Any] | None,
    workers: int | None,
    vid_options: Mapping[str, Any] | None = None,
) -> Options:
    vid_options = checked_vid_options(vid_method, vid_options)
    _check_choice("topology_method", topology_method, TOPOLOGY_METHODS)
    if not (isinstance(mip_gap, Real) and 0 <= float(mip_gap) < 1):
        raise InputError(f"`mip_gap` must lie in 0 ≤ gap < 1, not {mip_gap!r}.")
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"`workers` must be a whole number of at least 1, not {workers!r}.")
    chosen = pypsa.options.params.optimize
    solver_name = chosen.solver_name if solver_name is None else solver_name
    if solver_options is None and solver_name == chosen.solver_name:  # they are that solver's
        solver_options = chosen.solver_options
    if solver_name == "gurobi":
        import_extra("gurobipy", "gurobi")
    elif solver_name != "highs" and solver_name not in linopy.available_solvers:
        raise SolverError(
            f"The solver '{solver_name}' is not installed. "
            f"Installed: {listing(linopy.available_solvers, 20)}."
        )
    if vid_method == "bilinear" and solver_name != "gurobi":
        import_extra("pyscipopt", "scip")
    threads = int(workers or usable_cores())
    return Options(
        vid_method=vid_method,
        vid_options=vid_options,
        topology_method=topology_method,
        gap=float(mip_gap),
        solver=Solver(solver_name, _plain(solver_options or {}), threads),
        threads=threads,
    )


def checked_vid_options(vid_method: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The method's options, completed by their defaults."""
    _check_choice("vid_method", vid_method, tuple(VID_METHODS))
    options: dict[str, Any] = dict(VID_METHODS[vid_method])
    if not isinstance(given, Mapping | None):
        raise InputError(f"`vid_options` must be a dict, not {given!r}.")
    for name, value in (given or {}).items():
        if name not in options:
            raise InputError(
                f"`vid_options` holds '{name}', but the method '{vid_method}' takes "
                f"{listing(options) or 'none'}."
            )
        if name == "step":
            is_valid, rule = isinstance(value, Real) and 0 < float(value) < math.inf, "above 0"
        else:
            is_valid = isinstance(value, Integral) and int(value) >= 2
            rule = "a whole number of at least 2"
        if not is_valid or isinstance(value, bool):
            raise InputError(f"'{name}' in `vid_options` must be {rule}, not {value!r}.")
        options[name] = type(options[name])(value)
    return options


def _plain(value: Any) -> Any:
    """With Python's numbers for NumPy's, which solvers and PyPSA do not take for numbers."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"`{name}` must be one of {listing(choices)}, not {value!r}.")


def checked_time_limit(time_limit: float | None) -> float | None:
    if time_limit is None or time_limit == float("inf"):
        return None
    if not (isinstance(time_limit, Real) and float(time_limit) >= 0):
        raise InputError(f"`time_limit` must be a number of seconds, not {time_limit!r}.")
    return float(time_limit)


def model_arguments(pypsa_kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that shape PyPSA's model."""
    if unknown := [
        name
        for name in pypsa_kwargs
        if name not in (*MODEL_ARGUMENTS, *_WITHOUT_EFFECT, "assign_all_duals")
    ]:
        raise InputError(
            f"`optimize` has no argument {listing(unknown)}. "
            "A solver's own options go in `solver_options`."
        )
    return {name: _plain(value) for name, value in pypsa_kwargs.items() if name in MODEL_ARGUMENTS}
