"""A floor that bends a law's lower tail, and leaves the rest of it alone."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchdns.numerics import Array
from torchdns.numerics.cellwise import cell_by_cell
from torchdns.numerics.heavy_tails import MultivariateStudentT
from torchdns.numerics.linalg import root_of
from torchdns.numerics.standard_laws import StudentT
from torchdns.numerics.tensors import Movable

# The share of a fall that passes through the floor: rates have gone under every bound so far.
_LEAK = 0.1
_NEWTON_STEPS = 10
# Keeps the ratio of a fall to no room at all, and its fourth power, finite.
_LEAST_ROOM = 1e-6
_NODES, _NODES_AT_ONCE = 128, 16
# For the CRPS: the points on each side of the bend, and the places to which a bend is rounded.
_POINTS, _SPLITS = 10, 1024


@dataclass(frozen=True)
class SoftFloor(Movable):
    """An increasing map of each cell. A value that is `d` under `start` goes to

    ```
    start - 0.1 d - 0.9 d / (1 + (d / room)⁴)^¼,        room = start - bound
    ```

    So a rise and a small fall stay as they are, and only a tenth of a fall passes the bound.

    Attributes:
        start: Today's values, which broadcast with the cells.
        bound: The same, for the bound. Where it is above `start`, `start` takes its place.
    """

    start: Tensor
    bound: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        return values + self._lift(values)

    def slope(self, values: Tensor) -> Tensor:
        return _LEAK + (1 - _LEAK) * self._kept((self.start - values).clamp_min(0)) ** 5

    def inverse(self, values: Tensor) -> Tensor:
        # The map is convex, so Newton's steps approach from above and never overshoot.
        guess = values
        for step in range(_NEWTON_STEPS):
            # From so near, two steps give the first three derivatives.
            guess = guess.detach() if step == _NEWTON_STEPS - 2 else guess
            guess = guess - (self(guess) - values) / self.slope(guess)
        return guess

    def moments(self, mean: Tensor, std: Tensor, freedom: int) -> tuple[Tensor, Tensor]:
        """The mean and the deviation of a Student's t that has passed through the floor."""
        nodes, weights = (
            torch.from_numpy(own).to(mean, non_blocking=True) for own in _rule_for_t(freedom)
        )
        raised, squares = torch.zeros_like(mean), std.square()
        for points, shares in zip(
            nodes.split(_NODES_AT_ONCE), weights.split(_NODES_AT_ONCE), strict=True
        ):
            errors = points.view(-1, *[1] * mean.ndim) * std
            lifts = self._lift(mean + errors)
            raised = raised + torch.tensordot(shares, lifts, 1)
            squares = squares + torch.tensordot(shares, lifts * (2 * errors + lifts), 1)
        variance = torch.where(std > 0, squares - raised.square(), 0)
        return mean + raised, root_of(variance.clamp_min(0))

    def crps(self, mean: Tensor, std: Tensor, law: StudentT, outcomes: Tensor) -> Tensor:
        """Of a t that has passed through the floor, to 0.5%: twice the mean loss of its quantiles.

        The floor's tangent at the outcome gives a t, whose score has a closed form. What is left
        has no kink there, and is integrated on either side of the bound, where the floor bends.
        """

        def score(start: Tensor, bound: Tensor, *cells: Tensor) -> Tensor:
            return SoftFloor(start, bound)._crps(law, *cells)

        return cell_by_cell(score, self.start, self.bound, mean, std, outcomes)

    def _crps(self, law: StudentT, mean: Tensor, std: Tensor, outcomes: Tensor) -> Tensor:
        before = self.inverse(outcomes)
        slope, errors = self.slope(before), before - mean
        bend = (self.bound.minimum(self.start) - mean) / std
        z, if_above, if_below = _rule_for_quantiles(law, bend.detach())
        values = torch.addcmul(mean, z, std)
        gaps = torch.addcmul(self._lift(values) + (slope * before - outcomes), 1 - slope, values)
        weights = torch.where(values > before, if_above, if_below)
        return slope * law.crps(errors, std) + (weights * gaps).sum(0)

    def _lift(self, values: Tensor) -> Tensor:
        fall = (self.start - values).clamp_min(0)
        return (1 - _LEAK) * fall * (1 - self._kept(fall))

    def _kept(self, fall: Tensor) -> Tensor:
        room = (self.start - self.bound).clamp_min(_LEAST_ROOM)
        return (1 + (fall / room).square().square()).sqrt().rsqrt()


class FlooredStudentT(Distribution):
    """The law of `floor(x)` for a multivariate t. Its moments are given, not derived again."""

    has_rsample = True
    arg_constraints = {}  # noqa: RUF012 (torch declares it as an instance property)
    support = constraints.real_vector

    def __init__(
        self, base: MultivariateStudentT, floor: SoftFloor, mean: Tensor, covariance: Tensor
    ) -> None:
        self._base, self._floor = base, floor
        self.loc, self.df, self.covariance_matrix = mean, base.df, covariance
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        before = self._floor.inverse(value)
        return self._base.log_prob(before) - self._floor.slope(before).log().sum(-1)

    def cdf(self, value: Tensor) -> Tensor:
        """Each series' own, as is `icdf`."""
        return self._base.cdf(self._floor.inverse(value))

    def icdf(self, value: Tensor) -> Tensor:
        before = self._base.icdf(value)
        return torch.where(before.isinf(), before, self._floor(before.nan_to_num(math.nan, 0, 0)))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._floor(self._base.rsample(sample_shape))


@functools.cache
def _rule_for_t(freedom: int) -> tuple[Array, Array]:
    """Points and weights for a t of variance 1: the trapezoid rule, which spreads out by sinh."""
    even = np.linspace(-7, 7, _NODES)
    points = 0.3 * np.sinh(even)
    weights = np.cosh(even) * (1 + points**2 / (freedom - 2)) ** (-(freedom + 1) / 2)
    return points, weights / weights.sum()


def _rule_for_quantiles(law: StudentT, bends: Tensor) -> tuple[Tensor, ...]:
    """Points on either side of each bend, along a new first axis; and their weights in the CRPS.

    Those are for a point above the outcome, and for one below it.
    """
    tables = torch.from_numpy(_split_rules(law.freedom)).to(bends, non_blocking=True)
    splits = (law.angles(bends).nan_to_num() * (_SPLITS / math.pi)).long().clamp(0, _SPLITS - 1)
    return tables.flatten(0, 1).index_select(1, splits.flatten()).view(3, -1, *bends.shape).unbind()


@functools.cache
def _split_rules(freedom: int) -> Array:
    """`(3, points, splits)`: Gauss and Legendre's rule for the t's angle, in two parts."""
    from scipy.special import beta, stdtr

    nodes, shares = (column[:, None] / 2 for column in np.polynomial.legendre.leggauss(_POINTS))
    below = (np.arange(_SPLITS) + 0.5) * np.pi / _SPLITS
    above = np.pi - below
    angles = np.concatenate([below * (nodes + 0.5), below + above * (nodes + 0.5)])
    weights = np.concatenate([below * shares, above * shares]) * np.sin(angles) ** (freedom - 1)
    weights *= 2 / beta(0.5, freedom / 2)
    levels = stdtr(freedom, -np.sqrt(freedom) / np.tan(angles))
    points = -np.sqrt(freedom - 2) / np.tan(angles)
    return np.stack([points, weights * (1 - levels), -weights * levels])
