"""Plain passes of the extended filter, in torch."""

import torch
from torch import Tensor

from torchdns.kalman.backends import Backend, run_filter
from torchdns.kalman.nonlinear.tangents import BentSystem, with_tangents
from torchdns.kalman.parallel import predict
from torchdns.kernels.arrays import FURTHEST, LARGEST_SCALE
from torchdns.numerics.tensors import values_can_be_checked

# A pass's step, over the size of the states: what passes aim for, and what they must reach.
_AIM, _ENOUGH = 1e-11, 1e-8
_ENOUGH_IN_FLOAT32 = 1e-3


def passes(system: BentSystem, observations: Tensor, backend: Backend) -> Tensor:
    """The path, by passes that autograd differentiates through, to any order.

    It is NaN from the first date that does not converge. Where values may not be looked at, nothing
    tells when to stop, and all `max_passes` are run.
    """
    width, may_look = system.bend.width, values_can_be_checked(observations)
    enough = _ENOUGH if observations.dtype == torch.float64 else _ENOUGH_IN_FLOAT32
    path = guess = run_filter(system, observations, backend).means[..., :width]
    shocks = _deviations(system.at("shock_cov", 0), width)
    usual = state_sizes(guess, spreads(system))
    share, before = torch.ones_like(path[..., :1]), torch.zeros_like(path)
    size = torch.full_like(path[..., :1, :1], torch.inf)
    for _ in range(system.max_passes):
        tangents = with_tangents(system, *system.bend.expand(path))
        _, means, covs = run_filter(tangents, observations, backend)
        target = (means if system.iterated else predict(system, means, covs)[0])[..., :width]
        lost = target.isnan()
        scales = state_sizes(target, shocks).minimum(LARGEST_SCALE * usual)
        step = (target - path).detach() / scales
        size, last_size = step.nan_to_num().abs().amax((-2, -1), keepdim=True), size
        # A date that overshoots, back and forth, takes a smaller share of its next step.
        echo = (step * before).sum(-1, keepdim=True) / before.square().sum(-1, keepdim=True)
        if system.iterated:
            share = (share / (1 - echo.nan_to_num(0, 0, 0).clamp(-1, 0.5))).clamp(0.1, 1)
        # A date may have been thrown off by an earlier one, which can yet come to rest.
        path = guess.where(lost, path + share * (target - path))
        path, before = path.clamp(-FURTHEST * usual, FURTHEST * usual), step
        # Steps that are small and no longer shrink are rounding error.
        if may_look and not ((size > _AIM) & ((size > enough) | (size < last_size))).any():
            break
    moving = ~(before.abs() <= enough).all(-1, keepdim=True)
    return path.masked_fill(moving.cumsum(-2) > 0, torch.nan)


def spreads(system: BentSystem) -> Tensor:
    """`(..., 1, width)`: how far the model itself expects each state to stray."""
    width = system.bend.width
    return _deviations(system.at("shock_cov", 0), width) + _deviations(system.initial_cov, width)


def state_sizes(path: Tensor, deviations: Tensor) -> Tensor:
    """`(..., 1, width)`: each state's largest value, and its deviation on top."""
    sizes = path.detach().nan_to_num().abs().amax(-2, keepdim=True) + deviations
    return sizes.masked_fill(sizes == 0, 1)


def _deviations(covariance: Tensor, width: int) -> Tensor:
    return covariance.detach().diagonal(dim1=-2, dim2=-1)[..., None, :width].clamp_min(0).sqrt()
