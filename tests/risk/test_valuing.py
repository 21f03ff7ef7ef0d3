import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.bonds import bond, date
from tests.oracles import close

MONTHS, RATES = [12, 24, 60, 120, 240], [2.0, 2.4, 2.3, 3.0, 3.2]
TODAY = "2020-01-31"
pytestmark = pytest.mark.filterwarnings("error::torchdns.DataWarning")


@given(st.integers(0, 99), st.sampled_from([None, 3.5]), st.integers(1, 300))
def test_a_value_is_the_sum_of_discounted_amounts_on_any_curve(seed, ultimate, flows):
    rng = np.random.default_rng(seed)
    book = td.CashFlows(rng.uniform(0, 600, flows), rng.normal(0, 1, flows))
    rates = torch.tensor(RATES + rng.normal(0, 0.1, (2, 1100, 5)), requires_grad=True)
    curves = td.ZeroCurve(MONTHS, RATES, ultimate=ultimate).with_rates(rates)
    values = book.value(curves), book.value(curves.yields)
    close(*values)
    close(*(torch.autograd.grad(own.sin().sum(), rates)[0] for own in values))
    inside = book.months.clamp_max(240 if ultimate else 600)
    close(curves.yields(inside)[1, 7], np.interp(inside, MONTHS, rates[1, 7].detach()))


def test_a_hedge_is_found_by_its_gradient():
    owed, instrument = td.CashFlows([60], [-100]), td.CashFlows([60], [1])
    size = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    curve = td.fit_curve(MONTHS, RATES)
    sum([owed, size * instrument]).value(curve).backward()
    close(size.grad, curve.discount_factors([60])[0])
    close((np.float64(2) * owed - instrument).amounts, [-200, -1])


def test_smith_wilson_fits_its_inputs_and_tends_to_the_ultimate_rate():
    curve, months = (
        td.smith_wilson(MONTHS, RATES, 4.0, 720),
        torch.tensor([0.5, 60, 100, 720.0]).double(),
    )
    close(curve.yields(MONTHS), RATES)
    logs = curve.discount_factors(months.requires_grad_()).log()
    close(curve.forwards(months), -1200 * torch.autograd.grad(logs.sum(), months)[0])
    close(curve.forwards([720]), [3.99], 1e-6)
    assert td.smith_wilson(MONTHS, RATES, 4.0, 720, 0.99 * curve.speed).forwards(720) < 3.99
    assert td.smith_wilson(MONTHS, [3.0] * 5, 3.0, 720).speed == pytest.approx(0.05 / 12)
    with pytest.warns(td.DataWarning, match="per month"):
        td.smith_wilson(MONTHS, RATES, 4.0, 720, 0.11)
    with pytest.raises(td.InputError, match="convergence=60 must be in months"):
        td.smith_wilson(MONTHS, RATES, 4.0, 60)


def test_eiopas_curves_and_speeds(shared):
    curves, settings = (
        pd.read_csv(shared / "insurers" / f"eiopa_{own}_2023_08.csv", index_col=0)
        for own in ("curves", "settings")
    )
    for name, (last, convergence, ultimate, speed) in settings.iterrows():
        months, rates = 12 * curves.index.to_numpy(), 100 * np.log1p(curves[name].to_numpy() / 100)
        given = (
            months[: int(last)],
            rates[: int(last)],
            100 * np.log1p(ultimate / 100),
            12 * convergence,
        )
        annual = 100 * (td.smith_wilson(*given, speed / 12).yields(months) / 100).expm1()
        np.testing.assert_allclose(annual, curves[name], rtol=0, atol=0.006)
        assert 12 * td.smith_wilson(*given).speed == pytest.approx(speed, abs=0.004)


def test_quantlib_gets_the_same_discount_factors():
    series = pd.Series(RATES, ["1Y", "2Y", "5Y", "10Y", "20Y"], name=pd.Timestamp(TODAY))
    extended = td.ZeroCurve(MONTHS, RATES, ultimate=4.0, date=TODAY)
    days = np.array([1, 365, 366, 4000, 20_000])
    for curve, ours in ((series, td.ZeroCurve(MONTHS, RATES)), (extended, extended)):
        theirs = td.to_quantlib(curve)
        found = [theirs.discount(date(TODAY) + int(own)) for own in days]
        close(found, np.exp(-ours.yields(days / 30.4375).numpy() * days / 36525), 1e-12)
    with pytest.raises(td.InputError, match="needs a date"):
        td.to_quantlib(td.fit_curve(MONTHS, RATES))


@pytest.mark.parametrize(
    "source",
    [
        pd.Series({6: 5.0, 120: -2000.0}),
        {"6M": 5, "10Y": -2000},
        "years;amount\n0,5;5\n10;-2.000,00\n",
        "Tenor,Assets,Liabilities\n6M,5,\n10Y,0,2000\n",
        "name,months,amount\nA,6,5\nB,120,-2000\nTotal,126,-1995\n",
        "months,assets,liabilities\n6,5,0\n120,,-2000\n",
        "Book\nside,months,cash flow (EUR),ccy\nasset,6,5.0,EUR\n"
        'Liability,120,"2,000.0",EUR\n,Total,7,\n',
    ],
)
def test_books_in_many_forms(source, tmp_path):
    if isinstance(source, str):
        (tmp_path / "book.csv").write_text(source)
        source = tmp_path / "book.csv"
    close(td.read_cash_flows(source).to_frame()[["months", "amount"]], [[6, 5], [120, -2000]])


def test_points_that_group_millions_group_thousands_too(tmp_path):
    (tmp_path / "book.csv").write_text("months;amount\n6;2.000.000\n12;-15.000\n")
    close(td.read_cash_flows(tmp_path / "book.csv").amounts, [2e6, -15e3])


def test_dates_and_holdings_of_bonds():
    days = pd.to_datetime([TODAY, "2021-01-31"])
    for index in (days, days.astype(str), days.date):
        close(td.read_cash_flows(pd.Series([1, 2], index), TODAY).months, [0, 366 / 30.4375])
    held = pd.DataFrame({"isin": ["A"], "maturity": "2023-04-30", "coupon": 3, "nominal": -200})
    flows = [
        (own.date() - date(TODAY), -2 * own.amount()) for own in bond("2023-04-30", 3).cashflows()
    ]
    expected = pd.DataFrame([own for own in flows if own[0] > 0]).groupby(0)[1].sum()
    book = td.read_cash_flows(held, TODAY)
    close(book.months * 30.4375, expected.index)
    close(book.amounts, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,amount\n2021-01-01,1\n2020-01-30,1\n", "'2020-01-30' in row 3 is in the past"),
        ("months,amount\n-3,1\n", "row 2 is in the past"),
        ("years,amount\n200,1\n", "row 2 is over 150 years"),
        ("date,amount\n2021-01-01,1\n2022-01-01,\n", "amount in row 3 is blank"),
        ("date,amount\n2021-01-01,1\n,7\n", "row 3, column 1 is not a date"),
        ("date,amount\n2021-01-01,one\n2022-01-01,1\n", "row 2, column 2"),
        ("date,amount\n", "it is empty"),
        ("months,amount\n3,0\n", "book is empty"),
        ("months,amount,currency\n3,1,EUR\n6,1,USD\n", "currencies EUR, USD"),
        ("months,size\n3,1\n", "no column of amount"),
        ("maturity,coupon,nominal\n2019-05-15,2,100\n", "row 2 is in the past"),
    ],
)
def test_a_bad_book_is_named(text, message, tmp_path):
    (tmp_path / "book.csv").write_text(text)
    with pytest.raises(td.ReadError, match=message):
        td.read_cash_flows(tmp_path / "book.csv", TODAY)


def test_bad_series_and_doubtful_numbers(tmp_path):
    for amounts, message in [({}, "empty"), ({3: np.nan, 6: 1}, "blank"), ({-1: 1}, "past")]:
        with pytest.raises(td.InputError, match=message):
            td.read_cash_flows(pd.Series(amounts))
    for text, message in [
        ("maturity,amount\n5,1\n", "as months"),
        ("months;amount\n5;2.500\n7;80\n", "thousands"),
    ]:
        (tmp_path / "book.csv").write_text(text)
        with pytest.warns(td.DataWarning, match=message):
            td.read_cash_flows(tmp_path / "book.csv")
