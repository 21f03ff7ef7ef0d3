"""Choosing a back end, and running the filter and the smoother on it."""

import functools
import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError, require_choice
from torchdns.kalman import reference, scan
from torchdns.kalman.linalg import matvec, symmetrize
from torchdns.kalman.outputs import Filtered, SmootherOutput
from torchdns.kalman.parallel import predict
from torchdns.kalman.system import StateSpace
from torchdns.kalman.tensors import is_traced, values_can_be_checked

Backend = Literal["auto", "reference", "fused", "scan"]
BACKENDS: tuple[str, ...] = get_args(Backend)
# In cells × states². About here the kernel takes as long as the scan does just to issue its work.
_MOST_KERNEL_WORK = 10_000_000


def choose_backend(backend: Backend, like: Tensor, small: bool = True) -> Backend:
    """The back end that `backend` stands for, on the device of `like` and in the current trace.

    A `small` problem on a GPU goes through the CPU kernel, and comes back.
    """
    require_choice("backend", backend, BACKENDS)
    if backend == "auto":
        wanted = (like.is_cpu or (like.is_cuda and small)) and not is_traced()
        return "fused" if wanted and _numba_problem() is None else "scan"
    if backend == "fused":
        if like.is_meta or is_traced():
            raise InputError(
                "backend='fused' needs real values, outside torch.func; use 'auto' or 'scan'"
            )
        if problem := _numba_problem():
            raise InputError(f"backend='fused' needs Numba ({problem}); use 'auto' or 'scan'")
    return backend


def suits_the_kernel(system: StateSpace, observations: Tensor) -> bool:
    """Whether the problem is too small to gain from a GPU."""
    members = math.prod(system.batch_shape_with(observations))
    states = system.states + (0 if system.noise_cov is None else system.series)
    return members * observations.shape[-2] * system.series * states**2 <= _MOST_KERNEL_WORK


def log_likelihood(system: StateSpace, observations: Tensor, backend: Backend) -> Tensor:
    """`(...)`: the log density of all the observed cells."""
    return _run(system, observations, backend, total_only=True)[0]


def run_filter(system: StateSpace, observations: Tensor, backend: Backend) -> Filtered:
    densities, means, covariances = _run(system, observations, backend, total_only=False)
    n = system.states
    return Filtered(densities, means[..., :n], covariances[..., :n, :n])


def run_smoother(system: StateSpace, observations: Tensor, backend: Backend) -> SmootherOutput:
    """The smoother in Durbin and Koopman's form, which inverts no state covariance."""
    n = system.states
    if backend != "reference":
        system = system.with_independent_noise()
    densities, means, covariances = run_filter(system, observations, backend)
    predicted_means, predicted_covs = predict(system, means, covariances)
    later_evidence = reference.later_evidence if backend == "reference" else scan.later_evidence
    r, N = later_evidence(system, observations, predicted_means, predicted_covs)
    r, N = r[..., 1:, :], N[..., 1:, :, :]

    # Correcting the filtered moments, not the predicted ones, stays exact after a diffuse start.
    AP = system.during("transition", slice(1, None)) @ covariances[..., :-1, :, :]
    NAP = N @ AP
    pad = torch.nn.functional.pad
    means = means + pad(matvec(AP.mT, r), (0, 0, 0, 1))
    covariances = symmetrize(covariances - pad(AP.mT @ NAP, (0, 0, 0, 0, 0, 1)))
    lag_one = AP - predicted_covs[..., 1:, :, :] @ NAP
    return SmootherOutput(
        densities.sum(-1), means[..., :n], covariances[..., :n, :n], lag_one[..., :n, :n]
    )


def _run(
    system: StateSpace, observations: Tensor, backend: Backend, total_only: bool
) -> tuple[Tensor, ...]:
    if backend == "fused" and torch.compiler.is_compiling():
        return torch.compiler.disable(_run)(system, observations, backend, total_only)
    batch = system.batch_shape_with(observations)
    small = observations.is_cuda and suits_the_kernel(system, observations)
    backend = choose_backend(backend, observations, small)
    outputs: tuple[Tensor, ...]
    if backend == "fused":
        from torchdns.kalman.fused.autograd import run_fused

        outputs = run_fused(system.with_independent_noise(), observations, batch, total_only)
    elif backend == "scan":
        problem = system.with_independent_noise(), observations
        outputs = (scan.log_likelihood(*problem),) if total_only else scan.run_filter(*problem)
    else:
        outputs = reference.run_filter(system, observations)
        outputs = (outputs[0].sum(-1),) if total_only else outputs

    # The result is far smaller than the data, so it is the cheap place to notice an infinity.
    suspect = (
        values_can_be_checked(observations) and not np.isfinite(outputs[0].numpy(force=True)).all()
    )
    if suspect and observations.isinf().any():
        where = tuple(observations.isinf().nonzero()[0].tolist())
        raise InputError(f"the data have an infinite value at {where}; mark a gap with NaN")
    return outputs


@functools.cache
def _numba_problem() -> str | None:
    try:
        import numba  # noqa: F401
    except (ImportError, OSError) as error:
        return str(error)
    return None
