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


class Slopes(NamedTuple):
    """Gradients of the results. The means' and the covariances' are empty where there are none."""

    log_likelihoods: Array  # (members, dates or 1, 1)
    means: Array  # (members, dates, states)
    covariances: Array  # (members, dates, states, states)
    gains: Array  # As in `Gains`. The mean recursion leaves these two for the covariances'.
    variances: Array


class Smoothed(NamedTuple):
    """The smoother's results."""

    means: Array  # (members, dates, states)
    covariances: Array  # (members, dates, states, states)
    lag_one_covariances: Array  # (members, dates - 1, states, states)


class Workspace:
    """Memory that one pass after another may use: fresh pages cost as much as filling them."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Array] = {}

    @property
    def size(self) -> int:
        """In bytes."""
        return sum([block.nbytes for block in self._blocks.values()])

    def new(self, place: int, use: str, shape: tuple[int, ...], zeroed: bool = False) -> Array:
        """The memory that this `use` had last, as an array whose lanes each fill one cache line."""
        key, size = (place, use), math.prod(shape)
        if key not in self._blocks or len(self._blocks[key]) < size:
            spare = np.empty(size + LANES)
            self._blocks[key] = spare[-(spare.ctypes.data // 8) % LANES :]
        if zeroed:
            self._blocks[key][:size] = 0
        return self._blocks[key][:size].reshape(shape)


#: The instructions of a `Program`. `FUSED` is `a b + c`, and `CHOOSE` is `c if a < b else d`.
ADD, SUBTRACT, MULTIPLY, FUSED, DIVIDE, CHOOSE, SQRT, EXP, EXPM1, ERF, SOFTPLUS = range(11)


class Program(NamedTuple):
    """A small function as arithmetic on places: its inputs', its constants', then each step's."""

    arguments: int
    constants: Array
    runs: NDArray[np.uint32]  # (runs, 3): an instruction, and the steps from and to
    # (5 or 9, steps): the places of the result, of `a` to `d`, and then of those four's gradients.
    operands: NDArray[np.uint32]
    outputs: NDArray[np.uint32]
    places: int  # Enough for all of those, and for the outputs.
