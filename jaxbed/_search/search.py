"""What a search is given: its space, criteria, moves and budget. `stages.py` carries it out."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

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
from .._runtime.campaign import Campaign
from . import optimizers
from .budget import Budget
from .criteria import Criteria
from .emulated import Emulated, emulated
from .feasible import Feasible
from .gradients import has_gradient
from .judge import Judge
from .nodes import SEARCH_NODES, check_held
from .spaces import Placement, as_chart
from .spaces.base import check_entries

STARTS, STEPS = 6, 90
# Where runs are limited, the nodes are made so few that each member can try about this many
# designs.
_DESIGNS_FOR_EACH_MEMBER, _FEWEST_NODES, _SIMULATOR_NODES = 200, 16, 64
# Half of this pays for checking the model and for some sixty designs. Fewer are no search.
_LEAST_BUDGET = 2000


class Moves(NamedTuple):
    """Those that this space and model allow, beside the exchanges that any space has."""

    climbs: bool
    # Sensors on a field that is solved once have exchanges of their own, over every site.
    sites: Placement | None


@dataclasses.dataclass(frozen=True)
class Search:
    space: Feasible
    criteria: Criteria
    moves: Moves
    budget: Budget
    judge: Judge
    # The user's start, if any, and feasible points at random.
    given: Host
    random: Host
    optimizer: Any
    # What the user allowed the search and the estimate together.
    max_evaluations: int
    rng: np.random.Generator

    @property
    def emulated(self) -> Emulated | None:
        return self.judge.emulated

    @property
    def campaign(self) -> Campaign | None:
        """The true runs that the estimate shares with the search."""
        return self.judge.campaign

    def design(self, point: Host) -> Any:
        return _design(self.space, point)


def prepare(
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
) -> Search:
    """`solved` are the criteria of an earlier search from the same seed, whose solves serve."""
    check_problem(problem)
    is_variance, tolerance = as_goal(goal) == "variance", as_tolerance(rtol, atol)
    most = as_count(max_evaluations, "max_evaluations", 16)
    starts, steps = as_count(starts, "starts"), as_count(steps, "steps")
    if optimizer is not None:
        optimizers.check(optimizer)
    seed, chart = (
        int(rng.integers(2**63)),
        as_chart(space, getattr(problem.forward, "domain", None)),
    )
    check_entries(chart.size, "The design")
    if isinstance(nodes, Nodes):  # at once, since an emulator may come first and take minutes
        check_held(problem, 2 * nodes.n)
    feasible = Feasible.of(chart, constraint, rng)
    given = _given(feasible, start)
    random = feasible.draw(max(8 * starts, 32), rng, given)
    with at_design(first := _design(feasible, random[0])):
        tried = None
        if may_emulate:
            (own,) = rng.spawn(1)
            tried = emulated(
                problem,
                lambda n: chart.decode(feasible.draw(n, own, random)),
                first,
                target,
                most,
                own,
                devices,
            )
        spent, campaign = (tried.own_runs, tried.campaign) if tried else (0, None)
        # A poor emulator is kept only if the model itself cannot be searched.
        can_run = (campaign or most - 2 * spent >= _LEAST_BUDGET) and not has_no_other_way(problem)
        emulator = None if tried and tried.is_poor and can_run else tried
        if solved is None:
            searched, asked = emulator[:2] if emulator else (problem, target)
            options: Any = {"nodes": nodes, "rule": rule, "target": asked, "devices": devices}
            criteria = Criteria(searched, first, seed, is_variance=is_variance, **options)
        else:
            criteria = solved.with_noise(problem.noise, first).with_count(nodes.n)
    model, before = criteria.model, criteria.model.evaluations if solved else 0
    judge = Judge(problem, target, criteria, emulator, campaign, tolerance, rng, devices)
    climbs, is_field = (
        has_gradient(criteria, feasible, random[:2]),
        isinstance(model.source.forward, FieldModel),
    )
    sites = (
        chart if isinstance(chart, Placement) and is_field and climbs and not constraint else None
    )
    budget = Budget(
        starts,
        steps,
        math.inf if climbs or is_field or emulator else most // 2,
        model.cost(1),
        lambda: spent + judge.runs + (0 if emulator else model.evaluations - before),
        is_emulated=emulator is not None,
    )
    if math.isfinite(budget.most_runs):
        criteria = _on_few_nodes(criteria, budget, feasible, most, nodes is SEARCH_NODES)
    moves = Moves(climbs, sites)
    return Search(feasible, criteria, moves, budget, judge, given, random, optimizer, most, rng)


def _design(space: Feasible, point: Host) -> Any:
    return jax.tree.map(lambda leaf: to_device(np.asarray(leaf)), space.chart.decode(point))


def _given(space: Feasible, start: Any) -> Host:
    chart = space.chart
    if start is None:
        return np.zeros((0, chart.size))
    points, is_in_chart = chart.settle(chart.encode(start)[None])
    if not is_in_chart[0]:  # sensors that are too close are pushed apart, if they can be
        point, is_apart = eqx.filter_jit(type(chart).project)(chart, to_device(points[0]))
        points = np.asarray(point, float)[None][: int(is_apart)]
    if (excess := space.excess(points)).any():
        raise ValueError(
            f"start breaks the constraint by {excess[0]:.3g}. Give one that meets it, or none."
        )
    return points


def _on_few_nodes(
    criteria: Criteria, budget: Budget, space: Feasible, most: int, may_change: bool
) -> Criteria:
    if most < _LEAST_BUDGET:
        raise ValueError(
            f"max_evaluations is {most}, and a search without a gradient needs "
            f"{_LEAST_BUDGET:,} unless it can fit an emulator. With fewer runs, let the model "
            "return every candidate measurement, and choose among them with select."
        )
    if not may_change:
        return criteria
    designs = _DESIGNS_FOR_EACH_MEMBER * max(space.members, 1)
    nodes = SEARCH_NODES.n if criteria.is_cheap_at_any_design else _SIMULATOR_NODES
    return criteria.with_count(
        power_of_two_below(np.clip(budget.spare_runs / designs, _FEWEST_NODES, nodes))
    )


@contextlib.contextmanager
def at_design(design: Any) -> Iterator[None]:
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
