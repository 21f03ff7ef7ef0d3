"""Dates on which the extended filter's states ran away after data beyond the measurement's reach.

Where a measurement flattens out, as at a floor, data beyond it pull the states ever further, and
only the noise stops them. With little noise the passes converge, on states that mean nothing.
"""

import torch
from torch import Tensor

from torchdns.kalman.backends import Backend, run_filter
from torchdns.kalman.nonlinear.passes import spreads, state_sizes
from torchdns.kalman.nonlinear.tangents import BentSystem, signal
from torchdns.kalman.system import StateSpace

# States that are this many times their first guess, and still miss the data by this many deviations
# of the noise. Either alone is no fault: the guess may be poor, or the noise too small.
_FAR, _MISSED = 3, 100


@torch.no_grad()
def ran_away(
    system: BentSystem, tangents: StateSpace, path: Tensor, observations: Tensor, backend: Backend
) -> Tensor:
    """`(..., dates)`, given the `tangents` along the converged `path`."""
    width, variances = path.shape[-1], system.at("shock_cov", 0) + system.initial_cov
    # Most paths stay near where they began, which spares them the rest.
    usual = system.initial_mean.abs() + variances.diagonal(0, -2, -1).sqrt()
    if system.iterated and not (far := path.abs() > _FAR * usual[..., None, :width]).any():
        return far[..., 0]
    means = run_filter(tangents, observations, backend).means
    guess = run_filter(system, observations, backend).means[..., :width]
    far = (means[..., :width].abs() > _FAR * state_sizes(guess, spreads(system))).any(-1)
    noise = system.noise_covariance().diagonal(dim1=-2, dim2=-1).sqrt()
    size = observations.nan_to_num().abs().amax(-2, keepdim=True)
    rounding = torch.finfo(path.dtype).eps ** (1 / 3) * size
    missed = (observations - signal(system, means)).abs() > _MISSED * noise + rounding
    return far & missed.any(-1)
