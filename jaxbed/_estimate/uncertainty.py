"""The driver `uncertainty`: what will be left unknown, in the user's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.special import softmax

from .._base.arrays import Host, as_count, generator
from .._bounds.experiment import Experiment
from .._bounds.interval import as_tolerance, by_replicate, margin
from .._bounds.posterior_sums import Nodes
from .._bounds.spread.importance import ImportanceSpreadWay
from .._bounds.spread.interval import AbstractSpreadWay, Spreads
from .._bounds.spread.linear import LinearSpreadWay
from .._bounds.spread.mixture import MixtureSpreadWay
from .._bounds.way import AIM, WORTHWHILE, Budget, best_plan
from .._nodes.stream import REPLICATES, Stream, groups_of
from .._problem.forecast import Entries, Forecast, of_parameters
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._results.types import Uncertainty
from .._runtime.model import CHEAP_WORK, Model
from .driver import MAX_EVALUATIONS, checked_design, index_cautions
from .estimator import most_nodes, share_of
from .finite import as_replicates, uses_every_point
from .first_runs import Case, check_budget, first_runs, split_of
from .objective import check_problem

UNCERTAINTY_RTOL = 0.05
# A prior std may be off by this share even where its replicates agree.
_PRIOR_ERROR = 2e-3
# The prior std of a forecast comes from at least this many nodes if runs are cheap, and that of a
# parameter, which takes no runs, from this many numbers.
_CHEAP_NODES, _PARAMETER_NUMBERS = 2**13, 2**18


def uncertainty(
    problem: Problem,
    design: Any,
    *,
    key: Array,
    target: Forecast | Sequence[int] | None = None,
    rtol: float = UNCERTAINTY_RTOL,
    max_evaluations: int = MAX_EVALUATIONS,
    devices: Mesh | None = None,
) -> Uncertainty:
    """How uncertain each parameter or forecast is now, and will be after measuring at `design`.

    `after` is the root of the posterior variance, averaged over the data that may come. It is the
    root-mean-square error of the posterior mean, for the model as it is and not linearised.

    Args:
        problem: The model, the prior and the noise.
        design: What will be measured.
        key: The same key gives the same answer.
        target: A `Forecast`, or indices of x. By default all of x.
        rtol: Works until each interval's half-width is at most this share of `after`.
        max_evaluations: The most model runs. If they do not suffice there is a warning.
        devices: A mesh of devices that share the work.

    Returns:
        The std of each entry before and after, with a 95% interval for the latter.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> print(jb.uncertainty(line, [-2.0, 2.0], key=key))
        x0: ±2 now, ±0.35 after
        x1: ±2 now, ±0.18 after
    """
    options: Any = {"rtol": rtol, "max_evaluations": max_evaluations, "devices": devices}
    (found,) = uncertainties(problem, [design], key=key, target=target, **options)
    warn(found.warnings)
    return found


def uncertainties(
    problem: Problem,
    designs: Sequence[Any],
    *,
    key: Array,
    target: Any = None,
    rtol: float = UNCERTAINTY_RTOL,
    max_evaluations: int = MAX_EVALUATIONS,
    devices: Mesh | None = None,
    noises: Sequence[AbstractLikelihood] | None = None,
) -> list[Uncertainty]:
    """On common nodes, and without warnings. `noises` gives each design a noise of its own."""
    check_problem(problem)
    designs, noises = list(map(checked_design, designs)), noises or [problem.noise] * len(designs)
    cases = [Case(design, noise.at(design)) for design, noise in zip(designs, noises, strict=True)]
    goal, rng = as_tolerance(rtol, 0.0).rtol, generator(key)
    budget = as_count(max_evaluations, "max_evaluations")
    forecast = target if isinstance(target, Forecast) else of_parameters(problem.prior, target)
    model = Model(problem.forward, problem.prior, designs[0], devices, forecast=forecast)
    cautions = list(map(index_cautions, [model] * len(designs), noises, designs))
    estimate = _on_points if uses_every_point(model, cases, budget) else _by_sampling
    all_spreads, before, advice = estimate(model, cases, goal, budget, rng)
    return [
        summary(spreads, before, model.forecast_names, goal, model.evaluations, advice, caution)
        for spreads, caution in zip(all_spreads, cautions, strict=True)
    ]


def as_goal(goal: Any) -> str:
    if goal not in (goals := ("information", "variance")):
        raise ValueError(f"goal is one of {goals}; got {goal!r:.60}.")
    return goal


def prior_stds(forecasts: Host, weights: Host, groups: Host) -> Host:
    """The std of each column, and beneath it an upper bound on that."""
    squares = (forecasts - weights @ forecasts) ** 2
    margins = [margin(by_replicate(own, weights, groups)) for own in squares.T]
    return np.sqrt(weights @ squares + np.outer([0, 1], margins))


def summary(
    spreads: Spreads,
    before: Host,
    names: tuple[str, ...],
    goal: float,
    evaluations: int,
    advice: str,
    notes: tuple[str, ...] = (),
) -> Uncertainty:
    """Data never add to a variance on average, so `before` caps the rest."""
    lower = np.minimum(spreads.lower, (1 - _PRIOR_ERROR) * before[0])
    upper = np.minimum(spreads.upper, (1 + _PRIOR_ERROR) * before[1])
    after, widest = (
        np.clip(np.minimum(spreads.std, before[0]), lower, upper),
        spreads.half_widths.argmax(),
    )
    if not (converged := spreads.half_width <= goal):
        message = (
            f"The std of {names[widest]} afterwards is known only to lie between "
            f"{lower[widest]:.3g} and {upper[widest]:.3g}, and ±{goal:.1%} was asked for. {advice}"
        )
        notes = (message, *notes)
    return Uncertainty(
        names, before[0], after, lower, upper, bool(converged), spreads.method, evaluations, notes
    )


def _refined(ways: list[AbstractSpreadWay], goal: float, budget: Any) -> Spreads:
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


def _by_sampling(
    model: Model, cases: list[Case], goal: float, budget: int, rng: np.random.Generator
) -> tuple[list[Spreads], Host, str]:
    check_budget(model, 2 * REPLICATES, cases, budget)
    experiments, first_nodes = first_runs(model, cases, None, budget, rng, reads_forecasts=False)
    all_spreads, most = [], most_nodes(experiments)
    for k, experiment in enumerate(experiments):
        ways = [
            LinearSpreadWay(experiment, first_nodes),
            MixtureSpreadWay(
                experiment.measured, first_nodes, most, model.work, experiment.seed, model.devices
            ),
            ImportanceSpreadWay.start(experiment),
        ]

        def left(k: int = k) -> Budget:
            return share_of(experiments[k].nodes, k, budget - model.evaluations, len(cases) - k)

        all_spreads.append(_refined(ways, goal, left))
    advice = "Raise max_evaluations, or loosen rtol."
    if not experiments[0].jacobian_runs:
        advice += (
            " A model that JAX can differentiate, with a continuous prior, needs far fewer runs."
        )
    return all_spreads, _before(experiments[0], all_spreads[0], budget, rng), advice


def _before(
    experiment: Experiment, spreads: Spreads, budget: int, rng: np.random.Generator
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


def _on_points(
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
        all_spreads.append(_refined([way], goal, lambda: Budget(0, 0, 0)))
    advice = "Loosen rtol; or if the prior is a posterior's particles, give condition more of them."
    return all_spreads, prior_stds(forecasts, weights, groups), advice
