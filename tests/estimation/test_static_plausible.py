"""A single curve that runs wild outside its quotes says so."""

import warnings

import pandas as pd
import pytest

import torchdns as td

YEARS, RATES = [2, 3, 4, 5, 7, 10], [3.9, 3.93, 4.1, 4.22, 4.3, 4.35]


def bonds():
    ends = [f"{2021 + years}-03-15" for years in YEARS]
    quotes = {"date": "2021-03-15", "maturity": ends, "coupon": RATES, "clean_price": 100.0}
    return [td.read_bonds(pd.DataFrame(quotes), coupons=1)]


def yields():
    months = [12 * years for years in YEARS]
    return months, [3.9, 3.85, 4.02, 4.14, 4.24, 4.3]


@pytest.mark.parametrize("data", [bonds, yields])
def test_a_wild_short_end_is_named_and_the_way_out_works(data):
    with pytest.warns(td.FitWarning, match="fitted yield for 1M is .* far outside the data"):
        assert td.fit_curve(*data()).yields([1]) > 10
    with warnings.catch_warnings():
        warnings.simplefilter("error", td.FitWarning)
        assert 3 < td.fit_curve(*data(), decay=0.06).yields([1]) < 5
