"""An emulator's posterior variances by the usual ways, and the posteriors of any like emulator."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host
from ..._bounds.importance.arrays import rows_of
from ..._bounds.importance.effort import FAILURE, Effort
from ..._bounds.importance.evidence import Known, Truths
from ..._bounds.importance.way import ImportanceWay, in_blocks
from ..._bounds.interval import Spreads, Tolerance
from ..._bounds.mixture.kernel import Factors, posterior_means
from ..._bounds.questions import Variance
from ..._bounds.sample import Sample
from ..estimator import answer
from ..first_runs import for_a_like_model
from ..prior_stds import stds_before
from .own_gain import like_runs, like_way
from .question import Fold

Moments = Callable[[Truths], Float[np.ndarray, "2 data forecasts"]]


class Beliefs(NamedTuple):
    """One emulator's, about the forecasts."""

    # From data to the posterior mean and variance of each.
    moments: Moments
    # The prior stds, and beneath them upper bounds on those.
    before: Float[np.ndarray, "2 forecasts"]


class OwnSpreads(NamedTuple):
    fold: Fold
    is_spent: bool
    spreads: Spreads
    beliefs_of: Callable[[Fold], Beliefs]


def _on_nodes(sample: Sample) -> Moments:
    assert sample.forecasts is not None
    centre = sample.weights @ sample.forecasts
    powers = np.hstack([sample.forecasts - centre, (sample.forecasts - centre) ** 2])

    def moments(data: Truths) -> Host:
        factors = Factors.of(sample.likelihood, data.y, sample.outputs)
        means, squares = np.split(posterior_means(factors, sample.weights, powers)[1], 2, axis=1)
        return np.stack([centre + means, np.maximum(squares - means**2, 0)])

    return moments


def _at_an_effort(way: ImportanceWay, effort: Effort, data: Truths) -> tuple[Host, Host]:
    """The moments, and the gaps of the evidence."""
    sampler, known = way.sampler(effort), Known(np.ones(data.w.shape[1]))
    found = in_blocks(sampler, data, functools.partial(sampler.posterior, known))
    values, shares, gaps = (
        np.concatenate(part)
        for part in zip(
            *((one.forecasts, one.shares, one.with_truth - one.without_truth) for one in found),
            strict=True,
        )
    )
    # Where every draw failed, any guess will do that does not see the truth.
    values = np.where(np.isfinite(values), values, np.asarray(sampler.pool.forecasts)[0])
    means = np.einsum("nk,nkf->nf", shares, values)
    return np.stack([means, np.einsum("nk,nkf->nf", shares, (values - means[:, None]) ** 2)]), gaps


def _on_draws(way: ImportanceWay, effort: Effort | None) -> Moments:
    """On a ridge the weights are even, so a quarter of the draws do. A failure is tried again."""
    effort = effort or way.asked.first_efforts(1.0)[0]
    is_plain = effort.ridge_steps and effort.starts == 1 and not effort.pilot_draws
    first = effort._replace(draws=max(effort.draws // 8 * 2, 4)) if is_plain else effort

    def moments(data: Truths) -> Host:
        found, gaps = _at_an_effort(way, first, data)
        if (failed := np.flatnonzero(gaps > FAILURE)).size:
            harder = Effort(4 * effort.starts, effort.ridge_steps, effort.draws, is_paired=True)
            found[:, failed] = _at_an_effort(way, harder, rows_of(data, failed))[0]
        return found

    return moments


def own_spreads(fold: Fold, goal: float, budget: int) -> OwnSpreads:
    rng, most = np.random.default_rng(fold.seed), fold.for_a_datum(budget)
    tolerance = Tolerance(goal, 0.0)
    (found,) = answer(fold.model, [fold.case], Variance(), tolerance, budget, rng, for_a_datum=most)

    def beliefs_of(other: Fold) -> Beliefs:
        runs, rng = like_runs(found, other, fold.divergence), np.random.default_rng(other.seed)
        moments = _on_nodes(runs) if isinstance(runs, Sample) else _on_draws(*like_way(found, runs))
        if found.experiment is None:
            assert isinstance(runs, Sample)
            return Beliefs(moments, stds_before(found._replace(points=runs), math.inf, rng))
        if isinstance(runs, Sample):
            runs = for_a_like_model(found.experiment, other.model, other.case, None)
        # The pilot fit is the reference's, and says nothing exact of another emulator.
        like = found._replace(experiment=dataclasses.replace(runs, pilot=None))
        return Beliefs(moments, stds_before(like, math.inf, rng))

    is_spent = budget == fold.budget() and not found.bounds.meets(tolerance)
    return OwnSpreads(fold, is_spent, found.bounds, beliefs_of)
