"""The flux through a boundary."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, matmul, to_device
from .._base.callables import ByIdentity
from .changes import Changed, at
from .conditions import Condition, Dirichlet, boundary_terms, parts_of
from .mesh import Mesh


class BoundaryFlux(ByIdentity):
    """What flows into the mesh through a named condition, in a steady state under this `load`.

    Where u is given, that is what the discrete equations lack at its nodes. Unlike a ∂u/∂n it
    conserves mass exactly (Hughes et al., "The continuous Galerkin method is locally
    conservative"). Elsewhere the condition itself says what flows.
    """

    cells: Array
    corners: Array
    # ∫ ∇test ⊗ ∇φ over each of those cells.
    conductances: Float[Array, "cells corners dim dim"]
    # Where u is given, the share of each node's flux that is this boundary's.
    test: Float[Array, " nodes"]
    constant: Array
    # What each condition that counts brings in: its slopes in u, its rest, and that for each unit
    # by which its value rises.
    inflows: dict[str, tuple[Array, Array, Array]]

    def __init__(
        self, mesh: Mesh, conditions: Mapping[str, Condition], name: str, load: Any
    ) -> None:
        if name not in conditions:
            known = ", ".join(map(repr, conditions))
            raise ValueError(
                f"Nothing flows through {name!r}, which has no condition. Choose from {known}."
            )
        parts, test = parts_of(mesh, conditions), np.zeros(len(mesh.points))
        fixed = {key: own for key, (own, kind) in parts.items() if isinstance(kind, Dirichlet)}
        if name in fixed:
            # A node on two such boundaries gives each half of its flux.
            nodes = np.concatenate(list(map(np.unique, fixed.values())))
            test[fixed[name]] = 1 / np.bincount(nodes, minlength=len(test))[fixed[name]]
            inflows = {key: _inflow(mesh, parts[key], -test) for key in parts if key not in fixed}
        else:
            inflows = {name: _inflow(mesh, parts[name], 1 + test)}
        cells = np.flatnonzero(test[mesh.cells].any(axis=1))
        slopes = mesh._gradients[cells]
        conductances = np.einsum(
            "n,nkd,nje,nj->nked", mesh.volumes[cells], slopes, slopes, test[mesh.cells[cells]]
        )
        self.cells, self.corners = to_device(cells), to_device(mesh.cells[cells])
        self.conductances, self.test, self.constant, self.inflows = jax.tree.map(
            to_device, (conductances, test, -test @ np.asarray(load), inflows)
        )

    def __call__(
        self,
        coefficient: Array,
        values: Array,
        anisotropy: Array | None = None,
        changed: Changed | None = None,
    ) -> Array:
        dim = self.conductances.shape[-1]
        tensor = (np.eye(dim) if anisotropy is None else anisotropy).reshape(-1, 1, dim, dim)
        tensor = tensor[self.cells] if len(tensor) > 1 else tensor
        conductances = jnp.sum(self.conductances * tensor, axis=(2, 3))
        at_corners = values[self.corners]
        flows = jnp.sum(conductances * (at_corners - at_corners[:, :1]), axis=1)
        total = (
            jnp.sum((coefficient[self.cells] if coefficient.ndim else coefficient) * flows)
            + self.constant
        )
        rises, factors, load = changed or Changed({}, {}, None)
        for name, (slopes, rest, unit) in self.inflows.items():
            total += factors.get(name, 1) * (
                matmul(slopes, values) + rest + rises.get(name, 0) * unit
            )
        return total if load is None else total - matmul(self.test, load)


def _inflow(mesh: Mesh, part: tuple[Host, Condition], test: Host) -> tuple[Host, float, float]:
    """Of a condition that does not give u, weighted by `test`."""
    terms, unit = boundary_terms(mesh, [part]), boundary_terms(mesh, [(part[0], at(part[1], 1))])
    first, second = mesh._edges.T
    across = terms.on_edges * (test[second] - test[first])
    exchange = (
        terms.row_sums * test
        + np.bincount(first, across, len(test))
        - np.bincount(second, across, len(test))
    )
    return -exchange, float(test @ terms.load), float(test @ unit.load)
