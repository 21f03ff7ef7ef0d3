import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.data.checks import NAN
from torchdns.data.reader import read_series

MONTHLY = pd.DataFrame({"CPI": [1.0, 2, 3]}, pd.date_range("1994-01-01", periods=3, freq="MS"))


@pytest.mark.parametrize(("lag", "expected"), [(0, [1, 2, 3, NAN]), (1, [NAN, 1, 2, 3])])
def test_the_first_of_a_month_meets_its_end(lag, expected):
    panel = td.demo_panel(4).with_covariates(MONTHLY, lag)
    assert panel.covariate_names == ("CPI",)
    np.testing.assert_array_equal(panel.covariates[:, 0], expected)
    np.testing.assert_array_equal(panel[1:].covariates[:, 0], expected[1:])
    assert panel.with_covariates(None).covariates is None


def test_each_day_meets_its_month():
    panel = td.YieldPanel(np.ones((4, 1)), [3], pd.bdate_range("1994-01-28", periods=4))
    assert panel.with_covariates(MONTHLY).covariates[:, 0].tolist() == [1, 1, 2, 2]


def test_each_month_meets_its_last_day():
    daily = pd.DataFrame({"x": np.arange(90.0)}, pd.date_range("1994-01-01", periods=90))
    assert td.demo_panel(3).with_covariates(daily).covariates[:, 0].tolist() == [30, 58, 89]


def test_no_shared_period_or_a_negative_lag():
    with pytest.raises(td.InputError, match="share no period"):
        td.demo_panel(12)[6:].with_covariates(MONTHLY)
    with pytest.raises(td.InputError, match="lag must be"):
        td.demo_panel(12).with_covariates(MONTHLY, -1)


def test_a_file_is_read_like_yields_but_never_rescaled(save):
    path = save("Macro\nDatum;BIP;M2 (bp);Notiz\n01.02.1994;1.250;0,02;x\n01.01.1994;1.234,5;.;\n")
    with pytest.raises(td.ReadError, match="give dayfirst"):
        read_series(path)
    panel = td.demo_panel(2).with_covariates(path, dayfirst=True)
    assert panel.covariate_names == ("BIP", "M2 (bp)")
    np.testing.assert_array_equal(panel.covariates, [[1234.5, NAN], [1250, 0.02]])


def test_a_frame_keeps_its_names_and_empty_rows():
    frame = pd.DataFrame({0: [1.0, NAN, 3], 1: [2.0, NAN, 4]}, MONTHLY.index)
    series = read_series(frame)
    assert list(series.columns) == ["0", "1"]
    np.testing.assert_array_equal(series, frame)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n2021-01,1\n2021-02,high", "'high' in row 3, column 2"),
        ("date,a,a\n2021-01,1,2", "a different name for each"),
        ("date,a\n2O21-01,1.5\n2021-02,2", "'2O21-01' in row 2"),
        ('date,a\n2021-01,"1,250"\n2021-02,"1,300"', "decimals or thousands"),
    ],
)
def test_bad_files(save, text, message):
    with pytest.raises(td.ReadError, match=message):
        read_series(save(text))
