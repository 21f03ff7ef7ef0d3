"""How often a book lost more than its value at risk, which was computed from the past alone."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdns.data import CashFlows, YieldPanel, read_cash_flows
from torchdns.data.calendar import ends_early
from torchdns.errors import FitWarning, InputError, counted, require_count
from torchdns.estimation.outcome import progress_bar
from torchdns.estimation.sample import Sample, as_sample
from torchdns.evaluation.model_forecasts import Estimator, refit
from torchdns.evaluation.schedule import first_target
from torchdns.evaluation.statistics import christoffersen, kupiec
from torchdns.kalman import FilterState, KalmanFilter
from torchdns.kalman.horizons import Horizon, dates_in
from torchdns.limits import ANY_COUNT
from torchdns.numerics import Array
from torchdns.numerics.random import Seed, as_generator
from torchdns.numerics.threads import serial_blas, serial_torch
from torchdns.risk.assessing import losses_on
from torchdns.risk.discounting import Discounting, Extrapolation
from torchdns.risk.paths import least_losses, loss_limit, path_count, path_ends
from torchdns.risk.quotes import Quotes, beyond_the_quotes

# Historical simulation waits for this many past changes.
_LEAST_HISTORY = 20


@dataclass(frozen=True)
class RiskBacktest:
    """What `backtest_risk` returns.

    Attributes:
        scores: For the "model" and for "historical simulation": the `count` of periods, their
            `breaches`, `breach_rate` and `mean_value_at_risk`; and the p-values of Kupiec's test
            of the rate, of Christoffersen's that breaches do not cluster, and of both together.
        forecasts: By origin: the `target` date, the book's `value` and its `loss`; the model's
            `value_at_risk` and whether there was a `breach`; and both for `historical_` simulation.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame


@serial_torch()
@serial_blas()
def backtest_risk(
    model: KalmanFilter,
    panel: YieldPanel,
    cash_flows: Any,
    start: Any = None,
    horizon: Horizon = 1,
    level: float = 0.99,
    *,
    refit_every: Horizon | None = "2Y",
    method: str | Estimator | None = "mle",
    history: int = 500,
    paths: int = 4000,
    seed: int = 0,
    ultimate: float | None = None,
    convergence: float | str | None = None,
    last_liquid: float | str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> RiskBacktest:
    """Compare a book's value at risk with its losses, over periods that do not overlap.

    The book never ages: its cash flows lie as far ahead of every date as they do of the panel's
    last. A period is skipped if either of its ends has no quote.

    Args:
        model: A copy of it is refitted through time.
        panel: The yields.
        cash_flows: As for `FitResult.risk`.
        start: The first date on which a loss is counted; by default the middle of the panel.
        horizon: The length of a period, in dates or as a time.
        level: Of the value at risk.
        refit_every: Dates or a time between fits; None fits once. The filter sees every date.
        method: As for `backtest`.
        history: How many past changes of the curve historical simulation applies to today's. It
            is not scored on fewer than its level needs: 99 at 99%.
        paths: For each date.
        seed: For those.
        ultimate: As for `FitResult.risk`.
        convergence: As for `FitResult.risk`.
        last_liquid: As for `FitResult.risk`.
        progress: Whether to show a progress bar. By default, on a terminal for long work.
        **options: For `fit`.
    """
    model = copy.deepcopy(model)
    if (sample := as_sample(model, panel)).panel is None:
        raise InputError("a backtest needs yields by date: give a YieldPanel")
    panel, step = sample.panel, dates_in(horizon, sample.panel.dt)
    every = (
        len(panel)
        if refit_every is None
        else dates_in(refit_every, panel.dt, "refit_every", ANY_COUNT)
    )
    require_count("history", history, minimum=_LEAST_HISTORY)
    paths, book = path_count(paths, step, level), read_cash_flows(cash_flows, panel.dates[-1])
    origins = range(
        first_target(panel.dates, start) - 1, len(panel) - step - ends_early(panel.dates), step
    )
    if not origins or origins[0] < _LEAST_HISTORY + step:
        raise InputError(
            f"start={start!r} must leave dates to test, and {_LEAST_HISTORY + step + 1} before them"
        )

    market = Quotes(model, panel, Extrapolation(ultimate, convergence, last_liquid))
    quotes, generator = panel.yields.numpy(), as_generator(seed, model._like)
    zeros, notes = market.zero_yields(quotes), sample.doubts()
    rows, fitted_at, state = {}, None, None
    with progress_bar("backtest", progress, len(origins)) as bar:
        for origin in origins:
            if fitted_at is None or origin - fitted_at >= every:
                result = refit(model, panel[: origin + 1], method, fitted_at is not None, options)
                fitted_at, state = origin, None
                notes += (
                    []
                    if result.converged
                    else [f"the fit up to {panel.dates[origin]:%Y-%m-%d} did not converge"]
                )
            state = _filtered(
                result.snapshot, sample, origin + 1 - step if state else 0, origin + 1, state
            )
            bar.update()
            changes = (zeros[step : origin + 1] - zeros[: origin + 1 - step])[-history:]
            if np.isnan(outcome := zeros[origin + step] - zeros[origin]).all():
                continue
            today = market.curves(quotes[origin], panel.dates[origin])
            ends = _ends(result.snapshot, state, step, paths, generator, len(panel.labels))
            past = _losses_by(np.vstack([changes, outcome]), panel, today, book)
            drawn = losses_on(book, today, market.path_rates(today, ends))
            rows[panel.dates[origin]] = (
                panel.dates[origin + step],
                float(today.value(book)),
                past[-1],
                loss_limit(drawn, level),
                loss_limit(past[:-1], level),
            )
    if not rows:
        raise InputError(f"no period from start={start!r} on has quotes at both of its ends")
    tested = _scored(rows, level)
    notes += _short_history(tested, min(history, origins[-1] + 1 - step), step, level)
    for note in notes + beyond_the_quotes(today.market, book):
        warnings.warn(note, FitWarning, stacklevel=4)
    return tested


def _short_history(tested: RiskBacktest, changes: int, step: int, level: float) -> list[str]:
    """Notes on periods that historical simulation had too few past `changes` for."""
    least, notes = least_losses(level), []
    unscored = tested.forecasts["historical_value_at_risk"].isna()
    if unscored.any():
        notes.append(
            f"historical simulation needs {least:,} past changes at level={level:g}, so it is not "
            f"scored on {unscored.sum():,} of {counted(len(unscored), 'period')}; raise history, "
            "start later or lower the level"
        )
    if not unscored.all() and (apart := (changes + step - 1) // step) < least:
        notes.append(
            f"historical simulation's past changes overlap, and span {counted(apart, 'period')} "
            f"where level={level:g} needs {least:,}, so its limit may be too low; raise history"
        )
    return notes


@torch.no_grad()
def _filtered(
    model: KalmanFilter, sample: Sample, start: int, stop: int, state: FilterState | None
) -> FilterState:
    inputs = {name: rows[start:stop] for name, rows in sample.inputs.items()}
    return model.forward(sample.observations[start:stop], state=state, **inputs).state


@torch.no_grad()
def _ends(
    model: KalmanFilter,
    state: FilterState,
    step: int,
    paths: int,
    generator: Seed,
    maturities: int,
) -> Array:
    held = {
        name: row.expand(step, -1) for name, row in state.inputs.items() if name == "covariates"
    }

    def draw(count: int) -> torch.Tensor:
        return model.simulate(None, step, count, seed=generator, state=state, **held).observations

    return path_ends(draw, paths, step, maturities)


def _losses_by(changes: Array, panel: YieldPanel, today: Discounting, book: CashFlows) -> Array:
    """If the zero yields changed so. A gap moves with its neighbours; empty rows are left out."""
    months, curve = panel.maturities.numpy(), today.market
    changes = changes[~np.isnan(changes).all(1)]
    moves = changes[:, np.isin(months, curve.maturities.numpy())]
    for row in np.flatnonzero(np.isnan(moves).any(1)):
        seen = ~np.isnan(changes[row])
        moves[row] = np.interp(curve.maturities.numpy(), months[seen], changes[row, seen])
    return losses_on(book, today, curve.rates + torch.from_numpy(moves))


def _scored(rows: dict[pd.Timestamp, tuple[Any, ...]], level: float) -> RiskBacktest:
    names = ["target", "value", "loss", "value_at_risk", "historical_value_at_risk"]
    table = pd.DataFrame(list(rows.values()), pd.DatetimeIndex(list(rows), name="origin"), names)
    scores: dict[str, dict[str, Any]] = {}
    for name, prefix in (("model", ""), ("historical simulation", "historical_")):
        limits = table[f"{prefix}value_at_risk"]
        table[f"{prefix}breach"] = table["loss"] > limits
        breaches = table[f"{prefix}breach"][limits.notna()].to_numpy()
        if not len(breaches):
            scores[name] = {"count": 0, "breaches": 0}
            continue
        scores[name] = {
            "count": len(breaches),
            "breaches": breaches.sum(),
            "breach_rate": breaches.mean(),
            "mean_value_at_risk": limits.mean(),
            "kupiec_p": kupiec(breaches, 1 - level)[1],
            **dict(
                zip(
                    ("christoffersen_p", "both_p"), christoffersen(breaches, 1 - level), strict=True
                )
            ),
        }
    return RiskBacktest(pd.DataFrame.from_dict(scores, "index"), table)
