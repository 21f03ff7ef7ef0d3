from pathlib import Path

import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("yields_csv")


@pytest.fixture(autouse=True)
def book(cli):
    Path("book.csv").write_text(
        "name,date,amount\n=1+1,2010-06-30,500\n<i>owed</i>,2040-06-30,-900\n"
    )


def test_from_a_file_to_a_page(cli):
    said = cli("risk yields.csv --cash_flows book.csv --paths 2000 --out lines.csv").out
    for text in ("Value at risk", "level up", "Smith-Wilson", "Wrote risk.html"):
        assert text in said
    page, lines = Path("risk.html").read_text(encoding="utf-8"), pd.read_csv("lines.csv")
    assert ("&lt;i&gt;owed" in page, "<i>" in page, page.count("<img")) == (True, False, 4)
    assert lines["name"][0] == "'=1+1"
    assert f"{lines['value'].sum():,.2f}" in said


def test_from_a_run_of_the_insurers_model(cli):
    Path("risk.html").write_text("mine")
    assert "324 weekly dates" in cli("fit --config insurers --no_report --out run").out
    said = cli(
        "risk run --cash_flows book.csv --horizon 1Y --level 0.995 --ultimate 3.3 --last 30Y"
    ).out
    result = td.load("run")
    risk = result.risk("book.csv", 52, 0.995, ultimate=3.3)
    figures = {
        line[:18].strip(): line[18:].split()[0].replace(",", "")
        for line in said.splitlines()
        if line[18:].split()
    }
    close(float(figures["Value at risk"]), risk.value_at_risk, 1e-2)
    close(
        float(figures["combined"]),
        td.insurers_charge(risk.losses_under(result.stress_scenarios(last=360))),
        1e-2,
    )
    assert (Path("risk.html").read_text(), Path("risk-2.html").exists()) == ("mine", True)


def test_mistakes_are_one_line(cli):
    Path("old.csv").write_text("date,amount\n1999-01-01,1\n")
    for options, message in [
        ("", "cash_flows"),
        ("--cash_flows old.csv", "row 2 is in the past: today is 2003-12-31"),
        ("--cash_flows book.csv --book.colour red", "--book='colour' is not known"),
        ("--cash_flows book.csv --ultimate 3.25 --last_liquid 20", "write 20Y for years"),
    ]:
        assert message in cli(f"risk yields.csv {options}", ok=False).err


def test_the_command_prints_what_python_gives(cli):
    cli("fit yields.csv --method two-step --no_report --out run")
    said = cli(
        "risk run --cash_flows book.csv --paths 2000 --key_rates 2Y,10Y 30Y --ultimate 3.25 "
        "--last_liquid 10Y --standard ics"
    ).out
    options = {"key_rates": ["2Y", "10Y", "30Y"], "ultimate": 3.25, "last_liquid": "10Y"}
    assert td.load("run").risk("book.csv", paths=2000, standard="ics", **options).summary() in said
    page = Path("risk.html").read_text(encoding="utf-8")
    assert ("The ICS charges" in page, "need not agree" in page, "steepener" in page) == (1, 1, 0)


def test_bonds_in_one_file_and_liabilities_in_another(cli):
    Path("held.csv").write_text("years,coupon,amount\n1,0,100\n")
    Path("owed.csv").write_text("years,amount\n2,70\n")
    cli("fit yields.csv --method two-step --no_report --out run")
    cli(
        "risk run --cash_flows held.csv owed.csv --paths 1000 --standard none --out lines.csv "
        "--book.columns owed.csv:amount=liabilities,held.csv:amount=nominal"
    )
    values = [td.load("run").risk(one, paths=1000).value for one in ({12: 100}, {24: -70})]
    close(pd.read_csv("lines.csv")["value"][:2], values)


def test_a_books_options_from_flags_and_from_a_config(cli):
    Path("held.csv").write_text("years,coupon,nominal,side,x\n1,0.04,100,Y,7\n1,0,50,N,7\n")
    Path("book.yaml").write_text(
        "book:\n  coupon_unit: decimal\n  sides: {Y: 1, N: -1}\n  columns: {x: ignore}\n"
    )
    cli("fit yields.csv --method two-step --no_report --out run")
    flags = "--book.coupon_unit decimal --book.sides Y=1,N=-1 --book.columns x=ignore"
    for options in (flags, "--config book.yaml"):
        cli(f"risk run --cash_flows held.csv --paths 1000 --overwrite --out lines.csv {options}")
        close(pd.read_csv("lines.csv")["amount"], [2, 102, -50])
