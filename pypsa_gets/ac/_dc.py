"""The DC search's decisions, as candidates for AC."""

from contextlib import suppress

import pypsa

from pypsa_gets._api.optimize import optimize
from pypsa_gets._arrays import Array
from pypsa_gets._grid.actions import Schedule
from pypsa_gets._grid.grid import Grid
from pypsa_gets._results.decisions import read_decisions
from pypsa_gets._tables import network
from pypsa_gets._technologies.combined import effect_of
from pypsa_gets.ac._options import Clock


class _Finished(Exception):
    """Raised to make the rollback put the network back."""


def dc_decisions(n: pypsa.Network, grid: Grid, clock: Clock) -> tuple[Schedule, Array]:
    """Topologies and susceptances by snapshot. The network stays as it is."""
    with suppress(_Finished), network.rollback(n):
        seconds = None if clock.seconds is None else max(clock.left, 0.1)
        optimize(
            n,
            grid.snapshots,
            topology_method="search",
            time_limit=seconds,
            progress=False,
            workers=1,
            skip_infeasible=True,
        )
        decisions = stored_plan(n, grid)
        raise _Finished
    return decisions


def stored_plan(n: pypsa.Network, grid: Grid) -> tuple[Schedule, Array]:
    """The topologies and susceptances that the network holds."""
    schedule, settings = read_decisions(n, grid)
    return schedule, effect_of(settings, grid.shift.shape).susceptance
