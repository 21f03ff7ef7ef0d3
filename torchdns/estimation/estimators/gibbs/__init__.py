"""A Gibbs sampler for Dynamic Nelson-Siegel."""

from torchdns.estimation.estimators.gibbs.estimator import gibbs
from torchdns.estimation.estimators.gibbs.priors import GibbsPriors

__all__ = ["GibbsPriors", "gibbs"]
