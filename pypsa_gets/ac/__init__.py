"""Check and optimise under AC physics. Needs the extra `ac`."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pypsa

from pypsa_gets._errors import import_extra
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._network.results.result import Result
from pypsa_gets.ac._options import AcOptions

if TYPE_CHECKING:
    from pypsa_gets.ac._check import CheckResult

__all__ = ["check", "optimize", "repair"]


@checked
def optimize(
    n: pypsa.Network,
    snapshots: Any = None,
    *,
    formulation: str = "exact",
    time_limit: float | None = None,
    mip_gap: float = 1e-4,
    search: bool = True,
    flow_limit: str = "apparent",
    vid_resistance: str = "fixed",
    taps: Mapping[Any, Iterable[float]] | None = None,
    capacitor_banks: Mapping[Any, Iterable[float]] | None = None,
    solver_name: str = "scip",
    switching_model: str = "virtual_voltages",
    big_m: float | None = None,
    angle_envelope: bool = False,
    partitions: int | None = None,
    transformer_pair: bool = False,
    fictitious_conductance: float = 0.0,
    reactive_penalty: float = 0.0,
    voltage_allowance: float = 0.0,
    workers: int | None = None,
    client: Any = None,
) -> Result:
    """Solve the AC optimal power flow of each snapshot with what the network declares.

    Writes dispatch, flows, voltages, prices and decisions into `n`. Whatever the formulation,
    they are an AC-feasible point found by Ipopt, which costs no more than taking no action.

    Parameters
    ----------
    formulation
        "exact" gives a local optimum. "soc" and "sdp" first solve a relaxation, which adds a
        lower bound and further decisions to try.
    time_limit
        Seconds. Without it the effort is bounded, and the answer is the same every run.
    mip_gap
        The gap at which branching stops, and within which the status is "optimal".
    search
        False tries only the relaxation's own decisions: no DC candidates and no local search.
    flow_limit
        Whether ratings bound "apparent" or "active" power.
    vid_resistance
        A VID leaves r "fixed", scales it "together" with x, or "apart" within the same range.
    taps
        The tap ratios that each of some transformers may take, besides its present one.
    capacitor_banks
        The multiples of its admittance that each of some shunts may take, besides 1.
    solver_name
        "scip" or "gurobi", for the mixed-integer cones of "soc".
    switching_model
        How a relaxation opens a branch: by "virtual_voltages", or by "mccormick", a big-M on
        each flow equation.
    big_m
        MVA, in place of the values that "mccormick" derives for each branch. Gives no bound.
    angle_envelope
        For "soc": bus angles, tied in by McCormick's envelope. Gives no bound.
    partitions
        For "sdp": also cut the grid into this many parts, and branch on the switches in each.
    transformer_pair
        For "sdp": relax each VID as a pair of transformers instead of by its convex hull.
    fictitious_conductance
        Across those transformers, as a share of the susceptance. Implies `transformer_pair`,
        and gives no bound.
    reactive_penalty
        For "sdp": a cost per MVArh generated, which lowers the rank. The bound comes from a
        second solve without it.
    voltage_allowance, workers, client
        As for `repair`.

    Raises
    ------
    InfeasibleError
        If no operating point is found. It names the limits that break.
    UnsupportedError
        For components that the AC model does not hold, such as storage.
    """
    given = {name: value for name, value in locals().items() if name not in ("n", "snapshots")}
    options = AcOptions(**given)
    for module in ("casadi",) if formulation == "exact" else ("casadi", "cvxpy", "clarabel"):
        import_extra(module, "ac")
    from pypsa_gets.ac._optimize import optimize_network

    return optimize_network(n, snapshots, options)


@checked
def check(
    n: pypsa.Network,
    snapshots: Any = None,
    *,
    flow_limit: str = "apparent",
    voltage_allowance: float = 0.0,
) -> "CheckResult":
    """Test the DC answer in `n` under AC physics, and leave it as it is.

    For each solved snapshot, solves the AC optimal power flow with the answer's topology and
    susceptances. Where that is infeasible, or dearer than no action, finds the subset that holds.

    The `Result` is that of the actions kept. Its `feasible` says whether the answer holds as it
    is, `details["snapshots"]` gives each snapshot's verdict and saving, and
    `details["violations"]` the limits that break.
    """
    options = AcOptions(flow_limit=flow_limit, voltage_allowance=voltage_allowance)
    import_extra("casadi", "ac")
    from pypsa_gets.ac._check import check_network

    return check_network(n, snapshots, options)


@checked
def repair(
    n: pypsa.Network,
    time_limit: float | None = None,
    *,
    snapshots: Any = None,
    flow_limit: str = "apparent",
    voltage_allowance: float = 0.0,
    workers: int | None = None,
    client: Any = None,
) -> Result:
    """Turn the DC answer in `n` into one that holds in AC, and write that into `n`.

    Storage, commitment, capacities and curative actions stay as the DC answer has them. The
    topology, the VIDs, the dispatch and the voltages are searched for anew, within the switching
    limits. The baselines are AC optimal power flows too.

    With contingencies, limits that an AC power flow breaks after an outage are tightened until
    they hold. `details["after_outages"]` lists them, and a note names any that still break.

    Parameters
    ----------
    time_limit
        Seconds. Without it the effort is bounded, and the answer is the same every run.
    snapshots
        By default, all that hold an answer.
    flow_limit
        Whether ratings bound "apparent" or "active" power.
    voltage_allowance
        How far a voltage may pass its bus's limits after an outage, per unit.
    workers, client
        As for `pypsa_gets.optimize`. Snapshots run side by side, unless switching limits tie them.

    Raises
    ------
    InfeasibleError
        If no operating point of the intact grid is found. `n` then keeps its DC answer.
    """
    given = {name: value for name, value in locals().items() if name not in ("n", "snapshots")}
    options = AcOptions(**given)
    import_extra("casadi", "ac")
    from pypsa_gets.ac._optimize import repair_network

    return repair_network(n, snapshots, options)
