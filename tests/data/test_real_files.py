import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.data.checks import assert_same, days
from torchdns.data.reader import read_series

US = "1M 3M 6M 1Y 2Y 3Y 5Y 7Y 10Y 20Y 30Y"


@pytest.fixture
def layouts(shared):
    return shared / "layouts"


def assert_agrees_with_pandas(panel, path, missing=(), **options):
    """Every number in the file, in the order of its rows and columns, whatever their dates."""
    frame = pd.read_csv(path, index_col=0, na_values=missing, **options)
    expected, ours = frame.dropna(how="all").to_numpy(), panel.yields.numpy()
    orders = [ours, ours[::-1], ours[:, ::-1]]
    assert any(np.array_equal(order, expected, equal_nan=True) for order in orders)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("us_monthly_1993_2020.csv", (324, 10)),
        ("us_monthly_1990_2015.csv", (308, 8)),
        ("us_monthly_1985_2023.csv", (468, 8)),
        ("fama_bliss_1972_2000.csv", (348, 17)),
        ("japan_monthly_2000_2023.csv", (288, 15)),
        ("canada_1991_2000.csv", (120, 4)),
        ("us_daily_1990_2024.csv", (8756, 13)),
    ],
)
def test_plain_files(shared, name, shape):
    panel = td.read_yields(shared / name)
    assert (panel.yields.shape, panel.name) == (shape, name)
    assert_agrees_with_pandas(panel, shared / name)


def test_treasury_years_join_to_their_union(layouts):
    paths = sorted(layouts.glob("treasury_*.csv"))
    panels = [td.read_yields(path) for path in paths]
    assert [len(panel.labels) for panel in panels] == [10, 13, 14]
    with pytest.warns(td.DataWarning, match="missing row for each skipped day: 2001-01-01"):
        joined = td.read_yields(paths)
    assert joined.labels == panels[2].labels
    assert len(joined.to_frame().dropna(how="all")) == sum(map(len, panels))
    for path, panel in zip(paths, panels, strict=True):
        assert_agrees_with_pandas(panel, path)
        assert_same(joined.select(panel.dates[0], panel.dates[-1], panel.labels), panel)


def test_federal_reserve(layouts):
    daily = td.read_yields(layouts / "fed_h15_daily.csv")
    assert (daily.labels, days(daily)[0]) == (US.split(), "1962-01-02")
    assert_agrees_with_pandas(daily, layouts / "fed_h15_daily.csv", ["ND"], skiprows=5)
    monthly = td.read_yields(layouts / "fed_h15_monthly_edited.csv")
    assert list(monthly.dates) == list(pd.date_range("1953-04", "2023-05", freq="ME"))
    assert_agrees_with_pandas(monthly, layouts / "fed_h15_monthly_edited.csv", ["ND"])


def test_fred(layouts):
    graph = td.read_yields(layouts / "fredgraph.csv")
    assert graph.labels == ["3M", "5Y", "10Y"]
    assert "Left out 1 series ('DFF')" in graph.summary()
    joined = td.read_yields(sorted(layouts.glob("fred_DGS*.csv")))
    assert joined.labels == ["3M", "2Y", "5Y", "10Y"]
    assert_agrees_with_pandas(joined.select(maturities="3M"), layouts / "fred_DGS3MO.csv")


def test_the_two_ecb_files_agree(layouts):
    one, pivoted = (td.read_yields(layouts / f"ecb_{n}.csv") for n in ("portal_10y", "pivoted"))
    assert one.maturities.tolist() == [120]
    assert pivoted.maturities.tolist() == list(range(12, 361, 12))
    assert days(pivoted)[0] == "2004-09-06"
    assert_agrees_with_pandas(pivoted, layouts / "ecb_pivoted.csv")
    # The portal rounds to six decimals.
    assert (pivoted.to_frame()["10Y"] - one.to_frame()["10Y"])[one.dates].abs().max() < 1e-6


def test_the_two_japanese_files_agree(layouts):
    english = td.read_yields(layouts / "japan_mof_english.csv")
    assert days(english)[0] == "1974-09-24"
    assert_agrees_with_pandas(english, layouts / "japan_mof_english.csv", ["-"], skiprows=1)
    japanese = td.read_yields(layouts / "japan_mof_shift_jis.csv")
    assert_same(japanese.select(end=english.dates[-1]), english)


def test_bank_of_england(layouts):
    path = layouts / "bank_of_england.xlsx"
    with pytest.raises(td.ReadError, match="give sheet, one of .*'4. spot curve'"):
        td.read_yields(path)
    panel = td.read_yields(path, sheet="4. spot curve")
    assert panel.maturities.tolist() == list(range(6, 481, 6))
    sheet = pd.read_excel(path, "4. spot curve", skiprows=5, header=None, index_col=0)
    np.testing.assert_array_equal(panel.yields, sheet.dropna(how="all"))
    assert td.read_yields(path, sheet="3. spot, short end").labels[-2:] == ["59M", "5Y"]
    with pytest.warns(td.DataWarning, match="'2. fwd curve', these are forward rates"):
        td.read_yields(path, sheet="2. fwd curve")


def test_swiss_long_table(layouts):
    panel = td.read_yields(layouts / "snb_long.csv")
    assert (days(panel)[0], days(panel)[-1]) == ("1988-01-31", "2017-04-30")
    long = pd.read_csv(layouts / "snb_long.csv", float_precision="round_trip")
    wide = long.assign(years=long.D0.str[:-1].astype(int)).pivot(
        index="Date", columns="years", values="Value"
    )
    assert panel.maturities.tolist() == list(wide.columns * 12)
    np.testing.assert_array_equal(panel.yields, wide)


def test_canadian_decimals(layouts):
    with pytest.warns(td.DataWarning, match="yield_unit='decimal'"):
        td.read_yields(layouts / "canada_decimals.csv")
    panel = td.read_yields(layouts / "canada_decimals.csv", yield_unit="decimal")
    assert panel.maturities.tolist() == [3, 6, 9, 12, 24, 60, 120, 240, 360]
    assert panel.yields[0, 0] == 0.52827


def test_fama_bliss_text(layouts):
    panel = td.read_yields(layouts / "fama_bliss.txt")
    assert (panel.yields.shape, panel.labels[0], panel.labels[-1]) == ((372, 18), "1M", "10Y")
    assert_agrees_with_pandas(panel, layouts / "fama_bliss.txt", sep=r"\s+")


@pytest.mark.parametrize("name", ["macro_1972_2000.csv", "macro_1991_2025.csv"])
def test_macro_series(shared, name):
    expected = pd.read_csv(
        shared / name, index_col=0, parse_dates=True, float_precision="round_trip"
    )
    expected.index = expected.index.as_unit("us")
    pd.testing.assert_frame_equal(read_series(shared / name), expected, check_exact=True)
