import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close


def test_a_file_is_forecast_by_the_adaptive_model(cli, small_panel, tmp_path):
    frame = 100 * small_panel.to_frame()
    frame.iloc[:, :3].to_csv("short.csv")
    frame.iloc[:, 3:].to_csv("long.csv")
    done = cli("forecast short.csv long.csv --yield_unit bp --end 2002 --horizon 3 --out f.csv")
    assert all(text in done.out for text in ("AdaptiveNelsonSiegel", "Last quotes", "90% interv"))
    result = td.fit(td.AdaptiveNelsonSiegel(small_panel.maturities), small_panel[:108])
    close(pd.read_csv("f.csv", index_col=[0, 1]), result.forecast_distribution(3).to_frame(), 1e-6)
    assert {path.name for path in tmp_path.iterdir()} == {"short.csv", "long.csv", "f.csv"}


def test_a_file_takes_scenarios_and_gives_paths(cli, yields_csv):
    assert "2.000" in cli("forecast yields.csv --given 3M@6=2 --maturities 3M,4Y").out
    assert "drift" in cli("simulate yields.csv --paths 50").out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forecast yields.csv --end 1994-06", "at least 12 dates"),
        ("forecast yields.csv --data yields.csv", "--data goes with a run folder"),
        ("forecast . yields.csv", "give newer yields after --data"),
        ("forecast nothing.csv", "no such file"),
        ("backtest yields.csv --method none --starts 2", "starts has no use"),
    ],
)
def test_refusals(cli, yields_csv, command, message):
    assert message in cli(command, ok=False).err


def test_a_backtest_writes_a_page_in_which_names_stay_text(cli, yields_csv, tmp_path):
    yields_csv.rename("<b>.csv")
    done = cli("backtest <b>.csv --model adaptive --method none --start 2002 --out run")
    assert "crps_ratio" in done.out
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.count("<img") == 3
    assert "&lt;b&gt;.csv" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("forecast --coverage 90", "--coverage must lie between 0 and 1"),
        ("forecast --model dns", "takes no --model: run torchdns fit"),
        ("report yields.csv", "give the folder of a run"),
        ("fit --model.quotes par --coupons 1", "--model.coupons"),
        ("train --validation 2010", "written as 2010-01"),
    ],
)
def test_a_likely_mistake_gets_the_way_out(cli, yields_csv, command, advice):
    assert advice in cli(command, ok=False).err


def test_a_long_forecast_prints_a_few_dates_and_writes_a_page(cli, yields_csv, tmp_path):
    yields_csv.rename("<b>.csv")
    command = "forecast <b>.csv --horizon 10Y --given 3M@1Y=2 --maturities 3M,4Y --report f.html"
    done = cli(command, "--out", "f.csv")
    assert "8 of 120 dates are shown" in done.out
    assert done.out.count("2008-12-31") == done.out.count("2013-12-31") == 4
    table = pd.read_csv("f.csv", index_col=[0, 1])
    assert len(table) == 240
    assert table["median"]["2004-12-31", "3M"] == pytest.approx(2)
    page = (tmp_path / "f.html").read_text()
    assert all(text in page for text in ("<img", "&lt;b&gt;.csv", "3M@1Y=2", "4Y", "2013-12-31"))
    assert "<b>" not in page
    assert "already exists" in cli(command, ok=False).err


def test_the_floor_is_chosen_on_the_command_line(cli, yields_csv):
    assert "Medians" in cli("forecast yields.csv --horizon 5Y").out
    assert "Medians" not in cli("forecast yields.csv --horizon 5Y --lower_bound none").out
    off = "--model.lower_bound none --model.largest_move none"
    cli(f"fit yields.csv --model adaptive {off} --no_report --out a")
    cli("fit --config a/config.yaml --model.smoothness 0.5 --out b")
    model = td.load("b").model
    assert (model.lower_bound, model.largest_move, model.smoothness) == (None, None, 0.5)
    assert "keeps its own bound" in cli("forecast a --lower_bound 0", ok=False).err
