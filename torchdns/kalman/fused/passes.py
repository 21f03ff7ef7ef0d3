"""One pass of the kernels over tensors, and back. They compute in float64, whatever the dtype."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdns.kalman.fused.forms import Form, Stated
from torchdns.kernels.arrays import Array, Workspace
from torchdns.kernels.runner import FilterRun
from torchdns.numerics.threads import kernel_threads

_NO_MEANS, _NO_COVARIANCES = np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))


class ArrayPass:
    """The forward pass over a form's arrays, kept for the reverse pass."""

    def __init__(
        self,
        form: str,
        arrays: Sequence[Array],
        members: int,
        memory: Workspace | None = None,
        in_lanes: bool = True,
    ) -> None:
        self.form = Form.by_name[form](arrays)
        self.run = FilterRun(self.form.problem, members, kernel_threads(), memory, in_lanes)

    def gradients(
        self,
        needed: Sequence[bool],
        d_likelihoods: Array,
        d_means: Array = _NO_MEANS,
        d_covariances: Array = _NO_COVARIANCES,
    ) -> Sequence[Array]:
        """`d_likelihoods` is `(members, dates or 1)`."""
        unused = set() if needed[0] else {"observations"}
        if self.form.intercept_at is None or not needed[self.form.intercept_at]:
            unused.add("observation_intercept")
        return self.form.pull_back(self.run.backward(d_likelihoods, d_means, d_covariances, unused))


class TensorPass:
    """The same over a stated problem, whose tensors share the batch shape `batch`."""

    def __init__(self, stated: Stated, batch: Sequence[int], wanted: str = "filter") -> None:
        form, tensors, axes = stated
        self._batch, self._members, self._dtype = tuple(batch), math.prod(batch), tensors[1].dtype
        self._layouts, self.axes = [(own.shape, own.dtype) for own in tensors], axes
        arrays = list(map(self._flatten, tensors, axes))
        self._pass = ArrayPass(form, arrays, self._members, in_lanes=wanted != "smoother")

    def outputs(self, wanted: str) -> list[Tensor]:
        run = self._pass.run
        if wanted == "filter":
            arrays = [run.log_likelihoods(), run.means(), run.covariances()]
        else:
            arrays = [run.totals(), *(run.smoothed() if wanted == "smoother" else ())]
        return list(map(self._shaped, arrays))

    def gradients(
        self, upstream: Sequence[Tensor | None], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        """Those of the stated tensors, given those of the total or of the filter's outputs."""
        arrays = [np.zeros((self._members, 1)), _NO_MEANS, _NO_COVARIANCES]
        for index, grad in enumerate(upstream):
            if grad is not None:
                own = grad.shape[len(self._batch) :] or (1,)
                arrays[index] = np.ascontiguousarray(_to_numpy(grad).reshape(self._members, *own))
        slopes = self._pass.gradients(needed, *arrays)
        return [
            self._unflatten(slopes[place], place) if wanted else None
            for place, wanted in enumerate(needed)
        ]

    def _flatten(self, tensor: Tensor, axes: int) -> Array:
        """`(members or 1, ...)`, contiguous."""
        array = _to_numpy(tensor)
        if array.ndim == axes:
            return np.ascontiguousarray(array[None])
        leading, own = array.shape[: array.ndim - axes], array.shape[array.ndim - axes :]
        if math.prod(leading) not in (1, self._members):
            array = np.broadcast_to(array, self._batch + own).copy()
        return np.ascontiguousarray(array).reshape(-1, *own)

    def _shaped(self, array: Array) -> Tensor:
        """`(members, ...)` in the shape of the batch."""
        return _to_tensor(array.reshape(self._batch + array.shape[1:]), self._dtype)

    def _unflatten(self, slope: Array, place: int) -> Tensor:
        (shape, dtype), axes = self._layouts[place], self.axes[place]
        if slope.size == shape.numel():
            return _to_tensor(slope.reshape(shape), dtype)
        whole = slope.reshape(self._batch + tuple(shape[len(shape) - axes :]))
        return _to_tensor(whole, dtype).sum_to_size(shape)


def _to_numpy(tensor: Tensor) -> Array:
    return (tensor if tensor.dtype is torch.float64 else tensor.double()).numpy(force=True)


def _to_tensor(array: Array, dtype: torch.dtype) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if dtype is torch.float64 else tensor.to(dtype)
