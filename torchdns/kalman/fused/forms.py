"""The forms in which the kernel takes a problem: a system's fields, or a model's raw parameters."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

from torch import Tensor

from torchdns.kalman.system import AXES, StateSpace
from torchdns.kernels.arrays import Array, Problem

#: The log-likelihood alone; the fields of `Filtered`; or those of `SmootherOutput`.
Wanted = Literal["total", "filter", "smoother"]
_FIELDS = Problem._fields[1:]


class Stated(NamedTuple):
    """A problem as tensors, the data first, each with the number of its axes that are no batch."""

    form: str
    tensors: Sequence[Tensor]
    axes: Sequence[int]

    def system(self) -> StateSpace:
        return Form.by_name[self.form].system(self.tensors, self.axes)


class Form:
    """A map in NumPy from a stated problem's arrays, each `(members or 1, ...)`, to the kernel's.

    A subclass is known by its name, since an operator's arguments must be plain values.
    """

    by_name: ClassVar[dict[str, type["Form"]]] = {}
    #: The place among the arrays of the observations' intercept, if that is one of them.
    intercept_at: ClassVar[int | None] = None
    problem: Problem

    def __init_subclass__(cls) -> None:
        cls.by_name[cls.__name__] = cls

    def __init__(self, arrays: Sequence[Array]) -> None:
        raise NotImplementedError

    def pull_back(self, gradient: Problem) -> Sequence[Array]:
        """The gradient of each array, or of its broadcast, given that of `problem`."""
        return gradient

    @staticmethod
    def states(tensors: Sequence[Tensor]) -> int:
        raise NotImplementedError

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        """The same map in torch: the definition, which autograd can differentiate again."""
        raise NotImplementedError


class Fields(Form):
    """The data, and then a system's fields as they are."""

    intercept_at = Problem._fields.index("observation_intercept")

    def __init__(self, arrays: Sequence[Array]) -> None:
        observations, *fields = arrays
        timed = [
            array if array.ndim == 2 + len(AXES[name]) else array[:, None]
            for name, array in zip(_FIELDS, fields, strict=True)
        ]
        self.problem = Problem(observations, *timed)

    @staticmethod
    def states(tensors: Sequence[Tensor]) -> int:
        return tensors[1].shape[-1]

    @classmethod
    def system(cls, tensors: Sequence[Tensor], axes: Sequence[int]) -> StateSpace:
        fields: dict[str, Any] = dict(zip(_FIELDS, tensors[1:], strict=True))
        varying = [
            name for name, own in zip(_FIELDS, axes[1:], strict=True) if own > len(AXES[name])
        ]
        return StateSpace(**fields, time_varying=varying)

    @staticmethod
    def of(system: StateSpace, observations: Tensor) -> Stated:
        tensors = [observations, *[getattr(system, name) for name in _FIELDS]]
        axes = [2, *[len(AXES[name]) + (name in system.time_varying) for name in _FIELDS]]
        return Stated("Fields", tensors, axes)
