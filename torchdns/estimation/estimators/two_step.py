"""The two-step estimator of Diebold and Li: least squares by date, then autoregressions."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_choice
from torchdns.estimation.autoregression import autoregression, own_factors
from torchdns.estimation.estimators.static import fit_decay
from torchdns.estimation.outcome import Outcome, Settings, known_to, refuse
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.models import DynamicNelsonSiegel


def two_step(
    model: KalmanFilter,
    sample: Sample,
    settings: Settings,
    *,
    decay: Any = None,
    forecasts: Literal["iterated", "direct"] = "iterated",
    bayesian: bool = False,
    regress_from: Any = None,
) -> Outcome:
    """A VAR(1) on the least-squares factors, or three AR(1)s if the model's transition is diagonal.

    Args:
        decay: A value; "panel", to choose it by least squares; or None, to keep the model's.
        forecasts: "iterated", or "direct": one regression on lag `h` for each horizon `h`.
        bayesian: Report the VAR's posterior under a diffuse prior, in place of least squares.
        regress_from: The first date that the autoregressions explain. Earlier ones serve as lags.
    """
    require_choice("forecasts", forecasts, ("iterated", "direct"))
    model = known_to("two-step", model, sample)
    if settings.starts not in (None, 1):
        refuse("two-step", "has a closed form and takes no starts", "'mle'")
    plain = _is_plain(model)
    if not plain and (forecasts == "direct" or bayesian or regress_from is not None):
        raise InputError(
            "direct forecasts, bayesian and regress_from need a plain autoregression: white noise, "
            "a stationary level, no covariates, and no frozen mean, transition or shocks"
        )
    if bayesian and "diagonal" in (
        model.hyperparameters[name] for name in ("transition", "shocks")
    ):
        raise InputError("the Bayesian VAR needs transition='full' and shocks='full'")
    data = model._data_for_start(sample.observations)
    if decay is not None and model.constrained["decay"].frozen:
        raise InputError("the decay is frozen; unfreeze it, or leave out decay=")
    if isinstance(decay, str):
        require_choice("decay", decay, ("panel",))
        fit_decay(model, data)
    elif decay is not None:
        model.decay = decay

    first = _first_row(sample, regress_from)
    model._start_at_decay(data[max(first - 1, 0) :], sample.inputs.get("covariates"))
    details = {
        "forecasts": forecasts if plain else "filter",
        "bayesian": bayesian,
        "first_row": first,
    }
    outcome = Outcome(True, "closed form", details=details)
    if unfitted := int((np.isnan(own_factors(model, data)).any(1) & ~np.isnan(data).all(1)).sum()):
        outcome.notes.append(
            f"left out {unfitted} date(s) whose maturities cannot tell the factors apart"
        )
    if plain:
        outcome.arrays["factors"] = own_factors(model, data)
        regression, _ = autoregression(model, outcome, lag=1)
        if bayesian:
            model.assign_unless_frozen(shock_cov=regression.error_cov)
        if not np.allclose(
            regression.slopes, model.transition.numpy(force=True), rtol=0, atol=1e-6
        ):
            outcome.notes.append(
                "the least-squares transition is outside the model's stable region, so the model "
                "holds a shrunken one; result.regression and the forecasts use the original"
            )
    return outcome


def _is_plain(model: DynamicNelsonSiegel) -> bool:
    frozen = any(model.constrained[name].frozen for name in ("mean", "transition", "shock_cov"))
    return not (
        frozen or model.walks or model.noise == "ar1" or "covariate_effects" in model.constrained
    )


def _first_row(sample: Sample, regress_from: Any) -> int:
    if regress_from is None:
        return 0
    if not isinstance(sample.index, pd.DatetimeIndex):
        raise InputError("regress_from is a date, so the data must be a panel")
    return int(sample.index.searchsorted(period_of("regress_from", regress_from).start_time))
