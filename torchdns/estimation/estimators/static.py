"""Nelson-Siegel by least squares: the decay of a whole panel, and the fit of a single curve."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.maturities import as_maturities
from torchdns.errors import FitWarning, InputError
from torchdns.models import DynamicNelsonSiegel
from torchdns.models.factor_curve import FactorCurveModel
from torchdns.numerics import Array
from torchdns.numerics.tensors import as_tensor, refuse_infinities

# How far the log decay may move from the best one whose hump lies among the maturities.
_REACH = 2.0


@dataclass(frozen=True)
class StaticCurve:
    """One Nelson-Siegel curve. Maturities are in months, rates in percent.

    Attributes:
        decay: Per month.
        factors: Level, slope and curvature.
        residuals: Observed less fitted, in the order given.
    """

    decay: float
    factors: Tensor
    residuals: Tensor
    _model: DynamicNelsonSiegel

    def yields(self, maturities: Any = None) -> Tensor:
        return self._model.yields(self.factors, maturities)

    def forwards(self, maturities: Any = None) -> Tensor:
        return self._model.forwards(self.factors, maturities)

    def discount_factors(self, maturities: Any = None) -> Tensor:
        return self._model.discount_factors(self.factors, maturities)


def fit_curve(maturities: Any, yields: Any, decay: float | None = None) -> StaticCurve:
    """Fit Nelson-Siegel to one date's yields.

    Args:
        maturities: In months. Several bonds may have the same one, and each counts once.
        yields: In percent; NaN is skipped.
        decay: Per month. By default it is fitted too, which takes four maturities.
    """
    months = as_maturities(maturities, distinct=False).detach().cpu().clone()
    row = as_tensor(yields, "yields").detach().cpu()
    if row.shape != months.shape:
        raise InputError(f"yields must have shape {tuple(months.shape)}, got {tuple(row.shape)}")
    refuse_infinities(row)
    model = DynamicNelsonSiegel(months.unique()).requires_grad_(False)
    # A panel's series must differ in maturity, but the curve alone takes any.
    model.maturities = months
    data, quoted = row[None].numpy(), len(months[~row.isnan()].unique())
    if quoted < 3:
        raise InputError(
            f"too few maturities: three factors need three to have full rank, got {quoted}"
        )
    if decay is not None:
        model.decay = decay
    elif quoted > 3:
        fit_decay(model, data)
    else:
        raise InputError(
            "three factors and a decay need four yields, of different maturities, to have full "
            "rank; give decay="
        )
    factors, residuals = model._fit_shapes(data, model.decay)
    for concern in model.concerns():
        warnings.warn(concern, FitWarning, stacklevel=2)
    return StaticCurve(
        float(model.decay), torch.from_numpy(factors[0]), torch.from_numpy(residuals[0]), model
    )


@torch.no_grad()
def fit_decay(model: FactorCurveModel, data: Array) -> None:
    """Set the decay that minimises the squared residuals of all the dates' own fits."""
    from scipy.optimize import minimize

    layer, yields = model.constrained["decay"], data[:, : len(model.maturities)]
    model.decay = model._least_squares_decay(data)
    start = layer.raw.double().flatten().numpy(force=True).copy()

    def squared_error(raw: Array) -> float:
        decay = layer.transform(torch.from_numpy(raw).view(layer.raw.shape))
        return model._squared_error(yields, decay)

    best = minimize(
        squared_error,
        start,
        method="Nelder-Mead",
        bounds=[(value - _REACH, value + _REACH) for value in start],
        options={"xatol": 1e-9, "fatol": np.inf},
    )
    # On a flat curve every decay is exact, and rounding alone would pick one.
    if best.fun < squared_error(start) - 1e-24 * np.nansum(yields**2):
        layer.raw.copy_(torch.from_numpy(best.x).view(layer.raw.shape))
