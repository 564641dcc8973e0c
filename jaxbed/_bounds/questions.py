"""What can be asked of a measurement. A question says which terms each way is to average.

The ways, their plans and the schedule are the same for all, and so is a posterior.
"""

import abc
import dataclasses

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Host
from .allowances import unmet_outcomes
from .experiment import Experiment
from .importance.evidence import Known
from .importance.gains import GainTerms
from .importance.terms import AbstractTerms
from .importance.variances import VarianceTerms
from .interval import Bounds, Interval, Spreads, Tolerance
from .linear import closed_forms
from .linear.closed_forms import Affine
from .mixture import targets, variances, whole
from .mixture.terms import Scored
from .sample import Sample


class AbstractQuestion(abc.ABC):
    # The latents whose values the nodes must share, and the noise with which forecasts are read.
    latents: list[int] | None = None
    resolution: Host | None = None
    # Whether the mixture can hold its values at all nodes.
    suits_nodes = True

    @abc.abstractmethod
    def if_affine(
        self, measured: Affine, forecasts: Affine, sample: Sample, tolerance: Tolerance
    ) -> Interval | None:
        """The closed form."""

    def on_nodes(
        self, sample: Sample, data: int, goal: float, rng: np.random.Generator, devices: Mesh | None
    ) -> Scored:
        """With the posterior of each datum over the common nodes, if it `suits_nodes`."""
        raise NotImplementedError

    @abc.abstractmethod
    def on_draws(self, experiment: Experiment) -> AbstractTerms:
        """With weighted draws of its own for each datum."""


@dataclasses.dataclass(frozen=True, eq=False)
class Gain(AbstractQuestion):
    """About all of x, about some `latents`, or about the forecasts, read at a `resolution`."""

    latents: list[int] | None = None
    resolution: Host | None = None

    def _free(self, dim: int) -> Host:
        """The latents that are still unknown once the target is."""
        if self.latents is not None:
            return 1.0 - np.isin(np.arange(dim), self.latents)
        return np.full(dim, float(self.resolution is not None))

    def if_affine(
        self, measured: Affine, forecasts: Affine, sample: Sample, tolerance: Tolerance
    ) -> Bounds:
        parts = [(1, measured)]
        if self.latents is not None:
            rest = measured.slopes * self._free(sample.dim)[:, None]
            parts.append((-1, measured._replace(slopes=rest)))
        elif self.resolution is not None:
            read = forecasts.over(self.resolution)
            parts += [(1, read), (-1, measured.beside(read))]
        return closed_forms.gain(parts, sample.mixture.noise_entropy, sample.rounding, tolerance)

    def on_nodes(
        self, sample: Sample, data: int, goal: float, rng: np.random.Generator, devices: Mesh | None
    ) -> Scored:
        if self.latents is not None:
            scored = targets.about_latents(sample, data, rng, devices)
        elif self.resolution is not None:
            scored = targets.about_forecasts(sample, self.resolution, data, rng, devices)
        else:
            scored = whole.gain(sample, data, goal, rng, devices)
        if sample.is_gaussian or scored.outcomes:
            return scored
        # It counts as two standard errors of the noise, which is what more data end.
        unmet = unmet_outcomes(sample.likelihood, sample.outputs, sample.weights, scored.data)
        least = scored.data * (unmet / 2) ** 2
        return scored._replace(noise_variance=np.maximum(scored.noise_variance, least))

    def on_draws(self, experiment: Experiment) -> GainTerms:
        free = self._free(experiment.model.prior.dim)
        return GainTerms(experiment, Known(free, has_readings=self.resolution is not None))


class Variance(AbstractQuestion):
    """Of each forecast, after the data and averaged over them."""

    def if_affine(
        self, measured: Affine, forecasts: Affine, sample: Sample, tolerance: Tolerance
    ) -> Spreads | None:
        return closed_forms.variances(measured, forecasts)

    def on_nodes(
        self, sample: Sample, data: int, goal: float, rng: np.random.Generator, devices: Mesh | None
    ) -> Scored:
        return variances.variances(sample, data, rng, devices)

    def on_draws(self, experiment: Experiment) -> VarianceTerms:
        return VarianceTerms(experiment)
