"""Expectation-maximisation for Dynamic Nelson-Siegel."""

from torchdns.estimation.em.estimator import expectation_maximization

__all__ = ["expectation_maximization"]
