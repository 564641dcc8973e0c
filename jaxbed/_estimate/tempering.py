"""Tempering in the latents (Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers").

The target is prior × old likelihood × (new likelihood)^heat. The heat rises from 0 to 1 in steps
that each keep half of the effective sample, with resampling and Metropolis moves between them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .._base.arrays import Host, effective_size
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.priors.clusters import fitted, informed_axes
from .._problem.priors.posterior import log_weights
from .._problem.priors.proposal import Proposal, flattening
from .._runtime.progress import progress

MAX_STAGES, _MAX_MOVES = 200, 40
# Stands for the log of a likelihood of zero.
IMPOSSIBLE = -1e200
# The log likelihoods of the old data and of the new, at rows of latents.
Fit = Callable[[Host], Float[np.ndarray, "2 particles"]]


class Particles(NamedTuple):
    w: Float[np.ndarray, "particles dim"]
    log_weights: Float[np.ndarray, " particles"]
    logs: Float[np.ndarray, "2 particles"]

    @property
    def weights(self) -> Host:
        return softmax(self.log_weights)

    @property
    def size(self) -> float:
        """The independent draws that would tell the mean as well, by the replicates' scatter.

        Resampling evens the weights, and leaves the share of each mode as noisy as it was.
        """
        weights, groups = self.weights, groups_of(len(self.w))
        centre, stds, axes, _ = informed_axes(self.w, weights)
        places = (self.w - centre) @ axes / stds
        sums = np.eye(REPLICATES)[groups].T @ (weights[:, None] * places)
        return min(
            effective_size(weights), 1 / (REPLICATES * sums.var(axis=0, ddof=1).max() + 1e-9)
        )

    def heated(self, step: float) -> "Particles":
        return self._replace(log_weights=self.log_weights + step * self.logs[1])


class _Gaussian(NamedTuple):
    """For the moves: wider than the sample where the data have informed it, and else the prior."""

    centre: Float[np.ndarray, " dim"]
    root: Float[np.ndarray, "dim dim"]

    @staticmethod
    def around(w: Host, weights: Host) -> "_Gaussian":
        centre, stds, axes, is_informed = informed_axes(w, weights)
        widening = 1 + 0.6 / math.sqrt(max(is_informed.sum(), 1))
        return _Gaussian(centre, axes * np.where(is_informed, widening * stds, 1))

    def standard(self, w: Host) -> Host:
        return (w - self.centre) @ np.linalg.inv(self.root).T


def _next_step(particles: Particles, most: float) -> float:
    """The largest rise of the heat that keeps half the sample."""

    def keeps_half(step: float) -> bool:
        return effective_size(particles.heated(step).weights) >= len(particles.w) / 2

    if keeps_half(most):
        return most
    low, high = -300.0, math.log10(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_half(10**middle) else (low, middle)
    return 10**low


def _resampled(particles: Particles, rng: np.random.Generator) -> Particles:
    """Each replicate on its own, so that their spread shows the error."""
    chosen, groups = np.arange(len(particles.w)), groups_of(len(particles.w))
    for group in range(REPLICATES):
        own = np.flatnonzero(groups == group)
        edges = np.cumsum(softmax(particles.log_weights[own]))[:-1]
        chosen[own] = own[np.searchsorted(edges, (np.arange(len(own)) + rng.random()) / len(own))]
    return Particles(particles.w[chosen], np.zeros(len(chosen)), particles.logs[:, chosen])


def _moved(particles: Particles, heat: float, fit: Fit, rng: np.random.Generator) -> Particles:
    """Crank-Nicolson steps about a Gaussian fit, until the copies have gone their own ways."""
    w, logs = particles.w.copy(), particles.logs.copy()
    gaussian = _Gaussian.around(w, particles.weights)
    standard, size, travelled = gaussian.standard(w), 0.8, 0.0
    for _ in range(_MAX_MOVES):
        # Steps of many sizes serve narrow modes and the jumps between them alike.
        sizes = np.minimum(size * np.exp(rng.standard_normal((len(w), 1))), 1)
        sizes[rng.random(len(w)) < 0.1] = 1
        moved = np.sqrt(1 - sizes**2) * standard + sizes * rng.standard_normal(w.shape)
        trial = gaussian.centre + moved @ gaussian.root.T
        old, new = (trial_logs := fit(trial)) - logs
        change = old + heat * new + 0.5 * np.sum(w**2 - trial**2 + moved**2 - standard**2, 1)
        take = np.log(rng.random(len(w))) < change
        w[take], standard[take], logs[:, take] = trial[take], moved[take], trial_logs[:, take]
        travelled += np.mean(take * np.maximum(sizes[:, 0], 0.5) ** 2)
        # Towards an acceptance of 35%.
        size = min(size * math.exp(3 * (take.mean() - 0.35)), 2.0)
        if travelled > 2:
            break
    return Particles(w, particles.log_weights, logs)


def tempered(
    particles: Particles, fit: Fit, rng: np.random.Generator
) -> tuple[Particles, int] | None:
    """From a heat of 0 to 1, with the count of stages. None if `MAX_STAGES` do not suffice."""
    heat = 0.0
    with progress("Tempering", 100) as advance:
        for stages in range(MAX_STAGES + 1):
            step = _next_step(particles, 1 - heat)
            if step == 1 - heat:
                return particles.heated(step), stages
            heat += step
            particles = _moved(_resampled(particles.heated(step), rng), heat, fit, rng)
            advance(int(100 * step))
    return None


def proposal_around(w: Host, weights: Host, log_likelihood: Host | None = None) -> Proposal:
    """For a sample of a posterior. A Gaussian to the power β is wider by 1 / √β."""
    logs = None if log_likelihood is None else log_likelihood - 0.5 * np.sum(w**2, axis=1)
    return fitted(w, weights, logs, flattening(w.shape[1]) ** -0.5)


def _drawn(proposal: Proposal, count: int, fit: Fit, rng: np.random.Generator) -> Particles:
    w = proposal.within_reach(proposal.draw(Stream(proposal.centres.shape[1], rng).take(count)))
    logs = fit(w)
    return Particles(w, log_weights(proposal, w, logs.sum(axis=0)), logs)


def renewed(particles: Particles, fit: Fit, rng: np.random.Generator) -> tuple[Particles, Proposal]:
    """A proposal for the posterior, and its weighted Sobol points.

    The particles lose a mode of less than their own share, though a small gain may hang on it. So
    the proposal is fitted again under the flattened posterior, to its own draws and to scouts from
    the flattened prior.
    """
    (count, dim), beta = particles.w.shape, flattening(particles.w.shape[1])
    proposal = proposal_around(particles.w, particles.weights, particles.logs.sum(axis=0))
    wide = Proposal(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None] / math.sqrt(beta))
    first, scouts = (_drawn(own, count, fit, rng) for own in (proposal, wide))
    w, logs = np.vstack([first.w, scouts.w]), np.hstack([first.logs, scouts.logs]).sum(axis=0)
    flattened = beta * ((log_prior := -0.5 * np.sum(w**2, axis=1)) + logs)
    log_both = log_prior + np.logaddexp(*(-own.log_prior_over_own(w) for own in (proposal, wide)))
    is_inside = np.append(first.log_weights, scouts.log_weights) > -np.inf
    weights = softmax(np.where(is_inside, flattened - log_both, -np.inf))
    # In many dimensions these weights are too uneven to fit more than the particles did.
    if effective_size(weights) < effective_size(particles.weights) / 4:
        return first, proposal
    return _drawn(proposal := fitted(w, weights, flattened), count, fit, rng), proposal
