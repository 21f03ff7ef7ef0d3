"""The default model's layers and their derivatives in NumPy, fused with the kernel.

Torch spends several times the kernel's time on these few small matrices. The layers stay the
definition: this serves only a model in which nothing of theirs has been changed.
"""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchdns.kalman import StateSpace
from torchdns.kalman.fused.arrays import Array, Problem
from torchdns.kalman.fused.forms import Form

#: The layers whose raw parameters follow the data and the maturities, and all their own axes.
LAYERS = ("decay", "mean", "transition", "shock_cov", "noise_std")
AXES = (2, 1, 0, 1, 2, 1, 1)

_IDENTITY, _ROWS, _COLUMNS = np.eye(3), *np.tril_indices(3, -1)
_LOWER = np.tri(3)
_LOWER_HALVED = _LOWER - _IDENTITY / 2


class DefaultForm(Form):
    """`L = U √D`, `C C' = I + B B'`, `R = L C` and `A = L B R⁻¹`, as in `StableTransition`."""

    # A trial point may overflow. Its likelihood is then NaN, as in torch, and needs no warning.
    @np.errstate(all="ignore")
    def __init__(self, arrays: Sequence[Array]) -> None:
        observations, months, *raws = arrays
        if (members := max(map(len, raws))) > 1:
            raws = [raw if len(raw) > 1 else raw.repeat(members, 0) for raw in raws]
        log_decay, self.mean, self.B, shocks, noise = raws

        u = np.exp(log_decay)[:, None] * months
        fading, slope = np.exp(-u), np.where(u > 0, -np.expm1(-u) / u, 1)
        design = np.ones((*u.shape, 3))
        design[..., 1], design[..., 2] = slope, slope - fading
        self.hump, self.u_fading = design[..., 2], u * fading

        variances = np.logaddexp(0, np.concatenate([shocks[:, :3], noise], 1))
        self.sigmoids, self.scales = -np.expm1(-variances), np.sqrt(variances[:, :3])
        self.U = _IDENTITY[None].repeat(members, 0)
        self.U[:, _ROWS, _COLUMNS] = shocks[:, 3:]
        L = self.L = self.U * self.scales[:, None]
        self.C = _or_nan(np.linalg.cholesky, self.B @ self.B.mT + _IDENTITY)
        R = self.R = L @ self.C
        self.R_inverse = _or_nan(np.linalg.inv, R)
        A = self.A = L @ self.B @ self.R_inverse

        intercept = self.mean - (A @ self.mean[..., None])[..., 0]
        fields = A, intercept, L @ L.mT, design, np.zeros(u[:1].shape), variances[:, 3:].copy()
        timed = [field[:, None] for field in (*fields, self.mean, R @ R.mT)]
        self.problem = Problem(observations, *timed)

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return {"observation_intercept"} if needed[0] else {"observations", "observation_intercept"}

    @np.errstate(all="ignore")
    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        dA, dc, dQ, dZ, _, dh, dx0, dP0 = [field[:, 0] for field in gradient[1:]]
        A, B, C, L, R = self.A, self.B, self.C, self.L, self.R
        d_decay = (dZ[..., 2] * self.u_fading - (dZ[..., 1] + dZ[..., 2]) * self.hump).sum(1)
        d_mean = dx0 + dc - (dc[:, None] @ A)[:, 0]

        dLB = (dA - dc[..., None] * self.mean[:, None]) @ self.R_inverse.mT
        dR = (dP0 + dP0.mT) @ R - A.mT @ dLB
        dL = dR @ C.mT + dLB @ B.mT + (dQ + dQ.mT) @ L
        C_inverse = self.R_inverse @ L
        dCC = C_inverse.mT @ (C.mT @ (L.mT @ dR * _LOWER) * _LOWER_HALVED) @ C_inverse
        dB = L.mT @ dLB + (dCC + dCC.mT) @ B

        d_variances = (dL * self.U).sum(1) / (2 * self.scales) * self.sigmoids[:, :3]
        d_lower = (dL * self.scales[:, None])[:, _ROWS, _COLUMNS]
        d_shocks, d_noise = np.concatenate([d_variances, d_lower], 1), dh * self.sigmoids[:, 3:]
        return gradient.observations, np.empty(0), d_decay, d_mean, dB, d_shocks, d_noise

    @staticmethod
    def states(tensors: Sequence[Tensor]) -> int:
        return 3

    @staticmethod
    def system(tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        from torchdns.models.nelson_siegel import DynamicNelsonSiegel

        _, months, *raws = tensors
        model = DynamicNelsonSiegel(range(len(months)), batch_shape=raws[0].shape).to(months)
        model.maturities = months
        for name, raw in zip(LAYERS, raws, strict=True):
            del model.constrained[name].raw
            model.constrained[name].raw = raw  # type: ignore[assignment]
        return model.system()


def _or_nan(function: Callable[..., Array], matrices: Array) -> Array:
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_or_nan(function, own[None]) for own in matrices])
