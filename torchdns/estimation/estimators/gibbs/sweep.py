"""One sweep of the sampler, for all chains at once. Each array's first axis is the chain.

The decay and the factors are drawn as one block: Metropolis with the factors integrated out, then
backward sampling. The transition and the shocks are proposed from their conjugate laws, which
ignore the stationary start, and accepted by the ratio of the start's densities.
"""

from typing import Any

import numpy as np
import torch
from numpy.linalg import cholesky, inv, solve

from torchdns.estimation.estimators.gibbs.priors import GibbsPriors
from torchdns.kalman import StateSpace, scan
from torchdns.kalman.sampling import sample_posterior
from torchdns.kernels.arrays import Problem
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.regressions import stationary_covariance
from torchdns.pieces.choosing import numba_problem

PARAMETERS = ("decay", "mean", "transition", "shock_cov", "noise_std")


class Chains:
    """The state of several chains, which all begin at the model's parameters."""

    def __init__(
        self, model: DynamicNelsonSiegel, priors: GibbsPriors, count: int, rng: np.random.Generator
    ) -> None:
        self.priors, self.rng, self.count = priors, rng, count
        self.free = {name for name in PARAMETERS if not model.constrained[name].frozen}
        self.factors = np.empty((count, 0, 3))
        #: The deviation of the proposals for the log decay.
        self.step = np.full(count, 0.05)
        self._model, self._months = model, model.maturities.detach().cpu().double()
        self._entries = model.constrained["transition"].entries().numpy().ravel()
        self._diagonal_shocks = model.hyperparameters["shocks"] == "diagonal"
        self._lowest_root = (
            model.lowest_root if model.hyperparameters["transition"] == "diagonal" else -np.inf
        )
        self._stable = np.s_[:, model.walks :, model.walks :]
        self.place({name: np.array([getattr(model, name).tolist()] * count) for name in PARAMETERS})

    def place(self, values: dict[str, Array]) -> None:
        """Put the chains at these parameters."""
        self.values = values
        self._initial_cov = self._start(values["transition"], values["shock_cov"])

    def sweep(self, yields: Array) -> Array:
        """Advance on `(chains or 1, dates, maturities)` yields. Returns the log-likelihoods."""
        loadings, log_likelihoods = self._draw_decay_and_factors(yields)
        if "noise_std" in self.free:
            self._draw_noise(yields - self.factors @ loadings.mT)
        if "mean" in self.free:
            self._draw_mean()
        deviations = self.factors - self.values["mean"][:, None]
        if "transition" in self.free:
            self._accept(
                self._propose_transition(deviations), self.values["shock_cov"], deviations[:, 0]
            )
        if "shock_cov" in self.free:
            self._accept(
                self.values["transition"], self._propose_shocks(deviations), deviations[:, 0]
            )
        return log_likelihoods

    def _draw_decay_and_factors(self, yields: Array) -> tuple[Array, Array]:
        decay, mean, A, Q, noise = (self.values[name] for name in PARAMETERS)
        decays = [decay]
        if "decay" in self.free:
            decays.append(decay * np.exp(self.step * self.rng.standard_normal(self.count)))
        candidates = np.concatenate(decays)
        loadings = self._model.shapes(self._months, torch.from_numpy(candidates)).numpy()
        intercept = mean - _times(A, mean)

        def each(array: Array) -> Array:
            return np.concatenate([array] * len(decays))[:, None]

        data = yields if len(yields) == 1 else each(yields)[:, 0]
        no_offset = np.zeros((1, 1, yields.shape[-1]))
        problem = Problem(
            data,
            each(A),
            each(intercept),
            each(Q),
            loadings[:, None],
            no_offset,
            each(noise**2),
            each(mean),
            each(self._initial_cov),
        )
        log_likelihoods, draw = (_by_scan if numba_problem() else _by_kernel)(problem)
        distance = np.log(candidates / self.priors.decay_median) / self.priors.log_decay_std
        posterior = (log_likelihoods - distance**2 / 2).reshape(-1, self.count)
        moved = self._log_uniform() < posterior[-1] - posterior[0]
        chosen = np.arange(self.count) + self.count * (len(decays) - 1) * moved

        self.values["decay"] = candidates[chosen]
        self.factors = draw(chosen, self.rng)
        return loadings[chosen], log_likelihoods[chosen]

    def _draw_noise(self, residuals: Array) -> None:
        seen = ~np.isnan(residuals)
        filled = np.where(seen, residuals, 0)
        scale = self.priors.noise_scale + np.einsum("ctn,ctn->cn", filled, filled) / 2
        self.values["noise_std"] = np.sqrt(
            scale / self.rng.gamma(self.priors.noise_shape + seen.sum(1) / 2)
        )

    def _draw_mean(self) -> None:
        A, f = self.values["transition"], self.factors
        pull = np.eye(3) - A
        weighted, start = solve(self.values["shock_cov"], pull).mT, inv(self._initial_cov)
        prior = self.priors.mean_std**-2.0
        precision = (f.shape[1] - 1) * weighted @ pull + start + np.diag(prior)
        total = f.sum(1)
        moves = total - f[:, 0] - _times(A, total - f[:, -1])
        shift = _times(weighted, moves) + _times(start, f[:, 0]) + prior * self.priors.mean_loc
        self.values["mean"] = self._normal(precision, shift)

    def _propose_transition(self, deviations: Array) -> Array:
        A, entries = self.values["transition"], self._entries
        before, after = deviations[:, :-1], deviations[:, 1:]
        fixed = np.where(entries.reshape(3, 3), 0, A)
        weights, squares = inv(self.values["shock_cov"]), before.mT @ before
        prior = self.priors.transition_std.ravel() ** -2.0
        precision = np.einsum("cij,ckl->cikjl", weights, squares).reshape(-1, 9, 9) + np.diag(prior)
        shift = (weights @ (after.mT @ before - fixed @ squares)).reshape(-1, 9)
        shift += prior * self.priors.transition_loc.ravel()
        proposal: Array = fixed.reshape(-1, 9)
        proposal[:, entries] = self._normal(precision[:, entries][:, :, entries], shift[:, entries])
        proposal = proposal.reshape(-1, 3, 3)
        block = proposal[self._stable]
        inside = np.abs(np.linalg.eigvals(block)).max(1) < 1 - 1e-9
        inside &= np.diagonal(block, axis1=1, axis2=2).min(1) > self._lowest_root
        return np.where(inside[:, None, None], proposal, A)

    def _propose_shocks(self, deviations: Array) -> Array:
        errors = deviations[:, 1:] - deviations[:, :-1] @ self.values["transition"].mT
        scale, freedom = (
            self.priors.shock_scale + errors.mT @ errors,
            self.priors.shock_df + errors.shape[1],
        )
        if self._diagonal_shocks:
            diagonal: Array = (
                scale * np.eye(3) / self.rng.chisquare(freedom - 2, (self.count, 3, 1))
            )
            return diagonal
        # Bartlett's decomposition of the Wishart law.
        bartlett = self.rng.standard_normal((self.count, 3, 3)) * np.tri(3, k=-1)
        bartlett += (
            np.eye(3)
            * np.sqrt(self.rng.chisquare(freedom - np.arange(3), (self.count, 3)))[:, None]
        )
        root: Array = solve(bartlett, cholesky(scale).mT)
        return root.mT @ root

    def _accept(self, A: Array, Q: Array, first: Array) -> None:
        proposed = self._start(A, Q)
        both = np.stack([proposed, self._initial_cov])
        squares = (first * solve(both, first[..., None])[..., 0]).sum(-1)
        new, old = -(np.linalg.slogdet(both).logabsdet + squares) / 2
        take = (self._log_uniform() < new - old)[:, None, None]
        self.values["transition"] = np.where(take, A, self.values["transition"])
        self.values["shock_cov"] = np.where(take, Q, self.values["shock_cov"])
        self._initial_cov = np.where(take, proposed, self._initial_cov)

    def _start(self, A: Array, Q: Array) -> Array:
        cov = np.zeros_like(Q)
        cov[:, 0, 0] = self._model.diffuse_std**2
        cov[self._stable] = stationary_covariance(A[self._stable], Q[self._stable])
        return cov

    def _normal(self, precision: Array, shift: Array) -> Array:
        """A draw with this precision, whose mean times the precision is `shift`."""
        noise = _times(cholesky(precision), self.rng.standard_normal(shift.shape))
        return solve(precision, (shift + noise)[..., None])[..., 0]

    def _log_uniform(self) -> Array:
        return -self.rng.standard_exponential(self.count)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _by_kernel(problem: Problem) -> tuple[Array, Any]:
    """Each member's log-likelihood, and a function that draws the states of some members."""
    from torchdns.kernels.runner import FilterRun
    from torchdns.kernels.sampler import sample_backward

    run = FilterRun(problem, len(problem.transition), threads=1)

    def draw(chosen: Array, rng: np.random.Generator) -> Array:
        paths = rng.standard_normal((len(chosen), problem.observations.shape[1], 3))
        A, c, Q = [field[chosen, 0] for field in problem[1:4]]
        moments = run.means()[chosen], run.covariances()[chosen]
        sample_backward((0,) * 3, (0,) * 6, A, c, Q, *moments, paths)
        return paths

    return run.log_likelihoods().sum(1), draw


def _by_scan(problem: Problem) -> tuple[Array, Any]:
    """The same without Numba."""
    y, *fields = map(torch.from_numpy, problem)
    named: dict[str, Any] = dict(
        zip(Problem._fields[1:], (own[:, 0] for own in fields), strict=True)
    )
    system = StateSpace(**named)

    def draw(chosen: Array, rng: np.random.Generator) -> Array:
        return sample_posterior(system, y, 1, "scan", int(rng.integers(2**62)))[0].numpy()[chosen]

    return scan.log_likelihood(system, y).numpy(), draw
