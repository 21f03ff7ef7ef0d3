"""What is doubtful about the data reaches the result, its saved run and its report."""

import pickle

import numpy as np
import pytest

import torchdns as td
from torchdns.cli.main import main
from torchdns.estimation.sample import Sample, as_sample

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchdns.FitWarning"),
    pytest.mark.filterwarnings("ignore::torchdns.DataWarning"),
]
CELL = "5Y on 1995-09-30"


def slipped(dates=48):
    frame = td.demo_panel(dates).select(maturities=[3, 24, 60, 120]).to_frame()
    frame.loc["1995-09-30", "5Y"] *= 10
    return frame


def fit(panel):
    return td.fit(td.DynamicNelsonSiegel(panel.maturities), panel, "two-step")


def mentions(result):
    return sum(CELL in note for note in result.notes)


def test_from_the_file_to_the_run_folder(tmp_path):
    slipped().to_csv(tmp_path / "yields.csv")
    command = ["fit", str(tmp_path / "yields.csv"), "--method", "two-step", "--start", "1994-03"]
    assert main([*command, "--out", str(tmp_path / "run")]) == 0
    result = td.load(tmp_path / "run")
    assert mentions(result) == 1 and CELL in result.panel.doubts[0]
    page = (tmp_path / "run" / "report.html").read_text()
    assert any(CELL in line for line in page.splitlines() if 'class="warning"' in line)

    assert main([*command, "--drop_outliers", "--no_report", "--out", str(tmp_path / "b")]) == 0
    result = td.load(tmp_path / "b")
    assert mentions(result) == 0 and result.panel.yields.isnan().sum() == 1
    assert result.details["preparation"]["drop_outliers"]


def test_a_panel_that_was_never_read_is_judged_by_the_fit():
    frame = slipped()
    with pytest.warns(td.FitWarning, match=CELL):
        fit(td.YieldPanel(frame, [3, 24, 60, 120], frame.index))


def test_doubts_about_newer_data():
    result = fit(td.read_yields(slipped()[:"1995-06"]))
    assert (mentions(result), mentions(result.update(slipped()["1995-07":]))) == (0, 1)


def test_doubts_about_covariates(tmp_path):
    (tmp_path / "macro.csv").write_text("date,a,b\n1994-01-31,1,2\n1994-02-28,1")
    assert (
        "macro.csv: Fewer cells"
        in td.demo_panel(2).with_covariates(tmp_path / "macro.csv").doubts[0]
    )


def test_a_sample_pickled_with_weeks_in_months():
    panel = td.YieldPanel(np.ones((1, 3)), [0.2299795, 12, 60], ["2021-03-15"])
    state = {**vars(as_sample(td.DynamicNelsonSiegel(panel.maturities), panel))}
    old = Sample(**state | {"columns": ["0.2299795M", "1Y", "5Y"]})
    assert pickle.loads(pickle.dumps(old)).columns == ["1W", "1Y", "5Y"]
