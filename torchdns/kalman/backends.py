"""Choosing a back end, and running the filter and the smoother on it."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError, require_choice
from torchdns.kalman import reference, scan
from torchdns.kalman.fused.forms import Stated, Wanted, as_fields
from torchdns.kalman.outputs import Filtered, SmootherOutput
from torchdns.kalman.smoothing import smooth
from torchdns.kalman.system import StateSpace
from torchdns.kalman.widening import in_float64, needs_float64
from torchdns.numerics.internals import (
    is_exporting,
    is_jit_tracing,
    is_more_than_mapped,
    is_transformed,
)
from torchdns.numerics.tensors import (
    is_capturing,
    is_traced,
    refuse_infinities,
    values_can_be_checked,
)
from torchdns.pieces.choosing import numba_problem

Backend = Literal["auto", "reference", "fused", "scan"]
BACKENDS: tuple[str, ...] = get_args(Backend)
# In cells × states². About here the kernel takes as long as the scan does just to issue its work.
_MOST_KERNEL_WORK = 10_000_000


def choose_backend(backend: Backend, like: Tensor, small: bool = True) -> Backend:
    """The back end that `backend` stands for, on the device of `like` and in the current trace.

    A `small` problem on a GPU goes through the CPU kernel, and comes back; but not into a CUDA
    graph, which records only the device's own work.
    """
    require_choice("backend", backend, BACKENDS)
    if backend == "auto":
        wanted = like.is_cpu or (like.is_cuda and small and not (is_traced() or is_capturing(like)))
        return "fused" if wanted and _kernel_fits_the_trace() and not numba_problem() else "scan"
    if backend == "fused":
        if like.is_meta or not _kernel_fits_the_trace():
            raise InputError(
                "backend='fused' needs real values, cannot be exported, and of torch.func takes "
                "only vmap; use 'auto' or 'scan'"
            )
        if is_capturing(like):
            raise InputError(
                "backend='fused' runs on the CPU, which a CUDA graph cannot record; use 'scan'"
            )
        if problem := numba_problem():
            raise InputError(f"backend='fused' needs Numba ({problem}); use 'auto' or 'scan'")
    return backend


def backend_for(system: StateSpace, observations: Tensor, backend: Backend) -> Backend:
    """`choose_backend` for one problem."""
    small = observations.is_cuda and suits_the_kernel(system, observations)
    return choose_backend(backend, observations, small)


def suits_the_kernel(system: StateSpace, observations: Tensor) -> bool:
    """Whether the problem is too small to gain from a GPU."""
    members = math.prod(system.batch_shape_with(observations))
    states = system.states + (0 if system.noise_cov is None else system.series)
    return members * observations.shape[-2] * system.series * states**2 <= _MOST_KERNEL_WORK


def log_likelihood(system: StateSpace, observations: Tensor, backend: Backend) -> Tensor:
    """`(...)`: the log density of all the observed cells."""
    return _run(system, observations, backend, "total")[0]


def run_filter(system: StateSpace, observations: Tensor, backend: Backend) -> Filtered:
    return Filtered(*_of_own_states(system, *_run(system, observations, backend, "filter")))


def run_smoother(system: StateSpace, observations: Tensor, backend: Backend) -> SmootherOutput:
    return SmootherOutput(*_of_own_states(system, *_run(system, observations, backend, "smoother")))


def _of_own_states(system: StateSpace, first: Tensor, means: Tensor, *covs: Tensor) -> list[Tensor]:
    """Without the states that correlated noise has added."""
    if (n := system.states) == means.shape[-1]:
        return [first, means, *covs]
    return [first, means[..., :n], *[own[..., :n, :n] for own in covs]]


def run_kernel(stated: Stated, batch: Sequence[int], wanted: Wanted) -> Sequence[Tensor]:
    """The fused back end. In a trace it is an operator, which has no smoother."""
    if not (first := stated.tensors[0]).is_cpu:
        on_the_host = stated._replace(tensors=[own.cpu() for own in stated.tensors])
        return [own.to(first.device) for own in run_kernel(on_the_host, batch, wanted)]
    if is_traced():
        from torchdns.kalman.fused.operator import run_operator

        return run_operator(stated, batch, wanted)
    from torchdns.kalman.fused.autograd import run_fused

    return run_fused(stated, batch, wanted)


def is_finite(values: Tensor) -> bool:
    """Whether all are. Torch's own test would wake its threads."""
    if values.ndim == 0:
        return math.isfinite(values.item())
    return bool(np.isfinite(values.numpy(force=True)).all())


def _run(
    system: StateSpace, observations: Tensor, backend: Backend, wanted: Wanted
) -> Sequence[Tensor]:
    batch = system.batch_shape_with(observations)
    backend = backend_for(system, observations, backend)
    if backend != "fused" and needs_float64(system, observations):
        wide = _run(in_float64(system), observations.double(), backend, wanted)
        return [output.float() for output in wide]
    problem = system if backend == "reference" else system.with_independent_noise(), observations
    outputs: Sequence[Tensor]
    if wanted == "smoother" and (backend != "fused" or is_traced()):
        evidence = reference.later_evidence if backend == "reference" else scan.later_evidence
        return smooth(*problem, run_filter(*problem, backend), evidence)
    if backend == "fused":
        outputs = run_kernel(as_fields(*problem), batch, wanted)
    elif backend == "scan" and wanted == "total":
        outputs = [scan.log_likelihood(*problem)]
    else:
        outputs = (scan if backend == "scan" else reference).run_filter(*problem)
        outputs = [outputs[0].sum(-1)] if wanted == "total" else outputs

    # The result is far smaller than the data, so it is the cheap place to notice an infinity.
    if values_can_be_checked(observations) and not is_finite(outputs[0]):
        refuse_infinities(observations)
    return outputs


def _kernel_fits_the_trace() -> bool:
    """Derivatives by `torch.func` need the scan, and an exported graph must run without us."""
    if torch.compiler.is_compiling():
        return not (is_exporting() or is_transformed())
    return not (is_jit_tracing() or (is_transformed() and is_more_than_mapped()))
