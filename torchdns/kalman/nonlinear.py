"""The extended Kalman filter, plain or iterated, as a fixed point of the linear one.

A *pass* replaces the bend by its tangents along a path of states, runs the linear filter, and takes
the filtered means as the new path; or for the plain filter the predicted ones. Once the path stays
where it is, the linear filter on those tangents is the extended one, date for date.
"""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.errors import FitWarning, InputError
from torchdns.kalman.backends import Backend, choose_backend, run_filter, suits_the_kernel
from torchdns.kalman.bend import Bend
from torchdns.kalman.linalg import matvec
from torchdns.kalman.parallel import predict
from torchdns.kalman.system import StateSpace
from torchdns.kalman.tensors import is_traced, values_can_be_checked

# A pass's step, over the size of the states: what passes aim for, and what they must reach.
_AIM, _ENOUGH = 1e-11, 1e-8
_ENOUGH_IN_FLOAT32 = 1e-3


class BentSystem(StateSpace):
    """A system whose measurement has a `bend`. Its own fields are the linear part alone."""

    def __init__(self, linear: StateSpace, bend: Bend, iterated: bool, max_passes: int) -> None:
        vars(self).update(vars(linear))
        self.bend, self.iterated, self.max_passes = bend, iterated, max_passes

    def changed(self, linear: StateSpace, bend: Bend) -> "BentSystem":
        """Another system under the same filter."""
        return BentSystem(linear, bend, self.iterated, self.max_passes)


def signal(system: StateSpace, states: Tensor) -> Tensor:
    """`(..., dates, series)`: the observations at these states, without noise."""
    values = system.over_time("observation_intercept") + matvec(system.over_time("design"), states)
    return values + system.bend(states, system.series) if isinstance(system, BentSystem) else values


def linearize(
    system: StateSpace, observations: Tensor, backend: Backend, strict: bool = True
) -> StateSpace:
    """The linear system on which the filter is the extended one. A linear system is its own.

    Passes that do not converge raise; or unless `strict`, they warn and leave NaN in the system.
    """
    if not isinstance(system, BentSystem):
        return system
    tangents, path = settle(system, observations, backend)
    if values_can_be_checked(path) and path.isnan().any():
        problem = (
            f"the extended filter's passes did not converge (max_passes={system.max_passes}); the "
            "parameters may be far from the data, or too many series free of noise"
        )
        if strict:
            raise InputError(problem)
        warnings.warn(f"the log-likelihood is NaN: {problem}", FitWarning, stacklevel=4)
    return tangents


def settle(
    system: BentSystem, observations: Tensor, backend: Backend, start: Tensor | None = None
) -> tuple[StateSpace, Tensor]:
    """The system of tangents, and the path at which they touch: NaN where none was found.

    The kernel begins from the path `start`, in the members where that is not NaN.
    """
    small = observations.is_cuda and suits_the_kernel(system, observations)
    if is_traced() or choose_backend(backend, observations, small) != "fused":
        path = passes(system, observations, backend)
        return with_tangents(system, *tangents_at(system.bend, path)), path
    from torchdns.kalman.fused.fixed_point import settle_by_kernel

    return settle_by_kernel(system, observations, start)


def passes(system: BentSystem, observations: Tensor, backend: Backend) -> Tensor:
    """The path, by passes that autograd differentiates through, to any order.

    Where values may not be looked at, nothing tells when to stop, and all `max_passes` are run.
    """
    width, may_look = system.bend.width, values_can_be_checked(observations)
    enough = _ENOUGH if observations.dtype == torch.float64 else _ENOUGH_IN_FLOAT32
    path = run_filter(system, observations, backend).means[..., :width]
    share, before = torch.ones_like(path[..., :1]), torch.zeros_like(path)
    size = torch.full_like(path[..., :1, :1], torch.inf)
    for _ in range(system.max_passes):
        tangents = with_tangents(system, *tangents_at(system.bend, path))
        _, means, covs = run_filter(tangents, observations, backend)
        target = (means if system.iterated else predict(system, means, covs)[0])[..., :width]
        step = (target - path).detach() / _state_sizes(system, target)
        size, last_size = step.abs().amax((-2, -1), keepdim=True), size
        # A date that overshoots, back and forth, takes a smaller share of its next step.
        echo = (step * before).sum(-1, keepdim=True) / before.square().sum(-1, keepdim=True)
        if system.iterated:
            share = (share / (1 - echo.nan_to_num(0, 0, 0).clamp(-1, 0.5))).clamp(0.1, 1)
        path, before = path + share * (target - path), step
        # Steps that are small and no longer shrink are rounding error.
        if may_look and not ((size > _AIM) & ((size > enough) | (size < last_size))).any():
            break
    return path.masked_fill(~(size <= enough), torch.nan)


def _state_sizes(system: BentSystem, path: Tensor) -> Tensor:
    """`(..., 1, width)`: the scale on which each state's steps are judged."""
    variances = system.at("shock_cov", 0).diagonal(dim1=-2, dim2=-1)[..., None, : path.shape[-1]]
    sizes = path.detach().abs().amax(-2, keepdim=True) + variances.detach().sqrt()
    return sizes.masked_fill(sizes == 0, 1)


def tangents_at(bend: Bend, path: Tensor, curvatures: bool = False) -> tuple[Tensor, ...]:
    """The bend's `Expansion` along a path, with the tangents' intercepts in place of its values."""
    values, slopes, *more = bend.expand(path, curvatures)
    return values - (slopes * path.mT.contiguous().unsqueeze(-2)).sum(-3), slopes, *more


def with_tangents(system: StateSpace, intercepts: Tensor, slopes: Tensor) -> StateSpace:
    """The linear part of the system, plus those tangents."""
    design, intercepts = slopes.transpose(-1, -3), intercepts.mT
    series, states = system.series - design.shape[-2], system.states - design.shape[-1]
    if series or states:
        design, intercepts = pad(design, (0, states, 0, series)), pad(intercepts, (0, series))
    return system.replace(
        design=system.over_time("design") + design,
        observation_intercept=system.over_time("observation_intercept") + intercepts,
        time_varying=system.time_varying | {"design", "observation_intercept"},
    )
