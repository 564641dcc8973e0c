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
from .._bounds.pilot import LinearFit, fit_linear, leading_rotation, pilot_size
from .._bounds.probes import PROBES, Probes
from .._bounds.way import Budget
from .._entropy.mixture import in_its_coordinates, stand_in
from .._nodes.stream import REPLICATES, Stream
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import isolate
from .._problem.problem import FieldModel, Problem
from .._runtime.likelihoods import prepared
from .._runtime.model import CHEAP_WORK, Model
from .schedule import Knowledge, next_step, runs_that_would_do

# A model that is not cheap stops at fewer nodes.
_MOST_CHEAP_NODES, _MOST_NODES = 2**20, 2**15
# The latents and outputs of all nodes are held in memory: 1 GB at most.
_MOST_NUMBERS = 2**27
# A pilot fit in more dimensions than this would cost more than it saves.
_MOST_FITTED_DIM = 4096
# Beyond this many nodes, scoring a settled design again only to pair it takes too long.
_MOST_PAIRED_NODES = 2**15
# A forecast of the runs that would do is raised by half, so that they mostly will.
_SPARE = 1.5
_TOO_COARSE = (
    "The precision of the outputs cannot resolve the noise well enough. Subtract their offset, "
    'or turn on float64 with jax.config.update("jax_enable_x64", True).'
)


class Case(NamedTuple):
    """A design with the likelihood of its data."""

    design: Any
    likelihood: AbstractLikelihood


class Outcome(NamedTuple):
    bounds: Bounds
    # What to tell the user if the bounds do not meet the tolerance, and what to tell anyway.
    advice: str
    notes: tuple[str, ...] = ()


def check_budget(model: Model, nodes: int, cases: Sequence[Case], budget: int) -> None:
    if (needed := nodes * model.cost(len(cases))) > budget:
        raise ValueError(f"max_evaluations is {budget}; an interval here needs {needed}.")


def model_for(
    problem: Problem, design: Any, target: Any, devices: Mesh | None
) -> tuple[Model, list[int] | None]:
    """Also the latents that make up the target."""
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
    check_budget(model, 2 * REPLICATES, cases, budget)
    experiments, first_nodes = _first_runs(model, cases, target, budget, rng)
    nodes, sizes = experiments[0].nodes, [one.size for one in experiments]
    most_nodes = min(
        _MOST_CHEAP_NODES if model.work <= CHEAP_WORK else _MOST_NODES,
        max(power_of_two_below(_MOST_NUMBERS / (model.prior.dim + sum(sizes))), FIRST_NODES),
    )
    known = [
        Knowledge(
            (
                LinearWay(experiment, first_nodes, tolerance),
                MixtureWay(experiment, first_nodes, most_nodes, model.work, target is not None),
                ImportanceWay.start(experiment),
            )
        )
        for experiment in experiments
    ]
    waiting = list(range(len(cases)))
    while waiting:
        going_on = []
        for place, k in enumerate(waiting):
            share = _share(nodes, k, budget - model.evaluations, len(waiting) - place)
            if choice := next_step(known[k], tolerance, share):
                known[k] = known[k].after(choice)
                if not known[k].is_settled(tolerance):
                    going_on.append(k)
        waiting = going_on
    outcomes = [_outcome(known, k, nodes, tolerance, budget) for k in range(len(cases))]
    if paired:
        outcomes = _paired(outcomes, known, nodes, tolerance, budget)
    return outcomes


def _first_runs(
    model: Model,
    cases: Sequence[Case],
    target: list[int] | None,
    budget: int,
    rng: np.random.Generator,
) -> tuple[list[Experiment], int]:
    """The pilot runs and the probes, where the budget allows, and the count of first nodes."""
    prior, designs = model.prior, [case.design for case in cases]

    def affordable() -> int:
        return (budget - model.evaluations) // model.cost(len(cases))

    seed, count = int(rng.integers(2**63)), pilot_size(prior.dim)
    fits: list[Any] = [None] * len(cases)
    likelihoods: list[AbstractLikelihood] = []
    rotation = None
    is_fittable = prior._smooth and not model.is_weighted and prior.dim <= _MOST_FITTED_DIM
    # The pilot and the probes only help the nodes, so most of a small budget is kept for those.
    if is_fittable and count <= affordable() // 4:
        w = Stream(prior.dim, rng, 1).take(count)
        pilots = model.outputs(w, designs)
        with model.naming(w):
            likelihoods = [
                prepared(case.likelihood, own) for case, own in zip(cases, pilots, strict=True)
            ]
        fits = [_fit(w, *pair, model) for pair in zip(pilots, likelihoods, strict=True)]
        # An unknown noise level sways the gain most, and must keep a Sobol coordinate of its own.
        rotation = None if any(one._has_scale for one in likelihoods) else leading_rotation(fits)
    count = PROBES if affordable() >= 8 * PROBES else PROBES // 2
    probes, probed = None, [None] * len(cases)
    if not model.is_weighted and count <= affordable() // 3:
        probes = Probes.draw(count, prior.dim, rng)
        probed = model.outputs(probes.w, designs, chosen=True)  # type: ignore[assignment]
    nodes = CommonNodes(model, designs, rng, rotation)
    # About a target the nodes give no lower bound, so importance sampling gets the larger part.
    room = affordable() if target is None else affordable() // 4
    first_nodes = min(FIRST_NODES, max(power_of_two_below(room), 2 * REPLICATES))
    experiments = []
    for k, case in enumerate(cases):
        outputs = nodes.outputs(k, first_nodes)
        with model.naming(nodes.w):
            likelihood = likelihoods[k] if likelihoods else prepared(case.likelihood, outputs)
        experiments.append(
            Experiment(nodes, k, likelihood, target, seed, fits[k], probes, probed[k])
        )
    return experiments, first_nodes


def _fit(w: Any, outputs: Any, likelihood: AbstractLikelihood, model: Model) -> LinearFit:
    mixture = stand_in(outputs, likelihood, np.full(len(w), 1 / len(w)))
    return fit_linear(w, in_its_coordinates(outputs, likelihood), mixture, model.prior._flat)


def _share(nodes: CommonNodes, design: int, runs_left: int, sharers: int) -> Budget:
    """An equal share of what is left. The nodes of a `FieldModel` serve all, so are not shared."""
    runs, nodes_run = runs_left // sharers, nodes.count(design)
    for_nodes = runs_left if isinstance(nodes.model.forward, FieldModel) else runs
    return Budget(runs, nodes_run + for_nodes // nodes.model.cost(1), nodes_run)


def _outcome(
    known: list[Knowledge], k: int, nodes: CommonNodes, tolerance: Tolerance, budget: int
) -> Outcome:
    bounds = known[k].bounds
    assert bounds is not None
    if bounds.meets(tolerance):
        return Outcome(bounds, "")
    if bounds.rounding > tolerance.at(bounds.eig):
        return Outcome(bounds, _TOO_COARSE)
    obstacles = [way.obstacle for way in known[k].ways if way.bounds is bounds and way.obstacle]
    more = runs_that_would_do(known[k], tolerance, nodes.count(k))
    if more is None:
        return Outcome(bounds, " ".join([*obstacles, "Loosen rtol or atol."]))
    unsettled = sum(not one.is_settled(tolerance) for one in known)
    # The budget did not do, so a forecast that says little more is too hopeful.
    runs = max(nodes.model.evaluations + _SPARE * more * unsettled, _SPARE * budget)
    digit = 10 ** math.floor(math.log10(runs))
    return Outcome(
        bounds,
        f"About {math.ceil(runs / digit) * digit:,} model runs would do. Raise max_evaluations, "
        "or loosen rtol or atol.",
    )


def _paired(
    outcomes: list[Outcome],
    known: list[Knowledge],
    nodes: CommonNodes,
    tolerance: Tolerance,
    budget: int,
) -> list[Outcome]:
    """Takes the mixtures that settled early to the sizes of the largest."""
    mixtures = {
        k: way
        for k, one in enumerate(known)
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
