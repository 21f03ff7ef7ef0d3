"""`fit`: one entry to every estimator."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchdns.errors import FitWarning, InputError, require_choice
from torchdns.estimation.estimators.em import expectation_maximization
from torchdns.estimation.estimators.gibbs import gibbs
from torchdns.estimation.estimators.likelihood import gradient_descent, maximum_likelihood, newton
from torchdns.estimation.estimators.two_step import two_step
from torchdns.estimation.outcome import UNFITTED, Outcome, Settings
from torchdns.estimation.parameters import free_count
from torchdns.estimation.results.checks import concerns, naming_dates
from torchdns.estimation.results.gibbs import GibbsResult
from torchdns.estimation.results.result import FitResult
from torchdns.estimation.results.two_step import TwoStepResult
from torchdns.estimation.sample import Sample, as_sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.constrained import is_overridden
from torchdns.numerics.threads import serial_blas, serial_torch
from torchdns.pieces.choosing import without_pieces

METHODS: dict[str, Callable[..., Outcome]] = {
    "mle": maximum_likelihood,
    "newton": newton,
    "gradient-descent": gradient_descent,
    "em": expectation_maximization,
    "two-step": two_step,
    "gibbs": gibbs,
}
RESULT_TYPES: dict[str, type[FitResult]] = {"two-step": TwoStepResult, "gibbs": GibbsResult}


@serial_torch()
@serial_blas()
def fit(
    model: KalmanFilter,
    data: Any,
    method: str | None = "mle",
    *,
    starts: int | None = None,
    seed: int | torch.Generator = 0,
    max_iterations: int | None = None,
    warm_start: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> FitResult:
    """Estimate the model's parameters that are not frozen, in place.

    If the fit fails or is interrupted, the model is left as it was.

    Args:
        model: Any `KalmanFilter`.
        data: A `YieldPanel`, a `BondPanel`, a DataFrame, or a `(dates, series)` tensor.
        method: "mle", "newton", "gradient-descent", "em", "two-step" or "gibbs". With None
            nothing is estimated: the result is that of a model which was trained elsewhere.
        starts: The number of climbs in the global search; 1 skips it. By default "mle" and
            "gibbs" search for as long as that pays, and the others do not search.
        seed: For the search and the sampler. The same seed gives the same result.
        max_iterations: A cap on the estimator's iterations.
        warm_start: Begin at the model's parameters, not at a start computed from the data.
        progress: Whether to show a progress bar. By default, on a terminal for long work.
        **options: The estimator's own.
    """
    if method is None:
        given = {"starts": starts, "max_iterations": max_iterations, **options}
        if unused := [name for name, value in given.items() if value is not None]:
            raise InputError(f"method=None fits nothing, so {', '.join(unused)} has no use")
        return _warned(_as_trained(model, as_sample(model, data)))
    require_choice("method", method, METHODS)
    estimator = METHODS[method]
    own = list(inspect.signature(estimator).parameters)[3:]
    if unknown := options.keys() - own:
        name = min(unknown)
        raise InputError(f"method={method!r} has no option {name!r}; its own are {', '.join(own)}")
    if isinstance(seed, torch.Generator):
        seed = int(torch.randint(2**62, (), generator=seed, device=seed.device))
    settings = Settings(starts, seed, max_iterations, warm_start, progress)
    sample = as_sample(model, data)
    check_fittable(model, sample)
    model._settle()

    before = copy.deepcopy(model.state_dict())
    try:
        with without_pieces(model.backend == "reference"):
            with naming_dates(sample):
                outcome = estimator(model, sample, settings, **options)
            result = conclude(model, sample, method, outcome)
    except BaseException:
        model.load_state_dict(before)
        raise
    return _warned(result)


def _warned(result: FitResult) -> FitResult:
    failure = [] if result.converged else [f"not converged: {result.message}"]
    for warning in failure + result.notes:
        warnings.warn(warning, FitWarning, stacklevel=5)
    return result


def _as_trained(model: KalmanFilter, sample: Sample) -> FitResult:
    # Standard errors hold at a peak of these data's likelihood, which this need not be.
    outcome = Outcome(True, "not fitted", details={"fitted_dates": 0})
    _refuse_a_batch(copy.deepcopy(model).eval(), sample)
    with naming_dates(sample):
        return conclude(model, sample, UNFITTED, outcome)


def check_fittable(model: KalmanFilter, sample: Sample) -> None:
    """Raise if the sample cannot determine the model."""
    if sample.observed_dates < model.least_dates:
        raise InputError(
            f"too few dates: {type(model).__name__} needs at least {model.least_dates} dates with "
            f"data, and {sample.name} has {sample.observed_dates}"
        )
    _refuse_a_batch(model, sample)
    cells, count = int((~sample.observations.isnan()).sum()), free_count(model, networks=False)
    if cells <= count:
        raise InputError(
            f"too few dates: {sample.observed_dates} dates hold {cells} values, "
            f"and the model has {count} parameters"
        )


def _refuse_a_batch(model: KalmanFilter, sample: Sample) -> None:
    with torch.no_grad(), without_pieces(model.backend == "reference"):
        system, observations, *_ = model._pose(sample.observations, None, sample.inputs)
    if system.batch_shape_with(observations) != observations.shape[:-2]:
        raise InputError(
            "a fit gives one set of parameters, but this model has a batch of them; fit one model "
            "at a time, or train the batch on model.log_prob(y).sum()"
        )


@torch.no_grad()
def _has_other_log_prob(model: KalmanFilter, sample: Sample, log_likelihood: float) -> bool:
    if not is_overridden(model, "log_prob"):
        return False
    plain = float(KalmanFilter.log_prob(model, sample.observations, **sample.inputs))
    return not math.isclose(plain, log_likelihood, rel_tol=1e-5, abs_tol=1e-3)


def conclude(model: KalmanFilter, sample: Sample, method: str, outcome: Outcome) -> FitResult:
    """The result of an estimator that has left its parameters in the model."""
    # Without dropout, and without moving a network's running statistics.
    served = copy.deepcopy(model).eval()
    with torch.no_grad():
        log_likelihood = float(served.log_prob(sample.observations, **sample.inputs))
        outcome.notes += concerns(served, sample)
        noise = served._pose(sample.observations, None, sample.inputs).system.noise_var
    if not math.isfinite(log_likelihood):
        outcome.converged, outcome.message = False, "the data have no density at these estimates"
    elif (noise < 0).any():
        outcome.converged, outcome.message = False, "a noise variance is negative; constrain it"
    elif method in METHODS and _has_other_log_prob(served, sample, log_likelihood):
        outcome.converged = False
        outcome.message = (
            f"{type(model).__name__}.log_prob is not the filter's likelihood, which is what was "
            "fitted; put a prior or any other term into penalty()"
        )
    return RESULT_TYPES.get(method, FitResult)(model, sample, method, log_likelihood, outcome)
