import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.bonds import DAY_COUNTS, bond, market, quote, wandering
from tests.oracles import close

NUMBERS = ["coupon", "clean_price", "dirty_price", "accrued", "yield"]


@pytest.fixture(scope="module")
def both():
    return market(wandering(6))


@pytest.fixture
def quotes(both):
    return both.drop(columns="dirty_price")


@pytest.fixture
def read(save):
    return lambda frame, **options: td.read_bonds(save(frame.to_csv(index=False)), **options)


@given(
    st.integers(0, 3000),
    st.integers(9, 9000),
    st.sampled_from([0, 0.5, 7.25]),
    st.sampled_from([1, 2, 4]),
    st.sampled_from(sorted(DAY_COUNTS)),
    st.integers(0, 3),
    st.booleans(),
)
def test_a_flat_curve_is_each_bonds_yield(start, life, coupon, coupons, day_count, lag, month_end):
    day = pd.Timestamp("2015-01-01") + pd.Timedelta(days=start)
    end = (
        day + pd.Timedelta(days=life) + pd.offsets.MonthEnd(0)
        if month_end
        else day + pd.Timedelta(days=life)
    )
    clean, dirty = quote(bond(end, coupon, coupons, day_count), day, [3, 0, 0], 1, lag)
    for price in ({"clean_price": clean}, {"dirty_price": dirty}):
        frame = pd.DataFrame([{"date": day, "maturity": end, "coupon": coupon, **price}])
        table = td.read_bonds(frame, coupons, day_count, lag).to_frame()
        close(table[NUMBERS].iloc[0], [coupon, clean, dirty, dirty - clean, 3])


def test_a_files_accrued_interest_makes_a_long_first_coupon_exact(quotes):
    odd = bond("2020-01-04", 4, 1, issue="2009-11-16", first="2011-01-04")
    clean, dirty = quote(odd, "2010-01-08", [3, 0, 0], 1)
    row = {"date": "2010-01-08", "maturity": "2020-01-04", "coupon": 4, "price": clean}
    with pytest.warns(td.DataWarning, match="accrued interest of 1 quote, first in row 0"):
        bonds = td.read_bonds(pd.DataFrame([{**row, "accrued": dirty - clean}]), 1)
    close(bonds.to_frame()["yield"], [3])


def test_holidays_delay_settlement():
    row = pd.DataFrame(
        [{"date": "2024-03-28", "maturity": "2025-03-28", "coupon": 3.65, "clean": 100}]
    )
    for calendar, days in ((None, 4), ("TARGET", 6)):
        close(
            td.read_bonds(row, 1, "act/365", 2, calendar=calendar).to_frame()["accrued"],
            [days / 100],
        )


def test_headers_forms_and_several_files(quotes, read, save):
    expected = read(quotes).to_frame()
    close(expected["clean_price"], quotes["clean_price"])
    german = quotes.set_axis(["Datum", "ISIN", "Fälligkeit", "Kupon (%)", "Kurs"], axis=1)
    text = german[::-1].to_csv(sep=";", decimal=",", date_format="%d.%m.%y", index=False)
    path = save(f"Bundeswertpapiere\n\n{text}\nQuelle: erfunden\n".encode("cp1252"), "de.csv")
    with pytest.warns(td.DataWarning, match="'Kurs' was read as clean"):
        td.read_bonds(path)
    halves = [
        save(own.to_csv(index=False), f"{at}.csv")
        for at, own in enumerate([quotes[:40], quotes[24:]])
    ]
    others = [
        td.read_bonds(path, columns={"Kurs": "clean_price"}),
        td.read_bonds(halves),
        td.read_bonds(quotes.set_index("date").rename_axis(None)),
        read(quotes.assign(coupon=quotes["coupon"] / 100), coupon_unit="decimal"),
        read(quotes.assign(clean_price=quotes["clean_price"] * 10), face=1000),
        td.read_bonds(expected),
    ]
    for other in others:
        pd.testing.assert_frame_equal(other.to_frame(), expected)


def test_a_two_digit_year_far_ahead_is_not_in_the_past(save):
    bonds = td.read_bonds(save("date,maturity,coupon,clean\n01/15/24,08/15/54,4,99\n"))
    assert bonds.to_frame()["bond"].tolist() == ["4% 2054-08-15"]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("maturity", pd.Timestamp("2009-06-01"), r"row 21 \('B7' on 2010-01-15\) has matured"),
        ("maturity", pd.NaT, "row 21, column 3 is no date"),
        ("date", pd.NaT, "row 21, column 1 is not a date"),
        ("clean_price", 0, "row 21 .* price of 0"),
        ("clean_price", 987.5, "row 21 .* per 1,000"),
        ("clean_price", 0.9875, "row 21 .* per 1;"),
        ("coupon", np.nan, "row 21 .* no coupon"),
        ("coupon", 0.025, "row 21 .* in decimals"),
        ("bond", "B2", "row 21 .* repeats the quote in row 16"),
    ],
)
def test_bad_input_names_the_row_and_the_cause(quotes, read, column, value, message):
    quotes.loc[19, column] = value
    with pytest.raises(td.ReadError, match=message):
        read(quotes)


def test_whole_files_that_cannot_be_read(quotes, read, save):
    with pytest.raises(td.ReadError, match="row 3 .* in decimals"):
        read(quotes.assign(coupon=quotes["coupon"] / 100))
    with pytest.raises(td.ReadError, match="no column of clean_price .* 'quote'"):
        read(quotes.rename(columns={"clean_price": "quote"}))
    with pytest.raises(td.ReadError, match="both 'Clean' and 'clean_price'"):
        read(quotes.assign(Clean=1).iloc[:, [0, 1, 2, 3, 5, 4]])
    with pytest.raises(td.ReadError, match="row 2 of 1.csv .* repeats the quote in row 2 of 0.csv"):
        td.read_bonds(
            [
                save(quotes.assign(clean_price=at + 99).to_csv(index=False), f"{at}.csv")
                for at in (0, 1)
            ]
        )
    for options in ({"coupons": 5}, {"day_count": "bus/252"}, {"calendar": "Mars"}):
        with pytest.raises(td.InputError, match=next(iter(options))):
            read(quotes, **options)


def test_small_coupons_are_read_where_the_prices_bear_them_out(quotes):
    quotes = quotes[quotes["date"] == "2010-01-08"].assign(coupon=[0.1, 0.005, 2] * 4)
    terms = zip(quotes["maturity"], quotes["coupon"], strict=True)
    quotes["clean_price"] = [
        quote(bond(*own), "2010-01-08", [0.5, -0.6, 0], 0.02)[0] for own in terms
    ]
    assert td.read_bonds(quotes).to_frame()["coupon"].min() == 0.005


def test_bonds_and_quotes_far_from_their_neighbours_get_a_warning(read):
    quotes = market(wandering(8), noise=0.02, count=30).drop(columns="dirty_price")
    read(quotes)
    linked = quotes.assign(
        clean_price=quotes["clean_price"] * (1 + 0.08 * (quotes["bond"] == "B24"))
    )
    with pytest.warns(td.DataWarning, match=r"inflation-linked bond would be: 'B24' \(-\d+ bp\)\."):
        assert "B24" not in set(read(linked).select(without="B24").to_frame()["bond"])
    quotes.loc[40, "clean_price"] -= 9
    with pytest.warns(td.DataWarning, match="1 quote, first in row 42"):
        read(quotes)


def test_dates_without_quotes_and_parts_of_a_panel(quotes, read):
    quotes.loc[(quotes["date"] == "2010-02-05") & (quotes["bond"] != "B5"), "clean_price"] = np.nan
    bonds = read(quotes[quotes["date"] != "2010-01-22"])
    assert (~bonds.yields.isnan()).sum(1).tolist() == [12, 12, 0, 12, 1, 12]
    assert (bonds.frequency, len(bonds.to_frame())) == ("week", 60)
    close(bonds.select("2010-01-29").inputs["payments"][:, :90], bonds.inputs["payments"][3:, :90])
    assert bonds.select(shortest="1Y").yields.shape[1] == 8
    pd.testing.assert_frame_equal(bonds[:4].extended(bonds[3:]).to_frame(), bonds.to_frame())
