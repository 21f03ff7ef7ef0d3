"""The covariance recursion and its reverse pass. It sees which cells are missing, not their values.

Cells are absorbed one at a time: `m = P z`, `f = z'm + h`, `k = m / f`, `P -= m k'`. That inverts
no matrix and allows `h = 0`. Zeros in `A` and `Z` are skipped, which makes noise states cheap.
"""

import math

from torchdns.kernels.arrays import LANES, Array, Flags, Gains, Problem
from torchdns.kernels.compiler import Size, at, kernel, squares, vector
from torchdns.kernels.rows import add_scaled, assign, dot

_LOG_2PI = math.log(2 * math.pi)
# The recursion has settled when it has stopped moving and has also forgotten where it began.
# Stillness alone would not do: started at its fixed point, it is still while its gradient is not.
_STILL = 1e-13
_FORGOTTEN = 1e-9
# A forecast variance this far below the terms that formed it is rounding error around zero.
_SINGULAR = 1e-15


@kernel
def forward(size: Size, problem: Problem, missing: Flags, repeats: Flags, gains: Gains) -> None:
    """`repeats` says of each date whether it lacks the same cells as the one before."""
    n = len(size)
    _, A, _, Q, Z, _, h, _, P0 = problem
    slot, changes, gain, precision, log_scale, covariance = gains
    rows, dates, series = len(slot), missing.shape[1], missing.shape[2]
    constant = A.shape[1] + Q.shape[1] + Z.shape[1] + h.shape[1] == 4
    P, AP, predicted = squares(size)
    m, probe = vector(size), vector(size)

    for b in range(rows):
        bA, bQ, bZ, bh = at(b, len(A)), at(b, len(Q)), at(b, len(Z)), at(b, len(h))
        by, bP = at(b, len(missing)), at(b, len(P0))
        s, settled = -1, False
        for t in range(dates):
            unchanged = constant and repeats[by, t]
            if unchanged and settled:
                slot[b, t] = s
                continue
            s += 1
            slot[b, t], changes[b // LANES, t] = s, True
            tA, tQ = at(t, A.shape[1]), at(t, Q.shape[1])
            tZ, th = at(t, Z.shape[1]), at(t, h.shape[1])

            if t == 0:
                for j in range(n):
                    assign(size, AP[j], P0[bP, 0, j])
            else:
                for j in range(n):
                    m[j] = 0.0
                    assign(size, AP[j], 0.0)
                    for q in range(n):
                        a = A[bA, tA, j, q]
                        if a != 0.0:
                            m[j] += a * probe[q]
                            add_scaled(size, AP[j], a, P[q])
                for j in range(n):
                    probe[j] = m[j]
                    for k in range(n):
                        P[j, k] = AP[k, j]
                for j in range(n):
                    assign(size, AP[j], Q[bQ, tQ, j])
                    for q in range(n):
                        a = A[bA, tA, j, q]
                        if a != 0.0:
                            add_scaled(size, AP[j], a, P[q])

            # The probe is an arbitrary error in the mean, made when the pattern last changed.
            settled = unchanged
            for j in range(n):
                if not unchanged:
                    probe[j] = math.sin(j + 1.0)
                settled &= abs(probe[j]) < _FORGOTTEN
            if settled:
                for j in range(n):
                    for k in range(n):
                        step = 0.5 * (AP[j, k] + AP[k, j]) - predicted[j, k]
                        settled &= step * step <= _STILL**2 * AP[j, j] * AP[k, k]
            for j in range(n):
                for k in range(n):
                    P[j, k] = predicted[j, k] = 0.5 * (AP[j, k] + AP[k, j])

            # Variances are multiplied up while that is safe, which saves most of the logarithms.
            total, product = 0.0, 1.0
            for i in range(series):
                if missing[by, t, i]:
                    precision[s, b, i] = 0.0
                    continue
                magnitude, seen = 0.0, 0.0
                assign(size, m, 0.0)
                for j in range(n):
                    z = Z[bZ, tZ, i, j]
                    if z != 0.0:
                        magnitude += z * z * predicted[j, j]
                        seen += z * probe[j]
                        add_scaled(size, m, z, P[j])
                f = h[bh, th, i] + dot(size, Z[bZ, tZ, i], m)
                if not _SINGULAR * magnitude < f < math.inf:
                    f = math.nan
                w = 1.0 / f
                precision[s, b, i] = w
                total, product = total + _LOG_2PI, product * f
                if not 1e-50 < product < 1e50:
                    total, product = total + math.log(product), 1.0
                for j in range(n):
                    kj = m[j] * w
                    gain[s, b, i, j] = kj
                    probe[j] -= kj * seen
                    add_scaled(size, P[j], -kj, m)
            log_scale[s, b] = -0.5 * (total + math.log(product))
            for j in range(n):
                for k in range(n):
                    covariance[s, b, j, k] = 0.5 * (P[j, k] + P[k, j])


@kernel
def backward(
    size: Size,
    problem: Problem,
    gains: Gains,
    d_gain: Array,
    d_variance: Array,
    d_covariance: Array,
    gradient: Problem,
) -> None:
    """Add to `gradient`, given the gradients of each slot's gains, variances and covariance.

    `G` is the gradient of `P`. Each cell's `P` is rebuilt from the one after it, not stored.
    """
    n = len(size)
    A, Z = problem.transition, problem.design
    _, dA, _, dQ, dZ, _, dh, _, dP0 = gradient
    slot, _, gain, precision, _, covariance = gains
    P, G, GA = squares(size)
    K, z, dm, work = vector(size), vector(size), vector(size), vector(size)

    for b in range(len(slot)):
        bA, bQ, bZ, bh = at(b, len(A)), at(b, len(dQ)), at(b, len(Z)), at(b, len(dh))
        for j in range(n):
            assign(size, G[j], 0.0)
        for t in range(slot.shape[1] - 1, -1, -1):
            s = slot[b, t]
            if t > 0 and slot[b, t - 1] == s:
                continue
            tA, tQ = at(t, A.shape[1]), at(t, dQ.shape[1])
            tZ, th = at(t, Z.shape[1]), at(t, dh.shape[1])
            if len(d_covariance):
                for j in range(n):
                    for k in range(n):
                        G[j, k] += 0.5 * (d_covariance[s, b, j, k] + d_covariance[s, b, k, j])
            for j in range(n):
                assign(size, P[j], covariance[s, b, j])

            for i in range(precision.shape[2] - 1, -1, -1):
                w = precision[s, b, i]
                if w == 0.0:
                    continue
                f = 1.0 / w
                for j in range(n):
                    K[j], z[j], work[j] = gain[s, b, i, j], Z[bZ, tZ, i, j], 0.0
                for j in range(n):
                    add_scaled(size, work, K[j], G[j])
                df = d_variance[s, b, i]
                for j in range(n):
                    df += K[j] * (work[j] - d_gain[s, b, i, j] * w)
                dh[bh, th, i] += df
                for j in range(n):
                    dm[j] = d_gain[s, b, i, j] * w - 2.0 * work[j] + df * z[j]
                    work[j] = df * f * K[j]
                for j in range(n):
                    add_scaled(size, P[j], f * K[j], K)
                    add_scaled(size, work, dm[j], P[j])
                    add_scaled(size, G[j], 0.5 * z[j], dm)
                    add_scaled(size, G[j], 0.5 * dm[j], z)
                add_scaled(size, dZ[bZ, tZ, i], 1.0, work)

            if t == 0:
                for j in range(n):
                    add_scaled(size, dP0[at(b, len(dP0)), 0, j], 1.0, G[j])
                break
            # Back through the prediction: dQ += G, dA += 2 (G A) P_before, and G becomes A'(G A).
            for j in range(n):
                add_scaled(size, dQ[bQ, tQ, j], 1.0, G[j])
                assign(size, P[j], 0.0)
            for q in range(n):
                for j in range(n):
                    a = A[bA, tA, q, j]
                    if a != 0.0:
                        add_scaled(size, P[j], a, G[q])
            for j in range(n):
                for k in range(n):
                    GA[j, k], G[j, k] = P[k, j], 0.0
            for j in range(n):
                assign(size, P[j], covariance[s - 1, b, j])
            for q in range(n):
                assign(size, work, 0.0)
                for j in range(n):
                    add_scaled(size, work, GA[q, j], P[j])
                    a = A[bA, tA, q, j]
                    if a != 0.0:
                        add_scaled(size, G[j], a, GA[q])
                add_scaled(size, dA[bA, tA, q], 2.0, work)
