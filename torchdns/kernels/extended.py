"""The extended filter on a bend's quadratic expansion along a path, and its reverse pass.

The expansion is right to second order, so each pass squares the path's error. The reverse pass is
that of the fixed point itself, and takes one sweep however many passes it took to get there.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdns.kernels.arrays import Array, Problem
from torchdns.kernels.compiler import ALONE, Size, inner, kernel, on, squares, vectors
from torchdns.kernels.rows import (
    add_outer,
    add_product,
    add_scaled,
    assign,
    dot,
    multiply,
    symmetrize,
)

Indices = NDArray[np.intp]

_MOST_STEPS = 8
_ROUNDING = 1e-13
# The expansion is trusted until it has changed the design by this share.
_TRUSTED = 0.3
# Below this, Newton's step may head for a point that plain steps would leave, and is not taken.
_LEAST_DETERMINANT = 0.05


class Local(NamedTuple):
    """A bend along a path: an `Expansion`, whose batch is one axis of members."""

    intercepts: Array
    slopes: Array
    curvatures: Array


class Trail(NamedTuple):
    """What the forward pass leaves. Each array is `(members, dates, ...)`."""

    path: Array  # (width,), which is read and then moved
    strides: Array  # (width + 1,): the last move, and the share of its step that it was
    means: Array  # (states,), filtered
    covariances: Array  # (states, states), filtered
    gains: Array  # (series, states), each given the cells before it; 0 for a missing cell
    designs: Array  # (series, states), of the tangents
    errors: Array  # (series,): the data less the tangents' intercepts, and at last `F⁻¹ v`


@kernel
def forward(
    size: Size,
    width: Size,
    problem: Problem,
    local: Local,
    trail: Trail,
    members: Indices,
    scales: Array,
    iterated: bool,
    distances: Array,
    work: Array,
) -> None:
    """Move the paths of some members, for each of which `local` and `scales` have a row.

    `local` and `distances` cover the last dates, and the dates before those stay as they are.
    `distances` is `(2, members, dates)`, and gets each date's move, and the step left untaken.
    """
    (P, S, W), (a, x, shift, step) = squares(ALONE, size), vectors(ALONE, size)
    dates = trail.path.shape[1]
    for own, b in enumerate(members):
        for date, t in enumerate(range(dates - distances.shape[2], dates)):
            _predict(size, problem, trail, b, t, a, S, W)
            p, scale, y = trail.path[b, t], scales[own], on(problem.observations, b, t)
            K, Z, v = trail.gains[b, t], trail.designs[b, t], trail.errors[b, t]

            # The tangent touches at the path plus `shift`.
            for j in range(len(width)):
                shift[j] = 0.0 if iterated else a[j] - p[j]
            gap, trusted = 0.0, True
            for _ in range(_MOST_STEPS):
                d, design = on(problem.observation_intercept, b, t), on(problem.design, b, t)
                for i in range(len(y)):
                    v[i] = y[i] - d[i]
                    assign(size, Z[i], design[i])
                change = _add_tangents(width, local, own, date, p, shift, scale, Z, v)
                if change > _TRUSTED:
                    trusted = False
                    if iterated:
                        break
                    add_scaled(width, shift, 0.9 * _TRUSTED / change - 1.0, shift)
                    continue
                assign(size, x, a)
                symmetrize(size, P, S)
                _absorb(size, y, on(problem.noise_var, b, t), K, Z, v, x, P)
                if not iterated:
                    break
                for j in range(len(width)):
                    step[j] = x[j] - p[j] - shift[j]
                gap, reach = _largest(step, scale), _largest(shift, scale)
                if not gap > _ROUNDING:
                    break
                _weigh_curvatures(width, v, local.curvatures[own, date], W)
                _solve_loop(width, P, W, step, work[0], _LEAST_DETERMINANT)
                add_scaled(width, shift, 1.0, step)
                # The expansion itself is no more exact than this.
                if gap < reach * reach:
                    break

            for j in range(0 if iterated else len(width)):
                shift[j] = a[j] - p[j]
            _stride(p, shift, scale, trail.strides[b, t], trusted, iterated)
            distances[0, own, date] = _largest(shift, scale) if x[0] == x[0] else math.nan
            distances[1, own, date] = gap
            assign(size, trail.means[b, t], x)
            assign(size, trail.covariances[b, t], P)


@inner
def _predict(
    size: Size, problem: Problem, trail: Trail, b: int, t: int, a: Array, S: Array, W: Array
) -> None:
    """`N(a, S)`, given the dates before `t`."""
    assign(size, a, on(problem.state_intercept if t else problem.initial_mean, b, t))
    assign(size, S, on(problem.shock_cov if t else problem.initial_cov, b, t))
    if t > 0:
        A = on(problem.transition, b, t)
        add_product(size, a, 1.0, trail.means[b, t - 1], A.T)
        multiply(size, W, A, trail.covariances[b, t - 1])
        add_product(size, S, 1.0, A, W.T)


@inner
def _add_tangents(
    width: Size,
    local: Local,
    b: int,
    t: int,
    p: Array,
    shift: Array,
    scale: Array,
    Z: Array,
    v: Array,
) -> float:
    """Those at `p + shift`. Returns the share by which the shift has changed the design."""
    change = whole = 0.0
    for i in range(local.intercepts.shape[2]):
        v[i] -= local.intercepts[b, t, i]
        for j in range(len(width) if v[i] == v[i] else 0):
            turn = dot(width, local.curvatures[b, t, i, j], shift)
            v[i] += turn * (p[j] + 0.5 * shift[j])
            Z[i, j] += local.slopes[b, t, i, j] + turn
            change += (turn * scale[j]) ** 2
            whole += ((Z[i, j] - turn) * scale[j]) ** 2
    return math.sqrt(change / whole)


@inner
def _absorb(
    size: Size, y: Array, h: Array, K: Array, Z: Array, v: Array, x: Array, P: Array
) -> None:
    """Update `N(x, P)` a cell at a time, fill `K`, and turn `v` into `F⁻¹ v`."""
    m, later, _, _ = vectors(ALONE, size)
    for i in range(len(y)):
        assign(size, K[i], 0.0)
        if y[i] != y[i]:
            v[i] = 0.0
            continue
        multiply(size, m, Z[i], P)
        variance, error = h[i] + dot(size, Z[i], m), v[i] - dot(size, Z[i], x)
        precision = 1.0 / variance if variance > 0.0 else math.nan
        v[i] = error * precision
        add_scaled(size, K[i], precision, m)
        add_scaled(size, x, v[i], m)
        add_outer(size, P, -precision, m, m)
    assign(size, later, 0.0)
    for i in range(len(y) - 1, -1, -1):
        v[i] -= dot(size, K[i], later)
        add_scaled(size, later, v[i], Z[i])


@inner
def _stride(
    p: Array, shift: Array, scale: Array, last: Array, trusted: bool, iterated: bool
) -> None:
    """Move `p`. Out of the expansion's reach, a date that swings takes shorter strides."""
    swing = before = 0.0
    for j in range(len(p)):
        swing += shift[j] * last[j] / scale[j] ** 2
        before += (last[j] / scale[j]) ** 2
    swings = iterated and not trusted and swing < -0.5 * before
    last[-1] = last[-1] / 2 if swings else 1.0 if trusted else min(1.5 * last[-1], 1.0)
    for j in range(len(p)):
        last[j] = last[-1] * shift[j]
        p[j] += last[j]


@inner
def _largest(values: Array, scale: Array) -> float:
    largest = 0.0
    for j in range(len(scale)):
        largest = max(largest, abs(values[j]) / scale[j])
    return largest


@inner
def _weigh_curvatures(width: Size, u: Array, curvatures: Array, W: Array) -> None:
    """`W = Σ u_i H_i`, for `u = F⁻¹ v`. A move of the tangent moves the filtered mean by `P W`."""
    assign(width, W, 0.0)
    for i in range(len(curvatures)):
        add_scaled(width, W, u[i], curvatures[i])


@inner
def _solve_loop(
    width: Size, left: Array, right: Array, values: Array, loop: Array, least: float
) -> None:
    """Divide `values` by `I - left right`, unless that has a determinant below `least`."""
    k, determinant = len(width), 1.0
    multiply(width, loop, left, right)
    for j in range(k):
        loop[j, j], loop[j, k] = loop[j, j] - 1.0, values[j]
    for j in range(k):
        determinant *= -loop[j, j]
        for q in range(k):
            ratio = loop[q, j] / loop[j, j] if q != j else 0.0
            for r in range(k + 1):
                loop[q, r] -= ratio * loop[j, r]
    for j in range(k if determinant >= least else 0):
        values[j] = -loop[j, k] / loop[j, j]


@kernel
def backward(
    size: Size,
    width: Size,
    problem: Problem,
    trail: Trail,
    iterated: bool,
    tangents: Local,
    gradient: Problem,
    work: Array,
) -> None:
    """Add what the path's moving owes to `gradient`, and to that of the intercepts and slopes.

    `tangents` has those two gradients, and the curvatures themselves. With the gain `K` and
    `L = I - K Z`, a change of design moves the filtered mean by `P dZ'u - K dZ x`, and its
    covariance by `-2 K dZ P`. `r` and `G` are those two's gradients.
    """
    (d_intercepts, d_slopes, curvatures), (K, KGP, loop) = tangents, (work[0], work[1], work[2])
    (G, L, W), (r, s, Pr, pull) = squares(ALONE, size), vectors(ALONE, size)
    for b in range(len(trail.path)):
        assign(size, r, 0.0)
        assign(size, G, 0.0)
        for t in range(trail.path.shape[1] - 1, -1, -1):
            P, x, p = trail.covariances[b, t], trail.means[b, t], trail.path[b, t]
            Z, u = trail.designs[b, t], trail.errors[b, t]

            multiply(size, W, G, P)
            _whole_gains(size, trail.gains[b, t], Z, u, W, K, KGP, L, s)

            # The path's gradient, through this date's tangent.
            multiply(size, Pr, r, P)
            assign(size, pull, 0.0)
            for i in range(d_slopes.shape[2]):
                e = dot(size, K[i], r)
                for j in range(len(width)):
                    slope = d_slopes[b, t, i, j] - d_intercepts[b, t, i] * p[j]
                    slope += u[i] * Pr[j] - 2.0 * KGP[i, j] + e * (p[j] - x[j])
                    add_scaled(width, pull, slope, curvatures[b, t, i, j])
            if iterated:
                # The filtered mean moves its own tangent.
                _weigh_curvatures(width, u, curvatures[b, t], W)
                _solve_loop(width, W, P, pull, loop, -math.inf)
                add_scaled(size, r, 1.0, pull)
                multiply(size, Pr, r, P)

            for i in range(len(u)):
                e, dZ = dot(size, K[i], r), on(gradient.design, b, t)[i]
                multiply(size, loop[0], K[i], G)
                on(gradient.observations, b, t)[i] += e
                on(gradient.observation_intercept, b, t)[i] -= e
                on(gradient.noise_var, b, t)[i] += dot(size, loop[0], K[i]) - e * u[i]
                for j in range(len(size)):
                    slope = u[i] * Pr[j] - 2.0 * KGP[i, j] - e * x[j]
                    dZ[j] += slope
                    if i < d_slopes.shape[2] and j < len(width):
                        d_slopes[b, t, i, j] += slope
                if i < d_slopes.shape[2]:
                    d_intercepts[b, t, i] -= e

            # Back to the predicted moments, whose gradients `Pr` and `G` then hold.
            multiply(size, Pr, r, L.T)
            multiply(size, W, L, G)
            multiply(size, loop, W, L.T)
            add_outer(size, loop, 1.0, Pr, s)
            symmetrize(size, G, loop)
            add_scaled(size, Pr, 0.0 if iterated else 1.0, pull)
            _back_a_date(size, problem, trail, gradient, b, t, Pr, G, r, W)


@inner
def _whole_gains(
    size: Size, own: Array, Z: Array, u: Array, GP: Array, K: Array, KGP: Array, L: Array, s: Array
) -> None:
    """From the cells' `own` gains: the rows of `K'` and `K'GP`, `L'`, and `s = Z'u`."""
    assign(size, L, 0.0)
    for j in range(len(size)):
        s[j], L[j, j] = 0.0, 1.0
    for i in range(len(u) - 1, -1, -1):
        multiply(size, K[i], own[i], L)
        multiply(size, KGP[i], K[i], GP)
        add_outer(size, L, -1.0, Z[i], K[i])
        add_scaled(size, s, u[i], Z[i])


@inner
def _back_a_date(
    size: Size,
    problem: Problem,
    trail: Trail,
    gradient: Problem,
    b: int,
    t: int,
    da: Array,
    G: Array,
    r: Array,
    W: Array,
) -> None:
    """From the predicted moments' gradients, `da` and `G`, to the date before's, `r` and `G`."""
    add_scaled(size, on(gradient.state_intercept if t else gradient.initial_mean, b, t), 1.0, da)
    add_scaled(size, on(gradient.shock_cov if t else gradient.initial_cov, b, t), 1.0, G)
    if t > 0:
        A, dA = on(problem.transition, b, t), on(gradient.transition, b, t)
        multiply(size, r, da, A)
        multiply(size, W, G, A)
        add_outer(size, dA, 1.0, da, trail.means[b, t - 1])
        add_product(size, dA, 2.0, W, trail.covariances[b, t - 1])
        multiply(size, G, A.T, W)
