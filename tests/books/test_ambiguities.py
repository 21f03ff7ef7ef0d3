"""Headings, brackets, totals, blanks and periods: read as meant, or refused with a way out."""

import ast
import re
import zipfile

import openpyxl
import pytest

import torchdns as td
from tests.books.conftest import totals

BLOCKS = "years,amount / {} / 1,9 / {} / 2,6"
PARTS = "years,pensions,death benefits"


def suggested(message):
    """The options that a message spells out, in its order."""
    found = re.findall(r"(columns|sides)=(\{.*?\})", str(message))
    return [{name: ast.literal_eval(text)} for name, text in found]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BLOCKS.format("Asset cash flows", "Liability cash flows (EUR)"), (9, -6, 2)),
        (BLOCKS.format("Assets,checked", "Liabilities,checked"), (9, -6, 2)),
        (BLOCKS.format("Government bonds", "Corporate bonds"), (15, 0, 2)),
        ("Bonds / years,amount / 1,9 / Pensions / years,amount / 2,6", (9, -6, 2)),
        ("years,amount / Assets,9 / 1,4 / 2,5 / Liabilities,6 / 2,6", (9, -6, 2)),
        ("years,amount / Liabilities / 1,4 / Subtotal,4 / 2,6 / Checked by audit", (0, -10, 2)),
        ("years,amount / ,EUR m / 1,9", (9, 0, 1)),
        ("years,premiums,claims / Liabilities / 1,2,9", (0, -7, 1)),
        ("years,Benefits (undiscounted),Benefits (discounted) / 1,9,8", (0, -9, 1)),
        ("years,Benefits (cumulative),Benefits (annual) / 1,9,9 / 2,13,4", (0, -13, 2)),
        ("Date (dd/mm/yyyy),Cash flow (net) (in £'000) / 31/12/2025,9", (9, 0, 1)),
        ("Maturity (yrs),Coupon (% p.a.),Nominal (US$),Freq (per year) / 2,5,100,1", (110, 0, 2)),
        (f"{PARTS},total benefits,expenses / 1,100,10,110,3 / 2,100,20,120,4", (0, -237, 2)),
        (f"{PARTS},benefits,expenses / 1,100,10,110,3 / 2,100,20,120,4", (0, -237, 2)),
        ("years,pensions,lump sums,total benefits / 1,100,10,110 / 2,100,20,120", (0, -230, 2)),
        ("years,total benefits,total expenses / 1,100,3 / 2,100,4", (0, -207, 2)),
        ("years,assets,liabilities / 1,1, / 2,1, / 3,,7 / 4,1, / 5,1,", (4, -7, 5)),
        ("years,assets,liabilities / 1,1, / 2,1,5 / 3,1, / 4,1,5", (4, -10, 4)),
        ("years,benefits,premiums / 1,9,1 / 2,9,1 / 3,9, / 4,9,", (0, -34, 4)),
        ("years,benefits,expenses / 1,9,- / 2,–,- / 3,9,-", (0, -18, 3)),
        ("years,amount / 1,- / 2,nil / 3,9", (9, 0, 3)),
        ("Year,Month,Benefits / 2025,12,9 / 2026,6,4 / Total,,13", (0, -13, 1.5)),
        ("Month,Year,Benefits / Dec,2025,9 / June,2026,4", (0, -13, 1.5)),
        ("Year,Quarter,Benefits / 2025,Q4,9 / 2026,Q2,4", (0, -13, 1.5)),
        ("Year,Month,Day,Benefits / 2025,12,31,9 / 2026,4,1,4", (0, -13, 1.25)),
        ("Month,Benefits / 202512,9 / 202606,4", (0, -13, 1.5)),
        ("date,year,month,amount / 2025-12-01,2025,12,9 / 2026-04-01,2026,4,4", (13, 0, 1.25)),
    ],
)
def test_what_is_clear_is_read_without_a_warning(read, text, expected):
    assert totals(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "outcomes"),
    [
        (BLOCKS.format("Assets", "Technical provisions"), [(9, -6, 2)]),
        (BLOCKS.format("Assets", "# Pension liabilities"), [(9, -6, 2)]),
        (BLOCKS.format("Assets", "B,Reserves"), [(9, -6, 2)]),
        (BLOCKS.format("Assets", "Total liabilities"), [(9, -6, 2)]),
        (BLOCKS.format("Liabilities", "Bonds"), [(0, -15, 2)]),
        ("Reserves / years,amount / 1,9 / Assets / 2,6", [(6, -9, 2)]),
        ("years,amount / Reserves,9 / 1,4 / 2,5", [(0, -9, 2)]),
        ("years,amount / 1,9 / Total assets,9 / 2,6", [(9, -6, 2)]),
        ("years,Claims (net) / 1,8", [(0, -8, 1)]),
        ("years,Benefits (PV),Expenses / 1,8,1", [(0, -9, 1)]),
        ("maturity,Coupon (current),nominal / 2Y,5,100", [(110, 0, 2)]),
        ("years,Gross claims,Expected claims / 1,9,8", [(0, -17, 1), (0, -9, 1)]),
        (f"{PARTS},total benefits / 1,100,10,110 / 2,100,20,120 / 3,90,20,130",
         [(0, -360, 3), (0, -340, 3), (0, -700, 3)]),
        (f"{PARTS},benefits / 1,100,10,110 / 2,100,20,120 / 3,90,20,130",
         [(0, -360, 3), (0, -340, 3), (0, -700, 3)]),
        ("years,pensions,expenses,total benefits / 1,100,10,111 / 2,100,20,118",
         [(0, -229, 2), (0, -230, 2), (0, -459, 2)]),
        (f"{PARTS},total / 1,100,10,150", [(0, -110, 1)]),
        ("date,coupon,principal / 2025-12-31,4,0 / 2026-12-31,4,100", [(108, 0, 2), (100, 0, 2)]),
        ("years,benefits,survival / 1,8,0.5", [(0, -4, 1), (0, -8, 1)]),
    ],
)  # fmt: skip
def test_each_way_out_that_a_refusal_spells_out_works(read, text, outcomes):
    with pytest.raises(td.ReadError) as refusal:
        read(text)
    assert [totals(read(text, **options)) for options in suggested(refusal.value)] == outcomes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("years,Claims (gross),Claims (net) / 1,9,8", {}, "brackets in 'Claims .net.'"),
        ("years,Claims (2024),Claims (2023) / 1,9,8", {}, "'Claims .2024.', 'Claims .2023.'"),
        ("years,Claims (gross),Claims (net) / 1,9,8",
         {"columns": {"Claims (net)": "benefits"}}, "'Claims .gross.' may be another version"),
        ("years,Benefits (cumulative) / 1,9", {}, "running totals"),
        ("years,pensions,lump sums,total benefits / 1,100,10,110",
         {"columns": {"lump sums": "ignore"}}, "may be the total of 'pensions'"),
        ("years,benefits,expenses / 1,9,1 / 2,,1 / 3,9,1", {}, "'benefits' has no amount in row 3"),
        ("years,assets,liabilities / 1,9,1 / 2,9,n/a / 3,9,1", {}, "no amount in row 3"),
        ("Year,Month,Benefits / 1,6,9 / 2,6,9", {}, "may together make the time"),
        ("Year,Month,Benefits / 2025,6,9 / 2026,,9", {}, "row 3, column 2 is blank"),
    ],
)  # fmt: skip
def test_what_is_unclear_is_refused(read, text, options, message):
    with pytest.raises(td.ReadError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("Year,Benefits / 2025/26,9 / 2026/27,4", "on 31 December 2025", (0, -13, 2)),
        ("Year,2025-26,2026-27 / Benefits,9,4", "on 31 December 2025", (0, -13, 2)),
        ("years,benefits,expenses / 1,9,1 / 2,9,1 / 3,,1", "missing in row 4", (0, -21, 3)),
        ("years,amount / 1,9 / years,amount / 1,4", "second table starts in row 3", (13, 0, 1)),
        ("years,amount / 1,9 / Total liabilities,9", "says 'Total liabilities'", (9, 0, 1)),
        ("Benefit payments / years,amount / 1,9", "says 'Benefit payments'", (9, 0, 1)),
        ("name,years,amount / A,1,9 / B,Reserves,EUR / C,2,4", "if it is a heading", (13, 0, 2)),
        ("Year,1,2 / Reserves,, / Cash flow,9,4", "'Reserves' may be a heading", (13, 0, 2)),
    ],
)
def test_a_guess_is_a_warning(read, text, message, expected):
    with pytest.warns(td.DataWarning, match=message):
        assert totals(read(text)) == expected


@pytest.mark.parametrize(
    ("sign", "expected"), [(1, (7, -9, 2)), (-1, (0, -16, 2)), (0, (0, -9, 1))]
)
def test_sides_names_a_heading(read, sign, expected):
    text = "years,amount / Liabilities / 1,9 / Total liabilities,9 / Hedges / 2,7"
    assert totals(read(text, sides={"Hedges": sign})) == expected


def test_a_gap_can_be_taken_for_nothing(read):
    text = "years,assets,liabilities / 1,9,1 / 2,,1 / 3,9,1"
    with pytest.raises(td.ReadError) as refusal:
        read(text)
    with pytest.warns(td.DataWarning, match="'assets' is missing in row 3"):
        assert totals(read(text, **suggested(refusal.value)[0])) == (18, -3, 3)


def test_sides_names_a_title(read):
    text = "Reserves / 31 December / years,amount / 1,9"
    assert totals(read(text, sides={"Reserves": -1})) == (0, -9, 1)


def test_a_formula_without_its_result_is_refused(tmp_path):
    def saved(*rows):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    header = ["years", "benefits", "PV"]
    for rows in (
        [header, [1, 9], ["=A2+1", "=B2"]],
        [["Year", 1, 2], ["Benefits", 9, 9], ["Expenses", 1, "=B3"]],
    ):
        with pytest.raises(td.ReadError, match=r"formula in row 3, column \d was saved without"):
            td.read_cash_flows(saved(*rows))
    path = saved(header, [1, 9, "=B2/1.03"], ["Total", "=SUM(B2:B2)"])
    assert totals(td.read_cash_flows(path)) == (0, -9, 1)

    # As a spreadsheet program saves it: with a result.
    path, computed = saved(header, [1, 9], [2, "=B2"]), tmp_path / "computed.xlsx"
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(computed, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>9</v>", old.read(name)))
    assert totals(td.read_cash_flows(computed)) == (0, -18, 2)


@pytest.mark.parametrize(
    ("owed", "columns"),
    [
        ("date,cashflow\n2026-12-31,6", {"cashflow": "liabilities"}),
        ("date,amount\n2026-12-31,6", {"Owed.csv:amount": "liabilities"}),
        ("date,amount\n2026-12-31,6", "owed.csv:2=liabilities"),
        ("20251231,2\n20261231,4", {2: "liabilities"}),
    ],
)
def test_columns_need_not_fit_every_file(tmp_path, owed, columns):
    paths = [tmp_path / "held.csv", tmp_path / "owed.csv"]
    paths[0].write_text("years,amount\n1,9\n")
    paths[1].write_text(owed)
    assert totals(td.read_cash_flows(paths, "2024-12-31", columns=columns)) == (9, -6, 2)
    with pytest.raises(td.ReadError, match=r"'typo', which is no header in held\.csv, owed\.csv"):
        td.read_cash_flows(paths, "2024-12-31", columns={"typo": "liabilities"})


@pytest.mark.parametrize("header", ["", "date,amount\n"])
@pytest.mark.parametrize("count", [1, 2])
def test_the_warning_about_a_files_name_can_be_followed(tmp_path, header, count):
    paths = [tmp_path / "liabilities.csv", tmp_path / "held.csv"][:count]
    for path in paths:
        path.write_text(f"{header}20251231,2\n20261231,4\n")
    with pytest.warns(td.DataWarning, match="taken as received") as caught:
        td.read_cash_flows(paths, "2024-12-31")
    (options,) = suggested(caught[0].message)
    assert totals(td.read_cash_flows(paths, "2024-12-31", **options)) == (6 * (count - 1), -6, 2)
