"""Passes of the extended filter until its path stays where it is, and the gradient through that."""

from collections.abc import Callable

import numpy as np

from torchdns.kernels import extended
from torchdns.kernels.arrays import FURTHEST, LARGEST_SCALE, Array, Flags, Problem
from torchdns.kernels.compiler import size_for

#: From the members that still move, and the first date that does, to the bend along the path from
#: there on; and the members that it is for, which may be more.
Expand = Callable[[Flags, int], tuple[extended.Local, extended.Indices]]

# Over the size of the states: the path's error, and a step that rounding keeps a date from ending.
_ERROR, _LEFT_OVER, _ERROR_IN_FLOAT32 = 1e-11, 1e-9, 1e-4
# A path's error is taken for this multiple of its last move's square.
_MULTIPLE = 10


class FixedPoint:
    """Moves `path`, `(members, dates, width)`, in place, for a bend that is added to `problem`."""

    def __init__(self, problem: Problem, path: Array, iterated: bool) -> None:
        self._problem, self._iterated = problem, iterated
        (members, dates, width), (series, n) = path.shape, problem.design.shape[2:]
        self._sizes = size_for(n), size_for(width)
        self._work = np.empty((3, max(n, series), n + 1))
        strides = np.zeros((members, dates, width + 1))
        strides[..., -1] = 1
        shapes = (n,), (n, n), (series, n), (series, n), (series,)
        results = [np.zeros((members, dates, *own)) for own in shapes]
        self._trail = extended.Trail(path, strides, *results)

    def find(self, expand: Expand, max_passes: int, in_float32: bool = False) -> None:
        """A member that does not get there has a path of NaN, from the first date that did not."""
        problem, path = self._problem, self._trail.path
        guess, shocks = path.copy(), _deviations(problem.shock_cov, path)
        usual = np.fmax(_sizes(guess), 0) + shocks + _deviations(problem.initial_cov, path)
        usual[usual == 0] = 1
        going, moves = np.ones(len(path), dtype=bool), np.zeros(len(path))
        first, dates = 0, np.arange(path.shape[1])
        # Each member's first date that still moves. No date depends on a later one.
        ends = np.zeros(len(path), dtype=int)
        for _ in range(max_passes):
            local, chosen = expand(going, first)
            scales = np.minimum(_sizes(path) + shocks, LARGEST_SCALE * usual)[chosen]
            scales[scales == 0] = 1
            distances = np.empty((2, len(chosen), path.shape[1] - first))
            known = *self._sizes, problem, local, self._trail, chosen, scales
            extended.forward(*known, self._iterated, distances, self._work)
            move, left = distances
            largest = move.max(1)
            if in_float32:
                still = np.maximum(move, left) < _ERROR_IN_FLOAT32
                arrived = still.all(1)
            else:
                still = (move < (_ERROR / _MULTIPLE) ** 0.5) & (left < _LEFT_OVER)
                arrived = _error_after(largest, moves[chosen]) < _ERROR
                arrived &= left.max(1) < _LEFT_OVER
            end = still.argmin(1)
            lost = np.isnan(move[np.arange(len(end)), end])
            # Members that had ended may be among the chosen, and stay as they ended.
            ends[chosen] = np.where(
                going[chosen], np.where(arrived, len(dates), first + end), ends[chosen]
            )
            going[chosen] &= ~(arrived | lost)
            moves[chosen] = largest
            if not going.any():
                break
            first = int(ends[going].min())
            if not (_sizes(path) < FURTHEST * usual).all():
                # A date may have been thrown off by an earlier one, which can yet come to rest.
                np.copyto(path, guess, where=np.isnan(path))
                path.clip(-FURTHEST * usual[:, None], FURTHEST * usual[:, None], out=path)
        path[dates >= ends[:, None]] = np.nan

    def backward(self, tangents: extended.Local) -> Problem:
        """What the path's moving owes to the problem. See `extended.backward` for `tangents`."""
        gradient = Problem(*[np.zeros(array.shape) for array in self._problem])
        known = *self._sizes, self._problem, self._trail, self._iterated
        extended.backward(*known, tangents, gradient, self._work)
        return gradient


def _sizes(path: Array) -> Array:
    sizes: Array = np.abs(path.mT, order="C").max(2)
    return sizes


def _deviations(covariances: Array, path: Array) -> Array:
    return np.sqrt(covariances[:, 0].diagonal(0, 1, 2)[:, : path.shape[2]].clip(0))


def _error_after(move: Array, before: Array) -> Array:
    """The path's error, with a smaller multiple where the move before shows that it is."""
    return _MULTIPLE * np.fmin(1, np.maximum(move / before**2, 1e-2)) * move**2
