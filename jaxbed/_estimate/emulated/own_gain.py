"""An emulator's EIG by the usual ways, and the terms of those ways under any like emulator.

A datum has two terms, its contrastive and its nested gain. They are those of the way that gave the
bounds, so that its bias is in the control variate too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Host, effective_size
from ..._bounds.experiment import Experiment
from ..._bounds.importance.arrays import joined
from ..._bounds.importance.effort import Effort
from ..._bounds.importance.evidence import POOL, Truths
from ..._bounds.importance.way import ImportanceWay, in_blocks
from ..._bounds.interval import Bounds, Tolerance
from ..._bounds.mixture.envelope import Broad
from ..._bounds.mixture.kernel import Factors, posterior_means
from ..._bounds.mixture.terms import capped
from ..._bounds.mixture.way import MixtureWay
from ..._bounds.sample import Sample
from ..._problem.likelihoods import GaussianNoise
from ..estimator import Outcome, answer, gain_about, resolution_of
from ..finite import samples_on_points
from ..first_runs import for_a_like_model
from .own import Terms
from .question import Fold

# Without derivatives, the latents beside a target are summed out by this many draws from the prior.
_FROM_THE_PRIOR = Effort(0, 0, 64)
# The share of the reference's half-width that is at stake if the folds take fewer nodes than it.
_OF_THE_HALF_WIDTH = 0.25


class OwnGain(NamedTuple):
    fold: Fold
    # Whether it had all the budget that any goal gets, and missed its own.
    is_spent: bool
    bounds: Bounds
    terms_for: Callable[[Fold], Terms]


def like_runs(found: Outcome, other: Fold, divergence: float) -> Sample | Experiment:
    """Those that gave the answer, with another emulator: the nodes, or where draws start from.

    Their terms are only compared between data that are this `divergence` d apart.
    """
    if found.experiment is None or found.known is None:
        return next(samples_on_points(other.model, [other.case]))[0]
    resolution = None if found.experiment.resolution is None else resolution_of(other.model)
    experiment, way = (
        for_a_like_model(found.experiment, other.model, other.case, resolution),
        found.known.way,
    )
    if isinstance(way, MixtureWay) and way.shape.copies == 1:
        # Fewer nodes bias both sides of a difference, and alike to within √(2 d) of that (Pinsker).
        unlike = min(math.sqrt(2 * max(divergence, 1e-12)), 1)
        gap = _OF_THE_HALF_WIDTH * found.bounds.half_width / unlike
        return experiment.plain_sample(way.nodes_for(gap))
    experiment.nodes.outputs(0, min(found.experiment.nodes.count(0), POOL))
    return experiment


def like_way(found: Outcome, experiment: Experiment) -> tuple[ImportanceWay, Effort | None]:
    """Also the effort that served the reference best."""
    assert found.known is not None
    (way,) = (one for one in found.known.ways if isinstance(one, ImportanceWay))
    asked = dataclasses.replace(way.asked, experiment=experiment)
    return ImportanceWay.start(asked).prepared(), way.effort


def _on_nodes(sample: Sample, resolution: Host | None) -> Terms:
    """With their mixture as the evidence, with and without the datum's own node."""
    count, likelihood, weights = effective_size(sample.weights), sample.likelihood, sample.weights
    broad = Broad.around(sample.mixture) if sample.is_gaussian else None

    def gains(factors: Factors, own: Host, y: Host | None = None) -> Host:
        without, _ = posterior_means(factors, weights, sample.outputs[:, :0])
        low = own - np.logaddexp(without + math.log(count), own) + math.log1p(count)
        if broad is None or y is None:
            return np.column_stack([low, low + capped(own - without - low)])
        return np.column_stack([low, own - broad.under(without, y)])

    def terms(data: Truths) -> Host:
        of_y = Factors.of(likelihood, data.y, sample.outputs)
        found = gains(of_y, own := likelihood._log_prob(data.y, data.outputs), data.y)
        if resolution is None or sample.forecasts is None:
            return found
        reader = GaussianNoise(std=resolution)
        alone = Factors.of(reader, data.readings, sample.forecasts)
        read = reader._log_prob(data.readings, data.forecasts)
        # The lower term of a difference takes the upper one of what is subtracted.
        return found + gains(alone, read) - gains(of_y.beside(alone), own + read)[:, ::-1]

    return terms


def _on_draws(way: ImportanceWay, effort: Effort | None) -> Terms:
    first = way.asked.first_efforts(1.0)[0] if way.jacobian_runs else _FROM_THE_PRIOR
    sampler = way.sampler(effort or first)

    def terms(data: Truths) -> Host:
        parts = in_blocks(sampler, data, functools.partial(way.asked.of_data, sampler))
        return np.column_stack(way.asked.finite(joined(parts))[:2])

    return terms


def own_gain(fold: Fold, tolerance: Tolerance, budget: int) -> OwnGain:
    question, rng = gain_about(fold.model, fold.target), np.random.default_rng(fold.seed)
    (found,) = answer(
        fold.model,
        [fold.case],
        question,
        tolerance,
        budget,
        rng,
        for_a_datum=fold.for_a_datum(budget),
    )

    def terms_for(other: Fold) -> Terms:
        if isinstance(runs := like_runs(found, other, fold.divergence), Sample):
            return _on_nodes(runs, resolution_of(other.model))
        return _on_draws(*like_way(found, runs))

    is_spent = budget == fold.budget() and not found.bounds.meets(tolerance)
    return OwnGain(fold, is_spent, found.bounds, terms_for)
