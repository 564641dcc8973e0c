"""A mixture of M nodes shows at most log M nats. How close to that does a search come?"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import entr

from .._bounds.mixture.envelope import on_principal_axes
from .._bounds.mixture.gaussian import own_gains
from .._entropy.mixture import build_mixture
from .._runtime import programs
from .._runtime.batches import SMALL_BATCH, batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .criteria import Criteria
from .criterion import MIXTURE, gaussian_bound, value_at

# The mixture ranks designs alone while it stays this many nats under its ceiling.
HEADROOM = 2.5
# A posterior's moments need more nodes than its density does: so many nats more.
_FORECAST_HEADROOM = 1.0


def _ceiling(criteria: Criteria) -> float:
    if not criteria.model.is_weighted:
        return math.log(criteria.count)
    return float(
        entr(np.asarray(criteria.pool(criteria.blocks)[0].weights)[: criteria.count]).sum()
    )


def headroom(criteria: Criteria, value: float, design: Any) -> float:
    """How far the mixture, which has this `value` at `design`, is from its ceiling."""
    if criteria.is_exact:
        return math.inf
    if not criteria.has_target:
        return _ceiling(criteria) - value
    mixture = criteria.get(MIXTURE, criteria.check(design).shape[1], renewed=True).at(0)
    mixture = criteria.at_design(dataclasses.replace(mixture, groups=None, about=None), design)
    total = float(value_at(mixture, design))
    if (groups := criteria.groups) is None:
        return _ceiling(criteria) - total - _FORECAST_HEADROOM
    return min(_ceiling(criteria) - total, math.log(groups.weights.shape[1]) - (total - value))


def read_at(criteria: Criteria, design: Any) -> Float[np.ndarray, "nodes outputs"]:
    """From the solutions that are held of a `FieldModel`."""
    kernel = Kernel(programs.observed, (criteria.traced, None, design), criteria.model.devices)
    states = jax.tree.map(np.asarray, criteria.whole.states)
    sizes = batch_sizes(len(criteria.whole.weights), SMALL_BATCH, pad=True)
    return run_batches(kernel, states, sizes, label="Reading", devices=criteria.model.devices)


def is_saturated_at(
    criteria: Criteria,
    outputs: Float[np.ndarray, "nodes outputs"],
    design: Any,
    within: float = HEADROOM,
) -> bool:
    """Whether the mixture over these outputs, which are those of `design`, cannot rank."""
    weights = np.asarray(criteria.whole.weights, float)
    mixture = build_mixture(outputs, criteria.noise.at(design), weights)
    if criteria.is_exact or gaussian_bound(mixture) < _ceiling(criteria) - within:
        return False
    mixture = on_principal_axes(mixture)
    noise = criteria.rng(4).standard_normal((1, *mixture.means.shape))
    gain = own_gains(mixture, noise, criteria.model.devices)[0] @ weights
    return bool(gain > _ceiling(criteria) - within)
