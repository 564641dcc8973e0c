"""The loop over steps in time, and its checks.

With M u' + A u = f, and γ = 1 - 1/√2, a step of size h is

    (M + γ h A) U  = M u + γ h f(t + γ h),
    (M + γ h A) u⁺ = M (u + (1 - γ) / γ (U - u)) + γ h f(t + h).

This is second order, damps what is stiff to zero, and has one matrix for both stages (Alexander,
"Diagonally implicit Runge-Kutta methods for stiff O.D.E.'s").
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import matmul
from .._sparse.rows import Rows
from .changes import Changes
from .diffusion import Solution
from .multifrontal import Front, factorise, substitute, transposed
from .steps import Steps
from .transport import Transport

_GAMMA = 1 - math.sqrt(0.5)
# The residual of a sound factorisation stays under this many roundings of the matrix's product.
_ROUNDINGS = 1000
# A step errs by this times h³ u‴. A solve fails if such errors, had they been made at every step
# since the last break, would exceed this share of how far the solution moves.
_ERROR_CONSTANT, MOST_ERROR = 0.0404, 0.2
# A function of time is also read so often within each step. A solve fails if its two stages miss
# this share of what those readings add up to.
_READINGS, MOST_MISSED = 16, 0.1


class Inputs(NamedTuple):
    """The arguments of `solve`, by cell where they can be."""

    coefficient: Array
    storage: Array
    decay: Any = 0.0
    velocity: Array | None = None
    initial: Any = 0.0
    source: Any = None
    load: Any = None
    # What leaves each node in proportion to its value, as where clean water flows in.
    dilution: Array | None = None
    anisotropy: Array | None = None
    changes: Changes | None = None


class Checks(NamedTuple):
    # The worst relative residual, and the worst in units of what rounding allows.
    residual: Array
    excess: Array
    # The greatest norms of the error in time, and of the change from the initial field.
    error: Array
    change: Array
    missed: Any = 0.0


class Discretisation(NamedTuple):
    """All that does not change from one solve to the next."""

    transport: Transport
    steps: Steps
    times: tuple[float, ...]
    # The given values on the boundary, and the load that it adds.
    fixed: Float[Array, " nodes"]
    boundary_load: Float[Array, " nodes"]


def _forcing(
    equation: Discretisation, inputs: Inputs, operator: Rows, leaning: Any
) -> Callable[[Array], Array]:
    """f for the unknowns, which are u less its given boundary values."""
    transport, dtype = equation.transport, operator.values.dtype
    fixed, boundary_load = equation.fixed.astype(dtype), equation.boundary_load.astype(dtype)

    def assembled(name: str, value: Any) -> Array:
        value = transport.checked(value, name).astype(dtype)
        return transport.load(value, leaning) if name == "source" else value

    given = {name: own for name in ("source", "load") if (own := getattr(inputs, name)) is not None}
    constant = boundary_load - operator.times(fixed)
    constant += sum(assembled(name, own) for name, own in given.items() if not callable(own))
    return lambda time: (
        constant + sum(assembled(name, own(time)) for name, own in given.items() if callable(own))
    )


def _missed(function: Callable[[Array], Any], steps: Steps) -> Array:
    """The share of a source that the steps get wrong, as they do a pulse that is no break."""
    phases = np.append([_GAMMA, 1 - 1e-3], (np.arange(_READINGS) + 0.5) / _READINGS)
    begins = steps.starts[:, None] + steps.sizes[:, None] * np.arange(steps.ages.shape[1])[None]

    def of_step(row: tuple[Array, Array]) -> Array:
        begin, size = row
        values = jax.vmap(lambda time: 1.0 * jnp.asarray(function(time)))(begin + size * phases)
        mean, taken = values[2:].mean(axis=0), (1 - _GAMMA) * values[0] + _GAMMA * values[1]
        return size * jnp.stack([abs(taken - mean).sum(), abs(mean).sum()])

    rows = begins.ravel(), steps.sizes.repeat(begins.shape[1])
    wrong, whole = jax.lax.stop_gradient(jax.lax.map(of_step, rows)).sum(axis=0)
    return wrong / jnp.where(wrong > 0, jnp.maximum(whole, wrong), 1)


def _solver(transport: Transport, values: Array) -> Callable[[Array], Array]:
    """`rhs -> x`, on one factorisation, and differentiated implicitly."""
    factor = factorise(transport.levels, jax.lax.stop_gradient(values))

    def solve(factor: list[Front], product: Callable[[Array], Array], rhs: Array) -> Array:
        x = substitute(transport.levels, factor, rhs)
        if x.dtype == jnp.float64:
            return x
        # A factor in float32 loses digits to the condition number, which one iteration wins back.
        return x + substitute(transport.levels, factor, rhs - product(x))

    return lambda rhs: jax.lax.custom_linear_solve(
        Rows(transport.columns, values).times,
        rhs,
        functools.partial(solve, factor),
        functools.partial(solve, transposed(factor)),
    )


def march(equation: Discretisation, inputs: Inputs) -> tuple[Solution, Checks]:
    transport = equation.transport
    free, cells = transport.free, len(transport.volumes)
    dtype = inputs.coefficient.dtype
    coefficient, storage, decay = (
        jnp.broadcast_to(own.astype(dtype), (cells,)) for own in inputs[:3]
    )
    anisotropy = None if inputs.anisotropy is None else inputs.anisotropy.astype(dtype)
    velocity, stabilisation, leaning, share = None, None, None, jnp.zeros((), dtype)
    if inputs.velocity is not None:
        velocity = jnp.broadcast_to(inputs.velocity.astype(dtype), (cells, transport.dim))
        stabilisation = transport.stabilisation(
            coefficient, anisotropy, velocity, inputs.dilution is not None
        )
        share, leaning, _ = stabilisation
    mass, operator = transport.matrices(
        coefficient, anisotropy, storage, decay, velocity, stabilisation
    )
    if inputs.dilution is not None:
        operator = operator.at[0].add(inputs.dilution)
    if (changes := inputs.changes) is not None and changes.exchange is not None:
        row_sums, across = changes.exchange
        operator += jnp.vstack([row_sums - across.sum(axis=0), across])
    forcing = _forcing(equation, inputs, Rows(transport.columns, operator), leaning)
    fixed, initial = equation.fixed.astype(dtype), transport.on_nodes(inputs.initial.astype(dtype))
    # Norms weigh each node by its volume, so that a refined well does not rule them.
    volumes = jnp.where(free, transport.load(jnp.ones((), dtype), None), 0)

    def norms(*vectors: Array) -> Array:
        return jnp.sqrt(matmul(jax.lax.stop_gradient(jnp.stack(vectors)) ** 2, volumes))

    @jax.checkpoint
    def block(carry: tuple[Array, Array], steps: Steps) -> tuple[tuple[Array, Array], Checks]:
        size = steps.sizes.astype(dtype)
        # Rows of order one keep any units within float32.
        scale = jax.lax.stop_gradient(jnp.max(mass[0] + _GAMMA * size * operator[0]))
        whole = Rows(transport.columns, mass + _GAMMA * size * operator)
        solve = _solver(transport, system := transport.with_fixed_nodes(whole.values / scale))

        def changed(begin: Array, end: Array) -> tuple[Any, Any]:
            """What they add to both right-hand sides of a step, and to u where it is given."""
            load, lift = (0, None) if changes is None else changes.during(begin, end)
            if lift is None:
                return _GAMMA * size * load, 0
            return _GAMMA * size * load - whole.times(lift), lift

        def rhs(u: Array, time: Array, more: Array) -> Array:
            total = Rows(transport.columns, mass).times(u) + _GAMMA * size * forcing(time) + more
            return jnp.where(free, total, 0) / scale

        def step(carry: tuple[Array, Array, Array], own: Any) -> tuple[Any, tuple[Array, Array]]:
            (u, values, _), (number, age, outputs, weights) = carry, own
            begin, end = (steps.starts + (number + k) * steps.sizes for k in range(2))
            more, lift = changed(begin, end)
            slope = (solve(rhs(u, begin + _GAMMA * steps.sizes, more)) + lift - u) / _GAMMA
            # Just before the end, so that a load which jumps there has its old value.
            last = rhs(u + (1 - _GAMMA) * slope, end * (1 - 4 * jnp.finfo(end.dtype).eps), more)
            new = solve(last) + lift
            # The two slopes differ by h² u″ (1/2 - γ), and u‴ is about u″² / u′.
            bend, rise, change = norms(
                (new - u - slope) / (0.5 - _GAMMA), new - u, new + fixed - initial
            )
            third = bend**2 / jnp.where(rise > 0, jnp.maximum(rise, bend), 1)
            error = _ERROR_CONSTANT * third * age / size
            values = values.at[outputs].add(
                weights.astype(dtype)[:, None] * new[None], mode="promise_in_bounds"
            )
            return (new, values, last), (error * jnp.any(weights != 0), change)

        numbers = jnp.arange(len(steps.ages), dtype=steps.sizes.dtype)
        rows = numbers, steps.ages.astype(dtype), steps.outputs, steps.weights
        (u, values, last), (errors, moves) = jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False), (*carry, jnp.zeros_like(carry[0])), rows
        )
        residual, excess = _residual(Rows(transport.columns, system), jnp.where(free, u, 0), last)
        return (u, values), Checks(residual, excess, errors.max(), moves.max())

    blank = jnp.zeros((len(equation.times), len(free)), dtype)
    # The first step takes the jump to a given boundary value through the mass matrix, so that a
    # front starts in the right place. Where advection dominates that would oscillate.
    first = (initial - fixed) * jnp.where(free, 1, transport.on_nodes((1 - share) ** 2))
    (_, values), by_block = jax.lax.scan(block, (first, blank), equation.steps)
    # The built-in models plan their steps around their own sources.
    unplanned = [
        own
        for own in (inputs.source, inputs.load)
        if callable(own) and not hasattr(own, "is_planned_for")
    ]
    missed = sum(_missed(own, equation.steps) for own in unplanned)
    checks = Checks(*(part.max() for part in by_block))._replace(missed=missed)
    least = _ROUNDINGS * jnp.finfo(dtype).eps * norms(initial)[0] * equation.steps.ages.size
    converged = (checks.excess <= 1) & (checks.error <= MOST_ERROR * checks.change + least)
    converged &= missed <= MOST_MISSED
    converged &= (coefficient.min() > 0) & (storage.min() > 0) & jnp.isfinite(checks.change)
    values = jnp.where((np.array(equation.times) > 0)[:, None], values + fixed[None], initial[None])
    steps = jnp.asarray(equation.steps.ages.size, jnp.int32)
    values *= jnp.where(converged, 1, jnp.nan)
    return Solution(values, steps, checks.residual, converged), checks


def _residual(system: Rows, x: Float[Array, " nodes"], rhs: Array) -> tuple[Array, Array]:
    system, x, rhs = jax.lax.stop_gradient((system, x, rhs))
    left = jnp.abs(rhs - system.times(x)).max()
    tiny = jnp.finfo(x.dtype).tiny / jnp.finfo(x.dtype).eps
    allowed = _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(system.values[0] * x).max()
    return left / (jnp.abs(rhs).max() + tiny), left / (allowed + tiny)
