"""The kernels as one autograd operation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.kalman import scan
from torchdns.kalman.fused.forms import Stated, Wanted, as_fields
from torchdns.kalman.fused.passes import TensorPass
from torchdns.kalman.outputs import Filtered
from torchdns.kalman.smoothing import smooth
from torchdns.numerics.internals import is_transformed, plain_apply
from torchdns.pieces.choosing import must_be_traceable, needs_gradient, traced_gradients


def run_fused(stated: Stated, batch: Sequence[int], wanted: Wanted) -> Sequence[Tensor]:
    if not needs_gradient(stated.tensors):
        return TensorPass(stated, batch, wanted).outputs(wanted)
    return _apply((stated[1:], batch, wanted), *stated.tensors)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plain: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        form, batch, wanted = plain
        done = TensorPass(Stated(tensors, *form), batch, wanted)
        ctx.plain, ctx.done = plain, None if wanted == "smoother" else done
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return done.outputs(wanted)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        # The forward pass is let go here. A second backward pass filters again.
        (form, batch, wanted), done, ctx.done = ctx.plain, ctx.done, None
        stated, needed = Stated(ctx.saved_tensors, *form), ctx.needs_input_grad[1:]
        if wanted == "smoother" or must_be_traceable(upstream):
            return None, *by_definition(stated, wanted, upstream, needed)
        return None, *(done or TensorPass(stated, batch)).gradients(upstream, needed)


_apply = plain_apply(_Fused)


def by_definition(
    stated: Stated, wanted: str, upstream: Sequence[Tensor | None], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients from torch's own operations, which autograd can differentiate again."""

    def definition(*tensors: Tensor) -> Sequence[Tensor]:
        # In float64, as the kernel's values were: float32 does not survive a diffuse start.
        outputs = in_torch([tensor.double() for tensor in tensors])
        return [output.to(tensors[0].dtype) for output in outputs]

    def in_torch(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        system, y = stated._replace(tensors=tensors).system(), tensors[0]
        if wanted == "total":
            return [scan.log_likelihood(system, y)]
        if wanted == "filter":
            return scan.run_filter(system, y)
        if is_transformed():
            return smooth(system, y, scan.run_filter(system, y), scan.later_evidence)
        filtered = run_fused(as_fields(system, y), system.batch_shape_with(y), "filter")
        return smooth(system, y, Filtered(*filtered), scan.later_evidence)

    return traced_gradients(definition, stated.tensors, upstream, needed)
