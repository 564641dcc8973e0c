"""What a search gained over layouts that take no thought."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.arrays import fresh_key
from .._estimate.driver import score
from .._problem.problem import Problem
from .sensors import Placement
from .spaces import as_chart

RANDOM_LAYOUTS = 12


class Baseline(NamedTuple):
    """`lead` is the design's EIG less this layout's, within `[lower, upper]`."""

    name: str
    eig: float
    lead: float
    lower: float
    upper: float


def baselines(
    problem: Problem, space: Any, design: Any, rng: np.random.Generator, **options: Any
) -> list[Baseline]:
    """Feasible rivals, scored on the same nodes as `design`."""
    chart = as_chart(space, getattr(problem.forward, "domain", None))
    points = [
        *chart.draw(RANDOM_LAYOUTS, rng),
        *([chart.even(rng)] if isinstance(chart, Placement) else []),
    ]
    designs = [design, *(chart.decode(jnp.asarray(point)) for point in points)]
    scores = score(problem, designs, key=fresh_key(rng), **options)
    order = 1 + np.argsort([one.eig for one in scores.estimates[1 : 1 + RANDOM_LAYOUTS]])
    rivals = {"evenly spread": -1} if isinstance(chart, Placement) else {}
    rivals[f"median of {RANDOM_LAYOUTS} random"] = order[RANDOM_LAYOUTS // 2]
    rivals[f"best of {RANDOM_LAYOUTS} random"] = order[-1]
    ends = (scores.difference[0], scores.lower[0], scores.upper[0])
    return [
        Baseline(name, scores.estimates[k].eig, *(float(row[k]) for row in ends))
        for name, k in rivals.items()
    ]
