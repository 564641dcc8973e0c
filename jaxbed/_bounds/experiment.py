"""Where the ways get their runs: one design of a model, or a sample that cannot grow."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from scipy.special import softmax

from .._base.arrays import Host
from .._entropy.mixture import Mixture, in_its_coordinates, stand_in
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._problem.priors import Posterior
from .._problem.problem import FieldModel
from .._runtime.model import Model
from .general import Components, outcomes_of
from .interval import unseen_event
from .pilot import LinearFit
from .posterior_sums import Nodes
from .probes import Probes
from .rounding import rounding_error
from .split import Split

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
    # If the nodes are not scored as a Gaussian mixture, that one only has their shape.
    components: Components | None = None
    # If the outputs end in forecasts, and what is wanted is their gain after the measurements.
    split: Split | None = None

    def reading(self, split: Split, outputs: Host) -> "Sample":
        return self._replace(components=Components(outputs, split.likelihood), split=split)

    @property
    def pair_work(self) -> float:
        """Of one datum at one node. A Gaussian datum is an antithetic pair, and takes two."""
        if self.components is None:
            return 2.0
        if self.split is not None:
            return (
                self.split.likelihood._pair_work(self.split.size) + 3 + len(self.split.resolution)
            )
        return self.components.likelihood._pair_work(self.components.outputs.shape[1])

    @staticmethod
    def of(
        outputs: Host,
        likelihood: AbstractLikelihood,
        weights: Host,
        groups: Host,
        eps: float,
        is_posterior: bool = False,
    ) -> "Sample":
        """A posterior is scored round after round, so one output of it is summed in NumPy."""
        mixture, components = (
            stand_in(outputs, likelihood, weights),
            Components(outputs, likelihood._plain()),
        )
        is_gaussian = isinstance(likelihood, GaussianNoise)
        is_general = not is_gaussian or (is_posterior and outcomes_of(components) is not None)
        rounding = rounding_error(in_its_coordinates(outputs, likelihood), mixture, eps)
        return Sample(mixture, groups, rounding, components=components if is_general else None)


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

    def naming_rows(self) -> AbstractContextManager[None]:
        """Adds to an error about the outputs at a node what the user knows that node by."""


@dataclasses.dataclass(frozen=True)
class FixedSample:
    """A table of runs, or the particles of a posterior."""

    whole: Sample
    seed: int
    devices: Mesh | None
    naming_rows: Callable[[], AbstractContextManager[None]] = contextlib.nullcontext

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

    def of(self, model: Model) -> "CommonNodes":
        """The same nodes for another model of these latents."""
        other = copy.copy(self)
        other.model, other.log_weights, other._outputs = model, model.log_weights(self.w), {}
        other._stream = copy.deepcopy(self._stream)
        return other

    def turned(self, w: Host) -> Host:
        return w if self.rotation is None else w @ self.rotation

    def count(self, design: int) -> int:
        return len(self._outputs.get(design, ()))

    def outputs(self, design: int, count: int) -> Float[np.ndarray, "count outputs"]:
        if count > len(self.w):
            new = self.turned(self._stream.take(count - len(self.w)))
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
    # Where the outputs end in forecasts. If it reads both parts, the experiments that read each
    # alone; its gain is then that of both less that of the `measurements`.
    split: Split | None = None
    measurements: "Experiment | None" = None
    forecasts: "Experiment | None" = None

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

    def weights(self, count: int) -> Float[np.ndarray, " count"]:
        return softmax(self.nodes.log_weights[:count])

    @property
    def size(self) -> int:
        """The count of outputs."""
        return self.outputs(1).shape[1]

    @property
    def jacobian_runs(self) -> int:
        """Foretold, since to know would take a trace. 0 without derivatives."""
        has_slopes = self.model.may_have_derivatives and self.likelihood._has_information
        return 1 + min(self.model.prior.dim, self.size) if has_slopes else 0

    def measured(self, count: int) -> tuple[Nodes, Float[np.ndarray, "count forecasts"]]:
        assert self.split is not None
        outputs, forecasts = np.split(self.outputs(count), [self.split.size], axis=1)
        with self.naming_rows():
            self.split.likelihood._check(outputs)
        return Nodes(
            self.split.likelihood, outputs, self.weights(count), groups_of(count)
        ), forecasts

    def run_at_draws(self, w: Host, with_jacobians: bool) -> tuple[Host, Host | None]:
        """The outputs at further draws from the prior, and their derivatives if wanted."""
        if not with_jacobians:
            outputs, jacobians = self.model.outputs(w, [self.design])[0], None
        else:
            outputs, jacobians = self.model.jacobians(w, self.design, self.size)
            # Either the model fails there, which is an error, or only its derivative does.
            if (failed := ~np.isfinite(outputs).all(axis=1)).any():
                outputs[failed] = self.model.outputs(w[failed], [self.design])[0]
        with self.model.naming(w):
            self.likelihood._check(outputs)
        return outputs, jacobians

    def naming_rows(self) -> AbstractContextManager[None]:
        return self.model.naming(self.nodes.w)

    def plain_sample(self, count: int) -> Sample:
        """Without the allowance for what the nodes did not meet."""
        outputs, weights = self.outputs(count), self.weights(count)
        is_posterior = isinstance(self.model.prior, Posterior)
        with self.naming_rows():
            return Sample.of(
                outputs, self.likelihood, weights, groups_of(count), self.model.eps, is_posterior
            )

    @functools.cached_property
    def rounding(self) -> float:
        """What the precision of the outputs may add to the EIG, judged at the first nodes."""
        return self.plain_sample(min(self.nodes.count(self.index), FIRST_NODES)).rounding

    def sample(self, count: int) -> Sample:
        sample, unseen = self.plain_sample(count), 0.0
        if self.probes is not None and self.probed is not None:
            # Where every probe raised, a simulator's outputs are a single column of NaN.
            probed = np.broadcast_to(self.probed, (len(self.probed), self.size))
            with np.errstate(all="ignore"):
                places = in_its_coordinates(probed, self.likelihood)
            unseen = self.probes.unseen_gain(places, sample.mixture)
        # A few nodes without probes say little of what they did not meet. Nor can probes find a
        # value of a discrete prior that is too rare for every replicate to be sure of it.
        is_blind = self.probes is None and count < FIRST_NODES
        if is_blind or self.model.prior._least_atom * count < REPLICATES:
            unseen = unseen_event(count)
        if self.split is not None:
            sample = sample.reading(self.split, self.outputs(count))
        return sample._replace(unseen=unseen, dim=self.model.prior.dim)

    def control(self, count: int) -> Float[np.ndarray, " count"] | None:
        return None if self.fit is None else self.fit.control(self.nodes.w[:count])
