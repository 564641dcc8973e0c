"""Bounds on the variances from the outputs at prior nodes alone.

The variance of q under the posterior over all nodes is a lower bound in expectation. The squared
error of the mean over the other replicates is an upper one, as that of any estimate is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from ..._base.arrays import Host, power_of_two_above, power_of_two_below
from ..._problem.forecast import MOST_CLASSES
from ..interval import RULE_OF_THREE, jump_allowance
from ..posterior_sums import Data, Nodes, excess_squares, others, posterior_losses
from ..way import AIM, RUN_OVERHEAD, Budget, Plan, opening
from .interval import AbstractSpreadWay, Spreads

# The data of the first step, the most of any, and the most pairs in one: some twenty seconds.
_FIRST_DATA, _MOST_DATA, _MOST_WORK = 4096, 2**20, 2**35
# The most by which one step multiplies the nodes or the data.
_GROWTH = 8
# The gap falls as M^-0.8, as that of the EIG does. One over this says only that the mixture is
# full, and then is taken to be as far from closing as this other one.
_GAP_RATE, _TELLING_GAP, _FULL_GAP = 0.8, 0.3, 2.0
# A class may be told for certain, and no sample shows a std of zero to within a share of itself.
# So for classes the tolerance is at least that share of this much of the prior std.
_CLASS_SCALE = 0.5
# No variance is claimed to a finer share of itself than this over the count of nodes.
_SHARED_ERROR = 2.0


def _variance_losses(sums: Array, *_: Any) -> tuple[Array, Array, Array]:
    """The second is averaged over which node is the truth, which keeps its mean."""
    rest, (means, squares) = others(sums), jnp.split(sums[..., 1:], 2, axis=-1)
    guesses = rest[..., 1 : 1 + means.shape[-1]] / rest[..., :1]
    errors = squares - 2 * guesses * means + guesses**2 * sums[..., :1]
    variances = jnp.maximum(squares.sum(axis=1) - means.sum(axis=1) ** 2, 0)
    return variances, errors.sum(axis=1), excess_squares(sums)


def variance_losses(
    nodes: Nodes, centred: Host, data: Data, rng: np.random.Generator, devices: Mesh | None
) -> tuple[Host, Host, Host]:
    """For each datum and forecast: the terms of the two bounds, and each replicate's influence."""
    features = np.hstack([centred, centred**2])
    return posterior_losses(_variance_losses, nodes, features, data, rng, devices).losses


def spreads_on_nodes(
    nodes: Nodes,
    forecasts: Float[np.ndarray, "nodes forecasts"],
    count: int,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> Spreads:
    """From about `count` data."""
    data, centred = Data.about(count, nodes.groups), forecasts - nodes.weights @ forecasts
    low, high, influence = variance_losses(nodes, centred, data, rng, devices)
    groups = nodes.groups[data.at]
    weights = nodes.weights[data.at] / nodes.weights[data.at].sum()
    spreads = Spreads.of_terms("mixture", low.mean(axis=0), high.mean(axis=0), weights, groups)
    before = nodes.weights @ centred**2
    is_class = np.array([len(np.unique(own[:1024])) <= MOST_CLASSES for own in forecasts.T])
    jumps = [
        jump_allowance(own, groups.max() + 1, len(groups), place[:, None])
        for own, place in zip(high.mean(axis=0).T, centred[data.at].T, strict=True)
    ]
    # Mistakes between classes may be too rare for any of these data, and sums of squares round.
    unseen = is_class * RULE_OF_THREE / low[..., 0].size * np.ptp(centred, axis=0) ** 2 / 4
    # Replicates that agree to many digits still share the bias of a ratio, and unmet tails.
    rounding = 16 * np.finfo(float).eps * before + spreads.std**2 * _SHARED_ERROR / len(forecasts)
    noise = np.sqrt(weights**2 @ low.var(axis=0) / max(data.rounds - 1, 1))
    return dataclasses.replace(
        spreads,
        low=spreads.low + (shifts := data.shifts(influence, nodes)),
        high=spreads.high + shifts,
        below=rounding + np.array(jumps),
        above=spreads.above + rounding + np.array(jumps) + unseen,
        least_margin=2 * noise,
        least_scale=is_class * _CLASS_SCALE * np.sqrt(before),
    )


class Step(NamedTuple):
    nodes: int
    data: int


@dataclasses.dataclass(frozen=True)
class MixtureSpreadWay(AbstractSpreadWay):
    """`source(count)` gives that many nodes, and their forecasts."""

    source: Callable[[int], tuple[Nodes, Host]]
    first_nodes: int
    most_nodes: int
    run_work: float
    seed: int
    devices: Mesh | None
    sizes: Step = dataclasses.field(default=Step(0, 0))
    pair_work: float = 0.0

    def plan(self, goal: float, budget: Budget) -> Plan | None:
        if self.spreads is None:
            return opening(Step(self.first_nodes, max(_FIRST_DATA, self.first_nodes)))
        (nodes, data), sampling = self.sizes, self.spreads.half_width - self.spreads.gap
        gap = self.spreads.gap if self.spreads.gap < _TELLING_GAP else _FULL_GAP
        # Each part gets half of the goal. Some of the sampling error is that of the nodes.
        half = AIM * goal / 2
        more_data = max(sampling / max(half, 2 * half - gap), 1) ** 2
        more_nodes = max((gap / half) ** (1 / _GAP_RATE), more_data**0.75, 1)
        most = max(power_of_two_below(min(budget.nodes, self.most_nodes)), nodes)
        last_nodes = min(nodes * power_of_two_above(more_nodes), most)
        affordable = power_of_two_below(_MOST_WORK / self.pair_work / last_nodes)
        last_data = min(data * power_of_two_above(more_data), _MOST_DATA, affordable)
        if last_nodes == nodes and last_data <= data:
            return None
        half_width = gap * (nodes / last_nodes) ** _GAP_RATE + sampling * math.sqrt(
            data / last_data
        )
        runs = max(last_nodes - budget.nodes_run, 0)
        work = runs * (self.run_work + RUN_OVERHEAD) + last_nodes * last_data * self.pair_work
        # While the mixture is full, more data only show that more precisely.
        step_data = min(
            last_data, data * (1 if gap == _FULL_GAP and last_nodes > nodes else _GROWTH)
        )
        return Plan(Step(min(last_nodes, _GROWTH * nodes), step_data), work, runs, half_width)

    def refine(self, step: Step) -> "MixtureSpreadWay":
        nodes, forecasts = self.source(step.nodes)
        rng = np.random.default_rng([self.seed, *step])
        return dataclasses.replace(
            self,
            spreads=spreads_on_nodes(nodes, forecasts, step.data, rng, self.devices),
            sizes=step,
            pair_work=nodes.likelihood._pair_work(nodes.outputs.shape[1]) + forecasts.shape[1] / 8,
        )
