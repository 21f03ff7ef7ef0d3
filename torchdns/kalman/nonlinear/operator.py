"""The kernel's passes as torch operators: a compiler would unroll all `max_passes` of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.kalman.fused.forms import Fields, Stated
from torchdns.kalman.nonlinear.bend import Bend, BendKernel
from torchdns.kalman.nonlinear.tangents import BentSystem, with_tangents
from torchdns.kalman.system import StateSpace
from torchdns.kernels.arrays import Problem

_FIELDS = len(Problem._fields)
# The tensors are the data, the fields and the bend's. The counts are its width, its series,
# the passes, and 1 if its constants are dated.
_ARGUMENTS = (
    "Tensor[] tensors, Tensor[] constants, str kernel, int[] axes, SymInt[] batch, "
    "SymInt[] counts, bool iterated"
)


def settle_by_operator(system: BentSystem, observations: Tensor) -> tuple[StateSpace, Tensor]:
    """As `nonlinear.settle`, for a bend that has a kernel."""
    bend, (_, tensors, axes) = system.bend, Fields.of(system.with_independent_noise(), observations)
    assert bend.kernel is not None
    name, series, constants, own_axes, dated = bend.kernel
    intercepts, slopes, path = torch.ops.torchdns.settle(
        [*tensors, *bend.tensors],
        list(constants),
        name,
        [*axes, *own_axes],
        list(system.batch_shape_with(observations)),
        [bend.width, series, system.max_passes, int(dated)],
        system.iterated,
    )
    return with_tangents(system, intercepts, slopes), path.detach()


def _solved(tensors: list[Tensor], constants: list[Tensor], *plain: Any) -> Any:
    from torchdns.kalman.nonlinear.by_kernel import Passes

    name, axes, batch, (width, series, max_passes, dated), iterated, *start = plain
    stated = Stated("Fields", tensors[:_FIELDS], axes[:_FIELDS])
    kernel = BendKernel(name, series, constants, axes[_FIELDS:], bool(dated))
    # With a kernel, the bend's function is never called.
    bend = Bend(torch.empty, tensors[_FIELDS:], width, kernel=kernel)
    system = BentSystem(Fields.system(stated.tensors, stated.axes), bend, iterated, max_passes)
    return Passes(system, stated, torch.Size(batch), *start)


@torch.library.custom_op("torchdns::settle", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor[]")
def _settle(*arguments: Any) -> list[Tensor]:
    solved = _solved(*arguments)
    return [own.contiguous() for own in (*solved.tangents(False), solved.path)]


@torch.library.custom_op(
    "torchdns::settle_backward",
    mutates_args=(),
    schema=f"({_ARGUMENTS}, Tensor path, Tensor[] upstream) -> Tensor[]",
)
def _settle_backward(*arguments: Any) -> list[Tensor]:
    solved, tensors = _solved(*arguments[:-1]), arguments[0]
    solved.tangents(True)
    slopes = solved.pull_back(arguments[-1], [True] * len(tensors))[2:]
    pairs = zip(slopes, tensors, strict=True)
    return [own.sum_to_size(like.shape).to(like).contiguous() for own, like in pairs]


@_settle.register_fake
def _shapes(tensors: list[Tensor], *arguments: Any) -> list[Tensor]:
    batch, (width, series, *_), dates = *arguments[3:5], tensors[0].shape[-2]
    shapes = (series, dates), (width, series, dates), (dates, width)
    return [tensors[0].new_empty((*batch, *own)) for own in shapes]


@_settle_backward.register_fake
def _gradient_shapes(tensors: list[Tensor], *arguments: Any) -> list[Tensor]:
    return [own.new_empty(own.shape) for own in tensors]


def _keep(ctx: Any, inputs: Sequence[Any], output: list[Tensor]) -> None:
    tensors, constants, *ctx.plain = inputs
    ctx.count = len(tensors)
    ctx.save_for_backward(output[2], *tensors, *constants)


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    path, *saved = ctx.saved_tensors
    tensors, constants = saved[: ctx.count], saved[ctx.count :]
    slopes = _settle_backward(tensors, constants, *ctx.plain, path, grads[:2])
    # Torch takes an empty list for one of tensors, and wants its gradient in that shape.
    return slopes, [None] * len(constants), None, None, None if ctx.plain[2] else [], None, None


_settle.register_autograd(_backward, setup_context=_keep)
