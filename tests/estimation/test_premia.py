import numpy as np
import pandas as pd
import pytest
import torch
from pyacm import NominalACM

import torchdns as td
from tests.examples import MONTHS, panel_for, started
from tests.oracles import close
from torchdns.estimation.outcome import Outcome
from torchdns.estimation.sample import as_sample


def result_of(model, data):
    return td.FitResult(model, as_sample(model, data), "none", np.nan, Outcome(True, ""))


@pytest.mark.parametrize("name", ["dns", "ar1", "svensson", "covariates", "yields-macro"])
def test_the_expected_short_rate_is_the_mean_of_forecast_ones(name):
    model, y, inputs = started(name)
    result = result_of(model, panel_for(name))
    held = {key: torch.cat([rows, rows[-1:].expand(119, -1)]) for key, rows in inputs.items()}
    states = torch.cat([model(y, **inputs).means[-1:], model.forecast(y, 119, **held).state_mean])
    rates = model.short_rate(states)
    expected = [rates[0], (2 * rates[0] + rates[1]) / 3, rates[:12].mean(), rates.mean()]
    months = [0, 1.5, 12, 120]
    close(result.expected_short_rate(months).iloc[-1], torch.stack(expected))
    premium = model.yields(states[0], months) - torch.stack(expected)
    close(result.term_premium(months).iloc[-1], premium)


def test_a_quarterly_step_is_three_months():
    model, panel = started("dns")[0], panel_for("dns", gaps=0).resample("quarter")
    states = model(panel.yields).means[-1:], model.forecast(panel.yields, 3).state_mean
    found = result_of(model, panel).expected_short_rate("1Y").iloc[-1, 0]
    close(found, model.short_rate(torch.cat(states)).mean())


def test_vasiceks_premium_has_a_closed_form():
    model = started("vasicek")[0]
    kappa, sigma, risk = (
        own.item() for own in (model.mean_reversion, model.volatility / 100, model.price_of_risk)
    )
    years = np.array(MONTHS) / 12
    B = (1 - np.exp(-kappa * years)) / kappa
    convexity = sigma**2 * ((years - B) / kappa**2 - B**2 / (2 * kappa)) / (2 * years)
    expected = 100 * (-sigma * risk * (years - B) / (kappa * years) - convexity)
    close(result_of(model, panel_for("vasicek")).term_premium(), np.tile(expected, (60, 1)))


def test_expected_short_rates_respect_the_bound():
    model = td.ShadowRateNelsonSiegel(MONTHS, lower_bound=0.25)
    model.mean, model.mean_reversion = [2.0, -2.0, 0.0], [[0.5, 0.2, 0], [0, 1, 0.3], [0.1, 0, 1]]
    with torch.no_grad():
        y = model.simulate(None, 3, 1, seed=0).yields[0]
        state = model(y).state
        known = td.kalman.FilterState(state.mean, 0 * state.covariance)
        paths = model.simulate(None, 24, 20_000, seed=0, state=known).factors
        rates = torch.cat([model.short_rate(state.mean)[None], model.short_rate(paths).mean(0)])
    found = result_of(model, y).expected_short_rate([24]).iloc[-1, 0]
    assert abs(found - torch.trapezoid(rates) / 24) < 0.01
    assert found > model.shadow_rate(paths).mean() + 0.1


def test_models_without_a_mean_or_a_clock_are_refused():
    panel = panel_for("dns")
    with pytest.raises(td.InputError, match="stationary model, and AdaptiveNelsonSiegel"):
        result_of(td.AdaptiveNelsonSiegel(MONTHS), panel).term_premium()
    with pytest.raises(td.InputError, match="random-walk"):
        result_of(started("random-walk")[0], panel).term_premium()
    with pytest.raises(td.InputError, match="time between dates"):
        result_of(started("dns")[0], panel.yields).term_premium()


def test_forecasts_beyond_the_datas_maturities_follow_the_curve():
    model, y, _ = started("dns")
    found = result_of(model, panel_for("dns")).forecast(3, maturities=[1, 600])
    close(found, model.yields(model.forecast(y, 3).state_mean, [1, 600]))


# The regression method.


@pytest.fixture(scope="module")
def dense():
    """Made-up curves at every month, 1975 to 1994: five persistent shapes and a little noise."""
    rng, months, factors = np.random.default_rng(0), np.arange(1, 121), np.zeros((240, 5))
    for t in range(1, 240):
        factors[t] = 0.9 * factors[t - 1] + 0.2 * rng.normal(size=5)
    first, second = td.curves.nelson_siegel_loadings(months, [0.1, 0.03]).numpy()
    yields = (factors + [6, -1, 0, -1, 0]) @ np.column_stack([first, second[:, 1:]]).T
    dates = pd.date_range("1975", periods=240, freq="ME")
    return td.YieldPanel(yields + 1e-4 * rng.normal(size=yields.shape), months, dates)


def test_acm_is_pyacms(dense):
    curve = pd.DataFrame(dense.yields.numpy() / 100, dense.dates, range(1, 121))
    theirs = NominalACM(curve, n_factors=5, selected_maturities=[6, *range(12, 121, 12)])
    ours = td.acm(dense)
    close(ours.fitted, 100 * theirs.miy)
    close(ours.risk_neutral, 100 * theirs.rny)
    close(ours.term_premium, 100 * theirs.tp)


def test_acm_fills_in_maturities_and_passes_over_gaps(dense):
    frame = dense.select(maturities=[3, 6, 12, 24, 36, 60, 84, 120]).to_frame()
    frame.iloc[50], frame.iloc[70, 4], frame.iloc[90, 2:] = np.nan, np.nan, np.nan
    with pytest.warns(td.FitWarning, match="NaN on 2 dates from 1979-03-31"):
        found, whole = td.acm(frame), td.acm(dense)
    assert list(found.fitted) == dense.labels
    assert list(np.flatnonzero(found.term_premium["10Y"].isna())) == [50, 90]
    assert (found.fitted - dense.to_frame()).abs().max(axis=None) < 0.05
    assert (found.term_premium - whole.term_premium).abs().max(axis=None) < 0.1


def test_acm_estimates_on_month_ends_and_prices_every_date(dense):
    monthly = dense.to_frame()
    earlier = monthly.shift(1).set_axis(monthly.index - pd.Timedelta(days=15)).iloc[1:]
    both = pd.concat([monthly, earlier])
    found = td.acm(td.YieldPanel(both.to_numpy(), dense.maturities, both.index)).term_premium
    close(found.loc[monthly.index], td.acm(dense).term_premium)
    close(found.loc[earlier.index], found.loc[monthly.index[:-1]])


def test_a_policy_rate_mends_the_early_one_month_yield(dense):
    frame = dense.to_frame()
    rate = (2 * frame["1M"] - 1).rename("policy").to_period("M").to_timestamp()
    frame.loc[:"1981", "1M"] += 1
    close(td.acm(frame, rate).term_premium, td.acm(dense).term_premium)
    with pytest.raises(td.InputError, match="no value for 1975-01"):
        td.acm(frame, rate["1976":])
    with pytest.raises(td.InputError, match="from 1982 on"):
        td.acm(frame[:"1982"], rate)


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (lambda panel: panel[:30], "too few dates"),
        (lambda panel: panel.resample("quarter"), "quarterly panel has 0"),
        (lambda panel: panel.select(maturities=[3, 12, 60, 120]), "too few maturities"),
        (lambda panel: panel.select(maturities=[1, 3, 6, 12, 24]), "to 5Y or more"),
        (lambda panel: panel.select(maturities=[24, 36, 60, 84, 120]), "from 1Y or less"),
        (lambda panel: panel._changed(yields=panel.yields[:, :1].expand(-1, 120)), "rank 1"),
    ],
)
def test_acm_refuses_what_is_too_short_or_sparse(dense, cut, message):
    with pytest.raises(td.InputError, match=message):
        td.acm(cut(dense))


def test_acm_warns_of_premia_that_mean_little(dense):
    trend = 1.03 ** torch.arange(240.0)[:, None] / 100
    with pytest.warns(td.FitWarning, match="revert to no mean"):
        td.acm(dense._changed(yields=dense.yields + trend))
    with pytest.warns(td.DataWarning, match="to_zero"):
        td.acm(dense._changed(notes=[td.data.par_yields.PAR_NOTE]))


@pytest.mark.filterwarnings("ignore::torchdns.DataWarning")
def test_acm_follows_the_published_series(shared):
    panel = td.read_yields(shared / "fed/gsw_zero_1_120m.csv")
    found = td.acm(panel, shared / "fed/federal_funds.csv")
    published = pd.read_csv(shared / "fed/acm_published.csv", index_col=0, parse_dates=True)
    published = published.to_period("M").loc[panel.dates.to_period("M")]
    for own, name, limit in (
        (found.fitted, "ACMY10", 0.315),
        (found.term_premium, "ACMTP10", 10.25),
    ):
        assert 100 * np.sqrt(np.mean((own["10Y"].to_numpy() - published[name]) ** 2)) < limit
    assert np.corrcoef(found.term_premium["10Y"], published["ACMTP10"])[0, 1] > 0.99955


@pytest.mark.parametrize(
    ("rows", "dropped", "message"),
    [
        (slice(None), [1, 3, 6], "3M or less are missing throughout"),
        (slice(12, 72), [1, 3, 6], "3M or less are missing on 60 dates from 1976-01-31"),
        (slice(60), [84, 120], "near 10Y are missing on 60 dates"),
        (slice(5, 6), [24, 36, 60], "wide gap on 1975-06-30"),
    ],
)
def test_acm_fills_in_far_from_quotes_without_swings_and_says_so(dense, rows, dropped, message):
    months = [1, 3, 6, 12, 24, 36, 60, 84, 120]
    frame = dense.select(maturities=months).to_frame()
    frame += 0.03 * np.random.default_rng(1).normal(size=frame.shape)
    whole = td.acm(frame)
    frame.iloc[rows, [months.index(own) for own in dropped]] = np.nan
    with pytest.warns(td.FitWarning, match=message):
        found = td.acm(frame)
    assert (found.fitted - whole.fitted).abs().max(axis=None) < 0.7
    assert abs((found.term_premium - whole.term_premium)["10Y"].mean()) < 0.5


def test_acm_without_bills_on_real_yields(shared):
    us, japan = (td.read_yields(shared / f"panels/{own}.csv") for own in ("united_states", "japan"))
    with pytest.warns(td.FitWarning, match="short rate is extrapolated"):
        without, fitted = td.acm(us.select(maturities=us.labels[2:])), td.acm(japan).fitted
    assert abs((without.term_premium - td.acm(us).term_premium)["10Y"].mean()) < 0.2
    assert (fitted["1M"] - fitted["1Y"]).abs().max() < 1


def test_acm_names_explosive_pricing(dense):
    noise = np.random.default_rng(0).normal(size=(40, 120))
    with pytest.warns(td.FitWarning, match="not plausible.*explosive"):
        td.acm(dense[:40].to_frame() + noise)
