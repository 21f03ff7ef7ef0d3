"""A model's free parameters as one flat vector."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchdns.kalman import KalmanFilter
from torchdns.layers import Constrained, SemidefiniteCovariance, StandardDeviations
from torchdns.layers.transforms import RAW_ZERO, softplus
from torchdns.numerics import Array

# As good as zero, yet with a logarithm.
_TINY = 1e-100


class Coordinates:
    """A *point* holds the raw parameters, except that a standard deviation stands for itself.

    A zero variance is then an ordinary point where the loss is smooth, rather than one at minus
    infinity: it is reached quickly, and curvature tells whether it is a peak or a trap.

    Args:
        model: Its parameters that are not frozen are the coordinates.
        deviation_unit: A change of a standard deviation that matters.
        raw: Whether a point is just the raw parameters.
        least_deviation: A floor, whose square is added to each such coordinate's.
    """

    def __init__(
        self, model: KalmanFilter, deviation_unit: float, raw: bool, least_deviation: float = 0.0
    ) -> None:
        self.model, self.deviation_unit = model, deviation_unit
        self.least_deviation = least_deviation
        self.free = {name: own for name, own in model.named_parameters() if own.requires_grad}
        self.sizes = [own.numel() for own in self.free.values()]
        self.size = sum(self.sizes)

        layers = {id(own.raw): own for own in model.modules() if isinstance(own, Constrained)}
        owners = [layers.get(id(own)) for own in self.free.values()]
        deviations = [] if raw else [own for own in owners if isinstance(own, StandardDeviations)]
        self.is_deviation = np.array([own in deviations for own in owners], bool).repeat(self.sizes)
        labels = [" ".join(names) for layer in deviations for names in product(*layer.labels)]
        self.deviation_labels = np.array(labels, dtype=str)
        is_root = np.array([isinstance(own, SemidefiniteCovariance) for own in owners], bool)
        self._units = np.where(self.is_deviation | is_root.repeat(self.sizes), deviation_unit, 1.0)

    def point(self) -> Array:
        """The point at which `self.model` stands."""
        parts = [raw.detach().cpu().flatten() for raw in self.free.values()]
        return self.to_points(torch.cat(parts) if parts else torch.empty(0, dtype=torch.float64))

    @torch.no_grad()
    def assign(self, point: Array, model: KalmanFilter | None = None) -> None:
        """Move `model`, or else `self.model`, to `point`."""
        raw = self.to_raw(point)[0]
        if not self.least_deviation:
            raw[self.is_deviation & (point == 0)] = RAW_ZERO
        targets = dict((model or self.model).named_parameters())
        for name, values in self.by_name(torch.from_numpy(raw)).items():
            targets[name].copy_(values)

    def scales(self, point: Array) -> Array:
        """For each coordinate, the size of a change that matters."""
        return np.maximum(np.abs(point), self._units)

    def to_points(self, raw: Tensor) -> Array:
        deviations = (softplus(raw) - self.least_deviation**2).clamp_min(0).sqrt()
        return np.where(self.is_deviation, deviations.numpy(), raw.numpy())

    def to_raw(self, points: Array) -> tuple[Array, Array]:
        """The raw parameters of points, and their derivatives."""
        raw, slopes = points.copy(), np.ones_like(points)
        std = points[..., self.is_deviation]
        std = np.where(np.abs(std) < _TINY, _TINY, std)
        variance = std**2 + self.least_deviation**2
        sigmoid = -np.expm1(-variance)
        raw[..., self.is_deviation] = variance + np.log(sigmoid)
        slopes[..., self.is_deviation] = 2 * std / sigmoid
        return raw, slopes

    def by_name(self, raw: Tensor) -> dict[str, Tensor]:
        """One row of raw parameters, in the shapes that the model has them."""
        parts = zip(self.free.items(), raw.split(self.sizes), strict=True)
        return {name: values.view(own.shape) for (name, own), values in parts}
