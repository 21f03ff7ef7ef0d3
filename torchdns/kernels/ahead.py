"""Compiling the reverse passes in a second process, while the first is busy with its imports.

The two share out whole kernels, since Numba's cache does not expect two writers to one of them.
"""

import atexit
import gc
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchdns.kernels import covariances, default_layers, means, smoother
from torchdns.kernels.arrays import LANES, Problem, Workspace
from torchdns.kernels.runner import Share

_KERNELS: tuple[Any, ...] = (
    means.backward,
    default_layers.backward,
    covariances.backward,
    smoother.smooth,
)


def compile_ahead(states: int) -> None:
    """Start on the kernels for this many states, if none is cached and there is a second core."""
    cache = means.backward.stats.cache_path  # type: ignore[attr-defined]
    if cache is None or (os.cpu_count() or 1) < 2 or any(Path(cache).glob("means.backward-*")):
        return
    # `-P` keeps the user's folder out of the search for modules. A failure only costs time.
    command = [sys.executable, "-P", "-m", __name__, str(states)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    atexit.register(child.kill)
    for kernel in _KERNELS:
        kernel.compile = _after(child, kernel.compile)


def _after(child: "subprocess.Popen[bytes]", compile_: Callable[[Any], Any]) -> Callable[..., Any]:
    def wait_and_load(signature: Any) -> Any:
        child.wait()
        return compile_(signature)

    return wait_and_load


def _compile(states: int) -> None:
    """Run the kernels on one date of zeros, for a batch and for a single member."""
    row, square = np.zeros((1, 1, states)), np.zeros((1, 1, states, states))
    problem = Problem(row, square, row, square, square, row, row, row, square)
    for members in (LANES, 1):
        share = Share(problem, slice(0, members), Workspace())
        for array in (*share.gains, *share.path):
            array.fill(0)
        share.backward(np.zeros((members, 1)), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)), set())
    share.smooth()
    if states == 3:
        raws = default_layers.Raws(np.zeros(1), row[0], square[0], np.zeros((1, 6)), row[0])
        matrices = np.zeros((1, default_layers.MATRICES, 3, 3))
        default_layers.backward(raws, problem, matrices, problem, raws)


if __name__ == "__main__":
    gc.disable()
    _compile(int(sys.argv[1]))
