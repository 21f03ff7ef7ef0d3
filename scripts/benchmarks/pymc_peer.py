"""pymc-extras' `ConvergentFilter` under Numba, as a process of its own: it needs a newer Python.

It reads a problem from the file that it is given, and answers each line with one gradient.
"""

import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc_extras.statespace.filters.kalman_filter import ConvergentFilter

if __name__ == "__main__":
    months, yields, *values = np.load(sys.argv[1]).values()
    parameters = [pt.tensor(shape=value.shape) for value in values]
    log_decay, mean, A, root, noise = parameters
    u, Q = pt.exp(log_decay) * months, root @ root.T
    slope = (1 - pt.exp(-u)) / u
    Z = pt.stack([pt.ones_like(u), slope, slope - pt.exp(-u)], -1)
    start = pt.linalg.solve(pt.eye(9) - pt.linalg.kron(A, A), Q.ravel()).reshape((3, 3))
    offsets = mean - A @ mean, pt.zeros(len(months))
    matrices = A, Z, pt.eye(3), pt.diag(noise**2), Q
    outputs = ConvergentFilter(cov_jitter=0.0).build_graph(
        pt.constant(yields), mean, (start + start.T) / 2, *offsets, *matrices
    )
    total = outputs[-1].sum()
    compiled = pytensor.function(parameters, [total, *pt.grad(total, parameters)], mode="NUMBA")
    for _ in sys.stdin:
        print(*map(float, compiled(*values)[:2]), flush=True)
