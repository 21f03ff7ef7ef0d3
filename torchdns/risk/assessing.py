"""From a book, today's curves and the ends of paths to a `Risk`."""

import pandas as pd
import torch
from torch import Tensor

from torchdns.data import CashFlows
from torchdns.kalman.module import has_own_measurement
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array
from torchdns.risk import sensitivities
from torchdns.risk.discounting import Discounting
from torchdns.risk.fitted_bonds import FittedBonds
from torchdns.risk.paths import loss_limit
from torchdns.risk.quotes import Quotes
from torchdns.risk.result import Risk

# Key rates mislead once two of opposite signs are this multiple of both sides' sensitivity.
_SEESAW = 2.0


@torch.no_grad()
def assess(
    market: Quotes | FittedBonds,
    today: Discounting,
    book: CashFlows,
    ends: Array,
    *,
    factors: "pd.Series[float]",
    key_months: Tensor | None,
    horizon: int,
    period: str,
    level: float,
) -> Risk:
    """`ends` has what `market.path_rates` takes, and `factors` are today's."""
    book, curve = book * 1.0, today.market  # Without its gradient.
    value, (slopes, turn) = float(today.value(book)), sensitivities.derivatives(book, today)
    per_value = sensitivities.per_value(book, value)
    keyed = today if key_months is None else today.moving_at(key_months)
    key_rates = sensitivities.by_maturity(book, keyed)

    moving = today.moving_at(market.path_maturities(today))
    losses = losses_on(book, moving, market.path_rates(today, ends))
    limit = loss_limit(losses, level)

    notes = market.notes(curve, book) + _seesaw(book, today, key_rates)
    if isinstance(market.model, YieldCurveModel) and has_own_measurement(market.model):
        notes.append(
            "there are no factor rates, since they would ignore the model's own measurement; "
            "the key rates hold"
        )
    if book.date is not None and book.date != curve.date.normalize():
        notes.append(
            f"the book counts its months from {book.date:%Y-%m-%d}, and has not aged since"
        )
    return Risk(
        cash_flows=book,
        curve=curve,
        value=value,
        duration=-100 * float(slopes.sum()) * per_value,
        convexity=100**2 * turn * per_value,
        key_rates=key_rates,
        factor_rates=sensitivities.by_factor(book, moving, market.model, factors),
        horizon=horizon,
        level=level,
        value_at_risk=limit,
        expected_shortfall=float(losses[losses >= limit].mean()),
        losses=losses,
        basis=market.basis(),
        notes=notes,
        liability_curve=today.liabilities,
        period=period,
    )


def losses_on(book: CashFlows, today: Discounting, rates: Tensor) -> Array:
    """For `(paths, maturities)` zero yields in place of today's."""
    return (today.value(book) - today.with_rates(rates).value(book)).numpy(force=True)


def _seesaw(book: CashFlows, today: Discounting, key_rates: "pd.Series[float]") -> list[str]:
    """An extrapolation carries on the slope between its last two maturities, however close."""
    if today.market.extension is None or key_rates.max() <= 0 or key_rates.min() >= 0:
        return []
    whole = sensitivities.by_side(book, today)["basis_point_value"].abs().sum()
    if min(key_rates.max(), -key_rates.min()) <= _SEESAW * whole:
        return []
    first, second = key_rates.index[key_rates.isin([key_rates.min(), key_rates.max()])][-2:]
    return [
        f"the key rates at {first} and {second} are large and nearly cancel, since the "
        "extrapolation carries on the slope between them; choose key_rates that lie further apart, "
        "such as 2Y, 5Y, 10Y, 20Y and 30Y"
    ]
