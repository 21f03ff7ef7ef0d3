"""Running the kernels on NumPy arrays, with a batch shared out among threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from torchdns.kalman.fused import covariances, means
from torchdns.kalman.fused.arrays import Gains, Path, Problem
from torchdns.kalman.fused.compiler import Array

_Result = TypeVar("_Result")

# Waking a thread costs about as much as filtering this many cells times states.
_WORK_PER_THREAD = 100_000
_LANES = 8


class _Share:
    """The members of a batch that one thread filters."""

    def __init__(self, whole: Problem, members: slice) -> None:
        self.members = members
        self.problem = Problem(*(array[members] if len(array) > 1 else array for array in whole))
        self.size = (0,) * whole.transition.shape[-1]

    def forward(self) -> None:
        problem, n = self.problem, len(self.size)
        count = self.members.stop - self.members.start
        _, dates, series = problem.observations.shape
        missing = np.isnan(problem.observations)
        _, A, _, Q, Z, _, h, _, P0 = problem
        shared = max(map(len, (A, Q, Z, h, P0))) == 1 and (
            count == 1 or (missing == missing[0]).all()
        )
        rows = 1 if shared else count

        # Slots that are never reached are never touched, so they take no memory.
        self.gains = Gains(
            slot=np.empty((rows, dates), dtype=np.int64),
            gain=np.empty((rows, dates, series, n)),
            precision=np.empty((rows, dates, series)),
            log_scale=np.empty((rows, dates)),
            covariance=np.empty((rows, dates, n, n)),
        )
        width = _LANES if shared and count >= _LANES else 1
        self.lanes = (0,) * width
        errors = np.empty((-(-count // width), dates, series, width))
        self.path = Path(np.empty((count, dates)), np.empty((count, dates, n)), errors)
        covariances.forward(self.size, problem, missing, self.gains)
        means.forward(self.size, self.lanes, problem, self.gains, self.path)

    def filtered_covariances(self) -> Array:
        slot = self.gains.slot
        by_date = self.gains.covariance[np.arange(len(slot))[:, None], slot]
        return np.broadcast_to(by_date, (len(self.path.means), *by_date.shape[1:]))

    def backward(
        self, d_likelihoods: Array, d_means: Array, d_covs: Array, skip: set[str]
    ) -> Problem:
        problem, gains, n = self.problem, self.gains, len(self.size)
        rows, _, series = gains.precision.shape
        slots = gains.slot[:, -1].max() + 1
        shapes = zip(Problem._fields, problem, strict=True)
        gradient = Problem(
            *(np.zeros((0, 1, 1) if name in skip else array.shape) for name, array in shapes)
        )
        d_gain, d_variance = np.zeros((rows, slots, series, n)), np.zeros((rows, slots, series))
        upstream = d_likelihoods[self.members], d_means[self.members]
        means.backward(
            self.size,
            self.lanes,
            problem,
            gains,
            self.path,
            *upstream,
            d_gain,
            d_variance,
            gradient,
        )

        d_slots = np.zeros((rows if len(d_covs) else 0, slots, n, n))
        if len(d_covs):
            by_date = d_covs[self.members]
            by_date = by_date.sum(0, keepdims=True) if rows == 1 else by_date
            np.add.at(d_slots, (np.arange(rows)[:, None], gains.slot), by_date)
        covariances.backward(self.size, problem, gains, d_gain, d_variance, d_slots, gradient)
        return gradient


class FilterRun:
    """One forward pass over a batch, kept for the reverse pass."""

    def __init__(self, problem: Problem, members: int, threads: int) -> None:
        self._problem = problem
        _, dates, series = problem.observations.shape
        work = members * dates * series * problem.transition.shape[-1]
        threads = max(1, min(threads, members, work // _WORK_PER_THREAD))
        edges = [members * thread // threads for thread in range(threads + 1)]
        self._shares = [_Share(problem, slice(*span)) for span in pairwise(edges)]
        self._on_each_share(_Share.forward)

    def log_likelihoods(self) -> Array:
        return np.concatenate([share.path.log_likelihoods for share in self._shares])

    def means(self) -> Array:
        return np.concatenate([share.path.means for share in self._shares])

    def covariances(self) -> Array:
        return np.concatenate([share.filtered_covariances() for share in self._shares])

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


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process. Numba's own would abort a DataLoader worker forked after its use."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdns")
