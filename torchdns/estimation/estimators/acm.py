"""Term premia by three regressions (Adrian, Crump and Moench 2013), as the New York Fed has them.

Inside, yields are in decimals, time is in months, and `p(n) = -n y(n) / 12` is a log price.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdns.curves.maturities import maturity_label
from torchdns.data import YieldPanel
from torchdns.data.calendar import ADJECTIVES
from torchdns.data.covariates import align_by_period
from torchdns.data.par_yields import are_par
from torchdns.data.reader import read_series
from torchdns.errors import DataWarning, FitWarning, InputError
from torchdns.estimation.estimators.acm_curves import FACTORS, monthly_curves
from torchdns.estimation.sample import as_panel
from torchdns.files import StrPath
from torchdns.numerics import Array
from torchdns.numerics.regressions import autoregress, complete_rows, regress

_LEAST_PAIRS = 36
_POLICY_FIT_FROM = 1982
_POOR_FIT_BP = 25
# In percent. A premium is implausible if it exceeds both this and the whole range of the yields.
_LARGE_PREMIUM = 5
# Pricing roots near 1 are usual. This one triples a loading over ten years.
_EXPLOSIVE = 1.01


@dataclass(frozen=True)
class ACMResult:
    """What `acm` returns: percent, by date and by maturity from "1M" on.

    Attributes:
        fitted: The model's zero yields.
        risk_neutral: What they would be if risk had no price.
        term_premium: The first less the second.
    """

    fitted: pd.DataFrame
    risk_neutral: pd.DataFrame
    term_premium: pd.DataFrame


class _Pricing(NamedTuple):
    """The factors' motion; and the short rate and the prices of risk, as `[at 0, slopes]`."""

    transition: Array
    shock_cov: Array
    return_variance: float
    short_rate: Array
    prices_of_risk: Array


def acm(
    panel: YieldPanel | pd.DataFrame,
    policy_rate: "pd.Series[float] | pd.DataFrame | StrPath | None" = None,
) -> ACMResult:
    """Split zero yields into risk-neutral yields and term premia, at every month up to ten years.

    The regressions use month ends, and their result is applied to every date. Maturities that the
    panel lacks come from a smooth curve through each date; a date with too few quotes is NaN. It
    warns where the premia rest on yields that lie far from any quote.
    Premia depend heavily on the sample, whose mean is taken for where rates will return.

    Args:
        panel: Zero yields, monthly or more often, with five maturities or more up to ten years.
        policy_rate: One series by date, in percent, or a file of it. Before 1982 the one-month
            yield is then replaced by its later regression on this rate, as in the published series.
    """
    panel = as_panel(panel)
    if are_par(panel.notes):
        warnings.warn(
            f"acm needs zero yields, and {panel.name} holds par yields; give it panel.to_zero()",
            DataWarning,
            stacklevel=2,
        )
    yields, filled_in = monthly_curves(panel)
    curves = pd.DataFrame(yields / 100, panel.dates)
    periods = panel.dates.to_period("M")
    ends = curves.groupby(periods).last().reindex(pd.period_range(periods[0], periods[-1]))
    if (pairs := int(ends[0].diff().count())) < _LEAST_PAIRS:
        raise InputError(
            f"too few dates: acm needs {_LEAST_PAIRS} pairs of consecutive months that each have "
            f"{FACTORS} maturities, and this {ADJECTIVES[panel.frequency]} panel has {pairs}"
        )
    if policy_rate is not None:
        ends[0] = _anchored(ends[0], policy_rate)

    centre, weights = _components(ends.dropna().to_numpy()[:, 2:])
    factors, at_ends = ((rows.to_numpy()[:, 2:] - centre) @ weights for rows in (curves, ends))
    pricing = _regressions(ends.to_numpy(), at_ends)
    neutral = pricing._replace(prices_of_risk=np.zeros_like(pricing.prices_of_risk))
    labels = [maturity_label(months + 1) for months in range(curves.shape[1])]
    fitted, risk_neutral = (
        pd.DataFrame(100 * _yields(own, factors, len(labels)), panel.dates, labels)
        for own in (pricing, neutral)
    )
    result = ACMResult(fitted, risk_neutral, fitted - risk_neutral)
    for concern in filled_in + _concerns(pricing, result, yields):
        warnings.warn(concern, FitWarning, stacklevel=2)
    return result


def _anchored(
    one_month: "pd.Series[float]", policy_rate: "pd.Series[float] | pd.DataFrame | StrPath"
) -> Array:
    """The one-month yield; before 1982, where curves pin it poorly, the policy rate's fit."""
    source = policy_rate.to_frame("rate") if isinstance(policy_rate, pd.Series) else policy_rate
    series, dates = read_series(source), pd.PeriodIndex(one_month.index).to_timestamp()
    if series.shape[1] != 1:
        raise InputError(f"policy_rate must be one series, got {', '.join(series.columns)}")
    rate, yields = align_by_period(series, dates, lag=0).to_numpy(), one_month.to_numpy()
    early = (dates.year < _POLICY_FIT_FROM) & ~np.isnan(yields)
    if not early.any():
        return yields
    if len(gaps := dates[early & np.isnan(rate[:, 0])]):
        raise InputError(f"policy_rate has no value for {gaps[0]:%Y-%m}; fill it, or start later")
    later = yields[~early, None], rate[~early]
    if (shared := len(complete_rows(*later)[0])) < _LEAST_PAIRS:
        raise InputError(
            f"policy_rate must share {_LEAST_PAIRS} months with the yields from {_POLICY_FIT_FROM} "
            f"on, where it is fitted to them, and shares {shared}; leave it out"
        )
    fit = regress(*later)
    return np.where(early, (fit.intercept + rate @ fit.slopes.T)[:, 0], yields)


def _components(yields: Array) -> tuple[Array, Array]:
    """The mean, and the weights that give principal components of unit variance."""
    centre = yields.mean(0)
    _, sizes, directions = np.linalg.svd(yields - centre, full_matrices=False)
    if (rank := int((sizes > 1e-9 * np.linalg.norm(yields)).sum())) < FACTORS:
        raise InputError(
            f"acm needs yields that move in {FACTORS} independent ways, and these have rank "
            f"{rank}; for such a curve use a fitted model's term_premium()"
        )
    return centre, directions[:FACTORS].T / sizes[:FACTORS] * np.sqrt(len(yields) - 1)


def _regressions(yields: Array, factors: Array) -> _Pricing:
    transition = autoregress(factors).slopes
    # The intercept is dropped, so that the factors revert to their sample mean.
    shocks = factors[1:] - factors[:-1] @ transition.T
    prices = -np.arange(1, yields.shape[1] + 1) * yields / 12
    held = np.array([6, *range(12, yields.shape[1] + 1, 12)]) - 1
    excess = prices[1:, held - 1] - prices[:-1, held] + prices[:-1, :1]
    returns = regress(excess, np.column_stack([factors[:-1], shocks]))

    predictable, exposures = np.split(returns.slopes, 2, axis=1)
    shock_cov = np.cov(shocks[~np.isnan(shocks).any(1)].T)
    variance = float(np.diag(returns.error_cov).mean())
    convexity = ((exposures @ shock_cov * exposures).sum(1) + variance) / 2
    expected = np.column_stack([returns.intercept + convexity, predictable])
    rate = regress(yields[:, :1] / 12, factors)
    short_rate = np.append(rate.intercept, rate.slopes)
    prices_of_risk = np.linalg.lstsq(exposures, expected)[0]
    return _Pricing(transition, shock_cov, variance, short_rate, prices_of_risk)


@np.errstate(over="ignore", invalid="ignore")
def _yields(pricing: _Pricing, factors: Array, longest: int) -> Array:
    """Each bond's log price is `[A, B] @ [1, factors]`, and follows from the next shorter one's."""
    motion = np.column_stack([np.zeros(FACTORS), pricing.transition]) - pricing.prices_of_risk
    rows = [-pricing.short_rate]
    for _ in range(1, longest):
        A, B = rows[-1][0], rows[-1][1:]
        row = B @ motion - pricing.short_rate
        row[0] += A + (B @ pricing.shock_cov @ B + pricing.return_variance) / 2
        rows.append(row)
    table = np.array(rows).T
    return -12 * (table[0] + factors @ table[1:]) / np.arange(1, longest + 1)


@np.errstate(over="ignore")
def _concerns(pricing: _Pricing, result: ACMResult, yields: Array) -> list[str]:
    """What is wrong with the result. Premia that are not finite are an error."""
    priced = ~np.isnan(yields[:, 0])
    yields, fitted = yields[priced], result.fitted.to_numpy()[priced]
    largest = np.abs(result.term_premium.to_numpy()[priced]).max()
    root, pricing_root = (
        np.abs(np.linalg.eigvals(own)).max()
        for own in (pricing.transition, pricing.transition - pricing.prices_of_risk[:, 1:])
    )
    cause = "the sample may be too short, too noisy or too much of a trend for the regressions"
    if pricing_root > _EXPLOSIVE:
        cause += f", whose pricing dynamics are explosive, with a root of {pricing_root:.4g}"
    if not np.isfinite(largest):
        raise InputError(f"the premia are not finite: {cause}; use a fitted model's term_premium()")
    found = []
    if root >= 1:
        found.append(
            f"the factors have a root of {root:.4f}, so expected rates revert to no mean, and the "
            "premia mean little; use a longer sample"
        )
    # A root that explodes shows at the longest maturities alone.
    errors = 100 * np.sqrt(np.mean((fitted - yields) ** 2, 0))
    if (error := max(np.sqrt(np.mean(errors**2)), errors[-1])) >= _POOR_FIT_BP:
        found.append(
            f"the fitted yields miss the curves by {error:.3g} bp, so distrust the premia: {cause}"
        )
    if largest > max(_LARGE_PREMIUM, np.ptp(yields)):
        found.append(
            f"a premium of {largest:.3g} points in size is not plausible for yields of "
            f"{yields.min():.3g}% to {yields.max():.3g}%: {cause}"
        )
    return found
