"""The dual simplex method in the space of the columns, with rows that enter only when broken.

Each pivot takes the worst broken limit and raises its price. Columns that become cheaper than that
price move to their next breakpoint, a whole merit order at a time, until one of them or a row that
lets go mends the rest. The cost only rises, so a trial ends as soon as it reaches its cut-off.
"""

import math

from pypsa_gets._solve.kernel.compiled.basis import (
    combine,
    copy_basis,
    entries,
    find_duals,
    find_marginal_columns,
    find_response,
    piece_cost,
    piece_end,
    place_columns,
    shrink,
    take_over,
)
from pypsa_gets._solve.kernel.compiled.flows import add, dot, fill, pop_to, sparse_dot
from pypsa_gets._solve.kernel.compiled.jit import entry, inner
from pypsa_gets._solve.kernel.compiled.rows import find_scales, refresh
from pypsa_gets._solve.kernel.compiled.screening import find_flows, screen
from pypsa_gets._solve.kernel.compiled.state import (
    CUT_OFF,
    FAILED,
    FULL,
    HUGE,
    INFEASIBLE,
    ISLAND,
    OPTIMAL,
    TOLERANCE,
    Kernel,
)

_LEAST_PIVOT = 1e-8
_HARRIS = 1e-9  # added to each reduced cost, so that the largest pivot wins a tie
_PIVOTS_PER_INVERSE = 100
_NONE = -(2**40)


@inner
def _sift(k: Kernel, place: int, count: int) -> None:
    keys, columns = k.heap_key, k.heap_column
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += child + 1 < count and keys[child + 1] < keys[child]
        if keys[child] >= keys[place]:
            return
        keys[place], keys[child] = keys[child], keys[place]
        columns[place], columns[child] = columns[child], columns[place]
        place = child


@inner
def _ratio(k: Kernel, column: int) -> float:
    """The price at which a column starts to move against the broken limit."""
    value, slope = k.basis.state[k.updates.width + column], k.slope[column]
    direction = 1.0 if slope > 0 else -1.0
    end = piece_end(k, column, value, direction)
    if direction * (end - value) <= 0:
        return math.inf
    reduced = direction * (piece_cost(k, column, value, end) + k.price[column])
    return float((max(reduced, 0.0) + _HARRIS) / abs(slope))


@inner
def _ratio_test(k: Kernel, excess: float, place: int) -> int:
    """The column that enters at `place`, or −1 − the row that lets go. Moves the duals on."""
    b, state, width, count = k.basis, k.basis.state, k.updates.width, 0
    chosen, step = _NONE, math.inf
    for i in range(b.size):
        if k.by_row[i] > _LEAST_PIVOT and not k.pool.is_equality[b.row[i]]:
            ratio = (max(b.dual[i], 0.0) + _HARRIS) / k.by_row[i]
            if ratio < step:
                chosen, step = -1 - i, ratio
    for j in range(len(k.hour.cost)):
        if abs(k.slope[j]) > _LEAST_PIVOT and k.position[j] < 0:
            k.heap_key[count], k.heap_column[count] = _ratio(k, j), j
            count += k.heap_key[count] < step
    for parent in range(count // 2 - 1, -1, -1):
        _sift(k, parent, count)
    while count and k.heap_key[0] < step:
        j = k.heap_column[0]
        value = state[width + j]
        end = piece_end(k, j, state[width + j], k.slope[j] / abs(k.slope[j]))
        excess -= k.slope[j] * (end - value)
        if excess < TOLERANCE / 2:
            chosen, step = j, k.heap_key[0]
            b.low[place], b.high[place] = min(value, end), max(value, end)
            break
        state[width + j] = end
        k.heap_key[0] = _ratio(k, j)
        _sift(k, 0, count)
    if chosen != _NONE:
        step -= _HARRIS / (abs(k.slope[chosen]) if chosen >= 0 else k.by_row[-1 - chosen])
        add(b.dual, -step, k.by_row, b.size)
        add(k.price, -step, k.slope, len(k.hour.cost))
        b.dual[b.size] = step
    return chosen


@inner
def _exchange(k: Kernel, p: int, column: int) -> None:
    """Make a column the marginal one at place p."""
    b, pool, inverse, width = k.basis, k.pool, k.basis.inverse, k.updates.width
    b.column[p], k.position[column], own = column, p, k.by_column
    find_response(k, p)
    fill(own, b.size, 0.0)
    for i in range(b.size):
        for term in range(pool.start[b.row[i]], pool.stop[b.row[i]]):
            place = pool.term_place[term]
            effect = b.responses[p, place] if place < width else 1.0 * (place - width == column)
            own[i] += pool.term_weight[term] * effect
    pivot_row, scale = inverse[p], 1 / dot(inverse[p], own, b.size)
    for i in range(b.size):
        pivot_row[i] *= scale
    for other in range(b.size):
        if other != p:
            add(inverse[other], -dot(inverse[other], own, b.size), pivot_row, b.size)


@inner
def _pivot(k: Kernel, broken: int, excess: float) -> bool:
    """Mend a row of the pool, or the marginal column at −1 − `broken`. False if nothing can."""
    b, inverse, size, width = k.basis, k.basis.inverse, k.basis.size, k.updates.width
    fill(k.by_row, size, 0.0)
    if broken >= 0:
        p = size
        entries(k, broken, k.by_column)
        for other in range(size):
            add(k.by_row, k.by_column[other], inverse[other], size)
    else:
        p, j = -1 - broken, b.column[-1 - broken]
        is_above = b.state[width + j] > b.high[p]
        add(k.by_row, 1.0 if is_above else -1.0, inverse[p], size)
        b.state[width + j], k.position[j] = b.high[p] if is_above else b.low[p], -1
    combine(k, k.by_row, max(broken, -1), k.slope)
    chosen = _ratio_test(k, excess, p)
    if chosen == _NONE:
        return False
    if broken >= 0:  # the row comes in with its slack for a marginal column, which then leaves
        for other in range(size):
            inverse[other, size], inverse[size, other] = 0.0, -k.by_row[other]
        inverse[size, size], b.row[size], b.column[size] = 1.0, broken, len(k.position) - 1
        b.size, k.pool.needed[broken] = size + 1, k.pool.clock
    if chosen >= 0:
        _exchange(k, p, chosen)
    else:
        shrink(k, p, -1 - chosen)
    return True


@inner
def _worst(k: Kernel, seed: int) -> tuple[int, float]:
    """The most broken limit, as `_pivot` takes it. A seed blurs the choice, which ends cycles."""
    b, pool, state = k.basis, k.pool, k.basis.state
    worst, worst_excess, best = _NONE, 0.0, 0.0
    for broken in range(-b.size, pool.count):
        if broken < 0:
            p = -1 - broken
            value = state[k.updates.width + b.column[p]]
            excess = max(value - b.high[p], b.low[p] - value)
            score = excess / math.sqrt(dot(b.inverse[p], b.inverse[p], b.size))
        else:
            start, stop = pool.start[broken], pool.stop[broken]
            value = sparse_dot(state, pool.term_place, pool.term_weight, start, stop)
            excess = value - pool.bound[broken]
            score = excess = abs(excess) if pool.is_equality[broken] else excess
        if excess > TOLERANCE + 3e-11 * abs(value):
            score = 1.0 + (broken * 7919 + seed * 104729) ** 2 % 1009 if seed else score
            if score > best:
                worst, worst_excess, best = broken, excess, score
    return worst, worst_excess


@inner
def _face(k: Kernel, row: int) -> bool:
    """Turn a broken equality to the side that it is broken on. False if the row binds already."""
    b, pool = k.basis, k.pool
    for i in range(b.size):
        if b.row[i] == row:
            return False
    start, stop = pool.start[row], pool.stop[row]
    if sparse_dot(b.state, pool.term_place, pool.term_weight, start, stop) < pool.bound[row]:
        pool.sign[row], pool.bound[row] = -pool.sign[row], -pool.bound[row]
        for term in range(start, stop):
            pool.term_weight[term] = -pool.term_weight[term]
    return True


@inner
def _verdict(k: Kernel) -> int:
    """An answer counts only if its duals price the marginal columns, and none has run away."""
    b, h = k.basis, k.hour
    for p in range(b.size):
        cost = piece_cost(k, b.column[p], b.low[p], b.high[p])
        if not abs(cost + k.price[b.column[p]]) <= 1e-6 + 1e-7 * abs(cost):
            return FAILED
    for j in range(len(h.cost)):
        if not abs(b.state[k.updates.width + j]) < HUGE:
            return FAILED
    return OPTIMAL


@entry
def solve(k: Kernel, cutoff: float) -> int:
    """From the present basis, which any change of the hour, topology or remedies may precede."""
    b, h = k.basis, k.hour
    k.pool.clock += 1
    status = refresh(k) if find_scales(k) else ISLAND
    usual = 200 + 4 * len(h.row_lower) + k.factors.branches
    age, pivots = _PIVOTS_PER_INVERSE, 0
    for _ in range(20 * usual):
        if status != OPTIMAL:
            return status
        if age >= _PIVOTS_PER_INVERSE + b.size * (pivots > 0):
            take_over(k)
            find_duals(k)
            place_columns(k)
            age = 0
        find_flows(k)
        b.objective = find_marginal_columns(k)
        if b.objective >= cutoff:
            return CUT_OFF
        broken, excess = _worst(k, pivots if pivots > usual else 0)
        if broken >= 0 and not _face(k, broken):  # rounding has crept into the inverse
            age += _PIVOTS_PER_INVERSE // 4
        elif broken != _NONE:
            if b.size + 2 > len(b.row):
                return FULL
            if not _pivot(k, broken, excess):
                return INFEASIBLE
            age, pivots = age + 1, pivots + 1
            k.pivots += 1
        else:
            find_flows(k)
            status = screen(k, False)
            if status == OPTIMAL and k.found == 0:
                size = b.size
                find_duals(k)
                if not place_columns(k) and size == b.size:
                    return _verdict(k)
    return FAILED


@inner
def _tidy(k: Kernel) -> None:
    """Drop the rows that were needed longer ago than the mean. The kept basis's stay."""
    pool, kept, count, mean = k.pool, k.kept, 0, 0.0
    for i in range(kept.size):
        pool.needed[kept.row[i]] = pool.clock + 1
    for row in range(pool.count):
        mean += min(pool.needed[row], pool.clock) / pool.count
    for row in range(pool.count):
        if pool.needed[row] <= mean + 0.5:
            continue
        for i in range(kept.size):
            kept.row[i] = count if kept.row[i] == row else kept.row[i]
        pool.case[count] = pool.case[row]
        pool.index[count] = pool.index[row]
        pool.sign[count] = pool.sign[row]
        pool.base[count], pool.needed[count] = pool.base[row], pool.needed[row]
        count += 1
    pool.count = count
    k.updates.version += 1


@entry
def restore(k: Kernel, depth: int, most_rows: int) -> None:
    """Back to the kept basis and its topology."""
    if k.updates.depth != depth:
        pop_to(k.updates, depth)
        k.updates.version += 1
    if k.pool.count > most_rows + 3 * k.kept.size:
        _tidy(k)
    copy_basis(k, k.kept, k.basis)
