"""Each column and word of a book is used, harmless, or named; and each way out works."""

import datetime

import openpyxl
import pandas as pd
import pytest

import torchdns as td
from tests.books.conftest import totals
from tests.oracles import close

BOND = "maturity,coupon,nominal"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # Sides.
        ("years,amount,side / 1,100,buy / 2,60,Sell", (100, -60, 2)),
        ("years,amount,side / 1,100,L / 2,60,S", (100, -60, 2)),
        ("years,amount,side / 1,100,A / 2,-60,L", (100, -60, 2)),
        ("years,amount,Long/Short / 1,100,L", (100, 0, 1)),
        ("years,amount,sign / 1,100,+1 / 2,60,-1", (100, -60, 2)),
        ("years,amount,sign / 1,100,+ / 2,60,-", (100, -60, 2)),
        ("years,amount,position / 1,100,long / 2,60,short", (100, -60, 2)),
        ("years,amount,flag / 1,100,Créance / 2,60,Dette", (100, -60, 2)),
        ("Jahr;Betrag;Art / 1;100,5;Aktiva / 2;1.060;Passiva", (100.5, -1060, 2)),
        ("years,amount,side,type / 1,100,buy,asset / 2,60,sell,asset", (100, -60, 2)),
        ("years,amount / Assets / 1,100 / Total,100 / Liabilities / 2,60", (100, -60, 2)),
        ("Liabilities / years,amount / 2,60 / Assets / years,amount / 1,100", (100, -60, 2)),
        # Several columns of amounts.
        ("years,interest,principal / 1,30,0 / 2,20,200", (250, 0, 2)),
        ("years,interest,principal,payment,balance / 1,30,0,30,200 / 2,20,200,220,0", (250, 0, 2)),
        ("years,receipts,payments / 1,100,300 / 2,100,50", (200, -350, 2)),
        ("years,assets,liabilities,net / 1,100,300,-200 / 2,100,50,50", (200, -350, 2)),
        ("years,premiums,claims,expenses / 1,50,100,5 / 2,40,200,5", (0, -220, 2)),
        ("years,benefits,expenses,total outgo / 1,100,5,105 / 2,200,5,205", (0, -310, 2)),
        ("years,Expected benefit payments,discount factor,PV / 1,100,0.9,90", (0, -100, 1)),
        ('years,amount / 1,"$1,200" / 2,"($2,000.50)" / 3,$ -', (1200, -2000.5, 3)),
        ('years,amount / 1,"510,000" / 2,"(30,000)"', (510_000, -30_000, 2)),
        # Several columns of times.
        ("date,years,amount / 2024-12-31,10,100 / 2024-12-31,20,100", (200, 0, 20)),
        ("period,year,date,amount / 1,2025,2025-12-31,5 / 2,2026,2026-12-31,5", (10, 0, 2)),
        ("Term (years),months,amount / 0.5,6,5 / 3,36,5", (10, 0, 3)),
        ("Term (years),amount / 3,5", (5, 0, 3)),
        ("days,amount / 1461,5", (5, 0, 4)),
        ("date,maturity,coupon,cash flow / 2025-12-31,2026-12-31,4,4 / 2026-12-31,2026-12-31,4,104",
         (108, 0, 2)),
        # Layouts.
        ("20251231,5 / 20261231,7", (12, 0, 2)),
        ("My book / 2025-12-31,5 / 2026-12-31,7", (12, 0, 2)),
        ("6M,5 / 2Y,7", (12, 0, 2)),
        (",amount / 2025-12-31,5 / 2026-12-31,7", (12, 0, 2)),
        (",years,amount / 0,1,5 / 1,2,7", (12, 0, 2)),
        ("2025-12-31,2026-12-31 / 5,7", (12, 0, 2)),
        ("Plan / ,2025-12-31,2026-12-31 / Assets,5,7 / Liabilities,1,2", (12, -3, 2)),
        ("Year,1,2,3,Total / Benefits,5,7,1,13", (0, -13, 3)),
        ("Year,Liability / 1,700 / 2,720 / , / Macaulay Duration,1.5 / NPV,1350", (0, -1420, 2)),
        ("years,amount / 1,1 / 2,20 / 3,300 / ,321", (321, 0, 3)),
        ("name,years,amount / A,1,5 / B,2,7 / Subtotal,3,12 / C,1,9 / Total,4,21", (21, 0, 2)),
        ("name,date,amount / Cash,,50 / Loan,2025-12-31,7", (57, 0, 1)),
        # Bonds.
        ("maturity,Coupon p.a.,nominal / 2034-12-31,5,1000", (1500, 0, 10)),
        ("years,coupon,face,freq / 2.5,4,100,annual", (112, 0, 2.5)),
        (f"{BOND} / 18M,4%,-100", (0, -106, 1.5)),
        ("maturity,coupon (bp),nominal / 2Y,450,100", (109, 0, 2)),
        (f"{BOND},quantity / 2Y,0,1000,250 / 1Y,0,100,-3", (250_000, -300, 2)),
        (f"{BOND},quantity / 2Y,0,25000,25000 / 1Y,0,3000,3000", (28_000, 0, 2)),
        (f"{BOND},quantity / 2Y,0,25000,25 / 1Y,0,3000,3", (28_000, 0, 2)),
        (f"{BOND},position / 2Y,0,100,-4 / 1Y,0,100,3", (300, -400, 2)),
        (f"{BOND},Frequency (months) / 15M,4,100,6", (106, 0, 1.25)),
        (f"{BOND},type / 2Y,N/A,100,Strip / -,,50,Cash", (150, 0, 2)),
        (f"{BOND},isin,cusip,YTM,rating,floater,factor / 2Y,0,100,X,Y,4,AA,no,1", (100, 0, 2)),
        (f"{BOND},notional,market value / 2Y,0,100,93,93", (100, 0, 2)),
    ],
)  # fmt: skip
def test_an_ordinary_book_is_read_without_a_warning(read, text, expected):
    assert totals(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("years,amount,side / 1,9,Soll / 2,6,Haben", "'Soll', 'Haben' under 'side'",
         {"sides": "Soll=1,haben=-1"}, (9, -6, 2)),
        ("years,amount,side / 1,9,P / 2,6,S", "no side", {"sides": {"P": 1, "S": -1}}, (9, -6, 2)),
        ("years,amount,x / 1,9,long / 2,6,short", "may be the sides",
         {"columns": {"x": "side"}}, (9, -6, 2)),
        ("years,amount,side,type / 1,9,receive,liability", "another that it is owed",
         {"columns": {"type": "ignore"}}, (9, 0, 1)),
        ("date,years,amount / 2025-12-31,10,9", "'years' may be a second column of times",
         {"columns": {"years": "years"}}, (9, 0, 10)),
        ("years,amount,cash flow / 1,9,4", "second column of amounts",
         {"columns": {"amount": "assets", "cash flow": "liabilities"}}, (9, -4, 1)),
        ("years,amount,interest / 1,9,4", "second column of amounts",
         {"columns": {"interest": "ignore"}}, (9, 0, 1)),
        ("years,amount,admin fee / 1,9,4", "'admin fee' may be a second column of amounts",
         {"columns": {"amount": "assets", "admin fee": "liabilities"}}, (9, -4, 1)),
        ("years,amount,qty / 1,9,4", "factor", {"columns": {"qty": "units"}}, (36, 0, 1)),
        ("years,amount,probability / 1,9,0.5", "factor",
         {"columns": {"probability": "units"}}, (4.5, 0, 1)),
        ("years,amount,frequency / 1,9,monthly", "repetition",
         {"columns": {"frequency": "ignore"}}, (9, 0, 1)),
        ("20251231, / 20261231,7", "amount in row 1 is blank", None, None),
        ("years,quarter,amount / 1,2,9", "'quarter' may be a second column of times", None, None),
        ("period,amount / 3,9", "no unit", {"columns": {"period": "years"}}, (9, 0, 3)),
        ("1,5 / 2,7", "no header", {"columns": {1: "years", 2: "amount"}}, (12, 0, 2)),
        ("1,5 / 2,7", "by number", {"columns": {0: "years", 1: "amount"}}, (12, 0, 2)),
        ("20251231,5,1 / 20261231,7,1", "no header",
         {"columns": {"20251231": "date", "5": "amount", "1": "ignore"}}, (12, 0, 2)),
        ("name,years,amount / A,1,5 / Office block,,70", "sides={'Office block': 0}",
         {"sides": {"office block": 0}}, (5, 0, 1)),
        ("years,amount,ccy / 1,9,EUR / 2,4,USD", "EUR, USD", {"sides": "USD=0"}, (9, 0, 1)),
        ("years,amount,in / 1,9,EUR / 2,4,USD", "currencies EUR, USD", None, None),
        ("a,b / 1,5 / 2,7", "no column", {"columns": {1: "years", 2: "amount"}}, (12, 0, 2)),
        ("maturity,korko,nominal / 2Y,6,100", "'korko' may be the coupons",
         {"columns": {"korko": "coupon"}}, (112, 0, 2)),
        ("years,amount / 1,€9 / 2,£4", "currencies EUR, GBP", None, None),
        ("years,assets (EUR),liabilities (USD) / 1,9,4", "currencies EUR, USD", None, None),
        ("years,assets (m),liabilities (000s) / 1,9,4", "millions and some in thous", None, None),
        ("years,assets / 1,9 / years,liabilities / 1,4", "row 3 starts a second table", None, None),
        ("years,amount / 1,9 / years,amount,name / 1,4,A", "row 3 starts a second", None, None),
        (f"{BOND},type / 2Y,0,100,Fixed / 3Y,4,50,FRN", "'FRN' under 'type', first in row 3, is fl",
         {"sides": {"FRN": 0}}, (100, 0, 2)),
        (f"{BOND},type / 2Y,0,100,Index-linked", "linked",
         {"sides": {"index linked": 1}}, (100, 0, 2)),
        (f"{BOND},index ratio / 2Y,0,100,1.3", "index",
         {"columns": {"index ratio": "units"}}, (130, 0, 2)),
        (f"{BOND},reference rate / 2Y,0,100,ESTR", "floating", None, None),
        (f"{BOND},units / 2Y,0,250000,7", "factor of the nominals",
         {"columns": {"units": "units"}}, (1_750_000, 0, 2)),
        (f"{BOND},amount / 2Y,0,100,7", "second column of amounts",
         {"columns": {"amount": "nominal"}}, (7, 0, 2)),
        (f"{BOND},freq / 2Y,6,100,6", "months between",
         {"columns": {"freq": "frequency"}}, (112, 0, 2)),
        (f"{BOND},freq / 2Y,6,100,weekly", "no frequency", None, None),
        (f"{BOND} / 120,6,100", "no unit", {"columns": {"maturity": "months"}}, (160, 0, 10)),
        (f"{BOND},as of / 2Y,6,100,2024-11-30 / 2Y,6,100,2024-12-31", "several books", None, None),
        ("maturity,interest,principal / 2Y,6,100", "amounts or a rate",
         {"columns": {"interest": "coupon"}}, (112, 0, 2)),
        ("date,coupon,principal / 2025-12-31,6,100", "coupon of bonds",
         {"columns": {"coupon": "interest"}}, (106, 0, 1)),
    ],
)  # fmt: skip
def test_what_could_change_the_value_is_refused_with_a_way_out(
    read, text, message, options, expected
):
    with pytest.raises(td.ReadError, match=message):
        read(text)
    if options:
        assert totals(read(text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("years,amount,foo,bar / 1,9,4,baz", "Not known, and left out: 'foo', 'bar'", (9, 0, 1)),
        ("years,amount,position / 1,9,Soll / 2,1,Haben", "not as a side", (10, 0, 2)),
        (f"{BOND},term / 2026-12-31,0,100,10Y", "'term' was left out", (100, 0, 2)),
        (f"{BOND},Fixed? / 2Y,0,100,No", "'Fixed", (100, 0, 2)),
        ("years,amount / 1,5 / 2,7 / Total thereafter,9", "not the others' sum", (12, 0, 2)),
        ("years,assets,liabilities / 1,n/a,4 / 2,1,", "missing in row 2", (1, -4, 2)),
        ("years,assets,liabilities / 1,9,", "'liabilities' holds no amount", (9, 0, 1)),
        ("years,amount,side / 1,9,Cr / 2,-4,Dr", "kept their signs", (9, -4, 2)),
        ("years,amount,Fund B / 1,9,4", "'Fund B'", (9, 0, 1)),
        ("years,amount,type / 1,9,Gizmo", "'Gizmo'", (9, 0, 1)),
        ("years,amount,side / 1,9,L", "read as a liability", (0, -9, 1)),
        ("years,amount,side / 1,9,sell / 1,4,", "Row 3 has no side", (4, -9, 1)),
        ("years,amount,side / 1,-9,buy / 1,4,sell", "the minus was kept", (0, -13, 1)),
        ("name,years,amount / Pension liabilities,1,9", "taken as received", (9, 0, 1)),
        ("Liability cash flows / years,amount / 1,9", "taken as received", (9, 0, 1)),
        ("years,liabilities / 1,-500 / 2,10", "mostly negative", (0, -490, 2)),
        ("year,benefits / 2025,9 / 2026,4", "31 December", (0, -13, 2)),
        ("date,years,amount / 2023-12-31,2,9", "not from the 2023-12-31", (9, 0, 2)),
        (",1Y,2Y / Loan A,5,7 / Loan B,1,2 / Total,6,9", "'Loan A', 'Loan B'", (15, 0, 2)),
        (f"{BOND} / 4,2,100", "read as years", (108, 0, 4)),
        (f"{BOND} / 2Y,0.12,100", "coupon_unit='decimal'", (100.24, 0, 2)),
        (f"{BOND} / 2Y,50,1000", "if it is an amount", (2000, 0, 2)),
        (f"{BOND},name / 2Y,0,100,TREASURY (CPI) NOTE", "linked to an index", (100, 0, 2)),
        (f"{BOND},duration / 5Y,0,100,0.2", "may be floating", (100, 0, 5)),
        (f"{BOND},call date / 5Y,0,100,2026-01-01", "'call date'", (100, 0, 5)),
        (f"{BOND},market value / 5Y,0,100,8100", "81 times the nominals", (100, 0, 5)),
        ("maturity,coupon,quantity / 5Y,0,100", "read as the nominal", (100, 0, 5)),
    ],
)
def test_a_doubt_is_a_warning_and_a_note(read, text, message, expected):
    with pytest.warns(td.DataWarning, match=message) as caught:
        book = read(text)
    assert totals(book) == expected
    assert {str(warning.message) for warning in caught} <= set(book.notes)


def test_the_notes_say_what_was_used(read):
    assert read("years,amount,side,rating / 1,9,L,AA / 2,6,S,A").notes == (
        "Under 'side', read 'L' as held and 'S' as owed.",
        "Used 'years' as the times, 'amount' as the amounts, 'side' as the sides.",
        "Left out 'rating', which cannot change what is paid.",
    )


def test_a_letter_in_sides_is_no_rating(read):
    text = "years,amount,side,rating / 1,9,A,B / 2,6,B,B / 3,1,C,B / 4,2,A,C"
    assert totals(read(text, sides={"A": 1, "B": -1, "C": 0})) == (11, -6, 4)


def test_each_bond_has_its_own_frequency_and_first_coupon(read):
    book = read(
        f"{BOND},units,frequency,issue date,first coupon date"
        " / 2025-06-30,0.08,100,2,4,2020-06-30,2020-09-30"
        " / 2026-03-15,0.05,100,1,1,2024-11-15,2026-03-15"
        " / 2026-03-15,0.05,100,1,1,2024-11-15,",
        coupon_unit="decimal",
    )
    close(book.amounts, [4, 204, 105 + 5 * 120 / 365, 5 * 120 / 365, 105])
    close(book.months * 30.4375, [90, 181, 439, 74, 439])


def test_several_files_have_one_currency(tmp_path):
    books = [pd.DataFrame({"years": [1], "amount": 1, "ccy": name}) for name in ("EUR", "usd")]
    with pytest.raises(td.ReadError, match="currencies EUR, USD"):
        td.read_cash_flows(books)


def test_a_sheet_is_not_left_out_in_silence(tmp_path):
    workbook = openpyxl.Workbook()
    for row in [datetime.date(2025, 12, 31), datetime.date(2026, 12, 31)], [8, 12]:
        workbook.active.append(row)
    owed = workbook.create_sheet("Owed")
    for row in ["years", "liabilities"], [1, 5], [2, 5]:
        owed.append(row)
    workbook.save(path := tmp_path / "book.xlsx")
    with pytest.warns(td.DataWarning, match="'Owed' were left out"):
        assert totals(td.read_cash_flows(path, "2024-12-31")) == (20, 0, 2)
    assert totals(td.read_cash_flows(path, sheet="Owed")) == (0, -10, 2)


def test_a_frame_whose_labels_are_data_keeps_its_first_payment():
    frame = pd.DataFrame([[20261231, 7.0]], columns=["20251231", "5.0"])
    assert totals(td.read_cash_flows(frame, "2024-12-31")) == (12, 0, 2)
    frame = pd.DataFrame([[1, 5.0], [2, 7.0]])
    assert totals(td.read_cash_flows(frame, columns={0: "years", 1: "amount"})) == (12, 0, 2)


@pytest.mark.parametrize("options", [{"sides": {"L": 2}}, {"sides": ["L"]}, {"coupon_unit": "bp"}])
def test_a_bad_option_is_named(read, options):
    with pytest.raises(td.InputError, match=next(iter(options))):
        read("years,amount / 1,1", **options)


def test_real_books(shared):
    def real(name, **options):
        return td.read_cash_flows(shared / "books" / name, "2023-08-31", **options)

    fund = pd.read_excel(shared / "books/fund_holdings.xlsx")
    close(real("fund_holdings.xlsx").amounts, fund["faceAmount"])
    owed = pd.read_csv(shared / "books/liabilities.csv")
    close(real("liabilities.csv").liabilities.amounts, -owed["Liability_Size"])
