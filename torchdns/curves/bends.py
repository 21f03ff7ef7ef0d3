"""The two ways in which quotes leave a linear curve: as par yields, and by a lower bound.

Both are built from sums `weights @ f(intercept + loadings @ x)`, whose derivatives in the factors
`x` take one product each. See `Expansion` for the order of the axes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.coupons import Schedule
from torchdns.kalman.nonlinear.bend import Bend, BendKernel, Expansion
from torchdns.numerics import Array
from torchdns.numerics.tensors import values_are_readable

# Beyond this many deviations a normal's density is slow to compute, and below rounding even once
# it is divided by the deviation at maturity 0.
_FAR = 10.5


class _Bonds(NamedTuple):
    """What par yields need besides the curve, scaled for yields in percent."""

    spans: Tensor  # times a zero yield, the logarithm of its discount factor
    annuities: Tensor  # times the discount factors, the value of a coupon of 1%
    last: Tensor
    inner: Bend | None


def floor_bend(weights: Array, offsets: Tensor, loadings: Tensor, deviations: Tensor) -> Bend:
    """`weights @ ω g((offsets - loadings @ x) / ω)`, for `g(z) = E max(0, N(z, 1))`."""
    table = torch.from_numpy(weights).to(loadings, non_blocking=True)
    return Bend(
        partial(_floor, table),
        (offsets, loadings, deviations),
        loadings.shape[-1],
        partial(_floor_expansion, table),
        kernel=BendKernel("floor", len(table), [table], (1, 2, 1)),
    )


def expected_excess(z: Tensor) -> Tensor:
    """`g(z) = z Φ(z) + φ(z)`."""
    return _excess_derivatives(z)[0]


def par_bend(schedule: Schedule, intercept: Tensor, loadings: Tensor, inner: Bend | None) -> Bend:
    """Par yields less the linear zero yields, `intercept + loadings @ x` at the schedule's months.

    `inner` is the zero curve's own bend at those months, if it has one.
    """
    months, accruals, last = (
        torch.from_numpy(np.asarray(own)).to(loadings.device, non_blocking=True) for own in schedule
    )
    spans, annuities = (months / -1200).to(loadings), (accruals / 100).to(loadings)
    bonds = _Bonds(spans, annuities, last, inner and replace(inner, tensors=()))
    tensors = intercept, loadings, *(inner.tensors if inner else ())
    return Bend(
        partial(_par, bonds),
        tensors,
        loadings.shape[-1],
        partial(_par_expansion, bonds),
        kernel=None if inner else BendKernel("par", len(last), [annuities, spans, last], (1, 2)),
    )


def _excess_derivatives(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    near = z.clamp(-_FAR, _FAR).mul_(math.sqrt(0.5))
    below = near.erf().add_(1).mul_(0.5)
    density = z.new_full((), -math.log(2 * math.pi) / 2).addcmul(near, near, value=-1).exp_()
    return density.addcmul(z, below), below, density


def _floor(
    weights: Tensor, states: Tensor, offsets: Tensor, loadings: Tensor, deviations: Tensor
) -> Tensor:
    shortfalls, std = offsets.unsqueeze(-2) - states @ loadings.mT, deviations.unsqueeze(-2)
    return (std * expected_excess(shortfalls / std)) @ weights.mT


def _floor_expansion(
    weights: Tensor,
    states: Tensor,
    offsets: Tensor,
    loadings: Tensor,
    deviations: Tensor,
    *,
    curvatures: bool,
) -> Expansion:
    slopes = loadings / -deviations.unsqueeze(-1)
    derivatives = _excess_derivatives((offsets / deviations).unsqueeze(-1) + slopes @ states.mT)
    return _sums(weights * deviations.unsqueeze(-2), slopes, derivatives[: 2 + curvatures])


def _sums(weights: Tensor, loadings: Tensor, derivatives: Sequence[Tensor]) -> Expansion:
    """The expansion of `weights @ f`, given the derivatives of `f`, each `(..., nodes, dates)`."""
    if len(derivatives) == 3 and _suits_the_kernel(weights, loadings, derivatives[0]):
        from torchdns.kernels.sums import weighted_sums

        arrays = [own.numpy(force=True)[None] for own in (loadings, *derivatives)]
        return [
            torch.from_numpy(own[0]) for own in weighted_sums(weights.numpy(force=True), *arrays)
        ]
    sums, table, axes = [weights @ derivatives[0]], weights, [weights.shape[-2]]
    for derivative in derivatives[1:]:
        table = (loadings.mT.unsqueeze(-2) * table.unsqueeze(-3)).flatten(-3, -2)
        axes.insert(0, loadings.shape[-1])
        sums.append((table @ derivative).unflatten(-2, axes))
    return sums


def _suits_the_kernel(*matrices: Tensor) -> bool:
    """Only the kernel's own passes ask for curvatures without a gradient, so Numba is there."""
    plain = all(own.ndim == 2 and own.dtype == torch.float64 for own in matrices)
    return plain and values_are_readable(matrices[0]) and not torch.is_grad_enabled()


def _par(
    bonds: _Bonds, states: Tensor, intercept: Tensor, loadings: Tensor, *others: Tensor
) -> Tensor:
    spans, annuities, last, inner = bonds
    linear = intercept.unsqueeze(-2) + states @ loadings.mT
    logs = spans * (linear if inner is None else linear + inner.function(states, *others))
    return -logs[..., last].expm1() / (logs.exp() @ annuities.mT) - linear[..., last]


def _par_expansion(
    bonds: _Bonds,
    states: Tensor,
    intercept: Tensor,
    loadings: Tensor,
    *others: Tensor,
    curvatures: bool,
) -> Expansion:
    """The quotient rule for `par = (1 - final) / annuity`, both sums of discount factors."""
    spans, annuities, last, inner = bonds
    linear, spans = intercept.unsqueeze(-1) + loadings @ states.mT, spans.unsqueeze(-1)
    if inner is None:
        logs, exposures = spans * linear, spans * loadings
        discounts = logs.exp()
        annuity = _sums(annuities, exposures, [discounts] * (2 + curvatures))
        own = exposures.index_select(-2, last).mT.unsqueeze(-1)
        final = [own * discounts.index_select(-2, last).unsqueeze(-3)]
        if curvatures:
            final.append(own.unsqueeze(-3) * final[0].unsqueeze(-4))
    else:
        bent = replace(inner, tensors=others).expand(states, curvatures)
        logs, own = spans * (linear + bent[0]), spans * (loadings.mT.unsqueeze(-1) + bent[1])
        each = [discounts := logs.exp(), own * discounts.unsqueeze(-3)]
        if curvatures:
            turns = spans * bent[2] + own.unsqueeze(-3) * own.unsqueeze(-4)
            each.append(turns * discounts[..., None, None, :, :])
        annuity = [annuities @ part for part in each]
        final = [part.index_select(-2, last) for part in each[1:]]

    per = (-1 / annuity[0]).unsqueeze(-3)
    par = logs.index_select(-2, last).expm1().unsqueeze(-3) * per
    slopes = final[0].addcmul(par, annuity[1]) * per
    expansion = [
        par.squeeze(-3) - linear.index_select(-2, last),
        slopes - loadings.index_select(-2, last).mT.unsqueeze(-1),
    ]
    if curvatures:
        total = final[1].addcmul(par.unsqueeze(-3), annuity[2])
        for left, right in ((slopes, annuity[1]), (annuity[1], slopes)):
            total = total.addcmul(left.unsqueeze(-3), right.unsqueeze(-4))
        expansion.append(total.mul_(per.unsqueeze(-3)))
    return expansion
