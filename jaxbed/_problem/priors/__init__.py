"""Priors, a file for each family."""

from .base import Prior, isolate
from .dirichlet import Dirichlet
from .distribution import Distribution
from .fitted import Fitted
from .gaussian import LogNormal, Normal
from .independent import Independent
from .posterior import Posterior
from .samples import Samples
from .transformed import Transformed
from .uniform import Uniform

__all__ = [
    "Dirichlet",
    "Distribution",
    "Fitted",
    "Independent",
    "LogNormal",
    "Normal",
    "Posterior",
    "Prior",
    "Samples",
    "Transformed",
    "Uniform",
    "isolate",
]
