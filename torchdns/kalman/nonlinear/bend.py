"""`Bend`: what a nonlinear measurement adds to a linear one, `y_t = d_t + Z_t x_t + bend(x_t)`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

#: A function's values `(..., series, dates)`, its slopes `(..., states, series, dates)` and, if
#: asked for, its curvatures `(..., states, states, series, dates)`. With dates last, the
#: arithmetic runs along long rows.
Expansion = Sequence[Tensor]
# So many at a time keep the work in cache.
_STATES_AT_ONCE = 2048


class BendKernel(NamedTuple):
    """A bend's expansion on the CPU, with a reverse pass of its own.

    Attributes:
        name: Of the kernel: "floor", "par" or "bonds".
        series: How many series it bends.
        constants: Its first arguments, which have no gradient.
        axes: Of each of the bend's tensors, how many are no batch.
        dated: Whether the constants are `(..., dates, width)`. Otherwise they have no batch.
    """

    name: str
    series: int
    constants: Sequence[Tensor]
    axes: Sequence[int]
    dated: bool = False


@dataclass(frozen=True)
class Bend:
    """A function of each date's state. It has no tensors but `tensors`, so they can be swapped.

    Attributes:
        function: `(states, *tensors)` to `(..., dates, series)`, for `(..., dates, width)` states.
            It may leave out the last series.
        tensors: Its other arguments.
        width: How many of the first states it reads.
        derivatives: `(states, *tensors, curvatures=)` to an `Expansion`; by default autograd's.
            It is given some of the dates, unless the bend is `stacked` or its kernel `dated`.
        stacked: Whether the states and all tensors have a first axis of independent members.
        out_of_reach: From one date's data to why no state can give them, if that is known.
        kernel: What the fused back end may run in place of `derivatives`.
    """

    function: Callable[..., Tensor]
    tensors: Sequence[Tensor]
    width: int
    derivatives: Callable[..., Expansion] | None = None
    stacked: bool = False
    out_of_reach: Callable[[Tensor], str | None] = lambda cells: None
    kernel: BendKernel | None = None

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
        if self.derivatives is None or self.stacked or (self.kernel and self.kernel.dated):
            derivatives = self.derivatives or partial(_by_autograd, self.function)
            whole = derivatives(states, *self.tensors, curvatures=curvatures)
            return [part[..., first:] for part in whole]
        spans = states[..., first:, :].split(_STATES_AT_ONCE, -2)
        parts = [self.derivatives(span, *self.tensors, curvatures=curvatures) for span in spans]
        if len(parts) == 1:
            return parts[0]
        return [torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)]

    def stack(self, tensors: Sequence[Tensor]) -> "Bend":
        """Many such bends in one, given each tensor with a first axis for them."""

        def derivatives(states: Tensor, *own: Tensor, curvatures: bool) -> Expansion:
            return replace(self, tensors=own).expand(states, curvatures)

        mapped = torch.func.vmap(self.function), tensors, self.width, torch.func.vmap(derivatives)
        return Bend(*mapped, stacked=True, kernel=self.kernel)

    def by_date(self) -> "Bend":
        """The bend whose tensors' last batch axis is time."""

        def function(states: Tensor, *tensors: Tensor) -> Tensor:
            return self.function(states.unsqueeze(-2), *tensors).squeeze(-2)

        return Bend(function, self.tensors, self.width)


def call_with(module: nn.Module, values: dict[str, Tensor], function: Callable[[], Any]) -> Any:
    """The result of `function`, while the module's parameters of these names have these values."""
    named = {f"module.{name}": value for name, value in values.items()}
    return torch.func.functional_call(_Calling(module, function), named, ())


class _Calling(nn.Module):
    """Lets `functional_call`, which only knows `forward`, run any function of a module."""

    def __init__(self, module: nn.Module, function: Callable[[], Any]) -> None:
        super().__init__()
        self.module, self.forward = module, function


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

    def dates_last(by_series: Tensor) -> Tensor:
        return by_series.movedim((-1, 0), (-3, -2))

    if not curvatures:
        return values.mT, dates_last(gradient(copied))
    slopes, pull_back = torch.func.vjp(gradient, copied)[:2]
    units = torch.eye(states.shape[-1], dtype=states.dtype, device=states.device)
    rows = [dates_last(pull_back(unit.expand_as(slopes))[0]) for unit in units]
    return values.mT, dates_last(slopes), torch.stack(rows, -4)
