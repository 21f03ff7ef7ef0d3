import numpy as np
import pandas as pd
import pytest
import torch
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for
from tests.oracles import close
from torchdns.adapters.sktime import CurveForecaster

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
PANEL = td.demo_panel(60).select(maturities=MONTHS)
Y = PANEL.to_frame().to_period("M")


@pytest.mark.filterwarnings("ignore")
def test_sktimes_own_checks():
    results = check_estimator(CurveForecaster(), raise_exceptions=True, verbose=False)
    assert len(results) > 300
    assert set(results.values()) == {"PASSED"}


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ("refit", {"refit_every": 1, "warm_start": False}),
        ("update", {"refit_every": 1}),
        ("no-update_params", {"refit_every": None}),
    ],
)
def test_evaluate_gives_the_backtests_errors(strategy, options):
    folds = ExpandingWindowSplitter(fh=[1, 3], initial_window=55)
    theirs = evaluate(
        CurveForecaster(), folds, Y, None, strategy, MeanAbsoluteError(), error_score="raise"
    )
    model = td.AdaptiveNelsonSiegel(MONTHS)
    ours = td.backtest(model, PANEL, PANEL.dates[55], [1, 3], **options).forecasts
    errors = (ours["mean"] - ours["actual"]).abs().groupby(ours["origin"]).mean()
    close(theirs["test_MeanAbsoluteError"], errors.iloc[:3], 1e-12)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("name", ["adaptive", "ar1", "vasicek", "covariates", "yields-macro"])
def test_any_model_forecasts_as_its_result_does(name, dated):
    panel, options = panel_for(name), {"starts": 1, "max_iterations": 2}
    y, model = (
        panel.to_frame().to_period("M").iloc[:, [2, 0, 1, 5, 4, 3]],
        ALL[name]() if name in ALL else td.AdaptiveNelsonSiegel(MONTHS),
    )
    y = y if dated else y.reset_index(drop=True)
    X = y.iloc[:, :0].assign(growth=panel.covariates[:, 0]) if panel.covariate_names else None
    forecaster = CurveForecaster(model, fit_options=options)
    forecaster.fit(y[:50], X if X is None else X[:50])
    forecaster.update(y[48:57], X if X is None else X[48:57], update_params=False)
    future = X if X is None else X[57:]

    result = td.fit(model, panel[:50], **options).update(panel[50:57])
    law = result.forecast_distribution(
        3, covariates=future.to_numpy() if name == "covariates" else None
    )
    mean, quantiles = (
        forecaster.predict([1, 3], future),
        forecaster.predict_quantiles([1, 3], future, [0.1, 0.8]),
    )
    assert (list(mean.index), list(mean)) == (list(y.index[[57, 59]]), list(y))
    close(mean, law.mean[y.columns].iloc[::2])
    close(quantiles.xs(0.8, axis=1, level=1), law.quantile(0.8)[y.columns].iloc[::2])
    close(forecaster.predict_var([1, 3], future), law.std[y.columns].iloc[::2] ** 2)


def test_a_name_takes_the_step_from_the_dates_and_a_skipped_date_is_a_gap():
    quarters = PANEL.resample("quarter").to_frame().to_period("Q")
    forecaster = CurveForecaster("vasicek", method=None).fit(quarters[:15])
    result = forecaster.update(quarters[17:]).result_
    assert (result.model.dt, len(result.panel), result.sample.observed_dates) == (0.25, 20, 18)


def test_columns_without_names():
    expected = CurveForecaster(method=None).fit(Y).predict(1)
    close(CurveForecaster(maturities=MONTHS, method=None).fit(Y.to_numpy()).predict(1), expected)
    with pytest.warns(td.DataWarning, match="taken as 3M 10Y"):
        CurveForecaster(method=None).fit(Y.to_numpy()[:, :2])


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"model": "ns"}, Y, "choose from"),
        ({"model": "yields-macro"}, Y, "as X"),
        ({"maturities": [3, 12]}, Y, "2 items, and y 6"),
        ({}, Y.rename(columns={"3M": "oil"}), "'oil' is not a maturity"),
        ({"model": td.Vasicek([1, 2])}, Y.reset_index(drop=True), "has the maturities"),
        ({}, Y.set_axis([1, 2, 3, 5, 7, 10], axis=1), "months or years"),
        ({}, Y.mask(Y > 4, np.inf), "infinite"),
    ],
)
def test_refusals(options, y, message):
    with pytest.raises(td.InputError, match=message):
        CurveForecaster(**options).fit(y)


def test_older_rows_move_the_cutoff_back_and_delete_no_later_ones():
    def forecast(y):
        return CurveForecaster(method=None).fit(y).predict([1, 6])

    revised = Y[40:43] + 0.1
    own = CurveForecaster(method=None).fit(Y[:59]).update(revised, update_params=False)
    close(own.predict([1, 6]), forecast(pd.concat([Y[:40], revised])))
    own.update(Y[59:], update_params=False)
    close(own.predict([1, 6]), forecast(pd.concat([Y[:40], revised, Y[43:]])))


@pytest.mark.parametrize("model", ["adaptive", "dns"])
def test_predict_proba_is_the_models_law(model):
    own = CurveForecaster(model, method=None).fit(Y.iloc[:, ::-1] - 3)
    law, levels = own.predict_proba([1, 24]), [0.005, 0.5, 0.9]
    quantiles = own.predict_quantiles([1, 24], alpha=levels)
    close(law.quantile(levels), quantiles)
    close(law.cdf(quantiles.xs(0.9, axis=1, level=1).iloc[1:, ::2]), 0.9)
    close(law.mean(), own.predict([1, 24]))
    close(law.var(), own.predict_var([1, 24]))
    assert law.sample(3).shape == (6, 6)


@pytest.mark.parametrize(("freq", "dt"), [("2B", 2 / 252), ("3D", 3 / 365), ("2W", 2 / 52)])
def test_a_step_of_several_days_is_one_step(freq, dt):
    y = Y.set_axis(pd.date_range("2020-01-06", periods=60, freq=freq))
    own = CurveForecaster(method=None).fit(y[:50]).update(y[52:], update_params=False)
    rows = PANEL.yields.index_fill(0, torch.tensor([50, 51]), np.nan)
    expected = td.AdaptiveNelsonSiegel(MONTHS, dt).forecast(rows, 3).std[-1:]
    close(own.predict_var([3]) ** 0.5, expected)


@pytest.mark.parametrize("numbers", [MONTHS, [months / 12 for months in MONTHS]])
def test_bare_numbers_have_the_unit_that_the_reader_gives_them(numbers):
    own = CurveForecaster(method=None).fit(Y.set_axis(numbers, axis=1))
    assert own.result_.model.maturities.tolist() == MONTHS
