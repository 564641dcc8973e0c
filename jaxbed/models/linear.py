"""Linear Gaussian problems, whose EIG has a closed form."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import issparse

from .._base.arrays import as_design, as_finite, half_log_det, is_concrete, matmul
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._problem.linear import Rows
from .._problem.priors import Normal, Prior, isolate
from .._problem.problem import Problem, run
from .._runtime.sources.base import MANY_LATENTS


def linear(jacobian: Any, prior: Prior, noise: AbstractLikelihood) -> Problem:
    """The problem `y = jacobian @ x + noise`. Its design is the indices of rows, or None for all.

    `select` chooses among its rows in closed form, and says which existing ones could go.

    Args:
        jacobian: A row for each measurement or forecast, and a column for each parameter.
        prior: Of the parameters.
        noise: Of a measurement. A `GaussianNoise` may have a std for each row, or their `cov`.

    Returns:
        The problem.

    Examples:
        >>> rows = [[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]]
        >>> problem = jb.models.linear(rows, jb.Normal([0, 0], std=1), jb.GaussianNoise(std=0.5))
        >>> jb.select(problem, None, 1, key=key, existing=[1], target=[2]).selected
        (0,)
    """
    matrix = as_finite(jacobian.toarray() if issparse(jacobian) else jacobian, "jacobian")
    problem = Problem(Rows(matrix), prior, noise)
    if matrix.shape[1:] != (prior._size,):
        raise ValueError(
            f"The jacobian has shape {matrix.shape}, and the prior has {prior._size} parameters. "
            "Give it a row for each measurement, and a column for each parameter."
        )
    if isinstance(noise, GaussianNoise):
        return Problem(problem.forward, prior, noise._by_rows(len(matrix)))
    return problem


def linear_eig(
    problem: Problem, design: Any = None, *, target: Sequence[int] | None = None
) -> Array:
    """`½ log det(I + Γ⁻¹ A Σ Aᵀ)` for a forward map that is affine in x, with a `Normal` prior.

    The evidence entropy is this plus that of the noise. A pure function, differentiable in the
    design. A map that is not affine raises an error, or under a transform gives NaN.

    Args:
        problem: The model, the prior and the noise.
        design: What is measured: any pytree of arrays that the model takes.
        target: Indices of x to learn about; by default all.

    Returns:
        The EIG in nats.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> print(f"{jb.models.linear_eig(line, [-2.0, 2.0]):.3f}")
        4.178
    """
    design = as_design(design)
    noise = problem.noise.at(design)
    if not isinstance(problem.prior, Normal) or not noise._is_additive:
        raise ValueError(
            "The closed form needs a Normal prior, and Gaussian noise that is not relative. Use "
            "eig."
        )
    prior, kept = isolate(problem.prior, target)

    def model(w: Array) -> Array:
        return run(problem.forward, prior.from_latent(w), design)

    origin = jnp.zeros(prior.dim, problem.prior.mean.dtype)
    centre, mode = model(origin), jax.jacfwd
    if prior.dim > max(len(centre), MANY_LATENTS):
        # Loops and custom rules refuse reverse mode, each with an error of its own.
        with contextlib.suppress(Exception):
            jax.eval_shape(jax.jacrev(model), origin)
            mode = jax.jacrev
    slopes = mode(model)(origin)
    probes = jnp.asarray(2 * np.random.default_rng(0).normal(size=(16, prior.dim)), origin.dtype)
    outputs = jax.vmap(model)(probes)
    misfit = jnp.abs(outputs - centre[None] - matmul(probes, slopes.T)).max(axis=0)
    affine = jnp.all(misfit <= 1e3 * jnp.finfo(origin.dtype).eps * jnp.abs(outputs).max(axis=0))
    if is_concrete(affine) and not affine:
        raise ValueError("The forward map is not affine in x, so has no closed form. Use eig.")
    slopes = noise._whiten(centre, slopes)
    value = half_log_det(slopes)
    if kept is not None:
        value -= half_log_det(slopes.at[:, np.array(kept)].set(0))
    return value * jnp.where(affine, 1, jnp.nan)
