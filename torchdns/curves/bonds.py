"""Bond prices as a measurement of the curve (Andreasen, Christensen and Rudebusch 2019).

A bond whose quote `P` has the yield `y` and the duration `D` is observed as `y`, and the curve
gives it `y - 100 ln(P_model / P) / D`. That is the price error in units of yield.

Each date's bonds fill the first of some *slots*. Two inputs describe them, with zeros to spare:

- `bonds`, `(..., dates, slots × 2)`: each slot's `y` in percent, and `D` in days;
- `payments`, `(..., dates, payments × 3)`: each payment's slot, days ahead, and amount over `P`.

Payments fall on whole days, so the curve is a table with a row a day, however many bonds there are.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.nonlinear.bend import Bend, Expansion, as_tangents
from torchdns.kernels.arrays import PER_DAY
from torchdns.numerics import Array
from torchdns.numerics.linalg import broadcast, matvec
from torchdns.pieces.choosing import must_be_traceable, suit_a_kernel, traced_gradients

BONDS, PAYMENTS = "bonds", "payments"
DAYS_A_MONTH = 365.25 / 12
_MOST_DAYS = 101 * 366
_NODES = 80


def daily_months(payments: Tensor) -> Tensor:
    """Each day up to the last payment, in months. A compiled graph has room for any bond."""
    is_unknown = torch.compiler.is_compiling() or payments.is_meta
    days = _MOST_DAYS if is_unknown else int(payments[..., 1::3].max()) + 1
    return torch.arange(days, dtype=payments.dtype, device=payments.device) / DAYS_A_MONTH


@lru_cache(maxsize=4)
def interpolation(days: int) -> tuple[Array, Array]:
    """Some months, and the `(months, days)` weights that take a smooth curve there to every day.

    They are Chebyshev's points in the root of time, and so crowd where exponentials move.
    """
    points, degree = chebyshev.chebpts1(_NODES), _NODES - 1
    daily = chebyshev.chebvander(2 * np.sqrt(np.arange(days) / days) - 1, degree)
    weights = np.linalg.solve(chebyshev.chebvander(points, degree).T, daily.T)
    return ((points + 1) / 2) ** 2 * days / DAYS_A_MONTH, weights


def durations_in_months(bonds: Tensor) -> Tensor:
    return bonds[..., 1::2] / DAYS_A_MONTH


def at_durations(bonds: Tensor, table: Tensor) -> Tensor:
    """`(..., dates, slots, width)`: the row of a `(..., days, width)` table for each duration."""
    return _rows_at(bonds[..., 1::2].round(), table)


def bond_bend(bonds: Tensor, payments: Tensor, intercept: Tensor, loadings: Tensor) -> Bend:
    """The bonds' yields less the zero yields at their durations, for a curve given by day."""
    function, tensors = partial(_bend, bonds, payments), (intercept, loadings)
    return Bend(function, tensors, loadings.shape[-1], bond_expansion, [bonds, payments])


def _bend(
    bonds: Tensor, payments: Tensor, states: Tensor, intercept: Tensor, loadings: Tensor
) -> Tensor:
    return _moments(0, bonds, payments, states, intercept, loadings)[0]


def bond_expansion(
    bonds: Tensor, payments: Tensor, states: Tensor, *curve: Tensor, curvatures: bool
) -> Expansion:
    """Given the constants, the states of the last dates, and the tensors of a `bond_bend`."""
    last = slice(-states.shape[-2], None)
    given = bonds[..., last, :], payments[..., last, :], states
    if any(own.requires_grad for own in given) or not suit_a_kernel([*given, *curve]):
        return _expansion(*given, *curve, order=1 + curvatures)
    return _ByKernel.apply(*given, *curve)[: 2 + curvatures]


def _expansion(*tensors: Any, order: int = 1) -> Expansion:
    return as_tangents(_moments(order, *tensors), tensors[2])


class _ByKernel(torch.autograd.Function):
    """`_expansion` of order 2. The intercepts and the slopes have a gradient, by the curve."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        from torchdns.kernels import bonds, extended

        size, quoted, batch = _for_the_kernel(tensors)
        (*rows, n), slots = quoted.path.shape, quoted.bonds.shape[-1] // 2
        *local, kept = [np.zeros((*rows, slots, *own)) for own in ((), (n,), (n, n), (n + 1,))]
        room = np.zeros((slots, n + 1, n + 1))
        if not bonds.expand(size, quoted, extended.Local(*local), kept, room):
            raise InputError("bonds and payments do not belong together; use a BondPanel's inputs")
        found = [torch.from_numpy(own).view(*batch, *own.shape[1:]).to(tensors[2]) for own in local]
        ctx.save_for_backward(torch.from_numpy(kept), *tensors)
        ctx.mark_non_differentiable(found[2])
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        from torchdns.kernels import bonds

        kept, *tensors = ctx.saved_tensors
        if must_be_traceable(upstream[:2]):
            return (*traced_gradients(_expansion, tensors, upstream[:2], ctx.needs_input_grad),)
        size, quoted, batch = _for_the_kernel(tensors)
        given = [_by_member(own, batch, axes) for axes, own in enumerate(upstream[:2], start=2)]
        found = np.zeros_like(quoted.intercept), np.zeros_like(quoted.loadings)
        bonds.pull_back(size, quoted, kept.numpy(), (given[0], given[1].copy()), found)
        return None, None, None, *[torch.from_numpy(x).view(*batch, *x.shape[1:]) for x in found]


def _for_the_kernel(tensors: Sequence[Tensor]) -> tuple[Any, Any, Sequence[int]]:
    from torchdns.kernels.bonds import Quoted
    from torchdns.kernels.compiler import size_for

    axes = 2, 2, 2, 1, 2
    batch = broadcast(*[own.shape[:-count] for own, count in zip(tensors, axes, strict=True)])
    # Bonds that all members share are not copied out.
    wide = [batch if own.ndim > 2 else () for own in tensors[:2]] + [batch] * 3
    return size_for(tensors[2].shape[-1]), Quoted(*map(_by_member, tensors, wide, axes)), batch


def _by_member(tensor: Tensor, batch: Sequence[int], axes: int) -> Array:
    own = tensor.shape[-axes:]
    return tensor.double().expand(*batch, *own).contiguous().view(-1, *own).numpy(force=True)


def _moments(
    order: int, bonds: Tensor, payments: Tensor, states: Tensor, intercept: Tensor, loadings: Tensor
) -> list[Tensor]:
    """The bend and its derivatives up to this order, by date and slot.

    The derivatives of `ln P` are the mean and the covariance of the payments' exposures.
    """
    slots, days, amounts = payments.unflatten(-1, (-1, 3)).unbind(-1)
    yields, durations = bonds.unflatten(-1, (-1, 2)).unbind(-1)
    curve = torch.cat([intercept.unsqueeze(-1).expand(*loadings.shape[:-1], 1), loadings], -1)
    x = torch.nn.functional.pad(states, (1, 0), value=1)

    def by_slot(terms: Tensor) -> Tensor:
        places = slots.long().unsqueeze(-1).expand_as(terms)
        sums = terms.new_zeros(*terms.shape[:-2], yields.shape[-1], terms.shape[-1])
        return sums.scatter_add(-2, places, terms)

    exposures = _rows_at(days, curve) * (-PER_DAY * days).unsqueeze(-1)
    values = (amounts * matvec(exposures, x).exp()).unsqueeze(-1)
    # An empty slot gets a price of 1, and so no error.
    prices = by_slot(values) + (durations == 0).unsqueeze(-1)
    scale, first = (-1 / PER_DAY / durations.clamp_min(1)).unsqueeze(-1), at_durations(bonds, curve)
    found = [yields + (scale * prices.log()).squeeze(-1) - matvec(first, x)]
    if order:
        own = exposures[..., 1:]
        means = by_slot(values * own) / prices
        found.append(scale * means - first[..., 1:])
    if order > 1:
        spread = by_slot(values * _outer(own)) / prices - _outer(means)
        found.append((scale * spread).unflatten(-1, (own.shape[-1], -1)))
    return found


def _outer(vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2)


def _rows_at(days: Tensor, table: Tensor) -> Tensor:
    batch, width = broadcast(days.shape[:-2], table.shape[:-2]), table.shape[-1]
    places = days.long().flatten(-2).unsqueeze(-1).expand(*batch, -1, width)
    return table.expand(*batch, -1, -1).gather(-2, places).unflatten(-2, days.shape[-2:])
