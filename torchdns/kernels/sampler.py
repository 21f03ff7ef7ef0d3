"""Backward sampling of one path per member, for samplers that need it thousands of times."""

import math

from torchdns.kernels.arrays import Array
from torchdns.kernels.compiler import ALONE, Size, kernel, squares, vectors
from torchdns.kernels.rows import add_product, assign, multiply

_LOST = 1e-13


@kernel
def sample_backward(
    size: Size, twice: Size, A: Array, c: Array, Q: Array, means: Array, covs: Array, paths: Array
) -> None:
    """Turn the standard normals in `paths` into state paths, given the filtered moments.

    As in `sampling.backward_laws`, a root of the joint covariance of `(x_{t+1}, x_t)` is taken
    column by column; `twice` has twice the length of `size`. `A`, `c` and `Q` are constant in time.
    """
    n, S, (x, scale, _, _) = len(size), squares(ALONE, twice)[0], vectors(ALONE, twice)
    for b in range(len(paths)):
        for t in range(paths.shape[1] - 1, -1, -1):
            multiply(size, S[n:], covs[b, t], A[b].T)
            assign(size, S, Q[b])
            add_product(size, S, 1.0, A[b], S[n:])
            assign(size, x, c[b])
            add_product(size, x, 1.0, means[b, t], A[b].T)
            for j in range(n):
                x[n + j], scale[j], scale[n + j] = means[b, t, j], S[j, j], S[j, j]
                assign(size, S[n + j, n:], covs[b, t, j])

            for j in range(n if t == paths.shape[1] - 1 else 0, 2 * n):
                if S[j, j] <= _LOST * scale[j]:
                    continue
                # The first half of the vector is known, and the second is drawn.
                surprise = (
                    paths[b, t + 1, j] - x[j] if j < n else math.sqrt(S[j, j]) * paths[b, t, j - n]
                )
                for k in range(j, 2 * n):
                    share = S[k, j] / S[j, j]
                    x[k] += share * surprise
                    for q in range(j + 1, k + 1):
                        S[k, q] -= share * S[q, j]
            for j in range(n):
                paths[b, t, j] = x[n + j]
