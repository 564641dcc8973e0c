"""Likelihoods, a file for each family."""

from .base import AbstractLikelihood
from .exponential_cov import ExponentialCov
from .gaussian import GaussianNoise

__all__ = ["AbstractLikelihood", "ExponentialCov", "GaussianNoise"]
