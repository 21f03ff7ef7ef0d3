"""Posterior draws by parameter, and whether their chains have mixed.

R-hat and the effective sample size are the rank-normalised ones of Vehtari and others (2021).
Both take `(chains, draws, parameters)` and give a number per parameter; NaN for a constant.
"""

import numpy as np
from numpy.typing import NDArray

from torchdns.estimation.parameters import blocks
from torchdns.kalman import KalmanFilter
from torchdns.numerics import Array


def by_parameter(
    model: KalmanFilter, draws: dict[str, Array]
) -> tuple[list[str], Array, NDArray[np.bool_]]:
    """The parameters' labels, their draws `(chains, draws, labels)`, and which are frozen."""
    parts = list(blocks(model))
    columns = [draws[block.name][:, :, block.mask.numpy()] for block in parts]
    frozen = np.array([block.frozen for block in parts for _ in block.labels])
    return [label for block in parts for label in block.labels], np.concatenate(columns, -1), frozen


def r_hat(draws: Array) -> Array:
    """The larger of the statistics for the draws and for their distances from the median."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    ratios = [
        pooled / within for within, pooled in map(_variances, map(_normal_scores, (halves, folded)))
    ]
    return np.sqrt(np.maximum(*ratios))


def effective_size(draws: Array) -> Array:
    z = _normal_scores(_split(draws))
    chains, length, _ = z.shape
    spectrum = np.fft.rfft(z - z.mean(1, keepdims=True), 2 * length, axis=1)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / length
    within, pooled = _variances(z)
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(0) - 1
    size: Array = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    return size


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    scores: Array = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
    return scores


def _variances(z: Array) -> tuple[Array, Array]:
    within = z.var(1, ddof=1).mean(0)
    within = np.where(within > 0, within, np.nan)
    return within, within * (1 - 1 / z.shape[1]) + z.mean(1).var(0, ddof=1)
