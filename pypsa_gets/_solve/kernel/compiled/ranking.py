"""What each candidate action would do to the binding rows, with the dispatch held.

In the grid of each row's case, a candidate a opens to α = −p / s, where p is the power through its
breaker and s = aᵀR′a. The row moves by α·aᵀR′w, for its weights w. Its dual prices that. All three
are sums over the candidate's branch ends, so a table by branch serves every candidate.
"""

import math

from pypsa_gets._solve.kernel.compiled.flows import add, fill, pop_to, response_to, slot, sparse_dot
from pypsa_gets._solve.kernel.compiled.jit import Floats, Ints, Matrix, Record, entry, inner
from pypsa_gets._solve.kernel.compiled.rows import case_flows, push_case
from pypsa_gets._solve.kernel.compiled.state import SINGULAR, Kernel

_PARTS = (
    4  # of the table for each row: R′w, the flows of its case, and that case's last two updates
)


class Candidates(Record):
    """Actions by site, and room to rank them."""

    site: Ints
    member_start: Ints
    member: Ints  # an open branch has its second end
    stiffness: Floats  # aᵀR·a, or NaN until it is needed
    least: Floats  # the stiffness below which the action makes an island
    table: Matrix  # branches × columns
    sums: Floats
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
        response_to(f, u, pool.index, pool.sign, row, row + 1, k.weights)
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

    A row's relief counts up to a share `relief` of its limit. `c.terms[0]` holds the rows' duals.
    """
    f, u, pool, state = k.factors, k.updates, k.pool, k.basis.state
    count, sums = len(rows), c.sums
    prices, useful, slack, last, second = c.terms[0], c.terms[1], c.terms[2], c.terms[3], c.terms[4]
    for place, row in enumerate(rows):
        _tabulate_row(k, c, row, place, count)
        start, stop = pool.start[row], pool.stop[row]
        slack[place] = pool.bound[row] - sparse_dot(
            state, pool.term_place, pool.term_weight, start, stop
        )
        size = (
            abs(pool.bound[row])
            if pool.case[row] < 0
            else abs(c.table[pool.index[row], count + place])
        )
        useful[place] = relief * (size if size > 1e-6 else math.inf)
    first = _PARTS * count
    _tabulate(c, first, state)
    for s in range(u.depth):
        _tabulate(c, first + 1 + s, u.response[s])
    for number, candidate in enumerate(chosen):
        if math.isnan(c.stiffness[candidate]):
            _find_stiffness(k, c, candidate)
        fill(sums, first + 1 + u.depth, 0.0)
        units = 0.0
        for place in range(c.member_start[candidate], c.member_start[candidate + 1]):
            element = c.member[place]
            units += k.basis.inputs[element]
            if f.element_branch[element] >= 0:
                add(
                    sums,
                    f.element_sign[element],
                    c.table[f.element_branch[element]],
                    first + 1 + u.depth,
                )
        stiffness, score = c.stiffness[candidate], 0.0
        for s in range(u.depth):
            stiffness -= sums[first + 1 + s] ** 2 / u.stiffness[s]
        least, widest = c.least[candidate], 2 * k.breaker_limit[c.site[candidate]]
        if abs(stiffness) <= least or abs(sums[first] + units) > widest * abs(stiffness):
            scores[number] = -math.inf
            continue
        flows, one, other = sums[count:], sums[2 * count :], sums[3 * count :]
        for place in range(count):
            own = stiffness - one[place] ** 2 * last[place] - other[place] ** 2 * second[place]
            change = -sums[place] * (flows[place] + units) * own / (own * own + least * least)
            score -= prices[place] * max(change, -useful[place])
            score -= caution * max(change - slack[place], 0.0)
        scores[number] = score
