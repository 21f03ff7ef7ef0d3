"""The kernels as torch operators, which `torch.compile` and `vmap` can keep in their graphs.

It keeps only its arguments, and so its backward pass filters again.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.kalman.fused.autograd import by_definition
from torchdns.kalman.fused.forms import Form, Stated, Wanted
from torchdns.kalman.fused.passes import TensorPass
from torchdns.pieces.choosing import must_be_traceable

_ARGUMENTS = "Tensor[] tensors, str form, int[] axes, SymInt[] batch"
# Defined at this level, since `custom_op` costs as much a call as the kernel does.
_library = torch.library.Library("torchdns", "DEF")
_library.define(f"filter({_ARGUMENTS}, str wanted) -> Tensor[]")
_library.define(f"filter_backward({_ARGUMENTS}, Tensor[] upstream, bool[] needed) -> Tensor[]")


def run_operator(stated: Stated, batch: Sequence[int], wanted: Wanted) -> Sequence[Tensor]:
    form, tensors, axes = stated
    return torch.ops.torchdns.filter(list(tensors), form, list(axes), list(batch), wanted)


def _filter(
    tensors: list[Tensor], form: str, axes: list[int], batch: list[int], wanted: str
) -> list[Tensor]:
    return TensorPass(Stated(form, tensors, axes), batch).outputs(wanted)


def _filter_backward(
    tensors: list[Tensor],
    form: str,
    axes: list[int],
    batch: list[int],
    upstream: list[Tensor],
    needed: list[bool],
) -> list[Tensor]:
    slopes = TensorPass(Stated(form, tensors, axes), batch).gradients(upstream, needed)
    # An operator's outputs may not share memory.
    return [own.clone(memory_format=torch.contiguous_format) for own in slopes if own is not None]


_library.impl("filter", _filter, "CPU")
_library.impl("filter_backward", _filter_backward, "CPU")


@torch.library.register_fake("torchdns::filter", lib=_library)
def _filter_shapes(
    tensors: list[Tensor], form: str, axes: list[int], batch: list[int], wanted: str
) -> list[Tensor]:
    dates, n = tensors[0].shape[-2], Form.by_name[form].states(tensors)
    shapes = [()] if wanted == "total" else [(dates,), (dates, n), (dates, n, n)]
    return [tensors[1].new_empty((*batch, *own)) for own in shapes]


@torch.library.register_fake("torchdns::filter_backward", lib=_library)
def _gradient_shapes(tensors: list[Tensor], *arguments: Any) -> list[Tensor]:
    needed = arguments[-1]
    return [own.new_empty(own.shape) for own in itertools.compress(tensors, needed)]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, *ctx.arguments, ctx.wanted = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    tensors, (form, axes, batch) = list(ctx.saved_tensors), ctx.arguments
    upstream, needed = list(grads), list(ctx.needs_input_grad[0])
    if must_be_traceable(upstream):
        slopes = by_definition(Stated(form, tensors, axes), ctx.wanted, upstream, needed)
    else:
        call = tensors, form, axes, batch, upstream, needed
        found = iter(torch.ops.torchdns.filter_backward(*call))
        slopes = [next(found) if own else None for own in needed]
    # Torch takes an empty list for one of tensors, and wants its gradient in that shape.
    return slopes, None, None, None if batch else [], None


def _over_one_more_axis(
    info: Any,
    dims: tuple[Any, ...],
    tensors: list[Tensor],
    form: str,
    axes: list[int],
    batch: list[int],
    wanted: str,
) -> tuple[list[Tensor], list[int]]:
    """`vmap`'s axis becomes the first of the batch."""
    moved = []
    for tensor, dim, own in zip(tensors, dims[0], axes, strict=True):
        if dim is not None:
            absent = len(batch) + own + 1 - tensor.ndim
            tensor = tensor.movedim(dim, 0)[(slice(None), *[None] * absent)]
        moved.append(tensor)
    outputs = torch.ops.torchdns.filter(moved, form, axes, [info.batch_size, *batch], wanted)
    return outputs, [0] * len(outputs)


torch.library.register_autograd("torchdns::filter", _backward, setup_context=_keep, lib=_library)
torch.library.register_vmap("torchdns::filter", _over_one_more_axis, lib=_library)
