"""Bounds on the variances by importance sampling, where no mixture of prior nodes is fine enough.

Put the true x among a datum's K draws, with normalised weights p. Given that set, the truth is any
of them with probability p, so in expectation

    Σ p_j (q_j - mean)²  ≤  Var(q | y)  ≤  Σ p_j (q_j - mean without j)².

With even weights the two are 2 / K of the variance apart. The linearised model gives two control
variates. Its posterior variance, fitted as exp(a + b · w), has a known mean under the prior, and so
under a posterior on average. And at the mode it says how lucky the random numbers of the draws
were.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import softmax

from ..._base.arrays import Host, power_of_two_above
from ..._nodes.stream import Stream, groups_of
from ..._problem.likelihoods import AbstractLikelihood
from ..._runtime.batches import SMALL_BATCH
from ..._runtime.model import REACH
from ..._runtime.progress import progress
from ..effort import FAILURE, Effort, first_efforts, harder_efforts
from ..evidence import Sampler, Weighed, padding_runs
from ..experiment import Experiment
from ..importance import block_size, joined, rows_of
from ..interval import control_slopes
from ..linearised import HUGE, Truths, whitened_slopes
from ..way import AIM, RUN_OVERHEAD, Budget, Plan
from .interval import AbstractSpreadWay, Spreads
from .linear import posterior_slopes

_FIRST_DATA, _DATA_GROWTH, _MOST_DATA = 64, 4, 2**14
# The trend of the linearised variance is fitted at this many nodes for each slope, and the most.
_NODES_FOR_EACH_SLOPE, _MOST_FITTED = 4, 1024
# A steeper trend would give the control a heavier tail than it takes off.
_STEEPEST = 1.0
# Even weights leave a gap of 1 / (2 draws) of the std to either side, which may take this share of
# the goal.
_GAP_SHARE, _FEWEST_DRAWS = 0.25, 8
# Foretold before any step: the iterations of Gauss-Newton, and the relative error of one datum's
# std, times the quantile.
_ITERATIONS, _USUAL_ERROR = 4, 0.35
# A harder effort is taken to narrow the gap by this factor.
_NARROWING = 4.0
# Each control has a slope of 1 for a linear model. Far beyond, the regression has met an outlier.
_MOST_SLOPE = 1.5
# The gap in nats that stands for a datum all of whose draws failed.
_FAILED_GAP = 1e3


class _Terms(NamedTuple):
    low: Float[np.ndarray, "data forecasts"]
    high: Float[np.ndarray, "data forecasts"]
    # Both have a mean of zero.
    controls: Float[np.ndarray, "data forecasts 2"]
    log_weights: Float[np.ndarray, " data"]
    # Those of the evidence, which say what is wrong with a proposal.
    gaps: Float[np.ndarray, " data"]
    unevenness: Float[np.ndarray, " data"]


class Step(NamedTuple):
    effort: Effort
    data: int
    most_runs: float


@functools.partial(jax.jit, static_argnames="size")
def _slopes(likelihood: AbstractLikelihood, outputs: Array, jacobians: Array, size: int) -> Array:
    forecasts = jnp.where(jnp.abs(jacobians[:, size:]) < HUGE, jacobians[:, size:], 0)
    return posterior_slopes(whitened_slopes(likelihood, outputs, jacobians), forecasts)


def variance_terms(
    truth: Float[np.ndarray, "data forecasts"],
    truth_share: Float[np.ndarray, " data"],
    draws: Float[np.ndarray, "data draws forecasts"],
    shares: Float[np.ndarray, "data draws"],
) -> tuple[Host, Host]:
    """`shares` are those among the draws alone."""
    values = np.concatenate([0 * truth[:, None], np.nan_to_num(draws - truth[:, None])], axis=1)
    weights = np.column_stack([truth_share, (1 - truth_share)[:, None] * shares])[..., None]
    squares = (values - np.sum(weights * values, axis=1, keepdims=True)) ** 2
    # q_j - mean without j = (q_j - mean) / (1 - p_j), which for the heaviest would be 0 / 0.
    is_heaviest = weights == weights.max(axis=1, keepdims=True)
    is_heaviest &= np.cumsum(is_heaviest, axis=1) == 1
    rest = np.where(is_heaviest, 0, np.maximum(weights, 1e-300))
    rest[:, 1:] = np.where(is_heaviest[:, :1], shares[..., None], rest[:, 1:])
    guess = np.sum(rest * values, axis=1, keepdims=True) / rest.sum(axis=1, keepdims=True)
    errors = np.where(
        is_heaviest, (values - guess) ** 2, squares / np.maximum(1 - weights, 0.5) ** 2
    )
    return np.sum(weights * squares, axis=1), np.sum(weights * errors, axis=1)


@dataclasses.dataclass(frozen=True)
class ImportanceSpreadWay(AbstractSpreadWay):
    experiment: Experiment
    # The runs that one Jacobian takes, foretold until the first step; 0 without derivatives.
    jacobian_runs: int
    trends: Float[np.ndarray, "dim forecasts"] | None = None
    effort: Effort | None = None
    terms: _Terms | None = None

    @staticmethod
    def start(experiment: Experiment) -> "ImportanceSpreadWay":
        return ImportanceSpreadWay(experiment, experiment.jacobian_runs)

    def _first_effort(self, goal: float) -> Effort:
        experiment, split = self.experiment, self.experiment.split
        assert split is not None
        effort = first_efforts(experiment.model, split.size, True, False, split.likelihood)[0]
        draws = _FEWEST_DRAWS * math.ceil(1 / (2 * _GAP_SHARE * goal * _FEWEST_DRAWS))
        is_chord = effort.ridge_steps == 1 and split.likelihood._is_additive
        return effort._replace(draws=max(draws, effort.draws), copies=1, is_chord=is_chord)

    def plan(self, goal: float, budget: Budget) -> Plan | None:
        if not self.jacobian_runs:
            return None
        if self.spreads is None or self.effort is None or self.terms is None:
            return self._plan(
                self._first_effort(goal), _GAP_SHARE * goal, _USUAL_ERROR, goal, budget
            )
        gap, data = self.spreads.gap, len(self.terms.gaps)
        error = (self.spreads.half_width - gap) * math.sqrt(data)
        dim, is_heavy = self.experiment.model.prior.dim, self.experiment.likelihood._has_heavy_tails
        harder = next(
            harder_efforts(self.effort, dim, self.terms.gaps, self.terms.unevenness, is_heavy), None
        )
        prices = self.jacobian_runs, self.experiment.model.cost(1), _ITERATIONS
        if gap > AIM * goal / 2 and harder and harder.runs(*prices) <= budget.for_a_datum:
            gap, error = min(gap / _NARROWING, goal / 2), min(error, 2 * _USUAL_ERROR)
            if plan := self._plan(harder, gap, error, goal, budget):
                return plan
        return self._plan(self.effort, self.spreads.gap, error, goal, budget)

    def _plan(
        self, effort: Effort, gap: float, error: float, goal: float, budget: Budget
    ) -> Plan | None:
        model, node_runs = self.experiment.model, self.experiment.model.cost(1)
        done = len(self.terms.gaps) if self.terms and effort == self.effort else 0
        price = effort.runs(self.jacobian_runs, node_runs, _ITERATIONS)
        spare = budget.runs - padding_runs(effort, self.jacobian_runs, node_runs)
        spare -= (self.trends is None) * self._fitted_nodes * self.jacobian_runs
        price += node_runs
        first = max(_FIRST_DATA, budget.first_data)
        wanted = max((error / max(AIM * goal - gap, goal / 4)) ** 2, 1.25 * done, first)
        data = min(math.ceil(wanted / SMALL_BATCH), (done + spare / price) // SMALL_BATCH)
        if (data := min(int(data) * SMALL_BATCH, _MOST_DATA)) <= done:
            return None
        step = Step(effort, min(data, _DATA_GROWTH * done or first), budget.runs)
        runs = (data - done) * price
        return Plan(
            step, runs * (model.pass_work + RUN_OVERHEAD), runs, gap + error / math.sqrt(data)
        )

    def refine(self, step: Step) -> "ImportanceSpreadWay":
        experiment, model = self.experiment, self.experiment.model
        limit, passes = (
            model.evaluations + step.most_runs,
            model.derivative_passes(experiment.design, experiment.size),
        )
        if (runs := 0 if passes is None else 1 + passes) != self.jacobian_runs:
            return dataclasses.replace(self, jacobian_runs=runs)
        with jax.enable_x64(True):
            way = (
                self
                if self.trends is not None
                else dataclasses.replace(self, trends=self._trends())
            )
            return way._with_data(step, limit)

    @property
    def _fitted_nodes(self) -> int:
        """Under weights the trend has no known mean, and in many dimensions it costs too much."""
        count = power_of_two_above(_NODES_FOR_EACH_SLOPE * (self.experiment.model.prior.dim + 1))
        is_fitted = count <= _MOST_FITTED and not self.experiment.model.is_weighted
        return max(count, SMALL_BATCH) * is_fitted

    def _trends(self) -> Float[np.ndarray, "dim forecasts"]:
        experiment, dim = self.experiment, self.experiment.model.prior.dim
        assert experiment.split is not None
        if not (count := self._fitted_nodes):
            return np.zeros((dim, len(experiment.split.resolution)))
        w = Stream(dim, np.random.default_rng([experiment.seed, 1]), 1).take(count)
        blocks = np.split(w, count // SMALL_BATCH)
        slopes = np.concatenate(
            [self._slopes(*experiment.run_at_draws(own, True)) for own in blocks]
        )
        variances = np.nan_to_num(np.sum(slopes**2, axis=-1))
        logs = np.log(variances + 1e-3 * variances.mean(axis=0) + 1e-300)
        trends = np.linalg.lstsq(np.column_stack([np.ones(count), w]), logs)[0][1:]
        return trends / np.maximum(np.linalg.norm(trends, axis=0) / _STEEPEST, 1)

    def _slopes(self, outputs: Host, jacobians: Any) -> Float[np.ndarray, "points forecasts dim"]:
        """Standard normal numbers times these are draws of each forecast's linearised error."""
        experiment = self.experiment
        assert experiment.split is not None
        return np.asarray(_slopes(experiment.likelihood, outputs, jacobians, experiment.split.size))

    def _truths(self, w: Host, rng: np.random.Generator) -> Truths:
        experiment, zeros = self.experiment, np.zeros(len(w))
        outputs = experiment.run_at_draws(w, False)[0]
        y = experiment.likelihood._sample(rng, outputs)
        own = np.asarray(experiment.likelihood._log_prob(y, outputs))
        return Truths(w, experiment.model.log_weights(w), outputs, y, own, zeros, zeros, zeros)

    def _with_data(self, step: Step, limit: float) -> "ImportanceSpreadWay":
        """Stops short, and for good, where the next block might pass the `limit` of runs."""
        experiment, model, effort = self.experiment, self.experiment.model, step.effort
        parts = [self.terms] if self.terms and effort == self.effort else []
        done = before = len(parts[0].gaps) if parts else 0
        stream = Stream(model.prior.dim, np.random.default_rng([experiment.seed, 2]))
        w = experiment.nodes.turned(stream.take(step.data))
        rng = np.random.default_rng([experiment.seed, done, *effort[:3]])
        sampler = Sampler.among(experiment, effort, self.jacobian_runs, rng, limit)
        block = block_size(sampler.numbers_for_each_datum)
        with progress("Importance sampling", step.data - done) as advance:
            while count := min(block, step.data - done):
                spare = (
                    limit - model.evaluations - sampler.least_runs(count) - count * model.cost(1)
                )
                if spare < 0:
                    break
                truths = Truths(*rows_of(self._truths(w[done : done + count], rng), 0, block))
                wanted, free = np.arange(block) < count, np.ones(model.prior.dim)
                terms = self._terms(sampler.posterior(truths, wanted, free, spare), truths)
                parts.append(_Terms(*(part[:count] for part in terms)))
                done += count
                advance(count)
        if done < max(before + 1, SMALL_BATCH):
            return dataclasses.replace(self, jacobian_runs=0)
        return dataclasses.replace(
            self,
            spreads=_summarised(terms := joined(parts)),
            effort=effort,
            terms=terms,
            jacobian_runs=self.jacobian_runs * (done == step.data),
        )

    def moments_at(self, truths: Truths) -> Float[np.ndarray, "2 data forecasts"]:
        """The posterior mean and variance for the caller's data, always with one seed.

        On a ridge the weights are even, so few draws do. Where they fail there is a second try.
        """
        effort = self.effort or self._first_effort(1.0)
        is_plain = effort.ridge_steps and effort.starts == 1 and not effort.pilot_draws
        first = effort._replace(draws=max(effort.draws // 4, _FEWEST_DRAWS // 2))
        moments, gaps = self._moments(truths, first if is_plain else effort)
        if (failed := np.flatnonzero(gaps > FAILURE)).size:
            harder = Effort(4 * effort.starts, effort.ridge_steps, effort.draws)
            moments[:, failed] = self._moments(Truths(*(part[failed] for part in truths)), harder)[
                0
            ]
        return moments

    def _moments(self, truths: Truths, effort: Effort) -> tuple[Host, Float[np.ndarray, " data"]]:
        """Also the gaps of the evidence."""
        experiment, count, parts, gaps = self.experiment, len(truths.w), [], []
        assert experiment.split is not None
        size, rng = experiment.split.size, np.random.default_rng(experiment.seed)
        sampler = Sampler.among(experiment, effort, experiment.jacobian_runs, rng, math.inf)
        block, free = block_size(sampler.numbers_for_each_datum), np.ones(truths.w.shape[1])
        for k in range(0, count, block):
            own, wanted = Truths(*rows_of(truths, k, block)), np.arange(block) < count - k
            weighed = sampler.posterior(own, wanted, free, math.inf)
            values = weighed.outputs[..., size:]
            # Where every draw failed, any guess will do that does not see the truth.
            values = np.where(np.isfinite(values), values, experiment.outputs(1)[0, size:])
            means = np.einsum("nk,nkf->nf", weighed.shares, values)
            squares = (values - means[:, None]) ** 2
            parts.append([means, np.einsum("nk,nkf->nf", weighed.shares, squares)])
            gaps.append(weighed.evidence.with_truth - weighed.evidence.without_truth)
        return np.concatenate(parts, axis=1)[:, :count], np.concatenate(gaps)[:count]

    def _terms(self, weighed: Weighed, truths: Truths) -> _Terms:
        assert self.experiment.split and weighed.at_mode and self.trends is not None
        size, evidence, truth_share = (
            self.experiment.split.size,
            weighed.evidence,
            weighed.truth_share,
        )
        low, high = variance_terms(
            truths.outputs[:, size:], truth_share, weighed.outputs[..., size:], weighed.shares
        )
        weights = np.column_stack([truth_share, (1 - truth_share)[:, None] * weighed.shares])
        points = np.concatenate([truths.w[:, None], weighed.draws.clip(-REACH, REACH)], axis=1)
        trend = np.exp(points @ self.trends - 0.5 * np.sum(self.trends**2, axis=0)) - 1
        slopes = np.nan_to_num(self._slopes(*weighed.at_mode))
        luck = (weighed.normals @ slopes.mT).var(axis=1, ddof=1) - np.sum(slopes**2, axis=-1)
        controls = np.stack([np.einsum("nk,nkf->nf", weights, trend), luck], axis=-1)
        gaps = np.minimum(evidence.with_truth - evidence.without_truth, _FAILED_GAP)
        return _Terms(low, high, controls, truths.log_weight, gaps, evidence.unevenness)


def _summarised(terms: _Terms) -> Spreads:
    weights, fitted = softmax(terms.log_weights), np.zeros_like(terms.low)
    for k, own in enumerate(terms.low.T):
        # The trend is in units of the mean variance.
        controls = terms.controls[:, k] * [weights @ own, 1]
        fitted[:, k] = controls @ np.clip(control_slopes(own, controls, weights), 0, _MOST_SLOPE)
    low, high = terms.low - fitted, terms.high - fitted
    spreads = Spreads.of_terms("importance", low, high, weights, groups_of(len(low)))
    noise = np.sqrt(weights**2 @ (low - weights @ low) ** 2)
    return dataclasses.replace(spreads, least_margin=2 * noise)
