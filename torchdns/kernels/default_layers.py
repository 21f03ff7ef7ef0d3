"""The default model's layers, from raw parameters to a problem, and their reverse pass.

`L = U √D`, `C C' = I + B B'`, `R = L C` and `A = L B R⁻¹`, as in `StableTransition`.
"""

import math
from typing import NamedTuple

from torchdns.kernels.arrays import Array, Problem
from torchdns.kernels.compiler import at, inner, kernel

#: The 3 × 3 matrices that a member needs: five that `build` leaves, and five for `backward`.
MATRICES = 10


class Raws(NamedTuple):
    """The layers' raw parameters, each `(members or 1, ...)`; or their gradients, by member."""

    decay: Array
    mean: Array
    transition: Array
    shock_cov: Array
    noise_std: Array


@kernel
def loadings(log_decay: Array, months: Array, design: Array, slopes: Array) -> None:
    """Nelson-Siegel's, `(members, 1, maturities, 3)`, and their slopes in the log of the decay."""
    for b in range(len(design)):
        for i in range(len(months)):
            u = math.exp(log_decay[at(b, len(log_decay))]) * months[i]
            fading, slope = math.exp(-u), -math.expm1(-u) / u if u != 0.0 else 1.0
            row, d_row = design[b, 0, i], slopes[b, 0, i]
            row[0], row[1], row[2] = 1.0, slope, slope - fading
            d_row[0], d_row[1], d_row[2] = 0.0, fading - slope, fading - slope + u * fading


@kernel
def build(raws: Raws, problem: Problem, matrices: Array) -> None:
    """Fill in all but the design. The fields and `matrices` come as zeros."""
    _, A, c, Q, _, _, h, x0, P0 = problem
    for b in range(len(A)):
        mean, B = raws.mean[at(b, len(raws.mean))], raws.transition[at(b, len(raws.transition))]
        shocks = raws.shock_cov[at(b, len(raws.shock_cov))]
        own = matrices[b]
        L, C, R, R_inverse, LB = own[0], own[1], own[2], own[3], own[4]
        for j in range(3):
            for k in range(j + 1):
                total = 1.0 if j == k else 0.0
                for q in range(3):
                    total += B[j, q] * B[k, q] - C[j, q] * C[k, q]
                C[j, k] = math.sqrt(total) if j == k else total / C[k, k]
                L[j, k] = math.sqrt(_softplus(shocks[j])) if j == k else shocks[2 + j + k] * L[k, k]
        _add_product(R, 1.0, L, C)
        for j in range(3):
            R_inverse[j, j] = 1.0 / R[j, j]
            for k in range(j):
                for q in range(j):
                    R_inverse[j, k] -= R[j, q] * R_inverse[q, k] * R_inverse[j, j]
        _add_product(LB, 1.0, L, B)
        _add_product(A[b, 0], 1.0, LB, R_inverse)
        _add_product(Q[b, 0], 1.0, L, L.T)
        _add_product(P0[b, 0], 1.0, R, R.T)
        for j in range(3):
            c[b, 0, j] = x0[b, 0, j] = mean[j]
            for k in range(3):
                c[b, 0, j] -= A[b, 0, j, k] * mean[k]
        for i in range(h.shape[2]):
            h[b, 0, i] = _softplus(raws.noise_std[at(b, len(raws.noise_std)), i])


@kernel
def backward(raws: Raws, problem: Problem, matrices: Array, gradient: Problem, found: Raws) -> None:
    """Set all of `found` but the decay. The covariances' gradients must be symmetric."""
    _, dA, dc, dQ, _, _, dh, dx0, dP0 = gradient
    for b in range(len(dA)):
        A, B = problem.transition[b, 0], raws.transition[at(b, len(raws.transition))]
        own, dB = matrices[b], found.transition[b]
        L, C, R, R_inverse, LB = own[0], own[1], own[2], own[3], own[4]
        dLB, dR, dL, S, W = own[5], own[6], own[7], own[8], own[9]
        for j in range(3):
            found.mean[b, j] = dx0[b, 0, j] + dc[b, 0, j]
            for k in range(3):
                found.mean[b, j] -= dc[b, 0, k] * A[k, j]
                dA[b, 0, j, k] -= dc[b, 0, j] * problem.initial_mean[b, 0, k]
                dLB[j, k] = dR[j, k] = dL[j, k] = S[j, k] = W[j, k] = dB[j, k] = 0.0
        _add_product(dLB, 1.0, dA[b, 0], R_inverse.T)
        _add_product(dR, 2.0, dP0[b, 0], R)
        _add_product(dR, -1.0, A.T, dLB)
        _add_product(dL, 1.0, dR, C.T)
        _add_product(dL, 1.0, dLB, B.T)
        _add_product(dL, 2.0, dQ[b, 0], L)

        # Through the Cholesky factor, `dLB` gains `R⁻ᵀ S R⁻¹ L B`: `S` is `R'dR`, mirrored upward.
        _add_product(S, 1.0, R.T, dR)
        _add_product(W, 1.0, R_inverse, LB)
        for j in range(3):
            for k in range(3):
                S[j, k], dR[j, k] = S[max(j, k), min(j, k)], 0.0
        _add_product(dR, 1.0, S, W)
        _add_product(dLB, 1.0, R_inverse.T, dR)
        _add_product(dB, 1.0, L.T, dLB)

        for k in range(3):
            total, variance = dL[k, k] * L[k, k], L[k, k] * L[k, k]
            for j in range(k + 1, 3):
                total += dL[j, k] * L[j, k]
                found.shock_cov[b, 2 + j + k] = dL[j, k] * L[k, k]
            found.shock_cov[b, k] = -math.expm1(-variance) * total / (2.0 * variance)
        for i in range(dh.shape[2]):
            found.noise_std[b, i] = -math.expm1(-problem.noise_var[b, 0, i]) * dh[b, 0, i]


@inner
def _softplus(raw: float) -> float:
    return (raw if raw > 0.0 else 0.0) + math.log1p(math.exp(-abs(raw)))


@inner
def _add_product(total: Array, scale: float, left: Array, right: Array) -> None:
    # Lengths that the compiler cannot see keep it from unrolling this at every call, which is slow.
    for j in range(len(total)):
        for k in range(len(total)):
            for q in range(len(total)):
                total[j, k] += scale * left[j, q] * right[q, k]
