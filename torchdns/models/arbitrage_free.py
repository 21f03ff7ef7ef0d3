"""Arbitrage-free Nelson-Siegel (Christensen, Diebold and Rudebusch 2011)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from torchdns.curves import afns_adjustment
from torchdns.curves.bonds import interpolation
from torchdns.errors import require_choice, require_positive
from torchdns.kalman.backends import Backend
from torchdns.layers import DiagonalMeanReversion, StableMeanReversion
from torchdns.models.base import Curve, Dynamics
from torchdns.models.factor_curve import FactorCurveModel
from torchdns.models.nelson_siegel import Structure, covariance_layer
from torchdns.models.parts.noise import NOISE_NAMES, NoiseKind
from torchdns.models.parts.pricing import Quotes
from torchdns.numerics import Array
from torchdns.numerics.linalg import (
    concatenate,
    identity_like,
    kronecker,
    matrix_exp,
    solve,
    symmetrize,
)
from torchdns.numerics.regressions import autoregress, definite
from torchdns.pieces import piece


class ArbitrageFreeNelsonSiegel(FactorCurveModel, name="afns"):
    """Nelson-Siegel loadings less a convexity term, with factors `df = K(μ - f) dt + Σ dW`.

    Parameters: `decay` (per month), `mean` (μ, percent), `mean_reversion` (K, per year),
    `diffusion_cov` (ΣΣ', squared percent per year), and those of the noise.

    Args:
        maturities: In months, in the order of the data's columns.
        dt: The years between dates.
        transition: Whether `K` is "full" or "diagonal".
        shocks: Whether `Σ` is "full" (lower triangular) or "diagonal".
        noise: "diagonal", "common" (one variance for all), "full" or "ar1".
        backend: "auto", "reference", "fused" or "scan".
        covariates: The number or the names of covariates in the factors' mean.
        white_noise_std: A fixed white noise on top of AR(1) noise, in percent.
        batch_shape: Leading axes of every parameter.
        quotes: Whether the data are "zero" or "par" yields.
        coupons: The coupons a year of par yields.
        iterated: For a nonlinear curve: the iterated extended filter, or else the plain one.
        surveys: The names of a panel's surveys, such as "3M@5-7".
    """

    dt: float
    in_continuous_time = True
    captions: ClassVar[Mapping[str, str]] = {
        **FactorCurveModel.captions,
        "parameters": "The decay is per month. Mean reversion and diffusion are per year. Means "
        "and deviations are in percent.",
    }
    _names_to_guard = (*NOISE_NAMES, "transition", "shock_cov")

    def __init__(
        self,
        maturities: Any,
        dt: float = 1 / 12,
        transition: Structure = "full",
        shocks: Structure = "full",
        noise: NoiseKind = "diagonal",
        backend: Backend = "auto",
        *,
        covariates: int | Sequence[str] = 0,
        white_noise_std: float = 0.0,
        batch_shape: Sequence[int] = (),
        quotes: Quotes = "zero",
        coupons: int = 2,
        iterated: bool = True,
        surveys: Sequence[str] = (),
    ) -> None:
        super().__init__(
            maturities,
            covariates,
            noise=noise,
            backend=backend,
            white_noise_std=white_noise_std,
            batch_shape=batch_shape,
            quotes=quotes,
            coupons=coupons,
            iterated=iterated,
            surveys=surveys,
        )
        require_choice("transition", transition, ("full", "diagonal"))
        self.dt = require_positive("dt", dt)
        self.hyperparameters.update(dt=self.dt, transition=transition, shocks=shocks)
        cov = covariance_layer(shocks, self.factor_names, self.batch_shape)
        kind = StableMeanReversion if transition == "full" else DiagonalMeanReversion
        self.constrained.update({"mean_reversion": kind(cov), "diffusion_cov": cov})

    def dynamics(self) -> Dynamics:
        K, omega = self.mean_reversion, self.diffusion_cov
        A, Q, stationary = _over_a_step(K, omega, K.new_ones(()) * self.dt)
        return Dynamics(A, Q, self.mean, stationary)

    def curve(self, maturities: Tensor, decay: Tensor | None = None) -> Curve:
        decay = self._decay_or(decay)
        adjustment = afns_adjustment(maturities, decay, self.diffusion_cov)
        return Curve(self.shapes(maturities, decay), -adjustment)

    def _daily_curve(self, months: Tensor) -> Curve:
        # The convexity term is costly, and so smooth that a few maturities give it to rounding.
        nodes, weights = (torch.from_numpy(own).to(months) for own in interpolation(len(months)))
        intercept = cast(Tensor, self.curve(nodes).intercept)
        return Curve(self.shapes(months, self.decay), intercept @ weights)

    def _start_dynamics(self, deviations: Array, scale: float) -> None:
        _, A, Q = autoregress(deviations, diagonal=True)
        roots = np.clip(np.diag(A), 0.05, 1 - 0.5 / max(len(deviations), 10))
        if self.hyperparameters["shocks"] == "diagonal":
            Q = np.diag(np.diag(Q))
        self.assign_unless_frozen(
            diffusion_cov=definite(Q, scale) / self.dt,
            mean_reversion=np.diag(-np.log(roots) / self.dt),
        )


@piece(2, 2, 0)
def _over_a_step(K: Tensor, omega: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The transition and the shocks' covariance over `dt`, and the stationary covariance."""
    # Van Loan's block exponential, which keeps its precision as K dt goes to 0.
    top = concatenate([K.mT, omega], -2).mT
    bottom = torch.nn.functional.pad(-K.mT, (3, 0))
    block = matrix_exp(concatenate([top, bottom], -2) * dt[..., None, None])
    A = block[..., 3:, 3:].mT
    lyapunov = kronecker(K, identity_like(K)) + kronecker(identity_like(K), K)
    stationary = solve(lyapunov, omega.flatten(-2)).unflatten(-1, (3, 3))
    return A, symmetrize(A @ block[..., :3, 3:]), symmetrize(stationary)
