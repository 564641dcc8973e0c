"""The driver `optimize`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, as_count, fresh_key, generator, to_device
from .._bounds.interval import as_tolerance
from .._entropy.rules import Rule
from .._estimate.driver import ATOL, MAX_EVALUATIONS, RTOL, score
from .._estimate.objective import check_problem
from .._nodes.cube import Nodes
from .._problem.problem import FieldModel, Problem
from .._results.accuracy import warn
from .._results.types import Comparison, Optimum
from .climb import Ascent, Climber, default_optimizer
from .criteria import HEADROOM, LINEARISED, SEARCH_NODES, Criteria
from .exchange import Survey, exchange_by_trial
from .readings import Readings
from .sensors import Placement
from .spaces import as_chart

STARTS, STEPS = 6, 90
# The Gaussian bound lies above the EIG. Where the linearised gain is within this share of it, the
# model has neither the folds nor the steps that would make the linearised gain misleading.
_AGREEMENT = 0.15


def optimize(
    problem: Problem,
    space: Any,
    *,
    key: Array,
    optimizer: optax.GradientTransformation | None = None,
    start: Any = None,
    starts: int = STARTS,
    steps: int = STEPS,
    nodes: Nodes = SEARCH_NODES,
    rule: Rule | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Optimum:
    """The feasible design of greatest EIG in `space`: a `Box`, `Sensors`, or a pytree of them.

    The best of many random designs, and `start` if given, climb for `steps` steps on fixed
    `nodes`, under `rule` or `Paired(2 * nodes.n)`. Any optax `optimizer` works; it sees
    coordinates and an objective of order one. A `FieldModel` is solved once for the whole
    search. `rtol`, `atol` and `max_evaluations` are for the final `eig`, on fresh nodes.
    """
    optimum, _ = search_and_score(
        problem,
        space,
        key=key,
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        optimizer=optimizer,
        start=start,
        starts=starts,
        steps=steps,
        nodes=nodes,
        rule=rule,
        target=target,
        devices=devices,
    )
    warn(optimum.estimate.warnings)
    return optimum


def search_and_score(
    problem: Problem,
    space: Any,
    *,
    key: Array,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    **options: Any,
) -> tuple[Optimum, Criteria]:
    """`optimize` without warnings. The criteria hold its solves, for a report to use."""
    check_problem(problem)
    as_tolerance(rtol, atol)
    budget, rng = as_count(max_evaluations, "max_evaluations", 16), generator(key)
    search = Search(problem, space, rng, **options)
    name, ascent = search.best(rtol, atol, budget)
    (estimate,) = search.score([ascent], rtol, atol, budget).estimates
    return search.optimum(name, ascent, estimate), search.criteria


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
        target: Any = None,
        devices: Mesh | None = None,
        solved: Criteria | None = None,
    ) -> None:
        self.starts, self.steps = as_count(starts, "starts"), as_count(steps, "steps")
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError("optimizer must be an optax optimiser, such as optax.adam(0.01).")
        self.problem, self.rng, self.target, self.devices = problem, rng, target, devices
        seed = int(rng.integers(2**63))
        self.chart = as_chart(space, getattr(problem.forward, "domain", None))
        self.random = self.chart.draw(max(8 * self.starts, 32), rng)
        self.given = np.zeros((0, self.chart.size))
        if start is not None:
            # A nudge lets sensors that start on one point, and so share a gradient, come apart.
            nudge = 1e-4 * rng.standard_normal(self.chart.size)
            self.given = self.chart.encode(start)[None] + nudge
        first = self.design(self.random[0])
        if solved is None:
            self.criteria = Criteria(
                problem, first, seed, nodes=nodes, rule=rule, target=target, devices=devices
            )
        else:
            self.criteria = solved.with_noise(problem.noise, first)
        # Starts that exchanges have found, and whether the linearised model alone may judge them.
        self.seeds, self.trusts_linearised = np.zeros((0, self.chart.size)), False
        count = (self.starts - len(self.given) + 1) // 2
        if count and isinstance(self.chart, Placement) and isinstance(problem.forward, FieldModel):
            self._exchange(self.chart, self.random[:count])
        self.optimizer = optimizer or default_optimizer(self.steps, self.trusts_linearised)

    def design(self, point: Host) -> Any:
        return jax.tree.map(to_device, self.chart.decode(np.asarray(point)))

    def _exchange(self, chart: Placement, starts: Host) -> None:
        criteria, has_target = self.criteria, self.criteria.target is not None
        if not (
            criteria.noise._is_alike
            and (criteria.can_linearise or not has_target)
            and Readings.if_one_each(criteria, chart.decode(starts[0]))
        ):
            self.seeds = exchange_by_trial(criteria, chart, starts, self.rng)
            return
        survey = Survey(criteria, chart, starts, self.rng)
        readings = survey.readings
        rows = readings.linearised() if has_target else readings.gaussian()
        layouts = survey.best_layouts(rows)
        best = layouts[0]
        if (
            not has_target
            and criteria.can_linearise
            and rows.is_finite[best].all()
            and criteria.is_saturated_at(readings.outputs[:, best], readings.sites[best])
        ):
            linearised = readings.linearised()
            rivals = survey.best_layouts(linearised)
            gain = linearised.value(rivals[0])
            bounds = np.array([rows.value(best), rows.value(rivals[0])])
            self.trusts_linearised = bool(np.all(np.abs(bounds - gain) <= _AGREEMENT * gain))
            layouts = rivals if self.trusts_linearised else np.vstack([rivals[:1], layouts])
        self.seeds = survey.points(layouts[: len(starts)])

    def best(
        self, rtol: float = RTOL, atol: float = ATOL, max_evaluations: int = MAX_EVALUATIONS
    ) -> tuple[str, Ascent]:
        """Past the mixture's ceiling the stand-ins propose too, and `compare` decides."""
        if self.trusts_linearised:
            return LINEARISED, self._climb(LINEARISED)
        found = {"mixture": self._climb("mixture")}
        top = found["mixture"]
        if self.criteria.headroom(float(top.values.max()), self.design(top.best)) > HEADROOM:
            return "mixture", top
        for name in ("gaussian", LINEARISED) if self.criteria.can_linearise else ("gaussian",):
            found[name] = self._climb(name)
            self.seeds = np.vstack([found[name].best, self.seeds])[: max(self.starts // 2, 1)]
        # Only a clear lead matters here, so this gets a looser tolerance and part of the budget.
        scores = self.score(list(found.values()), 2 * rtol, atol, max(max_evaluations // 4, 1024))
        # Unless the comparison is clear, trust the later criteria, which do not saturate.
        names = list(found)
        chosen = max(k for k in range(len(names)) if scores.lower[scores.best, k] <= 0)
        return names[chosen], found[names[chosen]]

    def score(self, ascents: list[Ascent], rtol: float, atol: float, budget: int) -> Comparison:
        """The best design of each, on fresh nodes."""
        return score(
            self.problem,
            [self.design(ascent.best) for ascent in ascents],
            key=fresh_key(self.rng),
            rtol=rtol,
            atol=atol,
            max_evaluations=budget,
            target=self.target,
            devices=self.devices,
            paired=True,
            traced=(self.criteria.model, self.criteria.target),
        )

    def _climb(self, name: str) -> Ascent:
        climber = Climber(
            self.criteria.get(name), self.chart, self.optimizer, self.starts, self.devices
        )
        # No random design rivals what rank-one exchanges find. A few still show the spread.
        random = self.random[: 2 * self.starts] if self.trusts_linearised else self.random
        try:
            screened = climber.screen(random)
        except (ValueError, NotImplementedError) as error:
            if not any(word in str(error) for word in ("ifferentiat", "JVP")):
                raise
            raise ValueError(
                f"optimize needs the model's reverse-mode derivative in the design: {error} "
                "Without it, rank designs with compare, or measurements with select."
            ) from error
        self._check(screened.projected, screened.value)
        chosen = _diverse(random, screened.value, 0 if self.trusts_linearised else self.starts)
        starts = np.vstack([self.given, self.seeds, chosen])[: self.starts]
        top = float(screened.value.max())
        scale = max(top - float(np.median(screened.value)), 1e-2 * abs(top)) or 1.0
        ascents = climber.ascend(starts, self.steps, max(scale, 1e-30))
        for ascent in ascents:
            self._check(ascent.points, ascent.values)
        # A start in a crowded region may never become feasible; the random designs are.
        best = screened.value.argmax()
        fallback = Ascent(random[best][None], screened.value[best][None], True)
        return max(ascents or [fallback], key=lambda ascent: ascent.values.max())

    def _check(self, points: Host, values: Host) -> None:
        if not np.isfinite(values).all():
            raise self.criteria.explain(self.design(points[np.isfinite(values).argmin()]))

    def optimum(self, name: str, ascent: Ascent, estimate: Any) -> Optimum:
        if not ascent.smooth:
            message = (
                "The gradient in the design was NaN at most steps, so the search could hardly "
                "move. Look for a root, a norm or a `where` whose derivative is not finite."
            )
            estimate = dataclasses.replace(estimate, warnings=(*estimate.warnings, message))
        path = self.chart.decode(ascent.points)
        return Optimum(self.design(ascent.best), estimate, ascent.values.astype(float), path, name)


def _diverse(points: Host, values: Host, count: int) -> Host:
    """The best points, passing over those that lie close to a better one."""
    chosen: list[Host] = []
    order = points[np.argsort(-values, kind="stable")]
    for point in order:
        if all(np.abs(point - other).max() > 0.1 for other in chosen):
            chosen.append(point)
        if len(chosen) >= count:
            break
    return np.vstack([chosen, order])[:count]
