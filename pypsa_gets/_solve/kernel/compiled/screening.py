"""Find the limits that a state breaks, and put the worst of them into the pool."""

import math

from pypsa_gets._solve.kernel.compiled.flows import (
    add,
    copy,
    fill,
    respond,
    response_to,
    slot,
    sparse_add,
    sparse_dot,
)
from pypsa_gets._solve.kernel.compiled.jit import entry, inner
from pypsa_gets._solve.kernel.compiled.rows import (
    case_flows,
    find_scales,
    is_lifted,
    moves_power,
    rating_left,
    refresh,
)
from pypsa_gets._solve.kernel.compiled.state import (
    BALANCE,
    BREAKER,
    FLOW,
    FULL,
    ISLAND,
    PROGRAM,
    TOLERANCE,
    Kernel,
)

_SLIGHT = 0.004  # of a limit: an update that moves a flow less is first bounded, and not computed


@inner
def _note(k: Kernel, case: int, index: int, value: float, low: float, high: float) -> None:
    """Keep a broken limit, with its side as the sign of its excess. The slightest makes room."""
    excess = max(value - high, low - value)
    if not excess > 3 * TOLERANCE + 1e-10 * abs(value):
        return
    place, excesses = k.found, k.found_excess
    if place == len(excesses):
        place = 0
        for other in range(len(excesses)):
            place = other if abs(excesses[other]) < abs(excesses[place]) else place
        if abs(excesses[place]) >= excess:
            return
    else:
        k.found += 1
    k.found_case[place], k.found_index[place] = case, index
    excesses[place] = excess if value > high else -excess


@inner
def _row_value(k: Kernel, row: int) -> float:
    """Of one of the program's rows, on the intact grid."""
    h, branches, value = k.hour, k.factors.branches, 0.0
    for term in range(h.row_start[row], h.row_start[row + 1]):
        place = h.row_place[term]
        place += (k.updates.width - branches) * (place >= branches)
        value += h.row_weight[term] * k.basis.state[place]
    return value


@inner
def screen_intact(k: Kernel) -> None:
    f, u, h, state = k.factors, k.updates, k.hour, k.basis.state
    for island in range(len(f.references)):
        _note(k, BALANCE, island, state[f.branches + island], 0.0, 0.0)
    if k.found:  # flows mean little while the reference buses make up the balance
        return
    for branch in range(f.branches):
        if not h.flow_lower[branch] <= state[branch] <= h.flow_upper[branch]:
            _note(k, FLOW, branch, state[branch], h.flow_lower[branch], h.flow_upper[branch])
    for s in range(u.depth):
        if u.in_force[u.site[s]] == s:
            limit = k.breaker_limit[u.site[s]]
            _note(k, BREAKER, u.site[s], state[u.first_angle + s], -limit, limit)
    for row in range(len(h.row_lower)):
        value = _row_value(k, row)
        if not (h.row_lower[row] <= value <= h.row_upper[row] or is_lifted(k, row)):
            _note(k, PROGRAM, row, value, h.row_lower[row], h.row_upper[row])


@inner
def _room(k: Kernel, stage: int, branch: int, left: float) -> float:
    """What a branch may carry after an outage, with the overload that is paid for."""
    h, state, first = k.hour, k.basis.state, k.updates.width
    room = h.limit[stage, branch] * left
    if h.size_column[branch] >= 0 and room < math.inf:
        room *= state[first + h.size_column[branch]]
    if h.overload_column[branch] >= 0:
        room += state[first + h.overload_column[branch]]
    return float(room)


@inner
def _screen_branch(k: Kernel, branch: int, room: float) -> None:
    """Against every single outage. Slight updates are left out first, and their most is allowed."""
    f, u, row, across = k.factors, k.updates, k.other_state, k.across
    flow, moved = k.basis.state[branch], k.by_row
    copy(f.rows[slot(f, branch)], row, f.branches)
    for is_exact in (False, True):
        doubt = 0.0
        for s in range(u.depth):
            most = abs(u.response[s, branch]) * moved[s]
            if (most <= _SLIGHT * room) == is_exact:
                add(row, -u.response[s, branch] / u.stiffness[s], u.response[s], f.branches)
            elif not is_exact:
                doubt += most
        row[branch], count = 0.0, 0
        for lost in range(f.branches):
            count += abs(flow + row[lost] * across[lost]) > room - doubt
        if count == 0:
            return
    worst, peak = -1, 0.0
    for lost in range(f.branches):
        after = flow + row[lost] * across[lost]
        outage = f.outage_of[lost]
        if (
            abs(after) > abs(peak)
            and lost != branch
            and outage >= 0
            and not k.cases.has_remedy[outage]
        ):
            worst, peak = outage, after
    if worst >= 0:
        _note(k, 2 * worst + 1, branch, peak, -room, room)


@inner
def _screen_singles(k: Kernel) -> None:
    """A bound from each branch's strongest outages spares most branches the look at all."""
    f, u, state, across, moved = k.factors, k.updates, k.basis.state, k.across, k.by_row
    others, doubts, ratio = k.peaks[0], k.peaks[1], 0.0
    fill(others, f.branches, 0.0)
    fill(doubts, f.branches, 0.0)
    for lost in range(f.branches):
        across[lost] *= state[lost]
        if across[lost] == 0:
            continue
        if f.left[lost] > 0:
            own = state[lost] + u.diagonal[u.depth, lost] * across[lost]
            room = _room(k, 1, lost, f.left[lost])
            _note(k, 2 * f.outage_of[lost] + 1, lost, own, -room, room)
        if abs(across[lost]) <= f.usual_angle[lost]:
            ratio = max(ratio, abs(across[lost]) / f.usual_angle[lost])
            continue
        row = f.rows[slot(f, lost)]
        for branch in range(f.branches):
            others[branch] = max(others[branch], abs(row[branch] * across[lost]))
    for s in range(u.depth):
        z, most = u.response[s], 0.0
        for lost in range(f.branches):
            most = max(most, abs(z[lost] * across[lost]))
        moved[s] = most = most / abs(u.stiffness[s])
        for branch in range(f.branches):
            doubts[branch] += abs(z[branch]) * most
    for branch in range(f.branches):
        room, flow = _room(k, 1, branch, 1.0), state[branch]
        peak = abs(flow) + max(others[branch], ratio * f.weaker[branch])
        for place in range(f.strongest.shape[1]):
            change = f.strongest_response[branch, place] * across[f.strongest[branch, place]]
            peak = max(peak, abs(flow + change))
        if peak + doubts[branch] > room:
            _screen_branch(k, branch, room)


@inner
def _note_side(k: Kernel, case: int, side: int, change: float) -> None:
    """An interface's side, to whose sum an outage adds `change`."""
    h, row = k.hour, k.hour.side_row[side]
    value = (2.0 * (side % 2) - 1) * _row_value(k, row) + change
    limit = h.row_upper[row] if side % 2 else -h.row_lower[row]
    _note(k, case, k.factors.branches + side, value, -math.inf, limit)


@inner
def _screen_sides(k: Kernel) -> None:
    """Each against its worst single outage. `across` is as `_screen_singles` left it."""
    f, h, response = k.factors, k.hour, k.other_state
    for side in range(len(h.side_row)):
        if h.side_row[side] < 0:
            continue
        start, stop = h.side_start[2 * side], h.side_start[2 * side + 1]
        response_to(f, k.updates, h.side_place, h.side_weight, start, stop, response)
        worst, most = -1, 0.0
        for lost in range(f.branches):
            if response[lost] * k.across[lost] > most:
                worst, most = lost, response[lost] * k.across[lost]
        if worst >= 0:
            _note_side(k, 2 * f.outage_of[worst] + 1, side, most)


@inner
def _screen_sides_in(k: Kernel, case: int) -> None:
    """After `case_flows`."""
    h, place, weight = k.hour, k.hour.side_place, k.hour.side_weight
    for side in range(len(h.side_row)):
        if h.side_row[side] < 0:
            continue
        start, stop = h.side_start[2 * side], h.side_start[2 * side + 1]
        change = sparse_dot(k.other_state, place, weight, start, stop)
        change -= sparse_dot(k.basis.state, place, weight, start, stop)
        if moves_power(k, case):
            start, stop = stop, h.side_start[2 * side + 2]
            change += sparse_dot(k.other_inputs, place, weight, start, stop)
            change -= sparse_dot(k.basis.inputs, place, weight, start, stop)
        _note_side(k, case, side, change)


@inner
def _screen_apart(k: Kernel) -> bool:
    """The cases that take a power flow each. False if one would cut something off."""
    c, after, branches = k.cases, k.other_state, k.factors.branches
    for stage in range(2):
        for branch in range(branches):
            k.peaks[stage, branch] = _room(k, stage, branch, 1.0)
    for case in c.apart:
        if not case_flows(k, case):
            return False
        rooms, least = k.peaks[case % 2], 1.0
        for change in range(c.first[case], c.last[case]):
            least *= c.left[change]
        for branch in range(branches):
            if abs(after[branch]) > rooms[branch] * least:
                room = _room(k, case % 2, branch, rating_left(k, case, branch))
                _note(k, case, branch, after[branch], -room, room)
        _screen_sides_in(k, case)
    return True


@inner
def screen_outages(k: Kernel, is_thorough: bool) -> bool:
    """False if some outage would cut something off. It may stop at the first kind that fails."""
    if k.hour.limit.shape[1] == 0:
        return True
    if not find_scales(k):
        return False
    _screen_singles(k)
    _screen_sides(k)
    return len(k.cases.apart) == 0 or (k.found > 0 and not is_thorough) or _screen_apart(k)


@inner
def _pool_found(k: Kernel) -> int:
    """Make rows of what was found."""
    pool = k.pool
    if pool.count + k.found > len(pool.case):
        return FULL
    for place in range(k.found):
        row = pool.count
        pool.case[row], pool.index[row] = k.found_case[place], k.found_index[place]
        pool.sign[row] = 1.0 if k.found_excess[place] > 0 else -1.0
        pool.version[row], pool.needed[row], pool.base[row] = -1, pool.clock, math.nan
        pool.count += 1
    return refresh(k)


@entry
def find_flows(k: Kernel) -> None:
    """The inputs and the state, from the columns."""
    h, b, first = k.hour, k.basis, k.updates.width
    copy(h.constant, b.inputs, len(h.constant))
    for j in range(len(h.cost)):
        if b.state[first + j] != 0 and h.column_outage[j] < 0:
            start, stop = h.term_start[j], h.term_start[j + 1]
            sparse_add(b.inputs, b.state[first + j], h.term_input, h.term_weight, start, stop)
    respond(k.factors, k.updates, b.inputs, b.state)


@entry
def screen(k: Kernel, outages_alone: bool) -> int:
    """Add rows for broken limits: those of the intact grid, or if none is, those after outages."""
    k.found = 0
    if not outages_alone:
        screen_intact(k)
    if k.found == 0 and not screen_outages(k, outages_alone):
        return ISLAND
    return _pool_found(k)
