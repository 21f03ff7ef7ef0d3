"""Random paths: forward from the filtered state, and backward through the data."""

import math
from functools import partial

import torch
from torch import Tensor

from torchdns import limits
from torchdns.errors import require_count
from torchdns.kalman.backends import Backend, run_filter
from torchdns.kalman.nonlinear import linearize
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.outputs import Paths
from torchdns.kalman.parallel import predict
from torchdns.kalman.system import StateSpace
from torchdns.numerics.linalg import concatenate, matvec, semidefinite_root
from torchdns.numerics.memory import require_memory
from torchdns.numerics.random import Normals, Seed
from torchdns.numerics.threads import serial_torch

# Both samplers work on `(dates, members, states, draws)`, so that a step is one product with long
# rows, and return a transposed view of that.

_DATES_AT_ONCE = 16


def simulate(
    system: StateSpace,
    observations: Tensor,
    horizon: int,
    paths: int,
    backend: Backend,
    seed: Seed,
    bend: Bend | None = None,
) -> Paths:
    """Paths over the last `horizon` rows of `observations`, which are empty, with their `bend`."""
    require_count("paths", paths, maximum=limits.PATHS)
    batch, n, m = system.batch_shape_with(observations), system.states, system.series
    require_memory(f"{paths:,} paths", (paths, math.prod(batch), horizon, n + m), observations, 3)
    first = observations.shape[-2] - horizon
    past = linearize(system, observations, backend).cut(slice(first + 1))
    _, means, covs = run_filter(past, observations[..., : first + 1, :], backend)
    normals = Normals(seed, observations)

    future, by_step = slice(first, None), partial(_time_first, batch=batch, dates=horizon)
    A, Z, Q = (system.during(name, future) for name in ("transition", "design", "shock_cov"))
    c = system.during("state_intercept", future).unsqueeze(-1)
    d = system.during("observation_intercept", future).unsqueeze(-1)
    A, c, roots = by_step(A), by_step(c), by_step(semidefinite_root(Q))
    start = by_step(means[..., -1:, :, None])[0]
    spread = by_step(semidefinite_root(covs[..., -1:, :, :]))[0]
    members = len(start)
    steps = [torch.baddbmm(start, spread, normals.draw(members, n, paths))]
    for step in range(1, horizon):
        x = torch.baddbmm(c[step], A[step], steps[-1])
        steps.append(x.baddbmm_(roots[step], normals.draw(members, n, paths)))
    states = torch.stack(steps).flatten(0, 1)
    steps.clear()

    noise = by_step(semidefinite_root(system.noise_covariance(future))).flatten(0, 1)
    rows = torch.baddbmm(by_step(d).flatten(0, 1), noise, normals.draw(horizon * members, m, paths))
    rows.baddbmm_(by_step(Z).flatten(0, 1), states)
    rows, states = _draws_first(rows, batch), _draws_first(states, batch)
    return Paths(rows if bend is None else rows + bend.of_draws(states, m), states)


@serial_torch()
def sample_posterior(
    system: StateSpace, observations: Tensor, draws: int, backend: Backend, seed: Seed
) -> Tensor:
    """Forward filtering, backward sampling: `(draws, ..., dates, states)`."""
    require_count("draws", draws, maximum=limits.PATHS)
    batch, dates, n = system.batch_shape_with(observations), observations.shape[-2], system.states
    require_memory(
        f"{draws:,} posterior paths", (draws, math.prod(batch), dates, n), observations, 3
    )
    _, means, covs = run_filter(system, observations, backend)
    offsets, *laws = backward_laws(system, means, covs)

    offsets, gains, roots = (_time_first(own, batch, dates) for own in (offsets[..., None], *laws))
    normals, x = Normals(seed, observations), observations.new_empty(*offsets.shape[:-1], draws)
    # Drawing a few dates at a time keeps the work in cache.
    for part, offset, root in zip(
        *(whole.split(_DATES_AT_ONCE) for whole in (x, offsets, roots)), strict=True
    ):
        torch.matmul(root, normals.draw(*part.shape), out=part).add_(offset)
    steps = x.unbind(0)
    for t, gain in reversed(list(enumerate(gains[:-1].unbind(0)))):
        steps[t].baddbmm_(gain, steps[t + 1])
    return _draws_first(x.flatten(0, 1), batch)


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
    later, own = (cov.diagonal(dim1=-2, dim2=-1) for cov in (next_covs, predicted_covs))
    # A diffuse first date must not set the scale below which a variance counts as zero.
    scale = torch.cat([later, own.minimum(later)], -1)
    root = semidefinite_root(joint, scale)
    lost = torch.diag_embed(root[..., :n, :n].diagonal(dim1=-2, dim2=-1) == 0)
    gains = torch.linalg.solve_triangular(
        root[..., :n, :n] + lost, root[..., n:, :n], upper=False, left=False
    )
    return means - matvec(gains, next_means), gains, root[..., n:, n:]


def _time_first(matrices: Tensor, batch: torch.Size, dates: int) -> Tensor:
    """`(..., dates or 1, rows, columns)` as `(dates, members, rows, columns)`."""
    shape = dates, *matrices.shape[-2:]
    return matrices.expand(*batch, *shape).reshape(-1, *shape).transpose(0, 1)


def _draws_first(values: Tensor, batch: torch.Size) -> Tensor:
    """`(dates * members, width, draws)` as `(draws, ..., dates, width)`."""
    return values.unflatten(0, (-1, *batch)).movedim((-1, 0), (0, -2))
