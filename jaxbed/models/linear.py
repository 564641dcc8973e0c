"""Linear Gaussian problems, whose EIG has a closed form."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import as_design, as_finite, half_log_det, is_concrete, matmul
from .._base.callables import ByIdentity
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Normal, Prior, isolate
from .._problem.problem import Problem, run


class _Matrix(ByIdentity):
    matrix: Array

    def __call__(self, x: Any, design: Any = None) -> Array:
        return matmul(self.matrix, as_finite(x, "x"))


def linear(matrix: Any, prior: Prior, noise: AbstractLikelihood) -> Problem:
    return Problem(_Matrix(as_finite(matrix, "matrix")), prior, noise)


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
    centre, slopes = model(origin), jax.jacfwd(model)(origin)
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
