"""Whether a problem has a gradient in the design that a climb can follow."""

from typing import Any

import jax
import numpy as np

from .._base.arrays import Host
from .._problem.problem import FieldModel, observe, solve
from .criteria import Criteria
from .feasible import Feasible

# A nudge of the coordinates, which changes a smooth model in float32 and seldom crosses a step.
_NUDGE = 1e-5
# Of the models that were tried, by digest: tracing a derivative can take a second.
_KNOWN: dict[str, bool] = {}


def has_gradient(criteria: Criteria, space: Feasible, points: Host) -> bool:
    """Not if the model is outside JAX, has no reverse mode, or is flat at all these `points`."""
    chart = space.chart
    if not (
        criteria.model.source.is_compiled and space.digest is not None and chart.is_smooth.any()
    ):
        return False
    is_field = isinstance(criteria.model.source.forward, FieldModel)
    # A `FieldModel` would be solved again to see if it is flat. A climb finds out for less.
    if not is_field and all(_is_flat(criteria, space, point) for point in points):
        return False
    name = criteria.digest + str(jax.tree.structure(chart))
    if name not in _KNOWN:
        _KNOWN[name] = _has_reverse_mode(criteria, space, points[0])
    return _KNOWN[name]


def _is_flat(criteria: Criteria, space: Feasible, point: Host) -> bool:
    push = _NUDGE * np.sqrt(1 + np.arange(len(point)) / len(point)) * np.where(point < 0.5, 1, -1)
    nudged, is_feasible = space.settle((point + push * space.chart.is_smooth)[None])
    if not is_feasible[0]:
        return False

    def seen(point: Host) -> list[Any]:
        design = jax.tree.map(jax.numpy.asarray, space.chart.decode(point))
        return [criteria.check(design), *jax.tree.leaves(criteria.noise.at(design))]

    return all(map(np.array_equal, seen(point), seen(nudged[0])))


def _has_reverse_mode(criteria: Criteria, space: Feasible, point: Host) -> bool:
    forward, prior = criteria.model.source.forward, criteria.model.prior

    def total(point: Any, x: Any) -> Any:
        design = space.chart.decode(space.project(point).point)
        outputs = observe(forward, solve(forward, x), design)
        return criteria.noise.at(design)._embedded(outputs[None]).sum()

    try:
        jax.eval_shape(jax.grad(total), point, np.zeros(prior._size))
    # Callbacks, while loops and custom rules each refuse with an error of their own.
    except Exception:
        return False
    return True
