"""The steady diffusion equation, -div(a grad u) = f."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import as_count, as_float, brief, is_concrete, to_device
from .._base.blocks import run_by_run
from .._base.callables import ByIdentity
from .._sparse.dissection import widest_cut
from .changes import Changes
from .conditions import Condition, Dirichlet, assemble_boundary, times_mass
from .elimination import MOST_NODES_OF_A_SOLID
from .graph import Graph
from .mesh import Mesh
from .pcg import solve_system
from .stencil import Stencil

PRECONDITIONERS = ("auto", "poisson", "direct", "multigrid", "jacobi")
_GROUNDED = Dirichlet(0.0)
# Up to here a factorisation is several times faster for Jacobians, and at worst somewhat slower for
# single solves: see "Solves" in docs/performance.md.
_MOST_DIRECT_NODES = 60_000
# A factorisation takes work as the cube of the nodes on its first cut, and multigrid as the nodes.
# In solids the two meet at this ratio: see "Solids" there.
_DIRECT_WORK = 1500


class Solution(NamedTuple):
    """What a solve gives.

    Attributes:
        values: At the nodes, or at (times, nodes). NaN unless `converged`.
        iterations: Of conjugate gradients; or the steps in time.
        residual: The true relative residual.
        converged: Whether that is small enough.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> bool(jb.fem.Diffusion(mesh).solve(1.0, 1.0).converged)
        True
    """

    values: Float[Array, " nodes"]
    iterations: Array
    residual: Array
    converged: Array


class Diffusion(ByIdentity):
    """P1 elements for `-div(a grad u) = f`, solved by conjugate gradients or directly.

    Args:
        mesh: The triangles or tetrahedra.
        conditions: One for the whole boundary, or a dict by boundary name. Nothing passes
            where there is none. The dict may also hold a `Leakage`.
        preconditioner: `"auto"` is `"poisson"`, Jacobi scaling around a fast Poisson solve, on a
            `rectangle` that is fixed all round. Elsewhere it is `"direct"`, a sparse factorisation
            that a solve shares with all its derivatives, up to 60,000 nodes in the plane and 4,000
            in a thin solid; and `"multigrid"` beyond. `"jacobi"` is plain Jacobi.
        rtol: A solve ends at this relative residual, or at the floor that rounding sets.
        max_iterations: Of conjugate gradients; by default it grows with the mesh.
        typical: A coefficient like those to come, by cell; or that times the anisotropy. Multigrid
            learns from it where layers are tight, and then takes fewer iterations.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> ends = {"left": jb.fem.Dirichlet(1.0), "right": jb.fem.Dirichlet(3.0)}
        >>> print(f"{jb.fem.Diffusion(mesh, ends).solve(1.0).values.max():.2f}")
        3.00
    """

    mesh: Mesh = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    _operator: Stencil | Graph = eqx.field(repr=False)
    _boundary: tuple[Array, Array, Array] = eqx.field(repr=False)
    # Whether the given values of u differ from each other, and so put a load on their neighbours.
    _is_lifted: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        mesh: Mesh,
        conditions: Condition | Mapping[str, Condition] = _GROUNDED,
        *,
        preconditioner: str = "auto",
        rtol: float = 1e-10,
        max_iterations: int | None = None,
        typical: Any = None,
    ) -> None:
        if preconditioner not in PRECONDITIONERS:
            raise ValueError(f"preconditioner is one of {PRECONDITIONERS}; got {preconditioner!r}.")
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1; got {rtol}.")
        self.mesh, self.rtol = mesh, float(rtol)
        if max_iterations is None:
            max_iterations = 200 + 50 * math.isqrt(len(mesh.points))
        self.max_iterations = as_count(max_iterations, "max_iterations")
        boundary = assemble_boundary(mesh, conditions)
        self._is_lifted = bool(boundary.values.any())
        regular = mesh._grid is not None and bool(boundary.fixed[mesh._outline].all())
        regular &= not boundary.row_sums[~boundary.fixed].any()
        if preconditioner == "poisson" and not regular:
            raise ValueError(
                'The "poisson" preconditioner needs a rectangle with Dirichlet conditions all '
                'round, and no leakage. Use "auto".'
            )
        if preconditioner == "auto":
            preconditioner = "poisson" if regular else general_solver(mesh)
        with jax.ensure_compile_time_eval():
            if regular and preconditioner in ("poisson", "jacobi"):
                self._operator = Stencil(mesh, fast=preconditioner == "poisson")
            else:
                self._operator = Graph(mesh, boundary, preconditioner, _as_typical(typical, mesh))
            self._boundary = jax.tree.map(
                to_device, (boundary.level, boundary.values, boundary.load)
            )

    def solve(
        self, coefficient: Any, source: Any = None, *, load: Any = None, anisotropy: Any = None
    ) -> Solution:
        """Solve for a `coefficient` that is a number or one for each cell.

        `source` is f: a number, nodal values or cell values. `load` adds to the assembled
        right-hand side, as from `Probe.load`. `anisotropy` multiplies the coefficient: a symmetric
        positive definite (dim, dim) matrix, or one for each cell. Derivatives in all four are
        implicit, in forward and reverse mode. A failure raises an error, or under `jit`, `grad` and
        `vmap` gives NaN.
        """
        return self._solved(coefficient, source, load, anisotropy, None)

    def _solved(
        self, coefficient: Any, source: Any, load: Any, anisotropy: Any, changes: Changes | None
    ) -> Solution:
        anisotropy = as_anisotropy(anisotropy, self.mesh)
        if anisotropy is not None and isinstance(self._operator, Stencil):
            raise ValueError('With anisotropy, give Diffusion preconditioner="direct".')
        cells, nodes = len(self.mesh.cells), len(self.mesh.points)
        coefficient = sized(coefficient, "coefficient", f"one for each of {cells} cells", cells)
        total = jnp.zeros(nodes, coefficient.dtype)
        if source is not None:
            total += self.load(source).astype(total.dtype)
        if load is not None:
            total += sized(load, "load", f"one for each of {nodes} nodes", nodes).astype(
                total.dtype
            )
        solution = _solve(self, jnp.broadcast_to(coefficient, (cells,)), total, anisotropy, changes)
        if is_concrete(solution) and not solution.converged:
            raise self._failure(np.broadcast_to(coefficient, cells), total, solution)
        return solution

    def load(self, source: Any) -> Float[Array, " nodes"]:
        """The right-hand side for `source`, to assemble once what many solves share."""
        cells, nodes = self.mesh.cells, len(self.mesh.points)
        sizes = f"one for each of {nodes} nodes or of {len(cells)} cells"
        source = sized(source, "source", sizes, nodes, len(cells))
        # A function of constants alone folds away under jit only if it is done in NumPy.
        xp = np if is_concrete(source) else jnp
        values = xp.asarray(source)
        if values.shape != (nodes,):
            at_corners = xp.broadcast_to(values.reshape(-1, 1), cells.shape)
        else:
            at_corners = values[cells]
        shares = times_mass(self.mesh.volumes.astype(values.dtype), at_corners)
        if xp is np:
            return to_device(np.bincount(cells.ravel(), shares.ravel(), nodes), source.dtype)
        return jnp.zeros(nodes, source.dtype).at[cells].add(shares)

    def flux(
        self, coefficient: Any, values: Any, *, anisotropy: Any = None
    ) -> Float[Array, "cells dim"]:
        """`-a ∇u` in each cell, for nodal `values`: a `velocity` for `Transient.solve`."""
        values, coefficient = as_float(values, "values"), as_float(coefficient, "coefficient")
        at_corners = values[self.mesh.cells]
        rises = (at_corners - at_corners[:, :1])[..., None]
        slopes = jnp.sum(rises * self.mesh._gradients.astype(rises.dtype), axis=1)
        if (anisotropy := as_anisotropy(anisotropy, self.mesh)) is not None:
            slopes = jnp.sum(anisotropy * slopes[:, None], axis=2)
        return -coefficient.reshape(-1, 1) * slopes

    def _failure(self, coefficient: np.ndarray, load: Array, solution: Solution) -> ValueError:
        if (bad := np.flatnonzero(~((coefficient > 0) & np.isfinite(coefficient)))).size:
            return ValueError(
                f"The coefficient must be positive and finite; it is {coefficient[bad[0]]:g} in "
                f"the cell at {brief(self.mesh.centroids[bad[0]])}. Model its logarithm, or "
                "narrow the prior."
            )
        if not np.isfinite(load).all():
            return ValueError("The source is not finite. Check it, and that wells are in the mesh.")
        return ValueError(
            f"The solve did not converge: the relative residual is {solution.residual:.2g} after "
            f"{solution.iterations} iterations, for rtol={self.rtol:g}. Raise max_iterations, use "
            'preconditioner="multigrid" and float64, or lower the contrast of the coefficient.'
        )


def general_solver(mesh: Mesh) -> str:
    if (nodes := len(mesh.points)) > (
        _MOST_DIRECT_NODES if mesh.dim == 2 else MOST_NODES_OF_A_SOLID
    ):
        return "multigrid"
    is_thin = mesh.dim == 2 or widest_cut(mesh._local, mesh._edges) ** 3 <= _DIRECT_WORK * nodes
    return "direct" if is_thin else "multigrid"


def sized(value: Any, name: str, wanted: str, *sizes: int) -> Array:
    with jax.ensure_compile_time_eval():
        array = as_float(value, name)
    if array.ndim > 1 or (array.ndim == 1 and len(array) not in sizes):
        raise ValueError(
            f"{name} has shape {array.shape}; give a number or {wanted}. For a batch use jax.vmap."
        )
    return array


def as_anisotropy(given: Any, mesh: Mesh) -> Float[Array, "cells-or-1 dim dim"] | None:
    """A traced one that is not symmetric and positive definite becomes NaN."""
    if given is None:
        return None
    with jax.ensure_compile_time_eval():
        tensor = as_float(given, "anisotropy")
    square = (dim := mesh.dim, dim)
    if tensor.shape not in (square, (1, *square), (len(mesh.cells), *square)):
        raise ValueError(
            f"anisotropy has shape {tensor.shape}; give a {square} matrix, or one for each cell."
        )
    rest = tensor = tensor.reshape(-1, *square)
    traces = jnp.trace(tensor, axis1=1, axis2=2)[:, None, None]
    is_sound = jnp.all(abs(tensor - tensor.mT) <= 1e-5 * traces)
    for _ in range(dim):  # all pivots of an elimination are positive
        is_sound &= jnp.all(rest[:, 0, 0] > 0)
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / rest[:, :1, :1]
    if is_concrete(is_sound) and not is_sound:
        raise ValueError(f"anisotropy must be symmetric and positive definite; got {brief(given)}.")
    return tensor * jnp.where(is_sound, 1, jnp.nan)


def _as_typical(given: Any, mesh: Mesh) -> Float[np.ndarray, "cells-or-1 dim dim"]:
    tensor = np.asarray(as_float(1.0 if given is None else given, "typical"), float)
    if tensor.ndim < 2:
        tensor = tensor.reshape(-1, 1, 1) * np.eye(mesh.dim)
    is_sized = tensor.shape[-2:] == (mesh.dim,) * 2 and tensor.ndim < 4
    if not is_sized or len(tensor := tensor.reshape(-1, *tensor.shape[-2:])) not in (
        1,
        len(mesh.cells),
    ):
        raise ValueError("typical must be a number or a matrix, or one of those for each cell.")
    if not (np.isfinite(tensor).all() and tensor.diagonal(0, 1, 2).min() > 0):
        raise ValueError(f"typical must be positive and finite; got {brief(given)}.")
    return tensor / tensor.max()


@eqx.filter_jit
def _solve(equation: Diffusion, *inputs: Any) -> Solution:
    if getattr(equation._operator, "multigrid", None) is None:
        return _one_solve(equation, *inputs)
    arrays, rest = eqx.partition((equation, *inputs), eqx.is_array)
    return run_by_run(lambda arrays: _one_solve(*eqx.combine(arrays, rest)), arrays)


def _one_solve(
    equation: Diffusion,
    coefficient: Array,
    load: Array,
    anisotropy: Array | None,
    changes: Changes | None,
) -> Solution:
    operator = equation._operator
    level, fixed, boundary_load = (part.astype(load.dtype) for part in equation._boundary)
    if changes is not None:
        more, lift = changes.during(None, None)
        load, fixed = load + more, fixed if lift is None else fixed + lift
    if isinstance(operator, Graph):
        if changes is not None and changes.exchange is not None:
            operator = operator.with_exchange(*changes.exchange)
            load -= level * changes.exchange.row_sums
        if anisotropy is not None:
            operator = operator.turned(equation.mesh, anisotropy)
    # Scaling the coefficient to one keeps any units within float32. A coefficient that is not
    # positive turns the scale, and with it every value and derivative, into NaN.
    held = jax.lax.stop_gradient(coefficient)
    scale = jnp.where(jnp.min(held) > 0, jnp.max(held), jnp.nan)
    system, lifted = operator.assemble(coefficient / scale, fixed, scale)
    rhs = operator.unknowns(load + boundary_load) / scale
    if equation._is_lifted or (changes is not None and changes.lifts is not None):
        rhs += lifted
    unknowns, iterations, residual = solve_system(
        system, rhs, equation.rtol, equation.max_iterations
    )
    converged = jnp.isfinite(jnp.sum(jax.lax.stop_gradient(unknowns)))
    values = (operator.nodal(unknowns) + fixed + level) * jnp.where(converged, 1, jnp.nan)
    return Solution(values, iterations, residual, converged)
