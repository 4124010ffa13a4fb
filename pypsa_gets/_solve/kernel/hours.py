"""An OPF's snapshots as the kernel reads them: columns that act on inputs, and no flows."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, distinct, lookup
from pypsa_gets._grid.interfaces import SIDE_SIGNS
from pypsa_gets._model import formulations
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.combined import Settings, effect_of
from pypsa_gets._solve.kernel.compiled.state import Hour

_Terms = tuple[Array, Array, Array, Array]  # snapshot, place, column and weight


class Hours:
    """All the snapshots are converted at once, since one at a time would cost more than its solve.

    Attributes
    ----------
    is_complete
        Whether the hours are the whole problem. If rows or columns tie them, they still give the
        flows and the limits after outages.
    """

    def __init__(self, opf: Opf, held: Settings) -> None:
        self.opf, self.held = opf, held
        self.model = formulations.without_voltage_law(opf, held)
        self.program = program = self.model.model.program()
        self.susceptance = effect_of(held, opf.flow.shape).susceptance
        self._count = count = len(program.cost)
        self._when = np.pad(
            opf.snapshot_of * (opf.snapshots > 1), (0, count - len(opf.snapshot_of))
        )
        for family in self.model.model.variable_families:
            self._when[family.positions[family.positions >= 0]] = np.nonzero(family.positions >= 0)[
                0
            ]
        self._branch = _inverse(opf.flow, count)
        self._is_free = program.lower < program.upper
        self.is_complete = not (program.cost + program.quadratic)[self._branch >= 0].any()
        self.is_complete &= not (program.lower > program.upper + 1e-9).any()  # HiGHS says why

        inputs, rows = self._input_terms(), self._row_terms()
        own = np.flatnonzero((self._when >= 0) & (self._branch < 0))
        pairs = [(self._when[own], own), (inputs[0], inputs[2])]
        pairs += [(rows[0][other := ~self._is_flow(rows)], rows[2][other])]
        pairs += [
            (part.cells // max(part.shape[1], 1), part.columns) for part in opf.after_outage or ()
        ]
        self._keys = distinct(np.concatenate([t * count + column for t, column in pairs]))
        when, self._columns = np.divmod(self._keys, max(count, 1))
        self._first = np.searchsorted(when, np.arange(opf.snapshots + 1))
        is_own = self._when[self._columns] == when
        self.is_complete &= not (self._is_free[self._columns] & ~is_own).any()
        self.is_complete &= not (self._is_free & (self._when < 0)).any()

        vanishing = [opf.loss, *formulations.bypassed(self.model.offsets)]
        self._by_column = {
            "lower": program.lower[self._columns],
            "upper": program.upper[self._columns],
            "cost": program.cost[self._columns] * is_own,
            "quadratic": program.quadratic[self._columns] * is_own,
            "column_branch": np.max([_inverse(own, count) for own in vanishing], axis=0)[
                self._columns
            ],
            "column_outage": np.full(len(when), -1),
        }
        t, place, column, weight = inputs
        shape = len(when), self._constant.shape[1]
        self._terms = _by_row(self._place(t, column), place, weight, shape)
        t, row, column, weight = rows
        branches = opf.grid.branch_count
        place = np.where(
            self._is_flow(rows), self._branch[column], branches + self.local(t, column)
        )
        shape = len(self._rows), branches + int(np.diff(self._first).max())
        self._row_entries = _by_row(row, place, weight, shape)
        self._row_branch = _inverse(self.model.angle_rows, len(program.row_lower))[self._rows]

    def columns(self, snapshot: int) -> Array:
        """Those of `program`, in the hour's order."""
        return self._columns[self._first[snapshot] : self._first[snapshot + 1]]

    def rows(self, snapshot: int) -> Array:
        return self._rows[self._first_row[snapshot] : self._first_row[snapshot + 1]]

    def local(self, snapshot: Array | int, columns: Array) -> Array:
        """The places of some of the program's columns in their hours; −1 stays."""
        return np.where(columns >= 0, self._place(snapshot, columns) - self._first[snapshot], -1)

    def hour(self, t: int) -> Hour:
        columns, rows = (slice(*first[t : t + 2]) for first in (self._first, self._first_row))
        by_snapshot = {name: values[t] for name, values in self._by_snapshot.items()}
        return Hour(
            **{name: values[columns] for name, values in self._by_column.items()},
            **by_snapshot,
            **self._sides,
            term_start=self._terms[0][columns.start : columns.stop + 1],
            term_input=self._terms[1],
            term_weight=self._terms[2],
            row_start=self._row_entries[0][rows.start : rows.stop + 1],
            row_place=self._row_entries[1],
            row_weight=self._row_entries[2],
            row_lower=self.program.row_lower[self._rows[rows]],
            row_upper=self.program.row_upper[self._rows[rows]],
            row_branch=self._row_branch[rows],
        )

    @cached_property
    def _by_snapshot(self) -> dict[str, Array]:
        opf, program, each = self.opf, self.program, np.arange(self.opf.snapshots)[:, None]
        found = {
            "offset": opf.constant + (program.offset - opf.constant.sum()) * (opf.snapshots == 1),
            "constant": self._constant,
            "flow_lower": lookup(program.lower, opf.flow),
            "flow_upper": lookup(program.upper, opf.flow),
            "side_row": np.zeros((opf.snapshots, 0), dtype=int),
        }
        if not opf.is_secure:
            return found | {"limit": np.zeros((opf.snapshots, 2, 0))}
        size = opf.recourse.size
        if (interfaces := opf.grid.secure_interfaces) and opf.interfaces:
            rows = opf.interfaces.rows.reshape(opf.snapshots, -1)
            place = _inverse(self._rows[None], len(program.row_lower))
            place = lookup(place, np.where(np.isfinite(interfaces.side_limits), rows, -1), -1)
            found["side_row"] = np.where(place >= 0, place - self._first_row[:-1, None], -1)
        return found | {
            "limit": opf.grid.security.limits * (size.constant + (size.positions >= 0))[:, None],
            "overload_column": self.local(each, opf.recourse.overload.positions),
            "size_column": self.local(each, size.positions),
            "share": opf.grid.security.shares,
        }

    @cached_property
    def _sides(self) -> dict[str, Array]:
        """The weights of the interfaces that hold after outages."""
        if (interfaces := self.opf.grid.secure_interfaces) is None:
            return {}
        parts = [
            (4 * own.row + 2 * side + span, own.col, sign * own.data)
            for span, own in enumerate((interfaces.branches.tocoo(), interfaces.links.tocoo()))
            for side, sign in enumerate(SIDE_SIGNS)
        ]
        span, place, weight = map(np.concatenate, zip(*parts, strict=True))
        entries = _by_row(span, place, weight, (4 * len(interfaces), self._constant.shape[1]))
        return dict(zip(("side_start", "side_place", "side_weight"), entries, strict=True))

    def _place(self, snapshot: Array | int, columns: Array) -> Array:
        return np.searchsorted(self._keys, snapshot * self._count + columns)

    def _is_flow(self, terms: _Terms) -> Array:
        return np.asarray((self._branch[terms[2]] >= 0) & (self._when[terms[2]] == terms[0]))

    def _input_terms(self) -> _Terms:
        """Also sets their constants. A bus gets what its balance holds beyond its elements."""
        opf, program, elements = self.opf, self.program, self.opf.grid.elements
        buses, has_row = len(opf.grid.buses), opf.balance >= 0
        t, bus = np.nonzero(has_row)
        entries, rows = program.matrix[opf.balance[has_row]].tocoo(), opf.balance[has_row]
        demand = np.zeros(has_row.shape)
        demand[has_row] = program.row_lower[rows]
        balance = Linear((t * buses + bus)[entries.row], entries.col, entries.data, -demand)
        rest = balance - opf.injection.sum_into(elements.bus, buses)
        probe = np.random.default_rng(0).uniform(1, 2, self._count) * (self._branch >= 0)
        probe *= (program.lower != 0) | (program.upper != 0)
        self.is_complete &= bool((program.row_lower[rows] == program.row_upper[rows]).all())
        self.is_complete &= bool(np.abs(rest.value(probe) - rest.constant).max(initial=0) < 1e-9)
        shift = sum((offset.angle for offset in self.model.offsets.values()), opf.shifts)
        parts, first = [], 0
        for part in (opf.injection, rest, shift):
            t, place = np.divmod(part.cells, max(part.shape[1], 1))
            kept = self._branch[part.columns] < 0
            parts.append((t[kept], first + place[kept], part.columns[kept], part.weights[kept]))
            first += part.shape[1]
        self._constant = np.hstack([opf.injection.constant, rest.constant, shift.constant])
        t, place, column, weight = map(np.concatenate, zip(*parts, strict=True))
        return t, place, column, weight

    def _row_terms(self) -> _Terms:
        """Also sets which rows each hour has: all but balances and rows across hours."""
        program, snapshots = self.program, self.opf.snapshots
        is_wanted = (program.row_lower > -np.inf) | (program.row_upper < np.inf)
        is_wanted[self.opf.balance[self.opf.balance >= 0]] = False
        wanted = np.flatnonzero(is_wanted)
        entries = program.matrix[wanted].tocoo()
        when, is_free = self._when[entries.col], self._is_free[entries.col]
        last = np.zeros(len(wanted), dtype=int)  # a free column's hour goes before a fixed one's
        np.maximum.at(last, entries.row, when + is_free * (snapshots + 1))
        hour = np.where(last >= snapshots, np.maximum(last - snapshots - 1, 0), last)
        ties = np.unique(entries.row[is_free & (when >= 0) & (when != hour[entries.row])])
        self.is_complete &= not len(ties)
        hour[ties] = snapshots
        order = np.argsort(hour, kind="stable")[: len(hour) - len(ties)]
        self._rows = wanted[order]
        self._first_row = np.searchsorted(hour[order], np.arange(snapshots + 1))
        entries = program.matrix[self._rows].tocoo()
        return hour[order][entries.row], entries.row, entries.col, entries.data


def _inverse(positions: Array, count: int) -> Array:
    """From snapshots × items of columns or rows: by each of those, its item or −1."""
    item = np.full(count + 1, -1)
    item[positions] = np.arange(positions.shape[1])
    return item[:-1]


def _by_row(row: Array, place: Array, weight: Array, shape: tuple[int, int]) -> tuple[Array, ...]:
    """Starts, sorted places and weights, with terms at one place summed."""
    matrix = sparse.csr_array((weight, (row, place)), shape=shape)
    matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
    matrix.eliminate_zeros()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
