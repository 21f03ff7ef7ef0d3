"""`Bend`: what a nonlinear measurement adds to a linear one, `y_t = d_t + Z_t x_t + bend(x_t)`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdns.numerics.linalg import matvec

#: The intercepts `(..., dates, series)` of a function's tangents; their slopes, with one more axis
#: for the states; and if asked for, its curvatures, with two.
Expansion = Sequence[Tensor]
# So many at a time keep the work in cache.
_STATES_AT_ONCE = 2048


@dataclass(frozen=True)
class Bend:
    """A function of each date's state. It has no tensors but `tensors`, so they can be swapped.

    Attributes:
        function: `(states, *tensors)` to `(..., dates, series)`, for `(..., dates, width)` states.
            It may leave out the last series.
        tensors: Its other arguments.
        width: How many of the first states it reads.
        derivatives: `(*constants, states, *tensors, curvatures=)` to an `Expansion`, for the last
            dates; by default autograd's. A compiled graph finds it by its name in its module.
        constants: Tensors that have no gradient, and are never swapped.
        stacked: Whether the states and all tensors have a first axis of independent members.
        mapped: Whether `vmap` takes those members, and so all the dates.
        out_of_reach: From one date's data to why no state can give them, if that is known.
    """

    function: Callable[..., Tensor]
    tensors: Sequence[Tensor]
    width: int
    derivatives: Callable[..., Expansion] | None = None
    constants: Sequence[Tensor] = ()
    stacked: bool = False
    mapped: bool = False
    out_of_reach: Callable[[Tensor], str | None] = lambda cells: None

    def __call__(self, states: Tensor, series: int) -> Tensor:
        """`(..., dates, series)`, at whole states."""
        values = self.function(states[..., : self.width], *self.tensors)
        return nn.functional.pad(values, (0, series - values.shape[-1]))

    def of_draws(self, states: Tensor, series: int) -> Tensor:
        """The same for many draws along a first axis."""
        parts = states.split(max(1, _STATES_AT_ONCE // states[0, ..., 0].numel()))
        return torch.cat([self(part.contiguous(), series) for part in parts])

    def expand(self, states: Tensor, curvatures: bool = False, first: int = 0) -> Expansion:
        """Along a path of states, from its date `first` on."""
        if self.derivatives and not self.mapped:
            known = *self.constants, states[..., first:, :], *self.tensors
            return self.derivatives(*known, curvatures=curvatures)
        derivatives = self.derivatives or partial(_by_autograd, self.function)
        whole = derivatives(states, *self.tensors, curvatures=curvatures)
        return [own.tensor_split([first], -2 - order)[1] for order, own in enumerate(whole)]

    def stack(self, tensors: Sequence[Tensor], has_a_batch: bool) -> "Bend":
        """Many such bends in one, given each tensor with a first axis for them."""
        if self.derivatives and not has_a_batch:
            return replace(self, tensors=tensors, stacked=True)

        def derivatives(states: Tensor, *own: Tensor, curvatures: bool) -> Expansion:
            return replace(self, tensors=own).expand(states, curvatures)

        both = torch.func.vmap(self.function), torch.func.vmap(derivatives)
        return Bend(both[0], tensors, self.width, both[1], stacked=True, mapped=True)

    def by_date(self) -> "Bend":
        """The bend whose tensors' last batch axis is time."""

        def function(states: Tensor, *tensors: Tensor) -> Tensor:
            return self.function(states.unsqueeze(-2), *tensors).squeeze(-2)

        return Bend(function, self.tensors, self.width)


def as_tangents(derivatives: Sequence[Tensor], states: Tensor) -> Expansion:
    """From a function's values and its derivatives at the states."""
    return derivatives[0] - matvec(derivatives[1], states), *derivatives[1:]


def call_with(module: nn.Module, values: dict[str, Tensor], function: Callable[[], Any]) -> Any:
    """The result of `function`, while the module's parameters of these names have these values."""
    # `functional_call` runs only a module's `forward`.
    caller = nn.ModuleDict({"module": module})
    caller.forward, named = function, {f"module.{name}": own for name, own in values.items()}
    return torch.func.functional_call(caller, named, ())


def _by_autograd(
    function: Callable[..., Tensor], states: Tensor, *tensors: Tensor, curvatures: bool
) -> Expansion:
    """Each series gets its own copy of the states, so one reverse pass gives all the slopes."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            copies = [own.clone() for own in (states, *tensors)]
            return _by_autograd(function, *copies, curvatures=curvatures)
    values = function(states, *tensors)
    copied = states.expand(values.shape[-1], *values.shape[:-1], -1)
    gradient = torch.func.grad(lambda x: function(x, *tensors).diagonal(0, 0, -1).sum())
    if not curvatures:
        return as_tangents([values, gradient(copied).movedim(0, -2)], states)
    slopes, pull_back = torch.func.vjp(gradient, copied)[:2]
    units = torch.eye(states.shape[-1], dtype=states.dtype, device=states.device)
    rows = [pull_back(unit.expand_as(slopes))[0] for unit in units]
    return as_tangents(
        [values, slopes.movedim(0, -2), torch.stack(rows, -2).movedim(0, -3)], states
    )
