"""Which criteria a search follows, from which starts and on what budget, and who wins."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Host, as_count, brief, power_of_two_below, to_device
from .._bounds.interval import as_tolerance
from .._entropy.rules import Rule
from .._estimate.defaults import ATOL, MAX_EVALUATIONS, RTOL
from .._estimate.emulated.choice import has_no_other_way
from .._estimate.objective import check_problem
from .._estimate.uncertainty import as_goal
from .._nodes.cube import Nodes
from .._problem.problem import FieldModel, Problem
from .._results.types import Optimum
from .._runtime.batches import SMALL_BATCH
from .._runtime.campaign import Campaign
from .._runtime.simulator import Simulator
from . import optimizers
from .climb import Climber
from .criteria import HEADROOM, SEARCH_NODES, Criteria
from .criterion import GAUSSIAN, LINEAR, LINEARISED, MIXTURE
from .emulated import Emulated, emulated
from .explore import POLISH, Explorer, Found, beside_exchanges, diverse
from .feasible import Feasible
from .gradients import has_gradient
from .judge import Judge
from .scorer import Scorer
from .sites import Seeds, seeds_for
from .spaces import Placement, as_chart
from .spaces.base import check_entries

STARTS, STEPS = 6, 90
# On nodes that are renewed at every step, the mixture leads to the right design until it is this
# close to its ceiling, in nats. On location finding it does so at 1.1.
_RENEWED_HEADROOM = 1.0
# Exchanges get `starts * steps` designs of this much work, which is a mixture's of 512 nodes. They
# get up to so many times more of cheaper ones, and twice that again if they alone must do.
_USUAL_WORK, _MOST_CHEAPER = 1e6, 12
# Under a budget, the nodes are made so few that each member can try about this many designs.
_DESIGNS_FOR_EACH_MEMBER, _FEWEST_NODES, _SIMULATOR_NODES = 200, 16, 64
# Likewise the starts are made so few that each can try this many.
_DESIGNS_FOR_EACH_START = 60
# Half of this pays for checking the model and for some sixty designs. Fewer are no search.
_LEAST_BUDGET = 2000
# For a costly model, finalists are compared only if the mixture prefers its own design by this
# share; it has fitted its own nodes.
_NO_FAULT = 0.03

_RISING = (
    "The search was still rising when it stopped, so there may be a better design. Raise {}, or "
    "search again with this design as the start."
)
_NEVER_MOVED = (
    "The search never moved: every design that it tried had the same gain. Check that the model "
    "uses the design, and that the space reaches where there is a signal."
)
_POOR_EMULATOR = (
    "The design was chosen on an emulator whose misses cost {:.2g} nats, so there may be a better "
    "one. Its interval holds as it is. More runs would help."
)
_NAN_GRADIENT = (
    "The gradient in the design was NaN at most steps, so only exchanges could move it. Look for a "
    "root, a norm or a `where` whose derivative is not finite."
)


class Search:
    """`solved` are the criteria of an earlier search from the same seed, whose solves serve."""

    def __init__(
        self,
        problem: Problem,
        space: Any,
        rng: np.random.Generator,
        *,
        optimizer: Any = None,
        start: Any = None,
        starts: int = STARTS,
        steps: int = STEPS,
        nodes: Nodes = SEARCH_NODES,
        rule: Rule | None = None,
        rtol: float = RTOL,
        atol: float = ATOL,
        max_evaluations: int = MAX_EVALUATIONS,
        target: Any = None,
        devices: Mesh | None = None,
        constraint: Any = None,
        goal: str = "information",
        solved: Criteria | None = None,
        may_emulate: bool = True,
    ) -> None:
        check_problem(problem)
        self.is_variance = as_goal(goal) == "variance"
        tolerance = as_tolerance(rtol, atol)
        self.budget = as_count(max_evaluations, "max_evaluations", 16)
        self.starts, self.steps = as_count(starts, "starts"), as_count(steps, "steps")
        if optimizer is not None:
            optimizers.check(optimizer)
        self.problem, self.rng, self.target, self.devices = problem, rng, target, devices
        self.optimizer, seed = optimizer, int(rng.integers(2**63))
        chart = as_chart(space, getattr(problem.forward, "domain", None))
        check_entries(chart.size, "The design")
        self.space = Feasible.of(chart, constraint, rng)
        self.given = self._given(start)
        # The true runs that the estimate shares with the search, and those that it does not.
        self.campaign: Campaign | None = None
        self._spent = 0
        self.random = self.space.draw(max(8 * self.starts, 32), rng, self.given)
        first = self.design(self.random[0])
        with _at_design(first):
            self.emulated = self._emulated(first) if may_emulate else None
            if solved is None:
                searched, target = self.emulated[:2] if self.emulated else (problem, target)
                options: Any = {"nodes": nodes, "rule": rule, "target": target, "devices": devices}
                self.criteria = Criteria(
                    searched, first, seed, is_variance=self.is_variance, **options
                )
            else:
                self.criteria = solved.with_noise(problem.noise, first).with_count(nodes.n)
        self._runs_before = self.criteria.model.evaluations if solved else 0
        # What counts runs that the model itself does not.
        self._counters: list[Scorer | Climber] = []
        sources = self.criteria, self.emulated, self.campaign
        self.judge = Judge(problem, self.target, *sources, tolerance, rng, devices)
        self.has_gradient = has_gradient(self.criteria, self.space, self.random[:2])
        # Sensors on a field that is solved once have exchanges of their own, over every site.
        is_field = isinstance(self.criteria.model.forward, FieldModel)
        self.has_sites = isinstance(chart, Placement) and is_field
        self.has_sites &= self.has_gradient and constraint is None
        self.is_budgeted = not (self.has_gradient or is_field or self.emulated)
        if self.is_budgeted:
            self._fit_the_budget(nodes)
        self._has_moved = False

    def _emulated(self, design: Any) -> Emulated | None:
        """A poor emulator is kept only if the model itself cannot be searched."""
        (rng,), problem = self.rng.spawn(1), self.problem

        def designs(count: int) -> Any:
            return self.space.chart.decode(self.space.draw(count, rng, self.random))

        found = emulated(problem, designs, design, self.target, self.budget, rng, self.devices)
        if found is None:
            return None
        self.campaign, self._spent = found.campaign, found.own_runs
        has_budget = found.campaign or self.budget - 2 * self._spent >= _LEAST_BUDGET
        return None if found.is_poor and has_budget and not has_no_other_way(problem) else found

    def _given(self, start: Any) -> Host:
        chart = self.space.chart
        if start is None:
            return np.zeros((0, chart.size))
        points, is_in_chart = chart.settle(chart.encode(start)[None])
        if not is_in_chart[0]:  # sensors that are too close are pushed apart, if they can be
            point, is_apart = eqx.filter_jit(type(chart).project)(chart, to_device(points[0]))
            points = np.asarray(point, float)[None][: int(is_apart)]
        if (excess := self.space.excess(points)).any():
            raise ValueError(
                f"start breaks the constraint by {excess[0]:.3g}. Give one that meets it, or none."
            )
        return points

    def _fit_the_budget(self, nodes: Nodes) -> None:
        if self.budget < _LEAST_BUDGET:
            raise ValueError(
                f"max_evaluations is {self.budget}, and a search without a gradient needs "
                f"{_LEAST_BUDGET:,} unless it can fit an emulator. With fewer runs, let the model "
                "return every candidate measurement, and choose among them with select."
            )
        if nodes is SEARCH_NODES:
            designs = _DESIGNS_FOR_EACH_MEMBER * max(self.space.members, 1)
            most = nodes.n if self.criteria.model.is_cheap_at_any_design else _SIMULATOR_NODES
            count = power_of_two_below(np.clip(self._spare_runs / designs, _FEWEST_NODES, most))
            self.criteria = self.criteria.with_count(count)

    @property
    def evaluations(self) -> int:
        """Of the true model, without those of the campaign."""
        own = self.criteria.model.evaluations - self._runs_before
        own += sum(counter.runs for counter in self._counters)
        return self._spent + self.judge.runs + (0 if self.emulated else own)

    @property
    def _spare_runs(self) -> float:
        """Those of a last check that the model is linear, and for repeats, are held back."""
        if not self.is_budgeted:
            return math.inf
        return self.budget // 2 - self.evaluations - 2 * SMALL_BATCH * self.criteria.model.cost(1)

    @property
    def _mixtures_share(self) -> float:
        """Of the runs. The rest is for a stand-in, if the budget can pay for one at all."""
        return 0.6 if self._spare_runs > 8 * _DESIGNS_FOR_EACH_START * self.criteria.count else 1.0

    def design(self, point: Host) -> Any:
        return jax.tree.map(
            lambda leaf: to_device(np.asarray(leaf)), self.space.chart.decode(point)
        )

    def _scorer(self, criteria: Criteria, name: str) -> Scorer:
        is_default = self.optimizer is None or not self.has_gradient
        criterion = criteria.get(
            name, renewed=not self.has_sites, exact=self.has_sites or not is_default
        )
        self._counters.append(scorer := Scorer(criteria, criterion))
        return scorer

    def _explorer(
        self, name: str, share: float = 1.0, *, climbs: bool = True
    ) -> tuple[Explorer, Host]:
        """It may take this `share` of the runs that are left. Also the designs to screen."""
        scorer, climber = self._scorer(self.criteria, name), None
        criterion = scorer.criterion
        if climbs and self.has_gradient:
            # A line search needs an objective that stands still.
            is_renewed = bool(criterion.block) and self.optimizer is None
            optimizer = self.optimizer or optimizers.default(self.steps)
            climber = Climber(
                criterion, self.space, optimizer, self.starts, self.devices, is_renewed
            )
            self._counters.append(climber)

        @functools.cache
        def make_judge() -> Scorer:
            return self._scorer(self.criteria.fresh(), name) if name == MIXTURE else scorer

        cheaper = np.clip(_USUAL_WORK / criterion.work, 1, _MOST_CHEAPER)
        allowance = (
            0
            if self.has_sites and not self.is_variance
            else self.starts * self.steps * cheaper * (1 if climber else 2)
        )
        if isinstance(self.problem.forward, Simulator):
            allowance = min(allowance, self.starts * self.steps)
        points = self.random
        if allowance:
            points = np.vstack([points, self.space.draw_near_ends(len(points) // 2, self.rng)])
        if self.is_budgeted:
            affordable = share * self._spare_runs / max(criterion.runs, 1)
            self.starts = int(np.clip(affordable / _DESIGNS_FOR_EACH_START, 1, self.starts))
            affordable -= beside_exchanges(self.starts, bool(criterion.block))
            points = self.rng.permutation(points)[: int(np.clip(affordable / 5, 2, len(points)))]
            allowance = max(min(allowance, affordable - len(points)), 1)
        explorer = Explorer(
            self.space, scorer, make_judge, climber, self.steps, allowance, self.rng
        )
        return explorer, points

    def _screened(self, explorer: Explorer, points: Host) -> Host:
        """A model may fail near the ends of its space, and nowhere else."""
        values = explorer.screen(points)
        is_ordinary = (points[:, None] == self.random[None]).all(axis=2).any(axis=1)
        if len(failed := points[is_ordinary & np.isinf(values)]) or np.isinf(values).all():
            with _at_design(design := self.design((failed if len(failed) else points)[0])):
                raise self.criteria.explain(design)
        finite = values[np.isfinite(values)]
        self._has_moved |= bool(
            np.ptp(finite) > 16 * self.criteria.model.eps * np.abs(finite).max()
        )
        return values

    def _explore(self, name: str, seeds: Seeds, share: float = 1.0) -> tuple[Explorer, Found]:
        explorer, points = self._explorer(name, share)
        known, count = np.vstack([self.given, seeds.points]), self.starts
        if seeds.trusts_linearised:
            # No random design rivals what rank-one exchanges find. A few still show the spread.
            points, count = points[: 2 * self.starts], min(len(known), count)
        values = self._screened(explorer, points)
        if name == MIXTURE and explorer.climber and explorer.allowance:
            best = self.design(points[values.argmax()])
            if self.starts > 2 and self.criteria.headroom(explorer.top, best) <= HEADROOM:
                known = np.vstack([known, self._guided()])
        starts = _trails(points, values, known, count)
        starts[: len(self.given)] = [[point] for point in self.given]
        exchanged = min(len(known), count) if self.has_gradient else 0
        return explorer, explorer.run(
            starts, exchanged, POLISH if seeds.trusts_linearised and not self.is_variance else 1.0
        )

    def _guided(self) -> Host:
        """Starts by a stand-in. At a high gain the mixture is too noisy to size clusters."""
        name = LINEARISED if self.criteria.can_linearise else GAUSSIAN
        explorer, points = self._explorer(name, climbs=False)
        if np.isinf(values := explorer.screen(points)).all():
            return points[:0]
        starts = _trails(points, values, points[:0], self.starts // 2)
        ends = np.array([trail[-1] for trail in explorer.opened(starts, 0.25)[0]])
        return diverse(ends, explorer.score(ends), self.starts // 3)

    def _candidates(self) -> dict[str, tuple[Explorer, Found]]:
        """The best design by each criterion that cannot be ruled out, the most trusted last."""
        criteria, seeds = self.criteria, Seeds(self.random[:0])
        count = max((self.starts - len(self.given) + 1) // 2, 1)
        if self.has_sites:
            assert isinstance(self.space.chart, Placement)
            seeds = seeds_for(criteria, self.space.chart, self.random[:count], self.rng)
            self.starts = max(self.starts, len(self.given) + 1)
        if criteria.is_linear([self.design(point) for point in self.random[:2]]):
            explorer, found = self._explore(LINEAR, seeds._replace(trusts_linearised=False), 0.9)
            if criteria.is_linear([self.design(found.best)]):
                return {LINEAR: (explorer, found)}
        if seeds.trusts_linearised:
            return {LINEARISED: self._explore(LINEARISED, seeds)}
        explorer, found = self._explore(MIXTURE, seeds, self._mixtures_share)
        candidates = {MIXTURE: (explorer, found)}
        is_renewed = explorer.climber and explorer.climber.is_renewed and criteria.renews_nodes
        least = _RENEWED_HEADROOM if is_renewed else HEADROOM
        least = HEADROOM if criteria.has_target else least
        if self.is_budgeted:  # few nodes would otherwise never be enough, however low the gain
            least = min(least, math.log(criteria.count) / 2)
        if criteria.headroom(found.value, self.design(found.best)) > least:
            return candidates
        names = [GAUSSIAN, LINEARISED] if criteria.can_linearise else [GAUSSIAN]
        if self.is_budgeted:
            is_affordable = (
                criteria.get(names[-1]).runs * _DESIGNS_FOR_EACH_START < self._spare_runs
            )
            names = names[-1:] * is_affordable
        for name in names:
            points = np.vstack([found.best, seeds.points])[: max(self.starts // 2, 1)]
            candidates[name] = _, found = self._explore(name, seeds := Seeds(points), 0.7)
        return candidates

    def best(self) -> tuple[Explorer, Found]:
        """Past the mixture's ceiling the stand-ins propose too, and `compare` decides."""
        candidates = self._candidates()
        rivals = list(candidates.values())
        # The last criterion has only guided the search, so it cannot vouch for beating the start.
        if len(self.given) and list(candidates)[-1] in (GAUSSIAN, LINEARISED):
            rivals.insert(0, (rivals[-1][0], rivals[-1][1]._replace(trail=list(self.given))))
        budget = min(max(self.budget // 4, 1024), self._spare_runs)
        if len(rivals) == 1 or budget < 4 * SMALL_BATCH * self.criteria.model.cost(len(rivals)):
            return rivals[-1]
        if self._is_costly and not len(self.given):
            best, last = rivals[0][0].score(np.array([rivals[0][1].best, rivals[-1][1].best]))
            if last >= (1 - _NO_FAULT) * best:
                return rivals[-1]
        # Unless the comparison is clear, trust the later criteria, which do not saturate.
        is_behind = self.judge.is_behind([self.design(one.best) for _, one in rivals], int(budget))
        return rivals[np.flatnonzero(~is_behind)[-1]]

    @property
    def _is_costly(self) -> bool:
        """Whether comparing the gains of finalists would take far longer than finding them."""
        return bool(self.campaign) and not self.is_variance

    def optimum(self) -> Optimum:
        """Searches, and scores the winner on fresh or held-out runs. Warnings are not yet shown."""
        explorer, found = self.best()
        path, history = explorer.history(found.trail)
        budget = self.budget - (self.evaluations if self.is_budgeted else self._spent)
        estimate, left = self.judge.worth(self.design(found.best), max(budget, self.budget // 2))
        warnings = (*(left.warnings if left else ()), *estimate.warnings)
        warnings += tuple(self._warnings(explorer, found, history))
        return Optimum(
            self.design(found.best),
            dataclasses.replace(estimate, warnings=warnings),
            history,
            self.space.chart.decode(path),
            explorer.scorer.criterion.name,
            self.evaluations,
            found.starts,
            left,
        )

    def _warnings(self, explorer: Explorer, found: Found, history: Host) -> Iterator[str]:
        has_choice = bool(np.ptp(self.random, axis=0).any()) and self.space.members
        if has_choice and not self._has_moved and history[-1] <= history[0]:
            yield _NEVER_MOVED
        elif found.is_rising:
            yield _RISING.format("max_evaluations and steps" if self.is_budgeted else "steps")
        if self.emulated and self.emulated.is_poor:
            yield _POOR_EMULATOR.format(self.emulated.gap)
        if not explorer.is_smooth:
            yield _NAN_GRADIENT
        if explorer.failure:
            yield (
                f"The model raised an error during a climb ({explorer.failure}), so only exchanges "
                "moved the design. Keep such designs out, with Times, a narrower space or "
                "constraint=."
            )


def _trails(points: Host, values: Host, known: Host, count: int) -> list[list[Host]]:
    """The `known` starts and then the best of `points`, each behind a design of median value."""
    typical = points[np.argsort(-values)[np.isfinite(values).sum() // 2]]
    return [
        [typical, point] for point in np.vstack([known, diverse(points, values, count)])[:count]
    ]


@contextlib.contextmanager
def _at_design(design: Any) -> Iterator[None]:
    """Adds the design to an error that a run of the model caused."""
    try:
        yield
    except ValueError as error:
        if error.__cause__ is None:
            raise
        raise ValueError(
            f"{error} The design was {jax.tree.map(brief, design)}. If that is at fault, use Times "
            "for sorted times, narrow the space, or give constraint=."
        ) from error.__cause__
