"""Statistics of one series, in which NaN is a gap. Too short a series gives NaN."""

import numpy as np

from torchdns.numerics import Array


def autocovariances(series: Array, lags: int) -> Array:
    """Lags 0 to `lags`, each divided by the number of values."""
    seen = ~np.isnan(series)
    if not seen.any():
        return np.full(lags + 1, np.nan)
    centred = np.where(seen, series - series[seen].mean(), 0)
    products = [
        centred[lag:] @ centred[: -lag or None] if lag < len(series) else np.nan
        for lag in range(lags + 1)
    ]
    return np.array(products) / seen.sum()


def autocorrelations(series: Array, lags: int) -> Array:
    covariances = autocovariances(series, lags)
    return covariances / (covariances[0] or np.nan)


def ljung_box(series: Array, lags: int) -> tuple[float, float]:
    """The statistic and its p-value, against no autocorrelation up to `lags`."""
    from scipy.special import chdtrc

    count = int((~np.isnan(series)).sum())
    if count <= lags:
        return np.nan, np.nan
    squares = autocorrelations(series, lags)[1:] ** 2
    statistic = count * (count + 2) * (squares / (count - np.arange(1, lags + 1))).sum()
    return float(statistic), float(chdtrc(lags, statistic))


def jarque_bera(series: Array) -> tuple[float, float]:
    """The statistic and its p-value, against normality."""
    values = series[~np.isnan(series)]
    if len(values) < 4 or values.std() == 0:
        return np.nan, np.nan
    z = (values - values.mean()) / values.std()
    statistic = len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    return float(statistic), float(np.exp(-statistic / 2))


def diebold_mariano(loss_differences: Array, horizon: int) -> tuple[float, float]:
    """The statistic with Harvey, Leybourne and Newbold's correction, and its two-sided p-value.

    The variance sums `horizon - 1` autocovariances. Where that sum is not positive, they get
    Bartlett's weights.
    """
    from scipy.special import stdtr

    count = int((~np.isnan(loss_differences)).sum())
    if count <= horizon:
        return np.nan, np.nan
    covariances = autocovariances(loss_differences, horizon - 1)
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:
        variance = 2 * covariances @ (1 - np.arange(horizon) / horizon) - covariances[0]
    if not variance > 0:
        return np.nan, np.nan
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = np.nanmean(loss_differences) * np.sqrt(correction * count / variance)
    return float(statistic), float(2 * stdtr(count - 1, -abs(statistic)))


def kupiec(breaches: Array, rate: float) -> tuple[float, float]:
    """The likelihood ratio and the p-value for breaches that come at this `rate` (Kupiec 1995)."""
    from scipy.special import chdtrc, xlogy

    counts = np.bincount(breaches, minlength=2)
    ratio = max(2 * (_at_own_shares(counts) - xlogy(counts, [1 - rate, rate]).sum()), 0)
    return float(ratio), float(chdtrc(1, ratio))


def christoffersen(breaches: Array, rate: float) -> tuple[float, float]:
    """The p-values for breaches that are independent; and that also come at this `rate` (1998)."""
    from scipy.special import chdtrc

    pairs = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
    ratio = max(2 * (sum(map(_at_own_shares, pairs)) - _at_own_shares(pairs.sum(0))), 0)
    return float(chdtrc(1, ratio)), float(chdtrc(2, ratio + kupiec(breaches, rate)[0]))


def _at_own_shares(counts: Array) -> float:
    """The log-likelihood of counts, if each outcome is as likely as it was frequent."""
    seen = counts[counts > 0]
    return float(seen @ np.log(seen / seen.sum()))
