"""The default model from its raw parameters to the kernel and back, without torch.

Torch spends several times the kernel's time on these few small matrices. The layers stay the
definition: this serves only a model in which nothing of theirs has been changed.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.coupons import INSTANT, coupon_schedule
from torchdns.errors import require_count
from torchdns.kalman import StateSpace
from torchdns.kalman.backends import choose_backend
from torchdns.kalman.fused.forms import Form, Stated
from torchdns.kalman.nonlinear import linearize
from torchdns.kernels.arrays import Array, Flags, Problem
from torchdns.layers import (
    CholeskyCovariance,
    Positive,
    StableTransition,
    StandardDeviations,
    Unconstrained,
)
from torchdns.numerics.internals import is_transformed

# The layers whose raw parameters follow the data and the maturities; and the own axes of each.
_LAYERS = {
    "decay": Positive,
    "mean": Unconstrained,
    "transition": StableTransition,
    "shock_cov": CholeskyCovariance,
    "noise_std": StandardDeviations,
}
_KINDS = list(_LAYERS.values())
_AXES = (2, 1, 0, 1, 2, 1, 1)
# What a system is built by. An instance that was given its own must have that run.
_METHODS = "_pose derive_inputs system dynamics curve shapes _decay_or".split()  # noqa: SIM905
_LAYER_METHODS = "raw forward transform factor cholesky moments stable_block variances".split()  # noqa: SIM905
_NOTHING = np.empty(0)


class ZeroForm(Form):
    """For zero yields."""

    #: The model's class, which sets this itself.
    definition: ClassVar[Any]

    def __init__(self, arrays: Sequence[Array]) -> None:
        from torchdns.kernels import default_layers

        observations, months, *raws = arrays
        self._raws, m, series = default_layers.Raws(*raws), max(map(len, raws)), months.shape[1]
        design, self._design_slopes = _loadings(raws[0], months[0], m)
        (A, Q, P0), (c, x0) = np.zeros((3, m, 1, 3, 3)), np.zeros((2, m, 1, 3))
        d, h = np.zeros((1, 1, series)), np.zeros((m, 1, series))
        self.problem = self._linear = Problem(observations, A, c, Q, design, d, h, x0, P0)
        self._matrices = np.zeros((m, default_layers.MATRICES, 3, 3))
        default_layers.build(self._raws, self.problem, self._matrices)

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return {"observation_intercept"} if needed[0] else {"observations", "observation_intercept"}

    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        return self._to_raws(gradient, _inner(gradient.design, self._design_slopes))

    def _to_raws(self, gradient: Problem, d_decay: Array) -> list[Array]:
        from torchdns.kernels import default_layers

        others = [np.empty((len(self._matrices), *raw.shape[1:])) for raw in self._raws[1:]]
        found = default_layers.Raws(d_decay, *others)
        default_layers.backward(self._raws, self._linear, self._matrices, gradient, found)
        return [gradient.observations, _NOTHING, *found]

    @staticmethod
    def states(tensors: Sequence[Tensor]) -> int:
        return 3

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        return cls._model_at(tensors[1], tensors[2:]).system()

    @classmethod
    def _model_at(cls, months: Tensor, raws: Sequence[Tensor]) -> Any:
        model = cls.definition(range(len(months)), batch_shape=raws[0].shape).to(months)
        model.maturities = months
        for name, raw in zip(_LAYERS, raws, strict=True):
            del model.constrained[name].raw
            model.constrained[name].raw = raw
        return model


class ParForm(ZeroForm):
    """For par yields. A last tensor holds `coupons`, `iterated` and `max_passes`.

    Its problem is the tangents at the extended filter's fixed point, or NaN where there is none.
    """

    # A trial point may overflow. Its likelihood is then NaN, as in torch, and needs no warning.
    @np.errstate(all="ignore")
    def __init__(self, arrays: Sequence[Array]) -> None:
        from torchdns.kernels.fixed_point import FixedPoint
        from torchdns.kernels.par_yields import ParYields
        from torchdns.kernels.runner import FilterRun

        super().__init__(arrays[:-1])
        coupons, iterated, max_passes = map(int, arrays[-1][0])
        payments, accruals, last = coupon_schedule(tuple(arrays[1][0].tolist()), coupons)
        members, months = max(map(len, arrays)), np.array(payments)
        loadings = _loadings(arrays[2], np.where(months > INSTANT, months, 0), members)
        exposures, self._exposure_slopes = (own[:, 0] * months[:, None] / -1200 for own in loadings)

        def expand(going: Flags, first: int) -> Any:
            bonds = ParYields(accruals / 100, last, exposures[going], path[going, first:])
            return bonds.local, np.flatnonzero(going)

        # The zero curve gives the first path. From then on the bend is the whole measurement.
        path = FilterRun(self._linear, members, threads=1).means()
        bare = self._linear._replace(design=np.zeros_like(self._linear.design[:1]))
        self._fixed_point = FixedPoint(bare, path, bool(iterated))
        self._fixed_point.find(expand, max_passes)
        self._bonds = ParYields(accruals / 100, last, exposures, path)
        self.problem = self._linear._replace(
            design=self._bonds.local.slopes.swapaxes(1, 3).copy(),
            observation_intercept=self._bonds.intercepts().mT.copy(),
        )

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return set()

    @np.errstate(all="ignore")
    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        tangents = gradient.observation_intercept.mT.copy(), gradient.design.swapaxes(1, 3).copy()
        self._fixed_point.backward(self._bonds.local.curvatures, *tangents, gradient)
        d_decay = _inner(self._bonds.backward(*tangents), self._exposure_slopes)
        return [*self._to_raws(gradient, d_decay), _NOTHING]

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        model = cls._model_at(tensors[1], tensors[2:-1])
        model.quotes, model.hyperparameters["maturities"] = "par", tensors[1].tolist()
        model.coupons, model.iterated, model.max_passes = tensors[-1].tolist()
        return linearize(model._whole_system({}), tensors[0], "auto", strict=False)


def stated(model: Any, observations: Any) -> Stated | None:
    """The problem of a `ZeroForm.definition`, unless the model or the call is out of the usual."""
    if type(model) is not ZeroForm.definition or not isinstance(observations, Tensor):
        return None
    # Torch's own tables, since its attribute lookups would take as long as the kernel.
    named, months = model._modules["constrained"]._modules, model._buffers["maturities"]
    layers = [named.get(name) for name in _LAYERS]
    usable = (
        [type(layer) for layer in layers] == _KINDS
        and len(named) == len(layers)
        and not (model.walks or model.batch_shape or layers[2]._stores_value)
        and _overrides_none([model], _METHODS)
        and _overrides_none(layers, _LAYER_METHODS)
        and observations.ndim > 1
        and observations.shape[-1] == months.shape[0]
        and observations.numel() > 0
        and observations.is_cpu
        and months.is_cpu
        and not (months.requires_grad or is_transformed())
        and choose_backend(model.backend, months) == "fused"
    )
    if not usable:
        return None
    tensors = [observations.to(months.dtype), months, *[own._parameters["raw"] for own in layers]]
    if model.quotes == "zero":
        return Stated("ZeroForm", tensors, _AXES)
    require_count("max_passes", model.max_passes)
    settings = torch.tensor([model.coupons, int(model.iterated), model.max_passes], device="cpu")
    return Stated("ParForm", [*tensors, settings], (*_AXES, 1))


def _overrides_none(modules: Sequence[Any], names: Sequence[str]) -> bool:
    return not [name for module in modules for name in names if name in module.__dict__]


def _loadings(log_decay: Array, months: Array, members: int) -> tuple[Array, Array]:
    from torchdns.kernels.default_layers import loadings

    design, slopes = np.empty((2, members, 1, len(months), 3))
    loadings(log_decay, months, design, slopes)
    return design, slopes


def _inner(left: Array, right: Array) -> Array:
    """The sum of each member's products."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))
