"""Forecasts: the filter run over empty rows, or the smoother over a scenario's."""

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.backends import Backend, run_filter, run_smoother
from torchdns.kalman.linalg import concatenate, matvec, symmetrize
from torchdns.kalman.outputs import Forecast
from torchdns.kalman.system import StateSpace, common_batch


def forecast(
    system: StateSpace, observations: Tensor, horizon: int, backend: Backend, given: Tensor | None
) -> Forecast:
    """The law of the last `horizon` rows, which are empty, given any cells of `given`."""
    states, future = system.states, slice(-horizon, None)
    if given is None:
        _, means, covs = run_filter(system, observations, backend)
    else:
        if given.shape[-2:] != (horizon, system.series):
            raise InputError(
                f"given must have shape (..., {horizon}, {system.series}), got {tuple(given.shape)}"
            )
        common_batch([system.batch_shape_with(observations), given.shape[:-2]])
        # A given cell says something of its neighbours' noise, unless the noise is independent.
        system = system.with_independent_noise()
        smoothed = run_smoother(
            system, concatenate([observations[..., :-horizon, :], given], -2), backend
        )
        means, covs = smoothed.means, smoothed.covariances
    means, covs = means[..., future, :], covs[..., future, :, :]
    design = system.during("design", future)
    mean = system.during("observation_intercept", future) + matvec(design, means)
    covariance = symmetrize(design @ covs @ design.mT + system.noise_covariance(future))
    if given is not None:
        free = given.isnan()
        mean = torch.where(free, mean, given)
        covariance = covariance * (free.unsqueeze(-1) & free.unsqueeze(-2))
    return Forecast(mean, covariance, means[..., :states], covs[..., :states, :states])
