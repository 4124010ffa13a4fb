"""What each solver calls its options."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import highspy

from pypsa_gets._errors import SolverError, import_extra


class OptionNames(NamedTuple):
    seconds: str | None = None
    gap: str | None = None
    nodes: str | None = None
    threads: str | None = None
    off: tuple[str, ...] = ()  # set to 0: logs, and cut-offs that would widen the gap unseen


_NAMES = {
    "highs": OptionNames("time_limit", "mip_rel_gap", "mip_max_nodes", "threads"),
    "gurobi": OptionNames("TimeLimit", "MIPGap", "NodeLimit", "Threads"),
    "scip": OptionNames("limits/time", "limits/gap", "limits/nodes", off=("display/verblevel",)),
    "cbc": OptionNames("sec", "ratio", "maxNodes"),
    "glpk": OptionNames("tmlim", "mipgap"),
    "cplex": OptionNames("timelimit", "mip.tolerances.mipgap", "mip.limits.nodes", "threads"),
    "copt": OptionNames("TimeLimit", "RelGap", "NodeLimit", "Threads"),
    "xpress": OptionNames(
        "timelimit", "miprelstop", "maxnode", "threads", ("outputlog", "miprelcutoff")
    ),
    "mosek": OptionNames(
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        "MSK_DPAR_MIO_TOL_REL_GAP",
        "MSK_IPAR_MIO_MAX_NUM_BRANCHES",
        "MSK_IPAR_NUM_THREADS",
        ("MSK_IPAR_LOG",),
    ),
    "knitro": OptionNames("maxtime", "mip_opt_gap_rel", "mip_maxnodes"),
    "mindopt": OptionNames("MaxTime", "MIP/GapRel"),
    "cuopt": OptionNames("time_limit", "mip_relative_gap"),
    "cupdlpx": OptionNames("TimeLimit"),
}


def option_names(solver: str) -> OptionNames:
    return _NAMES.get(solver, OptionNames())


def beneath(users: Mapping[str, Any], ours: Mapping[str | None, Any]) -> dict[str, Any]:
    """The user's options, and those of ours that the user has not set in any capitalisation."""
    taken = {name.lower() for name in users}
    return {
        name: value
        for name, value in ours.items()
        if name and value is not None and name.lower() not in taken
    } | dict(users)


def has_option(solver: str, option: str) -> bool:
    """True where only the solver itself can tell, once it runs."""
    if solver == "highs":
        return bool(new_highs({}).getOptionType(option)[0] == highspy.HighsStatus.kOk)
    if solver == "gurobi":
        known = map(str.lower, dir(import_extra("gurobipy", "gurobi").GRB.Param))
        return option.startswith("GURO_PAR_") or option.lower().replace("_", "") in known
    if solver == "scip":
        return option in import_extra("pyscipopt", "scip").Model().getParams()
    return True


def new_highs(options: Mapping[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()
    for option, value in {"output_flag": False, **options}.items():
        try:
            if highs.setOptionValue(option, value) != highspy.HighsStatus.kError:
                continue
        except TypeError:  # neither a number nor text
            pass
        if value == "hipo" and option.endswith("solver"):
            raise SolverError(
                f"This build of HiGHS {highs.version()} lacks the method 'hipo'. Install it with "
                "pip install --upgrade 'highspy[extras]', or choose 'ipm'."
            )
        raise SolverError(f"HiGHS has no option '{option}' that takes {value!r}.")
    return highs
