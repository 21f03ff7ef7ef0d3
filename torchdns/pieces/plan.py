"""A piece's program, and how arguments of given shapes are laid out for it."""

import math
from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kernels import programs
from torchdns.kernels.arrays import LANES, LEAST_FOR_LANES, Array
from torchdns.kernels.runner import in_threads, shared_out
from torchdns.numerics.linalg import broadcast
from torchdns.numerics.threads import kernel_threads
from torchdns.pieces.tracing import Reverse, Trace

_LONG = 8 * LANES


class Plan:
    """`shapes` are the outputs'.

    Args:
        definition: The function, with its settings.
        trace: From the arguments' own shapes to its trace.
        axes: As for `piece`.
        recursive: As for `piece`.
        shapes: The arguments' whole shapes.
    """

    def __init__(
        self,
        definition: Callable[..., Any],
        trace: Callable[[Any], Trace],
        axes: Sequence[int],
        recursive: bool,
        shapes: Sequence[torch.Size],
    ) -> None:
        batches = [shape[: len(shape) - own] for shape, own in zip(shapes, axes, strict=True)]
        own = [shape[len(batch) :] for shape, batch in zip(shapes, batches, strict=True)]
        batch = broadcast(*batches)
        # A long last axis is run row by row, which spares copying what each row shares along it.
        cut = len(batch) - 1 if batch[-1:] >= (_LONG,) else 0
        spread = [_spread_out(leading, batch, cut) for leading in batches]
        self._layouts = [
            whole if math.prod(leading) == math.prod(wide) else (*wide, *shape)
            for whole, leading, wide, shape in zip(shapes, batches, spread, own, strict=True)
        ]

        traced = (*own[:-1], (1, *own[-1][1:])) if recursive else tuple(own)
        self._trace = trace(traced)
        results: Sequence[Sequence[int]] = self._trace.shapes
        sizes, dates = list(map(math.prod, (*traced, *results))), [1] * (len(own) + len(results))
        if recursive:
            results = [results[0], *[(own[-1][0], *shape[1:]) for shape in results[1:]]]
            dates[len(own) - 1 :] = [own[-1][0], 1, *[own[-1][0]] * (len(results) - 1)]
        self.definition, self.shapes = definition, [(*batch, *shape) for shape in results]
        self._blocks = []
        for wide, length, size in zip(spread + [batch] * len(results), dates, sizes, strict=True):
            members, has_rows = math.prod(wide[cut:]), math.prod(wide[:cut]) > 1
            self._blocks.append([members, length, size, 0, 8 * members * length * size * has_rows])
        self._lanes = LANES if members >= LEAST_FOR_LANES else 1
        self._groups = slice(0, math.prod(batch[:cut]) * -(-members // self._lanes))
        self._work = dates[-1] * self._trace.program(None).operands.shape[1]
        self._kernels: dict[Any, Callable[[slice, list[int]], bool]] = {}
        self.is_alone = self._trace.is_alone
        self._are_doubles = set(self._trace.dtypes) == {torch.float64}

    def is_current(self) -> bool:
        """Whether the tensors that the function captured still hold what they held."""
        captured = self._trace.captured
        return not captured or all([tensor.is_unchanged() for tensor in captured])

    def _kernel(self, reverse: Reverse | None) -> Callable[[slice, list[int]], bool]:
        """`programs.run`, which still wants the groups and the addresses."""
        if reverse not in self._kernels:
            outputs = reverse[0] if reverse else [True] * len(self.shapes)
            blocks = np.array(self._blocks, np.intp)[[True] * len(self._layouts) + list(outputs)]
            blocks[1:, 3] = blocks[:-1, 2].cumsum()
            program = self._trace.program(reverse)
            self._kernels[reverse] = partial(programs.run, program, blocks, self._lanes)
        return self._kernels[reverse]

    def arrays(self, tensors: Sequence[Tensor]) -> tuple[list[Array], bool]:
        """The outputs in float64, and whether all that the trace assumed of the numbers held."""
        blocks, found = _as_blocks(tensors, self._layouts), list(map(np.zeros, self.shapes))
        kernel, addresses = self._kernel(None), list(map(_address, blocks + found))
        return found, all(self._shared_out(lambda groups: kernel(groups, addresses)))

    def outputs(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...] | None:
        """None where only the definition knows them."""
        arrays, are_exact = self.arrays(tensors)
        if not are_exact:
            return None
        found = tuple(map(torch.from_numpy, arrays))
        return found if self._are_doubles else tuple(map(Tensor.to, found, self._trace.dtypes))

    def by_definition(self, tensors: Sequence[Tensor]) -> Any:
        """The function's own outputs, each with the whole batch, as the kernel's have."""
        returned = self.definition(*tensors)
        if self.is_alone:
            return returned.expand(self.shapes[0]).contiguous()
        pairs = zip(returned, self.shapes, strict=True)
        return tuple([output.expand(shape).contiguous() for output, shape in pairs])

    def gradients(
        self, tensors: Sequence[Tensor], upstream: Sequence[Any], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        """Autograd sums each over any axes along which its argument was copied out.

        `upstream` may hold None, and arrays that are laid out as those of `arrays`.
        """
        given = tuple([own is not None for own in upstream])
        shapes = [*self._layouts, *compress(self.shapes, given)]
        blocks = _as_blocks([*tensors, *compress(upstream, given)], shapes)
        kernel = self._kernel((given, tuple(needed)))

        def run(groups: slice) -> list[Any]:
            pairs = zip(self._layouts, needed, strict=True)
            own = [np.zeros(shape) if wanted else None for shape, wanted in pairs]
            kernel(groups, list(map(_address, blocks + own)))
            return own

        # Each thread has sums of its own, since all add to those of a shared argument.
        found, *others = self._shared_out(run)
        for parts in others:
            for total, part in zip(found, parts, strict=True):
                if total is not None:
                    total += part
        return [None if own is None else torch.from_numpy(own) for own in found]

    def _shared_out(self, work: Callable[[Any], Any]) -> list[Any]:
        """The results of some work on groups of lanes, one for each thread that is worth waking."""
        if self._groups.stop == 1:
            return [work(self._groups)]
        return in_threads(work, shared_out(self._groups.stop, self._work, kernel_threads()))


def _spread_out(own: Sequence[int], batch: Sequence[int], cut: int) -> tuple[int, ...]:
    """An argument's batch shape, whole on either side of `cut` unless all that side shares it."""
    own, sides = (1,) * (len(batch) - len(own)) + tuple(own), (slice(cut), slice(cut, None))
    return sum([tuple((batch if math.prod(own[side]) > 1 else own)[side]) for side in sides], ())


def _address(block: Any) -> int:
    if type(block) is np.ndarray:
        if not block.size:
            return 0
        # NumPy's own `ctypes` takes several times as long.
        return addressof(c_char.from_buffer(block))  # type: ignore[arg-type]
    if block is None:
        return 0
    if not (address := block.data_ptr()):
        raise RuntimeError("a tensor's memory was freed between a piece's two passes")
    return int(address)


def _as_blocks(tensors: Sequence[Any], shapes: Sequence[Any]) -> list[Any]:
    """The kernel is given only addresses, so each must hold just these numbers, in order."""
    return [
        own
        if type(own) is np.ndarray
        or (own.dtype is torch.float64 and own.shape == shape and own.is_contiguous())
        else own.double().expand(shape).contiguous()
        for own, shape in zip(tensors, shapes, strict=True)
    ]
