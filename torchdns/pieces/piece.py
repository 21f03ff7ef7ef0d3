"""`piece`: torch spends far longer on issuing a small operation than on doing it."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from types import NoneType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdns.numerics.internals import plain_apply
from torchdns.pieces.choosing import (
    must_be_traceable,
    needs_gradient,
    suit_a_kernel,
    traced_gradients,
)
from torchdns.pieces.tracing import Trace

_Function = TypeVar("_Function", bound=Callable[..., Any])
# The shapes and settings that a piece remembers.
_KEPT = 64


def piece(*axes: int, recursive: bool = False) -> Callable[[_Function], _Function]:
    """Make a pure function of tensors one operation, whose kernel is derived from the function.

    The function itself runs on a GPU, in a trace, and for higher derivatives.

    Args:
        axes: For each positional argument, how many of its last axes are its own. The others are
            a batch, which every output has. Keyword arguments are plain values, such as a step;
            or fixed tables, whose numbers become part of the kernel, so that zeros cost nothing.
        recursive: Whether the last argument has dates as its first own axis, as have all outputs
            but the first. That one is a memory, like the first argument, from which the dates can
            be taken one by one. The kernel does so; any gradient is the function's own.
    """

    def decorate(definition: _Function) -> _Function:
        def with_settings(settings: Any) -> Callable[..., Any]:
            given = {name: own.table if isinstance(own, _Table) else own for name, own in settings}
            return functools.partial(definition, **given)

        @functools.lru_cache(_KEPT)
        def trace(settings: Any, shapes: Any) -> Any:
            return Trace(with_settings(settings), shapes)

        @functools.lru_cache(_KEPT)
        def plan(shapes: Sequence[torch.Size], *settings: Any) -> Any:
            from torchdns.pieces.plan import Plan

            traced = functools.partial(trace, settings)
            return Plan(with_settings(settings), traced, axes[: len(shapes)], recursive, shapes)

        @functools.wraps(definition)
        def call(*tensors: Tensor, **settings: Any) -> Any:
            is_wanted = needs_gradient(tensors)
            if not suit_a_kernel(tensors) or (recursive and is_wanted):
                return definition(*tensors, **settings)
            keys = map(_by_value, settings.items())
            own = plan(tuple([tensor.shape for tensor in tensors]), *keys)
            outputs = _apply(own, *tensors) if is_wanted else own.outputs(tensors)
            return outputs[0] if len(outputs) == 1 else outputs

        call.plan = plan  # type: ignore[attr-defined]
        return cast(_Function, call)

    return decorate


@dataclass(frozen=True)
class _Table:
    table: Tensor = field(compare=False)
    identity: Hashable


def _by_value(setting: tuple[str, Any]) -> tuple[str, Hashable]:
    name, value = setting
    if not isinstance(value, Tensor):
        return setting
    return name, _Table(value, (value.shape, value.dtype, value.numpy().tobytes()))


class _Operation(torch.autograd.Function):
    """It keeps only its arguments: the reverse pass runs the program again, which costs little."""

    @staticmethod
    def forward(ctx: Any, plan: Any, *tensors: Tensor) -> Any:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return plan.outputs(tensors)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if not (kinds := set(map(type, upstream)) - {NoneType}):
            return (None,) * (1 + len(tensors))
        if kinds != {Tensor} or must_be_traceable(upstream):
            return None, *traced_gradients(ctx.plan.definition, tensors, upstream, needed)
        return None, *ctx.plan.gradients(tensors, upstream, needed)


_apply = plain_apply(_Operation)
