"""The next design of a study: that which gains most now, by the criteria of `optimize`.

A small space is tried whole. In any other a population evolves from random points, from the study's
last choices and from leads that the particles give. Each point hands its length of step on to its
children (Schwefel, "Numerical Optimization of Computer Models"). That takes no gradient, and the
same work in every round. All of this is pure.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import matmul
from .._base.blocks import all_lanes, block_numbers, map_blocks, over_runs
from .._base.neutral import Chance
from .._entropy.about import About
from .._entropy.line import SingleLine
from .._entropy.rules import Paired
from .._estimate.tempering import Particles, systematic
from .._search.ceiling import HEADROOM
from .._search.criteria import CELLS_FOR_EACH_NODE
from .._search.criterion import GAUSSIAN, MIXTURE, Criterion
from .setting import Setting, forecasts_at

# The particles on which a design is scored. Where few outcomes are summed, each costs next to
# nothing; otherwise each is paired with as many data.
_NODES, _SUMMED_NODES, _FEW_OUTCOMES = 256, 512, 16
# A target is read no finer than this share of its present std, which so few nodes still resolve.
_FINEST = 0.25
# The points of one generation, and the generations that are drawn at random.
WIDTH, _RANDOM_GENERATIONS = 16, 1
# The later generations, of leads and of children: so many, and more for each coordinate.
_GENERATIONS, _FOR_EACH_COORDINATE, _MOST_GENERATIONS = 2, 3, 40
# A lead takes the best of so many trials, so many times: about the runs of a single gain each.
_TRIALS, _CLIMBS = 8, 12
# Steps are this long at first, and stay within these lengths.
_FIRST_STEP, _SHORTEST, _LONGEST = 0.1, 1e-6, 1.0
# The shares of the children that take a step of their own, and that follow a valley. The few that
# are left jump to a special place, which helps at once or never.
_STEPPING, _FOLLOWING = 0.6, 0.3

Score = Callable[[Float[Array, "points size"]], Float[Array, " points"]]


class Points(NamedTuple):
    places: Float[Array, "points size"]
    steps: Float[Array, " points"]

    @staticmethod
    def new(places: Array) -> "Points":
        return Points(places, jnp.full(len(places), _FIRST_STEP, places.dtype))

    def at(self, rows: Any) -> "Points":
        return Points(self.places[rows], self.steps[rows])

    def before(self, others: "Points") -> "Points":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, others)


def _is_summed(setting: Setting) -> bool:
    outcomes = setting.problem.noise._outcomes(jnp.zeros((1, setting.outputs)))
    return outcomes is not None and len(outcomes) <= _FEW_OUTCOMES


def _most_nodes(setting: Setting) -> int:
    return _SUMMED_NODES if _is_summed(setting) else _NODES


def _evolves(setting: Setting) -> bool:
    """A constraint in plain Python cannot be asked here, so then all points come from the pool."""
    return setting.space.digest is not None


def runs_of_a_choice(setting: Setting) -> int:
    nodes = min(_most_nodes(setting), setting.particles)
    if setting.is_listed:
        return len(setting.pool) * nodes
    return WIDTH * (generations(setting) * nodes + _evolves(setting) * 2 * _TRIALS * _CLIMBS)


def scorer(setting: Setting, particles: Particles, key: Array) -> Score:
    """All designs get the same nodes and the same noise, which so cancel from their differences."""
    noise, is_summed = setting.problem.noise, _is_summed(setting)
    count, weights = _most_nodes(setting), particles.weights
    if len(weights) > count:
        particles = particles.copies(systematic(weights, count, jax.random.uniform(key)))
    pushed = setting.pushed(x := setting.parameters(particles.w), particles.weights)
    is_line = setting.outputs == 1 and noise._is_additive
    rule = SingleLine(CELLS_FOR_EACH_NODE * count) if is_line else Paired(count)
    whole = Criterion(MIXTURE, "", 0, 0.0, 0, pushed, None, rule, key)
    asked, unbounded = whole, Criterion(GAUSSIAN, "", 0, 0.0, 0, pushed)
    if setting.forecast is not None:
        places = _target_places(setting, x, pushed.weights)
        asked = dataclasses.replace(whole, rule=Paired(count), about=About.of(places, False))
        unbounded = dataclasses.replace(unbounded, about=About(places, False))
    is_exact = setting.support is not None and len(weights) <= count
    # A Gaussian cannot stand for data whose spread is among the outputs.
    may_saturate = not (is_exact or is_summed or noise._has_scale)

    def of_block(points: Array) -> Array:
        designs = setting.space.chart.decode(points)
        values = over_runs(asked, designs)
        if not may_saturate:
            return values
        wholes = values if asked is whole else over_runs(whole, designs)
        is_saturated = wholes > math.log(len(pushed.weights)) - HEADROOM
        return jax.lax.cond(
            all_lanes(~is_saturated),
            lambda: values,
            lambda: jnp.where(is_saturated, over_runs(unbounded, designs), values),
        )

    def score(points: Array) -> Array:
        # A line holds about as many numbers for each node as a sum over few outcomes does.
        for_each_node = _FEW_OUTCOMES if is_summed or is_line else count
        numbers = count * max(setting.largest_array, for_each_node)
        values = map_blocks(of_block, points, max(block_numbers() // numbers, 1))
        return jnp.where(jnp.isnan(values), -jnp.inf, values).astype(points.dtype)

    return score


def _target_places(setting: Setting, x: Array, weights: Array) -> Float[Array, "nodes forecasts"]:
    """About their mean, in units of the resolution."""
    assert setting.forecast is not None
    values = over_runs(
        functools.partial(forecasts_at, setting.problem.forward, setting.forecast), x
    )
    values = values - matmul(weights, values)[None]
    resolution = 0 if setting.indices else setting.forecast.resolution.ravel()
    units = jnp.hypot(resolution, _FINEST * jnp.sqrt(matmul(weights, values**2)))
    return values / jnp.where(units > 0, units, 1)[None]


def generations(setting: Setting) -> int:
    """Those in all, with the first, which is the study's last choices."""
    children = _GENERATIONS + _FOR_EACH_COORDINATE * setting.space.chart.size
    return 1 + _RANDOM_GENERATIONS + min(children, _MOST_GENERATIONS)


def _leads(setting: Setting, particles: Particles, chance: Chance) -> Points:
    """Each climbs to where the outputs of two particles differ most.

    The gain can have peaks too narrow for a random point to meet, as on a source that is nearly
    found. A pair's difference leads up to them, and takes two runs where the gain takes hundreds.
    """
    rows = systematic(particles.weights, 2 * WIDTH, chance.uniform())
    pushed = setting.pushed(setting.parameters(particles.w[rows]))
    pairs = jax.tree.map(lambda leaf: jnp.stack(jnp.split(leaf, 2), axis=1), pushed.states)

    def apart(pair: Any, place: Array) -> Array:
        design = setting.space.chart.decode(place)
        first, second = dataclasses.replace(pushed, states=pair).outputs(design)
        return jnp.nan_to_num(jnp.sum((first - second) ** 2), nan=-1).astype(place.dtype)

    def climb(carry: tuple[Points, Array], normals: Array) -> tuple[Any, None]:
        (places, steps), heights = carry
        trials = jnp.clip(places[:, None] + steps[:, None, None] * normals, 0, 1)
        own = jax.vmap(jax.vmap(apart, (None, 0)))(pairs, trials)
        is_higher = own.max(axis=1) > heights
        places = jnp.where(is_higher[:, None], trials[np.arange(WIDTH), own.argmax(axis=1)], places)
        climbed = Points(places, jnp.where(is_higher, steps, steps / 2))
        return (climbed, jnp.maximum(own.max(axis=1), heights)), None

    start = Points.new(setting.pool[_index(chance.uniform(WIDTH), len(setting.pool))])
    normals = chance.normal(_CLIMBS, WIDTH, _TRIALS, setting.space.chart.size)
    return jax.lax.scan(climb, (start, jnp.full_like(start.steps, -jnp.inf)), normals)[0][0]


def best_point(
    setting: Setting, score: Score, particles: Particles, chosen: Points, chance: Chance
) -> tuple[Points, Array]:
    """The last choices with the new one in front, and its score. `particles` give the leads."""
    if setting.is_listed:
        scores = score(setting.pool)
        best = Points.new(setting.pool[scores.argmax(keepdims=True)])
        return best.before(chosen).at(slice(WIDTH)), scores.max()
    count, size = generations(setting), setting.space.chart.size
    normals, uniforms = (
        chance.normal(count, size + 1, WIDTH),
        chance.uniform(count, size + 6, WIDTH),
    )
    leads = _leads(setting, particles, chance) if _evolves(setting) else None

    def generation(carry: tuple[Points, Array], inputs: Any) -> tuple[Any, None]:
        (parents, scores), (turn, normals, uniforms) = carry, inputs
        points = Points.new(setting.pool[_index(uniforms[0], len(setting.pool))])
        points, is_feasible = _either(turn == 0, chosen, points), jnp.ones(WIDTH, bool)
        if leads is not None:
            later, children = turn - _RANDOM_GENERATIONS, _children(parents, normals, uniforms)
            children, is_met = _feasible(setting, _either(later == 1, leads, children))
            points, is_feasible = _either(later > 0, children, points), is_met | (later <= 0)
        own = jnp.where(is_feasible, score(points.places), -jnp.inf)
        # Parents come first, and so stay where nothing has a score.
        scores, order = jax.lax.top_k(jnp.concatenate([scores, own]), WIDTH)
        return (parents.before(points).at(order), scores), None

    start = chosen, jnp.full(WIDTH, -jnp.inf, chosen.places.dtype)
    points, scores = jax.lax.scan(generation, start, (jnp.arange(count), normals, uniforms))[0]
    return points.at(slice(1)).before(chosen).at(slice(WIDTH)), scores[0]


def _either(flag: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, flag), first, second)


def _index(uniform: Array, count: int) -> Array:
    return jnp.minimum((uniform * count).astype(int), count - 1)


def _children(parents: Points, normals: Array, uniforms: Array) -> Points:
    """The best parents have the most. A child steps in a few entries, or along the others."""
    (rank, kind, first, second, entry, other), shares = uniforms[:6], uniforms[6:].T
    places, steps = parents.at(_index(rank**3, WIDTH))
    steps = jnp.clip(steps * jnp.exp(normals[0]), _SHORTEST, _LONGEST)
    size = places.shape[1]
    is_entry = jnp.arange(size)[None] == _index(entry, size)[:, None]
    stepped = places + (is_entry | (shares < first[:, None])) * steps[:, None] * normals[1:].T
    # Differences between good points follow a valley that lies across the coordinates.
    along = parents.places[_index(first, WIDTH)] - parents.places[_index(second, WIDTH)]
    # Optima often have an entry on a bound, or two entries alike.
    alike = jnp.take_along_axis(places, _index(other, size)[:, None], axis=1)
    onto = jnp.where(is_entry, jnp.where(first[:, None] < 0.5, jnp.round(places), alike), places)
    kinds = [(kind < _STEPPING)[:, None], (kind < _STEPPING + _FOLLOWING)[:, None]]
    return Points(jnp.select(kinds, [stepped, places + other[:, None] * along], onto), steps)


def _feasible(setting: Setting, points: Points) -> tuple[Points, Array]:
    found = jax.vmap(lambda place: setting.space.project(place))(jnp.clip(points.places, 0, 1))
    return points._replace(places=found.point), found.is_in_chart & found.meets_constraint
