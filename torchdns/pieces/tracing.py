"""A torch function of small tensors, written down as a `Program`.

The function is run once on tensors that hold, in place of each number, the number of the step that
makes it. Torch itself then does all the indexing and stacking, and only arithmetic is recorded.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.kernels.arrays import ADD, CHOOSE, DIVIDE, MULTIPLY, SUBTRACT, Program
from torchdns.pieces.assembly import CONSTANT, INPUT, assemble
from torchdns.pieces.rules import BELOW, RULES, WHERE

#: Which outputs have a gradient, and which arguments need one.
Reverse = tuple[tuple[bool, ...], tuple[bool, ...]]
# These steps make 0 and 1, so that padding and `ones_like` mean what they say.
_ZERO, _ONE = 0, 1
_MOVES = frozenset(
    """__get__ __getitem__ __len__ cat chunk clone contiguous diag_embed dim expand expand_as
    flatten index_select movedim new_ones new_zeros ones_like pad squeeze stack unbind unflatten
    unsqueeze reshape split transpose view zeros_like
    """.split()  # noqa: SIM905
)


class Trace:
    """The steps from all the inputs' numbers to all the outputs', which have these `shapes`."""

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Sequence[int]]) -> None:
        tape, sizes = _Tape(), list(map(math.prod, shapes))
        inputs = [tape.record(INPUT, place) for place in range(sum(sizes))]
        parts = torch.tensor(inputs, dtype=torch.float64, device="cpu").split(sizes)
        outputs = function(
            *[tape.wrap(own.view(shape)) for own, shape in zip(parts, shapes, strict=True)]
        )
        found = [tape.steps_of(own) for own in ([outputs] if torch.is_tensor(outputs) else outputs)]
        self.shapes = [own.shape for own in found]
        self._known = len(shapes), inputs, tape.steps
        self._results = [own.long().flatten().tolist() for own in found]
        self._arguments = [own.long().tolist() for own in parts]
        self._programs: dict[Any, Program] = {}

    def program(self, reverse: Reverse | None) -> Program:
        """For all the outputs, or for a reverse pass."""
        if reverse not in self._programs:
            given, needed = reverse or (itertools.repeat(True), ())
            results = list(itertools.chain(*itertools.compress(self._results, given)))
            wanted = list(itertools.chain(*itertools.compress(self._arguments, needed)))
            self._programs[reverse] = assemble(*self._known, results, wanted if reverse else None)
        return self._programs[reverse]


class _Tape:
    def __init__(self) -> None:
        self.steps: list[tuple[Any, ...]] = [(CONSTANT, 0.0), (CONSTANT, 1.0)]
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
        if code == BELOW:
            return self.record(CHOOSE, *operands, _ONE, _ZERO)
        if code == WHERE:
            return self._chosen(*operands)
        if (key := (code, *operands)) not in self._known:
            self._known[key] = len(self.steps)
            self.steps.append(key)
        return self._known[key]

    def _chosen(self, condition: int, if_so: int, if_not: int) -> int:
        """A condition that is a comparison becomes a part of the step."""
        if condition <= _ONE or if_so == if_not:
            return if_not if condition == _ZERO else if_so
        code, *parts = self.steps[condition]
        if code == CHOOSE and parts[2:] == [_ONE, _ZERO]:
            return self.record(CHOOSE, *parts[:2], if_so, if_not)
        if code == SUBTRACT and parts[0] == _ONE:
            return self._chosen(parts[1], if_not, if_so)
        return self.record(CHOOSE, _ZERO, condition, if_so, if_not)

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
        steps = [self.record(CONSTANT, own) for own in numbers.flatten().tolist()]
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
