"""Torch's functions in terms of a tape's instructions.

A rule has torch's own names for the arguments that it models, and no others. Tensors and numbers
that are operands reach it as `Cells`. It tells the tape whatever it assumes of their values.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from torchdns.kernels import arrays
from torchdns.pieces.cells import Cells, stack

Axes = int | Sequence[int] | None
Join = Callable[[Cells, Cells], Cells]
# From here on, softplus is its argument to the last digit.
_LINEAR_SOFTPLUS = 37
_MOST_POWER = 16


class Unmodelled(Exception):
    """A rule was given a value of an argument that it does not model."""


# Arithmetic.


def _add(x: Cells, other: Cells, *, alpha: float = 1) -> Cells:
    return x + other * alpha


def _subtract(x: Cells, other: Cells, *, alpha: float = 1) -> Cells:
    return x - other * alpha


def _power(x: Cells, exponent: Any) -> Cells:
    if isinstance(exponent, Cells) or exponent not in range(1, _MOST_POWER + 1):
        raise Unmodelled(f"an exponent that is not a whole number from 1 to {_MOST_POWER}")
    return functools.reduce(Cells.__mul__, [x] * int(exponent))


def _softplus(x: Cells, beta: float = 1, threshold: float = 20) -> Cells:
    smooth = (x * beta).apply(arrays.SOFTPLUS) / beta
    if threshold >= _LINEAR_SOFTPLUS:
        return smooth
    return (x * beta > threshold).choose(x, smooth)


def _sigmoid(x: Cells) -> Cells:
    return (-(-x).apply(arrays.SOFTPLUS)).apply(arrays.EXP)


def _lerp(x: Cells, end: Cells, weight: Cells) -> Cells:
    return x + weight * (end - x)


def _addcmul(x: Cells, tensor1: Cells, tensor2: Cells, *, value: float = 1) -> Cells:
    return x + tensor1 * value * tensor2


# Conditions.


def _not_below(x: Cells, other: Cells) -> Cells:
    """With NaN, `x >= y` and `x < y` would both be false."""
    x.each(x.tape.assume_finite)
    other.each(x.tape.assume_finite)
    return ~(x < other)


def _equal(x: Cells, other: Cells) -> Cells:
    return (x > other).choose(0, _not_below(x, other))


def _is_nan(x: Cells) -> Cells:
    return ~((x < math.inf) | (x > 0))


def _larger(x: Cells, other: Cells) -> Cells:
    x.each(x.tape.assume_no_tie, other)
    return (x < other).choose(other, x)


def _smaller(x: Cells, other: Cells) -> Cells:
    x.each(x.tape.assume_no_tie, other)
    return (x < other).choose(x, other)


def _clamp(x: Cells, min: Cells | None = None, max: Cells | None = None) -> Cells:
    raised = x if min is None else _larger(x, min)
    return raised if max is None else _smaller(raised, max)


# Along an axis.


def _reduction(join: Join) -> Callable[..., Cells]:
    def reduce(x: Cells, dim: Axes = None, keepdim: bool = False) -> Cells:
        if x.ndim == 0:
            return x
        named = [] if dim is None else np.atleast_1d(dim).tolist()
        for axis in sorted([axis % x.ndim for axis in named or range(x.ndim)], reverse=True):
            x = functools.reduce(join, x.along(axis))
            x = x.moved(np.expand_dims, axis) if keepdim else x
        return x

    return reduce


_sum = _reduction(Cells.__add__)


def _mean(x: Cells, dim: Axes = None, keepdim: bool = False) -> Cells:
    total = _sum(x, dim, keepdim)
    return total / (x.steps.size // total.steps.size)


def _any(x: Cells, dim: int | None = None, keepdim: bool = False) -> Cells:
    return _reduction(Cells.__or__)(x, dim, keepdim)


def _running(join: Join, x: Cells, dim: int) -> Cells:
    return stack(list(itertools.accumulate(x.along(dim), join)), dim)


def _difference(x: Cells, n: int = 1, dim: int = -1) -> Cells:
    for _ in range(n):
        x = stack([later - earlier for earlier, later in itertools.pairwise(x.along(dim))], dim)
    return x


def _argmax(x: Cells, dim: int, keepdim: bool = False) -> Cells:
    x.each(x.tape.assume_finite)
    best, *others = x.along(dim)
    place = x.like(np.zeros(best.shape))
    for index, other in enumerate(others, 1):
        is_better = best < other
        place, best = is_better.choose(index, place), is_better.choose(other, best)
    return place.moved(np.expand_dims, dim) if keepdim else place


def _gather(x: Cells, dim: int, index: Cells) -> Cells:
    is_inside = (index > -1) * (index < x.shape[dim])
    is_inside.each(x.tape.assume_nonzero)
    found, *others = [part.moved(np.expand_dims, dim) for part in x.along(dim)]
    for place, other in enumerate(others, 1):
        found = (index < place).choose(found, other)
    return found


def _sort(x: Cells, dim: int = -1) -> tuple[Cells, None]:
    parts = x.along(dim)
    for low, high in _exchanges(len(parts)):
        parts[low], parts[high] = (
            _smaller(parts[low], parts[high]),
            _larger(parts[low], parts[high]),
        )
    return stack(parts, dim), None


def _exchanges(n: int) -> Iterator[tuple[int, int]]:
    """The pairs of Batcher's sorting network, which are the same whatever the values."""
    for level in range((n - 1).bit_length()):
        for reach in [2**power for power in range(level, -1, -1)]:
            for start in range(reach % 2**level, n - reach, 2 * reach):
                for low in range(start, min(start + reach, n - reach)):
                    if low >> level + 1 == low + reach >> level + 1:
                        yield low, low + reach


# Matrices.


def _product(x: Cells, other: Cells) -> Cells:
    if other.ndim == 1:
        return _sum(x * other, -1)
    return _sum(x[..., None] * (other if x.ndim == 1 else other[..., None, :, :]), -2)


def _addmv(x: Cells, mat: Cells, vec: Cells, *, alpha: float = 1) -> Cells:
    if alpha == 0:
        raise Unmodelled("alpha=0")
    return x + _product(mat, vec) * alpha


def _cholesky(x: Cells) -> tuple[Cells, Cells]:
    """The factor, and the code for success. A pivot that is not positive is left to torch."""
    matrix, n, columns = _symmetric(x), x.shape[-1], []
    for j in range(n):
        pivot = matrix[..., j, j].apply(arrays.SQRT)
        pivot.each(x.tape.assume_nonzero)
        below = [matrix[..., i, j] / pivot for i in range(j + 1, n)]
        column = stack([*[x.like(np.zeros(pivot.shape))] * j, pivot, *below], -1)
        matrix = matrix - column[..., None] * column[..., None, :]
        columns.append(column)
    return stack(columns, -1), x.like(np.zeros(x.shape[:-2]))


def _symmetric(x: Cells) -> Cells:
    """Torch reads one triangle, but shares the gradient with the other. So they must be equal."""
    mirrored = x.moved(np.swapaxes, -1, -2)
    if np.array_equal(x.steps, mirrored.steps):
        return x
    _equal(x, mirrored).each(x.tape.assume_nonzero)
    return (x + mirrored) / 2


def _solve(x: Cells, other: Cells) -> tuple[Cells, Cells]:
    """Gauss and Jordan's elimination, in which the largest pivot is swapped into place."""
    if other.shape[:-1] != x.shape[:-1] or other.shape == x.shape[:-1]:
        raise Unmodelled("a right-hand side that is not a matrix with the same leading axes")
    n = x.shape[-1]
    rows = Cells(x.tape, np.concatenate([x.steps, other.steps], -1)).along(-2)
    for j in range(n):
        # The columns to the left have been cleared, and so are dropped.
        for k in range(j + 1, n):
            swap = _power(rows[j][..., :1], 2) < _power(rows[k][..., :1], 2)
            rows[j], rows[k] = swap.choose(rows[k], rows[j]), swap.choose(rows[j], rows[k])
        _is_not_singular(rows[j][..., 0], x).each(x.tape.assume_nonzero)
        unit = rows[j][..., 1:] / rows[j][..., :1]
        rows = [
            unit if k == j else row[..., 1:] - row[..., :1] * unit for k, row in enumerate(rows)
        ]
    return stack(rows, -2), x.like(np.zeros(x.shape[:-2]))


def _is_not_singular(pivot: Cells, matrix: Cells) -> Cells:
    """Whether a pivot is more than rounding error, which torch would round in its own way."""
    return _sum(matrix * matrix, (-1, -2)) * 1e-26 < pivot * pivot


def _inverse(x: Cells) -> tuple[Cells, Cells]:
    return _solve(x, x.like(np.broadcast_to(np.eye(x.shape[-1]), x.shape)))


def _instruction(code: int) -> Callable[[Cells], Cells]:
    return lambda x: x.apply(code)


#: By the function's name, less the underscores of an operator or of an operation in place.
RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "radd": lambda x, other: x + other,
    "sub": _subtract,
    "rsub": lambda x, other: other - x,
    **dict.fromkeys(["mul", "rmul"], lambda x, other: x * other),
    **dict.fromkeys(["div", "truediv"], lambda x, other: x / other),
    **dict.fromkeys(["rdiv", "rtruediv"], lambda x, other: other / x),
    "neg": lambda x: -x,
    "pow": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: x.like(1) / x,
    "sqrt": _instruction(arrays.SQRT),
    "rsqrt": lambda x: x.like(1) / x.apply(arrays.SQRT),
    "exp": _instruction(arrays.EXP),
    "expm1": _instruction(arrays.EXPM1),
    "erf": _instruction(arrays.ERF),
    "softplus": _softplus,
    "sigmoid": _sigmoid,
    "lerp": _lerp,
    "addcmul": _addcmul,
    # Conditions.
    "lt": lambda x, other: x < other,
    "gt": lambda x, other: x > other,
    "ge": _not_below,
    "le": lambda x, other: _not_below(other, x),
    "eq": _equal,
    "ne": lambda x, other: ~_equal(x, other),
    "isnan": _is_nan,
    "invert": lambda x: ~x,
    "and": lambda x, other: x * other,
    "or": lambda x, other: x | other,
    "where": lambda condition, x, other: condition.choose(x, other),
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    "maximum": _larger,
    "minimum": _smaller,
    "clamp": _clamp,
    "clamp_min": lambda x, min: _larger(x, min),
    "clamp_max": lambda x, max: _smaller(x, max),
    "abs": lambda x: _larger(x, -x),
    # Along an axis. None stands for a result that is not modelled.
    "sum": _sum,
    "mean": _mean,
    "any": _any,
    "amax": _reduction(_larger),
    "amin": _reduction(_smaller),
    "cumsum": lambda x, dim: _running(Cells.__add__, x, dim),
    "cummin": lambda x, dim: (_running(_smaller, x, dim), None),
    "diff": _difference,
    "argmax": _argmax,
    "gather": _gather,
    "sort": _sort,
    # Matrices.
    "matmul": _product,
    "addmv": _addmv,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
}
#: The arguments that are operands. Any other is a plain value, such as an axis.
OPERANDS = frozenset(
    "x other condition mask value min max end weight tensor1 tensor2 index mat vec".split()  # noqa: SIM905
)
#: The rules that take only conditions, and all those that may make one.
LOGIC = frozenset(["invert", "and", "or", "any"])
CONDITIONS = LOGIC | {"lt", "gt", "ge", "le", "eq", "ne", "isnan", "where", "masked_fill", "mul"}
