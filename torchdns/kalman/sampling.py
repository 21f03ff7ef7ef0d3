"""Random paths: forward from the filtered state, and backward through the data."""

import math

import torch
from torch import Tensor

from torchdns.errors import require_count
from torchdns.kalman.backends import Backend, run_filter
from torchdns.kalman.linalg import concatenate, matvec, semidefinite_root
from torchdns.kalman.outputs import Paths
from torchdns.kalman.parallel import predict
from torchdns.kalman.random import Normals, Seed, require_memory
from torchdns.kalman.system import StateSpace

# In both samplers the draws are the rows of `(..., draws, states)`, so that a step is one product.


def simulate(
    system: StateSpace, observations: Tensor, horizon: int, paths: int, backend: Backend, seed: Seed
) -> Paths:
    """Paths over the last `horizon` rows of `observations`, which are empty."""
    require_count("paths", paths)
    batch, n, m = system.batch_shape_with(observations), system.states, system.series
    require_memory(f"{paths:,} paths", (paths, math.prod(batch), horizon, n + m), observations, 3)
    first = observations.shape[-2] - horizon
    _, means, covs = run_filter(
        system.cut(slice(first + 1)), observations[..., : first + 1, :], backend
    )
    normals = Normals(seed, observations)

    def spread(root: Tensor) -> Tensor:
        return normals.draw(*batch, paths, root.shape[-1]) @ root.mT

    future = slice(first, None)
    shock_roots = semidefinite_root(system.during("shock_cov", future))
    noise_roots = semidefinite_root(system.noise_covariance(future))
    x = spread(semidefinite_root(covs[..., -1, :, :])).add_(means[..., -1:, :])
    states, rows = [], []
    for step, t in enumerate(range(first, first + horizon)):
        if step > 0:
            shocks = spread(shock_roots[..., min(step, shock_roots.shape[-3] - 1), :, :])
            x = shocks.add_(x @ system.at("transition", t).mT)
            x += system.at("state_intercept", t).unsqueeze(-2)
        y = spread(noise_roots[..., min(step, noise_roots.shape[-3] - 1), :, :])
        y += x @ system.at("design", t).mT
        y += system.at("observation_intercept", t).unsqueeze(-2)
        states.append(x.movedim(-2, 0))
        rows.append(y.movedim(-2, 0))
    return Paths(torch.stack(rows, -2), torch.stack(states, -2))


def sample_posterior(
    system: StateSpace, observations: Tensor, draws: int, backend: Backend, seed: Seed
) -> Tensor:
    """Forward filtering, backward sampling: `(draws, ..., dates, states)`."""
    require_count("draws", draws)
    batch, dates, n = system.batch_shape_with(observations), observations.shape[-2], system.states
    require_memory(
        f"{draws:,} posterior paths", (draws, math.prod(batch), dates, n), observations, 3
    )
    _, means, covs = run_filter(system, observations, backend)
    offsets, gains, roots = backward_laws(system, means, covs)

    members = math.prod(batch)
    offsets, gains, roots = (
        part.reshape(members, dates, -1, n).transpose(0, 1)
        for part in (offsets, gains.mT, roots.mT)
    )
    x = (Normals(seed, observations).draw(dates, members, draws, n) @ roots).add_(offsets)
    steps = x.unbind(0)
    for t, gain in reversed(list(enumerate(gains[:-1].unbind(0)))):
        steps[t].baddbmm_(steps[t + 1], gain)
    return x.view(dates, *batch, draws, n).transpose(0, -2)


def backward_laws(system: StateSpace, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By date: `x_t = offset + gain x_{t+1} + root z`, given the data up to `t`.

    One triangular root of the joint covariance of `(x_{t+1}, x_t)` gives both the gain and the
    root, and exists when either covariance is singular.
    """
    n = system.states
    predicted_means, predicted_covs = predict(system, means, covs)
    # The last date has no successor. A zero covariance with the first stands in for one.
    next_means, next_covs = predicted_means.roll(-1, -2), predicted_covs.roll(-1, -3)
    cross = system.over_time("transition").roll(-1, -3) @ covs
    cross[..., -1, :, :] = 0
    joint = concatenate([torch.cat([next_covs, cross], -1), torch.cat([cross.mT, covs], -1)], -2)
    scale = torch.cat([cov.diagonal(dim1=-2, dim2=-1) for cov in (next_covs, predicted_covs)], -1)
    root = semidefinite_root(joint, scale)
    lost = torch.diag_embed(root[..., :n, :n].diagonal(dim1=-2, dim2=-1) == 0)
    gains = torch.linalg.solve_triangular(
        root[..., :n, :n] + lost, root[..., n:, :n], upper=False, left=False
    )
    return means - matvec(gains, next_means), gains, root[..., n:, n:]
