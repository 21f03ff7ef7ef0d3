"""The paths that a value at risk is read from."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchdns import limits
from torchdns.errors import InputError, require_count, require_within
from torchdns.numerics import Array
from torchdns.numerics.memory import require_memory

# Paths are drawn this many cells at a time, since only their last date is kept.
_CELLS_AT_ONCE = 5_000_000
# The default number of paths: these dates in all, within these bounds.
_DATES_DRAWN, _PATHS = 1_200_000, (10_000, 100_000)
_LEAST_IN_THE_TAIL = 10
# Turning quotes into zero yields, and valuing on those, takes this many arrays of their size.
_COPIES_OF_ENDS = 6


def least_losses(level: float) -> int:
    """The worst of `n` losses is passed once in `n + 1` times, so a level needs this many."""
    return math.ceil(level / (1 - level) - 1e-6)


def loss_limit(losses: Array, level: float) -> float:
    """The quantile that a further loss passes with probability `1 - level`; NaN for too few.

    NumPy's usual one is passed more often: by a fifth, for the 99% quantile of 500.
    """
    if len(losses) < least_losses(level):
        return math.nan
    return float(np.quantile(losses, level, method="weibull"))


def path_count(paths: int | None, horizon: int, level: float) -> int:
    if not (isinstance(level, float) and 0.5 <= level < 1):
        raise InputError(f"level must lie between 0.5 and 1, such as 0.99; got {level!r}")
    require_within("level", level, limits.RISK_LEVEL)
    require_within("the horizon of risk, in dates,", horizon, limits.RISK_HORIZON)
    least = math.ceil(_LEAST_IN_THE_TAIL / (1 - level) - 1e-6)
    if paths is None:
        paths = max(int(np.clip(_DATES_DRAWN // horizon, *_PATHS)), 5 * least)
    require_count(f"paths, at level={level:g},", paths, minimum=least, maximum=limits.PATHS)
    require_within(
        f"the number of dates to draw, for {paths:,} paths at level={level:g},",
        int(paths) * horizon,
        limits.RISK_DATES_DRAWN,
    )
    return paths


def require_curves(paths: int, maturities: int) -> None:
    require_memory(f"the curves of {paths:,} paths", (paths, maturities), None, _COPIES_OF_ENDS)


def path_ends(draw: Callable[[int], Tensor], paths: int, horizon: int, maturities: int) -> Array:
    """`draw` gives so many whole paths. Their last dates are joined."""
    require_curves(paths, maturities)
    step = max(1, _CELLS_AT_ONCE // (horizon * maturities))
    counts = [min(step, paths - done) for done in range(0, paths, step)]
    return np.concatenate(
        [draw(count)[:, -1, :maturities].double().numpy(force=True).copy() for count in counts]
    )
