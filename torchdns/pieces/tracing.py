"""A torch function of small tensors, run once on placeholders and written down as a `Program`."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kernels.arrays import Program
from torchdns.numerics.threads import serial_torch
from torchdns.pieces.assembly import assemble
from torchdns.pieces.cells import Cells
from torchdns.pieces.placeholders import Placeholder, Storage, refusal
from torchdns.pieces.recording import Recorder
from torchdns.pieces.tape import INPUT, Tape

#: Which outputs have a gradient, and which arguments need one.
Reverse = tuple[tuple[bool, ...], tuple[bool, ...]]
Shapes = Sequence[Sequence[int]]


class Trace:
    """The steps from all the arguments' numbers to all the outputs'.

    Args:
        function: It takes only tensors.
        shapes: The arguments', without any batch.
        dtype: The arguments'.
        has_gradient: Whether there may be a reverse pass.

    Attributes:
        shapes: The outputs'.
        dtypes: The outputs'.
        is_alone: Whether the function returns one tensor, and not a tuple.
        captured: The other tensors that it reads. The trace holds while they are unchanged.
    """

    def __init__(
        self, function: Callable[..., Any], shapes: Shapes, dtype: torch.dtype, has_gradient: bool
    ) -> None:
        self._function, self._dtype = function, dtype
        self._tape = tape = Tape(has_gradient)
        places = itertools.count()
        self._arguments = [
            np.reshape([tape.record(INPUT, next(places)) for _ in range(math.prod(shape))], shape)
            for shape in shapes
        ]
        recorder = Recorder(tape, dtype)
        self._results, self.dtypes, self.is_alone = self._run(recorder, self._arguments)
        self.shapes = [steps.shape for steps in self._results]
        # One that is gone by now was made from an array, which torch does not announce.
        self.captured = [item for item in recorder.captured.values() if item.tensor() is not None]

        # With NaN or an infinity anywhere, only torch knows which gradients that spoils.
        ends = [*self._results, *(self._arguments if has_gradient else ())]
        for number in _joined(ends):
            tape.assume_finite(number)
        self._check = tape.check()
        self._programs: dict[Reverse | None, Program] = {}

    def program(self, reverse: Reverse | None) -> Program:
        """For all the outputs and then the tape's check; or for a reverse pass."""
        if reverse not in self._programs:
            results, wanted = [*_joined(self._results), self._check], None
            if reverse:
                results = _joined(list(itertools.compress(self._results, reverse[0])))
                wanted = _joined(list(itertools.compress(self._arguments, reverse[1])))
            known = len(self._arguments), _joined(self._arguments), self._tape.steps
            self._programs[reverse] = assemble(*known, results, wanted)
        return self._programs[reverse]

    def refuse_mixing(self, batch_axes: Sequence[int]) -> None:
        """Raise unless the function treats each member of a batch as it would treat it alone.

        The member is traced between others, and must take the steps that it took without them.
        """
        other = self._tape.record(INPUT, -1)
        # No other axis has this count, and from 4 on the member is not the middle one.
        lengths = {length for steps in (*self._arguments, *self._results) for length in steps.shape}
        count = next(length for length in itertools.count(4) if length not in lengths)
        arguments = []
        for steps, axes in zip(self._arguments, batch_axes, strict=True):
            arguments.append(np.full((*[count] * axes, *steps.shape), other))
            arguments[-1][(1,) * axes] = steps
        mixing = refusal("the axes of a batch; count axes from the last, and name them in sums")
        try:
            results = self._run(Recorder(self._tape, self._dtype), arguments)[0]
        except (RuntimeError, IndexError) as error:
            raise mixing from error
        for alone, among in zip(self._results, results, strict=True):
            axes = among.ndim - alone.ndim
            if axes > max(batch_axes) or among.shape != (*[count] * axes, *alone.shape):
                raise mixing
            if not np.array_equal(among[(1,) * axes], alone):
                raise mixing

    def _run(
        self, recorder: Recorder, arguments: list[Any]
    ) -> tuple[list[Any], list[torch.dtype], bool]:
        """The outputs' steps and dtypes, and whether there is just the one."""
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            placeholders = [
                Placeholder.of(
                    Cells(self._tape, steps),
                    torch.zeros(steps.shape, dtype=self._dtype, device="cpu"),
                    "an argument",
                    Storage(is_argument=True),
                )
                for steps in arguments
            ]
            with serial_torch(), recorder:
                returned = self._function(*placeholders)
        if recorder.refused is not None:
            raise recorder.refused
        outputs = [returned] if isinstance(returned, Tensor) else returned
        if not isinstance(outputs, tuple | list) or not all(map(torch.is_tensor, outputs)):
            raise refusal("a result that is neither a tensor nor a tuple of tensors")
        steps = [recorder.cells_of(output).steps for output in outputs]
        dtypes = [output.dtype for output in outputs]
        return steps, dtypes, outputs is not returned


def _joined(tables: Sequence[Any]) -> list[int]:
    return [number for table in tables for number in np.ravel(table).tolist()]
