"""Durbin and Koopman's smoother, a cell at a time, from the filter's gains and errors.

`r` and `N` are what the later cells say of the state. With `L = I - k z'`, a cell makes them
`z v / f + L'r` and `z z' / f + L'NL`.
"""

from torchdns.kernels.arrays import Gains, Path, Problem, Smoothed
from torchdns.kernels.compiler import ALONE, Size, at, kernel, squares, vector
from torchdns.kernels.rows import add_scaled, assign, dot


@kernel
def smooth(size: Size, problem: Problem, gains: Gains, path: Path, smoothed: Smoothed) -> None:
    """Correct `smoothed`, which comes with the filtered moments. `gains` have no axis of lanes."""
    n, A, Q, Z = len(size), problem.transition, problem.shock_cov, problem.design
    slot, gain, precision, _, covariance = gains
    means, covs, lag_one = smoothed
    N, AP, NAP = squares(ALONE, size)
    r, work, other = vector(ALONE, size), vector(ALONE, size), vector(ALONE, size)

    for b in range(len(means)):
        row, bA, bQ, bZ = at(b, len(slot)), at(b, len(A)), at(b, len(Q)), at(b, len(Z))
        for j in range(n):
            r[j] = 0.0
            assign(size, N[j], 0.0)
        for t in range(slot.shape[1] - 1, 0, -1):
            s = slot[row, t]
            for i in range(precision.shape[2] - 1, -1, -1):
                w = precision[s, row, i]
                if w == 0.0:
                    continue
                K, z = gain[s, row, i], Z[bZ, at(t, Z.shape[1]), i]
                surprise = w * path.errors[b, t, i, 0] - dot(size, K, r)
                add_scaled(size, r, surprise, z)
                for j in range(n):
                    work[j] = -dot(size, N[j], K)
                add_scaled(size, work, 0.5 * (w - dot(size, work, K)), z)
                for j in range(n):
                    add_scaled(size, N[j], z[j], work)
                    add_scaled(size, N[j], work[j], z)

            # Correcting the date before's filtered moments stays exact after a diffuse start.
            At, Qt = A[bA, at(t, A.shape[1])], Q[bQ, at(t, Q.shape[1])]
            P, lagged = covariance[slot[row, t - 1], row], lag_one[b, t - 1]
            for j in range(n):
                for k in range(n):
                    lagged[j, k] = AP[j, k] = dot(size, At[j], P[k])
                    NAP[j, k] = 0.0
            for j in range(n):
                for q in range(n):
                    add_scaled(size, NAP[j], N[j, q], AP[q])
            for j in range(n):
                add_scaled(size, means[b, t - 1], r[j], AP[j])
                for q in range(n):
                    add_scaled(size, covs[b, t - 1, j], -AP[q, j], NAP[q])
                    predicted = dot(size, AP[j], At[q]) + 0.5 * (Qt[j, q] + Qt[q, j])
                    add_scaled(size, lagged[j], -predicted, NAP[q])

            # Back through the prediction: r becomes A'r, and N becomes A'NA.
            for j in range(n):
                other[j], r[j] = r[j], 0.0
                assign(size, NAP[j], 0.0)
                for q in range(n):
                    add_scaled(size, NAP[j], N[j, q], At[q])
            for j in range(n):
                add_scaled(size, r, other[j], At[j])
                assign(size, N[j], 0.0)
                for q in range(n):
                    add_scaled(size, N[j], At[q, j], NAP[q])
