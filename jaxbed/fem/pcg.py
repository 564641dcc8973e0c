"""Preconditioned conjugate gradients, differentiated implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.blocks import all_lanes, run_by_run


class System(NamedTuple):
    """A symmetric positive definite matrix. Only `differentiable` carries derivatives."""

    apply: Callable[[Array], Array]
    diagonal: Array
    precondition: Callable[[Array], Array]
    # The same product as `apply`, in the form that is cheapest to differentiate.
    differentiable: Callable[[Array], Array]
    # Whether `precondition` is the inverse itself, up to rounding.
    factored: bool = False
    # Whether a CPU should take a batch of solves one after another, as suits many gathers.
    is_in_turn: bool = False


def solve_system(
    system: System, rhs: Array, rtol: float, max_iterations: int
) -> tuple[Array, Array, Array]:
    """The solution, the iterations and the true relative residual.

    A solve that fails gives NaN. Tangent and adjoint solves run the same code, so they do too.
    """

    def solve(rhs: Array) -> tuple[Array, Array]:
        return _solve_and_check(system, rhs, rtol, max_iterations)

    values, report = jax.lax.custom_linear_solve(
        system.differentiable,
        rhs,
        lambda _, rhs: run_by_run(solve, rhs) if system.is_in_turn else solve(rhs),
        symmetric=True,
        has_aux=True,
    )
    report = jax.lax.stop_gradient(report)
    return values, report[0].astype(jnp.int32), report[1]


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _solve_and_check(
    system: System, rhs: Array, rtol: float, max_iterations: int
) -> tuple[Array, Array]:
    eps = float(jnp.finfo(rhs.dtype).eps)
    # The squares of a tiny cotangent would underflow.
    scale = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(scale == 0, 1, scale)
    size = jnp.where(scale == 0, 1, _dot(rhs, rhs))
    # A factor in float32 loses digits to the condition number, which iterating wins back.
    if system.factored and rhs.dtype == jnp.float64:
        x, count, stopped_early = system.precondition(rhs), jnp.ones((), jnp.int32), jnp.array(True)
    else:
        x, count = _iterate(system, rhs, max(0.9 * rtol, 2 * eps) ** 2 * size, max_iterations)
        stopped_early = count < max_iterations
    residual = jnp.sqrt(jnp.sum((rhs - system.apply(x)) ** 2) / size)
    # Rounding x alone leaves a residual of about eps |A||x|, which no solver can get under.
    floor = 16 * eps * jnp.sqrt(jnp.sum((system.diagonal * x) ** 2) / size)
    solved = (residual <= rtol) | (stopped_early & (residual <= jnp.minimum(floor, 0.05)))
    return x * jnp.where(solved, scale, jnp.nan), jnp.stack([count.astype(rhs.dtype), residual])


def _iterate(system: System, rhs: Array, goal: Array, max_iterations: int) -> tuple[Array, Array]:
    """Conjugate gradients, until the squared residual is at most `goal`."""

    def finished(state: Any) -> Array:
        return ~((state[4] > goal) & (state[5] < max_iterations))

    def step(state: Any) -> Any:
        # In a batch, a finished solve takes steps of length zero. That is cheaper than the copy
        # of every vector by which `vmap` would hold it.
        x, residual, direction, previous, _, count = state
        done, smoothed = finished(state), system.precondition(residual)
        fit = _dot(residual, smoothed)
        direction = smoothed + jnp.where(done, 0, fit / previous) * direction
        image = system.apply(direction)
        length = jnp.where(done, 0, fit / _dot(direction, image))
        residual, count = residual - length * image, jnp.where(done, count, count + 1)
        return x + length * direction, residual, direction, fit, _dot(residual, residual), count

    zero = jnp.zeros_like(rhs)
    start = (zero, rhs, zero, jnp.ones_like(goal), _dot(rhs, rhs), jnp.zeros((), jnp.int32))
    x, *_, count = jax.lax.while_loop(lambda state: ~all_lanes(finished(state)), step, start)
    return x, count
