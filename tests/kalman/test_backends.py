import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.examples import Fixed
from tests.oracles import (
    BACKENDS,
    Dense,
    by_date,
    close,
    problems,
    random_problem,
    statsmodels_smoother,
)
from torchdns import InputError, StateSpace
from torchdns.kalman.backends import log_likelihood, run_filter

pytestmark = pytest.mark.parametrize("backend", BACKENDS)


@settings(max_examples=60)
@given(problem=problems())
def test_filter_and_smoother_match_a_dense_gaussian_and_statsmodels(backend, problem):
    system, y = problem
    model, batch, dates = Fixed(system, backend), y.shape[:-2], y.shape[-2]
    out, smoothed, total = model(y), model.smooth(y), model.log_prob(y)
    for member in np.ndindex(*batch):
        fields = by_date(system, dates, batch, member)
        dense = Dense(fields, y[member])
        whole, mean, cov = dense.given(dates)
        close(total[member], whole)
        for t in range(dates):
            now = dense.state(t)
            before, predicted, predicted_cov = dense.given(t)
            upto, filtered, filtered_cov = dense.given(t + 1)
            close(out.log_likelihoods[member][t], upto - before)
            close(out.means[member][t], filtered[now])
            close(out.covariances[member][t], filtered_cov[now, now])
            close(out.predicted_covariances[member][t], predicted_cov[now, now])
            close(out.predictions[member][t], predicted[dense.row(t)])
            close(smoothed.means[member][t], mean[now])
            close(smoothed.covariances[member][t], cov[now, now])
            if t:
                close(smoothed.lag_one_covariances[member][t - 1], cov[now, dense.state(t - 1)])
        peer = statsmodels_smoother(fields, y[member].numpy())
        close(out.log_likelihoods[member], peer.llf_obs)
        close(smoothed.means[member], peer.smoothed_state.T)


def as_function(system, backend):
    names = list(system.tensors())

    def outputs(y, *fields):
        changed = system.replace(**dict(zip(names, fields, strict=True)))
        return log_likelihood(changed, y, backend), *run_filter(changed, y, backend)

    return outputs, [field.clone().requires_grad_() for field in system.tensors().values()]


@pytest.mark.parametrize(
    "options",
    [
        {"gaps": 0.3, "exact": 1},
        {"batch": (2,), "varying": ["transition", "state_intercept", "design", "noise_var"]},
        {"batch": (2,), "batched": ["state_intercept"], "varying": ["observation_intercept"]},
        {"correlated": True, "series": 2, "gaps": 0.3, "varying": ["shock_cov", "noise_cov"]},
    ],
)
def test_gradcheck_of_every_output_in_every_field_and_the_data(backend, options):
    system, y = random_problem(3, **{"states": 2, "series": 3, "dates": 4, **options})
    outputs, fields = as_function(system, backend)
    missing = y.isnan()

    def with_gaps(filled, *fields):
        return outputs(filled.masked_fill(missing, np.nan), *fields)

    assert torch.autograd.gradcheck(with_gaps, [y.nan_to_num().requires_grad_(), *fields])


def weighted_gradients(system, y, backend):
    outputs, fields = as_function(system, backend)
    y = y.clone().requires_grad_()
    rng = torch.Generator().manual_seed(0)
    total = sum(
        (out * torch.rand(out.shape, generator=rng, dtype=out.dtype)).sum()
        for out in outputs(y, *fields)
    )
    return total, *torch.autograd.grad(total, [y, *fields])


def assert_same_as_reference(system, y, backend):
    pairs = zip(
        weighted_gradients(system, y, backend),
        weighted_gradients(system, y, "reference"),
        strict=True,
    )
    for actual, expected in pairs:
        close(actual, expected)


def test_long_runs_between_gaps_keep_exact_gradients(backend):
    system, y = random_problem(0, dates=300, exact=1)
    y[100:220, 1] = y[250] = np.nan
    assert_same_as_reference(system, y, backend)


def test_a_start_at_the_steady_state_keeps_exact_gradients(backend):
    system, y = random_problem(1, dates=120)
    steady = Fixed(system)(y).predicted_covariances[-1]
    assert_same_as_reference(system.replace(initial_cov=steady), y, backend)


@pytest.mark.parametrize("gaps", ["none", "shared", "own"])
def test_a_large_batch_on_shared_matrices(backend, gaps):
    system, y = random_problem(
        2, batch=(19,), dates=12, batched=["initial_mean", "state_intercept"]
    )
    if gaps != "none":
        y[slice(None) if gaps == "shared" else 4, 5, 2] = np.nan
    assert_same_as_reference(system, y, backend)


def test_partly_broadcast_batch_axes(backend):
    system, y = random_problem(2, batch=(2, 3))
    assert_same_as_reference(
        system.replace(design=system.design[:, :1], shock_cov=system.shock_cov[0]), y[:1], backend
    )


def test_many_series(backend):
    system, y = random_problem(4, series=75, dates=4, gaps=0.2, exact=2)
    peer = statsmodels_smoother(by_date(system, 4), y.numpy())
    close(Fixed(system, backend).log_prob(y), peer.llf_obs.sum())
    close(Fixed(system, backend).smooth(y).means, peer.smoothed_state.T)
    assert_same_as_reference(system, y, backend)


def test_an_empty_column_equals_leaving_it_out(backend):
    system, y = random_problem(5)
    y[:, -1] = y[0] = np.nan
    names = ("design", "observation_intercept", "noise_var")
    fewer = system.replace(**{name: getattr(system, name)[:-1] for name in names})
    close(log_likelihood(system, y, backend), log_likelihood(fewer, y[:, :-1], backend), 1e-12)


@pytest.mark.parametrize("scale", [1e-4, 1e-12, 1e6])
def test_a_change_of_unit_shifts_the_likelihood_by_its_jacobian(backend, scale):
    system, y = random_problem(6, dates=80, gaps=0.02, exact=2)
    powers = {
        name: 2 if name.endswith(("cov", "var")) else name.endswith(("mean", "intercept"))
        for name in system.tensors()
    }
    scaled = system.replace(
        **{name: field * scale ** powers[name] for name, field in system.tensors().items()}
    )
    shift = -int((~y.isnan()).sum()) * np.log(scale)
    close(
        log_likelihood(scaled, y * scale, backend),
        log_likelihood(system, y, backend) + shift,
        1e-11,
    )


def test_the_default_start_is_stationary(backend):
    system, y = random_problem(7)
    fields = {name: field for name, field in system.tensors().items() if "initial" not in name}
    out = Fixed(StateSpace(**fields), backend)(torch.full_like(y, np.nan))
    close(out.means, out.means[:1].expand_as(out.means), 1e-12)
    close(out.covariances, out.covariances[:1].expand_as(out.covariances), 1e-12)
    assert out.log_likelihood == 0


def test_an_infinite_value_is_named(backend):
    system, y = random_problem(8)
    y[2, 1] = np.inf
    with pytest.raises(InputError, match=r"infinite value at \(2, 1\)"):
        log_likelihood(system, y, backend)


def test_no_density_gives_nan(backend):
    system, y = random_problem(9, states=1, series=2)
    singular = system.replace(
        design=torch.ones(2, 1).double(),
        noise_var=torch.zeros(2).double(),
        initial_cov=torch.ones(1, 1).double(),
    )
    assert log_likelihood(singular, y, backend).isnan()
