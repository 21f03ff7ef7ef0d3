"""The adaptive model's equations: from its parameters and the market's past to a date's system."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.curves.nelson_siegel import average_decay, loadings_at
from torchdns.models.parts.market_rules import Market
from torchdns.numerics.linalg import concatenate, identity_like, matvec
from torchdns.pieces import piece

DECAY = 0.04
# A surprise at this maturity, in months, is news of where the short end is going.
_LEADING_MATURITY = 24
# Until there is a volatility, factors and noise have these variances, in squared percent.
_UNKNOWN_FACTOR, _UNKNOWN_NOISE = 100.0, 0.01


@piece(1)
def adaptive_loadings(maturities: Tensor) -> Tensor:
    return pad(loadings_at(DECAY * maturities), (0, 1))


@piece(2, 1, 1, 1, *[1] * len(Market._fields))
def fields_by_date(
    A: Tensor, news: Tensor, own: Tensor, weight: Tensor, *past: Tensor
) -> tuple[Tensor, ...]:
    """A date's transition, intercept, shocks and noise.

    After a quoted date the factors restart from its fit; through empty ones they run on.
    """
    market = Market(*past)
    ready, staying = market.ready, 1 - market.reverting
    A = identity_like(A) + ready.unsqueeze(-1) * (A - identity_like(A))
    restart = pad(market.follows_quotes.expand_as(market.last_factors), (0, 1))
    last, usual = pad(market.last_factors, (0, 1)), pad(market.usual_factors, (0, 1))
    intercept = usual + matvec(A, restart * last - usual)
    intercept = staying * intercept + market.reverting * pad(market.resting_factors, (0, 1))

    def blended(both: Tensor) -> Tensor:
        fast, slow = both.chunk(2, -1)
        return ready * (weight * fast + (1 - weight) * slow)

    factors = (blended(market.factor_covariances) * market.widening).unflatten(-1, (3, 3))
    Q = with_drift(news, own * blended(market.short_variances) * market.widening, factors)
    Q = Q + (1 - ready).unsqueeze(-1) * unknown_cov(A) + on_factors(market.jump_covariances)
    noise = blended(market.residual_variances) * market.elapsed + (1 - ready) * _UNKNOWN_NOISE
    return A * ((1 - restart) * staying).unsqueeze(-2), intercept, Q, noise + market.jump_variances


@piece(1)
def motion_over_a_step(values: Tensor, *, step: float) -> tuple[Tensor, ...]:
    """Over a step: the transition, the drift's two kinds of shock, and the fast weight.

    The drift takes `news` times the factors' shocks, and has `own` times the short end's variance.
    """
    half_life, variance, momentum, anticipation, reversion, weight = values.chunk(6, -1)
    fading, pull = math.log(2) * step / half_life, anticipation * DECAY * step
    one, zero = torch.ones_like(pull), torch.zeros_like(pull)
    rows = [
        [one, reversion * step, zero, zero],
        [zero, 1 - pull, pull, step * average_decay(fading)],
        [zero, zero, 1 - pull, zero],
        [zero, zero, zero, (-fading).exp()],
    ]
    A = torch.cat([cell for row in rows for cell in row], -1).unflatten(-1, (4, 4))
    # Shocks arrive all through a step, and have partly faded by its end.
    leading = loadings_at(DECAY * _LEADING_MATURITY * values.new_ones(1))[0]
    news = momentum * average_decay(fading) * leading
    return A, news, variance * average_decay(2 * fading), weight


def with_drift(news: Tensor, own: Tensor, factors: Tensor) -> Tensor:
    with_factors = matvec(factors, news)
    variance = (with_factors * news).sum(-1, keepdim=True) + own
    columns = concatenate([factors, with_factors.unsqueeze(-2)], -2).mT
    return concatenate([columns, torch.cat([with_factors, variance], -1).unsqueeze(-2)], -2)


def unknown_cov(like: Tensor) -> Tensor:
    return _UNKNOWN_FACTOR * pad(identity_like(like)[:3, :3], (0, 1, 0, 1))


def on_factors(covariances: Tensor) -> Tensor:
    """Rows of 9 numbers, as covariances of the states that leave the drift alone."""
    return pad(covariances.unflatten(-1, (3, 3)), (0, 1, 0, 1))
