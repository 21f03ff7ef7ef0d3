"""Float64 for the float32 problems that need it. The kernel has it anyway.

The first date takes a variance as wide as the start's down to the noise's. After a diffuse start
float32 keeps no digit of the difference, which may then even be negative.
"""

import torch
from torch import Tensor

from torchdns.kalman.system import StateSpace
from torchdns.numerics.tensors import values_are_readable

# The most rounding that is put up with, as a share of the smallest noise's variance.
_MOST_ROUNDING = 1e-3


def needs_float64(system: StateSpace, observations: Tensor) -> bool:
    """Whether rounding the start would swamp the noise. A GPU or a trace is not asked."""
    if observations.dtype != torch.float32 or not values_are_readable(observations):
        return False
    noise = system.over_time("noise_var")
    if system.noise_cov is not None:
        noise = noise + system.over_time("noise_cov").diagonal(dim1=-2, dim2=-1)
    rounding = torch.finfo(torch.float32).eps * system.initial_cov.amax()
    return bool(rounding > _MOST_ROUNDING * noise.amin())


def in_float64(system: StateSpace) -> StateSpace:
    return system.replace(**{name: field.double() for name, field in system.tensors().items()})
