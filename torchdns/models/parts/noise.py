"""Measurement noise, as one piece that any yield-curve model takes."""

from collections.abc import Mapping, Sequence
from typing import Literal, cast, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.errors import InputError, require_choice, require_positive
from torchdns.kalman.constrained import Constrained
from torchdns.kalman.system import StateSpace
from torchdns.layers import Roots, SemidefiniteCovariance, StandardDeviations
from torchdns.numerics import Array
from torchdns.numerics.linalg import block_diagonal, concatenate, root_of, semidefinite_root
from torchdns.numerics.regressions import column_means

NoiseKind = Literal["diagonal", "common", "full", "ar1"]
NOISE_NAMES = ("noise_std", "noise_cov", "noise_roots")
Layers = Mapping[str, Constrained]


class IndependentNoise:
    """A standard deviation per maturity, `noise_std`."""

    def layers(self, labels: Sequence[str], batch_shape: Sequence[int]) -> dict[str, Constrained]:
        start = [0.1] * len(labels)
        return {"noise_std": StandardDeviations(start, batch_shape=batch_shape, labels=[labels])}

    def fields(self, layers: Layers, scale: Tensor | None, series: int) -> dict[str, Tensor]:
        """The noise's fields of a system. They vary over time if there is a per-date `scale`."""
        return {"noise_var": _scaled_variances(layers, scale)}

    def extend(self, system: StateSpace, layers: Layers, scale: Tensor | None) -> StateSpace:
        """The system with any states that the noise needs."""
        return system

    def start(self, residuals: Array, floor: float) -> dict[str, Array]:
        """Values for the layers, from a first fit's residuals."""
        return {"noise_std": _spread(residuals, floor)}


class CommonNoise(IndependentNoise):
    """One standard deviation for all series, `noise_std`."""

    def layers(self, labels: Sequence[str], batch_shape: Sequence[int]) -> dict[str, Constrained]:
        return {"noise_std": StandardDeviations(0.1, batch_shape=batch_shape)}

    def fields(self, layers: Layers, scale: Tensor | None, series: int) -> dict[str, Tensor]:
        variance = cast(StandardDeviations, layers["noise_std"]).variances()
        return {"noise_var": _scaled(variance.unsqueeze(-1).expand(*variance.shape, series), scale)}

    def start(self, residuals: Array, floor: float) -> dict[str, Array]:
        return {"noise_std": _spread(residuals.reshape(-1, 1), floor)[0]}


class FullNoise(IndependentNoise):
    """A covariance across maturities, `noise_cov`."""

    def layers(self, labels: Sequence[str], batch_shape: Sequence[int]) -> dict[str, Constrained]:
        layer = SemidefiniteCovariance(labels, batch_shape=batch_shape)
        layer.value = 0.01 * layer.value
        return {"noise_cov": layer}

    def fields(self, layers: Layers, scale: Tensor | None, series: int) -> dict[str, Tensor]:
        cov = layers["noise_cov"].value
        if scale is not None:
            cov = cov.unsqueeze(-3) * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        return {"noise_cov": cov}

    def start(self, residuals: Array, floor: float) -> dict[str, Array]:
        # Residuals are singular along the loadings, so their diagonal is mixed in.
        filled = np.nan_to_num(residuals)
        diagonal = np.diag(_spread(residuals, floor) ** 2)
        return {"noise_cov": 0.8 * filled.T @ filled / len(filled) + 0.2 * diagonal}


class AutoregressiveNoise(IndependentNoise):
    """`v_t = noise_roots * v_{t-1} + N(0, noise_std²)` per maturity, kept as extra states."""

    def __init__(self, white_noise_std: float) -> None:
        self.white_noise_std = white_noise_std

    def layers(self, labels: Sequence[str], batch_shape: Sequence[int]) -> dict[str, Constrained]:
        roots = Roots([0.5] * len(labels), batch_shape=batch_shape, labels=[labels])
        return {**super().layers(labels, batch_shape), "noise_roots": roots}

    def fields(self, layers: Layers, scale: Tensor | None, series: int) -> dict[str, Tensor]:
        like = layers["noise_std"].raw if scale is None else scale
        rows = () if scale is None else (scale.shape[-2],)
        white = torch.full(
            (*rows, series), self.white_noise_std**2, dtype=like.dtype, device=like.device
        )
        return {"noise_var": white}

    def extend(self, system: StateSpace, layers: Layers, scale: Tensor | None) -> StateSpace:
        shock_cov = torch.diag_embed(_scaled_variances(layers, scale))
        return system.with_noise_states(layers["noise_roots"].value, shock_cov, scale is not None)

    def start(self, residuals: Array, floor: float) -> dict[str, Array]:
        lagged = column_means(residuals[1:] * residuals[:-1])
        roots = np.clip(lagged / _spread(residuals, floor) ** 2, 0.0, 0.99)
        innovations = residuals[1:] - roots * residuals[:-1]
        return {"noise_std": _spread(innovations, floor), "noise_roots": roots}


def make_noise(kind: NoiseKind, white_noise_std: float) -> IndependentNoise:
    require_choice("noise", kind, get_args(NoiseKind))
    white_noise_std = require_positive("white_noise_std", white_noise_std, or_zero=True)
    if kind == "ar1":
        return AutoregressiveNoise(white_noise_std)
    if white_noise_std:
        raise InputError(
            f"white_noise_std is added to noise='ar1'; noise={kind!r} is already white"
        )
    return {"full": FullNoise, "common": CommonNoise}.get(kind, IndependentNoise)()


def neighbourly(maturities: Tensor, reach: float) -> Tensor:
    """Correlations across maturities: `(1 + d) exp(-d)`, for `d = |log of their ratio| / reach`.

    That is Matérn's kernel, whose curves are smooth. A reach of 0 leaves them independent.
    """
    places = maturities.log1p()
    apart = (places.unsqueeze(-1) - places.unsqueeze(-2)).abs() / max(reach, 1e-30)
    return (1 + apart) * (-apart).exp()


def with_walking_noise(system: StateSpace, correlations: Tensor) -> StateSpace:
    """The same variances on each date, with noise that builds up over dates, as extra states.

    The transition, the shocks and the noise must vary over time.
    """
    variances = system.noise_var
    before = pad(variances[..., :-1, :], (0, 0, 1, 0))
    kept = variances.minimum(before)
    roots = torch.diag_embed(root_of(kept / before.masked_fill(before == 0, 1)))
    shocks = torch.diag_embed(variances - kept)
    # The walks are independent, and are mixed in units of their own deviations.
    std = root_of(variances)
    ratios = std.unsqueeze(-1) / std.masked_fill(std == 0, 1).unsqueeze(-2)
    mixing = semidefinite_root(correlations).unsqueeze(-3) * ratios
    return system.replace(
        transition=block_diagonal(system.transition, roots),
        shock_cov=block_diagonal(system.shock_cov, shocks),
        design=concatenate([system.over_time("design").mT, mixing.mT], -2).mT,
        noise_var=torch.zeros_like(variances),
        state_intercept=pad(system.state_intercept, (0, system.series)),
        initial_mean=pad(system.initial_mean, (0, system.series)),
        initial_cov=block_diagonal(system.initial_cov, shocks[..., 0, :, :]),
        time_varying=system.time_varying | {"design"},
    )


def _scaled_variances(layers: Layers, scale: Tensor | None) -> Tensor:
    return _scaled(cast(StandardDeviations, layers["noise_std"]).variances(), scale)


def _scaled(variances: Tensor, scale: Tensor | None) -> Tensor:
    return variances if scale is None else variances.unsqueeze(-2) * scale.square()


def _spread(residuals: Array, floor: float) -> Array:
    spread = np.sqrt(column_means(residuals**2))
    # A maturity without data keeps its start, and must not pass for exact when data arrive.
    return np.maximum(np.where(np.isnan(residuals).all(0), spread.max(), spread), floor)
