"""Adding true runs in rounds, until the answer meets its tolerance or the budget ends."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from ..._base.arrays import Host
from ..._bounds.interval import Bounds, Tolerance
from ..._bounds.way import AIM
from ..._emulator.emulator import FEWEST_RUNS, MOST_RUNS
from ..._problem.priors.posterior import observations
from ..._results.display import nats
from ..._runtime.campaign import Campaign, HeldOut
from ..._runtime.progress import progress
from ..estimator import would_do
from . import gain, spread
from .own_gain import OwnGain
from .own_spread import OwnSpreads
from .question import Emulation, Question

Answer = TypeVar("Answer")

# The first round has this many runs, or two for each parameter in each half that tunes a kernel.
_FIRST_RUNS, _RUNS_FOR_EACH_PARAMETER = 128, 4
# A round multiplies the runs by the first at least, to be worth its fit, and by the second at most,
# so that a poor forecast is put right in time.
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 3.0
# A gap that falls more slowly than this power of the runs is taken not to fall.
_STALLED = 0.15
# An answer is tried once the runs foretell at most this share of the tolerance. The rest is for
# sampling errors, which only the answer shows.
_PROMISING = 0.55

_NOT_THE_RUNS = (
    "More runs would not help: the emulator is good, and it is the posteriors that are hard to "
    "sample. Loosen rtol."
)


class Progress(NamedTuple):
    """Of the case that is farthest from its tolerance."""

    runs: int
    gap: float
    # The half-width, and the part of it that the gap makes, over the tolerance.
    excess: float
    of_the_gap: float
    # The same for the reference emulator's own answer, which no further run narrows.
    own: float = 0.0
    # Whether that alone is over the tolerance, although it had all its budget.
    is_stuck: bool = False

    def with_references(
        self, references: Iterable[OwnGain | OwnSpreads], excesses: list[float]
    ) -> "Progress":
        pairs = zip(references, excesses, strict=True)
        is_stuck = any(own > 1 and one.is_spent for one, own in pairs)
        return self._replace(own=max(excesses), is_stuck=is_stuck)

    def rate(self, before: "Progress | None") -> float:
        """The power of the runs by which the gap has fallen. Until that shows, it is hopeful."""
        if before is None or self.of_the_gap < (1 - AIM):
            return 1.0
        return math.log(max(before.gap, 1e-300) / self.gap) / math.log(self.runs / before.runs)

    def runs_that_would_do(self, before: "Progress | None") -> float:
        """The gap goes on as it has, and the sampling error as the root of gap over runs."""
        if (rate := min(self.rate(before), 1.5)) < _STALLED:
            return math.inf
        growths = np.geomspace(1, 1e6, 400)
        rest = max(self.excess - self.of_the_gap - self.own, 0)
        excesses = self.of_the_gap * growths**-rate + rest * growths ** -min((1 + rate) / 2, 1)
        enough = growths[excesses <= AIM * _PROMISING]
        return self.runs * max(enough[0], _LEAST_GROWTH) if len(enough) else math.inf


class AbstractGoal(abc.ABC, Generic[Answer]):
    """What the rounds are for."""

    @abc.abstractmethod
    def foretold(self, emulation: Emulation) -> Progress:
        """The best that the gaps allow, which takes no run of the emulator."""

    @abc.abstractmethod
    def answer(self, emulation: Emulation) -> tuple[Answer, Progress]: ...


@dataclasses.dataclass
class Gain(AbstractGoal[list[Bounds]]):
    tolerance: Tolerance
    # The least that is known to lie above each gain.
    ceilings: Host | None = None
    references: dict[int, OwnGain] = dataclasses.field(default_factory=dict)

    def _ceilings(self, emulation: Emulation) -> Any:
        bounds = [
            gain.gaussian_bound(one.true, one.likelihood, emulation.weights())
            for one in emulation.cases
        ]
        return bounds if self.ceilings is None else np.minimum(bounds, self.ceilings)

    def _progress(self, emulation: Emulation, gains: Any, half_widths: Any = None) -> Progress:
        gaps, question = np.array(emulation.gaps()), emulation.question
        goals = np.array([self.tolerance.at(one) + 1e-300 for one in gains])
        open_by = gaps * question.sides / 2
        if half_widths is None:
            half_widths = open_by + [gain.least_half_width(emulation.size, one) for one in gains]
        k = int(np.argmax(excesses := half_widths / goals))
        return Progress(
            len(emulation.points), gaps[k], excesses[k], min(open_by[k] / goals[k], excesses[k])
        )

    def foretold(self, emulation: Emulation) -> Progress:
        best = self._progress(emulation, ceilings := self._ceilings(emulation))
        if emulation.question.sides == 1:
            # Below its ceiling the mixture over the runs may do, whatever the emulator is worth.
            is_low = max(ceilings) < math.log(emulation.size) - 2
            return best._replace(excess=0.0) if is_low else best
        if self.ceilings is None and best.excess <= _PROMISING and not emulation.campaign.finished:
            # A target's gain may be far less than the whole, and its tolerance with it.
            self.ceilings = gain.rough_gains(emulation)
            return self.foretold(emulation)
        return best

    def answer(self, emulation: Emulation) -> tuple[list[Bounds], Progress]:
        question, found = emulation.question, []
        for k in range(len(emulation.cases)):
            bounds, self.references[k] = gain.gain_by_emulator(
                emulation, k, self.tolerance, self.references.get(k)
            )
            if not bounds.meets(self.tolerance) and bounds.lower < math.log(emulation.size):
                plain = gain.gain_on_the_runs(emulation, k, self.tolerance)
                if question.sides == 2:
                    plain = dataclasses.replace(plain, low=0 * plain.low, value=plain.upper / 2)
                bounds = gain.overlap(bounds, plain)
            found.append(gain.with_failures(bounds, emulation.failed))
        self.ceilings = np.array([one.upper for one in found])
        half_widths = np.array([one.half_width for one in found])
        now = self._progress(emulation, [one.eig for one in found], half_widths)
        owns = (one.bounds for one in self.references.values())
        excesses = [one.half_width / (self.tolerance.at(one.eig) + 1e-300) for one in owns]
        return found, now.with_references(self.references.values(), excesses)


@dataclasses.dataclass
class Variance(AbstractGoal[list[spread.Variances]]):
    rtol: float
    references: dict[int, OwnSpreads] = dataclasses.field(default_factory=dict)

    def foretold(self, emulation: Emulation) -> Progress:
        """A gap d opens the std by d / 2 to either side, and its misses by about as much again."""
        weights, gap = emulation.weights(), max(emulation.gaps())
        felt = max(float(weights @ np.minimum(one.divergences, 1)) for one in emulation.cases)
        excess = max(felt, 0) / self.rtol
        return Progress(len(emulation.points), gap, excess, excess)

    def answer(self, emulation: Emulation) -> tuple[list[spread.Variances], Progress]:
        found = []
        for k, checked in enumerate(emulation.cases):
            variances, forecasts, self.references[k] = spread.spreads_by_emulator(
                emulation, k, self.rtol, self.references.get(k)
            )
            spreads = variances.spreads
            if spreads.half_width > self.rtol:
                spreads = spread.overlap(
                    spreads, spread.spreads_on_the_runs(emulation, k, forecasts)
                )
            runs = forecasts, checked.is_sound, emulation.weights()
            found.append(
                variances._replace(spreads=spread.with_failures(spreads, emulation.failed, *runs))
            )
        best, excess = (
            self.foretold(emulation),
            max(one.spreads.half_width for one in found) / self.rtol,
        )
        # An interval that reaches down to zero does not show how far it is from closing.
        excess = max(excess, best.excess) if excess > 1 else excess
        best = best._replace(excess=excess, of_the_gap=min(best.of_the_gap, excess))
        owns = [one.spreads.half_width / self.rtol for one in self.references.values()]
        return found, best.with_references(self.references.values(), owns)


@dataclasses.dataclass
class Fit(AbstractGoal[float]):
    """Only an emulator, whose gap is at most this many nats."""

    gap: float

    def foretold(self, emulation: Emulation) -> Progress:
        gap = max(emulation.gaps())
        excess = _PROMISING * gap / self.gap
        return Progress(len(emulation.points), gap, excess, excess)

    def answer(self, emulation: Emulation) -> tuple[float, Progress]:
        return (now := self.foretold(emulation)).gap, now


@dataclasses.dataclass(frozen=True)
class Concluded(Generic[Answer]):
    # Whether the answer meets its tolerance, or the usual ways could not even where runs are free.
    is_final: bool
    # Its half-width over the tolerance, where the emulator's own answer was stuck; else infinite.
    excess: float
    # The answer and the advice. One that cannot be final is worked out only if it is wanted.
    worked_out: Callable[[], tuple[Answer, str]]

    @functools.cached_property
    def _both(self) -> tuple[Answer, str]:
        with jax.enable_x64(True):
            return self.worked_out()

    @property
    def answer(self) -> Answer:
        return self._both[0]

    @property
    def advice(self) -> str:
        """What to tell the user if the answer does not meet its tolerance."""
        return self._both[1]


def most_runs(question: Question, campaign: Campaign, budget: float) -> int:
    return min(campaign.affordable(question.calls(campaign.prior), budget), MOST_RUNS)


def too_few(runs: int) -> ValueError:
    return ValueError(
        f"{runs} runs are too few for an emulator, which needs {FEWEST_RUNS}; hundreds are better. "
        "Make more, or raise max_evaluations."
    )


def first_round(campaign: Campaign) -> int:
    return max(_FIRST_RUNS, 32 * math.ceil(_RUNS_FOR_EACH_PARAMETER * campaign.prior._size / 32))


def next_round(now: Progress, before: Progress | None, most: int) -> int:
    """In whole batches. A last round that would be trifling is joined to this one."""
    runs = np.clip(
        now.runs_that_would_do(before), _LEAST_GROWTH * now.runs, _MOST_GROWTH * now.runs
    )
    return most if _LEAST_GROWTH * runs > most else 32 * math.ceil(runs / 32)


def in_rounds(
    question: Question, campaign: Campaign, goal: AbstractGoal[Answer], budget: int
) -> Concluded[Answer]:
    if (most := most_runs(question, campaign, budget)) < FEWEST_RUNS:
        raise too_few(most)
    before, is_met, count = None, False, max(min(first_round(campaign), most), campaign.count)
    with jax.enable_x64(True), progress("Fitting an emulator", most) as advance:
        while True:
            campaign.grow(count)
            emulation = Emulation.of(question, campaign)
            advance(count - (before.runs if before else 0))
            most = most_runs(question, campaign, budget)
            now, is_last = goal.foretold(emulation), count >= most
            answered = functools.cache(functools.partial(_answered, goal, emulation))
            is_promising, is_stuck = now.excess <= _PROMISING, False
            if is_promising or (is_last and now.excess <= 1):
                _, now = answered()
                is_met, is_stuck = now.excess <= 1, is_promising and now.is_stuck
            if is_met or is_stuck or is_last:
                break
            before, count = now, next_round(now, before, most)

    def worked_out() -> tuple[Answer, str]:
        answer, now = answered()
        if now.excess <= 1:
            return answer, ""
        return answer, _NOT_THE_RUNS if is_stuck else _advice(emulation, goal, now, before)

    # Far from its runs an emulator may meet earlier data where the model does not.
    is_final = is_met or (is_stuck and not observations(campaign.prior))
    return Concluded(is_final, now.excess if is_stuck else math.inf, worked_out)


def _answered(goal: AbstractGoal[Answer], emulation: Emulation) -> tuple[Answer, Progress]:
    emulation.campaign.held_out = [
        HeldOut(one.true[one.is_sound], one.predicted[one.is_sound], one.misses[one.is_sound], gap)
        for one, gap in zip(emulation.cases, emulation.gaps(), strict=True)
    ]
    return goal.answer(emulation)


def _a_round_earlier(emulation: Emulation, goal: AbstractGoal) -> Progress | None:
    """For runs that came all at once, if their first part is enough to fit and to hold out."""
    sound = np.flatnonzero(emulation.cases[0].is_sound)
    first = sound[: max(int(len(sound) / _MOST_GROWTH), FEWEST_RUNS)]
    if 2 * len(first) > len(sound) or 2 * np.bincount(emulation.folds[first]).max() > len(first):
        return None
    return goal.foretold(Emulation.of(emulation.question, emulation.campaign, first[-1] + 1))


def _advice(
    emulation: Emulation, goal: AbstractGoal, now: Progress, before: Progress | None
) -> str:
    campaign, before = emulation.campaign, before or _a_round_earlier(emulation, goal)
    cost = f"The emulator's misses at held-out runs cost {nats(now.gap)}."
    if now.of_the_gap < (1 - AIM) * now.excess:
        cost += f" Most of the width is for what {now.runs:,} runs may not have met."
    if emulation.failed:
        return f"{cost} {emulation.failed:.1%} of the runs failed: mend those, or narrow the prior."
    if (runs := now.runs_that_would_do(before)) == math.inf:
        inputs = " Check that each row of inputs is beside its own outputs." * bool(
            campaign.finished
        )
        return (
            f"{cost} That has hardly fallen as runs were added, as when a model jumps, is chaotic "
            f"or has many parameters.{inputs}"
        )
    if runs > MOST_RUNS:
        return f"{cost} It would need over the {MOST_RUNS:,} runs that it can take. Loosen rtol."
    remedy = "Make more runs" if campaign.finished else "Raise max_evaluations"
    return f"{cost} {would_do(runs * campaign.evaluations / now.runs)} {remedy}, or loosen rtol."
