"""The runs at weighted nodes, as the mixture takes them, and where it gets them."""

import contextlib
import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._base.arrays import Host
from .._entropy.mixture import Mixture, gaussian_mixture, in_its_coordinates
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .rounding import rounding_error


class Sample(NamedTuple):
    likelihood: AbstractLikelihood
    outputs: Float[np.ndarray, "nodes outputs"]
    # For Gaussian noise the nodes' mixture, and for other data a Gaussian one that has its shape.
    mixture: Mixture
    # The independent replicate of each node.
    groups: Int[np.ndarray, " nodes"]
    # What rounding may add to the EIG or hide of it, and what events that no node met may add.
    rounding: float
    unseen: float = 0.0
    # The share of any answer by which it may be off for uneven weights, or for rounded points.
    doubt: float = 0.0
    forecasts: Float[np.ndarray, "nodes forecasts"] | None = None
    # Where nodes share the values of some latents: twice the number of each node's value, plus
    # that of the independent half of its nodes that it is in.
    halves: Int[np.ndarray, " nodes"] | None = None
    # Whether the nodes are all that the prior consists of, and so have no error.
    is_exact: bool = False
    # The Sobol coordinates that they took, and a function of them that has mean zero and follows
    # their gains.
    dim: int = 0
    control: Float[np.ndarray, " nodes"] | None = None

    @staticmethod
    def of(
        outputs: Host,
        likelihood: AbstractLikelihood,
        weights: Host,
        groups: Host,
        eps: float,
        **others: Any,
    ) -> "Sample":
        """`eps` is the precision of the outputs."""
        mixture = gaussian_mixture(outputs, likelihood, weights)
        rounding = rounding_error(in_its_coordinates(outputs, likelihood), mixture, eps)
        return Sample(likelihood._plain(), outputs, mixture, groups, rounding, **others)

    @property
    def weights(self) -> Float[np.ndarray, " nodes"]:
        return self.mixture.weights

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.likelihood, GaussianNoise)

    @property
    def copies(self) -> int:
        """The nodes that share each value."""
        return 1 if self.halves is None else 2 * len(self.halves) // int(self.halves.max() + 1)


class Source(Protocol):
    @property
    def devices(self) -> Mesh | None: ...

    @property
    def seed(self) -> int: ...

    def sample(self, count: int, copies: int = 1) -> Sample:
        """The first `count` nodes, which are run if they have not been.

        New nodes that share values go to the old values until each has so many `copies`.
        """

    def naming_rows(self) -> AbstractContextManager[None]:
        """Adds to an error about the outputs at a node what the user knows that node by."""


@dataclasses.dataclass(frozen=True)
class FixedSample:
    """A table of runs, or all points of a prior."""

    whole: Sample
    seed: int
    devices: Mesh | None
    naming_rows: Callable[[], AbstractContextManager[None]] = contextlib.nullcontext

    def sample(self, count: int, copies: int = 1) -> Sample:
        return self.whole
