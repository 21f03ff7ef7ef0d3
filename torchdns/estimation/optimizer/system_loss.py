"""The loss at rows of raw parameters, by the model's own `system`, which builds them all at once.

It runs as one piece where it can be traced, and else under `vmap`.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.estimation.optimizer.coordinates import Coordinates
from torchdns.estimation.optimizer.warm_paths import WarmPaths
from torchdns.kalman import StateSpace, backends
from torchdns.kalman.nonlinear import settle
from torchdns.kalman.nonlinear.bend import call_with
from torchdns.kalman.nonlinear.tangents import BentSystem
from torchdns.numerics import Array
from torchdns.pieces import piece
from torchdns.pieces.choosing import suit_a_kernel, without_pieces


class SystemLoss:
    """`system` is the model's at the start. `learns_inputs` says whether it has a network."""

    def __init__(
        self,
        coordinates: Coordinates,
        observations: Tensor,
        inputs: dict[str, Any],
        penalty_weight: float,
    ) -> None:
        self._coordinates, self._model = coordinates, coordinates.model
        self._observations, self._inputs = observations, inputs
        self._penalty_weight, self._paths = penalty_weight, WarmPaths()
        posed = self._model._pose(observations, None, inputs)
        self.system, self._derived_inputs = posed.system, posed.inputs
        self.batch_shape = posed.system.batch_shape_with(observations)
        self.learns_inputs = any(rows.requires_grad for rows in posed.inputs.values())
        self.can_vmap = not self.learns_inputs

    def values(self, raw: Array) -> Array:
        return self.evaluate(self._tensor(raw)).numpy(force=True)

    def with_gradients(self, raw: Array) -> tuple[Array, Array]:
        rows = self._tensor(raw).requires_grad_()
        loss = self.evaluate(rows, warm=True)
        (gradient,) = torch.autograd.grad(loss.sum(), rows)
        return loss.numpy(force=True), gradient.numpy(force=True)

    def log_densities(self, raw: Array) -> Array:
        densities = []
        for system, penalties in self._systems(self._tensor(raw), warm=False):
            if system is not None:
                filtered = backends.run_filter(system, self._observations, self._model.backend)
                densities.append(filtered.log_likelihoods.reshape(len(penalties), -1))
        return torch.cat(densities).numpy(force=True)

    def evaluate(self, raw: Tensor, warm: bool = False) -> Tensor:
        """If `warm`, a nonlinear filter's passes begin from the nearest recent point's path."""
        losses = []
        for system, penalties in self._systems(raw, warm):
            if system is not None:
                totals = backends.log_likelihood(system, self._observations, self._model.backend)
                penalties = penalties - totals.reshape(len(penalties), -1).sum(1)
            losses.append(penalties)
        return torch.cat(losses)

    def _tensor(self, raw: Array) -> Tensor:
        return torch.from_numpy(raw).to(self._observations.device)

    def _systems(self, raw: Tensor, warm: bool) -> list[tuple[StateSpace | None, Tensor]]:
        """Linear systems and their penalties: one batch of them, or one a row."""
        if self.can_vmap and (len(raw) > 1 or self.as_piece):
            try:
                *tensors, penalties = (self.as_piece or torch.func.vmap(self._fields))(raw)
                fields: dict[str, Any] = dict(zip(self.system.tensors(), tensors, strict=False))
                system = StateSpace(**fields, time_varying=self.system.time_varying)
                bend = tensors[len(fields) :]
                if isinstance(self.system, BentSystem):
                    stacked = self.system.bend.stack(bend, bool(self.batch_shape))
                    system = self.system.changed(system, stacked)
                return [(self._linear(system, raw, warm), penalties)]
            except RuntimeError:
                # A system built with in-place writes or `.item()` is the same, one row at a time.
                self.can_vmap = False
        return [self._system_or_none(row, warm) for row in raw]

    def _system_or_none(self, raw: Tensor, warm: bool) -> tuple[StateSpace | None, Tensor]:
        try:
            system, penalty = self._build(raw)
        except InputError:
            # A model without constraints can step to where it has no system, as at a root above 1.
            return None, torch.nan * raw[:1]
        return self._linear(system, raw, warm), penalty[None]

    def _linear(self, system: StateSpace, raw: Tensor, warm: bool) -> StateSpace:
        """A nonlinear system's tangents, which hold NaN where the passes do not converge."""
        if not isinstance(system, BentSystem):
            return system
        points = self._coordinates.to_points(raw.detach().cpu().view(-1, self._coordinates.size))
        scales = self._coordinates.scales(points)
        start = self._paths.near(points, scales) if warm else None
        tangents, path = settle(system, self._observations, self._model.backend, start)
        self._paths.keep(points, scales, path if raw.ndim > 1 else path[None])
        return tangents

    @functools.cached_property
    def as_piece(self) -> Callable[[Tensor], Any] | None:
        """`_fields` on the kernel. Only the parameters of this copy change, so one trace holds."""
        raw = self._tensor(self._coordinates.to_raw(self._coordinates.point())[0]).requires_grad_()
        if self._derived_inputs or self.system.time_varying or not suit_a_kernel([raw]):
            return None
        # They are arguments too, since EM moves them between its searches.
        held = {name: own for name, own in self._model.named_parameters() if not own.requires_grad}

        def definition(rows: Tensor, *values: Tensor) -> Any:
            work = self._fields if rows.ndim == 1 else torch.func.vmap(self._fields)
            return call_with(self._model, dict(zip(held, values, strict=True)), lambda: work(rows))

        kernel = piece(1, *[own.ndim for own in held.values()])(definition)

        def traced(rows: Tensor) -> Any:
            return kernel(rows, *held.values())

        # A user's code may do what a trace cannot, or does not see.
        with suppress(Exception):
            if self._is_plain_torch(traced, raw):
                return traced
        return None

    def is_true_at(self, raw: Array) -> bool:
        """Whether the loss and its gradient at this point are those that torch alone gives."""
        row = self._tensor(raw).requires_grad_()
        if not suit_a_kernel([row]):
            return True
        try:
            return self._is_plain_torch(self.as_piece or self._fields, row)
        except InputError:
            # The model has no system here, so a trace that gave one did not see why.
            return self.as_piece is None

    @torch.enable_grad()
    def _is_plain_torch(self, fields_at: Callable[[Tensor], Any], raw: Tensor) -> bool:
        """The fields are compared, as at a peak the loss's own gradient is 0 and shows little."""
        with without_pieces():
            expected = torch.cat([field.flatten() for field in self._fields(raw)])
        found = torch.cat([field.flatten() for field in fields_at(raw)])
        if found.shape != expected.shape or not torch.allclose(found, expected, 1e-7, 1e-10, True):
            return False
        if not expected.requires_grad:
            return True
        weights = torch.arange(len(found)).to(found).cos() / (1 + expected.detach().abs())
        slopes = [
            torch.autograd.grad(values, raw, weights, materialize_grads=True)[0]
            for values in (found, expected)
        ]
        return torch.allclose(slopes[0], slopes[1], 1e-6, 1e-8, equal_nan=True)

    def _fields(self, raw: Tensor) -> tuple[Tensor, ...]:
        """A system as plain tensors: its fields, its bend's, and the penalty."""
        system, penalty = self._build(raw)
        rank = len(self.batch_shape)
        fields = [
            field[(None,) * (rank - len(system.batch_shape_of(name)))]
            for name, field in system.tensors().items()
        ]
        return *fields, *(system.bend.tensors if isinstance(system, BentSystem) else ()), penalty

    def _build(self, raw: Tensor) -> tuple[StateSpace, Tensor]:
        def build() -> tuple[StateSpace, Tensor]:
            inputs = self._derived_inputs
            if self.learns_inputs:
                inputs, _ = self._model.derive_inputs(self._observations, self._inputs, None)
            penalty = torch.as_tensor(self._model.penalty()).to(raw).sum()
            return self._model._whole_system(inputs), self._penalty_weight * penalty

        return call_with(self._model, self._coordinates.by_name(raw), build)
