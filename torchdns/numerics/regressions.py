"""The least-squares steps behind the two-step estimator and every model's start. NaN is a gap."""

from typing import NamedTuple

import numpy as np

from torchdns.errors import InputError
from torchdns.numerics import Array

_LOST_RANK = 1e-7
# A date with only long maturities, say, would magnify its noise far more than the fullest dates do.
_WEAKER_THAN_THE_BEST = 0.03


class Regression(NamedTuple):
    """`y = intercept + slopes @ x + error`, with the errors' products divided by their count."""

    intercept: Array
    slopes: Array
    error_cov: Array


def cross_sections(yields: Array, loadings: Array, weights: Array | None = None) -> Array:
    """Each date's least-squares factors; NaN where a date's yields cannot tell them apart."""
    seen = ~np.isnan(yields)
    scale = np.ones(len(loadings)) if weights is None else np.sqrt(weights)
    scaled, design = np.where(seen, yields, 0) * scale, loadings * scale[:, None]
    # Gaps come in long runs, so one pseudo-inverse a run is far fewer than one a date.
    changes = np.concatenate([[True], (seen[1:] != seen[:-1]).any(1)])
    patterns, run = seen[changes][:, :, None], np.cumsum(changes) - 1
    factors: Array = np.einsum("tkn,tn->tk", np.linalg.pinv(patterns * design)[run], scaled)

    sizes = np.linalg.svd(patterns * loadings, compute_uv=False)
    weakest = sizes[:, -1] * (patterns.sum((1, 2)) >= loadings.shape[1])
    if not weakest.max() > _LOST_RANK * sizes.max():
        raise InputError(
            "the loadings lose rank at these maturities, so least squares cannot tell the factors "
            "apart; choose a decay whose hump lies among the maturities"
        )
    factors[(weakest < _WEAKER_THAN_THE_BEST * weakest.max())[run]] = np.nan
    return factors


def complete_rows(targets: Array, regressors: Array) -> tuple[Array, Array]:
    """The rows without gaps; the regressors gain a first column of ones."""
    # NumPy sums a long, narrow table several times faster if it is stored by column.
    columns = np.array([*targets.T, np.ones(len(targets)), *regressors.T])
    kept = columns.compress(~np.isnan(columns).any(0), 1).T
    return kept[:, : targets.shape[1]], kept[:, targets.shape[1] :]


def regress(targets: Array, regressors: Array, diagonal: bool = False) -> Regression:
    """Least squares with an intercept. If `diagonal`, each target has only its own regressor."""
    y, x = complete_rows(targets, regressors)
    needed = (2 if diagonal else x.shape[1]) + 1
    if len(y) < needed:
        raise InputError(
            f"too few dates: the factors' regression needs {needed} pairs of dates that each have "
            f"a yield per factor, and there are {len(y)}"
        )
    means, x = x[:, 1:].mean(0), x[:, 1:] - x[:, 1:].mean(0)
    centred = y - y.mean(0)
    if diagonal:
        spread = (x * x).sum(0)
        slopes = np.diag((x * centred).sum(0) / np.where(spread > 0, spread, 1))
    else:
        slopes = np.linalg.lstsq(x, centred, rcond=1e-10)[0].T
    errors = centred - x @ slopes.T
    return Regression(y.mean(0) - slopes @ means, slopes, errors.T @ errors / len(y))


def autoregress(series: Array, diagonal: bool = False, lag: int = 1) -> Regression:
    """A VAR on one lag, or independent autoregressions."""
    return regress(series[lag:], series[:-lag], diagonal)


def shrink_to_stable(transition: Array, dates: int) -> Array:
    """`transition` if it is stable; else scaled so that its memory is about the sample's length."""
    radius = np.abs(np.linalg.eigvals(transition)).max()
    return transition if radius < 1 - 1e-6 else transition * (1 - 0.5 / max(dates, 10)) / radius


def typical_move(yields: Array) -> float:
    """The size of a date-to-date change: the scale that a start's floors are relative to."""
    for sample in (np.diff(yields, axis=0), yields):
        seen = sample[~np.isnan(sample)]
        if squares := seen @ seen:
            return float(np.sqrt(squares / len(seen)))
    raise InputError("every yield is zero or missing, so there is nothing to estimate")


def definite(cov: Array, scale: float) -> Array:
    """`cov` if it is safely positive definite; else lifted by a small share of `scale` squared."""
    floor = 1e-8 * scale**2
    return cov if np.linalg.eigvalsh(cov)[0] > floor else cov + 1e4 * floor * np.eye(len(cov))


def column_means(values: Array) -> Array:
    """Means over the cells that are there; 0 for an empty column."""
    means: Array = np.nansum(values, 0) / np.maximum((~np.isnan(values)).sum(0), 1)
    return means


def stationary_covariance(transition: Array, shock_cov: Array) -> Array:
    """The `P` with `P = A P A' + Q`, for arrays with equal leading axes.

    EM and Gibbs call it thousands of times, where torch's version would cost several times more.
    """
    *batch, n, _ = transition.shape
    operator = np.einsum("...ij,...kl->...ikjl", transition, transition).reshape(
        *batch, n * n, n * n
    )
    solution = np.linalg.solve(np.eye(n * n) - operator, shock_cov.reshape(*batch, n * n, 1))
    return solution.reshape(*batch, n, n)
