"""Running the kernels on NumPy arrays, with a batch shared out among threads."""

import functools
import os
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from torchdns.kernels import covariances, means, smoother
from torchdns.kernels.arrays import (
    LANES,
    LEAST_FOR_LANES,
    Array,
    Flags,
    Gains,
    Path,
    Problem,
    Smoothed,
    Tables,
    Workspace,
)
from torchdns.kernels.compiler import size_for

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Waking a thread costs about as much as filtering this many cells times states.
_WORK_PER_THREAD = 100_000
_UNUSED = np.empty((0, 1, 1))


class Share:
    """The members of a batch that one thread filters. Each `place` has its own part of `memory`."""

    def __init__(
        self, problem: Problem, members: slice, memory: Workspace, in_lanes: bool, place: int = 0
    ) -> None:
        self.problem, self.members, self.count = problem, members, members.stop - members.start
        y, A, _, Q, Z, _, h, _, P0 = problem
        (_, dates, series), n = y.shape, A.shape[-1]
        self.size = size_for(n)
        # With many states, rows are long enough to be vectors themselves.
        wide = in_lanes and self.count >= LEAST_FOR_LANES and isinstance(self.size, tuple)
        width, self._place = LANES if wide else 1, place
        self._memory = memory if wide else None
        self.lanes, (same_gaps, self._repeats), empty = (0,) * width, _gaps(y, width), self._empty
        self._shared = same_gaps and max(len(A), len(Q), len(Z), len(h), len(P0)) == 1
        groups = -(-self.count // width)
        own = 1 if self._shared else groups

        # Slots that are never reached are never touched, so they take no memory.
        self.gains = Gains(
            np.empty((own, dates), np.int64),
            empty("gain", dates, own, series, n, width),
            empty("precision", dates, own, series, width),
            empty("log scale", dates, own, width),
            empty("covariance", dates, own, n, n, width),
        )
        self.path = Path(
            empty("totals", groups, width),
            empty("log-likelihoods", groups, dates, width),
            empty("means", groups, dates, n, width),
            empty("errors", groups, dates, series, width),
        )
        most = max(series, n)
        self._tables = Tables(
            self._zeros("matrices", 7, most, n, width), self._zeros("rows", 6, most, width)
        )

    def _empty(self, use: str, *shape: int) -> Array:
        if self._memory is None:
            return np.empty(shape)
        return self._memory.empty((self._place, use), *shape)

    def _zeros(self, use: str, *shape: int) -> Array:
        array = self._empty(use, *shape)
        array.fill(0)
        return array

    def forward(self) -> None:
        known = self.size, self.lanes, self.problem
        covariances.forward(*known, self._repeats, self.gains, self._tables)
        means.forward(*known, self.gains, self.path, self._tables)

    def by_member(self, by_lane: Array) -> Array:
        """`(groups, dates, ..., lanes)` as a new array `(members, dates, ...)`."""
        by_group = by_lane.transpose(0, -1, *range(1, by_lane.ndim - 1)).copy()
        return by_group.reshape(-1, *by_lane.shape[1:-1])[: self.count]

    def filtered_covariances(self) -> Array:
        slot, covariance = self.gains.slot, self.gains.covariance
        if self._shared:
            return covariance[slot, 0, :, :, 0].repeat(self.count, 0)
        return self.by_member(covariance[slot, np.arange(len(slot))[:, None]])

    def smooth(self) -> Smoothed:
        covs = self.filtered_covariances()
        smoothed = Smoothed(self.by_member(self.path.means), covs, np.empty(covs[:, 1:].shape))
        gains = Gains(self.gains.slot, *[own.reshape(own.shape[:-1]) for own in self.gains[1:]])
        smoother.smooth(self.size, self.problem, gains, self.path, smoothed)
        return smoothed._replace(covariances=(covs + covs.swapaxes(-1, -2)) / 2)

    def backward(
        self, d_likelihoods: Array, d_means: Array, d_covs: Array, skip: set[str]
    ) -> Problem:
        gains, slots = self.gains, max(self.gains.slot[:, -1].tolist()) + 1
        shapes = zip(Problem._fields, self.problem, strict=True)
        gradient = Problem(
            *[_UNUSED if name in skip else np.zeros(own.shape) for name, own in shapes]
        )
        d_gains = (
            self._zeros("gain's gradient", slots, *gains.gain.shape[1:]),
            self._zeros("variance's gradient", slots, *gains.precision.shape[1:]),
        )
        d_covs = d_covs[self.members]
        if self._shared and len(d_covs):
            d_covs = d_covs.sum(0, keepdims=True)
        upstream = d_likelihoods[self.members, :, None], d_means[self.members], d_covs
        d_likelihoods, d_means, d_covs = map(self._with_spare_lanes, upstream)
        known, found = (self.size, self.lanes, self.problem, gains), (gradient, self._tables)
        means.backward(*known, self.path, d_likelihoods, d_means, *d_gains, *found)
        covariances.backward(*known, *d_gains, d_covs, *found)
        return gradient

    def _with_spare_lanes(self, upstream: Array) -> Array:
        """Those repeat the last member, and so must not count."""
        spare = -len(upstream) % len(self.lanes)
        return (
            np.concatenate([upstream, np.zeros((spare, *upstream.shape[1:]))])
            if spare
            else upstream
        )


def _gaps(observations: Array, width: int) -> tuple[bool, Flags]:
    """Whether all members lack the same cells; and by group, the dates that repeat the last's."""
    missing = np.isnan(observations)
    gaps = np.count_nonzero(missing)
    if len(missing) > 1 and (not gaps or (missing == missing[0]).all()):
        missing = missing[:1]
    (members, dates, series), cells = missing.shape, missing.ravel()
    repeats = np.empty((-(-members // width), dates), np.bool_)
    repeats.fill(True)
    if gaps:
        member, date = divmod(
            np.flatnonzero(cells[series:] != cells[:-series]) // series + 1, dates
        )
        repeats[member // width, date] = False
    repeats[:, 0] = False
    return members == 1, repeats


class FilterRun:
    """One forward pass over a batch, kept for the reverse pass until its `memory` is used again.

    The smoother needs a run that is not `in_lanes`.
    """

    def __init__(
        self,
        problem: Problem,
        members: int,
        threads: int,
        memory: Workspace | None = None,
        in_lanes: bool = True,
    ) -> None:
        self._problem, memory = problem, memory or Workspace()
        _, dates, series = problem.observations.shape
        spans = shared_out(members, dates * series * problem.transition.shape[-1], threads)
        self._shares = [
            Share(
                _part(problem, span) if len(spans) > 1 else problem, span, memory, in_lanes, place
            )
            for place, span in enumerate(spans)
        ]
        in_threads(Share.forward, self._shares)

    def totals(self) -> Array:
        return _joined([own.path.totals.flatten()[: own.count] for own in self._shares])

    def log_likelihoods(self) -> Array:
        return _joined([share.by_member(share.path.log_likelihoods) for share in self._shares])

    def means(self) -> Array:
        return _joined([share.by_member(share.path.means) for share in self._shares])

    def covariances(self) -> Array:
        return _joined([share.filtered_covariances() for share in self._shares])

    def smoothed(self) -> Smoothed:
        return Smoothed(*map(_joined, zip(*in_threads(Share.smooth, self._shares), strict=True)))

    def backward(
        self, d_likelihoods: Array, d_means: Array, d_covs: Array, skip: set[str]
    ) -> Problem:
        """The problem's gradient. `skip` may name the observations and their intercept."""
        parts = in_threads(
            lambda share: share.backward(d_likelihoods, d_means, d_covs, skip), self._shares
        )
        if len(parts) == 1:
            return parts[0]
        return Problem(
            *(
                np.concatenate(pieces) if len(array) > 1 else np.sum(pieces, axis=0)
                for array, *pieces in zip(self._problem, *parts, strict=True)
            )
        )


def shared_out(members: int, work_each: int, threads: int) -> list[slice]:
    """The members for each thread that is worth waking."""
    threads = min(threads, members, members * work_each // _WORK_PER_THREAD)
    if threads <= 1:
        return [slice(0, members)]
    return [
        slice(*span) for span in pairwise(members * own // threads for own in range(threads + 1))
    ]


def in_threads(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    others: list[Callable[[], _Result]] = []
    for item in items[1:]:
        try:
            others.append(_pool(os.getpid()).submit(work, item).result)
        except RuntimeError:
            # No thread is to be had, as once the main one has ended.
            others.append(functools.partial(work, item))
    return [work(items[0]), *[finish() for finish in others]]


def _part(problem: Problem, members: slice) -> Problem:
    return Problem(*[array[members] if len(array) > 1 else array for array in problem])


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@functools.cache
def _pool(process: int) -> Any:
    """One pool per process. Numba's own would abort a DataLoader worker forked after its use."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdns")
