import meshio
import numpy as np
import pytest
from commands import ROOT, written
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


def saved(path, cells=None, height=0.0, **options):
    """A square with cells of both orientations, an unused node and one tagged side."""
    points, triangles, sides = scattered_square(5)
    triangles[::2] = triangles[::2, ::-1]
    points = np.vstack([np.c_[points, height * points[:, 0]], [9, 9, 0]])
    blocks = [("line", sides["left"]), cells or ("triangle", triangles)]
    tags = [np.full(len(block), k + 1) for k, (_, block) in enumerate(blocks)]
    entities = np.where(np.arange(len(points))[:, None] < 5, [1, 1], [2, 2])
    mesh = meshio.Mesh(
        points,
        blocks,
        point_data={"gmsh:dim_tags": entities} if options.get("fmt_version") == "4.1" else {},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"río": [1, 1]} if path.suffix == ".msh" else {},
    )
    (meshio.gmsh.write if path.suffix == ".msh" else meshio.vtu.write)(path, mesh, **options)
    return path


FORMS = [
    *(("m.msh", {"fmt_version": v, "binary": b}) for v in ("2.2", "4.1") for b in (False, True)),
    ("m.vtu", {}),
]


@pytest.mark.parametrize(("name", "options"), FORMS)
def test_formats_whole_and_truncated(name, options, tmp_path):
    path = saved(tmp_path / name, **options)
    mesh = fem.read_mesh(path)
    assert (len(mesh.points), mesh.areas.sum()) == (25, pytest.approx(1))
    (edges,) = (mesh.boundaries[key] for key in ["río" if name == "m.msh" else "1"])
    assert edges.shape == (4, 2)
    assert not mesh.points[edges, 0].any()
    content = path.read_bytes()
    for share in (0, 0.1, 0.5, 0.8, 0.97):
        with pytest.raises(ValueError, match="truncated"):
            fem.read_mesh(written(path, content[: int(share * len(content))]))


def test_a_mesh_saved_on_windows(tmp_path):
    text = "\ufeff" + AQUIFER.read_text().replace("\n", "\r\n")
    np.testing.assert_array_equal(
        fem.read_mesh(written(tmp_path / "m.msh", text)).points, fem.read_mesh(AQUIFER).points
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": ("quad", np.array([[0, 5, 6, 1]]))}, "quad"),
        ({"cells": ("tetra", np.array([[0, 5, 6, 1]]))}, "tetra"),
        ({"cells": ("triangle", np.array([[0, 1, 2]]))}, "degenerate"),
        ({"height": 0.5}, "three-dimensional"),
    ],
)
def test_unsupported_cells(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        fem.read_mesh(saved(tmp_path / "m.vtu", **options))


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
