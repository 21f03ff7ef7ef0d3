"""Running the chains, and judging whether they mixed."""

from typing import Any

import numpy as np
import torch

from torchdns import limits
from torchdns.errors import InputError, require_count
from torchdns.estimation.draws import by_parameter, effective_size, r_hat
from torchdns.estimation.estimators.gibbs.priors import GibbsPriors
from torchdns.estimation.estimators.gibbs.sweep import PARAMETERS, Chains
from torchdns.estimation.estimators.likelihood import find_start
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
from torchdns.numerics.memory import require_memory
from torchdns.numerics.regressions import shrink_to_stable

_MOST_R_HAT, _LEAST_EFFECTIVE_SIZE = 1.05, 100
# The best acceptance rate for a random walk in one dimension.
_ACCEPTANCE = 0.44


def gibbs(
    model: KalmanFilter,
    sample: Sample,
    settings: Settings,
    *,
    draws: int = 2000,
    warmup: int = 500,
    chains: int = 4,
    priors: GibbsPriors | dict[str, Any] | None = None,
) -> Outcome:
    """Chains scattered around the highest peak. The model is left at the posterior mean.

    Args:
        draws: Kept per chain.
        warmup: Sweeps before those, in which the decay's proposals are tuned.
        chains: Their number.
        priors: A `GibbsPriors`, or its arguments.
    """
    model = known_to("gibbs", model, sample)
    if model.noise != "diagonal" or model.covariate_names or model.shrinkage:
        refuse("gibbs", "needs diagonal noise, no covariates and no shrinkage")
    if settings.max_iterations is not None:
        raise InputError("method='gibbs' runs for draws= and warmup= sweeps, not max_iterations")
    require_count("draws", draws, minimum=4, maximum=limits.SWEEPS)
    require_count("warmup", warmup, minimum=0, maximum=limits.SWEEPS)
    require_count("chains", chains, maximum=limits.CHAINS)
    size = sum(raw.numel() for raw in model.parameters())
    require_memory(f"{draws:,} draws of {chains:,} chains", (chains, draws, size), None, 4)
    require_memory(f"{chains:,} chains", (chains, *sample.observations.shape), None, 6)
    yields = sample.observations.contiguous().numpy()
    priors = _as_priors(priors).resolved(yields)
    starter, start, peaks = find_start(model, sample, settings, settings.starts)
    starter.assign(start.point, model)

    state = Chains(model, priors, chains, np.random.default_rng(settings.seed))
    _scatter(state)
    kept = {name: np.empty((chains, draws, *state.values[name].shape[1:])) for name in PARAMETERS}
    trace = []
    with progress_bar("Gibbs", settings.progress, warmup + draws) as bar:
        for sweep in range(-warmup, draws):
            before = state.values["decay"]
            trace.append(float(state.sweep(yields[None]).mean()))
            if sweep < 0:
                moved = state.values["decay"] != before
                state.step *= np.exp((moved - _ACCEPTANCE) / np.sqrt(1 + (sweep + warmup) / 10))
            else:
                for name, values in kept.items():
                    values[:, sweep] = state.values[name]
            bar.update()

    _assign_posterior_mean(model, kept, len(yields))
    used = {name: value.tolist() for name, value in vars(priors).items()}
    converged, message = _verdict(model, kept)
    return Outcome(converged, message, trace, peaks, {"warmup": warmup, "priors": used}, kept)


def _as_priors(priors: GibbsPriors | dict[str, Any] | None) -> GibbsPriors:
    if isinstance(priors, GibbsPriors):
        return priors
    try:
        return GibbsPriors(**(priors or {}))
    except TypeError:
        raise InputError(f"priors takes {', '.join(vars(GibbsPriors()))}; got {priors!r}") from None


def _scatter(state: Chains) -> None:
    """Start the chains apart, so that R-hat can tell if they never meet."""
    if "decay" in state.free:
        state.values["decay"] *= np.exp(state.rng.normal(0, 0.1, state.count))
    if "noise_std" in state.free:
        noise = state.values["noise_std"]
        lifted = np.maximum(noise, 3 * np.sqrt(state.priors.noise_scale))
        state.values["noise_std"] = lifted * np.exp(state.rng.normal(0, 0.3, noise.shape))


@torch.no_grad()
def _assign_posterior_mean(model: DynamicNelsonSiegel, kept: dict[str, Array], dates: int) -> None:
    means = {name: values.mean((0, 1)) for name, values in kept.items()}
    # Stable matrices do not form a convex set, so their mean may need a nudge.
    stable = np.s_[model.walks :, model.walks :]
    means["transition"][stable] = shrink_to_stable(means["transition"][stable], dates)
    model.assign_unless_frozen(**means)


def _verdict(model: DynamicNelsonSiegel, kept: dict[str, Array]) -> tuple[bool, str]:
    labels, draws, frozen = by_parameter(model, kept)
    names, draws = np.array(labels)[~frozen], draws[..., ~frozen]
    # A parameter that never moved has no statistic, and has certainly not mixed.
    ratios, sizes = np.nan_to_num(r_hat(draws), nan=np.inf), np.nan_to_num(effective_size(draws))
    figures = (
        f"the largest R-hat is {ratios.max():.3f} ({names[ratios.argmax()]}) and the "
        f"smallest effective sample size {sizes.min():.0f} ({names[sizes.argmin()]})"
    )
    if ratios.max() < _MOST_R_HAT and sizes.min() >= _LEAST_EFFECTIVE_SIZE:
        return True, f"the chains agree: {figures}"
    return False, f"the chains have not mixed: {figures}; raise draws"
