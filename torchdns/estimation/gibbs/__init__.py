"""A Gibbs sampler for Dynamic Nelson-Siegel."""

from torchdns.estimation.gibbs.estimator import gibbs
from torchdns.estimation.gibbs.priors import GibbsPriors
from torchdns.estimation.gibbs.result import GibbsResult

__all__ = ["GibbsPriors", "GibbsResult", "gibbs"]
