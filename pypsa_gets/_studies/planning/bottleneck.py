"""Which limit keeps a new unit from running more."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.interfaces import INTERFACE
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.rents import angle_worth, rating_worth
from pypsa_gets._solve.gate.outage_check import Checker, State, states_of
from pypsa_gets._solve.point import Point

NO_DEMAND, NO_SUPPLY = "the demand", "the generation available"
_LEAST_COST = 1e-5  # for one MW more
_VAST = 1e4  # MW, for a unit without a limit


class Bottlenecks:
    """One MW more is balanced by the units that can still move, each by the room that it has.

    The limit that this loads at the highest cost is the bottleneck. `links` are the network's, and
    their columns by snapshot.
    """

    def __init__(
        self,
        opf: Opf,
        point: Point,
        links: tuple[pd.DataFrame, Array],
        unit: str,
        is_load: bool,
        namer: Namer,
    ) -> None:
        self._opf, self._point, self._namer, self._links = opf, point, namer, links[0]
        self._sign, leaders = -1.0 if is_load else 1.0, opf.grid.elements.leaders
        self._element = leaders.index(("Generator", unit, "bus"))
        self._states = states_of(opf, point.schedule, point.effect, point.values)
        self._ends = opf.injection.range(opf.program.lower, opf.program.upper)[is_load]
        self._may_move = np.array([c not in ("Load", "Line", "Transformer") for c, *_ in leaders])
        self._worth = rating_worth(opf, point, np.hstack([opf.flow, links[1]]))
        self._worth[:, : opf.grid.branch_count] += angle_worth(opf, point)

    def at(self, snapshot: int) -> str:
        """In words."""
        cost, words = max(self._costs(snapshot), default=(0.0, ""))
        return words if cost > _LEAST_COST else NO_SUPPLY if self._sign < 0 else NO_DEMAND

    def _costs(self, t: int) -> Iterator[tuple[float, str]]:
        grid, point, namer, state = self._opf.grid, self._point, self._namer, self._states[t]
        checker, island = Checker(grid, t, state), grid.layout(t).island
        is_inside = island == island[grid.elements.bus[self._element]]
        step = self._step(t, checker, is_inside)
        leaving = [
            lookup(is_inside * 1.0, grid.buses.get_indexer(self._links[end]))
            for end in ("bus0", "bus1")
        ]
        costs = self._worth[t] * np.append(step.flow, self._sign * (leaving[0] - leaving[1]))
        labels = [*grid.branches, *(("Link", name) for name in self._links.index)]
        yield from ((costs[k], namer(*labels[k])) for k in np.flatnonzero(costs > 0))
        if grid.interfaces and (terms := self._opf.interfaces):
            moved = grid.interfaces.branches @ step.flow + grid.interfaces.links @ step.injection
            costs = -lookup(point.row_duals, terms.rows[t]).sum(axis=1) * moved
            yield from zip(
                costs, (namer(INTERFACE, name) for name in grid.interfaces.names), strict=True
            )
        stepped = Checker(grid, t, step)
        for _, outage, stage, limit, price in point.binding[point.binding[:, 0] == t].tolist():
            lost, side = grid.security.outages[int(outage)], int(limit) - grid.branch_count
            remedy = point.remedy(t, int(outage)) if stage == LONG else NO_REMEDY
            moved = stepped.flows(lost, switching := remedy._replace(amounts=()))
            if grid.interfaces and side >= 0:
                rise = stepped.side_flows([lost], switching, moved[None])[0, side]
                label = INTERFACE, grid.interfaces.names[side // 2]
            else:
                rise = moved[int(limit)] * np.sign(checker.flow(lost, remedy, int(limit)))
                label = grid.label(int(limit))
            yield price * rise, f"{namer(*label)}, after the loss of {namer(*lost[:2])}"

    def _step(self, t: int, checker: Checker, is_inside: Array) -> State:
        """How the intact grid's state changes with one MW more."""
        state, elements = self._states[t], self._opf.grid.elements
        room = np.clip(self._sign * (state.injection - self._ends[t]), 0.0, _VAST)
        room *= self._may_move & is_inside[elements.bus]
        room[self._element] = 0.0
        own = np.zeros(len(room))
        if room.sum() > 1e-6:
            own = -self._sign * room / room.sum()
            own[self._element] = self._sign
        wiring, level = checker.intact.wiring, 0 * state.shift
        power = np.bincount(wiring.node, own, wiring.nodes).astype(float)
        flow = checker.intact.solve(power, level)[1]
        injection = own + lookup(flow, elements.branch) * elements.sign
        return State(state.topology, state.susceptance, level, flow, injection)
