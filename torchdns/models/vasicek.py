"""Vasicek (1977), with white or with serially correlated noise (Wu and Liu 2011)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdns.curves import vasicek_curve
from torchdns.curves.nelson_siegel import average_decay
from torchdns.errors import InputError, require_positive
from torchdns.kalman.backends import Backend
from torchdns.layers import Positive, Unconstrained
from torchdns.models.base import Curve, Dynamics, YieldCurveModel
from torchdns.models.parts.noise import NOISE_NAMES, NoiseKind
from torchdns.models.parts.pricing import Quotes
from torchdns.numerics import Array
from torchdns.numerics.regressions import (
    autoregress,
    column_means,
    cross_sections,
    definite,
    typical_move,
)


class Vasicek(YieldCurveModel, name="vasicek"):
    """One factor, the short rate: `dr = κ(θ - r) dt + σ dW`, discretised exactly.

    Parameters: `mean_reversion` (κ, per year), `mean` (θ, percent), `volatility` (σ, percent per
    root year), `price_of_risk` (λ; bonds are priced at the mean `θ - σλ/κ`), and the noise's.

    Args:
        maturities: In months, in the order of the data's columns.
        dt: The years between dates.
        noise: "diagonal", "common", "full" or "ar1".
        backend: "auto", "reference", "fused" or "scan".
        white_noise_std: A fixed white noise on top of AR(1) noise, in percent.
        batch_shape: Leading axes of every parameter.
        quotes: Whether the data are "zero" or "par" yields.
        coupons: The coupons a year of par yields.
        iterated: For a nonlinear curve: the iterated extended filter, or else the plain one.
    """

    dt: float
    in_continuous_time = True
    captions: ClassVar[Mapping[str, str]] = {
        "parameters": "Mean reversion and volatility are per year. Means and deviations are in "
        "percent."
    }
    _names_to_guard = (*NOISE_NAMES, "transition", "shock_cov", "kappa", "theta", "sigma")

    def __init__(
        self,
        maturities: Any,
        dt: float = 1 / 12,
        noise: NoiseKind = "diagonal",
        backend: Backend = "auto",
        *,
        white_noise_std: float = 0.0,
        batch_shape: Sequence[int] = (),
        quotes: Quotes = "zero",
        coupons: int = 2,
        iterated: bool = True,
    ) -> None:
        super().__init__(
            maturities,
            ["short rate"],
            noise=noise,
            backend=backend,
            white_noise_std=white_noise_std,
            batch_shape=batch_shape,
            quotes=quotes,
            coupons=coupons,
            iterated=iterated,
        )
        self.dt = self.hyperparameters["dt"] = require_positive("dt", dt)
        self.constrained["mean_reversion"] = Positive(0.2, batch_shape=batch_shape)
        self.constrained["mean"] = Unconstrained(4.0, batch_shape=batch_shape)
        self.constrained["volatility"] = Positive(1.0, batch_shape=batch_shape)
        self.constrained["price_of_risk"] = Unconstrained(0.0, batch_shape=batch_shape)

    def dynamics(self) -> Dynamics:
        kappa = self.mean_reversion[..., None, None]
        variance = self.volatility.square()[..., None, None]
        return Dynamics(
            transition=(-kappa * self.dt).exp(),
            shock_cov=variance * self.dt * average_decay(2 * self.dt * kappa),
            mean=self.mean.unsqueeze(-1),
            initial_cov=variance / (2 * kappa),
        )

    def curve(self, maturities: Tensor) -> Curve:
        intercept, loading = vasicek_curve(
            maturities, self.mean_reversion, self.mean, self.volatility, self.price_of_risk
        )
        return Curve(loading.unsqueeze(-1), intercept)

    def initialize(self, observations: Any, **inputs: Any) -> None:
        """Take the speed from the yields' persistence, and the price of risk from their slope."""
        yields = self._data_for_start(observations)
        both_free = not any(self.constrained[name].frozen for name in ("mean", "price_of_risk"))
        if both_free and (~np.isnan(yields)).any(0).sum() < 2:
            raise InputError(
                "one maturity cannot tell the mean from the price of risk; freeze price_of_risk"
            )
        level = cross_sections(yields - column_means(yields), np.ones((yields.shape[1], 1)))
        root = np.clip(autoregress(level).slopes.item(), 0.05, 1 - 0.5 / max(len(yields), 10))
        self._start_at_speed(yields, -np.log(root) / self.dt, None)

    def randomize(self, observations: Any, rng: np.random.Generator, **inputs: Any) -> None:
        """A random speed, with one random maturity fitted almost exactly."""
        weights = np.ones(len(self.maturities))
        weights[rng.integers(len(weights))] = 1e3
        speed = float(np.exp(rng.uniform(np.log(0.01), np.log(2.0))))
        self._start_at_speed(self._data_for_start(observations), speed, weights)

    @torch.no_grad()
    def _start_at_speed(self, yields: Array, speed: float, weights: Array | None) -> None:
        self.assign_unless_frozen(mean_reversion=speed, price_of_risk=0.0)
        average = column_means(yields)
        seen = ~np.isnan(yields).all(0)
        loadings, _ = self._first_curve()
        rate = cross_sections(yields - average, loadings, weights)
        variance = definite(autoregress(rate).error_cov, typical_move(yields)).item()
        shortest = np.where(seen, self.maturities.cpu().numpy(), np.inf).argmin()
        self.assign_unless_frozen(volatility=np.sqrt(variance / self.dt), mean=average[shortest])

        # The curve is linear in the price of risk: choose it to match the average yields.
        _, plain = self._first_curve()
        self.assign_unless_frozen(price_of_risk=1.0)
        effect = (self._first_curve()[1] - plain)[seen]
        gap = (average - plain - loadings[:, 0] * average[shortest])[seen]
        self.assign_unless_frozen(price_of_risk=np.linalg.lstsq(effect[:, None], gap)[0].item())

        centred = yields - self._first_curve()[1]
        self._start_noise(centred - cross_sections(centred, loadings, weights) @ loadings.T, yields)

    def _first_curve(self) -> tuple[Array, Array]:
        first = (0,) * len(self.batch_shape)
        loadings, intercept = self.curve(self.maturities)
        assert intercept is not None
        loadings, intercept = loadings[first].double(), intercept[first].double()
        return loadings.numpy(force=True), intercept.numpy(force=True)


class CorrelatedNoiseVasicek(Vasicek, name="correlated-vasicek"):
    """Vasicek with AR(1) noise per maturity. The state is the short rate, then the noises.

    Args:
        maturities: In months, in the order of the data's columns.
        dt: The years between dates.
        white_noise_std: A fixed white noise on top, in percent. It may be 0.
        backend: "auto", "reference", "fused" or "scan".
        batch_shape: Leading axes of every parameter.
        quotes: Whether the data are "zero" or "par" yields.
        coupons: The coupons a year of par yields.
        iterated: For a nonlinear curve: the iterated extended filter, or else the plain one.
    """

    def __init__(
        self,
        maturities: Any,
        dt: float = 1 / 12,
        white_noise_std: float = 0.0,
        backend: Backend = "auto",
        *,
        batch_shape: Sequence[int] = (),
        quotes: Quotes = "zero",
        coupons: int = 2,
        iterated: bool = True,
    ) -> None:
        super().__init__(
            maturities,
            dt,
            "ar1",
            backend,
            white_noise_std=white_noise_std,
            batch_shape=batch_shape,
            quotes=quotes,
            coupons=coupons,
            iterated=iterated,
        )
        del self.hyperparameters["noise"]
