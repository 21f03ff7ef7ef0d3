"""Backtests of functions that give draws or quantiles."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.stats
import torch

import torchdns as td
from tests.oracles import close
from torchdns.evaluation.draws import fair_crps, score_draws
from torchdns.evaluation.quantiles import QuantileLaw

PANEL = td.demo_panel(48).select(maturities=["3M", "2Y", "10Y"])
DECILES = np.arange(1, 10) / 10


def walk_draws(past, horizon, paths=40):
    shocks = np.random.default_rng(len(past)).normal(size=(paths, horizon, 3))
    return past.yields[-1].numpy() + 0.2 * shocks.cumsum(1)


def walk_quantiles(past, horizon, levels=(0.05, 0.3, 0.5, 0.95)):
    spread = 0.2 * np.sqrt(np.arange(1, horizon + 1))[:, None]
    return {p: past.yields[-1].numpy() + scipy.stats.norm.ppf(p) * spread for p in levels}


def run(function, panel=PANEL, **options):
    return td.backtest(function, panel, PANEL.dates[36], [1, 4], **options)


@pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
@pytest.mark.parametrize("align", ["origins", "targets"])
def test_a_model_scores_the_same_through_its_quantiles(align):
    model = td.fit(
        td.DynamicNelsonSiegel(td.demo_panel().maturities), td.demo_panel(48), "two-step"
    )
    model, panel = model.model.requires_grad_(False), td.demo_panel(48)

    def quantiles(past, horizon):
        law = model.forecast(past.yields, horizon)
        return {p: law.mean + scipy.stats.norm.ppf(p) * law.std for p in (0.9, 0.01, 0.5, 0.99)}

    direct, given = run(model, panel, method=None, align=align), run(quantiles, panel, align=align)
    close(given.scores.drop(columns="log_score"), direct.scores.drop(columns="log_score"), 1e-7)
    close(given.forecasts[["std", "lower", "upper"]], direct.forecasts[["std", "lower", "upper"]])
    assert given.scores["log_score"].isna().all()
    assert "log_score is NaN" in given.summary()


def test_the_crps_of_draws_is_the_mean_over_distinct_pairs():
    rng = np.random.default_rng(0)
    for count in (2, 3, 17):
        draws, actual = rng.normal(size=(count, 5)).round(1), rng.normal(size=5)
        pairs = np.abs(draws[:, None] - draws).sum((0, 1)) / (count * (count - 1))
        close(fair_crps(np.sort(draws, 0), actual), np.abs(draws - actual).mean(0) - pairs / 2)


def test_few_draws_bias_neither_the_crps_nor_the_coverage():
    rng = np.random.default_rng(0)
    actual = rng.normal(size=100_000)
    crps = score_draws(rng.normal(size=(3, len(actual))), actual)[0]["mixture_crps"]
    assert crps.mean() == pytest.approx(np.pi**-0.5, rel=0.01)
    found = score_draws(rng.normal(size=(19, len(actual))), actual)[0]
    inside = (found["lower"] <= actual) & (actual <= found["upper"])
    assert inside.mean() == pytest.approx(0.9, abs=0.004)
    assert np.corrcoef(found["mixture_pit"], scipy.stats.norm.cdf(actual))[0, 1] > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_the_law_of_quantiles_against_a_fine_sample_of_it(seed):
    rng = np.random.default_rng(seed)
    levels = np.sort(np.r_[0.1, rng.uniform(0.15, 0.85, 3), 0.9])
    quantiles = np.sort(rng.normal(size=5))
    quantiles[seed + 1] = quantiles[seed]  # Equal quantiles are a point mass.
    line = scipy.interpolate.make_interp_spline(scipy.stats.norm.ppf(levels), quantiles, k=1)
    grid = (np.arange(200_000) + 0.5) / 200_000
    sample = line(scipy.stats.norm.ppf(grid))
    actual = np.r_[-9, rng.normal(size=3), quantiles[seed], 9]
    law = QuantileLaw(levels, np.tile(quantiles[:, None], len(actual)))
    errors = actual[:, None] - sample
    close(law.crps(actual), 2 * (errors * (grid - (errors < 0))).mean(1), 1e-4)
    close(law.cdf(actual), ((errors > 1e-12).mean(1) + (errors > -1e-12).mean(1)) / 2, 1e-4)
    close(law.mean(), sample.mean(), 1e-4)
    close(law.std(), sample.std(), 1e-3)


@pytest.mark.parametrize(
    ("truth", "most"), [(scipy.stats.norm(), 1e-6), (scipy.stats.t(3), 0.002)], ids=["normal", "t"]
)
def test_deciles_cost_a_true_law_little_of_its_expected_crps(truth, most):
    exact = scipy.integrate.quad(lambda x: truth.cdf(x) * truth.sf(x), -np.inf, np.inf)[0]
    law = QuantileLaw(DECILES, truth.ppf(DECILES))
    found = scipy.integrate.quad(lambda y: law.crps(np.array(y)) * truth.pdf(y), -np.inf, np.inf)
    assert -1e-6 < found[0] / exact - 1 < most


def test_arrays_tensors_lists_and_frames_are_the_same_forecast():
    def tensor(values):
        return torch.tensor(values, requires_grad=True)

    draws, quantiles = run(walk_draws).scores, run(walk_quantiles).scores
    for convert in (tensor, np.ndarray.tolist, lambda values: list(tensor(values))):
        assert run(lambda *given, f=convert: f(walk_draws(*given))).scores.equals(draws)
    for convert in (
        tensor,
        lambda values: pd.DataFrame(values, columns=PANEL.labels).iloc[:, ::-1],
    ):

        def converted(past, horizon, convert=convert):
            return {np.float32(p): convert(q) for p, q in walk_quantiles(past, horizon).items()}

        assert run(converted, PANEL.to_frame()).scores.equals(quantiles)


@pytest.mark.parametrize("window", [None, 10])
def test_a_function_sees_only_the_past_and_spoils_nothing(window):
    doubt = "the last date looks wrong"
    covariates = {"covariates": np.ones((48, 1)), "covariate_names": ["x"]}
    panel = td.YieldPanel(**{**vars(PANEL), **covariates, "notes": [doubt], "doubts": [doubt]})
    before, seen = pickle.dumps(panel.yields.numpy()), []

    def vandal(past, horizon):
        seen.append((past.dates[0], past.dates[-1], horizon))
        assert past.yields.untyped_storage().nbytes() == 8 * 3 * len(past)
        assert past.covariates.eq(1).all() and len(past.conventions) == 3
        assert doubt not in past.summary()
        draws = walk_draws(past, horizon)
        for values in (past.yields, past.covariates, past.maturities):
            values.zero_()
        past.conventions.clear()
        return draws

    assert run(vandal, panel, window=window).scores.equals(run(walk_draws, window=window).scores)
    assert pickle.dumps(panel.yields.numpy()) == before
    dates = PANEL.dates
    assert seen == [(dates[row - 9 if window else 0], dates[row], 4) for row in range(35, 47)]


@pytest.mark.parametrize("function", [walk_draws, walk_quantiles])
def test_a_maturity_that_the_origin_lacks_needs_no_forecast(function):
    yields = PANEL.yields.clone()
    yields[:42, 2] = torch.nan
    tested = run(function, td.YieldPanel(yields, PANEL.maturities, PANEL.dates))
    assert tested.scores.loc[1, "count"].tolist() == [12, 12, 5]
    assert tested.scores[["rmse_ratio", "crps_ratio", "coverage_90"]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("function", "missing"),
    [
        (lambda *given: walk_draws(*given, paths=1), ["crps", "coverage_90"]),
        (lambda *given: walk_draws(*given, paths=18), ["coverage_90"]),
        (lambda *given: walk_quantiles(*given, levels=DECILES), ["coverage_90"]),
        (lambda *given: walk_quantiles(*given, levels=[0.5]), ["crps", "coverage_90"]),
        (lambda *given: walk_quantiles(*given, levels=[0.4, 0.5, 0.6]), ["crps", "coverage_90"]),
    ],
)
def test_a_score_that_cannot_be_had_is_nan_with_its_reason(function, missing):
    tested = run(function)
    for name in ("rmse", "crps", "coverage_90"):
        is_explained = any(name in note and "NaN" in note for note in tested.notes)
        assert tested.averages[name].isna().all() == is_explained == (name in missing)


def test_rounding_is_no_difference_from_the_random_walk():
    assert run(walk_quantiles).scores["dm_p_value"].isna().all()


def test_the_report_of_point_forecasts_says_what_it_lacks(tmp_path):
    tested = run(lambda *given: walk_quantiles(*given, levels=[0.5]))
    page = td.report.write_backtest_report(tested, tmp_path / "report.html").read_text()
    assert "the median stands for the mean" in page
    assert page.count("<img") == 3


def spoiled(value):
    def function(past, horizon):
        draws = walk_draws(past, horizon)
        draws[7, 3, 1] = value
        return draws

    return function


FLAT = np.zeros((4, 3))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda *_: None, "of type NoneType; return draws"),
        (lambda *_: FLAT, r"shape \(4, 3\).*A point forecast"),
        (lambda *_: np.zeros((9, 3, 4)), r"shape \(9, 3, 4\).*\(paths, 4, 3\)"),
        (lambda *_: np.zeros((0, 4, 3)), r"shape \(0, 4, 3\)"),
        (lambda *_: [FLAT, FLAT[:2]], "equal rows"),
        (spoiled(np.nan), "from 1996-12-31: it has NaN for 2Y at horizon 4"),
        (spoiled(np.inf), "an infinite value for 2Y"),
        (lambda *_: {}, "empty mapping"),
        (lambda *_: {"mean": FLAT}, "key 'mean'"),
        (lambda *_: {5: FLAT, 50: FLAT}, "key 5;"),
        (lambda *_: {0.5: FLAT, 0.5 + 1e-12: FLAT}, "level 0.5 twice"),
        (lambda *_: {0.5: FLAT.T}, r"quantile at 0.5 has shape \(3, 4\)"),
        (lambda *_: {0.1: FLAT, 0.5: FLAT - 1, 0.9: FLAT}, "cross for 3M at horizon 1"),
        (lambda *_: {0.05: FLAT, 0.95: FLAT}, "only 2 levels"),
        (lambda past, h: walk_quantiles(past, h, DECILES[len(past) % 2 :]), "the same levels"),
        (td.AdaptiveNelsonSiegel, "got the class AdaptiveNelsonSiegel"),
        ("adaptive", "KalmanFilter or a function"),
    ],
)
def test_forecasts_that_cannot_be_scored_are_named(function, message):
    with pytest.raises(td.InputError, match=message):
        run(function)


@pytest.mark.parametrize(
    "option",
    [
        {"refit_every": 6},
        {"method": "em"},
        {"warm_start": False},
        {"random_walk_weight": 0.5},
        {"starts": 2},
    ],
)
def test_a_models_options_are_refused(option):
    with pytest.raises(td.InputError, match=f"only a model takes {next(iter(option))}"):
        run(walk_draws, **option)


def test_a_functions_error_is_kept_and_dated():
    with pytest.raises(ZeroDivisionError) as caught:
        run(lambda past, horizon: 1 / 0)
    assert "1996-12-31" in caught.value.__notes__[0]
