"""The EIG on fixed nodes, as a pure function of the design."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from .._base.arrays import as_design
from .._base.blocks import map_blocks
from .._entropy.mixture import Mixture, build_mixture
from .._entropy.rules import Paired, Rule
from .._nodes.cube import Nodes
from .._nodes.sobol import Sobol
from .._problem.posterior import Posterior, log_weights, observations
from .._problem.priors import Prior, Samples
from .._problem.problem import FieldModel, Problem, observe, run, solve

DEFAULT_NODES = Sobol(1024)
_SOLVES_AT_ONCE = 16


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
        size = _SOLVES_AT_ONCE if hasattr(self.forward, "domain") else 4096
        return map_blocks(_observe, self.states, size, devices, self.forward, design)

    def mixture(self, design: Any, devices: Mesh | None = None) -> Mixture:
        return build_mixture(self.outputs(design, devices), self.noise.at(design), self.weights)


def finite_support(prior: Prior) -> tuple[Array, Array] | None:
    """The points and weights of a prior that consists of nothing else."""
    if isinstance(prior, Samples) or (isinstance(prior, Posterior) and not observations(prior)):
        return prior.points, prior.weights
    return None


def weighted_nodes(prior: Prior, key: Array, nodes: Nodes) -> tuple[Array, Array]:
    """Parameters and weights. A finite prior of no more points than `nodes` is used whole."""
    if (support := finite_support(prior)) and len(support[0]) <= nodes.n:
        return support
    u = nodes.points(key, prior.dim)
    x = jax.vmap(lambda u: prior.from_cube(u))(u)
    earlier = [
        map_blocks(jax.vmap(functools.partial(run, o.forward, design=o.design)), x, _SOLVES_AT_ONCE)
        for o in observations(prior)
    ]
    weights = jax.nn.softmax(log_weights(prior, ndtri(u), earlier)) if earlier else None
    return x, jnp.full(nodes.n, 1 / nodes.n, x.dtype) if weights is None else weights


def push_forward(problem: Problem, key: Array, nodes: Nodes, devices: Mesh | None) -> Pushforward:
    x, weights = weighted_nodes(problem.prior, key, nodes)
    if isinstance(problem.forward, FieldModel):
        x = map_blocks(_solve, x, _SOLVES_AT_ONCE, devices, problem.forward)
    return Pushforward(problem.forward, problem.noise, x, weights)


def check_parts(problem: Any, nodes: Any, rule: Any) -> None:
    check_problem(problem)
    if not isinstance(nodes, Nodes):
        raise ValueError(f"nodes must be MonteCarlo(n), Lattice(n) or Sobol(n); got {nodes!r:.60}.")
    if not isinstance(rule, Rule):
        raise ValueError(f"rule must be one such as Paired(n) or Product(n); got {rule!r:.60}.")


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"Expected a Problem(forward, prior, noise); got {problem!r:.60}.")


def information(mixture: Mixture, key: Array, rule: Rule, devices: Mesh | None) -> Array:
    """NaN wherever the outputs are not finite, or too coarse for the noise."""
    value = rule._information(mixture, key, devices)
    grain = jnp.finfo(value.dtype).eps * jnp.abs(mixture.whiten(jnp.zeros_like(mixture.means[:1])))
    return value * jnp.where(jnp.all(grain < 1), 1, jnp.nan)


@eqx.filter_jit
def information_of(outputs: Any, noise: Any, weights: Any, key: Array, rule: Rule) -> Array:
    return information(build_mixture(outputs, noise, weights), key, rule, None)


def eig_objective(
    problem: Problem,
    *,
    key: Array,
    nodes: Nodes = DEFAULT_NODES,
    rule: Rule | None = None,
    devices: Mesh | None = None,
) -> Callable[[Any], Array]:
    """`design -> EIG` of the mixture over fixed nodes: pure, deterministic and differentiable.

    In expectation it is a lower bound, and it cannot exceed `log(nodes.n)`; `eig` gives a value
    to report. A `FieldModel` is solved here, once. The rule defaults to `Paired(4 * nodes.n)`.
    """
    rule = Paired(4 * getattr(nodes, "n", 1)) if rule is None else rule
    check_parts(problem, nodes, rule)
    node_key, rule_key = jax.random.split(key)
    pushed = _jit(push_forward)(problem, node_key, nodes, devices)

    def value(pushed: Pushforward, design: Any, key: Array) -> Array:
        return information(pushed.mixture(design, devices), key, rule, devices)

    compiled = eqx.filter_jit(value)

    def objective(design: Any = None) -> Array:
        return compiled(pushed, as_design(design), rule_key)

    return objective


def _jit(fn: Callable) -> Callable:
    """Compiled afresh, so that a model which reads a global sees its present value."""
    return eqx.filter_jit(lambda *arguments: fn(*arguments))


def evidence_entropy(
    problem: Problem,
    design: Any = None,
    *,
    key: Array,
    nodes: Nodes,
    rule: Rule,
    devices: Mesh | None = None,
) -> Array:
    """The paper's estimator: the entropy, by `rule`, of the Gaussian mixture over `nodes`.

    Pure, and differentiable in the design.
    """
    check_parts(problem, nodes, rule)

    def entropy(problem: Problem, design: Any, key: Array) -> Array:
        node_key, rule_key = jax.random.split(key)
        mixture = push_forward(problem, node_key, nodes, devices).mixture(design, devices)
        return information(mixture, rule_key, rule, devices) + mixture.noise_entropy

    return eqx.filter_jit(entropy)(problem, as_design(design), key)
