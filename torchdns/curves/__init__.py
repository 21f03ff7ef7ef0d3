"""Loadings and closed forms of yield curves. Maturities are in months, yields in percent."""

from torchdns.curves.affine import afns_adjustment, vasicek_curve
from torchdns.curves.nelson_siegel import (
    decay_for_hump,
    nelson_siegel_loadings,
    svensson_loadings,
)

__all__ = [
    "afns_adjustment",
    "decay_for_hump",
    "nelson_siegel_loadings",
    "svensson_loadings",
    "vasicek_curve",
]
