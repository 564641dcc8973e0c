"""The gain about all of x, on the mixture.

With p̄ the mixture over all nodes, and p̄₋ that over the other replicates, a datum y at node m has

    contrastive = log p(y | z_m) - log p̄(y),
    nested      = log p(y | z_m) - log p̄₋(y).

Gaussian noise at even weights is scored by `gaussian.py`. Few outcomes are all summed, and no
noise is left. Otherwise log p(y | z_m) is averaged over the posterior of m.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._base.blocks import block_numbers
from ..._entropy.density import NEVER
from ..._nodes.noise import SobolNoise
from ..._nodes.stream import REPLICATES
from ..allowances import (
    class_allowance,
    entropy_of,
    jump_allowance,
    stratum_allowance,
    unseen_event,
)
from ..interval import Bounds, by_replicate, control_slopes, margin
from ..sample import Sample
from .data import RULE_ERROR, SUMMED_ERROR, Data, at_each_node, outcomes, thinned
from .envelope import leave_one_out, on_principal_axes
from .gaussian import merged, own_gains, score_data, without_noise_control
from .kernel import WITH_LOGS, deal
from .terms import Losses, Scored, Terms, others, replicates_of, terms_of


class _NodeGains(NamedTuple):
    """Of the nodes that have data."""

    contrastive: Float[np.ndarray, "rounds scored"]
    nested: Float[np.ndarray, "rounds scored"]
    # A second upper bound, where the likelihood has one.
    ceiling: Float[np.ndarray, "rounds scored"] | None
    weights: Float[np.ndarray, " scored"]
    groups: Int[np.ndarray, " scored"]
    # Their outputs in units of the noise, and the equal nodes that each stands for.
    places: Float[np.ndarray, "scored axes"]
    counts: Float[np.ndarray, " scored"]
    noise_entropy: float
    # What the precision of the arithmetic may cost.
    arithmetic: float = 0.0


def gain(
    sample: Sample, count: int, goal: float, rng: np.random.Generator, devices: Mesh | None
) -> Scored:
    """With about `count` data, which for Gaussian noise are antithetic pairs."""
    if sample.is_gaussian and sample.is_exact:
        return _on_exact_nodes(sample, count, rng, devices)
    # Data at single nodes would be wasted on the light ones, so uneven weights go another way.
    if sample.is_gaussian and not sample.doubt:
        gains = _gaussian(sample, count, goal, rng, devices)
        is_merged = gains.counts.max() > 1
        scored = _of_nodes(sample, gains, 2.0)
        return scored._replace(
            merged=len(gains.counts) if is_merged else None, is_balanced=not is_merged
        )
    if data := outcomes(sample):
        scored = _of_nodes(sample, _summed(sample, data), data.factors.work, is_summed=True)
        bounds = scored.bounds
        assert isinstance(bounds, Bounds)
        error = sample.is_gaussian * RULE_ERROR * abs(bounds.value)
        bounds = bounds.widened(error, error)
        return scored._replace(bounds=bounds, outcomes=len(data.own), noise_variance=0.0)
    return _of_draws(sample, thinned(sample, count, rng), devices)


def node_gains(
    sample: Sample, rounds: int, rng: np.random.Generator, devices: Mesh | None
) -> Float[np.ndarray, "rounds nodes"]:
    """The contrastive gains, for other than Gaussian noise. One round if that is exact."""
    if data := outcomes(sample):
        return _summed(sample, data).contrastive
    terms = _terms(sample, at_each_node(sample, rounds, rng), devices)
    return (terms.with_truth[:, 0] - terms.log_evidence).reshape(rounds, -1)


def gain_bounds(
    sample: Sample, low: Host, high: Host, value: float, offset: float, jumps: float, below: float
) -> Bounds:
    """With the sample's own allowances."""
    both = sample.rounding + jumps
    if sample.is_exact:  # few roundings do not average out, and nothing else hides a rule's error
        both += SUMMED_ERROR + 4 * math.sqrt(sample.rounding * abs(value))
        both += sample.doubt * abs(value)
    above = both + sample.unseen
    return Bounds("mixture", low, high, value, offset, both + below, above, 0.0, sample.rounding)


def gain_jumps(sample: Sample, places: Host, value: float, weights: Host | None = None) -> float:
    """A class of nodes adds no more than the gain, nor much more than its own entropy."""
    if sample.is_exact:
        return 0.0
    weights, value = sample.weights if weights is None else weights, max(value, 0)

    def most_of(nodes: Host) -> float:
        return min(value, entropy_of(mass := weights[nodes].sum()) + mass * value)

    return float(class_allowance(places, sample.groups.max() + 1, most_of)) + sample.doubt * value


def _leaning(low: Host, high: Host) -> float:
    """To first order the two biases are -V / R and V / (R - 1), for R replicates."""
    count = len(low)
    return (count * low.mean() + (count - 1) * high.mean()) / (2 * count - 1)


def _slope(gains: Host, control: Host, weights: Host) -> float:
    # It is 1 for a linear model. Far beyond, the regression has met an outlier.
    return float(np.clip(control_slopes(gains, control[:, None], weights)[0], -1.5, 1.5))


def _terms(sample: Sample, data: Data, devices: Mesh | None) -> Terms:
    def losses(sums: Host, _: slice) -> Losses:
        # Under a density that is not exact, the average would take on its error. Without it, the
        # gain falls short only by the divergence between the two posteriors, of second order.
        return Losses(sums[..., 1:] * sample.likelihood._is_exact)

    return terms_of(sample, data, losses, devices, mode=WITH_LOGS)


def _of_draws(sample: Sample, data: Data, devices: Mesh | None) -> Scored:
    terms = _terms(sample, data, devices)
    contrastive, explained = terms.with_truth - terms.log_evidence[:, None], 0.0
    if sample.control is not None:
        slope = _slope(-terms.log_evidence, sample.control[data.owners], terms.weights)
        explained = slope * by_replicate(sample.control, sample.weights, sample.groups)
    low, high = (
        terms.replicated(own)[:, 0] - explained
        for own in (contrastive, contrastive + terms.gaps[:, None])
    )
    value = _leaning(low, high)
    jumps = gain_jumps(sample, on_principal_axes(sample.mixture).means, value)
    below = _unmet_overlaps(value, len(data.own)) * sample.is_exact
    bounds = gain_bounds(sample, low, high, value, float(-terms.weights @ data.own), jumps, below)
    scored = terms.scored(bounds, contrastive, jumps, sample.unseen, data.factors.work)
    return scored._replace(held=float(low.mean()))


def _unmet_overlaps(value: float, data: int) -> float:
    """Those between exact nodes that are too rare for these data can only lower the gain."""
    return min(abs(value), 1.0) / data


def _on_exact_nodes(
    sample: Sample, count: int, rng: np.random.Generator, devices: Mesh | None
) -> Scored:
    """There is no bias. Only the noise is sampled, and each replicate is new noise."""
    mixture = on_principal_axes(sample.mixture)
    rounds = REPLICATES * math.ceil(count / len(mixture.means) / REPLICATES)
    gains = own_gains(mixture, rng.standard_normal((rounds, *mixture.means.shape)), devices)
    by_round = gains @ sample.weights
    values, value = by_round.reshape(REPLICATES, -1).mean(axis=1), float(by_round.mean())
    below, entropy = _unmet_overlaps(value, gains.size), sample.mixture.noise_entropy
    bounds = gain_bounds(sample, values, values, value, entropy, 0.0, below)
    noise_variance = by_round.var(ddof=1) * len(mixture.means)
    return Scored(bounds, gains.size, noise_variance, 0.0, 0.0, 2.0, 0.0)


def _gaussian(
    sample: Sample, count: int, goal: float, rng: np.random.Generator, devices: Mesh | None
) -> _NodeGains:
    mixture, groups, counts = merged(on_principal_axes(sample.mixture), sample.groups)
    is_merged, dealt = len(groups) < len(sample.groups), deal(groups)
    # Fewer data than nodes go to the first of each replicate, which are again balanced.
    with_data = dealt if is_merged else dealt[: math.ceil(count / dealt.shape[1])]
    sobol = SobolNoise.beside(sample.dim, dealt.shape[1], mixture.means.shape[1], rng)
    scores, arithmetic = score_data(
        mixture,
        dealt,
        leave_one_out(mixture, dealt),
        with_data,
        max(round(count / with_data.size), 2 if is_merged else 1),
        lambda rows, rounds: sobol.at(rows.astype(np.uint32), rounds.astype(np.uint32)),
        devices,
        goal=goal,
        broad_share=1 / len(sample.groups),
    )
    index = with_data[with_data >= 0]
    contrastive, nested, ceiling, noise_control = (part[:, with_data >= 0] for part in scores)
    weights = mixture.weights[index] / mixture.weights[index].sum()
    return _NodeGains(
        without_noise_control(contrastive, noise_control, weights),
        without_noise_control(nested, noise_control, weights),
        ceiling,
        weights,
        groups[index],
        mixture.means[index],
        counts[index],
        sample.mixture.noise_entropy,
        arithmetic,
    )


def _summed(sample: Sample, data: Data) -> _NodeGains:
    """Each node's expected gain. Here log p(y | z_m) stands as it is, since nothing is sampled."""
    (logs_of, of_data, of_nodes, _), groups = data.factors, replicates_of(sample)
    count, by_group = len(groups), np.eye(groups.max() + 1)[groups] * sample.weights[:, None]
    outside = np.maximum(others(by_group.sum(axis=0)[:, None]), 1e-300)
    # A little of the even distribution keeps the upper bound finite.
    even_share, sums = (not sample.is_exact) / count**2, np.zeros((3, count))
    blocks = min(len(of_data) * count // block_numbers() + 1, len(of_data))
    for block in np.array_split(of_data, blocks):
        logs = np.maximum(logs_of(block, of_nodes) + math.log(data.length), NEVER)
        masses = by_group.T @ (chances := np.exp(logs))
        rest = (1 - even_share) * others(masses) / outside + even_share / len(of_data)
        crossed = -chances @ np.log(np.maximum(np.vstack([rest, masses.sum(axis=0)]), 1e-300)).T
        entropy = -np.einsum("nk,nk->n", chances, logs)
        sums += [crossed[:, -1], crossed[np.arange(count), groups], entropy]
    (whole, without, entropy), places = sums[:, None], on_principal_axes(sample.mixture).means
    nodes = sample.weights, groups, places, np.ones(count)
    noise_entropy = entropy[0] @ sample.weights + math.log(data.length)
    return _NodeGains(whole - entropy, without - entropy, None, *nodes, noise_entropy)


def _of_nodes(sample: Sample, gains: _NodeGains, work: float, is_summed: bool = False) -> Scored:
    contrastive, weights, groups = gains.contrastive, gains.weights, gains.groups
    (rounds, scored), replicates = contrastive.shape, groups.max() + 1
    by_node, counted = contrastive.mean(axis=0), int(gains.counts.sum())
    if sample.is_exact:
        values = np.full(REPLICATES, value := weights @ by_node)
        bounds = gain_bounds(sample, values, values, value, gains.noise_entropy, 0.0, 0.0)
        return Scored(bounds, scored, 0.0, 0.0, 0.0, work, 0.0)

    def replicated(terms: Host) -> Host:
        terms = terms.mean(axis=0)
        if sample.control is not None and counted == scored:
            terms = terms - (control := sample.control[:scored]) * _slope(terms, control, weights)
        return by_replicate(terms, weights, groups)

    low, high = replicated(contrastive), replicated(gains.nested)
    value, ceiling = (
        _leaning(low, high),
        high if gains.ceiling is None else replicated(gains.ceiling),
    )
    if ceiling.mean() + margin(ceiling) < high.mean() + margin(high):
        high, value = ceiling, min(value, ceiling.mean())
    noise_variance = None
    if rounds > 1:
        shares = (contrastive * weights) @ (groups[:, None] == np.arange(replicates))
        noise_variance = scored * float(shares.var(axis=0, ddof=1).sum())
    excess = (by_node - weights @ by_node) * weights / gains.counts
    jumps = jump_allowance(counted * excess, replicates, counted, gains.places)
    # Without any noise, nothing hides how skewed the replicates are.
    jumps += is_summed * stratum_allowance(excess, replicates) + sample.doubt * max(value, 0)
    # Classes of equal gain show no jump. A wrong count there costs its square, and only lowers.
    miscount = min(max(value, 0), 1) * (replicates / counted) ** 2
    bounds = gain_bounds(sample, low, high, value, gains.noise_entropy, jumps, miscount)
    unscored = unseen_event(counted) if counted < len(sample.groups) else 0.0
    bounds = bounds.widened(gains.arithmetic, gains.arithmetic + unscored)
    unmet, held = sample.unseen + miscount, float(low.mean())
    return Scored(bounds, rounds * scored, noise_variance, jumps, unmet, work, held)


def under_the_whole(
    scored: Scored, sample: Sample, rng: np.random.Generator, devices: Mesh | None
) -> Scored:
    """The gain about a target is at most that about all of x, whose upper bound may be lower."""
    own = scored.bounds
    assert isinstance(own, Bounds)
    whole = gain(sample, len(sample.groups), 0.0, rng, devices).bounds
    assert isinstance(whole, Bounds)
    if whole.upper >= own.upper:
        return scored
    value = min(own.value, whole.value)
    offset = own.value + own.offset - value
    return scored._replace(
        bounds=dataclasses.replace(
            own, high=whole.high, above=whole.above, value=value, offset=offset
        )
    )
