"""The extended filter's passes on the kernel, and their gradient as one autograd operation."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.fused.autograd import must_be_traceable
from torchdns.kalman.fused.forms import Fields, Stated
from torchdns.kalman.fused.passes import TensorPass
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.nonlinear.passes import passes
from torchdns.kalman.nonlinear.tangents import BentSystem, tangents_at, with_tangents
from torchdns.kalman.system import StateSpace
from torchdns.kernels import extended
from torchdns.kernels.arrays import Array, Flags, Problem
from torchdns.kernels.fixed_point import FixedPoint
from torchdns.numerics.tensors import refuse_infinities
from torchdns.numerics.threads import serial_torch

# With fewer dates in a batch, waking torch's threads for a bend costs more than they save.
_DATES_FOR_THREADS = 2000


def settle_by_kernel(
    system: BentSystem, observations: Tensor, start: Tensor | None
) -> tuple[StateSpace, Tensor]:
    """As `nonlinear.settle`."""
    stated = Fields.of(system.with_independent_noise(), observations)
    batch, wanted = system.batch_shape_with(observations), torch.is_grad_enabled()
    few = batch.numel() * observations.shape[-2] < _DATES_FOR_THREADS
    with serial_torch() if few else nullcontext():
        with torch.no_grad():
            solved = _Passes(system, stated, batch, start)
        path, tensors = solved.path, (*stated.tensors, *system.bend.tensors)
        intercepts, slopes, *more = tangents_at(system.bend, path, curvatures=wanted)
    if wanted:
        intercepts, slopes = _Moving.apply(solved, more[0].detach(), intercepts, slopes, *tensors)
    return with_tangents(system, intercepts, slopes), path


class _Passes(TensorPass):
    """The linear part's filter gives the first path, and passes take it to the fixed point."""

    def __init__(
        self, system: BentSystem, stated: Stated, batch: torch.Size, start: Tensor | None
    ) -> None:
        super().__init__(stated, batch)
        self.system, like = system, stated.tensors[0]
        self.problem = self._pass.form.problem
        path = self._pass.run.means()[..., : system.bend.width].copy()
        if not np.isfinite(path).all():
            refuse_infinities(like)
        if start is not None:
            path = np.where(np.isnan(given := self._rows(start, 2)), path, given)
        shaped = torch.from_numpy(path).view(*batch, *path.shape[1:])

        def expand(going: Flags, first: int) -> tuple[extended.Local, extended.Indices]:
            bend, states, chosen = self._unfinished(system.bend, shaped.to(like), going)
            expansion = enumerate(bend.expand(states, curvatures=True, first=first), start=2)
            return extended.Local(*[self._rows(own, axes) for axes, own in expansion]), chosen

        self._fixed_point = FixedPoint(self.problem, path, system.iterated)
        self._fixed_point.find(expand, system.max_passes, like.dtype != torch.float64)
        self.path = shaped.to(like)

    def pull_back(
        self, curvatures: Tensor, upstream: Sequence[Tensor], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of the tangents, and of the stated tensors, given the tangents' own."""
        tangents = [self._rows(own, axes).copy() for axes, own in enumerate(upstream, start=2)]
        gradient = Problem(*[np.zeros(array.shape) for array in self.problem])
        self._fixed_point.backward(self._rows(curvatures, 4), tangents[0], tangents[1], gradient)
        fields = [
            self._unflatten(slope, place).to(curvatures.device) if needed[place] else None
            for place, slope in enumerate(gradient)
        ]
        pairs = zip(tangents, upstream, strict=True)
        return [*[torch.from_numpy(own).view(like.shape).to(like) for own, like in pairs], *fields]

    @staticmethod
    def _unfinished(
        bend: Bend, path: Tensor, going: Flags
    ) -> tuple[Bend, Tensor, extended.Indices]:
        """The bend and the path of as few members as can be split off, and those members."""
        if not bend.stacked or going.all():
            return bend, path, np.arange(len(going))
        groups = going.reshape(len(path), -1).any(1)
        rows = torch.from_numpy(np.flatnonzero(groups)).to(path.device)
        members = np.flatnonzero(groups.repeat(len(going) // len(path)))
        return replace(bend, tensors=[own[rows] for own in bend.tensors]), path[rows], members

    @staticmethod
    def _rows(tensor: Tensor, axes: int) -> Array:
        """`(members, ...)`, contiguous and in float64."""
        rows = tensor.double().contiguous().numpy(force=True)
        return rows.reshape(-1, *tensor.shape[-axes:])


class _Moving(torch.autograd.Function):
    """The tangents as they are. Their gradient gains the part that comes from the path's moving."""

    @staticmethod
    def forward(
        ctx: Any,
        solved: _Passes,
        curvatures: Tensor,
        intercepts: Tensor,
        slopes: Tensor,
        *rest: Any,
    ) -> tuple[Tensor, Tensor]:
        ctx.solved = solved
        ctx.save_for_backward(curvatures, *rest)
        return intercepts.view_as(intercepts), slopes.view_as(slopes)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (curvatures, *tensors), needed = ctx.saved_tensors, ctx.needs_input_grad[4:]
        if must_be_traceable(upstream):
            return None, None, None, None, *_traced(ctx.solved, tensors, upstream, needed)
        unused = [None] * (len(tensors) - len(Problem._fields))
        return None, None, *ctx.solved.pull_back(curvatures, upstream, needed), *unused


def _traced(
    solved: _Passes, tensors: Sequence[Tensor], upstream: Sequence[Tensor], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The same gradients through passes of the scan, which autograd can differentiate again."""
    count = len(Problem._fields)
    with torch.enable_grad():
        constants = [own.detach() for own in tensors[count:]]
        if solved.system.bend.function(solved.path, *constants).requires_grad:
            raise InputError(
                "the measurement reads a tensor that is no parameter or input of the model; make "
                "it one, or use backend='scan' for higher derivatives"
            )
        # Views keep two tensors' gradients apart where one was computed from the other.
        views = [own.view_as(own) for own in tensors]
        linear = Fields.system(views[:count], solved.axes)
        system = solved.system.changed(linear, replace(solved.system.bend, tensors=views[count:]))
        tangents = tangents_at(system.bend, passes(system, views[0], "scan"))
        # Linear pieces have constant slopes, which `grad` would refuse without this tie.
        tangents = tuple(own + 0 * tangents[0].sum() for own in tangents)
    wanted = [view for view, own in zip(views, needed, strict=True) if own]
    options = {"create_graph": torch.is_grad_enabled(), "allow_unused": True}
    gradients = iter(torch.autograd.grad(tangents, wanted, upstream, **options))
    return [next(gradients) if own else None for own in needed]
