"""The market's recursions, a date at a time. `models/parts/market.py` defines and explains them."""

import math
from typing import NamedTuple

from torchdns.kernels import market_rules as k
from torchdns.kernels.arrays import Array
from torchdns.kernels.compiler import inner, kernel, row_of
from torchdns.kernels.market_rules import Market, Memory, Rules

Three = tuple[float, float, float]


class Cells(NamedTuple):
    """Scratch space: one date's values, by maturity."""

    residuals: Array
    changes: Array
    paired: Array
    repeated: Array
    squares: Array
    own_squares: Array


@kernel
def read(
    yields: Array,
    loadings: Array,
    rules: Rules,
    memories: Memory,
    rows: Market,
    cells: Cells,
    ordered: Array,
) -> None:
    """Fill `rows`, `(members × dates, width)`, and move `memories` on, `(members, width)`."""
    for b in range(len(yields)):
        Z, memory = loadings[b], row_of(memories, b)
        factors = _fit_curve(Z, memory, cells.residuals)
        for j in range(k.RECENT_MOVES):
            ordered[j] = 0.0
        for j in range(k.RECENT_MOVES):
            _replace(ordered, 0.0, memory.recent_moves[j])
        for t in range(yields.shape[1]):
            y, row = yields[b, t], row_of(rows, b * yields.shape[1] + t)
            steps = memory.empty_rows[0] + 1
            noise_step = _count_time(rules, memory, row)
            floor = _expect_variances(rules, memory, row, noise_step, len(Z))
            _expect_shapes(Z, memory, row, factors, cells.residuals)
            usual, goes_on = _size_up_changes(y, rules, memory, cells, ordered)
            moves = _fit_moves(Z, rules, memory, cells, usual * steps)
            _measure_jumps(y, Z, rules, row, moves, steps, floor, memory.dates[0] > 0)
            weight = _follow_quotes(y, Z, rules, memory, cells, usual, noise_step)
            memory.alarm[0] *= k.ALARM_KEPT * goes_on
            memory.alarm[0] += min(1 / weight - 1, k.MOST_ALARM)

            factors, quoted = _fit_curve(Z, memory, cells.residuals), memory.empty_rows[0] == 0
            time = quoted * steps * rules.months * math.log(0.5)
            for sums, life in ((memory.fast_sums, k.FAST), (memory.slow_sums, k.SLOW)):
                _sum_squares(sums, goes_on * math.exp(time / life), Z, cells, moves, weight, steps)
            trust = quoted / (1 + _largest(memory.doubts))
            for sums, life in ((memory.factor_sums, k.MEAN), (memory.lasting_sums, k.LASTING)):
                kept = goes_on * math.exp(time / life)
                for j in range(4):
                    sums[j] = kept * sums[j] + trust * (factors[j - 1] if j else 1.0)


@inner
def _count_time(rules: Rules, memory: Memory, row: Market) -> float:
    months, _, rate = rules
    ahead = months * memory.empty_rows[0]
    beyond = max(ahead - k.FREE_MONTHS, 0.0)
    remaining = math.exp(-2 * rate * beyond) if beyond else 1.0
    counted = ahead - beyond + ((1 - remaining) / (2 * rate) if rate else beyond)
    widening = 1 + k.WIDENING * math.sqrt(counted)
    row.widening[0], row.lowest[0] = widening * (1 + memory.alarm[0]), memory.lowest[0]
    row.follows_quotes[0], row.ready[0] = ahead == 0, memory.dates[0] >= k.LEAST_DATES
    reverting = min(max(ahead + months - k.FREE_MONTHS, 0.0), months)
    row.reverting[0] = -math.expm1(-rate * reverting) if reverting else 0.0
    return widening * remaining


@inner
def _expect_variances(
    rules: Rules, memory: Memory, row: Market, noise_step: float, m: int
) -> float:
    floor = 0.0
    for speed, sums in ((1, memory.slow_sums), (0, memory.fast_sums)):
        for j in range(9):
            row.factor_covariances[9 * speed + j] = _ratio(sums[1 + j], sums[0])
        row.short_variances[speed], count, squares = _ratio(sums[10], sums[0]), 0.0, 0.0
        for i in range(m):
            count, squares = count + sums[12 + i], squares + sums[12 + m + i]
        if speed:
            floor = k.FLOOR * _ratio(sums[11], count) if sums[11] > 0 else k.TICK**2 * rules.months
        for i in range(m):
            own = sums[12 + m + i] + k.BORROWED * _ratio(squares, count)
            row.residual_variances[speed * m + i] = own / (sums[12 + i] + k.BORROWED) + floor
            row.elapsed[i] = memory.elapsed[i] + noise_step
    return floor


@inner
def _expect_shapes(Z: Array, memory: Memory, row: Market, last: Three, residuals: Array) -> None:
    longest, least, at_longest = 0, math.inf, 0.0
    for i in range(len(Z)):
        row.last_residuals[i] = residuals[i]
        if memory.ever_seen[i] and Z[i, 1] < least:
            longest, least = i, Z[i, 1]
    recent, lasting, doubt = (
        memory.factor_sums,
        memory.lasting_sums,
        _largest(memory.doubts),
    )
    for j in range(3):
        row.last_factors[j] = last[j]
        row.usual_factors[j] = last[j] + (_ratio(recent[1 + j], recent[0]) - last[j]) / (1 + doubt)
        gap = k.RETURN * (_ratio(lasting[1 + j], lasting[0]) - last[j])
        row.resting_factors[j], at_longest = last[j] + gap, at_longest + gap * Z[longest, j]
    row.resting_factors[0] -= at_longest


@inner
def _size_up_changes(
    y: Array, rules: Rules, memory: Memory, cells: Cells, ordered: Array
) -> tuple[float, bool]:
    for i in range(len(y)):
        seen = y[i] == y[i]
        cells.changes[i] = y[i] - memory.quotes[i] if seen else 0.0
        cells.paired[i], cells.repeated[i] = (
            seen * memory.last_row_seen[i],
            seen * memory.ever_seen[i],
        )
        cells.squares[i] = cells.repeated[i] * cells.changes[i] ** 2 / (memory.elapsed[i] + 1)
    recent, largest, before = memory.recent_moves, _largest(cells.squares), _median(ordered)
    if largest > 0:
        _replace(ordered, recent[0], largest)
        for j in range(1, k.RECENT_MOVES):
            recent[j - 1] = recent[j]
        recent[-1] = largest
    usual, is_sure = _median(ordered), recent[-1 - k.FIRST_MOVES] > 0
    return usual, is_sure or not rules.strictness * before > usual


@inner
def _fit_moves(Z: Array, rules: Rules, memory: Memory, cells: Cells, usual: float) -> Three:
    known = pairs = first = second = 0.0
    shared = cells.own_squares  # Free until the quotes are followed.
    for i in range(len(Z)):
        shared[i] = rules.strictness * cells.paired[i] * cells.changes[i] ** 2
        known, pairs = known + memory.ever_seen[i], pairs + cells.paired[i]
        first, second = max(first, shared[i]), max(second, min(first, shared[i]))
    for i in range(len(Z)):
        alone = _ratio(shared[i], max(usual, 4 * second))
        shared[i] = cells.changes[i] / math.sqrt(alone) if alone > 1 else cells.changes[i]
    ridge = k.RIDGE + k.RIDGE_FOR_GAPS * (1 - pairs / max(known, 1.0))
    moves = _least_squares(shared, cells.paired, Z, ridge)
    for j in range(3):
        memory.moved[j] += moves[j]
    return moves


@inner
def _measure_jumps(
    y: Array,
    Z: Array,
    rules: Rules,
    row: Market,
    moves: Three,
    steps: float,
    floor: float,
    begun: bool,
) -> None:
    both, C = row.factor_covariances, row.jump_covariances
    for j in range(9):
        C[j] = (both[j] + both[9 + j]) / 2 * row.widening[0] * steps + floor * (j % 4 == 0)
    distance = _dot(moves, _solve((C[0], C[4], C[8]), (C[1], C[2], C[5]), moves))
    share = _ratio(max(rules.strictness * distance - 1, 0.0), distance)
    for j in range(9):
        C[j] = share * moves[j // 3] * moves[j % 3]
    for i in range(len(y)):
        error = y[i] - _dot(Z[i], row.last_factors) - _dot(Z[i], moves) - row.last_residuals[i]
        variance = (row.residual_variances[i] + row.residual_variances[len(y) + i]) / 2
        excess = rules.strictness * error**2 - variance * row.elapsed[i]
        row.jump_variances[i] = excess if begun and excess > 0 else 0.0


@inner
def _follow_quotes(
    y: Array, Z: Array, rules: Rules, memory: Memory, cells: Cells, usual: float, noise_step: float
) -> float:
    """Returns the date's weight."""
    quoted, largest = False, 1.0
    for i in range(len(y)):
        along = _dot(Z[i], memory.moved)
        own_move = cells.changes[i] - (along - memory.moved_at_quote[i])
        own = cells.own_squares[i] = cells.repeated[i] * own_move**2 / (memory.elapsed[i] + 1)
        memory.elapsed[i] += noise_step
        if y[i] == y[i]:
            excess = max(_ratio(rules.strictness * max(cells.squares[i], own), usual), 1.0)
            memory.quotes[i], memory.moved_at_quote[i], memory.elapsed[i] = y[i], along, 0.0
            memory.ever_seen[i], memory.doubts[i] = 1.0, excess - 1
            quoted, largest = True, max(largest, excess)
            if excess == 1 and memory.dates[0] + 1 >= k.LEAST_DATES:
                memory.lowest[0] = min(memory.lowest[0], y[i])
    for i in range(len(y) if quoted else 0):
        memory.last_row_seen[i] = y[i] == y[i]
    memory.dates[0] += quoted
    memory.empty_rows[0] = 0.0 if quoted else memory.empty_rows[0] + 1
    return 1 / largest


@inner
def _sum_squares(
    sums: Array, kept: float, Z: Array, cells: Cells, moves: Three, weight: float, steps: float
) -> None:
    m, steepest, short, total = len(Z), 0.0, 0.0, 0.0
    for i in range(m):
        sums[12 + i] = kept * sums[12 + i] + cells.repeated[i]
        sums[12 + m + i] = kept * sums[12 + m + i] + weight * cells.own_squares[i]
        total += cells.squares[i]
        if cells.paired[i] * Z[i, 1] > steepest:
            steepest, short = Z[i, 1], cells.changes[i]
    for j in range(9):
        sums[1 + j] = kept * sums[1 + j] + weight / steps * moves[j // 3] * moves[j % 3]
    sums[0], sums[11] = kept * sums[0] + (steepest > 0), kept * sums[11] + weight * total
    sums[10] = kept * sums[10] + weight / steps * short**2


@inner
def _fit_curve(Z: Array, memory: Memory, residuals: Array) -> Three:
    for i in range(len(Z)):
        residuals[i] = memory.quotes[i] + (_dot(Z[i], memory.moved) - memory.moved_at_quote[i])
    factors = _least_squares(residuals, memory.ever_seen, Z, k.RIDGE)
    for i in range(len(Z)):
        residuals[i] = (residuals[i] - _dot(Z[i], factors)) * memory.ever_seen[i]
    return factors


@inner
def _replace(ordered: Array, old: float, new: float) -> None:
    """Keep the recent moves in ascending order."""
    place = 0
    for j in range(k.RECENT_MOVES - 1):
        place += ordered[j] < old
    while place + 1 < k.RECENT_MOVES and ordered[place + 1] < new:
        ordered[place], place = ordered[place + 1], place + 1
    while place > 0 and ordered[place - 1] > new:
        ordered[place], place = ordered[place - 1], place - 1
    ordered[place] = new


@inner
def _median(ordered: Array) -> float:
    """The lower median of the positive values."""
    count = 0
    for j in range(k.RECENT_MOVES):
        count += ordered[j] > 0
    return ordered[k.RECENT_MOVES - 1 - count // 2]


@inner
def _least_squares(values: Array, used: Array, Z: Array, ridge: float) -> Three:
    n = s = c = ss = sc = cc = y = sy = cy = 0.0
    for i in range(len(Z)):
        w, slope, hump, value = used[i], Z[i, 1], Z[i, 2], values[i] * used[i]
        n, s, c, y = n + w, s + w * slope, c + w * hump, y + value
        ss, sc, cc = ss + w * slope * slope, sc + w * slope * hump, cc + w * hump * hump
        sy, cy = sy + slope * value, cy + hump * value
    return _solve((max(n, 1.0), ss + ridge, cc + ridge), (s, c, sc), (y, sy, cy))


@inner
def _solve(diagonal: Three, across: Three, right: Three) -> Three:
    """For a positive definite matrix, whose other cells are (0, 1), (0, 2) and (1, 2)."""
    p, q = across[0] / diagonal[0], across[1] / diagonal[0]
    pivot, cross = diagonal[1] - p * across[0], across[2] - p * across[1]
    r, second = cross / pivot, right[1] - p * right[0]
    z = (right[2] - q * right[0] - r * second) / (diagonal[2] - q * across[1] - r * cross)
    y = second / pivot - r * z
    return right[0] / diagonal[0] - p * y - q * z, y, z


@inner
def _largest(values: Array) -> float:
    largest = 0.0
    for i in range(len(values)):
        largest = max(largest, values[i])
    return largest


@inner
def _dot(left: Array | Three, right: Array | Three) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inner
def _ratio(total: float, weight: float) -> float:
    return total / weight if weight != 0 else total
