"""The DC problem around an AC operating point, which says cheaply what is worth an AC solve.

Its flows are the AC point's: each branch gets the phase shift that makes them so, its losses as
fixed loads, and the rating that its reactive power leaves.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import Playbook, Remedy
from pypsa_gets._grid.topology.actions import Topology, changed_sites, with_state
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model, Program
from pypsa_gets._model.opf import Opf, Recourse
from pypsa_gets._model.technologies.combined import without_devices
from pypsa_gets._solve.gate.outage_check import State
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.topology import TopologySearch
from pypsa_gets.ac._circuit.circuit import AcPoint

_MOVES = 80  # that are priced from each topology
_UNDONE = 4  # actions, from the absence of each of which moves are priced too
_SEARCH_TRIALS = 3000
_OVERLOAD_PRICE = 5  # in multiples of the dearest unit's price, where none is declared


def linear_state(grid: Grid, snapshot: int, topology: Topology, point: AcPoint) -> State:
    """The state whose linear power flow gives the AC point's active flows."""
    circuit, elements = point.circuit, grid.elements
    branches, ports, shunts = circuit.branches, circuit.ports, circuit.shunts
    setting, power = circuit.controls.unpack(point.setting), point.power.real * circuit.base
    flow = (power[:, 0] - power[:, 1]) / 2
    across = np.degrees(np.subtract(*point.angle[branches.ends.T]))
    calibrated = across - grid.reactance * flow / setting.susceptance
    drawn = shunts.g * setting.steps * np.abs(point.voltage[shunts.node]) ** 2
    injection = circuit.base * np.bincount(
        np.append(ports.element, shunts.element),
        np.append(ports.share * point.p[ports.unit], -drawn),
        len(elements),
    )
    is_end = elements.of_branch >= 0
    injection[elements.of_branch[is_end]] = -power[is_end]
    shift = np.where(branches.closed, calibrated, np.degrees(branches.shift))
    return State(topology, setting.susceptance, shift, flow, injection)


def runners_up(
    grid: Grid, snapshot: int, topology: Topology, point: AcPoint, playbook: Playbook, seed: int
) -> dict[Topology, float]:
    """Topologies near an AC point's, each with the change in hourly cost that DC expects."""
    opf = _linearised(grid, snapshot, topology, point)
    solver, rules = HourSolver(opf), opf.grid.rules
    solver.load(0)
    moves = {k: Remedy(remedy.moves) for k, remedy in playbook.items() if remedy.moves}
    if not solver.move_to(topology, playbook=moves):
        return {}
    search, origin = TopologySearch(solver, np.random.default_rng(seed)), solver.cost
    costs: dict[Topology, float] = {}
    sites = search.rng.permutation(sorted(changed_sites(rules.start, topology)))[:_UNDONE]
    for here in (topology, *(with_state(topology, site, rules.start) for site in sites.tolist())):
        if not search.take(here, np.inf):
            continue
        costs[here] = solver.cost
        for there in [here | {action} for action in islice(search.ranked(), _MOVES)]:
            if there not in costs and (cost := solver.attempt(there)) < np.inf:
                costs[there] = cost if opf.grid.allows((there,)) else np.inf
    if solver.move_to(topology):
        search.run(Budget(trials=_SEARCH_TRIALS), patience=10)
        costs[solver.topology] = solver.cost
    return {there: cost - origin for there, cost in costs.items() if cost < np.inf}


def _linearised(grid: Grid, snapshot: int, topology: Topology, point: AcPoint) -> Opf:
    state = linear_state(grid, snapshot, topology, point)
    circuit, elements, grid = point.circuit, grid.elements, grid.during(np.array([snapshot]))
    base, units, ports = circuit.base, circuit.units, circuit.ports
    reactive = np.abs(point.power.imag).max(axis=1, initial=0.0) * (not circuit.rates_active_power)
    loss = np.abs(point.power.real.sum(axis=1)) * base

    def left(rating: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(rating**2 - (reactive * base) ** 2, 0.0)) - loss / 2)

    model = Model(Program.empty(), 1)
    is_free = units.p_min < units.p_max
    p = model.variables("p", len(is_free), units.p_min * base, units.p_max * base, where=is_free)
    model.add_cost(p * (units.linear_cost / base))
    most = np.maximum(left(circuit.branches.rating * base), np.abs(state.flow))
    flow = model.variables("flow", grid.branch_count, -most, most, where=grid.active)
    ends = np.flatnonzero(elements.branch >= 0)
    injection = (p - point.p * base * is_free).combine(
        ports.unit, ports.element, len(elements), ports.share
    )
    injection += (flow - state.flow).combine(
        elements.branch[ends], ends, len(elements), elements.sign[ends]
    )
    injection += state.injection
    # Ipopt balances only to its tolerance.
    rest = np.bincount(elements.bus, state.injection, len(grid.buses))
    injection -= np.divide(rest, np.maximum(np.diff(elements.first), 1))[elements.bus]
    is_used = np.isin(np.arange(len(grid.buses)), elements.bus[injection.cells])
    balance = model.constrain(
        "balance", injection.sum_into(elements.bus, len(grid.buses)), 0.0, 0.0, where=is_used
    )

    security, recourse = grid.contingencies, None
    if security:
        dearest = np.abs(units.linear_cost).max(initial=base) / base
        overload = model.variables("overload", grid.branch_count, 0.0, where=grid.active)
        model.add_cost(overload * (security.overload_cost or _OVERLOAD_PRICE * dearest))
        none = Linear.fixed(np.zeros((1, 0)))
        recourse = Recourse(Linear.fixed(np.ones(flow.shape)), overload, none, none, none)
        security = replace(security, limits=left(security.limits), curative=None, derated={})
    program, nowhere = model.program(), np.full(flow.shape, -1)
    program.quadratic[p.columns] = units.quadratic_cost[is_free] / base**2
    grid = replace(
        without_devices(grid),
        reactance=grid.reactance / state.susceptance,
        shift=state.shift[None],
        rules=grid.rules.between_snapshots_free(),
        contingencies=security,
    )
    return Opf(
        grid=grid,
        program=program,
        derated={},
        flow=flow.positions,
        loss=nowhere,
        shift=nowhere,
        balance=balance,
        injection=injection,
        snapshot_of=np.zeros(len(program.cost), dtype=int),
        constant=np.zeros(1),
        after_outage=recourse,
    )
