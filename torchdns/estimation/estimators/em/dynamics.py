"""The M-step for the mean, the transition and the shocks.

The stationary start depends on all three, so the textbook regressions can lower the likelihood.
Here they are corrected by the gradient of the start's term, and shortened until they gain.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.linalg import LinAlgError, cholesky, inv, solve

from torchdns.errors import InputError
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.regressions import stationary_covariance

_CYCLES = 2


class Moments(NamedTuple):
    """The factors' means, covariances and lag-one covariances, given the data."""

    means: Array
    covs: Array
    lag_one: Array


class _Expectation:
    """The expected log density of the factors as a function of `A` and `Q`, at given means."""

    def __init__(
        self, model: DynamicNelsonSiegel, moments: Moments, means: Array, with_start: bool
    ) -> None:
        x = moments.means - means
        self.steps, self.with_start = len(x) - 1, with_start
        self.before = x[:-1].T @ x[:-1] + moments.covs[:-1].sum(0)
        self.after = x[1:].T @ x[1:] + moments.covs[1:].sum(0)
        self.across = x[1:].T @ x[:-1] + moments.lag_one.sum(0)
        self.stable = np.s_[model.walks :, model.walks :]
        self.first = (np.outer(x[0], x[0]) + moments.covs[0])[self.stable]
        diagonal = model.hyperparameters["transition"] == "diagonal"
        self.lowest_root = model.lowest_root if diagonal else -np.inf

    def squares(self, A: Array) -> Array:
        squares: Array = self.after - A @ self.across.T - self.across @ A.T + A @ self.before @ A.T
        return (squares + squares.T) / 2

    def value(self, A: Array, Q: Array) -> float:
        block = A[self.stable]
        if (
            np.abs(np.linalg.eigvals(block)).max() >= 1 - 1e-9
            or np.diag(block).min() <= self.lowest_root
        ):
            return -np.inf
        try:
            start = _normal(1, stationary_covariance(block, Q[self.stable]), self.first)
            return _normal(self.steps, Q, self.squares(A)) + self.with_start * start
        except LinAlgError:
            return -np.inf

    def start_slopes(self, A: Array, Q: Array) -> tuple[Array, Array]:
        """The gradient of the start's term in `A` and `Q`, by the adjoint Lyapunov equation."""
        in_A, in_Q = np.zeros_like(A), np.zeros_like(Q)
        if self.with_start:
            block = A[self.stable]
            P = stationary_covariance(block, Q[self.stable])
            adjoint = stationary_covariance(block.T, inv(P) @ (self.first - P) @ inv(P) / 2)
            in_A[self.stable], in_Q[self.stable] = 2 * adjoint @ block @ P, adjoint
        return in_A, in_Q


@torch.no_grad()
def update_dynamics(
    model: DynamicNelsonSiegel,
    moments: Moments,
    regressors: Array,
    free: set[str],
    stationary_start: bool,
) -> None:
    """Raise the expected log density of the factors, over the parameters named in `free`."""
    # Where the shocks are singular to rounding there is no step to take, which EM then reports.
    with contextlib.suppress(LinAlgError, InputError):
        for name, value in _updated(model, moments, regressors, free, stationary_start).items():
            if name in free:
                setattr(model, name, value)


def _updated(
    model: DynamicNelsonSiegel,
    moments: Moments,
    regressors: Array,
    free: set[str],
    stationary_start: bool,
) -> dict[str, Array]:
    A, Q = model.transition.numpy(force=True), model.shock_cov.numpy(force=True)
    coefficients = _mean_coefficients(model, moments.means, regressors, free)
    expectation = _Expectation(model, moments, regressors @ coefficients.T, stationary_start)
    entries = model.constrained["transition"].entries().numpy().ravel()
    pattern = np.eye(len(Q)) if model.hyperparameters["shocks"] == "diagonal" else 1.0

    for _ in range(_CYCLES):
        if "transition" in free:
            slope = (
                solve(Q, expectation.across - A @ expectation.before)
                + expectation.start_slopes(A, Q)[0]
            )
            curvature = np.kron(inv(Q), expectation.before)[np.ix_(entries, entries)]
            step = np.zeros(A.size)
            step[entries] = np.linalg.lstsq(curvature, slope.ravel()[entries])[0]
            A = _gaining(partial(expectation.value, Q=Q), A, step.reshape(A.shape))
        if "shock_cov" in free:
            target = (
                expectation.squares(A) + 2 * Q @ expectation.start_slopes(A, Q)[1] @ Q
            ) / expectation.steps
            Q = _gaining(partial(expectation.value, A), Q, (target + target.T) / 2 * pattern - Q)

    return {
        "mean": coefficients[:, 0],
        "covariate_effects": coefficients[:, 1:],
        "shock_cov": Q,
        "transition": A,
    }


def _mean_coefficients(
    model: DynamicNelsonSiegel, factors: Array, regressors: Array, free: set[str]
) -> Array:
    """`[mean, covariate_effects]` by generalised least squares, the first date included."""
    dynamics = model.dynamics()
    assert dynamics.initial_cov is not None
    A, Q, mean, initial_cov = (np.array(part.tolist()) for part in dynamics if part is not None)
    effects = (
        model.covariate_effects.numpy(force=True)
        if regressors.shape[1] > 1
        else np.empty((len(A), 0))
    )
    coefficients = np.column_stack([mean, effects])

    # Row t of the design maps the coefficients, read row by row, to the mean of the shock at t.
    levels = np.einsum("ij,tk->tijk", np.eye(len(A)), regressors).reshape(
        len(regressors), len(A), -1
    )
    whiten, whiten_first = inv(cholesky(Q)), inv(cholesky(initial_cov))
    design = np.vstack([whiten_first @ levels[0], *(whiten @ (levels[1:] - A @ levels[:-1]))])
    targets = np.concatenate(
        [whiten_first @ factors[0], ((factors[1:] - factors[:-1] @ A.T) @ whiten.T).ravel()]
    )
    columns = ["mean" in free] + ["covariate_effects" in free] * effects.shape[1]
    chosen = np.tile(columns, len(A))
    flat = coefficients.ravel().copy()
    flat[chosen] += np.linalg.lstsq(design[:, chosen], targets - design @ flat)[0]
    return flat.reshape(coefficients.shape)


def _gaining(value: Callable[[Array], float], current: Array, step: Array) -> Array:
    """The first of the step and its halves that does not lower `value`."""
    floor = value(current)
    for halvings in range(20):
        if value(trial := current + step / 2**halvings) >= floor > -np.inf:
            return trial
    return current


def _normal(count: int, cov: Array, squares: Array) -> float:
    """The log density of `count` normal vectors with this sum of squares, less a constant."""
    return float(-count * np.log(np.diag(cholesky(cov))).sum() - np.trace(solve(cov, squares)) / 2)
