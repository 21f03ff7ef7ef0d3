"""Shadow-rate Nelson-Siegel (Krippner 2013; Christensen and Rudebusch 2015)."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.bends import expected_excess, floor_bend
from torchdns.curves.shadow import INSTANT, averaging_rule, shadow_forwards
from torchdns.errors import FilterError, FitWarning, InputError, counted
from torchdns.kalman import FilterState, Forecast, SmootherOutput, StateSpace
from torchdns.kalman.horizons import Horizon
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.layers import Unconstrained
from torchdns.models.arbitrage_free import ArbitrageFreeNelsonSiegel
from torchdns.models.parts.explaining import Exhibit
from torchdns.models.parts.pricing import with_bend
from torchdns.numerics import Array
from torchdns.numerics.tensors import as_tensor, values_can_be_checked

# In percent: a yield this far under the bound is more than noise.
_BEYOND_NOISE = 0.1
# So is one that lies this many deviations of its own noise under it, if rounding did not do that.
_NOISE_DEVIATIONS, _WITHIN_ROUNDING = 5, 0.005
_WAY_OUT = "fit again with a bound that is lower, or use a model that has none"


class ShadowRateNelsonSiegel(ArbitrageFreeNelsonSiegel, name="shadow-rate"):
    """Arbitrage-free Nelson-Siegel whose short rate is `max(lower_bound, level + slope)`.

    ```
    forward(τ) = f(τ) + ω(τ) g((lower_bound - f(τ)) / ω(τ)),    g(z) = z Φ(z) + φ(z)
    ```

    `f` is the forward rate without the bound and `ω` its deviation; a yield is the mean of the
    forwards up to its maturity. The factors, and `curve`, describe the curve without the bound.

    Parameters: `lower_bound` (percent), and those of `ArbitrageFreeNelsonSiegel`.

    Args:
        maturities: In months, in the order of the data's columns.
        dt: The years between dates.
        lower_bound: In percent, and it may be negative; or "estimate". A number is frozen.
        **options: As for `ArbitrageFreeNelsonSiegel`.
    """

    lower_bound: Any
    takes_bonds = False
    captions: ClassVar[Mapping[str, str]] = {
        **ArbitrageFreeNelsonSiegel.captions,
        "loadings": "They hold far above the bound.",
    }

    def __init__(
        self,
        maturities: Any,
        dt: float = 1 / 12,
        lower_bound: float | Literal["estimate"] = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(maturities, dt, **options)
        if self.survey_names:
            raise InputError(
                "the shadow-rate model takes no surveys, since its expected yields are not linear "
                "in the factors; use ArbitrageFreeNelsonSiegel"
            )
        fixed = isinstance(lower_bound, Real) and not isinstance(lower_bound, bool)
        if not (math.isfinite(float(lower_bound)) if fixed else lower_bound == "estimate"):
            raise InputError(
                f"lower_bound must be a number in percent, or 'estimate'; got {lower_bound!r}"
            )
        value = float(lower_bound) if fixed else 0.0
        self.hyperparameters["lower_bound"] = value if fixed else lower_bound
        self.constrained["lower_bound"] = Unconstrained(value, batch_shape=self.batch_shape)
        if fixed:
            self.freeze("lower_bound")

    def shadow_rate(self, factors: Any) -> Tensor:
        """`(..., dates)`: level plus slope, which is the short rate before the bound."""
        return self._factors(factors)[..., :2].sum(-1)

    def yields(self, factors: Any, maturities: Any = None, **inputs: Any) -> Tensor:
        return self._floored(super().yields(factors, maturities, **inputs), factors, inputs)

    def forwards(self, factors: Any, maturities: Any = None, **inputs: Any) -> Tensor:
        months, given = self._months(maturities).clamp_min(INSTANT), self._curve_inputs(inputs)
        bend = floor_bend(np.eye(len(months)), *self._shortfalls(months, given))
        linear = super().forwards(factors, maturities, **inputs)
        return self._floored(
            with_bend(linear, bend, self._factors(factors), given), factors, inputs
        )

    def forecast(
        self,
        observations: Any,
        horizon: Horizon,
        *,
        given: Any = None,
        state: FilterState | None = None,
        **inputs: Any,
    ) -> Forecast:
        """As `KalmanFilter.forecast`. A scenario under the bound gets a warning, or an error."""
        concern = None if given is None else self._concern_with_scenario(given)
        try:
            law = super().forecast(observations, horizon, given=given, state=state, **inputs)
        except FilterError as error:
            if concern is None:
                raise
            raise InputError(concern) from error
        if concern is not None:
            warnings.warn(concern, FitWarning, stacklevel=2)
        return law

    def concerns_with(self, observations: Tensor) -> list[str]:
        notes, bound = super().concerns_with(observations), self._lowest_bound()
        noise = _NOISE_DEVIATIONS * self.noise_std.detach().to(observations)
        # Noise that persists builds up far beyond one date's.
        beyond = _BEYOND_NOISE if self.noise_persists else noise.clamp_max(_BEYOND_NOISE)
        under = observations < bound - _WITHIN_ROUNDING
        if (under := under & (observations < bound - beyond)).any():
            notes.append(
                f"{counted(int(under.sum()), 'yield')}, down to "
                f"{float(observations[under].min()):.3g}%, fell well under the lower bound of "
                f"{bound:.3g}%, which only noise can explain: the curve and its forecasts stay "
                f"above the bound, and the factors of those dates are distorted; {_WAY_OUT}"
            )
        return notes

    def exhibits(self, smoothed: SmootherOutput) -> list[Exhibit]:
        caption = (
            "The short rate that there would be without the bound. How far it falls below the "
            "bound depends heavily on the model, the bound and the maturities; the band takes all "
            "of those as known."
        )
        rate, levels = self.shadow_rate(smoothed.means), {"bound": float(self.lower_bound)}
        std = smoothed.covariances[..., :2, :2].sum((-2, -1)).clamp_min(0).sqrt()
        return [Exhibit("shadow rate", caption, rate, std, levels)]

    def _mean_short_rates(self, linear: Tensor, loadings: Tensor, fading: Tensor) -> Tensor:
        stationary, bound = self.dynamics().initial_cov, self.lower_bound
        assert stationary is not None
        variances = loadings @ stationary @ loadings - (fading @ stationary * fading).sum(-1)
        std = variances.clamp_min(1e-24).sqrt()
        return bound + std * expected_excess((linear - bound) / std).clamp_min(0)

    def initialize(self, observations: Any, covariates: Any = None, **inputs: Any) -> None:
        """As without a bound. One that is estimated starts at the lowest yield, or at zero."""
        yields = self._data_for_start(observations)
        self.assign_unless_frozen(lower_bound=min(float(np.nanmin(yields)), 0.0))
        if self._may_bend and (highest := np.nanmax(yields)) < (bound := self._lowest_bound()):
            raise InputError(
                f"the lower bound of {bound:.3g}% lies above every yield, the highest of which is "
                f"{highest:.3g}%; lower it, or use lower_bound='estimate'"
            )
        super().initialize(observations, covariates, **inputs)

    def _start_noise(self, residuals: Array, yields: Array) -> None:
        """Only noise can take a yield under the bound, so it must start large enough for that."""
        under = np.minimum(yields - float(self.lower_bound.detach().max()), 0) * self._may_bend
        super()._start_noise(np.where(under < 0, under - np.abs(residuals), residuals), yields)

    def _bend(self, system: StateSpace, inputs: dict[str, Tensor]) -> Bend | None:
        bend = super()._bend(system, inputs)
        return bend and replace(bend, out_of_reach=self._under_the_bound)

    def _under_the_bound(self, cells: Tensor) -> str | None:
        bound = self._lowest_bound()
        if not (under := cells < bound + _WITHIN_ROUNDING).any():
            return None
        labels = [self.maturity_labels[place] for place in under.nonzero().flatten()]
        return (
            f"the yields at {' '.join(labels)}, down to {float(cells[under].min()):.3g}%, are at "
            f"or under the lower bound of {bound:.3g}%, and the model has too little noise there "
            f"to explain that; {_WAY_OUT}"
        )

    def _concern_with_scenario(self, given: Any) -> str | None:
        cells = as_tensor(given, "given", self._like).detach()
        if not values_can_be_checked(cells):
            return None
        bound = self._lowest_bound()
        if not (under := cells < bound - _WITHIN_ROUNDING).any():
            return None
        return (
            f"the scenario goes down to {float(cells[under].min()):.3g}%, under the lower bound of "
            f"{bound:.3g}%, where the model's curve cannot follow it; {_WAY_OUT}"
        )

    def _lowest_bound(self) -> float:
        """Of a batch of models."""
        return float(self.lower_bound.detach().min())

    def _zero_bend(self, maturities: Any, inputs: dict[str, Tensor]) -> Bend:
        nodes, weights = averaging_rule(self._plain_months(maturities), self._plain_months(None))
        months = torch.from_numpy(nodes).to(self._like, non_blocking=True)
        return floor_bend(weights, *self._shortfalls(months, inputs))

    def _shortfalls(
        self, months: Tensor, inputs: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `floor_bend` for `lower_bound - f`; with inputs, by date."""
        decay = self._decay_or(inputs.get("decay"))
        cov, bound = self.diffusion_cov, self.lower_bound.unsqueeze(-1)
        if inputs:
            cov, bound = cov.unsqueeze(-3), bound.unsqueeze(-2)
        intercept, loadings, deviations = shadow_forwards(months, decay, cov)
        return bound - intercept, loadings, deviations

    def _floored(self, rates: Tensor, factors: Any, inputs: dict[str, Any]) -> Tensor:
        """Far below the bound, rounding and quadrature could leave a rate just under it."""
        bound = self.lower_bound.unsqueeze(-1)
        dated = inputs or self._factors(factors).ndim > 1
        return rates.maximum(bound.unsqueeze(-2) if dated else bound)
