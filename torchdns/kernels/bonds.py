"""Bonds' yields along a path of states, and their reverse pass. `curves/bonds.py` defines them."""

import math
from typing import NamedTuple

import numpy as np

from torchdns.errors import InputError
from torchdns.kernels.arrays import PER_DAY, Array
from torchdns.kernels.compiler import ALONE, Size, inner, kernel, on, size_for, vectors
from torchdns.kernels.extended import Local


class Quoted(NamedTuple):
    """The first two are `(members or 1, dates, width)`; the curve is by member and by day."""

    bonds: Array
    payments: Array
    intercept: Array
    loadings: Array
    path: Array


class BondYields:
    """`local` is the expansion for the arrays of a `Quoted`. Nothing is kept per payment."""

    def __init__(self, *arrays: Array) -> None:
        self._quoted = quoted = Quoted(*map(np.ascontiguousarray, arrays))
        (members, dates, n), slots = quoted.path.shape, quoted.bonds.shape[2] // 2
        self._size = size_for(n)
        # For each bond: its value, and that times its exposures and their products.
        sums = np.zeros((members, dates, slots, n + 1, n + 1))
        self.local = Local(*[np.zeros((members, *own, slots, dates)) for own in ((), (n,), (n, n))])
        if not _expand(self._size, quoted, sums, self.local):
            raise InputError("bonds and payments do not belong together; use a BondPanel's inputs")
        self._sums = sums[..., n, :].copy()

    def backward(self, d_intercepts: Array, d_slopes: Array) -> tuple[Array, Array]:
        """The curve's gradients, given those of the tangents, with the path held still."""
        found = np.zeros_like(self._quoted.intercept), np.zeros_like(self._quoted.loadings)
        upstream = np.ascontiguousarray(d_intercepts), np.ascontiguousarray(d_slopes)
        _pull_back(self._size, self._quoted, self._sums, *upstream, *found)
        return found


@inner
def _value(size: Size, quoted: Quoted, b: int, t: int, day: int, amount: float) -> float:
    rate = quoted.intercept[b, day]
    for j in range(len(size)):
        rate += quoted.loadings[b, day, j] * quoted.path[b, t, j]
    return amount * math.exp(-PER_DAY * day * rate)


@kernel
def _expand(size: Size, quoted: Quoted, sums: Array, local: Local) -> bool:
    """Returns whether every slot and day was in range."""
    n, (bonds, payments, intercept, loadings, path) = len(size), quoted
    for b in range(len(path)):
        for t in range(path.shape[1]):
            row, terms = on(payments, b, t), on(bonds, b, t)
            for k in range(0, len(row) - 2, 3):
                if row[k + 2] == 0.0:
                    continue
                if not (0 <= row[k] < sums.shape[2] and 0 <= row[k + 1] < loadings.shape[1]):
                    return False
                own, day = sums[b, t, int(row[k])], int(row[k + 1])
                value, span = _value(size, quoted, b, t, day, row[k + 2]), -PER_DAY * day
                own[n, n] += value
                for j in range(n):
                    exposed = value * span * loadings[b, day, j]
                    own[n, j] += exposed
                    for q in range(n):
                        own[j, q] += exposed * span * loadings[b, day, q]

            for i in range(sums.shape[2]):
                own, duration = sums[b, t, i], terms[2 * i + 1]
                if duration == 0.0:
                    continue
                if not 0 < duration < loadings.shape[1] - 0.5:
                    return False
                scale, per, day = -1 / (PER_DAY * duration), 1 / own[n, n], round(duration)
                value = terms[2 * i] + scale * math.log(own[n, n]) - intercept[b, day]
                for j in range(n):
                    value -= loadings[b, day, j] * path[b, t, j]
                    local.slopes[b, j, i, t] = scale * per * own[n, j] - loadings[b, day, j]
                    for q in range(n):
                        spread = own[j, q] - per * own[n, j] * own[n, q]
                        local.curvatures[b, j, q, i, t] = scale * per * spread
                local.values[b, i, t] = value
    return True


@kernel
def _pull_back(
    size: Size,
    quoted: Quoted,
    sums: Array,
    d_intercepts: Array,
    d_slopes: Array,
    d_intercept: Array,
    d_loadings: Array,
) -> None:
    """A tangent's intercept is its value less `slopes @ x`, so `pull` is the slopes' gradient."""
    n, (bonds, payments, _, loadings, path) = len(size), quoted
    pull = vectors(ALONE, size)[0]
    for b in range(len(path)):
        for t in range(path.shape[1]):
            row, terms = on(payments, b, t), on(bonds, b, t)
            for i in range(sums.shape[2]):
                if terms[2 * i + 1] != 0.0:
                    day = round(terms[2 * i + 1])
                    d_intercept[b, day] -= d_intercepts[b, i, t]
                    for j in range(n):
                        d_loadings[b, day, j] -= d_slopes[b, j, i, t]
            for k in range(0, len(row) - 2, 3):
                if row[k + 2] == 0.0:
                    continue
                i, day = int(row[k]), int(row[k + 1])
                own, d_rate = sums[b, t, i], d_intercepts[b, i, t]
                share = (
                    _value(size, quoted, b, t, day, row[k + 2]) / own[n] * day / terms[2 * i + 1]
                )
                for j in range(n):
                    pull[j] = d_slopes[b, j, i, t] - d_intercepts[b, i, t] * path[b, t, j]
                    d_rate += pull[j] * (-PER_DAY * day * loadings[b, day, j] - own[j] / own[n])
                d_intercept[b, day] += share * d_rate
                for j in range(n):
                    d_loadings[b, day, j] += share * (d_rate * path[b, t, j] + pull[j])
