import warnings
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.oracles import close


def answers(panel):
    return pd.DataFrame(panel.surveys, panel.dates, panel.survey_names).dropna(how="all")


@given(
    st.sampled_from(["ME", "BME", "MS", "W-FRI", "B"]),
    st.lists(st.integers(-60, 400), min_size=1, unique=True),
)
def test_a_survey_is_never_used_before_its_date(step, days):
    dates = pd.date_range("2020-01-01", "2020-12-31", freq=step)
    panel = td.YieldPanel(np.full((len(dates), 1), 100.0), [3], dates)
    published = pd.Timestamp("2020-01-01") + pd.to_timedelta(days := [*{*days, 100}], "D")
    with warnings.catch_warnings():
        # These answers stand for their own dates, so they are wild.
        warnings.filterwarnings("ignore", ".*is far from its other values")
        both = panel.with_surveys(pd.DataFrame({"3M@12": np.array(days) + 100.0}, published))
    for own in (both, both.resample("quarter", "mean"), both[:5].extended(both[3:])):
        used = answers(own)["3M@12"]
        late = used.index - pd.Timestamp("2020-01-01") - pd.to_timedelta(used.to_numpy() - 100, "D")
        assert len(used)
        assert (late >= pd.Timedelta(0)).all()
        assert (late.days <= 366 * own.dt + 3).all()


def test_the_philadelphia_feds_layout(tmp_path):
    book = openpyxl.Workbook()
    sheets = {
        "NGDP": [["YEAR", "QUARTER", "NGDP1"], [2021, 1, 9.0]],
        "TBILL": [
            ["YEAR", "QUARTER", "TBILL3", "TBILL4", "TBILL6"],
            [2020, 4, "#N/A", "#N/A", "#N/A"],
            [2021, 1, 9, 4, 5],
            [2021, 2, 9, 2, 3],
        ],
        "BILL10": [["YEAR", "QUARTER", "BILL10"], [2021, 1, 6], [2021, 2, "#N/A"]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "spf.xlsx")
    dates = pd.bdate_range("2021-01-04", "2021-06-30")
    both = td.YieldPanel(np.full((len(dates), 1), 3.0), [3], dates).with_surveys(
        tmp_path / "spf.xlsx"
    )
    assert both.survey_names == ("3M@5-7", "3M@11-13", "3M@1-120")
    assert list(answers(both).index.astype(str)) == ["2021-02-26", "2021-05-28"]
    close(
        answers(both), -36500 / 91 * np.log(1 - np.array([[4, 5, 6], [2, 3, np.nan]]) * 91 / 36000)
    )


def test_the_published_workbook_gives_the_derived_file(shared, us):
    one, other = (
        us.with_surveys(shared / "fed" / name)
        for name in ("spf_mean_level.xlsx", "spf_surveys.csv")
    )
    np.testing.assert_allclose(answers(one), answers(other), atol=1e-6)


def test_bad_surveys_are_named(small_panel, save):
    def read(header, row):
        return small_panel.with_surveys(save(f"date,{header}\n{row}\n"))

    assert read("3 months @ 6,10y@1-12", "1995-02-15,4,5").survey_names == ("3M@6", "10Y@1-12")
    for header, row, message in [
        ("TBILL", "1995-02-15,4", "'TBILL' names no survey"),
        ("3M@7-5", "1995-02-15,4", "names no survey"),
        ("1Y@6,12M@6", "1995-02-15,4,4", "repeated"),
        ("3M@6", "1985-02-15,4", "surveys run from 1985-02-15"),
        ("3M@6,3M@9", "1995-02-15,4,four\n1995-05-15,4,4", "row 2, column 3"),
    ]:
        with pytest.raises(td.InputError, match=message):
            read(header, row)
    with pytest.warns(td.DataWarning, match="give it in percent"):
        read("3M@6", "1995-02-15,0.04")


def test_sources_add_up(small_panel):
    surveys = td.data.demo_surveys(120)
    whole = small_panel.with_surveys(surveys)
    parts = [surveys.iloc[:25, :1], surveys.iloc[:, 1:], surveys.iloc[20:, :1]]
    with warnings.catch_warnings(action="error"):
        at_once = small_panel.with_surveys(parts)
        in_turn = small_panel.with_surveys(parts[0]).with_surveys(parts[1]).with_surveys(parts[2])
    for panel in (at_once, in_turn):
        pd.testing.assert_frame_equal(answers(panel), answers(whole))
    with pytest.warns(td.DataWarning, match="3M@5-7 had other values on 2 dates, first 1994-02-28"):
        revised = whole.with_surveys(surveys.iloc[:2, :1] + 0.1)
    close((answers(revised) - answers(whole)).sum(), [0.2, 0, 0])
    with pytest.raises(td.InputError, match="empty list"):
        whole.with_surveys([])


@pytest.mark.parametrize(
    ("row", "slip"), [*product([0, 17], [100, 10, 0.01, -1]), (-1, 100), (-1, 10)]
)
def test_a_wild_cell_is_named(small_panel, slip, row):
    surveys = td.data.demo_surveys(120)
    surveys.iloc[row, 2] *= slip
    cell = rf"3M@1-120 is far .* on {surveys.index[row]:%Y-%m-%d} \({surveys.iloc[row, 2]:g}\);"
    with pytest.warns(td.DataWarning, match=cell) as said:
        both = small_panel.with_surveys(surveys)
    assert len(said) == len(both.doubts) == 1


def test_a_run_of_wild_cells_is_named(small_panel):
    surveys = td.data.demo_surveys(120)
    surveys.iloc[-5:, 0] *= 100
    with pytest.warns(td.DataWarning, match=f"3M@5-7 is far .* on {surveys.index[-5]:%Y-%m-%d}"):
        small_panel.with_surveys(surveys)
