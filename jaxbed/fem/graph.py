"""The P1 operator on any mesh, as conductances between neighbouring nodes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .conditions import Boundary
from .mesh import Mesh
from .multigrid import Level, build_levels, v_cycle
from .pcg import System
from .rows import Rows, add_up, slots, spread, stored, take


class Graph(eqx.Module):
    """Every node is an unknown; the fixed ones have rows of the identity."""

    neighbours: Array  # (width, nodes)
    # The one or two cells beside each edge, and what each conducts at a coefficient of one.
    cells: tuple[Array, Array]
    shares: tuple[Array, Array]
    robin_edges: Array
    robin_sums: Array
    free: Array
    levels: tuple[Level, ...] | None

    def __init__(self, mesh: Mesh, boundary: Boundary, multigrid: bool) -> None:
        gradients, count = mesh._gradients, len(mesh._edges)
        pairs = np.sum(gradients[:, [1, 2, 0]] * gradients[:, [2, 0, 1]], axis=-1)
        beside, _ = slots(mesh._cell_edges.ravel(), count)
        cells, shares = np.zeros((2, count), int), np.zeros((2, count))
        cells[beside] = np.arange(mesh.cells.size) // 3
        shares[beside] = (-mesh.areas[:, None] * pairs).ravel()
        start, end = np.concatenate([mesh._edges, mesh._edges[:, ::-1]]).T
        place = slots(start, len(mesh.points))

        def by_node(on_edges: np.ndarray) -> Array:
            return spread(np.tile(on_edges, 2), *place)

        self.neighbours = spread(end, *place)
        self.cells = (by_node(cells[0]), by_node(cells[1]))
        self.shares = (by_node(shares[0]), by_node(shares[1]))
        self.robin_edges, self.robin_sums = (
            by_node(boundary.on_edges),
            jnp.asarray(boundary.row_sums),
        )
        self.free = jnp.asarray(~boundary.fixed)
        self.levels = None
        if multigrid:
            # Robin terms become a small shift here: they must not set the scale of the setup.
            # Edges that conduct nothing at a constant coefficient stay in the pattern.
            unit = shares.sum(axis=0)
            unit = by_node(np.where(np.abs(unit) < 1e-6, 1e-6, unit))
            matrix = self._matrix(unit, 1e-3 * (self.robin_sums > 0).astype(unit.dtype))
            self.levels = build_levels(np.asarray(matrix.columns), np.asarray(matrix.values, float))

    def unknowns(self, nodal: Array) -> Array:
        return jnp.where(self.free, nodal, 0)

    nodal = unknowns

    def _matrix(self, conductance: Array, row_sums: Array) -> Rows:
        diagonal = jnp.where(self.free, add_up(conductance) + row_sums, 1)
        coupled = self.free[None] & take(self.free, self.neighbours)
        own = jnp.arange(len(diagonal), dtype=jnp.int32)
        return Rows(
            jnp.concatenate([own[None], self.neighbours]),
            jnp.concatenate([diagonal[None], jnp.where(coupled, -conductance, 0)]),
        )

    def assemble(
        self, coefficient: Array, boundary_values: Array, scale: Array
    ) -> tuple[System, Array]:
        """The system, and the load that the boundary values put on the unknowns."""
        dtype = coefficient.dtype
        conductance = -self.robin_edges.astype(dtype) / scale
        for cells, shares in zip(self.cells, self.shares, strict=True):
            conductance += shares.astype(dtype) * take(coefficient, cells)
        row_sums = self.robin_sums.astype(dtype) / scale

        def outflow(u: Array) -> Array:
            # Differences first: they are exact where the solution is nearly level.
            u = stored(u)
            return add_up(conductance * (u[None] - take(u, self.neighbours))) + row_sums * u

        def apply(u: Array) -> Array:
            return jnp.where(self.free, outflow(self.unknowns(u)), u)

        matrix = self._matrix(*jax.lax.stop_gradient((conductance, row_sums)))
        diagonal = matrix.values[0]
        if self.levels is None:
            system = System(apply, diagonal, lambda residual: residual / diagonal)
        else:
            system = System(apply, diagonal, v_cycle(matrix, self.levels))
        return system, -self.unknowns(outflow(boundary_values))
