"""A piece's program, and how arguments of given shapes are laid out for it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kernels import programs
from torchdns.kernels.arrays import LANES, Program
from torchdns.kernels.runner import in_threads, shared_out
from torchdns.numerics.linalg import broadcast
from torchdns.numerics.threads import kernel_threads


class Plan:
    """`shapes` are the outputs', and `run` takes the addresses that `programs.run` does.

    Args:
        definition: The function, with its settings.
        trace: From the arguments' own shapes to its program, and to those of its outputs.
        axes: As for `piece`.
        recursive: As for `piece`.
        shapes: The arguments' whole shapes.
    """

    def __init__(
        self,
        definition: Callable[..., Any],
        trace: Callable[[Any], tuple[Program, Sequence[Any]]],
        axes: Sequence[int],
        recursive: bool,
        shapes: Sequence[torch.Size],
    ) -> None:
        batches = [shape[: len(shape) - own] for shape, own in zip(shapes, axes, strict=True)]
        own = [shape[len(batch) :] for shape, batch in zip(shapes, batches, strict=True)]
        batch = broadcast(*batches)
        members = math.prod(batch)
        # An argument that only a part of the batch shares is copied out to the whole of it.
        counts = [1 if math.prod(leading) == 1 else members for leading in batches]
        self._layouts = [
            whole if count == 1 else (*batch, *shape)
            for whole, shape, count in zip(shapes, own, counts, strict=True)
        ]

        traced = (*own[:-1], (1, *own[-1][1:])) if recursive else tuple(own)
        program, results = trace(traced)
        sizes, dates = list(map(math.prod, (*traced, *results))), [1] * (len(own) + len(results))
        if recursive:
            results = [results[0], *[(own[-1][0], *shape[1:]) for shape in results[1:]]]
            dates[len(own) - 1 :] = [own[-1][0], 1, *[own[-1][0]] * (len(results) - 1)]
        columns = counts + [members] * len(results), dates, sizes, np.cumsum(sizes) - sizes
        self.definition, self.shapes = definition, [(*batch, *shape) for shape in results]
        blocks = np.array(columns, np.intp).T.copy()
        self.run = functools.partial(programs.run, program, blocks, members)
        self._groups, self._work = -(-members // LANES), dates[-1] * program.operands.shape[1]

    def outputs(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        found = [torch.from_numpy(np.zeros(shape)) for shape in self.shapes]
        blocks = _as_blocks(tensors, self._layouts) + found
        self._shared_out(functools.partial(self.run, [own.data_ptr() for own in blocks]))
        if (dtype := tensors[0].dtype) is torch.float64:
            return tuple(found)
        return tuple([own.to(dtype) for own in found])

    def gradients(
        self, tensors: Sequence[Tensor], upstream: Sequence[Tensor], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        """Autograd sums each over any axes along which its argument was copied out."""
        blocks = _as_blocks((*tensors, *upstream), self._layouts + self.shapes)

        def run(groups: slice | None) -> list[Any]:
            pairs = zip(self._layouts, needed, strict=True)
            own = [torch.from_numpy(np.zeros(shape)) if wanted else None for shape, wanted in pairs]
            self.run([0 if block is None else block.data_ptr() for block in blocks + own], groups)
            return own

        # Each thread has sums of its own, since all add to those of a shared argument.
        found, *others = self._shared_out(run)
        for parts in others:
            for total, part in zip(found, parts, strict=True):
                if total is not None:
                    total.add_(part)
        return found

    def _shared_out(self, work: Callable[[Any], Any]) -> list[Any]:
        """The results of some work on groups of lanes, one for each thread that is worth waking."""
        if self._groups == 1:
            return [work(None)]
        return in_threads(work, shared_out(self._groups, self._work, kernel_threads()))


def _as_blocks(tensors: Sequence[Tensor], shapes: Sequence[Any]) -> list[Any]:
    """The kernel is given only addresses, so each must hold just these numbers, in order."""
    return [
        own
        if own.dtype is torch.float64 and own.shape == shape and own.is_contiguous()
        else own.double().expand(shape).contiguous()
        for own, shape in zip(tensors, shapes, strict=True)
    ]
