"""A torch function of small tensors, written down as a `Program`.

The function is run once on tensors that hold, in place of each number, the number of the step that
makes it. Torch itself then does all the indexing and stacking, and only arithmetic is recorded.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.kernels.arrays import ADD, CODES, DIVIDE, MULTIPLY, SUBTRACT, WHERE, Program
from torchdns.pieces.rules import RULES

_INPUT, _CONSTANT = -1, -2
# These steps make 0 and 1, so that padding and `ones_like` mean what they say.
_ZERO, _ONE = 0, 1
_MOVES = frozenset(
    """__get__ __getitem__ __len__ cat chunk clone contiguous diag_embed dim expand expand_as
    flatten movedim new_ones new_zeros ones_like pad squeeze stack unbind unflatten unsqueeze
    reshape split transpose view zeros_like
    """.split()  # noqa: SIM905
)


def trace(
    function: Callable[..., Any], shapes: Sequence[Sequence[int]], is_reversible: bool
) -> tuple[Program, list[torch.Size]]:
    """The program that maps all the inputs' numbers to all the outputs', and those shapes."""
    tape, count = _Tape(), sum(map(math.prod, shapes))
    inputs = [tape.record(_INPUT, place) for place in range(count)]
    parts = torch.tensor(inputs, dtype=torch.float64, device="cpu").split([*map(math.prod, shapes)])
    outputs = function(
        *[tape.wrap(own.view(shape)) for own, shape in zip(parts, shapes, strict=True)]
    )
    found = [tape.steps_of(own) for own in ([outputs] if torch.is_tensor(outputs) else outputs)]
    results = [int(step) for own in found for step in own.flatten().tolist()]
    program = _program(len(shapes), inputs, tape.steps, results, is_reversible)
    return program, [own.shape for own in found]


def _program(
    arguments: int, inputs: list[int], steps: list[Any], results: list[int], is_reversible: bool
) -> Program:
    needed, order = _in_order(steps, results)
    constants = [step for step in sorted(needed) if steps[step][0] == _CONSTANT]
    places = {step: place for place, step in enumerate([*inputs, *constants])}
    # Without a reverse pass a place can be used again after its last reader, which fits the cache.
    last_reader = {own: step for step in order for own in steps[step][1:] if own not in places}
    last_reader = {} if is_reversible else last_reader | dict.fromkeys(results, -1)
    table, free, unused = np.zeros((4, len(order)), np.uint32), [], itertools.count(len(places))
    for column, step in zip(table.T, order, strict=True):
        operands = steps[step][1:]
        free += [places[own] for own in set(operands) if last_reader.get(own) == step]
        places[step] = free.pop() if free else next(unused)
        column[: 1 + len(operands)] = [places[own] for own in (step, *operands)]

    codes = np.array([steps[step][0] for step in order], int)
    edges = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
    runs = np.column_stack([codes[edges[:-1]], edges[:-1], edges[1:]]).astype(np.uint32)
    values = np.array([steps[step][1] for step in constants], np.float64)
    ends = np.array([places[step] for step in results], np.uint32)
    return Program(arguments, values, runs, table, ends, max(next(unused), len(ends), 1))


def _in_order(steps: list[Any], results: list[int]) -> tuple[set[int], list[int]]:
    """The steps that lead to a result; and the arithmetic among them, in runs of one kind."""
    needed, turns = set(results), dict[int, int]()
    for step, (code, *operands) in reversed(list(enumerate(steps))):
        if step in needed and code >= 0:
            needed.update(operands)
    # The instructions take turns, and each step joins the first run of its own that it can.
    for step in sorted(needed):
        code, *operands = steps[step]
        if code >= 0:
            earliest = max([turns.get(own, 0) for own in operands])
            turns[step] = earliest + (code - earliest) % len(CODES)
    return needed, sorted(turns, key=turns.__getitem__)


class _Tape:
    def __init__(self) -> None:
        self.steps: list[tuple[Any, ...]] = [(_CONSTANT, 0.0), (_CONSTANT, 1.0)]
        self._known = {own: step for step, own in enumerate(self.steps)}

    def record(self, code: int, *operands: Any) -> int:
        """A step's number. One that changes nothing, or that was taken before, is not added."""
        if code in (ADD, MULTIPLY):
            operands = min(operands), max(operands)
            if operands[0] == (_ZERO if code == ADD else _ONE):
                return operands[1]
        if code in (MULTIPLY, DIVIDE) and operands[0] == _ZERO:
            return _ZERO
        if (code, operands[-1]) in ((SUBTRACT, _ZERO), (DIVIDE, _ONE)):
            return operands[0]
        if code == WHERE and (operands[0] <= _ONE or operands[1] == operands[2]):
            return operands[2 if operands[0] == _ZERO else 1]
        if (key := (code, *operands)) not in self._known:
            self._known[key] = len(self.steps)
            self.steps.append(key)
        return self._known[key]

    def apply(self, code: int, *operands: Any) -> Tensor:
        """An instruction on each cell of operands that broadcast."""
        cells = torch.broadcast_tensors(*map(self.steps_of, operands))
        rows = zip(*[own.long().flatten().tolist() for own in cells], strict=True)
        return self.wrap(
            cells[0].new_tensor([self.record(code, *row) for row in rows]).view(cells[0].shape)
        )

    def steps_of(self, value: Any) -> Tensor:
        if isinstance(value, _Traced):
            return value.as_subclass(Tensor)
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        steps = [self.record(_CONSTANT, own) for own in numbers.flatten().tolist()]
        return numbers.new_tensor(steps).view(numbers.shape)

    def wrap(self, value: Any) -> Any:
        if isinstance(value, tuple) and not isinstance(value, torch.Size):
            return tuple(map(self.wrap, value))
        if isinstance(value, Tensor):
            value = value.as_subclass(_Traced)
            value.tape = self
        return value


class _Traced(Tensor):
    tape: _Tape
    # So that no function looks at its values, or takes it for work for a kernel.
    is_cpu = False

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = func.__name__, kwargs or {}
        given = [own for part in args for own in (part if isinstance(part, list) else [part])]
        tape = next(own.tape for own in given if isinstance(own, _Traced))

        def numbered(own: Any) -> Any:
            if isinstance(own, list):
                return list(map(numbered, own))
            is_data = isinstance(own, _Traced) or (torch.is_tensor(own) and own.is_floating_point())
            return tape.steps_of(own) if is_data else own

        if name in _MOVES:
            return tape.wrap(func(*map(numbered, args), **options))
        if (rule := RULES.get(name.strip("_").replace("truediv", "div"))) is None:
            raise NotImplementedError(f"a piece cannot use {name}; add a rule to pieces/rules.py")
        if func is Tensor.where:
            args = args[1], args[0], args[2]
        return rule(tape.apply, *args, **options)
