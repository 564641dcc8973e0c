"""The EIG under a prior that is its points, or a posterior that its particles sample."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._bounds.enumeration import EnumerationWay
from .._bounds.experiment import FixedSample, Sample
from .._bounds.interval import Tolerance
from .._bounds.mixture import MixtureWay
from .._nodes.stream import groups_of
from .._problem.priors import Posterior, Prior, Samples
from .._problem.priors.posterior import finite_support
from .._runtime.likelihoods import prepared
from .._runtime.model import Model
from .estimator import Case, Outcome, check_budget
from .schedule import refined

# A Samples prior of up to this many points is summed whole, and a larger one is sampled.
_MOST_SUMMED = 4096
# Of so few points nobody would think that they stand for a continuous prior.
_PLAINLY_DISCRETE = 16


def _has_particles(prior: Prior) -> bool:
    return isinstance(prior, Posterior) and not isinstance(prior._base, Samples)


def uses_every_point(model: Model, cases: Sequence[Case], budget: int) -> bool:
    if (support := finite_support(model.prior)) is None:
        return False
    affordable = budget // model.cost(len(cases))
    return _has_particles(model.prior) or len(support[0]) <= min(_MOST_SUMMED, affordable)


def estimate_on_points(
    model: Model, cases: Sequence[Case], tolerance: Tolerance, budget: int, rng: np.random.Generator
) -> list[Outcome]:
    support, seed = finite_support(model.prior), int(rng.integers(2**63))
    assert support is not None
    points, weights = np.asarray(support[0]), np.asarray(support[1], float)
    check_budget(model, len(points), cases, budget)
    if not (has_particles := _has_particles(model.prior)):
        points, copies = np.unique(points[weights > 0], axis=0, return_inverse=True)
        weights = np.bincount(copies.ravel(), weights[weights > 0])
    weights, count, outcomes = weights / weights.sum(), len(points), []
    all_outputs = model.outputs_at(points, [case.design for case in cases])
    for case, outputs in zip(cases, all_outputs, strict=True):
        naming = functools.partial(model.naming, points, latent=False)
        with naming():
            likelihood = prepared(case.likelihood, outputs)
            sample = Sample.of(
                outputs, likelihood, weights, groups_of(count), model.eps, has_particles
            )
        source = FixedSample(sample, seed, model.devices, naming)
        if has_particles:
            bounds = refined(MixtureWay(source, count, count), tolerance)
            advice = "The posterior is held as particles: give condition more of them."
            outcomes.append(Outcome(bounds, advice))
            continue
        bounds, notes = refined(EnumerationWay(source), tolerance), []
        if count > _PLAINLY_DISCRETE and bounds.eig > -weights @ np.log(weights) - math.log(2):
            notes.append(
                f"The EIG is close to the most that {count:,} points can give. If they stand for "
                "a continuous prior, its EIG is higher: see eig_from_outputs."
            )
        outcomes.append(Outcome(bounds, "Loosen rtol or atol.", tuple(notes)))
    return outcomes
