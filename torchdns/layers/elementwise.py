"""Layers that constrain numbers one by one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.constrained import Constrained
from torchdns.layers.transforms import bounded, inverse_bounded, inverse_softplus, require, softplus
from torchdns.numerics.linalg import root_of
from torchdns.numerics.tensors import as_tensor
from torchdns.pieces import piece

Labels = Sequence[Sequence[str]] | None


class Unconstrained(Constrained):
    """Any finite numbers. The shape is that of the first `value`."""

    def __init__(
        self, value: Any, *, batch_shape: Sequence[int] = (), labels: Labels = None
    ) -> None:
        first = as_tensor(value, "value")
        super().__init__(first.shape, batch_shape=batch_shape, labels=labels)
        self.value = first

    def transform(self, raw: Tensor) -> Tensor:
        # A copy, so that a value read before training is not changed by it.
        return raw.clone()

    def inverse(self, value: Tensor) -> Tensor:
        return value


class Positive(Unconstrained):
    """Numbers above zero: `exp(raw)`."""

    def transform(self, raw: Tensor) -> Tensor:
        return raw.exp()

    def inverse(self, value: Tensor) -> Tensor:
        require(value > 0, value, "it must be positive")
        return value.log()


class StandardDeviations(Unconstrained):
    """Standard deviations whose variances are `softplus(raw)`. Exactly zero can be assigned."""

    def variances(self) -> Tensor:
        """The squares of the value. Build systems from these: they are smooth at zero."""
        return self().square() if self._is_intercepted() else softplus(self.raw)

    def transform(self, raw: Tensor) -> Tensor:
        return root_of(softplus(raw))

    def inverse(self, value: Tensor) -> Tensor:
        require(value >= 0, value, "a standard deviation cannot be negative")
        return inverse_softplus(value.square())


class Roots(Unconstrained):
    """Autoregressive roots: a sigmoid scaled to `(low, 1)`, with `low` -1 or 0."""

    def __init__(
        self,
        value: Any,
        low: float = -1.0,
        *,
        batch_shape: Sequence[int] = (),
        labels: Labels = None,
    ) -> None:
        self.low = checked_lowest_root(low)
        super().__init__(value, batch_shape=batch_shape, labels=labels)

    def transform(self, raw: Tensor) -> Tensor:
        return bounded(raw, self.low)

    def inverse(self, value: Tensor) -> Tensor:
        return inverse_bounded(value, self.low)


class SeparatedDecays(Unconstrained):
    """Two positive decays, kept more than a factor `ratio` apart and in their first order."""

    def __init__(
        self, value: Any, ratio: float, *, batch_shape: Sequence[int] = (), labels: Labels = None
    ) -> None:
        first, second = as_tensor(value, "value").tolist()
        self.gap, self.side = math.log(ratio), 1.0 if second > first else -1.0
        super().__init__(value, batch_shape=batch_shape, labels=labels)

    def transform(self, raw: Tensor) -> Tensor:
        return _separated(raw, side=self.side, gap=self.gap)

    def inverse(self, value: Tensor) -> Tensor:
        require(value > 0, value, "decays must be positive")
        first, second = value.log().unbind(-1)
        distance = self.side * (second - first) - self.gap
        if not (distance > 0).all():
            larger = "second" if self.side > 0 else "first"
            raise InputError(
                f"the {larger} decay must be over {math.exp(self.gap):g} times the other, or the "
                f"two curvature loadings lose rank; got {value.tolist()}"
            )
        return torch.stack([first, inverse_softplus(distance)], -1)


@piece(1)
def _separated(raw: Tensor, *, side: float, gap: float) -> Tensor:
    first, distance = raw.unbind(-1)
    return torch.stack([first, first + side * (gap + softplus(distance))], -1).exp()


def checked_lowest_root(low: float) -> float:
    if not -1 <= low <= 0:
        raise InputError(f"the lowest root must lie between -1 and 0, got {low!r}")
    return float(low)
