"""The extended filter's passes on the kernel, and their gradient as one autograd operation."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.fused.forms import Stated, as_fields
from torchdns.kalman.fused.passes import TensorPass
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.nonlinear.passes import passes
from torchdns.kalman.nonlinear.tangents import BentSystem, with_tangents
from torchdns.kalman.system import StateSpace
from torchdns.kernels.arrays import Array, Flags
from torchdns.kernels.extended import Indices, Local
from torchdns.kernels.fixed_point import FixedPoint
from torchdns.numerics.internals import plain_apply
from torchdns.numerics.tensors import refuse_infinities
from torchdns.numerics.threads import serial_torch
from torchdns.pieces.choosing import must_be_traceable, traced_gradients

# With fewer dates in a batch, waking torch's threads for a bend costs more than they save.
_DATES_FOR_THREADS = 2000


def settle_by_kernel(
    system: BentSystem, observations: Tensor, start: Tensor | None
) -> tuple[StateSpace, Tensor]:
    """As `nonlinear.settle`."""
    stated, bend = as_fields(system.with_independent_noise(), observations), system.bend
    batch = system.batch_shape_with(observations)
    few = batch.numel() * observations.shape[-2] < _DATES_FOR_THREADS
    with serial_torch() if few else nullcontext():
        solved = Passes(stated, batch, bend, system.iterated, system.max_passes, start)
        tangents = bend.expand(solved.path, curvatures=torch.is_grad_enabled())
    if torch.is_grad_enabled():
        tensors = *tangents[:2], tangents[2].detach(), *stated.tensors, *bend.tensors
        tangents = plain_apply(_Moving)(solved, system, start, *tensors)
    return with_tangents(system, *tangents), solved.path


class Passes(TensorPass):
    """The linear part's filter gives the first path, and passes take it to the fixed point."""

    # A trial point may overflow. Its likelihood is then NaN, as in torch, and needs no warning.
    @np.errstate(all="ignore")
    @torch.no_grad()
    def __init__(
        self,
        stated: Stated,
        batch: Sequence[int],
        bend: Bend,
        iterated: bool,
        max_passes: int,
        start: Tensor | None = None,
    ) -> None:
        super().__init__(stated, batch)
        path, like = self.run.means()[..., : bend.width].copy(), stated.tensors[0]
        if not np.isfinite(path).all():
            refuse_infinities(like)
        if start is not None:
            np.copyto(path, given := _rows(start, 2), where=~np.isnan(given))
        shaped = torch.from_numpy(path).view(*batch, *path.shape[1:])

        def expand(going: Flags, first: int) -> tuple[Local, Indices]:
            """For as few members as can be split off."""
            own, states = bend, shaped.to(like)
            groups = going.reshape(len(shaped) if bend.stacked else 1, -1).any(1)
            if not groups.all():
                rows = torch.from_numpy(np.flatnonzero(groups)).to(like.device)
                own, states = replace(bend, tensors=[x[rows] for x in bend.tensors]), states[rows]
            local = Local(*map(_rows, own.expand(states, True, first), (2, 3, 4)))
            return local, np.flatnonzero(groups.repeat(len(going) // groups.size))

        self._fixed_point = FixedPoint(self.run.problem, path, iterated)
        self._fixed_point.find(expand, max_passes, like.dtype != torch.float64)
        self.path = shaped.to(like)

    def pull_back(
        self, upstream: Sequence[Tensor], curvatures: Tensor, needed: Sequence[bool]
    ) -> list[Any]:
        """The whole gradients of the tangents and the stated tensors, given the first's own."""
        tangents = [own.copy() for own in map(_rows, upstream, (2, 3))]
        gradient = self._fixed_point.backward(Local._make([*tangents, _rows(curvatures, 4)]))
        found = [*map(self._shaped, tangents), *self._unflattened(gradient, needed)]
        return [None if own is None else own.to(self.path) for own in found]


def _rows(tensor: Tensor, axes: int) -> Array:
    """`(members, ...)`, contiguous and in float64."""
    return tensor.double().contiguous().numpy(force=True).reshape(-1, *tensor.shape[-axes:])


class _Moving(torch.autograd.Function):
    """The tangents as they are. Their gradient gains the part that comes from the path's moving."""

    @staticmethod
    def forward(ctx: Any, solved: Passes, system: BentSystem, start: Any, *tensors: Tensor) -> Any:
        ctx.solved, ctx.system, ctx.axes, ctx.start = solved, system, solved.stated.axes, start
        ctx.save_for_backward(solved.path, *tensors[2:])
        return tuple([own.view_as(own) for own in tensors[:2]])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (path, curvatures, *tensors), needed = ctx.saved_tensors, ctx.needs_input_grad[6:]
        system, count = ctx.system, len(ctx.axes)

        def definition(*own: Tensor) -> Sequence[Tensor]:
            """Through passes of the scan, which autograd can differentiate again."""
            if system.bend.function(path, *[part.detach() for part in own[count:]]).requires_grad:
                raise InputError(
                    "the measurement reads a tensor that is no parameter or input of the model; "
                    "make it one, or use backend='scan' for higher derivatives"
                )
            bend, linear = (
                replace(system.bend, tensors=own[count:]),
                Stated(own[:count], ctx.axes).system(),
            )
            return bend.expand(passes(system.changed(linear, bend), own[0], "scan"))

        # The passes are let go here. A second backward pass takes them again.
        solved, ctx.solved = ctx.solved, None
        if must_be_traceable(upstream):
            return *[None] * 6, *traced_gradients(definition, tensors, upstream, needed)
        if solved is None:
            known = Stated(tensors[:count], ctx.axes), path.shape[:-2], system.bend
            solved = Passes(*known, system.iterated, system.max_passes, ctx.start)
        found = solved.pull_back(upstream, curvatures, needed[:count])
        return None, None, None, *found[:2], None, *found[2:], *[None] * len(system.bend.tensors)
