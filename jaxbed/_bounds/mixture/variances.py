"""Each forecast's expected posterior variance, E Var(q | y), on the mixture.

The variance of q under the posterior over all nodes is a lower bound in expectation. The squared
error of the mean over the other replicates is an upper one, as that of any estimate is.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.special import softmax

from ..._base.arrays import Host
from ..._base.blocks import block_numbers
from ..._problem.forecast import MOST_CLASSES
from ..allowances import RULE_OF_THREE, class_allowance, tail_allowance
from ..interval import Spreads, by_replicate, control_slopes, margin
from ..sample import Sample
from .data import RULE_ERROR, SUMMED_ERROR, Data, at_each_node, outcomes, thinned
from .envelope import on_principal_axes
from .terms import Losses, Scored, Terms, others, replicates_of, terms_of

# A class may be told for certain, and no sample shows a std of zero to within a share of itself.
# So for classes the tolerance is at least that share of this much of the prior std.
_CLASS_SCALE = 0.5
# No variance is claimed to a finer share of itself than this over the count of nodes.
_SHARED_ERROR = 2.0
# The data for runs that cannot be added to. Their noise is then far under the error of those.
_DATA = 8192


def prior_squares(forecasts: Host, weights: Host) -> Float[np.ndarray, "nodes forecasts"]:
    """The terms whose sum is the prior variance."""
    return weights[:, None] * (forecasts - weights @ forecasts) ** 2


def prior_stds(forecasts: Host, weights: Host, groups: Host) -> Float[np.ndarray, "2 forecasts"]:
    """The std of each column, and beneath it an upper bound on that."""
    squares, terms = (forecasts - weights @ forecasts) ** 2, prior_squares(forecasts, weights)
    excess = margin(by_replicate(squares, weights, groups)) + tail_allowance(terms)
    return np.sqrt(terms.sum(axis=0) + np.outer([0, 1], excess))


def _terms(sample: Sample, centred: Host, data: Data, devices: Mesh | None) -> Terms:
    """The others are the error of the mean without the truth's replicate, and each such mean."""

    def losses(sums: Host, _: slice) -> Losses:
        masses, (firsts, seconds) = sums[..., :1], np.split(sums[..., 1:], 2, axis=-1)
        guesses = others(firsts) / np.maximum(others(masses), 1e-300)
        with_truth, without = (
            seconds - 2 * own * firsts + own**2 * masses
            for own in (firsts.sum(axis=1, keepdims=True), guesses)
        )
        return Losses(with_truth, (without.sum(axis=1), guesses))

    return terms_of(sample, data, losses, devices, features=np.hstack([centred, centred**2]))


def node_errors(
    sample: Sample, centred: Host, rounds: int, rng: np.random.Generator, devices: Mesh | None
) -> Float[np.ndarray, "rounds nodes forecasts"]:
    """The upper bound's terms, for data at each node."""
    terms = _terms(sample, centred, at_each_node(sample, rounds, rng), devices)
    return terms.others[0].reshape(rounds, *centred.shape)


def _errors_of_nodes(sample: Sample, centred: Host, terms: Terms) -> tuple[Any, Host, Host]:
    """The nodes that have data, their weights, and the mean of the upper bound's term at each."""
    data, guesses, groups = terms.data, terms.others[1], replicates_of(sample)
    if (owners := data.owners) is not None:
        misses = centred[owners] - guesses[np.arange(len(owners)), groups[owners]]
        return owners, terms.weights, misses**2
    (logs_of, of_data, of_nodes, _), errors = data.factors, 0 * centred
    for group in np.unique(groups):
        own, guess = np.flatnonzero(groups == group), guesses[:, group]
        for rows in np.array_split(own, len(own) * len(guess) // block_numbers() + 1):
            chances = softmax(logs_of(of_data, of_nodes[rows]), axis=1)
            mean = chances @ guess
            errors[rows] = (centred[rows] - mean) ** 2 + np.maximum(chances @ guess**2 - mean**2, 0)
    return slice(None), sample.weights, errors


def variances(sample: Sample, count: int, rng: np.random.Generator, devices: Mesh | None) -> Scored:
    assert sample.forecasts is not None
    centred = sample.forecasts - sample.weights @ sample.forecasts
    data, squares = (
        outcomes(sample) or thinned(sample, count, rng),
        prior_squares(centred, sample.weights),
    )
    terms, before = _terms(sample, centred, data, devices), squares.sum(axis=0)
    low, high = terms.replicated(terms.with_truth), terms.replicated(terms.others[0])
    is_class = np.array([len(np.unique(own[:1024])) <= MOST_CLASSES for own in centred.T])
    # Sums of squares round, and mistakes between classes may be too rare for any of these data.
    variance, both = high.mean(axis=0).clip(0), 16 * np.finfo(float).eps * before
    above = is_class * (not data.is_summed) * before * RULE_OF_THREE / len(data.own)
    tails = 0 * before
    if data.length != 1:  # among many values, the few that lie so far apart hold little of it
        both = both + RULE_ERROR * np.where(is_class, before, np.minimum(before, 100 * variance))
    if sample.is_exact:
        both = both + variance * (SUMMED_ERROR + 4 * math.sqrt(sample.rounding) + sample.doubt)
    else:
        places, replicates = on_principal_axes(sample.mixture).means, len(low)
        jumps = [
            class_allowance(
                own, replicates, lambda nodes: np.minimum(variance, squares[nodes].sum(0))
            )
            for own in (centred, places)
        ]
        # Replicates that agree to many digits still share the bias of a ratio.
        both = both + np.maximum(*jumps) + variance * (_SHARED_ERROR / len(centred) + sample.doubt)
        nodes, weights, errors = _errors_of_nodes(sample, centred, terms)
        if (control := sample.control) is not None:
            slopes = control_slopes(errors, control[nodes, None], weights)[0]
            explained = np.outer(by_replicate(control, sample.weights, sample.groups), slopes)
            low, high = low - explained, high - explained
            errors = errors - np.outer(control[nodes], slopes)
        # Far out the data may tell nothing, and the error is then the prior's; or else as seen.
        tails = tail_allowance(weights[:, None] * errors, tail_allowance(squares))
    scale = is_class * _CLASS_SCALE * np.sqrt(before)
    spreads = Spreads("mixture", low, high, both, both + above + tails, 0.0, scale, tails=tails)
    work = data.factors.work + centred.shape[1] / 4
    return terms.scored(spreads, terms.with_truth, both + (above + tails) / 2, 0.0, work)


def spreads_of_runs(sample: Sample, rng: np.random.Generator, devices: Mesh | None) -> Spreads:
    """In one step."""
    scored = variances(sample, _DATA, rng, devices)
    assert isinstance(scored.bounds, Spreads)
    return dataclasses.replace(scored.bounds, least_margin=2 * scored.noise)
