"""From the kernel's sums to the replicates of a question's two bounds.

Given the nodes, the truth is any of them with its posterior weight. So a question gives its loss
for each replicate that the truth may be in, and their sum is the datum's term. That average keeps
the mean and takes off much noise, but moves all replicates alike. What the nodes of each add to the
loss beyond their share is put back, so that the replicates show the error of the nodes again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._nodes.stream import REPLICATES
from ..interval import Interval
from ..sample import Sample
from .data import ROUNDS, Data
from .kernel import SUMS, Tiles, deal

# A datum that no other replicate comes near would give an upper bound without end. Up to this share
# of such data are taken to lie this many nats beyond the mixture at most. More show that it is
# full.
_RARE, _FAR, _ENDLESS = 0.01, 20.0, 1e4


class Scored(NamedTuple):
    """A step's bounds, and what the way foretells the next from. Errors are in their units."""

    bounds: Interval
    # The data, and the variance that one adds; None if this step could not tell.
    data: int
    noise_variance: Any
    # The allowances that fall as 1 / nodes, averaged over the two sides; those that fall as the gap
    # does; and the part of the gap that only more copies of each shared value close.
    jumps: Any
    unmet: float
    pair_work: float
    # What the data teach of all of x, which the mixture must hold.
    held: float
    inner_gap: float = 0.0
    # The terms of one node's sum if those are outcomes, or of one datum's if equal nodes merged.
    outcomes: int | None = None
    merged: int | None = None
    # Whether the data are antithetic pairs at single nodes, from those nodes' own Sobol points.
    is_balanced: bool = False

    @property
    def noise(self) -> Any:
        """The standard error that the data alone would leave."""
        return np.sqrt(self.noise_variance / self.data)


class Losses(NamedTuple):
    """Of a block of data."""

    # Under the posterior that holds the true node, for each replicate that this may be in.
    by_group: Float[np.ndarray, "data groups entries"]
    # Whatever else the question wants of each datum.
    others: tuple[Host, ...] = ()


class Terms(NamedTuple):
    with_truth: Float[np.ndarray, "data entries"]
    others: list[Host]
    # The log of the evidence with the true node, over `Data.own`; and what it falls by without.
    log_evidence: Float[np.ndarray, " data"]
    gaps: Float[np.ndarray, " data"]
    # The weight of each datum in each replicate. They sum to one.
    shares: Float[np.ndarray, "data groups"]
    # What each replicate's nodes add beyond their share.
    shifts: Float[np.ndarray, "groups entries"]
    data: Data

    @property
    def weights(self) -> Float[np.ndarray, " data"]:
        return self.shares.sum(axis=1)

    @property
    def entropy(self) -> float:
        """Of the evidence."""
        return float(-self.weights @ (self.data.own + self.log_evidence))

    @property
    def held(self) -> float:
        return 0.0 if self.data.is_summed else float(-self.weights @ self.log_evidence)

    def replicated(self, terms: Float[np.ndarray, "data entries"]) -> Host:
        mean, count = self.weights @ terms, self.shares.shape[1]
        found = mean + count * (self.shares.T @ (terms - mean) + self.shifts)
        return found if count > 1 else np.repeat(found, REPLICATES, axis=0)

    def noise_variance(self, terms: Float[np.ndarray, "data entries"]) -> Host:
        """Of the mean, times the count of data."""
        if self.data.is_summed:
            return np.zeros(terms.shape[1])
        excess = self.weights[:, None] * (terms - self.weights @ terms)
        sums = excess.reshape(ROUNDS, self.shares.shape[1], -1, terms.shape[1]).sum(axis=2)
        return len(terms) * ROUNDS * sums.var(axis=0, ddof=1).sum(axis=0)

    def scored(
        self, bounds: Interval, noisy: Host, jumps: Any, unmet: float, work: float
    ) -> Scored:
        count = len(self.gaps)
        noise = self.noise_variance(noisy).reshape(bounds.low.shape[1:])
        outcomes = count if self.data.is_summed else None
        return Scored(bounds, count, noise, jumps, unmet, work, self.held, outcomes=outcomes)


def capped(gaps: Host, weights: Any = None) -> Host:
    """The excess of the nested bound over the contrastive one, made finite."""
    gaps = np.where(gaps < _ENDLESS, gaps, _ENDLESS)
    is_rare = np.average(gaps > _FAR, weights=weights) <= _RARE
    return np.minimum(gaps, _FAR) if is_rare else gaps


def others(sums: Float[np.ndarray, "... groups features"]) -> Host:
    """For each replicate, the sum over the rest. A difference from the total would cancel.

    Exact nodes are one replicate, and need not hold anything out.
    """
    count = sums.shape[-2]
    return (1 - np.eye(count)) @ sums if count > 1 else sums


def replicates_of(sample: Sample) -> Int[np.ndarray, " nodes"]:
    return 0 * sample.groups if sample.is_exact else sample.groups


def terms_of(
    sample: Sample,
    data: Data,
    losses: Callable[[Host, slice], Losses],
    devices: Mesh | None,
    *,
    features: Float[np.ndarray, "nodes features"] | None = None,
    segments: Int[np.ndarray, " nodes"] | None = None,
    mode: str = SUMS,
) -> Terms:
    """`losses(sums, rows)` takes the posterior's sums of 1 and of the `features` in each segment.

    Segments are the replicates, unless others are given that lie within those.
    """
    groups = replicates_of(sample)
    dealt, weights = deal(groups if segments is None else segments), sample.weights[:, None]
    features = weights if features is None else np.hstack([weights, weights * features])
    tiles = Tiles(data.factors, features, dealt, len(data.own), devices, mode)
    is_in = np.eye(groups.max() + 1)[groups[dealt[0]]]
    outside = others(np.bincount(groups, sample.weights)[:, None])[:, 0]
    parts, shifts, done = [], np.zeros(()), 0
    for sums in tiles.blocks(data.factors.of_data, data.own):
        rows, total = slice(done, done := done + len(sums)), sums[..., 0].sum(axis=1)
        sums = sums / np.maximum(total, 1e-300)[:, None, None]
        masses = sums[..., 0] @ is_in
        by_group, rest = losses(sums, rows)
        term = by_group.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.fmin(np.log(outside / others(masses[..., None])[..., 0]), _ENDLESS)
        if data.weights is None:
            weight = data.length * total * np.exp(data.own[rows])
        else:
            weight = data.weights[rows]
        shifts = shifts + np.tensordot(weight, by_group - masses[..., None] * term[:, None], 1)
        logs, gaps = (
            np.log(np.maximum(total, 1e-300)),
            np.sum(masses * gaps.clip(-_ENDLESS), axis=1),
        )
        parts.append((term, logs, gaps, weight[:, None] * masses, *rest))
    term, logs, gaps, shares, *more = map(np.concatenate, zip(*parts, strict=True))
    if data.groups is not None and data.weights is not None:
        shares = data.weights[:, None] * np.eye(data.groups.max() + 1)[data.groups]
    shares /= shares.sum()
    return Terms(term, more, logs, capped(gaps, shares.sum(axis=1)), shares, shifts, data)
