"""A torch function of small tensors, written down as a `Program`.

The function is run once on tensors that hold, in place of each number, the number of the step that
makes it. Torch itself then does all the indexing and stacking, and only arithmetic is recorded.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kernels import arrays
from torchdns.kernels.arrays import ADD, BELOW, DIVIDE, MULTIPLY, SUBTRACT, WHERE, Program

_INPUT, _CONSTANT = -1, -2
# These steps make 0 and 1, so that padding and `ones_like` mean what they say.
_ZERO, _ONE = 0, 1
_MOVES = frozenset(
    """__get__ __getitem__ __len__ cat chunk clone contiguous diag_embed dim expand expand_as
    flatten movedim new_ones new_zeros ones_like pad squeeze stack unbind unflatten unsqueeze
    split view zeros_like
    """.split()  # noqa: SIM905
)


def trace(
    function: Callable[..., Any], shapes: Sequence[Sequence[int]]
) -> tuple[Program, list[torch.Size]]:
    """The program that maps all the inputs' numbers to all the outputs', and those shapes."""
    tape, count = _Tape(), sum(map(math.prod, shapes))
    inputs = [tape.record(_INPUT, place) for place in range(count)]
    parts = torch.tensor(inputs, dtype=torch.float64, device="cpu").split([*map(math.prod, shapes)])
    outputs = function(
        *[tape.wrap(own.view(shape)) for own, shape in zip(parts, shapes, strict=True)]
    )
    found = [tape.steps_of(own) for own in ([outputs] if torch.is_tensor(outputs) else outputs)]
    results = [int(step) for own in found for step in own.flatten().tolist()]

    # Only the steps that lead to a result are kept.
    needed = set(results)
    for step, (code, *operands) in reversed(list(enumerate(tape.steps))):
        if step in needed and code >= 0:
            needed.update(operands)
    constants = [step for step in sorted(needed) if tape.steps[step][0] == _CONSTANT]
    kept = [step for step in sorted(needed) if tape.steps[step][0] >= 0]
    places = {step: place for place, step in enumerate([*inputs, *constants, *kept])}
    steps = np.zeros((len(kept), 4), np.uint32)
    for row, (code, *operands) in zip(steps, (tape.steps[step] for step in kept), strict=True):
        row[: 1 + len(operands)] = code, *[places[own] for own in operands]
    values = np.array([tape.steps[step][1] for step in constants], np.float64)
    ends = np.array([places[step] for step in results], np.uint32)
    program = Program(len(shapes), values, steps, ends, max(len(places), len(ends)))
    return program, [own.shape for own in found]


class _Tape:
    def __init__(self) -> None:
        self.steps: list[tuple[Any, ...]] = [(_CONSTANT, 0.0), (_CONSTANT, 1.0)]
        self._known = {own: step for step, own in enumerate(self.steps)}

    def record(self, code: int, *operands: Any) -> int:
        """A step's number. One that changes nothing, or that was taken before, is not added."""
        if code in (ADD, MULTIPLY):
            operands = min(operands), max(operands)
            if operands[0] == (_ZERO if code == ADD else _ONE):
                return operands[1]
        if code in (MULTIPLY, DIVIDE) and operands[0] == _ZERO:
            return _ZERO
        if (code, operands[-1]) in ((SUBTRACT, _ZERO), (DIVIDE, _ONE)):
            return operands[0]
        if code == WHERE and (operands[0] <= _ONE or operands[1] == operands[2]):
            return operands[2 if operands[0] == _ZERO else 1]
        if (key := (code, *operands)) not in self._known:
            self._known[key] = len(self.steps)
            self.steps.append(key)
        return self._known[key]

    def apply(self, code: int, *operands: Any) -> Tensor:
        """An instruction on each cell of operands that broadcast."""
        cells = torch.broadcast_tensors(*map(self.steps_of, operands))
        rows = zip(*[own.long().flatten().tolist() for own in cells], strict=True)
        return self.wrap(
            cells[0].new_tensor([self.record(code, *row) for row in rows]).view(cells[0].shape)
        )

    def steps_of(self, value: Any) -> Tensor:
        if isinstance(value, _Traced):
            return value.as_subclass(Tensor)
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        steps = [self.record(_CONSTANT, own) for own in numbers.flatten().tolist()]
        return numbers.new_tensor(steps).view(numbers.shape)

    def wrap(self, value: Any) -> Any:
        if isinstance(value, tuple) and not isinstance(value, torch.Size):
            return tuple(map(self.wrap, value))
        if isinstance(value, Tensor):
            value = value.as_subclass(_Traced)
            value.tape = self
        return value


class _Traced(Tensor):
    tape: _Tape
    # So that no function looks at its values, or takes it for work for a kernel.
    is_cpu = False

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = func.__name__, kwargs or {}
        given = [own for part in args for own in (part if isinstance(part, list) else [part])]
        tape = next(own.tape for own in given if isinstance(own, _Traced))

        def numbered(own: Any) -> Any:
            if isinstance(own, list):
                return list(map(numbered, own))
            is_data = isinstance(own, _Traced) or (torch.is_tensor(own) and own.is_floating_point())
            return tape.steps_of(own) if is_data else own

        if name in _MOVES:
            return tape.wrap(func(*map(numbered, args), **options))
        if (rule := _RULES.get(name.strip("_").replace("truediv", "div"))) is None:
            raise NotImplementedError(f"a piece cannot use {name}; add a rule for it in {__name__}")
        return rule(tape.apply, *args, **options)


def _sum(apply: Any, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    dim = range(x.ndim) if dim is None else dim
    for axis in sorted([own % x.ndim for own in np.atleast_1d(dim).tolist()], reverse=True):
        x = functools.reduce(torch.add, x.unbind(axis))
        x = x.unsqueeze(axis) if keepdim else x
    return x


def _product(apply: Any, left: Tensor, right: Tensor) -> Tensor:
    if right.ndim == 1:
        return (left * right).sum(-1)
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def _cholesky(apply: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
    columns = []
    for j in range(len(matrix)):
        pivot = matrix[j, j : j + 1].sqrt()
        columns.append(torch.cat([matrix.new_zeros(j), pivot, matrix[j + 1 :, j] / pivot]))
        matrix = matrix - columns[-1].unsqueeze(-1) * columns[-1]
    return torch.stack(columns, -1), torch.zeros((), device="cpu")


def _solve(apply: Any, matrix: Tensor, right: Tensor) -> Any:
    """Gauss and Jordan's elimination, in which the largest pivot is swapped into place."""
    rows, n = list(torch.cat([matrix, right], -1).unbind()), len(matrix)
    for j in range(n):
        for k in range(j + 1, n):
            swap = rows[j][j].square() < rows[k][j].square()
            rows[j], rows[k] = (
                apply(WHERE, swap, rows[k], rows[j]),
                apply(WHERE, swap, rows[j], rows[k]),
            )
        rows[j] = rows[j] / rows[j][j]
        rows = [row if k == j else row - row[j] * rows[j] for k, row in enumerate(rows)]
    return SimpleNamespace(result=(solved := torch.stack(rows)[:, n:]), inverse=solved)


def _instruction(code: int, swapped: bool = False) -> Callable[..., Tensor]:
    return lambda apply, *operands, threshold=None: apply(code, *operands[:: 1 - 2 * swapped])


_CODES = {"add": ADD, "sub": SUBTRACT, "mul": MULTIPLY, "div": DIVIDE, "lt": BELOW, "where": WHERE}
_CODES |= {name: getattr(arrays, name.upper()) for name in ("sqrt", "exp", "expm1", "softplus")}
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _instruction(code) for name, code in _CODES.items()},
    **{f"r{name}": _instruction(code, swapped=True) for name, code in _CODES.items()},
    "neg": lambda apply, x: apply(SUBTRACT, 0, x),
    "sigmoid": lambda apply, x: (-apply(arrays.SOFTPLUS, -x)).exp(),
    "square": lambda apply, x: x * x,
    "masked_fill": lambda apply, x, mask, value: apply(WHERE, mask, value, x),
    "to": lambda apply, x, like, **options: x,
    "sum": _sum,
    "matmul": _product,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda apply, x: _solve(apply, x, torch.eye(len(x)).to("cpu", x.dtype)),
}
