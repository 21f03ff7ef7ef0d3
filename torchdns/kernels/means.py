"""The mean recursion and its reverse pass, given the gains: `v = y - d - z'x`, `x += k v`."""

from torchdns.kernels.arrays import Gains, Path, Problem, Slopes, Tables
from torchdns.kernels.compiler import Size, at, kernel, vectors
from torchdns.kernels.lanes import everywhere, fetch, flush, in_lanes, is_number, where
from torchdns.kernels.rows import add_outer, add_scaled, assign, dot, multiply


@kernel
def forward(
    size: Size, lanes: Size, problem: Problem, gains: Gains, path: Path, tables: Tables
) -> None:
    ys, As, cs, _, Zs, ds, _, x0, _ = problem
    gain, precision = in_lanes(lanes, gains.gain), in_lanes(lanes, gains.precision)
    log_scale, totals = in_lanes(lanes, gains.log_scale), in_lanes(lanes, path.totals)
    densities, means = in_lanes(lanes, path.log_likelihoods), in_lanes(lanes, path.means)
    matrices, rows = in_lanes(lanes, tables.matrices), in_lanes(lanes, tables.rows)
    A, Z, y, d, c = matrices[0], matrices[2], rows[0], rows[1], rows[2]
    errors, (x, before, _, _) = in_lanes(lanes, path.errors), vectors(lanes, size)

    for group in range(len(errors)):
        first, own, total = group * len(lanes), at(group, len(gains.slot)), everywhere(lanes, 0.0)
        for t in range(ys.shape[1]):
            fetch(A, As, first, t, t == 0)
            fetch(Z, Zs, first, t, t == 0)
            fetch(d, ds, first, t, t == 0)
            fetch(y, ys, first, t, True)
            fetch(c, cs if t else x0, first, t, t < 2)
            for j in range(len(size)):
                x[j] = c[j] + dot(size, A[j], before) if t else c[j]
            s, squares = gains.slot[own, t], everywhere(lanes, 0.0)
            for i in range(ys.shape[2]):
                # Each cell waits for the last, and short vectors would only lengthen that chain.
                v = where(is_number(y[i]), y[i] - d[i], 0.0)
                for j in range(len(size)):
                    v -= Z[i, j] * x[j]
                for j in range(len(size)):
                    x[j] += gain[s, own, i, j] * v
                errors[group, t, i] = v
                squares += precision[s, own, i] * v * v
            for j in range(len(size)):
                before[j] = means[group, t, j] = x[j]
            density = densities[group, t] = log_scale[s, own] - 0.5 * squares
            total += density
        totals[group] = total


@kernel
def backward(
    size: Size,
    lanes: Size,
    problem: Problem,
    gains: Gains,
    path: Path,
    slopes: Slopes,
    gradient: Problem,
    tables: Tables,
) -> None:
    """Add to `gradient`, of which the data's and their intercept's may be empty, and to `slopes`.

    `r` is the gradient of `x`. Each cell's `x` is rebuilt from the one after it, not stored.
    """
    dys, dAs, dcs, _, dZs, dds, _, dx0, _ = gradient
    gain, precision = in_lanes(lanes, gains.gain), in_lanes(lanes, gains.precision)
    d_gain, d_variance = in_lanes(lanes, slopes.gains), in_lanes(lanes, slopes.variances)
    means, errors = in_lanes(lanes, path.means), in_lanes(lanes, path.errors)
    matrices, rows = in_lanes(lanes, tables.matrices), in_lanes(lanes, tables.rows)
    A, Z, dA, dZ = matrices[0], matrices[2], matrices[4], matrices[5]
    weights, given, dy, dd, dc = rows[0], rows[1], rows[2], rows[4], rows[5]
    (x, r, later, _), last, has_offsets = vectors(lanes, size), errors.shape[1] - 1, len(dds) > 0

    for group in range(len(errors)):
        first, own = group * len(lanes), at(group, len(gains.slot))
        assign(size, r, 0.0)
        for t in range(last, -1, -1):
            fetch(A, problem.transition, first, t, t == last)
            fetch(Z, problem.design, first, t, t == last)
            fetch(weights, slopes.log_likelihoods, first, t, t == last)
            if len(slopes.means):
                fetch(given, slopes.means, first, t, True)
                add_scaled(size, r, 1.0, given)
            s, weight = gains.slot[own, t], weights[0]
            assign(size, x, means[group, t])
            for i in range(errors.shape[2] - 1, -1, -1):
                v, w, K = errors[group, t, i], precision[s, own, i], gain[s, own, i]
                d_variance[s, own, i] += 0.5 * weight * w * (w * v * v - 1.0)
                dv = -1.0 * weight * w * v
                for j in range(len(size)):
                    dv += K[j] * r[j]
                dy[i] = dv
                if has_offsets:
                    dd[i] -= dv
                for j in range(len(size)):
                    d_gain[s, own, i, j] += v * r[j]
                    x[j] -= v * K[j]
                    dZ[i, j] -= dv * x[j]
                    r[j] -= dv * Z[i, j]
            flush(dZ, dZs, first, t, t == 0)
            if has_offsets:
                flush(dd, dds, first, t, t == 0)
            if len(dys):
                flush(dy, dys, first, t, True)

            add_scaled(size, dc, 1.0, r)
            flush(dc, dcs if t else dx0, first, t, t < 2)
            if t > 0:
                assign(size, later, r)
                multiply(size, r, later, A)
                add_outer(size, dA, 1.0, later, means[group, t - 1])
                flush(dA, dAs, first, t, t == 1)
