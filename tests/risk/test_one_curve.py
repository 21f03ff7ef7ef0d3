"""One curve serves a result throughout, and none has a negative discount factor."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdns as td
from tests.oracles import close
from tests.risk.cases import ending_at, on_curve, unfitted
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import as_sample

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
MONTHS = [3, 12, 24, 60, 120, 240, 360]


def par_bond(months, rate, coupons):
    days = np.arange(months, 0, -12 / coupons)
    return td.CashFlows(days, rate * np.minimum(days / 12, 1 / coupons) + 100 * (days == months))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_bootstrapped", [False, True])
def test_every_quoted_par_bond_is_worth_par(seed, is_bootstrapped):
    rng, coupons = np.random.default_rng(seed), 1 + seed % 2
    months = [3, 12, 27, 60, 120, 240, 360][seed // 2 :]
    quotes = rng.uniform(-1, 6) + np.sort(rng.uniform(0, 2, len(months)))
    panel = ending_at(months, quotes, kind="par")
    model = td.DynamicNelsonSiegel(months, quotes="par", coupons=coupons)
    if is_bootstrapped:
        model, panel = td.DynamicNelsonSiegel(months), panel.to_zero(coupons)
    result = as_it_is(model, as_sample(model, panel))
    for curve in (result.zero_curve(), result.zero_curve(ultimate=4.0)):
        assert curve.maturities.tolist() == months
        bonds = [par_bond(*terms, coupons) for terms in zip(months, quotes, strict=True)]
        close([bond.value(curve) for bond in bonds], [100] * len(months), 1e-8)


@pytest.fixture(scope="module")
def bond_results():
    """One model of the same bonds, shown at different maturities."""
    rng, rows = np.random.default_rng(0), []
    for date in pd.date_range("2023-01-31", periods=8, freq="ME"):
        for year in (2024, 2026, 2029, 2034, 2045):
            rows.append(
                (date, f"{year}-05-15", 4.0, 100 - 0.4 * (year - 2023) + rng.normal(0, 0.3))
            )
    bonds = td.read_bonds(pd.DataFrame(rows, columns=["date", "maturity", "coupon", "clean_price"]))
    models = [td.DynamicNelsonSiegel(shown, noise="common") for shown in (MONTHS, [12, 24, 60, 84])]
    return [as_it_is(model, as_sample(model, bonds)) for model in models]


def test_a_fitted_bond_is_worth_its_fitted_price(bond_results):
    for result in bond_results:
        for bond in result.price(kind="filtered")[-5:].itertuples():
            held = pd.DataFrame({"maturity": [bond.maturity], "coupon": 4.0, "nominal": 100.0})
            close(result.risk(held, paths=1000).value, bond.price + bond.accrued)


@pytest.mark.parametrize("ultimate", [None, 3.5])
def test_no_figure_depends_on_the_maturities_shown(bond_results, ultimate):
    book = td.CashFlows([7, 100, 200, 500], [10, 20, 30, -50])
    options = {"paths": 1000, "key_rates": ["2Y", "10Y"], "ultimate": ultimate, "standard": "ics"}
    wide, narrow = (result.risk(book, **options) for result in bond_results)
    for name in ("value", "duration", "convexity", "key_rates", "factor_rates", "losses"):
        close(getattr(wide, name), getattr(narrow, name), 1e-8)
    close(wide.losses_under(wide.scenarios), narrow.losses_under(narrow.scenarios), 1e-8)
    assert ("the longest bond has 21.7 years" in wide.summary()) == (ultimate is None)
    ahead = bond_results[1].zero_curve(3, ultimate=ultimate).yields([30, 100, 200])
    close(ahead, bond_results[0].forecast(3, maturities=[30, 100, 200]).iloc[-1], 1e-3)


@pytest.mark.parametrize("ultimate", [None, 3.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_table_of_shifts_holds_at_each_of_its_maturities(seed, ultimate):
    rng = np.random.default_rng(seed)
    months = np.sort(rng.choice(np.arange(1.0, 720), 6, replace=False))
    shifts, book = pd.Series(rng.normal(0, 1, 6), months), td.CashFlows(months, rng.normal(0, 9, 6))
    result = on_curve(MONTHS, np.linspace(2, 4, 7), kind="par")
    risk = result.risk(book, paths=1000, ultimate=ultimate)
    close(risk.stressed(shifts).yields(months) - risk.curve.yields(months), shifts)
    expected = -np.expm1(-shifts.to_numpy() * months / 1200) @ risk.to_frame()["value"]
    close(risk.losses_under(pd.DataFrame({"some": shifts, "none": 0 * shifts})), [expected, 0])


def test_wild_curves_keep_their_discount_factors_above_0():
    today = td.ZeroCurve([12, 60, 84, 120], [10, 11.4, 12.2, 13], ultimate=4.5)
    moves = torch.from_numpy(np.random.default_rng(0).normal(0, 3, (500, 4))).requires_grad_()
    curves, months = today.with_rates(today.rates + moves), torch.arange(121.0, 1800, 40).double()
    at_todays_speed = curves.extension.discount_factors(months)
    discounts = (curves.yields(months) * months / -1200).exp()
    assert (at_todays_speed < 0).any(1).sum() > 50
    assert (discounts > 0).all()
    is_mild = curves.extension.forwards([120])[:, 0] < 15
    close(discounts[is_mild], at_todays_speed[is_mild], 1e-9)

    values = td.CashFlows(months, torch.ones_like(months)).value(curves), discounts.sum(1)
    close(*values)
    close(*(torch.autograd.grad(value.sum(), moves, retain_graph=True)[0] for value in values))
    with pytest.warns(td.DataWarning, match="negative discount factor"):
        td.smith_wilson(today.maturities, today.rates, 4.5, 720, 0.05 / 12)


def test_a_receivable_never_loses_all_its_value():
    panel = ending_at(MONTHS[:5], [9, 9.4, 10, 11.4, 13], size=4)
    result = unfitted(td.DynamicNelsonSiegel(panel.maturities), panel)
    risk = result.risk({480: 1000.0}, "1Y", paths=2000, ultimate=4.5)
    twist = pd.DataFrame({"twist": [0, 8.0]}, ["5Y", "10Y"])
    assert risk.losses.max() < risk.value
    assert 0 < risk.losses_under(twist)["twist"] < risk.value
