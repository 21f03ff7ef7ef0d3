"""The mean recursion and its reverse pass, given the gains: `v = y - d - z'x`, `x += k v`.

One member's cells form a chain in which each step waits for the last. So members advance together,
one in each of `lanes`; spare lanes repeat the last member. A table holds what each lane's current
slot needs, lane beside lane, and is refilled only when that slot changes.
"""

from torchdns.kernels.arrays import Array, Gains, Path, Problem
from torchdns.kernels.compiler import Size, at, inner, kernel, matrix, vector
from torchdns.kernels.rows import add_product, add_scaled, assign, subtract_product

# A table is `(series + states, 2 states + 1, lanes)`. A series' row has its gain, its design and
# its precision, and a state's row has its transition. Where a field varies, a slot is a date.


@inner
def _fill(table: Array, lane: int, b: int, s: int, problem: Problem, gains: Gains) -> None:
    A, Z, row = problem.transition, problem.design, at(b, len(gains.slot))
    series, n = Z.shape[2:]
    bA, tA, bZ, tZ = at(b, len(A)), at(s, A.shape[1]), at(b, len(Z)), at(s, Z.shape[1])
    for i in range(series):
        w = table[i, 2 * n, lane] = gains.precision[s, row, i]
        for j in range(n):
            table[i, j, lane] = gains.gain[s, row, i, j] if w != 0.0 else 0.0
            table[i, n + j, lane] = Z[bZ, tZ, i, j]
    for j in range(n):
        for k in range(n):
            table[series + j, k, lane] = A[bA, tA, j, k]


@kernel
def forward(
    size: Size, lanes: Size, problem: Problem, gains: Gains, path: Path, table: Array
) -> None:
    n, width = len(size), len(lanes)
    y, _, c, _, _, d, _, x0, _ = problem
    slot, log_scale = gains.slot, gains.log_scale
    totals, log_likelihoods, means, errors = path
    dates, series = y.shape[1:]
    x, start, before = matrix(size, lanes), matrix(size, lanes), matrix(size, lanes)
    v, weighted, squares, scales = vector(lanes), vector(lanes), vector(lanes), vector(lanes)

    for group in range(len(errors)):
        first, changes = group * width, gains.changes[at(group, len(gains.changes))]
        assign(lanes, totals[group], 0.0)
        for t in range(dates):
            tc, td = at(t, c.shape[1]), at(t, d.shape[1])
            if changes[t]:
                for lane in range(width):
                    row = at(first + lane, len(slot))
                    scales[lane] = log_scale[slot[row, t], row]
                    if t == 0 or slot[row, t] != slot[row, t - 1]:
                        _fill(table, lane, first + lane, slot[row, t], problem, gains)
            if t < 2 or c.shape[1] > 1:
                for lane in range(width):
                    bc, bx = at(first + lane, len(c)), at(first + lane, len(x0))
                    for j in range(n):
                        start[j, lane] = c[bc, tc, j] if t > 0 else x0[bx, 0, j]
            assign(lanes, squares, 0.0)
            for j in range(n):
                assign(lanes, x[j], start[j])
            if t > 0:
                for j in range(n):
                    for k in range(n):
                        add_product(lanes, x[j], table[series + j, k], before[k])
            for i in range(series):
                if len(y) == 1 and len(d) == 1:
                    assign(lanes, v, y[0, t, i] - d[0, td, i] if y[0, t, i] == y[0, t, i] else 0.0)
                else:
                    for lane in range(width):
                        value = y[at(first + lane, len(y)), t, i]
                        offset = d[at(first + lane, len(d)), td, i]
                        v[lane] = value - offset if value == value else 0.0
                for j in range(n):
                    subtract_product(lanes, v, table[i, n + j], x[j])
                for j in range(n):
                    add_product(lanes, x[j], table[i, j], v)
                assign(lanes, errors[group, t, i], v)
                assign(lanes, weighted, 0.0)
                add_product(lanes, weighted, table[i, 2 * n], v)
                add_product(lanes, squares, weighted, v)
            for j in range(n):
                assign(lanes, before[j], x[j])
                assign(lanes, means[group, t, j], x[j])
            assign(lanes, v, scales)
            add_scaled(lanes, v, -0.5, squares)
            assign(lanes, log_likelihoods[group, t], v)
            add_scaled(lanes, totals[group], 1.0, v)


@kernel
def backward(
    size: Size,
    lanes: Size,
    problem: Problem,
    gains: Gains,
    path: Path,
    d_log_likelihoods: Array,
    d_means: Array,
    d_gain: Array,
    d_variance: Array,
    gradient: Problem,
    table: Array,
    sums: Array,
) -> None:
    """Add to `gradient`, `d_gain` and `d_variance`. An empty array is a gradient not in use.

    `r` is the gradient of `x`, and `sums`, which comes as zeros, that of `table`. Each cell's `x`
    is rebuilt from the one after it, not stored.
    """
    n, width = len(size), len(lanes)
    dy, dA, dc, _, dZ, dd, _, dx0, _ = gradient
    slot, means, errors = gains.slot, path.means, path.errors
    members, dates, series = len(d_log_likelihoods), errors.shape[1], errors.shape[2]
    x, r = matrix(size, lanes), matrix(size, lanes)
    later, d_start = matrix(size, lanes), matrix(size, lanes)
    weight, weighted, dv = vector(lanes), vector(lanes), vector(lanes)

    for group in range(len(errors)):
        first, changes = group * width, gains.changes[at(group, len(gains.changes))]
        for j in range(n):
            assign(lanes, r[j], 0.0)
            assign(lanes, d_start[j], 0.0)
            assign(lanes, x[j], means[group, dates - 1, j])
        for t in range(dates - 1, -1, -1):
            if t == dates - 1 or changes[t + 1]:
                for lane in range(width):
                    row = at(first + lane, len(slot))
                    if t == dates - 1 or slot[row, t] != slot[row, t + 1]:
                        _fill(table, lane, first + lane, slot[row, t], problem, gains)
            if t == dates - 1 or d_log_likelihoods.shape[1] > 1 or len(d_means):
                for lane in range(width):
                    b = first + lane
                    own = d_log_likelihoods[at(b, members), at(t, d_log_likelihoods.shape[1])]
                    weight[lane] = own if b < members else 0.0
                    for j in range(n if b < len(d_means) else 0):
                        r[j, lane] += d_means[b, t, j]

            for i in range(series - 1, -1, -1):
                v, w = errors[group, t, i], table[i, 2 * n]
                assign(lanes, weighted, 0.0)
                assign(lanes, dv, 0.0)
                add_product(lanes, weighted, w, v)
                subtract_product(lanes, dv, weight, weighted)
                # Twice the gradient of the error's variance.
                subtract_product(lanes, sums[i, 2 * n], dv, weighted)
                subtract_product(lanes, sums[i, 2 * n], weight, w)
                for j in range(n):
                    add_product(lanes, dv, table[i, j], r[j])
                    subtract_product(lanes, x[j], table[i, j], v)
                for j in range(n):
                    add_product(lanes, sums[i, j], r[j], v)
                    subtract_product(lanes, sums[i, n + j], dv, x[j])
                    subtract_product(lanes, r[j], table[i, n + j], dv)
                if len(dd):
                    for lane in range(width):
                        dd[at(first + lane, len(dd)), at(t, dd.shape[1]), i] -= dv[lane]
                if len(dy):
                    for lane in range(width):
                        dy[at(first + lane, len(dy)), t, i] += dv[lane]

            if t > 0:
                for j in range(n):
                    add_scaled(lanes, d_start[j], 1.0, r[j])
                    assign(lanes, later[j], r[j])
                    assign(lanes, r[j], 0.0)
                    assign(lanes, x[j], means[group, t - 1, j])
                for j in range(n):
                    for k in range(n):
                        add_product(lanes, r[k], table[series + j, k], later[j])
                        add_product(lanes, sums[series + j, k], later[j], x[k])
            if t == 1 or dc.shape[1] > 1:
                for j in range(n):
                    for lane in range(width):
                        dc[at(first + lane, len(dc)), at(t, dc.shape[1]), j] += d_start[j, lane]
                    assign(lanes, d_start[j], 0.0)
            if changes[t]:
                for lane in range(width):
                    b, row = first + lane, at(first + lane, len(slot))
                    if t == 0 or slot[row, t] != slot[row, t - 1]:
                        _empty(sums, lane, b, slot[row, t], d_gain, d_variance, dA, dZ)
        for lane in range(width):
            for j in range(n):
                dx0[at(first + lane, len(dx0)), 0, j] += r[j, lane]


@inner
def _empty(
    sums: Array, lane: int, b: int, s: int, d_gain: Array, d_variance: Array, dA: Array, dZ: Array
) -> None:
    row, (series, n) = at(b, d_gain.shape[1]), dZ.shape[2:]
    bA, tA, bZ, tZ = at(b, len(dA)), at(s, dA.shape[1]), at(b, len(dZ)), at(s, dZ.shape[1])
    for i in range(series):
        d_variance[s, row, i] += 0.5 * sums[i, 2 * n, lane]
        sums[i, 2 * n, lane] = 0.0
        for j in range(n):
            d_gain[s, row, i, j] += sums[i, j, lane]
            dZ[bZ, tZ, i, j] += sums[i, n + j, lane]
            sums[i, j, lane] = sums[i, n + j, lane] = 0.0
    for j in range(n):
        for k in range(n):
            dA[bA, tA, j, k] += sums[series + j, k, lane]
            sums[series + j, k, lane] = 0.0
