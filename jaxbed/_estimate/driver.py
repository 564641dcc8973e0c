"""The drivers `eig` and `compare`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import as_count, as_design, generator, is_concrete
from .._bounds.interval import as_tolerance, difference
from .._problem.forecast import Forecast
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._results.types import Comparison, Estimate
from .._runtime.campaign import Campaign
from .._runtime.model import Model
from .._runtime.tracing import trace_noise
from .defaults import ATOL, MAX_EVALUATIONS, RTOL
from .emulated.choice import by_emulator, campaign_for, has_no_other_way
from .emulated.question import Question
from .emulated.rounds import Gain
from .estimator import Outcome, answer, gain_about, model_for
from .finite import near_the_ceiling
from .first_runs import Case
from .objective import check_problem


def eig(
    problem: Problem,
    design: Any = None,
    *,
    key: Array,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Forecast | Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Estimate:
    """The expected information gain of `design`, in nats, with a 95% interval.

    Args:
        problem: The model, the prior and the noise.
        design: What is measured: any pytree of arrays that the model takes.
        key: The same key gives the same answer.
        rtol: Works until the interval's half-width is below `max(atol, rtol * eig)`.
        atol: See `rtol`. Set it where the gain may be zero.
        max_evaluations: The most model runs. If they do not suffice there is a warning.
        target: What to learn about: a `Forecast`, or indices of x. By default all of x.
        devices: A mesh of devices that share the work.

    Returns:
        The estimate, its interval, and what it cost.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> print(f"{jb.eig(line, [-2.0, 2.0], key=key).eig:.3f}")
        4.178
    """
    (estimate,) = score(
        problem,
        [design],
        key=key,
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        target=target,
        devices=devices,
    ).estimates
    warn(estimate.warnings)
    return estimate


def compare(
    problem: Problem,
    designs: Sequence[Any],
    *,
    key: Array,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Forecast | Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Comparison:
    """Score `designs` as `eig` does but on common nodes, with intervals on their differences.

    A `FieldModel` is solved once for all. `max_evaluations`, and each estimate's `evaluations`,
    are for the whole comparison.

    Args:
        problem: The model, the prior and the noise.
        designs: A list of designs.
        key: The same key gives the same answer.
        rtol: Works until the interval's half-width is below `max(atol, rtol * eig)`.
        atol: See `rtol`. Set it where the gain may be zero.
        max_evaluations: The most model runs. If they do not suffice there is a warning.
        target: What to learn about: a `Forecast`, or indices of x. By default all of x.
        devices: A mesh of devices that share the work.

    Returns:
        An estimate for each, and their differences.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> scores = jb.compare(line, [[0.0, 1.0], [-2.0, 2.0]], key=key)
        >>> print(scores.lower[1, 0] > 0)  # the second is better, at 95%
        True
    """
    comparison = score(
        problem,
        designs,
        key=key,
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        target=target,
        devices=devices,
        paired=True,
    )
    warn(
        f"Design {k}: {text}" for k, one in enumerate(comparison.estimates) for text in one.warnings
    )
    return comparison


def score(
    problem: Problem,
    designs: Sequence[Any],
    *,
    key: Array,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Forecast | Sequence[int] | None = None,
    devices: Mesh | None = None,
    noises: Sequence[AbstractLikelihood] | None = None,
    paired: bool = False,
    traced: tuple[Model, list[int] | None] | None = None,
    campaign: Campaign | None = None,
) -> Comparison:
    """`compare` without warnings. `noises` gives each design a noise of its own.

    `paired` spends more to sharpen the differences. `traced` is what `model_for` gave for these
    arguments and a design of the same shape. The runs of a `campaign` serve again, and count
    towards `max_evaluations`.
    """
    check_problem(problem)
    if isinstance(designs, dict) or not len(designs):
        raise ValueError("designs must be a list of at least one design.")
    designs = [checked_design(design) for design in designs]
    noises = noises or [problem.noise] * len(designs)
    cases = [Case(design, noise.at(design)) for design, noise in zip(designs, noises, strict=True)]
    tolerance = as_tolerance(rtol, atol)
    rng, budget = generator(key), as_count(max_evaluations, "max_evaluations")
    model, latents, cautions = None, None, [tuple[str, ...]()] * len(cases)
    if not has_no_other_way(problem):
        model, latents = traced or model_for(problem, designs[0], target, devices)
        model = model.uncounted()
        cautions = list(map(index_cautions, [model] * len(designs), noises, designs))
    outcomes: list[Outcome] = []
    question = Question.about(problem, cases, target)
    new_campaign = functools.partial(campaign_for, problem, rng, devices)
    attempt = by_emulator(question, Gain(tolerance), budget, model, campaign, new_campaign)
    found, spent, goes_on = attempt
    if model is not None and goes_on:
        model.source.runs += spent
        asked = gain_about(model, latents)
        outcomes = answer(
            model, cases, asked, tolerance, budget, rng, paired=paired, to_beat=attempt.to_beat
        )
        spent = model.evaluations
    if found and not (outcomes and all(one.bounds.meets(tolerance) for one in outcomes)):
        emulated = [Outcome(bounds, found.advice) for bounds in found.answer]
        pairs = zip(emulated, outcomes or emulated, strict=True)
        outcomes = [min(pair, key=lambda one: one.bounds.half_width) for pair in pairs]
    estimates = []
    for one, caution in zip(outcomes, cautions, strict=True):
        estimate = one.bounds.estimate(tolerance, spent, one.advice)
        notes = near_the_ceiling(one.points, estimate.eig) if one.points else ()
        estimates.append(
            dataclasses.replace(estimate, warnings=estimate.warnings + notes + caution)
        )
    values = np.array([estimate.eig for estimate in estimates])
    ends = np.array(
        [
            [(0, 0) if a is b else difference(a.bounds, b.bounds) for b in outcomes]
            for a in outcomes
        ],
        float,
    )
    return Comparison(tuple(estimates), values[:, None] - values, ends[..., 0], ends[..., 1])


def index_cautions(model: Model, noise: AbstractLikelihood, design: Any) -> tuple[str, ...]:
    own, program = model.source.check_indices(design), trace_noise(noise, design)
    return own if program is None else own + program.check_indices(design, "The noise")


def checked_design(design: Any) -> Any:
    design = as_design(design)
    if not is_concrete(design):
        raise ValueError("Drivers cannot run under jit, grad or vmap. Use eig_objective there.")
    arrays = (leaf for leaf in jax.tree.leaves(design) if isinstance(leaf, Array))
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("The design holds NaN or infinity. Give finite values.")
    return design
