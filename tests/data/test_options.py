import warnings

import pytest
from jsonargparse import ArgumentParser

import torchdns as td
from tests.data.checks import assert_holds
from torchdns.cli.options.data import add_data_arguments, read_panel


def panel_for(*arguments):
    parser = ArgumentParser(exit_on_error=False)
    add_data_arguments(parser)
    return read_panel(parser.parse_args([str(argument) for argument in arguments]))


def test_the_command_line_reaches_the_reader(save):
    rows = "".join(f"0{d}/0{m}/2021,{d}00,{m}00,900\n" for m in (1, 2, 3, 4) for d in (1, 2))
    warnings.filterwarnings("ignore", "Added a missing row for each skipped day")
    panel = panel_for(
        save(f"date,1,2,3\n{rows}"),
        *["--dayfirst", "true", "--yield_unit", "bp", "--maturity_unit", "years"],
        *["--start", "2021-02", "--end", "2021-03", "--maturities", "1Y,24"],
        *["--resample", "month", "--resample_how", "mean"],
    )
    assert_holds(panel, "1Y 2Y", [[1.5, 2], [1.5, 3]], ["2021-02-02", "2021-03-02"])


def test_dayfirst_reaches_the_covariates(save):
    path = save("date,CPI\n01/01/1994,1\n01/02/1994,2")
    panel = panel_for("--covariates", path, "--dayfirst", "true", "--end", "1994-02")
    assert panel.covariates.tolist() == [[1], [2]]


def test_a_file_option_without_a_file():
    with pytest.raises(td.InputError, match="--sheet has no use without DATA"):
        panel_for("--sheet", "spot")
