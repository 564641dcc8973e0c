"""Bounds on the true model's EIG from an emulator and runs that it has not seen.

Let q(y) be the evidence of the widened emulator q(y | x). For x and y from the *true* model,

    E[log q(y | x) - log q(y)]  ≤  EIG  ≤  E[log p(y | x) - log q(y)]

for any q at all (Barber and Agakov, "The IM algorithm: a variational approach to information
maximization"), so a poor emulator gives a wide interval and never a wrong one. The same terms on
the emulator's own data, at the same x and noise, are a control variate whose mean is the emulator's
EIG. `own.py` finds that mean, and each run then adds only how the two terms differ.

A gain about a target is a sum of gains with both signs, so there the gap opens on both sides.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host, half_log_det
from ..._bounds.allowances import RULE_OF_THREE, entropy_of, unseen_event
from ..._bounds.importance.arrays import rows_of
from ..._bounds.importance.evidence import Truths
from ..._bounds.interval import Bounds, Tolerance, margin
from ..._bounds.mixture.way import MixtureWay
from ..._bounds.nodes import FIRST_NODES
from ..._bounds.questions import Gain
from ..._bounds.sample import FixedSample, Sample
from ..._entropy.mixture import gaussian_mixture
from ..._problem.likelihoods import AbstractLikelihood
from ..ensemble import deviations
from ..first_runs import Case
from ..schedule import refined
from .emulation import ENDLESS, outlying
from .held_out import by_fold, within_margin
from .own import OF_THE_REST, Scoring, Shift, Terms, own_share, pooled, shift
from .own_gain import OwnGain, own_gain
from .question import Emulation, Fold

# Enough to steer by.
_ROUGH = Tolerance(rtol=0.25, atol=0.01)


class _Terms(NamedTuple):
    """At each run: the lower and the upper term on true data, and on the emulator's own."""

    true: Float[np.ndarray, "2 runs"]
    own: Float[np.ndarray, "2 runs"]


def _finite(score: Terms, data: Truths) -> Float[np.ndarray, "data 2"]:
    with np.errstate(all="ignore"):
        found = score(data)
    return np.where(np.isnan(found), [-ENDLESS, ENDLESS], found).clip(-ENDLESS, ENDLESS)


def _read(data: Truths, forecasts: Host, resolution: Any, seed: list[int]) -> Truths:
    """With a reading of these forecasts."""
    noise = np.random.default_rng(seed).standard_normal(forecasts.shape)
    return data._replace(readings=forecasts + noise * np.ravel(resolution))


def _most(emulation: Emulation, k: int, fold: Fold, ceiling: float) -> float:
    """To a target no run can add or take more than the whole gain, and the news of an exception."""
    is_whole = emulation.question.forecast is None and fold.target is None
    return math.inf if is_whole else ceiling + outlying(emulation.cases[k].divergences)


def _on_own_data(fold: Fold, score: Terms, seed: list[int], most: float) -> Scoring:
    """These terms are cut as the true ones are, or their outliers would stand alone."""

    def terms(data: Truths) -> Host:
        if (forecast := fold.model.source.forecast) is not None:
            data = _read(data, data.forecasts, forecast.resolution, seed)
        return _finite(score, data).clip(-most, most)

    return Scoring(fold, terms)


def _with_tails(low: Host, at_far_runs: Host, count: int) -> Host:
    """The lower term is log r(x | y) / prior(x), which bounds the EIG for any posterior r.

    So r gives a share of 1 / n to the prior, and finds no run impossible. It gives as much to the
    posterior under a wider q, whose term may be left out wherever it would add little.
    """
    tails = np.logaddexp(at_far_runs, 0) - math.log(count)
    return np.logaddexp(low + math.log1p(-2 / count), tails)


def _terms(
    emulation: Emulation, k: int, fold: Fold, score: Terms, reference: OwnGain, most: float
) -> _Terms:
    checked, rows, widened = emulation.cases[k], fold.rows, fold.case.likelihood
    (y, own_y), seed = checked.data_at(rows, widened), [*fold.seed, 3]
    data, mean_ratios = fold.truths(checked.predicted[rows], y), checked.divergences[rows]
    own = _on_own_data(fold, score, seed, most).terms(data._replace(y=own_y)).T
    if (forecast := emulation.question.forecast) is not None:
        true = fold.forecasts if emulation.forecast is None else emulation.forecast.true[rows]
        data = _read(data, true, forecast.resolution, seed)
        if emulation.forecast is not None:
            mean_ratios = mean_ratios + emulation.forecast.divergences[rows]
    (low, high), count = _finite(score, data).T, len(emulation.points)
    if forecast is not None or fold.target is not None:
        return _Terms(np.clip([low - mean_ratios, high + mean_ratios], -most, most), own)
    ratios = checked.log_ratios(rows, widened, y)
    is_far, wider = mean_ratios >= outlying(checked.divergences), np.full(len(rows), -np.inf)
    if is_far.any():
        case = Case(None, checked.for_far_runs(checked.folds[rows[0]]))
        far_runs = rows_of(data, is_far)
        wider[is_far] = _finite(reference.terms_for(fold._replace(case=case)), far_runs)[:, 0]
    low, own[0] = _with_tails(low, wider, count), np.logaddexp(own[0], -math.log(count))
    # Much of that term's noise is the ratio's, whose mean at each run is known.
    low += (ratios - mean_ratios) * ~is_far
    return _Terms(np.stack([low, high + ratios]), own)


def _combined(emulation: Emulation, k: int, own: Bounds, shifts: Shift, terms: _Terms) -> Bounds:
    """The folds are the replicates."""
    weights, guessed, gain = emulation.weights(), emulation.weights("predicted"), own.eig
    changes = len(weights) * (weights * (terms.true - gain) - guessed * (terms.own - gain))
    # A table may have fewer folds than the reference has replicates.
    ends = np.column_stack([own.low - own.below, own.high + own.above])
    ends = by_fold(ends, np.arange(len(ends)) % len(shifts.mean))
    low, high = (ends + shifts.mean + by_fold(changes.T, emulation.folds)).T
    of_own = np.maximum([margin(own.low), margin(own.high)], own.least_margin) ** 2
    of_own += shifts.margin**2
    bias = 0.0
    if emulation.has_fitted_prior:
        # The gain of the prior that the runs came from is a mean over them, and a sample's log
        # determinant falls short in each pair of informed directions.
        of_own += margin(terms.own.mean(axis=0)) ** 2
        rank = min(emulation.points.shape[1], emulation.cases[k].true.shape[1])
        bias = min(rank * (rank + 1) / 4 / len(weights), gain)
    # A part of the prior that no run met might teach nothing.
    unmet = RULE_OF_THREE / emulation.size * gain
    below = math.sqrt(margin(changes[0]) ** 2 + of_own[0] + unmet**2)
    above = math.sqrt(margin(changes[1]) ** 2 + of_own[1])
    low, high = within_margin(low, below), within_margin(high, above)
    value = (max(low.mean(), 0) + high.mean()) / 2
    return Bounds(
        "emulator",
        low,
        high,
        value,
        offset=own.eig + own.offset + float(shifts.mean.mean()) - value,
        below=max(below - margin(low), 0) + emulation.prior_gap,
        above=max(above - margin(high), 0) + unseen_event(round(emulation.size)) + bias,
    )


def least_half_width(runs: float, gain: float) -> float:
    """That of a perfect emulator: the allowances for what so many runs may not have met."""
    return (RULE_OF_THREE / runs * gain + unseen_event(round(runs))) / 2


def gaussian_bound(outputs: Host, likelihood: AbstractLikelihood, weights: Host) -> float:
    """Of the true runs. It only steers, since it is no bound for so few, nor for other data."""
    mixture = gaussian_mixture(outputs, likelihood, weights)
    return float(half_log_det(deviations(mixture.means, weights)))


def rough_gains(emulation: Emulation) -> Float[np.ndarray, " cases"]:
    """About the most that each may be, from one fold's emulator and the fewest of its runs."""
    folds = (next(emulation.each_fold(k)) for k in range(len(emulation.cases)))
    return np.array([own_gain(one, _ROUGH, one.budget(math.inf)).bounds.upper for one in folds])


def gain_by_emulator(
    emulation: Emulation, k: int, tolerance: Tolerance, reference: OwnGain | None
) -> tuple[Bounds, OwnGain]:
    """For one of the cases. The `reference` of an earlier round serves if it is fine enough."""
    checked, size, folds = emulation.cases[k], emulation.size, list(emulation.each_fold(k))
    ceiling = gaussian_bound(checked.true, checked.likelihood, emulation.weights())
    scatter = margin(np.minimum(checked.divergences, ceiling + math.log(size)))
    unavoidable = (emulation.gaps()[k] + scatter) * emulation.question.sides / 2
    unavoidable += least_half_width(size, ceiling) + emulation.failed * ceiling
    share = own_share(wanted := tolerance.at(ceiling), unavoidable)
    atol = max(share * tolerance.atol, OF_THE_REST * unavoidable)
    tolerance = Tolerance(share * tolerance.rtol, atol)
    if reference is None or not reference.bounds.meets(tolerance):
        reference = own_gain(folds[0], tolerance, folds[0].budget(atol / (wanted + 1e-300)))
    own, theirs = reference.bounds, reference.terms_for(reference.fold)
    centre, goal = np.full(2, own.eig), np.full(2, max(tolerance.at(own.eig), own.half_width))
    shifts, terms = [], np.empty((2, 2, len(emulation.points)))
    most = _most(emulation, k, folds[0], ceiling)
    for fold in folds:
        score = theirs if fold is reference.fold else reference.terms_for(fold)
        terms[..., fold.rows] = _terms(emulation, k, fold, score, reference, most)
        seed = [*fold.seed, 4]
        pairs = (fold, score), (reference.fold, theirs)
        both = [_on_own_data(*pair, seed, most) for pair in pairs]
        shifts.append(shift(both[0], both[1], centre, goal))
    return _combined(emulation, k, own, pooled(shifts, emulation.folds), _Terms(*terms)), reference


def gain_on_the_runs(emulation: Emulation, k: int, tolerance: Tolerance) -> Bounds:
    """By the mixture over the true runs alone, which is about all of x."""
    checked, campaign = emulation.cases[k], emulation.campaign
    kept, weights = checked.is_sound, emulation.weights()[checked.is_sound]
    sample = Sample.of(
        checked.true[kept], checked.likelihood, weights / weights.sum(), checked.folds[kept], 0.0
    )
    sample = sample._replace(unseen=unseen_event(len(weights)) * (len(weights) < FIRST_NODES))
    source = FixedSample(sample, campaign.seed, campaign.devices)
    bounds = refined(MixtureWay.on_all(Gain(), source), tolerance)
    return bounds.widened(campaign.finished._optimism if campaign.finished else 0.0, 0.0)


def with_failures(bounds: Bounds, share: float) -> Bounds:
    """Where runs fail the model might teach nothing, or twice the usual, and failing is news."""
    allowance = share * bounds.upper
    return bounds.widened(allowance + share, allowance + entropy_of(share))


def overlap(first: Bounds, second: Bounds) -> Bounds:
    """The better of each end. Both hold at 99%, so that they still cover together.

    If the mean of the upper bound is under that of the lower, one of them is better by luck alone.
    What is left between them is then narrow just when it is wrong, so one interval is kept whole.
    """
    if first.lower > second.upper or second.lower > first.upper:
        return first.widened(max(first.lower - second.lower, 0), max(second.upper - first.upper, 0))
    below, above = (
        max(first, second, key=lambda one: one.lower),
        min(first, second, key=lambda one: one.upper),
    )
    if below is above or above.high.mean() < below.low.mean():
        return min(first, second, key=lambda one: one.half_width)
    value = (below.lower + above.upper) / 2
    return dataclasses.replace(
        first,
        low=below.low,
        high=above.high,
        value=value,
        offset=first.eig + first.offset - value,
        below=float(below.low.mean()) - margin(below.low) - below.lower,
        above=above.upper - float(above.high.mean()) - margin(above.high),
        least_margin=0.0,
    )
