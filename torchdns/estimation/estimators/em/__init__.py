"""Expectation-maximisation for Dynamic Nelson-Siegel."""

from torchdns.estimation.estimators.em.estimator import expectation_maximization

__all__ = ["expectation_maximization"]
