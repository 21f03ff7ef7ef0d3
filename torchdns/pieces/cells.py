"""Arrays whose arithmetic is not done, but written on a tape."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdns.kernels.arrays import ADD, DIVIDE, MULTIPLY, SUBTRACT
from torchdns.pieces.tape import BELOW, CONSTANT, WHERE, Tape


class Cells:
    """Each cell of `steps` is the number of the step that makes it."""

    def __init__(self, tape: Tape, steps: Any) -> None:
        self.tape = tape
        self.steps: NDArray[np.int64] = np.asarray(steps, np.int64)

    @classmethod
    def constant(cls, tape: Tape, values: Any) -> "Cells":
        numbers = np.asarray(values, np.float64)
        steps = [tape.record(CONSTANT, number) for number in numbers.ravel().tolist()]
        return cls(tape, np.reshape(steps, numbers.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.steps.shape

    @property
    def ndim(self) -> int:
        return self.steps.ndim

    def like(self, value: Any) -> "Cells":
        """`value`, which may be plain numbers, as cells of this tape."""
        return value if isinstance(value, Cells) else Cells.constant(self.tape, value)

    def each(self, visit: Callable[..., Any], *others: Any) -> NDArray[Any]:
        """`visit` of the steps of each cell and of the others' there, after broadcasting."""
        tables = np.broadcast_arrays(self.steps, *[self.like(other).steps for other in others])
        columns = [table.ravel().tolist() for table in tables]
        return np.reshape(list(map(visit, *columns)), tables[0].shape)

    def apply(self, code: int, *others: Any) -> "Cells":
        """An instruction on each cell."""
        return Cells(self.tape, self.each(lambda *row: self.tape.record(code, *row), *others))

    def choose(self, if_so: Any, if_not: Any) -> "Cells":
        """For cells that are conditions."""
        return self.apply(WHERE, if_so, if_not)

    def moved(self, move: Callable[..., Any], *arguments: Any) -> "Cells":
        """The same cells, as a function such as `np.moveaxis` lays them out."""
        return Cells(self.tape, move(self.steps, *arguments))

    def along(self, axis: int) -> list["Cells"]:
        steps = np.moveaxis(np.atleast_1d(self.steps), axis, 0)
        return [Cells(self.tape, part) for part in steps]

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.tape, self.steps[index])

    def __add__(self, other: Any) -> "Cells":
        return self.apply(ADD, other)

    def __sub__(self, other: Any) -> "Cells":
        return self.apply(SUBTRACT, other)

    def __mul__(self, other: Any) -> "Cells":
        return self.apply(MULTIPLY, other)

    def __truediv__(self, other: Any) -> "Cells":
        return self.apply(DIVIDE, other)

    def __lt__(self, other: Any) -> "Cells":
        return self.apply(BELOW, other)

    def __gt__(self, other: Any) -> "Cells":
        return self.like(other) < self

    def __neg__(self) -> "Cells":
        return self.like(0) - self

    def __invert__(self) -> "Cells":
        return self.like(1) - self

    def __or__(self, other: Any) -> "Cells":
        return self.choose(1, other)


def stack(parts: Sequence[Cells], axis: int) -> Cells:
    return Cells(parts[0].tape, np.stack([part.steps for part in parts], axis))
