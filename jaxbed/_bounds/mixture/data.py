"""The data at which a mixture is scored: all outcomes if they are few, and else thinned draws.

A term that is averaged over which node made the datum is a smooth function of y alone. Drawing a
datum costs far less than scoring it, so many are drawn, sorted into cells of like data, and one of
each cell is scored, with the weight of them all. That is unbiased under any likelihood, and where
the nodes differ in few directions of y it takes off most of the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host, power_of_two_above
from ..._nodes.stream import REPLICATES
from ..._problem.likelihoods import BadOutputs, GaussianNoise
from ..sample import Sample
from .kernel import Factors, deal

# The trapezoid rule over one Gaussian reading: its step and its reach, in units of the noise. It
# errs most between two values that lie four units apart, by under this share of the gain, or
# of the prior variance.
STEP, RULE_REACH, RULE_ERROR = 0.6, 7.0, 1e-4
# Of a sum over all outcomes, with the counts that are too rare to be among them.
SUMMED_ERROR = 1e-9
# The most steps that take less time than drawing data does.
MOST_STEPS = 512
# Drawing and sorting one datum takes this much work, and this much for each output, in pairs.
_CANDIDATE_WORK, _OUTPUT_WORK = 150, 30
# A cell of more candidates would win little, since the differences within it then dominate.
_MOST_CANDIDATES = 256
# Cells are cut along at most this many directions of y.
_AXES = 4
# Two independent thinnings tell the noise of the data from the error of the nodes.
ROUNDS = 2


class Data(NamedTuple):
    factors: Factors
    # What each datum's likelihoods are taken relative to: for a drawn one, that of its own node.
    own: Float[np.ndarray, " data"]
    # Of drawn data, in the order (rounds, replicates, cells). Their weights sum to one.
    weights: Float[np.ndarray, " data"] | None = None
    owners: Int[np.ndarray, " data"] | None = None
    groups: Int[np.ndarray, " data"] | None = None
    # Or the length of the line that each outcome stands for.
    length: float = 1.0

    @property
    def is_summed(self) -> bool:
        return self.owners is None


def outcomes(sample: Sample) -> Data | None:
    """All y to sum over; None if they are many."""
    outputs, likelihood, length, peak = sample.outputs, sample.likelihood, 1.0, 0.0
    if not isinstance(likelihood, GaussianNoise):
        y = likelihood._outcomes(outputs)
    elif outputs.shape[1] == 1:
        scale = np.sqrt(likelihood._variances(outputs))
        low, high = (outputs - RULE_REACH * scale).min(), (outputs + RULE_REACH * scale).max()
        length, peak = STEP * scale.min(), -math.log(scale.min())
        y = np.arange(low, high, length)[:, None] if high - low < MOST_STEPS * length else None
    else:
        y = None
    if y is None:
        return None
    return Data(Factors.of(likelihood, y, outputs), np.full(len(y), peak), length=length)


def _of_draws(sample: Sample, y: Host, weights: Host, owners: Host, groups: Host) -> Data:
    likelihood = sample.likelihood
    factors = Factors.of(likelihood, y, sample.outputs)
    own = likelihood._matched(factors.of_data, factors.of_nodes[owners])
    if not np.isfinite(own).all():
        cause = "The likelihood's log_prob is not finite at its own sample"
        raise BadOutputs(
            owners[np.isfinite(own).argmin()], cause, "Check that the outputs suit it."
        )
    return Data(factors, own, weights / weights.sum(), owners, groups)


def at_each_node(sample: Sample, rounds: int, rng: np.random.Generator) -> Data:
    """Not thinned, for those who need each node's own terms. In the order (rounds, nodes)."""
    owners = np.tile(np.arange(len(sample.groups)), rounds)
    y = sample.likelihood._sample(rng, sample.outputs[owners])
    return _of_draws(sample, y, sample.weights[owners], owners, sample.groups[owners])


def _directions(y: Host, places: Host, weights: Host, cells: int) -> tuple[Host, list[int]]:
    """Those of y in which the nodes differ most, and the cuts along each that make the `cells`."""
    low, middle, high = np.quantile(y, [0.02, 0.5, 0.98], axis=0)
    scale = np.where(high > low, high - low, np.inf)
    standard = (y.clip(low, high) - middle) / scale
    axes, links, _ = np.linalg.svd(standard.T @ (weights[:, None] * places), full_matrices=False)
    # A weak direction still changes how a strong one is read, so the cuts are spread fairly evenly.
    links, cuts = links[:_AXES] ** 0.25, np.ones(min(len(links), _AXES), int)
    while cells > 1:
        parts, k = 3 if cells % 3 == 0 else 2, links.argmax()
        cells, cuts[k], links[k] = cells // parts, cuts[k] * parts, links[k] / parts
    return (axes[:, : len(cuts)] / scale[:, None])[:, cuts > 1], cuts[cuts > 1].tolist()


def _cells_of(along: Float[np.ndarray, "candidates axes"], cuts: list[int]) -> tuple[Host, Host]:
    """The candidates in order of their cells, and those: slabs along an axis, each cut by the next.

    Terms change fastest in the tails, so the cuts crowd there, as Chebyshev's points do.
    """
    order, cells = np.arange(len(along)), np.zeros(len(along), int)
    for axis, count in zip(along.T, cuts, strict=True):
        order = order[
            np.argsort(cells + 0.5 * (axis[order] - axis.min()) / (np.ptp(axis) + 1e-300))
        ]
        sizes = np.bincount(cells)
        places = (np.arange(len(order)) + 0.5 - (np.cumsum(sizes) - sizes)[cells]) / sizes[cells]
        cells = count * cells + (count * np.arccos(1 - 2 * places) / np.pi).astype(int)
    return order, cells


def thinned(sample: Sample, count: int, rng: np.random.Generator) -> Data:
    """About `count` data. Each replicate's come from its own nodes, or from all exact ones."""
    (nodes, size), columns = sample.outputs.shape, [own[own >= 0] for own in deal(sample.groups).T]
    columns = [np.arange(nodes)] * REPLICATES if sample.is_exact else columns
    wanted = max(count / (ROUNDS * len(columns)), 2)
    cells = min(power_of_two_above(wanted), 3 * power_of_two_above(wanted / 3))
    # Drawing may take as long as scoring for two outputs, and less for more, where it wins less.
    affordable = (
        nodes * sample.likelihood._pair_work(size) / (_CANDIDATE_WORK + _OUTPUT_WORK * size)
    )
    each = min(power_of_two_above(affordable / min(size, _AXES) * 2), _MOST_CANDIDATES)
    each, directions, parts = max(each, math.ceil(max(map(len, columns)) / cells)), None, []
    for group, own in [*enumerate(columns)] * ROUNDS:
        places = np.arange(cells * each) % max(len(own), 1)
        owners = own[places] if len(own) else places
        weights = bool(len(own)) * sample.weights[owners] / np.bincount(places)[places]
        y = sample.likelihood._sample(rng, sample.outputs[owners])
        if directions is None:
            directions, cuts = _directions(y, sample.mixture.means[owners], weights, cells)
        order, kinds = _cells_of(y @ directions, cuts)
        masses = np.bincount(kinds, weights[order], cells)
        marks = np.cumsum(masses) - rng.random(cells) * masses
        picks = order[np.searchsorted(np.cumsum(weights[order])[:-1], marks)]
        parts.append((y[picks], masses, owners[picks], np.full(cells, group)))
    return _of_draws(sample, *map(np.concatenate, zip(*parts, strict=True)))
