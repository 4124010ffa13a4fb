"""Limits on the number of actions, on changes between snapshots and on their timing."""

import numpy as np

from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets._model.constraints.topology import Switches
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model


def switching_limits(model: Model, grid: Grid, switches: Switches) -> None:
    rules, state = grid.rules, switch_states(grid, switches)

    def bits(topology: Topology) -> np.ndarray:
        return np.concatenate(grid.flags(topology)).astype(float)

    if rules.max_actions is not None:
        if rules.start:
            actions = differing(model, grid, "action", state - bits(rules.start)).total()
        else:
            actions = switches.is_open.total() + switches.is_split.total()
        model.constrain("max_actions", actions, upper=float(rules.max_actions))
    if not rules.couple_snapshots:
        return

    before = np.zeros(state.shape)
    before[0] = bits(rules.previous)
    changes = differing(model, grid, "change", state - state.lagged(1) - before)
    limits = np.array([[rules.change_limit(snapshot)] for snapshot in range(model.snapshots)])
    model.constrain("max_changes", changes.total(), upper=limits, where=np.isfinite(limits))
    model.add_cost(changes * rules.switching_cost)
    if rules.min_duration > 1:
        allowed = np.ones(changes.shape)
        for site, when in rules.recent_changes().items():
            allowed[: max(when + rules.min_duration, 0), site] = 0.0
        lags = range(1, min(rules.min_duration, model.snapshots))
        lately = sum((changes.lagged(lag) for lag in lags), changes)
        model.constrain("min_duration", lately, upper=allowed, where=grid.controllable)


def switch_states(grid: Grid, switches: Switches) -> Linear:
    """The binaries of the branches, then those of the elements."""
    branches, count = grid.branch_count, grid.branch_count + len(grid.elements)
    state = switches.is_open.sum_into(np.arange(branches), count)
    return state + switches.on_busbar_2.sum_into(np.arange(branches, count), count)


def differing(model: Model, grid: Grid, name: str, difference: Linear) -> Linear:
    """By site: at least 1 where any of its switches differs."""
    site_of = np.append(np.arange(grid.branch_count), grid.sites.of_bus(grid.elements.bus))
    differs = model.variables(name, len(grid.sites), 0.0, 1.0, where=grid.controllable)
    by_switch = differs.take(site_of)
    model.between(
        name, by_switch * -1.0, difference, by_switch, np.append(grid.may_open, grid.may_move)
    )
    return differs
