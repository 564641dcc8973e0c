"""The P1 operator on a regular mesh with a fixed boundary: a five-point stencil."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import matmul, to_device
from .mesh import Mesh
from .pcg import System


class Stencil(eqx.Module):
    shape: tuple[int, int] = eqx.field(static=True)
    aspect: float = eqx.field(static=True)
    # Sine transforms along x and y and the Laplacian's inverse eigenvalues, or None for Jacobi.
    poisson: tuple[Array, Array, Array] | None

    def __init__(self, mesh: Mesh, fast: bool) -> None:
        assert mesh._grid is not None
        self.shape = mesh._grid
        spacing = mesh._local.max(axis=0) / self.shape
        self.aspect = float(spacing[1] / spacing[0])
        self.poisson = None
        if fast:
            (sine_x, along_x), (sine_y, along_y) = map(_sine_transform, self.shape)
            inverse = 1 / (self.aspect * along_x[:, None] + along_y / self.aspect)
            # A preconditioner need only be near: float32 doubles its speed and costs no digit.
            self.poisson = jax.tree.map(
                lambda array: to_device(array, jnp.float32), (sine_x, sine_y, inverse)
            )

    def unknowns(self, nodal: Array) -> Array:
        return nodal.reshape(self.shape[0] + 1, -1)[1:-1, 1:-1]

    def nodal(self, unknowns: Array) -> Array:
        return jnp.pad(unknowns, 1).ravel()

    def assemble(
        self, coefficient: Array, boundary_values: Array, scale: Array
    ) -> tuple[System, Array]:
        """The system, and the load that the boundary values put on the unknowns."""
        lower, upper = coefficient.reshape(2, *self.shape)
        # Each edge conducts the mean of its two triangles; the diagonal edges conduct nothing.
        along_x = (lower[:, 1:] + upper[:, :-1]) * (self.aspect / 2)
        along_y = (upper[1:] + lower[:-1]) / (2 * self.aspect)
        edges = (along_x[:-1], along_x[1:], along_y[:, :-1], along_y[:, 1:])

        def outflow(u: Array) -> Any:
            around = (u[:-2, 1:-1], u[2:, 1:-1], u[1:-1, :-2], u[1:-1, 2:])
            return sum(e * (u[1:-1, 1:-1] - v) for e, v in zip(edges, around, strict=True))

        diagonal = jax.lax.stop_gradient(edges[0] + edges[1] + edges[2] + edges[3])
        scaling = jax.lax.rsqrt(diagonal.astype(jnp.float32)) if self.poisson else 1 / diagonal

        def precondition(residual: Array) -> Array:
            if self.poisson is None:
                return scaling * residual
            sine_x, sine_y, inverse = self.poisson
            # Each product contracts the last axis, so that a batch is one large product.
            spectrum = matmul(matmul(scaling * residual.astype(jnp.float32), sine_y).T, sine_x)
            smooth = matmul(matmul(spectrum * inverse.T, sine_x).T, sine_y)
            return (scaling * smooth).astype(residual.dtype)

        def apply(u: Array) -> Array:
            return outflow(jnp.pad(u, 1))

        system = System(apply, diagonal, precondition, differentiable=apply)
        return system, -outflow(boundary_values.reshape(self.shape[0] + 1, -1))


def _sine_transform(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric orthogonal matrix that diagonalises (-1, 2, -1), and the eigenvalues."""
    k = np.arange(1, cells)
    matrix = np.sqrt(2 / cells) * np.sin(np.pi * np.outer(k, k) / cells)
    return matrix, 4 * np.sin(np.pi * k / (2 * cells)) ** 2
