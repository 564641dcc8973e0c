"""The P1 operator on any mesh, as conductances between neighbouring nodes."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._base.arrays import Host, to_device
from .._base.blocks import has_large_blocks
from .._base.simplices import EDGES
from .._sparse.fronts import Level as Fronts
from .._sparse.fronts import plan_fronts
from .._sparse.rows import Rows, add_up, added_at, slots, spread, stored, take
from .conditions import Boundary
from .direct import direct_solver
from .elimination import MOST_NODES_OF_A_SOLID, Elimination, plan_elimination
from .limits import check_factor
from .mesh import Mesh
from .multifrontal import factorise, substitute
from .multigrid import Multigrid, Operator, Product
from .pcg import System


def _indices(plan: Any) -> Any:
    return jax.tree.map(lambda part: to_device(part.astype(np.int32)), plan)


def _conductances(mesh: Mesh, anisotropy: Any) -> Float[Any, "cells edges"]:
    """-∫ ∇φ_i · A ∇φ_j over each cell, for the two ends of each of its edges."""
    tensor = anisotropy.reshape(-1, 1, mesh.dim, mesh.dim)
    first, second = (mesh._gradients[:, own].astype(tensor.dtype) for own in EDGES[mesh.dim + 1].T)
    terms = (
        tensor[..., i, j] * first[..., i] * second[..., j] for i, j in np.ndindex(tensor.shape[2:])
    )
    return -mesh.volumes[:, None].astype(tensor.dtype) * sum(terms)


def _sides_of_edges(mesh: Mesh) -> Int[np.ndarray, "most edges"]:
    """Where each edge stands among those of all cells, once for each cell around it; then -1."""
    where, shape = slots(mesh._cell_edges.ravel(), len(mesh._edges))
    sides = np.full(shape, -1, np.int32)
    sides[where] = np.arange(mesh._cell_edges.size)
    return sides


def _idle(mesh: Mesh, by_side: Host) -> Host:
    """The inner edges that face only right angles, and so conduct nothing but rounding."""
    is_live = np.abs(by_side) > 1e-13 * np.abs(by_side).max(axis=1, keepdims=True)
    is_idle = np.bincount(mesh._cell_edges.ravel(), is_live.ravel()) == 0
    on_facets = mesh._keys(
        np.vstack([mesh._outline, *mesh.boundaries.values()])[:, EDGES[mesh.dim]]
    )
    return is_idle & ~np.isin(mesh._keys(mesh._edges), on_facets)


def edges_by_node(mesh: Mesh, on_edges: Host) -> Float[Array, "width nodes"]:
    """In the order of each node's neighbours."""
    return spread(np.tile(on_edges, 2), *slots(mesh._edges.T.ravel(), len(mesh.points)))


class Graph(eqx.Module):
    """Every node is an unknown; the fixed ones have rows of the identity."""

    neighbours: Array  # (width, nodes)
    # The edge to each of those. The padding is one past the last.
    edges: Array
    # The cells around each edge, and what each conducts at a coefficient of one: (most, edges).
    cells: Array
    shares: Array
    robin_edges: Array
    robin_sums: Array
    free: Array
    # Each cell's corners, and what each of its edges conducts: (corners or edges, cells).
    corners: Array
    cell_shares: Array
    multigrid: Multigrid | None
    # For that: where each edge first stands among the `edges`, and the edges of each cell.
    of_edges: tuple[Array, Array] | None
    elimination: Elimination | None
    fronts: tuple[Fronts, ...] | None

    def __init__(self, mesh: Mesh, boundary: Boundary, preconditioner: str, typical: Host) -> None:
        if preconditioner == "direct":
            check_factor(mesh, 'Use "multigrid".')
        by_side, sides = _conductances(mesh, np.eye(mesh.dim)), _sides_of_edges(mesh)
        start, end = np.concatenate([mesh._edges, mesh._edges[:, ::-1]]).T
        place, count = slots(start, len(mesh.points)), len(mesh._edges)

        by_node = functools.partial(edges_by_node, mesh)

        self.neighbours = spread(end, *place)
        self.edges = to_device(np.asarray(by_node(np.arange(-count, 0))) + np.int32(count))
        self.cells = to_device(sides.clip(0) // by_side.shape[1])
        self.shares = to_device(np.append(by_side, 0)[sides])
        self.robin_edges, self.robin_sums = (
            by_node(boundary.on_edges),
            to_device(boundary.row_sums),
        )
        self.free = to_device(~boundary.fixed)
        self.corners = to_device(mesh.cells.T.astype(np.int32))
        self.cell_shares = to_device(by_side.T)
        self.multigrid = self.of_edges = self.elimination = self.fronts = None
        if preconditioner == "direct":
            coupled = np.asarray(spread(~(boundary.fixed[start] | boundary.fixed[end]), *place))
            own = np.arange(len(mesh.points))
            rows = (
                np.vstack([own, np.asarray(self.neighbours)]),
                np.vstack([np.ones(len(own), bool), coupled]),
            )
            # An accelerator wants few steps in sequence. A CPU is four times as fast without the
            # zeros that dense fronts hold, except in a large solid, whose factor is nearly dense.
            if has_large_blocks() or (mesh.dim == 3 and len(own) > MOST_NODES_OF_A_SOLID):
                self.fronts = _indices(plan_fronts(mesh._local, *rows))
            else:
                self.elimination = _indices(plan_elimination(mesh._local, *rows))
        if preconditioner == "multigrid":
            # Robin terms become a small shift here: they must not set the scale of the setup.
            # Edges that conduct nothing at the typical coefficient stay in the pattern.
            usual = np.append(_conductances(mesh, typical), 0)[sides].sum(axis=0)
            sums = np.bincount(start, np.tile(usual, 2))
            least = 1e-9 * sums[mesh._edges].min(axis=1)
            usual = np.where(np.abs(usual) < least, least, usual)
            row_sums, is_idle = 1e-4 * sums * (boundary.row_sums > 0), _idle(mesh, by_side)
            self.multigrid = Multigrid(mesh._edges, ~boundary.fixed, is_idle, usual, row_sums)
            self.of_edges = _indices((np.ravel_multi_index(*place)[:count], mesh._cell_edges.T))

    def turned(self, mesh: Mesh, anisotropy: Float[Array, "... dim dim"]) -> "Graph":
        """For a coefficient that is multiplied by this tensor."""
        by_side = _conductances(mesh, anisotropy)
        # The padding gets the zero in front.
        shares = take(jnp.append(0, by_side), to_device(_sides_of_edges(mesh) + 1))
        graph = eqx.tree_at(lambda own: (own.shares, own.cell_shares), self, (shares, by_side.T))
        if self.multigrid is None:
            return graph
        return eqx.tree_at(lambda own: own.multigrid.isotropic, graph, self.multigrid.pattern)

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

        def outflow_by_cells(u: Array) -> Array:
            exchange = self._outflow(u, -robin_edges, row_sums)
            return self._scattered_outflow(u, coefficient) + exchange

        held, *given = jax.lax.stop_gradient((self, coefficient, -robin_edges, row_sums))
        build = held._by_nodes if self.multigrid is None else held._by_edges
        apply, diagonal, precondition = build(*given)
        system = System(
            apply=apply,
            diagonal=diagonal,
            precondition=precondition,
            differentiable=self._on_unknowns(outflow_by_cells),
            # Fronts hold inverses, which lose digits to a solid's thin layers. Iterating wins
            # those back.
            factored=self.elimination is not None or (bool(self.fronts) and len(self.corners) == 3),
            is_in_turn=self.multigrid is not None,
        )
        return system, -self.unknowns(outflow_by_cells(boundary_values))

    def _on_unknowns(self, flow: Product) -> Product:
        return lambda u: jnp.where(self.free, flow(self.unknowns(u)), u)

    def _outflow(self, u: Array, conductance: Array, row_sums: Array) -> Array:
        """Differences first: they are exact where the solution is nearly level."""
        u = stored(u)
        return add_up(conductance * (u[None] - take(u, self.neighbours))) + row_sums * u

    def _by_nodes(self, coefficient: Array, robin: Array, row_sums: Array) -> Operator:
        """In padded rows, by gathers alone, which suits a batch of runs side by side."""
        shares = self.shares.astype(coefficient.dtype)
        by_edge = add_up(shares * take(stored(coefficient), self.cells))
        conductance = robin + take(stored(jnp.append(by_edge, 0)), self.edges)
        matrix = self._matrix(conductance, row_sums)
        apply = self._on_unknowns(lambda u: self._outflow(u, conductance, row_sums))
        return apply, matrix.values[0], self._preconditioner(matrix)

    def _by_edges(self, coefficient: Array, robin: Array, row_sums: Array) -> Operator:
        """Without padding, for a large run that goes alone."""
        assert self.multigrid is not None and self.of_edges is not None
        firsts, cell_edges = self.of_edges
        by_edge, coefficient = take(robin.ravel(), firsts), stored(coefficient)
        for edges, shares in zip(cell_edges, self.cell_shares, strict=True):
            by_edge = added_at(by_edge, edges, shares.astype(coefficient.dtype) * coefficient)
        return self.multigrid.system(by_edge, row_sums)

    def _scattered_outflow(self, u: Array, coefficient: Array) -> Array:
        """The stiffness matrix times `u`, cell by cell.

        This form carries the derivatives: its scatter transposes to a gather, so that the many
        adjoints of a Jacobian scatter nothing.
        """
        at_corners = take(u, self.corners)
        shares = self.cell_shares.astype(u.dtype)
        total = jnp.zeros_like(u)
        edges = list(zip(shares, EDGES[len(at_corners)].tolist(), strict=True))
        for own in range(len(at_corners)):
            flow = sum(
                share * (at_corners[own] - at_corners[sum(ends) - own])
                for share, ends in edges
                if own in ends
            )
            total = total.at[self.corners[own]].add(
                coefficient * flow, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return total

    def _preconditioner(self, matrix: Rows) -> Product:
        if self.elimination is not None:
            return direct_solver(matrix.values, self.elimination)
        if self.fronts is not None:
            scale, fronts = matrix.values[0].max(), self.fronts
            factor = factorise(fronts, matrix.values / scale)
            return lambda residual: substitute(fronts, factor, residual / scale)
        return lambda residual: residual / matrix.values[0]
