"""Ranking by an emulator's linearised gain, which unlike the mixture has no ceiling:

    mean over nodes of ½ log det(I + JᵀJ),    J = ∂outputs / ∂latents, in units of the noise.

The Gaussian criterion counts a curve in the outputs as a further direction, and this does not. At
each node it is that criterion for members whose covariance is J Jᵀ, so groups, forecasts and
correlated noise come with it.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base.arrays import Host
from .._emulator.emulator import fitted
from .._estimate.emulated.emulation import Block
from .._estimate.emulated.question import FINE
from .._estimate.ensemble import Ensemble
from .._estimate.linearised import secant_step, with_steps
from .._nodes.stream import Stream
from .._problem.likelihoods import GaussianNoise
from .._problem.priors.posterior import unweighted
from .._runtime.draws import parameters_at
from .candidates import Candidates
from .inputs import Inputs
from .rankings import GaussianRanking, Whitened
from .subsets import Subset

# There are so many nodes, or as many as have the second count of slopes in all.
_NODES, _SLOPES = 64, 2**24
# Few members would have their residuals scaled up as those of a sample are.
_FEWEST_MEMBERS = 64


class LinearisedRanking:
    def __init__(
        self, parts: list[GaussianRanking], weights: Host, gains: Callable[[Subset], Host]
    ) -> None:
        self.parts, self.weights, self._gains = parts, weights, gains
        self.candidates = parts[0].candidates

    @staticmethod
    def of(
        inputs: Inputs,
        ensemble: Ensemble,
        candidates: Candidates,
        forecasts: list[int],
        kind: type[GaussianRanking],
        rng: np.random.Generator,
    ) -> "LinearisedRanking | None":
        """None for a prior without slopes."""
        if (prior := inputs.prior) is None or not prior._smooth:
            return None
        measured = sorted(candidates.columns_of(range(len(candidates.names))))
        noise, size = ensemble.noise._of_outputs(measured), len(measured)
        outputs = inputs.outputs(measured + forecasts)
        limits, spreads = (
            Block(outputs[:, :size], noise).limits(),
            np.nanstd(outputs[:, size:], axis=0),
        )

        def units(values: Host) -> Host:
            readings = noise._in_noise_units(values[:, :size].clip(*limits))
            return np.hstack(
                [readings, values[:, size:] / np.where(spreads > 0, FINE * spreads, 1)]
            )

        emulator, dim = fitted(inputs.points, outputs, units), prior.dim
        copies, width = math.ceil(_FEWEST_MEMBERS / 2 / dim), ensemble.values.shape[1]
        nodes = int(np.clip(_SLOPES // (2 * copies * dim * width), 1, _NODES))
        # The prior's map may be in float32.
        step, w = secant_step(np.float32), Stream(dim, rng, 1).take(nodes)
        members = np.full(2 * copies * dim, 1 / (2 * copies * dim))
        flat, parts = _without_scale(ensemble), []
        for x in np.asarray(
            parameters_at(unweighted(prior), with_steps(prior, w, step)), float
        ).reshape(nodes, dim + 1, -1):
            found, values = np.nan_to_num(units(emulator(x))), np.zeros((len(members), width))
            slopes = (found[1:] - found[0]) / step * math.sqrt((len(members) - 1) / (2 * copies))
            values[:, measured + forecasts] = np.tile(np.vstack([slopes, -slopes]), (copies, 1))
            if forecasts and not values[:, forecasts].any():
                continue
            own = ensemble._replace(values=values, weights=members, noise=flat)
            parts.append(kind(Whitened(own, candidates, forecasts), members))
        if not parts:
            return None

        @functools.lru_cache(maxsize=max(_SLOPES // (nodes * width), 1))
        def gains(chosen: Subset) -> Host:
            return np.array(
                [part.gains(chosen, np.ones(len(candidates.names), bool)) for part in parts]
            )

        return LinearisedRanking(parts, np.full(len(parts), 1 / len(parts)), gains)

    def value(self, chosen: Subset) -> float:
        existing = (
            self.weights @ [part.value(()) for part in self.parts]
            if self.candidates.existing
            else 0.0
        )
        order = tuple(sorted(chosen))
        return float(
            existing
            + sum(self.weights @ self._gains(order[:k])[:, pick] for k, pick in enumerate(order))
        )

    def gains(self, chosen: Subset, allowed: Host, prices: Host | None = None) -> Host:
        return np.where(allowed, self.weights @ self._gains(tuple(sorted(chosen))), -np.inf)

    def resampled(self, count: int, rng: np.random.Generator) -> Iterator["LinearisedRanking"]:
        """By the Bayesian bootstrap of the nodes."""
        for weights in rng.dirichlet(np.ones(len(self.parts)), count):
            yield LinearisedRanking(self.parts, weights, self._gains)


def _without_scale(ensemble: Ensemble) -> GaussianNoise:
    """The noise in its own units: only its correlations are left."""
    noise = ensemble.noise
    if not isinstance(noise, GaussianNoise) or (cov := noise._covariances()) is None:
        return GaussianNoise(std=1.0)
    return GaussianNoise(cov=cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))
