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

    def heated(self, step: float) -> "Particles":
        return self._replace(log_weights=self.log_weights + step * self.logs[1])


class Gaussian(NamedTuple):
    """A proposal: wider than the sample in the `informed` directions, and elsewhere the prior."""

    centre: Float[np.ndarray, " dim"]
    root: Float[np.ndarray, "dim dim"]
    informed: Float[np.ndarray, "dim directions"]

    @staticmethod
    def around(w: Host, weights: Host) -> "Gaussian":
        centre = weights @ w
        variances, axes = np.linalg.eigh((w - centre).T @ (weights[:, None] * (w - centre)))
        # Sampling alone scatters the eigenvalues about 1 by the width of Marchenko-Pastur's law.
        scatter = min(2 * math.sqrt(w.shape[1] / effective_size(weights)), 0.7)
        informed = (np.abs(np.sqrt(np.abs(variances)) - 1) > scatter) | (
            np.abs(centre @ axes) > 0.3
        )
        widening = 1 + 0.6 / math.sqrt(max(informed.sum(), 1))
        spreads = np.where(informed, widening * np.sqrt(np.maximum(variances, 1e-24)), 1)
        return Gaussian(centre, axes * spreads, axes[:, informed])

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
    gaussian = Gaussian.around(w, particles.weights)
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


def renewed(
    particles: Particles, fit: Fit, rng: np.random.Generator
) -> tuple[Particles, Gaussian] | None:
    """Where one Gaussian is a good proposal, its weighted Sobol points are the better sample."""
    gaussian, count = Gaussian.around(particles.w, particles.weights), len(particles.w)
    fresh = Stream(particles.w.shape[1], rng).take(count)
    logs = fit(w := gaussian.centre + fresh @ gaussian.root.T)
    proposed = Particles(w, logs.sum(axis=0) + 0.5 * np.sum(fresh**2 - w**2, axis=1), logs)
    # It must also cover the particles: a narrow far mode can hide from the proposal's own draws.
    ratios = particles.logs.sum(axis=0) + 0.5 * np.sum(
        gaussian.standard(particles.w) ** 2 - particles.w**2, axis=1
    )
    is_covered = particles.weights @ (ratios > proposed.log_weights.max() + 1) < 0.003
    return (
        (proposed, gaussian)
        if is_covered and effective_size(proposed.weights) > count / 10
        else None
    )
