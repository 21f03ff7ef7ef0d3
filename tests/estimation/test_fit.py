import numpy as np
import pandas as pd
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for, started
from tests.oracles import close
from torchdns.estimation.fitting import METHODS
from torchdns.estimation.optimizer import search
from torchdns.estimation.optimizer.objective import Objective
from torchdns.estimation.sample import as_sample

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
QUICK = {
    "mle": {"starts": 2},
    "newton": {"max_iterations": 2},
    "gradient-descent": {"max_iterations": 20},
    "em": {"max_iterations": 5},
    "two-step": {},
    "gibbs": {"draws": 20, "warmup": 10, "starts": 1},
}


def dns(**options):
    return td.DynamicNelsonSiegel(MONTHS, **options)


@pytest.mark.parametrize("name", ALL)
def test_a_long_simulated_panel_gives_back_its_parameters(name):
    truth, dates = ALL[name](), 3000
    inputs = {"covariates": np.sin(np.arange(dates) / 9)[:, None]} if name == "covariates" else {}
    if name == "afns":
        truth.mean_reversion, truth.diffusion_cov = np.diag([0.5, 1, 2]), np.diag([0.3, 1, 4])
    truth.mean = truth.mean + 1
    data = truth.simulate(None, dates, 1, seed=0, **inputs).observations[0].detach()
    panel = td.YieldPanel(data[:, :6], MONTHS, pd.date_range("1750", periods=dates, freq="ME"))
    if truth.covariate_names:
        panel = panel.with_covariates(
            pd.DataFrame(
                {"growth": inputs.get("covariates", data[:, 6:].numpy())[:, 0]}, panel.dates
            )
        )
    result = td.fit(ALL[name](), panel, starts=1)
    assert result.converged
    # Twice the gain over the truth is chi-squared, with a degree of freedom per parameter.
    assert 0 < result.log_likelihood - truth.log_prob(data, **inputs) < result.parameter_count + 5
    table = result.parameters
    misses = (
        table["estimate"] - td.estimation.results.inference.estimates(truth)["estimate"]
    ) / table["std_error"]
    assert misses.notna().all()
    assert misses.abs().max() < 4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("frozen", [("decay", "shock_cov"), ("transition", "noise_std"), ("mean",)])
@pytest.mark.parametrize("structure", ["dns", "diagonal"])
def test_restrictions_are_kept_exactly(method, frozen, structure):
    model = started(structure)[0].freeze(*frozen)
    before = {name: getattr(model, name) for name in model.constrained}
    result = td.fit(model, panel_for("dns"), method, **QUICK[method])
    assert result.model is model
    for name, value in before.items():
        kept = torch.equal(getattr(model, name), value)
        assert kept == (name in frozen or (name, method) == ("decay", "two-step"))
    if structure == "diagonal":
        assert torch.equal(model.transition, model.transition.diag().diag())
        assert torch.equal(model.shock_cov, model.shock_cov.diag().diag())
    assert (result.inference().filter(like=frozen[0], axis=0)["note"] == "frozen").all()


@pytest.mark.parametrize("method", ["mle", "newton", "gradient-descent", "em"])
def test_a_cap_of_one_iteration_is_not_convergence(small_panel, method):
    with pytest.warns(td.FitWarning, match="not converged"):
        result = td.fit(dns(), small_panel, method, max_iterations=1)
    assert not result.converged
    assert "cap of 1" in result.message
    assert len(result.trace) == 2


def test_estimators_agree_on_the_peak(small_panel):
    results = [td.fit(dns(), small_panel, method, starts=1) for method in ("mle", "newton", "em")]
    assert all(result.converged for result in results)
    assert np.ptp([result.log_likelihood for result in results]) < 1e-5


@pytest.mark.parametrize("schedule", ["constant", "cosine", "inverse"])
def test_gradient_descent_climbs(small_panel, schedule):
    result = td.fit(dns(), small_panel, "gradient-descent", schedule=schedule, max_iterations=30)
    assert result.trace.is_monotonic_increasing
    assert result.trace.iloc[-1] > result.trace.iloc[0] + 1
    assert not result.converged


def test_gradient_descent_with_too_long_a_step_keeps_its_best_point(small_panel):
    result = td.fit(dns(), small_panel, "gradient-descent", learning_rate=1e3, max_iterations=30)
    assert not result.converged
    assert "lower learning_rate" in result.message
    assert result.log_likelihood == pytest.approx(result.trace.max())


def test_a_variance_trapped_at_zero_is_not_taken_for_a_peak(small_panel):
    best = td.fit(dns(), small_panel, starts=1)
    trapped = dns()
    trapped.load_state_dict(best.model.state_dict())
    trapped.noise_std = trapped.noise_std * torch.tensor([1, 1, 1, 0, 1, 1])
    assert best.model.noise_std[3] > 0.01
    assert td.fit(trapped, small_panel, starts=1, warm_start=True).log_likelihood == pytest.approx(
        best.log_likelihood
    )


def test_the_search_is_repeatable_and_counts_its_starts(small_panel):
    first, again, other = (td.fit(dns(), small_panel, starts=5, seed=seed) for seed in (1, 1, 2))
    assert first.trace.equals(again.trace)
    assert first.peaks["starts"].sum() == other.peaks["starts"].sum() == 5
    assert td.fit(dns(), small_panel, starts=1).peaks.empty


def test_a_fit_gives_numpy_its_threads_back(small_panel, monkeypatch):
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    model, during = dns(), []
    monkeypatch.setattr(type(model), "concerns", lambda self: during.append(counts()) or [])
    with threadpool_limits(2, "blas"):
        td.fit(model, small_panel, starts=1)
        assert counts() == {2}
    assert 1 in during[0]


def test_only_the_default_search_gives_up_a_hopeless_climb(monkeypatch, small_panel):
    def climbs(starts):
        model = dns()
        model.initialize(small_panel.yields)
        objective = Objective(model, as_sample(model, small_panel))
        return search.search(objective, starts, 0, 4, lambda: None)

    monkeypatch.setattr(search, "_FAR_BEHIND", 1.0)
    monkeypatch.setattr(search, "_PACE_OVER", 1)
    best, *others = climbs(None)
    given_up = [own for own in others if "given up" in own.message]
    assert given_up and "given up" not in best.message
    assert all(not own.converged and own.loss > best.loss + 1 for own in given_up)
    assert not [own for own in climbs(8) if "given up" in own.message]


@pytest.mark.parametrize(("scale", "shift"), [(1, -8), (1, 40), (0.02, 0), (1e-4, 0), (100, 0)])
def test_the_fit_follows_the_datas_level_and_scale(small_panel, scale, shift):
    base = td.fit(dns(), small_panel, starts=1)
    moved = td.fit(dns(), small_panel.yields * scale + shift, starts=1)
    assert moved.converged
    assert moved.log_likelihood == pytest.approx(
        base.log_likelihood - 720 * np.log(scale), abs=1e-4
    )
    close(moved.model.decay, base.model.decay, 1e-5)


def test_a_trend_stays_stable_and_is_pointed_out(small_panel):
    with pytest.warns(td.FitWarning, match="boundary of stability"):
        result = td.fit(dns(), small_panel.yields + 1.03 ** torch.arange(120.0)[:, None], starts=1)
    assert torch.linalg.eigvals(result.model.transition).abs().max() < 1
    assert np.isfinite(result.log_likelihood)


def test_an_empty_column_changes_nothing_and_is_pointed_out(small_panel):
    yields = small_panel.yields.clone()
    yields[:, 2] = yields[0] = np.nan
    with pytest.warns(td.FitWarning, match="2Y was never observed"):
        result = td.fit(dns(), yields, starts=1)
    fewer = td.fit(
        td.DynamicNelsonSiegel([3, 12, 60, 120, 360]), yields[:, [0, 1, 3, 4, 5]], starts=1
    )
    assert result.log_likelihood == pytest.approx(fewer.log_likelihood, abs=1e-5)
    assert result.inference().loc["noise_std[2Y]", "note"] == "not identified"


@pytest.mark.parametrize("method", ["mle", "em"])
def test_a_constant_panel_has_no_peak(method):
    result = td.fit(dns(), torch.full((40, 6), 3.0), method, starts=1, max_iterations=60)
    assert not result.converged


def test_a_float32_model_is_fitted_in_float64(small_panel):
    result = td.fit(dns().float(), small_panel, starts=1)
    assert result.converged
    assert result.model.decay.dtype == torch.float32
    close(result.log_likelihood, td.fit(dns(), small_panel, starts=1).log_likelihood, 1e-5)


class InPlace(td.KalmanFilter):
    """An AR(1) seen in noise, written in a way that `vmap` cannot trace."""

    def __init__(self):
        super().__init__()
        self.root = torch.nn.Parameter(torch.zeros(()).double())
        self.constrained["noise_std"] = td.layers.StandardDeviations([1.0])

    def system(self):
        A, one = torch.zeros(1, 1).double(), torch.ones(1, 1).double()
        A[0, 0] = self.root.tanh()
        return td.StateSpace(transition=A, shock_cov=one, design=one, noise_var=self.noise_std**2)


def test_any_kalman_filter_can_be_fitted_forecast_and_saved(tmp_path):
    truth = InPlace()
    truth.root.data += 1
    frame = pd.DataFrame(
        {"signal": truth.simulate(None, 2000, 1, seed=0).observations.flatten().tolist()}
    )
    result = td.fit(InPlace(), frame, starts=3)
    assert result.converged
    assert (
        abs(result.parameters.loc["root", "estimate"] - 1)
        < 3 * result.parameters.loc["root", "std_error"]
    )
    assert list(result.forecast(2)["signal"].index) == [2000, 2001]
    assert "InPlace" in result.summary()
    with pytest.raises(td.ReadError, match="pass it as model="):
        td.load(result.save(tmp_path))
    assert td.load(tmp_path, model=InPlace()).factors().equals(result.factors())


@pytest.mark.parametrize(
    ("model", "rows", "options", "message"),
    [
        (dns, 4, {}, "too few dates"),
        (dns, 5, {"method": "two-step"}, "too few dates"),
        (dns, 60, {"method": "bayes"}, "'bayes' is not known"),
        (dns, 60, {"draws": 5}, "no option 'draws'"),
        (dns, 60, {"starts": 0}, "starts must be"),
        (lambda: dns(batch_shape=[2]), 60, {}, "batch"),
        (lambda: dns().freeze(*dns().constrained), 60, {}, "every parameter is frozen"),
        (lambda: dns(covariates=1), 60, {}, "the panel has none"),
        (
            lambda: td.DynamicNelsonSiegel([3, 6, 9]),
            60,
            {},
            "build the model from panel.maturities",
        ),
        (lambda: td.Vasicek(MONTHS, dt=1 / 252), 60, {}, "contradicts the panel"),
        *(
            (ALL["vasicek"], 60, {"method": name}, "use 'mle', 'newton'")
            for name in ("em", "gibbs", "two-step")
        ),
        *((ALL["ar1"], 60, {"method": name}, "use 'mle', 'newton'") for name in ("em", "gibbs")),
        (dns, 60, {"method": "two-step", "decay": 0.2, "regress_from": "2050"}, "too few|no date"),
    ],
)
def test_refusals_name_the_cause_and_leave_the_model(small_panel, model, rows, options, message):
    model = model()
    before = torch.nn.utils.parameters_to_vector(model.parameters())
    with pytest.raises(td.InputError, match=message):
        td.fit(model, small_panel[:rows], **options)
    assert torch.equal(before, torch.nn.utils.parameters_to_vector(model.parameters()))


def test_a_missing_covariate_is_an_error_in_the_mean_and_a_gap_in_the_macro_model(small_panel):
    growth = pd.DataFrame({"growth": np.random.default_rng(0).normal(size=120)}, small_panel.dates)
    growth.loc["1995-03-31"] = np.nan
    panel = small_panel.with_covariates(growth)
    with pytest.raises(td.InputError, match="growth is missing for 1995-03-31"):
        td.fit(ALL["covariates"](), panel)
    with pytest.raises(td.InputError, match="the model takes none"):
        td.fit(dns(), panel)
    assert td.fit(ALL["yields-macro"](), panel, starts=1).converged


@pytest.mark.parametrize("method", ["mle", "em"])
def test_freezing_through_requires_grad_holds_the_transition(small_panel, method):
    model = started("dns")[0].requires_grad_(False)
    model.constrained["shock_cov"].raw.requires_grad_(True)
    before = model.transition
    td.fit(model, small_panel, method, warm_start=True, starts=1)
    close(model.transition, before, 1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_converges_where_there_is_no_density(small_panel, method):
    model = dns().freeze("noise_std")
    model.noise_std = [0, 0, 0, 0, 0.1, 0.1]
    if method == "two-step":
        assert not td.fit(model, small_panel, method).converged
    else:
        with pytest.raises(td.InputError, match="not finite at the start"):
            td.fit(model, small_panel, method)


def test_em_on_a_pinned_short_rate_ends_at_a_usable_point(small_panel):
    yields = small_panel.yields.clone()
    yields[:, 0] = 0
    result = td.fit(dns(), yields, "em", max_iterations=60)
    assert not result.converged
    assert result.log_likelihood == pytest.approx(result.trace.iloc[-1])


class Unconstrained(td.KalmanFilter):
    """In torch's default float32, with nothing to keep its parameters valid."""

    def __init__(self):
        super().__init__()
        self.values = torch.nn.Parameter(torch.tensor([0.5, 1.0, 0.5]))

    def system(self):
        root, shocks, noise = self.values[:, None, None]
        return td.StateSpace(
            transition=root, shock_cov=shocks, design=torch.ones(1, 1), noise_var=noise[0]
        )


def test_a_model_without_constraints_is_kept_stable_and_not_trusted_blindly():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(300, 1)).cumsum(0)
    result = td.fit(Unconstrained(), walk + rng.normal(size=(300, 1)), starts=1)
    assert result.converged
    assert 0.9 < result.model.values[0] < 1
    smooth = td.fit(Unconstrained(), walk[1:] + walk[:-1], starts=1)
    assert not smooth.converged
    assert "negative" in smooth.message


def test_doubtful_data_are_pointed_out(small_panel):
    with pytest.warns(td.FitWarning, match="right only in percent"):
        td.fit(td.Vasicek(MONTHS), small_panel.yields / 100, starts=1)
    with pytest.warns(td.DataWarning, match="skips 10 months"):
        td.fit(dns(), small_panel[np.arange(120) // 10 != 5], "two-step")
    with pytest.raises(td.InputError, match="'growth' is constant"):
        td.fit(
            ALL["covariates"](),
            small_panel.with_covariates(pd.DataFrame({"growth": 1.0}, small_panel.dates)),
        )
