"""Bounds on the EIG from the outputs at prior nodes alone.

The outputs z at M nodes are the means of a mixture that stands for the evidence (Chen, Helin,
Hyvönen and Suzuki, "Approximation of differential entropy in Bayesian optimal experimental
design"). N data are simulated at the nodes, and in expectation

    log p(y | z_m) - log mixture(y)    is at most the EIG if the mixture holds node m,
                                       and at least the EIG if it is independent of that node.

These are the contrastive and the nested bound (Foster et al., "A unified stochastic gradient
approach to designing Bayesian-optimal experiments"). The other replicates give the independent
mixture, and their Gaussian envelope a second upper bound. M closes the gap between the bounds and
N the sampling error, so a cheap model with a high gain gets many nodes and few data.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, power_of_two_above
from .._runtime.batches import SMALL_BATCH
from .experiment import Source
from .interval import (
    TYPICAL_QUANTILE,
    Bounds,
    by_replicate,
    control_slopes,
    jump_allowance,
    margin,
    standard_error,
    tail_allowance,
    unseen_event,
)
from .scoring import score_sample
from .way import AIM, RUN_OVERHEAD, AbstractWay, Budget, Plan, best_plan, opening

# Pairs of a datum and a component in one step, some twenty seconds on two cores, and its data.
_MOST_PAIRS, _MOST_DATA = 2**34, 2**20
# What one datum takes beside its pairs, in pairs.
_DATUM_OVERHEAD = 500
_FIRST_DATA, _FEWEST_DATA = 4096, 1024
# As nodes are added, the gap falls as M^-0.8 and the nodes' share of the variance as M^-1.3. Both
# lie between the rates that the calibration problems show, and serve only to choose steps.
_GAP_RATE, _VARIANCE_RATE = 0.8, 1.3
# More nodes also balance Gaussian noise better: one datum's variance falls at this rate.
_BALANCE_RATE = 0.5
# The most by which one step multiplies the data, and doubles the nodes; and a trifling step.
_DATA_GROWTH, _MOST_DOUBLINGS, _FEW_PAIRS = 16, 3, 2**26
# A gain this close to log M, in nats, has not begun to settle; with this many nodes that is
# no accident of a small sample.
_SATURATED, _PATIENCE = 0.5, 4096
# Within this many nats of log M, the ceiling is what keeps the bounds apart.
_NEAR_CEILING = 3.0
# A wider gap, in nats, says no more of how many nodes would close it.
_TELLING_GAP = 1.5


def most_data(components: int, pair_work: float) -> int:
    return min(int(_MOST_PAIRS / (pair_work * components)), _MOST_DATA)


class Step(NamedTuple):
    nodes: int
    data: int  # antithetic pairs
    goal: float


class _Errors(NamedTuple):
    """The parts of the last interval, each of which falls at a rate of its own."""

    gap: float
    jumps: float
    noise_variance: float  # of one datum, less what Sobol points take off it
    node_variance: float  # of the mean
    rounding: float
    gap_rate: float = _GAP_RATE
    telling_gap: float = math.inf


@dataclasses.dataclass(frozen=True)
class MixtureWay(AbstractWay):
    source: Source
    first_nodes: int
    most_nodes: int
    run_work: float = 0.0
    # With a target the mixture, which is about all of x, gives an upper bound alone.
    is_upper_only: bool = False
    # Whether importance sampling can take over.
    has_rival: bool = False
    nodes: int = 0
    data: int = 0
    # The count of distinct outputs, where there are so few that they were merged; or of outcomes,
    # where they are summed at every node.
    distinct: int | None = None
    is_summed: bool = False
    # Whether the noise comes from Sobol points, as only that of a Gaussian mixture can.
    is_balanced: bool = False
    pair_work: float = 0.0
    held: float = 0.0
    errors: _Errors = dataclasses.field(default=_Errors(0.0, 0.0, 0.0, 0.0, 0.0))

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        if self.bounds is None:
            # Several data at each node tell the noise's share of the error from the nodes'.
            data = max(2 * self.first_nodes, _FIRST_DATA)
            return opening(Step(self.first_nodes, data, goal))
        if self.is_upper_only:
            return None
        plan = best_plan(self._plans(goal, least_gain, budget), AIM * goal)
        # A mixture that is full in holding y says nothing of how its gap will close.
        if self.held and self._headroom < _SATURATED and self.has_rival:
            return None
        is_stuck = self.nodes >= _PATIENCE and self._headroom < _SATURATED
        return None if plan is None or (is_stuck and plan.half_width > goal) else plan

    @property
    def _headroom(self) -> float:
        assert self.bounds is not None
        return math.log(self.nodes) - max(float(self.bounds.low.mean()), self.held)

    @property
    def obstacle(self) -> str | None:
        if self.bounds is None or self.is_upper_only or self._headroom > _NEAR_CEILING:
            return None
        return (
            f"A mixture over {self.nodes:,} nodes can show at most {math.log(self.nodes):.1f} "
            "nats, and near that its bounds part. A model that JAX can differentiate, with a "
            "continuous prior, lets importance sampling go further."
        )

    def _node_counts(self, budget: Budget) -> list[int]:
        """Doublings. Half of a last one loses Sobol's balance, but is still better than none."""
        counts, most = [self.nodes], int(min(budget.nodes, self.most_nodes))
        while 2 * counts[-1] <= most:
            counts.append(2 * counts[-1])
        if most >= 1.5 * counts[-1]:
            counts.append(most - most % min(SMALL_BATCH, counts[-1] // 2))
        return counts

    def _plans(self, goal: float, least_gain: float, budget: Budget) -> Iterator[Plan]:
        counts = self._node_counts(budget)
        for doublings, nodes in enumerate(counts):
            components, runs = self.distinct or nodes, max(nodes - budget.nodes_run, 0)
            running = runs * (self.run_work + RUN_OVERHEAD)
            if self.is_summed:
                work = running + nodes * components * self.pair_work
                step = self._first_step(counts[: doublings + 1], nodes, goal)._replace(data=nodes)
                if doublings and work - running <= _MOST_PAIRS:
                    yield Plan(step, work, runs, self._half_width(nodes, nodes, least_gain))
                continue
            data = _FEWEST_DATA if doublings else power_of_two_above(1.5 * self.data)
            while data <= most_data(components, self.pair_work):
                work = running + data * (self.pair_work * components + _DATUM_OVERHEAD)
                step = self._first_step(counts[: doublings + 1], data, goal)
                yield Plan(step, work, runs, self._half_width(nodes, data, least_gain))
                # Whole rounds must double. Fewer data than nodes can also grow by half.
                is_power_of_two = data & (data - 1) == 0
                data = (
                    3 * data // 2
                    if is_power_of_two and data < nodes
                    else power_of_two_above(data + 1)
                )

    def _first_step(self, counts: list[int], data: int, goal: float) -> Step:
        """Towards the last of these node `counts`. A far forecast is checked on the way."""
        if len(counts) <= 2:
            return Step(counts[-1], min(data, _DATA_GROWTH * max(self.data, counts[-1])), goal)
        nodes = counts[min((len(counts) - 1) // 2, _MOST_DOUBLINGS)]
        # Two data at each node show most, if they cost less than the runs do.
        pairs = 2 * self.pair_work * nodes * (self.distinct or nodes)
        is_affordable = pairs <= max(nodes * self.run_work, _FEW_PAIRS)
        return Step(nodes, max(2 * nodes, _FIRST_DATA) if is_affordable else _FEWEST_DATA, goal)

    def _nodes_with_data(self, nodes: int, data: int) -> int:
        return nodes if self.distinct else min(nodes, data)

    def _half_width(self, nodes: int, data: int, least_gain: float) -> float:
        """The forecast for these sizes."""
        errors, with_data = self.errors, self._nodes_with_data(nodes, data)
        growth = with_data / self._nodes_with_data(self.nodes, self.data)
        gap = errors.gap if nodes == self.nodes else min(errors.gap, errors.telling_gap)
        gap *= (self.nodes / nodes) ** errors.gap_rate
        # A datum's own node has about exp(gain) / M of its mixture density.
        gap = max(gap, min(errors.gap, math.exp(min(max(least_gain, self.held), 100)) / nodes))
        if with_data < nodes:
            gap += unseen_event(with_data)
        variance = errors.noise_variance / data / (growth**_BALANCE_RATE if self.is_balanced else 1)
        variance += errors.node_variance / growth**_VARIANCE_RATE
        sampling = TYPICAL_QUANTILE * math.sqrt(variance)
        return gap / 2 + errors.jumps / growth + errors.rounding + sampling

    def _gap_rate(self, nodes: int, gap: float) -> float:
        """The rate that a step to these `nodes` has shown, averaged with the one before."""
        before = self.errors
        if nodes == self.nodes or min(gap, before.gap) <= 0 or self._headroom < _SATURATED:
            return before.gap_rate
        shown = math.log(before.gap / gap) / math.log(nodes / self.nodes)
        return (before.gap_rate + min(max(shown, 0.5), 1.0)) / 2

    def refine(self, step: Step) -> "MixtureWay":
        sample = self.source.sample(step.nodes)
        scored = score_sample(self.source, sample, step.data, step.goal)
        contrastive, weights, groups = scored.contrastive, scored.weights, scored.groups
        (rounds, count), replicates = contrastive.shape, sample.groups.max() + 1
        control = None if scored.is_merged else self.source.control(count)

        def replicated(gains: Host) -> Host:
            controlled = _controlled(gains.mean(axis=0), control, weights)
            return by_replicate(controlled, weights, groups) + scored.shifts

        low, high = replicated(contrastive), replicated(scored.nested)
        # To first order the two biases are -V / R and V / (R - 1), for R replicates.
        value = (replicates * low.mean() + (replicates - 1) * high.mean()) / (2 * replicates - 1)
        ceiling = high if scored.ceiling is None else replicated(scored.ceiling)
        if ceiling.mean() + margin(ceiling) < high.mean() + margin(high):
            high, value = ceiling, min(value, ceiling.mean())

        data = rounds * count
        noise_variance = self.errors.noise_variance
        if rounds > 1:
            shares = (contrastive * weights) @ (groups[:, None] == np.arange(replicates))
            noise_variance = count * float(shares.var(axis=0, ddof=1).sum())
        counted = step.nodes if scored.is_merged else count
        jumps = jump_allowance(contrastive.mean(axis=0), replicates, counted, scored.places)
        is_summed = scored.distinct is not None and not scored.is_merged
        if is_summed:  # no noise then hides how skewed the replicates are
            jumps += tail_allowance(contrastive[0] * weights, replicates)
        # Classes of equal gain show no jump. A wrong count there costs its square, and only lowers.
        miscount = min(max(value, 0), 1) * (replicates / counted) ** 2
        unscored = unseen_event(counted) if counted < step.nodes else 0.0
        rounding = sample.rounding + scored.arithmetic
        bounds = Bounds(
            "mixture",
            low,
            high,
            value,
            scored.noise_entropy,
            below=rounding + jumps + miscount,
            above=rounding + jumps + sample.unseen + unscored,
            least_margin=2 * math.sqrt(noise_variance / data),
            rounding=sample.rounding,
        )
        variance = (standard_error(low) ** 2 + standard_error(high) ** 2) / 2
        gap = max(float(np.mean(high - low)), 0.0)
        if is_drawn := sample.components is not None and not is_summed:
            # With no envelope, a few far data scatter the upper bound. Like the gap, that is ended
            # by more nodes and not by more data.
            variance, gap = standard_error(low) ** 2, gap + max(margin(high) - margin(low), 0)
        # Both variances are known only roughly. In doubt the noise is blamed, since data are cheap.
        node_variance = max(variance - 2 * noise_variance / data, 0.0)
        errors = _Errors(
            gap=gap + sample.unseen + miscount,
            jumps=jumps,
            noise_variance=max(noise_variance, (variance - node_variance) * data),
            node_variance=node_variance,
            rounding=sample.rounding,
            telling_gap=_TELLING_GAP if is_drawn else math.inf,
        )
        if self.nodes:
            errors = errors._replace(gap_rate=self._gap_rate(step.nodes, errors.gap))
        if self.is_upper_only:
            bounds = dataclasses.replace(bounds, low=0 * low, value=bounds.upper / 2)
        return dataclasses.replace(
            self,
            bounds=bounds,
            nodes=step.nodes,
            data=step.data,
            distinct=scored.distinct,
            is_balanced=sample.components is None and not scored.is_merged,
            pair_work=sample.pair_work,
            is_summed=is_summed,
            held=scored.held,
            errors=errors,
        )


def _controlled(
    gains: Float[np.ndarray, " nodes"], control: Host | None, weights: Host
) -> Float[np.ndarray, " nodes"]:
    if control is None:
        return gains
    # The slope is 1 for a linear model. Far beyond, the regression has met an outlier.
    return gains - control * np.clip(control_slopes(gains, control[:, None], weights), -1.5, 1.5)
