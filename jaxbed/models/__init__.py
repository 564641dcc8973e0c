"""Ready-made problems."""

from .elliptic import elliptic
from .field import RandomField
from .linear import linear, linear_eig
from .paper import darcy, deconvolution
from .pumping import pumping_test
from .transport import plume

__all__ = [
    "RandomField",
    "darcy",
    "deconvolution",
    "elliptic",
    "linear",
    "linear_eig",
    "plume",
    "pumping_test",
]
