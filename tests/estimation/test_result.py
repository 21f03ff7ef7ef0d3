import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for
from tests.oracles import close
from torchdns.curves import nelson_siegel_loadings

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")


def fitted(name):
    return td.fit(ALL[name](), panel_for(name), starts=1, max_iterations=15)


@pytest.fixture(scope="module")
def result():
    y = td.DynamicNelsonSiegel(MONTHS).simulate(None, 200, 1, seed=3).yields[0]
    panel = td.YieldPanel(y, MONTHS, pd.date_range("2000", periods=200, freq="ME"))
    return td.fit(td.DynamicNelsonSiegel(MONTHS), panel, starts=1)


class Peer(MLEModel):
    """The same model in statsmodels, with our natural parameters as its own."""

    def update(self, params, **options):
        params = super().update(params, **options)
        u = params[0] * np.array(MONTHS)
        Z = np.column_stack([u**0, (1 - np.exp(-u)) / u, (1 - np.exp(-u)) / u - np.exp(-u)])
        self["design"], self["obs_intercept"], self["selection"] = Z, Z @ params[1:4], np.eye(3)
        self["transition"] = params[4:13].reshape(3, 3)
        self["state_cov"] = params[13:19][np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])]
        self["obs_cov"] = np.diag(params[19:] ** 2)


@pytest.fixture(scope="module")
def peer(result):
    model = Peer(result.panel.yields.numpy(), k_states=3, initialization="stationary", tolerance=0)
    return model.smooth(result.parameters["estimate"].to_numpy())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("hessian", "cov_params_approx"),
        ("outer-product", "cov_params_opg"),
        ("sandwich", "cov_params_robust_approx"),
    ],
)
def test_standard_errors_equal_statsmodels(result, peer, ours, theirs):
    np.testing.assert_allclose(
        result.inference(ours)["std_error"], np.diag(getattr(peer, theirs)) ** 0.5, rtol=2e-3
    )


def test_tests_intervals_and_criteria_equal_statsmodels(result, peer):
    table = result.inference("outer-product", level=0.9)
    close(table["p_value"], peer.pvalues, 1e-5)
    close(table[["lower", "upper"]], peer.conf_int(0.1), 1e-5)
    close([result.aic, result.bic], [peer.aic, peer.bic])
    assert list(result.parameters) == ["estimate", "std_error", "t", "p_value"]
    assert "transition[slope, level]" in result.summary()


def test_forecasts_residuals_and_responses_equal_statsmodels(result, peer):
    ours, theirs = result.forecast_distribution(4), peer.get_forecast(4)
    assert list(ours.mean.index) == list(pd.date_range("2016-09", periods=4, freq="ME"))
    close(ours.mean, theirs.predicted_mean)
    close(np.hstack(ours.interval(0.8)), theirs.conf_int(alpha=0.2))
    close(ours.to_frame().loc[("2016-10-31", "2Y"), ["horizon", "std"]], [2, theirs.se_mean[1, 2]])
    close(result.residuals("one-step"), peer.resid)
    close(
        result.impulse_responses(5).loc["slope", list(ours.mean)],
        peer.impulse_responses(5, 1, orthogonalized=True),
    )


def test_variance_shares_add_up_to_the_forecast_variance_from_a_known_state(result):
    shares = result.variance_decomposition(6).loc[6]
    known = td.kalman.FilterState(torch.zeros(3).double(), torch.zeros(3, 3).double())
    total = result.model.forecast(None, 6, state=known).std[-1].numpy(force=True) ** 2
    responses = result.impulse_responses(5).loc["curvature", shares.index]
    close(shares.sum(axis=1), 1)
    close(shares["curvature"], (responses**2).sum() / total)
    close(shares["noise"], result.model.noise_std.numpy(force=True) ** 2 / total)


def test_other_maturities(result):
    law = result.model.forecast(result.panel.yields, 3)
    Z = nelson_siegel_loadings([18], result.model.decay)[0]
    forecast = result.forecast_distribution(3, maturities=["18M", "10Y"])
    close(forecast.mean["18M"], law.state_mean @ Z)
    close(
        forecast.std["18M"] ** 2,
        law.state_covariance @ Z @ Z + result.model.noise_std[1:3].square().mean(),
    )
    close(forecast.std["10Y"], law.std[:, 4])
    close(result.curves(["18M"])["18M"], torch.tensor(result.factors().to_numpy()) @ Z)


def test_persistent_noise_is_interpolated_smoothly():
    near = fitted("ar1").forecast_distribution(2, maturities=[24, 24.001])
    close(near.mean.iloc[:, 0], near.mean.iloc[:, 1], 1e-4)
    close(near.std.iloc[:, 0], near.std.iloc[:, 1], 1e-4)


def test_a_scenario_by_horizon_date_or_frame(result):
    scenario, plain = (
        result.forecast_distribution(12, given={"3M": {12: 9.0}}),
        result.forecast_distribution(12),
    )
    assert (scenario.mean["3M"].iloc[-1], scenario.std["3M"].iloc[-1]) == (9, 0)
    assert (scenario.std < plain.std).all(axis=None)
    assert result.forecast(12, given={3: {"2017-08": 9.0}}).equals(scenario.mean)
    assert result.forecast(12, given=pd.DataFrame({"3M": [9.0]}, plain.mean.index[-1:])).equals(
        scenario.mean
    )
    with pytest.raises(td.InputError, match="horizons 1 to 6"):
        result.forecast(6, given={"3M": {12: 9.0}})
    with pytest.raises(td.InputError, match="'4M' is not known"):
        result.forecast(6, given={"4M": {1: 9.0}})


def test_new_data_without_refitting(result):
    early = td.fit(td.DynamicNelsonSiegel(MONTHS), result.panel[:150], starts=1)
    updated = early.update(result.panel[140:])
    close(updated.forecast(2), early.model.forecast(result.panel.yields, 2).mean)
    assert updated.parameters.equals(early.parameters)
    skipped = early.update(result.panel[152:].select(maturities=["3M", "10Y"]))
    assert len(skipped.panel) == 200
    assert skipped.panel.yields[150:].isnan().sum() == 2 * 6 + 48 * 4


def test_future_covariates_are_asked_for_or_held():
    result = fitted("covariates")
    with pytest.raises(td.InputError, match="needs future covariates"):
        result.forecast(3)
    last = pd.DataFrame({"growth": [result.panel.covariates[-1].item()] * 3})
    assert result.forecast(3, covariates="hold").equals(result.forecast(3, covariates=last))
    assert not result.forecast(3, covariates="hold").equals(result.forecast(3, covariates=last + 1))


def test_averaging_with_the_random_walk(result):
    last, options = result.panel.to_frame().iloc[-1], {"maturities": ["3M", "18M"]}
    own, halfway = (
        result.forecast_distribution(3, random_walk_weight=weight, **options) for weight in (0, 0.5)
    )
    close(halfway.mean, (own.mean + [last["3M"], last[["1Y", "2Y"]].mean()]) / 2)
    close(halfway.std, own.std)
    with pytest.raises(td.InputError, match="between 0 and 1"):
        result.forecast(3, random_walk_weight=2)


def test_a_result_outlives_later_changes_to_its_model(small_panel, tmp_path):
    model = td.DynamicNelsonSiegel(MONTHS)
    first = td.fit(model, small_panel, starts=1)
    forecast, errors = first.forecast(2), td.diagnose(first)
    td.fit(model, small_panel, "two-step")
    assert first.forecast(2).equals(forecast)
    assert td.diagnose(first).equals(errors)
    close(td.load(first.save(tmp_path)).model.log_prob(small_panel.yields), first.log_likelihood)


def test_dated_future_covariates_are_matched_by_date():
    result = fitted("covariates")
    future = pd.DataFrame({"growth": [1.0, 2, 3]}, pd.date_range("1999-01", periods=3, freq="MS"))
    assert result.forecast(3, covariates=future[::-1]).equals(
        result.forecast(3, covariates=[1, 2, 3])
    )
    with pytest.raises(td.InputError, match="no value for 1999-04-30"):
        result.forecast(4, covariates=future)


def test_a_break_before_newer_daily_data_is_a_gap(small_panel):
    daily = td.YieldPanel(small_panel.yields, MONTHS, pd.bdate_range("2020", periods=120))
    updated = td.fit(td.DynamicNelsonSiegel(MONTHS), daily[:60], "two-step").update(
        daily[100:].to_frame()
    )
    assert updated.panel.dates.equals(daily.dates)
    assert updated.panel.yields[60:100].isnan().all()
