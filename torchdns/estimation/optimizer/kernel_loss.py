"""The loss at rows of raw parameters, by a model's fused form, and so without autograd."""

from typing import Any

import numpy as np
import torch

from torchdns.estimation.optimizer.coordinates import Coordinates
from torchdns.kalman.fused.forms import Stated
from torchdns.kernels.arrays import Workspace
from torchdns.numerics import Array


class KernelLoss:
    def __init__(self, coordinates: Coordinates, stated: Stated) -> None:
        self._stated, self._memory, self._sizes = stated, Workspace(), coordinates.sizes
        places = {id(own): place for place, own in enumerate(stated.tensors)}
        self._places = [places[id(own)] for own in coordinates.free.values()]

    def values(self, raw: Array) -> Array:
        return -self._pass(raw).run.totals()

    def with_gradients(self, raw: Array) -> tuple[Array, Array]:
        done, needed = self._pass(raw), [own.requires_grad for own in self._stated.tensors]
        slopes = done.gradients([torch.from_numpy(-np.ones(len(raw)))], needed)
        parts = [slopes[place].numpy().reshape(len(raw), -1) for place in self._places]
        return -done.run.totals(), np.concatenate(parts, 1)

    def _pass(self, raw: Array) -> Any:
        from torchdns.kalman.fused.passes import TensorPass

        tensors, columns = list(self._stated.tensors), np.split(raw, np.cumsum(self._sizes), 1)
        for place, rows in zip(self._places, columns, strict=False):
            tensors[place] = torch.from_numpy(rows.reshape(-1, *tensors[place].shape).copy())
        return TensorPass(self._stated._replace(tensors=tensors), [len(raw)], "total", self._memory)
