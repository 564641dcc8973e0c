"""How the gain depends on the number of sensors, and on where one more would go."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, as_count, as_finite, fresh_key, generator
from .._estimate.defaults import ATOL, MAX_EVALUATIONS, RTOL
from .._estimate.driver import score
from .._estimate.emulated.choice import MIXTURE_RUNS, campaign_for, has_no_other_way
from .._problem.forecast import Forecast
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._results.types import Estimate
from .._runtime.campaign import Campaign
from .._runtime.simulator import Simulator
from .ceiling import HEADROOM, headroom
from .criteria import Criteria
from .criterion import GAUSSIAN, LINEARISED, MIXTURE, value_at
from .emulated import in_two_halves
from .readings import Readings, is_for_rank_one
from .scorer import Scorer

# The slopes at this many points are held at once.
_POINTS_AT_ONCE = 2048


def _as_sensors(points: Any, name: str, dims: Sequence[int] = (2, 3)) -> Host:
    array = np.asarray(as_finite(points, name))
    if array.size and (array.ndim != 2 or array.shape[1] not in dims):
        forms = " or ".join(f"({', '.join('xyz'[:dim])})" for dim in dims)
        raise ValueError(f"{name} has shape {array.shape}; give rows of {forms}.")
    return array if array.size else array.reshape(0, dims[0])


def criteria_for(
    problem: Problem,
    design: Host,
    target: Any,
    rng: np.random.Generator,
    devices: Any,
    campaign: Campaign | None = None,
    budget: int = MIXTURE_RUNS,
) -> Criteria:
    """On an emulator, if there is a `campaign` of runs. That may grow to the `budget`."""
    if isinstance(problem.forward, Simulator):
        raise ValueError(
            "A Simulator would be run again for every place. Let it return the whole field, and "
            "give FieldModel(simulator, observe); or choose among its outputs with jaxbed.select."
        )
    if campaign is not None:
        problem, target, *_ = in_two_halves(problem, design, target, budget, campaign)
    return Criteria(problem, design, int(rng.integers(2**63)), target=target, devices=devices)


def gain_map(
    problem: Problem,
    design: Any,
    points: Any,
    *,
    key: Array,
    target: Forecast | Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Host:
    """What one more sensor would add to the sensors `design` at each of `points`, in nats.

    A guide without intervals, from the criterion that a search would climb: the mixture, or past
    its ceiling the linearised model. Confirm a choice with `compare`.

    Args:
        problem: The model, the prior and the noise.
        design: The sensors that are there, as rows of (x, y) or (x, y, z). It may be empty.
        points: The places to try, such as `mesh.points`.
        key: The same key gives the same answer.
        target: What to learn about: a `Forecast`, or indices of x. By default all of x.
        devices: A mesh of devices that share the work.

    Returns:
        A gain for each of the points.

    Examples:
        >>> near = jb.Problem(
        ...     lambda x, s: x * jnp.exp(-jnp.sum(s**2, axis=1)),
        ...     jb.Normal(0, std=1),
        ...     jb.GaussianNoise(std=1),
        ... )
        >>> print(jb.gain_map(near, [], [[0.0, 0.0], [1.0, 0.0]], key=key).round(1))
        [0.3 0.1]
    """
    if not len(points := _as_sensors(points, "points")):
        raise ValueError("points is empty. Give the places to try, such as mesh.points.")
    design = _as_sensors(design, "design", points.shape[1:])
    larger = np.vstack([design, points[:1]])
    campaign = _campaign(problem, rng := generator(key), devices)
    return added_at(criteria_for(problem, larger, target, rng, devices, campaign), design, points)


def _campaign(problem: Problem, rng: np.random.Generator, devices: Any) -> Campaign | None:
    return campaign_for(problem, rng, devices) if has_no_other_way(problem) else None


def added_at(criteria: Criteria, design: Host, points: Host) -> Host:
    if is_for_rank_one(criteria, design):
        return _added_by_rank_one(criteria, design, points)
    designs = np.concatenate([np.tile(design, (len(points), 1, 1)), points[:, None]], axis=1)
    criterion = criteria.get(MIXTURE, criteria.check(designs[0]).shape[1])
    score = Scorer(criteria, criterion)
    sample = designs[:: max(len(designs) // 32, 1)]
    values = score(sample)
    if headroom(criteria, float(values.max()), sample[values.argmax()]) <= HEADROOM:
        criterion = criteria.get(LINEARISED if criteria.can_linearise else GAUSSIAN)
        score = Scorer(criteria, criterion)
    if not np.isfinite(values := score(designs)).all():
        raise criteria.explain(designs[np.isfinite(values).argmin()])
    return np.maximum(values - (float(value_at(criterion, design)) if len(design) else 0), 0)


def _added_by_rank_one(criteria: Criteria, design: Host, points: Host) -> Host:
    parts = []
    for start in range(0, len(points), _POINTS_AT_ONCE):
        sites = np.vstack([design, points[start : start + _POINTS_AT_ONCE]])
        rows = Readings(criteria, sites).linearised()
        if not rows.is_finite.all():
            raise criteria.explain(np.vstack([design, sites[rows.is_finite.argmin()]]))
        parts.append(rows.added(np.arange(len(design)))[len(design) :])
    return np.maximum(np.concatenate(parts), 0)


def _in_order(design: Host, fixed: int, value: Callable[[list[int]], float]) -> Host:
    """The fixed sensors, then the others, each the one that adds most to those before."""
    chosen, left = list(range(fixed)), list(range(fixed, len(design)))
    while len(left) > 1:
        chosen.append(left.pop(int(np.argmax([value([*chosen, k]) for k in left]))))
    return design[chosen + left]


class Stages(NamedTuple):
    """The sensors as they join, the most useful first.

    Where it can be, all are read at every stage and those not yet there are drowned in noise, so
    that one compiled model serves every count. Drowning adds `entropies` to the evidence.
    """

    parts: list[Host]
    designs: list[Host]
    noises: list[AbstractLikelihood]
    entropies: list[float]


def stages_of(noise: AbstractLikelihood, criteria: Criteria, design: Host, fixed: int) -> Stages:
    readings = Readings.if_one_each(criteria, design)
    if readings and criteria.noise._is_alike and not criteria.has_target:
        design = _in_order(design, fixed, readings.gaussian().value)
    elif readings and criteria.noise._is_alike and criteria.can_linearise:
        design = _in_order(design, fixed, readings.linearised().value)
    else:
        criterion = criteria.get(GAUSSIAN)
        design = _in_order(design, fixed, lambda kept: float(value_at(criterion, design[kept])))
    parts = [design[:count] for count in range(max(fixed, 1), len(design) + 1)]
    if readings is None or not isinstance(noise, GaussianNoise):
        return Stages(parts, parts, [noise] * len(parts), [0.0] * len(parts))
    noises, entropies = zip(
        *(noise.at(part)._among(len(part), len(design)) for part in parts), strict=True
    )
    return Stages(parts, [design] * len(parts), list(noises), list(entropies))


def curve_of(
    problem: Problem, stages: Stages, rng: np.random.Generator, **options: Any
) -> list[tuple[Host, Estimate]]:
    """`gain_curve` without warnings."""
    scores = score(problem, stages.designs, key=fresh_key(rng), noises=stages.noises, **options)
    return [
        (part, dataclasses.replace(estimate, entropy=estimate.entropy - drowned))
        for part, estimate, drowned in zip(
            stages.parts, scores.estimates, stages.entropies, strict=True
        )
    ]


def gain_curve(
    problem: Problem,
    design: Any,
    *,
    key: Array,
    fixed: int = 0,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Forecast | Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> list[tuple[Host, Estimate]]:
    """The EIG against the number of sensors.

    The sensors join one at a time, the most useful first, and all are scored on common nodes. Place
    more than you expect to need, and read off where the curve flattens; a search for exactly that
    many may do a little better.

    Args:
        problem: The model, the prior and the noise.
        design: All the sensors, as rows of (x, y) or (x, y, z).
        key: The same key gives the same answer.
        fixed: How many of the first are there from the start.
        rtol: Works until the interval's half-width is below `max(atol, rtol * eig)`.
        atol: See `rtol`. Set it where the gain may be zero.
        max_evaluations: The most model runs. If they do not suffice there is a warning.
        target: What to learn about: a `Forecast`, or indices of x. By default all of x.
        devices: A mesh of devices that share the work.

    Returns:
        Pairs of sensors and their `Estimate`, with one more sensor each time.

    Examples:
        >>> near = jb.Problem(
        ...     lambda x, s: x * jnp.exp(-jnp.sum(s**2, axis=1)),
        ...     jb.Normal(0, std=1),
        ...     jb.GaussianNoise(std=1),
        ... )
        >>> curve = jb.gain_curve(near, [[1.0, 0.0], [0.0, 0.0]], key=key)
        >>> [(len(sensors), round(found.eig, 2)) for sensors, found in curve]
        [(1, 0.35), (2, 0.38)]
    """
    design, fixed, rng = _as_sensors(design, "design"), as_count(fixed, "fixed", 0), generator(key)
    if fixed > len(design) or not len(design):
        raise ValueError(f"design has {len(design)} sensors; it needs at least {max(fixed, 1)}.")
    campaign = _campaign(problem, rng, devices)
    criteria = criteria_for(problem, design, target, rng, devices, campaign, max_evaluations)
    curve = curve_of(
        problem,
        stages_of(problem.noise, criteria, design, fixed),
        rng,
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        target=target,
        devices=devices,
        campaign=campaign,
    )
    warn(f"With {len(part)} sensors: {text}" for part, one in curve for text in one.warnings)
    return curve
