"""Sums `weights @ f(loadings @ x)` with their derivatives in `x`, which bends are made of."""

import numpy as np

from torchdns.kernels.arrays import Array
from torchdns.kernels.compiler import kernel
from torchdns.kernels.extended import Local
from torchdns.kernels.rows import add_scaled, assign


def weighted_sums(weights: Array, loadings: Array, f: Array, df: Array, ddf: Array) -> Local:
    """For `weights` `(series, nodes)` and `loadings` `(members, nodes, states)`.

    `f` and its two derivatives are each `(members, nodes, dates)`.
    """
    (members, _, n), rows = loadings.shape, (len(weights), f.shape[2])
    sums = Local(*[np.empty((members, *states, *rows)) for states in ((), (n,), (n, n))])
    weights, loadings, f, df, ddf = map(np.ascontiguousarray, (weights, loadings, f, df, ddf))
    _add_up(weights, loadings, f, df, ddf, sums)
    return sums


@kernel
def _add_up(weights: Array, loadings: Array, f: Array, df: Array, ddf: Array, sums: Local) -> None:
    """Zero weights, which are half of them, are skipped, and the curvatures are mirrored."""
    values, slopes, curvatures = sums
    n, row = loadings.shape[2], f[0, 0]
    for b in range(len(f)):
        for i in range(len(weights)):
            assign(row, values[b, i], 0.0)
            for j in range(n):
                assign(row, slopes[b, j, i], 0.0)
                for k in range(j + 1):
                    assign(row, curvatures[b, j, k, i], 0.0)
            for node in range(weights.shape[1]):
                weight, own = weights[i, node], loadings[b, node]
                if weight == 0.0:
                    continue
                add_scaled(row, values[b, i], weight, f[b, node])
                for j in range(n):
                    add_scaled(row, slopes[b, j, i], weight * own[j], df[b, node])
                    for k in range(j + 1):
                        product = weight * own[j] * own[k]
                        add_scaled(row, curvatures[b, j, k, i], product, ddf[b, node])
            for j in range(n):
                for k in range(j):
                    assign(row, curvatures[b, k, j, i], curvatures[b, j, k, i])
