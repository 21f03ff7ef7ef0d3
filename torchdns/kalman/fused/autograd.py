"""The kernels as one autograd operation. They compute in float64, whatever the tensors' dtype."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kalman import scan
from torchdns.kalman.fused.arrays import Problem
from torchdns.kalman.fused.compiler import Array
from torchdns.kalman.fused.runner import FilterRun
from torchdns.kalman.internals import is_batched_gradient, is_transformed
from torchdns.kalman.system import AXES, StateSpace
from torchdns.kalman.threads import kernel_threads

_FIELDS = Problem._fields[1:]
_OWN_AXES = (1, *(len(AXES[name]) for name in _FIELDS))


def run_fused(
    system: StateSpace, observations: Tensor, batch: torch.Size, total_only: bool
) -> tuple[Tensor, ...]:
    """Per-date log densities, filtered means and covariances; or only the densities' total."""
    tensors = [observations, *(getattr(system, name) for name in _FIELDS)]
    if observations.is_cpu:
        return _Fused.apply(system.time_varying, batch, total_only, *tensors)
    outputs = _Fused.apply(system.time_varying, batch, total_only, *(own.cpu() for own in tensors))
    return tuple(output.to(observations.device) for output in outputs)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, varying: frozenset[str], batch: torch.Size, total_only: bool, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        timed = (True, *(name in varying for name in _FIELDS))
        arrays = [
            _flatten(tensor, batch, axes, has_time)
            for tensor, axes, has_time in zip(tensors, _OWN_AXES, timed, strict=True)
        ]
        run = FilterRun(Problem(*arrays), math.prod(batch), kernel_threads())
        ctx.run, ctx.varying, ctx.batch, ctx.timed = run, varying, batch, timed
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        # Summing here keeps torch's threads asleep; awake, they spin on the cores that ours need.
        densities = run.log_likelihoods()
        outputs = [densities.sum(1)] if total_only else [densities, run.means(), run.covariances()]
        return tuple(
            _to_tensor(array.reshape((*batch, *array.shape[1:])), tensors[1].dtype)
            for array in outputs
        )

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        batched = any(grad is not None and is_batched_gradient(grad) for grad in upstream)
        if torch.is_grad_enabled() or is_transformed() or batched:
            return None, None, None, *_traceable_backward(ctx.varying, tensors, needed, upstream)

        members, dates = math.prod(ctx.batch), tensors[0].shape[-2]
        arrays = [np.zeros((members, dates)), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))]
        for index, grad in enumerate(upstream):
            if grad is not None:
                own = grad.shape[len(ctx.batch) :]
                array = _to_numpy(grad).reshape(members, *own)
                arrays[index] = np.ascontiguousarray(
                    array if own else array.repeat(dates).reshape(-1, dates)
                )
        unwanted = {
            name for name, wanted in zip(Problem._fields, needed, strict=True) if not wanted
        }
        gradient = ctx.run.backward(*arrays, unwanted & {"observations", "observation_intercept"})
        slopes = [
            _unflatten(array, tensor, ctx.batch, axes + has_time) if wanted else None
            for array, tensor, axes, has_time, wanted in zip(
                gradient, tensors, _OWN_AXES, ctx.timed, needed, strict=True
            )
        ]
        return None, None, None, *slopes


def _traceable_backward(
    varying: frozenset[str],
    tensors: tuple[Tensor, ...],
    needed: tuple[bool, ...],
    upstream: tuple[Tensor | None, ...],
) -> list[Tensor | None]:
    """The same gradient from the scan back end, which autograd can differentiate again."""
    outputs: tuple[Tensor, ...]
    with torch.enable_grad():
        # Views keep two fields' gradients apart where one was computed from the other.
        views = [tensor.view_as(tensor) for tensor in tensors]
        fields: dict[str, Any] = dict(zip(_FIELDS, views[1:], strict=True))
        problem = StateSpace(**fields, time_varying=varying), views[0]
        outputs = (
            (scan.log_likelihood(*problem),) if len(upstream) == 1 else scan.run_filter(*problem)
        )
    used = [(out, grad) for out, grad in zip(outputs, upstream, strict=True) if grad is not None]
    gradients = iter(
        torch.autograd.grad(
            [out for out, _ in used],
            [view for view, wanted in zip(views, needed, strict=True) if wanted],
            [grad for _, grad in used],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(gradients) if wanted else None for wanted in needed]


def _to_numpy(tensor: Tensor) -> Array:
    # Grad mode is off wherever this runs, so there is no need to detach.
    return (tensor if tensor.dtype is torch.float64 else tensor.double()).numpy()


def _to_tensor(array: Array, dtype: torch.dtype) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if dtype is torch.float64 else tensor.to(dtype)


def _flatten(tensor: Tensor, batch: torch.Size, axes: int, has_time: bool) -> Array:
    """`(members or 1, dates or 1, ...)`, contiguous."""
    array = _to_numpy(tensor)
    own = array.shape[-axes - has_time :]
    if array.ndim > len(own) and math.prod(array.shape[: -len(own)]) not in (1, math.prod(batch)):
        array = np.broadcast_to(array, (*batch, *own)).copy()
    return np.ascontiguousarray(array).reshape((-1, *own) if has_time else (-1, 1, *own))


def _unflatten(gradient: Array, tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    if gradient.size == tensor.numel():
        return _to_tensor(gradient.reshape(tensor.shape), tensor.dtype)
    whole = _to_tensor(gradient.reshape(*batch, *tensor.shape[-axes:]), tensor.dtype)
    return whole.sum_to_size(tensor.shape)
