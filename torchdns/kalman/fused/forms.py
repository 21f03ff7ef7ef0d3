"""The forms in which the kernel takes a problem: a system's fields, or a model's raw parameters."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchdns.kalman.system import AXES, StateSpace
from torchdns.kernels.arrays import Problem

#: The log-likelihood alone; the fields of `Filtered`; or those of `SmootherOutput`.
Wanted = Literal["total", "filter", "smoother"]
#: The axes of the kernel's fields at one date.
RANKS = {name: len(AXES[name]) for name in Problem._fields[1:]}
#: Pieces that make those fields, constant in time. An operator's arguments can only name one.
FORMS: dict[str, Any] = {}


class Stated(NamedTuple):
    """A problem as tensors, each with the number of its axes that are no batch.

    The data come first, and then the fields, or the arguments of the piece that `form` names. The
    first of those has the states as its last axis.
    """

    tensors: Sequence[Tensor]
    axes: Sequence[int]
    form: str = ""

    def system(self) -> StateSpace:
        given = FORMS[self.form](*self.tensors[1:]) if self.form else self.tensors[1:]
        fields: dict[str, Any] = dict(zip(RANKS, given, strict=True))
        pairs = () if self.form else zip(RANKS, self.axes[1:], strict=True)
        return StateSpace(**fields, time_varying=[name for name, own in pairs if own > RANKS[name]])


def as_fields(system: StateSpace, observations: Tensor) -> Stated:
    axes = [rank + (name in system.time_varying) for name, rank in RANKS.items()]
    return Stated([observations, *[getattr(system, name) for name in RANKS]], [2, *axes])
