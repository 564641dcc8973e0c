"""Setting up the ways for each design, and running the schedule within a budget of model runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Host
from .._bounds.experiment import Experiment
from .._bounds.importance.way import ImportanceWay
from .._bounds.interval import Bounds, Tolerance
from .._bounds.linear.way import LinearWay
from .._bounds.mixture.way import MixtureWay, Step
from .._bounds.nodes import CommonNodes, most_nodes
from .._bounds.questions import AbstractQuestion, Gain
from .._bounds.sample import FixedSample, Sample
from .._bounds.way import Budget
from .._nodes.stream import REPLICATES
from .._problem.forecast import as_forecast
from .._problem.priors import isolate
from .._problem.problem import FieldModel, Problem
from .._runtime.model import Model
from .finite import samples_on_points, uses_every_point
from .first_runs import Case, check_budget, first_runs
from .schedule import Knowledge, refined

# Beyond this many nodes, scoring a settled design again only to pair it takes too long.
_MOST_PAIRED_NODES = 2**15
# A forecast of the runs that would do is raised by half, so that they mostly will.
_SPARE = 1.5
_TOO_COARSE = (
    "The precision of the outputs cannot resolve the noise well enough. Subtract their offset, "
    'or turn on float64 with jax.config.update("jax_enable_x64", True).'
)


class Outcome(NamedTuple):
    # `Bounds` for a gain, and `Spreads` for variances.
    bounds: Any
    # What to tell the user if they do not meet the tolerance.
    advice: str
    # What gave the bounds: the ways and their runs, or else all points of the prior.
    known: Knowledge | None = None
    experiment: Experiment | None = None
    points: Sample | None = None


def model_for(
    problem: Problem, design: Any, target: Any, devices: Mesh | None
) -> tuple[Model, list[int] | None]:
    """Also the latents that make up the target."""
    if (forecast := as_forecast(problem.prior, target)) is not None:
        return Model(problem.forward, problem.prior, design, devices, forecast=forecast), None
    prior, latents = isolate(problem.prior, target)
    return Model(problem.forward, prior, design, devices), latents


def resolution_of(model: Model) -> Host | None:
    if model.source.forecast is None:
        return None
    given = np.ravel(np.asarray(model.source.forecast.resolution, float))
    return np.broadcast_to(given, len(model.source.forecast_names))


def gain_about(model: Model, latents: list[int] | None) -> Gain:
    """The question for what `model_for` gave."""
    return Gain(latents, resolution_of(model))


def answer(
    model: Model,
    cases: Sequence[Case],
    question: AbstractQuestion,
    tolerance: Tolerance,
    budget: int,
    rng: np.random.Generator,
    *,
    paired: bool = False,
    for_a_datum: float = math.inf,
    to_beat: float = math.inf,
) -> list[Outcome]:
    """Scores all cases on common nodes, one step each in turn.

    If `paired`, mixtures end on the same nodes and noise, which sharpens their differences. The
    last two arguments are those of a `Budget`.
    """
    is_plain = question.latents is None and question.suits_nodes
    if is_plain and uses_every_point(model, cases, budget - model.evaluations):
        seed = int(rng.integers(2**63))
        return [
            _on_points(FixedSample(sample, seed, model.devices, naming), question, tolerance)
            for sample, naming in samples_on_points(model, cases)
        ]
    check_budget(model, 2 * REPLICATES, cases, budget)
    experiments, first_nodes = first_runs(model, cases, question, budget, rng)
    most = most_nodes(model.prior.dim + sum(one.columns for one in experiments))
    known = [
        Knowledge(
            (
                LinearWay(question, one, tolerance),
                *[MixtureWay(question, one, first_nodes, most, model.source.work)]
                * question.suits_nodes,
                ImportanceWay.start(question.on_draws(one)),
            )
        )
        for one in experiments
    ]
    nodes, waiting = experiments[0].nodes, list(range(len(cases)))
    while waiting:
        going_on = []
        for place, k in enumerate(waiting):
            share = _share_of(nodes, k, budget - model.evaluations, len(waiting) - place)
            share = share._replace(for_a_datum=for_a_datum, to_beat=to_beat)
            if choice := known[k].next_step(tolerance, share):
                known[k] = known[k].after(choice)
                if not known[k].is_settled(tolerance):
                    going_on.append(k)
        waiting = going_on
    if any(own.bounds is None for own in known):
        raise ValueError(
            "The stds of so many parameters need a smooth prior, the model's derivatives, and more "
            f"than max_evaluations={budget:,}. Raise that, or name those that matter in target=."
        )
    unsettled = sum(not one.is_settled(tolerance) for one in known)
    outcomes = [
        Outcome(own.bounds, _advice(own, one, tolerance, budget, unsettled), own, one)
        for own, one in zip(known, experiments, strict=True)
    ]
    return _paired(outcomes, nodes, tolerance, budget) if paired else outcomes


def _on_points(source: FixedSample, question: AbstractQuestion, tolerance: Tolerance) -> Outcome:
    bounds = refined(MixtureWay.on_all(question, source), tolerance)
    return Outcome(bounds, "Loosen rtol.", points=source.whole)


def _share_of(nodes: CommonNodes, design: int, runs_left: int, sharers: int) -> Budget:
    """An equal share of what is left. The nodes of a `FieldModel` serve all, so are not shared."""
    runs, nodes_run = runs_left // sharers, nodes.count(design)
    for_nodes = runs_left if isinstance(nodes.model.source.forward, FieldModel) else runs
    cost = nodes.model.cost(1)
    return Budget(runs, nodes_run + for_nodes // cost, nodes_run, cost)


def _advice(
    known: Knowledge, one: Experiment, tolerance: Tolerance, budget: int, unsettled: int
) -> str:
    bounds, model = known.bounds, one.model
    if bounds.meets(tolerance):
        return ""
    if bounds.rounding > bounds.goal(tolerance):
        return _TOO_COARSE
    loosen = "loosen rtol or atol" if isinstance(bounds, Bounds) else "loosen rtol"
    spent = max(model.evaluations // unsettled, 1)
    more = known.runs_that_would_do(tolerance, spent, one.nodes.count(one.index), model.cost(1))
    if more is None:
        return " ".join(filter(None, [known.way.obstacle, f"{loosen.capitalize()}."]))
    # The budget did not do, so a forecast that says little more is too hopeful.
    runs = max(model.evaluations + _SPARE * more * unsettled, _SPARE * budget)
    return f"{would_do(runs)} Raise max_evaluations, or {loosen}."


def would_do(runs: float) -> str:
    digit = 10 ** math.floor(math.log10(runs))
    return f"About {math.ceil(runs / digit) * digit:,} model runs would do."


def _paired(
    outcomes: list[Outcome], nodes: CommonNodes, tolerance: Tolerance, budget: int
) -> list[Outcome]:
    """Takes the mixtures that settled early to the sizes of the largest."""
    ways = {k: one.known.way for k, one in enumerate(outcomes) if one.known}
    mixtures = {
        k: way
        for k, way in ways.items()
        if isinstance(way, MixtureWay) and way.shape.nodes <= _MOST_PAIRED_NODES
    }
    outcomes = list(outcomes)
    for k, way in mixtures.items():
        shape, data = max((own.shape, own.data) for own in mixtures.values())
        runs = (shape.nodes - nodes.count(k)) * nodes.model.cost(1)
        if (way.shape, way.data) == (shape, data) or runs > budget - nodes.model.evaluations:
            continue
        bounds = way.refine(Step(shape, data, outcomes[k].bounds.goal(tolerance))).bounds
        if bounds is not None and bounds.meets(tolerance):
            outcomes[k] = outcomes[k]._replace(bounds=bounds, advice="")
    return outcomes
