"""The one shape that every way to bound an answer has, and that the schedule sees.

A way is an immutable state. `bounds` is what it knows so far, `plan` says what its next step
would cost and where its steps would lead, and `refine` takes that step and returns the next
state. The arithmetic of a step is jitted, and the model runs between its stages.
"""

import abc
import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from .interval import Interval

# Work is in pairs of a datum and a mixture component. Any run is charged this much beside its own
# work: for its node and its bookkeeping, and so that a few more pairs are preferred to more runs.
RUN_OVERHEAD = 5000.0
# Plans aim this far inside the tolerance, since a step that just misses needs another.
AIM = 0.9
# A half-width that is narrower by less than this factor is not worth a step.
WORTHWHILE = 0.9


class Budget(NamedTuple):
    """What one design may still spend."""

    runs: float
    # The most common nodes that it can have in all, and those that have been run already.
    nodes: float
    nodes_run: int
    # The runs that a node takes, with those for any earlier data.
    node_runs: int = 1
    # The most runs for one datum of importance sampling, once its first effort has not done.
    for_a_datum: float = math.inf
    # The half-width, over the tolerance, of an answer that is at hand: no run is spent on a wider.
    to_beat: float = math.inf


class Plan(NamedTuple):
    """A next `step`, and a forecast for it together with the steps that would follow it."""

    step: Any
    work: float
    runs: float
    half_width: float
    # That of the next step alone.
    step_work: float = 0.0
    # Whether the forecast is of something untried, so that the step may show it to be far off.
    is_guess: bool = False


@dataclasses.dataclass(frozen=True)
class AbstractWay(abc.ABC):
    bounds: Interval | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        """Towards a half-width of `goal`, for data that are known to teach `least_gain` nats.

        A pure function. None if no step is left within the budget.
        """

    @abc.abstractmethod
    def refine(self, step: Any) -> "AbstractWay":
        """The state after a step that `plan` offered."""

    @property
    def obstacle(self) -> str | None:
        """For the user: what other than the budget holds this way back."""
        return None


def opening(step: Any) -> Plan:
    """A first step that comes before all forecasts, since they rest on what it finds."""
    return Plan(step, work=0.0, runs=0.0, half_width=0.0)


def best_plan(plans: Iterable[Plan], goal: float) -> Plan | None:
    """The cheapest that reaches `goal`; failing that, the cheapest of those that come closest."""
    plans = list(plans)
    closest = min((plan.half_width for plan in plans), default=math.inf)
    enough = goal if closest <= goal else closest / WORTHWHILE
    return min((p for p in plans if p.half_width <= enough), key=lambda p: p.work, default=None)
