"""Running the kernels on NumPy arrays, with a batch shared out among threads."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from torchdns.kernels import covariances, means, smoother
from torchdns.kernels.arrays import LANES, Array, Flags, Gains, Path, Problem, Smoothed, Workspace
from torchdns.kernels.compiler import size_for

_Result = TypeVar("_Result")

# Waking a thread costs about as much as filtering this many cells times states.
_WORK_PER_THREAD = 100_000
_LEAST_FOR_LANES = 3
_UNUSED = np.empty((0, 1, 1))


class Share:
    """The members of a batch that one thread filters. Each `place` has its own part of `memory`."""

    def __init__(self, problem: Problem, members: slice, memory: Workspace, place: int = 0) -> None:
        self._place = place
        self.problem, self.members, self.count = problem, members, members.stop - members.start
        y, A, _, Q, Z, _, h, _, P0 = problem
        (_, dates, series), n, self.gaps = y.shape, A.shape[-1], _gaps(y)
        rows = max(len(A), len(Q), len(Z), len(h), len(P0), len(self.gaps[0]))
        width = LANES if self.count >= _LEAST_FOR_LANES else 1
        groups = -(-self.count // width)

        self.size, self.lanes, empty = size_for(n), (0,) * width, self._empty
        self._memory = memory if width > 1 else None
        # Slots that are never reached are never touched, so they take no memory.
        self.gains = Gains(
            np.empty((rows, dates), np.int64),
            np.zeros((-(-rows // LANES), dates), np.bool_),
            empty("gain", dates, rows, series, n),
            empty("precision", dates, rows, series),
            empty("log scale", dates, rows),
            empty("covariance", dates, rows, n, n),
        )
        self.path = Path(
            empty("totals", groups, width),
            empty("log-likelihoods", groups, dates, width),
            empty("means", groups, dates, n, width),
            empty("errors", groups, dates, series, width),
        )
        self.table = empty("table", series + n, 2 * n + 1, width)

    def _empty(self, use: str, *shape: int) -> Array:
        if self._memory is None:
            return np.empty(shape)
        return self._memory.empty((self._place, use), *shape)

    def _zeros(self, use: str, *shape: int) -> Array:
        array = self._empty(use, *shape)
        array.fill(0)
        return array

    def forward(self) -> None:
        covariances.forward(self.size, self.problem, *self.gaps, self.gains)
        means.forward(self.size, self.lanes, self.problem, self.gains, self.path, self.table)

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
        rows, slots = len(gains.slot), max(gains.slot[:, -1].tolist()) + 1
        shapes = zip(Problem._fields, problem, strict=True)
        gradient = Problem(
            *[_UNUSED if name in skip else np.zeros(own.shape) for name, own in shapes]
        )
        d_gains = (
            self._zeros("gain's gradient", slots, *gains.gain.shape[1:]),
            self._zeros("variance's gradient", slots, *gains.precision.shape[1:]),
        )
        upstream = d_likelihoods[self.members], d_means[self.members]
        forward = self.size, self.lanes, problem, gains, self.path
        sums = self._zeros("table's gradient", *self.table.shape)
        means.backward(*forward, *upstream, *d_gains, gradient, self.table, sums)

        d_slots = np.zeros((slots if len(d_covs) else 0, rows, n, n))
        if len(d_covs):
            by_date = d_covs[self.members]
            by_date = by_date.sum(0, keepdims=True) if rows == 1 else by_date
            np.add.at(d_slots, (gains.slot, np.arange(rows)[:, None]), by_date)
        covariances.backward(self.size, problem, gains, *d_gains, d_slots, gradient)
        return gradient


def _gaps(observations: Array) -> tuple[Flags, Flags]:
    """The missing cells, and the dates that repeat the last one's; one row if members agree."""
    missing = np.isnan(observations)
    gaps = np.count_nonzero(missing)
    if len(missing) > 1 and (not gaps or (missing == missing[0]).all()):
        missing = missing[:1]
    repeats = np.empty(missing.shape[:2], np.bool_)
    repeats.fill(True)
    if gaps:
        cells, series = missing.ravel(), missing.shape[2]
        repeats.ravel()[np.flatnonzero(cells[series:] != cells[:-series]) // series + 1] = False
    repeats[:, 0] = False
    return missing, repeats


class FilterRun:
    """One forward pass over a batch, kept for the reverse pass until its `memory` is used again."""

    def __init__(
        self, problem: Problem, members: int, threads: int, memory: Workspace | None = None
    ) -> None:
        self._problem, memory = problem, memory or Workspace()
        _, dates, series = problem.observations.shape
        work = members * dates * series * problem.transition.shape[-1]
        threads = max(1, min(threads, members, work // _WORK_PER_THREAD))
        if threads == 1:
            self._shares = [Share(problem, slice(0, members), memory)]
        else:
            edges = [members * own // threads for own in range(threads + 1)]
            spans = [slice(*span) for span in pairwise(edges)]
            self._shares = [
                Share(_part(problem, span), span, memory, place) for place, span in enumerate(spans)
            ]
        self._on_each_share(Share.forward)

    def totals(self) -> Array:
        return _joined([own.path.totals.flatten()[: own.count] for own in self._shares])

    def log_likelihoods(self) -> Array:
        return _joined([share.by_member(share.path.log_likelihoods) for share in self._shares])

    def means(self) -> Array:
        return _joined([share.by_member(share.path.means) for share in self._shares])

    def covariances(self) -> Array:
        return _joined([share.filtered_covariances() for share in self._shares])

    def smoothed(self) -> Smoothed:
        return Smoothed(*map(_joined, zip(*self._on_each_share(Share.smooth), strict=True)))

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

    def _on_each_share(self, work: Callable[[Share], _Result]) -> list[_Result]:
        first, *others = self._shares
        if not others:
            return [work(first)]
        rest = _pool(os.getpid()).map(work, others)
        return [work(first), *rest]


def _part(problem: Problem, members: slice) -> Problem:
    return Problem(*[array[members] if len(array) > 1 else array for array in problem])


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process. Numba's own would abort a DataLoader worker forked after its use."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdns")
