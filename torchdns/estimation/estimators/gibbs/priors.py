"""The sampler's priors."""

import dataclasses
from typing import Any

import numpy as np

from torchdns.errors import InputError
from torchdns.models.factor_curve import DIEBOLD_LI_DECAY
from torchdns.numerics import Array
from torchdns.numerics.regressions import typical_move
from torchdns.numerics.tensors import as_tensor


@dataclasses.dataclass(frozen=True)
class GibbsPriors:
    """Independent priors. Each value is a number or has its parameter's shape.

    A default of None follows the data: `size` is the yields' root mean square, and `move` that of
    their changes. The values that a fit used are in `result.details["priors"]`.

    Attributes:
        mean_loc: `mean` is normal around this,
        mean_std: with this deviation; by default `2 * size`.
        transition_loc: The entries of `transition` are normal around this, held stable. A number
            is put on the diagonal.
        transition_std: Their deviation.
        shock_df: `shock_cov` is inverse Wishart with these degrees of freedom. Diagonal shocks
            have the inverse-gamma law of its diagonal.
        shock_scale: Its scale matrix, or that matrix's diagonal; by default `(move / 4)²`.
        noise_shape: Each noise variance is inverse gamma with this shape,
        noise_scale: and this scale; by default `(move / 30)²`.
        decay_median: `decay` is log-normal with this median,
        log_decay_std: and this deviation of its logarithm.
    """

    mean_loc: Any = 0.0
    mean_std: Any = None
    transition_loc: Any = 0.5
    transition_std: Any = 1.0
    shock_df: Any = 4.0
    shock_scale: Any = None
    noise_shape: Any = 0.5
    noise_scale: Any = None
    decay_median: Any = DIEBOLD_LI_DECAY
    log_decay_std: Any = 1.0

    def resolved(self, yields: Array) -> "GibbsPriors":
        """The same priors as checked arrays of full shape."""
        move, series = typical_move(yields), yields.shape[-1]
        defaults = {
            "mean_std": 2 * np.sqrt(np.nanmean(yields**2)),
            "shock_scale": (move / 4) ** 2,
            "noise_scale": (move / 30) ** 2,
        }
        shapes: dict[str, tuple[int, ...]] = {
            "mean": (3,),
            "transition": (3, 3),
            "noise": (series,),
        }
        values = {}
        for name, given in vars(self).items():
            value = as_tensor(defaults.get(name) if given is None else given, name).numpy(
                force=True
            )
            shape = (3, 3) if name == "shock_scale" else shapes.get(name.split("_")[0], ())
            diagonal = name in ("transition_loc", "shock_scale") and value.ndim < 2
            if value.shape not in ((), shape[: 1 if diagonal else None]):
                raise InputError(f"the prior's {name} must be a number or have shape {shape}")
            positive = (
                np.linalg.eigvalsh(value) if name == "shock_scale" and not diagonal else value
            )
            lowest = -np.inf if name.endswith("_loc") else 2 if name == "shock_df" else 0
            if not (np.isfinite(value).all() and (positive > lowest).all()):
                raise InputError(
                    f"the prior's {name} must be finite and above {lowest:g}, got {given!r}"
                )
            values[name] = value * np.eye(3) if diagonal else np.broadcast_to(value, shape)
        return GibbsPriors(**values)
