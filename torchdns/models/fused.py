"""The default model from its raw parameters to the kernel, with no torch operation in between.

This is the one shortcut past `system()`. It is made of the layers' own functions, and it serves
only a model in which nothing has been changed.
"""

from typing import Any

import torch
from torch import Tensor

from torchdns.curves.nelson_siegel import loadings_for
from torchdns.kalman.backends import choose_backend
from torchdns.kalman.constrained import is_as_defined
from torchdns.kalman.fused.forms import FORMS, Stated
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
from torchdns.numerics.linalg import intercept_for
from torchdns.numerics.tensors import as_tensor
from torchdns.pieces import piece

_LAYERS = {
    "transition": StableTransition,
    "shock_cov": CholeskyCovariance,
    "mean": Unconstrained,
    "decay": Positive,
    "noise_std": StandardDeviations,
}
_AXES = 2, 1, 1, 0, 1, 1
# With many more, the piece would have no kernel.
_MOST_MATURITIES = 10_000


@piece(*_AXES)
def _fields(
    transition: Tensor, shocks: Tensor, mean: Tensor, decay: Tensor, noise: Tensor, months: Tensor
) -> tuple[Tensor, ...]:
    (A, Q, P), Z = stable_moments(transition, shocks), loadings_for(months, decay.exp())
    return A, intercept_for(A, mean), Q, Z, torch.zeros_like(noise), softplus(noise), mean, P


FORMS["default"] = _fields


def stated(model: Any, kind: type, observations: Any) -> Stated | None:
    """The default model's problem in its form, unless the model or the call is unusual."""
    is_default = isinstance(observations, Tensor) and is_as_defined(model, kind)
    if not is_default or (model.quotes, model.noise) != ("zero", "diagonal"):
        return None
    # Torch's own tables, since its attribute lookups would take as long as the kernel.
    named, months = model._modules["constrained"]._modules, model._buffers["maturities"]
    transition, shocks, *_ = layers = [named.get(name) for name in _LAYERS]
    usable = (
        len(named) == len(layers)
        and all([is_as_defined(named.get(name), own) for name, own in _LAYERS.items()])
        and all(["raw" in own._parameters and not has_hooks(own) for own in layers])
        and not (transition.walks or model.batch_shape or transition._stores_value)
        and transition._shocks[0] is shocks
        and observations.ndim > 1
        and observations.shape[-1] == months.shape[0]
        and observations.numel() > 0
        and months.shape[0] <= _MOST_MATURITIES
        and observations.is_cpu
        and months.is_cpu
        and not is_transformed()
        and choose_backend(model.backend, months) == "fused"
    )
    if not usable:
        return None
    raws = [own._parameters["raw"] for own in layers]
    return Stated(
        [as_tensor(observations, "the data", months), *raws, months], (2, *_AXES), "default"
    )
