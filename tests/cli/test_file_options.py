"""Several survey files, and files that are what their names say."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close
from torchdns.cli.options.parsing import _with_surveys_joined


def test_several_survey_files_are_fitted_and_remembered(cli, yields_csv):
    surveys = td.data.demo_surveys(120)
    surveys.iloc[:, :1].to_csv("a.csv")
    surveys.iloc[:, 1:].to_csv("b.csv")
    quick = "--starts 1 --max_iterations 1"
    cli(f"fit yields.csv --surveys a.csv --surveys b.csv {quick} --out run")
    cli("fit --config run/config.yaml --out again")
    for run in ("run", "again"):
        assert td.load(run).panel.survey_names == tuple(surveys.columns)


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("y --surveys a b --end 2000", ["y", "--end", "2000", '--surveys=["a", "b"]']),
        ("--surveys=a,b y", ["y", '--surveys=["a", "b"]']),
        ("--surveys a y", ["--surveys", "a", "y"]),
    ],
)
def test_a_list_of_surveys_never_takes_in_the_yields(typed, read):
    assert _with_surveys_joined(typed.split()) == read


def test_tables_of_paths_hold_what_the_archive_holds(cli, yields_csv):
    for name in ("paths.npz", "paths.CSV", "paths.parquet"):
        cli(f"simulate yields.csv --paths 7 --horizon 3 --paths_out {name}")
    arrays = np.load("paths.npz")
    for table in (pd.read_csv("paths.CSV"), pd.read_parquet("paths.parquet")):
        assert list(table) == ["path", "date", *arrays["columns"], *arrays["factor_names"]]
        assert list(table["path"]) == list(np.repeat(range(1, 8), 3))
        assert list(table["date"].astype(str)) == 7 * list(arrays["dates"])
        both = np.concatenate([arrays["yields"], arrays["factors"]], -1)
        close(table.iloc[:, 2:], both.reshape(21, -1))


@pytest.mark.parametrize("option", ["--paths_out x.xlsx", "--paths_out x.npy", "--out x.parquet"])
def test_another_format_is_refused_before_any_work(cli, option):
    ran = cli(f"simulate no-such-file.csv {option}", ok=False)
    assert option.split()[0] in ran.err
    assert ".csv" in ran.err
    assert not ran.out
    assert not Path(option.split()[1]).exists()
