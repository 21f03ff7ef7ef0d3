"""`FitResult`: a fitted model with its data, seen through pandas."""

import copy
import math
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.maturities import maturity_labels
from torchdns.data import BondPanel, YieldPanel
from torchdns.data.calendar import ADJECTIVES
from torchdns.errors import FitWarning, InputError, require_choice
from torchdns.estimation import storage
from torchdns.estimation.outcome import UNFITTED, Outcome, Record
from torchdns.estimation.parameters import free_count
from torchdns.estimation.results import bond_prices, forecasts, premia, responses
from torchdns.estimation.results.book_risk import BookRisk
from torchdns.estimation.results.checks import check, concerns, naming_dates, unheard
from torchdns.estimation.results.curve_forecast import CurveForecast
from torchdns.estimation.results.forecasts import Simulation
from torchdns.estimation.results.inference import Covariance, estimates, standard_errors, with_tests
from torchdns.estimation.results.measured import measured_curves
from torchdns.estimation.results.summary import summarize
from torchdns.estimation.sample import Sample, as_panel, as_sample, factor_names, fits_any_curve
from torchdns.files import StrPath
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import Horizon
from torchdns.kalman.module import has_own_measurement
from torchdns.kalman.nonlinear.tangents import signal
from torchdns.numerics.random import Seed

#: Which data an estimate of a date has seen: all, those up to it, or those before it.
Kind = Literal["smoothed", "filtered", "one-step"]


class FitResult(BookRisk):
    """What `fit` and `load` return.

    Attributes:
        model: The model that was fitted, which may go on to be trained or changed.
        snapshot: A copy at the estimates, in evaluation mode. Every method here uses it, so a
            result never changes.
        method: The estimator's name.
        log_likelihood: Of all the data, at the estimates.
        converged: Whether the estimator reached its goal; `message` says why, or why not.
        notes: What deserves a look before the result is used.
        details: Plain values that are particular to the estimator.
    """

    def __init__(
        self,
        model: KalmanFilter,
        sample: Sample,
        method: str,
        log_likelihood: float,
        outcome: Outcome,
    ) -> None:
        self.model, self.method, self.log_likelihood = model, method, log_likelihood
        self.snapshot = copy.deepcopy(model).eval()
        self.converged, self.message = outcome.converged, outcome.message
        self.notes, self.details = outcome.notes, outcome.details
        self.parameter_count = free_count(model)
        self.sample, self.outcome = sample, outcome
        self._errors: dict[str, pd.DataFrame] = {}

    @property
    def panel(self) -> YieldPanel:
        """The yields that were fitted; or for bonds, the filtered zero curves of quoted dates."""
        if self.sample.bonds is not None:
            return self._zero_curves
        if self.sample.panel is None:
            raise InputError("this result was fitted to a bare tensor, so it has no dates or panel")
        return self.sample.panel

    @cached_property
    def _zero_curves(self) -> YieldPanel:
        curves = self.curves(kind="filtered")
        curves[self.sample.observations.isnan().all(1).numpy()] = np.nan
        months = self.snapshot.hyperparameters["maturities"]
        stated = dict.fromkeys(months, ("zero", "continuous"))
        return YieldPanel(curves, months, curves.index, name=self.sample.name, conventions=stated)

    @property
    def trace(self) -> "pd.Series[float]":
        """The log-likelihood, less any penalty, at the start and after each iteration."""
        return pd.Series(self.outcome.trace, dtype=float, name="log_likelihood").rename_axis(
            "iteration"
        )

    @property
    def peaks(self) -> pd.DataFrame:
        """The search's distinct peaks: `log_likelihood`, the `starts` that reached each, and the
        series that it fits `exact`ly. Empty if there was no search."""
        return pd.DataFrame(self.outcome.peaks, columns=["log_likelihood", "starts", "exact"])

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """With the number of dates that have data as the sample size."""
        return math.log(self.sample.observed_dates) * self.parameter_count - 2 * self.log_likelihood

    # Parameters.

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate`, `std_error`, `t` and `p_value` of each natural parameter."""
        return self.inference()[["estimate", "std_error", "t", "p_value"]]

    def inference(self, covariance: Covariance = "hessian", level: float = 0.95) -> pd.DataFrame:
        """`parameters` with an interval, `lower` to `upper`, and a `note` where there is no error.

        Args:
            covariance: "hessian", "outer-product" (of the per-date scores) or "sandwich".
            level: The interval's coverage.
        """
        if "loss" in self.details:
            return with_tests(estimates(self.snapshot, "trained on forecasts"), level)
        if covariance not in self._errors:
            fitted = self.details.get("fitted_dates", len(self.sample.index))
            self._errors[covariance] = (
                standard_errors(self.snapshot, self.sample.rows(0, fitted), covariance)
                if fitted
                else estimates(self.snapshot, "fitted to other data")
            )
        return with_tests(self._errors[covariance], level)

    def summary(self, covariance: Covariance = "hessian") -> str:
        """The fit and its parameters, as text to print."""
        return summarize(self._record(), self.inference(covariance), self.error_source(covariance))

    # The past.

    def factors(self, kind: Kind = "smoothed") -> pd.DataFrame:
        """The factors by date: "smoothed", "filtered" or "one-step"."""
        return self._factor_frame(self._states(kind)[0])

    def factor_std(self, kind: Kind = "smoothed") -> pd.DataFrame:
        """The standard deviations of `factors`, at the estimated parameters."""
        return self._factor_frame(
            self._states(kind)[1].diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
        )

    @torch.no_grad()
    def fitted(self, kind: Kind = "smoothed") -> pd.DataFrame:
        """The data's expected values. AR(1) noise is a state, so it counts as fitted.

        Bonds have a column each, of yields.
        """
        system = self.snapshot._pose(self.sample.observations, None, self.sample.inputs).system
        return self.sample.frame(signal(system, self._states(kind)[0]))

    def residuals(self, kind: Kind = "smoothed") -> pd.DataFrame:
        """Observed less fitted, in percent."""
        return self.sample.frame(self.sample.observations) - self.fitted(kind)

    @torch.no_grad()
    def curves(self, maturities: Any = None, kind: Kind = "smoothed") -> pd.DataFrame:
        """The factors' zero yields by date, without noise, at labels or months.

        A model's own `measurement` is followed, and gives the data's maturities alone.
        """
        model, months = forecasts.curve_model(self.snapshot, maturities)
        factors = self.factors(kind)
        if has_own_measurement(model):
            values = measured_curves(model, self.sample, self._states(kind)[0], months)
        else:
            values = model.yields(factors, months)
        curves = pd.DataFrame(values.numpy(force=True), self.sample.index, maturity_labels(months))
        return self._checked("fitted yield", curves, factors)

    def price(self, bonds: Any = None, kind: Kind = "smoothed") -> pd.DataFrame:
        """Any bonds' prices on the fitted curves, with a row per quote.

        Args:
            bonds: A `BondPanel`; by default the fitted one. A file or a DataFrame is read with that
                one's conventions, and needs no prices.
            kind: Which data each date's curve has seen.

        Returns:
            The bonds' terms, `accrued` and `yield`; their `quote` and the model's `price`, which
            are dirty if the source gave those, and else clean; and `error_bp`, the quote's yield
            less the model's. That is positive for a bond that is cheap.
        """
        return bond_prices.price(self.snapshot, self.sample, self.factors(kind), bonds)

    def expected_short_rate(self, maturities: Any = None, kind: Kind = "smoothed") -> pd.DataFrame:
        """By date, the mean of the short rates that the model expects up to each maturity.

        A mean that moves, with covariates or a network, is held at each date's own value.
        """
        factors = self.factors(kind)
        rates = premia.expected_short_rate(self.snapshot, self.sample, factors, maturities)
        return self._checked("expected short rate", rates, factors)

    def term_premium(self, maturities: Any = None, kind: Kind = "smoothed") -> pd.DataFrame:
        """`curves` less `expected_short_rate`, in percent. The model must be stationary.

        Premia depend heavily on the sample, which sets the mean and the speed of reverting to it.
        """
        expected = self.expected_short_rate(maturities, kind)
        return self.curves(maturities, kind) - expected

    # The future.

    def forecast(self, horizon: Horizon = 12, **options: Any) -> pd.DataFrame:
        """Expected values on the next `horizon` dates. Options: see `forecast_distribution`."""
        return self.forecast_distribution(horizon, **options).mean

    def forecast_distribution(
        self,
        horizon: Horizon = 12,
        *,
        maturities: Any = None,
        given: Any = None,
        covariates: Any = None,
        random_walk_weight: float | None = None,
    ) -> CurveForecast:
        """Forecasts with their standard errors and intervals.

        Args:
            horizon: The number of dates after the data, or a time such as "6M" or "5Y".
            maturities: Labels or months; the data's by default. Noise is interpolated.
            given: A scenario, as `{"3M": {12: 2.0}}`: values by series, then by horizon or date.
                A DataFrame in that layout will do.
            covariates: For covariates in the mean: `horizon` rows, or "hold" for the last row.
            random_walk_weight: Move the means this share of the way to the last date's values.
                By default 0, or what a command-line run was given. A scenario is not moved, nor
                is a floor.
        """
        dates = self.sample.dates_in(horizon)
        self.sample.require_future(dates)
        with naming_dates(self.sample):
            law = self._own_forecast(dates, maturities, given, covariates)
        cells = None if given is None else forecasts.scenario(given, law.mean.index, self.sample)
        check("forecast", law.mean, self.snapshot, self.sample, law.std, cells)
        if random_walk_weight is None:
            random_walk_weight = self.details.get("random_walk_weight", 0) if given is None else 0
        if random_walk_weight and given is not None:
            raise InputError("a scenario cannot be averaged with the random walk, which ignores it")
        return law.toward_random_walk(self.sample, random_walk_weight)

    def simulate(
        self,
        horizon: Horizon = 12,
        paths: int = 10_000,
        *,
        seed: Seed = None,
        covariates: Any = None,
    ) -> Simulation:
        """Monte Carlo paths of the data and the factors, at the estimated parameters."""
        dates = self.sample.dates_in(horizon)
        return forecasts.simulate(self.snapshot, self.sample, dates, paths, seed, covariates)

    def impulse_responses(self, horizon: Horizon = 24) -> pd.DataFrame:
        """Responses of factors and series to one-deviation shocks, by `(shock, horizon)`.

        Shocks are made orthogonal in the factors' order. Horizon 0 is the impact.
        """
        return responses.impulse_responses(
            self.snapshot, self.sample, self.sample.dates_in(horizon)
        )

    def variance_decomposition(self, horizon: Horizon = 24) -> pd.DataFrame:
        """Each shock's share of forecast variance from a known state, by `(horizon, series)`."""
        return responses.variance_decomposition(
            self.snapshot, self.sample, self.sample.dates_in(horizon)
        )

    # Other data, and saving.

    def update(self, panel: YieldPanel | BondPanel | pd.DataFrame) -> Self:
        """The same parameters on newer data, whose rows replace those from its first date on."""
        if (bonds := self.sample.bonds) is None:
            sample = as_sample(self.snapshot, self.panel.extended(as_panel(panel)))
        else:
            sample = as_sample(self.snapshot, bonds.extended(bond_prices.as_bonds(panel, bonds)))
        fitted = self.details.get("fitted_dates", len(self.sample.index))
        before, after = (
            own.frame(own.observations)[:fitted].dropna(axis=1, how="all")
            for own in (self.sample, sample)
        )
        outcome = copy.deepcopy(self.outcome)
        outdated = concerns(self.snapshot, self.sample)
        outcome.notes = unheard(outcome.notes, outdated)
        outcome.details["fitted_dates"] = fitted * _are_the_same(before, after)
        return self._on(copy.deepcopy(self.snapshot), sample, outcome)

    def apply(self, panel: YieldPanel | pd.DataFrame) -> Self:
        """An adaptive model's parameters on another curve, with its own dates and maturities."""
        if not fits_any_curve(self.snapshot):
            raise InputError(
                f"the parameters of {type(self.snapshot).__name__} belong to one curve; only the "
                "adaptive model's carry over to another"
            )
        other = as_panel(panel)
        if len(other) > 1 and not self.snapshot._has_step(other.dt):
            raise InputError(
                f"{other.name} is {ADJECTIVES[other.frequency]}, but the model was fitted to "
                f"{ADJECTIVES[self.panel.frequency]} yields; resample it, or fit at its frequency"
            )
        model = self.snapshot.with_maturities(other.maturities)
        sample = as_sample(model, other)
        details = {**self.details, "fitted_dates": 0}
        details.pop("validation_log_likelihood", None)
        details.pop("validation_loss", None)
        outcome = Outcome(self.converged, self.message, [*self.outcome.trace], details=details)
        return self._on(model, sample, outcome)

    def save(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write a folder that `load` opens, with the model and the data. Returns the folder."""
        return storage.write(self._record(), path, overwrite)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        state = self.message if self.method == UNFITTED else state
        return (
            f"<{type(self).__name__} {type(self.snapshot).__name__} by {self.method}: "
            f"log-likelihood {self.log_likelihood:.4f}, {state}>"
        )

    def error_source(self, covariance: Covariance = "hessian") -> str:
        """Where `inference` takes its standard errors from, in words."""
        source = f"{covariance.replace('hessian', 'Hessian')}, by the delta method"
        penalised = covariance != "outer-product" and torch.as_tensor(self.snapshot.penalty()).any()
        return source + (", with the model's penalty as a prior" if penalised else "")

    def _checked(self, what: str, rates: pd.DataFrame, factors: pd.DataFrame) -> pd.DataFrame:
        # Two-step factors are missing on a date with too few quotes, and the first is the prior's.
        check(what, rates[1:][factors[1:].notna().all(axis=1)], self.snapshot, self.sample)
        return rates

    def _record(self) -> Record:
        own = {name: getattr(self, name) for name in ("converged", "message", "notes", "details")}
        fit = self.method, self.log_likelihood, replace(self.outcome, **own)
        return Record(self.snapshot, self.sample, *fit, self.parameter_count, self.aic, self.bic)

    @torch.no_grad()
    def _on(self, model: KalmanFilter, sample: Sample, outcome: Outcome) -> Self:
        """A result on other data, which get the checks that a fit gives its own."""
        found = concerns(model, sample)
        outcome.notes += [note for note in found if note not in outcome.notes]
        log_likelihood = float(model.log_prob(sample.observations, **sample.inputs))
        if not math.isfinite(log_likelihood):
            raise InputError(
                f"{sample.name} has no density at these parameters; fit the model to it"
            )
        for note in unheard(found, self.notes):
            warnings.warn(note, FitWarning, stacklevel=4)
        return type(self)(model, sample, self.method, log_likelihood, outcome)

    def _own_forecast(
        self, horizon: int, maturities: Any, given: Any, covariates: Any
    ) -> CurveForecast:
        return forecasts.forecast(
            self.snapshot, self.sample, horizon, maturities, given, covariates
        )

    @torch.no_grad()
    def _states(self, kind: Kind) -> tuple[Tensor, Tensor]:
        require_choice("kind", kind, ("smoothed", "filtered", "one-step"))
        if kind == "smoothed":
            smoothed = self.snapshot.smooth(self.sample.observations, **self.sample.inputs)
            return smoothed.means, smoothed.covariances
        out = self.snapshot.forward(self.sample.observations, **self.sample.inputs)
        if kind == "filtered":
            return out.means, out.covariances
        return out.predicted_means, out.predicted_covariances

    def _factor_frame(self, states: Tensor) -> pd.DataFrame:
        names = factor_names(self.snapshot, states.shape[-1])
        return pd.DataFrame(
            states[:, : len(names)].double().numpy(force=True), self.sample.index, names
        )


def _are_the_same(before: pd.DataFrame, after: pd.DataFrame) -> bool:
    """Up to rounding, since bonds' yields are solved for again."""
    return before.shape == after.shape and np.allclose(before, after, 0, 1e-9, equal_nan=True)


def as_it_is(model: KalmanFilter, sample: Sample) -> FitResult:
    """A model that was not fitted, as a result to forecast with."""
    return FitResult(model, sample, UNFITTED, np.nan, Outcome(True, "not fitted"))
