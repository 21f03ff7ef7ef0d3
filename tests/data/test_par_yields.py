import re
import warnings

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import torch

import torchdns as td
from tests.extended import nelson_siegel, par_yield
from tests.oracles import close
from torchdns.cli.main import main
from torchdns.data.par_yields import are_par


def panel_of(rows, months):
    return td.YieldPanel(rows, months, pd.date_range("2020-01", periods=len(rows), freq="ME"))


def zero(months):
    return nelson_siegel([3.0, -3.5, 2.0], months, 0.05)


@pytest.mark.parametrize("coupons", [1, 2])
def test_the_bootstrap_is_quantlibs(coupons):
    step = 12 // coupons
    months = list(range(step, 361, step))
    par = 3 - 3.4 * np.exp(-np.array(months) / 50) + 0.05 * np.sin(np.array(months) / 40)
    today, days = ql.Date(15, 1, 2020), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
    ends, price = [today + ql.Period(at, ql.Months) for at in months], ql.SimpleQuote(100.0)
    schedules = [ql.Schedule(today, end, ql.Period(step, ql.Months), *rules) for end in ends]
    bonds = [
        ql.FixedRateBondHelper(ql.QuoteHandle(price), 0, 100.0, own, [rate / 100], days, rules[1])
        for own, rate in zip(schedules, par, strict=True)
    ]
    curve = ql.PiecewiseLogLinearDiscount(today, bonds, days)
    expected = [100 * curve.zeroRate(end, days, ql.Continuous).rate() for end in ends]
    close(panel_of([par], months).to_zero(coupons).yields[0], expected, 1e-9)


def test_each_date_uses_its_own_quotes():
    months = np.array([0.0, 1.5, 3, 6, 9, 12, 20, 24, 36, 60, 84, 120])
    at = np.maximum(months, 1e-5)
    rows = np.tile([par_yield(zero, own, 2) for own in at], (4, 1))
    rows[1, [0, 6, 9]], rows[2], rows[3, :-1] = np.nan, np.nan, np.nan
    zeros = panel_of(rows, months).to_zero()
    assert re.search("wide gap.*on 1 of 4 dates.*below 10Y", zeros.doubts[0])
    found = zeros.yields
    assert torch.equal(found.isnan(), torch.tensor(rows).isnan())
    close(found[0, :4], zero(at[:4]), 1e-4)
    assert np.nanmax(np.abs(found[:2].numpy() - zero(at))) < 0.003
    close(found[3, -1], 200 * np.log1p(rows[3, -1] / 200))


@pytest.mark.parametrize("bad", [[1, 2, 60], [-250, 1, 1]])
def test_impossible_par_yields_are_named(bad):
    with pytest.raises(td.InputError, match="2020-02-29 are impossible.*discount factor"):
        panel_of([[1, 2, 3], bad], [6, 60, 120]).to_zero()


@pytest.mark.parametrize(
    ("header", "known"),
    [
        ("DGS1,DGS10", True),
        ("1Y par yield,10Y par yield", True),
        ("1-year constant maturity,10-year constant maturity", True),
        ("SVENPY01,SVENPY10", True),
        ("3 Mo,6 Mo,1 Yr,2 Yr,3 Yr,5 Yr,7 Yr,10 Yr", True),
        ("SVENY01,SVENY10", False),
        ("1Y zero constant maturity,10Y zero constant maturity", False),
        ("1 Yr,10 Yr", False),
    ],
)
def test_known_par_yields_get_a_note(header, known, tmp_path):
    row = ",".join(f"{2 + 0.1 * column:.1f}" for column in range(header.count(",") + 1))
    (tmp_path / "a.csv").write_text(f"date,{header}\n2020-01-31,{row}\n2020-02-29,{row}\n")
    panel = td.read_yields(tmp_path / "a.csv")
    assert ("quotes='par'" in panel.summary() and "to_zero()" in panel.summary()) == known
    warnings.filterwarnings("ignore", ".*labelled as zero")
    assert not are_par(panel.to_zero().notes)
    with pytest.raises(td.InputError, match="bootstrapped already"):
        panel.to_zero().to_zero()
    if known:
        with pytest.raises(td.InputError, match="need to_zero"):
            panel.to_zero().extended(panel)


@pytest.mark.parametrize(
    ("months", "gap"),
    [([3, 12, 24, 120], "between 2Y and 10Y"), ([6, 24, 60, 120, 360], "between 10Y and 30Y")],
)
def test_a_wide_gap_is_a_doubt(months, gap):
    zeros = panel_of([zero(np.array(months))] * 2, months).to_zero()
    assert f"on 2 of 2 dates, at most {gap}" in zeros.doubts[0]
    assert zeros.doubts[0] in zeros.notes


def test_a_gap_on_some_dates_names_the_first():
    months = np.array([6, 12, 24, 60, 120, 240, 360])
    rows = np.tile(zero(months), (4, 1))
    rows[1, -1] = np.nan
    assert not panel_of(rows, months).to_zero().doubts
    rows[2:, -2] = np.nan
    (doubt,) = panel_of(rows, months).to_zero().doubts
    assert re.search("on 2 of 4 dates.*first on 2020-03-31", doubt)


def test_a_run_bootstraps_newer_data_as_it_did_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = td.demo_panel(50)
    panel.to_frame().to_csv("par.csv")
    fit = "fit --to_zero par.csv --coupons 1 --maturities 3M,1Y,5Y,30Y --method two-step"
    assert main(f"{fit} --end 1996 --no_report --out run".split()) == 0
    assert main("forecast run --data par.csv --out ahead.csv".split()) == 0  # noqa: SIM905
    result, zeros = td.load("run"), panel.to_zero(1).select(maturities=[3, 12, 60, 360])
    close(result.panel.yields, zeros.select(end=1996).yields)
    close(pd.read_csv("ahead.csv")["mean"], result.update(zeros).forecast().to_numpy().ravel())


def test_the_feds_par_curves_give_its_zero_curves(shared):
    par, zeros = (td.read_yields(shared / f"fed/gsw_{kind}_1_30y.csv") for kind in ("par", "zero"))
    for years, limit in ((range(1, 31), 0.075), ((1, 2, 3, 5, 7, 10, 20, 30), 0.535)):
        months = [12 * year for year in years]
        found = par.select(maturities=months).to_zero().yields
        assert 100 * (found - zeros.select(maturities=months).yields).square().mean().sqrt() < limit
