"""The part of `FitResult` that values a book."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from torch import Tensor

from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data import YieldPanel, read_cash_flows
from torchdns.errors import FitWarning
from torchdns.estimation.results import forecasts, stress
from torchdns.estimation.results.forecasts import Simulation
from torchdns.estimation.results.risk import Risk, assess, path_count, path_ends
from torchdns.estimation.results.valuing import Valuer
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import Horizon
from torchdns.numerics.random import Seed, as_generator


class BookRisk:
    """The methods of a `FitResult` that turn its curve into a book's risk."""

    snapshot: KalmanFilter
    sample: Sample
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
        convergence: float | None = None,
    ) -> ZeroCurve:
        """The zero curve through the last quotes; or through their forecast, so far ahead.

        Par yields are bootstrapped. The other arguments are those of `ZeroCurve`.
        """
        valuer = Valuer(
            self.snapshot, self.panel, {"ultimate": ultimate, "convergence": convergence}
        )
        rows = self.panel.to_frame()
        if horizon != 0:
            rows = self.forecast(horizon, covariates=forecasts.held(self.sample))[self.panel.labels]
        return valuer.curve(rows.to_numpy()[-1], rows.index[-1])

    def risk(
        self,
        cash_flows: Any,
        horizon: Horizon = 1,
        level: float = 0.99,
        *,
        paths: int | None = None,
        seed: Seed = 0,
        ultimate: float | None = None,
        convergence: float | None = None,
        covariates: Any = None,
    ) -> Risk:
        """A book's value on the last quotes, its sensitivities, and its losses over paths.

        The curve moves, and the cash flows do not age.

        Args:
            cash_flows: A file, or a Series by months or by date; see `read_cash_flows`.
            horizon: In dates, or a time such as "1Y".
            level: Of the value at risk and the expected shortfall.
            paths: By default 100,000, and down to 10,000 for a far horizon.
            seed: For the paths.
            ultimate: A forward rate for `smith_wilson`, beyond the longest quoted maturity.
            convergence: Where to reach it, in months; by default by EIOPA's rule.
            covariates: As for `forecast`, but held by default.
        """
        dates, panel = self.sample.dates_in(horizon), self.panel
        terms = {} if self.sample.bonds is None else vars(self.sample.bonds.conventions)
        book = read_cash_flows(
            cash_flows,
            panel.dates[-1],
            **{own: terms[own] for own in terms.keys() & {"coupons", "day_count"}},
        )
        generator = as_generator(seed, self.snapshot._like)
        covariates = forecasts.held(self.sample) if covariates is None else covariates

        def draw(count: int) -> Tensor:
            return self.simulate(dates, count, seed=generator, covariates=covariates).yields

        ends = path_ends(draw, path_count(paths, dates, level), dates, len(panel.labels))
        valuer = Valuer(self.snapshot, panel, {"ultimate": ultimate, "convergence": convergence})
        risk = assess(valuer, book, self.factors("filtered").iloc[-1], ends, dates, level)
        for note in risk.notes:
            warnings.warn(note, FitWarning, stacklevel=2)
        return risk

    def stress_scenarios(self, maturities: Any = None, last: float | str = 240) -> pd.DataFrame:
        """The insurers' five shifts of the zero curve, in points, by maturity and scenario.

        They are a year's "mean reversion", and at 99.5% "level up", "level down", "steepener" and
        "flattener". The method is from secondary sources, and replaces no supervisor's table. For a
        book's losses, give them to `risk(...).losses_under`.

        Args:
            maturities: Labels or months; the data's by default.
            last: The last observed term, in months. The twists sum to 0 over the years up to it.
        """
        factors = self.factors("filtered")
        return stress.scenarios(self.snapshot, self.sample, factors, maturities, last)
