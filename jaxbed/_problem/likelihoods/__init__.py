"""Likelihoods, a file for each family."""

from .base import AbstractLikelihood, BadOutputs
from .censored import Censored
from .counts import Bernoulli, Binomial, Multinomial, Poisson
from .custom import Likelihood
from .exponential_cov import ExponentialCov
from .gaussian import GaussianNoise, only_gaussian
from .student import StudentNoise

__all__ = [
    "AbstractLikelihood",
    "BadOutputs",
    "Bernoulli",
    "Binomial",
    "Censored",
    "ExponentialCov",
    "GaussianNoise",
    "Likelihood",
    "Multinomial",
    "Poisson",
    "StudentNoise",
    "only_gaussian",
]
