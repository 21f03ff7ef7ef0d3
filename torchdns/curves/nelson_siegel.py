"""Nelson-Siegel and Svensson loadings."""

from typing import Any

import torch
from torch import Tensor

from torchdns.numerics.tensors import as_tensor, values_are_readable
from torchdns.pieces import piece

# The curvature loading is largest where decay times maturity is this root of eᵘ = 1 + u + u².
_HUMP = 1.793282132900761


def decay_for_hump(months: float) -> float:
    """The decay whose curvature loading peaks at `months`. It also maps a decay to its peak."""
    return _HUMP / months


def average_decay(u: Tensor) -> Tensor:
    """`(1 - exp(-u)) / u`, with its limit and gradient at 0."""
    limit = torch.finfo(u.dtype).eps ** 0.25
    # The series doubles the operations, so it is skipped where that can be seen to be safe.
    if values_are_readable(u) and u.detach().min().item() >= limit:
        negated = -u
        return negated.expm1() / negated
    small = u < limit
    safe = -u.masked_fill(small, 1)
    return torch.where(small, 1 + u * (u / 6 - 0.5), safe.expm1() / safe)


def nelson_siegel_loadings(maturities: Any, decay: Any) -> Tensor:
    """`(..., maturities, 3)`: level, slope and curvature loadings, for a decay of shape `(...)`.

    With `u = decay * maturity` they are `1`, `s = (1 - exp(-u)) / u` and `s - exp(-u)`.
    """
    return loadings_for(*_as_tensors(maturities, decay))


def svensson_loadings(maturities: Any, decays: Any) -> Tensor:
    """`(..., maturities, 4)`, for decays `(..., 2)`. The second adds a curvature of its own."""
    return _with_second_hump(*_as_tensors(maturities, decays))


def _as_tensors(maturities: Any, decay: Any) -> tuple[Tensor, Tensor]:
    months = maturities if isinstance(maturities, Tensor) else as_tensor(maturities, "maturities")
    months = months if months.is_floating_point() else months.double()
    return months if months.ndim else months[None], as_tensor(decay, "decay", months)


@piece(1, 0)
def loadings_for(months: Tensor, decay: Tensor) -> Tensor:
    return loadings_at(decay.unsqueeze(-1) * months)


@piece(1, 1)
def _with_second_hump(months: Tensor, decays: Tensor) -> Tensor:
    first, second = loadings_for(months.unsqueeze(-2), decays).unbind(-3)
    return torch.cat([first, second[..., 2:]], -1)


def loadings_at(u: Tensor) -> Tensor:
    slope = average_decay(u)
    # Unlike expm1, exp wakes torch's threads for a few hundred numbers.
    return torch.stack([torch.ones_like(u), slope, slope - 1 - (-u).expm1()], -1)
