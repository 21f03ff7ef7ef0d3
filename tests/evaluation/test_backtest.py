import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import torch
from statsmodels.tsa.stattools import acovf

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for
from tests.oracles import close
from torchdns.evaluation import score_forecasts
from torchdns.evaluation.statistics import diebold_mariano

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
PREDICTED = ["mean", "std", "lower", "upper", "random_walk", "random_walk_std"]
MODELS = ALL | {"adaptive": lambda: td.AdaptiveNelsonSiegel(MONTHS)}


def test_diebold_and_lis_table(fama_bliss):
    tested = td.backtest(
        td.DynamicNelsonSiegel(fama_bliss.maturities, "diagonal", "diagonal"),
        fama_bliss,
        start="1994-01",
        refit_every=1,
        align="targets",
        method="two-step",
        forecasts="direct",
        regress_from="1985-01",
    )
    cells = pd.MultiIndex.from_product([[1, 6, 12], ["3M", "1Y", "3Y", "5Y", "10Y"]])
    scores = tested.scores.loc[cells]
    naive = score_forecasts(tested.forecasts.assign(mean=tested.forecasts["random_walk"])).loc[
        cells
    ]
    assert (scores["count"] == 84).all()
    published = (
        "0.176 0.236 0.279 0.292 0.260 0.517 0.669 0.750 0.777 0.721 0.739 0.841 0.918 0.978 0.981"
    )
    walk = (
        "0.179 0.241 0.279 0.276 0.254 0.605 0.779 0.879 0.861 0.758 1.019 1.197 1.237 1.191 1.052"
    )
    for table, figures in ((scores, published), (naive, walk)):
        np.testing.assert_allclose(
            np.hypot(table["bias"], table["error_std"]),
            np.array(figures.split(), float),
            atol=0.002,
            rtol=0,
        )


def test_the_default_model_on_four_decades(shared):
    panel = td.read_yields(shared / "us_monthly_1985_2023.csv")
    tested = td.backtest(td.DynamicNelsonSiegel(panel.maturities), panel, start="2000-01")
    assert tested.refits["converged"].sum() == len(tested.refits) == 24
    close(tested.scores["rmse_ratio"].groupby("horizon").mean(), [1.027, 1.037, 1.073], 3e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dns", {"starts": 3, "max_iterations": 10}),
        ("dns", {"method": "two-step", "decay": "panel", "forecasts": "direct"}),
        (
            "dns",
            {"method": "gibbs", "draws": 10, "warmup": 5, "starts": 1, "random_walk_weight": 0.5},
        ),
        ("covariates", {"method": "em", "max_iterations": 3, "window": 30, "warm_start": False}),
        ("yields-macro", {"starts": 2, "max_iterations": 10}),
        ("yields-macro", {"method": "two-step", "decay": "panel"}),
        ("vasicek", {"starts": 2, "max_iterations": 10, "align": "targets"}),
        ("adaptive", {}),
    ],
)
def test_changing_the_future_changes_no_forecast(name, options):
    panel = panel_for(name)
    after = (torch.arange(60) > 47)[:, None]
    changed = {"yields": torch.where(after, 9 - panel.yields, panel.yields)}
    if panel.covariates is not None:
        changed["covariates"] = panel.covariates + 5 * after
    other = td.YieldPanel(**{**vars(panel), **changed})
    # The second model has even been fitted to the future, which its start must forget.
    models = MODELS[name](), td.fit(MODELS[name](), other, starts=1, max_iterations=3).model
    first, second = (
        td.backtest(model, data, panel.dates[42], [1, 3], 5, **options).forecasts
        for model, data in zip(models, (panel, other), strict=True)
    )
    known = first["origin"] <= panel.dates[47]
    close(first[known][PREDICTED], second[known][PREDICTED], 1e-9)
    assert (first[~known]["mean"] != second[~known]["mean"]).all()


def test_forecasts_are_those_of_a_fit_up_to_the_origin(small_panel):
    model = td.DynamicNelsonSiegel(MONTHS)
    tested = td.backtest(model, small_panel, "2002-01", [2], refit_every=None, window=60, starts=1)
    close(model.decay, 0.0609)
    assert tested.refits["dates"].tolist() == [60]
    later = td.fit(model, small_panel[36:96], starts=1).update(small_panel[96:100])
    row = tested.forecasts.set_index(["origin", "maturity"]).loc["2002-04-30", "5Y"]
    assert row["target"] == pd.Timestamp("2002-06-30")
    close(
        row[["mean", "actual", "random_walk"]],
        [later.forecast(2)["5Y"].iloc[-1], *small_panel.yields[[101, 99], 3]],
    )


def test_any_function_can_be_the_estimator(small_panel):
    def estimator(model, panel):
        return td.fit(model, panel, "two-step")

    own, built_in = (
        td.backtest(td.DynamicNelsonSiegel(MONTHS), small_panel, "2002", method=m)
        for m in (estimator, "two-step")
    )
    assert own.scores.equals(built_in.scores)


def test_scores_against_their_definitions():
    rng = np.random.default_rng(0)
    mean, std, actual = rng.normal(size=12), rng.uniform(0.5, 2, 12), rng.normal(size=12)
    law = scipy.stats.norm(mean, std)
    table = pd.DataFrame(
        {"mean": mean, "std": std, "actual": actual, "lower": law.ppf(0.05), "upper": law.ppf(0.95)}
    )
    gap = table.iloc[:1].assign(actual=np.nan)
    table = pd.concat([table, gap], ignore_index=True).assign(
        origin=range(13), horizon=1, maturity="1Y", random_walk=0.1
    )
    scores = score_forecasts(table).loc[1, "1Y"]
    grid = np.linspace(-15, 15, 300_001)[:, None]
    crps = scipy.integrate.trapezoid((law.cdf(grid) - (grid >= actual)) ** 2, grid, axis=0)
    close(scores["crps"], crps.mean(), 1e-4)
    close(scores["log_score"], law.logpdf(actual).mean())
    close(scores[["count", "coverage_90"]], [12, np.mean(np.abs(actual - mean) < 1.6448536 * std)])
    # At one step the corrected statistic is exactly Student's.
    close(
        scores[["dm_statistic", "dm_p_value"]],
        scipy.stats.ttest_rel((actual - mean) ** 2, (actual - 0.1) ** 2)[:2],
    )


@pytest.mark.parametrize("kind", ["student", "mixture"])
def test_scores_are_those_of_the_law_that_was_forecast(small_panel, kind):
    if kind == "student":
        model, options = td.AdaptiveNelsonSiegel(MONTHS, lower_bound=None), {}
    else:
        model = td.DynamicNelsonSiegel(MONTHS)
        options = {"method": "gibbs", "draws": 10, "warmup": 5, "starts": 1}
    scores = td.backtest(model, small_panel[:32], "1996-07", [2], **options).scores
    forecast = td.fit(model, small_panel[:30], **options).forecast_distribution(2)
    means, stds, actual = (
        forecast._means[:, 1],
        forecast._stds[:, 1],
        small_panel.yields[31].numpy(),
    )
    law = scipy.stats.t(5, means, stds * 0.6**0.5) if not options else scipy.stats.norm(means, stds)

    def squared_distance(offset):
        below, above = (law.cdf(actual + sign * offset).mean(0) for sign in (-1, 1))
        return below**2 + (1 - above) ** 2

    close(scores["crps"], scipy.integrate.quad_vec(squared_distance, 0, np.inf)[0], 1e-7)
    close(scores["log_score"], np.log(law.pdf(actual).mean(0)))
    close(law.cdf(forecast.quantile(0.05).iloc[1].to_numpy()).mean(0), 0.05)


def test_the_rival_and_a_model_that_is_never_refitted(small_panel):
    model = td.AdaptiveNelsonSiegel(MONTHS)
    model.momentum = 0.5
    tested = td.backtest(model, small_panel, "2002-01", [3], method=None)
    assert tested.refits.empty
    assert model.dt is None
    rows, y = tested.forecasts.query("maturity == '1Y'"), small_panel.yields[:, 1].numpy()
    close(rows["mean"].iloc[-1], model.forecast(small_panel.yields[:117], 3).mean[2, 1])

    errors = []
    for origin in range(95, 117):
        squares = np.diff(y[: origin + 1])[::-1] ** 2
        std = np.sqrt(3 * np.average(squares, weights=0.94 ** np.arange(origin)))
        z = (y[origin + 3] - y[origin]) / std
        errors.append(std * (scipy.stats.foldnorm(abs(z)).mean() - np.pi**-0.5))
    scores = tested.scores.loc[3, "1Y"]
    close(scores["crps_ratio"], scores["crps"] / np.mean(errors))
    with pytest.raises(td.InputError, match="fits nothing, so starts"):
        td.backtest(model, small_panel, method=None, starts=3)


def test_a_stale_quote_is_no_benchmark_and_nothing_to_blend_with(small_panel):
    frame = small_panel.to_frame()
    frame.iloc[70:100, -1] = np.nan
    panel = td.YieldPanel(frame, MONTHS, frame.index)
    plain, blended = (
        td.backtest(ALL["dns"](), panel, "2001", [6], method="two-step", random_walk_weight=weight)
        for weight in (0, 0.5)
    )
    assert plain.scores.loc[6, "count"].tolist() == [31] * 5 + [14]
    stale = plain.forecasts["random_walk"].isna()
    close(blended.forecasts["mean"][stale], plain.forecasts["mean"][stale])
    halfway = (plain.forecasts["mean"] + plain.forecasts["random_walk"]) / 2
    close(blended.forecasts["mean"][~stale], halfway[~stale])


def test_the_adaptive_model_beats_the_random_walk_in_brazil(shared):
    panel = td.read_yields(shared / "panels" / "brazil.csv")
    tested = td.backtest(td.AdaptiveNelsonSiegel(panel.maturities), panel, "2011-01")
    assert (tested.scores[["rmse_ratio", "crps_ratio"]].groupby("horizon").mean() < 0.95).all(
        axis=None
    )


def test_diebold_mariano_at_longer_horizons():
    d = np.convolve(np.random.default_rng(0).normal(0.1, 1, 62), np.ones(3), "valid")
    variance = (2 * acovf(d, nlag=2).sum() - d.var()) / 60
    close(
        diebold_mariano(d, 3)[0], d.mean() / np.sqrt(variance) * np.sqrt((60 + 1 - 6 + 6 / 60) / 60)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2050"}, "0 to forecast"),
        ({"start": "1990"}, "leaves 0 dates to fit"),
        ({"start": "1994-03"}, "fit up to 1994-02-28 failed: too few dates"),
        ({"horizons": [0]}, "each horizon"),
        ({"window": 500}, "window=500"),
    ],
)
def test_impossible_protocols_are_named(small_panel, options, message):
    with pytest.raises(td.InputError, match=message):
        td.backtest(td.DynamicNelsonSiegel(MONTHS), small_panel, **options)


def test_a_fitted_decay_in_a_two_step_backtest_is_pointed_out(small_panel):
    model = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, starts=1).model
    with pytest.warns(td.FitWarning, match="looks ahead"):
        td.backtest(model, small_panel, "2002", method="two-step")
