"""The P1 operator on any mesh, as conductances between neighbouring nodes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._base.arrays import Host, to_device
from .._base.blocks import has_large_blocks
from .._sparse.fronts import Level as Fronts
from .._sparse.fronts import plan_fronts
from .._sparse.rows import Rows, add_up, slots, spread, stored, take
from .conditions import Boundary
from .direct import direct_solver
from .elimination import MAX_NODES, Elimination, plan_elimination
from .mesh import Mesh
from .multifrontal import factorise, substitute
from .multigrid import Level, build_levels, v_cycle
from .pcg import System


def _indices(plan: Any) -> Any:
    return jax.tree.map(lambda part: to_device(part.astype(np.int32)), plan)


def _conductances(mesh: Mesh, anisotropy: Any) -> Float[Any, "cells 3"]:
    """-∫ ∇φ_i · A ∇φ_j over each cell, for the two ends of the side opposite each corner."""
    tensor, slopes = anisotropy.reshape(-1, 1, 2, 2), mesh._gradients.astype(anisotropy.dtype)
    first, second = slopes[:, [1, 2, 0]], slopes[:, [2, 0, 1]]
    pairs = sum(tensor[..., i, j] * first[..., i] * second[..., j] for i, j in np.ndindex(2, 2))
    return -mesh.areas[:, None].astype(anisotropy.dtype) * pairs


def _sides_of_edges(mesh: Mesh) -> Int[np.ndarray, "2 edges"]:
    """Among the sides of all cells. An edge of the outline has -1 for its second."""
    sides = np.full((2, len(mesh._edges)), -1)
    sides[slots(mesh._cell_edges.ravel(), len(mesh._edges))[0]] = np.arange(mesh.cells.size)
    return sides


def edges_by_node(mesh: Mesh, on_edges: Host) -> Float[Array, "width nodes"]:
    """In the order of each node's neighbours."""
    return spread(np.tile(on_edges, 2), *slots(mesh._edges.T.ravel(), len(mesh.points)))


class Graph(eqx.Module):
    """Every node is an unknown; the fixed ones have rows of the identity."""

    neighbours: Array  # (width, nodes)
    # The one or two cells beside each edge, and what each conducts at a coefficient of one.
    cells: tuple[Array, Array]
    shares: tuple[Array, Array]
    robin_edges: Array
    robin_sums: Array
    free: Array
    # Each cell's corners, and what the edge opposite each conducts: (3, cells).
    corners: Array
    cell_shares: Array
    levels: tuple[Level, ...] | None
    elimination: Elimination | None
    fronts: tuple[Fronts, ...] | None

    def __init__(self, mesh: Mesh, boundary: Boundary, preconditioner: str) -> None:
        by_side, sides = _conductances(mesh, np.eye(2)), _sides_of_edges(mesh)
        cells, shares = sides.clip(0) // 3, np.append(by_side, 0)[sides]
        start, end = np.concatenate([mesh._edges, mesh._edges[:, ::-1]]).T
        place = slots(start, len(mesh.points))

        by_node = functools.partial(edges_by_node, mesh)

        self.neighbours = spread(end, *place)
        self.cells = (by_node(cells[0]), by_node(cells[1]))
        self.shares = (by_node(shares[0]), by_node(shares[1]))
        self.robin_edges, self.robin_sums = (
            by_node(boundary.on_edges),
            to_device(boundary.row_sums),
        )
        self.free = to_device(~boundary.fixed)
        self.corners = to_device(mesh.cells.T.astype(np.int32))
        self.cell_shares = to_device(by_side.T)
        self.levels = self.elimination = self.fronts = None
        if preconditioner == "direct":
            coupled = np.asarray(spread(~(boundary.fixed[start] | boundary.fixed[end]), *place))
            own = np.arange(len(mesh.points))
            rows = (
                np.vstack([own, np.asarray(self.neighbours)]),
                np.vstack([np.ones(len(own), bool), coupled]),
            )
            if len(own) > MAX_NODES:
                raise ValueError(
                    f'The "direct" solver takes meshes of up to {MAX_NODES:,} nodes; this one '
                    f'has {len(own):,}. Use "multigrid".'
                )
            # An accelerator wants few steps in sequence. A CPU is four times as fast without the
            # zeros that dense fronts hold.
            if has_large_blocks():
                self.fronts = _indices(plan_fronts(mesh._local, *rows))
            else:
                self.elimination = _indices(plan_elimination(mesh._local, *rows))
        if preconditioner == "multigrid":
            # Robin terms become a small shift here: they must not set the scale of the setup.
            # Edges that conduct nothing at a constant coefficient stay in the pattern.
            unit = shares.sum(axis=0)
            unit = by_node(np.where(np.abs(unit) < 1e-6, 1e-6, unit))
            matrix = self._matrix(unit, to_device(1e-3 * (boundary.row_sums > 0)))
            self.levels = build_levels(np.asarray(matrix.columns), np.asarray(matrix.values, float))

    def turned(self, mesh: Mesh, anisotropy: Float[Array, "... 2 2"]) -> "Graph":
        """For a coefficient that is multiplied by this tensor."""
        by_side = _conductances(mesh, anisotropy)
        # The padding, and the far side of the outline, get the zero in front.
        listed = jnp.append(0, by_side)
        shares = tuple(take(listed, edges_by_node(mesh, own + 1)) for own in _sides_of_edges(mesh))
        return eqx.tree_at(lambda own: (own.shares, own.cell_shares), self, (shares, by_side.T))

    def with_exchange(self, row_sums: Array, across: Array) -> "Graph":
        """With more Robin terms."""
        terms = self.robin_sums + row_sums, self.robin_edges + across
        return eqx.tree_at(lambda own: (own.robin_sums, own.robin_edges), self, terms)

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
        robin_edges, row_sums = (
            part.astype(dtype) / scale for part in (self.robin_edges, self.robin_sums)
        )
        conductance, held, held_sums, held_shares = jax.lax.stop_gradient(
            (-robin_edges, coefficient, row_sums, self.shares)
        )
        for cells, shares in zip(self.cells, held_shares, strict=True):
            conductance += shares.astype(dtype) * take(held, cells)

        def outflow(u: Array, conductance: Array, row_sums: Array) -> Array:
            # Differences first: they are exact where the solution is nearly level.
            u = stored(u)
            return add_up(conductance * (u[None] - take(u, self.neighbours))) + row_sums * u

        def outflow_by_cells(u: Array) -> Array:
            return self._scattered_outflow(u, coefficient) + outflow(u, -robin_edges, row_sums)

        def on_unknowns(flow: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda u: jnp.where(self.free, flow(self.unknowns(u)), u)

        matrix = self._matrix(conductance, held_sums)
        system = System(
            apply=on_unknowns(lambda u: outflow(u, conductance, held_sums)),
            diagonal=matrix.values[0],
            precondition=self._preconditioner(matrix),
            differentiable=on_unknowns(outflow_by_cells),
            factored=self.elimination is not None or self.fronts is not None,
        )
        return system, -self.unknowns(outflow_by_cells(boundary_values))

    def _scattered_outflow(self, u: Array, coefficient: Array) -> Array:
        """The stiffness matrix times `u`, cell by cell.

        This form carries the derivatives: its scatter transposes to a gather, so that the many
        adjoints of a Jacobian scatter nothing.
        """
        at_corners = take(u, self.corners)
        shares = self.cell_shares.astype(u.dtype)
        total = jnp.zeros_like(u)
        for own, second, third in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            flow = shares[third] * (at_corners[own] - at_corners[second])
            flow += shares[second] * (at_corners[own] - at_corners[third])
            total = total.at[self.corners[own]].add(
                coefficient * flow, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return total

    def _preconditioner(self, matrix: Rows) -> Callable[[Array], Array]:
        if self.elimination is not None:
            return direct_solver(matrix.values, self.elimination)
        if self.fronts is not None:
            return functools.partial(substitute, self.fronts, factorise(self.fronts, matrix.values))
        if self.levels is not None:
            return v_cycle(matrix, self.levels)
        return lambda residual: residual / matrix.values[0]
