import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.oracles import Dense, by_date, close
from torchdns.data import demo_surveys

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
KINDS = {
    "dns": td.DynamicNelsonSiegel,
    "svensson": td.DynamicSvensson,
    "afns": td.ArbitrageFreeNelsonSiegel,
    "ar1": lambda months, **options: td.DynamicNelsonSiegel(months, noise="ar1", **options),
    "full": lambda months, **options: td.DynamicNelsonSiegel(months, noise="full", **options),
    "macro": lambda months, **options: td.YieldsMacro(months, 1, **options),
}


@pytest.fixture(scope="module")
def both(small_panel):
    return small_panel.with_surveys(demo_surveys(120))


@pytest.fixture(scope="module")
def result(both):
    return td.fit(td.DynamicNelsonSiegel(both.maturities, surveys=both.survey_names), both)


@given(st.sampled_from(sorted(KINDS)), st.integers(0, 30), st.integers(0, 130), st.integers(0, 99))
@torch.no_grad()
def test_a_survey_is_the_mean_of_the_models_own_expectations(kind, first, more, seed):
    model = KINDS[kind]([3, 24, 60, 120], surveys=["3M@1", f"7Y@{first}-{first + more}"])
    rng = np.random.default_rng(seed)
    for raw in model.parameters():
        raw += torch.tensor(rng.normal(0, 0.3, raw.shape))
    system, (A, _, mean, _) = model.system(), model.dynamics()
    x = torch.tensor(rng.normal(0, 2, system.states))
    ahead = [
        mean + A.matrix_power(h) @ (x[: len(mean)] - mean) for h in range(first, first + more + 1)
    ]
    close(
        (system.observation_intercept + system.design @ x)[-1],
        model.yields(torch.stack(ahead), [84]).mean(),
    )
    y = rng.normal(0, 1, (4, system.series))
    y[1:3, -2:] = np.nan
    close(model.log_prob(y), Dense(by_date(system, 4), y).given(4)[0])


def test_inputs_move_the_expectations_too():
    model = td.DynamicNelsonSiegel([3, 24, 120], surveys=["3M@5-7"])
    other = td.DynamicNelsonSiegel([3, 24, 120], surveys=["3M@5-7"])
    other.mean, other.decay, y = [1, 1, 1], 0.1, torch.ones(5, 4)
    inputs = {"mean_shift": y[:, :3], "decay": 0.1 * y[:, :1].double(), "noise_scale": y[:, :1]}
    close(model.log_prob(y, **inputs), other.log_prob(y))


def test_months_ahead_are_counted_in_the_panels_steps(both):
    dates = pd.date_range("2001-01-05", periods=120, freq="7D")
    weekly = td.YieldPanel(both.yields, both.maturities, dates).with_surveys(
        pd.DataFrame({"3M@12": 3.0}, dates[::9])
    )
    model = td.DynamicNelsonSiegel(weekly.maturities, surveys=weekly.survey_names)
    td.fit(model, weekly, starts=1, max_iterations=2)
    close(model.system().design[-1], model.system().design[0] @ model.transition.matrix_power(52))
    fresh = td.DynamicNelsonSiegel(**model.hyperparameters)
    fresh.load_state_dict(model.state_dict())
    close(fresh.system().design, model.system().design)


def test_a_fit_finds_the_surveys_noise_and_forecasts_yields_alone(result, both, tmp_path):
    noise = result.parameters.filter(like="survey_noise", axis=0)
    assert result.converged
    assert ((noise["estimate"] - 0.2).abs() < 4 * noise["std_error"]).sum() == 3
    assert list(result.forecast(2)) == result.simulate(2, 3).columns == both.labels
    close(result.forecast(2, maturities=[24]), result.forecast(2)[["2Y"]])
    assert result.residuals()["3M@5-7"].count() == 40
    loaded = td.load(result.save(tmp_path / "run"))
    close(loaded.term_premium(), result.term_premium())
    close(loaded.update(both[-3:].with_surveys(None)).log_likelihood, result.log_likelihood)


def test_a_backtest_uses_no_survey_before_its_date(both):
    changed = demo_surveys(120)
    changed.loc["2003-08":] += 2
    tables = [
        td.backtest(
            td.DynamicNelsonSiegel(panel.maturities, surveys=panel.survey_names),
            panel,
            "2003-04",
            [1],
            3,
            starts=1,
        ).forecasts
        for panel in (both, both.with_surveys(None).with_surveys(changed))
    ]
    same = tables[0]["mean"] == tables[1]["mean"]
    assert same[tables[0]["origin"] < "2003-08-31"].all()
    assert not same[tables[0]["origin"] >= "2003-08-31"].any()


def test_what_cannot_take_surveys_says_so(both):
    months, names = both.maturities, both.survey_names
    for work, message in [
        (lambda: td.DynamicNelsonSiegel(months, level="random-walk", surveys=names), "stationary"),
        (lambda: td.ShadowRateNelsonSiegel(months, surveys=names), "takes no surveys"),
        (lambda: td.fit(td.DynamicNelsonSiegel(months), both), "surveys=panel.survey_names"),
        (
            lambda: td.fit(td.DynamicNelsonSiegel(months, surveys=names), both, "em"),
            "takes no surveys",
        ),
    ]:
        with pytest.raises(td.InputError, match=message):
            work()


def test_one_noise_variance_for_all_yields(small_panel):
    model, each = (
        td.DynamicNelsonSiegel(small_panel.maturities, noise=own) for own in ("common", "diagonal")
    )
    peak = td.fit(model, small_panel)
    for name in ("decay", "mean", "shock_cov", "transition", "noise_std"):
        setattr(each, name, getattr(model, name).detach())
    close(each.log_prob(small_panel.yields), peak.log_likelihood)
    for options in ({}, {"accelerate": False}):
        by_em = td.fit(
            td.DynamicNelsonSiegel(small_panel.maturities, noise="common"),
            small_panel,
            "em",
            **options,
        )
        assert by_em.log_likelihood == pytest.approx(peak.log_likelihood, abs=1e-3)


def test_the_ten_year_premium_is_near_kim_and_wrights(shared):
    panel = td.read_yields(shared / "us_monthly_1985_2023.csv").select("1990").to_zero()
    both = panel.with_surveys(shared / "fed" / "spf_surveys.csv")
    result = td.fit(td.DynamicNelsonSiegel(both.maturities, surveys=both.survey_names), both)
    published = pd.read_csv(shared / "fed" / "kim_wright.csv", index_col=0, parse_dates=True)
    ours, theirs = (
        own.iloc[:, 0].to_period("M") for own in (result.term_premium("10Y", "filtered"), published)
    )
    assert result.log_likelihood >= 2596.30
    assert ((ours - theirs) ** 2).mean() ** 0.5 < 0.32
    assert ours.corr(theirs) >= 0.99
