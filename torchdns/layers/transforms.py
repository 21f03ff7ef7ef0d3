"""Scalar maps from the real line, with their inverses."""

import torch
from torch import Tensor

from torchdns.errors import InputError

# Softplus underflows to exactly 0 here, so a zero variance needs no infinite parameter.
RAW_ZERO = -800.0


def softplus(raw: Tensor) -> Tensor:
    # Torch's default threshold of 20 leaves a step of 2e-9.
    return torch.nn.functional.softplus(raw, threshold=40.0)


def inverse_softplus(value: Tensor) -> Tensor:
    return (value + (-torch.expm1(-value)).log()).clamp_min(RAW_ZERO)


def bounded(raw: Tensor, low: float) -> Tensor:
    """A sigmoid scaled to `(low, 1)`."""
    return low + (1 - low) * raw.sigmoid()


def inverse_bounded(roots: Tensor, low: float) -> Tensor:
    require((roots > low) & (roots < 1), roots, f"roots must lie strictly between {low:g} and 1")
    return (roots - low).log() - (1 - roots).log()


def require(satisfied: Tensor, values: Tensor, rule: str) -> None:
    """Raise, quoting the first of `values` that breaks the rule."""
    if not satisfied.all():
        raise InputError(f"{rule}, got {float(values[~satisfied][0]):.6g}")


def diagonal_of(matrix: Tensor) -> Tensor:
    """The diagonal of a matrix that must have nothing else."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    rest = matrix - torch.diag_embed(diagonal)
    require(rest == 0, rest, "this matrix is diagonal, so its other entries must be 0")
    return diagonal
