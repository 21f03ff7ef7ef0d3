import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.examples import MONTHS, jiggle, started
from tests.oracles import close
from torchdns import layers

NAMES = ["a", "b", "c"]
MAKERS = {
    "positive": lambda **k: layers.Positive([1.0, 2.0], **k),
    "deviations": lambda **k: layers.StandardDeviations([1.0, 2.0], **k),
    "roots": lambda **k: layers.Roots([0.1, 0.2], **k),
    "positive roots": lambda **k: layers.Roots([0.1, 0.2], 0.0, **k),
    "decays": lambda **k: layers.SeparatedDecays([0.1, 0.02], 1.5, **k),
    "cholesky": lambda **k: layers.CholeskyCovariance(NAMES, **k),
    "variances": lambda **k: layers.DiagonalCovariance(NAMES, **k),
    "stable": lambda **k: layers.StableTransition(jiggle(layers.CholeskyCovariance(NAMES, **k), 1)),
    "walk": lambda **k: layers.StableTransition(
        jiggle(layers.CholeskyCovariance(NAMES, **k), 1), walks=1
    ),
    "diagonal": lambda **k: layers.DiagonalTransition(layers.CholeskyCovariance(NAMES, **k)),
    "speeds": lambda **k: layers.StableMeanReversion(
        jiggle(layers.CholeskyCovariance(NAMES, **k), 1)
    ),
    "diagonal speeds": lambda **k: layers.DiagonalMeanReversion(
        layers.CholeskyCovariance(NAMES, **k)
    ),
}


@pytest.mark.parametrize("name", MAKERS)
@given(seed=st.integers(0, 10**6), batch=st.sampled_from([(), (2,), (3, 3)]))
def test_the_inverse_undoes_the_transform(name, seed, batch):
    layer = jiggle(MAKERS[name](batch_shape=batch), 1.5, seed)
    raw = layer.raw.detach().clone()
    layer.value = layer.value
    close(layer.raw, raw, 1e-7)
    assert int(layer.entries().sum()) * int(np.prod(batch)) == raw.numel()


@given(seed=st.integers(0, 10**6), radius=st.floats(0.01, 0.9999))
def test_every_stable_matrix_is_reached_with_its_stationary_covariance(seed, radius):
    A = np.random.default_rng(seed).normal(size=(3, 3))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    shocks = jiggle(layers.CholeskyCovariance(NAMES), 1, seed)
    layer = layers.StableTransition(shocks)
    layer.value = A
    close(layer.value, A)
    close(
        layer.moments()[2],
        scipy.linalg.solve_discrete_lyapunov(A, shocks.value.numpy(force=True)),
        1e-6,
    )


@given(seed=st.integers(0, 10**6))
def test_any_raw_value_is_stable(seed):
    assert torch.linalg.eigvals(jiggle(MAKERS["stable"](), 20, seed).value).abs().max() < 1
    assert torch.linalg.eigvals(jiggle(MAKERS["speeds"](), 20, seed).value).real.min() > 0


def test_assigning_the_shocks_leaves_the_transition():
    model, _, _ = started("dns")
    before = model.transition
    model.shock_cov = [[2, 1, 0], [1, 3, 0.5], [0, 0.5, 0.2]]
    close(model.transition, before, 1e-12)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("dns", name) for name in ("decay", "mean", "transition", "shock_cov", "noise_std")),
        ("afns", "mean_reversion"),
    ],
)
def test_a_frozen_value_survives_training_copying_and_thawing(kind, name):
    model, y, _ = started(kind)
    before, likelihood = getattr(model, name), model.log_prob(y)
    close(model.freeze(name).log_prob(y), likelihood, 1e-11)
    frozen = getattr(jiggle(model, seed=3), name)
    close(frozen, before, 1e-14)
    twin = started(kind)[0]
    twin.load_state_dict(model.state_dict())
    close(twin.log_prob(y), model.log_prob(y), 1e-11)
    close(getattr(model.unfreeze(name), name), before, 1e-11)
    assert not torch.allclose(getattr(jiggle(model), name), before)


def test_zero_noise_is_exact_and_has_finite_gradients():
    model, y, _ = started("dns")
    model.noise_std = torch.nn.Parameter(torch.tensor([0, 0.1, 0, 0.1, 0.1, 0.1]))
    assert model.noise_std[0] == 0
    (model.log_prob(y) + model.noise_std.sum()).backward()
    assert all(raw.isfinite().all() and raw.grad.isfinite().all() for raw in model.parameters())


@pytest.mark.parametrize(
    ("options", "name", "value", "message"),
    [
        ({}, "transition", 1.01 * np.eye(3), "must be stable.*1.01"),
        ({}, "transition", np.eye(3), "must be stable"),
        ({}, "transition", 0.5, r"shape \(3, 3\)"),
        ({}, "shock_cov", np.ones((3, 3)), "positive definite"),
        ({}, "shock_cov", np.tri(3), "symmetric"),
        ({}, "decay", 0, "positive"),
        ({}, "decay", np.nan, "finite"),
        ({}, "mean", [1, 2], r"shape \(3,\)"),
        ({}, "noise_std", -0.1, "negative"),
        ({}, "noise_roots", 0.5, "this model has noise_std"),
        ({"noise": "full"}, "noise_std", 0.1, "this model has noise_cov"),
        ({"noise": "full"}, "noise_cov", 2 * np.eye(6) - 1, "no negative eigenvalue"),
        ({"noise": "ar1"}, "noise_roots", 1.0, "between -1 and 1"),
        ({"transition": "diagonal"}, "transition", np.full((3, 3), 0.1), "diagonal"),
        (
            {"transition": "diagonal", "lowest_root": 0},
            "transition",
            -0.5 * np.eye(3),
            "between 0 and 1",
        ),
        ({"shocks": "diagonal"}, "shock_cov", np.diag([1, 0, 1]), "positive definite"),
        ({"level": "random-walk"}, "transition", 0.5 * np.eye(3), "random walk"),
    ],
)
def test_an_impossible_assignment_is_named_and_changes_nothing(options, name, value, message):
    model = td.DynamicNelsonSiegel(MONTHS, **options)
    before = torch.nn.utils.parameters_to_vector(model.parameters())
    with pytest.raises(td.InputError, match=f"cannot assign {name}: .*{message}"):
        setattr(model, name, value)
    assert torch.equal(before, torch.nn.utils.parameters_to_vector(model.parameters()))


def test_loading_a_state_keeps_what_is_frozen_and_checks_the_maturities():
    model, y, _ = started("dns")
    twin = td.DynamicNelsonSiegel(MONTHS).freeze("transition")
    twin.load_state_dict(model.state_dict())
    close(twin.log_prob(y), model.log_prob(y), 1e-11)
    close(jiggle(twin).transition, model.transition, 1e-13)
    with pytest.raises(td.InputError, match="for the maturities"):
        td.DynamicNelsonSiegel([1, 2, 3, 4, 5, 6]).load_state_dict(model.state_dict())
    with pytest.raises(td.InputError, match="this model has .*mean_reversion"):
        td.ArbitrageFreeNelsonSiegel(MONTHS).transition = np.eye(3)
