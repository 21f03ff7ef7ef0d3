"""Par yields of a linear zero curve along a path of states, in NumPy, and their reverse pass.

`par = (1 - final) / annuity`: the last discount factor, and a weighted sum of them all. Each
discount factor is `exp(exposures @ x)`. Arrays have members first and dates last, as in `Local`.
"""

import numpy as np

from torchdns.kernels.arrays import Array
from torchdns.kernels.extended import Indices, Local


class ParYields:
    """`local` is the expansion along `path`, `(members, dates, states)`.

    Args:
        weights: `(bonds, payments)`: times the discount factors, the value of a coupon of 1%.
        last: `(bonds,)`, each bond's last payment.
        exposures: `(members, payments, states)`.
    """

    def __init__(self, weights: Array, last: Indices, exposures: Array, path: Array) -> None:
        self._weights, self._last, self._exposures = weights, last, exposures
        self._states = np.ascontiguousarray(path.mT)
        logs = exposures @ self._states
        self._discounts = discounts = np.exp(logs)
        rows = exposures.mT[:, :, None]
        self._table = weights * rows
        self._own, self._final = exposures[:, last].mT[..., None], discounts[:, last]

        self._per = per = -1 / (weights @ discounts)
        self._annuity_slopes = self._table @ discounts[:, None]
        par = np.expm1(logs[:, last]) * per
        finals = self._own * self._final[:, None]
        slopes = (finals + par[:, None] * self._annuity_slopes) * per[:, None]
        curvatures = (self._table[:, None] * rows[:, :, None]) @ discounts[:, None, None]
        curvatures *= par[:, None, None]
        halves = slopes[:, None] * self._annuity_slopes[:, :, None]
        curvatures += self._own[:, None] * finals[:, :, None] + halves + halves.swapaxes(1, 2)
        curvatures *= per[:, None, None]
        self.local = Local(*map(np.ascontiguousarray, (par, slopes, curvatures)))

    def intercepts(self) -> Array:
        """Those of the tangents."""
        return self.local.values - (self.local.slopes * self._states[:, :, None]).sum(1)

    def backward(self, d_intercepts: Array, d_slopes: Array) -> Array:
        """The gradient of the exposures, given those of the tangents, with the path held still."""
        par, slopes, _ = self.local
        d_finals = (d_slopes - d_intercepts[:, None] * self._states[:, :, None]) * self._per[
            :, None
        ]
        d_par = (d_intercepts + (d_finals * self._annuity_slopes).sum(1)) * self._per
        d_annuity_slopes = d_finals * par[:, None]
        d_discounts = self._weights.T @ ((d_finals * slopes).sum(1) + d_par * par)
        d_discounts += (self._table.mT @ d_annuity_slopes).sum(1)
        d_discounts[:, self._last] += (d_finals * self._own).sum(1) + d_par

        found = (d_discounts * self._discounts) @ self._states.mT
        found += ((d_annuity_slopes @ self._discounts[:, None].mT) * self._weights).sum(2).mT
        found[:, self._last] += (d_finals * self._final[:, None]).sum(3).mT
        return found
