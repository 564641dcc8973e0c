"""The driver `optimize`."""

from collections.abc import Callable, Sequence
from typing import Any

import optax
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import generator
from .._entropy.rules import Rule
from .._estimate.defaults import ATOL, MAX_EVALUATIONS, RTOL
from .._nodes.cube import Nodes
from .._problem.forecast import Forecast
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._results.types import Optimum
from . import stages
from .nodes import SEARCH_NODES
from .search import STARTS, STEPS, prepare


def optimize(
    problem: Problem,
    space: Any,
    *,
    key: Array,
    optimizer: optax.GradientTransformation | None = None,
    start: Any = None,
    starts: int = STARTS,
    steps: int = STEPS,
    nodes: Nodes = SEARCH_NODES,
    rule: Rule | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Forecast | Sequence[int] | None = None,
    devices: Mesh | None = None,
    constraint: Callable[[Any], Any] | None = None,
    goal: str = "information",
) -> Optimum:
    """The best feasible design in `space`.

    The best of many random designs are improved by moving one entry or point at a time, and then
    along the gradient if the model has one. A small finite space is tried whole. A `FieldModel` is
    solved once for the whole search.

    Args:
        problem: The model, the prior and the noise.
        space: A `Box`, `Times`, `Choice`, `Shares` or `Sensors`, or a dict or tuple of them.
        key: The same key gives the same design.
        optimizer: Any optax optimiser. It sees coordinates and an objective of order one.
        start: A feasible design. The result is no worse.
        starts: How many designs are improved side by side.
        steps: The steps of a climb. Exchanges get work in proportion to `starts * steps`.
        nodes: The prior nodes on which a design is scored during the search.
        rule: The entropy rule on those nodes, in place of the default.
        rtol: The relative tolerance of the final estimate, on fresh nodes.
        atol: Its absolute tolerance.
        max_evaluations: The model runs of the final estimate. A search without a gradient takes
            up to half of them, and leaves the estimate the rest. For a slow `FieldModel` the two
            share all of them.
        target: What to learn about, as for `eig`.
        devices: A mesh of devices that share the work.
        constraint: A function of the design, all of whose entries must be at most 0.
        goal: `"information"` maximises the EIG. `"variance"` minimises the mean of posterior over
            prior variance among the target's entries; the result then has their `uncertainty`,
            and its EIG is to five times `rtol`.

    Returns:
        The design, its `estimate` with any warnings, and what the search did and cost.

    Examples:
        >>> problem = jb.Problem(
        ...     lambda x, t: jnp.exp(-x * t), jb.LogNormal(0, std=0.2), jb.GaussianNoise(std=0.1)
        ... )
        >>> best = jb.optimize(problem, jb.Times(2, 0, 1000, min_gap=0.2), key=key)
        >>> print(np.asarray(best.design).round(1))
        [0.9 1.1]
    """
    search = prepare(
        problem,
        space,
        generator(key),
        optimizer=optimizer,
        start=start,
        starts=starts,
        steps=steps,
        nodes=nodes,
        rule=rule,
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        target=target,
        devices=devices,
        constraint=constraint,
        goal=goal,
    )
    optimum = stages.optimum(search)
    if search.emulated:
        search.emulated.release()
    warn(optimum.estimate.warnings)
    return optimum
