"""A search in three stages: propose starts, improve them by each criterion, and race the results.

The mixture is the EIG itself, and has a ceiling. Near that, the Gaussian bound and the linearised
gain, which have none, improve its design further, and the drivers' intervals decide between them.
"""

import dataclasses
import functools
import math
import types
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.arrays import Host
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import FieldModel
from .._results.types import Optimum
from .._runtime.batches import SMALL_BATCH
from .._runtime.sources.base import MANY_LATENTS
from . import optimizers
from .budget import DESIGNS_FOR_EACH_START, Allotment
from .ceiling import HEADROOM, headroom, is_saturated_at, read_at
from .climb import Climber
from .criteria import Criteria
from .criterion import GAUSSIAN, LINEAR, LINEARISED, MIXTURE
from .explore import POLISH, Explorer, Found, diverse
from .greedy import greedy_choice, passes_for
from .linearity import is_linear
from .options import tabled
from .scorer import Scorer
from .search import Search, at_design
from .sites import Seeds, seeds_for

# On nodes that are renewed at every step, the mixture leads to the right design until it is this
# close to its ceiling, in nats. On location finding it does so at 1.1.
_RENEWED_HEADROOM = 1.0
# So many random designs within this many nats of it show that the mixture is of no use.
_TRIED, _FULL = 3, 0.5
# Of the runs that are left: the share of a criterion that others may follow, and of the closed
# form.
_FIRST_SHARE, _LATER_SHARE, _LINEAR_SHARE = 0.6, 0.7, 0.9
# A finite space is listed, and its constraint checked, up to this many designs.
_MOST_LISTED = 2**17
# Where true runs are all that an interval has, finalists are compared only if the mixture prefers
# its own design by this share; it has fitted its own nodes.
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


class Improved(NamedTuple):
    """The best design under one criterion."""

    explorer: Explorer
    found: Found
    # Whether the designs that were screened differed in gain.
    has_differed: bool

    @property
    def name(self) -> str:
        return self.explorer.scorer.criterion.name


def propose(search: Search, name: str) -> Seeds:
    """Starts that the space's own moves give: a survey of sites, or greedy choice among options."""
    criteria, budget, space = search.criteria, search.budget, search.space
    if search.moves.sites is not None:
        count = max((budget.starts - len(search.given) + 1) // 2, 1)
        return seeds_for(criteria, search.moves.sites, search.random[:count], search.rng)
    can_guide = criteria.model.source.is_compiled and (
        criteria.can_linearise or not criteria.has_target
    )
    if (listed := space.chart.listed) is None or space.members == 1 or not can_guide:
        return Seeds(search.random[:0])
    guide = criteria.get(
        name if name == LINEAR else LINEARISED if criteria.has_target else GAUSSIAN
    )
    if (passes := passes_for(listed, space.members)) > budget.designs(guide, 1 - _FIRST_SHARE):
        return Seeds(search.random[:0])
    budget.counters.append(types.SimpleNamespace(runs=passes * guide.runs))
    is_exact = guide.whole is criteria.table
    return Seeds(greedy_choice(guide, space, listed, criteria.model.eps, exchanges=is_exact))


def _scorer(search: Search, criteria: Criteria, name: str) -> Scorer:
    has_sites, is_default = (
        search.moves.sites is not None,
        not (search.optimizer and search.moves.climbs),
    )
    criterion = criteria.get(name, renewed=not has_sites, exact=has_sites or not is_default)
    search.budget.counters.append(scorer := Scorer(criteria, criterion))
    return scorer


def _explorer(
    search: Search, name: str, share: float, climbs: bool
) -> tuple[Explorer, Host, Allotment]:
    """It may take this `share` of the runs that are left. Also the designs to screen."""
    criteria, budget, space, rng = search.criteria, search.budget, search.space, search.rng
    scorer, climber = _scorer(search, criteria, name), None
    # The survey has made the exchanges of sensors, and its rank-one updates are exact for a gain.
    is_surveyed = search.moves.sites is not None and not criteria.is_variance
    # Exchanges that must do without a climb get twice the work, unless each run is a black box's.
    rounds = 0 if is_surveyed else 1 if climbs or not search.judge.is_compiled else 2
    points = search.random
    if rounds:
        points = np.vstack([points, space.draw_near_ends(len(points) // 2, rng)])
    allotted = budget.allot(scorer.criterion, share, rounds, len(points))
    if search.moves.sites is not None:
        allotted = allotted._replace(starts=max(allotted.starts, len(search.given) + 1))
    if math.isfinite(allotted.screened):
        points = rng.permutation(points)[: int(allotted.screened)]
    exchanged = allotted.exchanged
    if (every := space.every(_MOST_LISTED)) is not None and len(every) <= exchanged + len(points):
        points, exchanged = every, exchanged + len(points) - len(every)
    if climbs:
        # A line search needs an objective that stands still.
        is_renewed = bool(scorer.criterion.block) and search.optimizer is None
        optimizer = search.optimizer or optimizers.default(budget.steps)
        devices = search.judge.devices
        climber = Climber(scorer.criterion, space, optimizer, allotted.starts, devices, is_renewed)
        budget.counters.append(climber)

    @functools.cache
    def make_judge() -> Scorer:
        return _scorer(search, criteria.fresh(), name) if name == MIXTURE else scorer

    explorer = Explorer(space, scorer, make_judge, climber, budget.steps, exchanged, rng)
    explorer.is_exhaustive = points is every
    return explorer, points, allotted


def _screened(search: Search, explorer: Explorer, points: Host) -> tuple[Host, bool]:
    """A model may fail near the ends of its space, and nowhere else. Also whether values differ."""
    values = explorer.screen(points)
    failed = points[np.isinf(values)]
    ordinary = failed[(failed[:, None] == search.random[None]).all(axis=2).any(axis=1)]
    if len(ordinary) or len(failed) == len(points):
        with at_design(design := search.design((ordinary if len(ordinary) else points)[0])):
            raise search.criteria.explain(design)
    finite = values[np.isfinite(values)]
    return values, bool(np.ptp(finite) > 16 * search.criteria.model.eps * np.abs(finite).max())


def _paths(points: Host, values: Host, known: Host, count: int, apart: float) -> list[list[Host]]:
    """The `known` starts and then the best of `points`, each behind a design of median value."""
    typical = points[np.argsort(-values)[np.isfinite(values).sum() // 2]]
    starts = np.vstack([known, diverse(points, values, count, apart)])[:count]
    return [[typical, point] for point in starts]


def _guided(search: Search) -> Host:
    """Starts by a criterion without noise, which at a high gain hides the size of clusters."""
    name = LINEARISED if search.criteria.can_linearise else GAUSSIAN
    explorer, points, allotted = _explorer(search, name, 1.0, False)
    if np.isinf(values := explorer.screen(points)).all():
        return points[:0]
    starts = _paths(points, values, points[:0], allotted.starts // 2, explorer.apart)
    ends = np.array([path[-1] for path in explorer.opened(starts, 0.25)[0]])
    return diverse(ends, explorer.score(ends), allotted.starts // 3, explorer.apart)


def improve(search: Search, name: str, seeds: Seeds, share: float = 1.0) -> Improved:
    """Screens random designs, or all, and takes the best and the `seeds` as far as they go."""
    explorer, points, allotted = _explorer(search, name, share, search.moves.climbs)
    known, count = np.vstack([search.given, seeds.points]), allotted.starts
    if seeds.trusts_linearised:
        # No random design rivals what rank-one exchanges find. A few still show the spread.
        points, count = points[: 2 * count], min(len(known), count)
    values, has_differed = _screened(search, explorer, points)
    if name == MIXTURE and explorer.climber and explorer.allowance and count > 2:
        best = search.design(points[values.argmax()])
        if headroom(search.criteria, explorer.top, best) <= HEADROOM:
            known = np.vstack([known, _guided(search)])
    starts = _paths(
        points, values, known, count + explorer.is_exhaustive * len(known), explorer.apart
    )
    starts[: len(search.given)] = [[point] for point in search.given]
    width = POLISH if seeds.trusts_linearised and not search.criteria.is_variance else 1.0
    found = explorer.run(starts, min(len(known), count) * search.moves.climbs, width)
    return Improved(explorer, found, has_differed)


def _can_rank(search: Search, mixture: Improved) -> bool:
    """Whether the mixture's design is far enough under its ceiling to need no other criterion."""
    criteria, climber = search.criteria, mixture.explorer.climber
    is_renewed = (
        climber and climber.is_renewed and criteria.renews_nodes and not criteria.has_target
    )
    # Very few nodes would otherwise never be enough, however low the gain.
    least = min(_RENEWED_HEADROOM if is_renewed else HEADROOM, math.log(criteria.count) / 2)
    return headroom(criteria, mixture.found.value, search.design(mixture.found.best)) > least


def _is_hopeless(search: Search) -> bool:
    """Whether even random designs tell the mixture's nodes all apart, so that it ranks none."""
    criteria = search.criteria
    is_field = isinstance(criteria.model.source.forward, FieldModel)
    if not (is_field and isinstance(criteria.noise, GaussianNoise)):
        return False
    designs = map(search.design, search.random[:_TRIED])
    return all(is_saturated_at(criteria, read_at(criteria, own), own, _FULL) for own in designs)


def _with_table(search: Search) -> Search:
    """For a linear model of many latents, and listed options."""
    criteria, listed = search.criteria, search.space.chart.listed
    if not (
        listed and criteria.model.source.is_compiled and criteria.model.prior.dim > MANY_LATENTS
    ):
        return search
    table = tabled(criteria, search.space, listed)
    return dataclasses.replace(search, criteria=criteria.with_table(table))


def finalists(search: Search) -> list[Improved]:
    """The best design by each criterion that cannot be ruled out, the most trusted last."""
    criteria, budget = search.criteria, search.budget
    seeds = propose(search, MIXTURE) if search.moves.sites else None
    if is_linear(criteria, [search.design(point) for point in search.random[:2]]):
        closed = _with_table(search)
        own = seeds._replace(trusts_linearised=False) if seeds else propose(closed, LINEAR)
        linear = improve(closed, LINEAR, own, _LINEAR_SHARE)
        if is_linear(criteria, [search.design(linear.found.best)]):
            return [linear]
    if (seeds := seeds or propose(search, MIXTURE)).trusts_linearised:
        return [improve(search, LINEARISED, seeds)]
    can_share = budget.spare_runs > 8 * DESIGNS_FOR_EACH_START * criteria.count
    found = []
    if not _is_hopeless(search):
        found.append(improve(search, MIXTURE, seeds, _FIRST_SHARE if can_share else 1.0))
        if _can_rank(search, found[0]):
            return found
    names = [GAUSSIAN, LINEARISED] if criteria.can_linearise else [GAUSSIAN]
    # Limited runs go to the last criterion alone.
    for name in names[-1:] if math.isfinite(budget.most_runs) else names:
        if budget.designs(criteria.get(name)) > DESIGNS_FOR_EACH_START:
            points = np.vstack([*(one.found.best for one in found[-1:]), seeds.points])
            points = points[: max(budget.starts // 2, 1)]
            found.append(improve(search, name, seeds := Seeds(points), _LATER_SHARE))
    return found


def race(search: Search, rivals: list[Improved]) -> Improved:
    """Unless the drivers' comparison is clear, the later criteria win, which do not saturate."""
    first, last = rivals[0], rivals[-1]
    # The last criterion has only guided the search, so it cannot vouch for beating the start.
    if len(search.given) and last.name in (GAUSSIAN, LINEARISED):
        rivals = [last._replace(found=last.found._replace(path=list(search.given))), *rivals]
    runs = min(max(search.max_evaluations // 4, 1024), search.budget.spare_runs)
    if len(rivals) == 1 or runs < 4 * SMALL_BATCH * search.criteria.model.cost(len(rivals)):
        return last
    if search.campaign and not search.criteria.is_variance and not len(search.given):
        own, theirs = first.explorer.score(np.array([first.found.best, last.found.best]))
        if theirs >= (1 - _NO_FAULT) * own:
            return last
    is_behind = search.judge.is_behind([search.design(one.found.best) for one in rivals], int(runs))
    return rivals[np.flatnonzero(~is_behind)[-1]]


def best_design(search: Search) -> object:
    return search.design(race(search, finalists(search)).found.best)


def optimum(search: Search) -> Optimum:
    """Searches, and scores the winner on fresh or held-out runs. Warnings are not yet shown."""
    explorer, found, _ = winner = race(search, rivals := finalists(search))
    path, history = explorer.history(found.path)
    most, design = search.max_evaluations, search.design(found.best)
    shared = search.budget.runs if math.isfinite(search.budget.most_runs) or search.emulated else 0
    estimate, left = search.judge.worth(design, max(most - shared, most // 2))
    has_moved = history[-1] > history[0] or any(one.has_differed for one in rivals)
    warnings = (*(left.warnings if left else ()), *estimate.warnings)
    warnings += tuple(_warnings(search, winner, has_moved))
    return Optimum(
        design,
        dataclasses.replace(estimate, warnings=warnings),
        history,
        search.space.chart.decode(path),
        winner.name,
        search.budget.runs,
        found.starts,
        left,
    )


def _warnings(search: Search, winner: Improved, has_moved: bool) -> Iterator[str]:
    if not has_moved and search.space.members and np.ptp(search.random, axis=0).any():
        yield _NEVER_MOVED
    elif winner.found.is_rising:
        is_limited = math.isfinite(search.budget.most_runs)
        yield _RISING.format("max_evaluations and steps" if is_limited else "steps")
    if search.emulated and search.emulated.is_poor:
        yield _POOR_EMULATOR.format(search.emulated.gap)
    if not winner.explorer.is_smooth:
        yield _NAN_GRADIENT
    if winner.explorer.failure:
        yield (
            f"The model raised an error during a climb ({winner.explorer.failure}), so only "
            "exchanges moved the design. Keep such designs out, with Times, a narrower space or "
            "constraint=."
        )
