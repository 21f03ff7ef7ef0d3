"""Key rates of one's choice, a curve for the liabilities, and each side's figures."""

import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close
from tests.risk.cases import on_curve, wilson_discounts

pytestmark = pytest.mark.filterwarnings("error::torchdns.FitWarning")
YEARS, RATES = np.array([1, 2, 5, 10, 20, 30]), np.array([2.0, 2.2, 2.5, 2.8, 2.9, 2.4])
ASSETS = td.CashFlows([60, 300], [400, 300], "bonds")
PENSIONS = td.CashFlows([60, 300, 720], [-100, -300, -500], "pensions")


@pytest.fixture(scope="module")
def result():
    return on_curve(12 * YEARS, RATES)


@pytest.mark.parametrize("seed", range(3))
def test_key_rates_at_any_maturities_share_each_payments_basis_point(result, seed):
    rng = np.random.default_rng(seed)
    months, keys = rng.uniform(0, 360, 20), rng.choice(np.arange(1, 400), 1 + 2 * seed, False)
    risk = result.risk(td.CashFlows(months, rng.normal(0, 9, 20)), paths=1000, key_rates=keys)
    each = risk.to_frame()["value"] * months / 12e4
    close(
        risk.key_rates, [each @ np.interp(months, sorted(keys), one) for one in np.eye(len(keys))]
    )


def test_key_rates_that_nearly_cancel_are_named():
    years = np.arange(1, 31)
    result = on_curve(12 * years, 2 + years / 30)
    with pytest.warns(td.FitWarning, match="at 29Y and 30Y are large.*choose key_rates"):
        quoted = result.risk(PENSIONS, paths=1000, ultimate=3.25)
    chosen = result.risk(PENSIONS, paths=1000, ultimate=3.25, key_rates=["2Y", "10Y", "30Y"])
    close(chosen.basis_point_value, quoted.basis_point_value)
    assert chosen.key_rates.abs().max() < 2 * abs(chosen.basis_point_value)


@pytest.mark.parametrize("last", [20, 15])
def test_liabilities_leave_the_market_at_the_last_liquid_maturity(result, last):
    liquid = [*YEARS[last > YEARS], last]

    def values(rates):
        market = np.exp(-np.interp([5, 25], YEARS, rates) * [5, 25] / 100)
        rates = np.interp(liquid, YEARS, rates)
        extrapolated = wilson_discounts(liquid, rates, 3.25, [5, 25, 60], 60, 1)
        return market @ [400, 300], extrapolated @ [-100, -300, -500]

    options = {"ultimate": 3.25, "last_liquid": f"{last}Y"}
    risk = result.risk(ASSETS + PENSIONS, paths=1000, **options)
    held, owed = values(RATES)
    close(risk.sides["value"], [held, owed], 1e-7)
    close([risk.value, risk.to_frame()["value"].sum()], [held + owed] * 2, 1e-6)
    close(risk.funding_ratio, -held / owed, 1e-7)
    close(PENSIONS.value(result.zero_curve(**options)), owed, 1e-7)
    close(risk.key_rates["30Y"], result.risk(ASSETS, paths=1000).key_rates["30Y"])
    apart = [result.risk(side, paths=1000, **options) for side in (ASSETS, PENSIONS)]
    close(risk.losses, apart[0].losses + apart[1].losses)
    close(risk.sides["duration"], [side.duration for side in apart])
    close(risk.hedge_ratio, -apart[0].basis_point_value / apart[1].basis_point_value)

    far = pd.Series({"20Y": 0, "30Y": 1.0}, name="far")
    with pytest.warns(td.FitWarning, match="move the assets alone"):
        close(risk.losses_under(far.to_frame()), [held - values(RATES + (YEARS == 30))[0]])
        close(PENSIONS.value(risk.stressed(far, liabilities=True)), owed, 1e-7)


def test_a_backtest_takes_the_last_liquid_maturity(result):
    options, panel = {"ultimate": 3.25, "last_liquid": "20Y"}, result.panel
    book = ASSETS + PENSIONS
    tested = td.backtest_risk(
        result.snapshot, panel, book, panel.dates[-2], level=0.9, method=None, **options
    )
    before = on_curve(12 * YEARS, panel.yields[-2].numpy()).risk(book, paths=1000, **options)
    close(tested.forecasts["value"].iloc[-1], before.value)


def test_the_summary_and_the_page_give_both_sides_and_what_was_read(result, tmp_path):
    book = td.CashFlows([12, 12], [150, -100], notes=["The column <b>fee</b> was left out."])
    risk = result.risk(book, paths=1000)
    page = td.report.write_risk_report(risk, tmp_path / "risk.html").read_text(encoding="utf-8")
    for text in (risk.summary(), page):
        for part in ("150.000 undiscounted; duration 1.00", "-100.000 undiscounted", "150.0%"):
            assert part in text
    assert "The column <b>fee</b> was" in risk.summary()
    assert "The column &lt;b&gt;fee&lt;/b&gt; was" in page
    alone = result.risk(ASSETS, paths=1000)
    assert np.isnan([alone.funding_ratio, alone.hedge_ratio]).all()
    assert (alone.facts()["Liabilities"], "Funding ratio" in alone.facts()) == ("none", False)


@pytest.mark.parametrize(
    ("step", "horizons"),
    [
        ("B", {1: "1 trading day", "10D": "10 trading days", "1M": "1 month", 261: "1 year"}),
        ("W-FRI", {2: "2 weeks", "1Y": "1 year"}),
        ("ME", {1: "1 month", 18: "18 months", 24: "2 years"}),
    ],
)
@pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
def test_a_horizon_is_shown_as_a_time(step, horizons):
    result = on_curve(12 * YEARS, RATES, step=step)
    for horizon, words in horizons.items():
        assert repr(result.risk(ASSETS, horizon, 0.9, paths=100)).endswith(f"over {words}>")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"last_liquid": "20Y"}, "no use without an ultimate"),
        ({"last_liquid": "40Y", "ultimate": 3}, "from 1Y to the longest quote, which has 30"),
        ({"key_rates": []}, "key_rates is empty"),
        ({"key_rates": ["10Y", 120]}, "10Y is repeated"),
        ({"last_liquid": 20, "ultimate": 3}, "20 in last_liquid means 20 months.*write 20Y"),
        ({"key_rates": [2, 10, 30]}, "write 30Y for years, or 30M"),
        ({"key_rates": ["6M", "2", "10"]}, "write 10Y"),
        ({"key_rates": [10, 30, 60]}, "write 60Y"),
        ({"key_rates": ["long"]}, "not a maturity"),
    ],
)
def test_bad_options_are_named(result, options, message):
    with pytest.raises(td.InputError, match=message):
        result.risk(PENSIONS, **options)


def test_a_unit_that_may_have_slipped_is_doubted(result):
    with pytest.warns(td.DataWarning, match=r"read as 0.033%; for 3.3%, give 3.3"):
        result.risk(PENSIONS, paths=1000, ultimate=0.033, key_rates=["30Y"])
    with pytest.warns(td.DataWarning, match="30 in last means 30 months"):
        result.stress_scenarios(last=30)


@pytest.mark.filterwarnings("error::torchdns.DataWarning")
def test_months_that_are_plainly_months_pass(result):
    options = {"paths": 1000, "ultimate": 3.25}
    numbers = result.risk(PENSIONS, key_rates=[3, 24, 60], last_liquid=240, **options)
    labels = result.risk(PENSIONS, key_rates=["3M", "2Y", "5Y"], last_liquid="20Y", **options)
    close(numbers.key_rates, labels.key_rates)
