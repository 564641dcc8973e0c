"""Reading a field at points, and putting sources there."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_finite, as_float, brief, is_concrete, to_device
from .._base.bins import Bins
from .._base.callables import ByIdentity
from .mesh import Mesh

# A screen is read at the middles of so many equal parts. An odd count has one at its centre.
_SCREEN_PARTS = 17
# A point counts as inside within so many roundings of its coordinates, as one on a surface must.
_ROUNDINGS = 8


class Probe(ByIdentity):
    """`probe(values, points)` interpolates nodal values, differentiably in both.

    A point outside the mesh raises an error, or under `jit`, `grad` and `vmap` gives NaN.

    Args:
        mesh: The triangles or tetrahedra.
        radius: Averages over the part of this horizontal disc which lies in the mesh.
        screen: In a solid, averages likewise over a vertical screen of this length, whose middle
            is the point.
        depths: In a solid, makes each point a borehole, which is read at these depths below it.
            All readings of the first borehole come first.
        conductivity: One for each cell. A screen draws on each in that proportion.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> print(f"{jb.fem.Probe(mesh)(mesh.points[:, 0], [[0.3, 0.6]])[0]:.2f}")
        0.30
    """

    mesh: Mesh = eqx.field(static=True)
    radius: float = eqx.field(static=True)
    screen: float = eqx.field(static=True)
    depths: tuple[float, ...] = eqx.field(static=True)
    _bins: Bins = eqx.field(repr=False)
    _cells: Array = eqx.field(repr=False)
    _corners: Array = eqx.field(repr=False)
    _gradients: Array = eqx.field(repr=False)
    _conductivity: Array | None = eqx.field(repr=False)

    def __init__(
        self,
        mesh: Mesh,
        *,
        radius: float = 0.0,
        screen: float = 0.0,
        depths: Any = (),
        conductivity: Any = None,
    ) -> None:
        for name, length in (("radius", radius), ("screen", screen)):
            if not 0 <= length < math.inf:
                raise ValueError(f"{name} must be zero or positive; got {length}.")
        if np.ndim(depths := as_finite(depths, "depths")) > 1 or np.any(np.asarray(depths) < 0):
            raise ValueError(f"depths must be a list, none of it negative; got {brief(depths)}.")
        if mesh.dim == 2 and (screen or depths.size):
            raise ValueError("A screen and depths are for a solid, and this mesh is in the plane.")
        self.mesh, self.radius, self.screen = mesh, float(radius), float(screen)
        self.depths = tuple(np.ravel(depths).tolist())
        with jax.ensure_compile_time_eval():
            self._bins = jax.tree.map(to_device, mesh._bins)
            self._cells = to_device(mesh.cells, jnp.int32)
            self._corners = to_device(mesh._local[mesh.cells[:, 0]])
            self._gradients = to_device(mesh._gradients)
            self._conductivity = None
            if screen and conductivity is not None:
                self._conductivity = to_device(_as_weights(conductivity, len(mesh.cells)))

    def __call__(self, values: Any, points: Any) -> Float[Array, "... readings"]:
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
        dim = self.mesh.dim
        points = None if points is None else as_float(points, "points")
        if points is None or points.shape[-1:] != (dim,) or points.ndim > 2:
            shape = None if points is None else points.shape
            raise ValueError(
                f"Sensors and wells must be rows of ({', '.join('xyz'[:dim])}); got shape {shape}."
            )
        points = points if points.ndim == 2 else points[None]
        nodes, weights = _stencils(self, points)
        if is_concrete(weights) and (bad := np.flatnonzero(np.isnan(weights).any(axis=1))).size:
            row, level = divmod(bad[0], len(self.depths) or 1)
            below = f"{self.depths[level]:g} below " if self.depths else ""
            raise ValueError(
                f"The point {below}{brief(points[row])} lies outside the domain, or in a hole of "
                f"it. Move it into the mesh, which spans {self.mesh._span}."
            )
        return nodes, weights

    def _locate(self, point: Array, slack: Array) -> tuple[Array, Array, Array]:
        """The cell of a local point, its barycentric weights, and whether it is inside."""

        def barycentric(cell: Array, at: Array) -> Array:
            slopes = self._gradients[cell].astype(at.dtype)
            offset = at - self._corners[cell].astype(at.dtype)
            return jnp.sum(slopes * offset[None], axis=1) + jnp.eye(len(slopes), dtype=at.dtype)[0]

        def depth(cell: Array) -> Array:
            """How far inside the cell the point is, in units of length."""
            steepness = jnp.linalg.norm(self._gradients[cell].astype(held.dtype), axis=1)
            return jnp.min(barycentric(cell, held) / steepness)

        near = self._bins.near(held := jax.lax.stop_gradient(point))
        depths = jax.vmap(depth)(near)
        cell = near[jnp.argmax(depths)]
        return cell, barycentric(cell, point), depths.max() >= -slack


def _as_weights(conductivity: Any, cells: int) -> Host:
    own = np.asarray(as_finite(conductivity, "conductivity"))
    if own.shape not in ((), (cells,)) or own.min() <= 0:
        raise ValueError(
            f"conductivity must be positive, with one value for each of {cells} cells."
        )
    return np.broadcast_to(own / own.max(), cells)


@eqx.filter_jit
def _stencils(probe: Probe, points: Array) -> tuple[Array, Array]:
    dtype, mesh = points.dtype, probe.mesh
    slack = jnp.asarray(_ROUNDINGS * jnp.finfo(dtype).eps * np.abs(mesh.points).max(), dtype)
    # The origin in two parts, so that rounding it to float32 does not shift the mesh.
    coarse = mesh._origin.astype(dtype)
    local = (
        jax.lax.optimization_barrier(points - coarse[None])
        - (mesh._origin - coarse).astype(dtype)[None]
    )
    if probe.depths:
        downward = np.outer(probe.depths, [0, 0, -1]).astype(dtype)
        local = (local[:, None] + downward[None]).reshape(-1, 3)
    offsets, shares = (part.astype(dtype) for part in _cylinder(probe.radius, probe.screen))
    locate = jax.vmap(jax.vmap(lambda point: probe._locate(point, slack)))
    cells, weights, inside = locate(local[:, None] + offsets[None, :, : mesh.dim])
    kept = jnp.where(inside, shares[None], 0)
    if probe._conductivity is not None:
        kept *= probe._conductivity[cells].astype(dtype)
    kept = kept / kept.sum(axis=1, keepdims=True) * jnp.where(inside[:, :1], 1, jnp.nan)
    flat = (len(local), (mesh.dim + 1) * len(offsets))
    return probe._cells[cells].reshape(flat), (weights * kept[..., None]).reshape(flat)


def _cylinder(radius: float, screen: float) -> tuple[Float[np.ndarray, "points 3"], Host]:
    """Quadrature, the centre first."""
    (around, shares), parts = _disc(radius), _SCREEN_PARTS if screen else 1
    heights = screen * np.fft.fftfreq(parts)
    offsets = np.column_stack([np.tile(around, (parts, 1)), heights.repeat(len(around))])
    return offsets, np.tile(shares, parts)


def _disc(radius: float) -> tuple[Host, Host]:
    """The centre first: Gauss-Radau in r², twelve angles on each ring."""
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
