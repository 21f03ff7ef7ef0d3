"""The lower bound's part of the yields along a path of states, and its reverse pass.

It is `weights @ ω g(s / ω)`, for `g(z) = z Φ(z) + φ(z)` and the shortfalls
`s = offsets - loadings @ x`. Arrays have members first and dates last, as in `Local`.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdns.kernels.arrays import Array
from torchdns.kernels.compiler import kernel
from torchdns.kernels.sums import weighted_sums

# Beyond this many deviations a normal's density is below rounding.
_FAR = 9.0


class Shortfalls(NamedTuple):
    """Each `(members, nodes)`, and the loadings with a last axis of states; or their gradients."""

    offsets: Array
    loadings: Array
    deviations: Array


class Floor:
    """`local` is the expansion for these weights, `Shortfalls` and path."""

    def __init__(self, weights: Array, *arrays: Array) -> None:
        weights, shortfalls, path = weights.astype(float), Shortfalls(*arrays[:3]), arrays[3]
        self._weights, self._shortfalls = weights, shortfalls
        self._states = np.ascontiguousarray(path.mT)
        self._excess = np.empty((3, *shortfalls.offsets.shape, path.shape[1]))
        _expected_excess(shortfalls, self._states, self._excess)
        self.local = weighted_sums(weights, -shortfalls.loadings, *self._excess)

    def backward(self, d_intercepts: Array, d_slopes: Array) -> Shortfalls:
        """Given the gradients of the tangents, with the path held still."""
        found = Shortfalls(*map(np.zeros_like, self._shortfalls))
        d_slopes = d_slopes - d_intercepts[:, None] * self._states[:, :, None]
        by_node = self._weights.T @ d_intercepts, self._weights.T @ d_slopes
        _pull_back(self._shortfalls, self._states, self._excess, *by_node, found)
        return found


@kernel
def _expected_excess(shortfalls: Shortfalls, states: Array, excess: Array) -> None:
    """`ω g(s / ω)`, and its first two derivatives in `s`."""
    offsets, loadings, deviations = shortfalls
    for b in range(len(offsets)):
        for node in range(offsets.shape[1]):
            std, own = deviations[b, node], loadings[b, node]
            for t in range(states.shape[2]):
                s = offsets[b, node]
                for j in range(len(own)):
                    s -= own[j] * states[b, j, t]
                z = s / std
                below, density = 1.0 if z > 0.0 else 0.0, 0.0
                if abs(z) < _FAR:
                    below = 0.5 + 0.5 * math.erf(z * math.sqrt(0.5))
                    density = math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
                excess[0, b, node, t] = s * below + std * density
                excess[1, b, node, t], excess[2, b, node, t] = below, density / std


@kernel
def _pull_back(
    shortfalls: Shortfalls,
    states: Array,
    excess: Array,
    d_values: Array,
    d_slopes: Array,
    found: Shortfalls,
) -> None:
    offsets, loadings, deviations = shortfalls
    for b in range(len(offsets)):
        for node in range(offsets.shape[1]):
            std, own, d_own = deviations[b, node], loadings[b, node], found.loadings[b, node]
            for t in range(states.shape[2]):
                s, d_below = offsets[b, node], 0.0
                for j in range(len(own)):
                    s -= own[j] * states[b, j, t]
                    d_below -= own[j] * d_slopes[b, j, node, t]
                below, turn = excess[1, b, node, t], excess[2, b, node, t]
                d_s = d_values[b, node, t] * below + d_below * turn
                found.offsets[b, node] += d_s
                found.deviations[b, node] += turn * (d_values[b, node, t] * std - d_below * s / std)
                for j in range(len(own)):
                    d_own[j] -= d_slopes[b, j, node, t] * below + d_s * states[b, j, t]
