"""Maximum likelihood by autograd: quasi-Newton, Newton-Raphson and plain gradient descent."""

import math
from typing import Any, Literal

import numpy as np
import torch

from torchdns import limits
from torchdns.curves.bonds import BONDS
from torchdns.errors import InputError, require_choice, require_positive, require_within
from torchdns.estimation.optimizer.climb import (
    NEAR_PEAK,
    Climb,
    at_a_peak,
    at_the_cap,
    climb,
    descend,
    remaining_gain,
)
from torchdns.estimation.optimizer.objective import Objective, again_if_mistraced
from torchdns.estimation.optimizer.search import distinct_peaks, search
from torchdns.estimation.optimizer.straightened import straightened_search
from torchdns.estimation.outcome import Outcome, Settings, progress_bar
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.module import has_own_measurement
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array
from torchdns.numerics.regressions import typical_move

_MOST_NETWORK_WEIGHTS = 200
_SEARCH_ITERATIONS = 400
_BOND_STARTS = 4
# Over the yields' typical move.
_NO_NOISE = 1e-5


def maximum_likelihood(
    model: KalmanFilter, sample: Sample, settings: Settings, *, tolerance: float = 1e-7
) -> Outcome:
    """BFGS from the best peak of the global search.

    Args:
        tolerance: Stop when this little log-likelihood is left to gain.
    """
    return _polish(model, sample, settings, settings.starts, tolerance, newton=False)


def newton(
    model: KalmanFilter, sample: Sample, settings: Settings, *, tolerance: float = 1e-7
) -> Outcome:
    """Newton-Raphson on the exact Hessian, made positive definite, with a line search.

    Args:
        tolerance: Stop when this little log-likelihood is left to gain.
    """
    return _polish(model, sample, settings, settings.starts or 1, tolerance, newton=True)


@again_if_mistraced
def gradient_descent(
    model: KalmanFilter,
    sample: Sample,
    settings: Settings,
    *,
    learning_rate: float | None = None,
    schedule: Literal["constant", "cosine", "inverse"] = "constant",
) -> Outcome:
    """Plain gradient descent on the raw parameters, as a baseline. The best point is kept.

    Args:
        learning_rate: The step, on the loss per observed cell. By default it is the inverse of
            the largest curvature at the start, the classical safe step.
        schedule: "constant", "cosine" (to 0 at the cap) or "inverse" (halved a tenth of the way).
    """
    require_choice("schedule", schedule, ("constant", "cosine", "inverse"))
    if learning_rate is not None:
        require_positive("learning_rate", learning_rate)
    # Here the cap is no mere cap: every step is taken.
    require_within("max_iterations", settings.max_iterations or 0, limits.DESCENT_STEPS)
    starter, start, peaks = find_start(model, sample, settings, settings.starts or 1)
    starter.assign(start.point, model)
    objective, cap = Objective(model, sample, raw=True), settings.max_iterations or 2000
    point = objective.point()
    if learning_rate is None:
        nudges = np.diag(1e-6 * objective.scales(point))
        gradients = objective(np.vstack([point, point + nudges]))[1]
        step = 1 / float(np.linalg.norm((gradients[1:] - gradients[0]) / nudges.sum(1)[:, None], 2))
    else:
        step = learning_rate / int((~sample.observations.isnan()).sum())

    trace: list[float] = []
    best, highest, reason = point, -np.inf, at_the_cap(cap)
    with progress_bar("gradient descent", settings.progress, cap) as bar:
        for iteration in range(cap + 1):
            (loss,), (gradient,) = objective(point[None])
            if not np.isfinite(loss):
                reason = "the steps diverged; lower learning_rate"
                break
            trace.append(-float(loss))
            if trace[-1] > highest:
                best, highest = point, trace[-1]
            done = iteration / cap
            factor = {
                "constant": 1,
                "cosine": (1 + math.cos(math.pi * done)) / 2,
                "inverse": 1 / (1 + 10 * done),
            }
            point = point - step * factor[schedule] * gradient
            bar.update()
    if len(trace) > cap and trace[-1] < highest - NEAR_PEAK:
        reason = "the likelihood was falling, so the best point was kept; lower learning_rate"
    objective.confirm(best)
    objective.assign(best, model)
    return judged(model, sample, reason, trace, peaks)


def judged(
    model: KalmanFilter,
    sample: Sample,
    reason: str,
    trace: list[float],
    peaks: list[dict[str, Any]],
) -> Outcome:
    """The outcome of an estimator that stopped for `reason`: converged only if it is at a peak."""
    objective = Objective(model, sample)
    if no_peak := _without_a_peak(objective, objective.point()):
        return Outcome(False, no_peak, trace)
    gain = remaining_gain(objective, objective.point())
    if gain < NEAR_PEAK:
        return Outcome(True, at_a_peak(gain), trace, peaks)
    return Outcome(
        False, f"{reason} (about {gain:.3g} of log-likelihood is left to gain)", trace, peaks
    )


@torch.no_grad()
def refuse_vanished_noise(model: KalmanFilter, sample: Sample) -> None:
    """Raise if a fit has left more yields of a date without noise than the curve has factors.

    That happens where only some of the maturities are an exact curve, and leaves the filter nothing
    but rounding errors to work with.
    """
    if not isinstance(model, YieldCurveModel) or "noise_std" not in model.constrained:
        return
    if model.hyperparameters.get("white_noise_std") or model.constrained["noise_std"].frozen:
        return
    yields = model._yields_in(sample.observations.flatten(0, -2)).numpy(force=True)
    vanished = model.noise_std.numpy(force=True) < _NO_NOISE * typical_move(yields)
    factors = getattr(model, "shape_names", model.factor_names)
    if (vanished & ~np.isnan(yields)).sum(-1).max() > len(factors):
        labels = np.array(model.maturity_labels)[vanished].ravel()
        raise InputError(
            f"the yields at {' '.join(labels)} are an exact curve, or were derived from each "
            "other, so the likelihood has no peak; leave out some of those, or all the others, or "
            "use method='two-step'"
        )


@again_if_mistraced
def find_start(
    model: KalmanFilter, sample: Sample, settings: Settings, starts: int | None
) -> tuple[Objective, Climb, list[dict[str, Any]]]:
    """Initialise the model unless the start is warm, then search unless `starts` is 1."""
    if not settings.warm_start:
        model.initialize(sample.observations, **sample.inputs)
    objective = Objective(model, sample)
    if objective.size == 0:
        raise InputError("every parameter is frozen, so there is nothing to fit")
    if objective.learns_inputs and objective.size > _MOST_NETWORK_WEIGHTS:
        raise InputError(
            f"{type(model).__name__} has a network, and {objective.size} parameters in all, which "
            "maximum likelihood would overfit; train it with Lightning and a validation span"
        )
    if objective.exact and "constrained.noise_cov.raw" in objective.free:
        raise InputError(
            f"{objective.exact}, so the likelihood of noise='full' has no peak; use "
            "noise='diagonal', or method='two-step'"
        )
    if not np.isfinite(objective.losses(objective.point()[None])[0]):
        if objective.is_bent:
            # A filter that fails says where, and why.
            with torch.no_grad():
                objective.model.forward(objective.observations, **objective.inputs)
        raise InputError(
            "the likelihood is not finite at the start; are too many series free of noise?"
        )
    starts = starts or model.default_starts
    if starts == 1:
        return objective, Climb(objective.point(), np.nan, np.empty(0)), []
    if starts is None and BONDS in sample.inputs:
        # With one noise variance, only a second decay leaves several peaks.
        starts = _BOND_STARTS if model.decay.numel() > 1 else 1
    cap = min(settings.max_iterations or _SEARCH_ITERATIONS, _SEARCH_ITERATIONS)
    with progress_bar("global search", settings.progress) as bar:
        if starts is None and objective.is_bent and not has_own_measurement(model):
            climbs = straightened_search(objective, sample, settings.seed, cap, bar.update)
        else:
            climbs = search(objective, starts, settings.seed, cap, bar.update)
    objective.confirm(climbs[0].point)
    return objective, climbs[0], distinct_peaks(objective, climbs)


@again_if_mistraced
def _polish(
    model: KalmanFilter,
    sample: Sample,
    settings: Settings,
    starts: int | None,
    tolerance: float,
    newton: bool,
) -> Outcome:
    require_positive("tolerance", tolerance)
    objective, start, peaks = find_start(model, sample, settings, starts)
    cap = settings.max_iterations or (200 if newton else 2000)
    descent = descend(objective, start.point, tolerance, cap, newton, earlier=start.trace[:-1])
    with progress_bar("Newton" if newton else "BFGS", settings.progress) as bar:
        end = climb(objective, descent, bar.update)
    objective.confirm(end.point)
    objective.assign(
        objective.vanishing(end.point, tolerance) if end.converged else end.point, model
    )
    refuse_vanished_noise(model, sample)
    if no_peak := _without_a_peak(objective, end.point):
        return Outcome(False, no_peak, [-loss for loss in end.trace])
    if peaks and end.converged and start.converged:
        peaks[0]["log_likelihood"] = -end.loss
    return Outcome(end.converged, end.message, [-loss for loss in end.trace], peaks)


def _without_a_peak(objective: Objective, point: Array) -> str | None:
    """Why there is none, if only its floor keeps the noise of an exact curve from vanishing."""
    if not (exact := objective.exact):
        return None
    if (np.abs(point[objective.is_deviation]) < exact.least_noise).sum() <= exact.factors:
        return None
    return (
        f"{exact}, so the likelihood has no peak: it grows without limit as the noise shrinks. The "
        f"other parameters were fitted with the noise held at {100 * exact.least_noise:.2g} bp"
    )
