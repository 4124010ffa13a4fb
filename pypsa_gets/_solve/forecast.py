"""What many candidates would save, from one factorisation of the LP's basis.

While the basis stays the same, a candidate's effect is exact and linear. It adds its angle gap α
to the cycles that it cuts, and the power β that it shifts to the balance of busbar 2. Where that
solution breaks bounds, the cost of mending them comes off the saving.
"""

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup, ranges
from pypsa_gets._grid.rules import Action
from pypsa_gets._solve.candidates import Candidates
from pypsa_gets._solve.warm import WarmLP

# A unit of excess in anything but a flow, in MW of overload: generators stand in for each other.
_OTHER_EXCESS = 0.1
_LAST_RESORT = 1000.0  # times the typical price of congestion
F = dict(mended=80, worst=12)


class Forecast:
    """Arrays are snapshots of the span × candidates.

    Attributes
    ----------
    push
        The saving from the first degree of gap, in the direction that relieves the breaker.
    gain
        The saving if no bound were in the way.
    is_pinned
        Where binding limits hold the breaker's flow, so that the basis tells nothing.
    """

    def __init__(self, lp: WarmLP, span: range, snapshot: int, candidates: Candidates) -> None:
        self.lp, self.basis = lp, lp.basis()
        grid, shifts = lp.grid, candidates.shifts
        count = len(candidates)
        case = np.repeat(np.arange(count), np.diff(shifts.indptr))
        elements, element_of = np.unique(shifts.indices, return_inverse=True)
        is_end = grid.elements.branch[shifts.indices] >= 0
        ends, end_case = shifts.indices[is_end], case[is_end]
        branches, branch_of = np.unique(grid.elements.branch[ends], return_inverse=True)
        end_counts = np.bincount(end_case, minlength=count)
        self._offsets = offsets = sparse.csr_array(
            (
                (shifts.data[is_end] * grid.elements.sign[ends]).astype(np.float32),
                branch_of,
                np.concatenate([[0], np.cumsum(end_counts)]),
            ),
            shape=(count, len(branches)),
        )

        sites = set(candidates.sites.tolist())
        splits = sorted(action for action in lp.schedule[snapshot] if action.site in sites)
        split_at = np.full(len(grid.controllable), -1)
        split_at[[action.site for action in splits]] = np.arange(len(splits))
        self._split_of = split_of = split_at[candidates.sites]
        gap_column, balance_row = self._breakers(span, splits)
        disturbances = np.zeros((len(branches) + len(splits) + 1, len(self.basis.basic)))
        for t in span:
            lp.write_offsets(t, branches, disturbances)
        _, present = np.nonzero(balance_row >= 0)
        disturbances[len(branches) + present, balance_row[balance_row >= 0]] = 1.0
        # Its last row, for candidates that change no split, and last column, for nonbasic, are 0.
        response = np.pad(self.basis.response(disturbances), ((0, 0), (0, 1)))
        self._response = response[:, :-1].astype(np.float32)
        row_case = np.where(split_of >= 0, len(branches) + split_of, -1)
        self._row_case = row_case

        pair = np.repeat(np.arange(len(case)), end_counts[case])
        pair_end = ranges(offsets.indptr[case], end_counts[case])
        pair_weight = shifts.data[pair] * offsets.data[pair_end]
        self.gap, self.power, self.gain, self.push = np.zeros((4, len(span), count))
        self.is_pinned = np.zeros((len(span), count), dtype=bool)
        for k, t in enumerate(span):
            cell, column, weight = lp.injection_terms(t, elements)
            by_element = sparse.csr_array(
                (weight, (cell, self.basis.position[column] % response.shape[1])),
                shape=(len(elements), response.shape[1]),
            ) @ response.T
            through = shifts @ lp.injections[t]
            by_gap = pair_weight * by_element[element_of[pair], branch_of[pair_end]]
            power_by_gap = np.bincount(case[pair], by_gap, count)
            by_power = shifts.data * by_element[element_of, row_case[case]]
            power_by_power = np.bincount(case, by_power, count)
            column = lookup(gap_column[k], split_of, -1).astype(int)
            place = np.where(column >= 0, self.basis.position[column], -1)
            by_gap = offsets.data * response[branch_of, place[end_case]]
            gap_by_gap = np.bincount(end_case, by_gap, count)
            gap_by_power = response[row_case, place]

            # A change solves α = γ + gap_by_gap·α + gap_by_power·β and β = through + the like.
            # A new action has no row to disturb, and its α alone brings the breaker's flow to 0.
            is_new = split_of < 0
            a, b = np.where(is_new, 0.0, 1 - gap_by_gap), np.where(is_new, 1.0, gap_by_power)
            d, gamma = 1 - power_by_power, lookup(lp.values, column)
            determinant = a * d - b * power_by_gap
            self.is_pinned[k] = np.abs(determinant) < 1e-6
            is_known = ~self.is_pinned[k] & (is_new | (column >= 0))
            scale = np.divide(1.0, determinant, out=np.zeros(count), where=is_known)
            self.gap[k] = (gamma * d + b * through) * scale
            self.power[k] = (a * through + power_by_gap * gamma) * scale
            worth = offsets @ lp.offset_values(t)[branches]
            price = lookup(lp.row_duals, lookup(balance_row[k], split_of, -1).astype(int))
            self.gain[k] = worth * self.gap[k] + price * self.power[k]
            self.push[k] = worth * np.sign(through)
        self._span = span

    def _breakers(self, span: range, splits: list[Action]) -> tuple[Array, Array]:
        places = [[self.lp.breaker_place(t, action) for action in splits] for t in span]
        table = np.array(places, dtype=int).reshape(len(span), len(splits), 2)
        return table[..., 0], table[..., 1]

    def savings(self, chosen: Array, caution: float) -> Array:
        """The net saving of some candidates, with mending costs counted `caution` times.

        −∞ for those that a rough look rules out.
        """
        lp, basis = self.lp, self.basis
        gap, power = (values[:, chosen].T.astype(np.float32) for values in (self.gap, self.power))
        if len(self._span) > 1:
            when = lp.snapshots_of(basis) - self._span.start
            when[(when < 0) | (when >= len(self._span))] = -1
            gap, power = (np.pad(values, ((0, 0), (0, 1)))[:, when] for values in (gap, power))
        change = self._offsets[chosen] @ self._response[: self._offsets.shape[1]]
        change *= gap
        changes = np.flatnonzero(self._split_of[chosen] >= 0)
        change[changes] += self._response[self._row_case[chosen[changes]]] * power[changes]
        change -= np.clip(change, *basis.room)

        flows = lp.block.flow[lp.block.flow >= 0]
        prices = np.abs(lp.column_duals[flows])
        typical = prices[prices > 1e-9].mean() if (prices > 1e-9).any() else 1.0
        weight = np.full(len(basis.basic) + 1, _OTHER_EXCESS, dtype=np.float32)
        weight[basis.position[flows]] = 1.0
        gain = self.gain[:, chosen].sum(axis=0)
        rough = gain - typical * caution * (np.abs(change) @ weight[:-1]) * F.get("rough", 0.5)
        best = np.argsort(-rough, kind="stable")[: F["mended"]]
        case, position = np.nonzero(np.abs(change[best]) > 1e-3)
        costs = basis.mending_costs(position, change[best[case], position], _LAST_RESORT * typical)
        savings = np.full(len(chosen), -np.inf)
        savings[best] = gain[best] - caution * np.bincount(case, costs, len(best))
        return savings
