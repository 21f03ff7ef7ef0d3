import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

import torchdns as td
from tests.examples import MONTHS
from tests.oracles import close
from torchdns.curves import nelson_siegel_loadings

LOADINGS = nelson_siegel_loadings(MONTHS, 0.0609).numpy()


def two_step(panel, transition="full", **options):
    return td.fit(td.DynamicNelsonSiegel(MONTHS, transition), panel, "two-step", **options)


def test_the_var_and_its_forecasts_equal_statsmodels(small_panel):
    result = two_step(small_panel)
    factors = np.linalg.lstsq(LOADINGS, small_panel.yields.numpy().T)[0].T
    peer = VAR(factors).fit(1)
    close(result.factors(), factors)
    close(result.regression["estimate"], peer.params.T.ravel())
    close(result.regression["std_error"], peer.stderr.T.ravel())
    close(result.model.shock_cov, peer.sigma_u_mle)
    close(result.forecast(5), peer.forecast(factors[-1:], 5) @ LOADINGS.T)
    variances = np.einsum("ni,hij,nj->hn", LOADINGS, peer.mse(5) * 115 / 119, LOADINGS)
    close(
        result.forecast_distribution(5).std ** 2,
        variances + result.model.noise_std.numpy(force=True) ** 2,
    )


def test_direct_forecasts_regress_on_each_lag(small_panel):
    result = two_step(small_panel, "diagonal", forecasts="direct", regress_from="1995")
    expected = [
        sm.OLS(f[12:], sm.add_constant(f[6:-6])).fit().params @ [1, f[-1]]
        for f in result.factors().to_numpy().T
    ]
    close(
        result.forecast(6, maturities=[18]).iloc[-1],
        nelson_siegel_loadings([18], 0.0609).numpy() @ expected,
    )


@pytest.mark.filterwarnings("ignore:left out")
def test_a_last_row_without_factors_is_forecast_over(small_panel):
    yields = small_panel.yields.clone()
    yields[-1, 2:] = np.nan
    close(two_step(yields).forecast(2), two_step(yields[:-1]).forecast(3).iloc[1:])


def test_the_panels_own_decay(small_panel):
    yields = (
        two_step(small_panel).factors().to_numpy()
        @ nelson_siegel_loadings(MONTHS, 0.0345).numpy().T
    )
    close(two_step(yields, decay="panel").model.decay, 0.0345, 1e-7)


def test_an_explosive_regression_is_shrunk_and_pointed_out(small_panel):
    with pytest.warns(td.FitWarning) as caught:
        result = two_step(small_panel.yields.numpy() + 1.05 ** np.arange(120)[:, None])
    assert "shrunken" in str(caught[0].message)
    assert (
        result.regression.loc["transition[level, level]", "estimate"]
        > 1
        > result.model.transition[0, 0]
    )


def test_a_static_curve_is_recovered_in_any_order():
    months = np.array([120, 3, 24, 360, 6, 60.0])
    yields = nelson_siegel_loadings(months, 0.08).numpy() @ [5, -2, 3]
    yields[4] = np.nan
    curve = td.fit_curve(months, yields)
    close([curve.decay, *curve.factors], [0.08, 5, -2, 3], 1e-6)
    close(curve.forwards([0]), [3.0], 1e-6)
    close(curve.discount_factors([120]), [np.exp(-yields[0] / 10)])


def test_flat_and_straight_curves_keep_a_positive_decay():
    flat = td.fit_curve(MONTHS, [2.0] * 6)
    close(flat.factors, [2, 0, 0])
    assert 0.005 < flat.decay < 0.3
    with pytest.warns(td.FitWarning, match="far outside the maturities"):
        assert td.fit_curve(MONTHS, 1 + np.array(MONTHS) / 120).decay > 1e-4
    with pytest.raises(td.InputError, match="rank"):
        td.fit_curve([3, 12, 60], [1, 2, 3])


def test_a_date_with_only_long_maturities_gives_no_factors(small_panel):
    whole = td.demo_panel(120)
    yields = whole.yields.clone()
    yields[[50, -1], :7] = np.nan
    with pytest.warns(td.FitWarning, match="left out 2 date"):
        result = td.fit(td.DynamicNelsonSiegel(whole.maturities), yields, "two-step")
    assert result.factors().iloc[[50, -1]].isna().all(axis=None)
    assert abs(result.forecast(1)["3M"].item() - whole.yields[-1, 0]) < 1


@pytest.mark.parametrize("decay", [1e-7, 8.0])
def test_a_decay_that_loses_rank_is_refused(small_panel, decay):
    with pytest.raises(td.InputError, match="lose rank"):
        two_step(small_panel, decay=decay)


def test_forecasts_use_frozen_shocks(small_panel):
    model = td.DynamicNelsonSiegel(MONTHS).freeze("shock_cov")
    model.shock_cov = 4 * np.eye(3)
    result = td.fit(model, small_panel, "two-step")
    close(result.forecast_distribution(2).std, model.forecast(small_panel.yields, 2).std)
