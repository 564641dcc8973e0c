"""Which way takes the next step. Pure: it sees bounds and plans, and never a model or a clock."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeAlias

from .._bounds.interval import Bounds, Tolerance
from .._bounds.way import AIM, WORTHWHILE, AbstractWay, Budget, Plan, best_plan

# The forecasts alone are few and cheap to score, so they get this share of a difference's
# tolerance.
_FIRST_SHARE = 0.25
# A term's closed form is kept if it is this much finer than the tolerance.
_EXACT = 0.01


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """The state of every way for one design."""

    ways: tuple[AbstractWay, ...]

    @property
    def bounds(self) -> Bounds | None:
        """The narrowest that any way holds.

        A way's new bounds replace its old ones even if they are wider: keeping the narrowest of a
        run of noisy intervals would lose coverage.
        """
        known = [way.bounds for way in self.ways if way.bounds is not None]
        return min(known, key=lambda bounds: bounds.half_width, default=None)

    def is_settled(self, tolerance: Tolerance) -> bool:
        return self.bounds is not None and self.bounds.meets(tolerance)

    @property
    def obstacles(self) -> list[str]:
        return [way.obstacle for way in self.ways if way.bounds is self.bounds and way.obstacle]

    def after(self, choice: "Choice") -> "Knowledge":
        """Takes the step."""
        way = self.ways[choice.way].refine(choice.plan.step)
        return Knowledge((*self.ways[: choice.way], way, *self.ways[choice.way + 1 :]))

    def next_step(self, tolerance: Tolerance, budget: Budget) -> "Choice | None":
        """The way that foretells the least work to meet the tolerance, or None to stop.

        If none can meet it within the budget, the way that comes closest goes on while that helps.
        Until there are bounds, the ways go in their order.
        """
        if (bounds := self.bounds) is None:
            plans = (way.plan(tolerance.atol, 0.0, budget) for way in self.ways)
            return next((Choice(k, plan) for k, plan in enumerate(plans) if plan), None)
        if bounds.meets(tolerance) or bounds.rounding > (goal := tolerance.at(bounds.eig)):
            return None
        offers = [way.plan(goal, bounds.lower, budget) for way in self.ways]
        plan = best_plan(filter(None, offers), AIM * goal)
        if plan is None or plan.half_width > max(WORTHWHILE * bounds.half_width, goal):
            return None
        return Choice(next(k for k, offer in enumerate(offers) if offer is plan), plan)


class Choice(NamedTuple):
    way: int
    plan: Plan
    # For a `Difference`: whether the step is for its second term.
    is_second: bool = False


@dataclasses.dataclass(frozen=True)
class Difference:
    """The gain about forecasts: what reading them teaches, less what it would after the data."""

    forecasts: Knowledge
    after_the_data: Knowledge
    # Of the noise with which they are read.
    entropy: float

    @staticmethod
    def for_a_term(tolerance: Tolerance) -> Tolerance:
        """What a closed form must meet. Its term may be far larger than the difference."""
        return Tolerance(_EXACT * tolerance.rtol, tolerance.atol / 2)

    @functools.cached_property
    def bounds(self) -> Bounds | None:
        first, second = self.forecasts.bounds, self.after_the_data.bounds
        if first is None or second is None:
            return None
        value = first.eig - second.eig
        return Bounds(
            second.method,
            first.low - second.high,
            first.high - second.low,
            value,
            second.offset - self.entropy - value,
            below=first.below + second.above,
            above=first.above + second.below,
            least_margin=math.hypot(first.least_margin, second.least_margin),
            rounding=first.rounding + second.rounding,
        )

    def is_settled(self, tolerance: Tolerance) -> bool:
        return self.bounds is not None and self.bounds.meets(tolerance)

    @property
    def obstacles(self) -> list[str]:
        return self.after_the_data.obstacles

    def after(self, choice: Choice) -> "Difference":
        if choice.is_second:
            return dataclasses.replace(self, after_the_data=self.after_the_data.after(choice))
        return dataclasses.replace(self, forecasts=self.forecasts.after(choice))

    def next_step(self, tolerance: Tolerance, budget: Budget) -> Choice | None:
        """The dear second term goes first, since it shows how large the difference is."""
        first, second = self.forecasts.bounds, self.after_the_data.bounds
        if self.bounds is None or first is None or second is None:
            return self._step(first is not None, tolerance.atol, budget)
        if self.bounds.meets(tolerance):
            return None
        goal = tolerance.at(self.bounds.eig)
        own = min(first.half_width, _FIRST_SHARE * goal)
        return (
            self._step(True, goal - own, budget)
            # A second term that is stuck leaves no point in a far finer first one.
            or self._step(False, max(goal - second.half_width, second.half_width / 4), budget)
            # An interval that was cut off at zero is wider than it looks.
            or self._step(True, second.half_width * AIM * goal / self.bounds.half_width, budget)
        )

    def _step(self, is_second: bool, goal: float, budget: Budget) -> Choice | None:
        term = self.after_the_data if is_second else self.forecasts
        choice = term.next_step(Tolerance(0.0, goal), budget)
        return choice and choice._replace(is_second=is_second)


Known: TypeAlias = Knowledge | Difference


def runs_that_would_do(known: Known, tolerance: Tolerance, nodes_run: int) -> float | None:
    """The further runs that an unlimited budget would take. None if even that would not do."""
    assert known.bounds is not None
    choice = known.next_step(tolerance, Budget(math.inf, math.inf, nodes_run))
    if choice is None or choice.plan.half_width > tolerance.at(known.bounds.eig):
        return None
    return choice.plan.runs


def refined(way: AbstractWay | Difference, tolerance: Tolerance) -> Bounds:
    """Follows ways that run no model to their end."""
    known: Known = way if isinstance(way, Difference) else Knowledge((way,))
    while choice := known.next_step(tolerance, Budget(0, 0, 0)):
        known = known.after(choice)
    assert known.bounds is not None
    return known.bounds
