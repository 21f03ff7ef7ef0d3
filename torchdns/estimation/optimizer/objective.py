"""The loss as a function of flat vectors, many at a time: what the optimisers work on."""

import copy
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchdns.estimation.optimizer.coordinates import Coordinates
from torchdns.estimation.optimizer.kernel_loss import KernelLoss
from torchdns.estimation.optimizer.system_loss import SystemLoss
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.nonlinear.tangents import BentSystem
from torchdns.kernels.arrays import LANES
from torchdns.layers.transforms import inverse_softplus
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array
from torchdns.numerics.regressions import typical_move
from torchdns.numerics.tensors import as_tensor
from torchdns.pieces.choosing import without_pieces

_Work = TypeVar("_Work", bound=Callable[..., Any])

# One batch holds at most this many numbers in each of the filter's work arrays.
_BATCH_NUMBERS = 8_000_000
# A bend's expansions are many times the size of the data, so its batches hold this many cells.
_BENT_CELLS = 80_000


class _MistracedError(Exception):
    """A climb has ended where the traced loss is not the model's own."""


def again_if_mistraced(work: _Work) -> _Work:
    """Should `Objective.confirm` fail, do the work on a model again, in torch alone."""

    @functools.wraps(work)
    def checked(model: KalmanFilter, *args: Any, **options: Any) -> Any:
        start = copy.deepcopy(model.state_dict())
        try:
            with without_pieces(model.backend == "reference"):
                return work(model, *args, **options)
        except _MistracedError:
            model.load_state_dict(start)
        with without_pieces():
            return work(model, *args, **options)

    return cast(_Work, checked)


class Objective(Coordinates):
    """The negative log-likelihood plus the model's penalty, over the parameters not frozen.

    The work is done on a float64 copy of the model, `self.model`. If the data are an `exact`
    curve, the likelihood may grow without limit as the noise shrinks, so the noise has a floor.
    """

    def __init__(self, model: KalmanFilter, sample: Sample, raw: bool = False) -> None:
        with _autograd():
            model = copy.deepcopy(model).double()
            self.observations = y = as_tensor(sample.observations, "the data", model._like).clone()
            self.inputs: dict[str, Any] = {
                name: rows.to(y).clone() for name, rows in sample.inputs.items()
            }
            move = typical_move(y.reshape(-1, y.shape[-1]).numpy(force=True))
            exact = model._exact_curve(y) if isinstance(model, YieldCurveModel) else None
            self.exact = exact if exact and exact.is_noiseless else None
            super().__init__(model, 0.2 * move, raw, self.exact.least_noise if self.exact else 0.0)
            self._by_system = SystemLoss(self, y, self.inputs, sample.penalty_weight)
        system, self.learns_inputs = self._by_system.system, self._by_system.learns_inputs
        self.is_bent = isinstance(system, BentSystem)

        plain = not (self.inputs or self._by_system.batch_shape or torch.is_tensor(model.penalty()))
        stated = model._fused_form(y) if plain else None
        fused = stated is not None and set(self.free.values()) <= set(stated.tensors)
        self._loss = KernelLoss(self, stated) if stated and fused else self._by_system

        states = system.states + (0 if system.noise_cov is None else system.series)
        most = (_BENT_CELLS if self.is_bent else _BATCH_NUMBERS // (states + 1)) // y.numel()
        self._most_at_once = max(1, most if most < LANES else most - most % LANES)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The losses and gradients of `(count, size)` points. An impossible point has loss inf."""
        raw, slopes = self.to_raw(points)
        with _autograd():
            parts = [self._loss.with_gradients(rows) for rows in self._batches(raw)]
        losses, gradients = (np.concatenate(own) for own in zip(*parts, strict=True))
        with np.errstate(invalid="ignore", over="ignore"):
            gradients = gradients * slopes
        losses[~(np.isfinite(losses) & np.isfinite(gradients).all(1))] = np.inf
        return losses, gradients

    @torch.no_grad()
    def losses(self, points: Array) -> Array:
        """The losses alone."""
        batches = self._batches(self.to_raw(points)[0])
        losses = np.concatenate([self._loss.values(rows) for rows in batches])
        return np.where(np.isfinite(losses), losses, np.inf)

    @torch.no_grad()
    def log_densities(self, points: Array) -> Array:
        """`(count, dates)`: each date's share of the log-likelihood."""
        batches = self._batches(self.to_raw(points)[0])
        return np.concatenate([self._by_system.log_densities(rows) for rows in batches])

    def confirm(self, point: Array) -> None:
        """Check the traced loss where a climb ends. Call it under `again_if_mistraced`."""
        if self._loss is not self._by_system:
            return
        with _autograd():
            if not self._by_system.is_true_at(self.to_raw(point[None])[0][0]):
                raise _MistracedError

    def exact_hessian(self, point: Array) -> Array:
        """The Hessian by autograd."""
        mask = torch.from_numpy(self.is_deviation).to(self.model._like.device)

        def loss(x: Tensor) -> Tensor:
            squares = torch.where(mask, x, 1.0).square() + self.least_deviation**2
            raw = torch.where(mask, inverse_softplus(squares), x)
            return self._by_system.evaluate(raw[None]).sum()

        # The second derivative of a logarithm of a square overflows nearer to zero than this.
        floor = 1e-6 * self.deviation_unit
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
            trial[index], doubled[index] = 0, point[index] + self.deviation_unit
            at_zero, away = self.losses(np.stack([trial, doubled]))
            if at_zero <= loss + slack and away != at_zero:
                point, loss = trial, min(loss, at_zero)
        return point

    def _batches(self, raw: Array) -> list[Array]:
        return np.split(raw, range(self._most_at_once, len(raw), self._most_at_once))


@contextmanager
def _autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield
