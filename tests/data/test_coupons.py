"""What a bond pays, against sums that are worked out here."""

import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close
from torchdns.estimation.storage.bonds import as_tensors, from_tensors

TODAY = pd.Timestamp("2024-05-31")
DAY_COUNTS = ["act/act", "act/365", "act/360", "30/360", "30e/360"]
# Interest runs from 2023-12-15, and nothing is paid on 2024-08-15.
LONG = {"2025-08-15": 5 * 244 / 366 + 5, "2026-08-15": 105}
TERMS = {"bond": "long", "maturity": "2026-08-15", "coupon": 5.0}
PERIOD = {"issue date": "2023-12-15", "first coupon date": "2025-08-15"}


def worth(flows, rate, day=TODAY):
    years = np.array([(pd.Timestamp(date) - pd.Timestamp(day)).days / 365.25 for date in flows])
    return float(np.array([*flows.values()]) @ np.exp(-rate * years / 100))


def yields(rows, **options):
    return td.read_bonds(pd.DataFrame(rows), **options).to_frame()["yield"]


@pytest.mark.parametrize("day_count", DAY_COUNTS)
def test_a_regular_coupon_is_the_rate_over_the_coupons_a_year(day_count):
    flows = {"2024-08-31": 3, "2025-02-28": 3, "2025-08-31": 3, "2026-02-28": 103}
    terms = {"maturity": "2026-02-28", "coupon": 6}
    book = td.read_cash_flows(pd.DataFrame([terms | {"nominal": 100}]), TODAY, day_count=day_count)
    close(book.amounts, [*flows.values()], 1e-12)
    close(yields([terms | {"date": TODAY, "dirty": worth(flows, 4)}], day_count=day_count), [4])


def test_a_long_first_coupon_is_paid_once():
    dirty, accrued = worth(LONG, 5), 5 * 168 / 366
    quote = TERMS | {"date": TODAY, "clean": dirty - accrued}
    close(yields([quote | PERIOD], coupons=1), [5])
    known = {"first coupon date": "2025-08-15"}
    with pytest.warns(td.DataWarning, match="The accrued interest of"):
        close(yields([quote | known | {"accrued": accrued}], coupons=1), [5])
    with pytest.warns(td.DataWarning, match="give accrual_date or accrued"):
        yields([quote | known], coupons=1)
    with pytest.warns(td.DataWarning, match="no whole number of periods"):
        yields([quote | {"first coupon date": "2025-02-15"}], coupons=1)


def test_a_short_first_coupon_is_for_its_days():
    flows = {"2024-08-15": 5 * 244 / 366, "2025-08-15": 5, "2026-08-15": 105}
    quote = TERMS | PERIOD | {"first coupon date": "2024-08-15", "date": TODAY}
    close(yields([quote | {"dirty": worth(flows, 5)}], coupons=1), [5])


def test_interest_that_accrues_past_a_coupon_date_shows_a_long_first_coupon():
    accrued = {"2024-07-31": 5 * 229 / 366, "2024-08-31": 5 * 244 / 366 + 5 * 16 / 365}
    rows = [
        TERMS | {"date": day, "dirty": worth(LONG, 5, day), "accrued": interest}
        for day, interest in accrued.items()
    ]
    with pytest.warns(td.DataWarning, match="The accrued interest of"):
        close(yields(rows, coupons=1), [5, 5])


def test_a_first_coupon_survives_saving_extending_and_a_frame():
    days = pd.date_range("2024-01-31", periods=6, freq="ME")
    rows = [TERMS | PERIOD | {"date": day, "dirty": worth(LONG, 5, day)} for day in days]
    rows += [
        {"date": day, "maturity": end, "coupon": 0, "dirty": worth({end: 100}, 5, day)}
        for day in days
        for end in ("2025-01-15", "2029-01-15", "2034-01-15")
    ]
    bonds = td.read_bonds(pd.DataFrame(rows), coupons=1)
    saved = from_tensors(*as_tensors(bonds), bonds.dates)
    for again in (saved, bonds[:4].extended(bonds[3:]), td.read_bonds(bonds.to_frame(), 1)):
        close(again.to_frame()["yield"], [5] * 24)


def test_a_frequency_that_the_panel_does_not_have_is_named():
    quote = TERMS | {"date": TODAY, "dirty": 100.0, "freq": "Annual"}
    yields([quote], coupons=1)
    with pytest.warns(td.DataWarning, match="under 'freq' is also 'Annual'"):
        yields([quote])


def test_a_bill_repays_100_whatever_has_accrued():
    dirty = worth({"2024-11-29": 100}, 2)
    bill = {"date": TODAY, "maturity": "2024-11-29", "coupon": 0, "accrued": 1, "clean": dirty - 1}
    close(yields([bill]), [2])


def test_a_cheap_strip_is_not_a_price_per_1():
    ends = ["2027-05-15", "2044-05-15", "2054-05-15"]

    def strips(rate):
        prices = [worth({end: 100}, rate) for end in ends]
        return pd.DataFrame({"date": TODAY, "maturity": ends, "coupon": 0, "dirty": prices})

    close(yields(strips(21)), [21] * 3)
    close(yields(strips(14)[2:]), [14])
    for scale in ([1, 1, 0.01], 0.01):
        with pytest.raises(td.ReadError, match="per 1;"):
            yields(strips(4).assign(dirty=strips(4)["dirty"] * scale))
