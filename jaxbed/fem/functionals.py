"""Numbers that are read off a solution: means over regions, and the flux through a boundary."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, brief, matmul, to_device
from .._base.callables import ByIdentity
from .conditions import Condition, Dirichlet, boundary_terms, parts_of
from .mesh import Mesh


def mean_weights(
    mesh: Mesh, shape: Any
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " cells"]]:
    """Of nodal and of cell values, for their mean over a shapely polygon or their value at a point.

    A linear function's mean over a piece of a cell is its value at the centroid of that piece.
    """
    import shapely

    local = shapely.transform(shape, lambda points: points - mesh._origin)
    triangles = shapely.polygons(mesh._local[mesh.cells])
    if shape.area:
        pieces = shapely.intersection(triangles, local)
        shares = shapely.area(pieces)
    else:  # a point on an edge belongs to the cells on both sides
        shares = 1.0 * shapely.dwithin(triangles, local, 1e-9 * np.abs(mesh.points).max())
        pieces = np.full(len(shares), local)
    if not len(cells := np.flatnonzero(shares)):
        raise ValueError(
            f"{'The region around ' if shape.area else ''}{brief(shape.centroid.coords[0])} lies "
            f"outside the mesh, or in a hole of it. The mesh spans "
            f"{brief(mesh.points.min(axis=0))} to {brief(mesh.points.max(axis=0))}."
        )
    offsets = (
        shapely.get_coordinates(shapely.centroid(pieces[cells])) - mesh._local[mesh.cells[cells, 0]]
    )
    corners = np.einsum("nkd,nd->nk", mesh._gradients[cells], offsets) + np.eye(3)[0]
    shares /= shares.sum()
    nodal = np.bincount(
        mesh.cells[cells].ravel(), (shares[cells, None] * corners).ravel(), len(mesh.points)
    )
    return nodal, shares


class BoundaryFlux(ByIdentity):
    """What flows into the mesh through a named boundary, in a steady state under this `load`.

    Where u is given, that is what the discrete equations lack at its nodes. Unlike a ∂u/∂n it
    conserves mass exactly (Hughes et al., "The continuous Galerkin method is locally
    conservative"). Elsewhere the condition itself says what flows.
    """

    cells: Array
    corners: Array
    conductances: Float[Array, "cells 3"]
    nodal: Float[Array, " nodes"]
    constant: Array

    def __init__(
        self, mesh: Mesh, conditions: Mapping[str, Condition], name: str, load: Any
    ) -> None:
        if name not in conditions:
            known = ", ".join(map(repr, conditions))
            raise ValueError(
                f"Nothing flows through {name!r}, which has no condition. Choose from {known}."
            )
        edges = dict(zip(conditions, (own for own, _ in parts_of(mesh, conditions)), strict=True))
        test = np.zeros(len(mesh.points))
        if isinstance(conditions[name], Dirichlet):
            # A node on two such boundaries gives each half of its flux.
            fixed = [
                np.unique(edges[k]) for k, own in conditions.items() if isinstance(own, Dirichlet)
            ]
            counts = np.bincount(np.concatenate(fixed), minlength=len(test))
            test[edges[name]] = 1 / counts[edges[name]]
            nodal, constant = _inflow(mesh, parts_of(mesh, conditions), test)
            nodal, constant = -nodal, -constant - test @ np.asarray(load)
        else:
            nodal, constant = _inflow(mesh, [(edges[name], conditions[name])], 1 + test)
        cells = np.flatnonzero(test[mesh.cells].any(axis=1))
        slopes = mesh._gradients[cells]
        conductances = np.einsum(
            "n,nkd,njd,nj->nk", mesh.areas[cells], slopes, slopes, test[mesh.cells[cells]]
        )
        self.cells, self.corners = to_device(cells), to_device(mesh.cells[cells])
        self.conductances, self.nodal, self.constant = map(
            to_device, (conductances, nodal, constant)
        )

    def __call__(self, coefficient: Array, values: Array) -> Array:
        at_corners = values[self.corners]
        flows = jnp.sum(self.conductances * (at_corners - at_corners[:, :1]), axis=1)
        return jnp.sum(coefficient[self.cells] * flows) + matmul(self.nodal, values) + self.constant


def _inflow(mesh: Mesh, parts: list[tuple[Host, Condition]], test: Host) -> tuple[Host, float]:
    """Of the Neumann and Robin `parts`, weighted by `test`: its slopes in u, and the rest."""
    terms = boundary_terms(mesh, parts)
    first, second = mesh._edges.T
    across = terms.on_edges * (test[second] - test[first])
    exchange = (
        terms.row_sums * test
        + np.bincount(first, across, len(test))
        - np.bincount(second, across, len(test))
    )
    return -exchange, float(test @ terms.load)
