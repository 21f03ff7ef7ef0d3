import numpy as np
import pytest
import scipy.stats
import torch

import torchdns as td
from tests.examples import ALL, Fixed, gradient, started
from tests.oracles import Dense, by_date, close, random_problem
from torchdns.numerics.random import Normals


def assert_moments(draws, mean, cov):
    """Sample moments lie within five of their own standard errors."""
    draws = draws.flatten(1).numpy(force=True)
    variances = np.diag(cov).clip(0)
    assert (np.abs(draws.mean(0) - mean) <= 5 * np.sqrt(variances / len(draws)) + 1e-6).all()
    errors = np.sqrt((np.outer(variances, variances) + cov**2) / len(draws))
    assert (np.abs(np.cov(draws.T) - cov) <= 5 * errors + 1e-9).all()


@pytest.mark.parametrize("exact", [0, 2, 3])
def test_posterior_paths_have_the_exact_joint_law(exact):
    system, y = random_problem(
        0, dates=6, gaps=0.2, exact=exact, varying=["transition", "state_intercept"]
    )
    _, mean, cov = Dense(by_date(system, 6), y).given(6)
    assert_moments(Fixed(system).sample_posterior(y, 40_000, seed=0), mean[:18], cov[:18, :18])


def test_singular_shocks_can_be_sampled():
    system, y = random_problem(1, dates=5)
    rank_one = system.shock_cov[:, :1] @ system.shock_cov[:1]
    system = system.replace(shock_cov=rank_one, initial_cov=rank_one)
    _, mean, cov = Dense(by_date(system, 5), y).given(5)
    assert_moments(Fixed(system).sample_posterior(y, 40_000, seed=0), mean[:15], cov[:15, :15])


@pytest.mark.parametrize("name", ALL)
def test_every_models_posterior_matches_its_smoother(name):
    model, y, inputs = started(name, dates=20)
    draws, smoothed = model.sample_posterior(y, 20_000, seed=1, **inputs), model.smooth(y, **inputs)
    covs, lag = (
        smoothed.covariances.numpy(force=True),
        smoothed.lag_one_covariances.numpy(force=True),
    )
    for t in (0, 9, 18):
        joint = np.block([[covs[t], lag[t].T], [lag[t], covs[t + 1]]])
        assert_moments(
            draws[:, t : t + 2], smoothed.means[t : t + 2].flatten().numpy(force=True), joint
        )


@pytest.mark.parametrize("correlated", [False, True])
def test_simulated_paths_have_the_exact_joint_law(correlated):
    system, y = random_problem(
        2,
        2,
        2,
        dates=7,
        exact=1,
        correlated=correlated,
        varying=["shock_cov", "design", "noise_var"],
    )
    y[4:] = np.nan
    dense = Dense(by_date(system, 7), y)
    _, mean, cov = dense.given(4)
    paths = Fixed(system).simulate(y[:4], 3, 100_000, seed=0)
    future = np.r_[8:14, 22:28]
    both = torch.cat([paths.states.flatten(1), paths.observations.flatten(1)], 1)
    assert_moments(both, mean[future], cov[np.ix_(future, future)])


def test_a_hundred_thousand_paths_agree_with_the_forecast():
    model, y, _ = started("dns")
    with torch.no_grad():
        paths, law = model.simulate(y, 12, 100_000, seed=0), model.forecast(y, 12)
    for step in range(12):
        assert_moments(paths.yields[:, step], law.mean[step].numpy(), law.covariance[step].numpy())
    close(paths.quantiles([0.1, 0.5]), np.quantile(paths.yields, [0.1, 0.5], axis=0), 1e-12)


def test_batches_keep_their_members_apart():
    model, y, _ = started("dns", batch_shape=(2, 1))
    y = y + 10 * torch.arange(3.0)[:, None, None]
    draws, paths = model.sample_posterior(y, 2000, seed=0), model.simulate(y, 2, 2000, seed=0)
    assert (draws.shape, paths.factors.shape) == ((2000, 2, 3, 60, 3), (2000, 2, 3, 2, 3))
    assert (draws.mean(0) - model.smooth(y).means).abs().max() < 0.1
    assert (paths.yields.mean(0) - model.forecast(y, 2).mean).abs().max() < 0.1


def test_seeds_repeat_and_leave_the_global_generator_alone():
    model, y, _ = started("dns")
    before = torch.get_rng_state()
    generator = torch.Generator().manual_seed(5)
    first, second = (model.simulate(y, 2, 3, seed=generator).yields for _ in range(2))
    assert torch.equal(first, model.simulate(y, 2, 3, seed=5).yields)
    assert not torch.equal(first, second)
    assert torch.equal(model.sample_posterior(y, 2, seed=1), model.sample_posterior(y, 2, seed=1))
    assert torch.equal(before, torch.get_rng_state())


def test_paths_are_differentiable():
    model, y, _ = started("dns", dates=12)

    def last_yields(shift):
        return model.simulate(
            y, 2, 3, seed=0, shock_scale=shift.expand(14, 1), decay=0.05 * shift.expand(14, 1)
        ).yields

    assert torch.autograd.gradcheck(
        last_yields, torch.ones(1, dtype=torch.float64, requires_grad=True)
    )
    model.noise_std = [0, 0.1, 0, 0.1, 0.1, 0.1]
    assert gradient(model, model.simulate(y, 3, 10, seed=0).yields.square()).isfinite().all()


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    model, y, _ = started("dns")
    with pytest.raises(td.InputError, match=r"would take 864,000.0 GB"):
        model.simulate(y, 12_000, 10**9)
    with pytest.raises(td.InputError, match="GB"):
        model.sample_posterior(y, 10**9)


def test_the_law_of_a_panel():
    model, y, _ = started("ar1", dates=12)
    law, dense = model.distribution(4), Dense(by_date(model.system(), 4), y[:4])
    assert (law.batch_shape, law.event_shape) == ((), (4, 6))
    close(law.log_prob(y[:4]), dense.given(4)[0])
    close(law.mean.flatten(), dense.mean[dense.size :])
    close(law.variance.flatten(), np.diag(dense.cov)[dense.size :])
    assert_moments(
        law.rsample((40_000,), seed=0),
        dense.mean[dense.size :],
        dense.cov[dense.size :, dense.size :],
    )
    assert law.rsample().requires_grad
    assert law.log_prob(law.sample((5, 2))).shape == (5, 2)


def test_forecasts_as_distributions():
    model, y, _ = started("dns", gaps=0)
    joint = model.distribution(10, state=model(y[:50]).state)
    marginals = model.forecast(y[:50], 10).distribution
    close(joint.log_prob(y[50:]), model(y).log_likelihoods[50:].sum())
    close(marginals.log_prob(y[50:])[0], model(y).log_likelihoods[50])
    close(joint.variance, marginals.variance)
    assert gradient(model, marginals.rsample()).abs().max() > 0


def test_the_draws_are_normal_into_the_tails():
    draws = Normals(0, torch.zeros(1, dtype=torch.float64)).draw(2_000_000).numpy()
    assert scipy.stats.kstest(draws, "norm").pvalue > 0.01
    assert scipy.stats.binomtest(int((np.abs(draws) > 4).sum()), len(draws), 6.334e-5).pvalue > 0.01


def test_float32_draws_after_a_diffuse_start_keep_their_spread():
    model, y, _ = started("random-walk")
    expected = model.smooth(y).covariances[0].diagonal().sqrt()
    close(model.float().sample_posterior(y, 20_000, seed=0)[:, 0].std(0) / expected, 1, 0.02)
