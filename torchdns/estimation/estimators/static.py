"""Nelson-Siegel by least squares: the decay of a whole panel, and the fit of a single curve."""

import warnings
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchdns.curves import decay_for_hump
from torchdns.curves.bonds import BONDS, durations_in_months
from torchdns.curves.maturities import as_maturities, maturity_label
from torchdns.data import BondPanel
from torchdns.errors import FitWarning, InputError
from torchdns.estimation.plausible import DataRange
from torchdns.kalman.nonlinear.tangents import BentSystem, signal, with_tangents
from torchdns.models import DynamicNelsonSiegel
from torchdns.models.factor_curve import FactorCurveModel
from torchdns.numerics import Array
from torchdns.numerics.tensors import as_tensor, refuse_infinities

# How far the log decay may move from the best one whose hump lies among the maturities.
_REACH = 2.0
# For bonds: the multiple by which the hump may lie outside their maturities.
_FAR = 3.0
# A bond's yield is nearly linear in the factors, so each step gains about two digits.
_GAUSS_NEWTON_STEPS = 8
# In months: where a curve is likely to be read, whatever it was fitted to.
_USUAL_MATURITIES = (1, 3, 6, 12, 24, 36, 60, 84, 120, 180, 240, 360)


@dataclass(frozen=True)
class StaticCurve:
    """One Nelson-Siegel curve. Maturities are in months, rates in percent.

    Attributes:
        decay: Per month.
        factors: Level, slope and curvature.
        residuals: Observed less fitted, in the order given; for bonds, in that of their panel.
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


def fit_curve(maturities: Any, yields: Any = None, decay: float | None = None) -> StaticCurve:
    """Fit Nelson-Siegel to one date's yields, or to one date's bonds.

    A bond's price error is weighted by one over its price times its duration, which makes it an
    error in yield.

    Args:
        maturities: In months. Several bonds may have the same one, and each counts once. Or a
            `BondPanel` of one date, which needs no `yields`.
        yields: In percent; NaN is skipped.
        decay: Per month. By default it is fitted too, which takes four maturities.
    """
    if isinstance(maturities, BondPanel):
        if yields is not None:
            raise InputError("bonds bring their own yields; give a decay by name, as decay=")
        return _fit_bonds(maturities, decay)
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
    for concern in model.concerns() + _implausible(model, factors[0], row):
        warnings.warn(concern, FitWarning, stacklevel=2)
    return StaticCurve(
        float(model.decay), torch.from_numpy(factors[0]), torch.from_numpy(residuals[0]), model
    )


def _fit_bonds(bonds: BondPanel, decay: float | None) -> StaticCurve:
    """The factors by Gauss and Newton, at each decay of a search."""
    from scipy.optimize import minimize_scalar

    if len(bonds) > 1:
        raise InputError(
            f"fit_curve takes one date, and these bonds have {len(bonds)}; select one, or "
            "use td.fit"
        )
    observed, months = bonds.yields[0], durations_in_months(bonds.inputs[BONDS])[0]
    if (distinct := len(months[months > 0].unique())) < 3 + (decay is None):
        raise InputError(
            f"too few bonds: three factors need three, and a decay one more; got {distinct}"
        )
    model = DynamicNelsonSiegel(bonds.maturities, noise="common").requires_grad_(False)

    def solved(decay: float) -> tuple[Tensor, Tensor]:
        model.decay, factors = decay, observed.new_zeros(1, 3)
        system = cast(BentSystem, model._whole_system(bonds.inputs))
        for _ in range(_GAUSS_NEWTON_STEPS):
            line = with_tangents(system, *system.bend.expand(factors))
            target = observed - line.observation_intercept[0]
            factors = torch.linalg.lstsq(
                line.design[0], target[:, None], driver="gelsd"
            ).solution.mT
        return factors[0], observed - signal(system, factors)[0]

    def squared_error(log_decay: float) -> float:
        return float(solved(np.exp(log_decay))[1].square().sum().nan_to_num(np.inf))

    if decay is None:
        lives = bonds._months_to_run()
        grid = np.log(decay_for_hump(1) / np.geomspace(_FAR * lives.max(), lives.min() / _FAR, 41))
        best = int(np.argmin([squared_error(own) for own in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        decay = np.exp(minimize_scalar(squared_error, bounds=bounds, options={"xatol": 1e-9}).x)
    factors, residuals = solved(decay)
    for concern in model.concerns() + _implausible(model, factors, observed):
        warnings.warn(concern, FitWarning, stacklevel=3)
    return StaticCurve(float(model.decay), factors, residuals, model)


def _implausible(model: DynamicNelsonSiegel, factors: Any, observed: Tensor) -> list[str]:
    """A curve can fit its quotes closely, and run wild before, between or after them."""
    quotes = observed.numpy(force=True)
    data = DataRange(np.nanmin(quotes), np.nanmax(quotes))
    fitted = model.yields(factors, _USUAL_MATURITIES).numpy(force=True)
    if not data.is_far(fitted).any():
        return []
    worst = int(np.abs(fitted - np.nanmedian(quotes)).argmax())
    return [
        f"the fitted yield for {maturity_label(_USUAL_MATURITIES[worst])} is {fitted[worst]:.3g}%, "
        f"far outside {data}; add a quote near that maturity, or fix the shape with decay=0.06"
    ]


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
