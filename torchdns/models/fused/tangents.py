"""A nonlinear form's problem: the tangents at the extended filter's fixed point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchdns.kernels.arrays import Array, Flags, Problem

# So many at a time keep the work in cache.
_DATES_AT_ONCE = 1024


class Tangents:
    """`problem` has NaN for a member without a fixed point, and `curve` is the expansion there.

    Args:
        linear: The problem whose filter gives the first path.
        members: The size of the batch.
        expand: From some members and their path to the whole measurement's expansion, as `local`.
        iterated: Whether the filter is the iterated one.
        max_passes: When to give up.
    """

    def __init__(
        self,
        linear: Problem,
        members: int,
        expand: Callable[[Any, Array], Any],
        iterated: float,
        max_passes: float,
    ) -> None:
        from torchdns.kernels.extended import Indices, Local
        from torchdns.kernels.fixed_point import FixedPoint
        from torchdns.kernels.runner import FilterRun

        path, design = (
            FilterRun(linear, members, threads=1).means(),
            np.zeros_like(linear.design[:1]),
        )
        bare = linear._replace(design=design, observation_intercept=design[..., 0].copy())
        self._fixed_point = FixedPoint(bare, path, bool(iterated))

        def along(going: Flags, first: int) -> tuple[Local, Indices]:
            starts = range(first, path.shape[1], _DATES_AT_ONCE)
            spans = [expand(going, path[going, t : t + _DATES_AT_ONCE]).local for t in starts]
            if len(spans) > 1:
                spans = [Local(*[np.concatenate(own, -1) for own in zip(*spans, strict=True)])]
            return spans[0], np.flatnonzero(going)

        self._fixed_point.find(along, int(max_passes))
        self.curve = expand(slice(None), path)
        values, slopes, _ = self.curve.local
        intercepts = values - (slopes * path.mT.copy()[:, :, None]).sum(1)
        self.problem = linear._replace(
            design=slopes.swapaxes(1, 3).copy(), observation_intercept=intercepts.mT.copy()
        )

    def pull_back(self, gradient: Problem) -> tuple[Array, Array]:
        """The gradients of the intercepts and the slopes, dates last. `gradient` gains the rest."""
        found = gradient.observation_intercept.mT.copy(), gradient.design.swapaxes(1, 3).copy()
        self._fixed_point.backward(self.curve.local.curvatures, *found, gradient)
        return found
