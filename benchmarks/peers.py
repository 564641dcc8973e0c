"""The peers, each set up to do only the work that it must."""

import numpy as np
import skfem
from oracles import basis_of, mass, stiffness
from scipy.linalg import solveh_banded
from scipy.special import ndtri
from scipy.stats import qmc


class ScikitFem:
    """Assembly and a direct solve, with the basis and the load prepared once."""

    def __init__(self, mesh, source):
        rich = basis_of(mesh)
        self.basis = skfem.Basis(
            rich.mesh, rich.elem, quadrature=(np.full((2, 1), 1 / 3), np.array([0.5]))
        )
        self.load = mass.assemble(rich) @ np.broadcast_to(source, len(mesh.points))
        self.free = rich.mesh.interior_nodes()

    def system(self, coefficient):
        matrix = stiffness.assemble(self.basis, a=coefficient[:, None])
        return skfem.condense(matrix, self.load, I=self.free)

    def solve(self, coefficient):
        return skfem.solve(*self.system(coefficient))

    def banded(self, coefficient):
        """The factorisation and solve alone, on a matrix that is assembled already."""
        matrix, load, *_ = self.system(coefficient)
        entries = matrix.tocoo()
        kept = (entries.row >= entries.col) & (np.abs(entries.data) > 1e-12)
        rows, columns = entries.row[kept], entries.col[kept]
        band = np.zeros(((rows - columns).max() + 1, len(load)), order="F")
        band[rows - columns, columns] = entries.data[kept]
        return lambda: solveh_banded(band, load, lower=True, check_finite=False)


def pyapprox_points(dim, outputs, outer, inner, seed):
    """Sobol points for the two loops; the outer one's also give the noise."""
    first = qmc.Sobol(dim + outputs, rng=2 * seed).random(outer).clip(1e-12, 1 - 1e-12)
    second = qmc.Sobol(dim, rng=2 * seed + 1).random(inner).clip(1e-12, 1 - 1e-12)
    return first[:, :dim], second, ndtri(first[:, dim:])


def pyapprox_eig(outer, inner, noise, std):
    from pyapprox.expdesign import create_kl_oed_objective_from_data
    from pyapprox.util.backends.numpy import NumpyBkd

    arrays = (np.ascontiguousarray(array.T) for array in (outer, inner, noise))
    variances = np.full(outer.shape[1], std**2)
    objective = create_kl_oed_objective_from_data(variances, *arrays, NumpyBkd())
    return float(objective.expected_information_gain(np.ones((outer.shape[1], 1))))


def pyro_eig(matrix, prior_std, std, outer, inner, seed):
    import pyro
    import torch
    from pyro import distributions
    from pyro.contrib.oed.eig import nmc_eig

    matrix = torch.tensor(matrix)

    def model(design):
        with pyro.plate_stack("batch", design.shape[:-1]):
            zero = torch.zeros(matrix.shape[1], dtype=torch.float64)
            x = pyro.sample("x", distributions.Normal(zero, prior_std).to_event(1))
            return pyro.sample("y", distributions.Normal(x @ matrix.T, std).to_event(1))

    pyro.set_rng_seed(seed)
    return float(nmc_eig(model, torch.zeros(1), ["y"], ["x"], N=outer, M=inner))


def torch_logpdf(y, means, rows):
    import torch

    y, means = torch.from_numpy(y), torch.from_numpy(means)
    bias, out = -0.5 * (means**2).sum(1), torch.empty(len(y), dtype=y.dtype)
    for start in range(0, len(y), rows):
        out[start : start + rows] = torch.addmm(bias, y[start : start + rows], means.T).logsumexp(1)
    constant = np.log(len(means)) + 0.5 * y.shape[1] * np.log(2 * np.pi)
    return (out - 0.5 * (y**2).sum(1) - constant).numpy()


def scipy_logpdf(y, means):
    from scipy.spatial.distance import cdist
    from scipy.special import logsumexp

    blocks = np.array_split(y, len(y) // 32)
    sums = [logsumexp(-0.5 * cdist(block, means, "sqeuclidean"), axis=1) for block in blocks]
    return np.concatenate(sums) - np.log(len(means)) - 0.5 * y.shape[1] * np.log(2 * np.pi)
