"""The default model's forms, for zero and for par yields, and the test of whether one applies."""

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
from torchdns.kernels.arrays import Array, Problem
from torchdns.layers import (
    CholeskyCovariance,
    Positive,
    StableTransition,
    StandardDeviations,
    Unconstrained,
)
from torchdns.models.fused.tangents import Tangents
from torchdns.numerics.internals import is_transformed

# What a system is built by. A model or a layer whose own were replaced must have those run.
_METHODS = """_pose derive_inputs system dynamics curve shapes _decay_or _bend _zero_bend
    _shortfalls forward transform factor cholesky moments stable_block variances
    """.split()  # noqa: SIM905
_AS_DEFINED: dict[type, dict[str, Any]] = {}
#: The gradient of an array that has none.
NOTHING = np.empty(0)


class ZeroForm(Form):
    """Its tensors are the data, the maturities, the raws of `layers`, and any `settings`."""

    #: The model's class.
    definition: ClassVar[Any]
    layers: ClassVar[dict[str, type]] = {
        "decay": Positive,
        "mean": Unconstrained,
        "transition": StableTransition,
        "shock_cov": CholeskyCovariance,
        "noise_std": StandardDeviations,
    }
    settings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def serve(cls, definition: type) -> None:
        """Stand in for this class of models, as it and its layers are now."""
        cls.definition = definition
        for kind in (definition, *cls.layers.values()):
            _AS_DEFINED[kind] = {own: getattr(kind, own) for own in _METHODS if hasattr(kind, own)}

    def __init__(self, arrays: Sequence[Array]) -> None:
        from torchdns.kernels import default_layers

        observations, months, *raws = arrays
        self._raws, m, series = default_layers.Raws(*raws), max(map(len, raws)), months.shape[1]
        design, self._design_slopes = loadings(raws[0], months[0], m)
        (A, Q, P0), (c, x0) = np.zeros((3, m, 1, 3, 3)), np.zeros((2, m, 1, 3))
        d, h = np.zeros((1, 1, series)), np.zeros((m, 1, series))
        self.problem = self._layers = Problem(observations, A, c, Q, design, d, h, x0, P0)
        self._matrices = np.zeros((m, default_layers.MATRICES, 3, 3))
        default_layers.build(self._raws, self.problem, self._matrices)

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return {"observation_intercept"} if needed[0] else {"observations", "observation_intercept"}

    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        return self._to_raws(gradient, inner(gradient.design, self._design_slopes))

    def _to_raws(self, gradient: Problem, d_decay: Array) -> list[Array]:
        from torchdns.kernels import default_layers

        others = [np.empty((len(self._matrices), *raw.shape[1:])) for raw in self._raws[1:]]
        found = default_layers.Raws(d_decay, *others)
        default_layers.backward(self._raws, self._layers, self._matrices, gradient, found)
        return [gradient.observations, NOTHING, *found]

    @staticmethod
    def states(tensors: Sequence[Tensor]) -> int:
        return 3

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        return cls._model_at(tensors).system()

    @classmethod
    def _model_at(cls, tensors: Sequence[Tensor]) -> Any:
        _, months, *raws = tensors
        model = cls.definition(range(len(months)), batch_shape=raws[0].shape).to(months)
        model.maturities = months
        for name, raw in zip(cls.layers, raws, strict=False):
            del model.constrained[name].raw
            model.constrained[name].raw = raw
        if cls.settings:
            model.hyperparameters["maturities"] = months.tolist()
            for name, value in zip(cls.settings, tensors[-1].tolist(), strict=False):
                setattr(model, name, type(getattr(model, name))(value))
        return model

    @staticmethod
    def _tangents_of(model: Any, observations: Tensor) -> StateSpace:
        return linearize(model._whole_system({}), observations, "auto", strict=False)


class ParForm(ZeroForm):
    settings = ("coupons", "iterated", "max_passes")

    # A trial point may overflow. Its likelihood is then NaN, as in torch, and needs no warning.
    @np.errstate(all="ignore")
    def __init__(self, arrays: Sequence[Array]) -> None:
        from torchdns.kernels.par_yields import ParYields

        super().__init__(arrays[:-1])
        coupons, *filtering = arrays[-1][0]
        payments, accruals, last = coupon_schedule(tuple(arrays[1][0].tolist()), int(coupons))
        members, months = max(map(len, arrays)), np.array(payments)
        both = loadings(arrays[2], np.where(months > INSTANT, months, 0), members)
        exposures, self._exposure_slopes = (own[:, 0] * months[:, None] / -1200 for own in both)

        def expand(chosen: Any, path: Array) -> ParYields:
            return ParYields(accruals / 100, last, exposures[chosen], path)

        self._tangents = Tangents(self._layers, members, expand, *filtering)
        self.problem = self._tangents.problem

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return set()

    @np.errstate(all="ignore")
    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        d_exposures = self._tangents.curve.backward(*self._tangents.pull_back(gradient))
        return [*self._to_raws(gradient, inner(d_exposures, self._exposure_slopes)), NOTHING]

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        model = cls._model_at(tensors)
        model.quotes = "par"
        return cls._tangents_of(model, tensors[0])


def stated(model: Any, observations: Any, own: type[ZeroForm], form: str) -> Stated | None:
    """The problem of `own.definition` in a form, unless the model or the call is unusual."""
    if type(model) is not own.definition or not isinstance(observations, Tensor):
        return None
    # Torch's own tables, since its attribute lookups would take as long as the kernel.
    named, months = model._modules["constrained"]._modules, model._buffers["maturities"]
    layers = [named.get(name) for name in own.layers]
    usable = (
        [type(layer) for layer in layers] == list(own.layers.values())
        and len(named) == len(layers)
        and not [layer for layer in layers if "raw" not in layer._parameters]
        and not (layers[2].walks or model.batch_shape or layers[2]._stores_value)
        and not _replaced([model, *layers])
        and not [name for name in own.settings if isinstance(getattr(model, name), Tensor)]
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
    raws = [layer._parameters["raw"] for layer in layers]
    tensors = [observations.to(months.dtype), months, *raws]
    if own.settings:
        require_count("max_passes", model.max_passes)
        values = [float(getattr(model, name)) for name in own.settings]
        tensors.append(torch.tensor(values, dtype=torch.float64, device="cpu"))
    return Stated(form, tensors, (2, *[tensor.ndim for tensor in tensors[1:]]))


def _replaced(modules: Sequence[Any]) -> list[str]:
    return [
        name
        for module in modules
        for name, method in _AS_DEFINED[type(module)].items()
        if name in module.__dict__ or getattr(type(module), name) is not method
    ]


def loadings(log_decay: Array, months: Array, members: int) -> tuple[Array, Array]:
    """`(members, 1, months, 3)`, and their slopes in the log of the decay."""
    from torchdns.kernels import default_layers

    design, slopes = np.empty((2, members, 1, len(months), 3))
    default_layers.loadings(log_decay, months, design, slopes)
    return design, slopes


def inner(left: Array, right: Array) -> Array:
    """The sum of each member's products."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))
