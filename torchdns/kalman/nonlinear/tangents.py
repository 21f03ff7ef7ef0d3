"""A system with a bend, and the linear one that touches it along a path of states."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.system import AXES, StateSpace
from torchdns.numerics.linalg import matvec


class BentSystem(StateSpace):
    """A system whose measurement has a `bend`. Its own fields are the linear part alone."""

    def __init__(self, linear: StateSpace, bend: Bend, iterated: bool, max_passes: int) -> None:
        for name in (*AXES, "series", "states", "time_varying"):
            setattr(self, name, getattr(linear, name))
        self.bend, self.iterated, self.max_passes = bend, iterated, max_passes

    def changed(self, linear: StateSpace, bend: Bend) -> "BentSystem":
        """Another system under the same filter."""
        return BentSystem(linear, bend, self.iterated, self.max_passes)


def signal(system: StateSpace, states: Tensor, first: int = 0) -> Tensor:
    """`(..., dates, series)`: the observations without noise, at the states from `first` on."""
    dates = slice(first, None)
    values = system.during("observation_intercept", dates) + matvec(
        system.during("design", dates), states
    )
    if not isinstance(system, BentSystem):
        return values
    whole = torch.cat([states[..., :first, :], states], -2)
    return values + system.bend(whole, system.series)[..., dates, :]


def with_tangents(system: StateSpace, intercepts: Tensor, design: Tensor) -> StateSpace:
    """The linear part of the system, plus a bend's tangents."""
    series, states = system.series - design.shape[-2], system.states - design.shape[-1]
    if series or states:
        design, intercepts = pad(design, (0, states, 0, series)), pad(intercepts, (0, series))
    return system.replace(
        design=system.over_time("design") + design,
        observation_intercept=system.over_time("observation_intercept") + intercepts,
        time_varying=system.time_varying | {"design", "observation_intercept"},
    )
