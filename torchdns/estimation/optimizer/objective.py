"""The loss as a function of flat vectors, many at a time: what the optimisers work on."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.estimation.optimizer.warm_paths import WarmPaths
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter, StateSpace, backends
from torchdns.kalman.nonlinear import settle
from torchdns.kalman.nonlinear.bend import call_with
from torchdns.kalman.nonlinear.tangents import BentSystem
from torchdns.kernels.arrays import Workspace
from torchdns.layers import Constrained, SemidefiniteCovariance, StandardDeviations
from torchdns.layers.transforms import RAW_ZERO, inverse_softplus, softplus
from torchdns.numerics import Array
from torchdns.numerics.regressions import typical_move
from torchdns.numerics.tensors import as_tensor

if TYPE_CHECKING:
    from torchdns.kalman.fused.passes import ArrayPass

# One batch holds at most this many numbers in each of the filter's work arrays.
_BATCH_NUMBERS = 8_000_000
# A bend's expansions are many times the size of the data, so its batches hold this many cells.
_BENT_CELLS = 80_000
# As good as zero, yet with a logarithm.
_TINY = 1e-100


class Objective:
    """The negative log-likelihood plus the model's penalty, over the parameters not frozen.

    A *point* holds the raw parameters, except that a standard deviation stands for itself. A zero
    variance is then an ordinary point where the loss is smooth, rather than one at minus infinity:
    it is reached quickly, and curvature tells whether it is a peak or a trap.

    With `raw`, a point is just the raw parameters. The work is done on a float64 copy of the
    model, `self.model`.
    """

    def __init__(self, model: KalmanFilter, sample: Sample, raw: bool = False) -> None:
        with _autograd():
            self.model = copy.deepcopy(model).double()
            like = self.model.like
            self.observations = as_tensor(sample.observations, "the data", like).clone()
            self.inputs: dict[str, Any] = {
                name: rows.to(like).clone() for name, rows in sample.inputs.items()
            }
            self._raw = {
                name: own for name, own in self.model.named_parameters() if own.requires_grad
            }
            posed = self.model.pose(self.observations, None, self.inputs)
        self.batch_shape = posed.system.batch_shape_with(self.observations)
        self.learns_inputs = any(rows.requires_grad for rows in posed.inputs.values())
        self._system_inputs, self._varying = posed.inputs, posed.system.time_varying
        self._can_vmap, self._penalty_weight = not self.learns_inputs, sample.penalty_weight
        states = posed.system.states + posed.system.series * (posed.system.noise_cov is not None)
        self._bent = posed.system if isinstance(posed.system, BentSystem) else None
        self.is_bent, self._paths = self._bent is not None, WarmPaths()
        cells = _BENT_CELLS if self.is_bent else _BATCH_NUMBERS // (states + 1)
        most = cells // self.observations.numel()
        # The kernel advances eight points together.
        self._most_at_once = max(1, most if most < 8 else most - most % 8)

        plain = not (self.inputs or self.batch_shape or torch.is_tensor(self.model.penalty()))
        self._stated = self.model._fused_form(self.observations) if plain else None

        self._memory = Workspace()
        self._sizes = [own.numel() for own in self._raw.values()]
        self.size = sum(self._sizes)
        layers = {
            id(layer.raw): layer for layer in self.model.modules() if isinstance(layer, Constrained)
        }
        owners = [layers.get(id(own)) for own in self._raw.values()]
        deviations = [
            layer for layer in owners if isinstance(layer, StandardDeviations) and not raw
        ]
        self.is_deviation = np.repeat(
            np.array([layer in deviations for layer in owners], dtype=bool), self._sizes
        )
        self.deviation_labels = np.array(
            [" ".join(names) for layer in deviations for names in product(*layer.labels)], dtype=str
        )
        rows = self.observations.reshape(-1, self.observations.shape[-1]).numpy(force=True)
        self._deviation_unit = 0.2 * typical_move(rows)
        in_data_units = [
            layer in deviations or isinstance(layer, SemidefiniteCovariance) for layer in owners
        ]
        self._units = np.repeat(np.where(in_data_units, self._deviation_unit, 1.0), self._sizes)

    def point(self) -> Array:
        """The point at which `self.model` stands."""
        parts = [raw.detach().cpu().flatten() for raw in self._raw.values()]
        flat = torch.cat(parts) if parts else torch.empty(0, dtype=torch.float64)
        return self._to_points(flat)

    @torch.no_grad()
    def assign(self, point: Array, model: KalmanFilter | None = None) -> None:
        """Move `model`, or else `self.model`, to `point`."""
        raw = self._to_raw(point)[0]
        raw[self.is_deviation & (point == 0)] = RAW_ZERO
        targets = dict((model or self.model).named_parameters())
        for name, values in self._split(torch.from_numpy(raw)).items():
            targets[name].copy_(values)

    def scales(self, point: Array) -> Array:
        """For each coordinate, the size of a change that matters."""
        return np.maximum(np.abs(point), self._units)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The losses and gradients of `(count, size)` points. An impossible point has loss inf."""
        raw, slopes = self._to_raw(points)
        with _autograd():
            losses, gradients = zip(*map(self._with_gradients, self._batches(raw)), strict=True)
        with np.errstate(invalid="ignore", over="ignore"):
            values, gradient = np.concatenate(losses), np.concatenate(gradients) * slopes
        values[~(np.isfinite(values) & np.isfinite(gradient).all(1))] = np.inf
        return values, gradient

    @torch.no_grad()
    def losses(self, points: Array) -> Array:
        """The losses alone."""
        values = np.concatenate(
            [
                -self._kernel_pass(part).run.totals()
                if self._stated
                else self._evaluate(part).cpu()
                for part in self._batches(self._to_raw(points)[0])
            ]
        )
        return np.where(np.isfinite(values), values, np.inf)

    @torch.no_grad()
    def log_densities(self, points: Array) -> Array:
        """`(count, dates)`: each date's share of the log-likelihood."""
        densities = [
            backends.run_filter(system, self.observations, self.model.backend)[0].reshape(
                len(rows), -1
            )
            for part in self._batches(self._to_raw(points)[0])
            for system, rows in self._systems(part)
            if system is not None
        ]
        return torch.cat(densities).cpu().numpy()

    def exact_hessian(self, point: Array) -> Array:
        """The Hessian by autograd."""
        mask = torch.from_numpy(self.is_deviation).to(self.model.like.device)

        def loss(x: Tensor) -> Tensor:
            squares = torch.where(mask, x, 1.0).square()
            return self._evaluate(torch.where(mask, inverse_softplus(squares), x)[None]).sum()

        # The second derivative of a logarithm of a square overflows nearer to zero than this.
        floor = 1e-6 * self._deviation_unit
        point = np.where(self.is_deviation & (np.abs(point) < floor), floor, point)
        with _autograd():
            x = torch.tensor(point, device=mask.device, requires_grad=True)
            (gradient,) = torch.autograd.grad(loss(x), x, create_graph=True)
            rows = [
                torch.autograd.grad(gradient, x, part, retain_graph=True, is_grads_batched=True)[0]
                for part in torch.eye(self.size).to(x).split(max(1, self._most_at_once // 50))
            ]
        return torch.cat(rows).numpy(force=True)

    def vanishing(self, point: Array, slack: float) -> Array:
        """`point`, with each standard deviation set to 0 where that costs at most `slack`."""
        candidates = np.flatnonzero(self.is_deviation & (point != 0))
        trials = np.tile(point, (len(candidates) + 1, 1))
        trials[np.arange(len(candidates)), candidates] = 0
        *losses, loss = self.losses(trials)
        # A series that is never observed has no say in the loss, and is left alone.
        for index in candidates[(np.array(losses) <= loss + slack)]:
            trial, doubled = point.copy(), point.copy()
            trial[index], doubled[index] = 0, point[index] + self._deviation_unit
            at_zero, away = self.losses(np.stack([trial, doubled]))
            if at_zero <= loss + slack and away != at_zero:
                point, loss = trial, min(loss, at_zero)
        return point

    def _to_points(self, raw: Tensor) -> Array:
        return np.where(self.is_deviation, softplus(raw).sqrt().numpy(), raw.numpy())

    def _to_raw(self, points: Array) -> tuple[Array, Array]:
        """The raw parameters of points, and their derivatives."""
        raw, slopes = points.copy(), np.ones_like(points)
        std = points[..., self.is_deviation]
        std = np.where(np.abs(std) < _TINY, _TINY, std)
        sigmoid = -np.expm1(-(std**2))
        raw[..., self.is_deviation] = std**2 + np.log(sigmoid)
        slopes[..., self.is_deviation] = 2 * std / sigmoid
        return raw, slopes

    def _batches(self, raw: Array) -> list[Tensor]:
        device, step = self.observations.device, self._most_at_once
        return [torch.from_numpy(raw[i : i + step]).to(device) for i in range(0, len(raw), step)]

    def _split(self, raw: Tensor) -> dict[str, Tensor]:
        parts = zip(self._raw.items(), raw.split(self._sizes), strict=True)
        return {name: values.view(own.shape) for (name, own), values in parts}

    def _with_gradients(self, raw: Tensor) -> tuple[Array, Array]:
        if self._stated is None:
            loss = self._evaluate(raw.requires_grad_(), warm=True)
            (gradient,) = torch.autograd.grad(loss.sum(), raw)
            return loss.numpy(force=True), gradient.numpy(force=True)
        done, tensors = self._kernel_pass(raw), self._stated.tensors
        slopes = done.gradients([own.requires_grad for own in tensors], -np.ones((len(raw), 1)))
        by_tensor = dict(zip(map(id, tensors), slopes, strict=True))
        parts = [by_tensor[id(own)].reshape(len(raw), -1) for own in self._raw.values()]
        return -done.run.totals(), np.concatenate(parts, 1)

    def _kernel_pass(self, raw: Tensor) -> "ArrayPass":
        """The filter at rows of raw parameters, by the model's fused form, and so without torch."""
        from torchdns.kalman.fused.passes import ArrayPass

        assert self._stated is not None
        parts = np.split(raw.numpy(), np.cumsum(self._sizes)[:-1], 1)
        free = dict(zip(map(id, self._raw.values()), parts, strict=True))
        arrays = [
            np.ascontiguousarray(free.get(id(own), own.numpy(force=True))).reshape(-1, *own.shape)
            for own in self._stated.tensors
        ]
        return ArrayPass(self._stated.form, arrays, len(raw), self._memory)

    def _evaluate(self, raw: Tensor, warm: bool = False) -> Tensor:
        """The loss at each row of raw parameters."""
        losses = []
        for system, penalties in self._systems(raw, warm):
            if system is not None:
                totals = backends.log_likelihood(system, self.observations, self.model.backend)
                penalties = penalties - totals.reshape(len(penalties), -1).sum(1)
            losses.append(penalties)
        return torch.cat(losses)

    def _systems(self, raw: Tensor, warm: bool = False) -> list[tuple[StateSpace | None, Tensor]]:
        """Linear systems and penalties at rows of raw parameters: one batch, or one a row."""
        if len(raw) > 1 and self._can_vmap:
            try:
                fields, bend, penalties = torch.func.vmap(self._fields)(raw)
                system = StateSpace(**fields, time_varying=self._varying)
                if self._bent is not None:
                    system = self._bent.changed(system, self._bent.bend.stack(bend))
                return [(self._linear(system, raw, warm), penalties)]
            except RuntimeError:
                # A system built with in-place writes or `.item()` is the same, one row at a time.
                self._can_vmap = False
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
        points = self._to_points(raw.detach().cpu().view(-1, self.size))
        scales = self.scales(points)
        start = self._paths.near(points, scales) if warm else None
        tangents, path = settle(system, self.observations, self.model.backend, start)
        self._paths.keep(points, scales, path if raw.ndim > 1 else path[None])
        return tangents

    def _fields(self, raw: Tensor) -> tuple[dict[str, Any], list[Tensor], Tensor]:
        system, penalty = self._build(raw)
        rank = len(self.batch_shape)
        fields = {
            name: field[(None,) * (rank - len(system.batch_shape_of(name)))]
            for name, field in system.tensors().items()
        }
        return fields, [*system.bend.tensors] if isinstance(system, BentSystem) else [], penalty

    def _build(self, raw: Tensor) -> tuple[StateSpace, Tensor]:
        def build() -> tuple[StateSpace, Tensor]:
            inputs = self._system_inputs
            if self.learns_inputs:
                inputs, _ = self.model.derive_inputs(self.observations, self.inputs, None)
            penalty = torch.as_tensor(self.model.penalty()).to(raw).sum()
            return self.model._whole_system(inputs), self._penalty_weight * penalty

        built: tuple[StateSpace, Tensor] = call_with(self.model, self._split(raw), build)
        return built


@contextmanager
def _autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield
