"""One round of a study, as a pure function of fixed shapes: take a datum, and choose again."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import chdtri

from .._base.arrays import matmul
from .._base.neutral import THREEFRY, Chance
from .._estimate.tempering import Particles
from .belief import Belief, first_belief, updated
from .choice import WIDTH, Points, best_point, scorer
from .setting import Data, Setting

# The rounds for which a study has room at first.
ROOM = 1024
# Data are refused if the prior and the noise give them less than this chance, which is that of
# 11.5 standard deviations. A truth that is merely far out must not stop a study.
ABSURD = 1e-30


class State(NamedTuple):
    # The numbers of a key. All chance in a round comes from it and from the count of the data.
    key: Array
    belief: Belief
    data: Data
    # The last choices, with the next design in front; and that design.
    chosen: Points
    design: Any
    # The `collapsed_size` and the `stages` of the last update.
    effort: Array
    recoveries: Array
    refusals: Array


class Report(NamedTuple):
    """What the host makes its errors and warnings from."""

    is_taken: Array
    is_reached: Array
    is_recovered: Array
    has_choice: Array
    failed: Array
    stages: Array
    runs: Array
    # The squared distance of the posterior's mean from the prior's, in the latents: before, after.
    distances: Array
    # The least std of any latent, in roundings of it.
    resolved: Array
    # Of this datum, at the best particle.
    deviance: Array


def key_at(key: Array, count: Any) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(key, impl=THREEFRY), count)


def first_state(setting: Setting, key: Array) -> State:
    """It has yet to choose its first design."""
    numbers, zero = jax.random.bits(key, (2,), jnp.uint32), jnp.zeros((), int)
    design = setting.space.chart.decode(setting.pool[0])
    designs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (ROOM, *leaf.shape)), design)
    data = Data(designs, jnp.zeros((ROOM, setting.y_size)), zero)
    belief = first_belief(setting, Chance(key_at(~numbers, 0)))
    chosen = Points.new(jnp.resize(setting.pool, (WIDTH, setting.pool.shape[1])))
    return State(numbers, belief, data, chosen, design, jnp.zeros(2), zero, zero)


def stepped(
    setting: Setting, state: State, design: Any, y: Array, is_datum: Any, is_choosing: Any = True
) -> tuple[State, Report]:
    """A datum that is refused changes only the count of `refusals`."""
    known, is_sound = (
        state.data.count,
        jnp.isfinite(y).all() & (state.data.count < len(state.data.ys)),
    )
    data = state.data.appended(design, y)
    data = Data(data.designs, data.ys, known + (is_datum & is_sound))
    keys = jax.random.split(key_at(state.key, data.count), 3)
    update = updated(setting, state.belief, data, known, Chance(keys[0]))
    particles = update.belief.particles

    def choose() -> tuple[Points, Array]:
        score = scorer(setting, particles, keys[1])
        return best_point(setting, score, particles, state.chosen, Chance(keys[2]))

    if is_choosing is True:
        chosen, score = choose()
    else:
        chosen, score = jax.lax.cond(is_choosing, choose, lambda: (state.chosen, jnp.zeros(())))
    (before, _), (distance, resolved) = (
        _in_latents(setting, own) for own in (state.belief, update.belief)
    )
    best = setting.pushed(setting.parameters(_best(setting, particles)[None]))
    outputs = best.outputs(design)
    (deviance,) = best.likelihood(design)._deviance(y.astype(outputs.dtype), outputs)
    is_absurd = (distance > chdtri(particles.w.shape[1], ABSURD)) | (
        is_datum & (deviance > chdtri(len(y), ABSURD))
    )
    is_taken = is_sound & update.is_reached & ~is_absurd
    after = state._replace(
        belief=update.belief,
        data=data,
        chosen=chosen,
        design=setting.space.chart.decode(chosen.places[0]),
        effort=jnp.array([update.collapsed_size, update.stages], float),
        recoveries=state.recoveries + update.is_recovered,
    )
    unchanged = state._replace(refusals=state.refusals + 1)
    report = Report(
        is_taken,
        update.is_reached,
        update.is_recovered,
        score > -jnp.inf,
        update.failed,
        update.stages,
        update.runs,
        jnp.stack([before, distance]),
        resolved,
        deviance,
    )
    return jax.tree.map(functools.partial(jnp.where, is_taken), after, unchanged), report


def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the std of each column. An offset is taken out before anything is summed."""
    offsets = values - (rough := values[weights.argmax()])[None]
    mean = matmul(weights, offsets)
    return rough + mean, jnp.sqrt(matmul(weights, (offsets - mean[None]) ** 2))


def _best(setting: Setting, particles: Particles) -> Array:
    heights = particles.logs.sum(axis=0) - 0.5 * jnp.sum(particles.w**2, axis=1)
    return particles.w[(particles.log_weights if setting.support else heights).argmax()]


def _in_latents(setting: Setting, belief: Belief) -> tuple[Array, Array]:
    if setting.support:
        return jnp.zeros(()), jnp.array(jnp.inf)
    mean, std = moments(belief.particles.w, belief.particles.weights)
    return jnp.sum(mean**2), jnp.min(std / jnp.maximum(abs(mean), 1)) / jnp.finfo(std.dtype).eps
