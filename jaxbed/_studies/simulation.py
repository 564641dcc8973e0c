"""Many simulated studies, a round at a time. All of this is pure."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.blocks import has_large_blocks, length, map_blocks
from .._base.neutral import Chance
from .._problem.priors.cover import Cover
from .choice import Points, best_point, runs_of_a_choice, scorer
from .evidence import Split, Truth, bounds_of, cover_of, exact_bounds, runs_of_bounds, truth_of
from .setting import Setting
from .step import State, key_at, stepped


class Simulated(NamedTuple):
    state: State
    # The numbers of the key from which its data and its bounds are drawn.
    key: Array
    truth: Truth
    # The proposal of the bounds. None for a finite prior.
    cover: Cover | None
    # Of `bounds_of`, after the data so far.
    bounds: Float[Array, " 3"]
    runs: Array


def _each(function: Callable[..., Any], studies: Any, devices: Mesh | None, *shared: Any) -> Any:
    """A CPU takes them in turn, since side by side all would wait for the longest update."""

    def of_block(block: Any, *shared: Any) -> Any:
        def one(study: Any) -> Any:
            return function(study, *shared)

        return jax.vmap(one)(block) if has_large_blocks() else jax.lax.map(one, block)

    return map_blocks(of_block, studies, length(studies), devices, *shared)


def _bounds(setting: Setting, split: Split | None, study: Simulated, key: Array) -> Simulated:
    belief, data = study.state.belief, study.state.data
    if study.cover is None:
        return study._replace(bounds=exact_bounds(setting, *belief[:2], study.truth))
    bounds = bounds_of(setting, split, study.cover, data, study.truth, Chance(key))
    return study._replace(bounds=bounds, runs=study.runs + runs_of_bounds(setting) * data.count)


def begun(
    setting: Setting, devices: Mesh | None, count: int, axes: Array, state: State, keys: Array
) -> Simulated:
    """Copies of one study, each with a truth of its own. `count` and `axes` are a `Split`'s."""
    cover = None if setting.support else cover_of(state.belief.particles)

    def one(key: Array, setting: Setting, axes: Array, state: State, cover: Any) -> Simulated:
        first, second = jax.random.split(key_at(key, state.data.count))
        truth = truth_of(setting, state.belief.particles, cover, state.data, Chance(first))
        study = Simulated(state, key, truth, cover, jnp.zeros(3), jnp.zeros(()))
        return _bounds(setting, Split(axes, count) if count else None, study, second)

    return _each(one, keys, devices, setting, axes, state, cover)


def advanced(
    setting: Setting,
    devices: Mesh | None,
    count: int,
    axes: Array,
    studies: Simulated,
    points: Float[Array, "studies size"],
    is_adaptive: Array,
) -> Simulated:
    """A round later. Unless it `is_adaptive`, each study measures at its own of the `points`."""

    def one(row: Any, setting: Setting, axes: Array, is_adaptive: Array) -> Simulated:
        (study, point), state = row, row[0].state
        designs = state.design, setting.space.chart.decode(point)
        design = jax.tree.map(functools.partial(jnp.where, is_adaptive), *designs)
        first, second = jax.random.split(key_at(study.key, state.data.count + 1))
        pushed = setting.pushed(setting.parameters(study.truth.w[None]))
        y = pushed.likelihood(design)._sample(first, pushed.outputs(design))[0].astype(float)
        state, report = stepped(setting, state, design, y, True, is_adaptive)
        # Until the particles move, their weights keep half of them, and the last proposal serves.
        cover = study.cover and jax.lax.cond(
            report.stages > 0, lambda: cover_of(state.belief.particles), lambda: study.cover
        )
        runs = study.runs + report.runs + is_adaptive * runs_of_a_choice(setting)
        study = study._replace(state=state, cover=cover, runs=runs)
        return _bounds(setting, Split(axes, count) if count else None, study, second)

    return _each(one, (studies, points), devices, setting, axes, is_adaptive)


def best_for_all(setting: Setting, states: State, chosen: Points, key: Array) -> Points:
    """The design that adds most on average, to studies that have all had the same designs."""
    keys = jax.random.split(key, length(states) + 1)

    def score(points: Array) -> Array:
        rows = states.belief.particles, keys[1:]
        return _each(lambda row: scorer(setting, *row)(points), rows, None).mean(axis=0)

    first = jax.tree.map(lambda leaf: leaf[0], states.belief.particles)
    return best_point(setting, score, first, chosen, Chance(keys[0]))[0]
