"""The peers, each set up to do only the work that it must."""

import numpy as np
import skfem
from oracles import basis_of, mass, stiffness
from scipy.linalg import solveh_banded
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import ndtri
from scipy.stats import qmc

from jaxbed import fem
from jaxbed.fem.conditions import assemble_boundary

AQUIFER_CONDITIONS = {
    "river": fem.Dirichlet(20.0),
    "lake": fem.Robin(0.2, 21.0),
    "hills": fem.Neumann(0.15),
}


class ScikitFem:
    """Assembly and a direct solve, with the basis and the load prepared once."""

    def __init__(self, mesh, source):
        rich = basis_of(mesh)
        centre = np.full((mesh.dim, 1), 1 / (mesh.dim + 1)), rich.W.sum(keepdims=True)
        self.basis = skfem.Basis(rich.mesh, rich.elem, quadrature=centre)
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


class BandedAquifer:
    """SciPy's banded Cholesky in reverse Cuthill-McKee order, with adjoints for the Jacobian.

    The band is one sparse product with the cells' coefficients.
    """

    def __init__(self, problem, sensors):
        solve, mesh = problem.forward.solve, problem.forward.domain
        boundary = assemble_boundary(mesh, AQUIFER_CONDITIONS)
        assert not boundary.values.any()
        self.modes, self.level = np.asarray(solve.field._modes), boundary.level
        self.median, self.cells, nodes = (
            float(solve.field._log_median),
            mesh.cells,
            len(mesh.points),
        )
        self.local = mesh.areas[:, None, None] * mesh._gradients @ mesh._gradients.mT
        a, b = mesh._edges.T
        robin = coo_array((boundary.on_edges, (a, b)), shape=(nodes, nodes))
        robin = robin + robin.T
        robin = (robin + diags_array(boundary.row_sums - robin.sum(axis=1))).tocoo()
        links = coo_array((np.ones(len(a)), (a, b)), shape=(nodes, nodes))
        order = reverse_cuthill_mckee((links + links.T).tocsr())
        self.free = order[~boundary.fixed[order]]
        place = np.full(nodes, -1)
        place[self.free] = np.arange(len(self.free))
        rows = place[np.append(mesh.cells.repeat(3, axis=1), robin.row)]
        columns = place[np.append(np.tile(mesh.cells, 3), robin.col)]
        source = np.append(
            np.arange(len(mesh.cells)).repeat(9), np.full(robin.nnz, len(mesh.cells))
        )
        kept = (rows >= columns) & (columns >= 0)
        self.width = (rows - columns)[kept].max() + 1
        self.to_band = coo_array(
            (
                np.append(self.local, robin.data)[kept],
                ((columns * self.width + rows - columns)[kept], source[kept]),
            ),
            shape=(len(self.free) * self.width, len(mesh.cells) + 1),
        ).tocsr()
        self.reading = np.asarray(problem.forward.observe(np.eye(nodes), sensors))
        self.sides = np.column_stack([solve.load + boundary.load, self.reading])[self.free]

    def _solve(self, x, sides):
        coefficient = np.exp(self.median + x @ self.modes)
        band = (self.to_band @ np.append(coefficient, 1)).reshape(-1, self.width).T
        fields = np.zeros((len(self.reading), sides))
        fields[self.free] = solveh_banded(
            band, self.sides[:, :sides], lower=True, check_finite=False
        )
        return coefficient, fields

    def outputs(self, x):
        return self.level + self._solve(x, 1)[1][:, 0] @ self.reading

    def jacobian(self, x):
        coefficient, fields = self._solve(x, self.sides.shape[1])
        flows = np.einsum("cij,cj->ci", self.local, fields[self.cells, 0]) * coefficient[:, None]
        return -(self.modes @ np.einsum("ci,cis->cs", flows, fields[self.cells, 1:])).T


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
