"""`piece`: torch spends far longer on issuing a small operation than on doing it."""

import functools
import math
from collections.abc import Callable, Sequence
from types import NoneType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.numerics.internals import plain_apply
from torchdns.pieces.captured import NotPlain, key_for, outer_values, setting_from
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
# Beyond this many in one member, tracing takes seconds, and torch's own cost of a call is nothing.
_MOST_NUMBERS = 50_000


def piece(*axes: int, recursive: bool = False) -> Callable[[_Function], _Function]:
    """Make a pure function of tensors one operation, whose kernel is derived from the function.

    The function itself runs on a GPU, in a trace, for higher derivatives, and where it meets NaN,
    an infinity or a tie. What the kernel cannot do exactly raises a `NotImplementedError`.

    Args:
        axes: For each positional argument, how many of its last axes are its own. The others are
            a batch, which every output has. Keyword arguments are plain values, such as a step;
            or fixed tables, whose numbers become part of the kernel, so that zeros cost nothing.
        recursive: Whether the last argument has dates as its first own axis, as have all outputs
            but the first. That one is a memory, like the first argument, from which the dates can
            be taken one by one. The kernel does so; any gradient is the function's own.
    """

    def decorate(definition: _Function) -> _Function:
        # The tests hold the library's pieces to their definitions, in batches too.
        is_foreign = not str(getattr(definition, "__module__", "")).startswith("torchdns.")

        def with_settings(keys: Any) -> Callable[..., Any]:
            return functools.partial(definition, **{name: setting_from(key) for name, key in keys})

        @functools.lru_cache(_KEPT)
        def trace(keys: Any, dtype: torch.dtype, shapes: Any, batch_axes: Any, outer: Any) -> Trace:
            traced = Trace(with_settings(keys), shapes, dtype, has_gradient=not recursive)
            if any(batch_axes):
                traced.refuse_mixing(batch_axes)
            return traced

        @functools.lru_cache(_KEPT)
        def plan(
            shapes: Sequence[torch.Size], dtype: torch.dtype, keys: Any = (), outer: Any = ()
        ) -> Any:
            from torchdns.pieces.plan import Plan

            spare_axes = [len(shape) - count for shape, count in zip(shapes, axes, strict=False)]
            if len(shapes) > len(axes) or min(spare_axes) < 0:
                raise InputError(
                    f"a piece whose arguments have {axes} axes got the shapes "
                    f"{[tuple(shape) for shape in shapes]}"
                )
            pairs = zip(shapes, spare_axes, strict=True)
            sizes = [math.prod(shape[count:]) for shape, count in pairs]
            # The kernel has more digits than float32, and so may decide a comparison otherwise.
            if is_foreign and dtype is not torch.float64:
                return None
            if sum(sizes[:-1] if recursive else sizes) > _MOST_NUMBERS:
                return None
            batch_axes = tuple(spare_axes) if is_foreign else ()
            traced = functools.partial(trace, keys, dtype, batch_axes=batch_axes, outer=outer)
            return Plan(with_settings(keys), traced, axes[: len(shapes)], recursive, shapes)

        def plan_for(tensors: Sequence[Tensor], settings: dict[str, Any]) -> Any:
            """None where the function itself must run."""
            try:
                keys = tuple([(name, key_for(setting)) for name, setting in settings.items()])
            except NotPlain:
                return None
            outer = outer_values(definition) if is_foreign else ()
            call = tuple([tensor.shape for tensor in tensors]), tensors[0].dtype, keys, outer
            if (known := plan(*call)) is None or known.is_current():
                return known
            plan.cache_clear()
            trace.cache_clear()
            return plan(*call)

        @functools.wraps(definition)
        def call(*tensors: Tensor, **settings: Any) -> Any:
            if not suit_a_kernel(tensors):
                return definition(*tensors, **settings)
            is_wanted = needs_gradient(tensors)
            chosen = None if recursive and is_wanted else plan_for(tensors, settings)
            if chosen is None:
                return definition(*tensors, **settings)
            outputs = chosen.outputs(tensors)
            if outputs is None:
                return chosen.by_definition(tensors)
            if is_wanted:
                outputs = _apply((chosen, outputs), *tensors)
            return outputs[0] if chosen.is_alone else outputs

        call.plan = plan  # type: ignore[attr-defined]
        return cast(_Function, call)

    return decorate


class _Operation(torch.autograd.Function):
    """It keeps only its arguments: the reverse pass runs the program again, which costs little."""

    @staticmethod
    def forward(ctx: Any, done: Any, *tensors: Tensor) -> Any:
        ctx.plan, outputs = done
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if not (kinds := set(map(type, upstream)) - {NoneType}):
            return (None,) * (1 + len(tensors))
        if kinds != {Tensor} or must_be_traceable(upstream):
            return None, *traced_gradients(ctx.plan.definition, tensors, upstream, needed)
        return None, *ctx.plan.gradients(tensors, upstream, needed)


_apply = plain_apply(_Operation)
