"""The way from a network to the solver's own objects, for the tests of those."""

import numpy as np

from pypsa_gets._grid.topology.actions import with_state
from pypsa_gets._grid.topology.catalogue import states
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.calls.windows import Builder
from pypsa_gets._solve.point import Decisions, Options
from pypsa_gets._solve.problem import Problem


def opf_of(n):
    return Builder({}, None, False).build(n, gather_grid(n, n.snapshots)).opf


def untouched_problem(n):
    problem = Problem(opf_of(n), Options(gap=1e-6, threads=2))
    problem.dispatch(Decisions(problem.start))
    return problem


def random_topology(grid, rng, actions):
    """It may have islands."""
    topology = frozenset()
    for site in rng.choice(np.flatnonzero(grid.controllable), actions).tolist():
        options = list(states(grid, site))
        topology = with_state(topology, site, options[rng.integers(len(options))])
    return topology
