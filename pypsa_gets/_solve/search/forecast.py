"""What many candidates would save, from one factorisation of the LP's basis.

While the basis stays the same, a candidate's effect is exact and linear. It adds its angle α
to the cycles that it cuts, and the power β that it shifts to the balance of busbar 2. Where that
solution breaks bounds, the cost of mending them comes off the saving.
"""

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup, ranges
from pypsa_gets._grid.topology.catalogue import Candidates
from pypsa_gets._solve.dispatch.switched import SwitchedLP

# A unit of excess in anything but a flow, in MW of overload: generators stand in for each other.
_OTHER_EXCESS = 0.1
_LAST_RESORT = 1000.0  # times the typical price of congestion
_MENDED = (80, 200)  # candidates that get a close look: more where a trial LP takes longer


class Forecast:
    """For a span of snapshots, in which each site is taken to stand as in one of them.

    Attributes
    ----------
    angle, power
        α and β, by snapshot and candidate.
    gain
        By candidate: the saving if no bound were in the way. 0 where binding limits hold the
        breaker's flow, so that the basis tells nothing.
    push
        By candidate: the saving from the first degree of angle that relieves the breaker.
    """

    def __init__(self, lp: SwitchedLP, span: range, snapshot: int, candidates: Candidates) -> None:
        self._lp, self._basis, self._span, self._shifts = lp, lp.lp.basis(), span, candidates.shifts
        self._branches, self._offsets = candidates.offsets(lp.grid.elements)
        sites = set(candidates.sites.tolist())
        splits = sorted(action for action in lp.schedule[snapshot] if action.site in sites)
        split_at = np.full(len(lp.grid.controllable), -1)
        split_at[[action.site for action in splits]] = np.arange(len(splits))
        self._split = split_at[candidates.sites]
        places = [[*(lp.breakers.place(t, action) for action in splits), (-1, -1)] for t in span]
        angle_columns, balance_rows = np.array(places).transpose(2, 0, 1)

        # A case for each branch's offset, one for each split's balance, and one that is all 0.
        first_split = len(self._branches)
        disturbances = np.zeros((first_split + len(splits) + 1, len(self._basis.basic)))
        for t in span:
            case, rows, weights = lp.breakers.offset_terms(t, self._branches)
            disturbances[case, rows] = weights
        in_force = balance_rows >= 0
        disturbances[first_split + np.nonzero(in_force)[1], balance_rows[in_force]] = 1.0
        self._response = self._basis.response(disturbances)
        self._power_case = np.where(self._split >= 0, first_split + self._split, -1)

        self._injections = lp.opf.injection.value(lp.lp.values)
        by_snapshot = [
            self._solve(t, columns[self._split], rows[self._split])
            for t, columns, rows in zip(span, angle_columns, balance_rows, strict=True)
        ]
        self.angle, self.power, gain, push = np.array(by_snapshot).transpose(1, 0, 2)
        self.gain, self.push = gain.sum(axis=0), push.sum(axis=0)

    def _solve(self, snapshot: int, angle_column: Array, balance_row: Array) -> tuple[Array, ...]:
        """α, β, gain and push in one snapshot."""
        lp, position, shifts = self._lp, self._basis.position, self._shifts
        through = shifts @ self._injections[snapshot]
        entry, column, weight = lp.opf.injection_terms(snapshot, shifts.indices)
        power_by_angle, power_by_power = self._reactions(
            _row_numbers(shifts)[entry], position[column], weight * shifts.data[entry]
        )
        changed = np.flatnonzero(angle_column >= 0)
        angle_by_angle, angle_by_power = self._reactions(
            changed, position[angle_column[changed]], np.ones(len(changed))
        )
        # A changed split solves α = present + angle_by_angle·α + angle_by_power·β, and
        # β = through + power_by_angle·α + power_by_power·β. A new one solves the second at β = 0.
        is_new, present = self._split < 0, lookup(lp.lp.values, angle_column)
        a, b = np.where(is_new, 0.0, 1 - angle_by_angle), np.where(is_new, 1.0, angle_by_power)
        determinant = a * (1 - power_by_power) - b * power_by_angle
        is_known = (np.abs(determinant) > 1e-6) & (is_new | (angle_column >= 0))
        scale = np.divide(1.0, determinant, out=np.zeros(len(through)), where=is_known)
        angle = (present * (1 - power_by_power) + b * through) * scale
        power = (a * through + present * power_by_angle) * scale
        worth = self._offsets @ lp.offset_values(snapshot)[self._branches]
        gain = worth * angle + lookup(lp.lp.row_duals, balance_row) * power
        return angle, power, gain, worth * np.sign(through) * is_new

    def _reactions(self, candidate: Array, position: Array, weight: Array) -> tuple[Array, Array]:
        """By candidate: how its own weighted sum of variables moves with its α and with its β."""
        candidate, position, weight = (a[position >= 0] for a in (candidate, position, weight))
        offsets, count = self._offsets, len(self._split)
        ends = np.diff(offsets.indptr)[candidate]
        term, end = np.repeat(np.arange(len(ends)), ends), ranges(offsets.indptr[candidate], ends)
        by_angle = self._response[offsets.indices[end], position[term]] * offsets.data[end]
        by_power = self._response[self._power_case[candidate], position]
        return (
            np.bincount(candidate[term], by_angle * weight[term], count),
            np.bincount(candidate, by_power * weight, count),
        )

    def savings(self, chosen: Array, caution: float) -> Array:
        """The net saving of some candidates, with mending costs counted `caution` times.

        −∞ for those that a rough look rules out.
        """
        lp, basis, gain = self._lp, self._basis, self.gain[chosen]
        excess = self._excess(chosen)
        flows = lp.opf.flow[lp.opf.flow >= 0]
        prices = np.abs(lp.lp.column_duals[flows])
        typical = prices[prices > 1e-9].mean() if (prices > 1e-9).any() else 1.0
        weight = np.full(len(basis.basic) + 1, _OTHER_EXCESS, dtype=np.float32)
        weight[basis.position[flows]] = 1.0
        overload = np.einsum("kv,v->k", np.abs(excess), weight[:-1])
        count = np.clip(len(basis.basic) // 15, *_MENDED)
        best = np.argsort(typical * caution * overload / 2 - gain)[:count]

        case, position = np.nonzero(np.abs(excess[best]) > 1e-3)
        costs = basis.ratio_test(position, excess[best[case], position], _LAST_RESORT * typical)
        savings = np.full(len(chosen), -np.inf)
        savings[best] = gain[best] - caution * np.bincount(case, costs, len(best))
        return savings

    def _snapshots_of_basis(self) -> Array:
        """The snapshot of each basic variable, through the rows that it shares with the OPF's."""
        entries, known = self._basis.matrix.tocoo(), self._lp.opf.snapshot_of
        when = np.full(entries.shape[1], -1)
        when[: len(known)] = known
        by_row = np.full(entries.shape[0], -1)
        np.maximum.at(by_row, entries.row, when[entries.col])
        ours = entries.col >= len(known)
        when[entries.col[ours]] = by_row[entries.row[ours]]
        return when[self._basis.basic]

    def _excess(self, chosen: Array) -> Array:
        """Candidates × basic variables: by how much each would pass its bounds."""
        angle, power = (
            values[:, chosen].T.astype(np.float32) for values in (self.angle, self.power)
        )
        if len(self._span) > 1:
            when = self._snapshots_of_basis() - self._span.start
            when[(when < 0) | (when >= len(self._span))] = -1
            angle, power = (np.pad(values, ((0, 0), (0, 1)))[:, when] for values in (angle, power))
        response = self._response.astype(np.float32)
        change = self._offsets[chosen] @ response[: len(self._branches)]
        change *= angle
        changed = np.flatnonzero(self._split[chosen] >= 0)
        change[changed] += response[self._power_case[chosen[changed]]] * power[changed]
        allowed = np.maximum(change, self._basis.room[0])
        change -= np.minimum(allowed, self._basis.room[1], out=allowed)
        return np.asarray(change)


def _row_numbers(matrix: sparse.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
