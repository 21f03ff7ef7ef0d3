"""Running a `Program` for each member of a batch, and its reverse pass."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdns.kernels import arrays
from torchdns.kernels.arrays import Array, Program, Workspace
from torchdns.kernels.compiler import Size, array_from, inner, kernel
from torchdns.kernels.lanes import (
    anywhere,
    below,
    everywhere,
    fetch,
    flush,
    in_lanes,
    rint,
    two_to,
    where,
)

_TAYLOR = tuple(1 / math.factorial(order) for order in range(13, 0, -1))


def run(program: Program, blocks: Any, lanes: int, groups: slice, addresses: Sequence[int]) -> bool:
    """Add the outputs to their blocks; or, given more addresses, the inputs' gradients to theirs.

    A batch is rows of members. Over several dates, the first output takes the first input's place.
    The result says whether a forward program's check, its last output, was finite throughout.

    Args:
        program: What to run.
        blocks: For each input and then each output: its members in a row, its dates, its numbers,
            the numbers of the blocks before it, and the bytes from one row to the next.
        lanes: The members in a group, which lies within one row.
        groups: Those that are to be run.
        addresses: Where the blocks lie, as float64. For the reverse pass the outputs' hold their
            gradients, and the inputs' gradients follow: at 0 where none is wanted.
    """
    shape = 3, program.places, lanes
    work = np.empty(shape) if lanes == 1 else Workspace().new(0, "all", shape)
    known = *program[:-1], blocks, np.array(addresses, np.intp)
    return _run((0,) * lanes, *known, groups.start, groups.stop, work)


@kernel
def _run(
    lanes: Size,
    arguments: int,
    constants: Array,
    runs: Any,
    operands: Any,
    outputs: Any,
    blocks: Any,
    addresses: Any,
    start: int,
    stop: int,
    work: Array,
) -> bool:
    numbers, dates, is_reverse = in_lanes(lanes, work), blocks[-1, 1], len(addresses) > len(blocks)
    x, dx, results, inputs = numbers[0], numbers[1], numbers[2], blocks[arguments, 3]
    alarm = everywhere(lanes, 0.0)
    for group in range(start, stop):
        row, first = divmod(group * len(lanes), blocks[-1, 0] + -blocks[-1, 0] % len(lanes))
        # Spare lanes repeat the last member, and must not count.
        for lane in range(len(lanes)):
            work[2, 0, lane] = first + lane < blocks[-1, 0]
        counts = results[0]
        for place in range(len(constants)):
            x[inputs + place] = everywhere(lanes, constants[place])
        for t in range(dates):
            for block in range(arguments):
                field = array_from(addresses[block] + row * blocks[block, 4], blocks[block])
                fetch(x[blocks[block, 3] :], field, first, t, t == 0)
            _forward(lanes, runs, operands, work)
            if not is_reverse:
                check = x[outputs[len(outputs) - 1]]
                alarm += where(below(check * check, math.inf), 0.0, 1.0)

            for place in range(len(dx) if is_reverse else 0):
                dx[place] = everywhere(lanes, 0.0)
            for block in range(len(blocks) - 1, arguments - 1, -1):
                field = array_from(addresses[block] + row * blocks[block, 4], blocks[block])
                own = outputs[blocks[block, 3] - inputs :]
                if is_reverse:
                    fetch(results, field, first, t, True)
                    for place in range(blocks[block, 2]):
                        dx[own[place]] += where(counts, results[place], 0.0)
                else:
                    for place in range(blocks[block, 2]):
                        results[place] = where(counts, x[own[place]], 0.0)
                    flush(results, field, first, t, t == dates - 1)
            for place in range(blocks[0, 2] if t < dates - 1 else 0):
                x[place] = results[place]

        if is_reverse:
            _backward(lanes, runs, operands, work)
        for block in range(arguments if is_reverse else 0):
            address = addresses[len(blocks) + block]
            if address != 0:
                field = array_from(address + row * blocks[block, 4], blocks[block])
                flush(dx[blocks[block, 3] :], field, first, 0, True)
    return not anywhere(alarm)


@inner
def _forward(lanes: Size, runs: Any, operands: Any, work: Array) -> None:
    """Each instruction has a loop of its own: choosing one takes longer than a step does."""
    x, y, a, b, c = in_lanes(lanes, work)[0], operands[0], operands[1], operands[2], operands[3]
    for run in range(len(runs)):
        code, steps = runs[run, 0], range(runs[run, 1], runs[run, 2])
        if code == arrays.MULTIPLY:
            for i in steps:
                x[y[i]] = x[a[i]] * x[b[i]]
        elif code == arrays.FUSED:
            for i in steps:
                x[y[i]] = x[a[i]] * x[b[i]] + x[c[i]]
        elif code <= arrays.SUBTRACT:
            for i in steps:
                x[y[i]] = x[a[i]] + (1.0 if code == arrays.ADD else -1.0) * x[b[i]]
        elif code == arrays.DIVIDE:
            for i in steps:
                x[y[i]] = x[a[i]] / x[b[i]]
        elif code == arrays.CHOOSE:
            for i in steps:
                x[y[i]] = where(below(x[a[i]], x[b[i]]), x[c[i]], x[operands[4, i]])
        elif arrays.EXP <= code <= arrays.EXPM1:
            for i in steps:
                x[y[i]] = _exp(x[a[i]], 0.0 if code == arrays.EXP else 1.0)
        else:
            for i in steps:
                for lane in range(len(lanes)):
                    u = work[0, a[i], lane]
                    if code == arrays.SOFTPLUS:
                        u = (u if u > 0.0 else 0.0) + math.log1p(math.exp(-abs(u)))
                    else:
                        u = math.erf(u) if code == arrays.ERF else math.sqrt(u)
                    work[0, y[i], lane] = u


@inner
def _exp(u: Any, less: float) -> Any:
    """`2^k e^r`, for a small `r`, less 0 or 1. The C library's would take the lanes one by one."""
    u = where(below(u, -709.0), -709.0, where(below(710.0, u), 710.0, u))
    k = rint(u * (1 / math.log(2.0)))
    r, series = u - k * math.log(2.0), 0.0 * u
    for coefficient in _TAYLOR:
        series = series * r + coefficient
    return where(below(k * k, less), series * r, (series * r + 1.0) * two_to(k) - less)


@inner
def _backward(lanes: Size, runs: Any, operands: Any, work: Array) -> None:
    x, dx = in_lanes(lanes, work)[0], in_lanes(lanes, work)[1]
    to_a, to_b, to_c, to_d = operands[5], operands[6], operands[7], operands[8]
    for run in range(len(runs) - 1, -1, -1):
        code = runs[run, 0]
        for i in range(np.intp(runs[run, 2]) - 1, np.intp(runs[run, 1]) - 1, -1):
            y, a, b, dy = operands[0, i], operands[1, i], operands[2, i], dx[operands[0, i]]
            if arrays.MULTIPLY <= code <= arrays.FUSED:
                dx[to_a[i]] += dy * x[b]
                dx[to_b[i]] += dy * x[a]
                if code == arrays.FUSED:
                    dx[to_c[i]] += dy
            elif code <= arrays.SUBTRACT:
                dx[to_a[i]] += dy
                dx[to_b[i]] += dy if code == arrays.ADD else -1.0 * dy
            elif code == arrays.DIVIDE:
                dx[to_a[i]] += dy / x[b]
                dx[to_b[i]] -= dy / x[b] * x[y]
            elif code == arrays.CHOOSE:
                dx[to_c[i]] += where(below(x[a], x[b]), dy, 0.0)
                dx[to_d[i]] += where(below(x[a], x[b]), 0.0, dy)
            elif arrays.EXP <= code <= arrays.EXPM1:
                dx[a] += dy * (x[y] + (0.0 if code == arrays.EXP else 1.0))
            elif code == arrays.ERF:
                dx[a] += dy * (2.0 / math.sqrt(math.pi)) * _exp(-1.0 * x[a] * x[a], 0.0)
            else:
                dx[a] += dy * (0.5 / x[y] if code == arrays.SQRT else -1.0 * _exp(-1.0 * x[y], 1.0))
