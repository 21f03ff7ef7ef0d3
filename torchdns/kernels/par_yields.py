"""Par yields of a linear zero curve along a path of states, and their reverse pass.

`par = (1 - final) / annuity`: the last discount factor, and a weighted sum of them all. Each
discount factor is `exp(offset + exposures @ x)`. Arrays have
members first and dates last, as in `Local`.
"""

import numpy as np

from torchdns.kernels.arrays import Array
from torchdns.kernels.compiler import kernel
from torchdns.kernels.extended import Indices, Local
from torchdns.kernels.sums import weighted_sums


class ParYields:
    """`local` is the expansion of par less zero yields along `path`, `(members, dates, states)`.

    Args:
        weights: `(bonds, payments)`: times the discount factors, the value of a coupon of 1%.
        spans: `(payments,)`: times a zero yield, the logarithm of its discount factor.
        last: `(bonds,)`, each bond's last payment.
        intercept: `(members, payments)`, of the zero yields.
        loadings: `(members, payments, states)`.
    """

    def __init__(
        self,
        weights: Array,
        spans: Array,
        last: Indices,
        intercept: Array,
        loadings: Array,
        path: Array,
    ) -> None:
        self._spans, weights = spans[:, None].astype(float), weights.astype(float)
        exposures = self._spans * loadings
        self._weights, self._last, self._exposures = weights, last, exposures
        self._states = np.ascontiguousarray(path.mT)
        logs = exposures @ self._states
        logs += self._spans * intercept[..., None]
        self._discounts = discounts = np.exp(logs)
        self._annuity = weighted_sums(weights, exposures, discounts, discounts, discounts)
        self._own, self._final = exposures[:, last], discounts[:, last]
        # The annuity's curvatures become the par yields'.
        values, slopes, curvatures = self._annuity
        self._par = Local(-np.expm1(logs[:, last], order="C") / values, slopes.copy(), curvatures)
        _divide(
            np.ascontiguousarray(self._own), np.ascontiguousarray(self._final), values, self._par
        )
        par, slopes, _ = self._par
        self.local = Local(
            par - logs[:, last] / self._spans[last],
            slopes - loadings[:, last].mT[..., None],
            curvatures,
        )

    def backward(self, d_intercepts: Array, d_slopes: Array) -> tuple[Array, Array]:
        """The arguments' gradients, given those of the tangents, with the path held still."""
        (par, slopes, _), weights = self._par, self._weights
        annuity, annuity_slopes, _ = self._annuity
        d_finals = (d_intercepts[:, None] * self._states[:, :, None] - d_slopes) / annuity[:, None]
        d_par = -(d_intercepts + (d_finals * annuity_slopes).sum(1)) / annuity
        d_annuity_slopes = d_finals * par[:, None]
        d_discounts = weights.T @ ((d_finals * slopes).sum(1) + d_par * par)
        d_discounts += ((weights * self._exposures.mT[:, :, None]).mT @ d_annuity_slopes).sum(1)
        d_discounts[:, self._last] += (d_finals * self._own.mT[..., None]).sum(1) + d_par

        d_logs = d_discounts * self._discounts
        found, d_intercept = d_logs @ self._states.mT, d_logs.sum(2) * self._spans[:, 0]
        found += ((d_annuity_slopes @ self._discounts[:, None].mT) * weights).sum(2).mT
        found[:, self._last] += (d_finals * self._final[:, None]).sum(3).mT
        found *= self._spans
        found[:, self._last] -= d_slopes.sum(3).mT
        d_intercept[:, self._last] -= d_intercepts.sum(2)
        return d_intercept, found


@kernel
def _divide(exposures: Array, final: Array, annuity: Array, local: Local) -> None:
    """The quotient rule. `local` comes with the par yields, and the annuity's derivatives."""
    par, slopes, curvatures = local
    for b in range(len(par)):
        for i in range(par.shape[1]):
            own = exposures[b, i]
            # The curvatures go first, while `slopes` still holds the annuity's.
            for j in range(len(own)):
                for k in range(len(own)):
                    row, left, right = curvatures[b, j, k, i], slopes[b, j, i], slopes[b, k, i]
                    for t in range(len(row)):
                        per, y, d = -1.0 / annuity[b, i, t], par[b, i, t], final[b, i, t]
                        crossed = d * (own[j] * right[t] + own[k] * left[t])
                        crossed += 2.0 * y * left[t] * right[t]
                        row[t] = (d * own[j] * own[k] + y * row[t] + crossed * per) * per
            for j in range(len(own)):
                row = slopes[b, j, i]
                for t in range(len(row)):
                    row[t] = -(final[b, i, t] * own[j] + par[b, i, t] * row[t]) / annuity[b, i, t]
