"""Loadings and closed forms of yield curves. Maturities are in months, yields in percent."""

from torchdns.curves.affine import afns_adjustment, vasicek_curve
from torchdns.curves.nelson_siegel import (
    decay_for_hump,
    nelson_siegel_loadings,
    svensson_loadings,
)
from torchdns.curves.smith_wilson import SmithWilson, smith_wilson
from torchdns.curves.zero_curve import ZeroCurve

__all__ = [
    "SmithWilson",
    "ZeroCurve",
    "afns_adjustment",
    "decay_for_hump",
    "nelson_siegel_loadings",
    "smith_wilson",
    "svensson_loadings",
    "vasicek_curve",
]
