"""Bounds by importance sampling, for gains that no mixture can hold, and gains about a target.

A step adds nodes to the first level of `two_level`, data to the second, or starts the second anew
at a greater `Effort`. The gain about a target is that about all of x, less that about the rest
given the target. What forecasts add to the measurements is a difference too.
"""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, power_of_two_above, power_of_two_below
from .._base.blocks import CPU_BLOCK, block_numbers
from .._nodes.stream import REPLICATES, Stream
from .._problem.likelihoods import GaussianNoise
from .._runtime.batches import SMALL_BATCH
from .._runtime.progress import progress
from .effort import Effort, first_efforts, harder_efforts
from .evidence import Sampler, padding_runs
from .experiment import Experiment
from .general import capped
from .linearised import Truths, simulate, with_drawn_data
from .two_level import Errors, Gains, summarise
from .way import AIM, RUN_OVERHEAD, AbstractWay, Budget, Plan, best_plan

# The first step at any effort takes this many data and nodes, and a step multiplies each by so much
# at most, so that a poor forecast is put right in time.
_FIRST_DATA, _DATA_GROWTH, _FIRST_NODES, _NODE_GROWTH = 32, 4, 64, 8
# The sizes that plans choose from: data in steps of some 40%, and nodes in doublings.
_DATA_COUNTS = _FIRST_DATA * np.unique(np.ceil(2 ** np.arange(0, 12.5, 0.5)))
_NODE_COUNTS = 2.0 ** np.arange(5, 18)
# What is foretold of an effort that has not been tried: its iterations of Gauss-Newton, and the
# factors by which more draws or ridge steps, and more starts, narrow the gap of the one before.
_ITERATIONS, _NARROWING, _NARROWING_BY_STARTS = 4, 4.0, 8.0
# The arrays of one block of data hold at most this many times the numbers of a block of work.
_BLOCKS = 16
# For other than Gaussian noise: a node's datum, and those that centre its control variate.
_DRAWS_AT_A_NODE = 33


class Step(NamedTuple):
    effort: Effort
    nodes: int
    data: int
    most_runs: float


@dataclasses.dataclass(frozen=True)
class ImportanceWay(AbstractWay):
    experiment: Experiment
    # The runs that one Jacobian takes, foretold until the first step; 0 without derivatives.
    jacobian_runs: int
    # The first level, and the stream that it came from.
    truths: Truths | None = None
    stream: Stream | None = None
    # The second level, and what each of its data has cost.
    effort: Effort | None = None
    gains: Gains | None = None
    price: float = 0.0
    errors: Errors = dataclasses.field(default=Errors())
    is_spent: bool = False

    @staticmethod
    def start(experiment: Experiment) -> "ImportanceWay":
        return ImportanceWay(experiment, experiment.jacobian_runs)

    @property
    def _parts(self) -> list[tuple[Experiment, Float[np.ndarray, " dim"]]]:
        """Each evidence, with the latents that it integrates over. The second is subtracted."""
        experiment, dim = self.experiment, self.experiment.model.prior.dim
        parts: list[tuple[Experiment, Host]] = [(experiment, np.ones(dim))]
        if experiment.target is not None:
            parts.append((experiment, 1.0 - np.isin(np.arange(dim), experiment.target)))
        elif experiment.measurements is not None:
            parts.append((experiment.measurements, np.ones(dim)))
        return parts

    @property
    def _masks(self) -> Float[np.ndarray, "parts outputs dim"]:
        """The slopes that each of those sees."""
        masks = np.stack([np.tile(free, (self.experiment.size, 1)) for _, free in self._parts])
        if self.experiment.split is not None:
            masks[1, self.experiment.split.size :] = 0
        return masks

    @property
    def _nodes(self) -> int:
        return 0 if self.truths is None else len(self.truths.w)

    @property
    def _first_efforts(self) -> list[Effort]:
        one, has_slopes = self.experiment, self.jacobian_runs > 0
        return first_efforts(
            one.model, one.size, has_slopes, one.target is not None, one.likelihood
        )

    def _data_at(self, effort: Effort) -> int:
        return len(self.gains.nested) if self.gains is not None and effort == self.effort else 0

    @property
    def obstacle(self) -> str | None:
        if self.bounds and self.jacobian_runs and self.bounds.gap > self.bounds.half_width:
            return "The posteriors are curved or have many modes, so their bounds close slowly."
        return None

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        experiment, errors = self.experiment, self.errors
        if self.is_spent:
            return None
        dim = experiment.model.prior.dim
        if self.effort is None or self.gains is None:
            firsts = (self._plan(effort, errors, goal, budget) for effort in self._first_efforts)
            return next(filter(None, firsts), None)
        # A gap that rests on a datum or two may be bad luck, which more data will show.
        hopeful_gap = max(errors.gap - errors.gap_error, errors.gap / 4)
        plans = [self._plan(self.effort, errors._replace(gap=hopeful_gap), goal, budget)]
        gaps = self._finite_gains.nested - self._finite_gains.contrastive
        is_heavy = experiment.likelihood._has_heavy_tails
        harder = list(harder_efforts(self.effort, dim, gaps, self.gains.unevenness, is_heavy))
        harder = [effort for effort in harder if self._price_at(effort) <= budget.for_a_datum]
        errors = errors._replace(datum_std=errors.sound_datum_std)
        for before, effort in zip([self.effort, *harder], harder, strict=False):
            narrowing = _NARROWING_BY_STARTS if effort.starts > before.starts else _NARROWING
            errors = errors._replace(gap=errors.gap / narrowing)
            if plan := self._plan(effort, errors, goal, budget):
                trial = Step(harder[0], self._nodes, _FIRST_DATA, budget.runs)
                plans.append(plan._replace(step=trial))
        return best_plan(filter(None, plans), AIM * goal)

    def _price_at(self, effort: Effort) -> float:
        """The runs for one datum, scaled by what the present effort has really cost."""

        def foretold(effort: Effort) -> float:
            node_runs = self.experiment.model.cost(1)
            return len(self._parts) * effort.runs(self.jacobian_runs, node_runs, _ITERATIONS)

        return foretold(effort) * (self.price / foretold(self.effort) if self.effort else 1)

    def _plan(self, effort: Effort, errors: Errors, goal: float, budget: Budget) -> Plan | None:
        """The best sizes of the two levels at this effort."""
        model, data_now = self.experiment.model, self._data_at(effort)
        data, nodes = np.meshgrid(_DATA_COUNTS, _NODE_COUNTS)
        is_valid = (data >= data_now) & (nodes >= np.maximum(data, self._nodes))
        if effort.starts:
            node_runs, run_work = model.cost(1) - 1 + self.jacobian_runs, model.pass_work
        else:  # there is no first level, so a node without a datum is of no use
            node_runs, run_work = model.cost(1), model.work
            errors, is_valid = errors._replace(node_std=0.0), is_valid & (nodes < 2 * data)
        runs = (data - data_now) * self._price_at(effort) + (nodes - self._nodes) * node_runs
        padding = len(self._parts) * padding_runs(effort, self.jacobian_runs, model.cost(1))
        is_valid &= (runs > 0) & (runs + padding <= budget.runs)
        most_nodes, most_data = (
            _NODE_GROWTH * self._nodes or _FIRST_NODES,
            _DATA_GROWTH * data_now or _FIRST_DATA,
        )
        columns = (
            part[is_valid].tolist() for part in (nodes, data, runs, errors.half_width(nodes, data))
        )
        plans = (
            Plan(
                Step(effort, int(min(nodes, most_nodes)), int(min(data, most_data)), budget.runs),
                work=runs * (run_work + RUN_OVERHEAD),
                runs=runs,
                half_width=half_width,
            )
            for nodes, data, runs, half_width in zip(*columns, strict=True)
        )
        return best_plan(plans, AIM * goal)

    def refine(self, step: Step) -> "ImportanceWay":
        experiment, model = self.experiment, self.experiment.model
        limit = model.evaluations + step.most_runs
        if step.effort.starts and self.truths is None:
            passes = model.derivative_passes(experiment.design, experiment.size)
            if (runs := 0 if passes is None else 1 + passes) != self.jacobian_runs:
                return dataclasses.replace(self, jacobian_runs=runs)
        with jax.enable_x64(True):
            way = self._with_nodes(step.nodes, step.effort.starts > 0)._with_data(step, limit)
        if way.truths is None or way.gains is None or way.effort is None:
            return way
        method = "importance" if way.effort.starts else "nested"
        bounds, errors = summarise(experiment, way.truths, way._finite_gains, method)
        return dataclasses.replace(way, bounds=bounds, errors=errors)

    @property
    def _finite_gains(self) -> Gains:
        assert self.gains is not None
        return self._finite(self.gains)

    def _finite(self, gains: Gains) -> Gains:
        """Gaussian data have a broad density in their upper bound already."""
        if isinstance(self.experiment.likelihood, GaussianNoise):
            return gains
        gaps = capped(gains.nested - gains.contrastive)
        # With a target a failure may lie on either side, and the other one is the sound one.
        is_low = gains.contrastive < -np.abs(gains.nested)
        low = np.where(is_low, gains.nested - gaps, gains.contrastive)
        return gains._replace(contrastive=low, nested=low + gaps)

    def _with_nodes(self, nodes: int, has_jacobians: bool) -> "ImportanceWay":
        experiment, model = self.experiment, self.experiment.model
        if (count := nodes - self._nodes) <= 0:
            return self
        dim = model.prior.dim
        rng = np.random.default_rng([experiment.seed, 1])
        stream = copy.deepcopy(self.stream) if self.stream else Stream(dim + experiment.size, rng)
        w, noise = np.split(stream.take(count), [dim], axis=1)
        w = experiment.nodes.turned(w)
        parts = [] if self.truths is None else [self.truths]
        block = block_size(dim * experiment.size)
        # Enough at once to fill the cores, and few enough to hold their Jacobians.
        together = power_of_two_below(_BLOCKS * block_numbers() / (dim * experiment.size))
        for first in range(0, count, together):
            own = slice(first, first + together)
            ran = experiment.run_at_draws(w[own], has_jacobians)
            score: Any = simulate
            data = noise[own]
            if not isinstance(likelihood := experiment.likelihood, GaussianNoise):
                score, data = with_drawn_data, self._draw(ran[0], self._nodes + first)
            rows = (w[own], model.log_weights(w[own]), data, *ran)
            for start in range(0, len(w[own]), block):
                found = score(likelihood, self._masks, *rows_of(rows, start, block))
                parts.append(Truths(*(np.asarray(part)[: len(w[own]) - start] for part in found)))
        return dataclasses.replace(self, truths=joined(parts), stream=stream)

    def _draw(self, outputs: Host, place: int) -> Float[np.ndarray, "nodes draws y"]:
        rng = np.random.default_rng([self.experiment.seed, 2, place])
        ys = self.experiment.likelihood._sample(rng, np.repeat(outputs, _DRAWS_AT_A_NODE, axis=0))
        return ys.reshape(len(outputs), _DRAWS_AT_A_NODE, -1)

    def _with_data(self, step: Step, limit: float) -> "ImportanceWay":
        """Stops short, and for good, where the next block might pass the `limit` of runs."""
        assert self.truths is not None
        model, effort = self.experiment.model, step.effort
        if (done := self._data_at(effort)) >= step.data:
            return self
        before, parts = done, [self.gains] if done else []
        sampler, *_ = samplers = self._samplers(effort, done, limit)
        block, began = block_size(sampler.numbers_for_each_datum), model.evaluations
        with progress("Importance sampling", step.data - done) as advance:
            while count := min(block, step.data - done):
                spare = (limit - model.evaluations) / len(self._parts) - sampler.least_runs(count)
                if spare < 0:
                    break
                truths = Truths(*rows_of(self.truths, done, block))
                parts.append(self._score(samplers, truths, count, spare))
                done += count
                advance(count)
        if done < max(before + 1, 2 * REPLICATES):
            return dataclasses.replace(self, is_spent=True)
        return dataclasses.replace(
            self,
            effort=effort,
            gains=Gains(*(part[: done - done % REPLICATES] for part in joined(parts))),
            price=(model.evaluations - began) / (done - before),
            is_spent=done < step.data,
        )

    def _samplers(self, effort: Effort, place: int, limit: float) -> list[Sampler]:
        """Without the forecasts the proposal is much the same, so the same draws err the same."""

        def among(experiment: Experiment) -> Sampler:
            rng = np.random.default_rng([experiment.seed, place, *effort[:3]])
            return Sampler.among(experiment, effort, self.jacobian_runs, rng, limit)

        sampler = among(self.experiment)
        return [sampler if own is self.experiment else among(own) for own, _ in self._parts]

    def gains_at(self, truths: Truths) -> Gains:
        """Of the caller's data, at the effort that has been reached, and always with one seed."""
        samplers = self._samplers(self.effort or self._first_efforts[0], 0, math.inf)
        block, count = block_size(samplers[0].numbers_for_each_datum), len(truths.w)
        parts = [
            self._score(
                samplers, Truths(*rows_of(truths, k, block)), min(block, count - k), math.inf
            )
            for k in range(0, count, block)
        ]
        return self._finite(joined(parts))

    def _score(
        self, samplers: list[Sampler], truths: Truths, count: int, spare_runs: float
    ) -> Gains:
        """The first `count` of a block of data."""
        wanted, parts = np.arange(len(truths.w)) < count, []
        for sampler, (experiment, free) in zip(samplers, self._parts, strict=True):
            if experiment is not self.experiment:
                own = experiment.likelihood._log_prob(truths.y, truths.outputs)
                truths = truths._replace(log_likelihood=np.asarray(own))
            found, own = sampler.evidence(truths, wanted, free, spare_runs), truths.log_likelihood
            parts.append(
                Gains(own - found.with_truth, own - found.without_truth, found.unevenness, 0 * own)
            )
        gains = parts[0]
        for rest in parts[1:]:
            gains = Gains(
                contrastive=gains.contrastive - rest.nested,
                nested=gains.nested - rest.contrastive,
                unevenness=np.maximum(gains.unevenness, rest.unevenness),
                nuisance=(rest.contrastive + rest.nested) / 2,
            )
        return Gains(*(part[:count] for part in gains))


def block_size(numbers_for_each_datum: int) -> int:
    """Data for one call: a CPU's smallest batch, and as many more as the device is larger."""
    most = SMALL_BATCH * power_of_two_above(block_numbers() / CPU_BLOCK)
    return min(most, power_of_two_below(_BLOCKS * block_numbers() / numbers_for_each_datum))


def rows_of(arrays: Any, start: int, count: int) -> list[Any]:
    """`count` rows of each array, with the last repeated where they run out."""
    index = start + np.arange(count)
    return [None if part is None else part.take(index, axis=0, mode="clip") for part in arrays]


def joined(parts: list[Any]) -> Any:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
