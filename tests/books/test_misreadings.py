"""Books that may mean something else get a warning, and their ordinary neighbours get none."""

import pytest

import torchdns as td
from tests.books.conftest import totals
from tests.books.test_ambiguities import suggested

NAMED = "name,years,benefits / {0},1,5 / {0},2,5 / {1},1,7 / {1},2,7"
HELD = "name,maturity,{} / {},5Y,100"
TITLED = "{} / years,amount / 1,4 / 2,5"


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        (NAMED.format("Central", "Mortality shock"), "scenarios", (0, -10, 2)),
        (NAMED.format("Scenario 1", "Scenario 2"), "scenarios", (0, -14, 2)),
        (HELD.format("nominal", "T 2.75 02/15/29"), "a coupon", (100, 0, 5)),
        (HELD.format("amount", "Bund 2% 2029"), "a coupon", (100, 0, 5)),
        (HELD.format("par", "UKT 4 1/4 2029"), "a coupon", (100, 0, 5)),
        (HELD.format("par", "T 4 02/15/29"), "a coupon", (100, 0, 5)),
        ("Year,claims / 24,4 / 25,5", "24 years ahead", (0, -9, 25)),
        ("years,Expected payments (EUR) / 1,4 / 2,5", "as received", (0, -9, 2)),
        ("years,receipts,outgo / 1,-4,1 / 2,-5,1", "as paid out", (-9, -2, 2)),
        ("years,claims / 1,4 / 2,-4 / 3,4", "minus in row 3", (0, -4, 3)),
        ("years,premiums,claims / 1,4,9 / 2,-4,9 / 3,4,9", "as paid out", (0, -23, 3)),
        (TITLED.format("Technical provisions"), "title", (0, -9, 2)),
        (TITLED.format("Deckungsrückstellung / EUR m"), "title", (0, -9, 2)),
        (TITLED.format("Pension liabilities"), "as received", (0, -9, 2)),
    ],
)
def test_one_warning_with_a_way_out(read, text, warning, expected):
    with pytest.warns(td.DataWarning, match=warning) as caught:
        read(text)
    assert len(caught) == 1
    assert totals(read(text, **suggested(caught[0].message)[0])) == expected


@pytest.mark.parametrize(
    "text",
    [
        NAMED.format("Pensioners", "Deferred members"),
        NAMED.format("Best estimate", "Risk margin"),
        NAMED.format("Stress", "Stress"),
        HELD.format("nominal", "S 0 02/15/29"),
        HELD.format("nominal", "Bund 0.00% 2029"),
        HELD.format("nominal", "Loan 1 2029"),
        HELD.format("cash flow", "Bund 2% 2029"),
        "name,maturity,amount / Bund 2%,1Y,2 / Bund 2%,2Y,102",
        "Year,claims / 1,4 / 25,5",
        "Years,claims / 25,4 / 26,5",
        "years,payments / 1,-4 / 2,5",
        "years,receipts,payments / 1,4,5",
        "years,liabilities / 1,-2 / 2,-1 / 3,9 / 4,9",
        TITLED.format("Projected cash flows (EUR m)"),
        TITLED.format("Acme pension fund / Assets"),
    ],
)
def test_ordinary_books_get_no_warning(read, text):
    assert read(text).amounts.any()


def test_a_scenario_can_be_kept(read):
    book = read(NAMED.format("Central", "Shock"), sides={"Shock": 1})
    assert totals(book) == (0, -24, 2)
