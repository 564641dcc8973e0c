"""The two-level estimate, and the error that each level brings to it.

    EIG = β E[node gain]  +  E[log p(y | w) - log p(y) - β node gain - γ noise gain]

The first level, from `linearised`, takes one Jacobian at each of many Sobol nodes. The second,
from `evidence`, bounds log p(y) for a datum at each of the first few. The slopes β and γ are
fitted within [0, 1], so nothing is assumed of the model: far from linear they fall to zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .._base.arrays import Host
from .._nodes.stream import REPLICATES, groups_of
from .effort import FAILURE
from .experiment import Experiment
from .interval import (
    RULE_OF_THREE,
    TYPICAL_QUANTILE,
    Bounds,
    by_replicate,
    control_slopes,
    jump_allowance,
    standard_error,
)
from .linearised import Truths, without_trend

# A trend in w is fitted once there are this many nodes for each of its slopes.
_NODES_FOR_EACH_SLOPE = 3
# Products have heavy tails, and their slopes need more.
_DATA_FOR_EACH_PRODUCT = 100
# With more nodes Sobol points and that trend take more off each: about this rate, on the aquifer.
_SMOOTHING_RATE = 0.4
# If more than a tenth of the proposals fail, the rest say nothing of a sound datum's std, and this
# is assumed.
_MOSTLY_SOUND, _USUAL_STD = 0.9, 0.4


class Gains(NamedTuple):
    """The second level: one entry for each datum."""

    contrastive: Float[np.ndarray, " data"]
    nested: Float[np.ndarray, " data"]
    unevenness: Float[np.ndarray, " data"]
    # About the nuisance given the target, or from the measurements without the forecasts; or zero.
    nuisance: Float[np.ndarray, " data"]


class Errors(NamedTuple):
    """The parts of an interval.

    The defaults stand in before any step. They are those of a nearly linear model, on the hopeful
    side: a trial is cheap, and a way that is never tried is never put right.
    """

    gap: float = 0.01
    gap_error: float = 0.0
    nodes: int = 256
    # The std of one node's term and of one datum's, less what Sobol points take off them.
    node_std: float = 0.4
    datum_std: float = 0.2
    # The latter if no proposal failed.
    sound_datum_std: float = 0.2
    # What a kind of datum that none met might add to the gain: a nat, or less if all gains are.
    surprise: float = 1.0

    def half_width(self, nodes: Any, data: Any) -> Any:
        """The forecast for these sizes."""
        node_std = self.node_std * (self.nodes / nodes) ** _SMOOTHING_RATE
        sampling = TYPICAL_QUANTILE * np.sqrt(self.datum_std**2 / data + node_std**2 / nodes)
        return self.gap / 2 + np.maximum(sampling, self.surprise * RULE_OF_THREE / data)


def _node_gains(experiment: Experiment, truths: Truths) -> Float[np.ndarray, " nodes"]:
    """The first level's terms, less their trend in w and the pilot fit's quadratic."""
    w, fit, target = truths.w, experiment.fit, experiment.target
    # Under weights these controls do not have mean zero.
    if experiment.model.is_weighted:
        return truths.node_gain
    controls = [w] if len(w) >= _NODES_FOR_EACH_SLOPE * (w.shape[1] + 1) else []
    if fit is not None:
        controls.append(fit.control(w) - (0 if target is None else fit.control(w, target)))
        if experiment.measurements and experiment.measurements.fit:
            controls[-1] -= experiment.measurements.fit.control(w)
    if not controls:
        return truths.node_gain
    return without_trend(truths.node_gain, np.column_stack(controls), groups_of(len(w)))


def summarise(
    experiment: Experiment, truths: Truths, gains: Gains, method: str
) -> tuple[Bounds, Errors]:
    nodes, data = len(truths.w), len(gains.nested)
    node_weights, weights = softmax(truths.log_weight), softmax(truths.log_weight[:data])
    middle, gaps = (gains.contrastive + gains.nested) / 2, gains.nested - gains.contrastive
    controls = np.column_stack([truths.node_gain, truths.noise_gain])[:data]
    if experiment.likelihood._has_heavy_tails:  # an outlier's low likelihood escapes the slopes
        surprise = truths.log_likelihood + truths.noise_entropy
        controls = np.column_stack([controls, surprise[:data]])
    slopes = np.clip(control_slopes(middle, controls, weights), 0, 1)
    corrections = middle - controls @ slopes
    if experiment.likelihood._has_scale and data >= _DATA_FOR_EACH_PRODUCT * truths.w.shape[1]:
        # The noise's gain is that at the true noise level, and the data see it at the level that
        # they show. The difference follows its products with w, which have mean zero too.
        products = truths.noise_gain[:data, None] * truths.w[:data]
        corrections = without_trend(corrections, products, groups_of(data))
    first = by_replicate(
        slopes[0] * _node_gains(experiment, truths), node_weights, groups_of(nodes)
    )
    lower, upper = corrections - gaps / 2, corrections + gaps / 2
    low, high = (by_replicate(terms, weights, groups_of(data)) for terms in (lower, upper))

    def std(terms: Host) -> float:
        return math.sqrt(data * weights**2 @ (terms - weights @ terms) ** 2)

    datum_std = (std(lower) + std(upper)) / 2
    # Eight replicates tell their spread roughly, so a forecast keeps within half of the plain std.
    by_replicates = (standard_error(low) + standard_error(high)) / 2 * math.sqrt(data)
    effective_std = min(max(by_replicates, 0.5 * datum_std), 1.5 * datum_std)
    is_sound = np.abs(gaps) < FAILURE
    sound_std = corrections[is_sound].std() if is_sound.mean() > _MOSTLY_SOUND else _USUAL_STD
    errors = Errors(
        gap=max(float(weights @ gaps), 0.0),
        gap_error=std(gaps) / math.sqrt(data),
        nodes=nodes,
        node_std=standard_error(first) * math.sqrt(nodes),
        datum_std=effective_std,
        sound_datum_std=min(sound_std, effective_std),
        surprise=min(float(np.abs(middle).max()), 1.0),
    )
    jumps = jump_allowance(slopes[0] * truths.node_gain, REPLICATES, nodes)
    bounds = Bounds(
        method,
        first + low,
        first + high,
        value=float(np.mean(first + (low + high) / 2)),
        offset=node_weights @ truths.noise_entropy + weights @ gains.nuisance,
        below=experiment.rounding + jumps,
        above=experiment.rounding + jumps,
        least_margin=math.hypot(datum_std / data**0.5, errors.surprise * RULE_OF_THREE / data),
        rounding=experiment.rounding,
    )
    return bounds, errors
