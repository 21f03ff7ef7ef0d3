"""Small batched matrix helpers. None of them waits for the device or raises on bad values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.numerics.tensors import values_are_readable
from torchdns.numerics.threads import serial_torch

_SMALL = 10_000


def broadcast(*shapes: Sequence[int]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, which is slow and imports SymPy, where the sizes are numbers."""
    if torch.compiler.is_compiling():
        return tuple(torch.broadcast_shapes(*shapes))
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise RuntimeError(error) from None


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """`(..., m, n)` times `(..., n)`, broadcasting the leading axes."""
    if vector.ndim == 1:
        return matrix @ vector
    # For matrices this small, two elementwise operations beat a batched product and its reshapes.
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def intercept_for(transition: Tensor, mean: Tensor) -> Tensor:
    """That of an autoregression with this mean."""
    if transition.ndim + mean.ndim == 3:
        return mean.addmv(transition, mean, alpha=-1)
    return mean - matvec(transition, mean)


def root_of(variances: Tensor) -> Tensor:
    """Square roots, with a zero gradient at 0, where the true one would turn 0 into NaN."""
    zero = variances <= 0
    return variances.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor; NaN for each matrix that is not positive definite."""
    if values_are_readable(matrix) and matrix.numel() < _SMALL and torch.get_num_threads() > 1:
        return _QuietCholesky.apply(matrix)
    return _cholesky(matrix)


def _cholesky(matrix: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return torch.where(failure[..., None, None] == 0, factor, torch.nan)


class _QuietCholesky(torch.autograd.Function):
    """Torch's own wakes its threads at any size, both ways, to zero a triangle."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        with serial_torch():
            factor = _cholesky(matrix)
        ctx.save_for_backward(factor)
        return factor

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        (factor,) = ctx.saved_tensors
        identity, inverse = identity_like(factor), torch.linalg.inv_ex(factor).inverse
        lower = identity.cumsum(0)
        inner = factor.mT @ (upstream * lower) * (lower - identity / 2)
        return symmetrize(inverse.mT @ inner @ inverse)


def semidefinite_root(matrix: Tensor, scale: Tensor | None = None) -> Tensor:
    """A lower triangular root of a covariance that may be singular; a lost pivot's column is 0.

    A pivot is lost below rounding error relative to `scale`, which is by default the diagonal.
    """
    scale = matrix.diagonal(dim1=-2, dim2=-1) if scale is None else scale
    floor = 500 * torch.finfo(matrix.dtype).eps * scale.detach().abs()
    columns = []
    for j in range(matrix.shape[-1]):
        pivot = matrix[..., j, j : j + 1]
        lost = pivot <= floor[..., j : j + 1]
        column = (matrix[..., j] * pivot.masked_fill(lost, 1).rsqrt()).masked_fill(lost, 0)
        matrix = matrix - column.unsqueeze(-1) * column.unsqueeze(-2)
        columns.append(column)
    return torch.stack(columns, -1) * identity_like(matrix).cumsum(0)


def concatenate(parts: list[Tensor], dim: int) -> Tensor:
    """Join along the negative axis `dim`, broadcasting every axis before it."""
    if len(parts) == 1:
        return parts[0]
    shapes = [part.shape[:dim] for part in parts]
    if any(shape != shapes[0] for shape in shapes):
        leading = broadcast(*shapes)
        parts = [part.expand(*leading, *part.shape[dim:]) for part in parts]
    return torch.cat(parts, dim)


def block_diagonal(first: Tensor, second: Tensor) -> Tensor:
    """`diag(first, second)` for square blocks, broadcasting the leading axes."""
    m, n = first.shape[-1], second.shape[-1]
    pad = torch.nn.functional.pad
    return pad(first, (0, n, 0, n)) + pad(second, (m, 0, m, 0))


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of square matrices, broadcasting the leading axes."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


def stationary_covariance(transition: Tensor, shock_cov: Tensor) -> Tensor:
    """The `P` that solves `P = A P A' + Q`, for a stable `A`."""
    n = transition.shape[-1]
    operator = kronecker(transition, transition)
    solution = solve(identity_like(operator) - operator, shock_cov.flatten(-2))
    return symmetrize(solution.unflatten(-1, (n, n)))


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """The `x` with `matrix @ x = vector`, broadcasting the leading axes."""
    # Equal ranks keep torch from taking a column for a batch of vectors.
    leading = broadcast(matrix.shape[:-2], vector.shape[:-1])
    column = vector.expand(*leading, -1).unsqueeze(-1)
    return torch.linalg.solve_ex(matrix.expand(*leading, -1, -1), column).result.squeeze(-1)


def matrix_exp(matrix: Tensor) -> Tensor:
    """The exponential of each matrix. Torch's own would ask the host how often to square."""
    if matrix.is_cpu:
        return torch.linalg.matrix_exp(matrix)
    excess: Tensor = exp_less_identity(matrix)
    return identity_like(matrix) + excess


def exp_less_identity(matrix: Any) -> Any:
    """`exp(X) - I` of tensors or arrays, exact to rounding for norms up to 400.

    It squares twelve times, and loses nothing by that because it leaves the identity out.
    """
    small = matrix / 2**12
    excess = small / 10
    for order in range(9, 0, -1):
        excess = (small + small @ excess) / order
    for _ in range(12):
        excess = 2 * excess + excess @ excess
    return excess


def spectral_radius(matrix: Tensor) -> Tensor:
    """The largest absolute eigenvalue of each finite matrix."""
    radius: Tensor = torch.linalg.eigvals(matrix).abs().amax(-1)
    return radius
