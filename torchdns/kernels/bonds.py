"""Bonds' yields along a path of states, and their reverse pass. `curves/bonds.py` defines them."""

import math
from typing import NamedTuple

from torchdns.kernels.arrays import PER_DAY, Array
from torchdns.kernels.compiler import Size, inner, kernel, on
from torchdns.kernels.extended import Local
from torchdns.kernels.rows import add_outer, add_scaled, assign, dot


class Quoted(NamedTuple):
    """The first two are `(members or 1, dates, width)`; the curve is by member and by day."""

    bonds: Array
    payments: Array
    path: Array
    intercept: Array
    loadings: Array


@inner
def _value(size: Size, quoted: Quoted, b: int, t: int, day: int, amount: float) -> float:
    rate = quoted.intercept[b, day] + dot(size, quoted.loadings[b, day], quoted.path[b, t])
    return amount * math.exp(-PER_DAY * day * rate)


@kernel
def expand(size: Size, quoted: Quoted, local: Local, kept: Array, sums: Array) -> bool:
    """Fill `local`, which starts at 0. Returns whether every slot and day was in range.

    `sums` is room for each slot's value, and that times its exposures and their products. Their
    last rows are `kept` for the reverse pass, and nothing is per payment.
    """
    n, (bonds, payments, path, intercept, loadings) = len(size), quoted
    for b in range(len(path)):
        for t in range(path.shape[1]):
            row, terms, sums[:] = on(payments, b, t), on(bonds, b, t), 0.0
            for k in range(0, len(row) - 2, 3):
                if row[k + 2] == 0.0:
                    continue
                if not (0 <= row[k] < len(sums) and 0 <= row[k + 1] < loadings.shape[1]):
                    return False
                own, day = sums[int(row[k])], int(row[k + 1])
                value, span = _value(size, quoted, b, t, day, row[k + 2]), -PER_DAY * day
                own[n, n] += value
                add_scaled(size, own[n], value * span, loadings[b, day])
                add_outer(size, own, value * span * span, loadings[b, day], loadings[b, day])

            for i in range(len(sums)):
                own, duration = sums[i], terms[2 * i + 1]
                if duration == 0.0:
                    continue
                if not 0 < duration < loadings.shape[1] - 0.5:
                    return False
                scale, per, day = -1 / (PER_DAY * duration), 1 / own[n, n], round(duration)
                at_zero = math.log(own[n, n]) - per * dot(size, own[n], path[b, t])
                local.intercepts[b, t, i] = terms[2 * i] + scale * at_zero - intercept[b, day]
                add_scaled(size, local.slopes[b, t, i], scale * per, own[n])
                add_scaled(size, local.slopes[b, t, i], -1.0, loadings[b, day])
                add_outer(size, own, -per, own[n], own[n])
                add_scaled(size, local.curvatures[b, t, i], scale * per, own)
                assign(own, kept[b, t, i], own[n])
    return True


@kernel
def pull_back(
    size: Size, quoted: Quoted, kept: Array, given: tuple[Array, Array], found: tuple[Array, Array]
) -> None:
    """Add to the gradients of the curve, `given` those of the tangents."""
    n, (bonds, payments, path, _, loadings), (d_intercept, d_loadings) = len(size), quoted, found
    for b in range(len(path)):
        for t in range(path.shape[1]):
            row, terms = on(payments, b, t), on(bonds, b, t)
            x, d_values, d_slopes = path[b, t], given[0][b, t], given[1][b, t]
            for i in range(len(d_values)):
                if terms[2 * i + 1] != 0.0:
                    day = round(terms[2 * i + 1])
                    d_intercept[b, day] -= d_values[i]
                    add_scaled(size, d_loadings[b, day], -1.0, d_slopes[i])
                    # From here on, with the value held still in place of the intercept.
                    add_scaled(size, d_slopes[i], -d_values[i], x)
            for k in range(0, len(row) - 2, 3):
                if row[k + 2] == 0.0:
                    continue
                i, day = int(row[k]), int(row[k + 1])
                own, pull = kept[b, t, i], d_slopes[i]
                share = _value(size, quoted, b, t, day, row[k + 2]) / own[n] * day
                share /= terms[2 * i + 1]
                d_rate = d_values[i] - dot(size, pull, own) / own[n]
                d_rate -= PER_DAY * day * dot(size, pull, loadings[b, day])
                d_intercept[b, day] += share * d_rate
                add_scaled(size, d_loadings[b, day], share * d_rate, x)
                add_scaled(size, d_loadings[b, day], share, pull)
