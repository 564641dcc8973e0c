"""The driver `condition`: updating a problem with measured data."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import as_count, as_finite, generator
from .._emulator.emulator import MOST_PARAMETERS, MOST_RUNS
from .._problem.priors import Prior, Samples
from .._problem.priors.posterior import Observation, Posterior
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._runtime.history import History
from .._runtime.runs import needs_emulator
from .driver import checked_design
from .emulated.choice import is_worth_emulating
from .emulated.posterior import updated_by_emulator
from .linear_update import NoClosedForm, for_particles, is_beyond_particles, linear_posterior
from .objective import check_problem
from .update import OutOfRuns, updated


def condition(
    problem: Problem,
    design: Any,
    y: Any,
    *,
    key: Array,
    particles: int = 4096,
    devices: Mesh | None = None,
    max_evaluations: int | None = None,
) -> Problem:
    """The problem after measuring `y` at `design`, ready to plan the next measurement.

    The sample is reweighted; where that would leave under half of it, the likelihood is tempered in
    stages, with resampling and Metropolis moves between them. `save` stores the result. Beyond
    4,096 parameters a linear model gets a `Normal` posterior in closed form. Beyond 32,768, or
    1,000 from `precision=` or `root=`, the model must be linear.

    Args:
        problem: The model, the prior and the noise.
        design: What is measured: any pytree of arrays that the model takes.
        y: The data, laid out as the outputs are.
        key: The same key gives the same answer.
        particles: The size of the posterior's sample.
        devices: A mesh of devices that share the work.
        max_evaluations: The most model runs; by default any number. A slow model is emulated, from
            runs that follow the posterior. If they are too few it stays wider, with a warning.

    Returns:
        A problem whose `prior` has the posterior's `mean`, `std`, `points`, `weights`,
        `effective_size`, `collapsed_size` and `stages`.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> print(jb.condition(line, [-2.0, 2.0], [-1.0, 3.0], key=key).prior.mean.round(1))
        [1. 1.]
    """
    check_problem(problem)
    design, rng, prior = checked_design(design), generator(key), problem.prior
    count = -(-as_count(particles, "particles", 256) // 64) * 64
    budget = math.inf if max_evaluations is None else as_count(max_evaluations, "max_evaluations")
    # The data stay in float64 on the host, like the arithmetic that they enter.
    as_finite(y, "y")
    y = np.array(y, float).ravel()
    noise = problem.noise.at(design)._suited_to(y[None], are_data=True)
    new = Observation(problem.forward, design, noise, noise._as_read(y))
    if is_beyond_particles(prior):
        try:
            closed = linear_posterior(prior, new, rng, devices, budget)
            return Problem(problem.forward, closed, problem.noise)
        except NoClosedForm:
            if (dense := for_particles(prior)) is None:
                raise
            prior = dense
    earlier = prior if isinstance(prior, Posterior) else None
    base, seen = (earlier._base, (*earlier._observations, new)) if earlier else (prior, (new,))
    posterior = _by_the_cheaper_way(base, seen, earlier, count, rng, devices, budget)
    if isinstance(base, Samples) and posterior.effective_size < min(10, len(base.points) / 4):
        warn(
            [
                f"The data leave an effective sample of {posterior.effective_size:.1f} of the "
                f"{len(base.points):,} points. A Samples prior cannot be renewed: give more "
                "points, or a continuous prior."
            ]
        )
    return Problem(problem.forward, posterior, problem.noise)


def _by_the_cheaper_way(
    base: Prior,
    seen: Sequence[Observation],
    earlier: Posterior | None,
    count: int,
    rng: np.random.Generator,
    devices: Mesh | None,
    budget: float,
) -> Posterior:
    """A cheap model runs itself, and leaves an emulator enough in case the budget does not do."""
    has_other_way = not any(needs_emulator(one.forward) for one in seen)
    if has_other_way:
        history = History(base, seen, devices)
        if not any(
            is_worth_emulating(source, base, budget / source.cost(len(own)))
            for source, own in history.groups
        ):
            may_emulate = base._size <= MOST_PARAMETERS
            kept = may_emulate * min(budget / 2, MOST_RUNS * history.cost)
            with contextlib.suppress(OutOfRuns):
                return updated(base, history, earlier, count, rng, budget - kept)
            if not may_emulate:
                raise ValueError(
                    f"max_evaluations is {budget:,}, and did not do. Raise it, or lower particles."
                )
            budget, has_other_way = budget - history.evaluations, False
    posterior, spent, warning = updated_by_emulator(base, seen, count, rng, devices, budget)
    if warning and has_other_way:
        with contextlib.suppress(OutOfRuns):
            return updated(base, history, earlier, count, rng, budget - spent)
    warn([warning] * bool(warning))
    return posterior
