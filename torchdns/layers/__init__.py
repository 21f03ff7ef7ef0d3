"""Constrained parameters. Each is read and assigned through `value`, and can be frozen."""

from torchdns.kalman.constrained import Constrained
from torchdns.layers.covariance import (
    CholeskyCovariance,
    Covariance,
    DiagonalCovariance,
    SemidefiniteCovariance,
)
from torchdns.layers.elementwise import (
    Positive,
    Roots,
    SeparatedDecays,
    StandardDeviations,
    Unconstrained,
)
from torchdns.layers.mean_reversion import DiagonalMeanReversion, StableMeanReversion
from torchdns.layers.transition import DiagonalTransition, StableTransition, Transition

__all__ = [
    "CholeskyCovariance",
    "Constrained",
    "Covariance",
    "DiagonalCovariance",
    "DiagonalMeanReversion",
    "DiagonalTransition",
    "Positive",
    "Roots",
    "SemidefiniteCovariance",
    "SeparatedDecays",
    "StableMeanReversion",
    "StableTransition",
    "StandardDeviations",
    "Transition",
    "Unconstrained",
]
