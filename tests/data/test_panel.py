import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.data.checks import DAYS, NAN, assert_holds, assert_same, days


@pytest.fixture
def daily():
    dates = ["2021-01-27", "2021-01-28", "2021-01-29", "2021-03-01", "2021-03-02"]
    return td.YieldPanel([[1, 2], [3, 4], [5, NAN], [7, 8], [9, 10]], [3, 120], dates)


def test_rows_and_columns_are_sorted_and_copied():
    yields = np.array([[4.0, 3], [2, 1]])
    panel = td.YieldPanel(yields, [24, 12], DAYS[::-1])
    yields[:] = 0
    frame = panel.to_frame()
    frame.iloc[:] = 0
    assert_holds(panel, "1Y 2Y", [[1, 2], [3, 4]])
    assert_same(td.YieldPanel(**vars(panel)), panel)


@pytest.mark.parametrize(
    ("yields", "maturities", "dates", "message"),
    [
        ([[1, 2]], [3, 6], DAYS, r"shape \(2, 2\)"),
        ([[1, 2]], [3, 3], DAYS[:1], "3M is repeated"),
        ([[1], [np.inf]], [3], DAYS, "3M on 2021-03-16 is infinite"),
        ([[1], [2]], [3], DAYS[:1] * 2, "2021-03-15 is repeated"),
        ([[1], [2]], [3], [1, 2], "got numbers"),
        ([[1]], [3], ["01/02/2021"], "ISO text"),
        ([[1], [2]], [3], [DAYS[0], None], "row 1 is missing"),
    ],
)
def test_bad_panels(yields, maturities, dates, message):
    with pytest.raises(td.InputError, match=message):
        td.YieldPanel(yields, maturities, dates)


def test_select_takes_whole_periods_and_any_label(daily):
    assert days(daily.select(2021, "2021-01")) == days(daily)[:3]
    assert days(daily.select(start="2021-02")) == days(daily)[3:]
    one = daily.select("20210128", pd.Timestamp("2021-01-28"), ["10 years", 3])
    assert_holds(one, "3M 10Y", [[3, 4]], ["2021-01-28"])
    assert daily.select(maturities=np.int64(3)).labels == ["3M"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "2022"}, "runs from 2021-01-27 to 2021-03-02"),
        ({"end": "01/02/2021"}, "end='01/02/2021' is not a date"),
        ({"end": 2021.5}, "end=2021.5 is not a date"),
        ({"maturities": ["5Y"]}, "no maturity 5Y, only 3M 10Y"),
    ],
)
def test_bad_selections(daily, arguments, message):
    with pytest.raises(td.InputError, match=message):
        daily.select(**arguments)


def test_slices_and_masks_are_copies(daily):
    part = daily[3:]
    assert_same(part, daily[daily.dates.month == 3])
    assert_same(daily[::-1], daily)
    assert vars(part).keys() == vars(daily).keys()
    part.yields[:] = 0
    assert daily.yields[3, 0] == 7
    for rows in (0, slice(9, None), [1, 1]):
        with pytest.raises(td.InputError):
            daily[rows]


def test_resample(daily):
    dates = ["2021-01-29", "2021-02-28", "2021-03-02"]
    assert_holds(daily.resample("month"), "3M 10Y", [[5, 4], [NAN, NAN], [9, 10]], dates)
    assert_holds(daily.resample("month", "mean"), "3M 10Y", [[3, 3], [NAN, NAN], [8, 9]], dates)
    assert daily.resample("week").frequency == "week"
    with pytest.raises(td.InputError, match="cannot resample monthly yields to one row a week"):
        daily.resample("month").resample("week")


def test_extended_replaces_the_overlap_and_fills_a_gap():
    whole = td.demo_panel(12)
    assert_same(whole[:8].extended(whole[6:]), whole)
    assert whole[:6].extended(whole[7:]).yields[6].isnan().all()
    with pytest.raises(td.InputError, match="the new data have 6M"):
        whole.select(maturities="3M").extended(whole)


def test_summary(daily):
    assert daily.summary().split("\n  ") == [
        "yields",
        "5 daily dates, 2021-01-27 to 2021-03-02",
        "2 maturities: 3M 10Y",
        "yields in percent, 10.0% of cells missing",
    ]


def test_the_demo_panel_is_seeded_and_says_that_it_is_simulated():
    panel = td.demo_panel()
    assert (panel.yields.shape, panel.frequency, panel.dt) == ((324, 10), "month", 1 / 12)
    assert "not market data" in panel.summary()
    assert_same(td.demo_panel(), panel)
    assert not td.demo_panel(seed=1).yields.equal(panel.yields)
    with pytest.raises(td.InputError, match="dates must be"):
        td.demo_panel(0)
