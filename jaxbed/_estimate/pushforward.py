"""Prior nodes with their weights, run through as much of the model as the design allows."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from .._base.blocks import block_numbers, map_blocks
from .._entropy.mixture import Mixture, build_mixture
from .._nodes.cube import Nodes
from .._problem.priors import Prior
from .._problem.priors.posterior import finite_support, log_weights, observations
from .._problem.problem import FieldModel, Problem, observe, run, solve


def _solves_at_once() -> int:
    """16 on a CPU, and more as the device's blocks are larger."""
    return max(block_numbers() // 2**15, 1)


def _solve(x: Array, forward: Any) -> Any:
    return jax.vmap(lambda x: solve(forward, x))(x)


def _observe(states: Any, forward: Any, design: Any) -> Array:
    return jax.vmap(lambda state: observe(forward, state, design))(states)


class Pushforward(eqx.Module):
    """Weighted nodes, solved as far as the design allows."""

    forward: Any
    noise: Any
    states: Any
    weights: Array

    def outputs(self, design: Any, devices: Mesh | None = None) -> Array:
        if isinstance(self.forward, FieldModel):
            return _observe(self.states, self.forward, design)
        size = _solves_at_once() if hasattr(self.forward, "domain") else 4096
        return map_blocks(_observe, self.states, size, devices, self.forward, design)

    def mixture(self, design: Any, devices: Mesh | None = None) -> Mixture:
        return build_mixture(self.outputs(design, devices), self.noise.at(design), self.weights)


def weighted_nodes(prior: Prior, key: Array, nodes: Nodes) -> tuple[Array, Array]:
    """Parameters and weights. A finite prior of no more points than `nodes` is used whole."""
    if (support := finite_support(prior)) and len(support[0]) <= nodes.n:
        return support
    u = nodes.points(key, prior.dim)
    x = jax.vmap(lambda u: prior.from_cube(u))(u)
    return x, node_weights(prior, ndtri(u), x)


def node_weights(prior: Prior, w: Array, x: Array) -> Array:
    """Equal, unless the prior has seen data."""
    earlier = [
        map_blocks(
            jax.vmap(functools.partial(run, o.forward, design=o.design)), x, _solves_at_once()
        )
        for o in observations(prior)
    ]
    if not earlier:
        return jnp.full(len(x), 1 / len(x), x.dtype)
    return jax.nn.softmax(log_weights(prior, w, earlier))


def push_forward(problem: Problem, x: Array, weights: Array, devices: Mesh | None) -> Pushforward:
    if isinstance(problem.forward, FieldModel):
        x = map_blocks(_solve, x, _solves_at_once(), devices, problem.forward)
    return Pushforward(problem.forward, problem.noise, x, weights)
