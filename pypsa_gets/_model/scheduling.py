"""Limits on the number of actions, on changes between snapshots and on their timing."""

import numpy as np

from pypsa_gets._grid.actions import Topology
from pypsa_gets._grid.grid import Grid
from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.topology import Switches


def switching_limits(model: Model, grid: Grid, switches: Switches) -> None:
    rules, branches = grid.rules, grid.branch_count
    sites = len(grid.controllable)
    site_of = np.concatenate([np.arange(branches), grid.sites.of_bus(grid.elements.bus)])
    is_free = np.concatenate([grid.may_open, grid.may_move])
    state = switches.is_open.sum_into(np.arange(branches), len(site_of))
    state += switches.on_busbar_2.sum_into(np.arange(branches, len(site_of)), len(site_of))

    def bits(topology: Topology) -> np.ndarray:
        return np.concatenate(grid.flags(topology)).astype(float)

    def differing(name: str, difference: Linear) -> Linear:
        """By site: at least 1 where any of its switches differs."""
        differs = model.variables(name, sites, 0.0, 1.0, where=grid.controllable)
        by_switch = differs.take(site_of)
        model.between(name, by_switch * -1.0, difference, by_switch, is_free)
        return differs

    if rules.max_actions is not None:
        if rules.start:
            actions = differing("action", state - bits(rules.start)).total()
        else:
            actions = switches.is_open.total() + switches.is_split.total()
        model.constrain("max_actions", actions, upper=float(rules.max_actions))
    if not rules.couple_snapshots:
        return

    before = np.zeros(state.shape)
    before[0] = bits(rules.previous)
    changes = differing("change", state - state.lagged(1) - before)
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
