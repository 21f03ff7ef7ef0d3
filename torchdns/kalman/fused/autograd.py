"""The kernels as one autograd operation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.kalman import scan
from torchdns.kalman.fused.forms import Fields, Form, Stated, Wanted
from torchdns.kalman.fused.passes import TensorPass
from torchdns.kalman.outputs import Filtered
from torchdns.kalman.smoothing import smooth
from torchdns.numerics.internals import is_batched_gradient, is_transformed


def run_fused(stated: Stated, batch: Sequence[int], wanted: Wanted) -> Sequence[Tensor]:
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
        ctx.done = TensorPass(Stated(form, tensors, axes), batch)
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(ctx.done.outputs(wanted))

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        stated, needed = Stated(ctx.form, ctx.saved_tensors, ctx.axes), ctx.needs_input_grad[4:]
        if ctx.wanted == "smoother" or is_transformed() or must_be_traceable(upstream):
            return None, None, None, None, *traced_gradients(stated, ctx.wanted, upstream, needed)
        return None, None, None, None, *ctx.done.gradients(upstream, needed)


def must_be_traceable(upstream: Sequence[Tensor | None]) -> bool:
    """Whether a backward pass is itself differentiated, or stands for many."""
    return torch.is_grad_enabled() or any(
        grad is not None and is_batched_gradient(grad) for grad in upstream
    )


def traced_gradients(
    stated: Stated, wanted: str, upstream: Sequence[Tensor | None], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The same gradients from torch's own operations, which autograd can differentiate again."""
    outputs: Sequence[Tensor]
    with torch.enable_grad():
        # Views keep two fields' gradients apart where one was computed from the other.
        views = [tensor.view_as(tensor) for tensor in stated.tensors]
        problem = Form.by_name[stated.form].system(views, stated.axes), views[0]
        if wanted == "total":
            outputs = [scan.log_likelihood(*problem)]
        elif wanted == "filter" or is_transformed():
            outputs = scan.run_filter(*problem)
        else:
            outputs = run_fused(
                Fields.of(*problem), problem[0].batch_shape_with(views[0]), "filter"
            )
        if wanted == "smoother":
            outputs = smooth(*problem, Filtered(*outputs), scan.later_evidence)
    used = [(out, grad) for out, grad in zip(outputs, upstream, strict=True) if grad is not None]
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
