import numpy as np
import pandas as pd
import pytest

import torchdns as td
from torchdns.data.reader import months_of_columns

LABELS = ["1Y", "2Y", "5Y", "10Y"]


def curves(dates, level=4.0, seed=0):
    moves = np.random.default_rng(seed).normal(0, 0.02, (len(dates), 1)).cumsum(0)
    values = (level + moves + [0, 0.2, 0.5, 0.7]).round(4)
    return pd.DataFrame(values, pd.DatetimeIndex(dates, name="date"), LABELS)


def assert_is(panel, frame):
    assert list(panel.dates) == list(frame.index)
    assert panel.labels == LABELS
    np.testing.assert_array_equal(panel.yields.numpy(), frame)


DAYS = pd.bdate_range("2019-10-01", "2021-02-10")
MONTHS = pd.date_range("2019-03", periods=24, freq="ME")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("dates", "forms", "names"),
    [
        (DAYS, ["%Y", "%b", "%d"], ["", "", ""]),
        (DAYS, ["%Y", "%m", "%d"], ["", "", ""]),
        (DAYS, ["%Y", "%m", "%d"], ["Year", "Month", "Day"]),
        (DAYS, ["%Y", "%B", "%d"], ["End of period", "", ""]),
        (MONTHS, ["%Y", "%b"], ["", ""]),
        (MONTHS, ["%Y", "%m"], ["Year", "Month"]),
    ],
)
def test_years_and_months_written_once(read, dates, forms, names, step):
    frame = curves(dates)
    lines, before = [",".join(names + LABELS)], [""] * len(forms)
    for day, row in frame[::step].iterrows():
        parts = [day.strftime(form) for form in forms]
        shown = [new if new != old else "" for new, old in zip(parts, before, strict=True)]
        lines.append(",".join([*shown[:-1], parts[-1], *map(str, row)]))
        before = parts
    assert_is(read("\n".join(lines)), frame)
    title = "Mar 2019 to Feb 2021, revised Mar 2021\n\n"
    assert_is(read(title + "\n".join(lines).replace(",", "\t")), frame)


def test_years_in_rows_of_their_own(read):
    panel = read("Year,Month,1Y\n2019,,\n,Nov,1\n,Dec,2\n2020,,\n,Jan,3\n")
    assert list(panel.dates) == list(pd.date_range("2019-11", periods=3, freq="ME"))


def test_maturities_beside_years_are_no_months(read):
    assert read("Year,Tenor,Yield\n2019,M3,1\n2019,M6,2\n2020,M3,1\n2020,M6,2").labels == [
        "3M",
        "6M",
    ]


def test_a_year_that_was_forgotten_is_refused(read):
    with pytest.raises(td.ReadError, match="out of order"):
        read("Year,Month,1Y\n2019,Nov,1\n,Dec,2\n,Jan,3\n")


def stacked(**frames):
    return pd.concat(frames, names=["Currency"]).reset_index()


@pytest.mark.parametrize("shape", ["blocks", "by date", "named once"])
def test_stacked_curves(read, shape):
    wanted = curves(MONTHS[3:], 2)
    frame = stacked(AUD=curves(MONTHS), DKK=wanted, SEK=curves(MONTHS, 3))
    if shape == "by date":
        frame = frame.sort_values("date")
    if shape == "named once":
        frame.loc[frame["Currency"].duplicated(), "Currency"] = ""
    text = frame.to_csv(index=False)
    assert_is(read(text, series="dkk"), wanted)
    assert_is(read(text, series="DKK", columns={label: label for label in LABELS}), wanted)
    for series in (None, "NOK"):
        with pytest.raises(td.ReadError, match="'Currency' has 'AUD', 'DKK', 'SEK'"):
            read(text, series=series)


def test_curves_stacked_by_two_columns():
    swaps = stacked(AUD=curves(MONTHS, 5), DKK=curves(MONTHS, 2)).assign(Type="swap")
    bonds = stacked(AUD=curves(MONTHS), DKK=curves(MONTHS, 3)).assign(Type="bond")
    frame = pd.concat([swaps, bonds], ignore_index=True)
    assert_is(td.read_yields(frame, series="DKK, swap"), curves(MONTHS, 2))
    with pytest.raises(td.ReadError, match="'Type' has"):
        td.read_yields(frame, series="DKK")


def test_stacked_curves_that_share_no_date_are_a_doubt():
    with pytest.warns(td.DataWarning, match="'AUD', 'DKK', but all rows were read as one curve"):
        td.read_yields(stacked(AUD=curves(MONTHS[:12]), DKK=curves(MONTHS[12:])))


def workbook(path, sheets):
    with pd.ExcelWriter(path) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)
    return path


def test_the_name_that_an_error_offers_reads_the_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", {"near": curves(MONTHS), "b.  far": curves(MONTHS, 2)})
    with pytest.raises(td.ReadError, match="'near', 'b.  far'"):
        td.read_yields(path)
    for name in ("b.  far", "b. far"):
        assert_is(td.read_yields(path, sheet=name), curves(MONTHS, 2))


def test_quoted_dates_count_as_dates_and_an_error_names_its_sheet(tmp_path):
    frame, scratch = curves(MONTHS), curves(MONTHS)[["1Y"]].set_axis(["x"], axis=1)
    sheets = {"data": frame.set_axis(MONTHS.strftime("'%d.%m.%Y'")), "scratch": scratch}
    path = workbook(tmp_path / "a.xlsx", sheets)
    with pytest.raises(td.ReadError, match="give sheet, one of 'data', 'scratch'"):
        td.read_yields(path)
    with pytest.raises(td.ReadError, match=r"a.xlsx \[scratch\]: no maturity"):
        td.read_yields(path, sheet="scratch")
    assert_is(td.read_yields(path, sheet="data"), frame)


def long_table(name, terms):
    frames = {f"Land {n}": curves(MONTHS, 2 + n / 100, n).round(2) for n in range(12)}
    rows = pd.concat(frames, names=["Country"]).set_axis(terms, axis=1).rename_axis(columns=name)
    return rows.stack().rename("Yield").reset_index(), frames["Land 3"]


@pytest.mark.parametrize(
    ("name", "size"),
    [("TermMonths", 12), ("TERMMONTHS", 12), ("maturity_years", 1), ("YearsToMaturity", 1)],
)
def test_a_unit_inside_the_name_of_a_column(name, size):
    frame, expected = long_table(name, [size * years for years in (1, 2, 5, 10)])
    assert_is(td.read_yields(frame, series="Land 3"), expected)


def test_yields_are_not_offered_as_codes():
    frame, _ = long_table("Code", ["a", "b", "c", "d"])
    with pytest.raises(td.ReadError, match=r"columns=\{'(a|Land 0)'"):
        td.read_yields(frame)


@pytest.mark.parametrize("factor", [0.1, 10, 0.01])
def test_a_change_of_unit_is_named_and_no_cell_blamed(factor):
    frame = curves(DAYS)
    frame.iloc[300:, :2] *= factor
    frame.iloc[302:, 2:] *= factor
    frame.iloc[320, 1] /= factor
    with pytest.warns(td.DataWarning) as caught:
        panel = td.read_yields(frame, drop_outliers=True, yield_unit="percent")
    assert [f"(1Y on {DAYS[300]:%Y-%m-%d}" in str(one.message) for one in caught] == [True]
    assert not panel.yields.isnan().any()


@pytest.mark.parametrize("columns", [[2, 3], [0, 1, 2], [0, 1, 2, 3]])
@pytest.mark.parametrize("row", [0, 100, -1])
def test_prices_at_neighbouring_maturities_are_all_dropped(columns, row):
    frame, expected = curves(DAYS), curves(DAYS)
    frame.iloc[row, columns] = [101.0, 99.5, 103.0, 78.0][: len(columns)]
    expected.iloc[row, columns] = np.nan
    assert_is(td.read_yields(frame, drop_outliers=True), expected)


def test_the_maturities_of_a_frames_columns():
    assert months_of_columns([30, 1, 5, 10]) == [360, 12, 60, 120]
    assert months_of_columns([3, 6, 12, 24, 120]) == [3, 6, 12, 24, 120]
    assert months_of_columns(["3M", "10Y"]) == [3, 120]
    for columns, message in (([1, 2, 5, 10], "have no unit"), (["3M", "cpi"], "'cpi'")):
        with pytest.raises(td.ReadError, match=message):
            months_of_columns(columns)
