"""Mean-reversion matrices `K`, for `dx = K(μ - x) dt + Σ dW`.

The Cayley transform maps the stable transitions one to one onto the matrices whose eigenvalues
have positive real parts, and diagonal onto diagonal. So these layers are transitions, transformed.
"""

import torch
from torch import Tensor

from torchdns.layers.transforms import require
from torchdns.layers.transition import DiagonalTransition, StableTransition, Transition
from torchdns.numerics.linalg import identity_like
from torchdns.pieces import piece


class _MeanReversion(Transition):
    def transform(self, raw: Tensor) -> Tensor:
        return _cayley(super().transform(raw))

    def inverse(self, value: Tensor) -> Tensor:
        speeds = torch.linalg.eigvals(value).real
        require(speeds > 0, speeds, "every eigenvalue must have a positive real part")
        return super().inverse(_cayley(value))


class StableMeanReversion(_MeanReversion, StableTransition):
    """Every matrix whose eigenvalues have positive real parts."""


class DiagonalMeanReversion(_MeanReversion, DiagonalTransition):
    """A diagonal matrix of positive speeds."""


@piece(2)
def _cayley(matrix: Tensor) -> Tensor:
    """`(I - X)(I + X)⁻¹`, which is its own inverse."""
    identity = identity_like(matrix)
    inverse: Tensor = torch.linalg.inv_ex(identity + matrix).inverse
    return (identity - matrix) @ inverse
