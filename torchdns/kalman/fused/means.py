"""The mean recursion and its reverse pass, given the gains: `v = y - d - z'x`, `x += k v`.

One member's cells form a chain in which each step waits for the last. So members that share their
gains advance together, one in each of `lanes`; spare lanes repeat the last member.
"""

from torchdns.kalman.fused.arrays import Gains, Path, Problem
from torchdns.kalman.fused.compiler import Array, Size, kernel, matrix, vector
from torchdns.kalman.fused.rows import add_product, add_scaled, dot


@kernel
def forward(size: Size, lanes: Size, problem: Problem, gains: Gains, path: Path) -> None:
    n, width = len(size), len(lanes)
    y, A, c, _, Z, d, _, x0, _ = problem
    slot, gain, precision, log_scale, _ = gains
    log_likelihoods, means, errors = path
    members, dates, series = len(means), y.shape[1], y.shape[2]
    x, before = matrix(size, lanes), matrix(size, lanes)
    v, weighted, squares = vector(lanes), vector(lanes), vector(lanes)

    for group in range(len(errors)):
        first = group * width
        bA, bZ, row = min(first, len(A) - 1), min(first, len(Z) - 1), min(first, len(slot) - 1)
        for t in range(dates):
            s = slot[row, t]
            tA, tc = min(t, A.shape[1] - 1), min(t, c.shape[1] - 1)
            tZ, td = min(t, Z.shape[1] - 1), min(t, d.shape[1] - 1)
            for lane in range(width):
                squares[lane] = 0.0
                bx, bc = min(first + lane, len(x0) - 1), min(first + lane, len(c) - 1)
                for j in range(n):
                    x[j, lane] = c[bc, tc, j] if t > 0 else x0[bx, 0, j]
            if t > 0:
                for j in range(n):
                    for k in range(n):
                        add_scaled(lanes, x[j], A[bA, tA, j, k], before[k])
            for i in range(series):
                w = precision[row, s, i]
                if w == 0.0:
                    continue
                for lane in range(width):
                    by, bd = min(first + lane, len(y) - 1), min(first + lane, len(d) - 1)
                    v[lane], weighted[lane] = y[by, t, i] - d[bd, td, i], 0.0
                for j in range(n):
                    add_scaled(lanes, v, -Z[bZ, tZ, i, j], x[j])
                for j in range(n):
                    add_scaled(lanes, x[j], gain[row, s, i, j], v)
                add_scaled(lanes, weighted, w, v)
                add_product(lanes, squares, weighted, v)
                for lane in range(width):
                    errors[group, t, i, lane] = v[lane]
            for lane in range(width):
                b = min(first + lane, members - 1)
                log_likelihoods[b, t] = log_scale[row, s] - 0.5 * squares[lane]
                for j in range(n):
                    means[b, t, j] = before[j, lane] = x[j, lane]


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
) -> None:
    """Add to `gradient`, `d_gain` and `d_variance`. An empty array is a gradient not in use.

    `r` is the gradient of `x`. Each cell's `x` is rebuilt from the one after it, not stored.
    """
    n, width = len(size), len(lanes)
    A, Z = problem.transition, problem.design
    dy, dA, dc, _, dZ, dd, _, dx0, _ = gradient
    slot, gain, precision, _, _ = gains
    _, means, errors = path
    members, dates, series = len(means), errors.shape[1], errors.shape[2]
    x, r, later = matrix(size, lanes), matrix(size, lanes), matrix(size, lanes)
    weight, v, dv = vector(lanes), vector(lanes), vector(lanes)

    for group in range(len(errors)):
        first = group * width
        bA, bZ, row = min(first, len(A) - 1), min(first, len(Z) - 1), min(first, len(slot) - 1)
        for lane in range(width):
            for j in range(n):
                r[j, lane], x[j, lane] = 0.0, means[min(first + lane, members - 1), dates - 1, j]
        for t in range(dates - 1, -1, -1):
            s = slot[row, t]
            tA, tc = min(t, A.shape[1] - 1), min(t, dc.shape[1] - 1)
            tZ, td = min(t, Z.shape[1] - 1), min(t, dd.shape[1] - 1)
            total_weight = 0.0
            for lane in range(width):
                b = first + lane
                weight[lane] = d_log_likelihoods[b, t] if b < members else 0.0
                total_weight += weight[lane]
                if b < len(d_means):
                    for j in range(n):
                        r[j, lane] += d_means[b, t, j]

            for i in range(series - 1, -1, -1):
                w = precision[row, s, i]
                if w == 0.0:
                    continue
                for lane in range(width):
                    v[lane], dv[lane] = errors[group, t, i, lane], 0.0
                add_product(lanes, dv, weight, v)
                d_variance[row, s, i] += 0.5 * w * (w * dot(lanes, dv, v) - total_weight)
                for lane in range(width):
                    dv[lane] *= -w
                for j in range(n):
                    add_scaled(lanes, dv, gain[row, s, i, j], r[j])
                    add_scaled(lanes, x[j], -gain[row, s, i, j], v)
                for j in range(n):
                    d_gain[row, s, i, j] += dot(lanes, r[j], v)
                    dZ[bZ, tZ, i, j] -= dot(lanes, dv, x[j])
                    add_scaled(lanes, r[j], -Z[bZ, tZ, i, j], dv)
                if len(dd):
                    for lane in range(width):
                        dd[min(first + lane, len(dd) - 1), td, i] -= dv[lane]
                if len(dy):
                    for lane in range(width):
                        dy[min(first + lane, len(dy) - 1), t, i] += dv[lane]

            if t == 0:
                break
            for lane in range(width):
                b, bc = min(first + lane, members - 1), min(first + lane, len(dc) - 1)
                for j in range(n):
                    dc[bc, tc, j] += r[j, lane]
                    x[j, lane], later[j, lane], r[j, lane] = means[b, t - 1, j], r[j, lane], 0.0
            for j in range(n):
                for k in range(n):
                    add_scaled(lanes, r[k], A[bA, tA, j, k], later[j])
                    dA[bA, tA, j, k] += dot(lanes, later[j], x[k])
        for lane in range(width):
            for j in range(n):
                dx0[min(first + lane, len(dx0) - 1), 0, j] += r[j, lane]
