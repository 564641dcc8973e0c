"""Answers that owe nothing to jaxbed: scikit-fem, quadrature and finite differences."""

import numpy as np
import skfem
from scipy.spatial import Delaunay
from scipy.special import logsumexp, xlogy
from skfem.helpers import dot, grad


@skfem.BilinearForm
def stiffness(u, v, w):
    return w.a * dot(grad(u), grad(v))


@skfem.BilinearForm
def mass(u, v, w):
    return u * v


def basis_of(mesh):
    kind = skfem.MeshTri if mesh.dim == 2 else skfem.MeshTet
    twin = kind(mesh.points.T.copy(), mesh.cells.T.copy())
    return skfem.Basis(twin, twin.elem(), intorder=2)


def skfem_solve(mesh, coefficient, source, dirichlet=None, neumann=None, robin=None, wells=()):
    """Conditions map boundary names to functions of points; Robin's to (transfer, function)."""
    basis = basis_of(mesh)
    facets = {tuple(sorted(pair)): k for k, pair in enumerate(basis.mesh.facets.T.tolist())}

    def edge_mass(name):
        chosen = np.array([facets[tuple(edge)] for edge in mesh.boundaries[name].tolist()])
        return mass.assemble(skfem.FacetBasis(basis.mesh, basis.elem, facets=chosen))

    matrix = stiffness.assemble(basis, a=np.asarray(coefficient)[:, None] * np.ones(len(basis.W)))
    rhs = mass.assemble(basis) @ np.broadcast_to(source, len(mesh.points))
    for point, rate in wells:
        rhs += rate * basis.point_source(np.array(point))
    for name, flux in (neumann or {}).items():
        rhs += edge_mass(name) @ flux(mesh.points)
    for name, (transfer, value) in (robin or {}).items():
        matrix += transfer * edge_mass(name)
        rhs += transfer * edge_mass(name) @ value(mesh.points)
    u = np.zeros(len(rhs))
    fixed = basis.mesh.boundary_nodes() if dirichlet is None else np.zeros(0, int)
    for name, value in (dirichlet or {}).items():
        nodes = np.unique(mesh.boundaries[name])
        u[nodes], fixed = value(mesh.points[nodes]), np.union1d(fixed, nodes)
    return skfem.solve(*skfem.condense(matrix, rhs, x=u, D=fixed))


def darcy_coefficient(centroids, x):
    j = np.arange(1, len(x) + 1)
    modes = np.sin(np.pi * j * centroids[:, :1]) * np.sin(np.pi * j * centroids[:, 1:])
    return 1 + 0.1 * modes @ ((x - 0.5) / j**2)


def scattered_square(side, seed=0):
    """Points, cells and named sides of an unstructured mesh of the unit square."""
    line = np.linspace(0, 1, side)
    points = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
    inner = np.all((points > 0) & (points < 1), axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-0.35, 0.35, (inner.sum(), 2)) / side
    index = np.arange(side**2).reshape(side, side)
    sides = {"left": index[0], "right": index[-1], "bottom": index[:, 0], "top": index[:, -1]}
    edges = {name: np.stack([row[:-1], row[1:]], 1) for name, row in sides.items()}
    return points, Delaunay(points).simplices, edges


def central_difference(f, x, direction, step=1e-6):
    return (f(x + step * direction) - f(x - step * direction)) / (2 * step)


def scalar_eig(outputs, std, weights=None):
    """The EIG of one output, by the trapezoid rule in y. `std` may vary with the output."""
    outputs = np.asarray(outputs, float)
    std = np.broadcast_to(std, outputs.shape)
    weights = np.ones(len(outputs)) if weights is None else np.asarray(weights, float)
    weights = weights / weights.sum()
    step = std.min() / 2
    y = np.arange((outputs - 9 * std).min(), (outputs + 9 * std).max(), step)
    density = np.concatenate(
        [
            np.exp(-0.5 * ((part[:, None] - outputs) / std) ** 2) @ (weights / std)
            for part in np.array_split(y, len(y) // 256 + 1)
        ]
    )
    return -step * xlogy(density, density).sum() / np.sqrt(2 * np.pi) - 0.5 - weights @ np.log(std)


def normal_scalar_eig(f, std, reach=7.0, count=20001):
    """The same for `f(x)` with x standard normal."""
    x = np.linspace(-reach, reach, count)
    return scalar_eig(f(x), std, np.exp(-0.5 * x**2))


def mixture_eig(means, weights=None, step=0.4):
    """Of unit Gaussians in up to three dimensions, on a grid."""
    weights = np.full(len(means), 1 / len(means)) if weights is None else weights
    lines = [np.arange(column.min() - 8, column.max() + 8, step) for column in means.T]
    y = np.stack(np.meshgrid(*lines), -1).reshape(-1, means.shape[1])
    logs = logsumexp(-0.5 * ((y[:, None] - means) ** 2).sum(-1), b=weights, axis=1)
    return -(np.exp(logs) @ logs) / np.exp(logs).sum() - means.shape[1] / 2


def gaussian_eig(matrix, prior_cov, noise_cov):
    evidence = matrix @ prior_cov @ matrix.T + noise_cov
    return 0.5 * (np.linalg.slogdet(evidence)[1] - np.linalg.slogdet(noise_cov)[1])
