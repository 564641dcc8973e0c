"""The gains of a sample's nodes, by the fastest way that its likelihood allows."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host
from .._entropy.mixture import Mixture
from .conditional import conditional_gains
from .envelope import leave_one_out, on_principal_axes
from .experiment import Sample, Source
from .general import outcomes_of, sampled_gains, summed_gains
from .pairs import Rounds, deal, score_data, without_noise_control
from .posterior_sums import Data, Nodes


class Scored(NamedTuple):
    """Of the nodes that have data."""

    contrastive: Float[np.ndarray, "rounds scored"]
    nested: Float[np.ndarray, "rounds scored"]
    # A second upper bound, where the likelihood has one.
    ceiling: Float[np.ndarray, "rounds scored"] | None
    weights: Float[np.ndarray, " scored"]
    groups: Int[np.ndarray, " scored"]
    # Their outputs in units of the noise, along the widest directions first.
    places: Float[np.ndarray, "scored axes"]
    noise_entropy: float
    # The terms of one datum's sum, if they are not the nodes: distinct outputs, or outcomes.
    distinct: int | None = None
    # Whether equal nodes were merged, and what the precision of the arithmetic may cost.
    is_merged: bool = False
    arithmetic: float = 0.0
    # What the mixture must hold, if that is more than the gain that is bounded.
    held: float = 0.0
    # Those of `replicate_shifts`.
    shifts: Any = 0.0


def score_sample(source: Source, sample: Sample, data: int, goal: float) -> Scored:
    """With about this many `data`, which for Gaussian noise are antithetic pairs."""
    rng = np.random.default_rng([source.seed, len(sample.groups)])
    if sample.components is None:
        return _gaussian(source, sample, data, goal, rng)
    if sample.split is not None:
        return _conditional(source, sample, Data.about(data, sample.groups), rng)
    weights, groups, index = sample.mixture.weights, sample.groups, np.arange(len(sample.groups))
    if outcomes := outcomes_of(sample.components):
        gains = summed_gains(sample.components, weights, groups, outcomes)
    else:
        index, rounds = Data.about(data, groups)
        with source.naming_rows():
            gains = sampled_gains(
                sample.components, weights, groups, index, rounds, rng, source.devices
            )
    weights = weights[index] / weights[index].sum()
    return Scored(
        gains.contrastive,
        gains.nested,
        None,
        weights,
        groups[index],
        on_principal_axes(sample.mixture).means[index],
        float(gains.entropy.mean(axis=0) @ weights),
        distinct=len(outcomes[0]) if outcomes else None,
        shifts=gains.shifts,
    )


def _conditional(source: Source, sample: Sample, data: Data, rng: np.random.Generator) -> Scored:
    assert sample.split is not None and sample.components is not None
    split, weights = sample.split, sample.mixture.weights
    outputs, forecasts = np.split(sample.components.outputs, [split.size], axis=1)
    places = (forecasts - weights @ forecasts) / split.resolution
    with source.naming_rows():
        low, high, shifts, summed = conditional_gains(
            Nodes(split.likelihood, outputs, weights, sample.groups),
            places,
            data,
            rng,
            source.devices,
        )
    return Scored(
        low,
        high,
        None,
        weights[data.at] / weights[data.at].sum(),
        sample.groups[data.at],
        places[data.at],
        summed.evidence_entropy + split.entropy,
        held=summed.gain + float(low.mean()),
        shifts=shifts,
    )


def _gaussian(
    source: Source, sample: Sample, data: int, goal: float, rng: np.random.Generator
) -> Scored:
    nodes = len(sample.groups)
    mixture, groups = _merged(on_principal_axes(sample.mixture), sample.groups)
    is_merged, dealt = len(groups) < nodes, deal(groups)
    with_data = dealt if is_merged else dealt[: math.ceil(data / dealt.shape[1])]
    rounds = max(round(data / with_data.size), 2 if is_merged else 1)
    scores, arithmetic = score_data(
        mixture,
        dealt,
        leave_one_out(mixture, dealt),
        with_data,
        Rounds(rounds, sample.dim, rng),
        source.devices,
        goal=goal,
        broad_share=1 / nodes,
    )
    index = with_data[with_data >= 0]
    contrastive, nested, ceiling, noise_control = (part[:, with_data >= 0] for part in scores)
    weights = mixture.weights[index] / mixture.weights[index].sum()
    return Scored(
        without_noise_control(contrastive, noise_control, weights),
        without_noise_control(nested, noise_control, weights),
        ceiling,
        weights,
        groups[index],
        mixture.means[index],
        sample.mixture.noise_entropy,
        len(groups) if is_merged else None,
        is_merged,
        arithmetic,
    )


def _merged(mixture: Mixture, groups: Host) -> tuple[Mixture, Host]:
    """Equal outputs of a replicate as one component, if that leaves under a quarter of them.

    Thresholds and discrete priors need very many nodes, and have few distinct outputs.
    """

    def fingerprints(means: Host) -> Host:
        return np.sum(means * np.sqrt(np.arange(2, 2 + means.shape[1])), axis=1)

    glance = fingerprints(mixture.means[:1024])
    if 4 * len(np.unique(glance)) > len(glance):
        return mixture, groups
    _, kinds = np.unique(fingerprints(mixture.means), return_inverse=True)
    _, first, merged = np.unique(
        kinds * (groups.max() + 1) + groups, return_index=True, return_inverse=True
    )
    if 4 * len(first) > len(groups):
        return mixture, groups
    weights = np.bincount(merged, mixture.weights)
    roots = None if mixture.roots is None else mixture.roots[first]
    return mixture._replace(means=mixture.means[first], weights=weights, roots=roots), groups[first]
