import numpy as np
import pytest
import scipy.stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

import torchdns as td
from tests.examples import MONTHS, panel_for
from tests.oracles import by_date, close, printed, statsmodels_smoother
from torchdns.evaluation import simulation_study
from torchdns.evaluation.study import ESTIMATORS


def test_the_published_components_and_correlations(us):
    described = td.describe(us)
    printed(described.explained[:3], "94.2829 5.2684 0.3561")
    printed(described.factor_definitions["correlation"], "0.9615 0.9939 0.9781")


def test_statistics_with_gaps():
    panel = panel_for("dns", gaps=0.1)
    described, column = td.describe(panel), panel.to_frame()["2Y"]
    close(described.statistics.loc["2Y", ["count", "std"]], [column.count(), column.std()])
    close(described.autocorrelations["2Y"][:13], acf(column, nlags=12, missing="conservative"))


def test_one_maturity_and_one_date_can_be_described(small_panel):
    assert td.describe(small_panel.select(maturities="10Y")).explained.tolist() == [100]
    assert td.describe(small_panel[:1]).explained.empty


def test_residual_tests_equal_statsmodels_and_scipy(small_panel):
    result = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, starts=1)
    peer = statsmodels_smoother(by_date(result.model.system(), 120), small_panel.yields.numpy())
    errors = peer.forecasts_error[5] / np.sqrt(peer.forecasts_error_cov[5, 5])
    row = td.diagnose(result).loc["30Y"]
    close(row[["ljung_box", "ljung_box_p"]], acorr_ljungbox(errors, [12]).iloc[0])
    close(row[["jarque_bera", "jarque_bera_p"]], scipy.stats.jarque_bera(errors)[:2])
    close(row["mean_bp"], 100 * peer.smoothed_measurement_disturbance[5].mean())


@pytest.mark.filterwarnings("ignore:the largest root")
def test_models_side_by_side(small_panel):
    results = {
        kind: td.fit(td.Vasicek(MONTHS, noise=kind), small_panel, starts=1)
        for kind in ("diagonal", "ar1")
    }
    table = td.compare(results)
    assert table.loc["parameters", "all"].tolist() == [10, 16]
    assert table.loc["bic", "all"].tolist() == [result.bic for result in results.values()]
    assert table.loc["one_step_rmse_bp", "30Y"].is_monotonic_decreasing
    assert table.loc["std_bp", "ar1"].max() < 1e-6
    with pytest.raises(td.InputError, match="different data"):
        td.compare([results["ar1"], td.fit(td.Vasicek(MONTHS), small_panel[:100], starts=1)])


def test_the_simulation_study():
    study = simulation_study(2, estimators={name: ESTIMATORS[name] for name in ("two-step", "EM")})
    assert study["converged"].all()
    assert (
        study.loc["EM", "log_likelihood"] > np.maximum(study.loc["two-step", "log_likelihood"], 0)
    ).all()
    assert (study.loc["EM", "factor_rmse"] < study.loc["two-step", "factor_rmse"]).all()
