"""Published figures and best known optima, on real yields."""

import numpy as np
import pytest
import torch

import torchdns as td
from tests.oracles import printed

LOWER = np.tril_indices(3)
pytestmark = pytest.mark.filterwarnings("ignore:the largest root")


def fit(panel, method="mle", **options):
    return td.fit(td.DynamicNelsonSiegel(panel.maturities), panel, method, **options)


@pytest.fixture(scope="module")
def us_fit(us):
    return fit(us)


def test_the_us_optimum(us_fit):
    model = us_fit.model
    assert us_fit.converged
    printed([us_fit.log_likelihood, us_fit.aic, us_fit.bic], "2270.0447 -4482.09 -4372.45")
    printed(torch.cat([model.decay[None], model.mean]), "0.04560 4.3549 -2.3514 -1.8720")
    printed(
        model.transition, "0.98903 0.00250 0.00374 -0.02014 0.93378 0.05828 0.02555 0.02398 0.92883"
    )
    printed(
        torch.linalg.cholesky(model.shock_cov)[LOWER],
        "0.25785 -0.24548 0.20475 0.00352 -0.13988 0.69513",
    )
    printed(model.noise_std, "0.14203 0 0.07404 0.06073 0 0.06436 0.06501 0.05757 0.20640 0.19054")
    printed(us_fit.factors("filtered").iloc[-1] - model.mean.tolist(), "-3.0911 1.3022 -0.1059")
    printed(us_fit.factor_std("filtered").iloc[-1], "0.07839 0.07037 0.14730")
    printed(td.diagnose(us_fit)["std_bp"], "11.806 0 7.209 5.118 0 6.181 5.896 3.882 15.119 17.203")


def test_outer_product_standard_errors(us_fit):
    table = us_fit.inference("outer-product")
    factors = us_fit.model.factor_names
    names = [
        *(f"transition[{f}, {f}]" for f in factors),
        *(f"mean[{f}]" for f in factors),
        "decay",
        "noise_std[3M]",
    ]
    printed(
        table.loc[names, "std_error"],
        "0.01312 0.01728 0.02534 1.3313 1.2241 1.4407 0.00029 0.00429",
    )
    assert list(table.index[table["note"] == "at boundary"]) == ["noise_std[6M]", "noise_std[3Y]"]


def test_the_twelve_month_forecast(us_fit):
    forecast = us_fit.forecast_distribution(12, maturities=["3M", "2Y", "10Y"])
    printed(forecast.mean.loc["2021-09-30"], "0.1783 0.1629 0.9952")
    printed(forecast.std.iloc[-1], "0.8031 0.9382 0.8398")


def test_two_step(us):
    result = fit(us, "two-step")
    printed(result.model.mean, "4.7137 -2.2325 -2.4910")
    printed(
        result.model.transition, "0.9961 0.0093 -0.0043 -0.0274 0.9130 0.0631 0.0334 0.0246 0.9418"
    )
    printed(result.model.shock_cov[LOWER], "0.0598 -0.0604 0.1027 0.0199 -0.0495 0.4678")
    printed(
        100 * result.residuals().std(),
        "6.9310 4.3342 8.1979 5.7332 3.5134 6.5867 7.8875 5.5131 8.7315 10.8041",
    )


def test_the_diffuse_bayesian_var(us):
    result = fit(us, "two-step", bayesian=True)
    printed(
        result.regression.filter(like="intercept", axis=0),
        "0.0134 0.0554 0.0988 0.0726 -0.2498 0.1549",
    )
    printed(result.model.shock_cov[LOWER], "0.0613 -0.0619 0.1053 0.0204 -0.0508 0.4797")


@pytest.mark.parametrize(
    ("file", "options", "best"),
    [
        ("fama_bliss_1972_2000", {}, 3184.553025),
        ("us_monthly_1990_2015", {}, 1994.3747),
        ("japan_monthly_2000_2023", {}, 6027.6340),
        ("us_daily_1990_2024", {}, 97003.4749),
        ("us_monthly_1993_2020", {"transition": "diagonal", "shocks": "diagonal"}, 2116.3632),
        ("us_monthly_1993_2020", {"noise": "ar1"}, 3967.1085),
    ],
)
def test_the_default_fit_reaches_the_best_known_optimum(shared, file, options, best):
    panel = td.read_yields(shared / f"{file}.csv")
    result = td.fit(td.DynamicNelsonSiegel(panel.maturities, **options), panel)
    assert result.converged
    assert result.log_likelihood == pytest.approx(best, abs=1e-4)
    assert result.peaks["log_likelihood"].iloc[0] == pytest.approx(best, abs=1e-4)
    assert len(result.peaks) > 1 or not file.startswith(("japan", "us_daily"))


def test_yields_macro_from_the_default_start(shared, fama_bliss):
    panel = fama_bliss.with_covariates(shared / "macro_1972_2000.csv")
    result = td.fit(td.YieldsMacro(panel.maturities, panel.covariate_names), panel, starts=1)
    assert result.converged
    assert result.log_likelihood == pytest.approx(2740.070242, abs=1e-4)


@pytest.mark.parametrize(
    ("white_noise_std", "figures", "rmse"),
    [
        (None, "-200.1844 0.2219 6.429 1.851 -0.3249", "80.4"),
        (0.01, "49.8442 0.3239 6.237 1.891 -0.3322", "36.3"),
        (0.0, "50.6269 0.3252 6.235 1.894 -0.3322", "36.3"),
    ],
)
def test_vasicek(shared, white_noise_std, figures, rmse):
    panel = td.read_yields(shared / "canada_1991_2000.csv")
    if white_noise_std is None:
        model = td.Vasicek(panel.maturities)
    else:
        model = td.CorrelatedNoiseVasicek(panel.maturities, white_noise_std=white_noise_std)
    result = td.fit(model, panel)
    assert result.converged
    printed([result.log_likelihood, *result.parameters["estimate"][:4]], figures)
    printed(td.diagnose(result).loc["5Y", "one_step_rmse_bp"], rmse)
    if white_noise_std == 0:
        printed(model.noise_roots[[0, 2, 3]], "0.76 0.83 0.95")
        assert result.inference().loc["noise_roots[6M]", "note"] == "not identified"


@pytest.mark.parametrize("method", ["em", "newton"])
@pytest.mark.parametrize(("name", "best"), [("us", 2270.0447), ("fama_bliss", 3184.5530)])
def test_em_and_newton_reach_the_optima(request, method, name, best):
    result = fit(request.getfixturevalue(name), method, max_iterations=50)
    assert result.converged
    assert result.log_likelihood == pytest.approx(best, abs=1e-4)


def test_gibbs_mixes_and_covers_the_maximum_likelihood_estimate(fama_bliss):
    posterior = fit(fama_bliss, "gibbs")
    table, estimates = posterior.inference(), fit(fama_bliss, starts=1).parameters["estimate"]
    assert posterior.converged
    assert table["r_hat"].max() < 1.05
    assert estimates.between(table["lower"], table["upper"]).all()
