"""Setting up the ways to the posterior variances, and running them within a budget."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import softmax

from .._base.arrays import Host
from .._bounds.experiment import Experiment
from .._bounds.interval import by_replicate, margin
from .._bounds.posterior_sums import Nodes
from .._bounds.spread.importance import ImportanceSpreadWay
from .._bounds.spread.interval import AbstractSpreadWay, Spreads
from .._bounds.spread.linear import LinearSpreadWay
from .._bounds.spread.mixture import MixtureSpreadWay
from .._bounds.way import AIM, WORTHWHILE, Budget, best_plan
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.forecast import Entries
from .._runtime.model import CHEAP_WORK, Model
from .estimator import most_nodes, share_of
from .finite import as_replicates
from .first_runs import Case, check_budget, first_runs, split_of

# The prior std of a forecast comes from at least this many nodes if runs are cheap, and that of a
# parameter, which takes no runs, from this many numbers.
_CHEAP_NODES, _PARAMETER_NUMBERS = 2**13, 2**18


def prior_stds(forecasts: Host, weights: Host, groups: Host) -> Host:
    """The std of each column, and beneath it an upper bound on that."""
    squares = (forecasts - weights @ forecasts) ** 2
    margins = [margin(by_replicate(own, weights, groups)) for own in squares.T]
    return np.sqrt(weights @ squares + np.outer([0, 1], margins))


def narrowest_of(ways: list[AbstractSpreadWay], goal: float, budget: Any) -> Spreads:
    """Steps the way that foretells the least work, while `budget()` lasts and that helps."""
    while True:
        known = [way.spreads for way in ways if way.spreads is not None]
        narrowest = min(known, key=lambda spreads: spreads.half_width, default=None)
        if narrowest is not None and narrowest.half_width <= goal:
            return narrowest
        offers = [way.plan(goal, budget()) for way in ways]
        plan = best_plan(filter(None, offers), AIM * goal) if known else next(filter(None, offers))
        if narrowest and (
            plan is None or plan.half_width > max(WORTHWHILE * narrowest.half_width, goal)
        ):
            # Intervals that reach down to zero are all as wide, relative to their middle.
            return min(
                known, key=lambda own: np.max((own.upper - own.lower) / (narrowest.upper + 1e-300))
            )
        assert plan is not None
        k = next(k for k, offer in enumerate(offers) if offer is plan)
        ways[k] = ways[k].refine(plan.step)


def ways_by_sampling(
    model: Model,
    cases: list[Case],
    goal: float,
    budget: int,
    rng: np.random.Generator,
    for_a_datum: float = math.inf,
    first_data: int = 0,
) -> Iterator[tuple[Experiment, list[AbstractSpreadWay], Spreads]]:
    """For each case: its ways once the schedule has ended, and the narrowest of their bounds."""
    check_budget(model, 2 * REPLICATES, cases, budget)
    experiments, first_nodes = first_runs(model, cases, None, budget, rng, reads_forecasts=False)
    most = most_nodes(experiments)
    for k, experiment in enumerate(experiments):
        ways = [
            LinearSpreadWay(experiment, first_nodes),
            MixtureSpreadWay(
                experiment.measured, first_nodes, most, model.work, experiment.seed, model.devices
            ),
            ImportanceSpreadWay.start(experiment),
        ]

        def left(k: int = k) -> Budget:
            share = share_of(experiments[k].nodes, k, budget - model.evaluations, len(cases) - k)
            return share._replace(for_a_datum=for_a_datum, first_data=first_data)

        yield experiment, ways, narrowest_of(ways, goal, left)


def spreads_by_sampling(
    model: Model, cases: list[Case], goal: float, budget: int, rng: np.random.Generator
) -> tuple[list[Spreads], Host, str]:
    experiments, _, found = zip(*ways_by_sampling(model, cases, goal, budget, rng), strict=True)
    advice = "Raise max_evaluations, or loosen rtol."
    if not experiments[0].jacobian_runs:
        advice += (
            " A model that JAX can differentiate, with a continuous prior, needs far fewer runs."
        )
    return list(found), stds_before(experiments[0], found[0], budget, rng), advice


def stds_before(
    experiment: Experiment, spreads: Spreads, budget: float, rng: np.random.Generator
) -> Host:
    model, nodes, split = experiment.model, experiment.nodes, experiment.split
    assert model.forecast is not None and split is not None
    if spreads.method == "linear" and experiment.fit is not None:
        return np.outer([1, 1], np.linalg.norm(experiment.fit.slopes[:, split.size :], axis=0))
    if isinstance(entries := model.forecast.function, Entries) and not model.is_weighted:
        count = max(_PARAMETER_NUMBERS // model.prior.dim // 1024, 4) * 1024
        x = np.asarray(model.parameters(Stream(model.prior.dim, rng).take(count)), float)
        return prior_stds(x[:, entries.indices], np.full(count, 1 / count), groups_of(count))
    count = nodes.count(0)
    if model.work <= CHEAP_WORK and _CHEAP_NODES * model.cost(1) <= budget - model.evaluations:
        count = max(count, _CHEAP_NODES)
    forecasts = experiment.outputs(count)[:, split.size :]
    return prior_stds(forecasts, softmax(nodes.log_weights[:count]), groups_of(count))


def spreads_on_points(
    model: Model, cases: list[Case], goal: float, budget: int, rng: np.random.Generator
) -> tuple[list[Spreads], Host, str]:
    points, rows, weights, groups = as_replicates(model, cases, budget)
    all_outputs, all_spreads = model.outputs_at(points, [case.design for case in cases]), []
    for case, outputs in zip(cases, all_outputs, strict=True):
        with model.naming(points, latent=False):
            split = split_of(model, case, outputs)
        measured, forecasts = np.split(outputs[rows], [split.size], axis=1)
        found, count = (Nodes(split.likelihood, measured, weights, groups), forecasts), len(rows)
        seed = int(rng.integers(2**63))
        way = MixtureSpreadWay({count: found}.__getitem__, count, count, 0.0, seed, model.devices)
        all_spreads.append(narrowest_of([way], goal, lambda: Budget(0, 0, 0)))
    advice = "Loosen rtol; or if the prior is a posterior's particles, give condition more of them."
    return all_spreads, prior_stds(forecasts, weights, groups), advice
