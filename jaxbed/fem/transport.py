"""The P1 matrices of  s ∂u/∂t + v · ∇u - div(a ∇u) + λ u,  in padded rows.

Where advection dominates, the test functions lean upstream, φ + τ v · ∇φ (Brooks and Hughes,
"Streamline upwind/Petrov-Galerkin formulations for convection dominated flows"). They weigh the
storage, the decay and the source too, so the method stays consistent and does not smear a plume.
The added parts sum to zero over a cell, so mass is conserved.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._base.arrays import to_device
from .._sparse.fronts import Level, plan_fronts
from .._sparse.rows import add_up, slots, spread, take
from .conditions import Boundary, times_mass
from .diffusion import sized
from .mesh import Mesh

# At this cell Péclet number half of the stabilisation is on. With all of it from 2, a puff four
# cells wide errs by 3% and not by 1%.
_ONSET = 6.0
# This share of the mass matrix is lumped with it, which takes the dip ahead of a sharp front from
# 13% to under 5%, and raises the hump behind it from 6% to 13%.
_LUMPING = 0.35
# A node is an inflow once about this share of the flow past it comes from outside.
_OPEN = 0.25


class Stabilisation(NamedTuple):
    share: Float[Array, " cells"]
    # τ v · ∇φ.
    leaning: Float[Array, "cells corners"]
    # What is added to the coefficient in its place, at an open inflow.
    diffusion: Float[Array, " cells"]


class Transport(eqx.Module):
    """The first entry of each row is the diagonal."""

    columns: Int[Array, "width nodes"]
    # Where each entry of each cell's matrix goes.
    places: Int[Array, "cells corners corners"]
    corners: Int[Array, "cells corners"]
    gradients: Float[Array, "cells corners dim"]
    volumes: Float[Array, " cells"]
    robin: Float[Array, "width nodes"]
    free: Bool[Array, " nodes"]
    is_on_outline: Bool[Array, " nodes"]
    levels: tuple[Level, ...]

    def __init__(self, mesh: Mesh, boundary: Boundary) -> None:
        count, own = len(mesh.points), np.arange(len(mesh.points))
        start, end = np.concatenate(
            [np.column_stack([own, own]), mesh._edges, mesh._edges[:, ::-1]]
        ).T
        (slot, row), _ = where = slots(start, count)
        flat, order = slot * count + row, np.argsort(start * count + end)

        def find(rows: Any, columns: Any) -> Any:
            return flat[
                order[np.searchsorted((start * count + end)[order], rows * count + columns)]
            ]

        self.columns = spread(end, *where)
        self.places = to_device(find(mesh.cells[:, :, None], mesh.cells[:, None]).astype(np.int32))
        self.corners = to_device(mesh.cells.astype(np.int32))
        self.gradients, self.volumes = to_device(mesh._gradients), to_device(mesh.volumes)
        across = np.tile(boundary.on_edges, 2)
        diagonal = boundary.row_sums - np.bincount(start[count:], across, count)
        self.robin, self.free = (
            spread(np.append(diagonal, across), *where),
            to_device(~boundary.fixed),
        )
        self.is_on_outline = to_device(np.isin(own, mesh._outline))
        is_coupled = (start == end) | ~(boundary.fixed[start] | boundary.fixed[end])
        present = np.asarray(spread(is_coupled, *where))
        plan = plan_fronts(mesh._local, np.asarray(self.columns), present)
        self.levels = jax.tree.map(lambda part: to_device(part.astype(np.int32)), plan)

    @property
    def dim(self) -> int:
        return self.gradients.shape[-1]

    def checked(self, value: Any, name: str) -> Array:
        """A source, a load or an initial field, at one time."""
        nodes, cells = len(self.free), len(self.volumes)
        wanted, sizes = f"one for each of {nodes} nodes", [nodes]
        if name != "load":
            wanted, sizes = f"{wanted} or of {cells} cells", [nodes, cells]
        return sized(value, name, wanted + ", or a function of time" * (name != "initial"), *sizes)

    def along(self, velocity: Float[Array, "cells dim"]) -> Float[Array, "cells corners"]:
        """v · ∇φ."""
        terms = self.gradients.astype(velocity.dtype) * velocity[:, None]
        return add_up(jnp.moveaxis(terms, -1, 0))

    def stabilisation(
        self, coefficient: Array, anisotropy: Array | None, velocity: Array, is_diluted: bool
    ) -> Stabilisation:
        """τ = ξ h / 2|v|, for the cell's length h and its a along the flow, and Pe = |v| h / a.

        ξ is a smooth max(0, 1 - 2 / Pe), the least that keeps a layer from oscillating. Linear
        elements cannot weigh the diffusion, so where that matters it is switched off.

        At a node where the flow enters and u is not given, a leaning test function would have no
        mean, and errors there would grow without bound. Those cells get the diffusion τ |v|².
        """
        along, squares = self.along(velocity), jnp.sum(velocity**2, axis=1)
        if anisotropy is not None:
            stretched = jnp.sum(anisotropy * velocity[:, None] * velocity[:, :, None], axis=(1, 2))
            coefficient *= jnp.where(squares > 0, stretched / jnp.where(squares > 0, squares, 1), 1)
        squared_rate = 0.5 * jnp.sum(along**2, axis=1)  # |v|² / h²
        inverse_rate = jax.lax.rsqrt(jnp.where(squared_rate > 0, squared_rate, 1))
        peclet = jnp.minimum(squares * inverse_rate / coefficient, 1e4)
        share = (1 - (1 + (peclet / 2) ** 4) ** -0.25) * (1 - 1 / (1 + (peclet / _ONSET) ** 4))
        tau = share * inverse_rate / 2
        opened = 0 * tau if is_diluted else self._open_inflow(velocity)
        diffusion = opened * tau * squares
        return Stabilisation(share, ((1 - opened) * tau)[:, None] * along, diffusion)

    def _open_inflow(self, velocity: Float[Array, "cells dim"]) -> Float[Array, " cells"]:
        """From 0 to 1, by how much of the flow past a cell's free nodes comes from outside."""
        passing = jnp.abs(self.along(velocity)) * self.volumes.astype(velocity.dtype)[:, None]
        passing = jnp.zeros(len(self.free), velocity.dtype).at[self.corners].add(passing)
        shares = self.inflow(velocity) / jnp.where(passing > 0, passing, 1)
        shares = jnp.where(self.free & self.is_on_outline, jnp.tanh(shares / _OPEN), 0)
        return 1 - jnp.prod(1 - take(shares, self.corners), axis=1)

    def inflow(self, velocity: Float[Array, "cells dim"]) -> Float[Array, " nodes"]:
        """What a flux gains at each node: through the outline, or from a source."""
        by_cell = self.along(velocity) * self.volumes.astype(velocity.dtype)[:, None]
        return jnp.maximum(
            -jnp.zeros(len(self.free), velocity.dtype).at[self.corners].add(by_cell), 0
        )

    def _assembled(
        self, by_cell: Float[Array, "cells corners corners"]
    ) -> Float[Array, "width nodes"]:
        by_cell *= self.volumes.astype(by_cell.dtype)[:, None, None]
        total = jnp.zeros(self.columns.size, by_cell.dtype).at[self.places].add(by_cell)
        return total.reshape(self.columns.shape)

    def matrices(
        self,
        coefficient: Array,
        anisotropy: Array | None,
        storage: Array,
        decay: Array,
        velocity: Array | None,
        stabilisation: Stabilisation | None,
    ) -> tuple[Array, Array]:
        """What multiplies ∂u/∂t, and what multiplies u. All arguments are by cell."""
        gradients, k = self.gradients.astype(coefficient.dtype), self.dim + 1
        mass = times_mass(np.ones(k), np.eye(k))
        weighed = jnp.broadcast_to(mass.astype(coefficient.dtype), (len(gradients), k, k))
        fluxes = coefficient[:, None, None] * gradients
        if anisotropy is not None:
            fluxes = jnp.sum(anisotropy[:, None] * fluxes[:, :, None], axis=3)
        if stabilisation is not None:
            fluxes += stabilisation.diffusion[:, None, None] * gradients
        x, *others = (gradients[..., i, None] * fluxes[:, None, :, i] for i in range(self.dim))
        flow = sum(others, x)
        if velocity is not None and stabilisation is not None:
            share, leaning, _ = stabilisation
            lumping = (
                _LUMPING * share[:, None, None] * (np.eye(k) / k - mass).astype(share.dtype)[None]
            )
            weighed += lumping + leaning[:, :, None] / k
            flow += (1 / k + leaning[:, :, None]) * self.along(velocity)[:, None]
        operator = self._assembled(flow + decay[:, None, None] * weighed)
        return self._assembled(storage[:, None, None] * weighed), operator + self.robin.astype(
            flow.dtype
        )

    def load(self, source: Array, leaning: Array | None) -> Float[Array, " nodes"]:
        """`source` is a number, or by node, or by cell."""
        if source.shape == self.free.shape:
            at_corners = take(source, self.corners)
        else:
            at_corners = jnp.broadcast_to(source.reshape(-1, 1), self.corners.shape)
        shares = times_mass(volumes := self.volumes.astype(source.dtype), at_corners)
        if leaning is not None:
            shares += leaning * (at_corners.mean(axis=1) * volumes)[:, None]
        return jnp.zeros(len(self.free), source.dtype).at[self.corners].add(shares)

    def on_nodes(self, values: Array) -> Float[Array, " nodes"]:
        """Values by cell keep their integral."""
        if values.shape in ((), self.free.shape):
            return jnp.broadcast_to(values, self.free.shape)
        return self.load(values, None) / self.load(jnp.ones((), values.dtype), None)

    def with_fixed_nodes(self, values: Array) -> Float[Array, "width nodes"]:
        """Those get rows and columns of the identity."""
        is_coupled = self.free[None] & take(self.free, self.columns)
        return jnp.where(is_coupled, values, 0).at[0].add(jnp.where(self.free, 0, 1))
