"""The EM iteration (Shumway and Stoffer 1982), its acceleration, and the plug-in shortcut."""

import copy

import numpy as np
import torch

from torchdns.errors import require_positive
from torchdns.estimation.estimators.em.dynamics import Moments, update_dynamics
from torchdns.estimation.estimators.em.measurement import update_measurement
from torchdns.estimation.estimators.likelihood import find_start, judged, refuse_vanished_noise
from torchdns.estimation.optimizer.climb import at_the_cap, climb, descend
from torchdns.estimation.optimizer.objective import Objective, again_if_mistraced
from torchdns.estimation.outcome import (
    Outcome,
    Settings,
    known_to,
    progress_bar,
    refuse,
)
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array

_MEASUREMENT = ("decay", "noise_std", "noise_cov")
_REACHES = np.array([0, *2.0 ** np.arange(-1, 10)])


@again_if_mistraced
def expectation_maximization(
    model: KalmanFilter,
    sample: Sample,
    settings: Settings,
    *,
    accelerate: bool = True,
    plug_in: bool = False,
    tolerance: float = 1e-7,
) -> Outcome:
    """Exact EM, which never lowers the likelihood.

    Args:
        accelerate: Update the decay and the noise on the true likelihood (ECME), and extrapolate
            along the last two iterations where that gains. Plain EM crawls where a variance
            tends to 0.
        plug_in: Run the published shortcut instead, which takes the filtered means as data and
            the decay from a grid. It is for comparison: it can lower the likelihood.
        tolerance: Stop when an iteration changes the log-likelihood by less.
    """
    model = known_to("em", model, sample)
    if model.noise == "ar1" or model.shrinkage:
        refuse("em", "needs white noise and no shrinkage")
    accelerate = accelerate and not plug_in
    if model.noise == "full" and not accelerate:
        refuse("em", "updates full noise only when accelerated", "accelerate=True, or 'mle'")
    require_positive("tolerance", tolerance)
    starter, start, peaks = find_start(model, sample, settings, settings.starts or 1)
    starter.assign(start.point)

    # The iteration runs on the float64 copy in an objective that sees only the measurement.
    free = {name for name, layer in model.constrained.items() if not layer.frozen}
    dynamics_held = copy.deepcopy(starter.model)
    for name in free.difference(_MEASUREMENT):
        dynamics_held.constrained[name].raw.requires_grad_(False)
    measurement = Objective(dynamics_held, sample)
    working = measurement.model
    assert isinstance(working, DynamicNelsonSiegel)
    yields = sample.observations[:, : len(model.maturities)].numpy()
    covariates = sample.inputs.get("covariates", sample.observations[:, :0]).numpy()
    regressors = np.column_stack([np.ones(len(yields)), covariates])

    cap = settings.max_iterations or (100 if plug_in else 1000)
    trace: list[float] = []
    reason, visited = at_the_cap(cap), [starter.point()]
    with progress_bar("EM", settings.progress) as bar:
        for iteration in range(cap + 1):
            log_likelihood, moments = _expect(measurement, plug_in)
            if not all(np.isfinite(part).all() for part in (log_likelihood, *moments)):
                reason = "the likelihood has no peak here: variances went to zero"
                break
            trace.append(log_likelihood)
            model.load_state_dict(working.state_dict())
            if iteration and abs(trace[-1] - trace[-2]) < tolerance:
                reason = "the plug-in steps settled" if plug_in else "the steps became too small"
                break
            if iteration == cap:
                break
            update_dynamics(working, moments, regressors, free, stationary_start=not plug_in)
            if not accelerate:
                update_measurement(working, moments, yields, free, plug_in, starter.least_deviation)
            elif measurement.size:
                steps = descend(measurement, measurement.point(), tolerance / 10, 3)
                measurement.assign(climb(measurement, steps).point)
            if accelerate:
                visited = [*visited[-1:], _extrapolate(starter, working, visited[0])]
            bar.update()
    if measurement.size:
        measurement.confirm(measurement.point())
    refuse_vanished_noise(model, sample)
    return judged(model, sample, reason, trace, peaks)


def _extrapolate(whole: Objective, model: KalmanFilter, earlier: Array) -> Array:
    """Move `model` to the best of some points on the line from `earlier` through it, or keep it."""
    whole.model.load_state_dict(model.state_dict())
    point = whole.point()
    trials = point + _REACHES[:, None] * (point - earlier)
    # Far steps can land where a transform has gone flat, from which EM does not return.
    trials = trials[(np.abs(trials - point) <= whole.scales(point) / 2).all(1)]
    best: Array = trials[whole.losses(trials).argmin()]
    whole.assign(best, model)
    return best


@torch.no_grad()
def _expect(objective: Objective, plug_in: bool) -> tuple[float, Moments]:
    model, y, inputs = objective.model, objective.observations, objective.inputs
    if plug_in:
        filtered = model.forward(y, **inputs)
        nothing = np.zeros(filtered.covariances.shape)
        return float(filtered.log_likelihood), Moments(
            filtered.means.numpy(force=True), nothing, nothing[1:]
        )
    smoothed = model.smooth(y, **inputs)
    parts = smoothed.means, smoothed.covariances, smoothed.lag_one_covariances
    return float(smoothed.log_likelihood), Moments(*(part.numpy(force=True) for part in parts))
