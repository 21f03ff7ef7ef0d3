"""Durbin and Koopman's smoother, a cell at a time, from the filter's gains and errors.

`r` and `N` are what the later cells say of the state. With `L = I - k z'`, a cell makes them
`z v / f + L'r` and `z z' / f + L'NL`.
"""

from torchdns.kernels.arrays import Gains, Path, Problem, Smoothed
from torchdns.kernels.compiler import ALONE, Size, at, kernel, on, squares, vectors
from torchdns.kernels.rows import add_outer, add_product, add_scaled, assign, dot, multiply


@kernel
def smooth(size: Size, problem: Problem, gains: Gains, path: Path, smoothed: Smoothed) -> None:
    """Correct `smoothed`, which comes with the filtered moments. `gains` have no axis of lanes."""
    (slot, gain, precision, _, _), (means, covs, lag_one) = gains, smoothed
    (N, AP, W), (r, work, _, _) = squares(ALONE, size), vectors(ALONE, size)

    for b in range(len(means)):
        row = at(b, len(slot))
        assign(size, r, 0.0)
        assign(size, N, 0.0)
        for t in range(slot.shape[1] - 1, 0, -1):
            s, A, Z = slot[row, t], on(problem.transition, b, t), on(problem.design, b, t)
            for i in range(len(Z) - 1, -1, -1):
                w, K, z = precision[s, row, i], gain[s, row, i], Z[i]
                add_scaled(size, r, w * path.errors[b, t, i, 0] - dot(size, K, r), z)
                multiply(size, work, K, N)
                add_scaled(size, work, -0.5 * (w + dot(size, work, K)), z)
                add_outer(size, N, -1.0, z, work)
                add_outer(size, N, -1.0, work, z)

            # Correcting the date before's filtered moments stays exact after a diffuse start.
            P, Q, lagged = covs[b, t - 1], on(problem.shock_cov, b, t), lag_one[b, t - 1]
            multiply(size, AP, A, P)
            multiply(size, W, N, AP)
            add_product(size, means[b, t - 1], 1.0, r, AP)
            add_product(size, P, -1.0, AP.T, W)
            multiply(size, lagged, A, P)
            add_product(size, lagged, -0.5, Q, W)
            add_product(size, lagged, -0.5, Q.T, W)

            # Back through the prediction: r becomes A'r, and N becomes A'NA.
            assign(size, work, r)
            multiply(size, r, work, A)
            multiply(size, W, N, A)
            multiply(size, N, A.T, W)
