"""An emulator's posterior variances by the usual ways, and the posteriors of any like emulator."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host
from ..._bounds.linearised import Truths
from ..._bounds.posterior_sums import Nodes
from ..._bounds.spread.importance import ImportanceSpreadWay
from ..._bounds.spread.interval import Spreads
from ..._bounds.spread.mixture import MixtureSpreadWay
from ..._nodes.stream import groups_of
from ..._runtime.likelihoods import prepared
from ..first_runs import for_a_like_model
from ..spreads import prior_stds, spreads_on_points, stds_before, ways_by_sampling
from .held_out import posterior_means
from .own import Simulated
from .question import Fold

# Variances are skewed, and a few dozen data too often miss the large ones. About so many will be
# scored for the held-out runs in any case.
_FIRST_DATA = 256


class Beliefs(NamedTuple):
    """One emulator's, about the forecasts."""

    # From data to the posterior mean and variance of each.
    moments: Callable[[Simulated], Float[np.ndarray, "2 data forecasts"]]
    # The prior stds, and beneath them upper bounds on those.
    before: Float[np.ndarray, "2 forecasts"]


class OwnSpreads(NamedTuple):
    fold: Fold
    budget: int
    spreads: Spreads
    beliefs_of: Callable[[Fold], Beliefs]


def _on_nodes(nodes: Nodes, forecasts: Host) -> Callable[[Simulated], Host]:
    centre = nodes.weights @ forecasts
    powers = np.hstack([forecasts - centre, (forecasts - centre) ** 2])

    def moments(data: Simulated) -> Host:
        _, found = posterior_means(nodes.likelihood, data.y, nodes.outputs, nodes.weights, powers)
        means, squares = np.split(found, 2, axis=1)
        return np.stack([centre + means, np.maximum(squares - means**2, 0)])

    return moments


def _by_importance(way: ImportanceSpreadWay, count: int) -> Callable[[Simulated], Host]:
    def moments(data: Simulated) -> Host:
        # The forecasts are drowned in noise, so any reading of them will do.
        y = np.hstack([data.y, np.tile(way.experiment.outputs(1)[:, -count:], (len(data.y), 1))])
        own = np.asarray(way.experiment.likelihood._log_prob(y, data.outputs))
        return way.moments_at(Truths(*data._replace(y=y), own, *np.zeros((3, len(y)))))

    return moments


def _on_points(fold: Fold) -> Beliefs:
    weights, outputs = fold.points()
    outputs, forecasts = np.split(outputs, [-fold.forecasts.shape[1]], axis=1)
    nodes = Nodes(
        prepared(fold.case.likelihood, outputs), outputs, weights, groups_of(len(weights))
    )
    return Beliefs(_on_nodes(nodes, forecasts), prior_stds(forecasts, weights, nodes.groups))


def own_spreads(fold: Fold, goal: float, budget: int) -> OwnSpreads:
    model, cases, rng = fold.model, [fold.case], np.random.default_rng(fold.seed)
    if fold.is_on_points:
        (spreads,), _, _ = spreads_on_points(model, cases, goal, fold.budget(), rng)
        return OwnSpreads(fold, budget, spreads, _on_points)
    ((reference, ways, spreads),) = ways_by_sampling(
        model, cases, goal, budget, rng, fold.for_a_datum(budget), _FIRST_DATA
    )
    (way,) = (one for one in ways if one.spreads is spreads)
    (importance,) = (one for one in ways if isinstance(one, ImportanceSpreadWay))

    def beliefs_of(other: Fold) -> Beliefs:
        experiment = for_a_like_model(reference, other.model, other.case)
        if isinstance(way, MixtureSpreadWay):
            moments = _on_nodes(*experiment.measured(way.sizes.nodes))
        else:
            like = dataclasses.replace(importance, experiment=experiment)
            moments = _by_importance(like, other.forecasts.shape[1])
        # The pilot fit is the reference's, and says nothing exact of another emulator.
        unfitted, rng = dataclasses.replace(experiment, fit=None), np.random.default_rng(other.seed)
        return Beliefs(moments, stds_before(unfitted, spreads, math.inf, rng))

    return OwnSpreads(fold, budget, spreads, beliefs_of)
