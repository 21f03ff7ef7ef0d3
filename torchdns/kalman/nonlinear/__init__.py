"""The extended Kalman filter, plain or iterated, as a fixed point of the linear one.

A *pass* replaces the bend by its tangents along a path of states, runs the linear filter, and takes
the filtered means as the new path; or for the plain filter the predicted ones. Once the path stays
where it is, the linear filter on those tangents is the extended one, date for date.
"""

import math
import warnings

import torch
from torch import Tensor

from torchdns.errors import FilterError, FitWarning
from torchdns.kalman.backends import Backend, backend_for
from torchdns.kalman.nonlinear.passes import passes
from torchdns.kalman.nonlinear.runaway import ran_away
from torchdns.kalman.nonlinear.tangents import BentSystem, with_tangents
from torchdns.kalman.system import StateSpace
from torchdns.numerics.tensors import is_traced, values_can_be_checked


def linearize(
    system: StateSpace, observations: Tensor, backend: Backend, strict: bool = True
) -> StateSpace:
    """The linear system on which the filter is the extended one. A linear system is its own.

    Passes that do not converge, or run away, raise a `FilterError`; or unless `strict`, they warn
    and leave NaN in the system.
    """
    if not isinstance(system, BentSystem):
        return system
    tangents, path = settle(system, observations, backend)
    if not values_can_be_checked(path):
        return tangents
    failed = path[..., 0].isnan() | ran_away(system, tangents, path, observations, backend)
    if not failed.any():
        return tangents
    error = _failure(system, observations, failed)
    if strict:
        raise error
    warnings.warn(f"the log-likelihood is NaN: {error}", FitWarning, stacklevel=4)
    intercepts = tangents.observation_intercept.where(~failed.unsqueeze(-1), math.nan)
    return tangents.replace(observation_intercept=intercepts)


def settle(
    system: BentSystem, observations: Tensor, backend: Backend, start: Tensor | None = None
) -> tuple[StateSpace, Tensor]:
    """The system of tangents, and the path at which they touch: NaN from a date that has none.

    The kernel begins from the path `start`, in the members where that is not NaN.
    """
    is_fused = backend_for(system, observations, backend) == "fused"
    is_named = system.bend.derivatives is not None and observations.is_cpu
    if is_fused and is_named and torch.compiler.is_compiling():
        from torchdns.kalman.nonlinear.operator import settle_by_operator

        return settle_by_operator(system, observations)
    if is_traced() or not is_fused:
        path = passes(system, observations, backend)
        return with_tangents(system, *system.bend.expand(path)), path
    from torchdns.kalman.nonlinear.by_kernel import settle_by_kernel

    return settle_by_kernel(system, observations, start)


def _failure(system: BentSystem, observations: Tensor, failed: Tensor) -> FilterError:
    """For the earliest date that any member of the batch failed at."""
    row, *member = failed.movedim(-1, 0).nonzero()[0].tolist()
    cells = observations.expand(*failed.shape, -1)[(*member, row)]
    cause = system.bend.out_of_reach(cells.detach()) or (
        "the data there may lie beyond what the measurement can reach, the parameters far from the "
        "data, or too many series free of noise; should the passes not converge only for want of "
        "more, raise max_passes"
    )
    return FilterError(
        f"the extended filter did not converge (max_passes={system.max_passes}) on a plausible "
        f"state in row {row}: {cause}",
        row,
    )
