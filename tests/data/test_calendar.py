import pandas as pd
import pytest

from torchdns.data import calendar

STEPS = {
    "B": ("day", 1 / 252),
    "D": ("day", 1 / 365),
    "W-WED": ("week", 1 / 52),
    "MS": ("month", 1 / 12),
    "ME": ("month", 1 / 12),
    "QE": ("quarter", 1 / 4),
    "QS": ("quarter", 1 / 4),
    "YE-JUN": ("year", 1),
    "14D": ("irregular", 14 / 365.25),
}


@pytest.mark.parametrize("code", STEPS)
def test_frequency_step_and_future(code):
    dates = pd.date_range("2001-01-01", periods=40, freq=code)
    past = dates[:30]
    assert calendar.infer_frequency(past) == STEPS[code][0]
    assert calendar.years_between(past) == pytest.approx(STEPS[code][1])
    assert list(calendar.future_dates(past, 10)) == list(dates[30:])


@pytest.mark.parametrize("code", STEPS)
def test_skipped_periods_are_added_except_days(code):
    dates = pd.date_range("2001-01-01", periods=20, freq=code)
    gappy = dates.delete([3, 10, 11])
    expected = gappy if STEPS[code][0] in ("day", "irregular") else dates
    assert list(calendar.with_skipped_periods(gappy)) == list(expected)


def test_months_are_the_step_even_if_most_are_skipped():
    dates = pd.date_range("2001-01-01", periods=12, freq="ME")
    assert list(calendar.with_skipped_periods(dates[[0, 1, 3, 6, 8, 11]])) == list(dates)


def test_a_last_month_cut_short():
    dates = pd.to_datetime(["2020-05-29", "2020-06-30", "2020-07-31", "2020-08-31", "2020-09-16"])
    assert calendar.future_dates(dates, 1)[0] == pd.Timestamp("2020-10-31")
    assert calendar.future_dates(dates, 2, from_last=True)[1] == pd.Timestamp("2020-11-16")


@pytest.mark.parametrize(
    ("code", "early", "is_unfinished"),
    [
        ("BME", 3, False),
        ("ME", 12, True),
        ("W-FRI", 1, False),
        ("W-FRI", 3, True),
        ("QE", 4, False),
        ("QE", 31, True),
        ("YE", 200, True),
        ("MS", 0, False),
        ("B", 0, False),
    ],
)
def test_an_unfinished_period_is_told_from_a_holiday(code, early, is_unfinished):
    whole = pd.date_range("2001-01-01", periods=21, freq=code)
    dates = whole[:19].append(whole[19:20] - pd.Timedelta(days=early))
    assert calendar.ends_early(dates) == is_unfinished
    ahead = calendar.future_dates(dates, 1, is_unfinished)[0] - dates[-1]
    assert abs((ahead - (whole[20] - whole[19])).days) <= 4


def test_two_quotes_in_one_month_are_not_monthly():
    dates = pd.date_range("2020", periods=6, freq="ME").union([pd.Timestamp("2020-03-15")])
    assert calendar.infer_frequency(dates) == "irregular"
