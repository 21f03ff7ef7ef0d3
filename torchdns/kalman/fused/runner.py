"""Running the kernels on NumPy arrays, with a batch shared out among threads."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from torchdns.kalman.fused import covariances, means, smoother
from torchdns.kalman.fused.arrays import Array, Flags, Gains, Path, Problem, Smoothed
from torchdns.kalman.fused.compiler import size_for

_Result = TypeVar("_Result")

# Waking a thread costs about as much as filtering this many cells times states.
_WORK_PER_THREAD = 100_000
_LANES, _LEAST_FOR_LANES = 8, 3


class _Share:
    """The members of a batch that one thread filters."""

    def __init__(self, whole: Problem, members: slice) -> None:
        self.members, self.count = members, members.stop - members.start
        self.problem = Problem(*(array[members] if len(array) > 1 else array for array in whole))
        self.size = size_for(whole.transition.shape[-1])

    def forward(self) -> None:
        problem, n = self.problem, len(self.size)
        _, dates, series = problem.observations.shape
        missing, repeats = _gaps(problem.observations)
        _, A, _, Q, Z, _, h, _, P0 = problem
        rows = max(len(A), len(Q), len(Z), len(h), len(P0), len(missing))

        # Slots that are never reached are never touched, so they take no memory.
        self.gains = Gains(
            slot=np.empty((rows, dates), dtype=np.int64),
            gain=np.empty((dates, rows, series, n)),
            precision=np.empty((dates, rows, series)),
            log_scale=np.empty((dates, rows)),
            covariance=np.empty((dates, rows, n, n)),
        )
        covariances.forward(self.size, problem, missing, repeats, self.gains)
        width = _LANES if self.count >= _LEAST_FOR_LANES else 1
        self.lanes, groups = (0,) * width, -(-self.count // width)
        self.table = _aligned(series + n, 2 * n + 1, width)
        self.path = Path(
            _changes(self.gains.slot, groups, width),
            _aligned(groups, dates, width),
            _aligned(groups, dates, n, width),
            _aligned(groups, dates, series, width),
        )
        means.forward(self.size, self.lanes, problem, self.gains, self.path, self.table)

    def by_member(self, by_lane: Array) -> Array:
        """`(groups, dates, ..., lanes)` as a new array `(members, dates, ...)`."""
        return np.moveaxis(by_lane, -1, 1).copy().reshape(-1, *by_lane.shape[1:-1])[: self.count]

    def filtered_covariances(self) -> Array:
        slot = self.gains.slot
        by_date = self.gains.covariance[slot, np.arange(len(slot))[:, None]]
        return by_date.repeat(self.count // len(slot), 0)

    def smooth(self) -> Smoothed:
        covs = self.filtered_covariances()
        smoothed = Smoothed(self.by_member(self.path.means), covs, np.empty(covs[:, 1:].shape))
        smoother.smooth(self.size, self.problem, self.gains, self.path, smoothed)
        return smoothed._replace(covariances=(covs + covs.swapaxes(-1, -2)) / 2)

    def backward(
        self, d_likelihoods: Array, d_means: Array, d_covs: Array, skip: set[str]
    ) -> Problem:
        problem, gains, n = self.problem, self.gains, len(self.size)
        _, rows, series = gains.precision.shape
        slots = gains.slot[:, -1].max() + 1
        shapes = zip(Problem._fields, problem, strict=True)
        gradient = Problem(
            *[np.zeros((0, 1, 1) if name in skip else array.shape) for name, array in shapes]
        )
        d_gains = np.zeros((slots, rows, series, n)), np.zeros((slots, rows, series))
        upstream = d_likelihoods[self.members], d_means[self.members]
        forward = self.size, self.lanes, problem, gains, self.path
        tables = _aligned(2, *self.table.shape)
        tables.fill(0)
        means.backward(*forward, *upstream, *d_gains, gradient, *tables)

        d_slots = np.zeros((slots if len(d_covs) else 0, rows, n, n))
        if len(d_covs):
            by_date = d_covs[self.members]
            by_date = by_date.sum(0, keepdims=True) if rows == 1 else by_date
            np.add.at(d_slots, (gains.slot, np.arange(rows)[:, None]), by_date)
        covariances.backward(self.size, problem, gains, *d_gains, d_slots, gradient)
        return gradient


def _aligned(*shape: int) -> Array:
    """An empty array whose rows of lanes each fill one cache line, rather than straddle two."""
    if shape[-1] < _LANES:
        return np.empty(shape)
    spare = np.empty(math.prod(shape) + _LANES)
    start = -(spare.ctypes.data // 8) % _LANES
    return spare[start : start - _LANES].reshape(shape)


def _changes(slot: NDArray[np.int64], groups: int, width: int) -> Flags:
    begins = np.ones(slot.shape, dtype=bool)
    np.not_equal(slot[:, 1:], slot[:, :-1], out=begins[:, 1:])
    if len(slot) == 1 or width == 1:
        return begins.repeat(groups // len(slot), 0)
    return np.stack([begins[first : first + width].any(0) for first in range(0, len(slot), width)])


def _gaps(observations: Array) -> tuple[Flags, Flags]:
    """The missing cells, and the dates that repeat the last one's; one row if members agree."""
    missing = np.isnan(observations)
    if not missing.any():
        missing = missing[:1]
        repeats = np.ones(missing.shape[:2], dtype=bool)
    else:
        missing = missing[:1] if (missing == missing[0]).all() else missing
        rows = missing.view(f"V{missing.shape[2]}")[..., 0]
        repeats = rows == np.roll(rows, 1, 1)
    repeats[:, 0] = False
    return missing, repeats


class FilterRun:
    """One forward pass over a batch, kept for the reverse pass."""

    def __init__(self, problem: Problem, members: int, threads: int) -> None:
        self._problem = problem
        _, dates, series = problem.observations.shape
        work = members * dates * series * problem.transition.shape[-1]
        groups = -(-members // _LANES)
        threads = max(1, min(threads, groups, work // _WORK_PER_THREAD))
        edges = [min(groups * own // threads * _LANES, members) for own in range(threads + 1)]
        self._shares = [_Share(problem, slice(*span)) for span in pairwise(edges)]
        self._on_each_share(_Share.forward)

    def totals(self) -> Array:
        # Summing here keeps torch's threads asleep; awake, they spin on the cores that ours need.
        return _joined(
            [
                np.einsum("gtl->gl", own.path.log_likelihoods).ravel()[: own.count]
                for own in self._shares
            ]
        )

    def log_likelihoods(self) -> Array:
        return _joined([share.by_member(share.path.log_likelihoods) for share in self._shares])

    def means(self) -> Array:
        return _joined([share.by_member(share.path.means) for share in self._shares])

    def covariances(self) -> Array:
        return _joined([share.filtered_covariances() for share in self._shares])

    def smoothed(self) -> Smoothed:
        return Smoothed(*map(_joined, zip(*self._on_each_share(_Share.smooth), strict=True)))

    def backward(
        self, d_likelihoods: Array, d_means: Array, d_covs: Array, skip: set[str]
    ) -> Problem:
        """The problem's gradient. `skip` may name the observations and their intercept."""
        parts = self._on_each_share(
            lambda share: share.backward(d_likelihoods, d_means, d_covs, skip)
        )
        if len(parts) == 1:
            return parts[0]
        return Problem(
            *(
                np.concatenate(pieces) if len(array) > 1 else np.sum(pieces, axis=0)
                for array, *pieces in zip(self._problem, *parts, strict=True)
            )
        )

    def _on_each_share(self, work: Callable[[_Share], _Result]) -> list[_Result]:
        first, *others = self._shares
        if not others:
            return [work(first)]
        rest = _pool(os.getpid()).map(work, others)
        return [work(first), *rest]


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process. Numba's own would abort a DataLoader worker forked after its use."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdns")
