"""The insurers' standards: each one's model, rate shocks, extrapolation and charge.

`V = M M'` is the factors' covariance a year ahead, and `w` the sum of the loadings at whole years.
With `e` the leading right singular vectors of `diag(w) M`, the shocks are made of `m = M e`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import maturity_labels
from torchdns.curves.zero_curve import EIOPA_RULE, ConvergenceRule
from torchdns.data import YieldPanel
from torchdns.data.labels import months_of
from torchdns.errors import InputError, require_choice, require_within
from torchdns.kalman import KalmanFilter
from torchdns.kalman.module import has_own_measurement
from torchdns.models import ArbitrageFreeNelsonSiegel, DynamicNelsonSiegel, YieldCurveModel
from torchdns.numerics import Array

SCENARIOS = ("mean reversion", "level up", "level down", "steepener", "flattener")
_LEVEL = 0.995
# In points: the most that the level scenarios move the ultimate rate.
_ULTIMATE_MOVE = 0.15
# The model is fitted from this year on. With fewer years than these since, all are used.
_FIRST_YEAR, _LEAST_YEARS = 2010, 5
# Three factors and a noise need these maturities.
_LEAST_TERMS = 4
# A fitted model is doubted once its yields move by this multiple of the data's.
_TOO_VOLATILE = 2.0


@dataclass(frozen=True)
class Standard:
    """What one standard prescribes.

    Attributes:
        name: As `standard=` takes it.
        scenarios: The names of its scenarios.
        rule: For the speed of the extrapolation.
        usual_last: Its last observed term, in months, where the quotes reach so far.
        terms: The months that its model is fitted to, and today's factors by least squares. With
            None it takes every maturity up to the last term, and the filtered factors.
        is_arbitrage_free: Whether its model is.
        ultimate_share: The ultimate rate moves by at most this share of itself.
    """

    name: str
    scenarios: tuple[str, ...]
    rule: ConvergenceRule
    usual_last: float
    terms: tuple[int, ...] | None
    is_arbitrage_free: bool
    ultimate_share: float | None

    @property
    def title(self) -> str:
        return self.name.upper()

    @property
    def has_twists(self) -> bool:
        return "steepener" in self.scenarios

    def ultimate_move(self, scenario: str, ultimate: float) -> float:
        size = _ULTIMATE_MOVE
        if self.ultimate_share is not None:
            size = min(size, self.ultimate_share * abs(ultimate))
        return {"level up": size, "level down": -size}.get(scenario, 0.0)

    def charge(self, losses: "pd.Series[float]") -> float:
        if lacking := [name for name in self.scenarios if name not in losses]:
            raise InputError(
                f"the charge of the {self.title} needs the loss under {lacking[0]!r}; see "
                "Risk.losses_under"
            )
        reversion, up, down, *twists = losses[list(self.scenarios)]
        if self.has_twists:
            return float(reversion + math.hypot(max(up, down, 0), max(*twists, 0)))
        return float(max(reversion + max(up, down), 0))

    def terms_among(self, zeros: "pd.Series[float]", last: float) -> "pd.Series[float]":
        """Those of these values by months that the model takes; more, if that leaves too few."""
        observed = zeros[zeros.index <= last]
        named = observed if self.terms is None else observed[observed.index.isin(self.terms)]
        return next((some for some in (named, observed) if len(some) >= _LEAST_TERMS), zeros)

    def prescribes(self, model: YieldCurveModel) -> bool:
        kind = ArbitrageFreeNelsonSiegel if self.is_arbitrage_free else DynamicNelsonSiegel
        return type(model) is kind and model.hyperparameters["transition"] == "diagonal"

    def model_and_data(self, zeros: YieldPanel, last: float) -> tuple[YieldCurveModel, YieldPanel]:
        """The model to fit, and its part of a panel of zero yields."""
        if zeros.dates[-1].year >= _FIRST_YEAR + _LEAST_YEARS:
            zeros = zeros.select(_FIRST_YEAR)
        if zeros.frequency == "day":
            zeros = zeros.resample("week")
        counts = pd.Series((~zeros.yields.isnan()).sum(0).numpy(), zeros.maturities.numpy())
        zeros = zeros.select(maturities=self.terms_among(counts[counts > 0], last).index.tolist())
        months = zeros.maturities
        if self.is_arbitrage_free:
            return ArbitrageFreeNelsonSiegel(months, zeros.dt, "diagonal", noise="common"), zeros
        return DynamicNelsonSiegel(months, "diagonal", noise="common", lowest_root=0), zeros


STANDARDS = {
    "k-ics": Standard(
        name="k-ics",
        scenarios=SCENARIOS,
        rule=EIOPA_RULE,
        usual_last=240.0,
        terms=None,
        is_arbitrage_free=True,
        ultimate_share=None,
    ),
    "ics": Standard(
        name="ics",
        scenarios=SCENARIOS[:3],
        rule=ConvergenceRule(360.0, 0.001),
        usual_last=360.0,
        terms=(*range(12, 121, 12), 240, 360),
        is_arbitrage_free=False,
        ultimate_share=0.1,
    ),
}


def standard_named(name: str) -> Standard:
    require_choice("standard", name, STANDARDS)
    return STANDARDS[name]


def standard_of(shifts: "pd.DataFrame | pd.Series[float]") -> Standard | None:
    """That which made these shifts; or, for a table from a file, whose scenarios they are."""
    if (name := str(shifts.attrs.get("standard"))) in STANDARDS:
        return STANDARDS[name]
    return standard_with(shifts.columns) if isinstance(shifts, pd.DataFrame) else None


def standard_with(names: Iterable[Any]) -> Standard | None:
    """That whose scenarios are the ones among these names."""
    known = set(SCENARIOS).intersection(names)
    return next((one for one in STANDARDS.values() if known == set(one.scenarios)), None)


def insurers_charge(losses: "pd.Series[float]", standard: str | None = None) -> float:
    """One figure from a book's losses under a standard's scenarios.

    The K-ICS charges `mean reversion + √(max(up, down, 0)² + max(steepener, flattener, 0)²)`, and
    the ICS, for one currency, `max(0, mean reversion + max(up, down))`.

    Args:
        losses: By scenario, as `Risk.losses_under` gives them.
        standard: "k-ics" or "ics"; by default the one whose scenarios the losses are.
    """
    if standard is not None:
        chosen = standard_named(standard)
        if standard_with(losses.index) not in (chosen, None):
            raise InputError(
                f"standard={standard!r}, but the losses are of another standard's scenarios, whose "
                f"level shock differs; take them from stress_scenarios(standard={standard!r})"
            )
        return chosen.charge(losses)
    return (standard_with(losses.index) or STANDARDS["k-ics"]).charge(losses)


def has_scenarios(model: KalmanFilter) -> bool:
    """Whether its curve is linear in several factors, whose law of motion is fixed."""
    if not isinstance(model, YieldCurveModel) or has_own_measurement(model):
        return False
    return model.has_fixed_mean and len(model.factor_names) > 1 and not model._zero_bend(None, {})


def last_term(last: Any) -> float:
    """`last`, in months."""
    if (months := months_of(last)) < 24:
        raise InputError(f"last must be in months, and at least 24; got {last!r}")
    require_within("last, in years,", int(months // 12), limits.YEARS)
    return months


@torch.no_grad()
def excess_volatility(model: YieldCurveModel, zeros: YieldPanel) -> list[str]:
    """A note, if the model's shocks are far larger than the data's moves.

    The arbitrage-free model can buy the bend of the longest yields with a false volatility.
    """
    loadings, Q = _loadings(model, model.maturities), model.dynamics().shock_cov.numpy(force=True)
    changes = zeros.to_frame().diff()
    ratios = np.sqrt((loadings @ Q * loadings).sum(1)) / changes.std()
    # Bills can stand still for years, and a maturity that is rarely quoted says little.
    ratios = ratios[(zeros.maturities.numpy() > 12) & (changes.count() > len(zeros) / 2)]
    if not ratios.max() > _TOO_VOLATILE:
        return []
    earlier = [years for years in (20, 10) if 12 * years < float(zeros.maturities.max())]
    other_term = f", or an earlier last term, such as {earlier[0]}Y" if earlier else ""
    return [
        f"the scenarios' model moves the {ratios.idxmax()} yield {ratios.max():.1f} times as much "
        f"as the data do, so its shocks are not to be trusted; try a longer history{other_term}"
    ]


@torch.no_grad()
def least_squares_factors(
    model: YieldCurveModel, filtered: Array, zeros: "pd.Series[float]"
) -> Array:
    """The factors nearest to the filtered ones that best fit these zero yields, by months."""
    months = model.maturities.new_tensor(zeros.index.tolist())
    errors = zeros.to_numpy() - model.yields(filtered, months).double().numpy(force=True)
    return np.asarray(filtered + np.linalg.lstsq(_loadings(model, months), errors, rcond=None)[0])


@torch.no_grad()
def scenarios(
    standard: Standard,
    model: YieldCurveModel,
    dt: float,
    deviation: Array,
    months: Tensor,
    last: float,
) -> pd.DataFrame:
    """The shifts at these `months`, for factors that are `deviation` from their mean today."""
    A, Q = (matrix.double().numpy(force=True) for matrix in model.dynamics()[:2])
    V, ahead = np.zeros_like(Q), deviation
    for _ in range(max(1, round(1 / dt))):
        V, ahead = A @ V @ A.T + Q, A @ ahead
    sizes, axes = np.linalg.eigh(V)
    whole_years = _loadings(model, 12 * torch.arange(1, int(last // 12) + 1).to(months))
    M, w = axes * np.sqrt(sizes.clip(0)), whole_years.sum(0)
    leading = NormalDist().inv_cdf(_LEVEL) * M @ np.linalg.svd(w[:, None] * M)[2][:2].T

    if standard.has_twists:
        # Turned, so that the twist sums to 0 over the whole years.
        cos, sin = w @ leading / np.linalg.norm(w @ leading)
        level, twist = np.array([[cos, sin], [-sin, cos]]) @ leading.T
        twist = math.copysign(1, (whole_years[-1] - whole_years[0]) @ twist) * twist
        shocks = [level, -level, twist, -twist]
    else:
        level = math.copysign(1, whole_years[-1] @ leading[:, 0]) * leading[:, 0]
        shocks = [level, -level]
    shifts = _loadings(model, months) @ np.column_stack([ahead - deviation, *shocks])
    index = pd.Index(maturity_labels(months), name="maturity")
    table = pd.DataFrame(shifts, index, list(standard.scenarios))
    table.attrs.update(standard=standard.name, last=last)
    return table


def _loadings(model: YieldCurveModel, months: Tensor) -> Array:
    return model.curve(months).loadings.double().numpy(force=True)
