"""`piece`: torch spends far longer on issuing a small operation than on doing it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchdns.numerics.linalg import broadcast
from torchdns.pieces.choosing import (
    must_be_traceable,
    needs_gradient,
    suit_a_kernel,
    traced_gradients,
)
from torchdns.pieces.tracing import trace

_Function = TypeVar("_Function", bound=Callable[..., Any])
# The shapes and settings that a piece remembers.
_KEPT = 64


def piece(*axes: int) -> Callable[[_Function], _Function]:
    """Make a pure function of tensors one operation, whose kernel is derived from the function.

    The function itself runs on a GPU, in a trace, and for higher derivatives.

    Args:
        axes: For each positional argument, how many of its last axes are its own. The others are
            a batch, which every output has. Keyword arguments are plain values, such as a step.
    """

    def decorate(definition: _Function) -> _Function:
        program = functools.lru_cache(_KEPT)(functools.partial(_traced, definition))
        plan = functools.lru_cache(_KEPT)(functools.partial(Plan, definition, program, axes))

        @functools.wraps(definition)
        def call(*tensors: Tensor, **settings: Any) -> Any:
            if not suit_a_kernel(tensors):
                return definition(*tensors, **settings)
            own = plan(tuple([tensor.shape for tensor in tensors]), *settings.items())
            outputs = (
                _Operation.apply(own, *tensors) if needs_gradient(tensors) else own.outputs(tensors)
            )
            return outputs[0] if len(outputs) == 1 else outputs

        call.plan = plan  # type: ignore[attr-defined]
        return cast(_Function, call)

    return decorate


class Plan:
    """A piece's program, and how arguments of these shapes are laid out for it."""

    def __init__(
        self,
        definition: Any,
        program: Any,
        axes: Sequence[int],
        shapes: Sequence[torch.Size],
        *settings: Any,
    ) -> None:
        from torchdns.kernels.programs import run

        self.definition, self._run = functools.partial(definition, **dict(settings)), run
        edges = [len(shape) - own for shape, own in zip(shapes, axes, strict=True)]
        self._batch = broadcast(*[shape[:edge] for shape, edge in zip(shapes, edges, strict=True)])
        own = tuple([shape[edge:] for shape, edge in zip(shapes, edges, strict=True)])
        self._program, results = program(own, settings)
        members = math.prod(self._batch)
        self.shapes = [(*self._batch, *shape) for shape in results]
        # An argument that only a part of the batch shares is copied out to the whole of it.
        shared = [math.prod(shape[:edge]) == 1 for shape, edge in zip(shapes, edges, strict=True)]
        self._layouts = [
            whole if alone else (*self._batch, *shape)
            for whole, shape, alone in zip(shapes, own, shared, strict=True)
        ]
        counts = [1 if alone else members for alone in shared] + [members] * len(results)
        self._blocks = np.array(
            [*zip(counts, map(math.prod, (*own, *results)), strict=True)], np.intp
        )

    def run(self, addresses: Sequence[int]) -> None:
        self._run(self._program, self._blocks, addresses)

    def outputs(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        blocks = _as_blocks(tensors, self._layouts)
        found = [torch.from_numpy(np.zeros(shape)) for shape in self.shapes]
        self.run([own.data_ptr() for own in blocks + found])
        if (dtype := tensors[0].dtype) is torch.float64:
            return tuple(found)
        return tuple([own.to(dtype) for own in found])

    def gradients(
        self, tensors: Sequence[Tensor], upstream: Sequence[Tensor], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        """Autograd sums each over any axes along which its argument was copied out."""
        blocks = _as_blocks((*tensors, *upstream), self._layouts + self.shapes)
        pairs = zip(self._layouts, needed, strict=True)
        found = [torch.from_numpy(np.zeros(shape)) if wanted else None for shape, wanted in pairs]
        self.run([0 if own is None else own.data_ptr() for own in blocks + found])
        return found


def _as_blocks(tensors: Sequence[Tensor], shapes: Sequence[Any]) -> list[Any]:
    """The kernel is given only addresses, so each must hold just these numbers, in order."""
    return [
        own
        if own.dtype is torch.float64 and own.shape == shape and own.is_contiguous()
        else own.double().expand(shape).contiguous()
        for own, shape in zip(tensors, shapes, strict=True)
    ]


def _traced(definition: Any, shapes: Sequence[torch.Size], settings: Any) -> Any:
    return trace(functools.partial(definition, **dict(settings)), shapes)


class _Operation(torch.autograd.Function):
    """It keeps only its arguments: the reverse pass runs the program again, which costs little."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        return plan.outputs(tensors)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if must_be_traceable(upstream) or not suit_a_kernel(upstream):
            return None, *traced_gradients(ctx.plan.definition, tensors, upstream, needed)
        return None, *ctx.plan.gradients(tensors, upstream, needed)
