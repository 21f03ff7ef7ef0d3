"""Forecasting the past from what was known at the time."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdns import limits
from torchdns.data import YieldPanel
from torchdns.data.calendar import ends_early
from torchdns.data.panel import period_of
from torchdns.errors import FitWarning, InputError, require_choice, require_count, require_length
from torchdns.estimation import FitResult, fit
from torchdns.estimation.outcome import progress_bar
from torchdns.estimation.results.checks import concerns, unheard
from torchdns.estimation.results.curve_forecast import law_of
from torchdns.estimation.results.forecasts import held
from torchdns.estimation.results.laws import FlooredLaw
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import Sample, as_sample
from torchdns.evaluation.scores import law_scores, score_forecasts
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import Horizon, dates_in
from torchdns.models.factor_curve import FactorCurveModel
from torchdns.numerics import Array
from torchdns.numerics.threads import serial_torch

Estimator = Callable[[KalmanFilter, YieldPanel], FitResult]
# The random walk's variance is a mean of past squared changes, whose weights fall by this a date.
_RIVAL_DECAY = 0.94


@dataclass(frozen=True)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: By `(horizon, maturity)`; see `score_forecasts`.
        forecasts: A row per `origin`, `horizon` and `maturity`: the `target` date, the `mean`,
            `std` and 90% interval (`lower`, `upper`), the `actual` value, and the `random_walk`'s
            forecast, which is the origin's quote, with its `random_walk_std`. The law is a t with
            `degrees_of_freedom`, infinite for a normal. Any other law (over posterior draws, for a
            nonlinear curve, or above a floor) adds its `mixture_crps`, `mixture_log_score` and
            `mixture_pit`.
        refits: By origin: the `dates` fitted, `log_likelihood`, `converged` and `message`.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    refits: pd.DataFrame


@serial_torch()
def backtest(
    model: KalmanFilter,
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
    """Refit a copy of the model through time, and score its forecasts.

    A forecast uses no row after its origin. Covariates in the mean are held at their last values.

    Args:
        model: Its structure and frozen parameters are used, and by "two-step" its decay. It is
            not changed.
        panel: The yields.
        start: The first date to forecast; by default the middle of the panel.
        horizons: In dates ahead, or as times such as "6M". The results count dates.
        refit_every: The origins between refits; None fits once. In between, the filter still sees
            each new date.
        window: Fit to this many latest dates. By default the window expands.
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
    working = copy.deepcopy(model)
    sample = as_sample(working, panel)
    if sample.panel is not None and ends_early(sample.panel.dates):
        # Its last row is nearer than any horizon says.
        sample = sample.rows(0, len(sample.index) - 1)
    if sample.bonds is not None:
        raise InputError("a backtest scores yields at fixed maturities; give it result.panel")
    if sample.panel is None:
        raise InputError("a backtest needs dates: give a YieldPanel")
    if method is None and options:
        raise InputError(f"method=None fits nothing, so {', '.join(options)} has no use")
    if method == "two-step" and "decay" not in options:
        _warn_of_a_fitted_decay(model)
    steps = _checked_horizons(horizons, sample.panel.dt)
    require_choice("align", align, ("origins", "targets"))
    for name, value in (("refit_every", refit_every), ("window", window)):
        if value is not None:
            require_count(name, value)
    dates = sample.panel.dates
    first_scored = first_target(dates, start)
    first = first_scored - (steps[-1] if align == "targets" else 1)
    if first < 0 or first + steps[-1] >= len(dates) or (window or 0) > first + 1:
        raise InputError(
            f"start={start!r} leaves {max(first + 1, 0)} dates to fit and "
            f"{len(dates) - first_scored} to forecast; "
            f"horizon {steps[-1]}{f' and window={window}' if window else ''} need more"
        )

    plain = replace(sample, panel=None, index=pd.RangeIndex(len(dates)))
    actual = np.pad(sample.observations.numpy(), ((0, steps[-1]), (0, 0)), constant_values=np.nan)
    refits: dict[pd.Timestamp, tuple[int, float, bool, str]] = {}
    origins, laws, doubts = range(first, len(dates) - steps[0]), [], _Doubts(sample.doubts())
    with progress_bar("backtest", progress, len(origins)) as bar:
        for begin in origins[:: refit_every or len(dates)]:
            oldest = begin + 1 - window if window else 0
            past = sample.panel[oldest : begin + 1]
            result = refit(working, past, method, warm_start and bool(refits), options)
            if method is not None:
                facts = result.log_likelihood, result.converged, result.message
                refits[dates[begin]] = len(past), *facts
            for origin in range(begin, origins.stop)[:refit_every]:
                known, outcomes = plain.rows(oldest, origin + 1), actual[origin + np.array(steps)]
                with doubts.at(dates[origin]):
                    laws.append(_forecast(result, known, steps, random_walk_weight, outcomes))
                bar.update()
            with doubts.at(dates[origin]):
                for note in unheard(concerns(result.snapshot, known), result.notes):
                    warnings.warn(note, FitWarning, stacklevel=1)
    for doubt in doubts.found:
        warnings.warn(doubt, FitWarning, stacklevel=3)

    forecasts = _table(laws, sample.panel, origins, steps, first_scored)
    columns = ["dates", "log_likelihood", "converged", "message"]
    fits = pd.DataFrame(
        list(refits.values()), pd.DatetimeIndex(list(refits), name="origin"), columns
    )
    if failed := int((~fits["converged"]).sum()):
        warnings.warn(
            f"{failed} of {len(fits)} refits did not converge; see refits", FitWarning, stacklevel=3
        )
    return Backtest(score_forecasts(forecasts), forecasts, fits)


class _Doubts:
    """What the forecasts warned of: each kind once, with the first origin at which it came up."""

    def __init__(self, of_the_data: list[str]) -> None:
        self.found, self._heard = of_the_data, list[str]()

    @contextmanager
    def at(self, origin: pd.Timestamp) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            try:
                yield
            except InputError as error:
                raise InputError(f"the backtest stopped at {origin:%Y-%m-%d}: {error}") from None
        for note in unheard([str(own.message) for own in caught], self._heard):
            self._heard.append(note)
            self.found.append(f"by {origin:%Y-%m-%d}, {note}")


def _warn_of_a_fitted_decay(model: KalmanFilter) -> None:
    if isinstance(model, FactorCurveModel) and not model.constrained["decay"].frozen:
        usual = model._decay_layer().value.flatten().tolist()
        if not np.allclose(model.decay.flatten().tolist(), usual):
            warnings.warn(
                "two-step keeps the model's decay; if that was fitted to this panel, the backtest "
                "looks ahead. Pass decay='panel' or a value, or freeze it",
                FitWarning,
                stacklevel=4,
            )


def _checked_horizons(horizons: Any, dt: float) -> list[int]:
    require_length("horizons", horizons, limits.LIST_LENGTH)
    is_list = hasattr(horizons, "__iter__") and not isinstance(horizons, str)
    steps = list(horizons) if is_list else [horizons]
    return sorted({dates_in(step, dt, "each horizon") for step in steps or [None]})


def first_target(dates: pd.DatetimeIndex, start: Any) -> int:
    if start is None:
        return len(dates) // 2
    return int(dates.searchsorted(period_of("start", start).start_time))


def refit(
    model: KalmanFilter,
    past: YieldPanel,
    method: str | Estimator | None,
    warm: bool,
    options: dict[str, Any],
) -> FitResult:
    if method is None:
        return as_it_is(model, as_sample(model, past))
    if callable(method):
        return method(model, past, **options)
    starts = options.get("starts") or (1 if warm else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        try:
            return fit(
                model,
                past,
                method,
                **{**options, "starts": starts},
                warm_start=warm,
                progress=False,
            )
        except InputError as error:
            raise InputError(f"the fit up to {past.dates[-1]:%Y-%m-%d} failed: {error}") from None


def _forecast(
    result: FitResult, known: Sample, steps: list[int], weight: float, actual: Array
) -> dict[str, Array]:
    """The model's columns of the table, each `(horizons, series)`."""
    current = copy.copy(result)
    current.sample = known
    forecast = current.forecast_distribution(
        steps[-1], covariates=held(known), random_walk_weight=weight
    )
    rows = [step - 1 for step in steps]
    law, actual = law_of(forecast, rows), actual[:, : forecast.mean.shape[1]]
    mixed = law_scores(law, actual) if isinstance(law, FlooredLaw) or len(law.means) > 1 else {}
    return {
        "mean": forecast.mean.to_numpy()[rows],
        "std": forecast.std.to_numpy()[rows],
        "lower": law.quantile(0.05),
        "upper": law.quantile(0.95),
        "degrees_of_freedom": np.full(
            actual.shape, forecast.degrees_of_freedom or np.inf, dtype=float
        ),
        **{f"mixture_{name}": values for name, values in mixed.items()},
    }


def _table(
    laws: list[dict[str, Array]],
    panel: YieldPanel,
    origins: range,
    steps: list[int],
    first_scored: int,
) -> pd.DataFrame:
    yields = panel.to_frame()
    origin, step, column = np.indices((len(origins), len(steps), yields.shape[1])).reshape(3, -1)
    horizon = np.array(steps)[step]
    target = origins.start + origin + horizon
    keep = (target >= first_scored) & (target < len(panel))
    origin, step, column, horizon, target = (
        part[keep] for part in (origin, step, column, horizon, target)
    )
    fields = {name: np.stack([law[name] for law in laws])[origin, step, column] for name in laws[0]}
    variances = (yields.diff() ** 2).ewm(alpha=1 - _RIVAL_DECAY).mean().to_numpy()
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
