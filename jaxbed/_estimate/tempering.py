"""Tempering in the latents (Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers").

The target is prior × old likelihood × (new likelihood)^heat. The heat rises from 0 to 1 in steps
that each keep half of the effective sample, with resampling and Metropolis moves between them.

This runs in NumPy for `condition`, whose model may be any program, and compiled for `Adaptive`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import effective_size, namespace
from .._base.neutral import Chance, repeat
from .._nodes.stream import REPLICATES, groups_of
from .._problem.likelihoods.entrywise import special
from .._problem.priors.clusters import informed_axes
from .._problem.priors.cover import Cover, log_sum, own_of

MAX_STAGES, _MAX_MOVES, _HALVINGS = 200, 40, 16
# The log likelihoods of the old data and of the new, at rows of latents. They must be finite.
Fit = Callable[[Any], Float[Any, "2 particles"]]


class Particles(NamedTuple):
    w: Float[Any, "particles dim"]
    log_weights: Float[Any, " particles"]
    logs: Float[Any, "2 particles"]

    @property
    def weights(self) -> Any:
        return special(self.w).softmax(self.log_weights)

    @property
    def log_mass(self) -> Any:
        return special(self.w).logsumexp(self.log_weights)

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

    def heated(self, step: Any) -> "Particles":
        return self._replace(log_weights=self.log_weights + step * self.logs[1])

    def copies(self, rows: Int[Any, " count"]) -> "Particles":
        """Of equal weight."""
        even = namespace(self.w).zeros(len(rows), self.log_weights.dtype)
        return Particles(self.w[rows], even, self.logs[:, rows])


class Kernel(NamedTuple):
    # Each is resampled on its own, so that their spread shows the error.
    replicates: int
    # Of the Gaussian mixture about which the particles move.
    components: int
    # Is told each rise of the heat.
    advance: Callable[[Any], None] = lambda step: None


class Tempered(NamedTuple):
    particles: Particles
    # log p(new data | old data).
    log_evidence: Any
    stages: Any
    # Each called `fit` once.
    moves: Any
    heat: Any
    # The next rise of the heat, and whether that ends at 1.
    step: Any
    is_done: Any


def _next_step(particles: Particles, most: Any) -> tuple[Any, Any]:
    """The largest rise of the heat that keeps half the sample, and whether that is `most`."""
    xp = namespace(particles.w)

    def keeps_half(step: Any) -> Any:
        return xp.sum(particles.heated(step).weights ** 2) <= 2 / len(particles.w)

    def halved(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        low, high, turn = state
        is_kept = keeps_half(10 ** (middle := (low + high) / 2))
        return xp.where(is_kept, middle, low), xp.where(is_kept, high, middle), turn + 1

    # Powers of ten, from one that makes nothing of the lowest log likelihood that can be held.
    lowest = -300.0 if particles.logs.dtype == np.float64 else -36.0
    is_last, ends = keeps_half(most), (lowest + 0 * most, xp.log10(most), 0)
    low = repeat(lambda state: ~is_last & (state[2] < _HALVINGS), halved, ends, particles.w)[0]
    return xp.where(is_last, most, 10**low), is_last


def systematic(weights: Float[Any, " particles"], count: int, offset: Any) -> Int[Any, " count"]:
    """The rows at evenly spaced quantiles of the weights. `offset` is uniform in [0, 1)."""
    xp = namespace(weights)
    ends = xp.cumsum(weights)
    # For each row, the count of quantiles that lie before its end.
    passed = xp.floor(ends[:-1] / ends[-1] * count - offset).astype(int).clip(-1, count - 1) + 1
    counts = xp.bincount(passed, **{"minlength" if xp is np else "length": count + 1})
    return xp.cumsum(counts[:-1])


def _resampled(particles: Particles, replicates: int, chance: Chance) -> Particles:
    xp, count = namespace(particles.w), len(particles.w) // replicates
    rows = [
        k + replicates * systematic(special(own).softmax(own), count, chance.uniform())
        for k, own in enumerate(particles.log_weights.reshape(count, replicates).T)
    ]
    return particles.copies(xp.stack(rows, axis=1).ravel())


class _Walk(NamedTuple):
    w: Float[Any, "dim particles"]
    logs: Float[Any, "2 particles"]
    size: Any
    travelled: Any
    moves: Any


def _moved(
    particles: Particles, heat: Any, fit: Fit, cover: Cover, chance: Chance
) -> tuple[Particles, Any]:
    """Crank-Nicolson steps, until the copies have gone their own ways. Also the count of steps.

    A particle picks a component of q = `cover` by its chance of being from there, and with z its
    place in that one's standard units tries √(1 - s²) z + s ξ. That is reversible under q, so it is
    accepted by the ratio of target / q. At s = 1 it is a fresh draw from q, and can change modes.
    """
    xp, (count, dim), at_turn = namespace(particles.w), particles.w.shape, chance.by_turn()

    def step(walk: _Walk) -> _Walk:
        w, chance = walk.w, at_turn(walk.moves)
        # Steps of many sizes serve narrow modes and the jumps between them alike.
        sizes = xp.minimum(walk.size * xp.exp(chance.normal(count)), 1)
        sizes = xp.where(chance.uniform(count) < 0.1, 1, sizes)
        parts = cover.log_parts(standard := cover.standard(w))
        picks, log_own = xp.zeros(count, int), log_sum(parts)
        if len(parts) > 1:
            chances = xp.where(
                sizes[None] < 1, xp.exp(parts - log_own[None]), cover.shares[:, None]
            )
            picks = xp.sum(xp.cumsum(chances, axis=0)[:-1] < chance.uniform(1, count), axis=0)
        kept = xp.sqrt(1 - sizes**2)[None] * own_of(picks, standard)
        trial = cover.placed(picks, kept + sizes[None] * chance.normal(count, dim).T)
        old, new = (trial_logs := fit(trial.T)) - walk.logs
        change = old + heat * new + 0.5 * xp.sum(w**2 - trial**2, axis=0)
        change += log_own - log_sum(cover.log_parts(cover.standard(trial)))
        take = xp.log(chance.uniform(count)) < change
        return _Walk(
            xp.where(take[None], trial, w),
            xp.where(take[None], trial_logs, walk.logs),
            # Towards an acceptance of 35%.
            xp.minimum(walk.size * xp.exp(3 * (take.mean(dtype=w.dtype) - 0.35)), 2.0),
            walk.travelled + xp.mean(take * xp.maximum(sizes, 0.5) ** 2),
            walk.moves + 1,
        )

    start = _Walk(particles.w.T, particles.logs, 0.8 + 0 * heat, 0 * heat, 0)
    walk = repeat(lambda own: (own.travelled <= 2) & (own.moves < _MAX_MOVES), step, start, start.w)
    return Particles(walk.w.T, particles.log_weights, walk.logs), walk.moves


def tempered(particles: Particles, fit: Fit, chance: Chance, kernel: Kernel) -> Tempered:
    """From a heat of 0 to 1. It is not `is_done` if `MAX_STAGES` do not suffice."""
    at_turn, zero = chance.by_turn(), namespace(particles.w).zeros((), particles.logs.dtype)

    def heated(state: Tempered) -> Tempered:
        hotter = state.particles.heated(state.step)
        log_evidence = state.log_evidence + (hotter.log_mass - state.particles.log_mass)
        return state._replace(particles=hotter, log_evidence=log_evidence)

    def stage(state: Tempered) -> Tempered:
        kernel.advance(state.step)
        state, heat, chance = heated(state), state.heat + state.step, at_turn(state.stages)
        copies = _resampled(state.particles, kernel.replicates, chance)
        moved, moves = _moved(copies, heat, fit, Cover.of(copies.w, kernel.components), chance)
        counts = state.stages + 1, state.moves + moves
        return Tempered(moved, state.log_evidence, *counts, heat, *_next_step(moved, 1 - heat))

    start = Tempered(particles, zero, 0, 0, zero, *_next_step(particles, 1 - zero))
    return heated(
        repeat(lambda own: ~own.is_done & (own.stages < MAX_STAGES), stage, start, particles.w)
    )
