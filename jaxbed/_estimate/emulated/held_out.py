"""Means over held-out runs."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._bounds.interval import by_replicate, margin
from ..._problem.likelihoods import AbstractLikelihood

# The emulators' own answer may take the first share of the tolerance, or of the rest of the
# half-width if that is more. It is a mean over independent folds, so each may take the second.
OWN_SHARE, FOLD_SHARE = 0.3, 0.85
# The pairs of a datum and a node that are held at once.
_PAIRS = 2**22


def by_fold(terms: Float[np.ndarray, " runs"], folds: Int[np.ndarray, " runs"]) -> Host:
    return by_replicate(terms, np.full(len(terms), 1 / len(terms)), folds)


def within_margin(folds: Float[np.ndarray, " folds"], most: float) -> Host:
    """The same mean, with the margin that the single runs show if that is less.

    Eight folds tell their spread so roughly that their quantile is a third too large. They keep the
    rest, since Sobol points in many dimensions can scatter more than independent ones.
    """
    return folds.mean() + (folds - folds.mean()) * np.clip(most / (margin(folds) + 1e-300), 0.75, 1)


def log_likelihoods(likelihood: AbstractLikelihood, y: Host, nodes: Host) -> Iterator[Host]:
    """Of each datum at each node, for one block of data after another."""
    numbers = len(y) * len(nodes) * (1 if likelihood._has_products else nodes.shape[1])
    of_data, of_nodes = likelihood._factors(y, nodes)
    for block in np.array_split(of_data, min(math.ceil(numbers / _PAIRS), len(y))):
        yield np.nan_to_num(likelihood._pairs(block, of_nodes), nan=-1e300)
