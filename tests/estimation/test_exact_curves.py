"""Yields that are a fitted curve, and so have no noise."""

import numpy as np
import pytest

import torchdns as td
from tests.examples import ALL, MONTHS
from tests.extended import nelson_siegel
from tests.oracles import close
from torchdns.models.parts.exactness import exact_curve

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
DECAY = 0.045


def curves(seed=0, dates=60, months=MONTHS):
    rng, factors = np.random.default_rng(seed), np.zeros((dates, 3))
    for t in range(1, dates):
        factors[t] = 0.9 * factors[t - 1] + 0.25 * rng.normal(size=3)
    return np.array([nelson_siegel(x + [4, -1, 0], months, DECAY) for x in factors])


def noted_and_sensible(result, yields):
    assert any("exact" in note for note in result.notes)
    law = result.forecast_distribution(1)
    assert np.abs(law.mean.to_numpy() - yields[-1]).max() < 0.5
    assert (law.std < 1).all(axis=None)


@pytest.mark.parametrize("decimals", [2, 4, 6, 15])
@pytest.mark.parametrize("method", ["mle", "em"])
def test_the_decay_is_recovered_and_only_rounding_makes_a_peak(method, decimals):
    yields = curves().round(decimals)
    result = td.fit(ALL["dns"](), yields, method, starts=1)
    noted_and_sensible(result, yields)
    close(result.model.decay, DECAY, 1e-3)
    assert result.converged == (decimals == 2)
    assert result.converged or "no peak" in result.message


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("dns", "mle", {"starts": 3}),
        ("dns", "newton", {"max_iterations": 5}),
        ("dns", "two-step", {}),
        ("dns", "gibbs", {"draws": 20, "warmup": 20}),
        *[(name, "mle", {"max_iterations": 60}) for name in ("svensson", "ar1", "vasicek")],
    ],
)
@pytest.mark.parametrize("constant", [False, True])
def test_other_models_and_methods_forecast(name, method, options, constant):
    yields = curves()[[0] * 60] if constant else curves()
    noted_and_sensible(td.fit(ALL[name](), yields, method, **{"starts": 1, **options}), yields)


@pytest.mark.parametrize("constant", [False, True])
def test_the_arbitrage_free_model_says_that_it_may_be_distorted(constant):
    yields = curves()[[0] * 60] if constant else curves()
    result = td.fit(ALL["afns"](), yields, starts=1, max_iterations=60)
    law = result.forecast_distribution(1)
    assert any("may also distort its volatilities" in note for note in result.notes)
    assert (np.abs(law.mean - yields[-1]) < 0.01 + 3 * law.std).all(axis=None)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_an_exact_curve_beside_quoted_bills_is_named(method):
    yields = curves()
    yields[:, :2] += 0.05 * np.random.default_rng(0).normal(size=(60, 2))
    with pytest.raises(td.InputError, match="yields at 2Y 5Y 10Y 30Y are an exact curve"):
        td.fit(ALL["dns"](), yields, method, starts=1)


def test_full_noise_is_refused():
    with pytest.raises(td.InputError, match=r"exact curve of 3 factors.*noise='diagonal'"):
        td.fit(ALL["full-noise"](), curves())


@pytest.mark.parametrize("seed", range(10))
def test_exactness_is_found_through_gaps_and_not_in_noise(seed):
    rng, months = np.random.default_rng(seed), np.arange(12, 241, 12)
    yields = curves(seed, 120, months)
    yields[rng.random(yields.shape) < 0.02 * seed] = np.nan
    assert exact_curve(yields).is_noiseless
    assert exact_curve(yields).factors <= 3
    assert exact_curve((yields + 0.02 * rng.normal(size=yields.shape)).round(2)) is None


def test_few_maturities_or_dates_prove_nothing():
    assert exact_curve(curves()[:, [0, 3, 5]]) is None
    assert exact_curve(td.demo_panel(60).yields[:5].numpy()) is None
