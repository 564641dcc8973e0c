"""A Kalman filter for readings whose errors last, some of which stand at a limit.

The error of reading k is `lasting` e_k, plus an independent part, where

    e_k = ρ_k e_{k-1} + √(1 - ρ_k²) ξ_k.

The likelihood is the product of each reading's law given those before it. A reading at a limit
leaves e skewed, and the filter goes on with a Gaussian of the same mean and variance (Mendell and
Elston, "Multifactorial qualitative traits: genetic analysis and prediction of recurrence risks").
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import namespace
from .base import Working
from .entrywise import special
from .gaussian import LOG_2PI


class Reading(NamedTuple):
    """All that is known of a reading before the filter comes to it."""

    output: Any
    # The std of the error that lasts, and the variance of the rest.
    lasting: Any
    independent: Any
    correlation: Any
    # -1 or 1 if the reading stands at the lower or the upper limit, and otherwise 0.
    side: Any = None
    y: Any = None


class Belief(NamedTuple):
    """The mean and the variance of e, given the readings so far."""

    mean: Any
    variance: Any

    def carried_to(self, reading: Reading) -> "Belief":
        rho = reading.correlation
        return Belief(rho * self.mean, 1 - rho**2 * (1 - self.variance))

    def foretells(self, reading: Reading) -> tuple[Any, Any]:
        """The mean and the std of the reading, before it is clipped."""
        variance = reading.lasting**2 * self.variance + reading.independent
        return reading.output + reading.lasting * self.mean, variance**0.5

    def after(self, reading: Reading, std: Any, score: Any, curvature: Any) -> "Belief":
        gain = reading.lasting * self.variance / std
        return Belief(self.mean + gain * score, self.variance - gain**2 * curvature)


def standard_terms(z: Any, side: Any, std: Any) -> tuple[Any, Any, Any]:
    """A reading's log probability, and its score and curvature for a mean in units of `std`."""
    xp, beyond = namespace(z), -side * z
    log_density, log_atom = -0.5 * (z**2 + LOG_2PI), special(z).log_ndtr(beyond)
    hazard = xp.exp(log_density - log_atom)
    return (
        xp.where(side == 0, log_density - xp.log(std), log_atom),
        xp.where(side == 0, z, side * hazard),
        xp.where(side == 0, 1, xp.clip(hazard * (hazard + beyond), 1e-20, 1)),
    )


def scan(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, entries: Any) -> tuple[Any, Any]:
    """`jax.lax.scan` along the last axis, for NumPy's arrays too."""
    if namespace(*jax.tree.leaves(entries)) is np:
        found = []
        for k in range(jax.tree.leaves(entries)[0].shape[-1]):
            state, own = step(state, jax.tree.map(lambda leaf, k=k: leaf[..., k], entries))
            found.append(own)
        return state, jax.tree.map(lambda *own: np.stack(own, axis=-1), *found)
    entries = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), entries)
    state, stacked = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, entries)
    return state, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), stacked)


def at_first(*arrays: Any) -> Belief:
    xp, shape = namespace(*arrays), np.broadcast_shapes(*(own.shape[:-1] for own in arrays))
    return Belief(xp.zeros(shape, arrays[0].dtype), xp.ones(shape, arrays[0].dtype))


def innovations(readings: Reading) -> tuple[Any, Any]:
    """Each reading's log probability and score, given those before it."""

    def step(belief: Belief, reading: Reading) -> tuple[Belief, tuple[Any, Any]]:
        belief = belief.carried_to(reading)
        mean, std = belief.foretells(reading)
        log, score, curvature = standard_terms((reading.y - mean) / std, reading.side, std)
        return belief.after(reading, std, score, curvature), (log, score)

    return scan(step, at_first(readings.output, readings.y), readings)[1]


def whitened(readings: Reading, vectors: Any, shares: Any = None) -> Working:
    """Of `vectors` (..., outputs, columns): what the readings before do not foretell.

    Each reading counts by its curvature. Without data, that is its share of the information.
    """

    def step(state: tuple[Belief, Any], entry: tuple[Any, ...]) -> tuple[Any, Working]:
        reading, vector, share = entry
        belief, shift = state[0].carried_to(reading), reading.correlation[..., None] * state[1]
        mean, std = belief.foretells(reading)
        log, score, curvature = 0 * mean, 0 * mean, share
        if share is None:
            log, score, curvature = standard_terms((reading.y - mean) / std, reading.side, std)
        new = (vector - reading.lasting[..., None] * shift) / std[..., None]
        shift += (curvature * reading.lasting * belief.variance / std)[..., None] * new
        found = Working(score / curvature**0.5, new * curvature[..., None] ** 0.5, -log)
        return (belief.after(reading, std, score, curvature), shift), found

    first = at_first(readings.output), 0 * vectors[..., 0, :]
    residual, slopes, misfits = scan(step, first, (readings, vectors.mT, shares))[1]
    return Working(residual, slopes.mT, misfits.sum(axis=-1))
