"""The loss at rows of raw parameters, by a model's fused form, and so without torch."""

from typing import Any

import numpy as np

from torchdns.estimation.optimizer.coordinates import Coordinates
from torchdns.kalman.fused.forms import Stated
from torchdns.kernels.arrays import Workspace
from torchdns.numerics import Array


class KernelLoss:
    def __init__(self, coordinates: Coordinates, stated: Stated) -> None:
        self._stated, self._memory = stated, Workspace()
        self._edges = np.cumsum(coordinates.sizes)[:-1]
        places = {id(own): place for place, own in enumerate(stated.tensors)}
        self._places = [places[id(own)] for own in coordinates.free.values()]

    def values(self, raw: Array) -> Array:
        return -self._pass(raw).run.totals()

    def with_gradients(self, raw: Array) -> tuple[Array, Array]:
        done, needed = self._pass(raw), [own.requires_grad for own in self._stated.tensors]
        slopes = done.gradients(needed, -np.ones((len(raw), 1)))
        parts = [slopes[place].reshape(len(raw), -1) for place in self._places]
        return -done.run.totals(), np.concatenate(parts, 1)

    def _pass(self, raw: Array) -> Any:
        from torchdns.kalman.fused.passes import ArrayPass

        arrays = [np.ascontiguousarray(own.numpy(force=True)[None]) for own in self._stated.tensors]
        for place, rows in zip(self._places, np.split(raw, self._edges, 1), strict=False):
            arrays[place] = np.ascontiguousarray(rows).reshape(-1, *arrays[place].shape[1:])
        return ArrayPass(self._stated.form, arrays, len(raw), self._memory)
