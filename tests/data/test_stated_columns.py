import ast
import re

import pandas as pd
import pytest

import torchdns as td
from tests.data.checks import DAYS, assert_holds, days
from tests.data.test_options import panel_for
from tests.data.test_vendors import CURVE, table

LONG = table("date,code,value", "{day},AB,{short}\n{day},CD,{long}")
CASES = {
    "headers": (table("Date,AB,CD,10Y", "{day},{short},{long},7"), {"ab": "2Y", "CD": 120}),
    "a word of each": (table("Date,AB Index,AB1 Index"), {"AB": "2Y", "AB1 Index": "10Y"}),
    "an upper row": (table(",AB,CD\nDates,PX_LAST,PX_LAST"), {"AB": "2Y", "CD": "10Y"}),
    "own dates": (table("AB,,CD,", "{day},{short},{day},{long}"), {"AB": "2Y", "CD": "10Y"}),
    "no header": (table(""), {"column 2": "2Y", "column 3": "10Y"}),
    "codes in a long table": (LONG, {"AB": "2Y", "CD": "10Y"}),
    "dates across": ("id,2021-03-15,2021-03-16\nAB,1.25,1.5\nCD,2.5,2.75", "AB=2Y, CD=10Y"),
    "signs in a header": (table('Date,AB=,"C, D=RR"'), "AB==2Y,C, D=RR=10Y"),
    "what its label would leave out": (table("Date,2Y,10Y swap"), {"2Y": "2Y", "10Y swap": "10Y"}),
}


@pytest.mark.parametrize("case", CASES)
def test_columns_reads_just_what_it_names(read, case):
    text, columns = CASES[case]
    assert_holds(read(text, columns=columns), "2Y 10Y", CURVE)


def test_a_frame_with_numbers_for_names():
    frame = pd.DataFrame(CURVE, pd.to_datetime(DAYS))
    panel = td.YieldPanel.from_frame(frame, columns={0: 2, 1: 10}, maturity_unit="years")
    assert_holds(panel, "2Y 10Y", CURVE)


def drafted(source):
    with pytest.raises(td.ReadError) as refusal:
        td.read_yields(source)
    return ast.literal_eval(re.search(r"columns=(\{.*\})", str(refusal.value))[1])


@pytest.mark.parametrize("case", [*CASES][1:7])
def test_the_option_that_a_refusal_drafts_reads_the_file(save, case):
    path = save(CASES[case][0])
    columns = dict(zip(drafted(path), ["2Y", "10Y"], strict=True))
    assert_holds(td.read_yields(path, columns=columns), "2Y 10Y", CURVE)


def test_files_by_their_names(save):
    paths = [
        save(table("Date,Open,Close", f"{{day}},7,{{{end}}}"), f"{name}.csv")
        for name, end in (("notes", "short"), ("bonds 10y", "long"))
    ]
    assert drafted(paths) == {"notes": "?", "bonds 10y": "10Y"}
    panel = td.read_yields(paths, columns={"notes": "2Y", "bonds 10y": "10Y"})
    assert_holds(panel, "2Y 10Y", CURVE)
    with pytest.raises(td.ReadError, match="bonds 10y.csv: columns names nothing in it"):
        td.read_yields(paths, columns={"notes": "2Y"})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"AB": "2Y", "EF": "5Y"}, "no series is called 'EF'"),
        ({"EF": "5Y"}, r"names nothing in it \('AB', 'CD'\)"),
        ({"AB": "?"}, r"columns\['AB'\]: '\?' is not a maturity"),
        ({"AB": -1}, "plausible maturity"),
        ({"AB": "2Y", "CD": 24}, "two series for 2Y"),
        ({"AB": "2Y", "column 2": "3Y"}, "several maturities"),
        *[(wrong, "columns must map") for wrong in (["AB"], {}, "AB")],
    ],
)
def test_bad_columns(read, columns, message):
    with pytest.raises(td.ReadError, match=message):
        read(table("Date,AB,CD"), columns=columns)


def test_a_damaged_first_date_is_not_taken_for_a_header(read):
    with pytest.raises(td.ReadError, match="'2021-03-1x' in row 2"):
        read(table("Date,AB,CD\n2021-03-1x,1.2,2.4"), columns={"AB": "2Y"})


def test_date_column_chooses(read):
    text = "Auction,Issue Date,1Y\n2021-03-11,2021-03-15,1\n2021-03-12,2021-03-16,2"
    assert "The dates are 'Auction', not 'Issue Date'" in read(text).summary()
    assert days(read(text, date_column="issue date")) == DAYS
    with pytest.raises(td.ReadError, match="'Day' is none of its headers .'Auction', 'Issue Date'"):
        read(text, date_column="Day")
    with pytest.raises(td.ReadError, match="date_column='1Y' holds no dates"):
        read(text, date_column="1Y")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["210315", "210316"], DAYS),
        (["738230", "738231"], DAYS),
        (["1615766400", "1615852800"], DAYS),
        (["1615766400000", "1615852800000"], DAYS),
        (["2021.167", "2021.250"], ["2021-03-31", "2021-04-30"]),
    ],
)
def test_dates_as_plain_numbers_are_read_where_named(read, cells, expected):
    text = f"t,1Y\n{cells[0]},1\n{cells[1]},2"
    assert days(read(text, date_column="t")) == expected
    with pytest.raises(td.ReadError, match="give date_column='t'"):
        read(text)


@pytest.mark.parametrize("columns", ["AB=2Y,CD=10Y", "{'AB': '2Y', 'CD': 120}"])
def test_on_the_command_line(save, columns):
    panel = panel_for(save(LONG), "--columns", columns, "--date_column", "date")
    assert_holds(panel, "2Y 10Y", CURVE)
