"""Invented numbers in the shapes that terminals and market sites export."""

import gzip
import lzma
import zipfile
from datetime import datetime

import pytest

import torchdns as td
from tests.data.checks import DAYS, NAN, assert_holds, days
from tests.data.writers import write_workbook

CURVE = [[1.25, 2.5], [1.5, 2.75]]


def table(header, row="{day},{short},{long}"):
    rows = (
        row.format(day=day, short=short, long=long)
        for day, (short, long) in zip(DAYS, CURVE, strict=True)
    )
    return "\n".join([header, *rows]) + "\n"


SHAPES = {
    "tickers over fields": table(",XY2YR Index,XY10YR Index\n,Last Price,Last Price"),
    "a ticker over the first of its fields": table(
        ",XY2YT=RR,,XY10YT=RR,\nTimestamp,Bid,Bid Yield,Bid,Bid Yield", "{day},99,{short},98,{long}"
    ),
    "fields over tickers": table(
        "Price,Adj Close,Adj Close,Close,Close,Low,Low\nTicker,2Y,10Y,2Y,10Y,2Y,10Y\nDate,,,,,,",
        "{day},1,2,{short},{long},1,2",
    ),
    "tickers over their dates": table(
        "XY2YR Index,,,XY10YR Index,\nDate,PX_LAST,,Date,PX_LAST", "{day},{short},,{day},{long}"
    ),
    "a ticker beside its field": table(
        "XY2YT=RR,Close,XY10YT=RR,Close", "{day},{short},{day},{long}"
    ),
    "dates after their values": table("2Y,date,10Y,date", "{short},{day},{long},{day}"),
    "a ticker that failed": table(
        "Date,2Y,Date,10Y,Date,30Y", "{day},{short},{day},{long},#N/A Invalid Security,"
    ),
    "long, with fields": table(
        "date,ticker,field,value",
        "{day},2Y,PX_LAST,{short}\n{day},10Y,PX_LAST,{long}\n{day},10Y,PX_HIGH,3",
    ),
    "long, with a column for each field": table(
        "Date,Ticker,High,Close,Adj Close", "{day},XY2Y,3,{short},1\n{day},XY10Y,3,{long},2"
    ),
    "long, with a serial number like a year": table(
        "Issue Date,Series,Tenor,Rate", "{day},2011,2Y,{short}\n{day},2012,10Y,{long}"
    ),
    "swap tickers": table("Dates,XYSW2 BGN Curncy,XYSW10 BGN Curncy"),
    "a word in another header row": table("Date,2Y,10Y\nCode,A2Y_B-QQ,10Y-QQ"),
    "maturities in columns of their own": table(
        "Maturities in years\nDate,t1,t2,y1,y2", "{day},2,10,{short},{long}"
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_reads_without_options(read, shape):
    assert_holds(read(SHAPES[shape]), "2Y 10Y", CURVE)


@pytest.mark.parametrize("second", ["2021-03-17", "44272"])
def test_a_short_series_keeps_its_own_dates(read, second):
    text = f"Date,2Y,Date,10Y\n2021-03-15,1,{second},2.5\n2021-03-16,1.1\n2021-03-17,1.2,,\n"
    assert_holds(read(text), "2Y 10Y", [[1, NAN], [1.1, NAN], [1.2, 2.5]], [*DAYS, "2021-03-17"])


def test_one_column_of_dates_decides_the_order_for_the_others(read):
    panel = read("Date,2Y,Date,10Y\n12/03/2021,1,12/03/2021,2\n15/03/2021,1.1,,\n")
    assert_holds(panel, "2Y 10Y", [[1, 2], [1.1, NAN]], ["2021-03-12", "2021-03-15"])


@pytest.mark.parametrize(("first", "count"), [("#NAME?", 2), ("2021-03-12", 3)])
def test_a_first_date_lost_to_a_formula(read, first, count):
    text = table(f"Date,2Y,Date,10Y\n{first},1.2,#NAME?,2.4", "{day},{short},{day},{long}")
    with pytest.warns(td.DataWarning, match="beside '#NAME.' in row 2 have lost their date"):
        panel = read(text)
    assert (len(panel), panel.yields[-2:].tolist()) == (count, CURVE)


def test_yields_that_a_spreadsheet_made_dates_start_no_series(read):
    with pytest.raises(td.ReadError, match="'Apr-25' in row 2, column 3 .* is not a number"):
        read("Date,2Y,5Y,10Y\n2021-03-15,1,Apr-25,3\n2021-03-16,1,Apr-26,3")


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("Utopia 10-Year Bond Yield Historical Data (1).csv", "Date,Price,Open,High,Low,Change %"),
        ("Utopia 10 Jahre.csv", "Datum,Zuletzt,Eröffn.,Hoch,Tief,+/- %"),
        ("^TNX.csv", "Date,Close,Open,High,Low,Adj Close"),
        ("XY10Y, 1D.csv", "time,close,open,high,low,Volume"),
        ("history.csv", "XY10YT=RR History\n\nDate,BidYld,Bid,Ask,BYldHigh,BYldLow"),
    ],
)
def test_a_file_for_one_maturity(save, name, header):
    path = save(table(header, "{day},{long},7,8,6,5"), name)
    assert_holds(
        td.read_yields([path, save(table("Date,Yield", "{day},{short}"), "2y.csv")]),
        "2Y 10Y",
        CURVE,
    )
    assert td.read_yields(path, series=header.split(",")[-1]).yields[0, 0] == 5


@pytest.mark.parametrize(("name", "header"), [("rates_20y", "POLICY"), ("last_5y", "Close")])
def test_a_file_name_that_may_give_the_sample_gives_no_maturity(save, name, header):
    with pytest.raises(td.ReadError, match=f"columns={{'{name}': '.'}}"):
        td.read_yields(save(table(f"Date,{header}", "{day},{long}"), f"{name}.csv"))


def test_a_file_name_may_show_another_quantity(save):
    with pytest.warns(td.DataWarning, match="are no yields"):
        td.read_yields(save(table("Date,Price", "{day},{long}"), "Utopia CDS 5 Years.csv"))


def test_small_yields_are_borne_out_by_the_other_files(save):
    long = save(table("Date,Close", "{day},{long}"), "10Y.csv")
    assert (
        td.read_yields([save(table("Date,Close", "{day},0.2"), "3M.csv"), long]).yields[0, 0] == 0.2
    )
    with pytest.warns(td.DataWarning, match="3M.csv: .*yield_unit='decimal'"):
        td.read_yields([save(table("Date,Close", "{day},0.02"), "3M.csv"), long])


def test_a_sheet_for_each_maturity(tmp_path):
    def book(*names):
        rows = [[[day, row[at]] for day, row in zip(DAYS, CURVE, strict=True)] for at in (0, 1)]
        sheets = {name: [["Date", "PX_LAST"], *own] for name, own in zip(names, rows, strict=True)}
        return write_workbook(tmp_path / "book.xlsx", sheets)

    assert_holds(td.read_yields(book("2 year", "10 year")), "2Y 10Y", CURVE)
    assert_holds(td.read_yields(book("A", "B"), columns={"A": "2Y", "B": "10Y"}), "2Y 10Y", CURVE)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("z3,z12,z60,z120", "3M 1Y 5Y 10Y"),
        ("period_0.25,period_1.0,period_5.0,period_10.0", "3M 1Y 5Y 10Y"),
        ("XYG2 Index,XYG5 Index,XYG10 Index,XYG30 Index", "2Y 5Y 10Y 30Y"),
        ("XYGB6M Index,XYGB5 Index,XYGB10 Index,XYGB20 Index", "6M 5Y 10Y 20Y"),
        ("XYSO2Z Curncy,XYSOF Curncy,XYSO1C Curncy,XYSO5 Curncy", "2W 6M 15M 5Y"),
        ("28,91,182,364", "4W 13W 26W 52W"),
        ("Lettres 3M,Lettres 6M,Titres 2Y,Titres 5Y", "3M 6M 2Y 5Y"),
    ],
)
def test_families_of_codes(read, header, labels):
    assert (
        read(table(f"Date,{header}", "{day},1,N/E,2,3") + "2021-03-17,1,1,2,3").labels
        == labels.split()
    )


@pytest.mark.parametrize("header", ["V1,V2", "Series 1,Series 2", "S4389,S7806"])
def test_numbers_that_only_count_are_no_maturities(read, header):
    with pytest.raises(td.ReadError, match="no maturity is named"):
        read(table(f"Date,{header}"), maturity_unit="years")


def test_merged_groups_above_rows_of_metadata(read):
    header = ",Central government,,Provinces,\n,2 yrs,10 yrs,2 yrs,10 yrs\n\n"
    text = table(header + "Source,a,a,a,a\nUnit,%,%,%,%\nCode,P,Q,R,S", "{day},{short},{long},7,8")
    assert_holds(read(text, series="Central government"), "2Y 10Y", CURVE)


def test_styles_in_two_versions_keep_their_places(tmp_path):
    rows = [["date", "1Y", "2Y"], [datetime(2021, 3, 15), (0.0125, "0.00%"), (1.5, "0.0")]]
    plain, path = write_workbook(tmp_path / "plain.xlsx", {"a": rows}), tmp_path / "maker.xlsx"
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            text = source.read(name).decode()
            if name == "xl/styles.xml":
                start = text.index("<xf", text.index("<cellXfs"))
                end = text.index("<xf", start + 1)
                both = f"<v:Choice><xf/></v:Choice><v:Fallback>{text[start:end]}</v:Fallback>"
                both = f'<v:AlternateContent xmlns:v="urn:versions">{both}</v:AlternateContent>'
                text = text[:start] + both + text[end:]
            copy.writestr(name, text.replace('r="C2" s="3"', 'r="C2" s="99"'))
    panel = td.read_yields(path)
    assert (days(panel), panel.yields.tolist()) == (DAYS[:1], [[1.25, 1.5]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"MATLAB 7.3 MAT-file, and so on", "a MATLAB file.*writetable"),
        ("a.bin", lzma.compress(b"RDX3\nX\n"), "an R data file.*write.csv"),
        ("a.rds", gzip.compress(b"anything", mtime=0), "an R data file"),
        ("a.dta", b"<stata_dta><header>", "a Stata file.*export delimited"),
        ("a.dta", b"\x72\x02\x01\0\0\0", "a Stata file"),
        ("a.gz", b"\x1f\x8b cut short", "compressed"),
    ],
)
def test_a_format_that_is_not_read_is_named(save, name, content, message):
    with pytest.raises(td.ReadError, match=f"^{name}: it is {message}"):
        td.read_yields(save(content, name))


def test_text_is_read_whatever_its_ending(save):
    assert_holds(td.read_yields(save(table("date,2Y,10Y"), "yields.mat")), "2Y 10Y", CURVE)


def test_a_serial_number_is_never_the_yield(read):
    with pytest.raises(td.ReadError, match="maturities but none of yields"):
        read(table("Date,Issue No,Tenor,Rate", "{day},17,3M,\n{day},18,6M,"))
