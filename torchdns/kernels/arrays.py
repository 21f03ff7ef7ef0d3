"""The arrays that the kernels share."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: The members of a batch that advance together, as one vector.
LANES = 8
#: Over the size of the extended filter's first guess: how far its path may go, and the largest
#: scale of its steps. Beside its own size, a path that has exploded would seem to stand still.
FURTHEST, LARGEST_SCALE = 1000, 10
#: Times a yield in percent and a number of days, minus the logarithm of the discount factor.
PER_DAY = 1 / 36525
#: Fewer than these go one by one.
LEAST_FOR_LANES = 3


class Problem(NamedTuple):
    """A system and its data, or their gradients.

    Each array is `(members, dates, ...)`. Either axis has length 1 where the array is shared,
    so kernels index it with `min(index, length - 1)`.
    """

    observations: Array
    transition: Array
    state_intercept: Array
    shock_cov: Array
    design: Array
    observation_intercept: Array
    noise_var: Array
    initial_mean: Array
    initial_cov: Array


class Gains(NamedTuple):
    """The covariance recursion's results: for each group of lanes, or one that all groups share.

    Results are stored by *slot*. Dates at which the recursion has settled share a slot.
    """

    slot: NDArray[np.int64]  # (groups, dates)
    gain: Array  # (slots, groups, series, states, lanes)
    precision: Array  # (slots, groups, series, lanes): 1 / forecast variance, or 0 if missing
    log_scale: Array  # (slots, groups, lanes): the log density's part that the data do not enter
    covariance: Array  # (slots, groups, states, states, lanes), filtered


class Tables(NamedTuple):
    """Room for one date's fields; and from place 4 on for sums of gradients, which start at 0."""

    matrices: Array  # (7, series or states, states, lanes)
    rows: Array  # (6, series or states, lanes)


class Path(NamedTuple):
    """The mean recursion's results."""

    totals: Array  # (groups, lanes)
    log_likelihoods: Array  # (groups, dates, lanes)
    means: Array  # (groups, dates, states, lanes), filtered
    errors: Array  # (groups, dates, series, lanes), each given the cells before it


class Smoothed(NamedTuple):
    """The smoother's results."""

    means: Array  # (members, dates, states)
    covariances: Array  # (members, dates, states, states)
    lag_one_covariances: Array  # (members, dates - 1, states, states)


class Workspace:
    """Memory that one pass after another may use: fresh pages cost as much as filling them."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Array] = {}

    def empty(self, use: Hashable, *shape: int) -> Array:
        """The memory that this `use` had last, as an array whose lanes each fill one cache line."""
        size = math.prod(shape)
        if use not in self._blocks or len(self._blocks[use]) < size:
            spare = np.empty(size + LANES)
            self._blocks[use] = spare[-(spare.ctypes.data // 8) % LANES :]
        return self._blocks[use][:size].reshape(shape)


#: The instructions of a `Program`. `WHERE` picks its second operand if its first is not 0.
ADD, SUBTRACT, MULTIPLY, DIVIDE, BELOW, WHERE, SQRT, EXP, EXPM1, SOFTPLUS = range(10)


class Program(NamedTuple):
    """A small function as arithmetic on places: its inputs', its constants', then each step's."""

    arguments: int
    constants: Array
    steps: NDArray[np.uint32]  # (steps, 4): an instruction, and the places of its operands
    outputs: NDArray[np.uint32]
    places: int  # Enough for all of those, and for the outputs.
