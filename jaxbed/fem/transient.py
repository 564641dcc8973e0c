"""Diffusion, advection and decay in time.

With M u' + A u = f, and γ = 1 - 1/√2, a step of size h is

    (M + γ h A) U  = M u + γ h f(t + γ h),
    (M + γ h A) u⁺ = M (u + (1 - γ) / γ (U - u)) + γ h f(t + h).

This is second order, damps what is stiff to zero, and has one matrix for both stages (Alexander,
"Diagonally implicit Runge-Kutta methods for stiff O.D.E.'s").
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_finite, as_float, brief, is_concrete, to_device
from .._base.blocks import run_by_run
from .._base.callables import ByIdentity
from .conditions import Condition, assemble_boundary
from .diffusion import Solution, sized
from .elimination import MAX_NODES
from .mesh import Mesh
from .multifrontal import Front, factorise, substitute, transposed
from .rows import Rows
from .steps import Steps, plan_steps
from .transport import Transport

_GAMMA = 1 - math.sqrt(0.5)
# Unless told otherwise no step is longer than this share of the last time, since the steps are
# chosen before the velocity is known.
_LONGEST = 1 / 64
# A solution may hold this many numbers: 1 GB in float64.
MAX_VALUES = 2**27
# The residual of a sound factorisation stays under this many roundings of the matrix's product.
_ROUNDINGS = 1000
# A step errs by this times h³ u‴. A solve fails if such errors, had they been made at every step
# since the last break, would exceed this share of how far the solution moves.
_ERROR_CONSTANT, _MOST_ERROR = 0.0404, 0.2


class Inputs(NamedTuple):
    """The arguments of `solve`, by cell where they can be."""

    coefficient: Array
    storage: Array
    decay: Array
    velocity: Array | None
    initial: Array
    source: Any
    load: Any
    # What leaves each node in proportion to its value, as where clean water flows in.
    dilution: Any = 0.0


class _Checks(NamedTuple):
    # The worst relative residual, and the worst in units of what rounding allows.
    residual: Array
    excess: Array
    # The greatest norms of the error in time, and of the change from the initial field.
    error: Array
    change: Array


class Transient(ByIdentity):
    """P1 elements for `storage ∂u/∂t + velocity · ∇u - div(a ∇u) + decay u = source`.

    It is second order in space and time, and stabilised where advection dominates. Steps start
    short and grow, are no longer than the gaps between the `times`, and share factorisations.

    Args:
        mesh: The triangles, of up to 200,000 nodes.
        conditions: One for the whole boundary, or a dict by boundary name, which may be empty.
            Nothing diffuses through an edge without one, and the velocity carries u out.
        times: When the solution is wanted, in rising order. Time starts at 0.
        breaks: Times at which a source or a load jumps. Steps end there, and start short again.
        max_step: The longest step; by default a 64th of the last time. A plume should take
            several steps to pass a point.
        refine: Divides every step by this, which divides the error in time by its square.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> cooling = jb.fem.Transient(mesh, {}, times=[1.0, 2.0])
        >>> values = cooling.solve(1.0, decay=0.5, initial=100.0).values
        >>> print(np.asarray(values[:, 0]).round(1))  # 100 exp(-t / 2)
        [60.7 36.8]
    """

    mesh: Mesh = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    _transport: Transport = eqx.field(repr=False)
    _steps: Steps = eqx.field(repr=False)
    _boundary: tuple[Array, Array] = eqx.field(repr=False)

    def __init__(
        self,
        mesh: Mesh,
        conditions: Condition | Mapping[str, Condition],
        times: Any,
        *,
        breaks: Any = (),
        max_step: float | None = None,
        refine: float = 1.0,
    ) -> None:
        times, nodes = as_times(times), len(mesh.points)
        if nodes > MAX_NODES or len(times) * nodes > MAX_VALUES:
            raise ValueError(
                f"The mesh has {nodes:,} nodes, and {len(times):,} times are asked for. The limits "
                f"are {MAX_NODES:,} nodes, and {MAX_VALUES:,} values in all. Ask for fewer."
            )
        longest = _LONGEST * times[-1] if max_step is None else max_step
        if not (longest > 0 and 0 < refine < math.inf):
            raise ValueError(f"max_step and refine must be positive; got {max_step} and {refine}.")
        as_finite(breaks, "breaks")
        breaks = np.unique(np.asarray(breaks, float))
        steps = plan_steps(times, breaks[(breaks > 0) & (breaks < times[-1])], longest, refine)
        boundary = assemble_boundary(mesh, conditions, is_steady=False)
        self.mesh, self.times = mesh, tuple(times.tolist())
        with jax.ensure_compile_time_eval():
            self._transport, self._steps = Transport(mesh, boundary), jax.tree.map(to_device, steps)
            self._boundary = to_device(boundary.values), to_device(boundary.load)

    def solve(
        self,
        coefficient: Any,
        source: Any = None,
        *,
        storage: Any = 1.0,
        velocity: Any = None,
        decay: Any = 0.0,
        initial: Any = 0.0,
        load: Any = None,
    ) -> Solution:
        """Solve up to the last time. Every argument has derivatives, in forward and reverse mode.

        A failure raises an error, or under `jit`, `grad` and `vmap` gives NaN. Steps that prove far
        too long for the solution count as a failure.

        Args:
            coefficient: a, which is positive: a number, or one for each cell.
            source: A number, nodal values or cell values; or a JAX function of time that gives one.
            storage: Positive: a number, or one for each cell.
            velocity: One vector, or one for each cell.
            decay: A number, or one for each cell.
            initial: u at time 0: a number, nodal values or cell values.
            load: What to add to the assembled right-hand side, as from `Probe.load`; or a JAX
                function of time that gives that.

        Returns:
            A solution whose `values` are (times, nodes).
        """
        return self._solved(Inputs(coefficient, storage, decay, velocity, initial, source, load))

    def _solved(self, inputs: Inputs) -> Solution:
        inputs = self._checked(inputs)
        # A plain function may hold traced values, which must not enter a cache of programs.
        is_plain = any(map(callable, jax.tree.leaves((inputs.source, inputs.load))))
        solution, checks = (_compiled_anew if is_plain else _compiled)(self, inputs)
        if is_concrete(solution) and not solution.converged:
            raise self._failure(inputs, checks)
        return solution

    def _checked(self, inputs: Inputs) -> Inputs:
        cells = len(self.mesh.cells)
        by_cell = {
            name: sized(getattr(inputs, name), name, f"one for each of {cells} cells", cells)
            for name in ("coefficient", "storage", "decay")
        }
        velocity = None if inputs.velocity is None else as_float(inputs.velocity, "velocity")
        if velocity is not None and velocity.shape not in ((2,), (cells, 2)):
            raise ValueError(
                f"velocity has shape {velocity.shape}; give one vector, or one for each of "
                f"{cells} cells."
            )
        fields = {
            name: own if own is None or callable(own) else self._field(own, name)
            for name in ("initial", "source", "load")
            for own in [getattr(inputs, name)]
        }
        return inputs._replace(velocity=velocity, **by_cell, **fields)

    def _field(self, value: Any, name: str) -> Array:
        nodes, cells = len(self.mesh.points), len(self.mesh.cells)
        wanted, sizes = f"one for each of {nodes} nodes", [nodes]
        if name != "load":
            wanted, sizes = f"{wanted} or of {cells} cells", [nodes, cells]
        return sized(value, name, wanted + ", or a function of time" * (name != "initial"), *sizes)

    def _failure(self, inputs: Inputs, checks: _Checks) -> ValueError:
        for name in ("coefficient", "storage"):
            values = np.broadcast_to(getattr(inputs, name), len(self.mesh.cells))
            if (bad := np.flatnonzero(~((values > 0) & np.isfinite(values)))).size:
                return ValueError(
                    f"The {name} must be positive and finite; it is {values[bad[0]]:g} in the cell "
                    f"at {brief(self.mesh.centroids[bad[0]])}. Model its logarithm, or narrow the "
                    f"prior."
                )
        if not np.isfinite(checks).all():
            return ValueError(
                "The solution is not finite. Check the source, the load, the velocity, the decay "
                "and the initial field, and that wells are in the mesh."
            )
        if checks.excess > 1:
            return ValueError(
                f"A step was not solved: its relative residual is {checks.residual:.2g}. Use "
                "float64, and check that no negative decay or converging flow outweighs the "
                "storage."
            )
        more = 2 * math.sqrt(checks.error / checks.change / _MOST_ERROR)
        return ValueError(
            "The solution changes too fast for the steps in time. List any jumps of the load as "
            f"breaks, or make the steps shorter with refine={math.ceil(more)} or max_step."
        )


def as_times(times: Any) -> Host:
    as_finite(times, "times")
    times = np.atleast_1d(np.asarray(times, float))
    if times.ndim > 1 or not times.size or times[0] < 0 or times.max() <= 0:
        raise ValueError(
            f"times must be a list that goes from 0 or later to after 0; got {brief(times)}."
        )
    if (backward := np.flatnonzero(np.diff(times) <= 0)).size:
        first, second = times[backward[0] : backward[0] + 2]
        raise ValueError(
            f"times are out of order: {second:g} comes after {first:g}. Sort them, and list each "
            f"once."
        )
    return times


def _forcing(
    equation: Transient, inputs: Inputs, operator: Rows, leaning: Any
) -> Callable[[Array], Array]:
    """f for the unknowns, which are u less its given boundary values."""
    transport, dtype = equation._transport, operator.values.dtype
    fixed, boundary_load = (part.astype(dtype) for part in equation._boundary)

    def assembled(name: str, value: Any) -> Array:
        value = equation._field(value, name).astype(dtype)
        return transport.load(value, leaning) if name == "source" else value

    given = {name: own for name in ("source", "load") if (own := getattr(inputs, name)) is not None}
    constant = boundary_load - operator.times(fixed)
    constant += sum(assembled(name, own) for name, own in given.items() if not callable(own))
    return lambda time: (
        constant + sum(assembled(name, own(time)) for name, own in given.items() if callable(own))
    )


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


def _solve(equation: Transient, inputs: Inputs) -> tuple[Solution, _Checks]:
    transport, free, cells = equation._transport, equation._transport.free, len(equation.mesh.cells)
    dtype = inputs.coefficient.dtype
    coefficient, storage, decay = (
        jnp.broadcast_to(own.astype(dtype), (cells,)) for own in inputs[:3]
    )
    velocity, leaning, share = None, None, jnp.zeros((), dtype)
    if inputs.velocity is not None:
        velocity = jnp.broadcast_to(inputs.velocity.astype(dtype), (cells, 2))
        share, leaning = transport.stabilisation(coefficient, velocity)
    mass, operator = transport.matrices(coefficient, storage, decay, velocity)
    operator = operator.at[0].add(inputs.dilution)
    forcing = _forcing(equation, inputs, Rows(transport.columns, operator), leaning)
    fixed, initial = (
        equation._boundary[0].astype(dtype),
        transport.on_nodes(inputs.initial.astype(dtype)),
    )
    # Norms weigh each node by its area, so that a refined well does not rule them.
    areas = jnp.where(free, transport.load(jnp.ones((), dtype), None), 0)

    def norms(*vectors: Array) -> Array:
        return jnp.sqrt(jax.lax.stop_gradient(jnp.stack(vectors)) ** 2 @ areas)

    @jax.checkpoint
    def block(carry: tuple[Array, Array], steps: Steps) -> tuple[tuple[Array, Array], _Checks]:
        size = steps.sizes.astype(dtype)
        # Rows of order one keep any units within float32.
        scale = jax.lax.stop_gradient(jnp.max(mass[0] + _GAMMA * size * operator[0]))
        system = transport.with_fixed_nodes((mass + _GAMMA * size * operator) / scale)
        solve = _solver(transport, system)

        def rhs(u: Array, time: Array) -> Array:
            total = Rows(transport.columns, mass).times(u) + _GAMMA * size * forcing(time)
            return jnp.where(free, total, 0) / scale

        def step(carry: tuple[Array, Array, Array], own: Any) -> tuple[Any, tuple[Array, Array]]:
            (u, values, _), (number, age, outputs, weights) = carry, own
            begin, end = (steps.starts + (number + k) * steps.sizes for k in range(2))
            slope = (solve(rhs(u, begin + _GAMMA * steps.sizes)) - u) / _GAMMA
            # Just before the end, so that a load which jumps there has its old value.
            last = rhs(u + (1 - _GAMMA) * slope, end * (1 - 4 * jnp.finfo(end.dtype).eps))
            new = solve(last)
            # The two slopes differ by h² u″ (1/2 - γ), and u‴ is about u″² / u′.
            bend, rise, change = norms(
                (new - u - slope) / (0.5 - _GAMMA), new - u, new + fixed - initial
            )
            error = (
                _ERROR_CONSTANT
                * age
                / size
                * bend**2
                / jnp.where(rise > 0, jnp.maximum(rise, bend), 1)
            )
            values = values.at[outputs].add(
                weights.astype(dtype)[:, None] * new[None], mode="promise_in_bounds"
            )
            return (new, values, last), (error * jnp.any(weights != 0), change)

        numbers = jnp.arange(len(steps.ages), dtype=steps.sizes.dtype)
        rows = numbers, steps.ages.astype(dtype), steps.outputs, steps.weights
        (u, values, last), (errors, changes) = jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False), (*carry, jnp.zeros_like(carry[0])), rows
        )
        residual, excess = _residual(Rows(transport.columns, system), u, last)
        return (u, values), _Checks(residual, excess, errors.max(), changes.max())

    blank = jnp.zeros((len(equation.times), len(free)), dtype)
    # The first step takes the jump to a given boundary value through the mass matrix, so that a
    # front starts in the right place. Where advection dominates that would oscillate.
    first = (initial - fixed) * jnp.where(free, 1, transport.on_nodes((1 - share) ** 2))
    (_, values), by_block = jax.lax.scan(block, (first, blank), equation._steps)
    checks = _Checks(*(part.max() for part in by_block))
    least = _ROUNDINGS * jnp.finfo(dtype).eps * norms(initial)[0] * equation._steps.ages.size
    converged = (checks.excess <= 1) & (checks.error <= _MOST_ERROR * checks.change + least)
    converged &= (coefficient.min() > 0) & (storage.min() > 0) & jnp.isfinite(checks.change)
    values = jnp.where((np.array(equation.times) > 0)[:, None], values + fixed[None], initial[None])
    steps = jnp.asarray(equation._steps.ages.size, jnp.int32)
    return Solution(
        values * jnp.where(converged, 1, jnp.nan), steps, checks.residual, converged
    ), checks


def _residual(system: Rows, x: Float[Array, " nodes"], rhs: Array) -> tuple[Array, Array]:
    system, x, rhs = jax.lax.stop_gradient((system, x, rhs))
    left, tiny = (
        jnp.abs(rhs - system.times(x)).max(),
        jnp.finfo(x.dtype).tiny / jnp.finfo(x.dtype).eps,
    )
    allowed = _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(system.values[0] * x).max()
    return left / (jnp.abs(rhs).max() + tiny), left / (allowed + tiny)


def _each_run(equation: Transient, inputs: Inputs) -> tuple[Solution, _Checks]:
    arrays, rest = eqx.partition((equation, inputs), eqx.is_array)
    return run_by_run(lambda arrays: _solve(*eqx.combine(arrays, rest)), arrays)


def _compiled_anew(equation: Transient, inputs: Inputs) -> tuple[Solution, _Checks]:
    arrays, rest = eqx.partition((equation, inputs), eqx.is_array)
    return jax.jit(lambda arrays: _each_run(*eqx.combine(arrays, rest)))(arrays)


_compiled = eqx.filter_jit(_each_run)
