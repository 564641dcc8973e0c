"""Where the ways get their runs: one design of a model, or a sample that cannot grow."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from scipy.special import softmax

from .._base.arrays import Host
from .._entropy.mixture import Mixture, build_mixture
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import FieldModel
from .._runtime.model import Model
from .interval import unseen_event
from .pilot import LinearFit
from .probes import Probes
from .rounding import rounding_error

# The nodes of a first look: 64 in each replicate.
FIRST_NODES = 512


class Sample(NamedTuple):
    """Outputs at draws from the prior, as a mixture."""

    mixture: Mixture
    groups: Int[np.ndarray, " nodes"]
    # What rounding may add to the EIG or hide of it, and what events that no node met may add.
    rounding: float
    unseen: float = 0.0
    # The Sobol coordinates that the nodes took.
    dim: int = 0


class Source(Protocol):
    """What the mixture needs."""

    @property
    def devices(self) -> Mesh | None: ...

    @property
    def seed(self) -> int: ...

    def sample(self, count: int) -> Sample:
        """The first `count` nodes, which are run if they have not been."""

    def control(self, count: int) -> Float[np.ndarray, " count"] | None:
        """A function of the first nodes that has mean zero and follows their gains."""


@dataclasses.dataclass(frozen=True)
class FixedSample:
    """A table of runs, or the particles of a posterior."""

    whole: Sample
    seed: int
    devices: Mesh | None

    def sample(self, count: int) -> Sample:
        return self.whole

    def control(self, count: int) -> None:
        return None


class CommonNodes:
    """The runs at nodes that all designs of a comparison share. Nothing is run twice.

    A `FieldModel`'s solves serve every design at once.
    """

    def __init__(
        self, model: Model, designs: Sequence[Any], rng: np.random.Generator, rotation: Host | None
    ) -> None:
        self.model, self.designs, self.rotation = model, designs, rotation
        self._stream = Stream(model.prior.dim, rng)
        self.w, self.log_weights = np.zeros((0, model.prior.dim)), np.zeros(0)
        self._outputs: dict[int, Host] = {}

    def count(self, design: int) -> int:
        return len(self._outputs.get(design, ()))

    def outputs(self, design: int, count: int) -> Float[np.ndarray, "count outputs"]:
        if count > len(self.w):
            new = self._stream.take(count - len(self.w))
            new = new if self.rotation is None else new @ self.rotation
            self.w = np.concatenate([self.w, new])
            self.log_weights = np.concatenate([self.log_weights, self.model.log_weights(new)])
        if (done := self.count(design)) < count:
            served = [design]
            if isinstance(self.model.forward, FieldModel):
                served = [k for k in range(len(self.designs)) if self.count(k) == done]
            found = self.model.outputs(self.w[done:count], [self.designs[k] for k in served])
            for k, new in zip(served, found, strict=True):
                self._outputs[k] = np.concatenate([self._outputs[k], new]) if done else new
        return self._outputs[design][:count]


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One design of a model, with its likelihood and what the pilot runs and probes showed."""

    nodes: CommonNodes
    index: int
    likelihood: AbstractLikelihood
    # The latents that the gain is about; None for all.
    target: list[int] | None
    # The same for every design, so that the simulated noise cancels from their differences.
    seed: int
    fit: LinearFit | None
    probes: Probes | None
    probed: Float[np.ndarray, "probes outputs"] | None

    @property
    def model(self) -> Model:
        return self.nodes.model

    @property
    def design(self) -> Any:
        return self.nodes.designs[self.index]

    @property
    def devices(self) -> Mesh | None:
        return self.model.devices

    def outputs(self, count: int) -> Float[np.ndarray, "count outputs"]:
        return self.nodes.outputs(self.index, count)

    @property
    def size(self) -> int:
        """The count of outputs."""
        return self.outputs(1).shape[1]

    def run_at_draws(self, w: Host, with_jacobians: bool) -> tuple[Host, Host | None]:
        """The outputs at further draws from the prior, and their derivatives if wanted."""
        if not with_jacobians:
            return self.model.outputs(w, [self.design])[0], None
        outputs, jacobians = self.model.jacobians(w, self.design, self.size)
        # Either the model fails there, which is an error, or only its derivative does.
        if (failed := ~np.isfinite(outputs).all(axis=1)).any():
            outputs[failed] = self.model.outputs(w[failed], [self.design])[0]
        return outputs, jacobians

    def mixture(self, count: int) -> Mixture:
        outputs = self.outputs(count)
        return build_mixture(outputs, self.likelihood, softmax(self.nodes.log_weights[:count]))

    @functools.cached_property
    def rounding(self) -> float:
        """What the precision of the outputs may add to the EIG, judged at the first nodes."""
        count = min(self.nodes.count(self.index), FIRST_NODES)
        return rounding_error(self.outputs(count), self.mixture(count), self.model.eps)

    def sample(self, count: int) -> Sample:
        mixture, unseen = self.mixture(count), 0.0
        if self.probes is not None and self.probed is not None:
            unseen = self.probes.unseen_gain(self.probed, mixture)
        # A few nodes without probes say little of what they did not meet. Nor can probes find a
        # value of a discrete prior that is too rare for every replicate to be sure of it.
        is_blind = self.probes is None and count < FIRST_NODES
        if is_blind or self.model.prior._least_atom * count < REPLICATES:
            unseen = unseen_event(count)
        rounding = rounding_error(self.outputs(count), mixture, self.model.eps)
        return Sample(mixture, groups_of(count), rounding, unseen, self.model.prior.dim)

    def control(self, count: int) -> Float[np.ndarray, " count"] | None:
        return None if self.fit is None else self.fit.control(self.nodes.w[:count])
