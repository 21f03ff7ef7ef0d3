"""The scalar steps of a function, and the conditions under which they are that function.

A step is an instruction and the numbers of the steps that it reads. Many rules hold only for
ordinary numbers: `0 x` is 0 unless `x` is NaN, and a maximum has one slope unless there is a tie.
Each such rule tells the tape what it assumes. The kernel checks all of that as it runs, and where a
check fails, torch runs the function itself.
"""

import math
from typing import Any

from torchdns.kernels.arrays import (
    ADD,
    CHOOSE,
    DIVIDE,
    EXP,
    EXPM1,
    MULTIPLY,
    SQRT,
    SUBTRACT,
)

Step = tuple[Any, ...]
#: What stands for the instruction in steps that hold an input's position, or a number.
INPUT, CONSTANT = -1, -2
#: `a < b`, and `b if a else c`. Both are written with `CHOOSE`. A condition is a number: 1 or 0.
BELOW, WHERE = -3, -4
#: These steps make 0 and 1, so that the zeros with which torch pads a table of steps mean 0.
ZERO, ONE = 0, 1


class Tape:
    """`has_gradient` says whether the steps will be run backwards too."""

    def __init__(self, has_gradient: bool) -> None:
        self.has_gradient = has_gradient
        self.steps: list[Step] = [(CONSTANT, 0.0), (CONSTANT, 1.0)]
        self._numbers = {step: number for number, step in enumerate(self.steps)}
        self._assumed_finite: set[int] = set()

    def record(self, code: int, *operands: Any) -> int:
        """A step's number. One that changes nothing, or that was taken before, is not added."""
        if code == BELOW:
            return self.record(CHOOSE, *operands, ONE, ZERO)
        if code == WHERE:
            return self._chosen(*operands)
        if code in (ADD, MULTIPLY):
            operands = min(operands), max(operands)
            if operands[0] == (ZERO if code == ADD else ONE):
                return int(operands[1])
        if code == MULTIPLY and operands[0] == ZERO:
            self.assume_finite(operands[1])
            return ZERO
        if code == DIVIDE and operands[0] == ZERO:
            self.assume_nonzero(operands[1])
            return ZERO
        if (code, operands[-1]) in ((SUBTRACT, ZERO), (DIVIDE, ONE)):
            return int(operands[0])
        step = code, *operands
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
            # An infinite slope puts NaN into torch's gradient even where the value is not used.
            if self.has_gradient and code in (DIVIDE, SQRT, EXP, EXPM1):
                self.assume_finite(self._numbers[step])
            if self.has_gradient and code == SQRT:
                self.assume_nonzero(self._numbers[step])
        return self._numbers[step]

    def _chosen(self, condition: int, if_so: int, if_not: int) -> int:
        """A condition that is a comparison becomes a part of the step."""
        if condition == ZERO:
            return if_not
        if condition == ONE or if_so == if_not:
            return if_so
        code, *parts = self.steps[condition]
        if code == CHOOSE and parts[2:] == [ONE, ZERO]:
            return self.record(CHOOSE, *parts[:2], if_so, if_not)
        if code == SUBTRACT and parts[0] == ONE:
            return self._chosen(parts[1], if_not, if_so)
        return self.record(CHOOSE, ZERO, condition, if_so, if_not)

    def assume_finite(self, number: int) -> None:
        self._assumed_finite.add(number)

    def assume_nonzero(self, number: int) -> None:
        self.assume_finite(self.record(DIVIDE, ONE, number))

    def assume_no_tie(self, first: int, second: int) -> None:
        """At a tie torch shares the gradient out, in a way that depends on its version."""
        self.assume_finite(first)
        self.assume_finite(second)
        if self.has_gradient and first != second:
            self.assume_nonzero(self.record(SUBTRACT, first, second))

    def check(self) -> int:
        """The number of a step that is finite only if all that was assumed holds."""
        terms = self._to_check() or [ZERO]
        # In pairs, so that no sum waits for all the others.
        while len(terms) > 1:
            sums = [self.record(ADD, *terms[i : i + 2]) for i in range(0, len(terms) - 1, 2)]
            terms = sums + terms[2 * len(sums) :]
        return terms[0]

    def _to_check(self) -> list[int]:
        """Few steps that, by being finite, show that all the assumed ones are."""
        finite, doubtful = set[int](), set[int]()
        for number, (code, *operands) in enumerate(self.steps):
            is_plain_number = code == CONSTANT and math.isfinite(operands[0])
            if is_plain_number or (code == CHOOSE and finite.issuperset(operands[2:])):
                finite.add(number)
            elif number in self._assumed_finite:
                finite.add(number)
                doubtful.add(number)

        # A sum, a product or a root is finite only if its operands are; a quotient, if its first.
        shown, checked = set(), []
        for number in reversed(range(len(self.steps))):
            if number in doubtful and number not in shown:
                checked.append(number)
                shown.add(number)
            code, *operands = self.steps[number]
            if number in shown and code in (ADD, SUBTRACT, MULTIPLY, SQRT):
                shown.update(operands)
            elif number in shown and code == DIVIDE:
                shown.add(operands[0])
        return checked
