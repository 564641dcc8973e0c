"""Solves on tetrahedra beside scikit-fem, a pumping test beside TTim, and the two examples."""

import functools
import tempfile

import jax
import layered
import numpy as np
import pyamg
import skfem
from scipy.sparse import diags_array
from scipy.sparse.linalg import cg

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import alone, cold, race, table
from benchmarks.peers import ScikitFem
from jaxbed import fem
from jaxbed._io.problem_file import Study
from jaxbed._runtime.model import Model
from jaxbed.fem.diffusion import general_solver
from jaxbed.fem.halving import halved


def bracket(halvings):
    return (
        halved(bracket(halvings - 1))
        if halvings
        else fem.read_mesh(ROOT / "examples" / "bracket.msh")
    )


# How to make each at two sizes, and the boundary that is held.
MESHES = {
    "regular cube": (fem.box, (21, 46), "outline"),
    "cube with slivers": (layered.scattered_cube, (21, 46), "outline"),
    "bracket from Gmsh": (bracket, (1, 2), "base"),
}
# Each builds a preconditioner. Conjugate gradients then go to our own tolerance.
PEERS = {
    "Jacobi": lambda matrix: diags_array(1 / matrix.diagonal()),
    "PyAMG, aggregation": lambda matrix: pyamg.smoothed_aggregation_solver(
        matrix
    ).aspreconditioner(),
    "PyAMG, classical": lambda matrix: pyamg.ruge_stuben_solver(matrix).aspreconditioner(),
}


def model_on(mesh, conditions, **options):
    field = jb.models.RandomField(mesh, length=0.2 * mesh._local.max(), std=1.0, terms=30)
    problem = jb.models.elliptic(field, conditions, jb.GaussianNoise(std=1), source=1.0, **options)
    sensors = jax.numpy.asarray(mesh.centroids[:: len(mesh.cells) // 10][:10])
    return field, sensors, Model(problem.forward, problem.prior, sensors).source


def beside_the_peer(kind, size, count):
    """The nodes, our seconds for each solve, and the best of scikit-fem's."""
    make, _, held = MESHES[kind]
    field, _, source = model_on(mesh := make(size), {held: fem.Dirichlet()})
    x, peer = np.random.default_rng(0).normal(size=(count, 30)), ScikitFem(mesh, 1.0)
    coefficient, nodes = np.asarray(field(x[0])), np.arange(len(mesh.points))
    peer.free = np.setdiff1d(nodes, mesh.boundaries.get(held, mesh._outline))

    def iterated(build):
        def solver(matrix, load):
            matrix.eliminate_zeros()
            return cg(matrix, load, M=build(matrix), rtol=1e-10)[0]

        return skfem.solve(*peer.system(coefficient), solver=solver)

    works = {name: functools.partial(iterated, build) for name, build in PEERS.items()}
    if len(mesh.points) < 20_000:  # beyond, it takes minutes
        works["SuperLU"] = functools.partial(peer.solve, coefficient)
    ours = functools.partial(source.states, x, latent=False)
    first = np.asarray(ours()[0])
    for work in works.values():
        np.testing.assert_allclose(first, work(), atol=1e-8 * first.max(), rtol=0)
    times = race(works | {"ours": ours}, 3)
    best = min(works, key=times.get)
    return len(mesh.points), times["ours"] / count, best, times[best]


def solve_rows():
    for kind, (_, sizes, _) in MESHES.items():
        smaller = None
        for size, count in zip(sizes, (64, 16), strict=True):
            (nodes, ours, name, theirs), peak = alone(beside_the_peer, kind, size, count)
            times = f"{1e3 * ours:.3g}", f"{ours / smaller:.1f}" if smaller else ""
            peer = f"{1e3 * theirs:.0f}, {name}", f"{theirs / ours:.1f}"
            yield [kind, f"{nodes:,}", *times, *peer, f"{peak:,.0f}"]
            smaller = ours


def solver_rows():
    ground = Study.read(ROOT / "examples" / "two_aquifers.toml").mesh
    cases = [("cube", fem.box(side), "left") for side in (8, 12, 17)]
    cases += [("bracket", bracket(halvings), "base") for halvings in (0, 1)]
    cases += [("layers", own, "river") for own in (ground, halved(ground))]
    for name, mesh, held in cases:
        w, works = np.random.default_rng(0).normal(size=(32, 30)), {}
        for solver in ("direct", "multigrid"):
            _, sensors, source = model_on(mesh, {held: fem.Dirichlet()}, preconditioner=solver)
            works[solver, 32] = functools.partial(source.outputs, w, [sensors])
            works[solver, 16] = functools.partial(source.jacobians, w[:16], sensors, 10)
        times = [f"{1e3 * own / count:.3g}" for (_, count), own in race(works, 1).items()]
        yield [
            name,
            f"{len(mesh.points):,}",
            ", ".join(times[:2]),
            ", ".join(times[2:]),
            general_solver(mesh),
        ]


def ttim_rows():
    import ttim

    (top, upper, s_upper), (middle, clay, _), (bottom, lower, s_lower) = layered.LAYERS.values()
    layers = {"kaq": [upper, lower], "z": [0, top, middle, bottom], "Saq": [s_upper, s_lower]}
    model = ttim.ModelMaq(**layers, c=[(top - middle) / clay], tmin=0.01, tmax=10)
    ttim.Well(model, rw=0.1, tsandQ=[(0, layered.RATE)], layers=1)
    model.solve(silent=True)
    theirs = -np.array([model.head(own, 0, layered.TIMES) for own in layered.DISTANCES])
    errors = np.abs(layered.modelled_drawdowns() - theirs)
    for k, name in enumerate(("upper", "lower, pumped")):
        is_read = theirs[:, k] > 0.01
        worst = (errors[:, k] / theirs[:, k])[is_read].max()
        yield [
            name,
            f"{worst:.1%}, of {is_read.sum()}",
            f"{1e3 * errors[:, k][~is_read].max(initial=0):.2f}",
        ]


def example_rows():
    for name in ("two_aquifers", "bracket"):
        with tempfile.TemporaryDirectory() as out:
            seconds, own = cold("place", ROOT / "examples" / f"{name}.toml", "--out", out)
        is_converged = own["converged"] and own["forecasts"]["converged"]
        gain = f"{own['eig']:.2f} [{own['lower']:.2f}, {own['upper']:.2f}]"
        yield [f"`{name}`", gain, "yes" if is_converged else "no", f"{seconds:.0f}"]


def run():
    solves = ["solid", "nodes", "ms a solve", "over the smaller", "scikit-fem's ms, at its best"]
    solvers = ["solid", "nodes", "direct: ms a run, a Jacobian", "multigrid", '`"auto"`']
    drawdowns = ["aquifer", "worst error against TTim, over 1 cm", "worst mm, under 1 cm"]
    tables = [
        ([*solves, "× that", "peak MiB, of both"], solve_rows()),
        (solvers, solver_rows()),
        (drawdowns, ttim_rows()),
        (["example", "EIG", "converged", "cold seconds to the report"], example_rows()),
    ]
    return "\n\n".join(table(*own) for own in tables)
