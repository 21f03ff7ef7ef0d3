"""The arrays that the kernels share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdns.kalman.fused.compiler import Array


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
    """The covariance recursion's results: one row per member, or one that all members share.

    Results are stored by *slot*. Dates at which the recursion has settled share a slot.
    """

    slot: NDArray[np.int64]  # (rows, dates)
    gain: Array  # (rows, slots, series, states)
    precision: Array  # (rows, slots, series): 1 / forecast variance, or 0 for a missing cell
    log_scale: Array  # (rows, slots): the part of the log density that the data do not enter
    covariance: Array  # (rows, slots, states, states), filtered


class Path(NamedTuple):
    """The mean recursion's results."""

    log_likelihoods: Array  # (members, dates)
    means: Array  # (members, dates, states), filtered
    errors: Array  # (groups, dates, series, lanes), each given the cells before it
