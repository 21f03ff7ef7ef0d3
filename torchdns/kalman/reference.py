"""The textbook filter and smoother, one date at a time. Slow, plain, and the oracle for the rest.

Letters: the state has mean `m` and covariance `P`; `A`, `c`, `Q` move it; `Z`, `d`, `H` observe it.
"""

import math

import torch
from torch import Tensor

from torchdns.kalman.outputs import Filtered
from torchdns.kalman.system import StateSpace
from torchdns.numerics.linalg import cholesky, identity_like, matvec, symmetrize


def run_filter(system: StateSpace, observations: Tensor) -> Filtered:
    batch = system.batch_shape_with(observations)
    m = system.initial_mean.expand(*batch, -1)
    P = symmetrize(system.initial_cov).expand(*batch, -1, -1)
    densities, means, covariances = [], [], []
    for t, y in enumerate(observations.unbind(-2)):
        if t > 0:
            m, P = _predict(system, t, m, P)
        Z, v, log_density = _whitened_innovation(system, t, y, m, P)
        gain = P @ Z.mT
        m = m + matvec(gain, v)
        P = symmetrize(P - gain @ gain.mT)
        densities.append(log_density)
        means.append(m)
        covariances.append(P)
    return Filtered(
        torch.stack(densities, -1), torch.stack(means, -2), torch.stack(covariances, -3)
    )


def later_evidence(
    system: StateSpace, observations: Tensor, predicted_means: Tensor, predicted_covs: Tensor
) -> tuple[Tensor, Tensor]:
    """Durbin and Koopman's `r` and `N`: what the dates from `t` on say about the state at `t`."""
    r = torch.zeros_like(predicted_means[..., 0, :])
    N = torch.zeros_like(predicted_covs[..., 0, :, :])
    scores, informations = [], []
    for t in reversed(range(observations.shape[-2])):
        m, P = predicted_means[..., t, :], predicted_covs[..., t, :, :]
        Z, v, _ = _whitened_innovation(system, t, observations[..., t, :], m, P)
        L = identity_like(P) - P @ Z.mT @ Z
        r = matvec(Z.mT, v) + matvec(L.mT, r)
        N = Z.mT @ Z + L.mT @ N @ L
        scores.append(r)
        informations.append(N)
        A = system.at("transition", t)
        r, N = matvec(A.mT, r), A.mT @ N @ A
    return torch.stack(scores[::-1], -2), torch.stack(informations[::-1], -3)


def _predict(system: StateSpace, t: int, m: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
    A, c, Q = (system.at(name, t) for name in ("transition", "state_intercept", "shock_cov"))
    return c + matvec(A, m), symmetrize(A @ P @ A.mT + Q)


def _whitened_innovation(
    system: StateSpace, t: int, y: Tensor, m: Tensor, P: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The design and the forecast error over the error's Cholesky factor, and its log density."""
    Z, d = system.at("design", t), system.at("observation_intercept", t)
    H = system.noise_covariance(slice(t, t + 1)).squeeze(-3)

    # A missing cell becomes a zero error of unit variance that loads on nothing.
    missing = y.isnan()
    seen = (~missing).to(y.dtype)
    v = (y.masked_fill(missing, 0) - d - matvec(Z, m)) * seen
    Z = Z * seen.unsqueeze(-1)
    H = H * seen.unsqueeze(-1) * seen.unsqueeze(-2) + torch.diag_embed(1 - seen)

    root = cholesky(symmetrize(Z @ P @ Z.mT + H))
    Z = torch.linalg.solve_triangular(root, Z, upper=False)
    v = torch.linalg.solve_triangular(root, v.unsqueeze(-1), upper=False).squeeze(-1)
    log_scale = root.diagonal(dim1=-2, dim2=-1).log()
    return Z, v, -(log_scale + (v.square() + seen * math.log(2 * math.pi)) / 2).sum(-1)
