"""Torch's functions in terms of a `Program`'s instructions. A condition is a number: 1 or 0.

A rule takes `apply`, which records an instruction on each cell, and then the function's arguments.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kernels import arrays
from torchdns.kernels.arrays import ADD, DIVIDE, MULTIPLY, SUBTRACT

Rule = Callable[..., Any]
#: `a < b`, and `b if a else c`. The tape writes both with `CHOOSE`.
BELOW, WHERE = -3, -4


def _instruction(code: int, swapped: bool = False) -> Rule:
    return lambda apply, *operands, threshold=None: apply(code, *operands[:: 1 - 2 * swapped])


def _reduction(join: Callable[[Tensor, Tensor], Tensor]) -> Rule:
    def reduce(apply: Any, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        dim = range(x.ndim) if dim is None else dim
        for axis in sorted([own % x.ndim for own in np.atleast_1d(dim).tolist()], reverse=True):
            x = functools.reduce(join, x.unbind(axis))
            x = x.unsqueeze(axis) if keepdim else x
        return x

    return reduce


def _running(join: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
    return torch.stack(list(itertools.accumulate(x.unbind(dim), join)), dim)


def _argmax(apply: Any, x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    best, *others = x.unbind(dim)
    place = torch.zeros_like(best)
    for index, other in enumerate(others, 1):
        place, best = apply(WHERE, best < other, index, place), best.maximum(other)
    return place.unsqueeze(dim) if keepdim else place


def _gather(apply: Any, x: Tensor, dim: int, places: Tensor) -> Tensor:
    found, *others = x.split(1, dim)
    for index, other in enumerate(others, 1):
        found = apply(WHERE, places < index, found, other)
    return found


def _sort(apply: Any, x: Tensor, dim: int = -1) -> Any:
    cells = list(x.unbind(dim))
    for low, high in _exchanges(len(cells)):
        cells[low], cells[high] = cells[low].minimum(cells[high]), cells[low].maximum(cells[high])
    return SimpleNamespace(values=torch.stack(cells, dim))


def _exchanges(n: int) -> Iterator[tuple[int, int]]:
    """The pairs of Batcher's sorting network, which are the same whatever the values."""
    for level in range((n - 1).bit_length()):
        for reach in [2**power for power in range(level, -1, -1)]:
            for start in range(reach % 2**level, n - reach, 2 * reach):
                for low in range(start, min(start + reach, n - reach)):
                    if low >> level + 1 == low + reach >> level + 1:
                        yield low, low + reach


def _product(apply: Any, left: Tensor, right: Tensor) -> Tensor:
    if right.ndim == 1:
        return (left * right).sum(-1)
    return (left.unsqueeze(-1) * (right if left.ndim == 1 else right.unsqueeze(-3))).sum(-2)


def _cholesky(apply: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
    columns = []
    for j in range(len(matrix)):
        pivot = matrix[j, j : j + 1].sqrt()
        columns.append(torch.cat([matrix.new_zeros(j), pivot, matrix[j + 1 :, j] / pivot]))
        matrix = matrix - columns[-1].unsqueeze(-1) * columns[-1]
    return torch.stack(columns, -1), torch.zeros((), device="cpu")


def _solve(apply: Any, matrix: Tensor, right: Tensor) -> Any:
    """Gauss and Jordan's elimination, in which the largest pivot is swapped into place."""
    rows, n = list(torch.cat([matrix, right], -1).unbind(-2)), matrix.shape[-1]
    for j in range(n):
        column = ..., slice(j, j + 1)
        for k in range(j + 1, n):
            swap = rows[j][column].square() < rows[k][column].square()
            rows[j], rows[k] = [apply(WHERE, swap, rows[a], rows[b]) for a, b in ((k, j), (j, k))]
        rows[j] = rows[j] / rows[j][column]
        rows = [row if k == j else row - row[column] * rows[j] for k, row in enumerate(rows)]
    return SimpleNamespace(result=(solved := torch.stack(rows, -2)[..., n:]), inverse=solved)


_CODES = {"add": ADD, "sub": SUBTRACT, "mul": MULTIPLY, "div": DIVIDE, "lt": BELOW, "and": MULTIPLY}
_CODES |= {own: getattr(arrays, own.upper()) for own in ("sqrt", "exp", "expm1", "erf", "softplus")}
#: By the function's name, less any underscores at its ends.
RULES: dict[str, Rule] = {
    **{name: _instruction(code) for name, code in _CODES.items()},
    **{
        f"r{name}": _instruction(_CODES[name], swapped=True)
        for name in ("add", "sub", "mul", "div")
    },
    "neg": lambda apply, x: apply(SUBTRACT, 0, x),
    "square": lambda apply, x: x * x,
    "rsqrt": lambda apply, x: 1 / x.sqrt(),
    "sigmoid": lambda apply, x: (-apply(arrays.SOFTPLUS, -x)).exp(),
    "lerp": lambda apply, x, end, weight: x + weight * (end - x),
    "addcmul": lambda apply, x, left, right: x + left * right,
    "to": lambda apply, x, like, **options: x,
    # Conditions.
    "gt": _instruction(BELOW, swapped=True),
    "ge": lambda apply, x, y: ~(x < y),
    "eq": lambda apply, x, y: ~((x < y) + (x > y)),
    "invert": lambda apply, x: 1 - x,
    "or": lambda apply, x, y: apply(WHERE, x, 1, y),
    "isnan": lambda apply, x: ~((x < math.inf) | (x > 0)),
    "where": _instruction(WHERE),
    "masked_fill": lambda apply, x, mask, value: apply(WHERE, mask, value, x),
    **dict.fromkeys(["maximum", "clamp_min"], lambda apply, x, y: apply(WHERE, x < y, y, x)),
    **dict.fromkeys(["minimum", "clamp_max"], lambda apply, x, y: apply(WHERE, x < y, x, y)),
    "clamp": lambda apply, x, low, high: apply(
        WHERE, x < low, low, apply(WHERE, x > high, high, x)
    ),
    # Along an axis.
    "sum": _reduction(torch.add),
    "any": _reduction(lambda x, y: x | y),
    "amax": _reduction(torch.maximum),
    "amin": _reduction(torch.minimum),
    "cumsum": lambda apply, x, dim: _running(torch.add, x, dim),
    "cummin": lambda apply, x, dim: SimpleNamespace(values=_running(torch.minimum, x, dim)),
    "diff": lambda apply, x, dim: (x.movedim(dim, 0)[1:] - x.movedim(dim, 0)[:-1]).movedim(0, dim),
    "argmax": _argmax,
    "gather": _gather,
    "sort": _sort,
    # Matrices.
    "matmul": _product,
    "addmv": lambda apply, x, matrix, vector, alpha=1: x + alpha * (matrix @ vector),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda apply, x: _solve(apply, x, torch.eye(len(x)).to("cpu", x.dtype)),
}
