"""The short rate that a model expects over a bond's life. A yield less that is its term premium."""

import torch
from torch import Tensor

from torchdns.curves.affine import RULE
from torchdns.curves.bends import expected_excess
from torchdns.errors import InputError
from torchdns.models.arbitrage_free import ArbitrageFreeNelsonSiegel
from torchdns.models.base import YieldCurveModel
from torchdns.models.shadow_rate import ShadowRateNelsonSiegel
from torchdns.models.vasicek import Vasicek
from torchdns.numerics.linalg import matrix_exp


def why_no_premia(model: YieldCurveModel) -> str | None:
    """What keeps a model from expecting short rates far ahead, if anything does."""
    if not model.has_fixed_mean:
        return f"{type(model).__name__} reverts to no fixed mean"
    if getattr(model, "walks", 0):
        return f"{type(model).__name__} has level='random-walk', so it reverts to no mean"
    return None


def mean_short_rate(
    model: YieldCurveModel, factors: Tensor, means: Tensor, months: Tensor, dt: float | None
) -> Tensor:
    """`(dates, maturities)`: the mean of the short rates expected from each date to each maturity.

    Args:
        model: Without a batch.
        factors: `(dates, factors)`, taken as known.
        means: What they revert to, for all dates or by date.
        months: The maturities.
        dt: The years between dates. In a model in discrete time, each rate holds for that long.
    """
    loadings, intercept = model.curve(months.new_zeros(1))
    final = means @ loadings.mT + (0 if intercept is None else intercept)
    if isinstance(model, ArbitrageFreeNelsonSiegel | Vasicek):
        return _continuous(model, factors - means, final, loadings[0], months)
    if dt is None:
        raise InputError("term premia need the time between dates, so fit the model to a panel")
    steps, transition = months / (12 * dt), model.dynamics().transition
    rows = [loadings[0]]
    for _ in range(int(steps.max())):
        rows.append(rows[-1] @ transition)
    # The share of each bond's life that falls in each step. At maturity 0 it is all the first.
    lives = steps.clamp_min(1e-12).unsqueeze(-1)
    shares = (lives - torch.arange(len(rows), device=lives.device)).clamp(0, 1) / lives
    return final + (factors - means) @ (shares @ torch.stack(rows)).mT


def _continuous(
    model: YieldCurveModel, deviations: Tensor, final: Tensor, loadings: Tensor, months: Tensor
) -> Tensor:
    nodes, weights = RULE.to(months)
    speed, averages = torch.atleast_2d(model.mean_reversion), []
    for years in months / 12:
        fading = loadings @ matrix_exp(-speed * (years * nodes)[:, None, None])
        rates = final + deviations @ fading.mT
        if isinstance(model, ShadowRateNelsonSiegel):
            stationary = model.dynamics().initial_cov
            assert stationary is not None
            variances = loadings @ stationary @ loadings - (fading @ stationary * fading).sum(-1)
            std, bound = variances.clamp_min(1e-24).sqrt(), model.lower_bound
            rates = bound + std * expected_excess((rates - bound) / std).clamp_min(0)
        averages.append(rates @ weights)
    return torch.stack(averages, -1)
