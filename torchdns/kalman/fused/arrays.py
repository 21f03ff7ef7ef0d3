"""The arrays that the kernels share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]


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
    gain: Array  # (slots, rows, series, states)
    precision: Array  # (slots, rows, series): 1 / forecast variance, or 0 for a missing cell
    log_scale: Array  # (slots, rows): the part of the log density that the data do not enter
    covariance: Array  # (slots, rows, states, states), filtered


class Path(NamedTuple):
    """The mean recursion's results."""

    changes: Flags  # (groups, dates): whether any lane begins a slot
    log_likelihoods: Array  # (groups, dates, lanes)
    means: Array  # (groups, dates, states, lanes), filtered
    errors: Array  # (groups, dates, series, lanes), each given the cells before it


class Smoothed(NamedTuple):
    """The smoother's results."""

    means: Array  # (members, dates, states)
    covariances: Array  # (members, dates, states, states)
    lag_one_covariances: Array  # (members, dates - 1, states, states)
