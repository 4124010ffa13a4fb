"""Declare an oracle's freedoms on a network, and hold the stored answer against the oracle."""

import math

import numpy as np
import pandas as pd
import pytest
from grids import through_hook
from oracles.intact import BRANCHES, is_shedding

import pypsa_gets as gets

METHODS = ("milp", "search", "auto", "hook")


def by_component(branches):
    return [[name for kind, name in branches if kind == component] for component in BRANCHES]


def declare(n, freedoms):
    for branch, multiples in freedoms.vids.items():
        gets.add_vid(n, *by_component([branch]), susceptance_range=multiples)
    for branch, voltage in freedoms.ssscs.items():
        gets.add_sssc(n, *by_component([branch]), max_voltage=voltage)
    gets.add_line_switching(n, *by_component(freedoms.switchable))
    gets.add_busbar_splitting(n, freedoms.splittable)
    gets.set_switching_limits(n, **freedoms.limits)
    if freedoms.start is not None:
        splits = {
            bus: [port[:2] for port in max(groups, key=min)]
            for bus, groups in freedoms.start.items()
            if groups is not True
        }
        opened = [site for site, state in freedoms.start.items() if state is True]
        gets.set_starting_topology(n, *by_component(opened), splits=splits)


def solve(n, method, extra_functionality=None, **arguments):
    if method == "hook":
        return through_hook(n, extra_functionality, **arguments)
    return gets.optimize(
        n,
        topology_method=method,
        mip_gap=1e-6,
        extra_functionality=extra_functionality,
        workers=1,
        **arguments,
    )


def stored(n, component, table, when, name, default=0.0):
    frame = n.components[component].dynamic.get(table, pd.DataFrame())
    return frame.at[when, name] if name in frame else default


def on_busbar_2(n, when, port):
    return stored(n, port[0], f"gets_on_busbar2_{port[2]}", when, port[1]) == 1


def stored_schedule(n, oracle):
    schedule = []
    for when in oracle.snapshots:
        topology = {b: True for b in oracle.active if stored(n, b[0], "gets_open", when, b[1])}
        for bus in oracle.buses:
            here = {port for port, at in oracle.ports.items() if at == bus}
            second = frozenset(port for port in here if on_busbar_2(n, when, port))
            assert bool(second) == bool(stored(n, "Bus", "gets_split", when, bus))
            if second:
                topology[bus] = frozenset([second, frozenset(here - second)])
                loads_only = [port for port in second if not is_shedding(port)]
                assert topology[bus] == oracle.partition(bus, loads_only)
        schedule.append(topology)
    return schedule


def at_port(n, oracle, table, when, port):
    table = f"gets_{table}_busbar2" if on_busbar_2(n, when, port) else table
    return stored(n, "Bus", table, when, oracle.ports[port])


def drawn(n, when, port):
    """The MW that a port takes from its busbar."""
    component, name, column = port
    sign = n.components[component].static.get("sign", {}).get(name, -1.0)
    return -sign * stored(n, component, f"p{column[3:]}", when, name)


def assert_physical(n, oracle):
    """The stored flows, angles and decisions obey both of Kirchhoff's laws. Returns flow signs."""
    signs = {}
    for t, topology in enumerate(stored_schedule(n, oracle)):
        when = oracle.snapshots[t]
        assert oracle.is_intact(t, topology)
        assert set(topology) <= {*oracle.freedoms.switchable, *oracle.freedoms.splittable}
        balance = {}
        for port in oracle.ports:
            busbar = oracle.busbar(topology, port)
            balance[busbar] = balance.get(busbar, 0.0) + drawn(n, when, port)
        np.testing.assert_allclose(list(balance.values()), 0.0, atol=1e-4)
        for branch in oracle.closed(t, topology):
            start, end = ((*branch, column) for column in ("bus0", "bus1"))
            flow = (drawn(n, when, start) - drawn(n, when, end)) / 2
            susceptance = stored(n, branch[0], "gets_susceptance", when, branch[1], 1.0)
            low, high = oracle.freedoms.vids.get(branch, (1.0, 1.0))
            assert low - 1e-9 <= susceptance <= high + 1e-9
            shift = oracle.shift[branch][t]
            if oracle.free_shift[branch][t] is not None:
                shift = math.radians(n.transformers_t.phase_shift_opt.at[when, branch[1]])
            voltage = stored(n, branch[0], "gets_sssc_voltage", when, branch[1])
            assert abs(voltage) <= oracle.freedoms.ssscs.get(branch, 0.0) + 1e-9
            shift += voltage
            across = at_port(n, oracle, "v_ang", when, start)
            across -= at_port(n, oracle, "v_ang", when, end)
            expected = flow * oracle.radians_per_mw[branch] / susceptance + shift
            assert across == pytest.approx(expected, abs=1e-6)
            if branch in oracle.freedoms.vids:
                signs[t, branch] = 0 if abs(flow) < 1e-5 else int(np.sign(flow))
    return signs


def assert_prices(n, oracle, signs):
    """Each price lies between the cost of one MW less and of one MW more."""
    if len(oracle.integers) or 0 in signs.values():  # the decisions held are then not all known
        return
    schedule = stored_schedule(n, oracle)
    weights = n.snapshot_weightings.objective
    if n.has_investment_periods:
        weights = weights.mul(n.investment_period_weightings.objective, level=0)
    for t, when in enumerate(oracle.snapshots):
        present = [(*b, end) for b in oracle.closed(t, schedule[t]) for end in ("bus0", "bus1")]
        for port in {oracle.busbar(schedule[t], port): port for port in present}.values():
            less, more = oracle.price_range(schedule, signs, t, port)
            price = at_port(n, oracle, "marginal_price", when, port) * weights[when]
            slack = 0.01 + 1e-4 * abs(price)
            assert less - slack <= price <= more + slack, (when, port, less, price, more)


def assert_answer(n, result, oracle, optimum, within=1e-5):
    """The answer is physical, costs what it says, and lies within a share of the optimum."""
    signs = assert_physical(n, oracle)
    slack = 2e-6 * abs(optimum) + 1e-3
    assert optimum - slack <= result.objective <= optimum + slack + within * abs(optimum)
    assert result.objective >= oracle.optimum(stored_schedule(n, oracle)) - slack
    assert result.lower_bound is None or result.lower_bound <= optimum + slack
    assert n.objective == pytest.approx(result.objective)
    baseline = oracle.baseline()
    if baseline == math.inf:
        assert result.baseline is None
    else:
        assert result.baseline == pytest.approx(baseline, rel=1e-4)
        assert result.objective <= baseline + slack
    assert_prices(n, oracle, signs)
