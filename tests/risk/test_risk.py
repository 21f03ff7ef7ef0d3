import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import scipy.stats
import torch

import torchdns as td
from tests.bonds import date
from tests.oracles import close
from tests.risk.cases import unfitted
from torchdns.evaluation.statistics import christoffersen, kupiec

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
BOND = pd.Series({months: 2 + 100 * (months == 120) for months in range(6, 121, 6)})


@pytest.fixture(scope="module")
def result(small_panel):
    return unfitted(td.DynamicNelsonSiegel(small_panel.maturities), small_panel)


def test_values_and_key_rates_are_quantlibs():
    nodes, demo = np.array([91, 365, 730, 1826, 3652, 10957]), td.demo_panel(60)
    panel = td.YieldPanel(demo.yields[:, [0, 2, 3, 5, 7, 9]], nodes / 30.4375, demo.dates)
    rng, today = np.random.default_rng(0), date(panel.dates[-1])
    days, amounts = np.sort(rng.choice(10_957, 50, replace=False)) + 1, rng.normal(1, 2, 50)
    book = pd.Series(amounts, panel.dates[-1] + pd.to_timedelta(days, "D"))
    with torch.inference_mode():
        risk = unfitted(td.DynamicNelsonSiegel(panel.maturities), panel).risk(book, paths=1000)
    leg = [
        ql.SimpleCashFlow(amount, today + int(day))
        for amount, day in zip(amounts, days, strict=True)
    ]

    def value(shift):
        rates = list((panel.yields[-1].numpy() + shift) / 100)
        curve = ql.ZeroCurve(
            [today + int(own) for own in (0, *nodes)], rates[:1] + rates, ql.Actual36525()
        )
        return ql.CashFlows.npv(leg, ql.YieldTermStructureHandle(curve), False, today, today)

    def slope(direction):
        return (value(-1e-4 * direction) - value(1e-4 * direction)) / 2e-2

    close(risk.value, value(0))
    close(risk.key_rates, [slope(own) for own in np.eye(6)])
    close(risk.basis_point_value, slope(1))
    close(risk.factor_rates["level"], slope(1))
    close(risk.duration, 1e4 * slope(1) / value(0))
    close(risk.convexity, (value(0.01) + value(-0.01) - 2 * value(0)) / 1e-8 / value(0), 1e-5)
    close(risk.to_frame()["value"].sum(), risk.value)


@pytest.mark.parametrize("horizon", [1, 30])
def test_a_small_normal_move_has_the_closed_form(small_panel, horizon):
    calm = td.YieldPanel(3 + small_panel.yields / 100, small_panel.maturities, small_panel.dates)
    result = unfitted(td.DynamicNelsonSiegel(calm.maturities), calm)
    risk = result.risk(BOND, horizon, 0.975, paths=100_000)
    law, rates = (
        result.snapshot.forecast(calm.yields, horizon),
        100 * torch.tensor(risk.key_rates.to_numpy()),
    )
    mean, std = (
        (rates @ (law.mean[-1] - calm.yields[-1])).item(),
        (rates @ law.covariance[-1] @ rates).sqrt().item(),
    )
    z = scipy.stats.norm.ppf(0.975)
    assert risk.value_at_risk == pytest.approx(mean + z * std, abs=0.03 * std)
    assert risk.expected_shortfall == pytest.approx(
        mean + scipy.stats.norm.pdf(z) / 0.025 * std, abs=0.03 * std
    )


@pytest.mark.parametrize("says", ["model", "data"])
def test_par_yields_are_turned_into_zero_yields(says):
    demo = td.demo_panel(40)
    stated = dict.fromkeys(demo.maturities.tolist(), ("par",) if says == "data" else ())
    panel = td.YieldPanel(demo.yields + 4, demo.maturities, demo.dates, conventions=stated)
    result = unfitted(
        td.DynamicNelsonSiegel(panel.maturities, quotes="par" if says == "model" else "zero"), panel
    )
    coupon = float(panel.yields[-1, 2]) / 2
    risk = result.risk({6: coupon, 12: 100 + coupon}, paths=1000)
    close(risk.value, 100)
    close(risk.curve.rates, panel.to_zero().yields[-1])
    paths = result.simulate(1, 1000, seed=0).yields[:, 0]
    one_year = (
        (100 + coupon) * (1 - paths[:, 2] / 200 / (1 + paths[:, 1] / 200)) / (1 + paths[:, 2] / 200)
    )
    close(risk.losses, 100 - one_year - coupon / (1 + paths[:, 1] / 200))


def test_cash_flows_beyond_the_curve_and_gaps_get_a_note(result, small_panel):
    with pytest.warns(td.FitWarning, match="longest quote is 30Y.*1 cash flow beyond"):
        flat = result.risk({720: 1}, paths=1000)
    close(flat.value, np.exp(-0.6 * small_panel.yields[-1, -1]))
    extended = result.risk({720: 1}, paths=1000, ultimate=5.0)
    curve = td.smith_wilson(small_panel.maturities, small_panel.yields[-1], 5.0, 840)
    close(extended.value, curve.discount_factors(720)[0])
    assert extended.notes == []

    frame = small_panel.to_frame()
    frame.iloc[-1, 3] = np.nan
    gap = result.update(frame).risk(BOND, paths=1000)
    assert ("5Y" in gap.key_rates, "no quote for 5Y" in gap.summary()) == (False, True)
    frame.iloc[-1] = np.nan
    with pytest.raises(td.InputError, match="no quote to value on"):
        result.update(frame).risk(BOND, paths=1000)
    for options, message in [({"level": 99}, "such as 0.99"), ({"paths": 100}, "at least 1000")]:
        with pytest.raises(td.InputError, match=message):
            result.risk(BOND, **options)


@pytest.mark.parametrize("kind", [td.AdaptiveNelsonSiegel, td.ShadowRateNelsonSiegel, td.Vasicek])
def test_other_models_and_forecast_curves(kind, small_panel):
    result = unfitted(kind(small_panel.maturities), small_panel)
    risk = result.risk(BOND, "1Y", paths=2000)
    assert 0 < risk.value_at_risk < risk.expected_shortfall < risk.value / 2
    assert result.risk(BOND, "1Y", paths=2000).value_at_risk == risk.value_at_risk
    close(result.zero_curve(3).rates, result.forecast(3).iloc[-1])


def test_the_tests_of_breaches():
    breaches = np.zeros(250, dtype=bool)
    breaches[[10, 11, 12, 100, 200, 201]] = True
    binomial = [scipy.stats.binom.logpmf(6, 250, own) for own in (6 / 250, 0.01)]
    close(kupiec(breaches, 0.01)[0], 2 * (binomial[0] - binomial[1]))
    table = pd.crosstab(breaches[:-1], breaches[1:])
    g_test = scipy.stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    both = scipy.stats.chi2.sf(g_test.statistic + kupiec(breaches, 0.01)[0], 2)
    close(christoffersen(breaches, 0.01), [g_test.pvalue, both])
    close(christoffersen(breaches[20:90], 0.01)[0], 1)


def test_a_backtest_looks_only_back_and_the_true_model_passes_it():
    panel = td.demo_panel(700, step="W-FRI").select(maturities=["1Y", "2Y", "5Y", "10Y"])
    frame, model = panel.to_frame(), td.DynamicNelsonSiegel(panel.maturities)
    frame.iloc[400], frame.iloc[450, 1] = np.nan, np.nan
    options = {"level": 0.9, "paths": 1000, "history": 100, "refit_every": 300, "starts": 1}
    tested = td.backtest_risk(model, td.YieldPanel.from_frame(frame), BOND, "1998", **options)
    assert (tested.scores["count"] == (panel.dates.year >= 1998).sum() - 2).all()
    known = td.fit(td.DynamicNelsonSiegel(panel.maturities), panel, starts=1).model
    scores = td.backtest_risk(known, panel, BOND, "1998", level=0.9, paths=1000, method=None).scores
    assert (scores["both_p"] > 0.01).all()
    early = td.backtest_risk(model, panel[:300], BOND, "1998", **options).forecasts
    pd.testing.assert_frame_equal(early, tested.forecasts[: len(early)])

    def value(rates):
        return (
            np.exp(-np.interp(BOND.index, panel.maturities, rates) * BOND.index.to_numpy() / 1200)
            @ BOND
        )

    rows, last = panel.yields[:300].numpy(), early.iloc[-1]
    past = [value(rows[-2]) - value(rows[-2] + own) for own in np.diff(rows[:-1], axis=0)[-100:]]
    close(
        last[["loss", "historical_value_at_risk"]],
        [value(rows[-2]) - value(rows[-1]), np.interp(0.9 * 101, range(1, 101), np.sort(past))],
    )
    monthly = td.backtest_risk(model, panel[:300], BOND, "1998", 4, **options).forecasts
    assert (monthly["target"].to_numpy()[:-1] == monthly.index[1:]).all()


def test_historical_simulation_is_scored_only_on_enough_changes(result, small_panel):
    def tested(level, **options):
        options |= {"level": level, "paths": 1000, "method": None}
        return td.backtest_risk(result.snapshot, small_panel, BOND, "2002", **options)

    with pytest.warns(td.FitWarning, match="needs 99 past changes.* on 4 of 24 periods"):
        growing = tested(0.99)
    # The first origin is the 96th date, and so has 95 changes behind it.
    assert growing.forecasts["historical_value_at_risk"].isna().tolist() == [1] * 4 + [0] * 20
    assert growing.scores["count"].tolist() == [24, 20]
    with pytest.warns(td.FitWarning, match="on 24 of 24 periods"):
        never = tested(0.99, history=98).scores.loc["historical simulation"]
    assert never["count"] == 0
    assert never[["breach_rate", "both_p"]].isna().all()
    with pytest.warns(td.FitWarning, match="overlap, and span 5 periods where level=0.9 needs 9"):
        tested(0.9, history=30, horizon=6)
