"""PyPSA's linopy model: building it, reading it as an `Opf`, and handing it a solution."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import linopy
import numpy as np
import pandas as pd
import pypsa
from linopy import constants
from pypsa import consistency

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import InfeasibleError, InputError, listing
from pypsa_gets._grid.tables import network, plausibility, schema
from pypsa_gets._grid.tables.ports import MULTI_PORTS, ONE_PORTS, port_table
from pypsa_gets._network.bridge.narrowing import narrowed
from pypsa_gets._private_api import by_period as by_period
from pypsa_gets._private_api import model_snapshots as model_snapshots

VOLTAGE_LAW = re.compile(r"Kirchhoff-Voltage-Law|(Line|Transformer)-v_ang(-var)?-(lower|upper)")
BALANCE = re.compile(r"Bus(-meshed-\d+)?-nodal_balance")
MODEL_ARGUMENTS = (
    "multi_investment_periods",
    "transmission_losses",
    "linearized_unit_commitment",
    "include_objective_constant",
    "committable_big_m",
    "meshed_thresholds",
    "piecewise_options",
    "cycle_basis_method",
    "model_kwargs",
)
NO_COSTS = (
    "The network has no costs, so there is nothing to optimise. "
    "Give its generators a `marginal_cost`, or run `redispatch` from its set points."
)
_RESULTS = re.compile(r"p\d*|p_dispatch|p_store|state_of_charge|spill|e|loss|marginal_price|mu_.*")

LinopyModel: TypeAlias = linopy.Model

_fast_path = ContextVar("fast_path", default=False)


class _PartialModel(linopy.Model):
    """The fast path's model holds no voltage law, so solving it would give a transport model."""

    __slots__ = ()

    def solve(self, *_: Any, **__: Any) -> Any:
        raise InputError(
            "This model was built by `gets.optimize`, which keeps the voltage law elsewhere. Pass "
            "constraints as its `extra_functionality`, or call `n.optimize.create_model()` anew."
        )


def create_model(
    n: pypsa.Network, snapshots: pd.Index, arguments: dict[str, Any], has_other_costs: bool = False
) -> linopy.Model:
    """PyPSA's model as `n.optimize` builds it, but for the voltage law, which it builds densely."""
    if schema.settings(n).get("has_costs") is False and not (
        has_other_costs or network.has_costs(n)
    ):
        raise InputError(NO_COSTS)
    arguments = dict(arguments)
    arguments |= arguments.pop("model_kwargs", None) or pypsa.options.params.optimize.model_kwargs
    if arguments.get("include_objective_constant") is None:
        chosen = pypsa.options.params.optimize.include_objective_constant
        arguments["include_objective_constant"] = chosen is None or chosen
    n.snapshots.name = snapshots.name = "snapshot"  # PyPSA 1.2 loses it in copying periods
    _check_consistency(n)
    plausibility.refuse_implausible(n, snapshots)
    try:
        with (
            _private_api.without_cycles(n),
            _idle_units_hidden(n),
            _unbuilt_hidden(n, bool(arguments.get("transmission_losses"))),
        ):
            model = n.optimize.create_model(snapshots, consistency_check=False, **arguments)
    except ValueError as error:
        if "Objective function could not be created" in str(error):
            if has_other_costs and n.generators.active.any():
                return _without_costs(n, snapshots, arguments)
            raise InputError(NO_COSTS) from error
        if "Empty LHS with non-zero RHS" in str(error):
            raise InfeasibleError(
                f"Power cannot be delivered to bus {listing(_unsupplied(n, snapshots))}: nothing "
                "in service is connected there but load. `add_load_shedding` lets it go unserved."
            ) from error
        raise
    model.__class__ = _PartialModel
    return model


def _without_costs(
    n: pypsa.Network, snapshots: pd.Index, arguments: dict[str, Any]
) -> linopy.Model:
    """PyPSA builds no model that has no cost, so it gets one for the moment."""
    tables = n.generators, n.generators_t.marginal_cost
    n.components["Generator"].static = tables[0].assign(marginal_cost=1.0)
    n.generators_t.marginal_cost = tables[1].iloc[:, :0]
    try:
        model = create_model(n, snapshots, arguments)
    finally:
        n.components["Generator"].static, n.generators_t.marginal_cost = tables
    model.objective = model.objective.expression * 0.0
    return model


def _check_consistency(n: pypsa.Network) -> None:
    """Those of PyPSA's checks that stop `n.optimize`. The others only warn, and are slow."""
    try:
        for c in n.components if hasattr(consistency, "check_phase_shift_bounds") else ():
            consistency.check_phase_shift_bounds(c, strict=True)
            consistency.check_maintenance_attributes(n, c, strict=True)
    except ValueError as error:
        raise InputError(str(error)) from error


@contextmanager
def _idle_units_hidden(n: pypsa.Network) -> Iterator[None]:
    """PyPSA before 1.4 fails on quadratic costs where a component of the same kind is inactive."""
    tables = [
        (c, c.static)
        for c in n.components
        if pypsa.__version__.startswith(("1.2.", "1.3."))
        and "marginal_cost_quadratic" in c.static
        and not c.static.active.all()
    ]
    try:
        for c, static in tables:
            c.static = static[static.active]
        yield
    finally:
        for c, static in tables:
            c.static = static


@contextmanager
def _unbuilt_hidden(n: pypsa.Network, has_losses: bool) -> Iterator[None]:
    """An infinite resistance has no loss curve. Otherwise the branch stays, for the user's rows."""
    before = {c: n.components[c].static.active.copy() for c in schema.BRANCH_COMPONENTS}
    try:
        for component in before if has_losses else ():
            n.components[component].static["active"] = network.in_service(n, component)
        yield
    finally:
        for component, active in before.items():
            n.components[component].static["active"] = active


def _unsupplied(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    supplied = np.zeros((len(snapshots), len(n.buses)), dtype=bool)
    loaded = supplied.copy()
    for component, ports in port_table(n).groupby("component"):
        present = network.activity(n, component, snapshots)
        if component == "Load":
            present = present & (network.dense(n, "Load", "p_set", snapshots) != 0)
        own = n.components[component].static.index.get_indexer(ports.name)
        snapshot, port = np.nonzero(present[:, own])
        if component != "ShuntImpedance":
            marked = loaded if component == "Load" else supplied
            marked[snapshot, n.buses.index.get_indexer(ports.bus)[port]] = True
    return list(n.buses.index[(loaded & ~supplied).any(axis=0)])


def network_snapshots(n: pypsa.Network) -> pd.Index:
    """The snapshots of the present model, as the network's tables are indexed."""
    return network.snapshot_index(n, model_snapshots(n))


def shunt_demand(n: pypsa.Network, snapshots: pd.Index) -> Array:
    """Snapshots × shunts: the power that each draws, as in a linear power flow."""
    shunts = n.shunt_impedances
    drawn = (-shunts.sign * shunts.g_pu).to_numpy(float)
    return np.asarray(network.activity(n, "ShuntImpedance", snapshots) * drawn)


def labels(item: Any, snapshots: pd.Index, names: pd.Index) -> Array:
    """Snapshots × names: the labels of a variable or constraint, or −1."""
    own = item.labels.transpose("snapshot", "name")
    table = np.pad(own.to_numpy(), (0, 1), constant_values=-1)
    rows = snapshot_positions(snapshots, own.indexes["snapshot"])
    return np.asarray(table[np.ix_(rows, own.indexes["name"].get_indexer(names))])


def snapshot_positions(wanted: pd.Index, among: pd.Index) -> Array:
    return np.arange(len(among)) if wanted.equals(among) else among.get_indexer(wanted)


def writing(n: pypsa.Network) -> AbstractContextManager[None]:
    """The network then holds only the present model's snapshots, and keeps their results."""
    return narrowed(n, network_snapshots(n), _RESULTS.fullmatch)


def assign(n: pypsa.Network, primal: Array, dual: Array, objective: float, all_duals: bool) -> None:
    """Write a solution, indexed by label, into the model and the network's tables.

    The network must hold only the model's snapshots, as it does while `writing`.
    """
    status = constants.Status.from_termination_condition("optimal")
    n.model.assign_result(constants.Result(status, constants.Solution(primal, dual, objective)))
    snapshots = network_snapshots(n)
    fill_results(n, snapshots, 0.0)  # what an earlier solve left, this one may not overwrite
    with _written_afresh(n):
        n.optimize.assign_solution()
        # PyPSA would merge the prices of each group of buses into the table, column by column.
        with _private_api.without_constraints(n.model, BALANCE.fullmatch) as balances:
            n.optimize.assign_duals(all_duals)
        if balances:
            rows = np.max([labels(own, model_snapshots(n), n.buses.index) for own in balances], 0)
            write_table(n, "Bus", "marginal_price", snapshots, np.nan_to_num(lookup(dual, rows)))
    # PyPSA would go on to invert the untouched grid's matrix, densely, for angles that are wrong.
    with _private_api.without_sub_networks(n):
        n.optimize.post_processing()
    if "Line-loss" in n.model.variables:  # adding losses leaves NaN on lines out of service
        for port in ("p0", "p1"):
            n.lines_t[port] = n.lines_t[port].fillna(0.0)
    if "Transformer-loss" in n.model.variables:
        half = schema.table(n, "Transformer", "loss", snapshots, n.transformers_t.p0.columns) / 2
        for port in ("p0", "p1"):
            n.transformers_t[port].loc[snapshots] += half


def has_all_duals(n: pypsa.Network) -> bool:
    """Whether the tables hold duals that PyPSA writes only when asked for all."""
    return any(
        name.startswith("mu_") and name not in c.static and not frame.empty
        for c in n.components
        for name, frame in c.dynamic.items()
    )


def added_cost(n: pypsa.Network) -> float:
    """What a driver of PyPSA's, such as the iterative expansion, added to the model's cost."""
    total = _private_api.objective(n)
    return 0.0 if total is None else float(total - n.model.objective.value)


def fill_results(n: pypsa.Network, snapshots: pd.Index, value: float) -> None:
    """Set dispatch, flows, levels and prices to one value."""
    for tables, name in _result_tables(n):
        tables[name].loc[snapshots] = value


def _result_tables(n: pypsa.Network) -> list[tuple[Any, str]]:
    """Those that hold something, as their component's tables and their name."""
    components = ("Bus", *schema.BRANCH_COMPONENTS, *ONE_PORTS, *MULTI_PORTS)
    return [
        (tables, name)
        for tables in (n.components[component].dynamic for component in components)
        for name, frame in tables.items()
        if _RESULTS.fullmatch(name) and not frame.empty
    ]


@contextmanager
def _written_afresh(n: pypsa.Network) -> Iterator[None]:
    """PyPSA merges into a full table column by column, which takes seconds on a large grid."""
    replaced = _result_tables(n)
    before = [tables[name] for tables, name in replaced]
    for tables, name in replaced:
        tables[name] = tables[name].iloc[:, :0]
    try:
        yield
    finally:
        for (tables, name), frame in zip(replaced, before, strict=True):
            if tables[name].empty:
                tables[name] = frame


def write_table(
    n: pypsa.Network, component: str, name: str, snapshots: pd.Index, values: Array
) -> None:
    """Write rows of one of PyPSA's own result tables. Others that it lacks get PyPSA's default."""
    c = n.components[component]
    if c.static.empty:
        return
    earlier = c.dynamic.get(name, pd.DataFrame()).reindex(index=n.snapshots, columns=c.static.index)
    table = earlier.to_numpy(float, copy=True)
    table[np.isnan(table)] = c.defaults.default.get(name, 0.0)
    table[n.snapshots.get_indexer(snapshots)] = values
    c.dynamic[name] = pd.DataFrame(table, n.snapshots, c.static.index)


def release_solver(n: pypsa.Network) -> None:
    """Let go of the solver's own model, with which PyPSA refuses to copy a network."""
    n.model.solver = None


def proven_bound(model: linopy.Model) -> float | None:
    """The bound on the objective that the model's solver proved."""
    if not is_mixed(model):
        return float(model.objective.value) if model.termination_condition == "optimal" else None
    bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
    return float(bound) if bound is not None and np.isfinite(bound) else None


def is_mixed(model: linopy.Model) -> bool:
    """Whether solving it is a search: over integers, or over special ordered sets."""
    return bool(len(model.integers) or len(model.binaries) or len(model.variables.sos))


def installed_solvers() -> list[str]:
    return list(linopy.available_solvers)


@contextmanager
def building_for_fast_path() -> Iterator[None]:
    """While `optimize` adds the user's constraints, the hook among them has nothing to do."""
    token = _fast_path.set(True)
    try:
        yield
    finally:
        _fast_path.reset(token)


def is_for_fast_path() -> bool:
    return _fast_path.get()
