"""Horizons as times, and a last period that is unfinished."""

import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
MONTHS = [3, 24, 60, 120]


def panel(freq, dates=60):
    yields = td.demo_panel(dates).select(maturities=MONTHS).yields
    return td.YieldPanel(yields, MONTHS, pd.date_range("2001-01-01", periods=dates, freq=freq))


def two_step(data):
    return td.fit(td.DynamicNelsonSiegel(MONTHS), data, "two-step")


@pytest.mark.parametrize(
    ("freq", "horizon", "dates"),
    [
        ("ME", "5Y", 60),
        ("ME", "18 months", 18),
        ("ME", "0.5y", 6),
        ("QE", "6M", 2),
        ("YE", "10Y", 10),
        ("W-FRI", "1Y", 52),
        ("W-FRI", "1M", 4),
        ("W-FRI", "300W", 300),
        ("B", "10D", 10),
        ("B", "2W", 10),
        ("B", "1Y", 260),
        ("D", "1Y", 365),
    ],
)
def test_a_time_is_counted_in_the_panels_dates(freq, horizon, dates):
    assert len(two_step(panel(freq)).forecast(horizon)) == dates


def test_every_verb_takes_a_time():
    data = panel("QE")
    result = two_step(data)
    close(result.simulate("1Y", 3, seed=0).yields, result.simulate(4, 3, seed=0).yields)
    close(result.impulse_responses("1Y"), result.impulse_responses(4))
    close(result.variance_decomposition("1Y"), result.variance_decomposition(4))
    assert result.forecast("2Y", given={"3M": {"1Y": 1.0}})["3M"].iloc[3] == 1
    tested = td.backtest(result.model, data, horizons="1Y", method=None)
    assert set(tested.forecasts["horizon"]) == {4}
    model = td.Vasicek(MONTHS, dt=1 / 4)
    assert len(model.forecast(data.yields, "2Y").mean) == 8
    assert model.simulate(data.yields, "6M", 1).yields.shape[1] == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_step(panel("QE")).forecast("1M"), "no whole number of dates"),
        (lambda: two_step(panel("YE")).forecast("18M"), "no whole number of dates"),
        (lambda: two_step(panel("ME")).forecast("0Y"), "no whole number of dates"),
        (lambda: two_step(panel("ME")).forecast("soon"), "a time such as '6M'"),
        (lambda: two_step(panel("ME").yields).forecast("1Y"), "not known"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(td.InputError, match=message):
        call()


@pytest.mark.parametrize("kind", [td.AdaptiveNelsonSiegel, td.DynamicNelsonSiegel])
def test_an_unfinished_month_is_named_and_is_not_taken_for_a_whole_one(kind):
    daily = panel("B", 700)
    months = daily.select(end="2003-06-03").resample("month")
    with pytest.warns(td.FitWarning, match="unfinished: it ends on 2003-06-03, only 4 days"):
        result = td.fit(kind(MONTHS), months, starts=1)
    assert result.forecast(1).index[0] == pd.Timestamp("2003-07-03")
    tested = td.backtest(result.model, months, "2003-01", [1], method=None)
    assert tested.forecasts["target"].max() == pd.Timestamp("2003-05-30")

    finished = result.update(daily.select("2003-06", "2003-06").resample("month"))
    assert not any("unfinished" in note for note in finished.notes)
    assert finished.forecast(1).index[0] == pd.Timestamp("2003-07-31")
