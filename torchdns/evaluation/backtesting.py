"""Forecasting the past from what was known at the time."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdns.data import BondPanel, YieldPanel
from torchdns.data.calendar import ends_early
from torchdns.errors import FitWarning, InputError, counted
from torchdns.estimation.random_walk import step_variances
from torchdns.estimation.sample import as_panel, as_sample
from torchdns.evaluation.function_forecasts import Forecaster, function_forecasts
from torchdns.evaluation.model_forecasts import Estimator, Refit, model_forecasts
from torchdns.evaluation.schedule import Schedule, make_schedule
from torchdns.evaluation.scores import average_scores, score_forecasts
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import Horizon
from torchdns.numerics import Array

_SUMMARISED = ["count", "rmse", "rmse_ratio", "crps", "crps_ratio", "log_score", "coverage_90"]


@dataclass(frozen=True)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: By `(horizon, maturity)`; see `score_forecasts`.
        forecasts: A row per `origin`, `horizon` and `maturity`: the `target` date, the `mean`,
            `std` and 90% interval (`lower`, `upper`), the `actual` value, and the `random_walk`'s
            forecast, which is the origin's quote, with its `random_walk_std`. The law is a t with
            `degrees_of_freedom`, infinite for a normal. Any other law (over posterior draws, for a
            nonlinear curve, above a floor, or a function's) adds its `mixture_crps`,
            `mixture_log_score` and `mixture_pit`.
        refits: By origin: the `dates` fitted, `log_likelihood`, `converged` and `message`.
        notes: How a function's forecasts were scored, and why any score is NaN.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    refits: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def averages(self) -> pd.DataFrame:
        """The scores by horizon. Each maturity weighs as much as it has forecasts."""
        return average_scores(self.scores)

    def summary(self) -> str:
        """The origins, the averages and the notes, as text."""
        origins = self.forecasts["origin"]
        table = self.averages.filter(_SUMMARISED)
        lines = [
            f"Backtest from {counted(origins.nunique(), 'origin')}, "
            f"{origins.min():%Y-%m-%d} to {origins.max():%Y-%m-%d}",
            "Averages over maturities, weighted by their counts of forecasts",
            table.to_string(float_format=lambda value: f"{value:z.3f}", na_rep="-"),
        ]
        if len(self.refits):
            converged = self.refits["converged"].sum()
            lines.append(f"{counted(len(self.refits), 'fit')}, {converged} converged.")
        return "\n".join([*lines, *(f"Note: {note}." for note in self.notes)])


def backtest(
    model: KalmanFilter | Forecaster,
    panel: YieldPanel,
    start: Any = None,
    horizons: Sequence[Horizon] = (1, 6, 12),
    refit_every: int | None = 12,
    *,
    window: int | None = None,
    align: Literal["origins", "targets"] = "origins",
    method: str | Estimator | None = "mle",
    warm_start: bool = True,
    random_walk_weight: float = 0.0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Forecast through time with a model or with any function, and score the forecasts.

    A forecast uses no row after its origin. A model is copied and refitted, and its covariates in
    the mean are held at their last values. `refit_every`, `method`, `warm_start`,
    `random_walk_weight` and `options` are for models alone.

    Args:
        model: Its structure and frozen parameters are used, and by "two-step" its decay. It is
            not changed. Or a `function(past, horizon)`, which gets a copy of the panel up to each
            origin and the longest horizon in dates. It returns yields in percent for steps 1 to
            `horizon`: draws `(paths, horizon, maturities)`, or a mapping from each quantile's
            level to `(horizon, maturities)`.
        panel: The yields.
        start: The first date to forecast; by default the middle of the panel.
        horizons: In dates ahead, or as times such as "6M". The results count dates.
        refit_every: The origins between refits; None fits once. In between, the filter still sees
            each new date.
        window: Fit to this many latest dates, or show a function so many. By default, all.
        align: With "origins" every horizon starts from the last date before `start`. With
            "targets" every horizon forecasts the same dates, so longer ones start earlier.
        method: A method of `fit`, or a function from a model and a panel to a `FitResult`.
            With None the model is used as it is, and never refitted.
        warm_start: Begin each refit at the last one's estimates, with no new search unless
            `starts` asks for one.
        random_walk_weight: Average the model's forecasts with the random walk's, by this weight.
        progress: Whether to show a progress bar. By default, on a terminal for long work.
        **options: For `fit`.
    """
    if isinstance(panel, BondPanel):
        raise InputError("a backtest scores yields at fixed maturities; give it result.panel")
    if not isinstance(model, KalmanFilter):
        _require_function(model)
        given = {
            "refit_every": refit_every != 12,
            "method": method not in ("mle", None),
            "warm_start": not warm_start,
            "random_walk_weight": random_walk_weight != 0,
        }
        if unused := [*(name for name, is_given in given.items() if is_given), *options]:
            raise InputError(
                f"only a model takes {', '.join(unused)}; a function does its own fitting, and "
                "functools.partial gives it further arguments"
            )
        whole = as_panel(panel)
        schedule = make_schedule(whole[: _finished(whole)], start, horizons, align, window)
        columns, notes = function_forecasts(model, schedule, progress)
        return _scored(schedule, columns, {}, notes)

    working = copy.deepcopy(model)
    sample = as_sample(working, panel)
    if sample.panel is None:
        raise InputError("a backtest needs dates: give a YieldPanel")
    length = _finished(sample.panel)
    schedule = make_schedule(sample.panel[:length], start, horizons, align, window)
    columns, refits, doubts = model_forecasts(
        working,
        sample.rows(0, length),
        schedule,
        refit_every=refit_every,
        method=method,
        warm_start=warm_start,
        random_walk_weight=random_walk_weight,
        progress=progress,
        options=options,
    )
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return _scored(schedule, columns, refits)


def _require_function(model: object) -> None:
    if isinstance(model, type) or not callable(model):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(
            f"the model must be a KalmanFilter or a function(past, horizon), got {got}"
        )


def _finished(panel: YieldPanel) -> int:
    """How many rows to use: an unfinished last period is nearer than any horizon says."""
    return len(panel) - 1 if ends_early(panel.dates) else len(panel)


def _scored(
    schedule: Schedule,
    columns: dict[str, Array],
    refits: dict[pd.Timestamp, Refit],
    notes: Sequence[str] = (),
) -> Backtest:
    forecasts = _table(schedule, columns)
    origins = pd.DatetimeIndex(list(refits), name="origin")
    fits = pd.DataFrame(list(refits.values()), origins, list(Refit._fields))
    return Backtest(score_forecasts(forecasts), forecasts, fits, tuple(notes))


def _table(schedule: Schedule, columns: dict[str, Array]) -> pd.DataFrame:
    """`Backtest.forecasts`, from the forecaster's columns, each `(origins, steps, series)`."""
    panel, origins, steps = schedule.panel, schedule.origins, schedule.steps
    yields = panel.to_frame()
    origin, step, column = np.indices((len(origins), len(steps), yields.shape[1])).reshape(3, -1)
    horizon = np.array(steps)[step]
    target = origins.start + origin + horizon
    keep = (target >= schedule.first_scored) & (target < len(panel))
    origin, step, column, horizon, target = (
        part[keep] for part in (origin, step, column, horizon, target)
    )
    fields = {name: values[origin, step, column] for name, values in columns.items()}
    variances = step_variances(yields.to_numpy())
    return pd.DataFrame(
        {
            "origin": panel.dates[origins.start + origin],
            "horizon": horizon,
            "maturity": yields.columns[column],
            "target": panel.dates[target],
            **{name: fields.pop(name) for name in ("mean", "std", "lower", "upper")},
            "actual": yields.to_numpy()[target, column],
            "random_walk": yields.to_numpy()[origins.start + origin, column],
            "random_walk_std": np.sqrt(horizon * variances[origins.start + origin, column]),
            **fields,
        }
    )
