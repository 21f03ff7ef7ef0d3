"""The sampler's result: draws, their summaries, and forecasts that average over them."""

from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from torchdns import limits
from torchdns.errors import InputError, require_count
from torchdns.estimation.draws import by_parameter, effective_size, r_hat
from torchdns.estimation.results import forecasts
from torchdns.estimation.results.curve_forecast import CurveForecast
from torchdns.estimation.results.forecasts import Simulation
from torchdns.estimation.results.inference import Covariance, estimates, tail_levels, with_tests
from torchdns.estimation.results.result import FitResult
from torchdns.kalman.horizons import Horizon
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.random import Seed

# Forecasts average over at most this many draws, evenly spaced, and filter at most this many rows.
_FORECAST_DRAWS, _FORECAST_ROWS = 500, 2_000_000


class GibbsResult(FitResult):
    """`model` is at the posterior mean. Forecasts and simulations carry parameter uncertainty."""

    @property
    def draws(self) -> dict[str, Array]:
        """Each parameter's draws, `(chains, draws, ...)`."""
        return self.outcome.arrays

    def inference(self, covariance: Covariance = "hessian", level: float = 0.95) -> pd.DataFrame:
        """Posterior means, deviations and central intervals, with `r_hat` and `ess`.

        `p_value` is twice the posterior probability of the less likely sign.
        """
        _, draws, frozen = by_parameter(self.snapshot, self.draws)
        table = with_tests(estimates(self.snapshot).assign(std_error=draws.std((0, 1))), level)
        table["lower"], table["upper"] = np.quantile(draws, tail_levels(level), axis=(0, 1))
        table["p_value"] = 2 * np.minimum((draws > 0).mean((0, 1)), (draws < 0).mean((0, 1)))
        table["r_hat"], table["ess"] = r_hat(draws), effective_size(draws)
        table.loc[frozen, table.columns.difference(["estimate", "note"])] = np.nan
        return table

    def _own_forecast(
        self, horizon: int, maturities: Any, given: Any, covariates: Any
    ) -> CurveForecast:
        """A mixture over draws. A scenario conditions each draw, and not their weights."""
        return forecasts.forecast(
            self._at_draws(), self.sample, horizon, maturities, given, covariates
        )

    def simulate(
        self,
        horizon: Horizon = 12,
        paths: int = 10_000,
        *,
        seed: Seed = None,
        covariates: Any = None,
    ) -> Simulation:
        require_count("paths", paths, maximum=limits.PATHS)
        model = self._at_draws()
        each = -(-paths // model.batch_shape[0])
        dates = self.sample.dates_in(horizon)
        drawn = forecasts.simulate(model, self.sample, dates, each, seed, covariates)
        yields, factors = (part.flatten(0, 1)[:paths] for part in (drawn.yields, drawn.factors))
        return Simulation(yields, factors, drawn.index, drawn.columns, drawn.factor_names)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's container. Needs the `bayes` extra."""
        try:
            import arviz
        except ImportError:
            raise InputError(
                "to_arviz needs ArviZ: install torchdns with its 'bayes' extra"
            ) from None
        model = cast(DynamicNelsonSiegel, self.snapshot)
        square = ["factor", "other_factor"]
        return arviz.from_dict(
            posterior=self.draws,
            coords={
                "maturity": list(model.maturity_labels),
                **{axis: list(model.factor_names) for axis in square},
            },
            dims={
                "mean": ["factor"],
                "transition": square,
                "shock_cov": square,
                "noise_std": ["maturity"],
            },
        )

    def error_source(self, covariance: Covariance = "hessian") -> str:
        return "posterior deviations, with central credible intervals"

    @torch.no_grad()
    def _at_draws(self) -> DynamicNelsonSiegel:
        """One model whose batch axis runs over draws."""
        pooled = {
            name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()
        }
        total = len(pooled["decay"])
        count = min(total, _FORECAST_DRAWS, max(50, _FORECAST_ROWS // len(self.sample.index)))
        model = DynamicNelsonSiegel(**{**self.snapshot.hyperparameters, "batch_shape": [count]})
        rows = np.linspace(0, total - 1, count).astype(int)
        model.assign_unless_frozen(
            **{name: values[rows] for name, values in sorted(pooled.items())}
        )
        return model
