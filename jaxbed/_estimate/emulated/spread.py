"""Bounds on the true model's posterior variance, from an emulator and runs that it has not seen.

Let m(y) be the emulator's posterior mean of a forecast z. Its squared error on *true* data is an
upper bound U, as that of any estimate is. The same error on the emulator's own data is the control
variate, and the usual ways give its mean. The true posterior mean does better by its squared
distance from m, which the divergence d of `emulation.py` limits:

    U - (√(2 U d) + r)²  ≤  E Var(z | y)  ≤  U,

where r is the root-mean-square miss of an emulated z. That is the transport inequality of Bobkov
and Götze, which takes the posterior's tails to be no heavier than a Gaussian's. Where posteriors
differ in width, d is weighted by their variances if that makes it more.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..._base.arrays import Host
from ..._bounds.interval import margin
from ..._bounds.linearised import Truths
from ..._bounds.posterior_sums import Nodes
from ..._bounds.spread.importance import ImportanceSpreadWay
from ..._bounds.spread.interval import Spreads
from ..._bounds.spread.mixture import MixtureSpreadWay, spreads_on_nodes
from ..._runtime.likelihoods import prepared
from ..spreads import spreads_on_points, stds_before, ways_by_sampling
from .held_out import FOLD_SHARE, by_fold, log_likelihoods
from .question import Emulation, Fold

# The data of the mixture over the true runs.
_DATA = 8192

# From a fold's data to the posterior mean and variance of each forecast.
Moments = Callable[[Host], Float[np.ndarray, "2 data forecasts"]]


def _on_nodes(nodes: Nodes, forecasts: Host) -> Moments:
    centre, log_weights = nodes.weights @ forecasts, np.log(np.maximum(nodes.weights, 1e-300))
    powers = np.stack([forecasts - centre, (forecasts - centre) ** 2])

    def moments(y: Host) -> Host:
        blocks = log_likelihoods(nodes.likelihood, y, nodes.outputs)
        sums = [softmax(logs + log_weights, axis=1) @ powers for logs in blocks]
        means, squares = np.concatenate(sums, axis=1)
        return np.stack([centre + means, np.maximum(squares - means**2, 0)])

    return moments


def _by_importance(way: ImportanceSpreadWay, fold: Fold, predicted: Host) -> Moments:
    outputs, zeros = np.hstack([predicted, fold.forecasts]), np.zeros(len(predicted))

    def moments(y: Host) -> Host:
        # The forecasts are drowned in noise, so any reading of them will do.
        y = np.hstack([y, way.experiment.outputs(1)[:, predicted.shape[1] :] + 0 * fold.forecasts])
        own = np.asarray(way.experiment.likelihood._log_prob(y, outputs))
        truths = Truths(fold.latents, fold.log_weights, outputs, y, own, zeros, zeros, zeros)
        return way.moments_at(truths)

    return moments


def _own_spreads(fold: Fold, predicted: Host, goal: float) -> tuple[Spreads, Moments, Host]:
    """The emulator's variances, its posterior for given data, and its prior stds."""
    model, cases = fold.model, [fold.case]
    if (points := fold.points()) is not None:
        (spreads,), before, _ = spreads_on_points(model, cases, goal, fold.budget, fold.rng)
        weights, (outputs, forecasts) = points[0], np.split(points[1], [predicted.shape[1]], axis=1)
        nodes = Nodes(prepared(fold.case.likelihood, outputs), outputs, weights, 0 * weights)
        return spreads, _on_nodes(nodes, forecasts), before
    ((experiment, ways, spreads),) = ways_by_sampling(model, cases, goal, fold.budget, fold.rng)
    before = stds_before(experiment, spreads, math.inf, fold.rng)
    (way,) = (one for one in ways if one.spreads is spreads)
    if isinstance(way, MixtureSpreadWay):
        return spreads, _on_nodes(*experiment.measured(way.sizes.nodes)), before
    (importance,) = (one for one in ways if isinstance(one, ImportanceSpreadWay))
    return spreads, _by_importance(importance, fold, predicted), before


def _each(function: Callable[[Host], object], columns: Host) -> Host:
    return np.array([function(own) for own in columns.T], float).T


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


def _after(emulation: Emulation, k: int, own: list[Spreads], terms: _Terms) -> Spreads:
    weights, variance = emulation.weights(), np.mean([one.std**2 for one in own], axis=0)
    losses = (terms.forecasts - terms.means) ** 2
    changes = np.subtract(*(_shares(emulation) * (losses - variance)))
    shifts = _each(lambda column: by_fold(column, emulation.folds), changes)
    low = shifts + [one.low.mean(axis=0) - one.below for one in own]
    high = shifts + [one.high.mean(axis=0) + one.above for one in own]
    errors = [np.maximum(_each(margin, one.high), one.least_margin) ** 2 for one in own]
    squared_margin = _each(margin, changes) ** 2 + np.mean(errors, axis=0) / len(own)
    if emulation.has_fitted_prior:  # the true prior's variance is a mean over these runs
        squared_margin += _each(margin, losses[1]) ** 2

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
    margins, scale = np.sqrt(squared_margin), own[0].least_scale
    return Spreads("emulator", low, high, least_margin=margins, least_scale=scale, leaning=1.0)


def _before(
    emulation: Emulation, own: list[Host], forecasts: Host
) -> Float[np.ndarray, "2 forecasts"]:
    """The prior stds, and beneath them upper bounds on those."""
    shares = _shares(emulation)
    squares = shares * (forecasts - np.mean(shares * forecasts, axis=1, keepdims=True)) ** 2
    changes = np.subtract(*squares)
    variances = np.mean(np.square(own), axis=0) + changes.mean(axis=0)
    variances[1] += _each(margin, squares[0] if emulation.has_fitted_prior else changes)
    return np.sqrt(variances.clip(0))


class Variances(NamedTuple):
    spreads: Spreads
    before: Float[np.ndarray, "2 forecasts"]
    names: tuple[str, ...]


def spreads_by_emulator(emulation: Emulation, k: int, goal: float) -> tuple[Variances, Host]:
    """For one of the cases. Also the true forecasts at the runs."""
    checked, own, befores, parts = emulation.cases[k], [], [], []
    for_each = FOLD_SHARE * max(goal, min(emulation.gaps()[k], 0.5))
    for fold in emulation.each_fold(k):
        spreads, moments, before = _own_spreads(fold, checked.predicted[fold.rows], for_each)
        own.append(spreads)
        befores.append(before)
        true = fold.forecasts if emulation.forecast is None else emulation.forecast.true[fold.rows]
        found = np.stack([moments(y) for y in checked.data_at(fold.rows, fold.case.likelihood)], 1)
        parts.append([[true, fold.forecasts], *found])
    places = np.argsort(emulation.folds, kind="stable").argsort()
    terms = _Terms(*np.concatenate(parts, axis=2)[:, :, places])
    before, names = _before(emulation, befores, terms.forecasts), fold.model.forecast_names
    return Variances(_after(emulation, k, own, terms), before, names), terms.forecasts[0]


def spreads_on_the_runs(emulation: Emulation, k: int, forecasts: Host) -> Spreads:
    """By the mixture over the true runs alone."""
    checked, campaign = emulation.cases[k], emulation.campaign
    kept, weights = checked.is_sound, emulation.weights()[checked.is_sound]
    nodes = Nodes(
        checked.likelihood, checked.true[kept], weights / weights.sum(), checked.folds[kept]
    )
    rng = np.random.default_rng([campaign.seed, 3])
    return spreads_on_nodes(nodes, forecasts[kept], max(_DATA, len(weights)), rng, campaign.devices)


def with_failures(
    spreads: Spreads, share: float, forecasts: Host, is_sound: Host, weights: Host
) -> Spreads:
    """Where runs fail the data might tell all of the forecasts, or nothing."""
    squares = (forecasts - weights @ forecasts) ** 2
    unknown = np.maximum((weights * ~is_sound) @ squares, share * (weights @ squares))
    lost = 2 * share * spreads.upper**2
    return dataclasses.replace(spreads, below=spreads.below + lost, above=spreads.above + unknown)


def overlap(first: Spreads, second: Spreads) -> Spreads:
    """The better of each end, for each forecast; where they disagree, the worse."""
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    is_apart = lower > upper
    lower = np.where(is_apart, np.minimum(first.lower, second.lower), lower)
    upper = np.where(is_apart, np.maximum(first.upper, second.upper), upper)
    narrower = min(first, second, key=lambda one: one.half_width)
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
