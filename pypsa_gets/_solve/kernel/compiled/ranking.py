"""What each candidate action would do to the binding rows, with the dispatch held.

In the grid of each row's case, a candidate a opens to α = −p / s, where p is the power through its
breaker and s = aᵀR′a. The row moves by α·aᵀR′w, for its weights w. Its dual prices that. All three
are sums over the candidate's branch ends, so a table by branch serves every candidate.
"""

import math

from pypsa_gets._solve.kernel.compiled.basis import add_inputs
from pypsa_gets._solve.kernel.compiled.flows import (
    add,
    copy,
    fill,
    pop_to,
    respond,
    response_to,
    slot,
    sparse_dot,
)
from pypsa_gets._solve.kernel.compiled.jit import Floats, Ints, Matrix, Record, entry, inner
from pypsa_gets._solve.kernel.compiled.rows import case_flows, push_case
from pypsa_gets._solve.kernel.compiled.state import SINGULAR, Kernel

_PARTS = 4  # of the table for each row: R′w, its case's flows, and that case's last two updates
_BISECTIONS = 6


class Candidates(Record):
    """Actions by site, and room to rank them."""

    site: Ints
    member_start: Ints
    member: Ints  # an open branch has its second end
    stiffness: Floats  # aᵀR·a, or NaN until it is needed
    least: Floats  # the stiffness below which the action makes an island
    table: Matrix  # branches × columns
    sums: Floats
    by_column: Matrix  # for `bound`: how each flow, then each element, moves with each column
    columns: Matrix  # their reduced costs, how far each can move down and up, and what it injects
    terms: Matrix  # by row: its price, its useful relief, its slack, and two stiffnesses


@inner
def _tabulate(c: Candidates, column: int, values: Floats) -> None:
    for branch in range(len(c.table)):
        c.table[branch, column] = values[branch]


@inner
def _tabulate_row(k: Kernel, c: Candidates, row: int, place: int, count: int) -> None:
    f, u, pool, depth = k.factors, k.updates, k.pool, k.updates.depth
    case, start, stop = pool.case[row], pool.start[row], pool.stop[row]
    if case >= 0:
        case_flows(k, case)
        push_case(k, case)
        h, span = k.hour, 2 * (pool.index[row] - f.branches)
        if span < 0:
            response_to(f, u, pool.index, pool.sign, row, row + 1, k.weights)
        else:
            start, stop = h.side_start[span], h.side_start[span + 1]
            response_to(f, u, h.side_place, h.side_weight, start, stop, k.weights)
    else:
        while stop > start and pool.term_place[stop - 1] >= u.width:
            stop -= 1
        response_to(f, u, pool.term_place, pool.term_weight, start, stop, k.weights)
    _tabulate(c, place, k.weights)
    _tabulate(c, count + place, k.other_state if case >= 0 else k.basis.state)
    for back in range(2):
        s = u.depth - 1 - back
        c.terms[3 + back, place] = 1 / u.stiffness[s] if s >= depth else 0.0
        _tabulate(c, (2 + back) * count + place, u.response[s] if s >= depth else k.weights)
    pop_to(u, depth)


@inner
def _find_stiffness(k: Kernel, c: Candidates, candidate: int) -> None:
    f, start, stop = k.factors, c.member_start[candidate], c.member_start[candidate + 1]
    c.stiffness[candidate] = c.least[candidate] = 0.0
    for one in range(start, stop):
        branch = f.element_branch[c.member[one]]
        if branch < 0:
            continue
        row = f.rows[slot(f, branch)]
        c.least[candidate] += 10 * SINGULAR * abs(row[branch])
        for other in range(start, stop):
            signs = f.element_sign[c.member[one]] * f.element_sign[c.member[other]]
            c.stiffness[candidate] += signs * row[f.element_branch[c.member[other]]]


@inner
def _tabulate_all(k: Kernel, c: Candidates, rows: Ints) -> None:
    """After the rows' columns come the intact flows, and then the updates."""
    u, first = k.updates, _PARTS * len(rows)
    for place in range(len(rows)):
        _tabulate_row(k, c, rows[place], place, len(rows))
    _tabulate(c, first, k.basis.state)
    for s in range(u.depth):
        _tabulate(c, first + 1 + s, u.response[s])


@inner
def _sum_ends(k: Kernel, c: Candidates, candidate: int, count: int) -> tuple[float, float]:
    """Fills `sums`. Returns the candidate's stiffness, and what its units inject."""
    f, u, sums, first, units = k.factors, k.updates, c.sums, _PARTS * count + 1, 0.0
    if math.isnan(c.stiffness[candidate]):
        _find_stiffness(k, c, candidate)
    fill(sums, first + u.depth, 0.0)
    for place in range(c.member_start[candidate], c.member_start[candidate + 1]):
        element = c.member[place]
        units += k.basis.inputs[element] * (c.site[candidate] >= f.branches)
        if f.element_branch[element] >= 0:
            add(sums, f.element_sign[element], c.table[f.element_branch[element]], first + u.depth)
    stiffness = c.stiffness[candidate]
    for s in range(u.depth):
        stiffness -= sums[first + s] ** 2 / u.stiffness[s]
    return stiffness, units


@entry
def rank(
    k: Kernel,
    c: Candidates,
    chosen: Ints,
    rows: Ints,
    relief: float,
    caution: float,
    scores: Floats,
) -> None:
    """Score the `chosen` candidates: the priced relief of some rows, less a price on new excess.

    A row's relief counts up to a share `relief` of its flow. `c.terms[0]` holds the rows' duals.
    """
    pool, count, sums = k.pool, len(rows), c.sums
    prices, useful, slack, last, second = c.terms[0], c.terms[1], c.terms[2], c.terms[3], c.terms[4]
    flows, one, other = sums[count:], sums[2 * count :], sums[3 * count :]
    _tabulate_all(k, c, rows)
    for place in range(count):
        row = rows[place]
        start, stop, size = pool.start[row], pool.stop[row], abs(pool.bound[row])
        activity = sparse_dot(k.basis.state, pool.term_place, pool.term_weight, start, stop)
        slack[place] = pool.bound[row] - activity
        if pool.case[row] >= 0 and pool.index[row] < k.factors.branches:
            size = abs(c.table[pool.index[row], count + place])
        useful[place] = relief * (size if size > 1e-6 else math.inf)
    for number in range(len(chosen)):
        stiffness, units = _sum_ends(k, c, chosen[number], count)
        least, widest = c.least[chosen[number]], 2 * k.breaker_limit[c.site[chosen[number]]]
        if abs(stiffness) <= least or abs(sums[_PARTS * count] + units) > widest * abs(stiffness):
            scores[number] = -math.inf
            continue
        score = 0.0
        for place in range(count):
            own = stiffness - one[place] ** 2 * last[place] - other[place] ** 2 * second[place]
            change = -sums[place] * (flows[place] + units) * own / (own * own + least * least)
            score -= prices[place] * max(change, -useful[place])
            score -= caution * max(change - slack[place], 0.0)
        scores[number] = score


@inner
def _tabulate_columns(k: Kernel, c: Candidates) -> tuple[int, float]:
    """The columns that can move, side by side. Returns their number, and the present cost."""
    f, h, table, values = k.factors, k.hour, c.by_column, k.basis.state[k.updates.width :]
    reduced, down, up, count, cost = c.columns[0], c.columns[1], c.columns[2], 0, h.offset
    for j in range(len(h.cost)):
        cost += (h.cost[j] + h.quadratic[j] * values[j]) * values[j]
        if k.lower[j] == k.upper[j]:
            continue
        reduced[count] = h.cost[j] + 2 * h.quadratic[j] * values[j] + k.price[j]
        down[count], up[count] = k.lower[j] - values[j], k.upper[j] - values[j]
        fill(k.other_inputs, len(k.other_inputs), 0.0)
        add_inputs(k, j, 1.0)
        respond(f, k.updates, k.other_inputs, k.weights)
        c.columns[3, count] = 0.0
        for island in range(len(f.references)):
            c.columns[3, count] += k.weights[f.branches + island]
        for branch in range(f.branches):
            table[branch, count] = k.weights[branch]
        for element in range(len(f.element_branch)):
            branch = f.element_branch[element]
            flow = f.element_sign[element] * k.weights[branch] if branch >= 0 else 0.0
            table[f.branches + element, count] = k.other_inputs[element] + flow
        count += 1
    return count, cost


@inner
def _least_change(c: Candidates, reduced: Floats, count: int, enough: float) -> float:
    """Of the cost, if each column goes where it gains most.

    Any price on the balance gives a bound, so bisection seeks a better one until that is `enough`.
    """
    down, up, injects = c.columns[1], c.columns[2], c.columns[3]
    best, price, step = -math.inf, 0.0, 0.0
    for attempt in range(_BISECTIONS):
        change, surplus, size = 0.0, 0.0, 0.0
        for j in range(count):
            own, low, high = reduced[j] + price * injects[j], down[j], up[j]
            move = low if own > 0 else high
            change += own * move
            surplus += injects[j] * move
            size += abs(own)
        best = max(best, change)
        if best >= enough:
            break
        step = step / 2 if attempt else size / max(count, 1) / 2
        price += math.copysign(step, surplus)
    return best


@entry
def bound(
    k: Kernel, c: Candidates, chosen: Ints, rows: Ints, enough: float, bounds: Floats
) -> None:
    """For each candidate, a cost that it cannot go below: the Lagrangian at the present duals.

    `rows` are the binding ones, by case, of the intact grid and of single outages alone. A
    candidate changes them, and so the columns' prices. Each column then gains what it can.
    """
    f, count, sums, table, cases = k.factors, len(rows), c.sums, c.by_column, k.pool.case
    duals, last, flows, one = c.terms[0], c.terms[3], sums[count:], sums[2 * count :]
    reduced = k.heap_key
    _tabulate_all(k, c, rows)
    columns, cost = _tabulate_columns(k, c)
    for number in range(len(chosen)):
        candidate, total, through, diverted = chosen[number], cost, 0.0, 0.0
        stiffness, units = _sum_ends(k, c, candidate, count)
        copy(c.columns[0], reduced, columns)
        for place in range(count):
            own, case = stiffness - one[place] ** 2 * last[place], cases[rows[place]]
            if abs(own) <= 100 * c.least[candidate]:
                total = -math.inf
                break
            weight = -duals[place] * sums[place] / own
            total, through = total + weight * (flows[place] + units), through + weight
            diverted -= weight * one[place] * last[place]
            if diverted != 0 and (place + 1 == count or cases[rows[place + 1]] != case):
                add(reduced, diverted, table[k.cases.lost[case // 2]], columns)
                diverted = 0.0
        for place in range(c.member_start[candidate], c.member_start[candidate + 1]):
            element = c.member[place]
            if c.site[candidate] >= f.branches:
                add(reduced, through, table[f.branches + element], columns)
            else:
                add(reduced, through * f.element_sign[element], table[c.site[candidate]], columns)
        bounds[number] = total + _least_change(c, reduced, columns, enough - total)
