"""Bounds from the outputs at prior nodes alone, and the sizes that would meet a tolerance.

The outputs z at M nodes are the means of a mixture that stands for the evidence (Chen, Helin,
Hyvönen and Suzuki, "Approximation of differential entropy in Bayesian optimal experimental
design"). N data are simulated at the nodes, and in expectation

    log p(y | z_m) - log mixture(y)    is at most the EIG if the mixture holds node m,
                                       and at least the EIG if it is independent of that node.

These are the contrastive and the nested bound (Foster et al., "A unified stochastic gradient
approach to designing Bayesian-optimal experiments"). The other replicates give the independent
mixture. Every question is bounded so: a posterior that holds the true node knows more than the real
one, and one that does not knows less. `whole.py`, `targets.py` and `variances.py` have their terms.

M closes the gap between the bounds and N the sampling error, so a cheap model with a high gain gets
many nodes and few data.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh

from ..._base.arrays import power_of_two_above
from ..._runtime.batches import SMALL_BATCH
from ..allowances import unseen_event
from ..interval import TYPICAL_QUANTILE, margin, standard_error
from ..sample import Sample, Source
from ..way import AIM, RUN_OVERHEAD, AbstractWay, Budget, Plan, best_plan, opening
from .terms import Scored

# The work of one step, some twenty seconds on two cores, and its data.
_MOST_WORK, _MOST_DATA = 2**35, 2**20
# What one datum takes beside its pairs, in pairs.
_DATUM_OVERHEAD = 500
_FIRST_DATA, _FEWEST_DATA = 4096, 1024
# As nodes are added, the gap falls as M^-0.8 and the nodes' share of the variance as M^-1.3. Both
# lie between the rates that the calibration problems show, and serve only to choose steps.
_GAP_RATE, _VARIANCE_RATE = 0.8, 1.3
# Owen, "Scrambled net variance for integrals of smooth functions".
_BEST_RATE = 1.5
# More cells or Sobol points also balance the noise better: one datum's variance falls at this rate.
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


class Question(Protocol):
    def on_nodes(
        self, sample: Sample, data: int, goal: float, rng: np.random.Generator, devices: Mesh | None
    ) -> Scored: ...


class Shape(NamedTuple):
    nodes: int
    # Of each value, where nodes share them.
    copies: int = 1

    @property
    def values(self) -> int:
        return self.nodes // self.copies


class Step(NamedTuple):
    shape: Shape
    data: int
    goal: float


class _Errors(NamedTuple):
    """The parts of the last half-width, each of which falls at a rate of its own."""

    gap: float = 0.0
    inner_gap: float = 0.0
    jumps: float = 0.0
    noise_variance: float = 0.0  # of one datum
    node_variance: float = 0.0  # of the mean
    gap_rate: float = _GAP_RATE
    inner_rate: float = 1.0


@dataclasses.dataclass(frozen=True)
class MixtureWay(AbstractWay):
    question: Question
    source: Source
    first_nodes: int
    most_nodes: int
    run_work: float = 0.0
    shape: Shape = dataclasses.field(default=Shape(0))
    data: int = 0
    scored: Scored | None = None
    errors: _Errors = dataclasses.field(default=_Errors())

    @staticmethod
    def on_all(question: Question, source: Source) -> "MixtureWay":
        """For a sample that cannot grow."""
        count = len(source.sample(0).groups)
        return MixtureWay(question, source, count, count)

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        if self.scored is None:
            # Several data at each node tell the noise's share of the error from the nodes'.
            data = max(2 * self.first_nodes, _FIRST_DATA)
            return opening(Step(Shape(self.first_nodes), data, goal))
        plan = best_plan(self._plans(self.scored, goal, least_gain, budget), AIM * goal)
        is_stuck = self.shape.nodes >= _PATIENCE and self._headroom < _SATURATED
        return None if plan is None or (is_stuck and plan.half_width > goal) else plan

    @property
    def _headroom(self) -> float:
        return math.log(self.shape.nodes) - self.scored.held if self.scored else math.inf

    @property
    def obstacle(self) -> str | None:
        if self._headroom > _NEAR_CEILING:
            return None
        nodes = self.shape.nodes
        return (
            f"A mixture over {nodes:,} nodes can show at most {math.log(nodes):.1f} nats, and near "
            "that its bounds part. Importance sampling goes further, if the model can be run and "
            "its prior is continuous."
        )

    def nodes_for(self, gap: float) -> int:
        """The fewest of its nodes that are foretold to leave no more than this gap."""
        share = min(self.errors.gap / (gap + 1e-300), 1) ** (1 / self.errors.gap_rate)
        enough = power_of_two_above(max(share * self.shape.nodes, self.first_nodes))
        return min(enough, self.shape.nodes)

    def _shapes(self, scored: Scored, least_gain: float, budget: Budget) -> list[Shape]:
        """Doublings, of the values or of their copies, whichever narrows the interval more.

        Half of a last one loses Sobol's balance, but is still better than none.
        """
        shapes, most = [self.shape], int(min(budget.nodes, self.most_nodes))
        while 2 * (last := shapes[-1]).nodes <= most:
            choices = [Shape(2 * last.nodes, last.copies * k) for k in (1, 2)[: last.copies]]
            shapes.append(
                min(choices, key=lambda own: self._half_width(scored, own, _MOST_DATA, least_gain))
            )
        if most >= 1.5 * last.nodes and last.copies == 1:
            shapes.append(Shape(most - most % min(SMALL_BATCH, last.nodes // 2)))
        return shapes

    def _plans(
        self, scored: Scored, goal: float, least_gain: float, budget: Budget
    ) -> Iterator[Plan]:
        shapes = self._shapes(scored, least_gain, budget)

        def runs(shape: Shape) -> int:
            return max(shape.nodes - budget.nodes_run, 0) * budget.node_runs

        def scoring(shape: Shape, data: int) -> float:
            pairs = scored.pair_work * (scored.merged or shape.nodes)
            return (scored.outcomes or data) * (pairs + _DATUM_OVERHEAD)

        def work(shape: Shape, data: int) -> float:
            return scoring(shape, data) + runs(shape) * (self.run_work + RUN_OVERHEAD)

        for doublings, shape in enumerate(shapes):
            for data in self._data_counts(scored, shape, doublings > 0):
                if scoring(shape, data) > _MOST_WORK:
                    break
                step = self._first_step(scored, shapes[: doublings + 1], data, goal)
                half_width = self._half_width(scored, shape, data, least_gain)
                yield Plan(step, work(shape, data), runs(shape), half_width, work(*step[:2]))

    def _data_counts(self, scored: Scored, shape: Shape, is_new: bool) -> Iterator[int]:
        if scored.outcomes:
            yield from [scored.outcomes] * is_new
            return
        data, least = _FEWEST_DATA, 0 if is_new else 1.5 * max(self.data, scored.data)
        while data <= _MOST_DATA:
            yield from [data] * (data >= least)
            # Whole rounds must double. Fewer data than nodes can also grow by half.
            by_half = data & (data - 1) == 0 and data < shape.nodes
            data = 3 * data // 2 if by_half else power_of_two_above(data + 1)

    def _first_step(self, scored: Scored, shapes: list[Shape], data: int, goal: float) -> Step:
        """Towards the last of these `shapes`. A far forecast is checked on the way."""
        if len(shapes) <= 2:
            data = min(data, _DATA_GROWTH * max(self.data, shapes[-1].nodes))
            return Step(shapes[-1], max(data, _FEWEST_DATA), goal)
        shape = shapes[min((len(shapes) - 1) // 2, _MOST_DOUBLINGS)]
        if not scored.is_balanced:
            return Step(shape, _FIRST_DATA, goal)
        # Two data at each node show most, if they cost less than the runs do.
        pairs = 2 * scored.pair_work * shape.nodes**2
        is_affordable = pairs <= max(shape.nodes * self.run_work, _FEW_PAIRS)
        return Step(
            shape, max(2 * shape.nodes, _FIRST_DATA) if is_affordable else _FEWEST_DATA, goal
        )

    def _half_width(self, scored: Scored, shape: Shape, data: int, least_gain: float) -> float:
        """The forecast for these sizes."""
        errors, now, gap = self.errors, self.shape, self.errors.gap
        if shape != now and not scored.is_balanced:
            gap = min(gap, _TELLING_GAP)
        gap *= (now.values / shape.values) ** errors.gap_rate
        # A datum's own node has about exp(gain) / M of its mixture density.
        own_share = math.exp(min(max(least_gain, scored.held), 100)) / shape.nodes
        gap = max(gap, min(errors.gap, own_share) * (scored.is_balanced or own_share > 1))
        gap += max(
            errors.inner_gap * (now.copies / shape.copies) ** errors.inner_rate,
            min(errors.inner_gap, own_share),
        )
        # Some of the values' error is that of their copies.
        growth = shape.values / now.values * math.sqrt(shape.copies / now.copies)
        balanced = max(data / scored.data, 1) if not scored.merged else 1
        if scored.is_balanced:  # only the nodes that have data then count
            balanced = growth = min(shape.nodes, data) / min(now.nodes, self.data)
            gap += unseen_event(data) * (data < shape.nodes)
        variance = errors.noise_variance / data / balanced**_BALANCE_RATE
        variance += errors.node_variance / growth**_VARIANCE_RATE
        sampling = TYPICAL_QUANTILE * math.sqrt(variance)
        return gap / 2 + errors.jumps / growth + scored.bounds.rounding + sampling

    def _with_rates(self, errors: _Errors, shape: Shape) -> _Errors:
        """Those that a step to this `shape` has shown, each averaged with the one before.

        A gap is the square of an error. That falls as 1 / √n for Monte Carlo, and up to 1 / n for
        the Sobol points of a few latents.
        """
        before, then = self.errors, self.shape

        def rate(old: float, gaps: tuple[float, float], growth: float, most: float) -> float:
            if growth <= 1 or min(gaps) <= 0 or self._headroom < _SATURATED:
                return old
            return (old + min(max(math.log(gaps[0] / gaps[1], growth), 0.5), most)) / 2

        outer = (before.gap, errors.gap), shape.values / max(then.values, 1)
        inner = (before.inner_gap, errors.inner_gap), shape.copies / then.copies
        return errors._replace(
            gap_rate=rate(before.gap_rate, *outer, 1.0),
            inner_rate=rate(before.inner_rate, *inner, 2.0),
        )

    def _least_margin(self, step: Step) -> Any:
        """That of the last step, fallen at the best rate that scrambled Sobol points can have.

        Otherwise the steps would end just when the replicates agree by chance. Terms at single
        nodes have allowances of their own for that.
        """
        if self.scored is None or self.scored.is_balanced or self.scored.merged:
            return 0.0
        growth = step.shape.nodes / self.shape.nodes
        growth = growth if self.scored.outcomes else max(growth, step.data / self.data)
        bounds = self.scored.bounds
        return np.minimum(margin(bounds.low), margin(bounds.high)) / max(growth, 2) ** _BEST_RATE

    def refine(self, step: Step) -> "MixtureWay":
        sample, source = self.source.sample(*step.shape), self.source
        rng = np.random.default_rng([source.seed, len(sample.groups)])
        with source.naming_rows():
            scored = self.question.on_nodes(sample, step.data, step.goal, rng, source.devices)
        if scored.noise_variance is None:
            scored = scored._replace(
                noise_variance=self.scored.noise_variance if self.scored else 0
            )
        least_margin = np.maximum(2 * scored.noise, self._least_margin(step))
        bounds = dataclasses.replace(scored.bounds, least_margin=least_margin)
        shape = Shape(step.shape.nodes, sample.copies)
        errors = _errors(scored._replace(bounds=bounds), sample.is_exact)
        return dataclasses.replace(
            self,
            bounds=bounds,
            shape=shape,
            data=step.data,
            scored=scored,
            errors=self._with_rates(errors, shape),
        )


def _errors(scored: Scored, is_exact: bool) -> _Errors:
    width, low, high = scored.bounds.as_width, scored.bounds.low, scored.bounds.high
    gap, noise_variance = max(width(np.mean(high - low, axis=0)), 0.0), width(scored.noise) ** 2
    variances = [width(standard_error(own)) ** 2 for own in (low, high)]
    variance = sum(variances) / 2
    if not scored.is_balanced and not is_exact:
        # With no envelope, a few far data scatter the bound that holds them out. Like the gap, that
        # is ended by more nodes and not by more data.
        variance, gap = min(variances), gap + abs(width(margin(high) - margin(low)))
    # Both variances are known only roughly. In doubt the noise is blamed, since data are cheap.
    node_variance = max(variance - 2 * noise_variance, 0.0) * (not is_exact)
    inner_gap = min(scored.inner_gap, gap)
    return _Errors(
        gap=gap - inner_gap + scored.unmet,
        inner_gap=inner_gap,
        jumps=width(scored.jumps),
        noise_variance=max(noise_variance, variance - node_variance) * scored.data,
        node_variance=node_variance,
    )
