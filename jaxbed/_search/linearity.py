"""Whether a linear model may stand for the true one in a search."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Host
from .._nodes.stream import Stream
from .._runtime.batches import SMALL_BATCH
from .criteria import Criteria
from .nodes import SEARCH_NODES

# Forecasts count as smooth if their slopes give their variance to within this share.
_SMOOTH = 0.4
# Midpoints show that a model is linear if they are off by no more than this many roundings, or
# for a solver this share of the outputs' spread.
_ROUNDINGS, _LINEAR_SHARE = 100, 1e-6


def _trial_nodes(criteria: Criteria, count: int) -> Host:
    """Draws in pairs, the midpoints of those, and up to two more draws."""
    third = count // 3
    w = Stream(criteria.model.prior.dim, criteria.rng(5), 1).take(count - third)
    return np.vstack([w[: 2 * third], (w[:third] + w[third : 2 * third]) / 2, w[2 * third :]])


def is_linear(criteria: Criteria, designs: Sequence[Any]) -> bool:
    """Whether the outputs at these designs are affine in the latents, with additive noise."""

    def halves_evenly(outputs: Any) -> bool:
        first, second, middle = np.split(outputs[: len(outputs) // 3 * 3], 3)
        slack = _ROUNDINGS * criteria.model.eps * np.abs(outputs).max(axis=0)
        slack += _LINEAR_SHARE * outputs.std(axis=0)
        return bool(np.all(np.abs(first + second - 2 * middle) <= slack))

    is_plain = (
        criteria.noise._is_additive and criteria.rule is None and not criteria.model.is_weighted
    )
    if not (is_plain and criteria.can_linearise):
        return False
    if not halves_evenly(criteria.outputs_at(_trial_nodes(criteria, SMALL_BATCH), designs[:1])[0]):
        return False
    # A threshold in a tail shows only among many nodes, which a cheap model can afford.
    w = _trial_nodes(criteria, SEARCH_NODES.n if criteria.is_cheap_at_any_design else SMALL_BATCH)
    forecasts = [] if criteria.forecast is None else [criteria.solved_at(w)[1]]
    return all(map(halves_evenly, [*criteria.outputs_at(w, designs), *forecasts]))


def has_smooth_forecasts(criteria: Criteria) -> bool:
    """Whether their slopes account for their variance, as those of a threshold do not."""
    pushed, forecasts = criteria.pool(1)
    if forecasts is None:
        return True
    weights, secants = np.asarray(pushed.weights), criteria.secants
    linearised = np.asarray(secants.solved.weights) @ np.sum(
        np.asarray(secants.forecasts) ** 2, axis=-1
    )
    variances = weights @ (forecasts - weights @ forecasts) ** 2
    return bool(np.all(np.abs(linearised - variances) <= _SMOOTH * variances))
