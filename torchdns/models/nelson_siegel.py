"""Dynamic Nelson-Siegel (Diebold and Li 2006; Diebold, Rudebusch and Aruoba 2006)."""

from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError, require_choice, require_positive
from torchdns.kalman.backends import Backend
from torchdns.kalman.fused.forms import Stated
from torchdns.layers import (
    CholeskyCovariance,
    Covariance,
    DiagonalCovariance,
    DiagonalTransition,
    StableTransition,
    Transition,
)
from torchdns.models.base import Dynamics
from torchdns.models.factor_curve import FactorCurveModel
from torchdns.models.fused import stated
from torchdns.models.parts.noise import NoiseKind
from torchdns.models.parts.pricing import Quotes
from torchdns.numerics import Array
from torchdns.numerics.linalg import block_diagonal, identity_like
from torchdns.numerics.regressions import autoregress, definite, regress, shrink_to_stable

Structure = Literal["full", "diagonal"]


class DynamicNelsonSiegel(FactorCurveModel, name="dns"):
    """Level, slope and curvature that follow a VAR(1).

    ```
    y_t(τ) = L_t + S_t s(τ) + C_t (s(τ) - exp(-λτ)) + noise,   s(τ) = (1 - exp(-λτ)) / (λτ)
    f_t - μ = A (f_{t-1} - μ) + N(0, Q)
    ```

    Parameters: `decay` (λ, per month), `mean` (μ, percent), `transition` (A), `shock_cov` (Q),
    those of the noise, and `covariate_effects` if there are covariates.

    Args:
        maturities: In months, in the order of the data's columns.
        transition: "full" (any stable matrix) or "diagonal" (sigmoid-bounded roots).
        shocks: "full" (Cholesky) or "diagonal" (softplus variances).
        noise: "diagonal", "common" (one variance for all), "full" or "ar1".
        backend: "auto", "reference", "fused" or "scan".
        level: "stationary", or "random-walk": the level then has a root of 1, is not moved by the
            other factors or they by it, and starts from `N(mean[0], diffuse_std²)`.
        diffuse_std: The width of that start, in percent.
        lowest_root: The lower bound of diagonal roots: -1, or 0 to rule out oscillation.
        shrinkage: The weight of a penalty that pulls the transition toward a random walk, as if
            that many further dates had shown no predictable change.
        covariates: The number or the names of covariates in the factors' mean.
        white_noise_std: A fixed white noise on top of AR(1) noise, in percent.
        batch_shape: Leading axes of every parameter.
        quotes: Whether the data are "zero" or "par" yields.
        coupons: The coupons a year of par yields.
        iterated: For a nonlinear curve: the iterated extended filter, or else the plain one.
        surveys: The names of a panel's surveys, such as "3M@5-7".
    """

    decay: Any
    mean: Any
    transition: Any
    shock_cov: Any
    special_methods: tuple[str, ...] = ("two-step", "em", "gibbs")
    #: Factors beyond those of the curve, for a subclass to set before this `__init__` runs.
    other_factors: tuple[str, ...] = ()

    def __init__(
        self,
        maturities: Any,
        transition: Structure = "full",
        shocks: Structure = "full",
        noise: NoiseKind = "diagonal",
        backend: Backend = "auto",
        *,
        level: Literal["stationary", "random-walk"] = "stationary",
        diffuse_std: float = 100.0,
        lowest_root: float = -1.0,
        shrinkage: float = 0.0,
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
            self.other_factors,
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
        require_choice("level", level, ("stationary", "random-walk"))
        if lowest_root != -1 and transition == "full":
            raise InputError("lowest_root bounds the roots of transition='diagonal', not 'full'")
        self.shrinkage = require_positive("shrinkage", shrinkage, or_zero=True)
        self.diffuse_std = require_positive("diffuse_std", diffuse_std)
        self.lowest_root = float(lowest_root)
        self.walks = int(level == "random-walk")
        if self.walks and self.survey_names:
            raise InputError("surveys need a stationary model, not level='random-walk'")
        self.hyperparameters.update(
            transition=transition,
            shocks=shocks,
            level=level,
            diffuse_std=self.diffuse_std,
            lowest_root=self.lowest_root,
            shrinkage=self.shrinkage,
        )

        cov = covariance_layer(shocks, self.factor_names, self.batch_shape)
        self.constrained["transition"] = (
            StableTransition(cov, walks=self.walks)
            if transition == "full"
            else DiagonalTransition(cov, lowest_root, walks=self.walks)
        )
        self.constrained["shock_cov"] = cov
        size = len(self.factor_names)
        self.shock_cov = 0.1 * np.eye(size)
        self.transition = np.diag([1.0] * self.walks + [0.9] * (size - self.walks))

    def dynamics(self) -> Dynamics:
        A, Q, initial_cov = cast(Transition, self.constrained["transition"]).moments()
        if self.walks:
            diffuse = torch.full((1, 1), self.diffuse_std**2, dtype=A.dtype, device=A.device)
            initial_cov = block_diagonal(diffuse, initial_cov)
        return Dynamics(A, Q, self.mean, initial_cov)

    def penalty(self) -> Tensor | float:
        """`shrinkage / 2 * tr(Q⁻¹ (A - I) P (A - I)')`, for the stationary covariance `P`.

        The trace is the variance of the predictable change, in units of the shocks.
        """
        if not self.shrinkage:
            return 0.0
        A, Q, P = cast(Transition, self.constrained["transition"]).moments()
        change = (A - identity_like(A))[..., self.walks :]
        weighted = torch.linalg.inv_ex(Q).inverse @ change
        return self.shrinkage / 2 * (weighted * (change @ P)).sum((-2, -1))

    def _choices(self) -> list[str]:
        return super()._choices() + (["random-walk level"] if self.walks else [])

    def _why_no_premia(self) -> str | None:
        if self.walks:
            return f"{type(self).__name__} has level='random-walk', so it reverts to no mean"
        return super()._why_no_premia()

    def _fused_form(self, observations: Any) -> Stated | None:
        if "input_network" in self._modules:
            return None
        return stated(self, DynamicNelsonSiegel, observations)

    def _start_dynamics(self, deviations: Array, scale: float) -> None:
        diagonal = self.hyperparameters["transition"] == "diagonal"
        stable = slice(self.walks, None)
        A = np.eye(deviations.shape[1])
        A[stable, stable] = autoregress(deviations[:, stable], diagonal).slopes
        if self.constrained["transition"].frozen:
            A = self.transition[(0,) * len(self.batch_shape)].double().numpy(force=True)
        errors = deviations[1:] - deviations[:-1] @ A.T
        Q = regress(errors, errors[:, :0]).error_cov
        if self.hyperparameters["shocks"] == "diagonal":
            Q = np.diag(np.diag(Q))
        if diagonal:
            roots = [
                shrink_to_stable(np.array([[root]]), len(errors)).item() for root in np.diag(A)
            ]
            A[stable, stable] = np.diag(np.maximum(roots, self.lowest_root + 1e-3)[stable])
        else:
            A[stable, stable] = shrink_to_stable(A[stable, stable], len(errors))
        self.assign_unless_frozen(shock_cov=definite(Q, scale), transition=A)


def covariance_layer(
    shocks: Structure, names: Sequence[str], batch_shape: Sequence[int]
) -> Covariance:
    require_choice("shocks", shocks, ("full", "diagonal"))
    kind = CholeskyCovariance if shocks == "full" else DiagonalCovariance
    return kind(names, batch_shape=batch_shape)
