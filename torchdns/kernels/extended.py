"""The extended filter on a bend's quadratic expansion along a path, and its reverse pass.

The expansion is right to second order, so each pass squares the path's error. The reverse pass is
that of the fixed point itself, and takes one sweep however many passes it took to get there.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdns.kernels.arrays import Array, Problem
from torchdns.kernels.compiler import ALONE, Size, at, inner, kernel, squares, vector
from torchdns.kernels.rows import assign

Indices = NDArray[np.intp]

_MOST_STEPS = 8
_ROUNDING = 1e-13
# The expansion is trusted until it has changed the design by this share.
_TRUSTED = 0.3
# Below this, Newton's step may head for a point that plain steps would leave, and is not taken.
_LEAST_DETERMINANT = 0.05


class Local(NamedTuple):
    """A bend along a path. Each array has a first axis for the members; see `Expansion`."""

    values: Array
    slopes: Array
    curvatures: Array


class Trail(NamedTuple):
    """What the forward pass leaves. Each array is `(members, dates, ...)`."""

    path: Array  # (width,), which is read and then moved
    strides: Array  # (width + 1,): the last move, and the share of its step that it was
    means: Array  # (states,), filtered
    covariances: Array  # (states, states), filtered
    cells: Array  # (series, 2 states + 1): gain, design, and error over its variance; or zeros


@kernel
def forward(
    size: Size,
    width: Size,
    problem: Problem,
    local: Local,
    trail: Trail,
    members: Indices,
    scales: Array,
    first: int,
    iterated: bool,
    distances: Array,
    work: Array,
) -> None:
    """Move the paths of some members, for each of which `local` and `scales` have a row.

    `local` and `distances` begin at the date `first`, and the dates before it stay as they are.
    `distances` is `(2, members, dates)`, and gets each date's move, and the step left untaken.
    """
    n, k = len(size), len(width)
    y, A, c, Q, Z, d, h, x0, P0 = problem
    values, slopes, curvatures = local
    path, strides, means, covariances, cells = trail
    P, S, W = squares(ALONE, size)
    a, x, shift, step = (
        vector(ALONE, size),
        vector(ALONE, size),
        vector(ALONE, size),
        vector(ALONE, size),
    )

    for own, b in enumerate(members):
        by, bA, bc, bQ = at(b, len(y)), at(b, len(A)), at(b, len(c)), at(b, len(Q))
        bZ, bd, bh = at(b, len(Z)), at(b, len(d)), at(b, len(h))
        for j in range(n if first else 0):
            x[j] = means[b, first - 1, j]
            assign(size, P[j], covariances[b, first - 1, j])
        for date, t in enumerate(range(first, y.shape[1])):
            tA, tc, tQ = at(t, A.shape[1]), at(t, c.shape[1]), at(t, Q.shape[1])
            tZ, td, th = at(t, Z.shape[1]), at(t, d.shape[1]), at(t, h.shape[1])
            p, cell, row, scale = path[b, t], cells[b, t], y[by, t], scales[own]
            for j in range(n):
                a[j] = c[bc, tc, j] if t else x0[at(b, len(x0)), 0, j]
                for q in range(n):
                    S[j, q] = Q[bQ, tQ, j, q] if t else P0[at(b, len(P0)), 0, j, q]
                    W[j, q] = 0.0
            for j in range(n if t else 0):
                for q in range(n):
                    a[j] += A[bA, tA, j, q] * x[q]
                    for r in range(n):
                        W[j, r] += A[bA, tA, j, q] * P[q, r]
            for j in range(n if t else 0):
                for q in range(n):
                    for r in range(n):
                        S[j, q] += W[j, r] * A[bA, tA, q, r]

            # The tangent touches at the path plus `shift`.
            for j in range(k):
                shift[j] = 0.0 if iterated else a[j] - p[j]
            gap, trusted = 0.0, True
            for _ in range(_MOST_STEPS):
                change = whole = 0.0
                for i in range(len(row)):
                    for j in range(2 * n + 1):
                        cell[i, j] = 0.0
                    if row[i] != row[i]:
                        continue
                    error = row[i] - d[bd, td, i]
                    for j in range(n):
                        cell[i, n + j] = Z[bZ, tZ, i, j]
                    if i < values.shape[1]:
                        error -= values[own, i, date]
                        for j in range(k):
                            turn = 0.0
                            for q in range(k):
                                turn += curvatures[own, j, q, i, date] * shift[q]
                            slope = slopes[own, j, i, date] + turn
                            error += slope * p[j] + 0.5 * turn * shift[j]
                            cell[i, n + j] += slope
                            change += (turn * scale[j]) ** 2
                            whole += ((cell[i, n + j] - turn) * scale[j]) ** 2
                    cell[i, 2 * n] = error
                if change > _TRUSTED**2 * whole:
                    trusted = False
                    if iterated:
                        break
                    for j in range(k):
                        shift[j] *= 0.9 * _TRUSTED * math.sqrt(whole / change)
                    continue
                _absorb(size, row, h[bh, th], a, S, cell, x, P)
                if not iterated:
                    break

                gap = reach = 0.0
                for j in range(k):
                    step[j] = x[j] - p[j] - shift[j]
                    gap = max(gap, abs(step[j]) / scale[j])
                    reach = max(reach, abs(shift[j]) / scale[j])
                if not gap > _ROUNDING:
                    break
                _weigh_curvatures(size, width, cell, curvatures[own], date, W)
                _solve_loop(width, P, W, step, work[0], _LEAST_DETERMINANT)
                for j in range(k):
                    shift[j] += step[j]
                # The expansion itself is no more exact than this.
                if gap < reach**2:
                    break

            # Out of the expansion's reach, a date that swings back and forth takes shorter strides.
            stride, swing, before, moved = strides[b, t], 0.0, 0.0, 0.0
            for j in range(k):
                shift[j] = shift[j] if iterated else a[j] - p[j]
                swing += shift[j] * stride[j] / scale[j] ** 2
                before += (stride[j] / scale[j]) ** 2
            swings = iterated and not trusted and swing < -0.5 * before
            stride[k] = stride[k] / 2 if swings else 1.0 if trusted else min(1.5 * stride[k], 1.0)
            for j in range(k):
                moved = max(moved, abs(shift[j]) / scale[j])
                stride[j] = stride[k] * shift[j]
                p[j] += stride[j]
            distances[0, own, date] = moved if x[0] == x[0] else math.nan
            distances[1, own, date] = gap
            for j in range(n):
                means[b, t, j] = x[j]
                for q in range(n):
                    covariances[b, t, j, q] = P[j, q]


@inner
def _absorb(
    size: Size, row: Array, noise: Array, a: Array, S: Array, cell: Array, x: Array, P: Array
) -> None:
    """From `N(a, S)` to `N(x, P)`, a cell at a time. `cell` comes with the data less intercepts."""
    n, m = len(size), vector(ALONE, size)
    for j in range(n):
        x[j] = a[j]
        for q in range(n):
            P[j, q] = 0.5 * (S[j, q] + S[q, j])
    for i in range(len(row)):
        if row[i] != row[i]:
            continue
        variance, error = noise[i], cell[i, 2 * n]
        for j in range(n):
            total = 0.0
            for q in range(n):
                total += P[j, q] * cell[i, n + q]
            m[j] = total
            variance += cell[i, n + j] * total
            error -= cell[i, n + j] * x[j]
        precision = 1.0 / variance if variance > 0.0 else math.nan
        cell[i, 2 * n] = error * precision
        for j in range(n):
            gain = cell[i, j] = m[j] * precision
            x[j] += gain * error
            for q in range(n):
                P[j, q] -= gain * m[q]


@inner
def _weigh_curvatures(
    size: Size, width: Size, cell: Array, curvatures: Array, t: int, W: Array
) -> None:
    """`W = Σ u_i H_i`, for `u = F⁻¹ v`. A move of the tangent moves the filtered mean by `P W`."""
    n, k, s = len(size), len(width), vector(ALONE, size)
    for j in range(n):
        s[j] = 0.0
        for q in range(n):
            W[j, q] = 0.0
    for i in range(len(cell) - 1, -1, -1):
        u = cell[i, 2 * n]
        for j in range(n):
            u -= cell[i, j] * s[j]
        for j in range(n):
            s[j] += cell[i, n + j] * u
        if i < curvatures.shape[2]:
            for j in range(k):
                for q in range(k):
                    W[j, q] += u * curvatures[j, q, i, t]


@inner
def _solve_loop(
    width: Size, left: Array, right: Array, values: Array, loop: Array, least: float
) -> None:
    """Divide `values` by `I - left right`, unless that has a determinant below `least`."""
    k, determinant = len(width), 1.0
    for j in range(k):
        loop[j, k] = values[j]
        for q in range(k):
            loop[j, q] = 1.0 if j == q else 0.0
            for r in range(k):
                loop[j, q] -= left[j, r] * right[r, q]
    for j in range(k):
        determinant *= loop[j, j]
        inverse = 1.0 / loop[j, j]
        for r in range(k + 1):
            loop[j, r] *= inverse
        for q in range(k):
            ratio = loop[q, j] if q != j else 0.0
            for r in range(k + 1):
                loop[q, r] -= ratio * loop[j, r]
    if determinant >= least:
        for j in range(k):
            values[j] = loop[j, k]


@kernel
def backward(
    size: Size,
    width: Size,
    problem: Problem,
    curvatures: Array,
    trail: Trail,
    iterated: bool,
    d_intercepts: Array,
    d_slopes: Array,
    gradient: Problem,
    work: Array,
) -> None:
    """Add what the tangents' gradients owe to the path's moving: to them, and to `gradient`.

    With the gain `K`, `L = I - K Z` and `u = F⁻¹ v`, a change of design moves the filtered mean by
    `P dZ'u - K dZ x` and its covariance by `-2 K dZ P`. `r` and `G` are those two's gradients.
    """
    n, k = len(size), len(width)
    A = problem.transition
    dy, dA, dc, dQ, dZ, dd, dh, dx0, dP0 = gradient
    path, _, means, covariances, cells = trail
    series, bent = cells.shape[2], curvatures.shape[3]
    G, L, W = squares(ALONE, size)
    K, KGP, loop = work[0], work[1], work[2]
    r, s, Pr, pull = (
        vector(ALONE, size),
        vector(ALONE, size),
        vector(ALONE, size),
        vector(ALONE, size),
    )

    for b in range(len(path)):
        for j in range(n):
            r[j] = 0.0
            for q in range(n):
                G[j, q] = 0.0
        for t in range(path.shape[1] - 1, -1, -1):
            P, x, p, cell = covariances[b, t], means[b, t], path[b, t], cells[b, t]
            for j in range(n):
                s[j] = 0.0
                for q in range(n):
                    L[j, q], W[j, q] = 1.0 if j == q else 0.0, 0.0
                    for o in range(n):
                        W[j, q] += G[j, o] * P[o, q]
            # The cells' own gains and errors become `K` and `u`. `L` holds L', and `s` is Z'u.
            for i in range(series - 1, -1, -1):
                u = cell[i, 2 * n]
                for j in range(n):
                    u -= cell[i, j] * s[j]
                    K[i, j] = 0.0
                    for q in range(n):
                        K[i, j] += cell[i, q] * L[q, j]
                K[i, n] = u
                for j in range(n):
                    s[j] += cell[i, n + j] * u
                    KGP[i, j] = 0.0
                    for q in range(n):
                        L[j, q] -= cell[i, n + j] * K[i, q]
                        KGP[i, j] += K[i, q] * W[q, j]

            # The path's gradient, through this date's tangent.
            for j in range(n):
                Pr[j] = pull[j] = 0.0
                for q in range(n):
                    Pr[j] += P[j, q] * r[q]
            for i in range(bent):
                e = 0.0
                for j in range(n):
                    e += K[i, j] * r[j]
                for j in range(k):
                    slope = d_slopes[b, j, i, t] - d_intercepts[b, i, t] * p[j]
                    slope += K[i, n] * Pr[j] - 2.0 * KGP[i, j] + e * (p[j] - x[j])
                    for q in range(k):
                        pull[q] += slope * curvatures[b, j, q, i, t]
            if iterated:
                # The filtered mean moves its own tangent.
                _weigh_curvatures(size, width, cell, curvatures[b], t, W)
                _solve_loop(width, W, P, pull, loop, -math.inf)
                for j in range(k):
                    r[j] += pull[j]
                    for q in range(n):
                        Pr[q] += P[q, j] * pull[j]

            for i in range(series):
                e = spread = 0.0
                for j in range(n):
                    e += K[i, j] * r[j]
                    for q in range(n):
                        spread += K[i, j] * G[j, q] * K[i, q]
                dy[at(b, len(dy)), t, i] += e
                dd[at(b, len(dd)), at(t, dd.shape[1]), i] -= e
                dh[at(b, len(dh)), at(t, dh.shape[1]), i] += spread - e * K[i, n]
                for j in range(n):
                    slope = K[i, n] * Pr[j] - 2.0 * KGP[i, j] - e * x[j]
                    dZ[at(b, len(dZ)), at(t, dZ.shape[1]), i, j] += slope
                    if i < bent and j < k:
                        d_slopes[b, j, i, t] += slope
                if i < bent:
                    d_intercepts[b, i, t] -= e

            # Back to the predicted moments, whose gradients `Pr` and `G` then hold.
            for j in range(n):
                Pr[j] = 0.0
                for q in range(n):
                    Pr[j] += L[j, q] * r[q]
                    W[j, q] = 0.0
                    for o in range(n):
                        W[j, q] += L[j, o] * G[o, q]
            for j in range(n):
                for q in range(n):
                    G[j, q] = 0.5 * (Pr[j] * s[q] + s[j] * Pr[q])
                    for o in range(n):
                        G[j, q] += 0.5 * (W[j, o] * L[q, o] + W[q, o] * L[j, o])
            for j in range(0 if iterated else k):
                Pr[j] += pull[j]
            d_mean, d_cov = (dc, dQ) if t else (dx0, dP0)
            for j in range(n):
                d_mean[at(b, len(d_mean)), at(t, d_mean.shape[1]), j] += Pr[j]
                for q in range(n):
                    d_cov[at(b, len(d_cov)), at(t, d_cov.shape[1]), j, q] += G[j, q]
            if t == 0:
                break

            bA, tA = at(b, len(A)), at(t, A.shape[1])
            for j in range(n):
                r[j] = 0.0
                for q in range(n):
                    r[j] += A[bA, tA, q, j] * Pr[q]
                    W[j, q] = 0.0
                    for o in range(n):
                        W[j, q] += G[j, o] * A[bA, tA, o, q]
            for j in range(n):
                for q in range(n):
                    total, G[j, q] = Pr[j] * means[b, t - 1, q], 0.0
                    for o in range(n):
                        total += 2.0 * W[j, o] * covariances[b, t - 1, o, q]
                        G[j, q] += A[bA, tA, o, j] * W[o, q]
                    dA[bA, tA, j, q] += total
