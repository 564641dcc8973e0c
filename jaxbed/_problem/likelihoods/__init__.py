"""Likelihoods, a file for each family."""

from .base import AbstractLikelihood, BadOutputs
from .censored import Censored
from .censored_series import CensoredSeries
from .custom import Likelihood
from .exponential_cov import ExponentialCov
from .gaussian import GaussianNoise, only_gaussian
from .rates import Multinomial, Poisson
from .student import StudentNoise
from .trials import Bernoulli, Binomial

__all__ = [
    "AbstractLikelihood",
    "BadOutputs",
    "Bernoulli",
    "Binomial",
    "Censored",
    "CensoredSeries",
    "ExponentialCov",
    "GaussianNoise",
    "Likelihood",
    "Multinomial",
    "Poisson",
    "StudentNoise",
    "only_gaussian",
]
