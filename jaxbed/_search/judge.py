"""What a search's finalists are worth, by the drivers and with intervals."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Host, fresh_key
from .._bounds.interval import Tolerance
from .._estimate.driver import score
from .._estimate.uncertainty import uncertainties
from .._problem.problem import Problem
from .._results.types import Comparison, Estimate, Uncertainty
from .._runtime.campaign import Campaign
from .._runtime.simulator import Simulator
from .criteria import Criteria
from .emulated import Emulated

# Only a clear lead matters between finalists, so they get the first times the tolerance. A figure
# that is only context gets the second.
_FOR_A_LEAD, _FOR_CONTEXT = 2, 5


@dataclasses.dataclass
class Judge:
    problem: Problem
    target: Any
    criteria: Criteria
    # What was searched in the problem's place, and the true runs that came before the search.
    emulated: Emulated | None
    campaign: Campaign | None
    tolerance: Tolerance
    rng: np.random.Generator
    devices: Mesh | None
    # Of the true model, for comparisons, and without those of the campaign.
    runs: int = 0

    @property
    def is_compiled(self) -> bool:
        return not isinstance(self.problem.forward, Simulator)

    def is_behind(self, designs: list[Any], budget: int) -> Host:
        """Which of these are clearly worse than the best. No campaign grows for that."""
        problem, target, campaign = self.problem, self.target, self.campaign
        if campaign:
            budget = campaign.evaluations
        elif self.emulated:
            problem, target = self.emulated[:2]
        options: Any = {"target": target, "max_evaluations": budget, "campaign": campaign}
        is_counted = not (campaign or self.emulated)
        if not self.criteria.is_variance:
            scores = self._score(problem, designs, _FOR_A_LEAD, **options)
            self.runs += is_counted * scores.estimates[0].evaluations
            return scores.lower[scores.best] > 0
        found = self._uncertainties(problem, designs, **options)
        self.runs += is_counted * found[0].evaluations
        # Their errors are mostly common, so each is set against the best one's upper end.
        before = np.where(found[0].before > 0, found[0].before, 1)
        shares = np.square([(one.after, one.upper) for one in found] / before)
        after, upper = shares.mean(axis=2).T
        return after > upper[after.argmin()]

    def worth(self, design: Any, budget: int) -> tuple[Estimate, Uncertainty | None]:
        """On fresh or held-out runs. With the variance for a goal, the gain is only context."""
        options: Any = {"target": self.target, "campaign": self.campaign}
        left = None
        if self.criteria.is_variance:
            share = budget if self.campaign else budget // 2
            (left,) = self._uncertainties(self.problem, [design], max_evaluations=share, **options)
            budget -= 0 if self.campaign else left.evaluations
        looser = _FOR_CONTEXT if left else 1
        scores = self._score(self.problem, [design], looser, max_evaluations=budget, **options)
        return scores.estimates[0], left

    def _uncertainties(
        self, problem: Problem, designs: list[Any], **options: Any
    ) -> list[Uncertainty]:
        key = fresh_key(self.rng)
        return uncertainties(problem, designs, key=key, devices=self.devices, **options)

    def _score(
        self, problem: Problem, designs: list[Any], looser: float, **options: Any
    ) -> Comparison:
        is_traced = not (self.criteria.forecast or (self.emulated and problem is self.problem))
        return score(
            problem,
            designs,
            key=fresh_key(self.rng),
            rtol=looser * self.tolerance.rtol,
            atol=self.tolerance.atol,
            devices=self.devices,
            paired=True,
            traced=(self.criteria.model, self.criteria.target) if is_traced else None,
            **options,
        )
