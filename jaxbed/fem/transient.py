"""Diffusion, advection and decay in time: the arguments, and their errors. `stepping` solves."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.arrays import Host, as_finite, as_float, brief, is_concrete, to_device
from .._base.blocks import run_by_run
from .._base.callables import ByIdentity
from .conditions import Condition, assemble_boundary
from .diffusion import Solution, as_anisotropy, sized
from .elimination import MAX_NODES
from .limits import check_factor
from .mesh import Mesh
from .stepping import MOST_ERROR, MOST_MISSED, Checks, Discretisation, Inputs, march
from .steps import Steps, plan_steps
from .transport import Transport

# Unless told otherwise no step is longer than this share of the last time, since the steps are
# chosen before the velocity is known.
_LONGEST = 1 / 64
# A solution may hold this many numbers: 1 GB in float64.
MAX_VALUES = 2**27


class Transient(ByIdentity):
    """P1 elements for `storage ∂u/∂t + velocity · ∇u - div(a ∇u) + decay u = source`.

    It is second order in space and time, and stabilised where advection dominates. Steps start
    short and grow, are no longer than the gaps between the `times`, and share factorisations.

    Args:
        mesh: Of up to 200,000 nodes; of a solid, up to 1,600 on a cut through its middle.
        conditions: One for the whole boundary, or a dict by boundary name, which may be empty.
            Nothing diffuses through an edge without one, and the velocity carries u out. Where it
            enters there, it brings in the value that the edge has.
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
        check_factor(mesh, "Models in time have no other, so coarsen the mesh.")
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
        anisotropy: Any = None,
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
            anisotropy: Multiplies a: a symmetric positive definite (dim, dim) matrix, or one for
                each cell.

        Returns:
            A solution whose `values` are (times, nodes).
        """
        inputs = Inputs(coefficient, storage, decay, velocity, initial, source, load)
        return self._solved(inputs._replace(anisotropy=anisotropy))

    def _solved(self, inputs: Inputs) -> Solution:
        inputs = self._checked(inputs)
        # A plain function may hold traced values, which must not enter a cache of programs.
        is_plain = any(map(callable, jax.tree.leaves((inputs.source, inputs.load))))
        solution, checks = (_compiled_anew if is_plain else _compiled)(self, inputs)
        if is_concrete(solution) and not solution.converged:
            raise self._failure(inputs, checks)
        return solution

    def _checked(self, inputs: Inputs) -> Inputs:
        cells, dim = len(self.mesh.cells), self.mesh.dim
        by_cell = {
            name: sized(getattr(inputs, name), name, f"one for each of {cells} cells", cells)
            for name in ("coefficient", "storage", "decay")
        }
        velocity = None if inputs.velocity is None else as_float(inputs.velocity, "velocity")
        if velocity is not None and velocity.shape not in ((dim,), (cells, dim)):
            raise ValueError(
                f"velocity has shape {velocity.shape}; give one vector, or one for each of "
                f"{cells} cells."
            )
        fields = {
            name: own if own is None or callable(own) else self._transport.checked(own, name)
            for name in ("initial", "source", "load")
            for own in [getattr(inputs, name)]
        }
        anisotropy = as_anisotropy(inputs.anisotropy, self.mesh)
        checked: Any = by_cell | fields
        return inputs._replace(velocity=velocity, anisotropy=anisotropy, **checked)

    def _failure(self, inputs: Inputs, checks: Checks) -> ValueError:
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
        if checks.missed > MOST_MISSED:
            return ValueError(
                "The source or the load changes too fast for the steps in time, which get "
                f"{checks.missed:.0%} of it wrong. List its jumps as breaks, or lower max_step."
            )
        more = 2 * math.sqrt(checks.error / checks.change / MOST_ERROR)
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


def _each_run(equation: Transient, inputs: Inputs) -> tuple[Solution, Checks]:
    parts = Discretisation(
        equation._transport, equation._steps, equation.times, *equation._boundary
    )
    arrays, rest = eqx.partition((parts, inputs), eqx.is_array)
    return run_by_run(lambda arrays: march(*eqx.combine(arrays, rest)), arrays)


def _compiled_anew(equation: Transient, inputs: Inputs) -> tuple[Solution, Checks]:
    arrays, rest = eqx.partition((equation, inputs), eqx.is_array)
    return jax.jit(lambda arrays: _each_run(*eqx.combine(arrays, rest)))(arrays)


_compiled = eqx.filter_jit(_each_run)
