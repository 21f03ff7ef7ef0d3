"""The adaptive model in a crisis, at the floor, and far ahead."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdns as td
from tests.oracles import close
from torchdns.estimation.results.curve_forecast import law_of

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")

MONTHS = [3, 6, 12, 24, 60, 84, 120]
LOADINGS = td.curves.nelson_siegel_loadings(MONTHS, 0.04).numpy()
OFF = dict.fromkeys(["lower_bound", "largest_move", "reversion_time", "smoothness"])


def walk(dates=80, seed=0, start=(8, -2, 0), move=0.2):
    rng = np.random.default_rng(seed)
    factors = start + rng.normal(0, move, (dates, 3)).cumsum(0)
    return factors @ LOADINGS.T + rng.normal(0, move / 10, (dates, len(MONTHS)))


def fitted(yields, freq="ME", **settings):
    panel = td.YieldPanel(yields, MONTHS, pd.date_range("2000", periods=len(yields), freq=freq))
    return td.fit(td.AdaptiveNelsonSiegel(MONTHS, **settings), panel)


def near_zero():
    yields = walk(move=0.1)
    return yields - yields[-1].min() + 0.1


@settings(max_examples=20)
@given(
    st.integers(0, 9999),
    st.sets(st.sampled_from(["jump", "frozen", "bad cell", "bad row", "gaps"]), min_size=1),
    st.sampled_from(["ME", "B"]),
)
def test_no_history_makes_a_forecast_absurd(seed, faults, freq):
    """Set beside the forecast from the same history without the faults."""
    rng, move = np.random.default_rng(seed), 0.2 if freq == "ME" else 0.05
    clean = walk(90, seed, move=move)
    yields, jump = clean.copy(), 0.0
    if "jump" in faults:
        jump = rng.choice([-4.0, 10.0])
        yields[rng.integers(1, 90) :] += jump * LOADINGS[:, rng.integers(2)]
    if "frozen" in faults:
        first = rng.integers(70)
        yields[first : rng.integers(first + 5, 90)] = yields[first]
    truth = yields[-1].copy()
    if "bad cell" in faults:
        yields[rng.integers(88), rng.integers(7)] = rng.choice([-999, 0, 103, 9999])
    if "bad row" in faults:
        yields[rng.integers(88)] *= rng.choice([0, 100])
    if "gaps" in faults:
        yields[:-2][rng.random((88, 7)) < 0.15] = np.nan
        yields[:-2][rng.random(88) < 0.1] = np.nan

    result = fitted(yields, freq)
    assert result.converged
    law, usual = (own.forecast_distribution(120) for own in (result, fitted(clean, freq)))
    year = 12 if freq == "ME" else 120
    assert np.abs(law.median[:year] - truth).max(axis=None) < 3 + abs(jump) / 2
    assert np.abs(law.median - truth).max(axis=None) < 5 + abs(jump)
    assert (law.std / usual.std).to_numpy().min() > 0.25
    assert (law.std / usual.std).iloc[0].max() < 20
    assert (law.std / usual.std).iloc[-1].max() < 5


@pytest.mark.parametrize("row", [0, 1, 2, 20, 40])
@pytest.mark.parametrize("cells", [np.s_[0], np.s_[4], np.s_[:]])
def test_an_old_bad_quote_leaves_todays_forecast_alone(row, cells):
    yields = walk(100)
    expected = fitted(yields).forecast_distribution(60)
    yields[row, cells] = 9999
    law = fitted(yields).forecast_distribution(60)
    close(law.std / expected.std, 1, 0.15)
    close((law.mean - expected.mean) / expected.std, 0, 0.2)


def test_one_date_has_a_bounded_influence_unless_that_is_switched_off():
    def after(size, **settings):
        yields = walk()
        yields[[40, -1]] += size * LOADINGS[:, 1]
        result = fitted(yields, lower_bound=None, **settings)
        std = result.forecast_distribution(1).std.to_numpy()
        return np.r_[result.parameters["estimate"], std.ravel()]

    close(after(2000) / after(200), 1, 0.05)
    assert (after(2000, largest_move=None) / after(200, largest_move=None)).max() > 5


@pytest.mark.parametrize(("freq", "move"), [("ME", 0.2), ("B", 0.05)])
def test_a_crisis_widens_the_next_interval_at_once_and_is_not_carried_on(freq, move):
    yields = walk(300, move=move)
    calm = fitted(yields, freq).forecast_distribution(1)
    yields[-1] += 30 * move * LOADINGS[:, 1]
    result = fitted(yields, freq)
    law = result.forecast_distribution(12)
    assert law.std["3M"].iloc[0] > 3 * calm.std["3M"].iloc[0]
    assert abs(law.median["3M"].iloc[-1] - yields[-1, 0]) < 5 * move
    # The factors show the jump, though the estimates hardly feel it.
    close(result.residuals("filtered").iloc[-1], 0, move)


def test_a_jump_changes_no_prediction_of_its_own_date():
    model, yields = td.AdaptiveNelsonSiegel(MONTHS), walk()
    calm = model(yields)
    yields[-1] += 5
    wild = model(yields)
    close(wild.predictions, calm.predictions)
    close(wild.predicted_covariances, calm.predicted_covariances)


@pytest.mark.parametrize("bound", ["auto", 0.0])
def test_the_floor_is_the_documented_map_of_the_law_without_it(bound):
    yields, model = near_zero(), td.AdaptiveNelsonSiegel(MONTHS, lower_bound=bound)
    law = model.forecast(yields, 24)
    free = td.AdaptiveNelsonSiegel(MONTHS, lower_bound=None).forecast(yields, 24)
    today, lowest = yields[-1, 0], min(0, yields[11:].min()) - 0.5 if bound == "auto" else bound
    t = scipy.stats.t(5, free.mean[-1, 0].item(), free.std[-1, 0].item() * 0.6**0.5)

    def floor(x):
        fall = max(today - x, 0)
        return (
            max(x, today) - 0.1 * fall - 0.9 * fall / (1 + (fall / (today - lowest)) ** 4) ** 0.25
        )

    mean = t.expect(floor, limit=200)
    close(law.mean[-1, 0], mean, 1e-3)
    close(law.std[-1, 0], t.expect(lambda x: (floor(x) - mean) ** 2, limit=200) ** 0.5, 1e-3)
    close(law.median[-1, 0], floor(t.median()))
    assert law.mean[-1, 0] > free.mean[-1, 0] + 0.05


def test_scores_of_a_floored_law_are_its_integrals():
    forecast = fitted(near_zero()).forecast_distribution(36, maturities=[3])
    for row in (0, 35):
        law = law_of(forecast, [row])

        def cdf(x, law=law):
            return law.cdf(np.array([[x]])).item()

        for outcome in (-1.0, 0.05, 2.0):
            below = scipy.integrate.quad(lambda x: cdf(x) ** 2, -9, outcome, limit=200)[0]
            above = scipy.integrate.quad(lambda x: (1 - cdf(x)) ** 2, outcome, 40, limit=200)[0]
            close(law.crps(np.array([[outcome]])).item() / (below + above), 1, 2e-3)
            slope = (cdf(outcome + 1e-6) - cdf(outcome - 1e-6)) / 2e-6
            close(np.exp(law.log_density(np.array([[outcome]]))).item(), slope, 1e-5)
        close(cdf(law.quantile(0.01).item()), 0.01)


def test_the_distribution_of_a_floored_forecast_is_its_law():
    law = td.AdaptiveNelsonSiegel([3], lower_bound=0).forecast(near_zero()[:, :1], 6)
    grid = torch.linspace(-3, 15, 20_001, dtype=torch.float64)
    density = law.distribution.log_prob(grid[:, None, None]).exp()[:, -1]
    close(torch.trapezoid(density, grid), 1, 1e-4)
    close(torch.trapezoid(density * grid, grid), law.distribution.mean[-1, 0], 1e-3)
    torch.manual_seed(0)
    close(law.distribution.sample((20_000,)).mean(0), law.mean, 0.01)


@pytest.mark.parametrize("yields", [walk(), near_zero()])
def test_paths_agree_with_the_intervals_at_ten_years(yields):
    result, count = fitted(yields), 20_000
    law, drawn = result.forecast_distribution("10Y"), result.simulate("10Y", count, seed=0)
    paths = drawn.yields.numpy()[:, [0, 59, 119]]
    for level in (0.005, 0.05, 0.5, 0.95):
        below = (paths < law.quantile(level).to_numpy()[[0, 59, 119]]).mean(0)
        assert np.abs(below - level).max() < 4 * (level * (1 - level) / count) ** 0.5
    close((paths[:, -1].mean(0) - law.mean.iloc[-1]) / law.std.iloc[-1], 0, 0.03)


def test_paths_share_the_forecasts_covariance_across_maturities():
    model = td.AdaptiveNelsonSiegel(MONTHS, lower_bound=None).requires_grad_(False)
    yields, fly = walk(), torch.tensor([0, 0, 0, 0, -1, 2, -1.0], dtype=torch.float64)
    yields[-2:, 5] = np.nan
    spread = (model.simulate(yields, 6, 50_000, seed=0).yields[:, -1] @ fly).std()
    close(spread / (fly @ model.forecast(yields, 6).covariance[-1] @ fly).sqrt(), 1, 0.03)


def test_far_ahead_the_variance_stops_growing_and_the_slope_returns():
    yields = walk(200, move=0.1)
    yields[-12:] += np.linspace(0, 5, 12)[:, None] * LOADINGS[:, 1]
    yields = np.r_[yields, yields[-1] + walk(6, start=(0, 0, 0), move=0.1)]
    law = fitted(yields, lower_bound=None).forecast_distribution("40Y")
    assert (law.std.iloc[-1] < 1.02 * law.std.iloc[239]).all()
    usual, today = (yields[:200, -1] - yields[:200, 0]).mean(), yields[-1, -1] - yields[-1, 0]
    spread = law.mean["10Y"] - law.mean["3M"]
    assert 0.5 < (spread.iloc[119] - today) / (usual - today) < 1.1
    plain = fitted(yields, **OFF).forecast_distribution("40Y")
    assert (plain.std.iloc[-1] > 1.4 * plain.std.iloc[239]).all()


def test_a_scenario_moves_the_maturities_between_the_given_ones():
    months = np.arange(12, 181, 12)
    rng = np.random.default_rng(0)
    yields = 3 + rng.normal(0, 0.1, (80, 1)).cumsum(0) + rng.normal(0, 0.02, (80, 15)).cumsum(0)
    panel = td.YieldPanel(yields, months, pd.date_range("2000", periods=80, freq="ME"))
    result = td.fit(td.AdaptiveNelsonSiegel(months), panel)
    usual = result.forecast(12).iloc[-1]
    scenario = {"7Y": {"1Y": usual["7Y"] + 0.3}, "10Y": {12: usual["10Y"] - 0.3}}
    moved = (result.forecast(12, given=scenario).iloc[-1] - usual)["7Y":"10Y"]
    close(moved, [0.3, 0.1, -0.1, -0.3], 0.06)
    law = result.forecast_distribution(12, given=scenario, maturities=[83.9, 84, 84.1])
    close(law.mean.iloc[-1], usual["7Y"] + 0.3, 0.005)
    assert law.std.iloc[-1, 1] == 0
    assert law.std.iloc[-1].max() < 0.02


def test_a_scenario_under_the_floor_moves_an_automatic_one_and_is_refused_by_a_fixed_one():
    scenario = {"3M": {6: -2.0}}
    curve = fitted(near_zero()).forecast(6, given=scenario).iloc[-1]
    assert curve["3M"] == pytest.approx(-2)
    assert -2.5 < curve["6M"] < -1.3
    with pytest.raises(td.InputError, match="goes under lower_bound=0"):
        fitted(near_zero(), lower_bound=0).forecast(6, given=scenario)


def test_quotes_under_a_fixed_bound_get_a_note():
    assert any("under lower_bound=1" in note for note in fitted(near_zero(), lower_bound=1).notes)


def test_a_backtest_scores_the_floored_law_and_never_looks_ahead():
    yields = near_zero()
    other = np.r_[yields[:70], yields[70:] - 3]
    first, second = (
        td.backtest(td.AdaptiveNelsonSiegel(MONTHS), fitted(own).panel, "2005-01", ["1M", "6M"], 6)
        for own in (yields, other)
    )
    early = first.forecasts["origin"] < "2005-11"
    columns = ["mean", "std", "lower", "upper"]
    close(first.forecasts[early][columns], second.forecasts[early][columns])
    rows = first.forecasts
    inside = rows["actual"].between(rows["lower"], rows["upper"])
    assert (inside == rows["mixture_pit"].between(0.05, 0.95)).all()


def test_the_settings_travel_with_the_state_and_the_run(tmp_path):
    chosen = {"lower_bound": -0.5, "largest_move": None, "reversion_time": 50.0, "smoothness": 0.1}
    result, fresh = fitted(walk(), **chosen), td.AdaptiveNelsonSiegel(MONTHS)
    fresh.load_state_dict(result.model.state_dict())
    for model in (fresh, td.load(result.save(tmp_path / "run")).model):
        assert {name: getattr(model, name) for name in chosen} == chosen
    with pytest.raises(td.InputError, match="saved model has lower_bound=-0.5"):
        td.load(tmp_path / "run", td.AdaptiveNelsonSiegel(MONTHS, lower_bound=0))


@pytest.mark.parametrize(
    "setting",
    [
        {"lower_bound": "estimate"},
        {"lower_bound": np.nan},
        {"largest_move": 0.5},
        {"reversion_time": 0},
        {"smoothness": -1},
    ],
)
def test_an_impossible_setting_is_refused(setting):
    with pytest.raises(td.InputError, match=next(iter(setting))):
        td.AdaptiveNelsonSiegel(MONTHS, **setting)


def test_what_cannot_fit_in_memory_is_refused():
    model = td.AdaptiveNelsonSiegel(MONTHS)
    with pytest.raises(td.InputError, match="paths would take"):
        model.simulate(walk(), "100Y", 10**9)
    with pytest.raises(td.InputError, match="dates would take"):
        model.forecast(np.stack([walk()] * 1000), 10**7)


def test_bad_cells_that_recur_until_they_pass_for_volatility_are_named():
    model, y = td.AdaptiveNelsonSiegel(MONTHS), torch.tensor(walk())
    assert not model.concerns_with(y)
    y[-20:-8:2, 3] += 10
    assert model.concerns_with(y)[0].startswith("2Y alone jumped back and forth")
