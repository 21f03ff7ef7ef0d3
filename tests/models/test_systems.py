"""Each model against a system assembled here from its natural parameters."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch

import torchdns as td
from tests.examples import ALL, MONTHS, gradient, jiggle, started
from tests.oracles import BACKENDS, close, statsmodels_smoother

YEARS = np.array(MONTHS) / 12


def shapes(decay, years):
    u = 12 * decay * years
    return np.stack([np.ones_like(u), (1 - np.exp(-u)) / u, (1 - np.exp(-u)) / u - np.exp(-u)], -1)


def vasicek_parts(p):
    kappa, theta, sigma = p.mean_reversion, p.mean / 100, p.volatility / 100
    B = (1 - np.exp(-kappa * YEARS)) / kappa
    gamma = kappa**2 * (theta - sigma * p.price_of_risk / kappa) - sigma**2 / 2
    A = gamma * (B - YEARS) / kappa**2 - sigma**2 * B**2 / (4 * kappa)
    root = np.exp(-kappa / 12)
    variance = p.volatility**2 * (1 - root**2) / (2 * kappa)
    return np.array([[root]]), np.array([[variance]]), (B / YEARS)[:, None], -100 * A / YEARS


def afns_parts(p):
    K, omega = p.mean_reversion, p.diffusion_cov

    def spread(t):
        return scipy.linalg.expm(-K * t) @ omega @ scipy.linalg.expm(-K * t).T

    def convexity(t):
        b = t * shapes(p.decay, t)
        return b @ (omega / 1e4) @ b

    Q = scipy.integrate.quad_vec(spread, 0, 1 / 12)[0]
    d = [
        -100 * scipy.integrate.quad(convexity, 0, tau, epsabs=0, epsrel=1e-12)[0] / (2 * tau)
        for tau in YEARS
    ]
    return scipy.linalg.expm(-K / 12), Q, shapes(p.decay, YEARS), np.array(d)


def assemble(name, model, dates, inputs):
    p = SimpleNamespace(
        **{key: layer.value.numpy(force=True) for key, layer in model.constrained.items()}
    )
    if "vasicek" in name:
        A, Q, Z, d = vasicek_parts(p)
    elif name == "afns":
        A, Q, Z, d = afns_parts(p)
    else:
        A, Q, d = p.transition, p.shock_cov, np.zeros(6)
        Z = shapes(np.ravel(p.decay)[0], YEARS)
    H = p.noise_cov if name == "full-noise" else np.diag(p.noise_std**2)
    means = np.tile(p.mean, (dates, 1))
    if name == "svensson":
        Z = np.column_stack([Z, shapes(p.decay[1], YEARS)[:, 2]])
    if name == "covariates":
        means = means + inputs["covariates"].numpy() @ p.covariate_effects.T
    if name == "yields-macro":
        Z, H, d = scipy.linalg.block_diag(Z, 1), scipy.linalg.block_diag(H, 0), np.zeros(7)
    if hasattr(p, "noise_roots"):
        A, Q = scipy.linalg.block_diag(A, np.diag(p.noise_roots)), scipy.linalg.block_diag(Q, H)
        Z, means = np.hstack([Z, np.eye(6)]), np.pad(means, ((0, 0), (0, 6)))
        H = (0.02**2 if "vasicek" in name else 0) * np.eye(6)
    if name == "random-walk":
        P = scipy.linalg.block_diag(
            100**2, scipy.linalg.solve_discrete_lyapunov(A[1:, 1:], Q[1:, 1:])
        )
    else:
        P = scipy.linalg.solve_discrete_lyapunov(A, Q)
    # In deviations from the mean, which the models do not use.
    fields = {"A": A, "Q": Q, "Z": Z, "H": H, "c": np.zeros(len(A))}
    by_date = {key: np.array([value] * dates) for key, value in fields.items()}
    return SimpleNamespace(**by_date, d=d + means @ Z.T, m0=np.zeros(len(A)), P0=P), means


@pytest.mark.parametrize("name", ALL)
def test_every_back_end_equals_statsmodels(name):
    model, y, inputs = started(name)
    fields, means = assemble(name, model, len(y), inputs)
    peer, slopes = statsmodels_smoother(fields, y.numpy()), []
    for model.backend in BACKENDS:
        close(model.log_prob(y, **inputs), peer.llf_obs.sum())
        close(model.smooth(y, **inputs).means, peer.smoothed_state.T + means, 1e-7)
        slopes.append(gradient(model, model.log_prob(y, **inputs)))
    close(slopes[1], slopes[0], 1e-6)
    close(slopes[2], slopes[0], 1e-6)


@pytest.mark.parametrize("name", ALL)
def test_a_batch_of_parameters_equals_its_members(name):
    batch, y, inputs = started(name, batch_shape=(3, 2))
    if name in ("dns", "afns", "ar1"):
        inputs = {"decay": torch.linspace(0.04, 0.06, len(y)), "noise_scale": torch.ones(len(y))}
    values, member = batch.log_prob(y, **inputs), ALL[name]()
    for index in np.ndindex(3, 2):
        for own, batched in zip(member.parameters(), batch.parameters(), strict=True):
            own.data = batched.data[index]
        close(values[index], member.log_prob(y, **inputs), 1e-10)


@pytest.mark.parametrize("name", ["ar1", "covariates", "full-noise"])
def test_nested_models_agree(name):
    plain, y, _ = started("dns")
    plain.noise_std = [0.1, 0, 0.2, 0, 0.1, 0.3]
    model, _, inputs = started(name)
    for key in ("decay", "mean", "transition", "shock_cov"):
        setattr(model, key, getattr(plain, key))
    extra = {
        "ar1": {"noise_std": plain.noise_std, "noise_roots": 0},
        "covariates": {"noise_std": plain.noise_std, "covariate_effects": np.zeros((3, 1))},
        "full-noise": {"noise_cov": plain.noise_std.square().diag()},
    }
    model.assign_unless_frozen(**extra[name])
    close(model.log_prob(y, **inputs), plain.log_prob(y), 1e-11)
    close(model.noise_std, plain.noise_std)


def test_the_order_of_maturities_does_not_matter():
    model, y, _ = started("dns")
    order = [3, 0, 5, 1, 4, 2]
    shuffled = td.DynamicNelsonSiegel(np.array(MONTHS)[order])
    model.initialize(y)
    shuffled.initialize(y[:, order])
    close(shuffled.log_prob(y[:, order]), model.log_prob(y))


def test_future_covariates_do_not_move_the_starting_state():
    model, y, inputs = started("covariates")
    past, last = inputs["covariates"], model(y, **inputs).means[-1]
    effects = model.covariate_effects
    for future in (0.0, 9.0):
        forecast = model.forecast(y, 1, covariates=torch.cat([past, torch.tensor([[future]])]))
        deviation = model.transition @ (last - model.mean - effects @ past[-1])
        close(forecast.state_mean[0], model.mean + effects[:, 0] * future + deviation)


def test_svenssons_decays_stay_apart():
    model = td.DynamicSvensson(MONTHS)
    with pytest.raises(td.InputError, match="rank"):
        model.decay = [0.05, 0.05]
    first, second = jiggle(td.DynamicSvensson(MONTHS, second_hump="shorter"), 30).decay
    assert second >= 1.4999 * first


def test_shrinkage_penalises_the_predictable_change():
    model = td.DynamicNelsonSiegel(MONTHS, "diagonal", "diagonal", shrinkage=10)
    model.transition = np.diag([0.9, 0.5, 0.0])
    close(model.penalty(), 5 * (0.1 / 1.9 + 0.5 / 1.5 + 1))


def at_matlab_estimates(model, values):
    root = np.array(values["shock_cholesky"])
    model.shock_cov = root @ root.T
    model.assign_unless_frozen(
        **{key: values[key] for key in ("transition", "mean", "decay", "noise_std")}
    )
    return model


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_saved_matlab_run(shared, fama_bliss, backend):
    saved = json.loads((shared / "matlab_estimates.json").read_text())
    values = saved["yields_only"]
    model = at_matlab_estimates(
        td.DynamicNelsonSiegel(fama_bliss.maturities, backend=backend), values
    )
    smoothed = model.smooth(fama_bliss.yields)
    assert smoothed.log_likelihood.item() == pytest.approx(3184.553025, abs=1e-6)
    close(smoothed.means[[0, -1]], [values["smoothed_first"], values["smoothed_last"]], 1e-10)

    panel = fama_bliss.with_covariates(shared / "macro_1972_2000.csv")
    macro = at_matlab_estimates(
        td.YieldsMacro(panel.maturities, 3, backend=backend), saved["yields_macro"]
    )
    both = torch.cat([panel.yields, panel.covariates], 1)
    assert macro.log_prob(both).item() == pytest.approx(2740.070242, abs=1e-6)
