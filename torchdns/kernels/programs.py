"""Running a `Program` for each member of a batch, and its reverse pass."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdns.kernels import arrays
from torchdns.kernels.arrays import LANES, LEAST_FOR_LANES, Array, Program, Workspace
from torchdns.kernels.compiler import ALONE, Size, array_from, inner, kernel
from torchdns.kernels.lanes import below, everywhere, fetch, flush, in_lanes, sqrt, where


def run(program: Program, blocks: Any, addresses: Sequence[int]) -> None:
    """Add the outputs to their blocks; or, given more addresses, the inputs' gradients to theirs.

    Args:
        program: What to run.
        blocks: For each input and then each output: its members (1 if shared), and its numbers.
        addresses: Where those blocks lie, as float64. For the reverse pass the outputs' hold their
            gradients, and the inputs' gradients follow: at 0 where none is wanted.
    """
    if blocks[-1, 0] < LEAST_FOR_LANES:
        lanes, work = ALONE, np.empty((3, program.places, 1))
    else:
        lanes, work = (0,) * LANES, Workspace().empty("all", 3, program.places, LANES)
    _run(lanes, *program[:-1], blocks, np.array(addresses, np.intp), work)


@kernel
def _run(
    lanes: Size,
    arguments: int,
    constants: Array,
    steps: Any,
    outputs: Any,
    blocks: Any,
    addresses: Any,
    work: Array,
) -> None:
    width, members, is_reverse = len(lanes), blocks[-1, 0], len(addresses) > len(blocks)
    x, dx, results = in_lanes(lanes, work)[0], in_lanes(lanes, work)[1], in_lanes(lanes, work)[2]
    for first in range(0, members, width):
        # Spare lanes repeat the last member, and must not count.
        for lane in range(width):
            work[2, 0, lane] = first + lane < members
        counts, start = results[0], 0
        for block in range(arguments):
            fetch(x[start:], array_from(addresses[block], blocks[block]), first, 0, True)
            start += blocks[block, 1]
        for place in range(len(constants)):
            x[start + place] = everywhere(lanes, constants[place])
        start += len(constants)

        _forward(lanes, steps, start, work)

        for place in range(start + len(steps) if is_reverse else 0):
            dx[place] = everywhere(lanes, 0.0)
        done = 0
        for block in range(arguments, len(blocks)):
            field, own = array_from(addresses[block], blocks[block]), outputs[done:]
            done += blocks[block, 1]
            if is_reverse:
                fetch(results, field, first, 0, True)
            for place in range(blocks[block, 1]):
                if is_reverse:
                    dx[own[place]] += where(counts, results[place], 0.0)
                else:
                    results[place] = where(counts, x[own[place]], 0.0)
            if not is_reverse:
                flush(results, field, first, 0, True)
        if not is_reverse:
            continue

        _backward(lanes, steps, start, work)
        start = 0
        for block in range(arguments):
            address = addresses[len(blocks) + block]
            if address != 0:
                flush(dx[start:], array_from(address, blocks[block]), first, 0, True)
            start = start + blocks[block, 1]


@inner
def _forward(lanes: Size, steps: Any, start: int, work: Array) -> None:
    x, width = in_lanes(lanes, work)[0], len(lanes)
    for step in range(len(steps)):
        code, a, b, place = steps[step, 0], steps[step, 1], steps[step, 2], start + step
        if code == arrays.MULTIPLY:
            x[place] = x[a] * x[b]
        elif code == arrays.ADD:
            x[place] = x[a] + x[b]
        elif code == arrays.SUBTRACT:
            x[place] = x[a] - x[b]
        elif code == arrays.DIVIDE:
            x[place] = x[a] / x[b]
        elif code == arrays.BELOW:
            x[place] = below(x[a], x[b])
        elif code == arrays.WHERE:
            x[place] = where(x[a], x[b], x[steps[step, 3]])
        elif code == arrays.SQRT:
            x[place] = sqrt(x[a])
        else:
            for lane in range(width):
                u = work[0, a, lane]
                if code == arrays.SOFTPLUS:
                    u = (u if u > 0.0 else 0.0) + math.log1p(math.exp(-abs(u)))
                else:
                    u = math.exp(u) if code == arrays.EXP else math.expm1(u)
                work[0, place, lane] = u


@inner
def _backward(lanes: Size, steps: Any, start: int, work: Array) -> None:
    x, dx, width = in_lanes(lanes, work)[0], in_lanes(lanes, work)[1], len(lanes)
    for step in range(len(steps) - 1, -1, -1):
        code, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        y, dy = x[start + step], dx[start + step]
        if code == arrays.MULTIPLY:
            dx[a] += dy * x[b]
            dx[b] += dy * x[a]
        elif code <= arrays.SUBTRACT:
            dx[a] += dy
            dx[b] += dy if code == arrays.ADD else -1.0 * dy
        elif code == arrays.DIVIDE:
            dx[a] += dy / x[b]
            dx[b] -= dy / x[b] * y
        elif code == arrays.WHERE:
            dx[b] += where(x[a], dy, 0.0)
            dx[steps[step, 3]] += where(x[a], 0.0, dy)
        elif code == arrays.SOFTPLUS:
            for lane in range(width):
                slope = -math.expm1(-work[0, start + step, lane])
                work[1, a, lane] += work[1, start + step, lane] * slope
        elif code == arrays.SQRT:
            dx[a] += dy * 0.5 / y
        elif code != arrays.BELOW:
            dx[a] += dy * (y if code == arrays.EXP else y + 1.0)
