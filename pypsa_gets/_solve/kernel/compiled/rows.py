"""Each limit as a row on the state. This is the solver's one statement of the limits after outages.

    ±f′_l ≤ limit_l·size_l + overload_l     f′_l = f_l + f_k·R′_lk / (D − R′_kk) after losing k

Any other case puts its changes on the stack of updates, and pulls the flow's weight back through
them. What it takes from the injections, the other units of the island make up by their shares.

An interface's side is its row of the intact grid, with its flows and links as the case leaves them.
"""

import math

from pypsa_gets._solve.kernel.compiled.flows import (
    add,
    advance,
    copy,
    dot,
    fill,
    is_idle,
    pop_to,
    pull_back,
    push_close,
    push_open,
    push_weaken,
    respond,
    sensitivities,
    slot,
    sparse_add,
    sparse_dot,
)
from pypsa_gets._solve.kernel.compiled.jit import Floats, entry, inner
from pypsa_gets._solve.kernel.compiled.state import (
    BALANCE,
    BREAKER,
    CLOSE,
    FLOW,
    FULL,
    ISLAND,
    OPEN,
    OPTIMAL,
    PROGRAM,
    SINGULAR,
    Kernel,
)

_NOTHING = 1e-11  # a weight that is left out


@inner
def push_case(k: Kernel, case: int) -> bool:
    """False if it cuts something off. The caller pops the updates in either event."""
    f, u, c = k.factors, k.updates, k.cases
    for change in range(c.first[case], c.last[case]):
        site = c.site[change]
        if c.kind[change] == CLOSE:
            is_whole = push_close(f, u, site)
        elif c.kind[change] == OPEN:
            start, stop = c.member_start[change], c.member_start[change + 1]
            is_whole = push_open(f, u, site, c.member, start, stop)
        else:
            is_whole = c.growth[change] == 1 or push_weaken(f, u, site, c.growth[change])
        if not is_whole:
            return False
    return True


@inner
def rating_left(k: Kernel, case: int, branch: int) -> float:
    left, c = 1.0, k.cases
    for change in range(c.first[case], c.last[case]):
        if c.site[change] == branch:
            left *= c.left[change]
    return left


@inner
def moves_power(k: Kernel, case: int) -> bool:
    c, outage = k.cases, case // 2
    return bool(
        c.unit_start[outage] < c.unit_start[outage + 1] or c.has_controls[outage] * case % 2
    )


@inner
def _share_out(k: Kernel, outage: int, vector: Floats, is_transposed: bool) -> None:
    """Take each island's sum of changes from the units that are left, by their shares."""
    f, c, share, totals, sums = k.factors, k.cases, k.hour.share, k.by_island[0], k.by_island[1]
    fill(totals, len(totals), 0.0)
    fill(sums, len(sums), 0.0)
    for e in range(len(share)):
        if share[e] != 0 or vector[e] != 0:
            totals[f.island[f.element_bus[e]]] += share[e]
            sums[f.island[f.element_bus[e]]] += vector[e] * (share[e] if is_transposed else 1.0)
    for place in range(c.unit_start[outage], c.unit_start[outage + 1]):
        e = c.unit[place]
        totals[f.island[f.element_bus[e]]] -= share[e]
        sums[f.island[f.element_bus[e]]] -= vector[e] * share[e] * is_transposed
    for island in range(len(sums)):
        sums[island] = sums[island] / totals[island] if totals[island] > 1e-9 else 0.0
    for e in range(len(share)):
        if is_transposed or share[e] != 0:
            vector[e] -= sums[f.island[f.element_bus[e]]] * (1.0 if is_transposed else share[e])
    for place in range(c.unit_start[outage], c.unit_start[outage + 1] * (not is_transposed)):
        e = c.unit[place]
        vector[e] += sums[f.island[f.element_bus[e]]] * share[e]


@entry
def case_flows(k: Kernel, case: int) -> bool:
    """The state after an outage, into `other_state`. False if the case cuts something off."""
    f, u, c, h, b = k.factors, k.updates, k.cases, k.hour, k.basis
    depth, outage, state, inputs = u.depth, case // 2, k.other_state, b.inputs
    copy(b.state, state, u.first_angle + depth)
    if moves_power(k, case):
        inputs = k.other_inputs
        fill(inputs, len(inputs), 0.0)
        for place in range(c.unit_start[outage], c.unit_start[outage + 1]):
            inputs[c.unit[place]] = -b.inputs[c.unit[place]]
        for j in range(len(h.cost) * c.has_controls[outage] * (case % 2)):
            if h.column_outage[j] == outage:
                start, stop = h.term_start[j], h.term_start[j + 1]
                sparse_add(inputs, b.state[u.width + j], h.term_input, h.term_weight, start, stop)
        if dot(inputs, inputs, len(inputs)) > 0:  # a unit that is off changes nothing
            _share_out(k, outage, inputs, False)
            respond(f, u, inputs, k.weights)
            add(state, 1.0, k.weights, u.first_angle + depth)
        add(inputs, 1.0, b.inputs, len(inputs))
    is_whole = push_case(k, case)
    advance(u, state, inputs, depth)
    pop_to(u, depth)
    return is_whole


@inner
def _term(k: Kernel, place: int, weight: float) -> None:
    pool = k.pool
    if abs(weight) > _NOTHING:
        pool.term_place[pool.used], pool.term_weight[pool.used] = place, weight
        pool.used += 1


@inner
def _write_single(k: Kernel, row: int, lost: int) -> None:
    f, u, pool = k.factors, k.updates, k.pool
    branch, sign = pool.index[row], pool.sign[row]
    stiffness, factor = f.softness[lost] - u.diagonal[u.depth, lost], 0.0
    if abs(stiffness) > SINGULAR * abs(f.diagonal[lost]):
        if math.isnan(pool.base[row]):
            pool.base[row] = f.rows[slot(f, branch), lost]
        factor = pool.base[row]
        for s in range(u.depth):
            factor -= u.response[s, branch] * u.response[s, lost] / u.stiffness[s]
        factor /= stiffness
    _term(k, branch, sign)
    _term(k, lost, sign * factor)


@inner
def _put_flows(k: Kernel, index: int, sign: float) -> None:
    """Into `weights`: a branch, or the branches of an interface's side."""
    h, span = k.hour, 2 * (index - k.factors.branches)
    fill(k.weights, k.updates.width, 0.0)
    if span < 0:
        k.weights[index] = sign
    else:
        start, stop = h.side_start[span], h.side_start[span + 1]
        sparse_add(k.weights, sign, h.side_place, h.side_weight, start, stop)


@entry
def weigh_case(k: Kernel, case: int, index: int, sign: float, wants_effects: bool) -> bool:
    """A flow after an outage, as `weights` on the intact state and `other_inputs` on its inputs.

    `effects` are those of inputs that change after the outage.
    """
    f, u, h, span = k.factors, k.updates, k.hour, 2 * (index - k.factors.branches)
    depth, is_whole = u.depth, push_case(k, case)
    if wants_effects:
        _put_flows(k, index, sign)
        sensitivities(f, u, k.weights, k.effects)
        if span >= 0:
            start, stop = h.side_start[span + 1], h.side_start[span + 2]
            sparse_add(k.effects, sign, h.side_place, h.side_weight, start, stop)
        _share_out(k, case // 2, k.effects, True)
    _put_flows(k, index, sign)
    fill(k.other_inputs, len(k.other_inputs), 0.0)
    pull_back(u, k.weights, k.other_inputs, depth)
    pop_to(u, depth)
    return is_whole


@inner
def _write_case(k: Kernel, row: int) -> bool:
    u, c, h, pool, direct = k.updates, k.cases, k.hour, k.pool, k.other_inputs
    case, outage = pool.case[row], pool.case[row] // 2
    if not weigh_case(k, case, pool.index[row], pool.sign[row], moves_power(k, case)):
        return False
    for place in range(c.unit_start[outage], c.unit_start[outage + 1]):
        direct[c.unit[place]] -= k.effects[c.unit[place]]
    for place in range(u.first_angle + u.depth):
        if k.weights[place] != 0:
            _term(k, place, k.weights[place])
    for j in range(len(h.cost)):
        start, stop = h.term_start[j], h.term_start[j + 1]
        if h.column_outage[j] < 0:
            _term(k, u.width + j, sparse_dot(direct, h.term_input, h.term_weight, start, stop))
        elif h.column_outage[j] == outage and case % 2:
            _term(k, u.width + j, sparse_dot(k.effects, h.term_input, h.term_weight, start, stop))
    pool.bound[row] = -dot(direct, h.constant, len(h.share))
    return True


@inner
def _write_side(k: Kernel, row: int, side: int) -> bool:
    h, pool, branches = k.hour, k.pool, k.factors.branches
    if side >= len(h.side_row) or h.side_row[side] < 0 or pool.sign[row] < 0:
        return True
    if not _write_case(k, row):
        return False
    intact, sign = h.side_row[side], 2.0 * (side % 2) - 1
    pool.bound[row] += h.row_upper[intact] if sign > 0 else -h.row_lower[intact]
    for term in range(h.row_start[intact], h.row_start[intact + 1]):
        if h.row_place[term] >= branches:  # a link or the excess, which may have a term already
            place, weight = h.row_place[term] + k.updates.width - branches, h.row_weight[term]
            for other in range(pool.start[row], pool.used):
                if pool.term_place[other] == place:
                    pool.term_weight[other] += sign * weight
                    weight = 0.0
            _term(k, place, sign * weight)
    return True


@inner
def _write_outage(k: Kernel, row: int) -> bool:
    u, c, h, pool = k.updates, k.cases, k.hour, k.pool
    case, branch, outage = pool.case[row], pool.index[row], pool.case[row] // 2
    if not c.applies[outage] or not (case % 2 or c.has_remedy[outage]):
        return True
    if branch >= k.factors.branches:
        return _write_side(k, row, branch - k.factors.branches)
    limit = h.limit[case % 2, branch] * rating_left(k, case, branch)
    if limit == math.inf:
        return True
    lost = c.lost[outage]
    pool.bound[row] = 0.0
    if lost >= 0 and not (case % 2 and c.has_remedy[outage]):
        _write_single(k, row, lost)
    elif not _write_case(k, row):
        return False
    if h.overload_column[branch] >= 0:
        _term(k, u.width + h.overload_column[branch], -1.0)
    if h.size_column[branch] >= 0:
        _term(k, u.width + h.size_column[branch], -limit)
    else:
        pool.bound[row] += limit
    return True


@inner
def is_lifted(k: Kernel, index: int) -> bool:
    """Whether a row of the program belongs to a branch that is open."""
    branch = k.hour.row_branch[index]
    return bool(branch >= 0 and k.updates.in_force[branch] >= 0)


@inner
def _write(k: Kernel, row: int) -> bool:
    """A limit that does not hold at present gets no terms and no bound."""
    f, u, h, pool = k.factors, k.updates, k.hour, k.pool
    case, index, sign = pool.case[row], pool.index[row], pool.sign[row]
    low, high = -math.inf, math.inf
    pool.start[row] = pool.used
    if case == FLOW:
        low, high = h.flow_lower[index], h.flow_upper[index]
        _term(k, index, sign)
    elif case == BALANCE:
        low = high = 0.0
        _term(k, f.branches + index, sign)
    elif case == BREAKER and u.in_force[index] >= 0:
        low, high = -k.breaker_limit[index], k.breaker_limit[index]
        _term(k, u.first_angle + u.in_force[index], sign)
    elif case == PROGRAM and index < len(h.row_lower) and not is_lifted(k, index):
        low, high = h.row_lower[index], h.row_upper[index]
        for term in range(h.row_start[index], h.row_start[index + 1]):
            place = h.row_place[term]
            _term(
                k, place + (u.width - f.branches) * (place >= f.branches), sign * h.row_weight[term]
            )
    pool.bound[row], pool.is_equality[row] = high if sign > 0 else -low, low == high
    if case >= 0 and not _write_outage(k, row):
        return False
    pool.stop[row] = pool.used if pool.bound[row] < math.inf else pool.start[row]
    pool.version[row] = u.version
    return True


@entry
def refresh(k: Kernel) -> int:
    """Write the rows that are stale. When the terms run out of room, start them afresh."""
    pool, longest = k.pool, len(k.basis.state) + 2
    for _ in range(2):
        row = 0
        while row < pool.count and pool.used + longest <= len(pool.term_place):
            if pool.version[row] != k.updates.version and not _write(k, row):
                return ISLAND
            row += 1
        if row == pool.count:
            return OPTIMAL
        pool.used = 0
        k.updates.version += 1
    return FULL


@inner
def find_scales(k: Kernel) -> bool:
    """Into `across`: 1 / (D − R′_kk) by lost branch. False if an outage makes an island."""
    f, u = k.factors, k.updates
    diagonal = u.diagonal[u.depth]
    for lost in range(len(diagonal)):
        k.across[lost] = 0.0
        if f.outage_of[lost] >= 0:
            stiffness = f.softness[lost] - diagonal[lost]
            if abs(stiffness) > SINGULAR * abs(f.diagonal[lost]):
                k.across[lost] = 0.0 if k.cases.has_remedy[f.outage_of[lost]] else 1 / stiffness
            elif not is_idle(u, lost):
                return False
    return True
