"""Prior nodes with their weights, run through as much of the model as the design allows."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from .._base.arrays import is_concrete, to_device
from .._base.blocks import block_numbers, map_blocks, over_runs
from .._entropy.general import general_information
from .._entropy.mixture import Mixture, build_mixture
from .._entropy.rules import Rule
from .._nodes.cube import Nodes
from .._problem.likelihoods import GaussianNoise
from .._problem.priors import Prior
from .._problem.priors.posterior import (
    Observation,
    at_nodes,
    finite_support,
    log_weights,
    observations,
    proposal_of,
    unweighted,
)
from .._problem.problem import FieldModel, Problem, observe, solve
from .._runtime.kernel import combine, partition


def _solves_at_once() -> int:
    """16 on a CPU, and more as the device's blocks are larger."""
    return max(block_numbers() // 2**15, 1)


def _runs_at_once(forward: Any) -> int:
    return _solves_at_once() if hasattr(forward, "domain") else 4096


def _solve(x: Array, forward: Any) -> Any:
    return over_runs(lambda x: solve(forward, x), x)


def _observe(states: Any, forward: Any, design: Any) -> Array:
    return over_runs(lambda state: observe(forward, state, design), states)


def information(mixture: Mixture, key: Array, rule: Rule, devices: Mesh | None) -> Array:
    """NaN wherever the outputs are not finite, or too coarse for the noise."""
    value = rule._information(mixture, key, devices)
    grain = jnp.finfo(value.dtype).eps * jnp.abs(mixture.whiten(jnp.zeros_like(mixture.means[:1])))
    return value * jnp.where(jnp.all(grain < 1), 1, jnp.nan)


class Pushforward(eqx.Module):
    """Weighted nodes, solved as far as the design allows."""

    forward: Any
    noise: Any
    states: Any
    weights: Array

    def outputs(self, design: Any, devices: Mesh | None = None) -> Array:
        if isinstance(self.forward, FieldModel):
            return _observe(self.states, self.forward, design)
        size = _runs_at_once(self.forward)
        return map_blocks(_observe, self.states, size, devices, self.forward, design)

    def likelihood(self, design: Any) -> Any:
        """Outputs are flattened, so it is told here how long their rows were."""
        last = self.forward.observe if isinstance(self.forward, FieldModel) else self.forward
        state = jax.tree.map(lambda leaf: leaf[0], self.states)
        shape = jax.eval_shape(lambda state: jnp.asarray(last(state, design)), state).shape
        noise = self.noise.at(design)
        return noise._in_rows_of(shape[-1]) if len(shape) > 1 and shape[-1] > 1 else noise

    def mixture(self, design: Any, devices: Mesh | None = None) -> Mixture:
        return build_mixture(self.outputs(design, devices), self.noise.at(design), self.weights)

    def information(self, design: Any, rule: Rule, key: Any, devices: Mesh | None = None) -> Array:
        """Of the nodes' mixture. Unless the noise is Gaussian, the rule only counts data."""
        if isinstance(self.noise, GaussianNoise):
            return information(self.mixture(design, devices), key, rule, devices)
        outputs, likelihood = self.outputs(design, devices), self.likelihood(design)
        return general_information(outputs, likelihood, self.weights, rule.n, key, devices)


def weighted_nodes(prior: Prior, key: Array, nodes: Nodes) -> tuple[Array, Array]:
    """Parameters and weights. A finite prior of no more points than `nodes` is used whole."""
    if (support := finite_support(prior)) and len(support[0]) <= nodes.n:
        return support
    u, base = nodes.points(key, prior.dim), unweighted(prior)
    w = at_nodes(prior, ndtri(u))
    if proposal_of(prior):
        x = jax.vmap(lambda w: base.from_latent(w))(w)
    else:
        x = jax.vmap(lambda u: base.from_cube(u))(u)
    return x, node_weights(prior, w, x)


def node_weights(prior: Prior, w: Array, x: Array) -> Array:
    """Equal, unless the prior has seen data."""
    if (proposal := proposal_of(prior)) is None:
        return jnp.full(len(x), 1 / len(x), x.dtype)
    logs = sum(log_likelihood_of(stack, x) for stack in stacked(observations(prior)))
    return jax.nn.softmax(log_weights(proposal, w, logs))


def stacked(seen: Sequence[Observation]) -> tuple[Observation, ...]:
    """Those of one model and one form become one, so that a program does not grow with them."""
    groups: dict[Any, list[Any]] = {}
    for one in seen:
        arrays, static = partition((one.design, one.noise, one.y))
        shapes = tuple((own.shape, own.dtype) for own in arrays if own is not None)
        groups.setdefault((id(one.forward), static, shapes), [one.forward]).append(arrays)
    return tuple(
        Observation(forward, *combine(jax.tree.map(_stack, *rows), static))
        for (_, static, _), (forward, *rows) in groups.items()
    )


def _stack(*arrays: Any) -> Any:
    return jnp.stack(arrays) if not is_concrete(arrays) else to_device(np.stack(arrays))


def log_likelihood_of(stack: Observation, x: Array) -> Array:
    """Of `stacked` observations, at rows of x."""
    arrays, static = partition((stack.design, stack.noise, stack.y))

    def of_block(x: Array) -> Array:
        states = _solve(x, stack.forward)

        def of_one(arrays: Any) -> Array:
            design, noise, y = combine(arrays, static)
            outputs = _observe(states, stack.forward, design)
            return noise._log_prob(y.astype(outputs.dtype)[None], outputs)

        return jax.lax.map(of_one, arrays).sum(axis=0)

    return map_blocks(of_block, x, _runs_at_once(stack.forward))


def push_forward(problem: Problem, x: Array, weights: Array, devices: Mesh | None) -> Pushforward:
    if isinstance(problem.forward, FieldModel):
        x = map_blocks(_solve, x, _solves_at_once(), devices, problem.forward)
    return Pushforward(problem.forward, problem.noise, x, weights)
