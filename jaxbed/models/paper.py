"""The two experiments of Chen, Helin, Hyvönen and Suzuki."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import as_count, as_finite, matmul, to_device
from .._base.callables import ByIdentity
from .._problem.likelihoods import GaussianNoise
from .._problem.priors import Normal, Uniform
from .._problem.problem import FieldModel, Problem
from ..fem import Diffusion, Probe, rectangle

PAPER_SENSORS = ((0.25, 0.25), (0.25, 0.5), (0.75, 0.5))
MAX_TERMS = 10_000

# Compiled code is looked up by the identity of the mesh.
_unit_square = functools.lru_cache(maxsize=4)(rectangle)


class _DarcySolve(ByIdentity):
    equation: Diffusion
    load: Array
    # sin(π j s) at one and two thirds of each cell, (2, cells, terms), and 0.1 / j².
    sines: Array
    amplitudes: Array

    def coefficient(self, x: Array) -> Array:
        if x.shape != self.amplitudes.shape:
            raise ValueError(f"x has shape {x.shape}; this model has {len(self.amplitudes)} terms.")
        near, far = self.sines.astype(x.dtype)
        # The series separates, and the upper centroids mirror the lower ones.
        lower = matmul(far * (self.amplitudes.astype(x.dtype) * (x - 0.5))[None], near.T)
        return 1 + jnp.stack([lower, lower.T]).ravel()

    def __call__(self, x: Array) -> Array:
        return self.equation.solve(self.coefficient(x), load=self.load).values


class _DarcyObserve(ByIdentity):
    probe: Probe

    def __call__(self, values: Array, sensors: Any) -> Array:
        return self.probe(values, np.array(PAPER_SENSORS) if sensors is None else sensors)


def darcy(
    *, noise_std: Any = 0.1**0.5, cells: int = 64, terms: int = 100, preconditioner: str = "auto"
) -> Problem:
    """The paper's flow problem on the unit square, `-div(a grad u) = 10 s₁` with `u = 0` around.

    `a = 1 + 0.1 Σ (x_j - ½) sin(π j s₁) sin(π j s₂) / j²`, with x uniform on the unit cube. The
    design is a (sensors, 2) array; `None` stands for the paper's three sensors.

    Args:
        noise_std: Of each sensor; by default the paper's.
        cells: Along each side of the mesh.
        terms: The length of x.
        preconditioner: As for `fem.Diffusion`.

    Returns:
        The problem, whose forward map is a `FieldModel`.

    Examples:
        >>> jb.models.darcy(cells=8, terms=4).forward(np.full(4, 0.5)).shape
        (3,)
    """
    cells, terms = as_count(cells, "cells", 2), as_count(terms, "terms")
    if terms > MAX_TERMS:
        raise ValueError(f"terms is at most {MAX_TERMS:,}; got {terms:,}.")
    mesh, j = _unit_square(cells), np.arange(1, terms + 1)
    equation = Diffusion(mesh, preconditioner=preconditioner)
    thirds = (np.arange(cells) + np.array([[1 / 3], [2 / 3]])) / cells
    solve = _DarcySolve(
        equation,
        equation.load(10 * mesh.points[:, 0]),
        to_device(np.sin(np.pi * thirds[..., None] * j)),
        to_device(0.1 / j**2),
    )
    return Problem(
        FieldModel(solve, _DarcyObserve(Probe(mesh)), domain=mesh),
        Uniform(np.zeros(terms), np.ones(terms)),
        GaussianNoise(std=noise_std),
    )


class _Matrix(ByIdentity):
    matrix: Array

    def __call__(self, x: Any, design: Any = None) -> Array:
        return matmul(self.matrix, as_finite(x, "x"))


def deconvolution(*, noise_std: Any = 2.0) -> Problem:
    """The paper's weighted Gaussian blur of 20 values, each of prior standard deviation 10.

    Args:
        noise_std: Of each reading; by default the paper's.

    Returns:
        The problem. It has no design.

    Examples:
        >>> print(f"{jb.eig(jb.models.deconvolution(), key=key).eig:.3f}")
        1.568
    """
    t, width = np.linspace(0, 1, 20), 0.1
    kernel = np.exp(-0.5 * ((t[:, None] - t) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
    blur = _Matrix(to_device(kernel * (1 - t) ** 4 / (len(t) - 1)))
    return Problem(blur, Normal(np.zeros(len(t)), std=10.0), GaussianNoise(std=noise_std))
