"""One design of a model: where the ways get their runs."""

import dataclasses
import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.special import softmax

from .._base.arrays import Host, effective_size
from .._entropy.mixture import Mixture, build_mixture, in_its_coordinates
from .._nodes.stream import REPLICATES
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._runtime.model import Model
from .allowances import RULE_OF_THREE, unseen_event
from .nodes import FIRST_NODES, CommonNodes
from .pilot import Pilot, Rotation
from .probes import Probes
from .rounding import rounding_error
from .sample import Sample

# A node with less than this share of the mean weight changes no answer by the least tolerance.
_NEGLIGIBLE = 1e-10


def without_failures(
    model: Model, design: Any, w: Host, log_weights: Host, outputs: Host
) -> tuple[Host, Host, float]:
    """For each node the row that stands for it, its log weight, and the mass where runs failed.

    Weighted nodes reach far into the prior's tails, where a model may fail. That is an error only
    if as many ordinary draws would have met it.
    """
    weights, is_failed = softmax(log_weights), ~np.isfinite(outputs).all(axis=1)
    if not np.isfinite(weights).all():
        raise ValueError(
            "The earlier data are impossible at every node. Check that their model is the one "
            "that condition was given."
        )
    if (mass := float(weights @ is_failed)) * len(w) > 1:
        model.source.outputs(w[np.argmax(weights * is_failed), None], [design])
    is_dropped = is_failed | (weights * len(w) < _NEGLIGIBLE)
    rows = np.where(is_dropped, np.argmax(weights * ~is_failed), np.arange(len(w)))
    return rows, np.where(is_dropped, -np.inf, log_weights), mass


@dataclasses.dataclass(frozen=True)
class Experiment:
    """With what the pilot runs and the probes showed. The outputs end in any forecasts."""

    nodes: CommonNodes
    index: int
    # Of the measurements.
    likelihood: AbstractLikelihood
    # That with which the forecasts are read, if they are.
    resolution: Float[np.ndarray, " forecasts"] | None
    # The same for every design, so that the simulated noise cancels from their differences.
    seed: int
    pilot: Pilot | None
    # From Sobol coordinates to latents, so that the first get the pilot's leading directions.
    rotation: Rotation | None
    probes: Probes | None
    probed: Float[np.ndarray, "probes columns"] | None

    @property
    def model(self) -> Model:
        return self.nodes.model

    @property
    def design(self) -> Any:
        return self.nodes.designs[self.index]

    @property
    def devices(self) -> Mesh | None:
        return self.model.devices

    @property
    def columns(self) -> int:
        """The count of measurements and forecasts."""
        return self.nodes.outputs(self.index, 1).shape[1]

    @property
    def size(self) -> int:
        """The count of measurements."""
        return self.columns - len(self.model.source.forecast_names)

    def naming_rows(self) -> AbstractContextManager[None]:
        return self.model.source.naming(self.nodes.w)

    def plain_sample(self, count: int, copies: int = 1) -> Sample:
        """Without what the probes found."""
        nodes, columns = self.nodes, self.nodes.outputs(self.index, count, copies)
        log_weights, failed = nodes.log_weights[:count], 0.0
        if not nodes.are_draws:
            rows, log_weights, failed = without_failures(
                self.model, self.design, nodes.w[:count], log_weights, columns
            )
            columns = columns[rows]
        (outputs, forecasts), weights = np.split(columns, [self.size], 1), softmax(log_weights)
        with self.naming_rows():
            sample = Sample.of(
                outputs,
                self.likelihood,
                weights,
                nodes.groups[:count],
                self.model.eps,
                unseen=unseen_event(count, failed),
                doubt=self.model.is_weighted * RULE_OF_THREE / effective_size(weights),
                forecasts=forecasts,
                halves=None if nodes.halves is None else nodes.halves[:count],
                dim=self.model.prior.dim,
            )
        if self.resolution is None:
            return sample
        read = build_mixture(forecasts, GaussianNoise(std=1.0)._scaled(self.resolution), weights)
        return sample._replace(
            rounding=sample.rounding + rounding_error(forecasts, read, self.model.eps)
        )

    @functools.cached_property
    def first_sample(self) -> Sample:
        return self.plain_sample(min(self.nodes.count(self.index), FIRST_NODES))

    def sample(self, count: int, copies: int = 1) -> Sample:
        sample, unseen = self.plain_sample(count, copies), 0.0
        if self.probes is not None:
            unseen = self.probes.unseen_gain(*self._places(sample))
        # A few nodes without probes say little of what they did not meet. Nor can probes find a
        # value of a discrete prior that is too rare for every replicate to be sure of it.
        is_blind = self.probes is None and count < FIRST_NODES
        if is_blind or self.model.source.prior._least_atom * count < REPLICATES:
            unseen = unseen_event(count)
        if self.pilot is not None and self.nodes.are_draws:
            sample = sample._replace(control=self.pilot.measured.control(self.nodes.w[:count]))
        return sample._replace(unseen=max(unseen, sample.unseen))

    def _places(self, sample: Sample) -> tuple[Host, Mixture]:
        """The probes and the nodes, in units of the noise.

        A forecast in its own tail is no new event, so it is in units of its spread if that is more
        than its resolution.
        """
        assert self.probed is not None and sample.forecasts is not None
        # Where every probe raised, a simulator's outputs are a single column of NaN.
        probed = np.broadcast_to(self.probed, (len(self.probed), self.columns))
        (probed, forecasts), mixture = np.split(probed, [self.size], axis=1), sample.mixture
        with np.errstate(all="ignore"):
            places = mixture.whiten(in_its_coordinates(probed, self.likelihood))
        if self.resolution is None:
            return places, mixture
        centre = sample.weights @ sample.forecasts
        unit = np.sqrt(self.resolution**2 + sample.weights @ (sample.forecasts - centre) ** 2)
        means = np.hstack([mixture.means, (sample.forecasts - centre) / unit])
        both = mixture._replace(means=means, roots=None)
        return np.hstack([places, (forecasts - centre) / unit]), both
