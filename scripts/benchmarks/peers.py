"""The same Dynamic Nelson-Siegel model in other libraries, each written as its own docs advise.

A peer's parameters are the log decay, the mean, A, the Cholesky factor of Q and the noise's
standard deviations. Each `*_gradient` returns a function that gives the log-likelihood and its
derivative in the log decay, having computed the whole gradient.
"""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

import torchdns as td

Work = Callable[[], Any]
LOWER = np.tril_indices(3)


def peer_parameters(model: td.DynamicNelsonSiegel) -> list[np.ndarray]:
    root = torch.linalg.cholesky(model.shock_cov)
    parts = model.decay.log(), model.mean, model.transition, root, model.noise_std
    return [part.numpy(force=True).copy() for part in parts]


def loadings(library: Any, months: Any, log_decay: Any) -> Any:
    u = library.exp(log_decay) * months
    slope = (1 - library.exp(-u)) / u
    return library.stack([library.ones_like(u), slope, slope - library.exp(-u)], -1)


def stationary(library: Any, A: Any, Q: Any) -> Any:
    operator = library.eye(9, dtype=A.dtype) - library.kron(A, A)
    P = library.linalg.solve(operator, Q.reshape(9)).reshape(3, 3)
    return (P + P.T) / 2


class StatsmodelsDNS(MLEModel):
    def __init__(self, model: td.DynamicNelsonSiegel, yields: torch.Tensor) -> None:
        super().__init__(yields.numpy(), k_states=3, initialization="stationary")
        self["selection"] = np.eye(3)
        self.months = model.maturities.numpy()
        log_decay, mean, A, root, noise = peer_parameters(model)
        self.first = np.concatenate([[log_decay], mean, A.ravel(), root[LOWER], noise])
        self.update(self.first)

    @property
    def start_params(self) -> np.ndarray:
        return self.first

    def update(self, params: np.ndarray, **options: Any) -> None:
        params = super().update(params, **options)
        root = np.zeros((3, 3), dtype=params.dtype)
        root[LOWER] = params[13:19]
        Z = loadings(np, self.months, params[0])
        self["design"], self["obs_intercept"] = Z, Z @ params[1:4]
        self["transition"] = params[4:13].reshape(3, 3)
        self["state_cov"] = root @ root.T
        self["obs_cov"] = np.diag(params[19:] ** 2)


def statsmodels_gradient(model: td.DynamicNelsonSiegel, yields: torch.Tensor) -> Work:
    peer = StatsmodelsDNS(model, yields)
    # Only `score` is timed, which favours the peer: it does not return the value.
    value = peer.loglike(peer.first)
    return lambda: (value, peer.score(peer.first)[0])


def statsmodels_fit(model: td.DynamicNelsonSiegel, yields: torch.Tensor) -> Work:
    peer = StatsmodelsDNS(model, yields)
    options = {"method": "bfgs", "maxiter": 2000, "disp": False, "return_params": True}
    return lambda: (peer.loglike(peer.fit(**options)),)


def dynamax_gradient(
    model: td.DynamicNelsonSiegel, yields: torch.Tensor, shock_scale: torch.Tensor | None = None
) -> Work:
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    months = jnp.asarray(model.maturities.numpy())

    def log_likelihood(parameters: Any, y: Any) -> Any:
        log_decay, mean, A, root, noise, scales = parameters
        Q = root @ root.T
        start, Z = stationary(jnp, A, Q), loadings(jnp, months, log_decay)

        def of_one(rows: Any, scale: Any) -> Any:
            shocks = Q if scale is None else Q * scale[:, None] * scale[..., None]
            system = make_lgssm_params(
                mean, start, A, shocks, Z, jnp.diag(noise**2), dynamics_bias=mean - A @ mean
            )
            return lgssm_filter(system, rows).marginal_loglik

        return of_one(y, scales) if y.ndim == 2 else jax.vmap(of_one)(y, scales).sum()

    compiled = jax.jit(jax.value_and_grad(log_likelihood))
    scales = None if shock_scale is None else jnp.asarray(shock_scale.numpy(force=True))
    arguments = [*map(jnp.asarray, peer_parameters(model)), scales], jnp.asarray(yields.numpy())

    def work() -> Any:
        value, gradient = jax.block_until_ready(compiled(*arguments))
        return value, gradient[0]

    return work


def dynamax_crps(model: td.DynamicNelsonSiegel, windows: torch.Tensor, horizons: list[int]) -> Work:
    """The mean CRPS from every origin, by forecasts in closed form from the filtered moments."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
    from jax.scipy.stats import norm

    months = jnp.asarray(model.maturities.numpy())

    def mean_score(parameters: Any, y: Any, later: Any) -> Any:
        log_decay, mean, A, root, noise = parameters
        Q = root @ root.T
        start, Z = stationary(jnp, A, Q), loadings(jnp, months, log_decay)
        system = make_lgssm_params(
            mean, start, A, Q, Z, jnp.diag(noise**2), dynamics_bias=mean - A @ mean
        )
        exposures = jnp.stack([Z @ jnp.linalg.matrix_power(A, step) for step in horizons])

        def of_one(rows: Any) -> Any:
            filtered = lgssm_filter(system, rows)
            gaps = filtered.filtered_covariances - start
            variances = jnp.einsum("hmi,tij,hmj->thm", exposures, gaps, exposures)
            variances += (Z @ start * Z).sum(-1) + noise**2
            moves = jnp.einsum("hmi,ti->thm", exposures, filtered.filtered_means - mean)
            return Z @ mean + moves, jnp.sqrt(variances)

        (centres, stds), is_known = jax.vmap(of_one)(y), ~jnp.isnan(later)
        z = (jnp.where(is_known, later, 0) - centres) / stds
        scores = stds * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        return jnp.where(is_known, scores, 0).sum() / is_known.sum()

    compiled = jax.jit(jax.value_and_grad(mean_score))
    data = [jnp.asarray(part.numpy()) for part in (windows, td.outcomes(windows, horizons))]
    parameters = [*map(jnp.asarray, peer_parameters(model))]

    def work() -> Any:
        value, gradient = jax.block_until_ready(compiled(parameters, *data))
        return value, gradient[0]

    return work


def pymc_gradient(model: td.DynamicNelsonSiegel, yields: torch.Tensor, python: str) -> Work:
    """In the environment of that interpreter. A call's time includes a message each way."""
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "problem.npz")
        np.savez(problem, model.maturities.numpy(), yields.numpy(), *peer_parameters(model))
        command = [python, "-P", Path(__file__).with_name("pymc_peer.py"), problem]
        peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

        def work() -> list[float]:
            print(file=peer.stdin, flush=True)
            return [float(word) for word in peer.stdout.readline().split()]

        if not work():
            raise SystemExit(f"{python} could not run pymc-extras' filter")
    return work


def pyro_gradient(model: td.DynamicNelsonSiegel, yields: torch.Tensor) -> Work:
    from pyro.distributions import GaussianHMM, MultivariateNormal, Normal

    parameters = [torch.tensor(part, requires_grad=True) for part in peer_parameters(model)]

    def work() -> Any:
        log_decay, mean, A, root, noise = parameters
        law = GaussianHMM(
            MultivariateNormal(mean, stationary(torch, A, root @ root.T), validate_args=False),
            A.T,
            MultivariateNormal(mean - A @ mean, scale_tril=root, validate_args=False),
            loadings(torch, model.maturities, log_decay).T,
            Normal(torch.zeros_like(noise), noise).to_event(1),
            duration=yields.shape[-2],
            validate_args=False,
        )
        value = law.log_prob(yields).sum()
        return value.detach(), torch.autograd.grad(value, parameters)[0]

    return work
