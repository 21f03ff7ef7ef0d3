"""What past quotes say of the next date: where the curve stands, and how much it has been moving.

Nothing here has a parameter, so a fit computes it once. Row `t` uses only the rows before `t`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.models.parts.recursions import accumulate, carry_forward, since_last
from torchdns.numerics.linalg import broadcast, identity_like, solve

#: A volatility needs the changes between this many dates.
LEAST_DATES = 12
# Half-lives in months: of the two volatilities, and of the mean that the curve's shape reverts to.
_FAST, _SLOW, _MEAN = 3.0, 24.0, 36.0
# Volatility is the less certain the further ahead: a step's variance grows by this per root month.
_WIDENING = 0.2
# Slope and curvature are shrunk a little, and more where gaps leave few quotes to tell them apart.
_RIDGE, _RIDGE_FOR_GAPS = 1e-3, 3e-2
# A maturity without a recent record of its own takes the others', which weighs this many dates.
_BORROWED = 0.01
# However still a quote has been, its variance is at least this share of the curve's.
_FLOOR = 1e-3
# A curve that has never moved has no scale, so it gets a basis point a month.
_TICK = 0.01


class Market(NamedTuple):
    """Each field is `(..., dates, width)`. Variances are per date: the fast ones, then the slow."""

    #: (3) The least-squares factors of the last curve, and their trailing mean.
    last_factors: Tensor
    usual_factors: Tensor
    #: (maturities) The last quote less that fit. A missing quote has moved with the factors.
    last_residuals: Tensor
    #: (2 × 9), (2) and (2 × maturities): of changes in the factors, the shortest quote, the rest.
    factor_covariances: Tensor
    short_variances: Tensor
    residual_variances: Tensor
    #: (1) The multiple of a date's variance, and (maturities) its sum since the last quote.
    widening: Tensor
    elapsed: Tensor
    #: (1) 1 where the row before has a quote; and where enough rows have, for a volatility.
    follows_quotes: Tensor
    ready: Tensor


class _Memory(NamedTuple):
    """The recursions' values, `(members, dates, width)`. A stream carries their last row."""

    dates: Tensor
    empty_rows: Tensor
    last_row_seen: Tensor
    ever_seen: Tensor
    quotes: Tensor
    elapsed: Tensor
    moved: Tensor
    moved_at_quote: Tensor
    fast_sums: Tensor
    slow_sums: Tensor
    factor_sums: Tensor


def read_market(
    yields: Tensor, loadings: Tensor, months: float, memory: Tensor | None
) -> tuple[Market, Tensor]:
    """The market before each row of `yields`, and the memory to go on from the last.

    Args:
        yields: `(..., dates, maturities)`, with the maturities in any order.
        loadings: `(..., maturities, 3)`.
        months: The time between two rows.
        memory: From the rows before these, if there were any.
    """
    dates, m = yields.shape[-2:]
    widths = [1, 1, m, m, m, m, 3, m, 2 * m + 12, 2 * m + 12, 4]
    memory = yields.new_zeros(sum(widths)) if memory is None else memory
    batch = broadcast(yields.shape[:-2], memory.shape[:-1], loadings.shape[:-2])
    first = _Memory(*memory.expand(*batch, -1).reshape(-1, 1, sum(widths)).split(widths, -1))
    y = yields.expand(*batch, -1, -1).reshape(-1, dates, m)
    market, last = _read(y, loadings.expand(*batch, m, 3).reshape(-1, m, 3), months, first)
    rows = (field.reshape(*batch, dates, -1) for field in market)
    return Market(*rows), torch.cat([field[:, -1] for field in last], -1).reshape(*batch, -1)


def _read(y: Tensor, loadings: Tensor, months: float, first: _Memory) -> tuple[Market, _Memory]:
    seen = ~y.isnan()
    quoted = seen.any(-1, keepdim=True)
    empty_rows = since_last(first.empty_rows, torch.ones_like(y[..., :1]), quoted)
    widening = 1 + _WIDENING * (months * empty_rows[:, :-1]).sqrt()
    elapsed = since_last(first.elapsed, widening, seen)
    quotes = carry_forward(first.quotes, y.masked_fill(~seen, 0), seen)
    ever_seen = carry_forward(first.ever_seen, seen.to(y), seen)
    last_row_seen = carry_forward(first.last_row_seen, seen.to(y), quoted)

    # The factors' change is fitted to the maturities that two neighbouring rows both quote.
    changes, known = quotes.diff(dim=1), ever_seen[:, :-1]
    paired, repeated = seen * last_row_seen[:, :-1], seen * known
    unpaired = 1 - paired.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp_min(1)
    moves = _least_squares(changes, paired, loadings, _RIDGE + _RIDGE_FOR_GAPS * unpaired)
    moved = torch.cat([first.moved, moves], 1).cumsum(1)
    along_curve = moved @ loadings.mT
    moved_at_quote = carry_forward(first.moved_at_quote, along_curve[:, 1:], seen)
    curves = quotes + (along_curve - moved_at_quote)
    factors = _least_squares(curves, ever_seen, loadings, _RIDGE)

    steps = empty_rows[:, :-1] + 1
    # The slope's loading falls with the maturity, and so finds the shortest.
    shortest = (paired * loadings[:, None, :, 1]).argmax(-1, keepdim=True)
    own_moves = changes - moved_at_quote.diff(dim=1)
    samples = [
        paired.amax(-1, keepdim=True),
        _outer(moves) / steps,
        (paired * changes).gather(-1, shortest).square() / steps,
        (repeated * changes.square() / (elapsed[:, :-1] + 1)).sum(-1, keepdim=True),
        repeated,
        repeated * own_moves.square() / (elapsed[:, :-1] + 1),
    ]

    def decayed(start: Tensor, rows: Tensor, half_life: float) -> Tensor:
        # Time is counted when the next quote comes, so that empty rows leave every mean as it is.
        return accumulate(start, rows, 0.5 ** (quoted * steps * (months / half_life)))

    fast_sums = decayed(first.fast_sums, torch.cat(samples, -1), _FAST)
    slow_sums = decayed(first.slow_sums, torch.cat(samples, -1), _SLOW)
    factor_sums = decayed(first.factor_sums, pad(factors[:, 1:], (1, 0), value=1) * quoted, _MEAN)
    dates = torch.cat([first.dates, quoted.to(y)], 1).cumsum(1)

    fast, slow = _means(fast_sums[:, :-1]), _means(slow_sums[:, :-1])
    floor = torch.where(slow.typical > 0, _FLOOR * slow.typical, _TICK**2 * months)
    market = Market(
        last_factors=factors[:, :-1],
        usual_factors=_ratio(factor_sums[:, :-1, 1:], factor_sums[:, :-1, :1]),
        last_residuals=((curves - factors @ loadings.mT) * ever_seen)[:, :-1],
        factor_covariances=torch.cat([fast.factors, slow.factors], -1),
        short_variances=torch.cat([fast.short, slow.short], -1),
        residual_variances=torch.cat([fast.residuals, slow.residuals], -1) + floor,
        widening=widening,
        elapsed=elapsed[:, :-1] + widening,
        follows_quotes=(empty_rows[:, :-1] == 0).to(y),
        ready=(dates[:, :-1] >= LEAST_DATES).to(y),
    )
    return market, _Memory(
        dates,
        empty_rows,
        last_row_seen,
        ever_seen,
        quotes,
        elapsed,
        moved,
        moved_at_quote,
        fast_sums,
        slow_sums,
        factor_sums,
    )


class _Variances(NamedTuple):
    factors: Tensor
    short: Tensor
    typical: Tensor
    residuals: Tensor


def _means(sums: Tensor) -> _Variances:
    """Weighted means, from the weighted sums of the samples and of their counts."""
    m = (sums.shape[-1] - 12) // 2
    pairs, factors, short, squares, counts, residuals = sums.split([1, 9, 1, 1, m, m], -1)
    cells = counts.sum(-1, keepdim=True)
    pooled = _ratio(residuals.sum(-1, keepdim=True), cells)
    return _Variances(
        _ratio(factors, pairs),
        _ratio(short, pairs),
        _ratio(squares, cells),
        (residuals + _BORROWED * pooled) / (counts + _BORROWED),
    )


def _ratio(total: Tensor, weight: Tensor) -> Tensor:
    return total / weight.masked_fill(weight == 0, 1)


def _outer(vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2)


def _least_squares(values: Tensor, used: Tensor, loadings: Tensor, ridge: Tensor | float) -> Tensor:
    """The factors of each row's `used` cells. The level is not shrunk, unless there are none."""
    products = (used @ _outer(loadings)).unflatten(-1, (3, 3))
    unused = 1 - used.amax(-1, keepdim=True)
    shrunk = ridge + torch.zeros_like(unused)
    penalties = torch.cat([unused, shrunk, shrunk], -1).unsqueeze(-1) * identity_like(products)
    return solve(products + penalties, (values * used) @ loadings)
