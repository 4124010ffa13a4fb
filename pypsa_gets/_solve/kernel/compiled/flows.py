"""Flows from inputs, and sensitivities from weights on flows, under a stack of updates.

The voltage law is C·(X·f + δ) = 0, for cycles C, reactances X and angle offsets δ. Send the
injections along a spanning tree, as flows t. Loop flows then make the law hold:

    f = t + R·(X·t + δ)            R = −Cᵀ·(C·X·Cᵀ)⁻¹·C, which is symmetric

An action is a vector a of signs on the branch ends that it moves. Its breaker opens to the angle α
that stops the power through it, aᵀf + p, where p is what the units on busbar 2 inject:

    z = R·a     d = aᵀz − D     α = −(aᵀf + p) / d     f′ = f + z·α     R′ = R − z·zᵀ / d

D is 0 for a breaker, and 1 / ((ρ − 1)·x) for a branch whose reactance grows ρ times. Each α is kept
as one more entry of the state. So closing a breaker is the same update, with a on that entry.
"""

import math

from pypsa_gets._solve.kernel.compiled.jit import Floats, Ints, entry, inner
from pypsa_gets._solve.kernel.compiled.state import SINGULAR, Factors, Updates


@inner
def fill(vector: Floats, count: int, value: float) -> None:
    for k in range(count):
        vector[k] = value


@inner
def copy(source: Floats, target: Floats, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@inner
def add(target: Floats, factor: float, source: Floats, count: int) -> None:
    for k in range(count):
        target[k] += factor * source[k]


@inner
def dot(one: Floats, other: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    return total


@inner
def sparse_dot(vector: Floats, places: Ints, weights: Floats, start: int, stop: int) -> float:
    total = 0.0
    for k in range(start, stop):
        total += weights[k] * vector[places[k]]
    return total


@inner
def sparse_add(
    target: Floats, factor: float, places: Ints, weights: Floats, start: int, stop: int
) -> None:
    for k in range(start, stop):
        target[places[k]] += factor * weights[k]


@inner
def apply_response(f: Factors, vector: Floats) -> None:
    """Replace offsets by R times them."""
    loops, start, sign = f.loops, f.cycle_start, f.cycle_sign
    fill(loops, len(loops), 0.0)
    for branch in range(f.branches):
        if vector[branch] != 0:
            sparse_add(loops, -vector[branch], f.cycle_in, sign, start[branch], start[branch + 1])
    ends, rows, values = f.lower_start, f.lower_row, f.lower_value
    for k in range(len(loops)):
        if loops[k] != 0:
            sparse_add(loops, -loops[k], rows, values, ends[k], ends[k + 1])
    ends, rows, values = f.upper_start, f.upper_row, f.upper_value
    for k in range(len(loops) - 1, -1, -1):
        loops[k] *= f.upper_inverse[k]
        sparse_add(loops, -loops[k], rows, values, ends[k], ends[k + 1])
    for branch in range(f.branches):
        vector[branch] = sparse_dot(loops, f.cycle_out, sign, start[branch], start[branch + 1])


@inner
def slot(f: Factors, branch: int) -> int:
    """Where a branch's row of R stands in `f.rows`, until the next is asked for."""
    place = f.slot_of[branch]
    if place < 0:
        place = f.next_slot
        f.next_slot = (place + 1) % len(f.slot_owner)
        if f.slot_owner[place] >= 0:
            f.slot_of[f.slot_owner[place]] = -1
        f.slot_owner[place], f.slot_of[branch] = branch, place
        row = f.rows[place]
        fill(row, f.branches, 0.0)
        row[branch] = 1.0
        apply_response(f, row)
        f.diagonal[branch] = row[branch]
    return int(place)


@inner
def advance(u: Updates, state: Floats, inputs: Floats, first: int) -> None:
    """Take a state through the updates from `first` on."""
    for s in range(first, u.depth):
        through = sparse_dot(state, u.term_place, u.term_sign, u.term_start[s], u.term_start[s + 1])
        for k in range(u.member_start[s], u.member_start[s + 1]):
            through += inputs[u.member[k]]
        state[u.first_angle + s] = 0.0
        add(state, -through / u.stiffness[s], u.response[s], u.first_angle + s + 1)


@inner
def pull_back(u: Updates, weights: Floats, effects: Floats, first: int) -> None:
    """The transpose of `advance`: weights on the state, as weights on what it was before."""
    for s in range(u.depth - 1, first - 1, -1):
        worth = -dot(u.response[s], weights, u.first_angle + s + 1) / u.stiffness[s]
        u.worth[s], weights[u.first_angle + s] = worth, 0.0
        sparse_add(weights, worth, u.term_place, u.term_sign, u.term_start[s], u.term_start[s + 1])
        for k in range(u.member_start[s], u.member_start[s + 1]):
            effects[u.member[k]] += worth


@inner
def respond(f: Factors, u: Updates, inputs: Floats, state: Floats) -> None:
    """The state that some inputs give."""
    elements, buses = len(f.element_bus), len(f.island)
    power, offsets, bus_of = f.by_bus, f.by_branch, f.element_bus
    for bus in range(buses):
        power[bus] = inputs[elements + bus]
    for element in range(elements):
        power[bus_of[element]] += inputs[element]
    fill(state, f.branches, 0.0)
    for k in range(len(f.tree_bus) - 1, -1, -1):
        state[f.tree_branch[k]] = f.tree_sign[k] * power[f.tree_bus[k]]
        power[f.tree_parent[k]] += power[f.tree_bus[k]]
    for island in range(len(f.references)):
        state[f.branches + island] = power[f.references[island]]
    for branch in range(f.branches):
        offsets[branch] = f.reactance[branch] * state[branch] + inputs[elements + buses + branch]
    apply_response(f, offsets)
    add(state, 1.0, offsets, f.branches)
    advance(u, state, inputs, 0)


@inner
def sensitivities(f: Factors, u: Updates, weights: Floats, effects: Floats) -> None:
    """How a weighted sum of the state moves with each input. It uses up the weights."""
    elements, buses = len(f.element_bus), len(f.island)
    worth, by_offset, bus_of = f.by_bus, f.by_branch, f.element_bus
    fill(effects, elements, 0.0)
    pull_back(u, weights, effects, 0)
    copy(weights, by_offset, f.branches)
    apply_response(f, by_offset)
    for branch in range(f.branches):
        effects[elements + buses + branch] = by_offset[branch]
        weights[branch] += f.reactance[branch] * by_offset[branch]
    for island in range(len(f.references)):
        worth[f.references[island]] = weights[f.branches + island]
    for k in range(len(f.tree_bus)):
        worth[f.tree_bus[k]] = worth[f.tree_parent[k]] + f.tree_sign[k] * weights[f.tree_branch[k]]
    for bus in range(buses):
        effects[elements + bus] = worth[bus]
    for element in range(elements):
        effects[element] += worth[bus_of[element]]


@inner
def response_to(
    f: Factors, u: Updates, places: Ints, signs: Floats, start: int, stop: int, target: Floats
) -> float:
    """R′·a into `target`. Returns the size of aᵀR·a's diagonal, against which 0 is judged."""
    fill(target, u.width, 0.0)
    size = 0.0
    for k in range(start, stop):
        if places[k] < f.branches:
            add(target, signs[k], f.rows[slot(f, places[k])], f.branches)
            size += abs(f.diagonal[places[k]])
    for s in range(u.depth):
        along = sparse_dot(u.response[s], places, signs, start, stop)
        add(target, -along / u.stiffness[s], u.response[s], u.first_angle + s + 1)
    return size


@inner
def _push(f: Factors, u: Updates, site: int, holder: int, softness: float) -> bool:
    """Complete the update whose terms are written. `holder` is in force at the site afterwards."""
    s = u.depth
    start, stop, z = u.term_start[s], u.term_start[s + 1], u.response[s]
    size = response_to(f, u, u.term_place, u.term_sign, start, stop, z)
    stiffness = sparse_dot(z, u.term_place, u.term_sign, start, stop) - softness
    if not abs(stiffness) > SINGULAR * size:
        return False
    z[u.first_angle + s], u.stiffness[s] = 1.0, stiffness
    before, after = u.diagonal[s], u.diagonal[s + 1]
    for branch in range(len(after)):
        after[branch] = before[branch] - z[branch] * z[branch] / stiffness
    u.site[s], u.replaced[s], u.in_force[site] = site, u.in_force[site], holder
    u.depth = s + 1
    return True


@inner
def _begin(u: Updates, place: int) -> None:
    """An update on one entry of the state."""
    s, k = u.depth, u.term_start[u.depth]
    u.term_place[k], u.term_sign[k], u.term_start[s + 1] = place, 1.0, k + 1
    u.member_start[s + 1], u.lone[s, 0], u.lone[s, 1] = u.member_start[s], -1, -1


@inner
def push_open(f: Factors, u: Updates, site: int, members: Ints, start: int, stop: int) -> bool:
    """Open a branch, or move some elements to busbar 2. False if that makes an island."""
    s = u.depth
    _begin(u, site)
    if site < f.branches:
        u.lone[s, 0] = site
        return _push(f, u, site, s, 0.0)
    u.term_start[s + 1] = u.term_start[s]
    for k in range(start, stop):
        element = members[k]
        u.member[u.member_start[s + 1]] = element
        u.member_start[s + 1] += 1
        if f.element_branch[element] >= 0:
            u.term_place[u.term_start[s + 1]] = f.element_branch[element]
            u.term_sign[u.term_start[s + 1]] = f.element_sign[element]
            u.term_start[s + 1] += 1
    first = f.first_element[site - f.branches]
    if stop - start == 1:
        u.lone[s, 0] = f.element_branch[members[start]]
    if stop - start == f.first_element[site - f.branches + 1] - first - 1:
        u.lone[s, 1] = f.element_branch[first]
    return _push(f, u, site, s, 0.0)


@inner
def push_close(f: Factors, u: Updates, site: int) -> bool:
    """Close a site's breaker, if it is open."""
    if u.in_force[site] < 0:
        return True
    _begin(u, u.first_angle + u.in_force[site])
    return _push(f, u, site, -1, 0.0)


@inner
def is_idle(u: Updates, branch: int) -> bool:
    """Whether it is open or has an end on a busbar of its own, so that its loss changes nothing."""
    for s in range(u.depth):
        if u.in_force[u.site[s]] == s and (u.lone[s, 0] == branch or u.lone[s, 1] == branch):
            return True
    return False


@inner
def push_weaken(f: Factors, u: Updates, branch: int, growth: float) -> bool:
    """Let a branch's reactance grow so many times. Infinity takes the branch away."""
    if is_idle(u, branch):
        return True
    _begin(u, branch)
    softness = 0.0 if growth == math.inf else 1 / ((growth - 1) * f.reactance[branch])
    return _push(f, u, branch, -1, softness)


@entry
def pop_to(u: Updates, depth: int) -> None:
    for s in range(u.depth - 1, depth - 1, -1):
        u.in_force[u.site[s]] = u.replaced[s]
    u.depth = depth


@entry
def switch(f: Factors, u: Updates, site: int, members: Ints, is_open: bool) -> bool:
    """Put a site into another state. False if that makes an island."""
    u.version += 1
    return push_close(f, u, site) and (
        not is_open or push_open(f, u, site, members, 0, len(members))
    )


@entry
def find_strongest(f: Factors) -> None:
    """One pass over R, after which most branches can be screened by a few of its entries."""
    count, sizes = f.strongest.shape[1], f.by_branch
    fill(sizes, f.branches, 0.0)  # the least that each branch's list holds
    for lost in range(f.branches):
        if f.outage_of[lost] < 0:
            continue
        row = f.rows[slot(f, lost)]
        angle = f.usual_angle[lost] / max(abs(f.softness[lost] - row[lost]), 1e-300)
        f.usual_angle[lost] = angle
        for branch in range(f.branches):
            size = abs(row[branch]) * angle * (branch != lost)
            f.weaker[branch] = max(f.weaker[branch], min(size, sizes[branch]))
            if size <= sizes[branch]:
                continue
            which, response, k = f.strongest[branch], f.strongest_response[branch], count - 1
            while k > 0 and abs(response[k - 1]) * f.usual_angle[which[k - 1]] < size:
                which[k], response[k] = which[k - 1], response[k - 1]
                k -= 1
            which[k], response[k] = lost, row[branch]
            sizes[branch] = abs(response[count - 1]) * f.usual_angle[which[count - 1]]
