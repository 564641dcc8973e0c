"""Means over held-out runs."""

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._bounds.interval import by_replicate, margin


def by_fold(terms: Float[np.ndarray, "runs ..."], folds: Int[np.ndarray, " runs"]) -> Host:
    """A value for each fold. Their mean is that of the runs, whatever the folds' sizes."""
    return by_replicate(terms, np.full(len(terms), 1 / len(terms)), folds)


def within_margin(folds: Float[np.ndarray, " folds"], most: float) -> Host:
    """The same mean, with the margin that the single runs show if that is less.

    Eight folds tell their spread so roughly that their quantile is a third too large. They keep the
    rest, since Sobol points in many dimensions can scatter more than independent ones.
    """
    return folds.mean() + (folds - folds.mean()) * np.clip(most / (margin(folds) + 1e-300), 0.75, 1)
