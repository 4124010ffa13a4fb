"""A solved network, read back as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array, lookup, scaled
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.flows.power_flow import PowerFlow
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import Contingencies
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.technologies.base import Effect
from pypsa_gets._model.technologies.combined import Settings, effect_of
from pypsa_gets._network.bridge.contingencies import with_contingencies
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.results.decisions import read_decisions
from pypsa_gets._solve.gate.outage_check import Checker, State

AT_LIMIT = 1 - 1e-5  # the loading from which a branch counts as congested


def stale(snapshot: Any, symptom: str) -> InputError:
    return InputError(
        f"Snapshot '{snapshot}' holds no answer of pypsa-gets: {symptom}. It is unsolved, or was "
        "changed or solved otherwise since. Run `gets.optimize(n)`."
    )


def solved_snapshots(n: pypsa.Network, snapshots: Any = None) -> pd.Index:
    """The given snapshots, each checked for an answer. By default, all that have one."""
    network.refuse_scenarios(n)
    wanted = network.snapshot_index(n, snapshots)
    # PyPSA fills the snapshots that a solve left out with zeros.
    tables = [n.generators_t.p, n.loads_t.p, n.buses_t.p, n.buses_t.marginal_price]
    values = np.hstack([table.reindex(wanted).to_numpy(float) for table in tables])
    power = n.buses_t.p.reindex(wanted).to_numpy(float)
    solved = np.nan_to_num(values).any(axis=1) & ~np.isnan(power).all(axis=1)
    solved &= ~n.generators_t.p.reindex(wanted).isna().any(axis=1).to_numpy()
    if not solved.any() or (snapshots is not None and not solved.all()):
        raise InputError(
            f"Snapshot {listing(wanted[~solved], 3)} holds no answer. Run `gets.optimize(n)` first."
        )
    return wanted[solved]


@dataclass(frozen=True)
class Operation:
    """Arrays are snapshots × branches, unless they say otherwise."""

    n: pypsa.Network
    grid: Grid

    @classmethod
    def of(cls, n: pypsa.Network, snapshots: Any = None) -> "Operation":
        return cls(n, gather_grid(n, solved_snapshots(n, snapshots)))

    def at(self, positions: Sequence[int]) -> "Operation":
        """Some of the snapshots."""
        return Operation(self.n, self.grid.during(np.array(positions, dtype=int)))

    def by_branch(self, table: str) -> Array:
        return schema.branch_table(self.n, table, self.grid.snapshots)

    @cached_property
    def _decisions(self) -> tuple[Schedule, Settings]:
        return read_decisions(self.n, self.grid)

    @property
    def schedule(self) -> Schedule:
        return self._decisions[0]

    @property
    def settings(self) -> Settings:
        return self._decisions[1]

    @cached_property
    def effect(self) -> Effect:
        return effect_of(self.settings, self.grid.shift.shape)

    @cached_property
    def flow(self) -> Array:
        """MW from bus0 to bus1, midway along any losses."""
        return np.asarray((self.by_branch("p0") - self.by_branch("p1")) / 2 * self.grid.active)

    @cached_property
    def rating(self) -> Array:
        parts = []
        for component in schema.BRANCH_COMPONENTS:
            static = self.n.components[component].static
            size = static.s_nom_opt.where(static.s_nom_extendable, static.s_nom).to_numpy(float)
            parts.append(network.dense(self.n, component, "s_max_pu", self.grid.snapshots) * size)
        return np.hstack(parts)

    @cached_property
    def loading(self) -> Array:
        """The share of the rating in use: with PyPSA's losses, or in AC by apparent power."""
        used = np.abs(self.flow) + self.by_branch("loss")
        if is_ac := schema.settings(self.n).get("physics") == "ac":
            ends = (np.hypot(self.by_branch(f"p{end}"), self.by_branch(f"q{end}")) for end in "01")
            used = np.maximum(*ends)
        loading = np.divide(used, self.rating, out=np.zeros_like(used), where=self.rating > 0)
        return loading.round(3) if is_ac else loading  # Ipopt stays a little inside its limits

    @cached_property
    def injection(self) -> Array:
        """Snapshots × elements: MW into the element's bus."""
        elements, snapshots = self.grid.elements, self.grid.snapshots
        power = np.zeros((len(snapshots), len(elements)))
        for (component, port), rows in elements.ports.groupby(["component", "port"]):
            names = pd.Index(rows.name)
            static = self.n.components[component].static
            sign = static.sign[names].to_numpy() if "sign" in static else -1.0
            own = schema.table(self.n, component, f"p{port[3:]}", snapshots, names).to_numpy()
            np.add.at(power.T, rows.element.to_numpy(), (own * sign).T)
        return power

    @cached_property
    def price(self) -> Array:
        """Snapshots × elements: the marginal price on the element's busbar."""
        grid = self.grid
        first, second = (
            schema.table(self.n, "Bus", name, grid.snapshots).to_numpy()[:, grid.elements.bus]
            for name in ("marginal_price", schema.PRICE_BUSBAR_2)
        )
        return np.where(grid.schedule_flags(self.schedule)[1], second, first)

    @cached_property
    def phase_shift(self) -> Array:
        """The transformers' own, fixed or optimised."""
        shift = self.grid.shift
        return np.where(shift == 0, self.by_branch("phase_shift_opt"), shift)

    def state(self, snapshot: int) -> State:
        shift = self.phase_shift[snapshot] + self.effect.shift[snapshot]
        return State(
            self.schedule[snapshot],
            self.effect.susceptance[snapshot],
            shift,
            self.flow[snapshot],
            self.injection[snapshot],
        )

    def untouched(self, snapshot: int, flow: Array | None = None) -> State:
        """The same dispatch on the starting topology, with every device idle.

        Given the `flow` of another dispatch, the state serves only for outages of single branches.
        """
        grid, elements, nominal = self.grid, self.grid.elements, np.ones(self.grid.branch_count)
        own = (
            self.injection[snapshot] - lookup(self.flow[snapshot], elements.branch) * elements.sign
        )
        if flow is None:
            power_flow = PowerFlow(grid, snapshot, grid.rules.start, nominal)
            power = np.bincount(power_flow.wiring.node, own, power_flow.wiring.nodes)
            flow = power_flow.solve(power.astype(float), self.phase_shift[snapshot])[1]
        injection = own + lookup(flow, elements.branch) * elements.sign
        return State(grid.rules.start, nominal, self.phase_shift[snapshot], flow, injection)

    @cached_property
    def security(self) -> Contingencies:
        """The declared outages, or else those of every branch. Limits are in MW."""
        found = self.grid.contingencies
        if found is None:
            every = with_contingencies(self.n, self.grid, every_branch=True)
            rows = np.zeros(len(self.grid.layouts), dtype=int)  # `every` numbers its layouts anew
            rows[self.grid.layout_of] = every.layout_of
            found = replace(every.security, applies=every.security.applies[rows])
        statics = [self.n.components[component].static for component in schema.BRANCH_COMPONENTS]
        size = np.concatenate(
            [static.s_nom_opt.where(static.s_nom_extendable, 1.0) for static in statics]
        )
        size = size.astype(float)
        derated = {off: scaled(limits, size) for off, limits in found.derated.items()}
        return replace(found, limits=scaled(found.limits, size), derated=derated)

    def require_fit(self) -> None:
        """Refuse flows that the grid, as it is now, would not carry under the stored dispatch."""
        grid, n = self.grid, self.n
        power, elements = self.injection, grid.elements
        tolerance = 1e-3 + 1e-5 * np.abs(power).max(axis=1, initial=0.0, keepdims=True)
        demand = network.dense(n, "Load", "p_set", grid.snapshots)
        gap = np.nan_to_num(demand) - schema.table(n, "Load", "p", grid.snapshots).to_numpy()
        gap *= network.activity(n, "Load", grid.snapshots)
        for t, load in np.argwhere(np.abs(gap) > tolerance)[:1]:
            raise stale(grid.snapshots[t], f"the demand of load '{n.loads.index[load]}' differs")
        is_dc = schema.settings(n).get("physics", "dc") == "dc"
        if is_dc:  # PyPSA's own solve leaves a transformer's losses out of `p0` and `p1`
            missing = self.by_branch("loss") - self.by_branch("p0") - self.by_branch("p1")
            ends = elements.branch >= 0
            power = power.copy()
            power[:, ends] -= missing[:, elements.branch[ends]] / 2
        solvers: dict[Any, PowerFlow] = {}
        for t, topology in enumerate(self.schedule):
            wiring = grid.wiring(t, topology)
            surplus = np.abs(np.bincount(wiring.node, power[t], wiring.nodes))
            if (is_off := surplus[wiring.node] > tolerance[t]).any():
                bus = grid.buses[elements.bus[is_off.argmax()]]
                raise stale(grid.snapshots[t], f"bus '{bus}' does not balance")
            if not (is_dc and grid.branch_count):
                continue
            state = self.state(t)
            key = grid.layout_of[t], topology, state.susceptance.tobytes()
            if key not in solvers:
                solvers = {key: PowerFlow(grid, t, topology, state.susceptance)}
            leaving = -lookup(state.flow, elements.branch) * elements.sign
            nodal = np.bincount(wiring.node, leaving, wiring.nodes).astype(float)
            error = np.abs(solvers[key].solve(nodal, state.shift)[1] - state.flow)
            if error.max() > 10 * tolerance[t]:
                branch = grid.describe(int(error.argmax()))
                raise stale(grid.snapshots[t], f"the flow on {branch} does not fit the grid")

    def checker(self, snapshot: int, state: State) -> Checker:
        return Checker(replace(self.grid, contingencies=self.security), snapshot, state)
