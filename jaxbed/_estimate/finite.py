"""The EIG under a prior that is its points, or a posterior that its particles sample."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._base.arrays import Host
from .._bounds.enumeration import EnumerationWay
from .._bounds.experiment import FixedSample, Sample
from .._bounds.interval import Tolerance
from .._bounds.mixture import MixtureWay
from .._nodes.stream import REPLICATES, groups_of
from .._problem.priors import Posterior, Prior, Samples
from .._problem.priors.posterior import finite_support
from .._runtime.forecasts import check_varies
from .._runtime.likelihoods import prepared
from .._runtime.model import Model
from .estimator import Outcome
from .first_runs import Case, check_budget, split_of
from .schedule import Difference, Knowledge, refined

# A Samples prior of up to this many points is summed whole, and a larger one is sampled.
_MOST_SUMMED = 4096
# Of so few points nobody would think that they stand for a continuous prior.
_PLAINLY_DISCRETE = 16
# Few points are repeated up to this many nodes, since intervals allow for one node more or less.
_FEWEST_NODES = 2048


def _has_particles(prior: Prior) -> bool:
    return isinstance(prior, Posterior) and not isinstance(prior._base, Samples)


def uses_every_point(model: Model, cases: Sequence[Case], budget: int) -> bool:
    if (support := finite_support(model.prior)) is None:
        return False
    affordable = budget // model.cost(len(cases))
    return _has_particles(model.prior) or len(support[0]) <= min(_MOST_SUMMED, affordable)


def _points(model: Model, cases: Sequence[Case], budget: int) -> tuple[Host, Host]:
    support = finite_support(model.prior)
    assert support is not None
    points, weights = np.asarray(support[0]), np.asarray(support[1], float)
    check_budget(model, len(points), cases, budget)
    if not _has_particles(model.prior):
        points, copies = np.unique(points[weights > 0], axis=0, return_inverse=True)
        weights = np.bincount(copies.ravel(), weights[weights > 0])
    return points, weights / weights.sum()


def as_replicates(
    model: Model, cases: Sequence[Case], budget: int
) -> tuple[Host, Host, Host, Host]:
    """The points; and of each node its point, its weight and its replicate.

    Particles are dealt out. A prior that is its points has all of them in every replicate, so that
    the other replicates know as much as all do, and the bounds meet.
    """
    points, weights = _points(model, cases, budget)
    rows = np.arange(len(points))
    if not _has_particles(model.prior):
        rows = np.tile(rows.repeat(REPLICATES), math.ceil(_FEWEST_NODES / REPLICATES / len(rows)))
    return points, rows, weights[rows] / weights[rows].sum(), groups_of(len(rows))


def _about_forecasts(
    model: Model, cases: Sequence[Case], tolerance: Tolerance, budget: int, seed: int
) -> list[Outcome]:
    points, rows, weights, groups = as_replicates(model, cases, budget)
    naming, outcomes = functools.partial(model.naming, points[rows], latent=False), []
    all_outputs = model.outputs_at(points, [case.design for case in cases])
    for case, outputs in zip(cases, (own[rows] for own in all_outputs), strict=True):
        assert model.forecast is not None
        check_varies(model.forecast, outputs[:, -len(model.forecast_names) :], model.eps)
        with naming():
            split = split_of(model, case, outputs, reads_forecasts=True)
            alone, both = (
                Sample.of(outputs, likelihood, weights, groups, model.eps)
                for likelihood in (split.forecasts_alone, split.both)
            )
        sources = [
            FixedSample(sample, seed, model.devices, naming)
            for sample in (alone, both.reading(split, outputs))
        ]
        first, second = (MixtureWay(source, len(rows), len(rows)) for source in sources)
        exact = first if _has_particles(model.prior) else EnumerationWay(sources[0])
        known = Difference(Knowledge((exact,)), Knowledge((second,)), split.entropy)
        outcomes.append(Outcome(refined(known, tolerance), "Loosen rtol or atol."))
    return outcomes


def estimate_on_points(
    model: Model, cases: Sequence[Case], tolerance: Tolerance, budget: int, rng: np.random.Generator
) -> list[Outcome]:
    seed = int(rng.integers(2**63))
    if model.forecast is not None:
        return _about_forecasts(model, cases, tolerance, budget, seed)
    points, weights = _points(model, cases, budget)
    count, has_particles, outcomes = len(points), _has_particles(model.prior), []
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
