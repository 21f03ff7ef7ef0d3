"""The kernels as torch operators, which `torch.compile` and `vmap` can keep in their graphs.

It keeps only its arguments, and so its backward pass filters again.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchdns.kalman.fused.autograd import by_definition
from torchdns.kalman.fused.forms import Stated, Wanted
from torchdns.kalman.fused.passes import TensorPass
from torchdns.pieces.choosing import is_differentiated

# The fields of `Stated`, and the batch.
_ARGUMENTS = "Tensor[] tensors, int[] axes, str form, SymInt[] batch"
# Defined at this level, since `custom_op` costs as much a call as the kernel does.
_library = torch.library.Library("torchdns", "DEF")
_library.define(f"filter({_ARGUMENTS}, str wanted) -> Tensor[]")
_library.define(f"filter_backward({_ARGUMENTS}, Tensor[] upstream, bool[] needed) -> Tensor[]")


def run_operator(stated: Stated, batch: Sequence[int], wanted: Wanted) -> Sequence[Tensor]:
    tensors, axes, form = stated
    return torch.ops.torchdns.filter(list(tensors), list(axes), form, list(batch), wanted)


@torch.library.impl(_library, "filter", "CPU")
def _filter(*arguments: Any) -> list[Tensor]:
    *stated, batch, wanted = arguments
    return list(TensorPass(Stated(*stated), batch).outputs(wanted))


@torch.library.impl(_library, "filter_backward", "CPU")
def _filter_backward(*arguments: Any) -> list[Tensor]:
    *stated, batch, upstream, needed = arguments
    slopes = TensorPass(Stated(*stated), batch).gradients(upstream, needed)
    pairs = compress(zip(slopes, stated[0], strict=True), needed)
    return [own.to(like.dtype) for own, like in pairs]


@torch.library.register_fake("torchdns::filter", lib=_library)
def _filter_shapes(tensors: list[Tensor], *arguments: Any) -> list[Tensor]:
    dates, n, (batch, wanted) = tensors[0].shape[-2], tensors[1].shape[-1], arguments[-2:]
    shapes = [()] if wanted == "total" else [(dates,), (dates, n), (dates, n, n)]
    return [tensors[1].new_empty((*batch, *own)) for own in shapes]


@torch.library.register_fake("torchdns::filter_backward", lib=_library)
def _gradient_shapes(tensors: list[Tensor], *arguments: Any) -> list[Tensor]:
    return [own.new_empty(own.shape) for own in compress(tensors, arguments[-1])]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, *ctx.arguments, ctx.wanted = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, upstream: list[Tensor]) -> tuple[Any, ...]:
    (axes, form, batch), needed = ctx.arguments, ctx.needs_input_grad[0]
    stated = Stated(list(ctx.saved_tensors), axes, form)
    if is_differentiated(upstream):
        slopes = by_definition(stated, ctx.wanted, upstream, needed)
    else:
        found = iter(torch.ops.torchdns.filter_backward(*stated, batch, upstream, list(needed)))
        slopes = [next(found) if own else None for own in needed]
    # Torch takes an empty list for one of tensors, and wants its gradient in that shape.
    return slopes, None, None, None if batch else [], None


def _over_one_more_axis(info: Any, dims: Any, *arguments: Any) -> tuple[list[Tensor], list[int]]:
    """`vmap`'s axis becomes the first of the batch."""
    (tensors, axes, form, batch, wanted), moved = arguments, []
    for tensor, dim, own in zip(tensors, dims[0], axes, strict=True):
        absent = (slice(None), *[None] * (len(batch) + own + 1 - tensor.ndim))
        moved.append(tensor if dim is None else tensor.movedim(dim, 0)[absent])
    outputs = torch.ops.torchdns.filter(moved, axes, form, [info.batch_size, *batch], wanted)
    return outputs, [0] * len(outputs)


torch.library.register_autograd("torchdns::filter", _backward, setup_context=_keep, lib=_library)
torch.library.register_vmap("torchdns::filter", _over_one_more_axis, lib=_library)
