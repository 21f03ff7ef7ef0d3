"""How a book's value answers small moves of the zero curve."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import as_maturities, maturity_labels
from torchdns.data import CashFlows
from torchdns.data.labels import months_of
from torchdns.errors import InputError, require_length
from torchdns.kalman.module import has_own_measurement
from torchdns.models import YieldCurveModel
from torchdns.risk.discounting import Discounting
from torchdns.risk.unit_slips import refuse_years


@torch.inference_mode(False)
@torch.enable_grad()
def derivatives(book: CashFlows, curves: Discounting) -> tuple[Tensor, float]:
    """The value's slope in each zero yield, and its curvature in all together, per point."""
    # Copies, since autograd takes no tensor that was made in inference mode.
    book, curves = copy.deepcopy((book, curves))
    rates = curves.market.rates.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(curves.with_rates(rates).value(book), rates, create_graph=True)
    (turns,) = torch.autograd.grad(slopes.sum(), rates)
    return slopes.detach(), float(turns.sum())


def per_value(book: CashFlows, value: float) -> float:
    """One over the value; NaN for a book that is worth nothing."""
    return 1 / value if abs(value) > 1e-9 * float(book.amounts.abs().sum()) else math.nan


def key_maturities(key_rates: Any) -> Tensor:
    """The argument `key_rates`, as ascending months."""
    require_length("key_rates", key_rates, limits.MATURITIES)
    wanted = [key_rates] if np.ndim(key_rates) == 0 else list(key_rates)
    if not wanted:
        raise InputError("key_rates is empty; give maturities, such as ['2Y', '10Y', '30Y']")
    refuse_years("key_rates", wanted)
    return as_maturities([months_of(maturity) for maturity in wanted]).cpu().sort().values


def by_maturity(book: CashFlows, curves: Discounting) -> "pd.Series[float]":
    """The loss if each of the curves' rates rises a basis point."""
    losses = derivatives(book, curves)[0].numpy() / -100 + 0  # Adding 0 turns -0 into 0.
    return pd.Series(losses, maturity_labels(curves.market.maturities), name="key_rate")


def by_factor(
    book: CashFlows, curves: Discounting, model: Any, factors: "pd.Series[float]"
) -> "pd.Series[float]":
    """Factors that do not move today's curve, such as macro series, are left out."""
    if not isinstance(model, YieldCurveModel) or has_own_measurement(model):
        return pd.Series(dtype=float)
    today, months = torch.tensor(factors.fillna(0).to_numpy()), curves.market.maturities
    half = 0.005 * torch.eye(len(today), dtype=today.dtype)
    up, down = (
        model.yields(moved, months).cpu().double() for moved in (today + half, today - half)
    )
    loadings = 100 * (up - down).T.numpy(force=True)
    losses = by_maturity(book, curves).to_numpy() @ loadings
    return pd.Series(losses, factors.index, name="factor_rate")[loadings.any(0)]


def by_side(book: CashFlows, curves: Discounting) -> pd.DataFrame:
    """See `Risk.sides`."""
    rows = {}
    for name, side in (("assets", book.assets), ("liabilities", book.liabilities)):
        value = float(curves.value(side))
        loss = float(by_maturity(side, curves).sum()) if len(side) else 0.0
        rows[name] = float(side.amounts.sum()), value, 1e4 * loss * per_value(side, value), loss
    columns = ["amount", "value", "duration", "basis_point_value"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)
