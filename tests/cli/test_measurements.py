import pandas as pd

import torchdns as td
from tests.bonds import market, wandering
from tests.oracles import close
from torchdns.data import demo_surveys


def test_bonds_from_a_file_to_a_forecast(cli, tmp_path):
    quotes = market(wandering(40), noise=0.03, lag=2, coupons=1).drop(columns="dirty_price")
    quotes.replace({"B9": "=<b>x</b>"}).to_csv("prices.csv", index=False)
    options = "--bonds prices.csv --coupons 1 --settlement_days 2 --without B0 --shortest 3M"
    assert "of 11 bonds" in cli(f"fit {options} --maturities 1Y,2Y,5Y,10Y --out run").out
    result, curves = td.load("run"), td.read_yields("run/zero_curves.csv")
    close(curves.yields, result.curves([12, 24, 60, 120], "filtered"))
    assert "'=<b>x</b>" in set(pd.read_csv("run/bond_errors.csv")["bond"])
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "=&lt;b&gt;x" in page
    assert "rest on yields alone" in page
    for source in ("run", "run/zero_curves.csv"):
        assert "Expected yields" in cli(f"forecast {source}").out
    cli(f"train {options} --trainer.max_epochs 2 --no_report --out trained")
    assert abs(td.load("trained").log_likelihood - result.log_likelihood) < 0.01
    for wrong, message in [
        (f"{options} --model adaptive", "--bonds does not apply"),
        (f"{options} --resample month", "--resample is for yields"),
        ("--day_count act/360", "no use without --bonds"),
    ]:
        assert message in cli(f"fit {wrong}", ok=False).err


def test_surveys_reach_the_report(cli, yields_csv, tmp_path):
    demo_surveys(120).to_csv("surveys.csv")
    assert (
        "survey_noise_std[3M@5-7]"
        in cli("fit yields.csv --surveys surveys.csv --starts 1 --out run").out
    )
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "The surveys that anchor" in page
    assert "rest on yields alone" not in page
    cli("forecast run --data yields.csv --surveys surveys.csv")
    assert (
        "--surveys does not apply"
        in cli("fit yields.csv --surveys surveys.csv --model vasicek", ok=False).err
    )
