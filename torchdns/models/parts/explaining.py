"""What a model has to tell its user: in a fit's notes, its summary and its report."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import counted
from torchdns.kalman import SmootherOutput
from torchdns.models.parts.exactness import ExactCurve, exact_curve
from torchdns.models.parts.noise import NoiseKind
from torchdns.models.parts.pricing import CurvePricing
from torchdns.numerics import Array
from torchdns.numerics.linalg import spectral_radius

# In percent. Yields that are all smaller than this may be decimals.
_LIKE_DECIMALS = 0.3
_EXACT_WITH_CONVEXITY = (
    "; this model may also distort its volatilities so that their convexity fits the curve, so "
    "check its forecasts against DynamicNelsonSiegel's"
)


class Exhibit(NamedTuple):
    """A rate in percent that a model adds to its report, where it is drawn over the shortest yield.

    Attributes:
        name: For the legend.
        caption: What the reader should know about it.
        values: `(dates,)`.
        std: `(dates,)`, for a 95% band.
        levels: Horizontal lines, by name.
    """

    name: str
    caption: str
    values: Tensor
    std: Tensor | None = None
    levels: Mapping[str, float] = {}


class Explaining(CurvePricing):
    """The part of `YieldCurveModel` that results and reports ask. A subclass may add to each."""

    dt: float | None
    has_fixed_mean: bool
    maturity_labels: tuple[str, ...]
    noise: NoiseKind
    #: The surveys that the model takes from a panel. They are the data's last columns.
    survey_names: tuple[str, ...] = ()
    #: What a fit suggests if it forecasts its own sample far worse than the random walk.
    forecast_advice: str = (
        "to forecast, use the adaptive model (AdaptiveNelsonSiegel, or --model adaptive)"
    )
    #: What the report says under the "factors", the "loadings" and the "parameters".
    captions: ClassVar[Mapping[str, str]] = {"parameters": "Means and deviations are in percent."}

    def concerns(self) -> list[str]:
        """What a user should be told about the current parameters, after a fit."""
        if self.noise != "full":
            return []
        return ["full noise is identified only up to the span of the loadings: read it with care"]

    @torch.no_grad()
    def concerns_with(self, observations: Tensor) -> list[str]:
        """The same, beside the `(dates, series)` data: all that a result holds, fitted or newer."""
        notes, size = [], float(observations.nan_to_num().abs().max())
        has_convexity = self.dt is not None and self.curve(self.maturities).intercept is not None
        if has_convexity and size < _LIKE_DECIMALS:
            notes.append(
                f"no yield is above {size:.3g} in size; the convexity term is right only in percent"
            )
        if exact := self._exact_curve(observations):
            notes.append(
                f"{exact}: they hold no measurement noise, so the noise, the log-likelihood and "
                "the standard errors say nothing about the market"
                + (_EXACT_WITH_CONVEXITY if has_convexity else "")
            )
        layer = dict(self.constrained).get("transition")
        if self.has_fixed_mean and not (layer is not None and layer.frozen):
            walks = getattr(layer, "walks", 0)
            root = float(spectral_radius(self.dynamics().transition[walks:, walks:]))
            if (1 - root) * len(observations) < 1:
                notes.append(
                    f"the largest root, {root:.6f}, is at the boundary of stability: the sample "
                    "cannot tell it from a unit root, so the means are poorly determined"
                )
        return notes

    def exhibits(self, smoothed: SmootherOutput) -> list[Exhibit]:
        """What the report should draw besides the factors."""
        return []

    def _choices(self) -> list[str]:
        """Those among the arguments that a summary names."""
        own = self.hyperparameters
        choices = [
            f"{own[name]} {name}" for name in ("transition", "shocks", "noise") if name in own
        ]
        if self.quotes == "par":
            choices.append(f"par quotes with {counted(self.coupons, 'coupon')} a year")
        return choices + [counted(len(self.survey_names), "survey")] * bool(self.survey_names)

    def _exact_curve(self, observations: Tensor) -> ExactCurve | None:
        return exact_curve(self._yields_in(observations.flatten(0, -2)).double().numpy(force=True))

    def _yields_in(self, observations: Tensor) -> Tensor:
        """The data without their other series, such as surveys."""
        return observations[..., : observations.shape[-1] - len(self._other_series)]

    @property
    def _other_series(self) -> tuple[str, ...]:
        """The names of the data's last columns, which hold no yields."""
        return self.series_names[len(self.maturities) :]

    @property
    def series_names(self) -> tuple[str, ...]:
        """Names for the data's columns."""
        return (*self.maturity_labels, *self.survey_names)

    def _own_fits(self, yields: Array) -> Array:
        """The first factors as each date's yields alone give them, as far as they do."""
        return np.empty((len(yields), 0))
