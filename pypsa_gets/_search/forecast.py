"""What many candidates would save, from one factorisation of the LP's basis.

While the basis stays the same, a candidate's effect is exact and linear. It adds its angle gap α
to the cycles that it cuts, and the power β that it shifts to the balance of busbar 2. Where that
solution breaks bounds, the cost of mending them comes off the saving.
"""

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup, ranges
from pypsa_gets._dispatch.switched import SwitchedLP
from pypsa_gets._grid.catalogue import Candidates

# A unit of excess in anything but a flow, in MW of overload: generators stand in for each other.
_OTHER_EXCESS = 0.1
_LAST_RESORT = 1000.0  # times the typical price of congestion
_MENDED = (80, 200)  # candidates that get a close look: more where a trial LP takes longer


class Forecast:
    """For a span of snapshots, in which each site is taken to stand as in one of them.

    Attributes
    ----------
    gap, power
        α and β, by snapshot and candidate.
    gain
        By candidate: the saving if no bound were in the way. 0 where binding limits hold the
        breaker's flow, so that the basis tells nothing.
    push
        By candidate: the saving from the first degree of gap that relieves the breaker.
    """

    def __init__(self, lp: SwitchedLP, span: range, snapshot: int, candidates: Candidates) -> None:
        self._lp, self._basis, self._span, self._shifts = lp, lp.basis(), span, candidates.shifts
        self._branches, self._offsets = _offsets(lp, candidates)
        sites = set(candidates.sites.tolist())
        splits = sorted(action for action in lp.schedule[snapshot] if action.site in sites)
        split_at = np.full(len(lp.grid.controllable), -1)
        split_at[[action.site for action in splits]] = np.arange(len(splits))
        self._split = split_at[candidates.sites]
        places = [[*(lp.breaker_place(t, action) for action in splits), (-1, -1)] for t in span]
        gap_columns, balance_rows = np.array(places).transpose(2, 0, 1)

        # A case for each branch's offset, one for each split's balance, and one that is all 0.
        first_split = len(self._branches)
        disturbances = np.zeros((first_split + len(splits) + 1, len(self._basis.basic)))
        for t in span:
            lp.write_offsets(t, self._branches, disturbances)
        in_force = balance_rows >= 0
        disturbances[first_split + np.nonzero(in_force)[1], balance_rows[in_force]] = 1.0
        self._response = self._basis.response(disturbances)
        self._power_case = np.where(self._split >= 0, first_split + self._split, -1)

        by_snapshot = [
            self._solve(t, columns[self._split], rows[self._split])
            for t, columns, rows in zip(span, gap_columns, balance_rows, strict=True)
        ]
        self.gap, self.power, gain, push = np.array(by_snapshot).transpose(1, 0, 2)
        self.gain, self.push = gain.sum(axis=0), push.sum(axis=0)

    def _solve(self, snapshot: int, gap_column: Array, balance_row: Array) -> tuple[Array, ...]:
        """α, β, gain and push in one snapshot."""
        lp, position, shifts = self._lp, self._basis.position, self._shifts
        through = shifts @ lp.injections[snapshot]
        entry, column, weight = lp.injection_terms(snapshot, shifts.indices)
        power_by_gap, power_by_power = self._reactions(
            _row_numbers(shifts)[entry], position[column], weight * shifts.data[entry]
        )
        changed = np.flatnonzero(gap_column >= 0)
        gap_by_gap, gap_by_power = self._reactions(
            changed, position[gap_column[changed]], np.ones(len(changed))
        )
        # A changed split solves α = present + gap_by_gap·α + gap_by_power·β, and
        # β = through + power_by_gap·α + power_by_power·β. A new action solves the second at β = 0.
        is_new, present = self._split < 0, lookup(lp.values, gap_column)
        a, b = np.where(is_new, 0.0, 1 - gap_by_gap), np.where(is_new, 1.0, gap_by_power)
        determinant = a * (1 - power_by_power) - b * power_by_gap
        is_known = (np.abs(determinant) > 1e-6) & (is_new | (gap_column >= 0))
        scale = np.divide(1.0, determinant, out=np.zeros(len(through)), where=is_known)
        gap = (present * (1 - power_by_power) + b * through) * scale
        power = (a * through + present * power_by_gap) * scale
        worth = self._offsets @ lp.offset_values(snapshot)[self._branches]
        gain = worth * gap + lookup(lp.row_duals, balance_row) * power
        return gap, power, gain, worth * np.sign(through) * is_new

    def _reactions(self, candidate: Array, position: Array, weight: Array) -> tuple[Array, Array]:
        """By candidate: how its own weighted sum of variables moves with its α and with its β."""
        candidate, position, weight = (a[position >= 0] for a in (candidate, position, weight))
        offsets, count = self._offsets, len(self._split)
        ends = np.diff(offsets.indptr)[candidate]
        term, end = np.repeat(np.arange(len(ends)), ends), ranges(offsets.indptr[candidate], ends)
        by_gap = self._response[offsets.indices[end], position[term]] * offsets.data[end]
        by_power = self._response[self._power_case[candidate], position]
        return (
            np.bincount(candidate[term], by_gap * weight[term], count),
            np.bincount(candidate, by_power * weight, count),
        )

    def savings(self, chosen: Array, caution: float) -> Array:
        """The net saving of some candidates, with mending costs counted `caution` times.

        −∞ for those that a rough look rules out.
        """
        lp, basis, gain = self._lp, self._basis, self.gain[chosen]
        excess = self._excess(chosen)
        flows = lp.opf.flow[lp.opf.flow >= 0]
        prices = np.abs(lp.column_duals[flows])
        typical = prices[prices > 1e-9].mean() if (prices > 1e-9).any() else 1.0
        weight = np.full(len(basis.basic) + 1, _OTHER_EXCESS, dtype=np.float32)
        weight[basis.position[flows]] = 1.0
        overload = np.einsum("kv,v->k", np.abs(excess), weight[:-1])
        count = np.clip(len(basis.basic) // 15, *_MENDED)
        best = np.argsort(typical * caution * overload / 2 - gain)[:count]

        case, position = np.nonzero(np.abs(excess[best]) > 1e-3)
        costs = basis.mending_costs(position, excess[best[case], position], _LAST_RESORT * typical)
        savings = np.full(len(chosen), -np.inf)
        savings[best] = gain[best] - caution * np.bincount(case, costs, len(best))
        return savings

    def _excess(self, chosen: Array) -> Array:
        """Candidates × basic variables: by how much each would pass its bounds."""
        gap, power = (values[:, chosen].T.astype(np.float32) for values in (self.gap, self.power))
        if len(self._span) > 1:
            when = self._lp.snapshots_of(self._basis) - self._span.start
            when[(when < 0) | (when >= len(self._span))] = -1
            gap, power = (np.pad(values, ((0, 0), (0, 1)))[:, when] for values in (gap, power))
        response = self._response.astype(np.float32)
        change = self._offsets[chosen] @ response[: len(self._branches)]
        change *= gap
        changed = np.flatnonzero(self._split[chosen] >= 0)
        change[changed] += response[self._power_case[chosen[changed]]] * power[changed]
        allowed = np.maximum(change, self._basis.room[0])
        change -= np.minimum(allowed, self._basis.room[1], out=allowed)
        return np.asarray(change)


def _row_numbers(matrix: sparse.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _offsets(lp: SwitchedLP, candidates: Candidates) -> tuple[Array, sparse.csr_array]:
    """The branches that candidates cut, and the sign with which each one's gap enters them."""
    elements, shifts = lp.grid.elements, candidates.shifts
    is_end = elements.branch[shifts.indices] >= 0
    ends = shifts.indices[is_end]
    is_cut = np.bincount(elements.branch[ends], minlength=lp.grid.branch_count) > 0
    signs = (shifts.data[is_end] * elements.sign[ends]).astype(np.float32)
    starts = np.concatenate([[0], np.cumsum(is_end)])[shifts.indptr]
    return np.flatnonzero(is_cut), sparse.csr_array(
        (signs, (np.cumsum(is_cut) - 1)[elements.branch[ends]], starts),
        shape=(len(candidates), int(is_cut.sum())),
    )
