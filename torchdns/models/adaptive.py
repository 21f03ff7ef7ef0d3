"""A forecaster that starts at today's quotes, and whose risk follows the market's."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import as_maturities, maturity_labels
from torchdns.errors import InputError, require_choice, require_count, require_positive
from torchdns.kalman import FilterState, Forecast, Marginals, StateSpace
from torchdns.kalman.backends import Backend, run_filter
from torchdns.kalman.calls import Posed, in_full_precision
from torchdns.kalman.horizons import Horizon, dates_in
from torchdns.kalman.module import has_own_measurement
from torchdns.layers import Positive, Roots
from torchdns.models.base import (
    SHARED_INPUTS,
    Curve,
    CurvePaths,
    Dynamics,
    YieldCurveModel,
    scaled,
    widened,
)
from torchdns.models.factor_curve import SLOPE_SIGN
from torchdns.models.parts.future import DEGREES_OF_FREEDOM, Future, floor_under
from torchdns.models.parts.market import memory_by_date, read_market, with_new_fields
from torchdns.models.parts.market_rules import LEAST_DATES, Market, Rules
from torchdns.models.parts.motion import (
    adaptive_loadings,
    fields_by_date,
    motion_over_a_step,
    on_factors,
    unknown_cov,
    with_drift,
)
from torchdns.models.parts.noise import NOISE_NAMES, neighbourly
from torchdns.models.parts.safeguards import LowerBound, Safeguards
from torchdns.models.parts.spikes import lone_spikes
from torchdns.numerics.memory import require_memory
from torchdns.numerics.random import Seed
from torchdns.numerics.tensors import values_can_be_checked

#: The centre of the prior. Its standard deviation is in logarithms, and for the weight in logits.
PRIOR = {
    "drift_half_life": 2.0,
    "drift_variance": 0.06,
    "momentum": 0.11,
    "anticipation": 0.2,
    "slope_reversion": 0.005,
    "fast_weight": 0.7,
}
PRIOR_STD = 0.2
# Fewer than these cannot shift the usual move, and so are guarded against.
_FEW_SPIKES = 5


class AdaptiveNelsonSiegel(YieldCurveModel, name="adaptive"):
    """The model to forecast with: a random walk from today's quotes, nudged by what is predictable.

    ```
    y_t = y_{t-1} + Z (f_t - f_{t-1}) + ε_t               Z: Nelson-Siegel's, at a decay λ of 0.04
    dL = slope_reversion · S̃ dt + η                       S̃, C̃: less their trailing means
    dS = (g + anticipation · λ (C̃ - S̃)) dt + η
    dC = -anticipation · λ C̃ dt + η
    dg = -g ln 2 / drift_half_life dt + momentum · (η at two years) + ζ
    ```

    Time is in months. The covariance of `η` and the variances of `ε` are those of past changes,
    with `fast_weight` on a half-life of 3 months and the rest on 24. The variance of `ζ` is
    `drift_variance` times the shortest maturity's. No parameter has the unit of the yields, and a
    tight prior holds all six near values that serve most markets.

    The likelihood is normal, except that a jump brings its own variance. Its first 12 dates, which
    teach the volatility, say nothing of the parameters. Forecasts and paths are Student's t with
    5 degrees of freedom, passed through a soft floor.

    The inputs `mean_shift` and `yield_shift` are added to a date's expected factors and yields.
    The input `maturities` gives each member of a batch its own; only its first row is read.

    Args:
        maturities: In months, in the order of the data's columns.
        dt: The years between dates; by default those of the first panel that it is fitted to.
        backend: "auto", "reference", "fused" or "scan".
        batch_shape: Leading axes of every parameter.
        lower_bound: Of the soft floor, in percent. "auto" is half a point under the lower of 0
            and the lowest yield so far. None suits real yields and spreads.
        largest_move: The most that one date counts for, in usual moves. None sets no limit.
        reversion_time: Beyond a year the curve reverts, with this time constant in months, to its
            usual shape at today's long yield. With None its variance grows for ever.
        smoothness: The distance, in logarithms of maturity, over which future noise is correlated.
            With None a scenario leaves a kink at each given maturity.
    """

    least_dates = LEAST_DATES
    default_starts = 1
    has_fixed_mean = False
    fits_any_curve = True
    forecast_advice = ""
    captions: ClassVar[Mapping[str, str]] = {
        "factors": SLOPE_SIGN,
        "parameters": "Times are in months.",
    }
    _names_to_guard = (*NOISE_NAMES, "decay", "mean", "transition", "shock_cov")
    _kept_in_state = Safeguards._fields
    _inputs_of_the_day = ("jump_covariances", "jump_variances")

    def __init__(
        self,
        maturities: Any,
        dt: float | None = None,
        backend: Backend = "auto",
        *,
        batch_shape: Sequence[int] = (),
        lower_bound: LowerBound = "auto",
        largest_move: float | None = 6.0,
        reversion_time: float | None = 96.0,
        smoothness: float | None = 0.2,
    ) -> None:
        names = ("level", "slope", "curvature", "drift")
        super().__init__(maturities, names, backend=backend, batch_shape=batch_shape)
        # The noise is read from the data.
        del self.constrained["noise_std"]
        del self.hyperparameters["noise"], self.hyperparameters["white_noise_std"]
        self._keep(Safeguards(lower_bound, largest_move, reversion_time, smoothness))
        if dt is not None:
            self.dt = self.hyperparameters["dt"] = require_positive("dt", dt)
        for name, centre in PRIOR.items():
            self.constrained[name] = (
                Roots(centre, 0, batch_shape=batch_shape)
                if name == "fast_weight"
                else Positive(centre, batch_shape=batch_shape)
            )
        self._centres = {name: self.constrained[name].raw.mean().item() for name in PRIOR}

    def with_maturities(self, maturities: Any) -> Self:
        """A copy with the same parameters and time step, for another curve."""
        other, months = copy.deepcopy(self), as_maturities(maturities).detach().cpu()
        other.maturities = months.to(self._like, copy=True)
        other.maturity_labels = tuple(maturity_labels(months))
        other.hyperparameters["maturities"] = months.tolist()
        return other

    def _adopt_step(self, dt: float) -> None:
        if self.dt is None:
            self.dt = self.hyperparameters["dt"] = require_positive("dt", dt)

    def _keep(self, safeguards: Safeguards) -> None:
        self.hyperparameters.update(safeguards.checked()._asdict())

    @property
    def _safeguards(self) -> Safeguards:
        return Safeguards(*[self.hyperparameters.get(name) for name in Safeguards._fields])

    def __getattr__(self, name: str) -> Any:
        if name in Safeguards._fields:
            return self.hyperparameters.get(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Safeguards._fields:
            self._keep(self._safeguards._replace(**{name: value}))
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._keep(self._safeguards)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.dt or 0.0, *self._safeguards.as_numbers()], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        dt, *numbers = state.reshape(-1).tolist()
        if dt:
            self._adopt_step(dt)
            if not self._has_step(dt):
                raise InputError(f"the state is for dt={dt:.6g}, not {self.dt:.6g}")
        self._keep(Safeguards.from_numbers(numbers))

    @property
    def noise_persists(self) -> bool:
        return True

    def initialize(self, observations: Any, **inputs: Any) -> None:
        """The centre of the prior, whatever the data."""
        self.assign_unless_frozen(**PRIOR)

    def penalty(self) -> Tensor:
        """The negative log of the prior's density, less its constant."""
        distances = [self.constrained[name].raw - at for name, at in self._centres.items()]
        return torch.stack(distances).square().sum(0) / (2 * PRIOR_STD**2)

    def concerns_with(self, observations: Tensor) -> list[str]:
        notes, last = super().concerns_with(observations), observations[-1]
        if isinstance(bound := self._safeguards.lower_bound, float) and (last < bound).any():
            notes.append(
                f"the last date has yields under lower_bound={bound:g}, and forecasts will hardly "
                "let those fall further; lower it, or use 'auto'"
            )
        spikes = lone_spikes(observations, self._step())
        for label, count in zip(self.maturity_labels, spikes, strict=True):
            if count >= _FEW_SPIKES:
                notes.append(
                    f"{label} alone jumped back and forth {count} times in the last two years; so "
                    "many may pass for volatility, so mend them if they are bad cells"
                )
        return notes

    # The system.

    def curve(self, maturities: Tensor) -> Curve:
        return Curve(adaptive_loadings(maturities))

    def dynamics(self) -> Dynamics:
        """The motion about the trailing mean, where all the market's variances are 1."""
        unit = torch.eye(3, dtype=self._like.dtype, device=self._like.device)
        A, news, own, _ = motion_over_a_step(self._values(), step=self._step())
        return Dynamics(A, with_drift(news, own, unit), self._like.new_zeros(4))

    def derive_inputs(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        for name in inputs:
            require_choice("input", name, (*SHARED_INPUTS, "maturities"))
        loadings = self._design(inputs.get("maturities"))[..., :3]
        if (columns := observations.shape[-1]) != loadings.shape[-2]:
            raise InputError(f"the data must have {loadings.shape[-2]} columns, got {columns}")
        if observations.numel() == 0:
            raise InputError(f"the data are empty: their shape is {tuple(observations.shape)}")
        market, memory = read_market(observations, loadings, self._rules(), memory)
        return {**inputs, **market._asdict()}, memory

    def _memory_by_date(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> Tensor:
        loadings = self._design(inputs.get("maturities"))[..., :3]
        return memory_by_date(observations, loadings, self._rules(), memory)

    def _rules(self) -> Rules:
        _, largest, time, _ = self._safeguards
        return Rules(self._step(), largest**-2 if largest else 0.0, 1 / time if time else 0.0)

    def system(
        self,
        mean_shift: Tensor | None = None,
        yield_shift: Tensor | None = None,
        shock_scale: Tensor | None = None,
        noise_scale: Tensor | None = None,
        maturities: Tensor | None = None,
        **past: Tensor,
    ) -> StateSpace:
        if not past:
            raise InputError("this model's system depends on the data: call the model on them")
        market = Market(**past)
        motion = motion_over_a_step(self._values().unsqueeze(-2), step=self._step())
        A, intercept, Q, noise = fields_by_date(*motion, *market)
        offset, series = market.last_residuals, noise.shape[-1]
        if mean_shift is not None:
            intercept = intercept + widened("mean_shift", mean_shift, 4)
        if yield_shift is not None:
            offset = offset + widened("yield_shift", yield_shift, series)
        if shock_scale is not None:
            Q = scaled(Q, widened("shock_scale", shock_scale, 4))
        if noise_scale is not None:
            noise = noise * widened("noise_scale", noise_scale, series).square()
        by_date: dict[str, Any] = {
            "transition": A,
            "state_intercept": intercept,
            "shock_cov": Q,
            "observation_intercept": offset,
            "noise_var": noise,
        }
        return StateSpace(
            design=self._design(maturities),
            initial_mean=A.new_zeros(4),
            initial_cov=unknown_cov(A),
            time_varying=by_date,
            **by_date,
        )

    def _predict(self, posed: Posed, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
        # A jump's own variance is known only once it has happened.
        means, covs = super()._predict(posed, means, covs)
        jumps = on_factors(posed.inputs["jump_covariances"])
        if (scale := posed.inputs.get("shock_scale")) is not None:
            jumps = scaled(jumps, widened("shock_scale", scale, 4))
        return means, covs - jumps[..., posed.first :, :, :]

    def _maturities_of(self, maturities: Tensor | None) -> Tensor:
        return self.maturities if maturities is None else maturities[..., 0, :]

    def _design(self, maturities: Tensor | None) -> Tensor:
        return self.curve(self._maturities_of(maturities)).loadings

    def _step(self) -> float:
        """The months between dates."""
        return 12 * (self.dt or 1 / 12)

    def _dates_in(self, horizon: Horizon) -> int:
        return dates_in(horizon, self._step() / 12)

    def _values(self) -> Tensor:
        """The parameters side by side, in the order of `PRIOR`."""
        return torch.stack([self.constrained[name]() for name in PRIOR], -1)

    # The future.

    def _pose(
        self, observations: Any, state: FilterState | None, inputs: dict[str, Any], horizon: int = 0
    ) -> Posed:
        if isinstance(state, FilterState) and "ready" in state.inputs:
            state = replace(state, inputs=with_new_fields(state.inputs))
        return super()._pose(observations, state, inputs, horizon)

    def _marginals(self, posed: Posed, rows: list[int], means: Tensor, covs: Tensor) -> Marginals:
        self._refuse_a_measurement()
        return replace(
            super()._marginals(posed, rows, means, covs),
            degrees_of_freedom=DEGREES_OF_FREEDOM,
            floor=floor_under(*_today_and_lowest(posed), self._safeguards.lower_bound),
            unknown=posed.inputs["ready"][..., -1:, :] == 0,
        )

    @in_full_precision
    def forecast(
        self,
        observations: Any,
        horizon: Horizon,
        *,
        given: Any = None,
        state: FilterState | None = None,
        **inputs: Any,
    ) -> Forecast:
        """As `KalmanFilter.forecast`. A scenario moves the yields, but not the volatility."""
        horizon = self._dates_in(horizon)
        future = self._future(observations, horizon, state, inputs)
        return future.law(self.backend) if given is None else future.scenario(given)

    @in_full_precision
    def simulate(
        self,
        observations: Any,
        horizon: Horizon,
        paths: int = 10_000,
        *,
        seed: Seed = None,
        state: FilterState | None = None,
        **inputs: Any,
    ) -> CurvePaths:
        """As `KalmanFilter.simulate`. Each path draws its own multiple of today's volatility."""
        horizon = self._dates_in(horizon)
        require_count("paths", paths, maximum=limits.PATHS)
        require_memory(f"{paths:,} paths", (paths, horizon, len(self.maturities)), self._like, 3)
        yields, factors = self._future(observations, horizon, state, inputs).paths(paths, seed)
        return CurvePaths(yields, factors, yields, factors)

    def _refuse_a_measurement(self) -> None:
        if has_own_measurement(self):
            raise InputError(
                f"the adaptive model's forecasts start from the last quotes, and cannot follow the "
                f"measurement of {type(self).__name__}; subclass DynamicNelsonSiegel for that"
            )

    def _future(
        self, observations: Any, horizon: int, state: FilterState | None, inputs: dict[str, Any]
    ) -> Future:
        self._refuse_a_measurement()
        system, y, _, inputs, _ = posed = self._pose(observations, state, inputs, horizon)
        ready = inputs["ready"][..., -1, :]
        if values_can_be_checked(ready) and not ready.all():
            raise InputError(
                f"too few dates: a forecast needs {LEAST_DATES} dates with quotes before it, "
                "to learn the volatility from"
            )
        to_first = slice(y.shape[-2] - horizon + 1)
        _, means, covs = run_filter(system.cut(to_first), y[..., to_first, :], self.backend)
        ahead = system.cut(slice(-horizon, None)).replace(
            initial_mean=means[..., -1, :], initial_cov=covs[..., -1, :, :]
        )
        today, lowest = _today_and_lowest(posed)
        bound, _, _, smoothness = self._safeguards
        months = self._maturities_of(inputs.get("maturities"))
        correlations = neighbourly(months, smoothness or 0.0)
        return Future(ahead, y[..., -horizon:, :], correlations, today, lowest, bound)


def _today_and_lowest(posed: Posed) -> tuple[Tensor, Tensor]:
    """For a call that looks ahead: its last curve, and the lower of 0 and all yields up to it."""
    factors, residuals, lowest = (
        posed.inputs[name][..., -1:, :] for name in ("last_factors", "last_residuals", "lowest")
    )
    today = factors @ posed.system.design[..., :3].mT + residuals
    if (months := posed.inputs.get("maturities")) is not None:
        # Unquoted columns at 0 fill out a batch's shorter curves, and must not lower their floors.
        is_filler = (months[..., :1, :] == 0) & (residuals == 0)
        today = torch.where(is_filler, today[..., :1], today)
    return today, lowest
