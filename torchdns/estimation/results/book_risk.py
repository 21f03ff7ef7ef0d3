"""The part of `FitResult` that values a book, by handing its model and data to `torchdns.risk`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.broken_line import BrokenLine
from torchdns.curves.zero_curve import EIOPA_RULE, ZeroCurve
from torchdns.data import YieldPanel, read_cash_flows
from torchdns.data.labels import months_of
from torchdns.errors import DataWarning, FitWarning, InputError
from torchdns.estimation.results import forecasts
from torchdns.estimation.results.forecasts import Simulation
from torchdns.estimation.results.premia import factor_means
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import Horizon
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array
from torchdns.numerics.random import Seed, as_generator
from torchdns.risk import standards, text
from torchdns.risk.assessing import assess
from torchdns.risk.discounting import Discounting, Extrapolation
from torchdns.risk.fitted_bonds import FittedBonds
from torchdns.risk.paths import path_count, path_ends
from torchdns.risk.quotes import Quotes, require_quotes
from torchdns.risk.result import Risk
from torchdns.risk.sensitivities import key_maturities
from torchdns.risk.standards import Standard
from torchdns.risk.unit_slips import doubt_years


class BookRisk:
    """The methods of a `FitResult` that turn its curve into a book's risk."""

    snapshot: KalmanFilter
    sample: Sample
    converged: bool
    factors: Callable[..., pd.DataFrame]
    forecast: Callable[..., pd.DataFrame]
    simulate: Callable[..., Simulation]

    @property
    def panel(self) -> YieldPanel:
        raise NotImplementedError

    def zero_curve(
        self,
        horizon: Horizon = 0,
        *,
        ultimate: float | None = None,
        convergence: float | str | None = None,
        last_liquid: float | str | None = None,
    ) -> ZeroCurve:
        """The zero curve through the last quotes; or through their forecast, so far ahead.

        Par yields are bootstrapped, and after a fit to bonds it is the model's curve. The other
        arguments are those of `risk`; with `last_liquid` it is the liabilities' curve.
        """
        market = self._market(Extrapolation(ultimate, convergence, last_liquid))
        held = forecasts.held(self.sample)
        if horizon == 0:
            curves = market.today()
        elif isinstance(market, FittedBonds):
            months = market.forecast_maturities()
            row = self.forecast(horizon, maturities=months.tolist(), covariates=held).iloc[-1]
            curves = market.ahead(BrokenLine(months, torch.tensor(row.to_numpy())), row.name)
        else:
            row = self.forecast(horizon, covariates=held)[self.panel.labels].iloc[-1]
            curves = market.curves(row.to_numpy(), row.name)
        return curves.liabilities or curves.market

    def risk(
        self,
        cash_flows: Any,
        horizon: Horizon = 1,
        level: float = 0.99,
        *,
        paths: int | None = None,
        seed: Seed = 0,
        key_rates: Any = None,
        ultimate: float | None = None,
        convergence: float | str | None = None,
        last_liquid: float | str | None = None,
        standard: str | None = None,
        last: float | str | None = None,
        covariates: Any = None,
    ) -> Risk:
        """A book's value on the last quotes, its sensitivities, and its losses over paths.

        The curve moves, and the cash flows do not age. Maturities are labels or months.

        Args:
            cash_flows: A file, or a Series by months or by date; see `read_cash_flows`.
            horizon: In dates, or a time such as "1Y".
            level: Of the value at risk and the expected shortfall.
            paths: By default 100,000, and down to 10,000 for a far horizon.
            seed: For the paths.
            key_rates: The maturities of the key rates; by default the data's.
            ultimate: A continuously compounded forward rate for `smith_wilson`, which then
                extrapolates from the longest quote.
            convergence: Where to reach it; by default by the standard's rule, or else EIOPA's.
            last_liquid: Liabilities are extrapolated from here, and assets keep the market's curve.
            standard: "k-ics" or "ics", to add its `stress_scenarios` and its charge.
            last: The standard's last observed term. By default `last_liquid`; or else the longest
                quote, up to 20 years for the K-ICS and 30 for the ICS.
            covariates: As for `forecast`, but held by default.
        """
        chosen = None if standard is None else standards.standard_named(standard)
        if last is not None and chosen is None:
            raise InputError(f"last={last!r} has no use without standard=; or is it last_liquid?")
        if last is not None:
            stated, last = last, standards.last_term(last)
            doubt_years("last", stated)
        dates, panel = self.sample.dates_in(horizon), self.panel
        count = path_count(paths, dates, level)
        key_months = None if key_rates is None else key_maturities(key_rates)
        terms = {} if self.sample.bonds is None else vars(self.sample.bonds.conventions)
        book = read_cash_flows(
            cash_flows,
            panel.dates[-1],
            **{name: terms[name] for name in terms.keys() & {"coupons", "day_count"}},
        )
        rule = chosen.rule if chosen else EIOPA_RULE
        market = self._market(Extrapolation(ultimate, convergence, last_liquid, rule))
        today = market.today()
        risk = assess(
            market,
            today,
            book,
            self._path_ends(dates, count, seed, covariates),
            factors=self.factors("filtered").iloc[-1],
            key_months=key_months,
            horizon=dates,
            period=text.period(panel.dates, pd.DatetimeIndex(self.sample.future_index(dates))),
            level=level,
        )
        if chosen is not None:
            risk = self._with_scenarios(risk, market, today, chosen, last)
        for note in risk.notes:
            warnings.warn(note, FitWarning, stacklevel=2)
        return risk

    def stress_scenarios(
        self, maturities: Any = None, last: float | str = 240, standard: str = "k-ics"
    ) -> pd.DataFrame:
        """A standard's shifts of the zero curve, in points, by maturity and scenario.

        They are a year's "mean reversion", and at 99.5% "level up" and "level down"; the K-ICS adds
        "steepener" and "flattener". They replace no supervisor's table. For a book's losses, give
        them to `risk(...).losses_under`.

        They are this model's, if its curve is linear in several factors that revert to a mean.
        Otherwise the standard's model is fitted to the data. `attrs["source"]` says which.

        Args:
            maturities: Labels or months; the data's by default.
            last: The last observed term, as a label or in months.
            standard: "k-ics" for Korea's; or "ics" for the Insurance Capital Standard, whose
                scenarios are also Japan's.
        """
        shifts, notes = self._stress(standards.standard_named(standard), maturities, last)
        doubt_years("last", last)
        for note in notes:
            warnings.warn(note, FitWarning, stacklevel=2)
        return shifts

    def _market(self, extrapolation: Extrapolation) -> Quotes | FittedBonds:
        if self.sample.bonds is None:
            return Quotes(self.snapshot, self.panel, extrapolation)
        require_quotes(self.panel.yields[-1].numpy(), self.panel.dates[-1])
        model, factors = cast(YieldCurveModel, self.snapshot), self.factors("filtered").to_numpy()
        return FittedBonds(model, self.sample.bonds, factors[-1], extrapolation)

    def _path_ends(self, dates: int, count: int, seed: Seed, covariates: Any) -> Array:
        """The quotes at the end of each path; after a fit to bonds, the factors."""
        generator = as_generator(seed, self.snapshot._like)
        covariates = forecasts.held(self.sample) if covariates is None else covariates

        def draw(paths: int) -> Tensor:
            drawn = self.simulate(dates, paths, seed=generator, covariates=covariates)
            return drawn.yields if self.sample.bonds is None else drawn.factors

        if self.sample.bonds is None:
            return path_ends(draw, count, dates, len(self.panel.labels))
        return path_ends(draw, count, dates, self.factors("filtered").shape[1])

    def _with_scenarios(
        self,
        risk: Risk,
        market: Quotes | FittedBonds,
        today: Discounting,
        standard: Standard,
        last: float | None,
    ) -> Risk:
        """Data that cannot give scenarios leave a note, unless a last term was asked for."""
        quoted = market.quoted_maturities(today)
        usual = min(float(quoted[-1]), standard.usual_last)
        if (last_liquid := market.extrapolation.last_liquid) is not None:
            usual = months_of(last_liquid)
        try:
            shifts, notes = self._stress(standard, quoted.tolist(), last or usual)
        except InputError as error:
            if last is not None:
                raise
            return replace(risk, notes=[*risk.notes, f"there are no scenarios: {error}"])
        return replace(risk, scenarios=shifts, notes=risk.notes + notes)

    def _stress(
        self, standard: Standard, maturities: Any, last: float | str
    ) -> tuple[pd.DataFrame, list[str]]:
        """The shifts, and any doubts about a model that had to be fitted for them."""
        last = standards.last_term(last)
        if standards.has_scenarios(self.snapshot):
            return self._scenarios(standard, maturities, last), []
        maturities = self.panel.maturities.tolist() if maturities is None else maturities
        model, zeros = standard.model_and_data(self._zero_panel(), last)
        fitted = _quiet_fit(model, zeros)
        notes = standards.excess_volatility(model, zeros)
        if not fitted.converged:
            notes.append(f"the fit of the {standard.title}'s model did not converge")
        return fitted._scenarios(standard, maturities, last), notes

    def _zero_panel(self) -> YieldPanel:
        panel = self.panel
        zeros = Quotes(self.snapshot, panel, Extrapolation()).zero_yields(panel.yields.numpy())
        return YieldPanel(zeros, panel.maturities, panel.dates, name=panel.name)

    def _scenarios(self, standard: Standard, maturities: Any, last: float) -> pd.DataFrame:
        model, months = forecasts.curve_model(self.snapshot, maturities)
        sample, factors = self.sample, self.factors("filtered").dropna().to_numpy()[-1]
        if (dt := model.dt or getattr(sample.source, "dt", None)) is None:
            raise InputError(
                "the scenarios look a year ahead, so fit the model to a panel with dates"
            )
        if standard.terms is not None and sample.panel is not None:
            zeros = pd.DataFrame(self._zero_panel().yields, columns=self.panel.maturities.tolist())
            today = standard.terms_among(zeros.dropna(how="all").iloc[-1].dropna(), last)
            factors = standards.least_squares_factors(model, factors, today)
        with torch.no_grad():
            mean = torch.atleast_2d(factor_means(model, sample))[-1].numpy(force=True)
        shifts = standards.scenarios(standard, model, dt, factors - mean, months, last)
        shifts.attrs["source"] = text.source(standard, model, sample.source, last, self.converged)
        return shifts


def _quiet_fit(model: YieldCurveModel, zeros: YieldPanel) -> BookRisk:
    # Imported here, since a fit returns this class.
    from torchdns.estimation.fitting import fit

    with warnings.catch_warnings():
        # The data's faults have been told, and the model's forecasts are not used.
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("ignore", DataWarning)
        return fit(model, zeros)
