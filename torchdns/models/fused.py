"""The default model from its raw parameters to the kernel, with no torch operation in between.

This is the one shortcut past `system()`. It is made of the layers' own functions, and it serves
only a model in which nothing has been changed.
"""

from collections.abc import Sequence
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from torch import Tensor

from torchdns.curves.nelson_siegel import loadings_for
from torchdns.kalman import StateSpace
from torchdns.kalman.backends import choose_backend
from torchdns.kalman.constrained import is_as_defined
from torchdns.kalman.fused.forms import Form, Stated
from torchdns.kernels.arrays import Array, Problem
from torchdns.layers import (
    CholeskyCovariance,
    Positive,
    StableTransition,
    StandardDeviations,
    Unconstrained,
)
from torchdns.layers.transforms import softplus
from torchdns.layers.transition import stable_moments
from torchdns.numerics.internals import has_hooks, is_transformed
from torchdns.numerics.linalg import matvec
from torchdns.pieces import piece

_LAYERS = {
    "decay": Positive,
    "mean": Unconstrained,
    "transition": StableTransition,
    "shock_cov": CholeskyCovariance,
    "noise_std": StandardDeviations,
}
_FIELDS = [name for name in Problem._fields if not name.startswith("observation")]


@piece(1, 0, 1, 2, 1, 1)
def _fields(
    months: Tensor, decay: Tensor, mean: Tensor, transition: Tensor, shocks: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    A, Q, P = stable_moments(transition, shocks)
    return A, mean - matvec(A, mean), Q, loadings_for(months, decay.exp()), softplus(noise), mean, P


class DefaultForm(Form):
    """Its tensors are the data, the maturities, and the layers' raw parameters."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        observations, *self._raws = arrays
        self._shapes = tuple([own.shape for own in self._raws])
        self._plan = _fields.plan(self._shapes)  # type: ignore[attr-defined]
        fields = [np.zeros((members, 1, *shape)) for members, *shape in self._plan.shapes]
        self._plan.run(_addresses(self._raws + fields))
        A, c, Q, Z, h, x0, P0 = fields
        self.problem = Problem(observations, A, c, Q, Z, np.zeros(h[:1].shape), h, x0, P0)

    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        upstream = [getattr(gradient, name) for name in _FIELDS]
        found = list(map(np.zeros, self._shapes))
        self._plan.run(_addresses(self._raws + upstream + found))
        return [gradient.observations, *found]

    @staticmethod
    def states(tensors: Sequence[Tensor]) -> int:
        return 3

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        fields: dict[str, Any] = dict(zip(_FIELDS, _fields(*tensors[1:]), strict=True))
        return StateSpace(**fields)


def _addresses(arrays: Sequence[Any]) -> list[int]:
    # NumPy's own `ctypes` takes several times as long.
    return [addressof(c_char.from_buffer(own)) for own in arrays]


def stated(model: Any, kind: type, observations: Any) -> Stated | None:
    """The default model's problem in its form, unless the model or the call is unusual."""
    # Torch's own tables, since its attribute lookups would take as long as the kernel.
    named, months = model._modules["constrained"]._modules, model._buffers["maturities"]
    layers = [named.get(name) for name in _LAYERS]
    usable = (
        isinstance(observations, Tensor)
        and [type(layer) for layer in layers] == list(_LAYERS.values())
        and len(named) == len(layers)
        and is_as_defined(model, kind)
        and all([is_as_defined(own, type(own)) and not has_hooks(own) for own in layers])
        and all(["raw" in layer._parameters for layer in layers])
        and (model.quotes, model.noise) == ("zero", "diagonal")
        and not (layers[2].walks or model.batch_shape or layers[2]._stores_value)
        and layers[2]._shocks[0] is layers[3]
        and observations.ndim > 1
        and observations.shape[-1] == months.shape[0]
        and observations.numel() > 0
        and observations.is_cpu
        and months.is_cpu
        and not is_transformed()
        and choose_backend(model.backend, months) == "fused"
    )
    if not usable:
        return None
    tensors = [observations.to(months.dtype), months, *[own._parameters["raw"] for own in layers]]
    return Stated("DefaultForm", tensors, (2, 1, 0, 1, 2, 1, 1))
