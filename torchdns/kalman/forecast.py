"""Forecasts: the filter run over empty rows, or the smoother over a scenario's."""

import functools
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.backends import Backend, run_filter, run_smoother
from torchdns.kalman.marginals import Marginals
from torchdns.kalman.nonlinear import linearize
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.outputs import Forecast
from torchdns.kalman.system import StateSpace, common_batch
from torchdns.numerics.linalg import concatenate, matvec, root_of, semidefinite_root, symmetrize
from torchdns.numerics.memory import require_memory

_POINTS = 2048
# In the mixture for a nonlinear model's cell. It divides the number of points.
_NORMALS = 128


def forecast(
    system: StateSpace,
    observations: Tensor,
    horizon: int,
    backend: Backend,
    given: Tensor | None,
    bend: Bend | None = None,
) -> Forecast:
    """The law of the last `horizon` rows, which are empty and have this `bend`, given any cells."""
    states, future = system.states, slice(-horizon, None)
    if given is None:
        _, means, covs = run_filter(linearize(system, observations, backend), observations, backend)
    else:
        check_scenario(given, system, observations, horizon)
        rows = concatenate([observations[..., :-horizon, :], given], -2)
        # A given cell says something of its neighbours' noise, unless the noise is independent.
        tangents = linearize(system, rows, backend).with_independent_noise()
        smoothed = run_smoother(tangents, rows, backend)
        means, covs = smoothed.means, smoothed.covariances
        system = system.with_independent_noise()
    law = observed(
        means[..., future, :],
        covs[..., future, :, :],
        system.during("observation_intercept", future),
        system.during("design", future),
        system.noise_covariance(future),
        bend,
    )
    mean, covariance, points, cross = law.mean, law.covariance, law.points, None
    if given is not None:
        free = given.isnan()
        mean = torch.where(free, mean, given)
        covariance = covariance * (free.unsqueeze(-1) & free.unsqueeze(-2))
        points = None if points is None else torch.where(free, points, given)
        cross = system.during("design", future) @ law.state_covariance[..., :states]
        cross = cross * free.unsqueeze(-1)
    own = law.state_mean[..., :states], law.state_covariance[..., :states, :states]
    return Forecast(mean, covariance, *own, points=points, cross_covariance=cross)


def check_scenario(given: Tensor, system: StateSpace, observations: Tensor, horizon: int) -> None:
    if given.shape[-2:] != (horizon, system.series):
        raise InputError(
            f"given must have shape (..., {horizon}, {system.series}), got {tuple(given.shape)}"
        )
    common_batch([system.batch_shape_with(observations), given.shape[:-2]])


def observed(
    means: Tensor, covs: Tensor, intercept: Tensor, design: Tensor, noise: Tensor, bend: Bend | None
) -> Forecast:
    """The law of `intercept + design x + bend(x) + N(0, noise)`, for each date's normal `x`."""
    centre = intercept + matvec(design, means)
    law = Forecast(centre, symmetrize(design @ covs @ design.mT + noise), means, covs)
    if bend is None:
        return law
    shape = _POINTS, *law.mean.shape
    require_memory(f"a nonlinear forecast of {shape[-2]:,} dates", shape, centre, 6)
    # The root is triangular, so its first columns hold all that moves the states which are bent.
    root = semidefinite_root(covs)[..., : bend.width]
    normals = torch.from_numpy(_even_normals(bend.width)).to(root, non_blocking=True)
    moves = (root @ normals).movedim(-1, 0)
    linear = (design @ root @ normals).movedim(-1, 0)
    points = centre + linear + bend.of_draws(means + moves, centre.shape[-1])
    mean = points.mean(0)
    change = _covariance(points - mean) - _covariance(linear)
    return replace(law, mean=mean, covariance=symmetrize(law.covariance + change), points=points)


def as_mixture(law: Forecast) -> tuple[Tensor, Tensor]:
    """Each cell's mean and deviation; for a nonlinear model, those of normals to mix evenly.

    Each normal stands for a stretch of the cell's sorted points. The stretches overlap, so that the
    density is smooth even without noise, and the mixture has the law's own mean and variance.
    """
    if law.points is None:
        return law.mean, law.std
    ordered = (law.points - law.mean).movedim(0, -1).sort().values
    places = (torch.arange(len(law.points)).to(ordered) + 0.5) * _NORMALS / len(law.points) - 0.5
    apart = places.clamp(0, _NORMALS - 1).unsqueeze(-1) - torch.arange(_NORMALS).to(ordered)
    shares = (1 - apart.abs()).clamp_min(0) * _NORMALS / len(law.points)
    centres, squares = ordered @ shares, ordered.square() @ shares
    noise = (law.std.square() - squares.mean(-1)).clamp_min(0)
    variances = (squares - centres.square()).clamp_min(0).movedim(-1, 0) + noise
    return law.mean + centres.movedim(-1, 0), root_of(variances)


def marginals(system: StateSpace, means: Tensor, covs: Tensor, bend: Bend | None) -> Marginals:
    """As `observed`, but cell by cell, for the dates of `system`."""
    intercept, design = system.over_time("observation_intercept"), system.over_time("design")
    if bend is not None:
        law = observed(means, covs, intercept, design, system.noise_covariance(), bend)
        return Marginals(*as_mixture(law))
    variances = (design @ covs * design).sum(-1) + system.over_time("noise_var")
    if system.noise_cov is not None:
        variances = variances + system.over_time("noise_cov").diagonal(dim1=-2, dim2=-1)
    centres, stds = torch.broadcast_tensors(intercept + matvec(design, means), root_of(variances))
    return Marginals(centres[None], stds[None])


def _covariance(deviations: Tensor) -> Tensor:
    return deviations.movedim(0, -1) @ deviations.movedim(0, -2) / len(deviations)


@functools.cache
def _even_normals(width: int) -> NDArray[np.float64]:
    """`(width, points)`: Sobol's points as normals, with an exact mean and covariance."""
    # Torch's own engine has no values to give under `torch.export`.
    from scipy.special import ndtri
    from scipy.stats import qmc

    half = _POINTS // 2
    uniforms = qmc.Sobol(width, scramble=False).random(half)
    # A quarter of a step off the grid, the mirror images fall between the points.
    normals = ndtri(uniforms + 0.25 / half).T
    normals = np.concatenate([normals, -normals], 1)
    return np.linalg.solve(np.linalg.cholesky(normals @ normals.T / _POINTS), normals)
