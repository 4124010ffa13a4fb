"""The kernel's slow twin: HiGHS on the model with a whole copy of the flows for every outage."""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._model import formulations
from pypsa_gets._model.constraints.outages import add_copies, every_outage
from pypsa_gets._solve.gate.outage_check import Checker, State
from pypsa_gets._solve.solvers.backends import Limits
from pypsa_gets._solve.solvers.solver import Solver


def twin_cost(opf, snapshot, topology):
    """Infinite where the topology is infeasible, or makes an island by itself or with an outage."""
    opf = opf.select(slice(snapshot, snapshot + 1))
    grid = opf.grid
    if not grid.is_intact(0, topology):
        return math.inf
    if not opf.is_secure:
        return _solved(formulations.decided(opf, (topology,), None, {}).model.program())
    nothing, outages = np.zeros(grid.branch_count), grid.security.outages
    state = State(topology, nothing + 1, nothing, nothing, np.zeros(len(grid.elements)))
    if (
        Checker(grid, 0, state)
        .findings(outages, grid.outages_in(0), grid.security.limits[0], {})
        .islands
    ):
        return math.inf
    milp = formulations.exact(opf, connected=False)
    copies = add_copies(milp.model, opf, milp.offsets, milp.switches, every_outage(opf))
    program = copies.model.program().fixing(*milp.binaries((topology,)))
    return _solved(replace(program, integer=program.integer & False))


def _solved(program):
    return Solver().solve(program, Limits(0.0)).objective
