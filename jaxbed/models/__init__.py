"""Ready-made problems."""

from .elliptic import elliptic
from .field import RandomField
from .linear import linear_eig
from .paper import darcy, deconvolution

__all__ = ["RandomField", "darcy", "deconvolution", "elliptic", "linear_eig"]
