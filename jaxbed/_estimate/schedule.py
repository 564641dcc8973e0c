"""Which way takes the next step. Pure: it sees bounds and plans, and never a model or a clock."""

import bisect
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._bounds.interval import Bounds, Interval, Tolerance, narrowest
from .._bounds.way import AIM, WORTHWHILE, AbstractWay, Budget, Plan, best_plan

# A plan that can only guess its errors is tried if that takes no more than this share of the next
# step's work, of the best plan's runs, and of all that its own plan and the budget allow.
_TRIAL_SHARE = 0.1
# Sizes go in doublings, so a forecast of work holds to this factor at best.
_FORESIGHT = 2.0
# The budgets that a warning may name: in steps of a fifth, up to this many times the runs so far.
_LARGER_BUDGETS = 2 ** np.arange(0.25, 14, 0.25)


class Choice(NamedTuple):
    way: int
    plan: Plan


def _contradict(first: Interval, second: Interval) -> bool:
    return bool(np.any((first.lower > second.upper) | (second.lower > first.upper)))


def _is_trifling(trial: Plan, best: Plan | None, budget: Budget) -> bool:
    if trial.step_work >= _TRIAL_SHARE * min(trial.work, best.step_work if best else np.inf):
        return False
    runs = trial.runs * trial.step_work / trial.work
    return best is None or runs < _TRIAL_SHARE * (budget.nodes_run * budget.node_runs + best.runs)


def _thriftiest(plans: list[Plan], goal: float) -> Plan | None:
    """Among those whose work cannot be told from the least, the one with the fewest runs."""
    if (best := best_plan(plans, goal)) is None:
        return None
    enough, most_work = max(goal, best.half_width), _FORESIGHT * best.work
    rivals = (plan for plan in plans if plan.half_width <= enough and plan.work <= most_work)
    return min(rivals, key=lambda plan: plan.runs)


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """The state of every way for one design."""

    ways: tuple[AbstractWay, ...]

    @property
    def _trusted(self) -> list[AbstractWay]:
        """A way that contradicts an earlier one has too few data to have met what that one saw."""
        trusted: list[AbstractWay] = []
        for way in self.ways:
            known = (own.bounds for own in trusted if own.bounds is not None)
            if way.bounds is None or not any(_contradict(way.bounds, own) for own in known):
                trusted.append(way)
        return trusted

    @property
    def bounds(self) -> Any:
        """The narrowest that any way holds.

        A way's new bounds replace its old ones even if they are wider: keeping the narrowest of a
        run of noisy intervals would lose coverage.
        """
        return narrowest([way.bounds for way in self._trusted if way.bounds is not None])

    @property
    def way(self) -> AbstractWay:
        """That of the `bounds`."""
        bounds = self.bounds
        return next(way for way in self.ways if way.bounds is bounds)

    def is_settled(self, tolerance: Tolerance) -> bool:
        return self.bounds is not None and self.bounds.meets(tolerance)

    def after(self, choice: Choice) -> "Knowledge":
        """Takes the step."""
        way = self.ways[choice.way].refine(choice.plan.step)
        return Knowledge((*self.ways[: choice.way], way, *self.ways[choice.way + 1 :]))

    def next_step(self, tolerance: Tolerance, budget: Budget) -> Choice | None:
        """The way that foretells the least work to meet the tolerance, or None to stop.

        If none can meet it within the budget, the way that comes closest goes on while that helps.
        Until there are bounds, the ways go in their order.
        """
        if (bounds := self.bounds) is None:
            plans = (way.plan(tolerance.atol, 0.0, budget) for way in self.ways)
            return next((Choice(k, plan) for k, plan in enumerate(plans) if plan), None)
        if bounds.meets(tolerance) or bounds.rounding > (goal := goal_of(bounds, tolerance)):
            return None
        least_gain, trusted = bounds.lower if isinstance(bounds, Bounds) else 0.0, self._trusted
        offers = {
            k: plan
            for k, way in enumerate(self.ways)
            if way.bounds is None or any(way is own for own in trusted)
            if (plan := way.plan(goal, least_gain, budget))
        }
        best = _thriftiest(list(offers.values()), AIM * goal)
        at_hand = min(bounds.half_width, budget.to_beat * (goal + 1e-300))
        if best is not None and best.half_width > max(WORTHWHILE * at_hand, goal):
            best = None
        for k, plan in offers.items():
            if plan.is_guess and _is_trifling(plan, best, budget):
                return Choice(k, plan)
        return best and Choice(next(k for k, plan in offers.items() if plan is best), best)

    def runs_that_would_do(
        self, tolerance: Tolerance, spent: int, nodes: int, cost: int
    ) -> float | None:
        """The least further runs with which some way foretells that it would meet the tolerance.

        `nodes` have been run, and each takes `cost` runs. None if no budget would do.
        """
        bounds = self.bounds
        goal, least_gain = (
            goal_of(bounds, tolerance),
            bounds.lower if isinstance(bounds, Bounds) else 0,
        )

        def would_do(runs: float) -> bool:
            budget = Budget(runs, nodes + runs // cost, nodes, cost)
            plans = (way.plan(goal, least_gain, budget) for way in self._trusted)
            return any(plan and plan.half_width <= goal for plan in plans)

        budgets = spent * (_LARGER_BUDGETS - 1)
        place = bisect.bisect_left(budgets, True, key=would_do)
        return float(budgets[place]) if place < len(budgets) else None


def goal_of(bounds: Interval, tolerance: Tolerance) -> float:
    """A gain that may still be zero is planned for as if it were in the middle of its interval."""
    if isinstance(bounds, Bounds) and not bounds.lower:
        return tolerance.at(max(bounds.eig, bounds.half_width))
    return bounds.goal(tolerance)


def refined(way: AbstractWay, tolerance: Tolerance) -> Any:
    """Follows a way that runs no model to its end, and gives its bounds."""
    known = Knowledge((way,))
    while choice := known.next_step(tolerance, Budget(0, 0, 0)):
        known = known.after(choice)
    return known.bounds
