"""Covariance matrices."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.constrained import Constrained, is_as_defined
from torchdns.layers.transforms import diagonal_of, inverse_softplus, require, softplus
from torchdns.numerics.linalg import identity_like, semidefinite_root, symmetrize
from torchdns.pieces import piece


class Covariance(Constrained):
    """A covariance matrix over the variables `names`, which starts as the identity."""

    def __init__(self, names: Sequence[str], raw_size: int, batch_shape: Sequence[int]) -> None:
        n = len(names)
        super().__init__((n, n), (raw_size,), batch_shape=batch_shape, labels=(names, names))
        self.value = torch.eye(n, dtype=torch.float64)

    def factor(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def cholesky(self) -> Tensor:
        """The lower triangular `L` with `value = L L'`."""
        return semidefinite_root(self()) if self._is_intercepted() else self.factor(self.raw)

    def transform(self, raw: Tensor) -> Tensor:
        root = self.factor(raw)
        return root @ root.mT

    def entries(self) -> Tensor:
        return torch.ones(self.shape, dtype=torch.bool).tril()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases pickled tables of indices, which are now computed.
        for name in ("_positions", "_zero_one"):
            state.pop(name, None)
            state["_buffers"].pop(name, None)
        super().__setstate__(state)


class DiagonalCovariance(Covariance):
    """Uncorrelated variables with softplus variances."""

    def __init__(self, names: Sequence[str], *, batch_shape: Sequence[int] = ()) -> None:
        super().__init__(names, len(names), batch_shape)

    def factor(self, raw: Tensor) -> Tensor:
        return torch.diag_embed(softplus(raw).sqrt())

    def inverse(self, value: Tensor) -> Tensor:
        variances = diagonal_of(value)
        require(variances > 0, variances, "it must be positive definite, with variances above 0")
        return inverse_softplus(variances)

    def entries(self) -> Tensor:
        return torch.eye(self.shape[0], dtype=torch.bool)


class CholeskyCovariance(Covariance):
    """`U D U'`, with `U` unit lower triangular and softplus variances `D`.

    The Cholesky factor is `U √D`. `U` has no unit, which suits optimisers at any scale of data.
    """

    def __init__(self, names: Sequence[str], *, batch_shape: Sequence[int] = ()) -> None:
        super().__init__(names, len(names) * (len(names) + 1) // 2, batch_shape)

    def factor(self, raw: Tensor) -> Tensor:
        return scaled_unit_lower(raw)

    def transform(self, raw: Tensor) -> Tensor:
        return (
            _covariance(raw) if is_as_defined(self, CholeskyCovariance) else super().transform(raw)
        )

    def inverse(self, value: Tensor) -> Tensor:
        n = self.shape[0]
        root, failure = torch.linalg.cholesky_ex(_symmetric(value))
        if failure.any():
            lowest = float(torch.linalg.eigvalsh(value).min())
            raise InputError(f"it must be positive definite, but has the eigenvalue {lowest:.6g}")
        scales = root.diagonal(dim1=-2, dim2=-1)
        rows, columns = torch.tril_indices(n, n, -1)
        lower = (root / scales.unsqueeze(-2))[..., rows, columns]
        return torch.cat([inverse_softplus(scales.square()), lower], -1)


class SemidefiniteCovariance(Covariance):
    """`L L'` for any lower triangular `L`, so that singular matrices are ordinary points.

    Its raw parameters are in the unit of the data. It suits noise, which is often singular.
    """

    def __init__(self, names: Sequence[str], *, batch_shape: Sequence[int] = ()) -> None:
        super().__init__(names, len(names) * (len(names) + 1) // 2, batch_shape)

    def factor(self, raw: Tensor) -> Tensor:
        return _lower_triangle(raw, self.shape[0], diagonal=0)

    def inverse(self, value: Tensor) -> Tensor:
        eigenvalues = torch.linalg.eigvalsh(_symmetric(value))
        rounding = 100 * torch.finfo(value.dtype).eps * eigenvalues[..., -1:].abs()
        require(
            eigenvalues >= -rounding,
            eigenvalues,
            "it must be positive definite or singular, with no negative eigenvalue",
        )
        rows, columns = torch.tril_indices(*self.shape)
        return semidefinite_root(symmetrize(value))[..., rows, columns]


@piece(1)
def scaled_unit_lower(raw: Tensor) -> Tensor:
    """`U √D`, from the raw variances and then the rows of `U` below its diagonal."""
    n = math.isqrt(2 * raw.shape[-1])
    below = _lower_triangle(raw, n, diagonal=-1, start=n)
    return (below + identity_like(below)) * softplus(raw[..., None, :n]).sqrt()


@piece(1)
def _covariance(raw: Tensor) -> Tensor:
    root = scaled_unit_lower(raw)
    return root @ root.mT


def _lower_triangle(raw: Tensor, n: int, diagonal: int, start: int = 0) -> Tensor:
    """A matrix that is filled row by row, up to `diagonal`, from the raw values at `start` on."""
    columns = torch.arange(n, device=raw.device)
    lengths = columns.unsqueeze(-1) + 1 + diagonal
    places = (start + lengths * (lengths - 1) // 2 + columns) * (inside := columns < lengths)
    return raw[..., places] * inside


def _symmetric(value: Tensor) -> Tensor:
    tolerance = torch.finfo(value.dtype).eps ** 0.5 * value.abs().amax((-2, -1), keepdim=True)
    if ((value - value.mT).abs() > tolerance).any():
        raise InputError("a covariance must be symmetric; for a Cholesky factor L, give L @ L.T")
    return symmetrize(value)
