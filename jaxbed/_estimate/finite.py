"""A prior that is its points, all of which are run."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np

from .._base.arrays import Host
from .._bounds.sample import Sample
from .._nodes.stream import groups_of
from .._problem.priors.posterior import MOST_SUMMED, Posterior, finite_support
from .._runtime.forecasts import check_varies
from .._runtime.likelihoods import prepared
from .._runtime.model import Model
from .first_runs import Case, in_two

# Of so few points nobody would think that they stand for a continuous prior.
_PLAINLY_DISCRETE = 16


def uses_every_point(model: Model, cases: Sequence[Case], budget: int) -> bool:
    support = finite_support(model.prior)
    return bool(support and len(support[0]) <= min(MOST_SUMMED, budget // model.cost(len(cases))))


def _rounding_of(points: Host) -> float:
    """The share by which rounding the weights and the points may have changed their variance."""
    is_rounded = np.any(points % 1 != 0, axis=0) & (np.ptp(points, axis=0) > 0)
    rounded = points[:, is_rounded].astype(float)
    offset = np.max(np.abs(rounded).max(axis=0) / rounded.std(axis=0), initial=1)
    return float(np.finfo(points.dtype).eps * offset)


def samples_on_points(
    model: Model, cases: Sequence[Case]
) -> Iterator[tuple[Sample, Callable[[], AbstractContextManager[None]]]]:
    """For each case, also what names a row in an error."""
    points, weights = map(np.asarray, finite_support(model.prior) or ())
    if isinstance(model.prior, Posterior):
        weights = np.asarray(model.prior._exact_weights)
    points, copies = np.unique(points[weights > 0], axis=0, return_inverse=True)
    weights = np.bincount(copies.ravel(), weights[weights > 0])
    weights, groups = weights / weights.sum(), groups_of(len(points))
    doubt = _rounding_of(points)
    naming = functools.partial(model.source.naming, points, latent=False)
    found = model.source.outputs_at(points, [case.design for case in cases])
    for case, columns in zip(cases, found, strict=True):
        outputs, forecasts = in_two(model, columns)
        if model.source.forecast is not None and len(points) > 1:
            check_varies(model.source.forecast, forecasts, model.eps)
        with naming():
            parts = outputs, prepared(case.likelihood, outputs), weights, groups, model.eps
            sample = Sample.of(*parts, forecasts=forecasts, is_exact=True, doubt=doubt)
        yield sample, naming


def near_the_ceiling(sample: Sample, gain: float) -> tuple[str, ...]:
    count, weights = len(sample.weights), sample.weights
    if count <= _PLAINLY_DISCRETE or gain <= -weights @ np.log(weights) - math.log(2):
        return ()
    return (
        f"The EIG is close to the most that {count:,} points can give. If they stand for a "
        "continuous prior, its EIG is higher: see eig_from_outputs.",
    )
