"""The particles of a study, and how a datum updates them. All of this is pure.

Particles that have lost the truth foretell data worse than the prior does. Page's statistic

    alarm = max(0, alarm + log p_prior(y) - log p_particles(y))

adds that up. While the particles are right it passes h with a chance under exp(-h) in a round, for
any kind of data (Page, "Continuous inspection schemes"). When it does, new particles are tempered
from a widened prior under all data, and the two samples are pooled by their evidence.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.neutral import Chance
from .._entropy.density import NEVER
from .._estimate.tempering import Kernel, Particles, Tempered, systematic, tempered
from .._problem.priors.cover import components_for
from .._problem.priors.posterior import log_weights
from .._problem.priors.proposal import widening
from .setting import Data, Setting, floored

# A false alarm in a million rounds.
_ALARM = math.log(1e6)
# The draws from the prior by which it foretells a datum.
_SCOUTS = 256


class Belief(NamedTuple):
    # Their weights add up to one. Their `logs` add up to the log likelihood of all data.
    particles: Particles
    # log p(all data).
    log_evidence: Array
    alarm: Array


class Update(NamedTuple):
    belief: Belief
    # Whether any particle reached the datum, and whether they were drawn again for that.
    is_reached: Any
    is_recovered: Any
    # The share of the posterior at which the model or the noise gave NaN for this datum.
    failed: Array
    # As a `Posterior` has them.
    collapsed_size: Array
    stages: Any
    runs: Any


def first_belief(setting: Setting, chance: Chance) -> Belief:
    zero = jnp.zeros(())
    if setting.support:
        points, logs = setting.support
        return Belief(_normalised(Particles(points, logs, jnp.zeros((2, len(logs))))), zero, zero)
    w = chance.normal(setting.particles, setting.problem.prior.dim)
    if (proposal := setting.proposal) is not None:
        w = proposal.within_reach(proposal.draw(w))
    logs = floored(setting.log_earlier(w))
    weights = logs if proposal is None else floored(log_weights(proposal, w, logs))
    particles = Particles(w, weights, jnp.stack([logs, 0 * logs]))
    return Belief(_normalised(particles), particles.log_mass - math.log(len(w)), zero)


def _normalised(particles: Particles) -> Particles:
    # The largest goes first, since a sum beside it would be lost to rounding.
    particles = particles._replace(log_weights=particles.log_weights - particles.log_weights.max())
    return particles._replace(log_weights=floored(particles.log_weights - particles.log_mass))


def _is_possible(particles: Particles) -> Array:
    return jnp.any((particles.logs.sum(axis=0) > NEVER) & (particles.log_weights > NEVER / 2))


def updated(setting: Setting, belief: Belief, data: Data, known: Array, chance: Chance) -> Update:
    """From the belief after the first `known` of the `data`, to that after all."""
    old, count = belief.particles, setting.particles
    scouts = old.w[:0] if setting.support else chance.normal(_SCOUTS, old.w.shape[1])
    logs = setting.log_likelihoods(jnp.vstack([old.w, scouts]), data, known, known)[1]
    start = old._replace(logs=jnp.stack([floored(old.logs.sum(axis=0)), floored(logs[:count])]))
    failed, runs = jnp.sum(old.weights * jnp.isnan(logs[:count])), float(len(logs))
    collapsed = 1 / jnp.sum((exact := start.heated(1.0)).weights ** 2)
    blank = Update(belief._replace(particles=start), False, False, failed, collapsed, 0, runs)
    if setting.support:  # they are all there is, so the weights are exact
        after = Belief(_normalised(exact), belief.log_evidence + exact.log_mass, belief.alarm)
        return blank._replace(belief=after, is_reached=_is_possible(start))
    by_prior = jax.nn.logsumexp(floored(logs[count:])) - math.log(_SCOUTS)
    at_turn = chance.by_turn()

    def attempt(carry: tuple[Update, Any, Any]) -> tuple[Update, Any, Any]:
        """The second starts afresh. Both are turns of one loop, which is compiled once."""
        first, turn, _ = carry
        is_afresh, chance = turn > 0, at_turn(turn)
        found = _tempered(setting, first.belief.particles, data, known, is_afresh, chance)
        is_reached = found.is_done & _is_possible(found.particles)
        log_evidence = found.log_evidence + jnp.where(is_afresh, 0, belief.log_evidence)
        alarm = jnp.maximum(belief.alarm + by_prior - found.log_evidence, 0)
        own = Belief(
            _normalised(found.particles),
            jnp.where(is_reached, log_evidence, NEVER),
            jnp.where(is_afresh, 0, alarm),
        )
        offset = chance.uniform()
        own = jax.lax.cond(is_afresh, lambda: _pooled(first.belief, own, offset), lambda: own)
        passes = (found.moves + is_afresh).astype(float)
        update = Update(
            own,
            is_reached | first.is_reached,
            is_afresh,
            failed,
            collapsed,
            first.stages + found.stages,
            first.runs + passes * count * data.count,
        )
        return update, turn + 1, ~is_afresh & ((alarm > _ALARM) | ~is_reached)

    return jax.lax.while_loop(lambda carry: carry[2], attempt, (blank, 0, True))[0]


def _tempered(
    setting: Setting, start: Particles, data: Data, known: Array, is_afresh: Array, chance: Chance
) -> Tempered:
    """From `start` by the newest data, or `is_afresh` by all.

    Draws from the prior have missed the truth once, so fresh ones are wider. The ratio of the
    prior to their law then comes in with the heat, as the data do.
    """
    dim = start.w.shape[1]
    width = widening(dim)

    def fit(w: Array) -> Array:
        logs = setting.log_likelihoods(w, data, jnp.where(is_afresh, 0, known))
        earlier = setting.log_earlier(w)
        log_ratio = dim * math.log(width) - 0.5 * (1 - width**-2) * jnp.sum(w**2, axis=1)
        added = (
            jnp.stack([-log_ratio, earlier + log_ratio]),
            jnp.stack([earlier, jnp.zeros(len(w))]),
        )
        return floored(logs + jnp.where(is_afresh, *added))

    def afresh() -> Particles:
        w = width * fresh.normal(*start.w.shape)
        return Particles(w, jnp.zeros(len(w)), fit(w))

    fresh, kernel = chance.by_turn()(0), Kernel(1, components_for(*start.w.shape))
    return tempered(jax.lax.cond(is_afresh, afresh, lambda: start), fit, chance, kernel)


def _pooled(first: Belief, second: Belief, offset: Array) -> Belief:
    """A sample that has missed the posterior's mass has found less evidence, and counts less."""
    most = jnp.maximum(first.log_evidence, second.log_evidence)
    both = Particles(
        jnp.vstack([first.particles.w, second.particles.w]),
        jnp.hstack(
            [own.particles.log_weights + (own.log_evidence - most) for own in (first, second)]
        ),
        jnp.hstack([first.particles.logs, second.particles.logs]),
    )
    rows = systematic(both.weights, len(first.particles.w), offset)
    return Belief(_normalised(both.copies(rows)), most, second.alarm)
