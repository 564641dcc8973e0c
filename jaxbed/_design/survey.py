"""How the gain depends on the number of sensors, and on where one more would go."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, as_count, as_finite, fresh_key, generator
from .._estimate.driver import ATOL, MAX_EVALUATIONS, RTOL, score
from .._estimate.results import Estimate, warn
from .._problem.problem import Problem
from .criteria import HEADROOM, Criteria, value_at
from .exchange import values_at


def _as_sensors(points: Any, name: str) -> Host:
    array = np.asarray(as_finite(points, name))
    if array.size and (array.ndim != 2 or array.shape[1] != 2):
        raise ValueError(f"{name} has shape {array.shape}; give rows of (x, y).")
    return array.reshape(-1, 2)


def _criteria(
    problem: Problem, design: Host, target: Any, rng: np.random.Generator, devices: Any
) -> Criteria:
    return Criteria(problem, design, int(rng.integers(2**63)), target=target, devices=devices)


def gain_map(
    problem: Problem,
    design: Any,
    points: Any,
    *,
    key: Array,
    target: Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Host:
    """What one more sensor would add to the sensors `design` at each of `points`, in nats.

    A guide without intervals, from the criterion that a search would climb: the mixture, or past
    its ceiling the linearised model. Confirm a choice with `compare`.
    """
    design, points = _as_sensors(design, "design"), _as_sensors(points, "points")
    if not len(points):
        raise ValueError("points is empty. Give the places to try, such as mesh.points.")
    criteria = _criteria(problem, np.vstack([design, points[:1]]), target, generator(key), devices)
    designs = np.concatenate([np.tile(design, (len(points), 1, 1)), points[:, None]], axis=1)
    criterion = criteria.get("mixture")
    sample = designs[:: max(len(designs) // 32, 1)]
    values = values_at(criterion, sample, devices)
    if criteria.headroom(float(values.max()), sample[values.argmax()]) <= HEADROOM:
        criterion = criteria.get(criteria.stand_ins[-1])
    values = values_at(criterion, designs, devices)
    if not np.isfinite(values).all():
        raise criteria.explain(designs[np.isfinite(values).argmin()])
    return np.maximum(values - (float(value_at(criterion, design)) if len(design) else 0), 0)


def in_order(
    problem: Problem, design: Host, fixed: int, target: Any, rng: np.random.Generator, devices: Any
) -> Host:
    """The fixed sensors, then the others, each the one that adds most to those before."""
    criterion = _criteria(problem, design, target, rng, devices).get("gaussian")
    chosen, left = list(range(fixed)), list(range(fixed, len(design)))
    while len(left) > 1:
        values = [float(value_at(criterion, design[[*chosen, k]])) for k in left]
        chosen.append(left.pop(int(np.argmax(values))))
    return design[chosen + left]


def gain_curve(
    problem: Problem,
    design: Any,
    *,
    key: Array,
    fixed: int = 0,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> list[tuple[Host, Estimate]]:
    """The EIG against the number of sensors, as pairs of sensors and their `Estimate`.

    After the first `fixed` sensors of `design` the others join one at a time, the most useful
    first, and all are scored on common nodes. Place more than you expect to need, and read off
    where the curve flattens; a search for exactly that many may do a little better.
    """
    design, fixed, rng = _as_sensors(design, "design"), as_count(fixed, "fixed", 0), generator(key)
    if fixed > len(design) or not len(design):
        raise ValueError(f"design has {len(design)} sensors; it needs at least {max(fixed, 1)}.")
    design = in_order(problem, design, fixed, target, rng, devices)
    designs = [design[:count] for count in range(max(fixed, 1), len(design) + 1)]
    estimates = score(
        problem,
        designs,
        key=fresh_key(rng),
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        target=target,
        devices=devices,
    ).estimates
    curve = list(zip(designs, estimates, strict=True))
    warn(f"With {len(part)} sensors: {text}" for part, one in curve for text in one.warnings)
    return curve
