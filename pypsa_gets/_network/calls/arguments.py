"""Checks on what the user passes to `optimize`."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np
import pypsa

from pypsa_gets._errors import InputError, SolverError, import_extra, listing
from pypsa_gets._grid.tables.arguments import checked_count
from pypsa_gets._grid.tables.kinds import check_kind
from pypsa_gets._network.bridge.model import MODEL_ARGUMENTS, installed_solvers
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.runtime.pool import usable_cores
from pypsa_gets._solve.solvers.options import has_option, new_highs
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
    "explicit_coordinate_names",
    "set_names",
    "sanitize_zeros",
    "sanitize_infinities",
    "slice_size",
)
_SWITCHES = (
    "multi_investment_periods",
    "linearized_unit_commitment",
    "include_objective_constant",
    "assign_all_duals",
)
PYPSA_ARGUMENTS = (*MODEL_ARGUMENTS, *_WITHOUT_EFFECT, "assign_all_duals")


def checked_options(
    vid_method: str = "exact",
    topology_method: str = "auto",
    mip_gap: float = 1e-4,
    solver_name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    vid_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    **keywords: Any,
) -> Options:
    """As for `n.optimize`, the `keywords` that are not PyPSA's are options of the solver."""
    vid_options = checked_vid_options(vid_method, vid_options)
    _check_choice("topology_method", topology_method, TOPOLOGY_METHODS)
    if not (isinstance(mip_gap, Real) and 0 <= float(mip_gap) < 1):
        raise InputError(f"`mip_gap` must lie in 0 ≤ gap < 1, not {mip_gap!r}.")
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"`workers` must be a whole number of at least 1, not {workers!r}.")
    for name in _SWITCHES:
        check_kind(name, keywords.get(name), (bool,))
    if isinstance(losses := keywords.get("transmission_losses"), str):
        raise InputError(
            f"`transmission_losses` must be true, false, a whole number or a dict, not {losses!r}."
        )
    threads = int(workers or usable_cores())
    own = {name: value for name, value in keywords.items() if name not in PYPSA_ARGUMENTS}
    solver = _checked_solver(solver_name, solver_options, own, threads)
    if vid_method == "bilinear" and solver.name != "gurobi":
        import_extra("pyscipopt", "scip")
    return Options(
        vid_method=vid_method,
        vid_options=vid_options,
        topology_method=topology_method,
        gap=float(mip_gap),
        solver=solver,
        threads=threads,
        seed=checked_count("seed", seed, 0),
    )


def _checked_solver(
    name: str | None, options: Mapping[str, Any] | None, keywords: Mapping[str, Any], threads: int
) -> Solver:
    if not isinstance(options, Mapping | None):
        raise InputError(f"`solver_options` must be a dict, not {options!r}.")
    if twice := keywords.keys() & (options or {}).keys():
        raise InputError(f"{listing(sorted(twice))} is given by itself and in `solver_options`.")
    chosen = pypsa.options.params.optimize
    name = chosen.solver_name if name is None else name
    if options is None and name == chosen.solver_name:  # they are that solver's
        options = chosen.solver_options
    if name == "gurobi":
        import_extra("gurobipy", "gurobi")
    elif name == "hipo":
        raise SolverError(
            "'hipo' is a method of HiGHS. Choose the solver 'highs', with its option "
            "`solver` as 'hipo'."
        )
    elif name != "highs" and name not in installed_solvers():
        raise SolverError(
            f"The solver '{name}' is not installed. Installed: {listing(installed_solvers(), 20)}."
        )
    if unknown := [keyword for keyword in keywords if not has_option(name, keyword)]:
        known = (*signature(checked_options).parameters, "time_limit", *PYPSA_ARGUMENTS)
        close = get_close_matches(unknown[0], known, 1)
        raise InputError(
            f"`optimize` has no argument {listing(unknown)}, and the solver '{name}' has no such "
            "option." + (f" The nearest is `{close[0]}`." if close else "")
        )
    options = _plain({**(options or {}), **keywords})
    if name == "highs":
        new_highs(options)  # refuses a bad one now, and not after the model is built
    return Solver(name, options, threads)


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
    return {name: _plain(value) for name, value in pypsa_kwargs.items() if name in MODEL_ARGUMENTS}
