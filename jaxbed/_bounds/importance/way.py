"""Bounds by importance sampling, and the sizes and the effort that would meet a tolerance.

A step adds nodes to a question's first level, or data to its second. A greater `Effort` starts the
second anew, and the lesser one is kept until that has as many data, so a trial loses nothing.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base.arrays import Host, power_of_two_above, power_of_two_below
from ..._base.blocks import CPU_BLOCK, block_numbers
from ..._nodes.stream import REPLICATES, Stream
from ..._runtime.batches import SMALL_BATCH
from ..._runtime.progress import progress
from ..interval import Interval, narrowest
from ..nodes import most_nodes
from ..way import AIM, RUN_OVERHEAD, AbstractWay, Budget, Plan, best_plan
from .arrays import joined, rows_of
from .effort import Effort, harder_efforts
from .evidence import Sampler, Truths, padding_runs
from .terms import AbstractTerms, Errors, Terms, weights_of
from .working import Earlier

# The first level starts with this many nodes. A step multiplies nodes and data by so much at most,
# so that a poor forecast is put right in time.
_FIRST_NODES, _NODE_GROWTH, _DATA_GROWTH = 64, 8, 4
# The sizes that plans choose from: data in steps of some 40%, and nodes in doublings.
_DATA_COUNTS = SMALL_BATCH * np.unique(np.ceil(2 ** np.arange(0, 12.5, 0.5)))
_NODE_COUNTS = 2.0 ** np.arange(5, 18)
# What is foretold of an effort that has not been tried: its steps to a mode and to a ridge, and the
# factors by which more draws or ridge steps, and more starts, narrow the gap of the one before.
_ITERATIONS, _RIDGE_STEPS, _NARROWING, _NARROWING_BY_STARTS = 4, 2, 4.0, 8.0
# The arrays of one block of data hold at most this many times the numbers of a block of work.
_BLOCKS = 8
# A run for a draw also takes some linear algebra on the host.
_DRAW_OVERHEAD = 2 * RUN_OVERHEAD
# Data of less than this share of the mean weight say nothing of what is wrong with a proposal.
_LIGHT = 0.1


class Step(NamedTuple):
    effort: Effort
    nodes: int
    data: int
    most_runs: float


class Tried(NamedTuple):
    """The second level at one effort."""

    terms: Terms
    # The runs that each of its data has cost.
    price: float
    bounds: Interval
    errors: Errors


@dataclasses.dataclass(frozen=True)
class ImportanceWay(AbstractWay):
    asked: AbstractTerms
    # The runs that one Jacobian takes, foretold until the first step; 0 without derivatives.
    jacobian_runs: int
    earlier: Earlier | None = None
    # The first level, and the stream that it came from.
    truths: Truths | None = None
    first: Host | None = None
    stream: Stream | None = None
    # From the least effort to the greatest; and those whose next data the budget could not pay.
    tried: Mapping[Effort, Tried] = dataclasses.field(default_factory=dict)
    spent: frozenset[Effort] = frozenset()

    @staticmethod
    def start(asked: AbstractTerms) -> "ImportanceWay":
        """To know the passes of a Jacobian would take a trace, so they are foretold."""
        one, model = asked.experiment, asked.experiment.model
        seen, dim = list(enumerate(model.history.seen)), model.prior.dim
        parts = [
            (model.source, one.columns),
            *((model.history.source_of(k), len(own.y)) for k, own in seen),
        ]
        runs = sum(1 + (min(dim, rows) if source.is_compiled else dim) for source, rows in parts)
        return ImportanceWay(
            asked, runs * (one.likelihood._has_information and model.prior._smooth)
        )

    @property
    def _nodes(self) -> int:
        return 0 if self.truths is None else len(self.truths.w)

    @property
    def effort(self) -> Effort | None:
        """That of the `bounds`."""
        return next((own for own, one in self.tried.items() if one.bounds is self.bounds), None)

    def _data_at(self, effort: Effort) -> int:
        return len(self.tried[effort].terms.gaps) if effort in self.tried else 0

    @property
    def obstacle(self) -> str | None:
        if self.effort and (best := self.tried[self.effort]).errors.gap > best.bounds.half_width:
            return "The posteriors are curved or have many modes, so their bounds close slowly."
        return None

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        if not self.jacobian_runs:
            return None
        if not self.tried:
            efforts, hoped = self.asked.first_efforts(goal), self.asked.first_errors(goal)
            return next(
                filter(None, (self._plan(own, hoped, goal, budget) for own in efforts)), None
            )
        plans = [self._plan(effort, one.errors, goal, budget) for effort, one in self.tried.items()]
        return best_plan(filter(None, [*plans, *self._trials(goal, budget)]), AIM * goal)

    def _trials(self, goal: float, budget: Budget) -> Iterator[Plan]:
        """For each effort beyond the greatest so far. Their first step tries the least of them."""
        assert self.truths is not None
        one, (greatest, (terms, _, _, errors)) = self.asked.experiment, [*self.tried.items()][-1]
        weights = weights_of(self.truths, len(terms.gaps))
        felt = rows_of(terms, weights * len(weights) > _LIGHT)
        shown = one.model.prior.dim, felt.gaps, felt.unevenness, one.likelihood._has_heavy_tails
        harder = [
            own
            for own in harder_efforts(greatest, *shown)
            if self._price_at(own) <= budget.for_a_datum
        ]
        errors = errors._replace(datum_std=errors.sound_datum_std)
        for before, effort in zip([greatest, *harder], harder, strict=False):
            narrowing = _NARROWING_BY_STARTS if effort.starts > before.starts else _NARROWING
            errors = errors._replace(gap=errors.gap / narrowing, tails=errors.tails / narrowing)
            if effort in self.spent:
                return
            if plan := self._plan(effort, errors, goal, budget):
                trial = Step(harder[0], self._nodes, self.asked.first_data, budget.runs)
                work = trial.data * self._price_at(trial.effort) * self._run_work
                yield plan._replace(step=trial, step_work=work)

    @property
    def _run_work(self) -> float:
        return self.asked.experiment.model.source.pass_work + _DRAW_OVERHEAD

    def _price_at(self, effort: Effort) -> float:
        """The runs for one datum, scaled by what this or the greatest effort has really cost."""

        def foretold(effort: Effort) -> float:
            node_runs = self.asked.experiment.model.cost(1)
            return self.asked.evidences * effort.runs(
                self.jacobian_runs, node_runs, _ITERATIONS, _RIDGE_STEPS
            )

        if not self.tried:
            return foretold(effort)
        known = effort if effort in self.tried else [*self.tried][-1]
        return foretold(effort) * self.tried[known].price / foretold(known)

    def _plan(self, effort: Effort, errors: Errors, goal: float, budget: Budget) -> Plan | None:
        """The best sizes of the two levels at this effort."""
        asked, model, data_now = self.asked, self.asked.experiment.model, self._data_at(effort)
        data, nodes = np.meshgrid(_DATA_COUNTS, _NODE_COUNTS)
        weighing = asked.candidates * model.history.cost
        node_runs = weighing + self.jacobian_runs
        if not errors.node_std:  # a node without a datum is then of no use
            node_runs, data, nodes = weighing + 1, data[0], np.maximum(data[0], self._nodes)
        runs = (data - data_now) * (price := self._price_at(effort)) + (
            nodes - self._nodes
        ) * node_runs
        is_valid = (runs > 0) & (data >= data_now) & (nodes >= np.maximum(data, self._nodes))
        is_valid &= nodes <= most_nodes(asked.numbers_for_each_node)
        runs += (not self.tried) * asked.setup_runs(self.jacobian_runs)
        padding = asked.evidences * padding_runs(effort, self.jacobian_runs, model.cost(1))
        is_valid &= (runs + padding <= budget.runs) & (effort not in self.spent)
        most_data = _DATA_GROWTH * data_now or asked.first_data
        next_nodes = max(_NODE_GROWTH * self._nodes or _FIRST_NODES, most_data)
        half_widths, run_work = errors.half_width(nodes, data, data_now), self._run_work
        if data_now == 0:  # fewer than the first data serve only a budget that allows no more
            is_valid &= data >= min(asked.first_data, data[is_valid].max(initial=0))
        plans = (
            Plan(
                Step(effort, int(min(nodes, next_nodes)), int(min(data, most_data)), budget.runs),
                work=runs * run_work,
                runs=runs,
                half_width=half_width,
                step_work=(min(data, most_data) - data_now) * price * run_work,
                is_guess=not data_now,
            )
            for nodes, data, runs, half_width in zip(
                *(part[is_valid].tolist() for part in (nodes, data, runs, half_widths)), strict=True
            )
        )
        return best_plan(plans, AIM * goal)

    def prepared(self) -> "ImportanceWay":
        """With the runs that a Jacobian really takes."""
        if self.earlier is not None:
            return self
        one, weights = self.asked.experiment, self.asked.experiment.first_sample.weights
        earlier = Earlier.of(
            one.model, one.nodes.w[np.flatnonzero(weights * len(weights) > _LIGHT)]
        )
        runs = 0
        if self.jacobian_runs and (rest := earlier.jacobian_runs) is not None:
            runs = 1 + one.model.source.derivative_passes(one.design, one.columns) + rest
        return dataclasses.replace(self, earlier=earlier, jacobian_runs=runs)

    def refine(self, step: Step) -> "ImportanceWay":
        limit = self.asked.experiment.model.evaluations + step.most_runs
        if (way := self.prepared()).jacobian_runs != self.jacobian_runs:
            return way
        with jax.enable_x64(True):
            way = way._with_nodes(max(step.nodes, step.data))._with_data(step, limit)
        return dataclasses.replace(
            way, bounds=narrowest([one.bounds for one in way.tried.values()])
        )

    def _with_nodes(self, nodes: int) -> "ImportanceWay":
        one, earlier = self.asked.experiment, self.earlier
        if (count := nodes - self._nodes) <= 0 or earlier is None:
            return self
        dim, rng = one.model.prior.dim, np.random.default_rng([one.seed, 1])
        stream = copy.deepcopy(self.stream) if self.stream else Stream(dim + one.columns, rng)
        u, parts = stream.take(count), [(self.truths, self.first)] * (self.truths is not None)
        # Enough at once to fill the cores, and few enough to hold their Jacobians.
        size = power_of_two_below(_BLOCKS * block_numbers() / (dim * (one.columns + earlier.rows)))
        for start in range(0, count, size):
            parts.append(self.asked.nodes(earlier, u[start : start + size], self._nodes + start))
        truths, first = zip(*parts, strict=True)
        changes: Any = {"truths": joined(list(truths)), "first": np.concatenate(first)}
        return dataclasses.replace(self, stream=stream, **changes)

    def sampler(self, effort: Effort, limit: float = math.inf) -> Sampler:
        assert self.earlier is not None
        return Sampler.among(self.asked.experiment, self.earlier, effort, self.jacobian_runs, limit)

    def _with_data(self, step: Step, limit: float) -> "ImportanceWay":
        """Gives the effort up where the next block might pass the `limit` of runs."""
        assert self.truths is not None and self.first is not None
        asked, model, effort = self.asked, self.asked.experiment.model, step.effort
        before = done = self._data_at(effort)
        parts = [self.tried[effort].terms] if done else []
        sampler = self.sampler(effort, limit)
        block, began = block_size(sampler.numbers_for_each_datum), model.evaluations
        with progress("Importance sampling", step.data - done) as advance:
            while count := min(block, max(step.data - done, 0)):
                left = (limit - model.evaluations) / asked.evidences
                while count > SMALL_BATCH and left < _ITERATIONS * sampler.least_runs(count):
                    count = max(count // 2 // SMALL_BATCH, 1) * SMALL_BATCH
                if (spare := (left - sampler.least_runs(count)) * asked.evidences) < 0:
                    break
                truths = rows_of(self.truths, slice(done, done + count))
                wanted = truths.log_weight > -np.inf
                seed = [asked.experiment.seed, done, *effort[:3]]
                parts.append(asked.of_data(sampler, truths, wanted | ~wanted.any(), seed, spare))
                done += count
                advance(count)
        spent = self.spent | {effort} if done < step.data else self.spent
        if done < 2 * REPLICATES:
            return dataclasses.replace(self, spent=spent)
        terms = rows_of(joined(parts), slice(done - done % REPLICATES))
        runs = model.evaluations - began
        price = runs / (done - before) if done > before else self.tried[effort].price
        new = Tried(terms, price, *asked.summary(self.truths, self.first, terms))
        return dataclasses.replace(
            self, tried=_unsurpassed({**self.tried, effort: new}), spent=spent
        )


def _unsurpassed(tried: Mapping[Effort, Tried]) -> dict[Effort, Tried]:
    """An effort with no more data than a greater one can be narrower only by luck."""
    counts = [len(one.terms.gaps) for one in tried.values()]
    return {
        effort: one
        for k, (effort, one) in enumerate(tried.items())
        if counts[k] > max(counts[k + 1 :], default=0)
    }


def block_size(numbers_for_each_datum: int) -> int:
    """Data for one call: a few of a CPU's smallest batches, and more as the device is larger."""
    most = 8 * SMALL_BATCH * power_of_two_above(block_numbers() / CPU_BLOCK)
    return min(most, power_of_two_below(_BLOCKS * block_numbers() / numbers_for_each_datum))


def in_blocks(
    sampler: Sampler, truths: Truths, work: Callable[[Truths, Host, list[int], float], Any]
) -> Any:
    """`work` on the caller's data, always with the same random numbers."""
    size, seed = block_size(sampler.numbers_for_each_datum), sampler.experiment.seed
    blocks = (rows_of(truths, slice(k, k + size)) for k in range(0, len(truths.w), size))
    with jax.enable_x64(True):
        return [
            work(own, np.ones(len(own.w), bool), [seed, k], math.inf)
            for k, own in enumerate(blocks)
        ]
