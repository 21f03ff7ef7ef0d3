"""A model's side of a backtest: its refits, and its forecast from each origin."""

import copy
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchdns.data import YieldPanel
from torchdns.errors import FitWarning, InputError, require_count
from torchdns.estimation import FitResult, fit
from torchdns.estimation.outcome import progress_bar
from torchdns.estimation.results.checks import are_near, concerns, unheard
from torchdns.estimation.results.curve_forecast import law_of
from torchdns.estimation.results.forecasts import held, without_surveys
from torchdns.estimation.results.laws import FlooredLaw, Law
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import Sample, as_sample
from torchdns.evaluation.schedule import Schedule
from torchdns.evaluation.scores import law_scores
from torchdns.kalman import KalmanFilter
from torchdns.models import YieldCurveModel
from torchdns.models.factor_curve import FactorCurveModel
from torchdns.numerics import Array
from torchdns.numerics.soft_floor import SoftFloor
from torchdns.numerics.threads import serial_torch

Estimator = Callable[[KalmanFilter, YieldPanel], FitResult]


class Refit(NamedTuple):
    """A row of `Backtest.refits`."""

    dates: int
    log_likelihood: float
    converged: bool
    message: str


@serial_torch()
def model_forecasts(
    model: KalmanFilter,
    sample: Sample,
    schedule: Schedule,
    *,
    refit_every: int | None,
    method: str | Estimator | None,
    warm_start: bool,
    random_walk_weight: float,
    progress: bool | None,
    options: dict[str, Any],
) -> tuple[dict[str, Array], dict[pd.Timestamp, Refit], list[str]]:
    """Refit `model`, in place, and forecast. The keywords are those of `backtest`.

    Returns:
        The forecaster's columns of `Backtest.forecasts`, each `(origins, steps, series)`; the
        refits by origin; and what to warn of.
    """
    if method is None and options:
        raise InputError(f"method=None fits nothing, so {', '.join(options)} has no use")
    if method == "two-step" and "decay" not in options:
        _warn_of_a_fitted_decay(model)
    if refit_every is not None:
        require_count("refit_every", refit_every)

    dates, origins = schedule.panel.dates, schedule.origins
    if method is None and schedule.oldest(origins[-1]) == 0:
        # Nothing changes from one origin to the next.
        refit_every = None
    plain = replace(sample, panel=None, index=pd.RangeIndex(len(dates)))
    outcomes = schedule.outcomes(sample.observations.numpy())
    refits: dict[pd.Timestamp, Refit] = {}
    laws, doubts = [], _Doubts(sample.doubts())
    with progress_bar("backtest", progress, len(origins)) as bar:
        for begin in origins[:: refit_every or len(dates)]:
            oldest = schedule.oldest(begin)
            past = schedule.panel[oldest : begin + 1]
            result = refit(model, past, method, warm_start and bool(refits), options)
            if method is not None:
                facts = result.log_likelihood, result.converged, result.message
                refits[dates[begin]] = Refit(len(past), *facts)
            block = range(begin, origins.stop)[:refit_every]
            known, actual = plain.rows(oldest, block.stop), outcomes[begin - origins.start :]
            together, doubtful = None, list(block)
            # Other results have forecasts of their own, such as over a posterior's draws.
            if type(result) is FitResult and not random_walk_weight:
                # An error is left to the single origins, one of which then names its date.
                with suppress(InputError), doubts.at(dates[block[-1]]):
                    together, is_near = _forecast_each(
                        result.snapshot, known, schedule.steps, actual[: len(block)]
                    )
                    doubtful = list(itertools.compress(block, ~is_near))
            singles = []
            for origin in doubtful:
                so_far, later = plain.rows(oldest, origin + 1), actual[origin - begin]
                with doubts.at(dates[origin]):
                    singles.append(
                        _forecast(result, so_far, schedule.steps, random_walk_weight, later)
                    )
            laws.append(together or _joined(singles, np.stack))
            bar.update(len(block))
            with doubts.at(dates[block[-1]]):
                for note in unheard(concerns(result.snapshot, known), result.notes):
                    warnings.warn(note, FitWarning, stacklevel=1)
    if failed := sum(not row.converged for row in refits.values()):
        doubts.found.append(f"{failed} of {len(refits)} refits did not converge; see refits")
    return _joined(laws, np.concatenate), refits, doubts.found


def _joined(parts: list[dict[str, Array]], join: Callable[[Any], Array]) -> dict[str, Array]:
    return {name: join([part[name] for part in parts]) for name in parts[0]}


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
        for note in unheard([str(warning.message) for warning in caught], self._heard):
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
                stacklevel=5,
            )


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
    means, stds = forecast.mean.to_numpy()[rows], forecast.std.to_numpy()[rows]
    return _columns(law_of(forecast, rows), means, stds, forecast.degrees_of_freedom, actual)


@torch.no_grad()
def _forecast_each(
    model: KalmanFilter, known: Sample, steps: list[int], actual: Array
) -> tuple[dict[str, Array], Array]:
    """The same for each of the last origins; and which of those need no closer look."""
    first = len(known.index) - len(actual)
    laws = model.forecast_each(known.observations, steps, first_origin=first, **known.inputs)
    series = len(without_surveys(model, known.columns))
    laws = laws.to("cpu", torch.float64)

    def cells(values: torch.Tensor) -> torch.Tensor:
        return values[..., :series].contiguous()

    freedom = laws.degrees_of_freedom
    before = Law(cells(laws.means).numpy(), cells(laws.stds).numpy(), freedom or np.inf)
    law: Law | FlooredLaw = before
    if laws.floor is not None:
        law = FlooredLaw(before, SoftFloor(cells(laws.floor.start), cells(laws.floor.bound)))
    means, stds = cells(laws.mean).numpy(), cells(laws.std).numpy()
    is_near = np.isfinite(means + stds).all((1, 2))
    if isinstance(model, YieldCurveModel):
        count = len(model.maturities)
        yields = known.observations[first:, :count].numpy()
        is_near &= are_near(means[..., :count], stds[..., :count], yields)
    return _columns(law, means, stds, freedom, actual), is_near


def _columns(
    law: Law | FlooredLaw, means: Array, stds: Array, freedom: int | None, actual: Array
) -> dict[str, Array]:
    actual = actual[..., : means.shape[-1]]
    mixed = law_scores(law, actual) if isinstance(law, FlooredLaw) or len(law.means) > 1 else {}
    return {
        "mean": means,
        "std": stds,
        "lower": law.quantile(0.05),
        "upper": law.quantile(0.95),
        "degrees_of_freedom": np.full(actual.shape, freedom or np.inf, dtype=float),
        **{f"mixture_{name}": values for name, values in mixed.items()},
    }
