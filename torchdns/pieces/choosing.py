"""When a kernel may stand in for its definition in torch, and the way back to that."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdns.numerics.internals import constant_in_traces, is_batched_gradient, is_transformed
from torchdns.numerics.tensors import is_traced

_PLAIN, _FLOATS = (Tensor, nn.Parameter), (torch.float64, torch.float32)


def suit_a_kernel(tensors: Sequence[Tensor]) -> bool:
    """Whether these are real numbers on the host, of one dtype, and outside any trace."""
    if is_traced():
        return False
    dtype = tensors[0].dtype
    for own in tensors:
        if not (type(own) in _PLAIN and own.is_cpu and own.dtype is dtype and own.numel()):
            return False
    return dtype in _FLOATS and not numba_problem()


def needs_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any([own.requires_grad for own in tensors])


def must_be_traceable(upstream: Sequence[Tensor | None]) -> bool:
    """Whether a backward pass is itself differentiated, or stands for many."""
    if torch.is_grad_enabled() or is_transformed():
        return True
    return any([grad is not None and is_batched_gradient(grad) for grad in upstream])


def traced_gradients(
    definition: Callable[..., Any],
    tensors: Sequence[Tensor],
    upstream: Sequence[Tensor | None],
    needed: Sequence[bool],
) -> list[Tensor | None]:
    """A kernel's gradients from torch's own operations, which autograd can differentiate again."""
    with torch.enable_grad():
        # Views keep two tensors' gradients apart where one was computed from the other.
        views = [tensor.view_as(tensor) for tensor in tensors]
        outputs = definition(*views)
        pairs = zip([outputs] if isinstance(outputs, Tensor) else outputs, upstream, strict=True)
        used = [
            (out.expand_as(grad), grad)
            for out, grad in pairs
            if grad is not None and out.requires_grad
        ]
    gradients = iter(
        torch.autograd.grad(
            [out for out, _ in used],
            [view for view, own in zip(views, needed, strict=True) if own],
            [grad for _, grad in used],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(gradients) if own else None for own in needed]


@constant_in_traces
def numba_problem() -> str | None:
    """Why no kernel can run, if none can."""
    return _import_numba()


@functools.cache
def _import_numba() -> str | None:
    try:
        import numba
    except (ImportError, OSError) as error:
        return str(error)
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None
