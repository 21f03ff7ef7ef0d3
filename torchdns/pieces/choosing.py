"""When a kernel may stand in for its definition in torch, and the way back to that."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchdns.kernels.numba_names import missing_name
from torchdns.numerics.internals import (
    constant_in_traces,
    is_batched_gradient,
    is_recorded,
    is_transformed,
)
from torchdns.numerics.tensors import holds_its_numbers, is_traced

_PLAIN, _FLOATS = (Tensor, nn.Parameter), (torch.float64, torch.float32)
_by_definition = ContextVar("pieces run by their definitions", default=False)


@contextmanager
def without_pieces(is_wanted: bool = True) -> Iterator[None]:
    """Run every piece by its definition, as an oracle must."""
    token = _by_definition.set(_by_definition.get() or is_wanted)
    try:
        yield
    finally:
        _by_definition.reset(token)


def suit_a_kernel(tensors: Sequence[Tensor]) -> bool:
    """Whether these are real numbers on the host, of one dtype, and outside any trace."""
    if is_traced() or _by_definition.get() or not tensors or type(tensors[0]) not in _PLAIN:
        return False
    dtype = tensors[0].dtype
    for tensor in tensors:
        is_plain = type(tensor) in _PLAIN and tensor.is_cpu and tensor.dtype is dtype
        if not (is_plain and tensor.numel() and holds_its_numbers(tensor)):
            return False
    return dtype in _FLOATS and not numba_problem()


def needs_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any([own.requires_grad for own in tensors])


def is_differentiated(upstream: Sequence[Tensor | None]) -> bool:
    """Whether a backward pass is itself differentiated, or stands for many."""
    if torch.is_grad_enabled() or is_transformed():
        return True
    return any([grad is not None and is_batched_gradient(grad) for grad in upstream])


def must_be_traceable(upstream: Sequence[Tensor | None]) -> bool:
    """The same; or it is being recorded, or is given a gradient that no kernel can read."""
    if is_differentiated(upstream) or is_recorded():
        return True
    return not all([grad is None or holds_its_numbers(grad) for grad in upstream])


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
    if not used:
        return [None] * len(tensors)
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
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set"
    if name := missing_name():
        problem = f"Numba {numba.__version__} lacks {name}, which the kernels use"
        warnings.warn(
            f"{problem}, so the work is done in torch, and more slowly; upgrade torchdns, or use "
            "an older Numba",
            RuntimeWarning,
            stacklevel=1,
        )
        return problem
    return None
