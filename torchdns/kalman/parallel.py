"""The two halves of a filter step, taken at every date at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchdns.kalman.system import StateSpace
from torchdns.numerics.linalg import cholesky, concatenate, identity_like, matvec, symmetrize
from torchdns.numerics.tensors import values_are_readable

# Series are absorbed this many at a time, which keeps time and memory linear in their number.
_BLOCK = 32


class Evidence(NamedTuple):
    """Each row's design `Z` and error `v`, divided by a root of the error's covariance `F`.

    The row turns a prior `N(m, P)` into `N(m + P score, P - P information P)`.
    """

    design: Tensor
    errors: Tensor
    log_scale: Tensor  # the part of the log density that the data do not enter

    @property
    def score(self) -> Tensor:
        """`Z' F⁻¹ v`."""
        return matvec(self.design.mT, self.errors)

    @property
    def information(self) -> Tensor:
        """`Z' F⁻¹ Z`."""
        return self.design.mT @ self.design


def predict(
    system: StateSpace, means: Tensor, covs: Tensor, first: int = 0
) -> tuple[Tensor, Tensor]:
    """Each date's moments given the dates before it, from the filtered ones. `first` is 0 or 1."""
    later = slice(1, None)
    A = system.during("transition", later)
    mean = system.during("state_intercept", later) + matvec(A, means[..., :-1, :])
    cov = A @ covs[..., :-1, :, :] @ A.mT + system.during("shock_cov", later)
    if not first:
        mean = concatenate([system.initial_mean.unsqueeze(-2), mean], -2)
        cov = concatenate([system.initial_cov.unsqueeze(-3), cov], -3)
    return mean, symmetrize(cov)


def weigh(system: StateSpace, observations: Tensor, means: Tensor, covs: Tensor) -> Evidence:
    """The evidence of each row against its own prior. The noise must be independent.

    `covs` may have a time axis of length 1, and then so may the design and the log scale.
    """
    design, noise = system.over_time("design"), system.over_time("noise_var")
    expected = system.over_time("observation_intercept") + matvec(design, means)
    missing = observations.isnan()
    errors = observations.masked_fill(missing, 0) - expected
    cells: Tensor | int = system.series
    # Where it can be seen that nothing is missing, constant matrices are factored only once.
    if not values_are_readable(missing) or missing.any():
        seen = (~missing).to(observations.dtype)
        errors, design = errors * seen, design * seen.unsqueeze(-1)
        noise, cells = noise * seen + (1 - seen), seen.sum(-1)

    Z, v, h = design.split(_BLOCK, -2), errors.split(_BLOCK, -1), noise.split(_BLOCK, -1)
    parts = [_whiten(Z[0], v[0], h[0], covs)]
    left, step = identity_like(covs), torch.zeros_like(means)
    for i in range(1, len(Z)):
        # Each block meets the state as the blocks before it have left it.
        gain = covs @ parts[-1].design.mT
        left, step = left - gain @ parts[-1].design, step + matvec(gain, parts[-1].errors)
        block = _whiten(Z[i], v[i] - matvec(Z[i], step), h[i], symmetrize(left @ covs))
        parts.append(block._replace(design=block.design @ left))
    designs, whitened, log_scales = zip(*parts, strict=True)
    log_scale = sum(log_scales[1:], log_scales[0]) - cells * (math.log(2 * math.pi) / 2)
    return Evidence(concatenate([*designs], -2), concatenate([*whitened], -1), log_scale)


def _whiten(Z: Tensor, v: Tensor, h: Tensor, P: Tensor) -> Evidence:
    root = cholesky(Z @ P @ Z.mT + torch.diag_embed(h))
    if root.shape[-3] == 1:
        errors = solve_triangular(root, v.mT.unsqueeze(-3), upper=False).squeeze(-3).mT
    else:
        errors = solve_triangular(root, v.unsqueeze(-1), upper=False).squeeze(-1)
    log_scale = -root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return Evidence(solve_triangular(root, Z, upper=False), errors, log_scale)
