"""Means over held-out runs."""

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._bounds.interval import by_replicate, margin
from ..._problem.likelihoods import AbstractLikelihood

# The pairs of a datum and a node that are held at once: few enough for a processor's cache.
_PAIRS = 2**17
# The log of a ratio of likelihoods that adds nothing to a sum.
_NEGLIGIBLE = -300.0


def by_fold(terms: Float[np.ndarray, "runs ..."], folds: Int[np.ndarray, " runs"]) -> Host:
    """A value for each fold. Their mean is that of the runs, whatever the folds' sizes."""
    return np.apply_along_axis(by_replicate, 0, terms, np.full(len(terms), 1 / len(terms)), folds)


def within_margin(folds: Float[np.ndarray, " folds"], most: float) -> Host:
    """The same mean, with the margin that the single runs show if that is less.

    Eight folds tell their spread so roughly that their quantile is a third too large. They keep the
    rest, since Sobol points in many dimensions can scatter more than independent ones.
    """
    return folds.mean() + (folds - folds.mean()) * np.clip(most / (margin(folds) + 1e-300), 0.75, 1)


def posterior_means(
    likelihood: AbstractLikelihood, y: Host, nodes: Host, weights: Host, features: Host
) -> tuple[Float[np.ndarray, " data"], Float[np.ndarray, "data features"]]:
    """Over weighted nodes: the log evidence of each datum, and the features' means given it."""
    nodes, weights, features = (part[weights > 0] for part in (nodes, weights, features))
    weighted = weights[:, None] * np.column_stack([np.ones(len(nodes)), features])
    of_data, of_nodes = likelihood._factors(y, nodes)
    tile = max(_PAIRS // len(y) // (1 if likelihood._has_products else nodes.shape[1]), 1)
    peaks, sums = np.full((len(y), 1), -1e300), np.zeros((len(y), weighted.shape[1]))
    for start in range(0, len(nodes), tile):
        logs = np.fmax(likelihood._pairs(of_data, of_nodes[start : start + tile]), -1e300)
        before, peaks = peaks, np.maximum(peaks, logs.max(axis=1, keepdims=True))
        logs -= peaks
        # Numbers that underflow are many times as slow.
        ratios = np.exp(np.maximum(logs, _NEGLIGIBLE, out=logs), out=logs)
        sums = sums * np.exp(before - peaks) + ratios @ weighted[start : start + tile]
    return peaks[:, 0] + np.log(sums[:, 0]), sums[:, 1:] / sums[:, :1]
