import meshio
import numpy as np
import pytest
import shapely
from commands import ROOT
from oracles import scattered_square, skfem_solve
from scipy.spatial.distance import cdist

import jaxbed as jb
from jaxbed import fem

AQUIFER = ROOT / "examples" / "aquifer.msh"


def check_conditions(mesh):
    """Each kind of condition, on the first two named boundaries."""
    first, second = list(mesh.boundaries)[:2]
    low, size = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0).max()
    coefficient = np.exp(np.random.default_rng(0).normal(size=len(mesh.cells)))

    def level(points):
        return 1 + (points - low) @ [1, 2] / size

    def flux(points):
        return level(points) / size

    fixed, leaky = {first: level}, {second: (2 / size, level)}
    cases = [
        ({first: fem.Dirichlet(level)}, {"dirichlet": fixed}),
        (
            {first: fem.Dirichlet(level), second: fem.Neumann(flux)},
            {"dirichlet": fixed, "neumann": {second: flux}},
        ),
        ({second: fem.Robin(2 / size, level)}, {"dirichlet": {}, "robin": leaky}),
    ]
    well = mesh.centroids[len(mesh.cells) // 2]
    for conditions, twin in cases:
        load = fem.Probe(mesh).load([well], [-0.5])
        ours = fem.Diffusion(mesh, conditions).solve(coefficient, size**-2, load=load).values
        expected = skfem_solve(mesh, coefficient, size**-2, wells=[(well, -0.5)], **twin)
        np.testing.assert_allclose(ours, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["square.msh", "annulus.msh"])
def test_published_meshes_agree_with_scikit_fem(name, published):
    check_conditions(fem.read_mesh(published / name))


def test_the_aquifer_agrees_with_scikit_fem():
    check_conditions(fem.read_mesh(AQUIFER))


@pytest.mark.filterwarnings("ignore:.*(quadrilateral|higher order)")
@pytest.mark.parametrize("name", ["square", "annulus", "mixedtriquad", "quadratic_tri"])
def test_published_meshes_cover_what_meshio_reads(name, published):
    mesh, theirs = fem.read_mesh(published / f"{name}.msh"), meshio.read(published / f"{name}.msh")
    rings = [
        theirs.points[cell[: 4 if block.type == "quad" else 3], :2]
        for block in theirs.cells
        if block.dim == 2
        for cell in block.data
    ]
    assert mesh.areas.sum() == pytest.approx(sum(shapely.Polygon(ring).area for ring in rings))
    coefficient, whole = (
        1 + mesh.centroids[:, 0] ** 2,
        fem.Mesh(mesh.points, mesh.cells, {"all": mesh._outline}),
    )
    ours = fem.Diffusion(mesh, {"outline": fem.Dirichlet()}).solve(coefficient, 1.0).values
    expected = skfem_solve(whole, coefficient, 1.0, {"all": lambda points: 0 * points[:, 0]})
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_bad_conditions():
    mesh = fem.rectangle(4)
    with pytest.raises(ValueError, match=r"'north'.*'left', 'right', 'bottom', 'top'"):
        fem.Diffusion(mesh, {"north": fem.Dirichlet()})
    with pytest.raises(ValueError, match="Nothing fixes the level"):
        fem.Diffusion(mesh, {"left": fem.Neumann(1.0), "top": fem.Robin(0.0)})


def test_far_coordinates_change_nothing():
    points, cells, sides = scattered_square(9)
    outputs = []
    for shift in (np.zeros(2), np.array([500_000, 4_000_000])):
        field = jb.models.RandomField(
            fem.Mesh(1000 * points + shift, cells, sides), length=400, terms=6
        )
        wells = {"wells": [shift + 640], "rates": [-2.0]}
        problem = jb.models.elliptic(
            field, {"left": fem.Dirichlet(5)}, jb.GaussianNoise(std=1), **wells
        )
        outputs.append(
            problem.forward(np.linspace(-1, 1, 6), shift + np.array([[300, 700], [1000, 0]]))
        )
    np.testing.assert_allclose(*outputs, rtol=1e-8)


@pytest.mark.parametrize(
    ("smoothness", "correlation"),
    [
        (1.5, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
        (np.inf, lambda r: np.exp(-(r**2) / 2)),
    ],
)
def test_field_agrees_with_a_dense_expansion(smoothness, correlation):
    mesh = fem.Mesh(*scattered_square(24))
    field = jb.models.RandomField(
        mesh, length=0.3, std=2.0, median=5.0, smoothness=smoothness, terms=12
    )
    roots = np.sqrt(mesh.areas)
    dense = roots[:, None] * correlation(cdist(mesh.centroids, mesh.centroids) / 0.3) * roots
    leading = np.linalg.eigvalsh(dense)[::-1][:12]
    modes = np.log([field(x) / 5 for x in np.eye(12)])
    np.testing.assert_allclose(modes * mesh.areas @ modes.T, 4 * np.diag(leading), atol=2e-4)
    assert field.variance_kept == pytest.approx(leading.sum(), rel=1e-3)
