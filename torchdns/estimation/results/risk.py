"""A book's value, its sensitivities, and its losses over a model's paths."""

import copy
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import maturity_labels
from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data import CashFlows
from torchdns.data.labels import months_of
from torchdns.errors import InputError, require_count, require_within
from torchdns.estimation.results.valuing import Valuer
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array
from torchdns.numerics.memory import require_memory

# Paths are drawn this many cells at a time, since only their last date is kept.
_CELLS_AT_ONCE = 5_000_000
# The default number of paths: these dates in all, within these bounds.
_DATES_DRAWN, _PATHS = 1_200_000, (10_000, 100_000)
_LEAST_IN_THE_TAIL = 10
# Turning quotes into zero yields, and valuing on those, takes this many arrays of their size.
_COPIES_OF_ENDS = 6


@dataclass(frozen=True, eq=False)
class Risk:
    """What `FitResult.risk` returns. Amounts are in the book's currency, and a loss is positive.

    Attributes:
        cash_flows: The book.
        curve: Today's zero curve, through the last date's quotes.
        value: The book's value on it.
        duration: In years, for a parallel shift; NaN for a book that is worth nothing.
        convexity: In squared years.
        key_rates: By maturity, the loss if that zero yield alone rises a basis point.
        factor_rates: By factor, the loss if it rises a basis point.
        horizon: In dates.
        level: Of the next two.
        value_at_risk: The loss that is not exceeded with that probability.
        expected_shortfall: The mean of the losses beyond it.
        losses: Each path's.
        basis: What the quotes were taken for.
        notes: What deserves a look before the figures are used.
    """

    cash_flows: CashFlows
    curve: ZeroCurve
    value: float
    duration: float
    convexity: float
    key_rates: "pd.Series[float]"
    factor_rates: "pd.Series[float]"
    horizon: int
    level: float
    value_at_risk: float
    expected_shortfall: float
    losses: Array
    basis: str
    notes: list[str]

    @property
    def basis_point_value(self) -> float:
        """The loss if all zero yields rise a basis point: the sum of the key rates."""
        return float(self.key_rates.sum())

    def to_frame(self) -> pd.DataFrame:
        """A row per cash flow, with its `zero_yield` and its `value`."""
        table, rates = self.cash_flows.to_frame(), self.curve.yields(self.cash_flows.months).numpy()
        return table.assign(
            zero_yield=rates, value=table["amount"] * np.exp(-rates * table["months"] / 1200)
        )

    def stressed(self, shifts: "pd.Series[float]") -> ZeroCurve:
        """Today's curve plus these points, given by label or by months, and extrapolated again."""
        given = pd.Series(shifts).rename(months_of).sort_index()
        own = ZeroCurve(given.index.to_numpy(), given.to_numpy()).yields(self.curve.maturities)
        return self.curve.with_rates(self.curve.rates + own)

    def losses_under(self, scenarios: pd.DataFrame) -> "pd.Series[float]":
        """The loss under each column of shifts, such as `FitResult.stress_scenarios` gives."""
        values = {
            name: float(self.cash_flows.value(self.stressed(own)))
            for name, own in scenarios.items()
        }
        return self.value - pd.Series(values, name="loss")

    def facts(self) -> dict[str, str]:
        """The headline figures as text, by label."""
        money, tail = (
            self.money,
            f"{100 * self.level:g}% over {self.horizon:,} date{'s' * (self.horizon > 1)}",
        )
        shape = f"{self.duration:.2f} years; convexity {self.convexity:.1f}"
        facts = {
            "Curve": f"{self.curve.date:%Y-%m-%d}; {self.basis}",
            "Value": money(self.value),
            "Duration": "none, as the book is worth nothing"
            if math.isnan(self.duration)
            else shape,
            "A basis point": f"{money(self.basis_point_value, 2)} lost if all yields rise",
            "Value at risk": f"{money(self.value_at_risk)} at {tail}",
            "Expected shortfall": money(self.expected_shortfall),
            "Paths": f"{len(self.losses):,}",
        }
        if own := self.curve.extension:
            facts["Extrapolation"] = (
                f"Smith-Wilson, to {own.ultimate:.3g}% at a speed of {12 * own.speed:.3f} a year"
            )
        return facts

    def money(self, amount: float, finer: int = 0) -> str:
        """An amount as text, to about seven digits of the book's size."""
        size = float(self.cash_flows.amounts.abs().sum())
        return f"{amount:z,.{max(0, 5 + finer - math.floor(math.log10(size or 1)))}f}"

    def summary(self) -> str:
        """The figures, as text to print."""
        lines = [f"{label:<20}{text}" for label, text in self.facts().items()]
        for title, rates in (("maturity", self.key_rates), ("factor", self.factor_rates)):
            lines += ["", f"Loss for a basis point's rise, by {title}"] * bool(len(rates))
            lines += [f"{name:<18}{self.money(own, 2):>16}" for name, own in rates.items()]
        notes = [
            textwrap.fill(f"Note: {note}.", 100, subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join(lines + [""] * bool(notes) + notes)

    def __repr__(self) -> str:
        return f"<Risk: value {self.money(self.value)}, at risk {self.facts()['Value at risk']}>"


@torch.no_grad()
def assess(
    valuer: Valuer,
    book: CashFlows,
    factors: "pd.Series[float]",
    ends: Array,
    horizon: int,
    level: float,
) -> Risk:
    """`factors` are today's, and `ends` holds the quotes at the end of each path."""
    book = book * 1.0  # Without its gradient.
    curve = valuer.curve(valuer.panel.yields[-1].numpy(), valuer.panel.dates[-1])
    value, (slopes, turn) = float(book.value(curve)), _derivatives(book, curve)
    losses = losses_on(valuer, book, curve, ends)
    gross = float(book.amounts.abs().sum())
    per_value = 1 / value if abs(value) > 1e-9 * gross else math.nan
    limit = loss_limit(losses, level)
    return Risk(
        cash_flows=book,
        curve=curve,
        value=value,
        duration=-100 * float(slopes.sum()) * per_value,
        convexity=100**2 * turn * per_value,
        key_rates=pd.Series(
            slopes.numpy() / -100 + 0, maturity_labels(curve.maturities), name="key_rate"
        ),
        factor_rates=_by_factor(valuer.model, factors, curve.maturities, slopes / -100),
        horizon=horizon,
        level=level,
        value_at_risk=limit,
        expected_shortfall=float(losses[losses >= limit].mean()),
        losses=losses,
        basis=valuer.basis(),
        notes=valuer.notes(curve, book),
    )


def losses_on(valuer: Valuer, book: CashFlows, curve: ZeroCurve, quotes: Array) -> Array:
    return (book.value(curve) - book.value(valuer.moved(curve, quotes))).numpy(force=True)


def loss_limit(losses: Array, level: float) -> float:
    """The quantile that a further loss passes with probability `1 - level`, however few there are.

    NumPy's usual one is passed more often: by a fifth, for the 99% quantile of 500.
    """
    return float(np.quantile(losses, level, method="weibull")) if len(losses) else math.nan


def path_count(paths: int | None, horizon: int, level: float) -> int:
    if not (isinstance(level, float) and 0.5 <= level < 1):
        raise InputError(f"level must lie between 0.5 and 1, such as 0.99; got {level!r}")
    require_within("level", level, limits.RISK_LEVEL)
    require_within("the horizon of risk, in dates,", horizon, limits.RISK_HORIZON)
    least = math.ceil(_LEAST_IN_THE_TAIL / (1 - level) - 1e-6)
    if paths is None:
        paths = max(int(np.clip(_DATES_DRAWN // horizon, *_PATHS)), 5 * least)
    require_count(f"paths, at level={level:g},", paths, minimum=least, maximum=limits.PATHS)
    require_within(
        f"the number of dates to draw, for {paths:,} paths at level={level:g},",
        int(paths) * horizon,
        limits.RISK_DATES_DRAWN,
    )
    return paths


def path_ends(draw: Callable[[int], Tensor], paths: int, horizon: int, maturities: int) -> Array:
    """`draw` gives so many whole paths. Their last dates are joined."""
    require_memory(f"the curves of {paths:,} paths", (paths, maturities), None, _COPIES_OF_ENDS)
    step = max(1, _CELLS_AT_ONCE // (horizon * maturities))
    counts = [min(step, paths - done) for done in range(0, paths, step)]
    return np.concatenate(
        [draw(own)[:, -1, :maturities].double().numpy(force=True).copy() for own in counts]
    )


@torch.inference_mode(False)
@torch.enable_grad()
def _derivatives(book: CashFlows, curve: ZeroCurve) -> tuple[Tensor, float]:
    """The value's slope in each zero yield, and its curvature in all together, per point."""
    # Copies, since autograd takes no tensor that was made in inference mode.
    book, curve = copy.deepcopy((book, curve))
    value = book.value(curve.with_rates(rates := curve.rates.requires_grad_()))
    (slopes,) = torch.autograd.grad(value, rates, create_graph=True)
    (turns,) = torch.autograd.grad(slopes.sum(), rates)
    return slopes.detach(), float(turns.sum())


def _by_factor(
    model: Any, factors: "pd.Series[float]", months: Tensor, key_rates: Tensor
) -> "pd.Series[float]":
    """Factors that do not move today's curve, such as macro series, are left out."""
    if not isinstance(model, YieldCurveModel):
        return pd.Series(dtype=float)
    today = torch.tensor(factors.fillna(0).to_numpy())
    half = 0.005 * torch.eye(len(today), dtype=today.dtype)
    up, down = (model.yields(own, months).cpu().double() for own in (today + half, today - half))
    loadings = 100 * (up - down).T
    return pd.Series((key_rates @ loadings).numpy(), factors.index, name="factor_rate")[
        loadings.any(0).numpy()
    ]
