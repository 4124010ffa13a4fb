"""PyPSA's own problem without its voltage law, tied to the grid that it describes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, distinct, lookup, positions_in, scaled
from pypsa_gets._grid.grid import Grid
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Program, with_rows
from pypsa_gets._model.memory import Memory
from pypsa_gets._model.ranges import Ranges, finite_ranges
from pypsa_gets._model.technologies.base import Flows, SeriesDevice
from pypsa_gets._model.technologies.combined import fitted_devices, without_devices


class Recourse(NamedTuple):
    """What the OPF's columns offer after an outage, by snapshot and branch or listed unit."""

    size: Linear  # the capacity of an extendable branch, and 1 for the others
    overload: Linear  # MW
    reserve: Linear  # a unit's largest move
    room_up: Linear
    room_down: Linear


class InterfaceTerms(NamedTuple):
    """Where the program holds the grid's interfaces, by snapshot and interface."""

    flow: Linear
    excess: Linear  # MW; its columns cost the penalty
    rows: Array  # × the lower and the upper limit
    weights: Array  # by snapshot: what an hour's cost counts


@dataclass(frozen=True)
class Opf:
    """An optimal power flow problem. Positions are −1 where there is no such column or row."""

    grid: Grid
    program: Program  # its offset holds the generators' constant terms
    derated: Mapping[frozenset[str], Program]  # the same without some rating technologies
    flow: Array  # columns, snapshots × branches
    loss: Array
    shift: Array  # of optimised phase shifters
    balance: Array  # rows, snapshots × buses
    injection: Linear  # snapshots × elements, into their bus
    snapshot_of: Array  # by column; −1 for investments and the like
    constant: Array  # by snapshot: the generators' constant terms
    after_outage: Recourse | None = None
    shedding: Linear | None = None  # snapshots × 1: the cost of shed load
    interfaces: InterfaceTerms | None = None
    # By series device that is to be decided, snapshots × branches: 1 where it is there.
    built: Mapping[str, Linear] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)

    @property
    def is_secure(self) -> bool:
        return self.grid.contingencies is not None

    @property
    def recourse(self) -> Recourse:
        assert self.after_outage is not None
        return self.after_outage

    @property
    def snapshots(self) -> int:
        return len(self.flow)

    @property
    def size(self) -> int:
        """About how many coefficients its LP has."""
        in_cycles = sum(self.grid.layouts[k].cycles.nnz for k in self.grid.layout_of)
        return self.program.matrix.nnz + in_cycles

    @property
    def flows(self) -> Linear:
        return Linear.of(self.flow)

    @property
    def shifts(self) -> Linear:
        return Linear.of(self.shift) + self.grid.shift

    @cached_property
    def devices(self) -> list[SeriesDevice]:
        return fitted_devices(self.grid)

    @cached_property
    def directed(self) -> Array:
        """Snapshots × branches: where a device needs the direction of its flow."""
        fitted = [device.fitted(self.grid) for device in self.devices if device.needs_direction]
        return np.asarray((self.flow >= 0) & np.any(fitted, axis=0))

    @property
    def has_directions(self) -> bool:
        """Under outages such devices are held instead, since they change the factors."""
        return not self.is_secure and self.has_directed_devices

    @property
    def has_directed_devices(self) -> bool:
        return any(device.needs_direction for device in self.devices)

    @property
    def has_remedies(self) -> bool:
        """Whether anything can be done after an outage."""
        if not self.is_secure or (curative := self.grid.security.curative) is None:
            return False
        can_move = curative.devices and bool(self.devices or (self.shift >= 0).any())
        return curative.can_switch or can_move or curative.redispatch is not None

    @property
    def has_decisions(self) -> bool:
        return self.grid.can_switch or bool(self.devices) or self.has_remedies

    @cached_property
    def ranges(self) -> Ranges:
        return finite_ranges(
            self.grid, self.program, self.flow, self.loss, self.shifts, self.injection
        )

    def flows_for(self, device: SeriesDevice) -> Flows:
        low, high = self.ranges.flow
        fitted = (self.flow >= 0) & device.fitted(self.grid)
        ahead, back = np.maximum(high, 0), np.maximum(-low, 0)
        return Flows(self.grid, self.flows, fitted, ahead, back, self.ranges.guessed_flow)

    @property
    def big_m_is_proven(self) -> bool:
        """Whether every range that a binary switches on and off is sure to be wide enough."""
        grid, ranges = self.grid, self.ranges
        if (
            self.is_secure
            and ranges.is_guess
            and (
                self.grid.security.overload_cost is not None
                or np.isinf(self.grid.security.limits).any()
            )
        ):
            return False
        return not (
            (ranges.guessed_flow & (self.directed | grid.may_open)).any()
            or (ranges.guessed_injection & grid.may_move).any()
        )

    @cached_property
    def carries_power(self) -> Array:
        """By element: whether it is a branch end, or can inject anything."""
        low, high = self.ranges.injection
        return np.asarray((self.grid.elements.branch >= 0) | ((low != 0) | (high != 0)).any(axis=0))

    def with_flow_costs_apart(self) -> "Opf":
        """With each cost on a flow moved to a new column, since the kernel has none for flows.

        A row holds that column above c·f, or for a quadratic cost two rows hold it above ±f.
        """
        old, flows = self.program, self.flow[self.flow >= 0]
        linear, curved = flows[old.cost[flows] != 0], flows[old.quadratic[flows] != 0]
        if not len(priced := np.append(linear, curved)):
            return self
        is_curved, count = np.arange(len(priced)) >= len(linear), len(old.cost)
        new = old.with_columns(sparse.csr_array((len(old.row_lower), len(priced))), priced + np.inf)
        new.cost[count:], new.lower[count:] = ~is_curved, np.where(is_curved, 0.0, -np.inf)
        new.quadratic[count:] = old.quadratic[priced] * is_curved
        new.cost[flows] = new.quadratic[flows] = 0.0
        rows = [{f: old.cost[f], count + k: -1.0} for k, f in enumerate(linear.tolist())]
        for k, f in enumerate(curved.tolist(), count + len(linear)):
            rows += [{f: sign, k: -1.0} for sign in (1.0, -1.0)]
        when = np.append(self.snapshot_of, self.snapshot_of[priced])
        return replace(
            self, program=with_rows(new, rows, -np.inf, 0.0), snapshot_of=when, derated={}
        )

    def direction(self, values: Array) -> Array | None:
        """The signs of the flows, where some device needs them."""
        return np.where(self.flow_values(values) >= 0, 1, -1) if self.has_directions else None

    @cached_property
    def cycles(self) -> tuple[sparse.csr_array, ...]:
        """By layout: the cycles, each scaled so that its largest term is in MW."""
        found = []
        for layout in self.grid.layouts:
            cycles = layout.cycles.copy()
            if cycles.nnz:
                terms = np.abs(self.grid.reactance)[cycles.indices]
                largest = np.maximum.reduceat(terms, cycles.indptr[:-1])
                cycles.data /= np.repeat(largest, np.diff(cycles.indptr))
            found.append(cycles)
        return tuple(found)

    @cached_property
    def cycles_of(self) -> tuple[sparse.csr_array, ...]:
        """By layout: `cycles` transposed, branches × cycles."""
        return tuple(cycles.T.tocsr() for cycles in self.cycles)

    @cached_property
    def has_independent_hours(self) -> bool:
        """Whether no row and no free column of the program ties one snapshot to another."""
        is_free = self.program.lower < self.program.upper
        if self.snapshots == 1 or (is_free & (self.snapshot_of < 0)).any():
            return self.snapshots == 1
        return not len(self.rows_with_several_hours(is_free))

    @cached_property
    def is_separable(self) -> bool:
        """Whether each snapshot is a problem of its own, which `select` gives."""
        if self.grid.rules.couple_snapshots or (self.snapshot_of < 0).any():
            return False
        ties = self.rows_with_several_hours(self.snapshot_of >= 0)
        return bool(np.diff(self.program.matrix.indptr).all() and not len(ties))

    def rows_with_several_hours(self, counts: Array) -> Array:
        """Among the columns that `counts` marks."""
        entries = self.program.matrix.tocoo()
        kept = counts[entries.col]
        row, when = entries.row[kept], self.snapshot_of[entries.col[kept]]
        return np.unique(row[1:][(row[1:] == row[:-1]) & (when[1:] != when[:-1])])

    def snapshot_costs(self, values: Array) -> Array:
        """The operating cost of each snapshot."""
        costs = self.program.column_costs(values)
        by_snapshot = np.bincount(self.snapshot_of + 1, costs, self.snapshots + 1)[1:]
        return np.asarray(by_snapshot + self.constant)

    def strain_costs(self, values: Array) -> tuple[Array, Array]:
        """By snapshot: the cost of shed load, and the penalties on overloads and interfaces."""
        shedding, penalties = np.zeros((2, self.snapshots))
        if self.shedding:
            shedding = self.shedding.value(values)[:, 0]
        for excess in (
            self.after_outage and self.after_outage.overload,
            self.interfaces and self.interfaces.excess,
        ):
            if excess:
                columns = excess.positions
                penalties += (lookup(self.program.cost, columns) * lookup(values, columns)).sum(1)
        return shedding, penalties

    def without_devices(self) -> "Opf":
        return replace(self, grid=without_devices(self.grid)) if self.devices else self

    def without_switching(self) -> "Opf":
        return replace(self, grid=self.grid.without_switching())

    def preventive(self) -> "Opf":
        return replace(self, grid=self.grid.preventive()) if self.is_secure else self

    def intact(self) -> "Opf":
        """Without its outages."""
        return replace(self, grid=replace(self.grid, contingencies=None))

    def with_integers_at(self, values: Array) -> "Opf":
        if not self.program.integer.any():
            return self
        return replace(self, program=self.program.with_integers_at(values), derated={})

    def with_ties_at(self, values: Array) -> "Opf":
        """The OPF with every column held that shares a row with another snapshot."""
        entries = self.program.matrix.tocoo()
        when = self.snapshot_of[entries.col]
        first = when[self.program.matrix.indptr[entries.row]]
        ties = np.unique(entries.col[np.isin(entries.row, entries.row[when != first])])
        return replace(self, program=self.program.fixing(ties, values[ties]), derated={})

    def at_static_ratings(self) -> "Opf":
        return self.without_ratings(dict.fromkeys(max(self.derated, key=len, default=()), True))

    def without_ratings(self, absent: Mapping[str, Array | bool]) -> "Opf":
        """`absent` marks, by rating technology, the branches that do without it."""
        keys, program = max(self.derated, key=len, default=frozenset()), self.program

        def lacking(off: frozenset[str]) -> Array:
            chosen = np.ones(self.grid.branch_count, dtype=bool)
            for key in keys:
                chosen &= absent.get(key, False) == (key in off)
            return chosen

        for off, other in self.derated.items():
            if (chosen := lacking(off)).all():
                program = other
            elif chosen.any():
                columns = np.isin(np.arange(len(other.cost)), self.flow[:, chosen])
                columns |= np.isin(np.arange(len(other.cost)), self.loss[:, chosen])
                program = program.blended(other, columns, lookup(chosen, self.branch_of_rows) > 0)
        grid = self.grid
        if self.is_secure:
            limits = grid.security.limits
            for off, own in grid.security.derated.items():
                limits = np.where(lacking(off), own, limits)
            grid = replace(grid, contingencies=replace(grid.security, limits=limits, derated={}))
        return replace(self, grid=grid, program=program, derated={})

    @cached_property
    def branch_of_rows(self) -> Array:
        """By row: a branch whose flow it holds, or −1."""
        branch = np.full(len(self.program.cost) + 1, -1)
        branch[self.flow] = np.arange(self.grid.branch_count)
        entries = self.program.matrix.tocoo()
        rows = np.full(entries.shape[0], -1)
        np.maximum.at(rows, entries.row, branch[entries.col])
        return rows

    @cached_property
    def _by_snapshot(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Snapshots × columns, and snapshots × the rows that hold any of their columns."""
        columns = np.flatnonzero(self.snapshot_of >= 0)
        entries = np.ones(len(columns), dtype=bool), (self.snapshot_of[columns], columns)
        own = sparse.csr_array(entries, shape=(self.snapshots, len(self.snapshot_of)))
        return own, sparse.csr_array(own @ self.program.matrix.astype(bool).T)

    def extent(self, snapshots: slice | Array) -> tuple[Array, Array]:
        """The columns of some snapshots, and the rows that hold any of them."""
        columns, rows = (distinct(own[snapshots].indices) for own in self._by_snapshot)
        return columns, rows

    def select(self, snapshots: slice | Array, held: Array | None = None) -> "Opf":
        """The problem of some sorted snapshots, with every other column at its `held` value.

        Of a row that reaches into other snapshots it gets its share of the slack, so the solutions
        of parts that are selected from the same values fit together. The limits that tie topologies
        over time are left out.
        """
        columns, rows = self.extent(snapshots)
        numbers = np.arange(self.snapshots)[snapshots]

        def part(program: Program) -> Program:
            is_rival = None if held is None else self._is_rival
            own = program.part(rows, columns, held, is_rival)
            return replace(own, offset=float(self.constant[snapshots].sum()))

        def within(whole: Linear) -> Linear:
            own = whole.at(numbers)
            place = positions_in(columns, own.columns)
            inner = Linear(
                own.cells[place >= 0], place[place >= 0], own.weights[place >= 0], own.constant
            )
            if held is None:
                return inner
            return replace(
                inner, constant=replace(own, weights=own.weights * (place < 0)).value(held)
            )

        grid, terms = self.grid.during(snapshots), self.interfaces
        if terms:
            own_rows, weights = positions_in(rows, terms.rows[snapshots]), terms.weights[snapshots]
            terms = InterfaceTerms(within(terms.flow), within(terms.excess), own_rows, weights)
        return Opf(
            grid=replace(grid, rules=grid.rules.between_snapshots_free()),
            program=part(self.program),
            derated={off: part(other) for off, other in self.derated.items() if held is None},
            flow=positions_in(columns, self.flow[snapshots]),
            loss=positions_in(columns, self.loss[snapshots]),
            shift=positions_in(columns, self.shift[snapshots]),
            balance=positions_in(rows, self.balance[snapshots]),
            injection=within(self.injection),
            snapshot_of=np.searchsorted(numbers, self.snapshot_of[columns]),
            constant=self.constant[snapshots],
            after_outage=self.after_outage and Recourse(*map(within, self.after_outage)),
            shedding=self.shedding and within(self.shedding),
            built={key: within(own) for key, own in self.built.items()},
            interfaces=terms,
        )

    @cached_property
    def _is_rival(self) -> Array:
        """By column: whether some snapshot's own problem may move it."""
        return np.asarray((self.snapshot_of >= 0) & (self.program.lower < self.program.upper))

    def flow_values(self, values: Array) -> Array:
        return lookup(values, self.flow)

    def limits(self, values: Array) -> Array:
        """Snapshots × stages × branches: the MW that each may carry after an outage."""
        return scaled(self.grid.security.limits, self.recourse.size.value(values)[:, None])
