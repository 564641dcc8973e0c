"""Setting up the ways for each design, and running the schedule within a budget of model runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import power_of_two_below
from .._bounds.experiment import FIRST_NODES, CommonNodes, Experiment
from .._bounds.importance import ImportanceWay
from .._bounds.interval import Bounds, Tolerance
from .._bounds.linear import LinearWay
from .._bounds.mixture import MixtureWay
from .._bounds.mixture import Step as MixtureStep
from .._bounds.way import Budget
from .._nodes.stream import REPLICATES
from .._problem.forecast import as_forecast
from .._problem.priors import isolate
from .._problem.problem import FieldModel, Problem
from .._runtime.model import CHEAP_WORK, Model
from .first_runs import Case, check_budget, first_runs
from .schedule import Difference, Knowledge, Known, runs_that_would_do

# A model that is not cheap stops at fewer nodes.
_MOST_CHEAP_NODES, _MOST_NODES = 2**20, 2**15
# The latents and outputs of all nodes are held in memory: 1 GB at most.
_MOST_NUMBERS = 2**27
# Beyond this many nodes, scoring a settled design again only to pair it takes too long.
_MOST_PAIRED_NODES = 2**15
# A forecast of the runs that would do is raised by half, so that they mostly will.
_SPARE = 1.5
_TOO_COARSE = (
    "The precision of the outputs cannot resolve the noise well enough. Subtract their offset, "
    'or turn on float64 with jax.config.update("jax_enable_x64", True).'
)


class Outcome(NamedTuple):
    bounds: Bounds
    # What to tell the user if the bounds do not meet the tolerance, and what to tell anyway.
    advice: str
    notes: tuple[str, ...] = ()


def model_for(
    problem: Problem, design: Any, target: Any, devices: Mesh | None
) -> tuple[Model, list[int] | None]:
    """Also the latents that make up the target."""
    if (forecast := as_forecast(problem.prior, target)) is not None:
        return Model(problem.forward, problem.prior, design, devices, forecast=forecast), None
    prior, latents = isolate(problem.prior, target)
    return Model(problem.forward, prior, design, devices), latents


def estimate_by_sampling(
    model: Model,
    cases: Sequence[Case],
    target: list[int] | None,
    tolerance: Tolerance,
    budget: int,
    rng: np.random.Generator,
    *,
    paired: bool,
) -> list[Outcome]:
    """Scores all cases on common nodes, one step each in turn.

    If `paired`, mixtures end on the same nodes and noise, which sharpens their differences.
    """
    known, nodes = known_by_sampling(model, cases, target, tolerance, budget, rng)
    outcomes = [_outcome(known, k, nodes, tolerance, budget) for k in range(len(cases))]
    return _paired(outcomes, known, nodes, tolerance, budget) if paired else outcomes


def known_by_sampling(
    model: Model,
    cases: Sequence[Case],
    target: list[int] | None,
    tolerance: Tolerance,
    budget: int,
    rng: np.random.Generator,
    for_a_datum: float = math.inf,
) -> tuple[list[Known], CommonNodes]:
    """The ways of each case, once the schedule has ended."""
    check_budget(model, 2 * REPLICATES, cases, budget)
    experiments, first_nodes = first_runs(model, cases, target, budget, rng)
    nodes, most = experiments[0].nodes, most_nodes(experiments)

    def knowledge(experiment: Experiment, tolerance: Tolerance) -> Knowledge:
        return Knowledge(
            (
                LinearWay(experiment, first_nodes, tolerance),
                MixtureWay(
                    experiment,
                    first_nodes,
                    most,
                    model.work,
                    target is not None,
                    experiment.jacobian_runs > 0,
                ),
                ImportanceWay.start(experiment),
            )
        )

    known: list[Known] = []
    for one in experiments:
        if one.forecasts is None or one.split is None:
            known.append(knowledge(one, tolerance))
        else:
            terms = (
                knowledge(own, Difference.for_a_term(tolerance)) for own in (one.forecasts, one)
            )
            known.append(Difference(next(terms), next(terms), one.split.entropy))
    waiting = list(range(len(cases)))
    while waiting:
        going_on = []
        for place, k in enumerate(waiting):
            share = share_of(nodes, k, budget - model.evaluations, len(waiting) - place)
            if choice := known[k].next_step(tolerance, share._replace(for_a_datum=for_a_datum)):
                known[k] = known[k].after(choice)
                if not known[k].is_settled(tolerance):
                    going_on.append(k)
        waiting = going_on
    return known, nodes


def most_nodes(experiments: list[Experiment]) -> int:
    model = experiments[0].model
    numbers = model.prior.dim + sum(one.size for one in experiments)
    return min(
        _MOST_CHEAP_NODES if model.work <= CHEAP_WORK else _MOST_NODES,
        max(power_of_two_below(_MOST_NUMBERS / numbers), FIRST_NODES),
    )


def share_of(nodes: CommonNodes, design: int, runs_left: int, sharers: int) -> Budget:
    """An equal share of what is left. The nodes of a `FieldModel` serve all, so are not shared."""
    runs, nodes_run = runs_left // sharers, nodes.count(design)
    for_nodes = runs_left if isinstance(nodes.model.forward, FieldModel) else runs
    return Budget(runs, nodes_run + for_nodes // nodes.model.cost(1), nodes_run)


def _outcome(
    known: list[Known], k: int, nodes: CommonNodes, tolerance: Tolerance, budget: int
) -> Outcome:
    bounds = known[k].bounds
    assert bounds is not None
    if bounds.meets(tolerance):
        return Outcome(bounds, "")
    if bounds.rounding > tolerance.at(bounds.eig):
        return Outcome(bounds, _TOO_COARSE)
    obstacles = known[k].obstacles
    more = runs_that_would_do(known[k], tolerance, nodes.count(k))
    if more is None:
        return Outcome(bounds, " ".join([*obstacles, "Loosen rtol or atol."]))
    unsettled = sum(not one.is_settled(tolerance) for one in known)
    # The budget did not do, so a forecast that says little more is too hopeful.
    runs = max(nodes.model.evaluations + _SPARE * more * unsettled, _SPARE * budget)
    return Outcome(bounds, f"{would_do(runs)} Raise max_evaluations, or loosen rtol or atol.")


def would_do(runs: float) -> str:
    digit = 10 ** math.floor(math.log10(runs))
    return f"About {math.ceil(runs / digit) * digit:,} model runs would do."


def _paired(
    outcomes: list[Outcome],
    known: list[Known],
    nodes: CommonNodes,
    tolerance: Tolerance,
    budget: int,
) -> list[Outcome]:
    """Takes the mixtures that settled early to the sizes of the largest."""
    mixtures = {
        k: way
        for k, one in enumerate(known)
        if isinstance(one, Knowledge)
        for way in one.ways
        if isinstance(way, MixtureWay) and way.bounds is one.bounds
        if way.nodes <= _MOST_PAIRED_NODES and not way.is_upper_only
    }
    outcomes = list(outcomes)
    count, data = max(((way.nodes, way.data) for way in mixtures.values()), default=(0, 0))
    for k, way in mixtures.items():
        runs = (count - nodes.count(k)) * nodes.model.cost(1)
        if (way.nodes, way.data) == (count, data) or runs > budget - nodes.model.evaluations:
            continue
        bounds = way.refine(MixtureStep(count, data, tolerance.at(outcomes[k].bounds.eig))).bounds
        if bounds is not None and bounds.meets(tolerance):
            outcomes[k] = Outcome(bounds, "")
    return outcomes
