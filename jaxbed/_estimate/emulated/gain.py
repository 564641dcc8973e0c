"""Bounds on the true model's EIG from an emulator and runs that it has not seen.

Let q(y) be the evidence of the widened emulator q(y | x). For x and y from the *true* model,

    E[log q(y | x) - log q(y)]  ≤  EIG  ≤  E[log p(y | x) - log q(y)]

for any q at all (Barber and Agakov, "The IM algorithm: a variational approach to information
maximization"), so a poor emulator gives a wide interval and never a wrong one. The same terms on
the emulator's own data, at the same x and noise, are a control variate whose mean is the emulator's
EIG. The usual ways find that mean, and each run then adds only how the two terms differ.

A gain about a target is a sum of gains with both signs, so there the gap opens on both sides.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from ..._base.arrays import Host, effective_size, half_log_det
from ..._bounds.evidence import Broad, with_broad
from ..._bounds.experiment import FIRST_NODES, FixedSample, Sample
from ..._bounds.general import capped
from ..._bounds.importance import ImportanceWay
from ..._bounds.interval import RULE_OF_THREE, Bounds, Tolerance, margin, unseen_event
from ..._bounds.linearised import Truths
from ..._bounds.mixture import MixtureWay
from ..._entropy.mixture import stand_in
from ..._problem.likelihoods import AbstractLikelihood, GaussianNoise
from ..._runtime.likelihoods import prepared
from ..ensemble import deviations
from ..estimator import known_by_sampling
from ..finite import estimate_on_points
from ..first_runs import split_of
from ..schedule import Difference, Knowledge, refined
from .emulation import ENDLESS, outlying
from .held_out import FOLD_SHARE, by_fold, log_likelihoods, within_margin
from .question import Emulation, Fold

# From latents, their log weights, emulated outputs and data, to the contrastive and nested gains.
Scorer = Callable[[Host, Host, Host, Host], Float[np.ndarray, "2 data"]]


def _less(first: Host, second: Host) -> Host:
    """A difference of two gains, each given by its lower and its upper term."""
    return first - second[::-1]


def _on_nodes(likelihood: AbstractLikelihood, nodes: Host, weights: Host) -> Scorer:
    """With their mixture as the evidence, with and without the datum's own node."""
    count, is_gaussian = effective_size(weights), isinstance(likelihood, GaussianNoise)

    def score(w: Host, log_weights: Host, outputs: Host, y: Host) -> Host:
        own = likelihood._log_prob(y, outputs)
        blocks = log_likelihoods(likelihood, y, nodes)
        without = np.concatenate([logsumexp(logs, axis=1, b=weights) for logs in blocks])
        low = own - np.logaddexp(without + math.log(count), own) + math.log1p(count)
        if not is_gaussian:
            return np.stack([low, low + capped(own - without - low)])
        broad = Broad.around(stand_in(nodes, likelihood, weights))
        return np.stack([low, own - with_broad(without, broad.log_density(y))])

    return score


def _between(first: Scorer, second: Scorer) -> Scorer:
    return lambda *data: _less(first(*data), second(*data))


def _of_forecasts_alone(score: Scorer, fold: Fold) -> Scorer:
    """Their likelihood takes the drowned measurements as readings, whatever the data's kind."""
    count = fold.forecasts.shape[1]

    def alone(w: Host, log_weights: Host, outputs: Host, y: Host) -> Host:
        return score(w, log_weights, outputs, np.hstack([outputs[:, :-count], y[:, -count:]]))

    return alone


def _by_its_way(known: Knowledge) -> Scorer:
    """The terms of the way that gave the bounds, so that its bias is in the control too."""
    (way,) = (one for one in known.ways if one.bounds is known.bounds)
    (importance,) = (one for one in known.ways if isinstance(one, ImportanceWay))
    experiment = importance.experiment
    if isinstance(way, MixtureWay) and not way.is_upper_only:
        nodes, weights = experiment.outputs(way.nodes), experiment.weights(way.nodes)
        whole = _on_nodes(experiment.likelihood, nodes, weights)
        if experiment.measurements is None:
            return whole
        return _between(whole, _on_nodes(experiment.measurements.likelihood, nodes, weights))

    def score(w: Host, log_weights: Host, outputs: Host, y: Host) -> Host:
        own, zeros = np.asarray(experiment.likelihood._log_prob(y, outputs)), np.zeros(len(y))
        gains = importance.gains_at(Truths(w, log_weights, outputs, y, own, zeros, zeros, zeros))
        return np.stack([gains.contrastive, gains.nested])

    return score


def _on_points(
    fold: Fold, tolerance: Tolerance, weights: Host, nodes: Host
) -> tuple[Bounds, Scorer]:
    model, case = fold.model, fold.case
    ((bounds, *_),) = estimate_on_points(model, [case], tolerance, fold.budget, fold.rng)
    if model.forecast is None:
        return bounds, _on_nodes(prepared(case.likelihood, nodes), nodes, weights)
    split = split_of(model, case, nodes, reads_forecasts=True)
    likelihoods = split.forecasts_alone, split.both, split.measurements_alone
    alone, both, measured = (_on_nodes(own, nodes, weights) for own in likelihoods)
    return bounds, _between(_of_forecasts_alone(alone, fold), _between(both, measured))


def _own_gain(fold: Fold, tolerance: Tolerance) -> tuple[Bounds, Scorer]:
    """The emulator's EIG, and how to score data under it."""
    if (points := fold.points()) is not None:
        return _on_points(fold, tolerance, *points)
    (known,), _ = known_by_sampling(
        fold.model, [fold.case], fold.target, tolerance, fold.budget, fold.rng
    )
    assert known.bounds is not None
    if not isinstance(known, Difference):
        return known.bounds, _by_its_way(known)
    alone = _of_forecasts_alone(_by_its_way(known.forecasts), fold)
    return known.bounds, _between(alone, _by_its_way(known.after_the_data))


class _Terms(NamedTuple):
    """At each run: the lower and the upper term on true data, and on the emulator's own."""

    true: Float[np.ndarray, "2 runs"]
    own: Float[np.ndarray, "2 runs"]


def _terms(emulation: Emulation, k: int, fold: Fold, score: Scorer, ceiling: float) -> _Terms:
    checked, rows, widened = emulation.cases[k], fold.rows, fold.case.likelihood
    y, _ = data = checked.data_at(rows, widened)
    mean_ratios, outputs = checked.divergences[rows], checked.predicted[rows]
    if (forecast := fold.model.forecast) is not None:
        assert emulation.question.forecast is not None
        noise = np.random.default_rng([checked.seed, 2, rows[0]]).standard_normal(
            fold.forecasts.shape
        )
        true = fold.forecasts if emulation.forecast is None else emulation.forecast.true[rows]
        readings = (
            true + noise * np.ravel(emulation.question.forecast.resolution),
            fold.forecasts + noise * np.ravel(forecast.resolution),
        )
        data = [np.hstack(pair) for pair in zip(data, readings, strict=True)]
        outputs = np.hstack([outputs, fold.forecasts])
        if emulation.forecast is not None:
            mean_ratios = mean_ratios + emulation.forecast.divergences[rows]
    with np.errstate(all="ignore"):
        found = np.array([score(fold.latents, fold.log_weights, outputs, own) for own in data])
    found = np.where(np.isnan(found), [[-ENDLESS], [ENDLESS]], found).clip(-ENDLESS, ENDLESS)
    (low, high), own, count = found[0], found[1], len(emulation.points)
    if forecast is not None or fold.target is not None:
        # No run can add or take more than the whole gain, and the news that it is an exception.
        most = ceiling + outlying(checked.divergences)
        return _Terms(np.clip([low - mean_ratios, high + mean_ratios], -most, most), own)
    ratios = checked.log_ratios(rows, widened, y)
    # q(y | x) mixed with 1 / n of q(y) has the same evidence, and no run that it finds impossible.
    low, own[0] = np.logaddexp(found[:, 0] + math.log1p(-1 / count), -math.log(count))
    # Much of that term's noise is the ratio's, whose mean at each run is known.
    low += (ratios - mean_ratios) * (mean_ratios < outlying(checked.divergences))
    return _Terms(np.stack([low, high + ratios]), own)


def _entropy_of(mass: float) -> float:
    return mass * (1 - math.log(mass)) if mass > 0 else 0.0


def _combined(emulation: Emulation, k: int, own: list[Bounds], terms: _Terms) -> Bounds:
    """The folds are the replicates."""
    weights, guessed = emulation.weights(), emulation.weights("predicted")
    gain = float(np.mean([one.eig for one in own]))
    changes = len(weights) * (weights * (terms.true - gain) - guessed * (terms.own - gain))
    low = by_fold(changes[0], emulation.folds) + [one.low.mean() - one.below for one in own]
    high = by_fold(changes[1], emulation.folds) + [one.high.mean() + one.above for one in own]
    of_own = np.mean([max(margin(one.low), one.least_margin) ** 2 for one in own]) / len(own)
    bias = 0.0
    if emulation.has_fitted_prior:
        # The gain of the prior that the runs came from is a mean over them, and a sample's log
        # determinant falls short in each pair of informed directions.
        of_own += margin(terms.own.mean(axis=0)) ** 2
        rank = min(emulation.points.shape[1], emulation.cases[k].true.shape[1])
        bias = min(rank * (rank + 1) / 4 / len(weights), gain)
    # A part of the prior that no run met might teach nothing.
    unmet = RULE_OF_THREE / emulation.size * gain
    below = math.sqrt(margin(changes[0]) ** 2 + of_own + unmet**2)
    above = math.sqrt(margin(changes[1]) ** 2 + of_own)
    low, high = within_margin(low, below), within_margin(high, above)
    value = (max(low.mean(), 0) + high.mean()) / 2
    return Bounds(
        "emulator",
        low,
        high,
        value,
        offset=float(np.mean([one.eig + one.offset for one in own])) - value,
        below=max(below - margin(low), 0) + emulation.prior_gap,
        above=max(above - margin(high), 0) + unseen_event(round(emulation.size)) + bias,
    )


def least_half_width(runs: float, gain: float) -> float:
    """That of a perfect emulator: the allowances for what so many runs may not have met."""
    return (RULE_OF_THREE / runs * gain + unseen_event(round(runs))) / 2


def gaussian_bound(outputs: Host, likelihood: AbstractLikelihood, weights: Host) -> float:
    """Of the true runs. It only steers, since it is no bound for so few, nor for other data."""
    mixture = stand_in(outputs, likelihood, weights)
    return float(half_log_det(deviations(mixture.means, weights)))


def gain_by_emulator(emulation: Emulation, k: int, tolerance: Tolerance) -> Bounds:
    """For one of the cases."""
    checked, size = emulation.cases[k], emulation.size
    ceiling = gaussian_bound(checked.true, checked.likelihood, emulation.weights())
    scatter = margin(np.minimum(checked.divergences, ceiling + math.log(size)))
    unavoidable = (emulation.gaps()[k] + scatter) / 2 + least_half_width(size, ceiling)
    for_each = Tolerance(FOLD_SHARE * tolerance.rtol, FOLD_SHARE * max(tolerance.atol, unavoidable))
    own, terms = [], np.empty((2, 2, len(emulation.points)))
    for fold in emulation.each_fold(k):
        bounds, score = _own_gain(fold, for_each)
        own.append(bounds)
        terms[..., fold.rows] = _terms(emulation, k, fold, score, ceiling)
    return _combined(emulation, k, own, _Terms(*terms))


def gain_on_the_runs(emulation: Emulation, k: int, tolerance: Tolerance) -> Bounds:
    """By the mixture over the true runs alone, which is about all of x."""
    checked, campaign = emulation.cases[k], emulation.campaign
    kept, weights = checked.is_sound, emulation.weights()[checked.is_sound]
    sample = Sample.of(
        checked.true[kept], checked.likelihood, weights / weights.sum(), checked.folds[kept], 0.0
    )
    sample = sample._replace(unseen=unseen_event(len(weights)) * (len(weights) < FIRST_NODES))
    source = FixedSample(sample, campaign.seed, campaign.devices)
    bounds = refined(MixtureWay(source, len(weights), len(weights)), tolerance)
    return bounds.widened(campaign.finished._optimism if campaign.finished else 0.0, 0.0)


def with_failures(bounds: Bounds, share: float) -> Bounds:
    """Where runs fail the model might teach nothing, or twice the usual, and failing is news."""
    allowance = share * bounds.upper
    return bounds.widened(allowance + share, allowance + _entropy_of(share))


def overlap(first: Bounds, second: Bounds) -> Bounds:
    """The better of each end. Both hold at 99%, so that they still cover together."""
    if first.lower > second.upper or second.lower > first.upper:
        return first.widened(max(first.lower - second.lower, 0), max(second.upper - first.upper, 0))
    below, above = (
        max(first, second, key=lambda one: one.lower),
        min(first, second, key=lambda one: one.upper),
    )
    if below is above:
        return below
    value = (below.lower + above.upper) / 2
    return dataclasses.replace(
        first,
        low=below.low,
        high=above.high,
        value=value,
        offset=first.eig + first.offset - value,
        below=float(below.low.mean()) - margin(below.low) - below.lower,
        above=above.upper - float(above.high.mean()) - margin(above.high),
    )
