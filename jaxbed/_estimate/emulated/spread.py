"""Bounds on the true model's posterior variance, from an emulator and runs that it has not seen.

Let m(y) be the emulator's posterior mean of a forecast z. Its squared error on *true* data is an
upper bound U, as that of any estimate is. The same error on the emulator's own data is the control
variate, and `own.py` finds its mean. The true posterior mean does better by its squared
distance from m, which the divergence d of `emulation.py` limits:

    U - (√(2 U d) + r)²  ≤  E Var(z | y)  ≤  U,

where r is the root-mean-square miss of an emulated z. That is the transport inequality of Bobkov
and Götze, which takes the posterior's tails to be no heavier than a Gaussian's. Where posteriors
differ in width, d is weighted by their variances if that makes it more.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host
from ..._bounds.interval import Spreads, margin
from ..._bounds.mixture.variances import spreads_of_runs
from ..._bounds.sample import Sample
from .held_out import by_fold
from .own import OF_THE_REST, Scoring, Shift, own_share, pooled, shift
from .own_spread import Beliefs, OwnSpreads, own_spreads
from .question import Emulation, Fold


class _Terms(NamedTuple):
    """At each run: with the true model, and with the emulator."""

    forecasts: Float[np.ndarray, "2 runs forecasts"]
    # Of the emulator's posterior, for data from each.
    means: Float[np.ndarray, "2 runs forecasts"]
    variances: Float[np.ndarray, "2 runs forecasts"]


def _shares(emulation: Emulation) -> Float[np.ndarray, "2 runs 1"]:
    """The weights of the runs under each, with a mean of one."""
    weights = np.stack([emulation.weights(), emulation.weights("predicted")])
    return weights.shape[1] * weights[..., None]


def _after(emulation: Emulation, k: int, own: Spreads, shifts: Shift, terms: _Terms) -> Spreads:
    weights = emulation.weights()
    variance = np.maximum(own.std**2 + shifts.mean.mean(axis=0), 0)
    losses = (terms.forecasts - terms.means) ** 2
    changes = np.subtract(*(_shares(emulation) * (losses - variance)))
    by_folds = shifts.mean + by_fold(changes, emulation.folds)
    low = by_folds + own.low.mean(axis=0) - own.below
    high = by_folds + own.high.mean(axis=0) + own.above
    squared_margin = np.maximum(margin(own.high), own.least_margin) ** 2
    squared_margin += margin(changes) ** 2 + shifts.margin**2
    if emulation.has_fitted_prior:  # the true prior's variance is a mean over these runs
        squared_margin += margin(losses[1]) ** 2

    most, divergences = np.maximum(high.mean(axis=0), variance), emulation.cases[k].divergences
    # However far a run is missed, the true model can save no more than that run's loss by it.
    moved = [
        weights @ np.minimum(widths * divergences[:, None], np.maximum(widths, losses[0]))
        for widths in (most, terms.variances[1])
    ]
    moved = np.max(moved, axis=0).clip(0) + most * emulation.prior_gap
    misses = np.sqrt(weights @ np.subtract(*terms.forecasts) ** 2)
    low -= np.minimum((np.sqrt(2 * moved) + misses) ** 2, low.mean(axis=0).clip(0))
    # The lower bound is for an error that lies wholly along the forecast, which is rare.
    least, scale = np.sqrt(squared_margin), own.least_scale
    return Spreads("emulator", low, high, least_margin=least, least_scale=scale, leaning=1.0)


def _before(
    emulation: Emulation, own: list[Host], forecasts: Host
) -> Float[np.ndarray, "2 forecasts"]:
    """The prior stds, and beneath them upper bounds on those."""
    shares = _shares(emulation)
    squares = shares * (forecasts - np.mean(shares * forecasts, axis=1, keepdims=True)) ** 2
    changes = np.subtract(*squares)
    variances = np.mean(np.square(own), axis=0) + changes.mean(axis=0)
    variances[1] += margin(squares[0] if emulation.has_fitted_prior else changes)
    return np.sqrt(variances.clip(0))


class Variances(NamedTuple):
    spreads: Spreads
    before: Float[np.ndarray, "2 forecasts"]
    names: tuple[str, ...]


def _losses(fold: Fold, beliefs: Beliefs) -> Scoring:
    return Scoring(fold, lambda data: (data.forecasts - beliefs.moments(data)[0]) ** 2)


def spreads_by_emulator(
    emulation: Emulation, k: int, rtol: float, reference: OwnSpreads | None
) -> tuple[Variances, Host, OwnSpreads]:
    """For one of the cases. Also the true forecasts at the runs.

    The `reference` of an earlier round serves if it is fine enough.
    """
    checked, folds = emulation.cases[k], list(emulation.each_fold(k))
    # A gap d opens the std by about d of itself, and the sampling error by as much again. Failed
    # runs add at least their share to the variance.
    unavoidable = min(2 * emulation.gaps()[k] + emulation.failed**0.5, 1)
    goal = max(own_share(rtol, unavoidable) * rtol, OF_THE_REST * unavoidable)
    if reference is None or reference.spreads.half_width > goal:
        reference = own_spreads(folds[0], goal, folds[0].budget(goal / rtol))
    own, theirs = reference.spreads, reference.beliefs_of(reference.fold)
    goals = 2 * max(goal, own.half_width) * np.maximum(own.std, own.least_scale) ** 2
    shifts, befores, parts = [], [], []
    for fold in folds:
        beliefs = theirs if fold is reference.fold else reference.beliefs_of(fold)
        moments = [
            beliefs.moments(fold.truths(checked.predicted[fold.rows], y))
            for y in checked.data_at(fold.rows, fold.case.likelihood)
        ]
        true = fold.forecasts if emulation.forecast is None else emulation.forecast.true[fold.rows]
        parts.append([[true, fold.forecasts], *np.stack(moments, 1)])
        shifts.append(
            shift(_losses(fold, beliefs), _losses(reference.fold, theirs), own.std**2, goals)
        )
        befores.append(beliefs.before)
    places = np.argsort(emulation.folds, kind="stable").argsort()
    terms = _Terms(*np.concatenate(parts, axis=2)[:, :, places])
    before, names = _before(emulation, befores, terms.forecasts), fold.model.source.forecast_names
    after = _after(emulation, k, own, pooled(shifts, emulation.folds), terms)
    return Variances(after, before, names), terms.forecasts[0], reference


def spreads_on_the_runs(emulation: Emulation, k: int, forecasts: Host) -> Spreads:
    """By the mixture over the true runs alone."""
    checked, campaign = emulation.cases[k], emulation.campaign
    kept, weights = checked.is_sound, emulation.weights()[checked.is_sound]
    parts = checked.true[kept], checked.likelihood, weights / weights.sum(), checked.folds[kept]
    sample = Sample.of(*parts, 0.0, forecasts=forecasts[kept])
    return spreads_of_runs(sample, np.random.default_rng([campaign.seed, 3]), campaign.devices)


def with_failures(
    spreads: Spreads, share: float, forecasts: Host, is_sound: Host, weights: Host
) -> Spreads:
    """Where runs fail the data might tell all of the forecasts, or nothing."""
    squares = (forecasts - weights @ forecasts) ** 2
    unknown = np.maximum((weights * ~is_sound) @ squares, share * (weights @ squares))
    lost = 2 * share * spreads.upper**2
    return dataclasses.replace(spreads, below=spreads.below + lost, above=spreads.above + unknown)


def overlap(first: Spreads, second: Spreads) -> Spreads:
    """As that of two gains, for each forecast."""
    narrower = min(first, second, key=lambda one: one.half_width)
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    low = np.where(lower == first.lower, first.low.mean(axis=0), second.low.mean(axis=0))
    high = np.where(upper == first.upper, first.high.mean(axis=0), second.high.mean(axis=0))
    whole = np.where(
        first.upper - first.lower <= second.upper - second.lower,
        [first.lower, first.upper],
        [second.lower, second.upper],
    )
    both = np.minimum(first.lower, second.lower), np.maximum(first.upper, second.upper)
    lower, upper = np.select([lower > upper, high < low], [both, whole], [lower, upper])
    variance = np.clip(narrower.std, lower, upper) ** 2
    values = np.tile(variance, (2, 1))
    return Spreads(
        narrower.method,
        values,
        values,
        variance - lower**2,
        upper**2 - variance,
        0.0,
        first.least_scale,
    )
