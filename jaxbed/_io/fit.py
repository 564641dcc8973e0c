"""The prior of a problem file after its readings."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import fresh_key
from .._estimate.condition import condition
from .._estimate.misfit import widening_for
from .._problem.priors import Posterior, Prior
from .._problem.problem import Problem
from .._results.accuracy import AccuracyWarning
from .._runtime.sources import source_of
from .readings import Readings

# Each particle is solved some fifty times. A thousand place a quantile of 5% to about 1%, and so
# many for each latent fit the proposal, from which every other result draws its own nodes.
_FEWEST_PARTICLES, _PARTICLES_FOR_EACH_LATENT, _MOST_PARTICLES = 1024, 32, 4096
# The particles would then be fewer than four for each.
_MOST_LATENTS = 1024


class Fit(NamedTuple):
    posterior: Posterior
    # Of the noise of the readings, which the model could not explain without it.
    widening: float
    warnings: tuple[str, ...]

    @staticmethod
    def of(readings: Readings, prior: Prior, seed: int) -> "Fit":
        """Student noise allows for any outlier, and is never widened."""
        if prior.dim > _MOST_LATENTS:
            raise ValueError(
                f"Readings can be fitted with up to {_MOST_LATENTS:,} uncertain terms and numbers; "
                f"this model has {prior.dim:,}. Give its fields fewer `terms`, such as 100."
            )
        rng, widening = np.random.default_rng([seed, 3]), 1.0
        if readings.noise.kind == "gaussian":
            source = source_of(readings.forward, prior, None, None)
            given = readings.y, readings.covariance(), readings.within_limits
            widening = widening_for(source, *given, rng)
        problem = Problem(readings.forward, prior, readings.likelihood(widening))
        with warnings.catch_warnings(
            record=True, action="always", category=AccuracyWarning
        ) as caught:
            count = max(_FEWEST_PARTICLES, _PARTICLES_FOR_EACH_LATENT * prior.dim)
            options: Any = {"key": fresh_key(rng), "particles": min(count, _MOST_PARTICLES)}
            posterior = condition(problem, None, readings.y, **options).prior
        assert isinstance(posterior, Posterior)
        remarks = [str(own.message) for own in caught]
        if widening > 1:
            remarks.append(
                "The model cannot explain the readings within their noise, so that was taken to be "
                f"{widening:.2g} times as large. Check their units and places, and the boundaries; "
                "or widen the priors, or give a field more terms. New sensors keep the noise that "
                "is stated, and are likely to teach less than is shown."
            )
        return Fit(posterior, widening, tuple(remarks))
