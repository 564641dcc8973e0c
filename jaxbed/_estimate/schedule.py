"""Which way takes the next step. Pure: it sees bounds and plans, and never a model or a clock."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from .._bounds.interval import Bounds, Tolerance
from .._bounds.way import AIM, WORTHWHILE, AbstractWay, Budget, Plan, best_plan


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

    def after(self, choice: "Choice") -> "Knowledge":
        """Takes the step."""
        way = self.ways[choice.way].refine(choice.plan.step)
        return Knowledge((*self.ways[: choice.way], way, *self.ways[choice.way + 1 :]))


class Choice(NamedTuple):
    way: int
    plan: Plan


def next_step(knowledge: Knowledge, tolerance: Tolerance, budget: Budget) -> Choice | None:
    """The way that foretells the least work to meet the tolerance, or None to stop.

    If none can meet it within the budget, the way that comes closest goes on while that helps.
    Until there are bounds, the ways go in their order.
    """
    bounds = knowledge.bounds
    if bounds is None:
        plans = (way.plan(tolerance.atol, 0.0, budget) for way in knowledge.ways)
        return next((Choice(k, plan) for k, plan in enumerate(plans) if plan), None)
    if bounds.meets(tolerance):
        return None
    if bounds.rounding > (goal := tolerance.at(bounds.eig)):
        return None
    offers: Sequence[Plan | None] = [way.plan(goal, bounds.lower, budget) for way in knowledge.ways]
    plan = best_plan(filter(None, offers), AIM * goal)
    if plan is None or plan.half_width > max(WORTHWHILE * bounds.half_width, goal):
        return None
    return Choice(next(k for k, offer in enumerate(offers) if offer is plan), plan)


def runs_that_would_do(knowledge: Knowledge, tolerance: Tolerance, nodes_run: int) -> float | None:
    """The further runs that an unlimited budget would take. None if even that would not do."""
    assert knowledge.bounds is not None
    choice = next_step(knowledge, tolerance, Budget(math.inf, math.inf, nodes_run))
    if choice is None or choice.plan.half_width > tolerance.at(knowledge.bounds.eig):
        return None
    return choice.plan.runs


def refined(way: AbstractWay, tolerance: Tolerance) -> Bounds:
    """Follows one way that runs no model to its end."""
    knowledge = Knowledge((way,))
    while choice := next_step(knowledge, tolerance, Budget(0, 0, 0)):
        knowledge = knowledge.after(choice)
    assert knowledge.bounds is not None
    return knowledge.bounds
