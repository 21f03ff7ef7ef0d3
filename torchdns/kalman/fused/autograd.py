"""The kernels as one autograd operation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.kalman import scan
from torchdns.kalman.fused.forms import Fields, Stated, Wanted
from torchdns.kalman.fused.passes import TensorPass
from torchdns.kalman.outputs import Filtered
from torchdns.kalman.smoothing import smooth
from torchdns.numerics.internals import is_transformed
from torchdns.pieces.choosing import must_be_traceable, needs_gradient, traced_gradients


def run_fused(stated: Stated, batch: Sequence[int], wanted: Wanted) -> Sequence[Tensor]:
    if not needs_gradient(stated.tensors):
        return TensorPass(stated, batch, wanted).outputs(wanted)
    return _Fused.apply(stated.form, stated.axes, batch, wanted, *stated.tensors)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        form: str,
        axes: Sequence[int],
        batch: Sequence[int],
        wanted: str,
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.form, ctx.axes, ctx.wanted = form, axes, wanted
        ctx.batch, ctx.done = batch, TensorPass(Stated(form, tensors, axes), batch, wanted)
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        outputs = tuple(ctx.done.outputs(wanted))
        if wanted == "smoother":
            ctx.done = None
        return outputs

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        stated, needed = Stated(ctx.form, ctx.saved_tensors, ctx.axes), ctx.needs_input_grad[4:]
        # The forward pass is let go here. A second backward pass filters again.
        done, ctx.done = ctx.done, None
        if ctx.wanted == "smoother" or must_be_traceable(upstream):
            return None, None, None, None, *by_definition(stated, ctx.wanted, upstream, needed)
        done = done or TensorPass(stated, ctx.batch)
        return None, None, None, None, *done.gradients(upstream, needed)


def by_definition(
    stated: Stated, wanted: str, upstream: Sequence[Tensor | None], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients from torch's own operations, which autograd can differentiate again."""

    def definition(*tensors: Tensor) -> Sequence[Tensor]:
        system, y = stated._replace(tensors=tensors).system(), tensors[0]
        if wanted == "total":
            return [scan.log_likelihood(system, y)]
        if wanted == "filter":
            return scan.run_filter(system, y)
        if is_transformed():
            return smooth(system, y, scan.run_filter(system, y), scan.later_evidence)
        filtered = run_fused(Fields.of(system, y), system.batch_shape_with(y), "filter")
        return smooth(system, y, Filtered(*filtered), scan.later_evidence)

    return traced_gradients(definition, stated.tensors, upstream, needed)
