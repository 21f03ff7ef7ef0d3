"""The covariance recursion and its reverse pass. It sees which cells are missing, not their values.

Cells are absorbed one at a time: `m = P z`, `f = z'm + h`, `k = m / f`, `P -= m k'`. That inverts
no matrix and allows `h = 0`. Where there are many states, zeros in `A` and `Z` are skipped, which
makes noise states cheap.
"""

import math

from torchdns.kernels.arrays import Array, Flags, Gains, Problem, Tables
from torchdns.kernels.compiler import Size, at, kernel, squares, vector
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
from torchdns.kernels.rows import add_scaled, assign, dot, subtract_scaled

_LOG_2PI = math.log(2 * math.pi)
# The recursion has settled when it has stopped moving and has also forgotten where it began.
# Stillness alone would not do: started at its fixed point, it is still while its gradient is not.
_STILL = 1e-13
_FORGOTTEN = 1e-9
# A forecast variance this far below the terms that formed it is rounding error around zero.
_SINGULAR = 1e-15


@kernel
def forward(
    size: Size, lanes: Size, problem: Problem, repeats: Flags, gains: Gains, tables: Tables
) -> None:
    """`repeats` says of each date whether it lacks the same cells as the one before."""
    n, zero, slot = len(size), everywhere(lanes, 0.0), gains.slot
    ys, As, _, Qs, Zs, _, hs, _, P0 = problem
    gain, precision = in_lanes(lanes, gains.gain), in_lanes(lanes, gains.precision)
    log_scale, covariance = in_lanes(lanes, gains.log_scale), in_lanes(lanes, gains.covariance)
    matrices, rows = in_lanes(lanes, tables.matrices), in_lanes(lanes, tables.rows)
    A, Q, Z, y, h = matrices[0], matrices[1], matrices[2], rows[0], rows[1]
    constant = As.shape[1] + Qs.shape[1] + Zs.shape[1] + hs.shape[1] == 4
    P, AP, predicted = squares(lanes, size)
    m, probe = vector(lanes, size), vector(lanes, size)
    dense = len(lanes) > 1

    for group in range(len(slot)):
        first, s, settled = group * len(lanes), -1, False
        for t in range(slot.shape[1]):
            unchanged = constant and repeats[at(group, len(repeats)), t]
            if unchanged and settled:
                slot[group, t] = s
                continue
            s = slot[group, t] = s + 1
            fetch(A, As, first, t, t == 0)
            fetch(Q, Qs, first, t, t == 0)
            fetch(Z, Zs, first, t, t == 0)
            fetch(h, hs, first, t, t == 0)
            fetch(y, ys, first, t, True)

            if t == 0:
                fetch(matrices[3], P0, first, 0, True)
                for j in range(n):
                    assign(size, AP[j], matrices[3, j])
            else:
                for j in range(n):
                    m[j] = dot(size, A[j], probe)
                    assign(size, AP[j], 0.0)
                    for q in range(n):
                        if dense or anywhere(A[j, q]):
                            add_scaled(size, AP[j], A[j, q], P[q])
                for j in range(n):
                    probe[j] = m[j]
                    for k in range(n):
                        P[j, k] = AP[k, j]
                for j in range(n):
                    assign(size, AP[j], Q[j])
                    for q in range(n):
                        if dense or anywhere(A[j, q]):
                            add_scaled(size, AP[j], A[j, q], P[q])

            # The probe is an arbitrary error in the mean, made when the pattern last changed.
            for j in range(0 if unchanged else n):
                probe[j] = zero + math.sin(j + 1.0) if constant else zero
            settled = unchanged and not anywhere(
                1.0 - below(dot(size, probe, probe), _FORGOTTEN**2)
            )
            for j in range(n if settled else 0):
                for k in range(n):
                    step = 0.5 * (AP[j, k] + AP[k, j]) - predicted[j, k]
                    settled &= not anywhere(below(_STILL**2 * AP[j, j] * AP[k, k], step * step))
            for j in range(n):
                for k in range(n):
                    P[j, k] = predicted[j, k] = 0.5 * (AP[j, k] + AP[k, j])

            # Variances are multiplied up while that is safe, which saves most of the logarithms.
            total, product = zero, zero + 1.0
            for i in range(ys.shape[2]):
                seen, z, K, magnitude = is_number(y[i]), Z[i], gain[s, group, i], zero
                assign(size, m, 0.0)
                for j in range(n):
                    if dense or anywhere(z[j]):
                        magnitude += z[j] * z[j] * predicted[j, j]
                        add_scaled(size, m, z[j], P[j])
                f = h[i] + dot(size, z, m)
                f = where(below(_SINGULAR * magnitude, f) * below(f, math.inf), f, math.nan)
                w = precision[s, group, i] = where(seen, 1.0 / f, 0.0)
                total, product = total + _LOG_2PI * seen, product * where(seen, f, 1.0)
                if anywhere(below(product, 1e-50) + below(1e50, product)):
                    total, product = total + log(product), zero + 1.0
                for j in range(n):
                    K[j] = m[j] * w
                    subtract_scaled(size, P[j], m[j] * w, m)
                subtract_scaled(size, probe, dot(size, z, probe) * w, m)
            log_scale[s, group] = -0.5 * (total + log(product))
            for j in range(n):
                for k in range(n):
                    covariance[s, group, j, k] = 0.5 * (P[j, k] + P[k, j])


@kernel
def backward(
    size: Size,
    lanes: Size,
    problem: Problem,
    gains: Gains,
    d_gains: Array,
    d_variances: Array,
    d_covariances: Array,
    gradient: Problem,
    tables: Tables,
) -> None:
    """Add to `gradient`, given those of the slots' gains and variances, and any of each date's `P`.

    `G` is the gradient of `P`. Each cell's `P` is rebuilt from the one after it, not stored.
    """
    n, slot, dense = len(size), gains.slot, len(lanes) > 1
    gain, precision = in_lanes(lanes, gains.gain), in_lanes(lanes, gains.precision)
    d_gain, d_variance = in_lanes(lanes, d_gains), in_lanes(lanes, d_variances)
    covariance, matrices = in_lanes(lanes, gains.covariance), in_lanes(lanes, tables.matrices)
    A, dP, Z, dA, dZ, dQ = (
        matrices[0],
        matrices[1],
        matrices[2],
        matrices[4],
        matrices[5],
        matrices[6],
    )
    dh, last = in_lanes(lanes, tables.rows)[4], slot.shape[1] - 1
    P, G, GA = squares(lanes, size)
    dm, work = vector(lanes, size), vector(lanes, size)

    for group in range(len(slot)):
        first = group * len(lanes)
        for j in range(n):
            assign(size, G[j], 0.0)
        for t in range(last, -1, -1):
            if len(d_covariances):
                fetch(dP, d_covariances, first, t, True)
                for j in range(n):
                    for k in range(n):
                        G[j, k] += 0.5 * (dP[j, k] + dP[k, j])
            s = slot[group, t]
            if t > 0 and slot[group, t - 1] == s:
                continue
            fetch(A, problem.transition, first, t, s == slot[group, last])
            fetch(Z, problem.design, first, t, s == slot[group, last])
            for j in range(n):
                assign(size, P[j], covariance[s, group, j])

            for i in range(precision.shape[2] - 1, -1, -1):
                w, K, dK, z = precision[s, group, i], gain[s, group, i], d_gain[s, group, i], Z[i]
                if not anywhere(w):
                    continue
                f = where(w, 1.0 / w, 0.0)
                assign(size, work, 0.0)
                for j in range(n):
                    add_scaled(size, work, K[j], G[j])
                df = d_variance[s, group, i] + dot(size, K, work) - w * dot(size, K, dK)
                dh[i] += df
                for j in range(n):
                    dm[j] = dK[j] * w - 2.0 * work[j] + df * z[j]
                    work[j] = df * f * K[j]
                for j in range(n):
                    add_scaled(size, P[j], f * K[j], K)
                    add_scaled(size, work, dm[j], P[j])
                    add_scaled(size, G[j], 0.5 * dm[j], z)
                    if dense or anywhere(z[j]):
                        add_scaled(size, G[j], 0.5 * z[j], dm)
                add_scaled(size, dZ[i], 1.0, work)
            flush(dZ, gradient.design, first, t, t == 0)
            flush(dh, gradient.noise_var, first, t, t == 0)
            if t == 0:
                break

            # Back through the prediction: dQ += G, dA += 2 (G A) P_before, and G becomes A'(G A).
            for j in range(n):
                add_scaled(size, dQ[j], 1.0, G[j])
                assign(size, P[j], 0.0)
            for q in range(n):
                for j in range(n):
                    if dense or anywhere(A[q, j]):
                        add_scaled(size, P[j], A[q, j], G[q])
            for j in range(n):
                assign(size, G[j], 0.0)
                for k in range(n):
                    GA[j, k] = P[k, j]
            for q in range(n):
                assign(size, work, 0.0)
                for j in range(n):
                    add_scaled(size, work, GA[q, j], covariance[s - 1, group, j])
                    if dense or anywhere(A[q, j]):
                        add_scaled(size, G[j], A[q, j], GA[q])
                add_scaled(size, dA[q], 2.0, work)
            flush(dA, gradient.transition, first, t, t == 1)
            flush(dQ, gradient.shock_cov, first, t, t == 1)
        for j in range(n):
            assign(size, dP[j], G[j])
        flush(dP, gradient.initial_cov, first, 0, True)
