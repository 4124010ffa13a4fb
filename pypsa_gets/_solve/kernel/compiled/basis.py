"""The basis: its dense inverse, its duals, and a start from a basis that belonged to another LP."""

import math

from pypsa_gets._solve.kernel.compiled.flows import (
    add,
    advance,
    copy,
    dot,
    fill,
    respond,
    sensitivities,
    sparse_add,
    sparse_dot,
)
from pypsa_gets._solve.kernel.compiled.jit import Floats, entry, inner
from pypsa_gets._solve.kernel.compiled.state import HUGE, Basis, Kernel

_LEAST_PIVOT = 1e-6  # in a basis that is taken over
_LEAST_UPDATED = 24  # a smaller basis is inverted as quickly


@inner
def add_inputs(k: Kernel, column: int, factor: float) -> None:
    h = k.hour
    if column < len(h.cost) and h.column_outage[column] < 0:
        start, stop = h.term_start[column], h.term_start[column + 1]
        sparse_add(k.other_inputs, factor, h.term_input, h.term_weight, start, stop)


@inner
def find_response(k: Kernel, place: int) -> None:
    """Of the state to one marginal column."""
    fill(k.other_inputs, len(k.other_inputs), 0.0)
    add_inputs(k, k.basis.column[place], 1.0)
    respond(k.factors, k.updates, k.other_inputs, k.basis.responses[place])


@inner
def entries(k: Kernel, row: int, target: Floats) -> None:
    """A row's coefficients on the marginal columns."""
    b, pool, width = k.basis, k.pool, k.updates.width
    fill(target, b.size, 0.0)
    for term in range(pool.start[row], pool.stop[row]):
        place, weight = pool.term_place[term], pool.term_weight[term]
        if place < width:
            for p in range(b.size):
                target[p] += weight * b.responses[p, place]
        elif k.position[place - width] >= 0:
            target[k.position[place - width]] += weight


@inner
def combine(k: Kernel, factors: Floats, extra: int, target: Floats) -> None:
    """By column: the binding rows times their factors, less an `extra` row unless that is −1."""
    b, h, pool, weights, width = k.basis, k.hour, k.pool, k.weights, k.updates.width
    fill(weights, width + len(h.cost), 0.0)
    for i in range(b.size + (extra >= 0)):
        row, factor = (b.row[i], factors[i]) if i < b.size else (extra, -1.0)
        sparse_add(
            weights, factor, pool.term_place, pool.term_weight, pool.start[row], pool.stop[row]
        )
    sensitivities(k.factors, k.updates, weights, k.effects)
    for j in range(len(h.cost)):
        target[j] = weights[width + j]
        if h.column_outage[j] < 0:
            start, stop = h.term_start[j], h.term_start[j + 1]
            target[j] += sparse_dot(k.effects, h.term_input, h.term_weight, start, stop)


@inner
def _move_column(k: Kernel, source: int, target: int) -> None:
    b = k.basis
    b.column[target] = b.column[source]
    b.low[target] = b.low[source]
    b.high[target] = b.high[source]
    copy(b.responses[source], b.responses[target], k.updates.first_angle + k.updates.depth)


@inner
def shrink(k: Kernel, p: int, i: int) -> None:
    """Let go of one marginal column and one binding row. The last of each take their places."""
    b, inverse, last = k.basis, k.basis.inverse, k.basis.size - 1
    for other in range(b.size):
        if other != p:
            add(inverse[other], -inverse[other, i] / inverse[p, i], inverse[p], b.size)
    copy(inverse[last], inverse[p], b.size)
    for other in range(last):
        inverse[other, i] = inverse[other, last]
    k.position[b.column[last]] = p
    k.position[b.column[p]] = -1
    _move_column(k, last, p)
    b.row[i], b.dual[i], b.size = b.row[last], b.dual[last], last


@inner
def _invert(k: Kernel) -> None:
    """By Gauss-Jordan exchanges. Rows and columns that depend on the others leave the basis."""
    b, table, size = k.basis, k.tableau, k.basis.size
    row_of, kept = k.order, 0  # by column
    for i in range(size):
        entries(k, b.row[i], table[i])
        row_of[i] = -1
    for i in range(size):
        row, p, largest = table[i], -1, _LEAST_PIVOT
        for other in range(size):
            if row_of[other] < 0 and abs(row[other]) > largest:
                p, largest = other, abs(row[other])
        if p < 0:
            continue
        row_of[p], scale, row[p] = i, -1 / row[p], -1.0
        for other in range(size):
            row[other] *= scale
        for other in range(size):
            factor = table[other, p]
            if other != i and factor != 0:
                table[other, p] = 0.0
                add(table[other], factor, row, size)
    for p in range(size):
        k.position[b.column[p]] = -1
        if row_of[p] < 0:
            continue
        count = 0
        for other in range(size):
            if row_of[other] >= 0:
                b.inverse[kept, count] = table[row_of[p], other]
                count += 1
        k.by_row[kept], k.position[b.column[p]] = b.row[row_of[p]], kept
        if kept < p:
            _move_column(k, p, kept)
        kept += 1
    for i in range(kept):
        b.row[i] = int(k.by_row[i])
    b.size = kept


@inner
def _update_inverse(k: Kernel, s: int) -> None:
    """An update of the grid changes the rows of the intact grid by rank 1: Sherman-Morrison."""
    b, u, pool = k.basis, k.updates, k.pool
    moved, left, right, scale = k.by_row, k.by_column, k.tableau[0], 1.0
    for i in range(b.size):
        moved[i] = right[i] = 0.0
        for term in range(pool.start[b.row[i]], pool.stop[b.row[i]]):
            if pool.term_place[term] < u.width:
                moved[i] += pool.term_weight[term] * u.response[s, pool.term_place[term]]
    for p in range(b.size):
        left[p], angle = dot(b.inverse[p], moved, b.size), b.responses[p, u.first_angle + s]
        add(right, angle, b.inverse[p], b.size)
        scale += angle * left[p]
    for p in range(b.size):
        add(b.inverse[p], -left[p] / scale, right, b.size)


@inner
def _is_inverse(k: Kernel) -> bool:
    """Whether the inverse undoes the basis on one uneven vector, and is no nearly singular one."""
    b, probe, image, row = k.basis, k.tableau[0], k.by_row, k.by_column
    for p in range(b.size):
        probe[p] = 1 + (p * 7919 % 101) / 101
    for i in range(b.size):
        entries(k, b.row[i], row)
        image[i] = dot(row, probe, b.size)
    for p in range(b.size):
        own = b.inverse[p]
        is_bounded = dot(own, own, b.size) * _LEAST_PIVOT**2 < 1
        if not (is_bounded and abs(dot(own, image, b.size) - probe[p]) < 1e-9):
            return False
    return True


@inner
def piece_end(k: Kernel, column: int, value: float, direction: float) -> float:
    """The next breakpoint of a column's cost."""
    bound, step = k.upper[column] if direction > 0 else k.lower[column], k.step[column]
    if step == 0:
        return float(bound)
    end = direction * (math.floor(direction * value / step + 1e-4) + 1) * step
    return float(min(end, bound) if direction > 0 else max(end, bound))


@inner
def piece_cost(k: Kernel, column: int, one_end: float, other_end: float) -> float:
    return float(k.hour.cost[column] + k.hour.quadratic[column] * (one_end + other_end))


@inner
def find_duals(k: Kernel) -> None:
    """Let go of the rows whose duals are negative. Then price every column."""
    b, inverse = k.basis, k.basis.inverse
    while True:
        fill(b.dual, b.size, 0.0)
        for p in range(b.size):
            add(b.dual, -piece_cost(k, b.column[p], b.low[p], b.high[p]), inverse[p], b.size)
        worst, least = -1, -1e-7
        for i in range(b.size):
            if b.dual[i] < least and not k.pool.is_equality[b.row[i]]:
                worst, least = i, b.dual[i]
        if worst < 0:
            break
        leaving = 0
        for p in range(b.size):
            leaving = p if abs(inverse[p, worst]) > abs(inverse[leaving, worst]) else leaving
        shrink(k, leaving, worst)
    combine(k, b.dual, -1, k.price)


@inner
def place_columns(k: Kernel) -> bool:
    """Put each other column where its cost and its price want it. Returns whether one moved."""
    h, state, width, has_moved = k.hour, k.basis.state, k.updates.width, False
    for j in range(len(h.cost)):
        if k.position[j] >= 0:
            continue
        low, high, value, reduced = k.lower[j], k.upper[j], state[width + j], h.cost[j] + k.price[j]
        slack = 1e-7 + 1e-9 * abs(h.cost[j])
        if k.step[j] > 0:
            best = -reduced / (2 * h.quadratic[j])
            below = piece_end(k, j, min(max(best, low), high), -1.0)
            above = piece_end(k, j, below, 1.0)
            is_settled = abs(value - best) <= (k.step[j] + slack / h.quadratic[j]) / 2
            is_breakpoint = piece_end(k, j, piece_end(k, j, value, 1.0), -1.0) == value
            if not (is_settled and (is_breakpoint or value == high)):
                value = below if best - below < above - best else above
        elif abs(reduced) > slack:
            value = low if reduced > 0 else high
        elif abs(value) >= HUGE or low < value < high:
            value = low if low > -HUGE else high if high < HUGE else 0.0
        value = min(max(value, low), high)
        has_moved |= value != state[width + j]
        state[width + j] = value
    return has_moved


@inner
def take_over(k: Kernel) -> None:
    """Make the basis a valid start of the dual simplex method for the present LP."""
    b, h, u = k.basis, k.hour, k.updates
    for j in range(len(k.position)):
        k.position[j] = -1
    for j in range(len(h.cost)):
        low, high = max(h.lower[j], -HUGE), min(h.upper[j], HUGE)
        if h.column_branch[j] >= 0 and u.in_force[h.column_branch[j]] >= 0:
            low, high = max(low, 0.0), min(high, 0.0)
        k.lower[j], k.upper[j] = low, high
        k.step[j] = min(high - low, 1e4) / k.pieces if h.quadratic[j] > 0 else 0.0
    fill(k.other_inputs, len(k.other_inputs), 0.0)
    depth, is_updated = u.depth, b.depth >= 0 and b.size >= _LEAST_UPDATED
    for i in range(b.size):
        is_updated &= k.pool.case[b.row[i]] < 0
    for s in range(b.depth if b.depth >= 0 else depth, depth):
        u.depth = s + 1
        for p in range(b.size):
            add_inputs(k, b.column[p], 1.0)
            advance(u, b.responses[p], k.other_inputs, s)
            add_inputs(k, b.column[p], -1.0)
        if is_updated:
            _update_inverse(k, s)
    for p in range(b.size):
        j = b.column[p]
        k.position[j] = p
        if b.depth < 0:
            find_response(k, p)
        b.high[p] = piece_end(k, j, max(b.state[u.width + j], k.lower[j]), 1.0)
        b.low[p] = piece_end(k, j, b.high[p], -1.0)
    b.depth = u.depth
    if not (is_updated and _is_inverse(k)):
        _invert(k)


@inner
def find_marginal_columns(k: Kernel) -> float:
    """Move them until the binding rows hold. Returns the cost, which no valid dispatch is below."""
    b, h, u, pool, state = k.basis, k.hour, k.updates, k.pool, k.basis.state
    for i in range(b.size):
        start, stop = pool.start[b.row[i]], pool.stop[b.row[i]]
        activity = sparse_dot(state, pool.term_place, pool.term_weight, start, stop)
        k.by_row[i] = pool.bound[b.row[i]] - activity
    cost = h.offset
    for p in range(b.size):
        change, j = dot(b.inverse[p], k.by_row, b.size), b.column[p]
        state[u.width + j] += change
        add(state, change, b.responses[p], u.first_angle + u.depth)
        value = state[u.width + j]
        if h.quadratic[j] > 0:  # the chord lies above the curve
            cost += h.quadratic[j] * (b.high[p] - value) * (value - b.low[p])
    for j in range(len(h.cost)):
        cost += (h.cost[j] + h.quadratic[j] * state[u.width + j]) * state[u.width + j]
    return float(cost)


@entry
def copy_basis(k: Kernel, source: Basis, target: Basis) -> None:
    u = k.updates
    target.size, target.depth, target.objective = source.size, source.depth, source.objective
    copy(source.state, target.state, len(source.state))
    copy(source.inputs, target.inputs, len(source.inputs))
    for p in range(source.size):
        target.row[p] = source.row[p]
        target.dual[p] = source.dual[p]
        target.column[p] = source.column[p]
        k.pool.needed[source.row[p]] = k.pool.clock
        copy(source.inverse[p], target.inverse[p], source.size)
        copy(source.responses[p], target.responses[p], u.first_angle + source.depth)
