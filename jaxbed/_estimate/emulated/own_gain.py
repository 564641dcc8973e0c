"""An emulator's EIG by the usual ways, and the terms of those ways under any like emulator.

A datum has two terms, its contrastive and its nested gain. They are those of the way that gave the
bounds, so that its bias is in the control variate too.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Host, effective_size
from ..._bounds.evidence import Broad, with_broad
from ..._bounds.experiment import Experiment
from ..._bounds.general import capped
from ..._bounds.importance import ImportanceWay
from ..._bounds.interval import Bounds, Tolerance
from ..._bounds.linearised import Truths
from ..._bounds.mixture import MixtureWay
from ..._entropy.mixture import stand_in
from ..._problem.likelihoods import AbstractLikelihood, GaussianNoise
from ..._runtime.likelihoods import prepared
from ..estimator import known_by_sampling
from ..finite import estimate_on_points
from ..first_runs import for_a_like_model, split_of
from ..schedule import Difference, Knowledge
from .held_out import posterior_means
from .own import Simulated, Terms
from .question import Fold


class OwnGain(NamedTuple):
    fold: Fold
    budget: int
    bounds: Bounds
    terms_for: Callable[[Fold], Terms]


def _on_nodes(likelihood: AbstractLikelihood, nodes: Host, weights: Host) -> Terms:
    """With their mixture as the evidence, with and without the datum's own node."""
    count, is_gaussian = effective_size(weights), isinstance(likelihood, GaussianNoise)
    broad = Broad.around(stand_in(nodes, likelihood, weights)) if is_gaussian else None

    def terms(data: Simulated) -> Host:
        own = likelihood._log_prob(data.y, data.outputs)
        without, _ = posterior_means(likelihood, data.y, nodes, weights, nodes[:, :0])
        low = own - np.logaddexp(without + math.log(count), own) + math.log1p(count)
        if broad is None:
            return np.column_stack([low, low + capped(own - without - low)])
        return np.column_stack([low, own - with_broad(without, broad.log_density(data.y))])

    return terms


def _between(first: Terms, second: Terms) -> Terms:
    """A difference of two gains. Its lower term takes the second one's upper."""
    return lambda data: first(data) - second(data)[:, ::-1]


def _of_forecasts_alone(terms: Terms, fold: Fold) -> Terms:
    """Their likelihood takes the drowned measurements as readings, whatever the data's kind."""
    count = fold.forecasts.shape[1]
    return lambda data: terms(
        data._replace(y=np.hstack([data.outputs[:, :-count], data.y[:, -count:]]))
    )


def _importance(known: Knowledge) -> ImportanceWay:
    return next(one for one in known.ways if isinstance(one, ImportanceWay))


def _by_its_way(known: Knowledge, experiment: Experiment) -> Terms:
    (way,) = (one for one in known.ways if one.bounds is known.bounds)
    if isinstance(way, MixtureWay) and not way.is_upper_only:
        nodes, weights = experiment.outputs(way.nodes), experiment.weights(way.nodes)
        whole = _on_nodes(experiment.likelihood, nodes, weights)
        if experiment.measurements is None:
            return whole
        return _between(whole, _on_nodes(experiment.measurements.likelihood, nodes, weights))
    importance = dataclasses.replace(_importance(known), experiment=experiment)

    def terms(data: Simulated) -> Host:
        own = np.asarray(experiment.likelihood._log_prob(data.y, data.outputs))
        gains = importance.gains_at(Truths(*data, own, *np.zeros((3, len(own)))))
        return np.column_stack([gains.contrastive, gains.nested])

    return terms


def _on_points(fold: Fold) -> Terms:
    weights, nodes = fold.points()
    if fold.model.forecast is None:
        return _on_nodes(prepared(fold.case.likelihood, nodes), nodes, weights)
    split = split_of(fold.model, fold.case, nodes, reads_forecasts=True)
    likelihoods = split.forecasts_alone, split.both, split.measurements_alone
    alone, both, measured = (_on_nodes(own, nodes, weights) for own in likelihoods)
    return _between(_of_forecasts_alone(alone, fold), _between(both, measured))


def own_gain(fold: Fold, tolerance: Tolerance, budget: int) -> OwnGain:
    model, cases, rng = fold.model, [fold.case], np.random.default_rng(fold.seed)
    if fold.is_on_points:
        ((bounds, *_),) = estimate_on_points(model, cases, tolerance, fold.budget(), rng)
        return OwnGain(fold, budget, bounds, _on_points)
    (known,), _ = known_by_sampling(
        model, cases, fold.target, tolerance, budget, rng, fold.for_a_datum(budget)
    )

    def terms_for(other: Fold) -> Terms:
        whole = known.after_the_data if isinstance(known, Difference) else known
        experiment = for_a_like_model(_importance(whole).experiment, other.model, other.case)
        if not isinstance(known, Difference) or experiment.forecasts is None:
            return _by_its_way(whole, experiment)
        alone = _of_forecasts_alone(_by_its_way(known.forecasts, experiment.forecasts), other)
        return _between(alone, _by_its_way(whole, experiment))

    assert known.bounds is not None
    return OwnGain(fold, budget, known.bounds, terms_for)
