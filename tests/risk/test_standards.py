"""The insurers' standards: their shocks, models, extrapolation and charges."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import torchdns as td
from tests.oracles import close
from tests.risk.cases import unfitted, wilson_discounts
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import as_sample
from torchdns.risk.standards import excess_volatility

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
YEARS, SPEEDS, MEAN = np.array([1, 5, 10, 20]), np.array([0.07, 0.31, 0.41]), [3.24, -1.82, -0.12]
REVERSION = [-14.01, -0.05, 4.48, 6.68]


def reference(noise=1e-6, last_move=0.0):
    root = np.array([[0.46, 0, 0], [-0.44, 0.28, 0], [0.07, -0.05, 0.98]])
    model = td.DynamicNelsonSiegel(12 * YEARS, "diagonal", noise="common").requires_grad_(False)
    sums = np.add.outer(SPEEDS, SPEEDS)
    model.shock_cov = root @ root.T * -np.expm1(-sums / 52) / sums
    model.transition, model.decay = scipy.linalg.expm(-np.diag(SPEEDS) / 52), 0.44 / 12
    model.mean, model.noise_std = MEAN, noise
    yields = model.yields([[1.94, -0.67, -0.48]] * 9)
    yields[:-1] -= last_move
    dates = pd.date_range("2020-01-03", periods=9, freq="7D")
    return as_it_is(model, as_sample(model, td.YieldPanel(yields, model.maturities, dates)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {},
            {
                "level up": [45.87, 96.19, 104.55, 104.78],
                "steepener": [-13.40, -21.28, 0.54, 22.91],
            },
        ),
        ({"standard": "ics"}, {"level up": [36.38, 79.08, 95.63, 104.99]}),
        ({"standard": "ics", "last": "30Y"}, {"level up": [37.02, 79.23, 95.69, 105.04]}),
    ],
)
def test_the_shocks_have_the_reference_values(options, expected):
    shifts, opposite = 100 * reference().stress_scenarios(**options), ["level down", "flattener"]
    assert len(shifts.columns) == 1 + 2 * len(expected)
    np.testing.assert_allclose(shifts["mean reversion"], REVERSION, rtol=0, atol=0.01)
    for (name, figures), other in zip(expected.items(), opposite, strict=False):
        np.testing.assert_allclose(shifts[name], figures, rtol=0, atol=0.01)
        close(shifts[other], -shifts[name])


def test_the_twist_sums_to_0_and_the_ics_starts_from_the_last_curve_alone():
    close(reference().stress_scenarios(range(12, 121, 12), "10Y")["steepener"].sum(), 0)
    lagging = reference(noise=0.5, last_move=1.0)
    korean, global_ = (lagging.stress_scenarios(standard=name) for name in ("k-ics", "ics"))
    np.testing.assert_allclose(100 * global_["mean reversion"], REVERSION, rtol=0, atol=0.01)
    assert (100 * korean["mean reversion"] - REVERSION).min() > 3


def test_the_charges():
    names = ["mean reversion", "level up", "level down", "steepener", "flattener"]
    five = pd.Series([1.0, -9, 3, 4, -5], names)
    assert (td.insurers_charge(five), td.insurers_charge(five[:3])) == (6, 4)
    assert td.insurers_charge(pd.Series([5.0, -2, -3], names[:3]), "ics") == 3
    assert td.insurers_charge(pd.Series([-5.0, 2, -3], names[:3])) == 0
    for losses, standard, message in [
        (five[:4], None, "needs the loss under 'flattener'"),
        (five, "ics", "another standard's scenarios"),
        (five, "solvency", "choose from 'k-ics', 'ics'"),
    ]:
        with pytest.raises(td.InputError, match=message):
            td.insurers_charge(losses, standard)


@pytest.mark.parametrize(
    ("standard", "ultimate", "move", "basis_points"),
    [
        ("k-ics", 4.0, 0.15, 1),
        ("k-ics", 1.2, 0.15, 1),
        ("ics", 4.0, 0.15, 0.1),
        ("ics", 1.2, 0.12, 0.1),
    ],
)
def test_losses_move_the_ultimate_rate_and_solve_for_the_speed(
    standard, ultimate, move, basis_points
):
    result = reference()
    rates, shifts = result.panel.yields[-1].numpy(), result.stress_scenarios(standard=standard)

    def owed(shift, ultimate):
        return (
            100 * wilson_discounts(YEARS, rates + shift, ultimate, [35, 70], 60, basis_points).sum()
        )

    moves = {"level up": move, "level down": -move}
    expected = [
        owed(shifts[name].to_numpy(), ultimate + moves.get(name, 0)) - owed(0, ultimate)
        for name in shifts
    ]
    options = {"cash_flows": {420: -100, 840: -100}, "paths": 1000, "ultimate": ultimate}
    plain, whole = result.risk(**options), result.risk(**options, standard=standard)
    from_a_file = pd.read_csv(io.StringIO(shifts.to_csv()), index_col=0)
    for risk, table in [(plain, shifts), (plain, from_a_file), (whole, whole.scenarios)]:
        close(risk.losses_under(table), expected, 1e-6)
    close(whole.value, -owed(0, ultimate), 1e-6)
    close(
        whole.value - whole.cash_flows.value(whole.stressed(shifts["level up"])), expected[1], 1e-6
    )
    assert f"move the ultimate rate, by {100 * move:.0f} bp" in " ".join(whole.summary().split())


def test_a_model_without_scenarios_gets_the_standards():
    panel = td.demo_panel(276).select("2007")
    result = unfitted(td.Vasicek(panel.maturities), panel)
    data = panel.select("2010", maturities="1Y 2Y 3Y 5Y 7Y 10Y 20Y".split())  # noqa: SIM905
    model = td.DynamicNelsonSiegel(data.maturities, "diagonal", noise="common", lowest_root=0)
    expected = td.fit(model, data).stress_scenarios(panel.labels, standard="ics")
    close(result.stress_scenarios(standard="ics"), expected, 1e-6)
    source = result.stress_scenarios().attrs["source"]
    assert source.startswith("ArbitrageFreeNelsonSiegel on 84 monthly dates from 2010-01-31 (3M")
    assert source.endswith("10Y 20Y), with a last term of 20 years")
    assert "not the standard's model" in reference().stress_scenarios().attrs["source"]


def test_the_summary_says_if_extrapolation_starts_after_the_last_term():
    options = {"paths": 1000, "ultimate": 3.25, "standard": "ics", "last": "10Y"}
    for last_liquid, is_said in [(None, True), ("10Y", False)]:
        summary = reference().risk({420: -1}, last_liquid=last_liquid, **options).summary()
        assert ("are extrapolated from 20 years" in " ".join(summary.split())) == is_said


def test_data_that_give_no_scenarios_leave_a_note():
    panel = td.demo_panel(30).select(maturities=["3M", "1Y"])
    result = unfitted(td.Vasicek(panel.maturities), panel)
    risk = result.risk({6: 1}, paths=1000, standard="ics")
    assert (risk.scenarios, "there are no scenarios" in risk.summary()) == (None, True)
    for options in ({"standard": "ics", "last": 10}, {"last": "20Y"}):
        with pytest.raises(td.InputError, match="last"):
            result.risk({6: 1}, paths=1000, **options)


def test_a_model_that_moves_far_more_than_its_data_is_doubted(small_panel):
    model = unfitted(td.DynamicNelsonSiegel(small_panel.maturities), small_panel).snapshot
    assert excess_volatility(model, small_panel) == []
    model.shock_cov = 9 * model.shock_cov.detach()
    assert "times as much as the data do" in excess_volatility(model, small_panel)[0]


@pytest.mark.parametrize(("last", "advice"), [(360, "as 20Y"), (240, "as 10Y"), (120, "history")])
def test_the_advice_names_only_a_term_that_is_earlier(small_panel, last, advice):
    months = (small_panel.maturities * last / small_panel.maturities.max()).tolist()
    panel = td.YieldPanel(small_panel.yields, months, small_panel.dates)
    model = unfitted(td.DynamicNelsonSiegel(panel.maturities), panel).snapshot
    model.shock_cov = 25 * model.shock_cov.detach()
    assert excess_volatility(model, panel)[0].endswith(advice)
