"""The extended filter's passes on the kernel, and their gradient as one autograd operation."""

import itertools
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.fused.forms import Fields, Stated
from torchdns.kalman.fused.passes import TensorPass
from torchdns.kalman.nonlinear.bend import Bend
from torchdns.kalman.nonlinear.passes import passes
from torchdns.kalman.nonlinear.tangents import BentSystem, tangents_at, with_tangents
from torchdns.kalman.system import StateSpace
from torchdns.kernels import extended
from torchdns.kernels.arrays import Array, Flags
from torchdns.kernels.bonds import BondYields
from torchdns.kernels.fixed_point import FixedPoint
from torchdns.kernels.floor import Floor
from torchdns.kernels.par_yields import ParYields
from torchdns.numerics.tensors import refuse_infinities
from torchdns.numerics.threads import serial_torch
from torchdns.pieces.choosing import must_be_traceable, traced_gradients

# With fewer dates in a batch, waking torch's threads for a bend costs more than they save.
_DATES_FOR_THREADS = 2000
# So many at a time keep a kernel's work in cache.
_DATES_AT_ONCE = 1024
_KERNELS: dict[str, Any] = {"floor": Floor, "par": ParYields, "bonds": BondYields}


def settle_by_kernel(
    system: BentSystem, observations: Tensor, start: Tensor | None
) -> tuple[StateSpace, Tensor]:
    """As `nonlinear.settle`."""
    stated = Fields.of(system.with_independent_noise(), observations)
    batch, tensors = system.batch_shape_with(observations), (*stated.tensors, *system.bend.tensors)
    few = batch.numel() * observations.shape[-2] < _DATES_FOR_THREADS
    wanted = torch.is_grad_enabled()
    with serial_torch() if few else nullcontext():
        solved = Passes(system, stated, batch, start)
        intercepts, slopes = solved.tangents(wanted)
    if wanted:
        intercepts, slopes = _Moving.apply(solved, intercepts, slopes, *tensors)
    return with_tangents(system, intercepts, slopes), solved.path


class Passes(TensorPass):
    """The linear part's filter gives the first path, and passes take it to the fixed point."""

    # A trial point may overflow. Its likelihood is then NaN, as in torch, and needs no warning.
    @np.errstate(all="ignore")
    @torch.no_grad()
    def __init__(
        self, system: BentSystem, stated: Stated, batch: torch.Size, start: Tensor | None = None
    ) -> None:
        super().__init__(stated, batch)
        self.system, self.start, bend, like = system, start, system.bend, stated.tensors[0]
        self._path = path = self._pass.run.means()[..., : bend.width].copy()
        if not np.isfinite(path).all():
            refuse_infinities(like)
        if start is not None:
            np.copyto(path, given := self._rows(start, 2), where=~np.isnan(given))
        shaped = torch.from_numpy(path).view(*batch, *path.shape[1:])
        # A stack's members are the batch's first axis, so it must have no other.
        self._kernel = None if bend.stacked and len(batch) > 1 else bend.kernel
        self._arrays = [
            self._rows(own.expand(*batch, *own.shape[-axes:]), axes)
            for own, axes in zip(
                bend.tensors, self._kernel.axes if self._kernel else (), strict=False
            )
        ]
        dated = self._kernel is not None and self._kernel.dated
        self._constants = [
            self._flatten(own, 2) if dated else own.numpy(force=True)
            for own in (self._kernel.constants if self._kernel else ())
        ]

        def expand(going: Flags, first: int) -> tuple[extended.Local, extended.Indices]:
            if self._kernel is not None:
                return _joined(self._expansions(going, first)), np.flatnonzero(going)
            own, states, chosen = self._unfinished(bend, shaped.to(like), going)
            expansion = enumerate(own.expand(states, curvatures=True, first=first), start=2)
            return extended.Local(*[self._rows(part, axes) for axes, part in expansion]), chosen

        self._fixed_point = FixedPoint(self._pass.form.problem, path, system.iterated)
        self._fixed_point.find(expand, system.max_passes, like.dtype != torch.float64)
        self.path = shaped.to(like)

    @np.errstate(all="ignore")
    def tangents(self, for_gradients: bool) -> Sequence[Tensor]:
        """Their intercepts and slopes. Without a kernel, autograd knows how they were made."""
        if self._kernel is None:
            *found, last = tangents_at(self.system.bend, self.path, for_gradients)
            if not for_gradients:
                return *found, last
            self._curvatures = self._rows(last, 4)
            return found
        self._spans = self._expansions(slice(None), 0)
        values, slopes, self._curvatures = _joined(self._spans)
        both = values - (slopes * self._path.mT.copy()[:, :, None]).sum(1), slopes
        return list(map(self._shaped, both))

    @np.errstate(all="ignore")
    def pull_back(self, upstream: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor | None]:
        """The gradients of the tangents, the stated tensors and the bend's, given the first."""
        tangents = [self._rows(own, axes).copy() for axes, own in enumerate(upstream, start=2)]
        gradient = self._fixed_point.backward(extended.Local._make([*tangents, self._curvatures]))
        fields = [
            self._unflatten(slope, place).to(self.path.device) if needed[place] else None
            for place, slope in enumerate(gradient)
        ]
        if self._kernel is None:
            return [*map(self._shaped, tangents), *fields, *[None] * len(self.system.bend.tensors)]
        parts = [
            span.backward(*[own[..., t : t + _DATES_AT_ONCE] for own in tangents])
            for span, t in zip(self._spans, itertools.count(0, _DATES_AT_ONCE))
        ]
        sums = [self._shaped(np.sum(own, 0)) for own in zip(*parts, strict=True)]
        return [None, None, *fields, *sums]

    def _shaped(self, array: Array) -> Tensor:
        return super()._shaped(array).to(self.path)

    def _expansions(self, members: Any, first: int) -> list[Any]:
        assert self._kernel is not None
        arrays, path = [own[members] for own in self._arrays], self._path[members]
        kernel, spans = _KERNELS[self._kernel.name], []
        for t in range(first, path.shape[1], _DATES_AT_ONCE):
            dates, known = slice(t, t + _DATES_AT_ONCE), self._constants
            if self._kernel.dated:
                known = [own[members if len(own) > 1 else slice(None), dates] for own in known]
            spans.append(kernel(*known, *arrays, path[:, dates]))
        return spans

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


def _joined(spans: Sequence[Any]) -> extended.Local:
    if len(spans) == 1:
        return spans[0].local
    parts = zip(*[own.local for own in spans], strict=True)
    return extended.Local(*[np.concatenate(own, -1) for own in parts])


class _Moving(torch.autograd.Function):
    """The tangents as they are. Their gradient gains the part that comes from the path's moving."""

    @staticmethod
    def forward(
        ctx: Any, solved: Passes, intercepts: Tensor, slopes: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.solved, ctx.system = solved, solved.system
        ctx.axes, ctx.start = solved.axes, solved.start
        ctx.save_for_backward(solved.path, *tensors)
        return intercepts.view_as(intercepts), slopes.view_as(slopes)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (path, *tensors), needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        # The passes are let go here. A second backward pass takes them again.
        solved, ctx.solved = ctx.solved, None
        if must_be_traceable(upstream):
            return None, None, None, *_traced(ctx, path, tensors, upstream, needed)
        if solved is None:
            stated = Stated("Fields", tensors[: len(ctx.axes)], ctx.axes)
            solved = Passes(ctx.system, stated, path.shape[:-2], ctx.start)
            with torch.enable_grad():  # As the first time, so that it gives the same digits.
                solved.tangents(for_gradients=True)
        return None, *solved.pull_back(upstream, needed)


def _traced(
    ctx: Any,
    path: Tensor,
    tensors: Sequence[Tensor],
    upstream: Sequence[Tensor],
    needed: Sequence[bool],
) -> list[Tensor | None]:
    """The same gradients through passes of the scan, which autograd can differentiate again."""
    count, bend = len(ctx.axes), ctx.system.bend

    def definition(*own: Tensor) -> list[Tensor]:
        if bend.function(path, *[part.detach() for part in own[count:]]).requires_grad:
            raise InputError(
                "the measurement reads a tensor that is no parameter or input of the model; make "
                "it one, or use backend='scan' for higher derivatives"
            )
        linear = Fields.system(own[:count], ctx.axes)
        system = ctx.system.changed(linear, replace(bend, tensors=own[count:]))
        return list(tangents_at(system.bend, passes(system, own[0], "scan")))

    return traced_gradients(definition, tensors, upstream, needed)
