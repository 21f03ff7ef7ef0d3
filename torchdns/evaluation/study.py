"""A simulation study of the estimators, on the design of Zhou (2015)."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdns import limits
from torchdns.errors import FitWarning, require_count
from torchdns.estimation import fit
from torchdns.estimation.outcome import progress_bar
from torchdns.models import DynamicNelsonSiegel

# The design gives ten noise variances and no maturities, so these are the usual Treasury ones.
_MATURITIES = [3, 6, 12, 24, 36, 60, 84, 120, 240, 360]
_NOISE_VAR = [0.6039, 0.1769, 0.3075, 0.71318, 0.5954, 1.0468, 0.198, 0.3277, 0.2383, 0.2296]

ESTIMATORS: dict[str, dict[str, Any]] = {
    "two-step": {"method": "two-step", "decay": "panel"},
    "plug-in EM": {"method": "em", "plug_in": True},
    "EM": {"method": "em"},
    "gradient descent": {"method": "gradient-descent"},
    "Newton": {"method": "newton"},
    "BFGS with search": {"method": "mle"},
    "Gibbs": {"method": "gibbs", "starts": 1},
}


def simulation_study(
    panels: int = 20,
    dates: int = 100,
    seed: int = 0,
    estimators: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit panels drawn from a diagonal DNS, each estimator from its own data-driven start.

    Args:
        panels: The number of panels.
        dates: Their length.
        seed: For the panels.
        estimators: Arguments of `fit`, by name; by default every estimator.
        progress: Whether to show a progress bar.

    Returns:
        By `(estimator, panel)`: `parameter_error` (squared, summed over the decay, means, roots and
        variances), `factor_rmse`, `log_likelihood` less that of the true parameters, CPU `seconds`
        and `converged`.
    """
    require_count("panels", panels, maximum=limits.SIMULATED_PANELS)
    require_count("dates", dates, maximum=limits.SIMULATED_DATES)
    truth = _diagonal_model()
    truth.decay, truth.mean = 0.0689, [3.3005, -0.3731, 0.8155]
    truth.transition = np.diag([0.1202, 0.5712, 0.4128])
    truth.shock_cov, truth.noise_std = np.diag([0.987, 0.7596, 0.6572]), np.sqrt(_NOISE_VAR)
    drawn = truth.requires_grad_(False).simulate(None, dates, panels, seed=seed)
    estimators, rows = estimators or ESTIMATORS, {}
    with (
        progress_bar("study", progress, panels * len(estimators)) as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", FitWarning)
        for name, options in estimators.items():
            for panel, (yields, factors) in enumerate(
                zip(drawn.yields, drawn.factors, strict=True)
            ):
                model, began = _diagonal_model(), time.process_time()
                result = fit(model, yields, progress=False, **options)
                seconds = time.process_time() - began
                rows[name, panel] = {
                    "parameter_error": float((_flat(model) - _flat(truth)).square().sum()),
                    "factor_rmse": np.sqrt(
                        np.mean((result.factors().to_numpy() - factors.numpy()) ** 2)
                    ),
                    "log_likelihood": result.log_likelihood - float(truth.log_prob(yields)),
                    "seconds": seconds,
                    "converged": result.converged,
                }
                bar.update()
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["estimator", "panel"])


def _diagonal_model() -> DynamicNelsonSiegel:
    return DynamicNelsonSiegel(_MATURITIES, transition="diagonal", shocks="diagonal")


@torch.no_grad()
def _flat(model: DynamicNelsonSiegel) -> torch.Tensor:
    variances = model.shock_cov.diagonal(), model.noise_std.square()
    return torch.cat([model.decay[None], model.mean, model.transition.diagonal(), *variances])
