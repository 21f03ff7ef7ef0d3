"""The short rate that a model expects over a bond's life. A yield less that is its term premium."""

from typing import Any

import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.affine import RULE
from torchdns.errors import InputError, require_within
from torchdns.numerics.linalg import matrix_exp
from torchdns.numerics.memory import require_memory


def mean_short_rate(
    model: Any, factors: Tensor, means: Tensor, months: Tensor, dt: float | None
) -> Tensor:
    """`(dates, maturities)`: the mean of the short rates expected from each date to each maturity.

    Args:
        model: A `YieldCurveModel` without a batch.
        factors: `(dates, factors)`, taken as known.
        means: What they revert to, for all dates or by date.
        months: The maturities.
        dt: The years between dates. In a model in discrete time, each rate holds for that long.
    """
    loadings, intercept = model.curve(months.new_zeros(1))
    final = means @ loadings.mT + (0 if intercept is None else intercept)
    if model.in_continuous_time:
        return _continuous(model, factors - means, final, loadings[0], months)
    if dt is None:
        raise InputError("term premia need the time between dates, so fit the model to a panel")
    steps, transition = months / (12 * dt), model.dynamics().transition
    require_within("a term premium's maturity, in years,", float(months.max()) / 12, limits.YEARS)
    shape = len(months), int(steps.max())
    require_memory(f"term premia at {len(months):,} maturities", shape, months, 3)
    rows = [loadings[0]]
    for _ in range(int(steps.max())):
        rows.append(rows[-1] @ transition)
    # The share of each bond's life that falls in each step. At maturity 0 it is all the first.
    lives = steps.clamp_min(1e-12).unsqueeze(-1)
    shares = (lives - torch.arange(len(rows), device=lives.device)).clamp(0, 1) / lives
    return final + (factors - means) @ (shares @ torch.stack(rows)).mT


def _continuous(
    model: Any, deviations: Tensor, final: Tensor, loadings: Tensor, months: Tensor
) -> Tensor:
    """`fading` is what is left of `loadings`, the short rate's, at each time ahead."""
    nodes, weights = RULE.to(months)
    speed, averages = torch.atleast_2d(model.mean_reversion), []
    for years in months / 12:
        fading = loadings @ matrix_exp(-speed * (years * nodes)[:, None, None])
        rates = model._mean_short_rates(final + deviations @ fading.mT, loadings, fading)
        averages.append(rates @ weights)
    return torch.stack(averages, -1)
