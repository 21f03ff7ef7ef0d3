"""The two-step estimator's result."""

from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.maturities import maturity_labels
from torchdns.errors import InputError
from torchdns.estimation.autoregression import autoregression, own_factors
from torchdns.estimation.results.curve_forecast import CurveForecast
from torchdns.estimation.results.forecasts import at_maturities, curve_model
from torchdns.estimation.results.inference import Covariance, estimates, with_tests
from torchdns.estimation.results.result import FitResult, Kind
from torchdns.kalman import Forecast
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.linalg import matvec
from torchdns.numerics.tensors import as_tensor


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
        fitted, errors = autoregression(model, self.outcome, lag=1)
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
        model = cast(DynamicNelsonSiegel, self.snapshot)
        factors = own_factors(model, model._data_for_start(self.sample.observations))
        last = np.flatnonzero(~np.isnan(factors).any(1))[-1]
        stale = len(factors) - 1 - last
        moments = self._factor_forecasts(model, factors[last], stale + horizon)[stale:]
        means, covs = (
            as_tensor(np.stack(part), "forecasts", model._like)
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
            direct = (autoregression(model, self.outcome, lag)[0] for lag in range(1, steps + 1))
            return [(c + A @ last, Q) for c, A, Q in direct]
        c, A, Q = autoregression(model, self.outcome, lag=1)[0]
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
            own_factors(model, model._data_for_start(self.sample.observations)), "factors", means
        )
        own = torch.nn.functional.pad(factors, (0, means.shape[-1] - factors.shape[-1]))
        return own, torch.full_like(covs, torch.nan)
