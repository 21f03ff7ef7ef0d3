"""The forms of arbitrage-free Nelson-Siegel, with and without a lower bound."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.affine import RULE
from torchdns.curves.shadow import averaging_rule
from torchdns.kalman import StateSpace
from torchdns.kernels.arrays import Array, Problem
from torchdns.layers import (
    CholeskyCovariance,
    Positive,
    StableMeanReversion,
    StandardDeviations,
    Unconstrained,
)
from torchdns.models.fused.nelson_siegel import NOTHING, ZeroForm, inner, loadings
from torchdns.models.fused.tangents import Tangents
from torchdns.numerics.linalg import exp_less_identity

_I = np.eye(3)


class ArbitrageFreeForm(ZeroForm):
    """Its layers are the default model's, whose transition is the Cayley transform of `K`."""

    layers: ClassVar[dict[str, type]] = {
        "decay": Positive,
        "mean": Unconstrained,
        "mean_reversion": StableMeanReversion,
        "diffusion_cov": CholeskyCovariance,
        "noise_std": StandardDeviations,
    }
    settings: ClassVar[tuple[str, ...]] = ("dt",)

    # A trial point may overflow. Its likelihood is then NaN, as in torch, and needs no warning.
    @np.errstate(all="ignore")
    def __init__(self, arrays: Sequence[Array]) -> None:
        super().__init__(arrays[:7])
        self._dt, self._others = arrays[-1][0, 0], arrays[7:-1]
        self._omega, mean = self._layers.shock_cov, self._layers.initial_mean
        self._resolvent = _inverse(_I + self._layers.transition)
        K, members = 2 * self._resolvent - _I, len(mean)

        self._block = _upper_triangle(K, self._omega, -K.mT) * self._dt
        excess = exp_less_identity(self._block)
        A, self._corner = _I + excess[..., 3:, 3:].mT, excess[..., :3, 3:]
        lyapunov = (
            K[..., None, :, None] * _I[:, None] + _I[:, None, :, None] * K[..., None, :, None, :]
        )
        self._lyapunov = _inverse(lyapunov.reshape(members, 9, 9))
        stationary = np.vecdot(self._lyapunov, self._omega.reshape(members, 1, 9))

        nodes, weights = RULE.numpy()
        months = arrays[1][0, :, None] * nodes
        b, slopes = (
            own.reshape(members, *months.shape, 3)
            for own in loadings(arrays[2], months.ravel(), members)
        )
        weighted = b.mT * (weights * (months / 12) ** 2 / -200)[:, None]
        self._convexity = (weighted @ b).reshape(members, -1, 9)
        self._convexity_slopes = 2 * (weighted @ slopes * self._omega).sum((2, 3))
        self.problem = self._linear = self._layers._replace(
            transition=np.ascontiguousarray(A),
            state_intercept=mean - np.vecdot(A, mean[..., None, :]),
            shock_cov=_symmetric(A @ self._corner),
            observation_intercept=self._omega.reshape(members, 1, 9) @ self._convexity.mT,
            initial_cov=_symmetric(stationary.reshape(K.shape)),
        )

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return super().unused(needed) - {"observation_intercept"}

    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        unread = [np.zeros(len(self._omega)) for _ in self._others]
        return [*self._through_the_layers(gradient, 0.0, 0.0), *unread, NOTHING]

    @np.errstate(all="ignore")
    def _through_the_layers(
        self, gradient: Problem, d_decay: Array | float, d_omega: Array | float
    ) -> list[Array]:
        """Given the linear problem's gradient, and any more of the log decay's and of `Ω`'s."""
        _, dA, dc, dQ, dZ, dd, _, dx0, dP0 = gradient
        _, A, _, _, _, _, _, mean, P0 = self._linear
        dA = dA - dc[..., None] * mean[..., None, :] + dQ @ self._corner.mT
        d_exp = _upper_triangle(0 * dA, A.mT @ dQ, dA.mT)
        # The exponential's derivative is a block of the exponential of a matrix twice the size.
        doubled = _upper_triangle(self._block.mT, d_exp, self._block.mT)
        d_block = exp_less_identity(doubled)[..., :6, 6:] * self._dt
        W = (dP0.reshape(-1, 1, 9) @ self._lyapunov).reshape(A.shape)
        dK = d_block[..., :3, :3] - d_block[..., 3:, 3:].mT - 2 * W @ P0
        d_omega = d_omega + d_block[..., :3, 3:] + W + (dd @ self._convexity).reshape(A.shape)
        of_layers = gradient._replace(
            transition=-2 * self._resolvent.mT @ dK @ self._resolvent.mT,
            state_intercept=np.zeros_like(dc),
            shock_cov=_symmetric(d_omega),
            initial_mean=dx0 + dc - np.vecdot(A.mT, dc[..., None, :]),
            initial_cov=np.zeros_like(dP0),
        )
        by_curve = inner(dZ, self._design_slopes) + inner(dd, self._convexity_slopes)
        return self._to_raws(of_layers, d_decay + by_curve)


class ShadowForm(ArbitrageFreeForm):
    """With the formulas of `curves.shadow`."""

    layers: ClassVar[dict[str, type]] = {**ArbitrageFreeForm.layers, "lower_bound": Unconstrained}
    settings = ("dt", "iterated", "max_passes")

    @np.errstate(all="ignore")
    def __init__(self, arrays: Sequence[Array]) -> None:
        from torchdns.kernels.floor import Floor, Shortfalls

        # Each member has its own path, and so needs its own gradients.
        members, quoted = max(map(len, arrays)), tuple(arrays[1][0].tolist())
        log_decay = np.resize(arrays[2], members)
        super().__init__([*arrays[:2], log_decay, *arrays[3:]])
        nodes, weights = averaging_rule(quoted, quoted)
        self._tables, self._table_slopes = _forward_tables(log_decay, nodes)
        omega = self._omega.reshape(members, 1, 9)
        convexity, variance = (np.vecdot(own, omega) for own in self._tables[1:])
        self._std = np.sqrt(variance)
        shortfalls = arrays[7][:, None] - convexity, self._tables[0], self._std
        design, intercept = self._linear.design[:, 0], self._linear.observation_intercept

        def expand(chosen: Any, path: Array) -> Floor:
            floor = Floor(weights, Shortfalls(*[own[chosen] for own in shortfalls]), path)
            floor.local.values[...] += intercept[chosen].mT + design[chosen] @ path.mT
            floor.local.slopes[...] += design[chosen].mT[..., None]
            return floor

        self._tangents = Tangents(self._linear, members, expand, *arrays[-1][0, 1:])
        self.problem = self._tangents.problem

    def unused(self, needed: Sequence[bool]) -> set[str]:
        return set()

    @np.errstate(all="ignore")
    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        d_intercepts, d_slopes = self._tangents.pull_back(gradient)
        d_offsets, d_loadings, d_std = self._tangents.curve.backward(d_intercepts, d_slopes)
        d_decay, d_omega = inner(d_loadings, self._table_slopes[0]), np.zeros_like(self._omega)
        for place, upstream in ((1, -d_offsets), (2, d_std / (2 * self._std))):
            d_omega += (upstream[:, None] @ self._tables[place]).reshape(d_omega.shape)
            d_decay += inner(upstream[:, None] @ self._table_slopes[place], self._omega)
        linear = gradient._replace(
            design=d_slopes.sum(3).mT, observation_intercept=d_intercepts.sum(2)[:, None]
        )
        return [*self._through_the_layers(linear, d_decay, d_omega), d_offsets.sum(1), NOTHING]

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        return cls._tangents_of(cls._model_at(tensors), tensors[0])


def _forward_tables(log_decay: Array, months: Array) -> tuple[list[Array], list[Array]]:
    """The forwards' loadings, and what times `Ω` gives their convexity and their variance.

    Then the slopes of all three in the log of the decay.
    """
    (b, db), (twice, d_twice) = (
        [own[:, 0] for own in loadings(log_decay, times * months, len(log_decay))]
        for times in (1, 2)
    )
    u, years = np.exp(log_decay)[:, None] * months, months[:, None] / 12
    fading = np.exp(-u)
    hump = u * fading

    def convexity(left: Array, right: Array) -> Array:
        return (left[..., None] * right[..., None, :]).reshape(*u.shape, 9) * (years**2 / -200)

    def variance(once: Array, twice: Array, product: Array) -> Array:
        slope, hump = twice[..., 1], twice[..., 2] / 2
        rest = np.stack([once[..., 1], slope, hump, once[..., 2], hump, hump - product / 2], -1)
        return years * np.concatenate([once, rest], -1)

    return [
        np.stack([b[..., 0], fading, hump], -1),
        convexity(b, b),
        variance(b, twice, hump * fading),
    ], [
        np.stack([db[..., 0], -hump, hump * (1 - u)], -1),
        convexity(2 * b, db),
        variance(db, d_twice, hump * fading * (1 - 2 * u)),
    ]


def _upper_triangle(first: Array, corner: Array, last: Array) -> Array:
    n = first.shape[-1]
    whole = np.zeros((*first.shape[:-2], 2 * n, 2 * n))
    whole[..., :n, :n], whole[..., :n, n:], whole[..., n:, n:] = first, corner, last
    return whole


def _inverse(matrices: Array) -> Array:
    """NumPy's would refuse the whole batch for one singular member."""
    inverse: Array = torch.linalg.inv_ex(torch.from_numpy(matrices)).inverse.numpy()
    return inverse


def _symmetric(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices + matrices.mT) / 2
