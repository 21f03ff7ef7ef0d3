"""Backtests side by side, and averages over maturities."""

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm

import torchdns as td
from tests.oracles import close
from torchdns.evaluation.statistics import diebold_mariano

WHOLE = td.demo_panel(80).select(maturities=["3M", "2Y", "10Y"])


def changed(panel, rows, column, value):
    yields = panel.yields.clone()
    yields[rows, column] = value
    return td.YieldPanel(yields, WHOLE.maturities, WHOLE.dates)


PANEL = changed(WHOLE, slice(38, 72), 2, np.nan)


def run(drift=0.0, panel=PANEL, start=40, horizons=(1, 3), levels=(0.05, 0.5, 0.95)):
    def forecaster(past, horizon):
        steps = np.arange(1, horizon + 1)[:, None]
        mean = past.yields[-1].numpy() + drift * steps * past.maturities.numpy() ** 0.5 / 5
        return {p: mean + 0.2 * np.sqrt(steps) * scipy.stats.norm.ppf(p) for p in levels}

    return td.backtest(forecaster, panel, WHOLE.dates[start], horizons)


@pytest.fixture(scope="module")
def pair():
    return {"ours": run(), "theirs": run(0.1)}


def oracle(differences, horizon):
    """A regression on a constant with HAC errors, and the small-sample factor, factorised."""
    count, settings = len(differences), {"maxlags": horizon - 1, "kernel": "uniform"}
    fitted = sm.OLS(np.asarray(differences), np.ones(count)).fit(cov_type="HAC", cov_kwds=settings)
    statistic = fitted.tvalues[0] * np.sqrt((count - horizon) * (count - horizon + 1)) / count
    return statistic, 2 * scipy.stats.t(count - 1).sf(abs(statistic))


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_tests_against_a_regression(pair, horizon):
    ours, theirs = (
        tested.forecasts.query(f"horizon == {horizon}").pivot(index="origin", columns="maturity")
        for tested in pair.values()
    )
    squares = [(rows["actual"] - rows["mean"]) ** 2 for rows in (ours, theirs)]
    crps = theirs["mixture_crps"] - ours["mixture_crps"]
    table = td.compare(pair, by_maturity=True)["theirs"].xs((horizon, "2Y"), level=[1, 2])
    close(table[["dm_statistic", "dm_p_value"]], oracle((squares[1] - squares[0])["2Y"], horizon))
    close(table[["crps_dm_statistic", "crps_dm_p_value"]], oracle(crps["2Y"], horizon))

    # Ours is the random walk, whose mean loss scales each maturity.
    pooled = ((squares[1] - squares[0]) / squares[0].mean()).sum(axis=1)
    table = td.compare(pair).xs(horizon, level="horizon")
    close(table.loc[["dm_statistic", "dm_p_value"], "theirs"], oracle(pooled, horizon))
    assert table.loc["crps_dm_statistic", "theirs"] > 0
    assert np.isnan(table.loc["dm_p_value", "ours"])


@pytest.mark.parametrize(("horizon", "most"), [(1, 0.065), (6, 0.085), (12, 0.1)])
def test_equally_good_forecasters_are_seldom_told_apart(horizon, most):
    shocks = np.random.default_rng(0).normal(size=(2, 2000, 160 + horizon)).cumsum(-1)
    errors = shocks[..., horizon:] - shocks[..., :-horizon]
    p_values = [diebold_mariano(row, horizon)[1] for row in errors[0] ** 2 - errors[1] ** 2]
    assert 0.03 < np.mean(np.array(p_values) < 0.05) < most


def test_only_common_forecasts_count(pair):
    narrow = PANEL.select(maturities=["3M", "10Y"])
    table = td.compare({"ours": pair["ours"], "theirs": run(0.1, narrow, 55, (3, 5))})
    for name, drift in (("ours", 0.0), ("theirs", 0.1)):
        alone = run(drift, narrow, 55, [3]).averages.loc[3]
        shown = ["count", "rmse", "rmse_ratio", "crps", "crps_ratio", "coverage_90"]
        close(table.loc[shown, name], alone[shown])


def test_a_panel_that_begins_later_is_the_same_data(pair):
    table = td.compare([pair["ours"], run(panel=PANEL[35:])]).loc["crps_ratio"]
    close(table["1: Backtest"], table["2: Backtest"])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: run(panel=WHOLE), "different data.*10Y on .* is nan in one"),
        (
            lambda: run(panel=changed(PANEL, 79, 0, 1.0)),
            "different data.*3M on .* and 1 in the other",
        ),
        (lambda: run(panel=PANEL.resample("quarter")), "different data.*horizon 1 from"),
        (lambda: run(horizons=[2]), r"no scored forecast in common.*horizons \[2\]"),
        (
            lambda: td.fit(
                td.DynamicNelsonSiegel(td.demo_panel().maturities), td.demo_panel(), "two-step"
            ),
            "only a Backtest",
        ),
        (lambda: run().scores, "got DataFrame for 'other'"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
def test_what_does_not_compare_is_refused(pair, other, message):
    with pytest.raises(td.InputError, match=message):
        td.compare({"ours": pair["ours"], "other": other()})


def test_averages_weigh_each_maturity_by_its_forecasts(pair, tmp_path):
    tested = pair["theirs"]
    scores, averages = tested.scores.loc[3], tested.averages.loc[3]
    assert scores["count"].tolist() == [38, 38, 5]
    for name in ("rmse_ratio", "crps_ratio", "coverage_90"):
        close(averages[name], np.average(scores[name], weights=[38, 38, 5]))
    assert abs(averages["crps_ratio"] - scores["crps_ratio"].mean()) > 0.01
    page = td.report.write_backtest_report(tested, tmp_path / "report.html").read_text()
    for text in (page, tested.summary()):
        assert f"{averages['crps_ratio']:.3f}" in text
    saved = td.report.plot_gain(tested).axes[1].lines[1].get_ydata()
    close(saved[-1], 100 * (1 - averages["crps_ratio"]))


def test_the_chart_shows_the_tables_figures(pair):
    names = ["_ours", r"$\theirs$"]
    figure = td.report.plot_comparison(dict(zip(names, pair.values(), strict=True)))
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == names
    close(figure.axes[2].lines[1].get_ydata(), pair["theirs"].scores.loc[3, "crps_ratio"])
    ratio = td.compare(pair).loc[("crps_ratio", 3), "theirs"]
    close(figure.axes[3].lines[1].get_ydata()[-1], 100 * (1 - ratio))

    with_points = {**pair, "points": run(0.05, levels=[0.5])}
    assert "RMSE" in td.report.plot_comparison(with_points).axes[0].get_title("left")
    tests = td.compare(with_points)["points"]
    assert tests["crps_dm_p_value"].isna().all() and tests["dm_p_value"].notna().all()
