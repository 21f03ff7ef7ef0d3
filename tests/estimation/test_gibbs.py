import numpy as np
import pytest
import scipy.stats

import torchdns as td
from tests.examples import MONTHS, panel_for
from tests.oracles import close
from torchdns.curves import nelson_siegel_loadings
from torchdns.estimation import GibbsPriors
from torchdns.estimation.draws import effective_size, r_hat
from torchdns.estimation.estimators.gibbs.sweep import Chains
from torchdns.numerics.regressions import stationary_covariance

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
PRIORS = GibbsPriors(
    mean_loc=[4, -1, 0],
    mean_std=1.0,
    transition_loc=0.5,
    transition_std=0.3,
    shock_df=7,
    shock_scale=[1, 2, 3],
    noise_shape=3,
    noise_scale=0.1,
    log_decay_std=0.4,
)


def from_the_prior(rng, count, structure, walks):
    pattern = np.eye(3) if structure == "diagonal" else np.ones((3, 3))
    A = (0.5 * np.eye(3) + 0.3 * rng.normal(size=(3 * count, 3, 3))) * pattern
    A[:, :walks], A[:, :, :walks] = 0, 0
    A = A[np.abs(np.linalg.eigvals(A)).max(1) < 1][:count]
    A[:, :walks, :walks] = 1
    if structure == "diagonal":
        Q = np.eye(3) * scipy.stats.invgamma(2.5, scale=[0.5, 1, 1.5]).rvs((count, 1, 3), rng)
    else:
        Q = scipy.stats.invwishart(7, np.diag([1, 2, 3])).rvs(count, rng)
    return {
        "decay": 0.0609 * np.exp(0.4 * rng.normal(size=count)),
        "mean": [4, -1, 0] + rng.normal(size=(count, 3)),
        "transition": A,
        "shock_cov": Q,
        "noise_std": np.sqrt(scipy.stats.invgamma(3, scale=0.1).rvs((count, 6), rng)),
    }


def data_given(rng, values, walks, dates=4):
    A, Q = values["transition"], values["shock_cov"]
    P = np.zeros_like(Q)
    P[:, 0, 0] = 2.0**2
    P[:, walks:, walks:] = stationary_covariance(A[:, walks:, walks:], Q[:, walks:, walks:])
    shocks = rng.normal(size=(dates, len(A), 3, 1))
    x = [np.linalg.cholesky(P) @ shocks[0]]
    for shock in shocks[1:]:
        x.append(A @ x[-1] + np.linalg.cholesky(Q) @ shock)
    factors = np.concatenate(x, -1).mT + values["mean"][:, None]
    y = factors @ nelson_siegel_loadings(MONTHS, values["decay"]).numpy().mT
    y += values["noise_std"][:, None] * rng.normal(size=y.shape)
    y[:, 1, 2] = np.nan
    return y


@pytest.mark.parametrize(("structure", "walks"), [("full", 0), ("diagonal", 0), ("full", 1)])
def test_the_sampler_keeps_the_joint_law_of_parameters_and_data(structure, walks):
    """Geweke's test: data given parameters, then parameters given data, must keep the prior."""
    rng, count = np.random.default_rng(0), 3000
    level = "random-walk" if walks else "stationary"
    model = td.DynamicNelsonSiegel(MONTHS, structure, structure, level=level, diffuse_std=2.0)
    chains = Chains(model, PRIORS.resolved(np.eye(6)), count, rng)
    first = from_the_prior(rng, count, structure, walks)
    chains.place(dict(first))
    chains.step[:] = 0.3
    for _ in range(30):
        chains.sweep(data_given(rng, chains.values, walks))
    fresh = from_the_prior(rng, 10 * count, structure, walks)

    def features(values):
        roots = np.abs(np.linalg.eigvals(values["transition"][:, walks:, walks:])).max(1)
        return np.column_stack(
            [roots, *(value.reshape(len(roots), -1) for value in values.values())]
        )

    assert all(
        (chains.values[name] != first[name]).reshape(count, -1).any(1).mean() > 0.99
        for name in first
    )
    assert (
        scipy.stats.ks_2samp(features(chains.values), features(fresh), method="asymp").pvalue.min()
        > 1e-4
    )


def test_mixing_statistics_equal_arviz():
    arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    for t in range(1, 1000):
        draws[:, t] += [0, 0.5, 0.9] * draws[:, t - 1]
    draws[0, :, 0] *= 2
    close(r_hat(draws), [arviz.rhat(draws[..., i]) for i in range(3)])
    close(effective_size(draws), [arviz.ess(draws[..., i]) for i in range(3)], 0.02)


@pytest.fixture(scope="module")
def posterior():
    return td.fit(
        td.DynamicNelsonSiegel(MONTHS), panel_for("dns"), "gibbs", draws=200, warmup=100, starts=1
    )


def test_short_chains_are_not_called_converged(posterior):
    assert not posterior.converged
    assert "raise draws" in posterior.message


def test_forecasts_carry_the_parameters_uncertainty(posterior):
    mixture, paths = posterior.forecast_distribution(12), posterior.simulate(12, 100_001, seed=0)
    plug_in = posterior.model.forecast(posterior.panel.yields, 12).std.numpy(force=True)
    assert (mixture.std.iloc[-1] > 1.03 * plug_in[-1]).all()
    assert len(paths.yields) == 100_001
    close(paths.yields.std(0), mixture.std, 0.015)
    close(paths.quantiles([0.05])[list(mixture.mean)], mixture.quantile(0.05), 0.03)


def test_draws_are_saved_and_exported(posterior, tmp_path):
    loaded = td.load(posterior.save(tmp_path))
    assert loaded.inference().equals(posterior.inference())
    assert loaded.forecast(2).equals(posterior.forecast(2))
    pytest.importorskip("arviz")
    close(
        loaded.to_arviz().posterior["noise_std"].sel(maturity="2Y"),
        posterior.draws["noise_std"][..., 2],
    )


def test_priors_can_be_changed_and_are_checked():
    def fit(**priors):
        return td.fit(
            td.DynamicNelsonSiegel(MONTHS),
            panel_for("dns"),
            "gibbs",
            draws=50,
            warmup=50,
            starts=1,
            priors=priors,
        )

    close(fit(mean_loc=[9, 0, 1], mean_std=1e-3).model.mean, [9, 0, 1], 1e-3)
    with pytest.raises(td.InputError, match="noise_scale must be finite and above 0"):
        fit(noise_scale=-1)
    with pytest.raises(td.InputError, match="priors takes"):
        fit(decay=1)
