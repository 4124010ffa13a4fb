"""Declare a study, and hold an answer against one power flow of PyPSA's for each outage."""

import numpy as np
from oracles.checks import by_component

import pypsa_gets as gets


def declare(n, study):
    gets.add_line_switching(n, *by_component(study.switchable))
    gets.add_busbar_splitting(n, study.splittable)
    gets.set_switching_limits(n, max_actions=study.max_actions, max_angle=360)
    for branch, voltage in study.ssscs.items():
        gets.add_sssc(n, *by_component([branch]), max_voltage=voltage)
    singles = [outage[0] for outage in study.outages if len(outage) == 1]
    gets.add_contingencies(
        n,
        *by_component(singles),
        generators=[name for component, name in singles if component == "Generator"],
        groups={f"group {k}": own for k, own in enumerate(study.outages) if len(own) > 1},
    )
    gets.set_emergency_ratings(n, study.long_term, study.short_term, study.overload_cost)
    for name, (members, lower, upper, penalty) in study.interfaces.items():
        gets.add_interface(n, name, members, upper, lower, after_outages=True, penalty=penalty)
    if study.unmonitored:
        gets.set_monitored(n, [b for b in n.passive_branches().index if b not in study.unmonitored])
    if study.curative is not None:
        units = {
            g: {"up": mw, "down": mw, "cost": price} for g, (mw, price) in study.redispatch.items()
        }
        gets.allow_curative(n, study.curative, redispatch=units)


def worst_loading(n, snapshot, outage, curative=True):
    grid = gets.reconfigured_network(n, snapshot, outage, curative)
    grid.lpf()
    branches = grid.passive_branches().query("active")
    flows = [grid.components[c].dynamic["p0"][name].iloc[0] for c, name in branches.index]
    return float((np.abs(flows) / (branches.s_nom * branches.s_max_pu)).max())


def assert_secure(n, result):
    """By `n_minus_1`, which is itself held against PyPSA elsewhere."""
    checked = gets.n_minus_1(n)
    assert (checked.table.islanding <= checked.table.islanding_untouched).all()
    assert result.overloads.empty == (checked.table.overloading == 0).all()
    assert result.baseline is None or result.objective <= result.baseline * (1 + 1e-6)
