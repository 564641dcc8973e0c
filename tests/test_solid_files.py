"""Solids in mesh files, in problem files and in reports."""

import itertools
import json
import shutil
import warnings

import meshio
import numpy as np
import pytest
import skfem
from commands import ROOT, SAMPLES, answer, refusal, written
from matplotlib.figure import Figure

import jaxbed as jb
from jaxbed import fem
from jaxbed._base.simplices import sizes
from jaxbed._io.problem_file import Study
from jaxbed.plot.views import section, surface

BRICK = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
PYRAMIDS = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def mixed(seed):
    """Two hexahedra, two prisms and six pyramids in a row, with their nodes in a random order."""
    places = np.array([*itertools.product(range(5), (0, 1), (0, 1)), (3.5, 0.5, 0.5)])
    order = np.random.default_rng(seed).permutation(len(places))
    bricks = order[(BRICK @ [4, 2, 1]) + 4 * np.arange(4)[:, None]]
    blocks = [
        ("hexahedron", bricks[:2]),
        ("wedge", bricks[2, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]),
        ("pyramid", np.column_stack([bricks[3, PYRAMIDS], np.full(6, order[-1])])),
        ("quad", bricks[:1, [0, 3, 7, 4]]),
    ]
    tags = [np.full(len(cells), k + 1) for k, (_, cells) in enumerate(blocks)]
    return meshio.Mesh(places[np.argsort(order)], blocks, cell_data={"material": tags})


@pytest.mark.parametrize("seed", range(8))
def test_hexahedra_prisms_and_pyramids_become_conforming_tetrahedra(seed, tmp_path):
    mixed(seed).write(path := tmp_path / "m.vtu")
    with pytest.warns(UserWarning, match="each split into") as notes:
        mesh = fem.read_mesh(path)
    assert len(notes) == 3
    assert {name: mesh.volumes[own].sum().round(9) for name, own in mesh.zones.items()} == {
        "1": 2,
        "2": 1,
        "3": 1,
    }
    assert sizes(mesh.points[mesh._outline]).sum() == pytest.approx(18)
    assert not mesh.points[mesh.boundaries["4"], 0].any()


@pytest.mark.parametrize(
    ("kind", "name"),
    [("MeshTet", "m.json"), ("MeshTet", "m.msh"), ("MeshHex", "m.vtu"), ("MeshTet2", "m.vtk")],
)
def test_solids_that_scikit_fem_saves(kind, name, tmp_path):
    theirs = getattr(skfem, kind)().refined(1).with_boundaries({"lid": lambda at: at[2] == 1})
    theirs = theirs.with_subdomains({"all": lambda at: at[0] < 2})
    if name == "m.json":
        from skfem.io.json import to_file

        to_file(theirs, tmp_path / name)
    else:
        theirs.save(tmp_path / name)
    with warnings.catch_warnings(action="ignore"):
        mesh = fem.read_mesh(tmp_path / name)
    assert ("higher order" in "".join(mesh.notes)) == (kind == "MeshTet2")
    assert mesh.volumes[mesh.zones["all"]].sum() == pytest.approx(1)
    lid = mesh.points[mesh.boundaries["lid"]]
    assert (sizes(lid).sum(), lid[..., 2].min()) == (pytest.approx(1), 1)


def test_a_part_from_gmsh_has_its_faces_and_volumes():
    mesh = fem.read_mesh(ROOT / "examples" / "bracket.msh")
    volumes = [1e9 * mesh.volumes[mesh.zones[name]].sum() for name in ("steel", "aluminium")]
    np.testing.assert_allclose(volumes, [96_000 - 1690 * np.pi, 23_040 - 1000 * np.pi], rtol=0.01)
    areas = [1e6 * sizes(mesh.points[mesh.boundaries[name]]).sum() for name in ("base", "bore")]
    np.testing.assert_allclose(areas, [4800, 400 * np.pi], rtol=0.01)


def test_sections_and_views_show_what_is_there():
    mesh = fem.box((4, 3, 2), high=(4, 3, 2))
    for level in (0, 1, 1.3, 3):
        view = section(mesh, "y", level)
        area = sizes(view.points[view.triangles]).sum()
        assert area == pytest.approx(8)
    drawn = jb.plot.field(mesh, mesh.points @ [1, 2, 3], section=("x", 0.4), ax=Figure().subplots())
    np.testing.assert_allclose(drawn.collections[0].get_clim(), [0.4, 12.4])
    view = surface(mesh, np.array([1, -1.4, 1.1]))
    assert sizes(view.lines).sum() == pytest.approx(3 * (4 + 3 + 2))
    assert np.isnan(view.flat([[2, 0, 1], [2, 3, 1], [2, 1, 1]])[:, 0]).tolist() == [
        False,
        True,
        True,
    ]


SAMPLE = SAMPLES / "solids-v1" / "ground.toml"
GROUND = SAMPLE.read_text().partition("[readings]")[0]


@pytest.fixture
def site(tmp_path):
    shutil.copytree(SAMPLE.parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / SAMPLE.name


def test_the_sample_of_layers_screens_and_readings_opens_whole():
    study = Study.read(SAMPLE)
    mesh, x = study.mesh, np.array([15, 0.02, 0, 0])
    top = mesh.points[np.unique(mesh.boundaries["top"])]
    np.testing.assert_allclose(top[:, 2], 10 + top[:, 0] / 100)
    np.testing.assert_allclose(study.designs.fixed, [[450, 100, 14.5]])
    assert np.asarray(study.solve.load) @ mesh.points / -400 == pytest.approx([500, 300, -25])
    # Of the second screen, 2 m in the clay count for next to nothing.
    np.testing.assert_allclose(study.readings.forward.of(x, mesh.points[:, 2]), [-20, 0], atol=1e-3)
    assert study.noise().at(np.zeros((3, 3))).cov.shape == (6, 6)
    assert study.words == ("head", "conductivity")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bottom = -10.0", "bottom = -4.0", "The layers cross"),
        ("conductivity = { median = 0.02, std = 0.3 }", "vertical = 1.0", "needs the key 'cond"),
        (
            "conductivity = { median = 0.02,",
            "transmissivity = { median = 0.1,",
            "no transmissivity",
        ),
        ('screen = "gravel"', 'screen = "chalk"', "no zone 'chalk'"),
        ('screen = "gravel"', "screen = [-50.0, -60.0]", "A well cannot be placed"),
        ("35.0]", "75.0]", "The point 75 below"),
        ("[[450.0, 100.0]]", "[[450.0, 100.0, 30.0]]", "a fixed sensor cannot be placed"),
        ('region = "gravel"', "at = [1.0, 1.0]", "`at` must be [x, y, z]"),
        ('name = "clay"', 'name = "sand"', "two layers have one name"),
        (
            "[noise]",
            '[readings]\nfile = "ground.csv"\nquantity = "level"\n[noise]',
            "has no height",
        ),
    ],
)
def test_bad_ground_is_refused(old, new, message, site):
    assert message in refusal("place", written(site, GROUND.replace(old, new)))


@pytest.mark.long
def test_a_report_on_layered_ground_after_readings(site):
    found = answer("place", site, "--out", out := site.parent / "out")
    (x, _, z), maps = found["sensors"][1], meshio.read(out / "maps.vtu")
    assert z == pytest.approx(10 + x / 100)
    assert {"zone_clay", "fitted_conductivity"} < {*maps.cell_data}
    np.testing.assert_allclose(meshio.read(out / "sensors.vtu").points, found["sensors"])
    assert (out / "sensors.csv").read_text().startswith("name,x,y,z,status")
    assert json.loads((out / "result.json").read_text())["mesh_check"]


@pytest.mark.parametrize(("name", "size"), [("two_aquifers", 33), ("bracket", 19)])
def test_the_examples_state_their_problems(name, size):
    study = Study.read(ROOT / "examples" / f"{name}.toml")
    assert study.problem.prior.dim == size
    assert study.designs.space()._chart(study.mesh).support.corners.shape[1:] == (3, 3)
