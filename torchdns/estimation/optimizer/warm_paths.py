"""Where a nonlinear filter's path lay at recent points, so that its passes can start from there."""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from torchdns.numerics import Array

# Enough for several steps of every climb in a search.
_KEPT = 32
# In units of each coordinate's scale. A path from afar is a worse start than the linear guess, and
# a finite difference's is not worth keeping.
_FAR, _SAME = 0.5, 3e-6


class WarmPaths:
    def __init__(self) -> None:
        self._kept: deque[tuple[Array, Tensor]] = deque(maxlen=_KEPT)

    def near(self, points: Array, scales: Array) -> Tensor | None:
        """For each point the nearest one's path, or NaN; None if there is none yet."""
        if not self._kept:
            return None
        distances = self._distances(points, scales)
        paths = torch.stack([self._kept[index][1] for index in distances.argmin(1)])
        paths[torch.from_numpy(~(distances.min(1) < _FAR))] = torch.nan
        return paths

    def keep(self, points: Array, scales: Array, paths: Tensor) -> None:
        new = self._distances(points, scales).min(1) > _SAME if self._kept else [True] * len(points)
        for index in np.flatnonzero(new):
            if paths[index].isfinite().all():
                self._kept.append((points[index], paths[index].detach().clone()))

    @np.errstate(invalid="ignore")  # An impossible point is infinite.
    def _distances(self, points: Array, scales: Array) -> Array:
        kept = np.stack([point for point, _ in self._kept])
        return (np.abs(points[:, None] - kept) / scales[:, None]).max(2)
