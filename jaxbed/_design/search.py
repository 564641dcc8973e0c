"""The driver `optimize`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, as_count, fresh_key, generator
from .._entropy.rules import Rule
from .._estimate.bounds import as_tolerance
from .._estimate.driver import ATOL, MAX_EVALUATIONS, RTOL, score
from .._estimate.objective import check_problem
from .._estimate.results import Optimum, warn
from .._nodes.cube import Nodes
from .._problem.problem import FieldModel, Problem
from .climb import Ascent, Climber, default_optimizer
from .criteria import HEADROOM, SEARCH_NODES, Criteria
from .exchange import exchange
from .sensors import Placement
from .spaces import Chart, as_chart

STARTS, STEPS = 6, 90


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
    check_problem(problem)
    as_tolerance(rtol, atol)
    budget, rng = as_count(max_evaluations, "max_evaluations", 16), generator(key)
    search = Search(
        problem,
        space,
        rng,
        optimizer=optimizer,
        start=start,
        starts=starts,
        steps=steps,
        nodes=nodes,
        rule=rule,
        target=target,
        devices=devices,
    )
    name, ascent = search.best(rtol, atol, budget)
    (estimate,) = score(
        problem,
        [search.design(ascent.best)],
        key=fresh_key(rng),
        rtol=rtol,
        atol=atol,
        max_evaluations=budget,
        target=target,
        devices=devices,
    ).estimates
    optimum = search.optimum(name, ascent, estimate)
    warn(optimum.estimate.warnings)
    return optimum


@eqx.filter_jit
def _decode(chart: Chart, point: Any) -> Any:
    return chart.decode(point)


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
        self.optimizer = default_optimizer(self.steps) if optimizer is None else optimizer
        self.problem, self.rng, self.target, self.devices = problem, rng, target, devices
        seed = int(rng.integers(2**63))
        self.chart = as_chart(space, getattr(problem.forward, "domain", None))
        self.random = self.chart.draw(max(8 * self.starts, 32), rng)
        self.given = np.zeros((0, self.chart.size))
        if start is not None:
            # A nudge lets sensors that start on one point, and so share a gradient, come apart.
            self.given = self.chart.encode(start)[None] + 1e-4 * rng.standard_normal(
                self.chart.size
            )
        first = self.design(self.random[0])
        if solved is None:
            self.criteria = Criteria(
                problem, first, seed, nodes=nodes, rule=rule, target=target, devices=devices
            )
        else:
            self.criteria = solved.with_noise(problem.noise, first)
        self.seeds = np.zeros((0, self.chart.size))
        if isinstance(self.chart, Placement) and isinstance(problem.forward, FieldModel):
            count = (self.starts - len(self.given) + 1) // 2
            if count > 0:
                gaussian = self.criteria.get("gaussian")
                self.seeds = exchange(gaussian, self.chart, self.random[:count], rng, devices)

    def design(self, point: Host) -> Any:
        return _decode(self.chart, point)

    def best(
        self, rtol: float = RTOL, atol: float = ATOL, max_evaluations: int = MAX_EVALUATIONS
    ) -> tuple[str, Ascent]:
        """Past the mixture's ceiling the stand-ins propose too, and `compare` decides."""
        found = {"mixture": self._climb("mixture")}
        top = found["mixture"]
        headroom = self.criteria.headroom(float(top.values.max()), self.design(top.best))
        if headroom > HEADROOM:
            return "mixture", top
        for name in self.criteria.stand_ins:
            found[name] = self._climb(name)
            self.seeds = np.vstack([found[name].best, self.seeds])[: max(self.starts // 2, 1)]
        designs = [self.design(ascent.best) for ascent in found.values()]
        scores = score(
            self.problem,
            designs,
            key=fresh_key(self.rng),
            rtol=2 * rtol,
            atol=atol,
            max_evaluations=max(max_evaluations // 4, 1024),
            target=self.target,
            devices=self.devices,
        )
        # Unless the comparison is clear, trust the later criteria, which do not saturate.
        names = list(found)
        chosen = max(k for k in range(len(names)) if scores.lower[scores.best, k] <= 0)
        return names[chosen], found[names[chosen]]

    def _climb(self, name: str) -> Ascent:
        climber = Climber(self.criteria.get(name), self.chart, self.optimizer, self.devices)
        try:
            screened = climber.screen(self.random)
        except (ValueError, NotImplementedError) as error:
            if not any(word in str(error) for word in ("ifferentiat", "JVP")):
                raise
            raise ValueError(
                f"optimize needs the model's reverse-mode derivative in the design: {error} "
                "Without it, rank designs with compare, or measurements with select."
            ) from error
        self._check(screened.projected, screened.value)
        chosen = _diverse(self.random, screened.value, self.starts)
        starts = np.vstack([self.given, self.seeds, chosen])[: self.starts]
        top = float(screened.value.max())
        scale = max(top - float(np.median(screened.value)), 1e-2 * abs(top)) or 1.0
        ascents = climber.ascend(starts, self.steps, max(scale, 1e-30))
        for ascent in ascents:
            self._check(ascent.points, ascent.values)
        # A start in a crowded region may never become feasible; the random designs are.
        best = screened.value.argmax()
        fallback = Ascent(self.random[best][None], screened.value[best][None], True)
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
        designs = [self.design(point) for point in ascent.points]
        path = jax.tree.map(
            lambda *leaves: np.stack([np.asarray(leaf) for leaf in leaves]), *designs
        )
        return Optimum(self.design(ascent.best), estimate, ascent.values.astype(float), path, name)


def _diverse(points: Host, values: Host, count: int) -> Host:
    """The best points, passing over those that lie close to a better one."""
    chosen: list[Host] = []
    order = points[np.argsort(-values, kind="stable")]
    for point in order:
        if all(np.abs(point - other).max() > 0.1 for other in chosen):
            chosen.append(point)
    return np.vstack([chosen, order])[:count]
