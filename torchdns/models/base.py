"""What all yield-curve models share: factors that follow a VAR(1), an affine curve, and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdns import limits
from torchdns.curves.bonds import BONDS, PAYMENTS
from torchdns.curves.maturities import as_maturities, maturity_labels
from torchdns.errors import (
    InputError,
    require_count,
    require_length,
    require_within,
)
from torchdns.kalman import Paths, StateSpace
from torchdns.kalman.backends import Backend
from torchdns.kalman.calls import Posed
from torchdns.kalman.horizons import Horizon, dates_in
from torchdns.kalman.system import common_batch
from torchdns.models.parts.explaining import Explaining
from torchdns.models.parts.noise import NOISE_NAMES, NoiseKind, make_noise
from torchdns.models.parts.pricing import SHARED_INPUTS as SHARED_INPUTS
from torchdns.models.parts.pricing import Curve as Curve
from torchdns.models.parts.pricing import Quotes
from torchdns.models.parts.settings import (
    QUOTE_DEFAULTS,
    check_assignment,
    checked_quote_setting,
    is_ours,
    with_class_defaults,
)
from torchdns.numerics import Array
from torchdns.numerics.linalg import concatenate, intercept_for
from torchdns.numerics.regressions import typical_move
from torchdns.numerics.tensors import as_rows, as_tensor, refuse_infinities, values_can_be_checked
from torchdns.pieces import piece

#: The models by the name that the command line and saved files use.
MODELS: dict[str, type["YieldCurveModel"]] = {}


class Dynamics(NamedTuple):
    """`f_t - mean = transition (f_{t-1} - mean) + N(0, shock_cov)`, from `N(mean, initial_cov)`.

    Without `initial_cov` the start is the stationary one.
    """

    transition: Tensor
    shock_cov: Tensor
    mean: Tensor
    initial_cov: Tensor | None = None


@dataclass(frozen=True)
class CurvePaths(Paths):
    """Paths with views of their `yields`, without macro series, and `factors`, without noise."""

    yields: Tensor
    factors: Tensor


class YieldCurveModel(Explaining):
    """The base of the yield-curve models. A subclass writes `dynamics`, `curve` and `initialize`.

    With `class Mine(YieldCurveModel, name="mine")` it is known by that name to saved files, and
    the command line offers its arguments, with the help that its docstring gives them.

    The first states are the factors; AR(1) noise adds a state per maturity after them.

    Every call takes these inputs, each `(..., dates, width)`; a width of 1 applies to all:

    - `mean_shift`, per factor: added to the factors' mean.
    - `yield_shift`, per maturity: added to the curve.
    - `shock_scale`, per factor: multiplies the shocks that lead into each date.
    - `noise_scale`, per maturity: multiplies the noise, or its innovations.

    With the inputs `bonds` and `payments` of a `BondPanel`, the data are that panel's yields.

    Args:
        maturities: In months, in the order of the data's columns.
        factor_names: One name per factor.
        noise: "diagonal" (a `noise_std` per maturity), "common" (one for all), "full" (`noise_cov`)
            or "ar1" (`noise_std` and `noise_roots`).
        backend: See `KalmanFilter`.
        white_noise_std: A fixed white noise on top of AR(1) noise, in percent.
        batch_shape: Leading axes of every parameter, for many models in one call.
        quotes: Whether the data are "zero" or "par" yields. The factors are the zero curve's.
        coupons: The coupons a year of par yields.
        iterated: For a nonlinear curve: the iterated extended filter, or else the plain one.
    """

    #: The covariates that the model takes from a panel.
    covariate_names: tuple[str, ...] = ()
    #: The years between dates, for a model in continuous time.
    dt: float | None = None
    #: Whether the factors revert to one mean, which a sample must be long enough to show.
    has_fixed_mean: bool = True
    #: Whether the factors are a diffusion, whose speed is the parameter `mean_reversion`.
    in_continuous_time: bool = False
    #: Whether the parameters suit every curve. It then has `with_maturities`, and can be pooled.
    fits_any_curve: bool = False
    #: Which of "two-step", "em" and "gibbs" know its equations. The last two rely on every one of
    #: those, so a subclass has them only if it names them again.
    special_methods: tuple[str, ...] = ()
    _names_to_guard: tuple[str, ...] = NOISE_NAMES
    _inputs_of_the_past = (BONDS, PAYMENTS)

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        if is_ours(cls) and "__init__" in vars(cls):
            cls.__init__ = with_class_defaults(cls.__init__)  # type: ignore[method-assign]
        super().__init_subclass__(**options)
        if "special_methods" not in vars(cls):
            cls.special_methods = tuple({"two-step"}.intersection(cls.special_methods))
        if name is None:
            return
        # A notebook may define its own model again.
        if (other := MODELS.get(name, cls)).__module__ != cls.__module__:
            raise InputError(f"name={name!r} is taken by {other.__name__}; choose another")
        MODELS[name] = cls

    @with_class_defaults
    def __init__(
        self,
        maturities: Any,
        factor_names: Sequence[str],
        *,
        noise: NoiseKind = "diagonal",
        backend: Backend = "auto",
        white_noise_std: float = 0.0,
        batch_shape: Sequence[int] = (),
        quotes: Quotes = "zero",
        coupons: int = 2,
        iterated: bool = True,
    ) -> None:
        super().__init__(backend)
        require_length("maturities", maturities, limits.MATURITIES)
        months = as_maturities(maturities).detach().cpu().clone()
        if not hasattr(batch_shape, "__iter__"):
            raise InputError(f"batch_shape must be a tuple, such as (4,); got {batch_shape!r}")
        for size in batch_shape:
            require_count("each size in batch_shape", size)
        require_within("the product of batch_shape", math.prod(map(int, batch_shape)), limits.BATCH)
        self.register_buffer("maturities", months)
        self.factor_names = tuple(factor_names)
        self.maturity_labels = tuple(maturity_labels(months))
        self.batch_shape = tuple(int(size) for size in batch_shape)
        self.noise = noise
        self._noise = make_noise(noise, white_noise_std)
        self.constrained.update(self._noise.layers(self.maturity_labels, self.batch_shape))
        self.hyperparameters = {
            "maturities": months.tolist(),
            "noise": noise,
            "white_noise_std": float(white_noise_std),
            "batch_shape": list(self.batch_shape),
        }
        self.quotes, self.coupons, self.iterated = quotes, coupons, iterated

    # What a subclass writes.

    def dynamics(self) -> Dynamics:
        """The factors' law of motion over one date."""
        raise NotImplementedError(f"{type(self).__name__} must define dynamics()")

    def arrange(
        self, yields: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """A panel's yields and covariates, as the data and the inputs of a call."""
        return yields, {} if covariates is None else {"covariates": covariates}

    def _adopt_step(self, dt: float) -> None:
        """Take a panel's years between dates, if the model needs them and was not told."""

    def _has_step(self, dt: float) -> bool:
        """Whether the model suits dates that are `dt` years apart."""
        return self.dt is None or math.isclose(self.dt, dt, rel_tol=0.06)

    def _dates_in(self, horizon: Horizon) -> int:
        return dates_in(horizon, self.dt)

    def _why_no_premia(self) -> str | None:
        """What keeps the model from expecting short rates far ahead, if anything does."""
        return None if self.has_fixed_mean else f"{type(self).__name__} reverts to no fixed mean"

    def _mean_short_rates(self, linear: Tensor, loadings: Tensor, fading: Tensor) -> Tensor:
        """The short rate's means ahead, given those of the linear curve's. See `expectations`."""
        return linear

    def simulate(
        self, observations: Any, horizon: Horizon, paths: int = 10_000, **options: Any
    ) -> CurvePaths:
        """As `KalmanFilter.simulate`; the result also has `yields` and `factors`."""
        drawn = super().simulate(observations, horizon, paths, **options)
        yields = drawn.observations[..., : len(self.maturities)]
        factors = drawn.states[..., : len(self.factor_names)]
        return CurvePaths(drawn.observations, drawn.states, yields, factors)

    # The system.

    def system(
        self,
        mean_shift: Tensor | None = None,
        yield_shift: Tensor | None = None,
        shock_scale: Tensor | None = None,
        noise_scale: Tensor | None = None,
        **curve_inputs: Tensor,
    ) -> StateSpace:
        if self.batch_shape:
            given = mean_shift, yield_shift, shock_scale, noise_scale, *curve_inputs.values()
            common_batch(
                [self.batch_shape, *(rows.shape[:-2] for rows in given if rows is not None)]
            )
        A, Q, mean, initial_cov = self.dynamics()
        bonds, payments = curve_inputs.pop(BONDS, None), curve_inputs.pop(PAYMENTS, None)
        if bonds is None and payments is None:
            loadings, offset = self._curve_by_date(self.maturities, curve_inputs)
        else:
            loadings, offset = self._curve_at_durations(bonds, payments, curve_inputs)
        series, factors = loadings.shape[-2:]
        by_date = bool(curve_inputs) or bonds is not None
        varying = {"design"} if by_date else set()
        if offset is not None and by_date:
            varying.add("observation_intercept")

        if yield_shift is not None:
            shift = widened("yield_shift", yield_shift, series)
            if offset is not None:
                shift = shift + (offset if by_date else offset.unsqueeze(-2))
            offset = shift
            varying.add("observation_intercept")
        if mean_shift is None:
            intercept = intercept_for(A, mean)
        else:
            means = mean.unsqueeze(-2) + widened("mean_shift", mean_shift, factors)
            before = concatenate([means[..., :1, :], means[..., :-1, :]], -2)
            intercept, mean = means - before @ A.mT, means[..., 0, :]
            varying.add("state_intercept")
        if shock_scale is not None:
            if initial_cov is None:
                initial_cov = StateSpace(transition=A, shock_cov=Q, design=A).initial_cov
            Q = scaled(Q.unsqueeze(-3), widened("shock_scale", shock_scale, factors))
            varying.add("shock_cov")
        if noise_scale is not None:
            noise_scale = widened("noise_scale", noise_scale, series)
        noise = self._noise.fields(self.constrained, noise_scale, series)

        system = StateSpace(
            transition=A,
            state_intercept=intercept,
            shock_cov=Q,
            design=loadings,
            observation_intercept=offset,
            initial_mean=mean,
            initial_cov=initial_cov,
            time_varying=varying if noise_scale is None else varying | noise.keys(),
            **noise,
        )
        return self._noise.extend(system, self.constrained, noise_scale)

    def _pose(self, observations: Any, *args: Any, **options: Any) -> Posed:
        columns = tuple(map(str, getattr(observations, "columns", ())))
        if columns and columns != self.series_names and set(columns) == set(self.series_names):
            raise InputError(
                f"the data's columns must be in the order {' '.join(self.series_names)}"
            )
        return super()._pose(observations, *args, **options)

    @property
    def state_names(self) -> tuple[str, ...]:
        extra = self.maturity_labels if self.noise == "ar1" else ()
        return (*self.factor_names, *(f"noise {label}" for label in extra))

    @property
    def noise_persists(self) -> bool:
        """Whether a date's noise carries on, so that only one-step errors show the fit."""
        return self.noise == "ar1"

    @property
    def _like(self) -> Tensor:
        return self._buffers["maturities"]  # type: ignore[return-value]

    # Help for starts.

    def _data_for_start(self, observations: Any) -> Array:
        """The data as one checked `(dates, series)` array. A batch is laid end to end."""
        refuse_infinities(values := as_tensor(observations, "the data"))
        data = values.numpy(force=True)
        series = len(self.series_names)
        if data.ndim < 2 or data.shape[-1] != series:
            raise InputError(f"the data must have shape (..., dates, {series}), got {data.shape}")
        return end_to_end(data)

    def _start_noise(self, residuals: Array, yields: Array) -> None:
        """Start the noise from the residuals of a first fit to `yields`."""
        self.assign_unless_frozen(**self._noise.start(residuals, 0.01 * typical_move(yields)))

    def __getattr__(self, name: str) -> Any:
        if name == "noise_std" and self.__dict__.get("noise") == "full":
            return self.noise_cov.diagonal(dim1=-2, dim2=-1).sqrt()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Else torch would keep the value as a new attribute, and the model would not change.
        if name in self._names_to_guard and name not in self.constrained:
            raise InputError(f"cannot assign {name}: this model has {', '.join(self.constrained)}")
        if "hyperparameters" not in vars(self):
            super().__setattr__(name, value)
        elif name == "maturities" and name in self._buffers:
            self._move_maturities(value)
        elif name in QUOTE_DEFAULTS:
            self.hyperparameters[name] = value = checked_quote_setting(name, value)
            # Left out at their defaults, so that a subclass need not take them to be rebuilt.
            if value == QUOTE_DEFAULTS[name]:
                del self.hyperparameters[name]
            super().__setattr__(name, value)
        else:
            check_assignment(self, name, value)
            super().__setattr__(name, value)

    def _move_maturities(self, value: Any) -> None:
        """Take other maturities, with their labels."""
        months = value if isinstance(value, Tensor) else as_maturities(value, self._like)
        super().__setattr__("maturities", months)
        before = list(self.maturity_labels)
        if months.shape != (len(before),) and not is_ours(type(self).__init__):
            return  # A subclass that drops some is rebuilt from all that it was given.
        if months.ndim == 1 and values_can_be_checked(months):
            self.hyperparameters["maturities"] = months.tolist()
            self.maturity_labels = tuple(maturity_labels(months))
            for layer in self.constrained.values():
                layer.labels = [
                    list(self.maturity_labels) if axis == before else axis for axis in layer.labels
                ]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        saved, own = state.get(f"{prefix}maturities"), self.hyperparameters["maturities"]
        if (
            saved is not None
            and not saved.is_meta
            and len(saved) == len(own)
            and not np.allclose(saved.tolist(), own, rtol=1e-6)
        ):
            raise InputError(f"the state is for the maturities {saved.tolist()}, not {own}")
        super()._load_from_state_dict(state, prefix, *args)

    def _series(self, state: Any, inputs: dict[str, Any]) -> int:
        if self.fits_any_curve and inputs.get("maturities") is not None:
            return as_rows(inputs["maturities"], "maturities", self._like).shape[-1]
        return len(self.series_names)


def end_to_end(batch: Array) -> Array:
    """The members of a batch one after another, with an empty row so that no lag spans two."""
    if batch.ndim == 2:
        return batch
    members = batch.reshape(-1, *batch.shape[-2:])
    padded = np.pad(members, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, batch.shape[-1])


@piece(2, 1)
def scaled(covariance: Tensor, scale: Tensor) -> Tensor:
    """The covariance of variables that are each multiplied by their scale."""
    return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)


def widened(name: str, rows: Tensor, width: int) -> Tensor:
    if rows.shape[-1] not in (1, width):
        raise InputError(f"{name} must have 1 or {width} columns, got shape {tuple(rows.shape)}")
    return rows if rows.shape[-1] == width else rows.expand(*rows.shape[:-1], width)
