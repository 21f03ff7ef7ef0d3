"""Seeded normal draws."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import require_count
from torchdns.numerics.tensors import values_are_readable

#: A number, a generator to draw from, or None for torch's global generator.
Seed = int | torch.Generator | None


def as_generator(seed: Seed, like: Tensor) -> torch.Generator | None:
    """One on the device of `like`; or None, for torch's global one."""
    if isinstance(seed, torch.Generator) and seed.device.type != like.device.type:
        # Torch draws only on a generator's own device, so this one seeds another.
        seed = int(torch.randint(2**62, (), generator=seed, device=seed.device))
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    require_count("seed", seed, minimum=0, maximum=math.inf)
    return torch.Generator(like.device).manual_seed(int(seed) % 2**64)


class Normals:
    """A stream of standard normal tensors with the dtype and device of `like`."""

    def __init__(self, seed: Seed, like: Tensor) -> None:
        self._like, self.generator = like, as_generator(seed, like)
        # On the CPU, inverting NumPy's uniforms is several times faster than torch's own normals.
        self._numpy = None
        if values_are_readable(like):
            entropy = torch.randint(2**62, (2,), generator=self.generator).tolist()
            self._numpy = np.random.Generator(np.random.SFC64(entropy))

    def draw(self, *shape: int) -> Tensor:
        like = self._like
        if self._numpy is None:
            return torch.randn(
                shape, generator=self.generator, dtype=like.dtype, device=like.device
            )
        # Half a step keeps the uniforms symmetric and strictly inside (-1, 1).
        uniforms = torch.from_numpy(self._numpy.random(shape)).mul_(2).sub_(1 - 2.0**-53)
        return uniforms.erfinv_().mul_(math.sqrt(2)).to(like.dtype)
