"""The EIG on fixed nodes, as a pure function of the design."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from .._base.arrays import as_design
from .._entropy.mixture import build_mixture
from .._entropy.rules import Paired, Rule, Sampled
from .._nodes.cube import Nodes
from .._nodes.sobol import Sobol
from .._problem.likelihoods import only_gaussian
from .._problem.priors.posterior import at_nodes, unweighted
from .._problem.problem import Problem
from .linearised import Secants, secant_step, with_steps
from .pushforward import Pushforward, information, node_weights, push_forward, weighted_nodes

DEFAULT_NODES = Sobol(1024)
# The linearised gain varies little between nodes, and each takes a run for every latent.
_LINEARISED_NODES = Sobol(64)
_METHODS = ("mixture", "linearised")
# The solutions that a linearised objective holds may have this many numbers: 4 GB in float64.
_MOST_HELD = 2**29


def check_parts(problem: Any, nodes: Any, rule: Any) -> None:
    check_problem(problem)
    if not isinstance(nodes, Nodes):
        raise ValueError(f"nodes must be MonteCarlo(n), Lattice(n) or Sobol(n); got {nodes!r:.60}.")
    if not isinstance(rule, Rule):
        raise ValueError(f"rule must be one such as Paired(n) or Product(n); got {rule!r:.60}.")
    if not isinstance(rule, Paired | Sampled):
        only_gaussian(
            problem.noise, f"The rule {type(rule).__name__}", "Use Paired(n), or leave rule= out."
        )


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"Expected a Problem(forward, prior, noise); got {problem!r:.60}.")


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
    method: str = "mixture",
) -> Callable[[Any], Array]:
    """`design -> EIG` on fixed nodes: pure, deterministic and differentiable.

    It is for your own optimiser; `eig` gives a value to report. A `FieldModel` is solved only here.

    With `method="mixture"` it is the EIG of the mixture over the nodes, by `rule` or
    `Paired(4 * nodes.n)`: a lower bound in expectation, which cannot exceed `log(nodes.n)`. For
    other than Gaussian noise, few outcomes are summed, and otherwise the rule only counts the data.
    Drawn counts make the value a step function, whose gradient is still that of the EIG.

    With `"linearised"` it is the mean of `½ log det(I + JᵀJ)`, for the model's Jacobian J at each
    node in units of the prior and the noise. That has no ceiling, and is close to the EIG where the
    noise is low and posteriors have one mode. Each node, of 64 by default, takes a run for every
    parameter and one more. There is no rule.

    Args:
        problem: The model, the prior and the noise.
        key: The same key gives the same answer.
        nodes: The prior nodes, such as `Sobol(1024)`.
        rule: The entropy rule, such as `Paired(4096)`.
        devices: A mesh of devices that share the work.
        method: `"mixture"` or `"linearised"`.

    Returns:
        The function. It gives NaN where the model fails.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> gain = jb.eig_objective(line, key=key, method="linearised")
        >>> print(jnp.sign(jax.grad(gain)(jnp.array([-1.0, 1.0]))))  # farther apart is better
        [-1.  1.]
    """
    if method not in _METHODS:
        raise ValueError(f"method is one of {_METHODS}; got {method!r:.60}.")
    if method == "linearised":
        return _linearised_objective(problem, key, nodes, rule, devices)
    rule = Paired(4 * getattr(nodes, "n", 1)) if rule is None else rule
    check_parts(problem, nodes, rule)
    node_key, rule_key = jax.random.split(key)
    pushed = _jit(_pushed)(problem, node_key, nodes, devices)

    def value(pushed: Pushforward, design: Any, key: Array) -> Array:
        return pushed.information(design, rule, key, devices)

    compiled = eqx.filter_jit(value)

    def objective(design: Any = None) -> Array:
        return compiled(pushed, as_design(design), rule_key)

    return objective


def _pushed(problem: Problem, key: Array, nodes: Nodes, devices: Mesh | None) -> Pushforward:
    return push_forward(problem, *weighted_nodes(problem.prior, key, nodes), devices)


def _linearised_objective(
    problem: Problem, key: Array, nodes: Nodes, rule: Rule | None, devices: Mesh | None
) -> Callable[[Any], Array]:
    nodes = _LINEARISED_NODES if nodes is DEFAULT_NODES else nodes
    check_parts(problem, nodes, Paired(1))
    if rule is not None:
        raise ValueError('method="linearised" has no entropy rule. Leave rule= out.')
    if not problem.prior._smooth:
        raise ValueError('A discrete prior cannot be linearised. Use method="mixture".')

    def secants(problem: Problem, key: Array) -> Secants:
        prior = problem.prior
        u = ndtri(nodes.points(key, prior.dim))
        parameters = jax.vmap(lambda w: unweighted(prior).from_latent(w))
        x = parameters(w := at_nodes(prior, u))
        step = secant_step(x.dtype)
        points = parameters(with_steps(prior, u, step))
        solved = push_forward(problem, points, node_weights(prior, w, x), devices)
        if (held := sum(leaf.size for leaf in jax.tree.leaves(solved.states))) > _MOST_HELD:
            raise ValueError(
                f"The solutions at {nodes.n:,} nodes and a step along each of {prior.dim:,} "
                f"latents are {held:,} numbers, and the limit is {_MOST_HELD:,}. Give fewer nodes."
            )
        return Secants(solved, step)

    solved = eqx.filter_jit(secants)(problem, key)
    compiled = _jit(Secants.gain)

    def objective(design: Any = None) -> Array:
        return compiled(solved, as_design(design), devices)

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

    Args:
        problem: The model, the prior and the noise.
        design: What is measured: any pytree of arrays that the model takes.
        key: The same key gives the same answer.
        nodes: The prior nodes, such as `Sobol(1024)`.
        rule: The entropy rule, such as `Paired(4096)`.
        devices: A mesh of devices that share the work.

    Returns:
        The entropy in nats. Less that of the noise, it is the EIG.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=3), jb.GaussianNoise(std=4))
        >>> options = {"nodes": jb.Sobol(256), "rule": jb.Product(16)}
        >>> print(f"{jb.evidence_entropy(one, key=key, **options):.1f}")  # that of N(0, 5²)
        3.0
    """
    check_parts(problem, nodes, rule)
    only_gaussian(problem.noise, "evidence_entropy", "Use eig_objective, or the `entropy` of eig.")

    def entropy(problem: Problem, design: Any, key: Array) -> Array:
        node_key, rule_key = jax.random.split(key)
        mixture = _pushed(problem, node_key, nodes, devices).mixture(design, devices)
        return information(mixture, rule_key, rule, devices) + mixture.noise_entropy

    return eqx.filter_jit(entropy)(problem, as_design(design), key)
