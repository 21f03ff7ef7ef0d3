"""The two ways in which quotes leave a linear curve: as par yields, and by a lower bound.

Both are built from sums `weights @ f(intercept + loadings @ x)`. Their expansions in the factors
`x` are pieces, whose batch is the dates.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.coupons import Schedule
from torchdns.kalman.nonlinear.bend import Bend, Expansion, as_tangents
from torchdns.numerics import Array
from torchdns.numerics.linalg import matvec
from torchdns.pieces import piece

# Beyond this many deviations a normal's density is slow to compute, and below rounding even once
# it is divided by the deviation at maturity 0.
_FAR = 10.5
# Of the arguments of `par_bend` and then of `floor_bend`, how many axes are no batch.
_PAR_AXES, _FLOOR_AXES = (1, 2), (1, 2, 1)


def floor_bend(weights: Array, offsets: Tensor, loadings: Tensor, deviations: Tensor) -> Bend:
    """`weights @ ω g((offsets - loadings @ x) / ω)`, for `g(z) = E max(0, N(z, 1))`."""
    table = torch.from_numpy(weights).to(loadings, non_blocking=True)
    tensors = offsets, loadings, deviations
    return Bend(partial(_floor, table), tensors, loadings.shape[-1], floor_expansion, [table])


def expected_excess(z: Tensor) -> Tensor:
    """`g(z) = z Φ(z) + φ(z)`."""
    return _excess_derivatives(z)[0]


def par_bend(schedule: Schedule, intercept: Tensor, loadings: Tensor, floor: Bend | None) -> Bend:
    """Par yields less the linear zero yields, `intercept + loadings @ x` at the schedule's months.

    `floor` is the zero curve's own bend at those months, if it has one.
    """
    months, accruals, last = (
        torch.from_numpy(np.asarray(own)).to(loadings.device, non_blocking=True) for own in schedule
    )
    # Times a zero yield, the logarithm of its discount factor; and times the discount factors,
    # the value of a coupon of 1%.
    spans, annuities = (months / -1200).to(loadings), (accruals / 100).to(loadings)
    constants = [spans, annuities, last, floor.constants[0] if floor else spans[:0]]
    tensors = intercept, loadings, *(floor.tensors if floor else ())
    return Bend(partial(_par, *constants), tensors, loadings.shape[-1], par_expansion, constants)


def floor_expansion(
    weights: Tensor, states: Tensor, *tensors: Tensor, curvatures: bool
) -> Expansion:
    dated = _at_every_date(tensors, _FLOOR_AXES)
    return _floor_on_a_date(states, *dated, weights=weights, curvatures=curvatures)


def par_expansion(*tensors: Tensor, curvatures: bool) -> Expansion:
    """Given the constants, the states and the tensors of a `par_bend`."""
    spans, annuities, last, weights, states, *curve = tensors
    tables = {"spans": spans, "annuities": annuities, "last": last, "weights": weights}
    dated = _at_every_date(curve, _PAR_AXES + _FLOOR_AXES)
    return _par_on_a_date(states, *dated, **tables, curvatures=curvatures)


def _at_every_date(tensors: Sequence[Tensor], axes: Sequence[int]) -> list[Tensor]:
    # Torch 2.7's compiler takes every zip for a strict one.
    pairs = zip(tensors, axes[: len(tensors)], strict=True)
    return [own if own.ndim == count else own.unsqueeze(-1 - count) for own, count in pairs]


def _excess_derivatives(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    near = z.clamp(-_FAR, _FAR).mul_(math.sqrt(0.5))
    below = near.erf().add_(1).mul_(0.5)
    density = near.square().add_(math.log(2 * math.pi) / 2).neg_().exp_()
    return density.addcmul(z, below), below, density


def _floor(
    weights: Tensor, states: Tensor, offsets: Tensor, loadings: Tensor, deviations: Tensor
) -> Tensor:
    shortfalls, std = offsets.unsqueeze(-2) - states @ loadings.mT, deviations.unsqueeze(-2)
    return (std * expected_excess(shortfalls / std)) @ weights.mT


def _par(
    spans: Tensor, annuities: Tensor, last: Tensor, weights: Tensor, states: Tensor, *curve: Tensor
) -> Tensor:
    intercept, loadings, *floor = curve
    linear = intercept.unsqueeze(-2) + states @ loadings.mT
    logs = spans * (linear + _floor(weights, states, *floor) if floor else linear)
    return -logs[..., last].expm1() / (logs.exp() @ annuities.mT) - linear[..., last]


@piece(1, *_FLOOR_AXES)
def _floor_on_a_date(
    x: Tensor, offsets: Tensor, loadings: Tensor, std: Tensor, *, weights: Tensor, curvatures: bool
) -> Expansion:
    excess, below, density = _excess_derivatives((offsets - matvec(loadings, x)) / std)
    each = [std * excess, -below.unsqueeze(-1) * loadings]
    if curvatures:
        each.append((density / std)[..., None, None] * _outer(loadings, loadings))
    sums = [
        (own.movedim(-1 - order, -1) @ weights.mT).movedim(-1, -1 - order)
        for order, own in enumerate(each)
    ]
    return as_tangents(sums, x)


@piece(1, *_PAR_AXES, *_FLOOR_AXES)
def _par_on_a_date(
    x: Tensor,
    intercept: Tensor,
    loadings: Tensor,
    *floor: Tensor,
    spans: Tensor,
    annuities: Tensor,
    last: Tensor,
    weights: Tensor,
    curvatures: bool,
) -> Expansion:
    """The quotient rule for `par = (1 - final) / annuity`, both sums of discount factors."""
    zeros = linear = intercept + matvec(loadings, x)
    exposures, turns = loadings, []
    if floor:
        lift, tilt, *turns = _floor_on_a_date(x, *floor, weights=weights, curvatures=curvatures)
        zeros, exposures = linear + lift + matvec(tilt, x), loadings + tilt
    logs, exposures = spans * zeros, spans.unsqueeze(-1) * exposures
    coupons = annuities * logs.exp().unsqueeze(-2)
    per, tilts = -1 / coupons.sum(-1, keepdim=True), coupons @ exposures
    ending = logs.index_select(-1, last).unsqueeze(-1)
    par, final = ending.expm1() * per, ending.exp()
    slopes = (final * exposures.index_select(-2, last)).addcmul(par, tilts) * per
    expansion = [
        par.squeeze(-1) - linear.index_select(-1, last),
        slopes - loadings.index_select(-2, last),
    ]
    if curvatures:
        squares = sum([spans[:, None, None] * own for own in turns], _outer(exposures, exposures))
        flat, crossed = squares.flatten(-2), _outer(slopes, tilts)
        total = (final * flat.index_select(-2, last)).addcmul(par, coupons @ flat)
        total = total.unflatten(-1, squares.shape[-2:]) + (crossed + crossed.mT)
        expansion.append(total * per.unsqueeze(-1))
    return as_tangents(expansion, x)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)
