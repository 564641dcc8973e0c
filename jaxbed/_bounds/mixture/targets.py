"""The gain about a target, on the mixture: what the data tell of a reading r of it.

A forecast is read with noise of its resolution, and latents are read exactly. With p̄ the mixture
over all nodes, p̄₋ one that does not hold the true node, and the ratio ρ = p(y, r) / p(y) p(r),

    E log ρ₋ - gap  ≤  I(r; y)  ≤  E log ρ̄ + gap,

where the gap is E log p̄ / p̄₋ of y or of r, whichever is less. Each side is an entropy's lower bound
less a conditional entropy's upper one, or the other way round (Barber and Agakov, "The IM
algorithm: a variational approach to information maximization"). Where readings are few, all are
summed for each datum. A term is then the divergence of a posterior from the prior, whose noise
falls with the gain, so that a low gain costs no more than a high one.
"""

import dataclasses
import functools
import math

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..._base.arrays import Host
from ..._problem.likelihoods import GaussianNoise
from ..interval import by_replicate, control_slopes
from ..sample import Sample
from .data import MOST_STEPS, RULE_ERROR, RULE_REACH, STEP, Data, outcomes, thinned
from .envelope import on_principal_axes
from .kernel import Factors, Tiles, deal
from .terms import Losses, Scored, Terms, capped, others, replicates_of, terms_of
from .whole import gain_bounds, gain_jumps, under_the_whole

# Values this many resolutions apart are mistaken for each other once in 1e9 readings.
_APART = 12.0
# The chances of all readings at all nodes are held at once: 512 MB at most.
_MOST_CHANCES = 2**26
# Bounds this many nats apart say little, and that on the whole gain is tried too.
_WIDE_GAP = 0.5


def _log(values: Host) -> Host:
    return np.log(np.maximum(values, 1e-300))


def _scored(
    sample: Sample,
    terms: Terms,
    ends: tuple[Host, Host],
    gap_of_readings: Host | None,
    jumps_for: functools.partial[float],
    work: float,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> Scored:
    """`ends` are log ρ₋ and log ρ̄ of each datum. Readings of latents have no gap of their own."""
    low, high = (terms.replicated(own[:, None])[:, 0] for own in ends)
    gap = terms._replace(shifts=0 * terms.shifts).replicated(terms.gaps[:, None])[:, 0]
    if gap_of_readings is not None and gap_of_readings.mean() < gap.mean():
        gap = gap_of_readings
    value = float(max(low.mean(), 0) + high.mean()) / 2
    jumps = jumps_for(value)
    jumps += RULE_ERROR * value
    low = low if gap_of_readings is None else low - gap
    bounds = gain_bounds(sample, low, high + gap, value, terms.entropy - value, jumps, 0.0)
    scored = terms.scored(bounds, ends[1][:, None], jumps, sample.unseen, work)
    return under_the_whole(scored, sample, rng, devices) if bounds.gap > _WIDE_GAP else scored


def about_latents(
    sample: Sample, count: int, rng: np.random.Generator, devices: Mesh | None
) -> Scored:
    """The reading is which of the shared values the truth has.

    p̄₋(y | r) is the mixture over the other half of that value's nodes. With those as the critic
    among all values, the lower bound needs no gap (van den Oord, Li and Vinyals, "Representation
    learning with contrastive predictive coding").
    """
    assert sample.halves is not None
    data, replicates = outcomes(sample) or thinned(sample, count, rng), sample.groups.max() + 1
    masses = np.bincount(sample.halves, sample.weights).reshape(-1, 2)
    prior, least = masses.sum(axis=1), 1 / len(sample.halves)
    # Where a half has little of its value's weight, it leans on the evidence instead.
    lean = least * prior[:, None] + 1e-300

    def losses(sums: Host, _: slice) -> Losses:
        joint = sums.reshape(len(sums), -1, 2)
        posterior = joint.sum(axis=2)
        ratios = (joint + lean) / (masses + lean)
        ratios /= (prior @ ratios)[:, None]
        without = np.sum(joint[..., ::-1] * np.log(ratios), axis=(1, 2))
        by_value = posterior * (_log(posterior) - _log(prior))
        return Losses(by_value.reshape(len(sums), -1, replicates, 1).sum(axis=1), (without,))

    terms = terms_of(sample, data, losses, devices, segments=sample.halves)
    (without,), with_truth = terms.others, terms.with_truth[:, 0]
    places = on_principal_axes(sample.mixture).means * sample.weights[:, None]
    means = np.array([np.bincount(sample.halves // 2, own) for own in places.T]).T[prior > 0]
    jumps = functools.partial(
        gain_jumps, sample, means / prior[prior > 0, None], weights=prior[prior > 0]
    )
    ends, work = (without, with_truth), data.factors.work + 60 / sample.copies
    scored = _scored(sample, terms, ends, None, jumps, work, rng, devices)
    return scored._replace(
        bounds=dataclasses.replace(scored.bounds, method="nested"),
        inner_gap=max(float(terms.weights @ (with_truth - without)), 0.0),
    )


def _chances(places: Float[np.ndarray, "nodes forecasts"]) -> Host | None:
    """Of every reading at each node; None if the readings are many."""
    chances = np.ones((len(places), 1))
    for column in places.T:
        values, kinds = np.unique_inverse(column)
        is_classes = np.diff(values).min(initial=np.inf) > _APART
        steps = np.arange(-(reach := int(RULE_REACH / STEP)), reach + 1)
        near = np.unique(np.round(values / STEP))
        grid = values if is_classes else STEP * np.unique(near[: MOST_STEPS + 1, None] + steps)
        if (count := chances.shape[1] * len(grid)) > min(MOST_STEPS, _MOST_CHANCES / len(places)):
            return None
        squares = (values[:, None] - grid) ** 2
        own = np.exp(-0.5 * np.minimum(squares, _APART**2)) * (squares < _APART**2)
        own /= own.sum(axis=1, keepdims=True)
        chances = (chances[:, :, None] * own[kinds][:, None]).reshape(-1, count)
    return chances


def about_forecasts(
    sample: Sample, resolution: Host, count: int, rng: np.random.Generator, devices: Mesh | None
) -> Scored:
    assert sample.forecasts is not None
    places = (sample.forecasts - sample.weights @ sample.forecasts) / resolution
    axes = np.hstack([places, on_principal_axes(sample.mixture).means])
    if (chances := _chances(places)) is None:
        data = thinned(sample, count, rng)
        found, work = _drawn_readings(sample, places, data, rng, devices), 2 * data.factors.work + 5
    else:
        data = outcomes(sample) or thinned(sample, count, rng)
        found = _summed_readings(sample, chances, data, devices)
        work = data.factors.work + chances.shape[1] / 8
    return _scored(sample, *found, functools.partial(gain_jumps, sample, axes), work, rng, devices)


def _summed_readings(
    sample: Sample, chances: Float[np.ndarray, "nodes readings"], data: Data, devices: Mesh | None
) -> tuple[Terms, tuple[Host, Host], Host]:
    groups = replicates_of(sample)
    masses = np.eye(groups.max() + 1)[groups].T @ (sample.weights[:, None] * chances)
    log_prior = _log(masses.sum(axis=0))
    # One node's worth of an even guess keeps a reading that no other replicate has from costing
    # without end.
    least = 1e-300 if sample.is_exact else 1 / chances.size

    def guess(sums: Host) -> Host:
        rest = others(sums)
        return np.log(rest / np.maximum(rest.sum(axis=-1, keepdims=True), 1e-300) + least)

    log_guessed_prior = guess(masses)

    def losses(sums: Host, _: slice) -> Losses:
        joint = sums[..., 1:]
        log_ratios = _log(joint.sum(axis=1)) - log_prior
        without = np.sum(joint * (guess(joint) - log_guessed_prior), axis=(1, 2))
        return Losses(joint @ log_ratios[..., None], (without,))

    terms = terms_of(sample, data, losses, devices, features=chances)
    gaps = np.sum(masses * (log_prior - log_guessed_prior), axis=1)
    gaps = len(gaps) * gaps + math.log1p(least * chances.shape[1])
    return terms, (terms.others[0], terms.with_truth[:, 0]), gaps


def _drawn_readings(
    sample: Sample, places: Host, data: Data, rng: np.random.Generator, devices: Mesh | None
) -> tuple[Terms, tuple[Host, Host], Host]:
    """Each datum has a reading of its own.

    Were prior and posterior Gaussian, log ρ would be quadratic in that. Its excess over its mean
    under the posterior is a control variate.
    """
    assert data.owners is not None and data.groups is not None
    noise, groups = rng.standard_normal((len(data.own), places.shape[1])), replicates_of(sample)
    readings, unit = places[data.owners] + noise, GaussianNoise(std=1.0)
    before = 1 + sample.weights @ places**2

    def losses(sums: Host, rows: slice) -> Losses:
        masses, (firsts, seconds) = sums[..., :1], np.split(sums[..., 1:], 2, axis=-1)
        mean = firsts.sum(axis=1, keepdims=True)
        after = 1 + np.maximum(seconds.sum(axis=1, keepdims=True) - mean**2, 0)
        squares = seconds + masses
        by_group = squares / before - (squares - 2 * mean * firsts + masses * mean**2) / after
        own = readings[rows] ** 2 / before - ((readings[rows, None] - mean) ** 2 / after)[:, 0]
        by_group = 0.5 * by_group.sum(axis=2, keepdims=True)
        return Losses(by_group, (0.5 * own.sum(axis=1),))

    terms = terms_of(sample, data, losses, devices, features=np.hstack([places, places**2]))
    dealt, weights = deal(groups), sample.weights[:, None]
    alone, own = Factors.of(unit, readings, places), unit._log_prob(noise, 0 * noise)
    rows, outside = np.arange(len(own)), others(np.bincount(groups, sample.weights)[:, None])
    group, least = groups[data.owners], (not sample.is_exact) / len(groups)

    def with_and_without(factors: Factors, own: Host) -> tuple[Host, Host]:
        sums = Tiles(factors, weights, dealt, len(own), devices).sums(factors.of_data, own)
        return sums.sum(axis=(1, 2)), (others(sums) / outside)[rows, group, 0]

    (of_y, of_y_without), of_r = (
        with_and_without(data.factors, data.own),
        with_and_without(alone, own),
    )
    of_both = with_and_without(data.factors.beside(alone), data.own + own)
    # One node's worth of a Cauchy density keeps a reading that is far from all others finite.
    scale = np.sqrt(before)
    broad = least * np.exp(np.sum(np.log(scale / np.pi / (scale**2 + readings**2)), axis=1) - own)
    guessed_prior = _log((1 - least) * of_r[1] + broad)
    guess = _log((1 - least) * of_both[1] / np.maximum(of_y_without, 1e-300) + broad)
    with_truth = _log(of_both[0]) - _log(of_y) - _log(of_r[0])
    control = terms.others[0] - terms.with_truth[:, 0]
    slope = np.clip(control_slopes(with_truth, control[:, None], terms.weights)[0], 0, 1)
    ends = guess - guessed_prior - slope * control, with_truth - slope * control
    gaps = capped(_log(of_r[0]) - guessed_prior, terms.weights)
    shifted = terms._replace(shifts=slope * terms.shifts)
    return shifted, ends, by_replicate(gaps, terms.weights, data.groups)
