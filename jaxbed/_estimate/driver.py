"""The drivers `eig` and `compare`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import as_count, as_design, generator, is_concrete
from .._problem.noise import GaussianNoise
from .._problem.problem import Problem
from .adaptive import Case, Estimator
from .bounds import as_tolerance, difference
from .objective import check_problem
from .results import Comparison, Estimate, warn

RTOL, ATOL, MAX_EVALUATIONS = 0.01, 1e-7, 1_000_000


def eig(
    problem: Problem,
    design: Any = None,
    *,
    key: Array,
    rtol: float = RTOL,
    atol: float = ATOL,
    max_evaluations: int = MAX_EVALUATIONS,
    target: Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Estimate:
    """The expected information gain of `design`, in nats, with a 95% interval.

    Works until the interval's half-width is below `max(atol, rtol * eig)`, or warns that
    `max_evaluations` model runs did not suffice. With `target`, the gain is about those indices
    of x alone.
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
    target: Sequence[int] | None = None,
    devices: Mesh | None = None,
) -> Comparison:
    """Score `designs` as `eig` does but on common nodes, with intervals on their differences.

    A `FieldModel` is solved once for all. `max_evaluations`, and each estimate's `evaluations`,
    are for the whole comparison.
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
    target: Sequence[int] | None = None,
    devices: Mesh | None = None,
    noises: Sequence[GaussianNoise] | None = None,
) -> Comparison:
    """`compare` without warnings. `noises` gives each design a noise of its own."""
    check_problem(problem)
    if isinstance(designs, dict) or not len(designs):
        raise ValueError("designs must be a list of at least one design.")
    designs = [checked_design(design) for design in designs]
    noises = noises or [problem.noise] * len(designs)
    cases = [Case(design, noise.at(design)) for design, noise in zip(designs, noises, strict=True)]
    tolerance = as_tolerance(rtol, atol)
    estimator = Estimator(
        problem,
        cases,
        rng=generator(key),
        tolerance=tolerance,
        budget=as_count(max_evaluations, "max_evaluations"),
        target=target,
        devices=devices,
    )
    estimator.run()
    estimates = []
    for case in cases:
        estimate = case.bounds.estimate(tolerance, estimator.model.evaluations, case.advice)
        estimates.append(dataclasses.replace(estimate, warnings=estimate.warnings + case.notes))
    values = np.array([estimate.eig for estimate in estimates])
    ends = np.array(
        [[(0, 0) if a is b else difference(a.bounds, b.bounds) for b in cases] for a in cases],
        float,
    )
    return Comparison(tuple(estimates), values[:, None] - values, ends[..., 0], ends[..., 1])


def checked_design(design: Any) -> Any:
    design = as_design(design)
    if not is_concrete(design):
        raise ValueError("Drivers cannot run under jit, grad or vmap. Use eig_objective there.")
    arrays = (leaf for leaf in jax.tree.leaves(design) if isinstance(leaf, Array))
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("The design holds NaN or infinity. Give finite values.")
    return design
