"""From factors to a curve at any maturities: zero and par yields, forwards and prices."""

import copy
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.bends import par_bend
from torchdns.curves.bonds import BONDS, PAYMENTS, at_durations, bond_bend, daily_months
from torchdns.curves.coupons import coupon_schedule
from torchdns.curves.maturities import as_maturities
from torchdns.errors import InputError, require_choice, require_count
from torchdns.kalman import KalmanFilter, StateSpace
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.numerics.linalg import broadcast, matvec
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_rows, as_tensor, values_are_readable

Quotes = Literal["zero", "par"]
SHARED_INPUTS = ("mean_shift", "yield_shift", "shock_scale", "noise_scale")


class Curve(NamedTuple):
    """`yields = intercept + loadings @ factors`, with loadings `(..., maturities, factors)`."""

    loadings: Tensor
    intercept: Tensor | None = None


class CurvePricing(KalmanFilter):
    """The part of `YieldCurveModel` that turns factors into rates and prices."""

    maturities: Tensor
    factor_names: tuple[str, ...]
    batch_shape: tuple[int, ...]
    #: Keyword arguments of `curve` that a call may give per date.
    curve_inputs: tuple[str, ...] = ()
    #: What the data are, and the coupons a year of par yields.
    quotes: Quotes = "zero"
    coupons: int = 2
    #: Whether the model can be fitted to bond prices.
    takes_bonds: bool = False
    _may_bend: bool = True

    def curve(self, maturities: Tensor, *args: Any, **inputs: Any) -> Curve:
        """The map from factors to yields in percent, at any maturities in months."""
        raise NotImplementedError(f"{type(self).__name__} must define curve()")

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.factor_names

    def yields(self, factors: Any, maturities: Any = None, **inputs: Any) -> Tensor:
        """Zero yields in percent, `(..., dates, maturities)`, without noise.

        Args:
            factors: `(..., dates, factors)` or `(factors,)`. Whole states will do.
            maturities: In months; the model's own by default.
            **inputs: Per-date inputs of the curve, such as `decay`.
        """
        values, given = self._factors(factors), self._curve_inputs(inputs)
        linear = self._linear_yields(values, self._months(maturities), given)
        return with_bend(linear, self._zero_bend(maturities, given), values, given)

    def par_yields(
        self, factors: Any, maturities: Any = None, *, coupons: int | None = None, **inputs: Any
    ) -> Tensor:
        """The coupon rates at which bonds are worth par, in percent; the arguments are `yields`'.

        `par = 100 (1 - d(T)) / Σ δ d(t)`, over coupon dates `t` counted back from the maturity `T`,
        of which there are `coupons` a year: by default the model's own.
        """
        coupons = self.coupons if coupons is None else coupons
        require_count("coupons", coupons, maximum=limits.COUPONS)
        values, given = self._factors(factors), self._curve_inputs(inputs)
        linear = self._linear_yields(values, self._months(maturities), given)
        return with_bend(linear, self._par_bend(maturities, given, coupons), values, given)

    def forwards(self, factors: Any, maturities: Any = None, **inputs: Any) -> Tensor:
        """Instantaneous forward rates in percent: the derivative of maturity times yield."""
        values, given = self._factors(factors), self._curve_inputs(inputs)
        months = self._months(maturities)
        rates: Tensor = torch.func.jvp(
            lambda at: at * self._linear_yields(values, at, given),
            (months,),
            (torch.ones_like(months),),
        )[1]
        return rates

    def discount_factors(self, factors: Any, maturities: Any = None, **inputs: Any) -> Tensor:
        """Zero-coupon bond prices per unit of face value, under continuous compounding."""
        return (self.yields(factors, maturities, **inputs) * self._months(maturities) / -1200).exp()

    def short_rate(self, factors: Any, **inputs: Any) -> Tensor:
        """`(..., dates)`: the yield at maturity 0."""
        return self.yields(factors, [0.0], **inputs).squeeze(-1)

    # What is added to the linear curve. With inputs, a bend's last batch axis is time.

    def _bend(self, system: StateSpace, inputs: dict[str, Tensor]) -> Bend | None:
        if (own := super()._bend(system, inputs)) is not None or not self._may_bend:
            return own
        if BONDS in inputs:
            loadings, intercept = self._daily_curve(daily_months(inputs[PAYMENTS]))
            intercept = torch.zeros_like(loadings[..., 0]) if intercept is None else intercept
            return bond_bend(inputs[BONDS], inputs[PAYMENTS], intercept, loadings)
        given = {name: inputs[name] for name in self.curve_inputs if name in inputs}
        bend = self._quoted_bend(None, given)
        return bend.by_date() if bend and given else bend

    def _without_bend(self) -> Self:
        """A copy, with the same parameters, whose data are the linear curve itself."""
        other = copy.deepcopy(self)
        other.quotes, other._may_bend = "zero", False
        return other

    def _quoted_bend(self, maturities: Any, inputs: dict[str, Tensor]) -> Bend | None:
        """That of the yields as the data have them."""
        if self.quotes == "par":
            return self._par_bend(maturities, inputs, self.coupons)
        return self._zero_bend(maturities, inputs)

    def _zero_bend(self, maturities: Any, inputs: dict[str, Tensor]) -> Bend | None:
        """That of the zero yields."""
        return None

    def _par_bend(self, maturities: Any, inputs: dict[str, Tensor], coupons: int) -> Bend:
        schedule = coupon_schedule(self._plain_months(maturities), coupons)
        payments = torch.from_numpy(np.array(schedule.months)).to(self._like, non_blocking=True)
        loadings, intercept = self._curve_by_date(payments, inputs)
        intercept = torch.zeros_like(payments) if intercept is None else intercept
        inner = self._zero_bend(schedule.months, inputs)
        return par_bend(schedule, intercept, loadings, inner)

    # Bonds.

    def _why_no_bonds(self) -> str | None:
        """What keeps the model from being fitted to bond prices, if anything does."""
        if self.takes_bonds:
            return None
        return (
            f"{type(self).__name__} takes no bonds; fit DynamicNelsonSiegel to them, and this "
            "model to that result's panel of zero curves"
        )

    def _daily_curve(self, months: Tensor) -> Curve:
        """`curve`, at every day from 0 on."""
        return self.curve(months)

    def _curve_at_durations(
        self, bonds: Tensor | None, payments: Tensor | None, inputs: dict[str, Tensor]
    ) -> Curve:
        """By date and bond. It is the filter's first guess, which the bend makes exact."""
        if bonds is None or payments is None or inputs:
            raise InputError(
                "bonds and payments go together, as a BondPanel's inputs, and with no input of "
                "the curve such as decay"
            )
        if reason := self._why_no_bonds():
            raise InputError(reason)
        loadings, intercept = self._daily_curve(daily_months(payments))
        offset = None if intercept is None else at_durations(bonds, intercept[..., None])[..., 0]
        return Curve(at_durations(bonds, loadings), offset)

    # Arguments.

    def _plain_months(self, maturities: Any) -> tuple[float, ...]:
        """Maturities as numbers. The model's own, and any tuple, never wait for a tensor."""
        if maturities is None:
            readable = values_are_readable(self.maturities)
            return tuple(
                self.maturities.tolist() if readable else self.hyperparameters["maturities"]
            )
        if not isinstance(maturities, tuple):
            maturities = as_maturities(maturities, None, False).tolist()
        return tuple([float(months) for months in maturities])

    def _factors(self, factors: Any) -> Tensor:
        values, count = as_tensor(factors, "factors", self._like), len(self.factor_names)
        if values.ndim == 0 or values.shape[-1] not in (count, len(self.state_names)):
            raise InputError(f"factors must have shape (..., {count}), got {tuple(values.shape)}")
        return values[..., :count]

    def _curve_inputs(self, inputs: dict[str, Any]) -> dict[str, Tensor]:
        for name in inputs:
            require_choice("an input of the curve", name, self.curve_inputs)
        return {name: as_rows(rows, name, self._like) for name, rows in inputs.items()}

    def _months(self, maturities: Any) -> Tensor:
        if maturities is None:
            return self.maturities
        return as_maturities(maturities, self._like, distinct=False)

    def _curve_by_date(self, months: Tensor, inputs: dict[str, Tensor]) -> Curve:
        if not inputs:
            return self.curve(months)
        for name in inputs:
            require_choice("input", name, (*SHARED_INPUTS, *self.curve_inputs))
        # With time as the outermost axis, dates broadcast against parameters like any batch.
        batch = broadcast(self.batch_shape, *(rows.shape[:-2] for rows in inputs.values()))
        by_date = {
            name: rows.expand(*batch, -1, -1).movedim(-2, 0) for name, rows in inputs.items()
        }
        loadings, intercept = self.curve(months, **by_date)
        return Curve(
            loadings.movedim(0, -3), None if intercept is None else intercept.movedim(0, -2)
        )

    def _linear_yields(self, factors: Tensor, months: Tensor, inputs: dict[str, Tensor]) -> Tensor:
        shape = *factors.shape[:-1], len(months)
        require_memory("the curves at these maturities", shape, factors, 3)
        loadings, intercept = self._curve_by_date(months, inputs)
        if factors.ndim > 1 and not inputs:
            loadings = loadings.unsqueeze(-3)
            intercept = None if intercept is None else intercept.unsqueeze(-2)
        curve = matvec(loadings, factors)
        return curve if intercept is None else curve + intercept


def with_bend(
    linear: Tensor, bend: Bend | None, factors: Tensor, inputs: dict[str, Tensor]
) -> Tensor:
    """The linear curve's values at these factors, plus the bend's."""
    if bend is None:
        return linear
    bend = bend.by_date() if inputs or factors.ndim == 1 else bend
    return linear + bend(factors, linear.shape[-1])
