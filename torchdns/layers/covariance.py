"""Covariance matrices."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.constrained import Constrained
from torchdns.layers.transforms import diagonal_of, inverse_softplus, require, softplus
from torchdns.numerics.linalg import identity_like, semidefinite_root, symmetrize


class Covariance(Constrained):
    """A covariance matrix over the variables `names`, which starts as the identity."""

    # Tensors that move with the layer. As buffers, weight averaging would blur them.
    _constants: tuple[str, ...] = ()

    def __init__(self, names: Sequence[str], raw_size: int, batch_shape: Sequence[int]) -> None:
        n = len(names)
        super().__init__((n, n), (raw_size,), batch_shape=batch_shape, labels=(names, names))
        self.value = torch.eye(n, dtype=torch.float64)

    def factor(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def cholesky(self) -> Tensor:
        """The lower triangular `L` with `value = L L'`."""
        return self.factor(self.raw)

    def transform(self, raw: Tensor) -> Tensor:
        root = self.factor(raw)
        return root @ root.mT

    def entries(self) -> Tensor:
        return torch.ones(self.shape, dtype=torch.bool).tril()

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **options: Any) -> Self:
        for name in self._constants:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, *args, **options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 pickled the constants as buffers.
        buffers = state["_buffers"]
        constants = {name: buffers.pop(name) for name in self._constants if name in buffers}
        super().__setstate__({**state, **constants})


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

    _constants = ("_positions", "_zero_one")

    def __init__(self, names: Sequence[str], *, batch_shape: Sequence[int] = ()) -> None:
        n = len(names)
        super().__init__(names, n * (n + 1) // 2, batch_shape)
        # U is gathered from (raw, 0, 1) in one operation.
        size = self.raw.shape[-1]
        positions = size + torch.eye(n, dtype=torch.long)
        positions[tuple(torch.tril_indices(n, n, -1))] = torch.arange(n, size)
        self._positions = positions
        self._zero_one = torch.tensor([0.0, 1.0], dtype=torch.float64).repeat(*batch_shape, 1)

    def factor(self, raw: Tensor) -> Tensor:
        unit_lower = torch.cat([raw, self._zero_one], -1)[..., self._positions]
        return unit_lower * softplus(raw[..., None, : self.shape[0]]).sqrt()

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

    _constants = ("_positions",)

    def __init__(self, names: Sequence[str], *, batch_shape: Sequence[int] = ()) -> None:
        n = len(names)
        super().__init__(names, n * (n + 1) // 2, batch_shape)
        positions = torch.zeros(n, n, dtype=torch.long)
        positions[tuple(torch.tril_indices(n, n))] = torch.arange(self.raw.shape[-1])
        self._positions = positions

    def factor(self, raw: Tensor) -> Tensor:
        return raw[..., self._positions] * identity_like(raw[..., : self.shape[0]]).cumsum(0)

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


def _symmetric(value: Tensor) -> Tensor:
    tolerance = torch.finfo(value.dtype).eps ** 0.5 * value.abs().amax((-2, -1), keepdim=True)
    if ((value - value.mT).abs() > tolerance).any():
        raise InputError("a covariance must be symmetric; for a Cholesky factor L, give L @ L.T")
    return symmetrize(value)
