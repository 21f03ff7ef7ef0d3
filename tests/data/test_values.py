import numpy as np
import pytest

import torchdns as td
from tests.data.checks import NAN, assert_holds


def table(first, second="1", header="date;1Y;2Y"):
    return f"{header}\n2021-03-15;{first};{second}\n2021-03-16;{second};{second}\n"


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[(cell, 4.25) for cell in ["4,25", " +4.25 ", "4.25%", "4,25\xa0%", "425e-2", "425 bp"]],
        *[(cell, 4.25) for cell in ["４．２５", "'4.25", '"=""4.25"""', "4.25\u200b"]],
        *[(cell, -0.5) for cell in ["−0.5", "–0,5", "-.5", "(0.50)", "0.5-"]],
        *[(cell, NAN) for cell in ["", ".", "..", "-", "ND", "NA", "#N/A", "n/a", "NaN", "null"]],
        ("4,125", 4.125),
    ],
)
def test_numbers(read, cell, value):
    assert_holds(read(table(cell)), "1Y 2Y", [[value, 1], [1, 1]])


def test_every_float_reads_back_exactly(read):
    values = np.random.default_rng(0).uniform(-1, 9, 300).tolist()
    header = ",".join(f"{months}M" for months in range(300))
    panel = read(f"date,{header}\n2021-03-15,{','.join(map(repr, values))}")
    assert panel.yields[0].tolist() == values


@pytest.mark.parametrize(
    "cell", ["soon", "4.25x", "4.25²", "4.2.5", "4 25", "#DIV/0!", "1_0", "(1)"]
)
def test_a_stray_word_is_an_error_with_its_place(read, cell):
    with pytest.raises(td.ReadError, match=r"row 2, column 2 \('1Y' on 2021-03-15\) is not a num"):
        read(table(cell))


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999"])
def test_infinity_is_an_error_with_its_place(read, cell):
    with pytest.raises(td.ReadError, match="row 2, column 2 .* is infinite"):
        read(table(cell))


@pytest.mark.parametrize(
    ("cell", "options", "header"),
    [
        ("0.0052827", {"yield_unit": "decimals"}, "date;1Y;2Y"),
        ("5.2827E-3", {}, "Yields in decimals\ndate;1Y;2Y"),
        ("0,0052827", {}, "date;1Y;2Y\nUnit;decimal;decimal"),
        ("52.827", {"yield_unit": "Basis points"}, "date;1Y;2Y"),
        ("52.827", {}, "date;1Y (bp);2Y (bp)"),
        ("52.827", {}, "Unit: basis points\ndate;1Y;2Y"),
        ("0.52827", {}, "Rounded to 5 decimals, within 1 bp\ndate;1Y;2Y\nDecimals;5;5"),
        ("0.52827%", {"yield_unit": "decimal"}, "date;1Y;2Y"),
    ],
)
def test_stated_units_convert_exactly(read, cell, options, header):
    assert read(table(cell, cell, header), **options).yields.unique().tolist() == [0.52827]


def test_each_column_may_have_its_own_unit(read):
    assert read("date,1Y (%),2Y (bps)\n2021-03-15,1.5,175").yields.tolist() == [[1.5, 1.75]]


@pytest.mark.parametrize(("cell", "unit"), [("0.05", "decimal"), ("425", "bp")])
def test_an_unlikely_size_is_a_doubt_and_never_rescaled(read, cell, unit):
    with pytest.warns(td.DataWarning, match=f"yield_unit='{unit}'"):
        assert read(table(cell, cell)).yields[0, 0] == float(cell)


def test_small_yields_that_are_stated_to_be_percent_raise_no_doubt(read):
    assert read(table("0.05", "0.05"), yield_unit="%").yields[0, 0] == 0.05
    assert read("(Unit : %)\n" + table("0.05", "0.05")).yields[0, 0] == 0.05


def test_the_option_overrides_the_header_with_a_warning(read):
    with pytest.warns(td.DataWarning, match="says percent, but yield_unit='decimal'"):
        assert read("Percent\n" + table("0.05", "0.05"), yield_unit="decimal").yields[0, 0] == 5


def test_a_code_for_missing_is_a_doubt(read):
    with pytest.warns(td.DataWarning, match=r"1Y on 2021-03-15 \(-999\)"):
        read("Percent\n" + table("-999"))


def test_a_cell_that_lost_its_percent_format(read):
    with pytest.raises(td.ReadError, match="'0.0425' in row 2.*yield_unit"):
        read(table("0.0425", "4.5%"))


@pytest.mark.parametrize(("large", "small"), [("1,250", "987.5"), ("1.250", "987,5")])
def test_thousands_in_basis_points(read, large, small):
    assert read(table(large, small), yield_unit="bp").yields[0].tolist() == [12.5, 9.875]


def test_an_unknown_unit(read):
    with pytest.raises(td.ReadError, match="yield_unit='permille' is not known"):
        read(table("1"), yield_unit="permille")
