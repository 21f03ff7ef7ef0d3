import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.examples import gradient
from tests.extended import extended_filter
from tests.oracles import close
from torchdns.estimation.optimizer.objective import Objective
from torchdns.estimation.sample import as_sample
from torchdns.kalman.nonlinear.bend import call_with

BACKENDS = ["fused", "scan", "reference"]
both_filters = pytest.mark.parametrize("iterated", [True, False])


def wavy(x, weights, shift, library):
    """Four series of three states, in torch or in NumPy."""
    straight = x @ weights
    return straight + 0.3 * library.sin(straight + shift) + 0.05 * x[..., :1] * x[..., 1:2]


class Wavy(td.KalmanFilter):
    def __init__(self, seed=0, backend="auto", iterated=True, noise=(0.3, 0, 0.2, 0.4), full=False):
        super().__init__(backend)
        rng = np.random.default_rng(seed)
        self.iterated, self.full = iterated, full
        values = {
            "transition": 0.7 * np.eye(3) + 0.05 * rng.normal(size=(3, 3)),
            "drift": 0.2 * rng.normal(size=3),
            "root": 0.3 * np.eye(3) + 0.05 * rng.normal(size=(3, 3)),
            "weights": np.eye(3, 4) + 0.3 * rng.normal(size=(3, 4)),
            "noise": np.array(noise, dtype=float),
        }
        for name, value in values.items():
            self.register_parameter(name, torch.nn.Parameter(torch.tensor(value)))

    def system(self, shift=None):
        return td.StateSpace(
            transition=self.transition,
            state_intercept=self.drift,
            shock_cov=self.root @ self.root.mT,
            design=self.weights.mT,
            noise_var=self.noise.square(),
            noise_cov=self.noise.outer(self.noise) if self.full else None,
        )

    def measurement(self, states, shift=0.0):
        return wavy(states, self.weights, shift, torch)


def data(model, dates=12, panels=2, seed=0):
    rng = np.random.default_rng(seed)
    shift = torch.tensor(rng.normal(size=(dates, 1)))
    y = model.simulate(None, dates, panels, seed=seed, shift=shift).observations.detach()
    y = y.masked_fill(torch.tensor(rng.random(y.shape) < 0.15), torch.nan)
    y[0, seed % dates] = torch.nan
    return y, shift


@given(st.integers(0, 10_000), st.sampled_from(BACKENDS), st.booleans(), st.booleans())
def test_the_filter_is_the_textbook_one(seed, backend, iterated, full):
    model = Wavy(seed, backend, iterated, full=full)
    y, shift = data(model, 8, seed=seed)
    weights = model.weights.detach().numpy()
    with torch.no_grad():
        output = model(y, shift=shift)
    for panel in range(len(y)):
        densities, means, covs = extended_filter(
            model.system(), lambda x, t: wavy(x, weights, shift[t].item(), np), y[panel], iterated
        )
        close(output.log_likelihoods[panel], densities, 1e-8)
        close(output.means[panel], means, 1e-8)
        close(output.covariances[panel], covs, 1e-8)
    close(output.predictions, model.measurement(output.predicted_means, shift))


def as_function(model, y, outputs):
    """`outputs(model, y, shift)` as a function of the data, the input and every parameter."""
    names, gaps = [name for name, _ in model.named_parameters()], y.isnan()

    def function(filled, shift, *values):
        rows = filled.masked_fill(gaps, torch.nan)
        named = dict(zip(names, values, strict=True))
        return call_with(model, named, lambda: outputs(rows, shift=shift))

    return function


@both_filters
@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck(backend, iterated):
    model = Wavy(1, backend, iterated, full=backend == "fused" and iterated)
    y, shift = data(model, 4)

    def outputs(rows, **inputs):
        filtered = model(rows, **inputs)
        return filtered.log_likelihoods, filtered.means, filtered.covariances

    values = [own.detach().requires_grad_() for own in (y.nan_to_num(), shift, *model.parameters())]
    assert torch.autograd.gradcheck(as_function(model, y, outputs), values, fast_mode=True)


@both_filters
def test_the_kernels_gradients_are_those_through_the_passes(iterated):
    found = []
    for backend in ("fused", "scan"):
        model = Wavy(2, backend, iterated)
        y, shift = data(model)
        smoothed = model.smooth(y.requires_grad_(), shift=shift.requires_grad_())
        value = model.log_prob(y, shift=shift).sum() + smoothed.means.square().sum()
        found.append(torch.autograd.grad(value, [y, shift, *model.parameters()]))
    for own, expected in zip(*found, strict=True):
        close(own, expected, 1e-8)


def test_second_derivatives_of_the_kernel():
    model = Wavy(3, "fused")
    y, shift = data(model, 3, 1)
    values = [own.detach().requires_grad_() for own in (y.nan_to_num(), shift, *model.parameters())]
    function = as_function(model, y, model.log_prob)
    assert torch.autograd.gradgradcheck(function, values, fast_mode=True)

    outside = torch.ones((), dtype=torch.float64, requires_grad=True)
    model.measurement = lambda states: wavy(states, model.weights, outside, torch)
    with pytest.raises(td.InputError, match="no parameter or input"):
        torch.autograd.grad(model.log_prob(y).sum(), outside, create_graph=True)


def test_a_state_carries_on_and_other_modes_agree():
    model = Wavy()
    y, shift = data(model)
    whole = model.log_prob(y, shift=shift)
    first = model(y[:, :5], shift=shift[:5])
    rest = model.log_prob(y[:, 5:], state=first.state, shift=shift[5:])
    close(first.log_likelihood + rest, whole)
    with torch.inference_mode():
        close(model.log_prob(y, shift=shift), whole)
    model.max_passes = 25
    close(torch.func.vmap(lambda rows: model.log_prob(rows, shift=shift))(y), whole)
    close(model.float().log_prob(y, shift=shift), whole, 1e-4)


@pytest.mark.parametrize("backend", ["fused", "scan"])
def test_passes_that_do_not_converge_give_no_number(backend):
    model = Wavy(backend=backend)
    y, _ = data(model)
    model.max_passes = 1
    for call in (model, model.smooth, lambda y: model.forecast(y, 2)):
        with pytest.raises(td.InputError, match="did not converge .max_passes=1"):
            call(y)
    with pytest.warns(td.FitWarning, match="did not converge"):
        assert model.log_prob(y).isnan().all()
    objective = Objective(model, as_sample(model, y[0]))
    assert np.isinf(objective(np.stack([objective.point()] * 2))[0]).all()
    with pytest.raises(td.InputError, match="did not converge .max_passes=1"):
        td.fit(model, y[0].repeat(3, 1))


def test_bad_input_is_named():
    model = Wavy()
    y, _ = data(model)
    y[1, 3, 2] = torch.inf
    with pytest.raises(td.InputError, match="infinite value"):
        model.log_prob(y)
    model.measurement = lambda states: states
    with pytest.raises(td.InputError, match=r"must return shape \(12, 4\)"):
        model.log_prob(y[0])


def test_an_optimisers_batches_and_warm_starts_change_nothing():
    model = Wavy(noise=(0.3, 0.1, 0.2, 0.4))
    y = data(model)[0][0]
    objective, rng = Objective(model, as_sample(model, y)), np.random.default_rng(0)
    for _ in range(2):
        points = objective.point() + rng.normal(size=(3, objective.size)) * [[0], [1e-6], [0.02]]
        for point, loss, slopes in zip(points, *objective(points), strict=True):
            objective.assign(point, model)
            close(loss, -model.log_prob(y), 1e-10)
            close(slopes, -gradient(model, model.log_prob(y)), 1e-8)
    assert objective._by_system.can_vmap


def test_forecasts_have_the_moments_of_paths_through_the_measurement():
    model = Wavy(full=True)
    y, shift = data(model, 15, 1)
    with torch.no_grad():
        law = model.forecast(y[0, :12], 3, shift=shift)
        paths = model.simulate(y[0, :12], 3, 100_000, seed=0, shift=shift)
        noise = paths.observations - model.measurement(paths.states, shift[12:])
    close(noise.std(0)[0], model.system().noise_covariance()[0].diagonal().sqrt(), 0.01)
    assert ((paths.observations.mean(0) - law.mean).abs() < 5 * law.std / 100_000**0.5).all()
    close(paths.observations[:, -1].T.cov(), law.covariance[-1], 0.015)
    close(law.points.mean(0), law.mean)
