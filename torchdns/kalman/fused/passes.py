"""One pass of the kernels over tensors, and back. They compute in float64, whatever the dtype."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kalman.fused.forms import FORMS, RANKS, Stated
from torchdns.kernels.arrays import Array, Problem, Workspace
from torchdns.kernels.runner import FilterRun
from torchdns.numerics.threads import kernel_threads

_NO_MEANS, _NO_COVARIANCES = np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))
_INTERCEPT = Problem._fields.index("observation_intercept")


class TensorPass:
    """The forward pass over a problem whose tensors share a `batch`, kept for the reverse pass."""

    def __init__(
        self,
        stated: Stated,
        batch: Sequence[int],
        wanted: str = "filter",
        memory: Workspace | None = None,
    ) -> None:
        self.stated, self._batch, self._members = stated, tuple(batch), math.prod(batch)
        (tensors, axes, form), self._plan = stated, None
        arrays = list(map(_to_numpy, tensors[:1] if form else tensors))
        if form:
            shapes = tuple([tensor.shape for tensor in tensors[1:]])
            self._plan = FORMS[form].plan(shapes, torch.float64)
            # Fields that are not finite show in the likelihood, and callers look for that.
            fields, _ = self._plan.arrays(tensors[1:])
            arrays, axes = arrays + fields, (2, *RANKS.values())
        problem = Problem(*map(self._flatten, arrays, axes, (1, *RANKS.values())))
        self.run = FilterRun(problem, self._members, kernel_threads(), memory, wanted != "smoother")

    def outputs(self, wanted: str) -> tuple[Tensor, ...]:
        if wanted == "filter":
            arrays = [self.run.log_likelihoods(), self.run.means(), self.run.covariances()]
        else:
            arrays = [self.run.totals(), *(self.run.smoothed() if wanted == "smoother" else ())]
        return tuple(map(self._shaped, arrays))

    def gradients(self, upstream: Sequence[Tensor | None], needed: Sequence[bool]) -> list[Any]:
        """Those of the stated tensors, given those of the total or of the filter's outputs."""
        arrays = [np.zeros((self._members, 1)), _NO_MEANS, _NO_COVARIANCES]
        for index, grad in enumerate(upstream):
            if grad is not None:
                own = grad.shape[len(self._batch) :] or (1,)
                arrays[index] = np.ascontiguousarray(_to_numpy(grad).reshape(self._members, *own))
        unused = set() if needed[0] else {"observations"}
        if self._plan or not needed[_INTERCEPT]:
            unused.add("observation_intercept")
        slopes = self.run.backward(arrays, unused)
        if not self._plan:
            return self._unflattened(slopes, needed)
        given = [own if own.size else None for own in slopes[1:]]
        found = self._plan.gradients(self.stated.tensors[1:], given, needed[1:])
        return self._unflattened(slopes, needed[:1]) + found

    def _flatten(self, array: Array, axes: int, rank: int) -> Array:
        """As in a `Problem`. `rank` counts the axes at one date."""
        if array.ndim == rank:
            return array[None, None]
        leading, own = array.shape[:-axes], array.shape[-axes:]
        if math.prod(leading) not in (1, self._members):
            array = np.broadcast_to(array, self._batch + own).copy()
        return array.reshape(-1, *[1] * (axes == rank), *own)

    def _shaped(self, array: Array) -> Tensor:
        """`(members, ...)` in the shape of the batch."""
        tensor = torch.from_numpy(array.reshape(self._batch + array.shape[1:]))
        dtype = self.stated.tensors[1].dtype
        return tensor if dtype is torch.float64 else tensor.to(dtype)

    def _unflattened(self, slopes: Problem, needed: Sequence[bool]) -> list[Any]:
        """In float64, which autograd takes for any dtype."""

        def shaped(slope: Array, like: Tensor, axes: int) -> Tensor:
            if slope.size == like.numel():
                return torch.from_numpy(slope.reshape(like.shape))
            whole = slope.reshape(self._batch + like.shape[-axes:])
            return torch.from_numpy(whole).sum_to_size(like.shape)

        rows = zip(needed, slopes, self.stated.tensors, self.stated.axes, strict=False)
        return [shaped(own, like, axes) if wanted else None for wanted, own, like, axes in rows]


def _to_numpy(tensor: Tensor) -> Array:
    if tensor.dtype is not torch.float64 or not tensor.data_ptr():
        # Torch's lazy zeros have no memory, and NumPy would make up their numbers.
        tensor = tensor + tensor.new_zeros(tensor.shape, dtype=torch.float64)
    return tensor.numpy(force=True)
