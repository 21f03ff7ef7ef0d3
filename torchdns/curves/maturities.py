"""Checking and naming maturities."""

import math
from typing import Any

from torch import Tensor

from torchdns import limits
from torchdns.errors import InputError, require_length
from torchdns.numerics.tensors import as_tensor, values_can_be_checked


def as_maturities(value: Any, like: Tensor | None = None, distinct: bool = True) -> Tensor:
    """Maturities in months as a vector, in the order given."""
    if not isinstance(value, Tensor):
        # A curve is also asked for its yields at the dates of a book's payments.
        require_length("maturities", value, limits.PAYMENTS)
    months = as_tensor(value, "maturities", like)
    months = months.unsqueeze(0) if months.ndim == 0 else months
    if months.ndim != 1 or len(months) == 0:
        raise InputError(
            f"maturities must be a list of months, got shape {tuple(months.shape)}; "
            "were yields and maturities swapped?"
        )
    if values_can_be_checked(months):
        require_length("maturities", months, limits.PAYMENTS)
        impossible = ~(months.isfinite() & (months >= 0))
        if impossible.any():
            first = months.detach()[impossible][0]
            raise InputError(f"maturities must be finite and not negative, got {first:g}")
        values, counts = months.detach().unique(return_counts=True)
        if distinct and (counts > 1).any():
            raise InputError(
                f"the maturity {maturity_label(float(values[counts > 1][0]))} is repeated"
            )
    return months


def maturity_label(months: float) -> str:
    """A label such as "1D", "2W", "3M", "1.5M" or "10Y". A year has 365.25 days."""
    days = round(months * 365.25 / 12) if math.isfinite(months) else 0
    # Multiples of 365 days are read as whole years. The tolerance is that of seven digits.
    if months % 1 and days % 365 and math.isclose(days * 12 / 365.25, months, rel_tol=6e-7):
        return f"{days}D" if days % 7 else f"{days // 7}W"
    return f"{months / 12:g}Y" if months and months % 12 == 0 else f"{months:.7g}M"


def maturity_labels(maturities: Tensor) -> list[str]:
    return [maturity_label(months) for months in maturities.tolist()]
