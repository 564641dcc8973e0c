"""What a question tells importance sampling: the terms that a datum and its weighted draws give."""

import abc
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from ..._base.arrays import Host, effective_size
from ..._problem.likelihoods import GaussianNoise
from ..allowances import RULE_OF_THREE
from ..experiment import Experiment, without_failures
from ..interval import TYPICAL_QUANTILE, Interval
from .effort import FEW_DIMENSIONS, Effort
from .evidence import Sampler, Truths
from .modes import FAILED
from .working import Earlier

# With more nodes Sobol points and a trend take more off each: about this rate, on the aquifer.
_SMOOTHING_RATE = 0.4
# The gap in nats that stands for a datum all of whose draws failed.
FAILED_GAP = 1e4
# More nodes for one truth would cost more than its datum does.
_MOST_CANDIDATES = 64
# Even the best proposal takes 1.7 nodes for the worth of a plain draw. Up to about twice that, a
# choice among them wins less than it loses of Sobol's balance. In many dimensions there is little
# of that to lose, and the first nodes seldom show how uneven the weights are.
_FAIRLY_EVEN = 4


class Terms(NamedTuple):
    low: Float[np.ndarray, "data ..."]
    high: Float[np.ndarray, "data ..."]
    # Whatever else the question wants of each datum.
    more: Float[np.ndarray, "data ..."]
    # Those of its worst evidence, which say what is wrong with a proposal.
    gaps: Float[np.ndarray, " data"]
    unevenness: Float[np.ndarray, " data"]


class Choice(NamedTuple):
    """The candidates for each truth, as the standard normal points that they came from."""

    u: Float[np.ndarray, "candidates nodes dim"]
    chances: Float[np.ndarray, "candidates nodes"]
    picks: Int[np.ndarray, " nodes"]

    def luck(self, values: Float[np.ndarray, "candidates nodes ..."]) -> Host:
        """The value at each pick, less its mean over the picks that might have been."""
        own = values[self.picks, np.arange(len(self.picks))]
        return own - np.einsum("kn,kn...->n...", self.chances, values)


class Drawn(NamedTuple):
    truths: Truths
    # Data at each, of which the first is its own.
    ys: Float[np.ndarray, "nodes draws y"]
    jacobians: Host | None
    choice: Choice


class Errors(NamedTuple):
    """The parts of a half-width.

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
    # What a kind of datum that none met might add.
    surprise: float = 1.0
    # What is allowed for the tails beyond all data, times their count.
    tails: float = 0.0

    def half_width(self, nodes: Any, data: Any, data_now: int) -> Any:
        """The forecast for these sizes. A gap that rests on a datum or two may be bad luck."""
        luck = min(self.gap_error, 0.75 * self.gap) * (1 - data_now / data) * (data_now > 0)
        node_std = self.node_std * (self.nodes / nodes) ** _SMOOTHING_RATE
        sampling = TYPICAL_QUANTILE * np.sqrt(self.datum_std**2 / data + node_std**2 / nodes)
        margin = np.maximum(sampling, self.surprise * RULE_OF_THREE / data)
        return (self.gap - luck) / 2 + self.tails / data + margin


def weighted_std(terms: Host, weights: Host) -> Any:
    """That of one datum, if the weighted mean were a plain one."""
    return np.sqrt(len(weights) * weights**2 @ (terms - weights @ terms) ** 2)


@dataclasses.dataclass(frozen=True)
class AbstractTerms(abc.ABC):
    experiment: Experiment

    @property
    def evidences(self) -> int:
        """Those that each datum takes."""
        return 1

    @property
    def first_data(self) -> int:
        return 32

    @property
    def numbers_for_each_node(self) -> int:
        return self.experiment.model.prior.dim

    @abc.abstractmethod
    def first_efforts(self, goal: float) -> list[Effort]: ...

    @abc.abstractmethod
    def first_errors(self, goal: float) -> Errors: ...

    def finite(self, terms: Terms, weights: Host | None = None) -> Terms:
        """With a limit to what a proposal that failed may add."""
        return terms

    def setup_runs(self, jacobian_runs: int) -> int:
        return 0

    @abc.abstractmethod
    def nodes(self, earlier: Earlier, u: Host, place: int) -> tuple[Truths, Host]:
        """Truths at standard normal points, and the columns of their first level.

        `u` has the latents and then the noise of each output, and begins at this `place`.
        """

    @abc.abstractmethod
    def of_data(
        self, sampler: Sampler, truths: Truths, wanted: Host, seed: list[int], spare_runs: float
    ) -> Terms: ...

    @abc.abstractmethod
    def summary(self, truths: Truths, first: Host, terms: Terms) -> tuple[Interval, Errors]:
        """From all nodes with their `first` level, of which the leading ones have `terms`."""

    def drawn(self, u: Host, place: int, with_jacobians: bool, draws: int = 1) -> Drawn:
        """Truths, with `draws` data at each."""
        one, model, rng = self.experiment, self.experiment.model, self._rng(place)
        u, noise = np.split(u, [model.prior.dim], axis=1)
        w, log_weights, log_earlier, choice = self._resampled(u, rng)
        if with_jacobians:
            columns, jacobians = model.source.jacobians(w, one.design, one.columns)
            # Either the model fails there, or only its derivative does.
            if (failed := ~np.isfinite(columns).all(axis=1)).any():
                (columns[failed],) = model.source.outputs(
                    w[failed], [one.design], chosen=model.is_weighted
                )
        else:
            (columns,), jacobians = (
                model.source.outputs(w, [one.design], chosen=model.is_weighted),
                None,
            )
        rows, log_weights, _ = without_failures(model, one.design, w, log_weights, columns)
        w, (outputs, forecasts) = w[rows], np.split(columns[rows], [one.size], axis=1)
        with model.source.naming(w):
            one.likelihood._check(outputs)
        if isinstance(one.likelihood, GaussianNoise):
            ys = one.likelihood._simulate(outputs, noise[:, : one.size])[:, None]
        else:
            ys = one.likelihood._sample(rng, np.repeat(outputs, draws, axis=0))
            ys = ys.reshape(len(w), draws, -1)
        readings = forecasts + noise[:, one.size :] * (
            0 if one.resolution is None else one.resolution
        )
        truths = Truths(w, log_weights, outputs, forecasts, ys[:, 0], readings, log_earlier[rows])
        return Drawn(truths, ys, None if jacobians is None else jacobians[rows], choice)

    @functools.cached_property
    def candidates(self) -> int:
        """The weighted nodes that are worth two plain draws. Fairly even ones need no choice."""
        model, weights = self.experiment.model, self.experiment.first_sample.weights
        count = len(weights) / effective_size(weights)
        is_large = model.is_weighted and model.prior.dim > FEW_DIMENSIONS
        if count <= _FAIRLY_EVEN and not is_large:
            return 1
        return min(max(int(2 * count), is_large * self._least_candidates), _MOST_CANDIDATES)

    @property
    def _least_candidates(self) -> int:
        return 1

    def _resampled(self, u: Host, rng: np.random.Generator) -> tuple[Host, Host, Host, Choice]:
        """Latents, their log weights, and the log likelihoods of any earlier data.

        A truth costs far more than a node. So it is chosen among several by their weights, and
        takes the mean of those, which leaves every weighted mean as it was.
        """
        one, model, count = self.experiment, self.experiment.model, self.candidates
        u = np.vstack([u, rng.standard_normal(((count - 1) * len(u), u.shape[1]))])
        w = model.at_nodes(u if one.rotation is None else u @ one.rotation)
        logs = model.log_weights(w, earlier := model.log_earlier(w)).reshape(count, -1)
        picks = np.argmax(logs + rng.gumbel(size=logs.shape) if count > 1 else logs, axis=0)
        rows = picks * logs.shape[1] + np.arange(logs.shape[1])
        choice = Choice(u.reshape(*logs.shape, -1), softmax(np.fmax(logs, FAILED), axis=0), picks)
        return w[rows], np.logaddexp.reduce(logs, axis=0) - math.log(count), earlier[rows], choice

    def _rng(self, place: int) -> np.random.Generator:
        return np.random.default_rng([self.experiment.seed, 2, place])


def weights_of(truths: Truths, count: int | None = None) -> Float[np.ndarray, " count"]:
    return softmax(truths.log_weight[:count])


def by_both(by_replicates: float, datum_std: float, data: int) -> float:
    """Eight replicates tell their spread roughly, so this keeps within half of the plain std."""
    return min(max(by_replicates * math.sqrt(data), 0.5 * datum_std), 1.5 * datum_std)
