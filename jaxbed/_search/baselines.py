"""What a search gained over layouts that take no thought."""

from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import fresh_key
from .._estimate.driver import score
from .._problem.problem import Problem
from .._results.types import Estimate
from .criteria import Criteria
from .feasible import Feasible
from .readings import Readings, is_for_rank_one
from .spaces import Placement, as_chart

RANDOM_LAYOUTS = 12


class Baseline(NamedTuple):
    """`lead` is the design's EIG less this layout's, within `[lower, upper]`."""

    name: str
    eig: float
    lead: float
    lower: float
    upper: float


def baselines(
    problem: Problem,
    criteria: Criteria,
    space: Any,
    constraint: Any,
    design: Any,
    rng: np.random.Generator,
    **options: Any,
) -> list[Baseline]:
    """Feasible rivals, scored on the same nodes as `design`."""
    chart = as_chart(space, getattr(problem.forward, "domain", None))
    feasible = Feasible.of(chart, constraint, rng)
    known = None if constraint is None else chart.encode(design)[None]
    random = [chart.decode(point) for point in feasible.draw(RANDOM_LAYOUTS, rng, known)]
    spread = [chart.even(rng)] if isinstance(chart, Placement) else []
    even = [chart.decode(point) for point in spread if not feasible.excess(point[None])[0]]
    middle = RANDOM_LAYOUTS // 2
    if even and (gains := _linearised_gains(criteria, design, random)) is not None:
        # At a high gain each score is costly, and the linearised model knows which two to score.
        random, middle = [random[k] for k in np.argsort(gains)[[middle, -1]]], 0
    scores = score(problem, [design, *random, *even], key=fresh_key(rng), **options)
    order = 1 + np.argsort([one.eig for one in scores.estimates[1 : 1 + len(random)]])
    rivals = {"evenly spread": -1} if even else {}
    rivals[f"median of {RANDOM_LAYOUTS} random"] = order[middle]
    rivals[f"best of {RANDOM_LAYOUTS} random"] = order[-1]
    ends = (scores.difference[0], scores.lower[0], scores.upper[0])
    return [
        Baseline(name, scores.estimates[k].eig, *(float(row[k]) for row in ends))
        for name, k in rivals.items()
    ]


def against_even(
    problem: Problem, space: Any, found: Estimate, rng: np.random.Generator, **options: Any
) -> list[Baseline]:
    """For a costly model: only the even layout, against what was `found` for the design."""
    chart = as_chart(space, getattr(problem.forward, "domain", None))
    assert isinstance(chart, Placement)
    (even,) = score(
        problem, [chart.decode(chart.even(rng))], key=fresh_key(rng), **options
    ).estimates
    ends = found.lower - even.upper, found.upper - even.lower
    return [Baseline("evenly spread", even.eig, found.eig - even.eig, *ends)]


def _linearised_gains(criteria: Criteria, design: Any, layouts: list[Any]) -> list[float] | None:
    if not is_for_rank_one(criteria, np.asarray(design)):
        return None
    rows = Readings(criteria, np.vstack(layouts)).linearised()
    return [rows.value(own) for own in np.arange(rows.slopes.shape[1]).reshape(len(layouts), -1)]
