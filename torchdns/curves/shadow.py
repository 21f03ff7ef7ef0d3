"""The shadow forward rate of arbitrage-free Nelson-Siegel, and averaging forwards into yields."""

import functools
import math
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdns import limits
from torchdns.curves.nelson_siegel import loadings_at
from torchdns.errors import require_within
from torchdns.numerics.memory import require_memory
from torchdns.pieces import piece

#: In months. It stands in for maturity 0, where the forward has no deviation to divide by.
INSTANT = 1e-18
# Forwards bend most at the short end, so a panel spans at most this much of the root of months.
_WIDEST = 2.0
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@piece(1, 0, 2)
def shadow_forwards(
    maturities: Tensor, decay: Tensor, diffusion_cov: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The shadow forward's intercept and loadings, and its standard deviation `ω`, in percent.

    With `k(s) = (1, exp(-λs), λs exp(-λs))` and its integral `b`, the forward is `k'x - b'Ωb / 2`,
    and `ω²` is the integral of `k'Ωk`. The arguments are those of `afns_adjustment`.
    """
    u, years = decay.unsqueeze(-1) * maturities, maturities / 12
    means, twice = loadings_at(torch.stack([u, 2 * u])).unbind()
    (one, slope, hump), (_, slope_2, hump_2) = means.unbind(-1), twice.unbind(-1)
    fading = slope - hump
    loadings = torch.stack([one, fading, u * fading], -1)
    squared = (hump_2 - loadings[..., 2] * fading) / 2
    products = torch.stack(
        [one, slope, hump, slope, slope_2, hump_2 / 2, hump, hump_2 / 2, squared]
    )
    variance = years * (products.movedim(0, -1) * diffusion_cov.flatten(-2).unsqueeze(-2)).sum(-1)
    convexity = (means @ diffusion_cov * means).sum(-1) * (years.square() / -200)
    return convexity, loadings, variance.sqrt()


@functools.lru_cache(maxsize=32)
def averaging_rule(
    maturities: tuple[float, ...], knots: tuple[float, ...]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Months, and weights `(maturities, months)` that average a function from 0 to each maturity.

    Gauss-Legendre panels end at the `knots`, which therefore cost nothing extra. Any other maturity
    ends in a panel of its own, so that its result does not depend on which others are asked for.
    """
    ends, edges = [max(months, INSTANT) for months in maturities], [0.0]
    require_within("a shadow-rate maturity, in years,", max([*ends, *knots]) / 12, limits.YEARS)
    shape = len(ends), len(ends) + len(knots), len(_POINTS)
    require_memory(f"a shadow-rate curve at {len(ends):,} maturities", shape, None, 4)
    for knot in sorted(months for months in knots if months > 0):
        first, last = math.sqrt(edges[-1]), math.sqrt(knot)
        parts = math.ceil((last - first) / _WIDEST)
        edges += [(first + (last - first) * part / parts) ** 2 for part in range(1, parts)] + [knot]
    while edges[-1] < max(ends):
        edges.append((math.sqrt(edges[-1]) + _WIDEST) ** 2)

    covers = [list(pairwise([edge for edge in edges if edge < end] + [end])) for end in ends]
    panels = sorted({panel for cover in covers for panel in cover})
    used = np.array([[panel in cover for panel in panels] for cover in map(set, covers)])
    low, high = np.array(panels).T[..., None]
    weights = (used[..., None] * (high - low) * _WEIGHTS).reshape(len(ends), -1)
    return (low + high + (high - low) * _POINTS).ravel() / 2, weights / 2 / np.array(ends)[:, None]
