"""One domain in any format, numbering and orientation gives one solution."""

import struct

import meshio
import numpy as np
import pytest
import skfem
from commands import ROOT, answer, jaxbed, refusal, written
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import scattered_square, skfem_solve

from jaxbed import fem

AQUIFER = ROOT / "examples" / "aquifer.msh"
POINTS, TRIANGLES, SIDES = scattered_square(5)
FORMS = [
    *(("m.msh", {"file_format": "gmsh22", "binary": binary}) for binary in (False, True)),
    ("m.vtu", {}),
    ("m.vtk", {}),
    ("m.mesh", {}),
    ("m.inp", {}),
    ("m.avs", {}),
    ("m.vol", {}),
]
TAG_KEYS = {
    "m.msh": "gmsh:physical",
    "m.mesh": "medit:ref",
    "m.avs": "avsucd:material",
    "m.vol": "netgen:index",
}


def saved(path, points, blocks, **options):
    """The first block is a boundary, under the name or the tag 1."""
    tags = [np.full(len(cells), k + 1) for k, (_, cells) in enumerate(blocks)]
    data = {TAG_KEYS.get(path.name, "boundary"): tags}
    data |= {"gmsh:geometrical": tags} if path.suffix == ".msh" else {}
    sets = {"1": [np.arange(len(cells) * (k == 0)) for k, (_, cells) in enumerate(blocks)]}
    points = np.c_[points, np.zeros((len(points), 3 - points.shape[1]))]
    marks = {"cell_sets": sets} if path.suffix == ".inp" else {"cell_data": data}
    meshio.Mesh(points, blocks, **marks).write(path, **options)
    return path


def gmsh_4_1(path, points, triangles, curves, *, is_binary, is_partitioned=False):
    """By the manual. `curves` are pairs of edges and physical tags; node tags have gaps."""

    def numbers(code, *values):
        if is_binary:
            return struct.pack(f"<{len(values)}{code}", *values)
        return "".join(f"{value} " for value in values).encode() + b"\n"

    def section(name, *parts):
        return b"$%s\n%s\n$End%s\n" % (name, b"".join(parts), name)

    def curve(tag, groups, parent=()):
        head = numbers("i", tag, *parent) + (numbers("Q", 1) + numbers("i", 1) if parent else b"")
        return (
            head
            + numbers("d", *[0.0] * 6)
            + numbers("Q", len(groups))
            + numbers("i", *groups)
            + numbers("Q", 0)
        )

    def elements(dim, entity, cells):
        rows = np.c_[np.arange(len(cells)), 3 * cells + 5]
        return numbers("i", dim, entity, dim) + numbers("Q", len(cells), *rows.ravel().tolist())

    first, counts = 50 if is_partitioned else 1, numbers("Q", 0, len(curves), 0, 0)
    parts = [
        section(b"MeshFormat", b"4.1 1 8\n\1\0\0\0" if is_binary else b"4.1 0 8"),
        section(b"PhysicalNames", '3\n1 1 "río"\n1 2 "both"\n2 1 "río"'.encode()),
        section(b"Entities", counts, *(curve(k + 1, own) for k, (_, own) in enumerate(curves))),
    ]
    if is_partitioned:
        pieces = (curve(first + k, own, (1, k + 1)) for k, (_, own) in enumerate(curves))
        parts.append(section(b"PartitionedEntities", numbers("Q", 1, 0), counts, *pieces))
    size, solid = len(points), np.c_[points, np.zeros(len(points))]
    nodes = numbers("i", 2, 1, 0) + numbers("Q", size, *range(5, 3 * size + 5, 3))
    parts.append(
        section(
            b"Nodes",
            numbers("Q", 1, size, 5, 3 * size + 2),
            nodes,
            numbers("d", *solid.ravel().tolist()),
        )
    )
    lines = (elements(1, first + k, edges) for k, (edges, _) in enumerate(curves))
    parts.append(
        section(
            b"Elements", numbers("Q", len(curves) + 1, 0, 0, 0), *lines, elements(2, 1, triangles)
        )
    )
    return written(path, b"".join(parts))


def solution(mesh, name):
    """By scikit-fem, in an order that depends on the places of the nodes alone."""
    values = skfem_solve(mesh, 1 + mesh.centroids[:, 0], 1.0, {name: lambda points: points[:, 1]})
    return values[np.lexsort(mesh.points.round(6).T)]


def shuffled(rng, points, *blocks):
    """Other numbers for the nodes and the cells, other first corners, both orientations."""
    order = rng.permutation(len(points))

    def mixed(cells):
        cells = [np.roll(cell, rng.integers(4))[:: rng.choice([1, -1])] for cell in cells]
        return np.argsort(order)[rng.permutation(cells)]

    return points[order], *map(mixed, blocks)


EXPECTED = solution(fem.Mesh(POINTS, TRIANGLES, SIDES), "left")


@pytest.mark.filterwarnings("ignore:Pieces of the mesh")
@settings(max_examples=60)
@given(
    st.integers(0, 2**32), st.sampled_from([*FORMS, ("4.1", False), ("4.1", True)]), st.booleans()
)
def test_any_format_numbering_and_orientation(tmp_path_factory, seed, form, is_in_two):
    (name, options), rng, folder = form, np.random.default_rng(seed), tmp_path_factory.getbasetemp()
    is_copied = is_in_two & (POINTS[TRIANGLES, 0].min(axis=1) > 0.4)
    triangles = TRIANGLES + len(POINTS) * is_copied[:, None]
    points, triangles, left, top = shuffled(
        rng, np.vstack([POINTS, POINTS]), triangles, SIDES["left"], SIDES["bottom"][:1]
    )
    if name == "4.1":
        curves = [(left[:1], [-1, 2]), (left[1:], [2, 1]), (top, [])]
        path = gmsh_4_1(
            folder / "m.msh", points, triangles, curves, is_binary=options, is_partitioned=seed % 2
        )
        names = ["río", "both"]
    else:
        path, names = (
            saved(folder / name, points, [("line", left), ("triangle", triangles)], **options),
            ["cd2_1" if name == "m.vol" else "1"],
        )
    mesh = fem.read_mesh(path)
    assert (sorted(mesh.boundaries), len(mesh.notes)) == (sorted(names), is_in_two)
    for name in names:
        np.testing.assert_allclose(solution(mesh, name), EXPECTED, atol=1e-9)


@pytest.mark.parametrize("jitter", [0.0, 0.09])
def test_quadrilaterals_split_alike_in_any_numbering(jitter, tmp_path):
    grid, rng = fem.rectangle(4), np.random.default_rng(0)
    points = grid.points + jitter * rng.uniform(-1, 1, grid.points.shape)
    quads, found = np.c_[grid.cells[:16], grid.cells[16:, 2]], []
    for _ in range(4):
        own, cells, left = shuffled(rng, points, quads, grid.boundaries["left"])
        with pytest.warns(UserWarning, match="16 quadrilaterals"):
            mesh = fem.read_mesh(saved(tmp_path / "m.vtu", own, [("line", left), ("quad", cells)]))
        found.append(solution(mesh, "1"))
    np.testing.assert_allclose(found, [found[0]] * 4, atol=1e-12)


def test_a_dart_is_split_inside(tmp_path):
    dart = np.array([[0, 0], [1, 9], [0, 3], [-1, 9.0]])
    with pytest.warns(UserWarning, match="quadrilateral"):
        mesh = fem.read_mesh(saved(tmp_path / "m.vtu", dart, [("quad", np.array([[0, 1, 2, 3]]))]))
    assert mesh.areas.sum() == pytest.approx(3)


MIDDLES = (POINTS[TRIANGLES] + POINTS[np.roll(TRIANGLES, -1, axis=1)]).reshape(-1, 2) / 2
SIX = np.c_[TRIANGLES, len(POINTS) + np.arange(TRIANGLES.size).reshape(-1, 3)]


@pytest.mark.parametrize(
    ("points", "block", "note"),
    [
        (np.c_[POINTS, 0.3 * POINTS[:, 0] ** 2], ("triangle", TRIANGLES), "projected"),
        (np.insert(POINTS, 1, 7.0, axis=1), ("triangle", TRIANGLES), "vertical section"),
        (np.vstack([POINTS, MIDDLES]), ("triangle6", SIX), "higher order"),
    ],
)
def test_conversions_keep_the_solution_and_say_so(points, block, note, tmp_path):
    with pytest.warns(UserWarning, match=note):
        mesh = fem.read_mesh(saved(tmp_path / "m.vtu", points, [("line", SIDES["left"]), block]))
    np.testing.assert_allclose(solution(mesh, "1"), EXPECTED, atol=1e-12)


def test_boundaries_of_scikit_fem_and_of_freefem(tmp_path):
    theirs = skfem.MeshTri(POINTS.T.copy(), TRIANGLES.T.copy())
    theirs.with_boundaries({"left": lambda x: x[0] == 0}).save(tmp_path / "m.vtu")
    np.testing.assert_allclose(solution(fem.read_mesh(tmp_path / "m.vtu"), "left"), EXPECTED)
    rows = [[25, len(TRIANGLES), 4], *np.c_[POINTS, np.zeros(25)].tolist()]
    rows += [*np.c_[TRIANGLES + 1, [0] * len(TRIANGLES)], *np.c_[SIDES["left"] + 1, [0] * 4]]
    text = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    np.testing.assert_allclose(
        solution(fem.read_mesh(written(tmp_path / "f.msh", text)), "0"), EXPECTED
    )


@pytest.mark.parametrize(
    ("name", "options"), [*FORMS[:3], ("m.tec", {}), ("4.1", False), ("4.1", True)]
)
def test_truncated_files(name, options, tmp_path):
    if name == "4.1":
        path = gmsh_4_1(tmp_path / "m.msh", POINTS, TRIANGLES, [], is_binary=options)
    else:
        path = saved(tmp_path / name, POINTS, [("triangle", TRIANGLES)], **options)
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
    ("block", "message"),
    [(("polygon", [[0, 5, 6, 1, 2]]), "polygon"), (("triangle", [[0, 1, 2]]), "degenerate")],
)
def test_unsupported_cells(block, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        fem.read_mesh(saved(tmp_path / "m.vtu", POINTS, [block]))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (fem.rectangle(3, (1, 0), (2, 1)), r"touch without sharing their nodes, as at \[1\."),
        (fem.rectangle(2, (0.7, 0.3), (2, 1.2)), "overlap"),
        (fem.rectangle(2, (0.3, 0.4), (0.6, 0.7)), "overlap"),
        (fem.rectangle(2), "overlap"),
    ],
)
def test_pieces_that_cannot_be_joined(second, message):
    first = fem.rectangle(2)
    with pytest.raises(ValueError, match=message):
        fem.Mesh(
            np.vstack([first.points, second.points]), np.vstack([first.cells, second.cells + 9])
        )


def test_a_slit_stays_open():
    grid = fem.rectangle(2)
    is_moved = (grid.cells == 3) & (grid.centroids[:, :1] > 0.5)
    with pytest.warns(UserWarning, match="slit"):
        mesh = fem.Mesh(np.vstack([grid.points, [0.5, 0]]), np.where(is_moved, 9, grid.cells))
    assert len(mesh.points) == 10


STUDY = """
[noise]
std = 0.01
[sensors]
fixed = [[0.6, 0.5]]
[model]
kind = "elliptic"
mesh = "m.msh"
source = 1.0
field = { length = 2.0, terms = 4 }
"""


@pytest.mark.slow
def test_a_problem_file_names_the_outline_and_regions(tmp_path):
    curves = [
        (SIDES["left"], [1]),
        (np.vstack([SIDES[side] for side in ("top", "right", "bottom")]), [2]),
    ]
    gmsh_4_1(tmp_path / "m.msh", POINTS, TRIANGLES, curves, is_binary=False)
    fixed, leaky = 'kind = "dirichlet", value = 1.0', 'kind = "robin", transfer = 2.0, value = 0.0'
    tagged = STUDY + f'boundaries."río" = {{ {fixed} }}\nboundaries.both = {{ {leaky} }}'
    expected = answer("eig", written(tmp_path / "p.toml", tagged))["eig"]
    gmsh_4_1(tmp_path / "m.msh", POINTS, TRIANGLES, [], is_binary=False)
    assert "Mesh.SaveAll" in refusal("eig", tmp_path / "p.toml")
    for region in ("[[0, 0], [0, 1]]", "[[-1, -1], [0.1, -1], [0.1, 2], [-1, 2]]"):
        text = (
            STUDY
            + f"boundaries.outline = {{ {leaky} }}\n"
            + f"boundaries.west = {{ {fixed}, region = {region} }}"
        )
        assert answer("eig", written(tmp_path / "p.toml", text))["eig"] == pytest.approx(expected)
    assert (
        "no whole edge"
        in jaxbed("eig", written(tmp_path / "p.toml", text.replace("0.1", "-0.5"))).err
    )


@pytest.mark.parametrize("name", ["a.msh", "a.json"])
def test_the_names_of_scikit_fems_own_files(name, tmp_path):
    import skfem.io.json

    theirs = skfem.MeshTri().refined(2).with_boundaries({"left": lambda x: x[0] == 0})
    (skfem.io.json.to_file if "json" in name else skfem.Mesh.save)(theirs, str(tmp_path / name))
    mesh = fem.read_mesh(tmp_path / name)
    left = mesh.points[mesh.boundaries["left"]]
    assert (len(left), np.abs(left[..., 0]).max(), len(mesh.cells)) == (4, 0, 32)


def test_an_array_of_no_numbers_in_a_vtu(tmp_path):
    meshio.write_points_cells(
        path := tmp_path / "a.vtu", np.eye(3)[:, [0, 1, 2]] * [1, 1, 0], [("triangle", [[0, 1, 2]])]
    )
    empty = '<DataArray type="Int8" Name="V" NumberOfTuples="0" format="binary">'
    empty += "AAAAAACAAAAAAAAA</DataArray>"
    path.write_text(path.read_text().replace("<Piece", f"<FieldData>{empty}</FieldData><Piece"))
    assert fem.read_mesh(path).areas.sum() == 0.5
