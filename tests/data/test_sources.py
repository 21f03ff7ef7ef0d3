import gzip
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import torchdns as td
from tests.data.checks import DAYS, NAN, assert_holds, assert_same, days
from tests.data.writers import write_workbook
from torchdns.data.reader import limits

PLAIN = "date,1Y,2Y\n2021-03-15,1,2\n2021-03-16,3,4\n"
FIRST, SECOND = (datetime.fromisoformat(day) for day in DAYS)


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "Échéance,1 année,2 år"),
        ("cp1251", "Дата,1Y,2Y"),
        ("cp932", "基準日,1年,2年"),
        ("euc_jp", "基準日,1年,2年"),
        ("gbk", "日期,1年,2年"),
        ("cp949", "날짜,1년,2년"),
        ("utf-16-le", "date,1Y,2Y"),
    ],
)
def test_encodings(read, encoding, header):
    content = PLAIN.replace("date,1Y,2Y", header).encode(encoding)
    assert_holds(read(content), "1Y 2Y", [[1, 2], [3, 4]])


def test_an_aligned_table_shows_its_empty_cells_by_position(read):
    text = "date          1Y    2Y\n2021-03-15         2.5\n2021-03-16   3.5\n"
    assert_holds(read(text), "1Y 2Y", [[NAN, 2.5], [3.5, NAN]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("Try again later", "no line holds a date and numbers"),
        ("date,1Y,2Y\n", "found no dates"),
        ("date,1Y\n2021-03-15,€4", "row 2 holds '2021-03-15', '€4'"),
        ("date,GDP,CPI\n2021-03-15,1,2", r"no maturity is named in its header \('GDP', 'CPI'\)"),
        ("2021-03-15,1,2\n2021-03-16,1,2", "it has none"),
        ("<!DOCTYPE html><html>", "HTML"),
        (gzip.compress(PLAIN.encode(), mtime=0), "unpack it"),
        (bytes(range(9)) * 20, "not text"),
        (b"PK\x03\x04 and no more", "workbook is damaged"),
        (b"PAR1 and no more", "Parquet file is damaged"),
        (PLAIN + "2021-03-17,3,5,4,5", "row 4, column 4 lies beyond the header"),
        (PLAIN + '"note\n2021-03-17,3,4\n', "row 4 opens a quotation mark"),
        (PLAIN + "date,5Y,7Y\n2021-03-17,3,4", "row 4 starts a second table"),
        (PLAIN.replace(",", " ") + "2021-03-17 5", "row 4 has 2 cells where others have 3"),
        (PLAIN + "2021-03-17;3;4", "row 4, column 1 is a row of data with another separator"),
        (PLAIN.replace("1Y", "-1Y"), "'-1Y' is negative"),
        (",5Y,7Y\n" + PLAIN, "column 2 is headed both '1Y' and '5Y'"),
        (PLAIN.replace("1Y", "24M"), "two series for 2Y"),
        ("d,1Y,d,2Y\n2021-03-15,1,2021-03-15,2\n2021-03-16,1,,2", "row 3, column 3 is not a date"),
        ("date,term,yield\n2021-03-15,1Y,1\n2021-03-15,2Y,2\n2021-03-15,,3", "row 4, column 2"),
        ("date,term,yield\n2021-03-15,1Y,1\n2021-03-15,2Y,2\n2021-03-15,2Y,3", "other values"),
        ("term,2021-03-15,2021-03-16\n1Y,1,2\n2Y,3,oops", "'oops' in row 3, column 3"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(td.ReadError, match=f"^yields.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "2021-03-17,5", "Fewer cells than the header in 1 row, first in row 4"),
        ("date,1Y,note\n2021-03-15,1,25,\n2021-03-16,1.5,\n2021-03-17,1.5,", "More cells"),
        (PLAIN.replace("2Y", "2 Yeers"), "'2 Yeers' was not understood"),
        (PLAIN.replace("2Y", ",2Y"), "column 3 have no label"),
        (PLAIN + "Fees are in basis points", "give yield_unit"),
    ],
)
def test_doubts(read, content, message):
    with pytest.warns(td.DataWarning, match=message):
        read(content)


def test_what_is_no_file(tmp_path):
    for source, message in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "cannot be opened"),
        ([], "empty"),
        (np.ones((2, 2)), "got ndarray"),
    ]:
        with pytest.raises(td.ReadError, match=message):
            td.read_yields(source)


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
class TestWorkbooks:
    def test_a_percent_format_scales_and_a_quoted_sign_does_not(self, tmp_path, name):
        rows = [["date", "1Y", "2Y"], [FIRST, (0.0007, "0.00%"), (1.5, '0.00"%"')]]
        panel = td.read_yields(write_workbook(tmp_path / name, {"a": rows}))
        assert panel.yields.tolist() == [[0.07, 1.5]]

    def test_the_only_sheet_of_data_is_taken(self, tmp_path, name):
        sheets = {"notes": [["Invented"]], "spot": [[], [None, "date", "1Y"], [None, FIRST, 1.5]]}
        sheets["spot"].append([None, SECOND, 2])
        panel = td.read_yields(write_workbook(tmp_path / name, sheets))
        assert_holds(panel, "1Y", [[1.5], [2]])
        assert panel.notes == ("Read the sheet 'spot'.",)

    def test_several_sheets_of_data_ask_for_one(self, tmp_path, name):
        sheets = {f"{y}": [["date", "1Y"], [FIRST, y - 2019], [SECOND, 1]] for y in (2020, 2021)}
        path = write_workbook(tmp_path / name, sheets)
        for sheet in (None, "2022", 2):
            with pytest.raises(td.ReadError, match="sheet.*'2020', '2021'"):
                td.read_yields(path, sheet=sheet)
        for sheet in ("2021", 2021, 1, "1"):
            assert_holds(td.read_yields(path, sheet=sheet), "1Y", [[2], [1]])


class TestFrames:
    @pytest.mark.parametrize("frequency", ["B", "W", "ME", "YS", "h"])
    def test_a_round_trip_is_exact(self, frequency):
        yields = np.random.default_rng(0).uniform(-1, 9, (9, 5))
        yields[[0, 4, 8]] = yields[:, 2] = NAN
        dates = pd.date_range("2021-03-15 16:00", periods=9, freq=frequency)
        panel = td.YieldPanel(yields, [0, 1 / 3, 3, 12, 100.123456789], dates)
        assert_same(td.YieldPanel.from_frame(panel.to_frame()), panel)

    def test_indexes_and_labels(self):
        frame = pd.DataFrame([[1, 2, 3], [4, 5, 6]], pd.to_datetime(DAYS), [12, 24, 120])
        before = frame.copy()
        long = frame.rename_axis(index="date", columns="months").stack().to_frame("yield")
        for source in (
            frame,
            frame.tz_localize("Asia/Tokyo"),
            frame.to_period("D").astype("Float32"),
            frame.reset_index(),
            frame.set_axis([20210315, 20210316]),
            frame.set_axis(frame.index.date).astype(object),
            frame.T,
            frame.reset_index().melt("index"),
            frame.assign(tags=pd.array([[1], [2]], pd.ArrowDtype(pa.list_(pa.int8())))),
            pd.concat({"yield": frame}, axis=1),
            long,
            long.reset_index().iloc[::-1],
        ):
            assert_holds(td.YieldPanel.from_frame(source), "1Y 2Y 10Y", before.to_numpy())
        pd.testing.assert_frame_equal(frame, before)

    def test_monthly_periods_and_a_skipped_one(self):
        index = pd.PeriodIndex(["2021-01", "2021-02", "2021-04"], freq="M")
        panel = td.YieldPanel.from_frame(pd.DataFrame({"1Y": [1, 2, 4]}, index))
        assert days(panel) == ["2021-01-31", "2021-02-28", "2021-03-31", "2021-04-30"]

    def test_errors(self):
        frame = pd.DataFrame({1: [1, 2], 2: [3, np.inf]}, pd.to_datetime(DAYS))
        with pytest.raises(td.ReadError, match="give maturity_unit"):
            td.YieldPanel.from_frame(frame)
        with pytest.raises(td.ReadError, match=r"row 1, .*'2' on 2021-03-16\) is infinite"):
            td.YieldPanel.from_frame(frame, maturity_unit="years")


class TestJoins:
    def test_by_date_and_maturity(self, save):
        other = save("date;2Y;5Y\n16.03.2021;4;5\n17.03.2021;6;7", "other.csv")
        panel = td.read_yields([save(PLAIN), other])
        expected = [[1, 2, NAN], [3, 4, 5], [NAN, 6, 7]]
        assert_holds(panel, "1Y 2Y 5Y", expected, [*DAYS, "2021-03-17"])
        assert panel.name == "yields.csv, other.csv"
        assert panel.notes == ("other.csv: Dates were read day first.",)

    def test_a_conflict_names_both_files(self, save):
        other = save("date,2Y\n2021-03-16,4.01", "other.csv")
        with pytest.raises(td.ReadError, match="2Y on 2021-03-16: 4.0 in yields.csv and 4.01 in o"):
            td.read_yields([save(PLAIN), other])

    def test_dates_that_do_not_line_up_are_a_doubt(self):
        frames = [
            pd.DataFrame({label: 1.0}, pd.date_range("2021", periods=6, freq=frequency))
            for label, frequency in (("1Y", "MS"), ("2Y", "ME"))
        ]
        with pytest.warns(td.DataWarning) as caught:
            td.read_yields(frames)
        assert "do not line up" in str(caught[0].message)

    def test_real_and_nominal_files_are_a_doubt(self, save):
        with pytest.warns(td.DataWarning, match="tips.csv are labelled as real"):
            td.read_yields([save(PLAIN), save("date,DFII10\n2021-03-16,1", "tips.csv")])


class TestLimits:
    def test_file_size(self, tmp_path):
        with (tmp_path / "large.csv").open("wb") as file:
            file.truncate(200_000_001)
        with pytest.raises(td.ReadError, match="limit of 200 MB"):
            td.read_yields(tmp_path / "large.csv")

    def test_unpacked_size(self, tmp_path):
        with zipfile.ZipFile(tmp_path / "large.xlsx", "w") as archive:
            archive.writestr("xl/sharedStrings.xml", "")
            archive.filelist[0].file_size = 1_000_000_001
        with pytest.raises(td.ReadError, match="limit of 1 GB"):
            td.read_yields(tmp_path / "large.xlsx")

    def test_maturities(self, read):
        def wide(count):
            return f"date,{','.join(f'{m}M' for m in range(count))}\n{DAYS[0]}{',1' * count}"

        assert len(read(wide(1000)).labels) == 1000
        long = "date,term,yield\n" + "".join(f"{DAYS[0]},{m}M,1\n" for m in range(1001))
        for text in (wide(1001), long):
            with pytest.raises(td.ReadError, match="1,001 maturities are over the limit of 1,000"):
                read(text)

    def test_columns_of_anything(self, read):
        with pytest.raises(td.ReadError, match="20,001 series are over the limit"):
            read(f"date{',a' * 20_001}\n{DAYS[0]}{',1' * 20_001}")

    def test_cells_after_pivoting(self, read):
        dates = pd.date_range("1880", periods=50_001).strftime("%Y-%m-%d")
        rows = "".join(f"{day},{at % 1000}M,1\n" for at, day in enumerate(dates))
        with pytest.raises(td.ReadError, match="limit of 50 million cells"):
            read(f"date,term,yield\n{rows}")

    def test_cells_after_joining(self, save, monkeypatch):
        monkeypatch.setattr(limits, "CELLS", 8)
        other = save("date,5Y\n2021-03-17,4", "other.csv")
        with pytest.raises(td.ReadError, match="3 rows by 3 columns are over the limit"):
            td.read_yields([save(PLAIN), other])
