"""The driver `uncertainty`: what will be left unknown, in the user's units."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, as_count, generator
from .._bounds import questions
from .._bounds.interval import Spreads, as_tolerance
from .._bounds.parameters import ParameterVariance
from .._problem.forecast import MAX_FORECASTS, Entries, Forecast, of_parameters
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._results.types import Uncertainty
from .._runtime.campaign import Campaign
from .._runtime.model import Model
from .._runtime.sources.base import MANY_LATENTS
from .defaults import MAX_EVALUATIONS, UNCERTAINTY_RTOL
from .driver import checked_design, index_cautions
from .emulated.choice import by_emulator, campaign_for, has_no_other_way
from .emulated.question import Question
from .emulated.rounds import Variance
from .estimator import answer
from .first_runs import Case
from .objective import check_problem
from .prior_stds import stds_before

# A prior std may be off by this share even where its replicates agree.
_PRIOR_ERROR = 2e-3
_HEAVY = (
    "Its tail is too heavy for so many runs: much of its variance lies in values rarer than any "
    "that they met. Ask about its logarithm, or about another function of it with lighter tails."
)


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
    campaign: Campaign | None = None,
) -> list[Uncertainty]:
    """On common nodes, and without warnings. `noises` gives each design a noise of its own."""
    check_problem(problem)
    designs, noises = list(map(checked_design, designs)), noises or [problem.noise] * len(designs)
    cases = [Case(design, noise.at(design)) for design, noise in zip(designs, noises, strict=True)]
    tolerance, rng = as_tolerance(rtol, 0.0), generator(key)
    goal = tolerance.rtol
    budget = as_count(max_evaluations, "max_evaluations")
    forecast = target if isinstance(target, Forecast) else of_parameters(problem.prior, target)
    indices = forecast.function.indices if isinstance(forecast.function, Entries) else ()
    model, cautions, are_many = None, [tuple[str, ...]()] * len(cases), _are_many(problem, indices)
    if not has_no_other_way(problem):
        beside = None if are_many else forecast
        model = Model(problem.forward, problem.prior, designs[0], devices, forecast=beside)
        cautions = list(map(index_cautions, [model] * len(designs), noises, designs))
    if model and are_many:
        every = ParameterVariance(model, np.array(indices), goal, rng.spawn(1)[0])
        answers = answer(model, cases, every, tolerance, budget, rng)
        assert answers[0].experiment is not None and forecast.names is not None
        shared = every.stds_before(answers[0].experiment), forecast.names, goal, model.evaluations
        return [
            summary(one.bounds, *shared, one.advice, caution)
            for one, caution in zip(answers, cautions, strict=True)
        ]
    outcomes: list[tuple[Spreads, Host, tuple[str, ...], str]] = []
    question = Question(problem.forward, cases, forecast, reads_forecast=False)
    new_campaign = functools.partial(campaign_for, problem, rng, devices)
    attempt = by_emulator(question, Variance(goal), budget, model, campaign, new_campaign)
    found, spent, goes_on = attempt
    if model is not None and goes_on:
        model.source.runs += spent
        asked = questions.Variance()
        found_now = answer(model, cases, asked, tolerance, budget, rng, to_beat=attempt.to_beat)
        before = stds_before(found_now[0], budget, rng)
        outcomes = [
            (one.bounds, before, model.source.forecast_names, one.advice) for one in found_now
        ]
        spent = model.evaluations
    if found and not (outcomes and all(one[0].meets(tolerance) for one in outcomes)):
        emulated = [(*one, found.advice) for one in found.answer]
        pairs = zip(emulated, outcomes or emulated, strict=True)
        outcomes = [min(pair, key=lambda one: one[0].half_width) for pair in pairs]
    return [
        summary(spreads, before, names, goal, spent, advice, caution)
        for (spreads, before, names, advice), caution in zip(outcomes, cautions, strict=True)
    ]


def _are_many(problem: Problem, indices: Sequence[int]) -> bool:
    """Whether they cannot ride beside the outputs, or would each take a pass of a large prior."""
    return len(indices) > (MANY_LATENTS if problem.prior._has_operator else MAX_FORECASTS)


def as_goal(goal: Any) -> str:
    if goal not in (goals := ("information", "variance")):
        raise ValueError(f"goal is one of {goals}; got {goal!r:.60}.")
    return goal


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
    is_open = spreads.is_endless & (before[1] ** 2 > 2 * before[0] ** 2)
    upper = np.where(is_open, np.inf, upper)
    after, widest = (
        np.clip(np.minimum(spreads.std, before[0]), lower, upper),
        spreads.half_widths.argmax(),
    )
    if not (converged := spreads.half_width <= goal):
        advice = (
            _HEAVY
            if spreads.is_heavy[widest] and before[1, widest] > (1 + goal) * before[0, widest]
            else advice
        )
        message = (
            f"The std of {names[widest]} afterwards is known only to lie between "
            f"{lower[widest]:.3g} and {upper[widest]:.3g}, and ±{goal:.1%} was asked for. {advice}"
        )
        notes = (message, *notes)
    return Uncertainty(
        names, before[0], after, lower, upper, bool(converged), spreads.method, evaluations, notes
    )
