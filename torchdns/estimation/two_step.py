"""The two-step estimator of Diebold and Li: least squares by date, then autoregressions."""

from typing import Any, Literal, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.maturities import maturity_labels
from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_choice, require_count
from torchdns.estimation.curve_forecast import CurveForecast
from torchdns.estimation.forecasts import at_maturities, curve_model
from torchdns.estimation.inference import Covariance, estimates, with_tests
from torchdns.estimation.outcome import Outcome, Settings, refuse, refuse_par_quotes
from torchdns.estimation.result import FitResult, Kind
from torchdns.estimation.sample import Sample
from torchdns.estimation.static import fit_decay
from torchdns.kalman import Forecast, KalmanFilter
from torchdns.kalman.linalg import matvec
from torchdns.kalman.module import has_own_measurement
from torchdns.kalman.tensors import as_tensor
from torchdns.models import DynamicNelsonSiegel, NeuralNelsonSiegel
from torchdns.models.regressions import Array, Regression, complete_rows, regress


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
    if (
        not isinstance(model, DynamicNelsonSiegel)
        or isinstance(model, NeuralNelsonSiegel)
        or has_own_measurement(model)
    ):
        refuse(
            "two-step",
            f"needs a curve that is linear in its factors alone, not {type(model).__name__}",
        )
    refuse_par_quotes("two-step", model)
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
    data = model.data_for_start(sample.observations)
    if decay is not None and model.constrained["decay"].frozen:
        raise InputError("the decay is frozen; unfreeze it, or leave out decay=")
    if isinstance(decay, str):
        require_choice("decay", decay, ("panel",))
        fit_decay(model, data)
    elif decay is not None:
        model.decay = decay

    first = _first_row(sample, regress_from)
    model.start_at_decay(data[max(first - 1, 0) :], sample.inputs.get("covariates"))
    details = {
        "forecasts": forecasts if plain else "filter",
        "bayesian": bayesian,
        "first_row": first,
    }
    outcome = Outcome(True, "closed form", details=details)
    if unfitted := int((np.isnan(_factors(model, data)).any(1) & ~np.isnan(data).all(1)).sum()):
        outcome.notes.append(
            f"left out {unfitted} date(s) whose maturities cannot tell the factors apart"
        )
    if plain:
        outcome.arrays["factors"] = _factors(model, data)
        regression, _ = _autoregression(model, outcome, lag=1)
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


class TwoStepResult(FitResult):
    """Its "smoothed" and "filtered" factors are each date's own least-squares fit.

    Forecasts come from the autoregression, from the last such fit. Scenarios, simulations and the
    likelihood treat the estimates as a state-space model.
    """

    @property
    def regression(self) -> pd.DataFrame:
        """`estimate` and `std_error` of the intercepts and slopes; posterior ones if `bayesian`."""
        if "factors" not in self.outcome.arrays:
            raise InputError("only a plain autoregression has a regression table")
        model = cast(DynamicNelsonSiegel, self.snapshot)
        fitted, errors = _autoregression(model, self.outcome, lag=1)
        names = model.factor_names
        labels = [
            f"intercept[{row}]" if column is None else f"transition[{row}, {column}]"
            for row in names
            for column in (None, *names)
        ]
        values = np.column_stack([fitted.intercept, fitted.slopes])
        table = pd.DataFrame({"estimate": values.ravel(), "std_error": errors.ravel()}, labels)
        return table.dropna().rename_axis("parameter")

    def inference(self, covariance: Covariance = "hessian", level: float = 0.95) -> pd.DataFrame:
        """Only the transition has standard errors: the regression's, with the factors as data."""
        table = estimates(self.snapshot)
        if "factors" in self.outcome.arrays:
            table["std_error"] = self.regression["std_error"].reindex(table.index)
        return with_tests(table, level)

    @torch.no_grad()
    def _own_forecast(
        self, horizon: int, maturities: Any, given: Any, covariates: Any
    ) -> CurveForecast:
        if self.details["forecasts"] == "filter" or given is not None or covariates is not None:
            return super()._own_forecast(horizon, maturities, given, covariates)
        require_count("horizon", horizon)
        model = cast(DynamicNelsonSiegel, self.snapshot)
        factors = _factors(model, model.data_for_start(self.sample.observations))
        last = np.flatnonzero(~np.isnan(factors).any(1))[-1]
        stale = len(factors) - 1 - last
        moments = self._factor_forecasts(model, factors[last], stale + horizon)[stale:]
        means, covs = (
            as_tensor(np.stack(part), "forecasts", model.like)
            for part in zip(*moments, strict=True)
        )
        system = model.system()
        noise = system.noise_covariance()
        law = Forecast(
            matvec(system.design, means),
            system.design @ covs @ system.design.mT + noise,
            means,
            covs,
        )
        mean, std, columns = law.mean, law.std, self.sample.columns
        if maturities is not None:
            _, months = curve_model(model, maturities)
            mean, std = at_maturities(model, law, system, months)
            columns = maturity_labels(months)
        return CurveForecast(
            mean.numpy(force=True),
            std.numpy(force=True),
            self.sample.future_index(horizon),
            columns,
        )

    def _factor_forecasts(
        self, model: DynamicNelsonSiegel, last: Array, steps: int
    ) -> list[tuple[Array, Array]]:
        if self.details["forecasts"] == "direct":
            direct = (_autoregression(model, self.outcome, lag)[0] for lag in range(1, steps + 1))
            return [(c + A @ last, Q) for c, A, Q in direct]
        c, A, Q = _autoregression(model, self.outcome, lag=1)[0]
        moments = [(last, np.zeros_like(Q))]
        for _ in range(steps):
            mean, cov = moments[-1]
            moments.append((c + A @ mean, A @ cov @ A.T + Q))
        return moments[1:]

    def error_source(self, covariance: Covariance = "hessian") -> str:
        source = "the diffuse posterior" if self.details["bayesian"] else "least squares"
        return f"{source}, with the factors taken as data"

    def _states(self, kind: Kind) -> tuple[Tensor, Tensor]:
        model = cast(DynamicNelsonSiegel, self.snapshot)
        means, covs = super()._states(kind)
        if kind == "one-step":
            return means, covs
        factors = as_tensor(
            _factors(model, model.data_for_start(self.sample.observations)), "factors", means
        )
        own = torch.nn.functional.pad(factors, (0, means.shape[-1] - factors.shape[-1]))
        return own, torch.full_like(covs, torch.nan)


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


def _factors(model: DynamicNelsonSiegel, data: Array) -> Array:
    shapes, _ = model.fit_shapes(data[:, : len(model.maturities)], model.decay.detach())
    return model.factor_series(data, shapes)


def _autoregression(
    model: DynamicNelsonSiegel, outcome: Outcome, lag: int
) -> tuple[Regression, Array]:
    """The regression on one lag, and the standard errors of its intercepts and slopes."""
    factors, first = outcome.arrays["factors"], max(outcome.details["first_row"], lag)
    targets, lags = factors[first:], factors[first - lag : len(factors) - lag]
    diagonal = model.hyperparameters["transition"] == "diagonal"
    fitted = regress(targets, lags, diagonal)
    _, x = complete_rows(targets, lags)
    count, series = len(x), factors.shape[1]
    freedom = count - (2 if diagonal else series + 1) - (series + 1) * outcome.details["bayesian"]
    if freedom <= 0:
        raise InputError(
            f"too few dates: the Bayesian VAR needs over {2 * series + 2} pairs, got {count}"
        )
    unbiased = fitted.error_cov * count / freedom

    errors = np.full((series, series + 1), np.nan)
    for row in range(series):
        own = [0, row + 1] if diagonal else list(range(series + 1))
        errors[row, own] = np.sqrt(
            unbiased[row, row] * np.diag(np.linalg.pinv(x[:, own].T @ x[:, own]))
        )
    cov = unbiased if outcome.details["bayesian"] else fitted.error_cov
    if model.hyperparameters["shocks"] == "diagonal":
        cov = np.diag(np.diag(cov))
    return fitted._replace(error_cov=cov), errors
