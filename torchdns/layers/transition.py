"""Stable transition matrices, with the stationary covariance that each implies."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchdns.errors import InputError
from torchdns.kalman.constrained import Constrained, is_as_defined
from torchdns.layers.covariance import CholeskyCovariance, Covariance, scaled_unit_lower
from torchdns.layers.elementwise import checked_lowest_root
from torchdns.layers.transforms import bounded, diagonal_of, inverse_bounded, require
from torchdns.numerics.internals import has_hooks
from torchdns.numerics.linalg import (
    block_diagonal,
    cholesky,
    identity_like,
    spectral_radius,
    stationary_covariance,
)
from torchdns.pieces import piece


class Transition(Constrained):
    """The matrix `A` of an autoregression whose shocks have the covariance `shocks`.

    The first `walks` states are random walks: `A = diag(I, stable block)`.
    """

    def __init__(self, shocks: Covariance, raw_shape: Sequence[int], walks: int) -> None:
        super().__init__(
            shocks.shape, raw_shape, batch_shape=shocks.batch_shape, labels=shocks.labels
        )
        self.walks = walks
        # The model owns that layer; a tuple keeps it from being registered here as well.
        self._shocks = (shocks,)

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """`A`, the shock covariance, and the stationary covariance of the stable block."""
        if self._is_intercepted():
            A, Q, stable = self(), self._shocks[0](), slice(self.walks, None)
            return A, Q, stationary_covariance(A[..., stable, stable], Q[..., stable, stable])
        return self._moments(self.raw)

    def _moments(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        L = self._shocks[0].cholesky()
        block, stationary = self.stable_block(raw, self._stable_root(L))
        return self._with_walks(block), L @ L.mT, stationary

    def stable_block(self, raw: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
        """The stable block and its stationary covariance, for shocks with Cholesky factor `L`."""
        raise NotImplementedError

    def raw_block(self, block: Tensor, L: Tensor) -> Tensor:
        raise NotImplementedError

    def transform(self, raw: Tensor) -> Tensor:
        return self._moments(raw)[0]

    def inverse(self, value: Tensor) -> Tensor:
        block = value[..., self.walks :, self.walks :]
        rule = "a random walk's row and column must be those of the identity"
        require(value == self._with_walks(block), value, rule)
        return self.raw_block(block, self._stable_root(self._shocks[0].cholesky()))

    def entries(self) -> Tensor:
        stable = torch.arange(self.shape[0]) >= self.walks
        return stable[:, None] & stable

    def _stable_root(self, L: Tensor) -> Tensor:
        if not self.walks:
            return L
        rows = L[..., self.walks :, :]
        return cholesky(rows @ rows.mT)

    def _with_walks(self, block: Tensor) -> Tensor:
        if not self.walks:
            return block
        return block_diagonal(torch.eye(self.walks, dtype=block.dtype, device=block.device), block)


class DiagonalTransition(Transition):
    """Independent AR(1) roots, each a sigmoid scaled to `(low, 1)`."""

    def __init__(self, shocks: Covariance, low: float = -1.0, *, walks: int = 0) -> None:
        super().__init__(shocks, (shocks.shape[0] - walks,), walks)
        self.low = checked_lowest_root(low)

    def stable_block(self, raw: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
        roots = bounded(raw, self.low)
        return torch.diag_embed(roots), L @ L.mT / (1 - roots.unsqueeze(-1) * roots.unsqueeze(-2))

    def raw_block(self, block: Tensor, L: Tensor) -> Tensor:
        return inverse_bounded(diagonal_of(block), self.low)

    def entries(self) -> Tensor:
        return super().entries() & torch.eye(self.shape[0], dtype=torch.bool)


class StableTransition(Transition):
    """Every stable matrix and no other: `A = L B C⁻¹ L⁻¹`, with `B` raw and `C C' = I + B B'`.

    The stationary covariance is then `(L C)(L C)'`. Because `A` depends on the shocks' factor `L`,
    a frozen layer stores `A` itself.
    """

    def __init__(self, shocks: Covariance, *, walks: int = 0) -> None:
        size = shocks.shape[0] - walks
        super().__init__(shocks, (size, size), walks)
        self._stores_value = False
        shocks.dependents.append(self)

    def _moments(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shocks = self._shocks[0]
        is_plain = is_as_defined(self, type(self)) and not (self.walks or self._stores_value)
        if is_plain and is_as_defined(shocks, CholeskyCovariance) and not has_hooks(shocks):
            return stable_moments(raw, shocks.raw)
        return super()._moments(raw)

    def stable_block(self, raw: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
        if self._stores_value:
            return raw.clone(), stationary_covariance(raw, L @ L.mT)
        return _stable_block(raw, L)

    def raw_block(self, block: Tensor, L: Tensor) -> Tensor:
        radius = spectral_radius(block)
        require(radius < 1, radius, "it must be stable, with every root smaller than 1")
        if self._stores_value:
            return block
        whitened = solve_triangular(L, block @ L, upper=False)
        raw: Tensor = whitened @ cholesky(stationary_covariance(whitened, identity_like(L)))
        if not raw.isfinite().all():
            raise InputError("the transition is too close to unstable for these shocks")
        return raw

    def freeze(self) -> None:
        self._store(value=True)
        super().freeze()

    def unfreeze(self) -> None:
        self._store(value=False)
        super().unfreeze()

    def follow(self, value: Tensor) -> None:
        if not self._stores_value:
            super().follow(value)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._stores_value)

    def set_extra_state(self, state: Tensor) -> None:
        self._stores_value = bool(state)

    @torch.no_grad()
    def _store(self, value: bool) -> None:
        if value != self._stores_value:
            L = self._stable_root(self._shocks[0].cholesky())
            block = self.stable_block(self.raw, L)[0]
            self._stores_value = value
            self.raw.copy_(block if value else self.raw_block(block, L))


@piece(2, 2)
def _stable_block(B: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
    """`StableTransition`'s matrix and stationary covariance."""
    root = L @ cholesky(B @ B.mT + identity_like(B))
    # The gradient of a triangular solve would wake torch's threads.
    return L @ B @ torch.linalg.inv_ex(root).inverse, root @ root.mT


@piece(2, 1)
def stable_moments(B: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`moments`, from the raw parameters of this layer and of a `CholeskyCovariance`."""
    L = scaled_unit_lower(shocks)
    A, stationary = _stable_block(B, L)
    return A, L @ L.mT, stationary
