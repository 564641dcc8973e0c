"""Reading a field at points, and putting sources there."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_float, brief, is_concrete, to_device
from .._base.callables import ByIdentity
from .mesh import Mesh


class Probe(ByIdentity):
    """`probe(values, points)` interpolates nodal values, differentiably in both.

    A point outside the mesh raises an error, or under `jit`, `grad` and `vmap` gives NaN.

    Args:
        mesh: The triangles.
        radius: Averages over the part of this disc which lies in the mesh.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> print(f"{jb.fem.Probe(mesh)(mesh.points[:, 0], [[0.3, 0.6]])[0]:.2f}")
        0.30
    """

    mesh: Mesh = eqx.field(static=True)
    radius: float = eqx.field(static=True)
    # Cells are listed by the bins that they touch, so a search reads `_width` of them.
    _width: int = eqx.field(static=True, repr=False)
    _lines: tuple[Array, Array] = eqx.field(repr=False)
    _starts: Array = eqx.field(repr=False)
    _members: Array = eqx.field(repr=False)
    _cells: Array = eqx.field(repr=False)
    _corners: Array = eqx.field(repr=False)
    _gradients: Array = eqx.field(repr=False)

    def __init__(self, mesh: Mesh, *, radius: float = 0.0) -> None:
        if not 0 <= radius < math.inf:
            raise ValueError(f"radius must be zero or positive; got {radius}.")
        self.mesh, self.radius = mesh, float(radius)
        lines, starts, members = _bin_cells(mesh)
        self._width = int(np.diff(starts).max())
        members = np.pad(members, (0, self._width), mode="edge")
        with jax.ensure_compile_time_eval():
            self._lines = (to_device(lines[0]), to_device(lines[1]))
            self._starts, self._members, self._cells = (
                to_device(index, jnp.int32) for index in (starts, members, mesh.cells)
            )
            self._corners = to_device(mesh._local[mesh.cells[:, 0]])
            self._gradients = to_device(mesh._gradients)

    def __call__(self, values: Any, points: Any) -> Float[Array, "... points"]:
        values = as_float(values, "values")
        if values.shape[-1:] != (len(self.mesh.points),):
            raise ValueError(
                f"values has shape {values.shape}; its last axis must run over the "
                f"{len(self.mesh.points)} nodes."
            )
        nodes, weights = self._stencils(points)
        gathered = values[..., nodes]
        return jnp.sum(
            gathered * jnp.broadcast_to(weights.astype(values.dtype), gathered.shape), -1
        )

    def load(self, points: Any, rates: Any) -> Float[Array, " nodes"]:
        """The `load=` of `Diffusion.solve` for sources of strength `rates` at `points`."""
        nodes, weights = self._stencils(points)
        rates = as_float(rates, "rates")
        rates = rates if rates.ndim == 1 else jnp.ravel(rates)
        if len(rates) != len(nodes):
            raise ValueError(f"There are {len(rates)} rates for {len(nodes)} points.")
        if is_concrete((weights, rates)):  # in NumPy, which spares a dozen small compilations
            shares = np.asarray(weights) * np.asarray(rates)[:, None]
            total = np.bincount(np.asarray(nodes).ravel(), shares.ravel(), len(self.mesh.points))
            return to_device(total, rates.dtype)
        shares = weights.astype(rates.dtype) * rates[:, None]
        return jnp.zeros(len(self.mesh.points), rates.dtype).at[nodes].add(shares)

    def _stencils(self, points: Any) -> tuple[Array, Array]:
        if points is None or np.shape(points)[-1:] != (2,) or np.ndim(points) > 2:
            shape = None if points is None else np.shape(points)
            raise ValueError(f"Sensors and wells must be rows of (x, y); got shape {shape}.")
        points = as_float(points, "points")
        points = points if points.ndim == 2 else points[None]
        nodes, weights = _stencils(self, points)
        if is_concrete(weights) and (bad := np.flatnonzero(np.isnan(weights).any(axis=1))).size:
            low, high = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)
            raise ValueError(
                f"The point {brief(points[bad[0]])} lies outside the domain, or in a hole of it. "
                f"Move it into the mesh, which spans {brief(low)} to {brief(high)}."
            )
        return nodes, weights

    def _locate(self, point: Array, slack: Array) -> tuple[Array, Array, Array]:
        """The nodes around a local point, its barycentric weights, and whether it is inside."""

        def barycentric(cell: Array, at: Array) -> Array:
            slopes = self._gradients[cell].astype(at.dtype)
            offset = at - self._corners[cell].astype(at.dtype)
            return jnp.sum(slopes * offset[None], axis=1) + jnp.eye(3, dtype=at.dtype)[0]

        def depth(cell: Array) -> Array:
            """How far inside the cell the point is, in units of length."""
            steepness = jnp.linalg.norm(self._gradients[cell].astype(held.dtype), axis=1)
            return jnp.min(barycentric(cell, held) / steepness)

        held = jax.lax.stop_gradient(point)
        # Counting the lines below is one kernel to compile, where a bisection is a dozen.
        i, j = (
            jnp.sum(line.astype(held.dtype) < held[axis], dtype=jnp.int32)
            for axis, line in enumerate(self._lines)
        )
        start = self._starts[i * (len(self._lines[1]) + 1) + j]
        near = jax.lax.dynamic_slice(self._members, (start,), (self._width,))
        depths = jax.vmap(depth)(near)
        cell = near[jnp.argmax(depths)]
        return self._cells[cell], barycentric(cell, point), depths.max() >= -slack


@eqx.filter_jit
def _stencils(probe: Probe, points: Array) -> tuple[Array, Array]:
    dtype, mesh = points.dtype, probe.mesh
    slack = jnp.asarray(4 * jnp.finfo(dtype).eps * np.abs(mesh.points).max(), dtype)
    # The origin in two parts, so that rounding it to float32 does not shift the mesh.
    coarse = mesh._origin.astype(dtype)
    local = (
        jax.lax.optimization_barrier(points - coarse[None])
        - (mesh._origin - coarse).astype(dtype)[None]
    )
    offsets, shares = (part.astype(dtype) for part in _disc(probe.radius))
    locate = jax.vmap(jax.vmap(lambda point: probe._locate(point, slack)))
    nodes, weights, inside = locate(local[:, None] + offsets[None])
    kept = jnp.where(inside, shares[None], 0)
    kept = kept / kept.sum(axis=1, keepdims=True) * jnp.where(inside[:, :1], 1, jnp.nan)
    flat = (len(points), 3 * len(offsets))
    return nodes.reshape(flat), (weights * kept[..., None]).reshape(flat)


def _disc(radius: float) -> tuple[Host, Host]:
    """Quadrature on a disc, the centre first: Gauss-Radau in r², twelve angles on each ring."""
    if radius == 0:
        return np.zeros((1, 2)), np.ones(1)
    legendre = np.polynomial.Legendre.basis
    t: Host = np.sort((legendre(3) + legendre(4)).roots().real)
    shares = (1 - t) / legendre(3)(t) ** 2
    angles = 2 * np.pi * (np.arange(12) + np.array([[0], [0.5], [0]])) / 12
    rings = radius * np.sqrt((1 + t[1:, None]) / 2) * np.exp(1j * angles)
    points = np.append(0, rings)
    return np.stack([points.real, points.imag], 1), np.append(
        shares[0], np.repeat(shares[1:] / 12, 12)
    )


def _bin_cells(mesh: Mesh) -> tuple[list[Host], Host, Host]:
    """Grid lines at quantiles of the centroids, so that bins follow local refinement."""
    corners = mesh._local[mesh.cells]
    levels = np.linspace(0, 1, max(math.isqrt(len(corners)), 2) + 1)[1:-1]
    lines = [np.unique(np.quantile(corners[..., axis].mean(axis=1), levels)) for axis in range(2)]
    margin = 1e-6 * mesh._local.max()
    first, last = (
        np.stack([np.searchsorted(lines[axis], edge[:, axis]) for axis in range(2)], 1)
        for edge in (corners.min(axis=1) - margin, corners.max(axis=1) + margin)
    )
    spans = last - first + 1
    counts = spans.prod(axis=1)
    cell = np.repeat(np.arange(len(corners)), counts)
    i, j = np.divmod(np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell], spans[cell, 1])
    bins = (first[cell, 0] + i) * (len(lines[1]) + 1) + first[cell, 1] + j
    order = np.argsort(bins, kind="stable")
    total = (len(lines[0]) + 1) * (len(lines[1]) + 1)
    return lines, np.searchsorted(bins[order], np.arange(total + 1)), cell[order]
