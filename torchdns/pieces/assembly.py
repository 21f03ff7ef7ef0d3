"""From a trace's steps to a `Program`: which of them run, in what order, and in which places."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

from torchdns.kernels.arrays import ADD, FUSED, MULTIPLY, SOFTPLUS, Program
from torchdns.pieces.tape import CONSTANT

_SPARE = 17
Steps = dict[int, tuple[Any, ...]]


def assemble(
    arguments: int, inputs: list[int], tape: list[Any], results: list[int], wanted: list[int] | None
) -> Program:
    """For a reverse pass, `wanted` has the inputs that need a gradient."""
    steps = _needed(tape, results)
    _fuse(steps, results)
    order, constants = _in_runs(steps), [step for step in steps if steps[step][0] == CONSTANT]
    places = {step: place for place, step in enumerate([*inputs, *constants])}
    # Without a reverse pass a place can be used again after its last reader, which fits the cache.
    last_reader = {own: step for step in order for own in steps[step][1:] if own not in places}
    last_reader = last_reader | dict.fromkeys(results, -1) if wanted is None else {}
    rows, free, unused = [], [], itertools.count(len(places))
    for step in order:
        operands = steps[step][1:]
        free += [places[own] for own in set(operands) if last_reader.get(own) == step]
        places[step] = free.pop() if free else next(unused)
        rows.append([places[own] for own in (step, *operands, step, step, step)[:5]])
    if wanted is not None:
        # Gradients that nobody wants go to a few spare places in turn: sums in one would queue up.
        spare = itertools.cycle([next(unused) for _ in range(_SPARE)])
        alive = {places[own] for own in wanted}
        for row in rows:
            alive |= set() if alive.isdisjoint(row[1:]) else {row[0]}
            row += [own if own in alive else next(spare) for own in row[1:]]

    codes = np.array([steps[step][0] for step in order], int)
    edges = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
    runs = np.column_stack([codes[edges[:-1]], edges[:-1], edges[1:]]).astype(np.uint32)
    values = np.array([steps[step][1] for step in constants], np.float64)
    table = np.array(rows, np.uint32).reshape(-1, 5 if wanted is None else 9).T.copy()
    ends = np.array([places[step] for step in results], np.uint32)
    return Program(arguments, values, runs, table, ends, max(next(unused), len(ends), 1))


def _needed(tape: list[Any], results: list[int]) -> Steps:
    """The steps that lead to a result."""
    needed = set(results)
    for step, (code, *operands) in reversed(list(enumerate(tape))):
        if step in needed and code >= 0:
            needed.update(operands)
    return {step: tape[step] for step in sorted(needed)}


def _fuse(steps: Steps, results: list[int]) -> None:
    """A product that only one sum reads becomes a part of it."""
    readers = Counter(
        results + [own for code, *rest in steps.values() if code >= 0 for own in rest]
    )
    for step, (code, *operands) in list(steps.items()):
        for own, other in (operands, operands[::-1]) if code == ADD else ():
            if steps[own][0] == MULTIPLY and readers[own] == 1:
                steps[step] = FUSED, *steps.pop(own)[1:], other
                break


def _in_runs(steps: Steps) -> list[int]:
    """The instructions take turns, and each step joins the first run of its own that it can.

    Within a run a step comes long after those that it reads, so that it need not wait for them.
    """
    times = dict[int, tuple[int, int]]()
    for step, (code, *operands) in steps.items():
        if code >= 0:
            turn, depth = max([times.get(own, (0, 0)) for own in operands])
            wait = (code - turn) % (SOFTPLUS + 1)
            times[step] = (turn + wait, 0) if wait else (turn, depth + 1)
    return sorted(times, key=times.__getitem__)
