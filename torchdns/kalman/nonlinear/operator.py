"""The kernel's passes as torch operators: a compiler would unroll all `max_passes` of them."""

from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor
from torch.library import custom_op

from torchdns.kalman.fused.forms import Stated, as_fields
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.nonlinear.tangents import BentSystem, with_tangents
from torchdns.kalman.system import StateSpace

# The tensors are the data, the fields, and the bend's own and then its constants. The counts are
# those of its own, of the states that it reads, and of the passes.
_ARGUMENTS = (
    "Tensor[] tensors, str derivatives, int[] axes, SymInt[] batch, SymInt[] counts, bool iterated"
)


def settle_by_operator(system: BentSystem, observations: Tensor) -> tuple[StateSpace, Tensor]:
    """As `nonlinear.settle`, for a bend that has `derivatives`."""
    plain, tensors = arguments_for(system, observations)
    path = _settle([own.detach() for own in tensors], *plain)
    tangents = _Moving.apply(plain, path, *system.bend.expand(path), *tensors)
    return with_tangents(system, *tangents), path


def arguments_for(system: BentSystem, observations: Tensor) -> tuple[Any, list[Tensor]]:
    bend, (fields, axes, _) = system.bend, as_fields(system.with_independent_noise(), observations)
    name = f"{bend.derivatives.__module__}:{bend.derivatives.__name__}"  # type: ignore[union-attr]
    batch = list(system.batch_shape_with(observations))
    plain = name, axes, batch, [len(bend.tensors), bend.width, system.max_passes], system.iterated
    return plain, [*fields, *bend.tensors, *bend.constants]


def _solved(tensors: list[Tensor], name: str, axes: list[int], *rest: Any) -> tuple[Any, Bend]:
    from torchdns.kalman.nonlinear.by_kernel import Passes

    (batch, (count, width, max_passes), iterated, *start), own = rest, tensors[len(axes) :]
    # The passes never call the bend's function.
    bend = Bend(torch.empty, own[:count], width, resolve_name(name), own[count:])
    stated = Stated(tensors[: len(axes)], axes)
    return Passes(stated, batch, bend, iterated, max_passes, *start), bend


@custom_op("torchdns::settle", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def _settle(*arguments: Any) -> Tensor:
    return _solved(*arguments)[0].path


@custom_op(
    "torchdns::settle_backward",
    mutates_args=(),
    schema=f"({_ARGUMENTS}, Tensor path, Tensor[] upstream) -> Tensor[]",
)
def _settle_backward(*arguments: Any) -> list[Tensor]:
    (solved, bend), (path, upstream) = _solved(*arguments[:-1]), arguments[-2:]
    found = solved.pull_back(upstream, bend.expand(path, True)[2], [True] * len(solved.stated.axes))
    return [own.contiguous() for own in found]


@_settle.register_fake
def _path_shape(tensors: list[Tensor], *rest: Any) -> Tensor:
    return tensors[0].new_empty((*rest[2], tensors[0].shape[-2], rest[3][1]))


@_settle_backward.register_fake
def _gradient_shapes(tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    return [own.new_empty(own.shape) for own in (*rest[-1], *tensors[: len(rest[1])])]


class _Moving(torch.autograd.Function):
    """As that of `by_kernel`, but keeping only tensors."""

    @staticmethod
    def forward(ctx: Any, plain: Any, path: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.plain = plain
        ctx.save_for_backward(path, *tensors[2:])
        return tensors[0].clone(), tensors[1].clone()

    @staticmethod
    def backward(ctx: Any, intercepts: Tensor, slopes: Tensor) -> tuple[Tensor | None, ...]:
        path, *tensors = ctx.saved_tensors
        found = _settle_backward(tensors, *ctx.plain, path, [intercepts, slopes])
        return None, None, *found, *[None] * (len(tensors) + 2 - len(found))
