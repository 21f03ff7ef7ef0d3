"""A model's parameters as a flat list of named numbers, in natural units."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdns.kalman import KalmanFilter
from torchdns.layers import Constrained
from torchdns.numerics import Array


class Block(NamedTuple):
    """One parameter's estimated entries."""

    name: str
    labels: list[str]
    mask: Tensor
    owner: Constrained | Tensor

    @property
    def frozen(self) -> bool:
        return (
            self.owner.frozen
            if isinstance(self.owner, Constrained)
            else not self.owner.requires_grad
        )

    @property
    def value(self) -> Tensor:
        return self.owner.value if isinstance(self.owner, Constrained) else self.owner

    @torch.no_grad()
    def values(self) -> Array:
        return self.value.cpu().double()[..., self.mask].numpy(force=True)


def blocks(model: KalmanFilter) -> Iterator[Block]:
    """The constrained layers, the noise last, and the model's own plain parameters."""
    layers = [
        (name, layer) for name, layer in model.named_modules() if isinstance(layer, Constrained)
    ]
    for path, layer in sorted(layers, key=lambda item: "noise" in item[0]):
        name, mask = path.removeprefix("constrained."), layer.entries()
        yield Block(name, _labels(name, mask, layer.labels), mask, layer)
    for name, parameter in model.named_parameters(recurse=False):
        mask = torch.ones(parameter.shape, dtype=torch.bool)
        axes = [[str(index) for index in range(size)] for size in parameter.shape]
        yield Block(name, _labels(name, mask, axes), mask, parameter)


def natural_values(parts: list[Block]) -> Array:
    return np.concatenate([np.empty(0), *(block.values() for block in parts)])


def free_count(model: KalmanFilter, networks: bool = True) -> int:
    """The number of parameters that are not frozen, with or without the weights of submodules."""
    if networks:
        return sum(raw.numel() for raw in model.parameters() if raw.requires_grad)
    return sum(len(block.labels) for block in blocks(model) if not block.frozen)


@contextmanager
def networks_held(model: KalmanFilter) -> Iterator[None]:
    """Freeze, for a while, the weights that are in no block."""
    own = {id(getattr(block.owner, "raw", block.owner)) for block in blocks(model)}
    weights = [raw for raw in model.parameters() if raw.requires_grad and id(raw) not in own]
    for raw in weights:
        raw.requires_grad_(False)
    try:
        yield
    finally:
        for raw in weights:
            raw.requires_grad_(True)


def _labels(name: str, mask: Tensor, axes: list[list[str]]) -> list[str]:
    return [
        f"{name}[{', '.join(axis[i] for axis, i in zip(axes, index, strict=True))}]"
        if index
        else name
        for index in mask.nonzero().tolist()
    ]
