"""Running the kernels on NumPy arrays, with a batch shared out among threads."""

import functools
import os
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from torchdns.kernels import covariances, means, smoother
from torchdns.kernels.arrays import (
    LANES,
    LEAST_FOR_LANES,
    Array,
    Gains,
    Path,
    Problem,
    Slopes,
    Smoothed,
    Tables,
    Workspace,
)
from torchdns.kernels.compiler import size_for

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Waking a thread costs about as much as filtering this many cells times states.
_WORK_PER_THREAD = 100_000
# Up to this many cells a call's own cost hides that of spare lanes.
_FEW_CELLS = 6000
_UNUSED = np.empty((0, 1, 1))
_VERSIONS: dict[Any, Callable[..., None]] = {}
# The memory of the last batch serves the next, up to this many bytes. The allocator would hand it
# back to the system, and fresh pages double a pass's time.
_MOST_KEPT = 64 * 2**20
_SPARE: deque[Workspace] = deque(maxlen=1)


class Share:
    """The members of a batch that one thread filters. Each `place` has its own part of `memory`."""

    def __init__(
        self, problem: Problem, members: slice, memory: Workspace, in_lanes: bool, place: int
    ) -> None:
        self.members, self.count = members, members.stop - members.start
        self.problem = Problem._make([own[members] if len(own) > 1 else own for own in problem])
        y, A, _, Q, Z, _, h, _, P0 = self.problem
        (_, dates, series), n = y.shape, A.shape[-1]
        self.size = size_for(n)
        # With many states, rows are long enough to be vectors themselves.
        width = LANES if in_lanes and isinstance(self.size, tuple) else 1
        self.lanes, groups = (0,) * width, -(-self.count // width)
        self._new = new = functools.partial(memory.new, place) if width > 1 else _new
        missing = np.isnan(y)
        has_gaps, is_one_system = missing.any(), len(A) + len(Q) + len(Z) + len(h) + len(P0) == 5
        self._shared = is_one_system and (
            len(y) == 1 or not has_gaps or bool((missing == missing[0]).all())
        )
        # One row then stands for all, which spares the covariances a look at each date.
        self._gaps = y if has_gaps else np.zeros((1, 1, series))
        own, most = 1 if self._shared else groups, max(series, n)

        # Slots that are never reached are never touched, so they take no memory.
        self.gains = Gains(
            np.empty((own, dates), np.int64),
            new("gain", (dates, own, series, n, width)),
            new("precision", (dates, own, series, width)),
            new("log scale", (dates, own, width)),
            new("covariance", (dates, own, n, n, width)),
        )
        self.path = Path(
            new("totals", (groups, width)),
            new("log-likelihoods", (groups, dates, width)),
            new("means", (groups, dates, n, width)),
            new("errors", (groups, dates, series, width)),
        )
        self._tables = Tables(
            new("matrices", (7, most, n, width), True), new("rows", (6, most, width), True)
        )

    def forward(self) -> None:
        self._run(covariances.forward, self._tables, problem=Problem(self._gaps, *self.problem[1:]))
        self._run(means.forward, self.path, self._tables)

    def _run(self, kernel: Any, *rest: Any, problem: Problem | None = None) -> None:
        """The size and the lanes decide all types, which Numba would be slow to work out again."""
        given = self.size, self.lanes, problem or self.problem, self.gains, *rest
        if (key := (kernel, self.lanes, type(self.size) is tuple and self.size)) not in _VERSIONS:
            _VERSIONS[key] = kernel.compile(tuple(map(kernel.typeof_pyval, given)))
        _VERSIONS[key](*given)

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

    def backward(self, given: Sequence[Array], gradient: Problem) -> None:
        gains, slots = self.gains, max(self.gains.slot[:, -1].tolist()) + 1
        upstream = [given[0][self.members, :, None], *[own[self.members] for own in given[1:]]]
        if self._shared and len(upstream[2]):
            upstream[2] = upstream[2].sum(0, keepdims=True)
        for place, own in enumerate(upstream):
            # Spare lanes repeat the last member, and so must not count.
            if spare := -len(own) % len(self.lanes):
                upstream[place] = np.concatenate([own, np.zeros((spare, *own.shape[1:]))])
        d_gains = self._new("gain's gradient", (slots, *gains.gain.shape[1:]), True)
        d_variances = self._new("variance's gradient", (slots, *gains.precision.shape[1:]), True)
        found = Slopes._make([*upstream, d_gains, d_variances]), gradient, self._tables
        self._run(means.backward, self.path, *found)
        self._run(covariances.backward, *found)


def _new(use: str, shape: tuple[int, ...], zeroed: bool = False) -> Array:
    return np.zeros(shape) if zeroed else np.empty(shape)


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
        self.problem = problem = Problem._make([np.ascontiguousarray(x, float) for x in problem])
        _, dates, series = problem.observations.shape
        spans = shared_out(members, dates * series * problem.transition.shape[-1], threads)
        # A search needs lanes in any case, and so is spared compiling the other kernels as well.
        is_search = memory is not None and dates * series <= _FEW_CELLS
        in_lanes &= is_search or members >= LEAST_FOR_LANES * len(spans)
        if memory is None and in_lanes:
            memory = _borrowed_until_the_end_of(self)
        self._shares = [
            Share(problem, span, memory or Workspace(), in_lanes, place)
            for place, span in enumerate(spans)
        ]
        in_threads(Share.forward, self._shares)

    def totals(self) -> Array:
        # A copy, since the memory may be used again.
        return np.concatenate([share.path.totals.ravel()[: share.count] for share in self._shares])

    def log_likelihoods(self) -> Array:
        return _joined([share.by_member(share.path.log_likelihoods) for share in self._shares])

    def means(self) -> Array:
        return _joined([share.by_member(share.path.means) for share in self._shares])

    def covariances(self) -> Array:
        return _joined([share.filtered_covariances() for share in self._shares])

    def smoothed(self) -> Smoothed:
        return Smoothed(*map(_joined, zip(*in_threads(Share.smooth, self._shares), strict=True)))

    def backward(self, given: Sequence[Array], skip: set[str]) -> Problem:
        """The problem's gradient, `given` the first three of `Slopes`. See `means.backward`."""
        shapes = zip(Problem._fields, self.problem, strict=True)
        whole = Problem(*[_UNUSED if name in skip else np.zeros(own.shape) for name, own in shapes])
        if len(self._shares) == 1:
            self._shares[0].backward(given, whole)
            return whole

        def of_a_share(share: Share) -> Problem:
            own = Problem(
                *[part[share.members] if len(part) > 1 else part.copy() for part in whole]
            )
            share.backward(given, own)
            return own

        for total, *parts in zip(whole, *in_threads(of_a_share, self._shares), strict=True):
            if len(total) == 1:
                np.sum(parts, 0, out=total)
        return whole


def _borrowed_until_the_end_of(run: FilterRun) -> Workspace:
    try:
        memory = _SPARE.pop()
    except IndexError:
        memory = Workspace()
    weakref.finalize(run, _give_back, memory)
    return memory


def _give_back(memory: Workspace) -> None:
    if memory.size <= _MOST_KEPT:
        _SPARE.append(memory)


def shared_out(members: int, work_each: int, threads: int) -> list[slice]:
    """The members for each thread that is worth waking."""
    count = max(1, min(threads, members, members * work_each // _WORK_PER_THREAD))
    return [slice(members * own // count, members * (own + 1) // count) for own in range(count)]


def in_threads(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    others: list[Callable[[], _Result]] = []
    for item in items[1:]:
        try:
            others.append(_pool(os.getpid()).submit(work, item).result)
        except RuntimeError:
            # No thread is to be had, as once the main one has ended.
            others.append(functools.partial(work, item))
    return [work(items[0]), *[finish() for finish in others]]


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@functools.cache
def _pool(process: int) -> Any:
    """One pool per process. Numba's own would abort a DataLoader worker forked after its use."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdns")
