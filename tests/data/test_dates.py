import pandas as pd
import pytest

import torchdns as td
from tests.data.checks import DAYS, NAN, assert_holds, days

MONTH_ENDS = ["2021-03-31", "2021-04-30"]


def table(*dates, header="date"):
    return f"{header};1Y\n" + "".join(f"{date};{at + 1}.5\n" for at, date in enumerate(dates))


@pytest.mark.parametrize(
    "form",
    [
        *["2021-03-{}", "2021/3/{}", "2021.03.{}", "202103{}", "202103{}.0", "2021-03-{} 00:00:00"],
        *["2021-03-{}T23:30:00-05:00", "{}/03/2021", "3/{}/21", "{}.3.21", "3/{}/2021 4:00 PM"],
        *["{}-Mar-21", "{}MAR2021", "March {}th, 2021", "Mon, {} Mar 2021", "{}. März 2021"],
        *["{} de marzo de 2021", "2021-Mar-{}", "R3.3.{}", "令和3年3月{}日", "2021年3月{}日"],
    ],
)
def test_days(read, form):
    assert days(read(table(form.format(15), form.format(16)))) == DAYS


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["44270", "44271"], DAYS),
        (["202103", "202104"], MONTH_ENDS),
        (["2021-03", "2021-04"], MONTH_ENDS),
        (["2021M3", "2021M04"], MONTH_ENDS),
        (["03/2021", "4/2021"], MONTH_ENDS),
        (["03.2021", "04.2021"], MONTH_ENDS),
        (["Mrz 21", "avr.-21"], MONTH_ENDS),
        (["2021 March", "2021Apr"], MONTH_ENDS),
        (["2021Q1", "Q2 2021"], ["2021-03-31", "2021-06-30"]),
        (["99/03/15", "99/03/16"], ["1999-03-15", "1999-03-16"]),
        (["2021-W10", "2021-W11"], ["2021-03-12", "2021-03-19"]),
        (["2020", "2021"], ["2020-12-31", "2021-12-31"]),
        (["Dec-99", "Jan-00"], ["1999-12-31", "2000-01-31"]),
        (["Apr-53", "May-53"], ["1953-04-30", "1953-05-31"]),
        (["H31.4.30", "令和元年5月1日"], ["2019-04-30", "2019-05-01"]),
        (["12/03/2021", "15/03/2021"], ["2021-03-12", "2021-03-15"]),
    ],
)
def test_other_forms(read, cells, expected):
    assert days(read(table(*cells))) == expected


@pytest.mark.parametrize("frequency", ["B", "MS", "ME"])
def test_two_digit_years_first_are_never_read_as_days(read, frequency):
    dates = pd.date_range("2021-03-01", periods=40, freq=frequency)
    text = table(*dates.strftime("%y/%m/%d"))
    assert list(read(text, dayfirst=False).dates) == list(dates)
    try:
        assert list(read(text).dates) == list(dates)
    except td.ReadError as error:
        assert "give dayfirst" in str(error)


def test_two_readings_ask_for_dayfirst(read):
    cells = ["01/02/2021", "01/03/2021"]
    with pytest.raises(td.ReadError, match="2021-02-01 or 2021-01-02.*give dayfirst"):
        read(table(*cells))
    assert days(read(table(*cells), dayfirst=True)) == ["2021-02-01", "2021-03-01"]
    assert days(read(table(*cells), dayfirst=False)) == ["2021-01-02", "2021-01-03"]
    assert days(read(table(*cells, header="Date (dd/mm/yyyy)"))) == ["2021-02-01", "2021-03-01"]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["15/03/2021"], {"dayfirst": False}, "when read month first; check dayfirst"),
        (["15/03/2021", "16/03/2021", "03/17/2021"], {}, r"'03/17/2021' \(row 4, column 1\)"),
        (["2021-02-28", "2021-02-30"], {}, r"'2021-02-30' \(row 3, column 1\) is no date"),
        (["2021-03-1x", *DAYS], {}, "'2021-03-1x' in row 2, column 1 is not a date"),
        (["oops", *DAYS], {}, "'oops' in row 2"),
        ([DAYS[0], "", DAYS[1]], {}, "'' in row 3"),
        ([*DAYS, "2021-03"], {}, "'2021-03' in row 4"),
        ([*DAYS, "#VALUE!"], {}, "'#VALUE!' in row 4"),
        (["2021-11-03", "2021-12-03", "15/03/2021"], {}, "swaps some days and months"),
        (DAYS, {"dayfirst": "yes"}, "dayfirst must be True or False"),
    ],
)
def test_bad_dates(read, cells, options, message):
    with pytest.raises(td.ReadError, match=message):
        read(table(*cells), **options)


@pytest.mark.parametrize("march", ["", "2021-03-31,\n"])
def test_a_skipped_or_empty_month_is_a_missing_row(read, march):
    panel = read(f"date,1Y\n2020-12-31,\n2021-01-29,1\n2021-02-26,2\n{march}2021-04-30,4\n")
    dates = ["2021-01-29", "2021-02-26", *MONTH_ENDS]
    assert_holds(panel, "1Y", [[1], [2], [NAN], [4]], dates)


def test_a_skipped_week_is_a_missing_row(read):
    panel = read(table("2021-03-05", "2021-03-12", "2021-03-26"))
    assert days(panel)[2] == "2021-03-19"
    assert panel.yields.isnan().flatten().tolist() == [False, False, True, False]


def test_weekends_and_holidays_are_no_gaps(read):
    panel = read("date,1Y\n2021-03-31,1\n2021-04-01,2\n2021-04-02,ND\n2021-04-05,3\n2021-04-06,4")
    assert (panel.frequency, panel.yields.flatten().tolist()) == ("day", [1, 2, 3, 4])
    assert panel.notes == ("Left out 1 date (2021-04-02): no quotes.",)


def test_a_mistyped_year_that_adds_many_rows_is_a_doubt(read):
    with pytest.warns(td.DataWarning, match="skipped month"):
        read(table("2021-01", "2021-02", "2021-03", "2031-04"))


def test_repeated_dates(read):
    panel = read("date,1Y\n2021-03-15,1\n2021-03-16,2\n2021-03-15,1.0")
    assert_holds(panel, "1Y", [[1], [2]])
    assert "Merged 1 repeated date (2021-03-15)" in panel.summary()
    with pytest.raises(td.ReadError, match="'1.5' in row 2, column 2.*'3.5' in row 4, column 2"):
        read(table(*DAYS, DAYS[0]))
