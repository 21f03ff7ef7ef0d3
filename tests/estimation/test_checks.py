"""Nothing absurd leaves without a word, whatever the model and the data."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchdns as td
from tests.examples import MONTHS, PLAIN

LOADINGS = td.curves.nelson_siegel_loadings(MONTHS, 0.05).numpy()
MODELS = PLAIN | {
    "adaptive": lambda: td.AdaptiveNelsonSiegel(MONTHS),
    "par": lambda: td.DynamicNelsonSiegel(MONTHS, quotes="par"),
    "shadow-rate": lambda: td.ShadowRateNelsonSiegel(MONTHS),
    "yields-macro": lambda: td.YieldsMacro(MONTHS, ["growth"]),
    "neural": lambda: td.NeuralNelsonSiegel(MONTHS, hidden_size=2),
}
TROUBLES = ["negative", "fifty", "jump", "exact", "missing ends", "short"]


def troubled(troubles, seed=0):
    rng, dates = np.random.default_rng(seed), 17 if "short" in troubles else 44
    yields = ([4, -1.5, 0] + rng.normal(0, 0.15, (dates, 3)).cumsum(0)) @ LOADINGS.T
    yields += 0 if "exact" in troubles else rng.normal(0, 0.03, yields.shape)
    yields = 12 * yields if "fifty" in troubles else yields
    yields -= 4.5 * ("negative" in troubles)
    if "jump" in troubles:
        yields[rng.choice([dates // 2, dates - 2]) :] += rng.choice([-4, 12]) * LOADINGS[:, 1]
    if "missing ends" in troubles:
        yields[: dates // 2, -1] = yields[-6:, 0] = yields[0] = np.nan
    return td.YieldPanel(yields, MONTHS, pd.date_range("2000", periods=dates, freq="ME"))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("case", range(len(TROUBLES)))
def test_every_model_ends_in_plausible_numbers_or_says_why_not(name, case):
    seed = 10 * list(MODELS).index(name) + case
    rng = np.random.default_rng(seed)
    panel = troubled({TROUBLES[case], rng.choice([*TROUBLES, "", "", ""])}, seed)
    if name == "yields-macro":
        growth = pd.DataFrame({"growth": rng.normal(size=len(panel))}, panel.dates)
        panel = panel.with_covariates(growth)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = td.fit(MODELS[name](), panel[:-3], starts=1, max_iterations=25)
            law = result.update(panel[-3:]).forecast_distribution(12, maturities=MONTHS)
        except td.InputError as error:
            causes = "too few|exact|bound|not finite|converge|no density|network"
            assert pd.Series([str(error)]).str.contains(causes).all()
            return
    assert all(own.category is td.FitWarning for own in caught)
    low, high = np.nanmin(panel.yields), np.nanmax(panel.yields)
    slack = max(high - low, 5)
    assert np.isfinite([law.mean, law.std]).all()
    is_plausible = law.mean.stack().between(low - slack, high + slack).all()
    if not (is_plausible and law.std.max(axis=None) < 3 * slack):
        assert any("the forecast for" in str(own.message) for own in caught)


def calm_result():
    with warnings.catch_warnings(action="ignore"):
        return td.fit(td.DynamicNelsonSiegel(MONTHS), troubled([]), starts=1)


def test_a_result_far_outside_the_data_is_named_wherever_it_leaves():
    result = calm_result()
    result.snapshot.mean, result.snapshot.transition = [400, 0, 0], 0.9 * np.eye(3)
    calls = {
        "forecast for 3M on 2003-09-30 is": lambda: result.forecast(3),
        "paths' mean for 3M": lambda: result.simulate(3, 10),
        "expected short rate for": result.term_premium,
    }
    for message, call in calls.items():
        with pytest.warns(td.FitWarning, match=f"{message}.*far outside the data"):
            call()
    with pytest.warns(td.FitWarning) as caught:
        td.backtest(result.snapshot, result.panel, "2003-01", [1], method=None)
    assert sum("by 2002-12-31, the forecast for" in str(own.message) for own in caught) == 1


def test_a_huge_interval_warns_and_a_lost_number_is_refused():
    result = calm_result()
    result.snapshot.shock_cov = 1e4 * np.eye(3)
    with pytest.warns(td.FitWarning, match="standard error of .* points, far wider"):
        result.forecast(1)
    with torch.no_grad():
        result.snapshot.constrained["mean"].raw[0] = torch.nan
    with pytest.raises(td.InputError, match="forecast for 3M on 2003-09-30 is not finite"):
        result.forecast(1)
    with pytest.raises(td.InputError, match="backtest stopped at 2002-12-31"):
        td.backtest(result.snapshot, result.panel, "2003-01", [1], method=None)


def test_a_scenario_and_a_calm_update_draw_no_warning():
    result = calm_result()
    with warnings.catch_warnings(action="error"):
        result.forecast(12, given={"3M": {12: 15.0}, "10Y": {12: 14.0}})
        assert len(result.update(result.panel[-2:]).notes) == len(result.notes)


def test_new_data_get_the_checks_that_a_fit_gives():
    panel = troubled([])
    fallen = td.YieldPanel(
        panel.yields - 20 * (torch.arange(44) > 39)[:, None], MONTHS, panel.dates
    )
    with warnings.catch_warnings(action="ignore"):
        result = td.fit(td.AdaptiveNelsonSiegel(MONTHS, lower_bound=1), panel[:40])
    calls = [
        lambda: result.update(fallen[40:]),
        lambda: result.apply(fallen),
        lambda: td.backtest(result.model, fallen, "2003-01", [1], None),
    ]
    for call in calls:
        with pytest.warns(td.FitWarning, match="under lower_bound=1"):
            call()


def test_a_filter_that_fails_on_new_data_names_the_date():
    panel, model = troubled([]), td.ShadowRateNelsonSiegel(MONTHS, lower_bound=1)
    # Enough for the calm dates. With more, rounding decides whether the fallen ones come to rest.
    model.max_passes = 8
    with warnings.catch_warnings(action="ignore"):
        model.initialize(panel.yields)
        model.noise_std = 1e-4
        result = td.fit(model.freeze("noise_std"), panel[:40], starts=1, max_iterations=1)
    fallen = td.YieldPanel(panel.yields - 4 * (torch.arange(44) > 41)[:, None], MONTHS, panel.dates)
    with pytest.raises(td.FilterError, match="on 2003-0[78]-31.*lower bound of 1%"):
        result.update(fallen[40:])
    with pytest.raises(td.InputError, match="stopped at 2003-07-31.*lower bound of 1%"):
        td.backtest(model, fallen, "2003-05", [1], method=None)


def test_yields_that_are_labelled_zero_are_not_fitted_as_par_in_silence():
    frame = troubled([]).to_frame().iloc[:, 1:]
    panel = td.YieldPanel.from_frame(
        frame.set_axis([f"SVENY{m // 12:02}" for m in MONTHS[1:]], axis=1)
    )
    with pytest.warns(td.FitWarning) as caught:
        td.fit(td.DynamicNelsonSiegel(MONTHS[1:], quotes="par"), panel, starts=1, max_iterations=1)
    assert any("zero yields" in str(own.message) for own in caught)
