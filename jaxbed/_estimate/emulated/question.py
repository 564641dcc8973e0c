"""What is asked of a campaign's runs, and the emulated problem that each fold then poses."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..._base.arrays import Host, effective_size
from ..._bounds.importance.evidence import Truths
from ..._emulator.emulator import FEWEST_RUNS
from ..._nodes.stream import REPLICATES
from ..._problem.forecast import Forecast, as_forecast
from ..._problem.likelihoods import GaussianNoise
from ..._problem.priors import Posterior, Prior, isolate
from ..._problem.priors.posterior import log_weights, observations, proposal_of
from ..._problem.problem import Problem
from ..._runtime.campaign import Campaign
from ..._runtime.forecasts import check_varies, values_at
from ..._runtime.likelihoods import prepared
from ..._runtime.model import Model
from ..._runtime.precision import in_double
from ..._runtime.simulator import Simulator
from ..._runtime.sources.base import CHEAP_WORK
from ..._runtime.tracing import Program
from ..ensemble import MAX_COLUMNS, naming_members
from ..first_runs import Case
from .emulation import Block, Checked, emulate

# The emulator's own runs for a goal that is the tolerance, which take some tens of seconds. A goal
# that is so many times looser gets so many times fewer, down to the second count.
_MOST_EMULATED, _FEWEST_EMULATED = 2**20, 2**16
# What is not read, such as a forecast, is fitted as if it were, to this share of its spread.
FINE = 0.01


class Last(eqx.Module):
    """A forecast's function: so many last columns of a solution."""

    count: int = eqx.field(static=True)

    def __call__(self, solution: Any) -> Any:
        return solution[-self.count :]


def is_free(forecast: Forecast, campaign: Campaign) -> bool:
    """Whether it is a cheap function of x in JAX, which needs no emulator."""
    if forecast.solved or isinstance(forecast.function, Simulator):
        return False
    try:
        program = Program.of(
            lambda x, own: own._at(x, None),
            np.zeros(campaign.prior._size),
            campaign.as_called(forecast),
        )
    # Beside a black box it may be any function, and fail under JAX in a way of its own.
    except Exception:
        return False
    return program.footprint.work <= CHEAP_WORK


def block_of(outputs: Host, case: Case) -> Block:
    if (size := outputs.shape[1]) > MAX_COLUMNS:
        raise ValueError(f"At most {MAX_COLUMNS:,} outputs can be measured; got {size:,}.")
    sound = outputs[np.isfinite(outputs).all(axis=1)]
    if len(sound) < FEWEST_RUNS:
        raise ValueError(
            f"Only {len(sound)} runs gave all these outputs, and an emulator needs {FEWEST_RUNS}. "
            "Make more runs, or leave out the outputs that fail."
        )
    with naming_members(sound):
        return Block(outputs, prepared(in_double(case.likelihood), sound))


class Question(NamedTuple):
    forward: Any
    cases: Sequence[Case]
    # A forecast, or indices of x, or neither.
    forecast: Forecast | None = None
    indices: Sequence[int] | None = None
    # Whether the forecast is read at its resolution, as for a gain.
    reads_forecast: bool = True

    @staticmethod
    def about(problem: Problem, cases: Sequence[Case], target: Any) -> "Question":
        """For a gain."""
        if (forecast := as_forecast(problem.prior, target)) is not None:
            return Question(problem.forward, cases, forecast)
        is_all = isolate(problem.prior, target)[1] is None
        return Question(problem.forward, cases, None, None if is_all else target)

    @property
    def sides(self) -> int:
        """On how many sides the gap opens a gain's interval."""
        return 1 if self.forecast is None and self.indices is None else 2

    def calls(self, prior: Prior) -> list[tuple[Any, Any]]:
        """The models that must run at each point, with their designs."""
        earlier = [(one.forward, one.design) for one in observations(prior)]
        return [*((self.forward, case.design) for case in self.cases), *earlier]

    def blocks(self, campaign: Campaign) -> list[Block]:
        """Of the cases, of a posterior's earlier data, and of a forecast that is not free."""
        earlier = [Case(one.design, one.noise) for one in observations(campaign.prior)]
        pairs = zip(self.calls(campaign.prior), [*self.cases, *earlier], strict=True)
        blocks = [block_of(campaign.outputs(*call), case) for call, case in pairs]
        if self.forecast is None or is_free(self.forecast, campaign):
            return blocks
        values = campaign.forecasts(self.forward, self.forecast)
        check_varies(self.forecast, values, campaign.eps)
        resolution = np.ravel(np.asarray(self.forecast.resolution, float))
        std = resolution if self.reads_forecast else FINE * np.nanstd(values, axis=0)
        return [*blocks, Block(values, GaussianNoise(std=std)._spelled_out(values.shape[1]), True)]


class Fold(NamedTuple):
    """The emulated problem that has not seen the runs at `rows`."""

    model: Model
    case: Case
    target: list[int] | None
    # The same for every design, so that their errors partly cancel from a difference.
    seed: list[int]
    rows: Host
    # Of those runs, under the model's prior.
    latents: Float[np.ndarray, "rows dim"]
    log_earlier: Float[np.ndarray, " rows"]
    forecasts: Float[np.ndarray, "rows forecasts"]
    # Of the emulated data from the true ones, over all folds.
    divergence: float

    def budget(self, looser: float = 1.0) -> int:
        """The most runs of the emulator, for a goal that is so many times the tolerance."""
        runs = max(_MOST_EMULATED / max(looser, 1), _FEWEST_EMULATED)
        return int(runs) * self.model.cost(1)

    def for_a_datum(self, budget: int) -> float:
        """Each run of each fold will have two data scored, which may take four times the budget."""
        return 2 * budget / (REPLICATES * len(self.rows))

    def truths(self, outputs: Host, y: Host) -> Truths:
        """Those runs with the emulator's `outputs`, and data to be scored. Nothing is read yet."""
        zeros, values = np.zeros(len(y)), self.forecasts
        return Truths(self.latents, zeros, outputs, values, y, values, self.log_earlier)


@dataclasses.dataclass(frozen=True)
class Emulation:
    """A question's emulators, on the first runs of a campaign. Use it with float64 enabled."""

    question: Question
    campaign: Campaign
    points: Host
    cases: list[Checked]
    earlier: list[Checked]
    forecast: Checked | None

    @staticmethod
    def of(question: Question, campaign: Campaign, count: int | None = None) -> "Emulation":
        blocks = [one._replace(outputs=one.outputs[:count]) for one in question.blocks(campaign)]
        # Few runs may leave a fold empty.
        points, (_, folds) = campaign.points[:count], np.unique_inverse(campaign.folds[:count])
        checked, cases = emulate(points, folds, blocks, campaign.seed), len(question.cases)
        seen = cases + len(observations(campaign.prior))
        forecast = checked[seen] if len(checked) > seen else None
        return Emulation(question, campaign, points, checked[:cases], checked[cases:seen], forecast)

    @property
    def folds(self) -> Host:
        return self.cases[0].folds

    @property
    def failed(self) -> float:
        """The share of the prior where runs fail."""
        return float(self.weights() @ ~self.cases[0].is_sound)

    @property
    def has_fitted_prior(self) -> bool:
        return bool(self.campaign.finished and self.campaign.finished._made_the_prior)

    @property
    def size(self) -> float:
        return effective_size(self.weights())

    def _latents(self, prior: Prior) -> Host:
        drawn = self.campaign.drawn
        return prior._latents_of(self.points, None if drawn is None else drawn[: len(self.points)])

    def log_earlier(self, outputs: str) -> Host:
        """The log likelihood of earlier data at the runs, by `true` or `predicted` outputs."""
        logs = np.zeros(len(self.points))
        for seen, own in zip(observations(self.campaign.prior), self.earlier, strict=True):
            logs += own.likelihood._log_prob(seen.y[None], getattr(own, outputs))
        return logs

    def weights(self, outputs: str = "true") -> Host:
        logs, drawn = self.log_earlier(outputs), self.campaign.drawn
        if (proposal := proposal_of(self.campaign.prior)) is not None and drawn is not None:
            logs = log_weights(proposal, drawn[: len(logs)], logs)
        return softmax(logs)

    @property
    def prior_gap(self) -> float:
        """The divergence of the posterior with emulated weights from the true one."""
        true, predicted = self.weights(), np.maximum(self.weights("predicted"), 1e-300)
        return float(true @ np.log(np.maximum(true, 1e-300) / predicted))

    def gaps(self) -> list[float]:
        """For each case: the divergence of all that is read."""
        weights, is_read = self.weights(), self.forecast and self.question.reads_forecast
        rest = self.prior_gap + (self.forecast.gap(weights) if self.forecast and is_read else 0)
        return [case.gap(weights) + rest for case in self.cases]

    def each_fold(self, k: int) -> Iterator[Fold]:
        """For one of the cases."""
        prior, target = isolate(in_double(self.campaign.prior), self.question.indices)
        latents, logs = np.nan_to_num(self._latents(prior)), self.log_earlier("predicted")
        gap = self.gaps()[k]
        for fold in range(self.folds.max() + 1):
            rows, forecast = np.flatnonzero(self.folds == fold), self._forecast_in(fold)
            if self.earlier:
                assert isinstance(prior, Posterior)
                seen = [
                    one._replace(forward=own.prediction(fold), design=None)
                    for one, own in zip(prior._observations, self.earlier, strict=True)
                ]
                prior = dataclasses.replace(prior, _observations=tuple(seen))
            forward = self.cases[k].prediction(fold, self.forecast)
            model = Model(forward, prior, None, self.campaign.devices, forecast=forecast)
            values = np.zeros((len(rows), 0))
            if self.forecast is not None:
                values = self.forecast.predicted[rows]
            elif forecast is not None:
                values = values_at(forecast, None, self.points[rows].astype(float), None)
            case, seed = Case(None, self.cases[k].widened[fold]), [self.campaign.seed, 1, fold]
            yield Fold(model, case, target, seed, rows, latents[rows], logs[rows], values, gap)

    def _forecast_in(self, fold: int) -> Forecast | None:
        if (forecast := self.question.forecast) is None or self.forecast is None:
            return in_double(self.campaign.as_called(forecast))
        noise, count = self.forecast.widened[fold], len(self.forecast.columns)
        assert isinstance(noise, GaussianNoise)
        resolution = np.sqrt(noise._variances(self.forecast.true)[0])
        return Forecast(Last(count), resolution=resolution, names=forecast.names, solved=True)
