"""Rows of a table that are not independent runs: copies of each other, and links of a chain."""

import math

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import effective_size

# The columns that are looked at, spread over the table.
_COLUMNS = 64
# Copies that take less than a tenth off the effective size change no interval noticeably.
_HARMLESS = 0.9
# A model may well have this many outcomes of positive probability, as at a threshold or a floor.
# The likeliest then comes at least this often.
_FEW_ATOMS, _LEAST_ATOM = 8, 4
# A pattern that chance would give less often than once in this many tables is taken as made.
_ODDS = 100
# Standard deviations beyond which a count, or any of the columns' correlations, is no chance.
_SIGNIFICANT = 4.5
# Successive rows that are less correlated than this widen an interval by under a sixth.
_WEAK_CORRELATION = 0.15


def _some_columns(values: np.ndarray) -> np.ndarray:
    return values[:, :: math.ceil(values.shape[1] / _COLUMNS)]


def _kinds(values: Float[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """Rows that agree to seven digits of their spread get one number."""
    rng, sums = np.random.default_rng(0), np.zeros(len(values), np.uint64)
    for start in range(0, values.shape[1], _COLUMNS):
        block = values[:, start : start + _COLUMNS]
        rounded = (block - np.median(block, axis=0) + 0.0).astype(np.float32).view(np.uint32)
        sums += (rounded * (rng.integers(2**63, size=block.shape[1], dtype=np.uint64) | 1)).sum(1)
        if len(np.unique(sums)) == len(sums):
            break
    return np.unique(sums, return_inverse=True)[1]


def _fills_a_grid(column: np.ndarray) -> bool:
    """As counts and coarsely rounded values do, which are equal by chance."""
    steps = np.diff(np.unique(column))
    return not len(steps) or bool(np.median(steps) < 1.01 * steps.min())


def copies(
    values: Float[np.ndarray, "rows columns"], weights: np.ndarray, is_balanced: bool
) -> Int[np.ndarray, " rows"] | None:
    """For each row the distinct row that it repeats; None if equal rows may all be independent.

    Independent runs are equal where outputs are discrete. They then neither follow each other, as
    a chain's rejected moves do, nor come in equal numbers, as the levels of a sweep do. Labelled
    replicates of quasi-random nodes, which are `is_balanced`, may do both.
    """
    kinds = _kinds(values)
    counts = np.bincount(kinds)
    if len(counts) == 1 or effective_size(np.bincount(kinds, weights)) > _HARMLESS * effective_size(
        weights
    ):
        return None
    repeated = counts[counts > 1]
    has_atoms = len(repeated) <= _FEW_ATOMS and repeated.max() >= _LEAST_ATOM
    is_discrete = has_atoms or all(map(_fills_a_grid, _some_columns(values).T))
    by_chance = counts @ (counts - 1.0) / len(kinds)
    is_chained = np.sum(kinds[1:] == kinds[:-1]) > by_chance + _SIGNIFICANT * math.sqrt(by_chance)
    is_even = (len(counts) - 1) * math.log(np.gcd.reduce(counts)) >= math.log(_ODDS)
    return None if is_discrete and (is_balanced or not (is_chained or is_even)) else kinds


def is_serial(values: Float[np.ndarray, "rows columns"]) -> bool:
    """Whether rows resemble those before them, and not because the table is sorted by a column."""
    values = _some_columns(values)
    signs = (values > np.median(values, axis=0)).astype(float)
    signs -= signs.mean(axis=0)
    correlations = np.sum(signs[1:] * signs[:-1], axis=0) / np.maximum(np.sum(signs**2, axis=0), 1)
    if correlations.max() < max(_WEAK_CORRELATION, _SIGNIFICANT / math.sqrt(len(values))):
        return False
    steps = np.diff(values, axis=0)
    return not np.any(np.all(steps > 0, axis=0) | np.all(steps < 0, axis=0))
