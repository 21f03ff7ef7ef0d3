"""The covariance recursion and its reverse pass. It sees which cells are missing, not their values.

Cells are absorbed one at a time: `m = P z`, `f = z'm + h`, `k = m / f`, `P -= m k'`. That inverts
no matrix and allows `h = 0`. Data with the same gaps on every date may be given as one row.
"""

import math

from torchdns.kernels.arrays import Gains, Problem, Slopes, Tables
from torchdns.kernels.compiler import Size, kernel, squares, vectors
from torchdns.kernels.lanes import (
    anywhere,
    below,
    everywhere,
    fetch,
    flush,
    in_lanes,
    is_number,
    log,
    where,
)
from torchdns.kernels.rows import (
    add_outer,
    add_product,
    add_scaled,
    assign,
    dot,
    multiply,
    subtract_outer,
    symmetrize,
)

_LOG_2PI = math.log(2 * math.pi)
# The recursion has settled when it has stopped moving and has also forgotten where it began.
# Stillness alone would not do: started at its fixed point, it is still while its gradient is not.
_STILL = 1e-13
_FORGOTTEN = 1e-9
# A forecast variance this far below the terms that formed it is rounding error around zero.
_SINGULAR = 1e-15


@kernel
def forward(size: Size, lanes: Size, problem: Problem, gains: Gains, tables: Tables) -> None:
    n, zero, slot = len(size), everywhere(lanes, 0.0), gains.slot
    ys, As, _, Qs, Zs, _, hs, _, P0 = problem
    gain, precision = in_lanes(lanes, gains.gain), in_lanes(lanes, gains.precision)
    log_scale, covariance = in_lanes(lanes, gains.log_scale), in_lanes(lanes, gains.covariance)
    matrices, rows = in_lanes(lanes, tables.matrices), in_lanes(lanes, tables.rows)
    A, Q, Z, y, h, seen = matrices[0], matrices[1], matrices[2], rows[0], rows[1], rows[2]
    constant = As.shape[1] + Qs.shape[1] + Zs.shape[1] + hs.shape[1] == 4
    (P, S, predicted), (m, probe, _, _) = squares(lanes, size), vectors(lanes, size)

    for group in range(len(slot)):
        first, s, settled = group * len(lanes), -1, False
        for t in range(slot.shape[1]):
            if settled and ys.shape[1] == 1:
                slot[group, t] = s
                continue
            fetch(y, ys, first, t, True)
            new_gaps = zero
            for i in range(ys.shape[2]):
                change = is_number(y[i]) - seen[i]
                seen[i], new_gaps = seen[i] + change, new_gaps + change * change
            unchanged = constant and t > 0 and not anywhere(new_gaps)
            if unchanged and settled:
                slot[group, t] = s
                continue
            s = slot[group, t] = s + 1
            fetch(A, As, first, t, t == 0)
            fetch(Q, Qs if t else P0, first, t, t < 2)
            fetch(Z, Zs, first, t, t == 0)
            fetch(h, hs, first, t, t == 0)
            if t > 0:
                assign(size, m, probe)
                multiply(size, probe, m, A.T)
                multiply(size, S, A, P)
                assign(size, P, S.T)
            assign(size, S, Q)
            if t > 0:
                add_product(size, S, 1.0, A, P)
            symmetrize(size, P, S)

            # The probe is an arbitrary error in the mean, made when the pattern last changed.
            for j in range(0 if unchanged else n):
                probe[j] = zero + math.sin(j + 1.0) if constant else zero
            is_forgotten = below(dot(size, probe, probe), _FORGOTTEN * _FORGOTTEN)
            settled = unchanged and not anywhere(1.0 - is_forgotten)
            for j in range(n if settled else 0):
                for k in range(n):
                    step, least = P[j, k] - predicted[j, k], _STILL * _STILL * P[j, j] * P[k, k]
                    settled &= not anywhere(below(least, step * step))
            assign(size, predicted, P)

            # Variances are multiplied up while that is safe, which saves most of the logarithms.
            total, product = zero, zero + 1.0
            for i in range(ys.shape[2]):
                z, K, magnitude = Z[i], gain[s, group, i], zero
                for j in range(n):
                    magnitude += z[j] * z[j] * predicted[j, j]
                multiply(size, m, z, P)
                f = h[i] + dot(size, z, m)
                f = where(below(_SINGULAR * magnitude, f) * below(f, math.inf), f, math.nan)
                w = precision[s, group, i] = where(seen[i], 1.0 / f, 0.0)
                total, product = total + _LOG_2PI * seen[i], product * where(seen[i], f, 1.0)
                if anywhere(below(product, 1e-50) + below(1e50, product)):
                    total, product = total + log(product), zero + 1.0
                assign(size, K, 0.0)
                add_scaled(size, K, w, m)
                subtract_outer(size, P, w, m, m)
                add_scaled(size, probe, -1.0 * dot(size, z, probe), K)
            log_scale[s, group] = -0.5 * (total + log(product))
            symmetrize(size, covariance[s, group], P)


@kernel
def backward(
    size: Size,
    lanes: Size,
    problem: Problem,
    gains: Gains,
    slopes: Slopes,
    gradient: Problem,
    tables: Tables,
) -> None:
    """Add to `gradient`, given those of the slots' gains and variances, and any of each date's `P`.

    `G` is the gradient of `P`. Each cell's `P` is rebuilt from the one after it, not stored.
    """
    gain, precision = in_lanes(lanes, gains.gain), in_lanes(lanes, gains.precision)
    d_gain, d_variance = in_lanes(lanes, slopes.gains), in_lanes(lanes, slopes.variances)
    covariance, matrices = in_lanes(lanes, gains.covariance), in_lanes(lanes, tables.matrices)
    A, dP, Z, dh = matrices[0], matrices[1], matrices[2], in_lanes(lanes, tables.rows)[4]
    dA, dZ, dQ, slot = matrices[4], matrices[5], matrices[6], gains.slot
    (P, G, GA), (dm, work, _, _) = squares(lanes, size), vectors(lanes, size)

    for group in range(len(slot)):
        first, last = group * len(lanes), slot.shape[1] - 1
        assign(size, G, 0.0)
        for t in range(last, -1, -1):
            if len(slopes.covariances):
                fetch(dP, slopes.covariances, first, t, True)
                symmetrize(size, P, dP)
                add_scaled(size, G, 1.0, P)
            s = slot[group, t]
            if t > 0 and slot[group, t - 1] == s:
                continue
            fetch(A, problem.transition, first, t, s == slot[group, last])
            fetch(Z, problem.design, first, t, s == slot[group, last])
            assign(size, P, covariance[s, group])

            for i in range(precision.shape[2] - 1, -1, -1):
                w, K, dK, z = precision[s, group, i], gain[s, group, i], d_gain[s, group, i], Z[i]
                if not anywhere(w):
                    continue
                f = where(w, 1.0 / w, 0.0)
                multiply(size, work, K, G)
                df = d_variance[s, group, i] + dot(size, K, work) - w * dot(size, K, dK)
                dh[i] += df
                assign(size, dm, 0.0)
                add_scaled(size, dm, w, dK)
                add_scaled(size, dm, -2.0, work)
                add_scaled(size, dm, df, z)
                add_outer(size, P, f, K, K)
                add_outer(size, G, 0.5, dm, z)
                add_outer(size, G, 0.5, z, dm)
                multiply(size, work, dm, P)
                add_scaled(size, work, df * f, K)
                add_scaled(size, dZ[i], 1.0, work)
            flush(dZ, gradient.design, first, t, t == 0)
            flush(dh, gradient.noise_var, first, t, t == 0)
            add_scaled(size, dQ, 1.0, G)
            flush(dQ, gradient.shock_cov if t else gradient.initial_cov, first, t, t < 2)
            if t > 0:
                # Back through the prediction: dA += 2 (G A) P_before, and G becomes A'(G A).
                multiply(size, P, A.T, G)
                assign(size, GA, P.T)
                add_product(size, dA, 2.0, GA, covariance[s - 1, group])
                multiply(size, G, A.T, GA)
                flush(dA, gradient.transition, first, t, t == 1)
