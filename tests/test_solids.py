"""Finite elements on tetrahedra, against scikit-fem, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from layered import exact_drawdowns, modelled_drawdowns, scattered_cube
from oracles import skfem_solve

import jaxbed as jb
from jaxbed import fem
from jaxbed._sparse.rows import Sliced
from jaxbed.fem.diffusion import general_solver
from jaxbed.fem.functionals import BoundaryFlux
from jaxbed.fem.halving import halved
from jaxbed.fem.multifrontal import _inverted
from jaxbed.fem.regions import at_place, in_region, shares_of

CUBE, SLOPES = scattered_cube(4), np.array([1.0, -2.0, 3.0])
NOISE = jb.GaussianNoise(std=0.01)


def rough(mesh):
    return np.exp(np.random.default_rng(0).normal(size=len(mesh.cells)))


def wavy(points):
    return np.sin(3 * points[:, 0]) + points[:, 1] * points[:, 2]


def ground(side=4, **options):
    bottoms = {"sand": -20, "clay": lambda at: -21 - at[:, 0] / 1000, "gravel": -60}
    return fem.extrude(fem.rectangle(side, high=(2000, 1500)), 0, bottoms, **options)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "jacobi"])
def test_every_solver_agrees_with_scikit_fem(solver):
    conditions = {"left": fem.Dirichlet(wavy), "top": fem.Neumann(wavy), "back": fem.Robin(2, wavy)}
    equation = fem.Diffusion(CUBE, conditions, preconditioner=solver)
    load = fem.Probe(CUBE).load([well := [0.3, 0.6, 0.45]], [2.0])
    found = equation.solve(rough(CUBE), wavy(CUBE.points), load=load).values
    given = {"left": wavy}, {"top": wavy}, {"back": (2, wavy)}, [(well, 2.0)]
    exact = skfem_solve(CUBE, rough(CUBE), wavy(CUBE.points), *given)
    np.testing.assert_allclose(found, exact, atol=1e-8, rtol=0)


@pytest.mark.parametrize(("name", "held"), [("box.msh", "top"), ("beams.msh", "fixed")])
def test_published_solids_agree_with_scikit_fem(name, held, published):
    mesh = fem.read_mesh(published / name)
    assert len(mesh.zones["all"]) == len(mesh.cells)
    found = fem.Diffusion(mesh, {held: fem.Dirichlet(wavy)}).solve(rough(mesh), 1.0).values
    exact = skfem_solve(mesh, rough(mesh), 1.0, {held: wavy})
    np.testing.assert_allclose(found, exact, atol=1e-8, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("is_in_time", [False, True])
def test_manufactured_solutions_have_order_two(is_in_time):
    tensor, errors, mesh = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.3]]), [], fem.box(4)
    velocity, waves = np.array([0.5, -0.3, 0.8]), np.array([2.0, 1.0, 3.0])

    def shape(points):
        return np.sin(points @ waves)

    for refine in (1, 2, 4):
        u, held = shape(mesh.points), fem.Dirichlet(shape)
        source = waves @ tensor @ waves * u
        if is_in_time:  # from u, where the equation must keep it
            source = source + 2 * u + velocity @ waves * np.cos(mesh.points @ waves)
            equation = fem.Transient(mesh, held, [1.0], max_step=0.25, refine=refine)
            given = {"velocity": velocity, "decay": 2.0, "initial": u, "anisotropy": tensor}
            found = equation.solve(1.0, source, **given).values[0]
        else:
            found = fem.Diffusion(mesh, held).solve(1.0, source, anisotropy=tensor).values
        errors.append(np.sqrt(mesh._lumped(1) @ (found - u) ** 2))
        mesh = fem.box(8 * refine)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "multigrid", "in time"])
def test_gradients_agree_with_differences(solver):
    mesh, held = ground(3), {"left_sand": fem.Dirichlet(1.0), "top": fem.Robin(1e-3, 2.0)}
    probe = fem.Probe(mesh, screen=9.0, depths=[10, 40], radius=20.0)
    if solver == "in time":
        equation, more = fem.Transient(mesh, held, [1.0], max_step=0.25), {"storage": 1e-4}
    else:
        equation, more = fem.Diffusion(mesh, held, preconditioner=solver, rtol=1e-13), {}

    def reading(x):
        tensor = jnp.diag(jnp.array([1, 1, x[1]]))
        load = fem.Probe(mesh).load([[900, 700, -40 + x[2]]], [-500.0])
        values = equation.solve(rough(mesh) ** x[0], load=load, anisotropy=tensor, **more).values
        return jnp.sum(
            probe(values, jnp.array([[1100.0, 800, -3]]) + x[None, 3:] * np.array([[99, 99, 1]]))
        )

    x, compiled = np.array([0.5, 0.1, 1, 0.3, 0.2, 0.4]), jax.jit(reading)
    differences = [(compiled(x + own) - compiled(x - own)) / 2e-6 for own in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(jax.jit(jax.grad(reading))(x), differences, rtol=1e-4)


@pytest.mark.slow
def test_a_pumping_test_in_two_aquifers_matches_its_closed_form():
    found, exact = modelled_drawdowns(), exact_drawdowns()
    is_read = exact > 0.01
    assert is_read.sum() > 20
    np.testing.assert_allclose(found[is_read], exact[is_read], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1.0, 1e-5])
def test_thin_layers_do_not_stall_multigrid(contrast):
    mesh, held = ground(24, cells=[2, 2, 3]), {"left_sand": fem.Dirichlet()}
    coefficient = np.ones(len(mesh.cells))
    coefficient[mesh.zones["clay"]] = contrast
    equation = fem.Diffusion(mesh, held, typical=coefficient)
    found = equation.solve(coefficient * rough(mesh) ** 0.3, 1e-5)
    assert 1 < found.iterations < 60
    exact = fem.Diffusion(mesh, held, preconditioner="direct").solve(
        coefficient * rough(mesh) ** 0.3, 1e-5
    )
    np.testing.assert_allclose(found.values, exact.values, rtol=1e-6)


def test_auto_factors_only_small_thin_solids():
    meshes = fem.box((24, 24, 3)), fem.box(13), fem.box((40, 40, 3))
    assert list(map(general_solver, meshes)) == ["direct", "multigrid", "multigrid"]


def test_a_large_front_is_inverted_by_blocks():
    root = np.random.default_rng(0).normal(size=(2, 107, 150))
    matrices = root @ root.mT / 300 + 0.01 * np.triu(np.ones(107))
    np.testing.assert_allclose(jax.jit(_inverted)(matrices), np.linalg.inv(matrices), atol=1e-9)


def test_fluxes_balance_the_source_under_an_anisotropy_by_cell():
    conditions = {"left": fem.Dirichlet(wavy), "right": fem.Dirichlet(), "top": fem.Robin(2, 1)}
    tensor = np.eye(3) * np.where([0, 0, 1], rough(CUBE)[:, None], 1)[:, None]
    equation = fem.Diffusion(CUBE, conditions, preconditioner="jacobi")
    u = equation.solve(2.0, 3.0, anisotropy=tensor).values
    fluxes = (BoundaryFlux(CUBE, conditions, name, equation.load(3.0)) for name in conditions)
    assert sum(own(jnp.array(2.0), u, tensor) for own in fluxes) == pytest.approx(-3)


def test_probes_are_exact_for_a_linear_field_on_the_surface_too(single):
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (200, 3)).clip(0, 1)
    np.testing.assert_allclose(
        fem.Probe(CUBE)(CUBE.points @ SLOPES, points), points @ SLOPES, atol=1e-5
    )


def test_a_screen_draws_on_each_layer_by_its_conductivity():
    mesh = fem.extrude(fem.rectangle(2), 0, {"slow": -1, "fast": -2})
    weights, z = (
        1 + 2.0 * np.isin(np.arange(len(mesh.cells)), mesh.zones["fast"]),
        mesh.points[:, 2],
    )
    for place in (
        [0.5, 0.5],
        [0.3, 0.1, -7, 5],
    ):  # along an edge of the cells, and beyond both ends
        assert at_place(mesh, place, "", weights).by_node(mesh) @ z == pytest.approx(-1.25)
    probe = fem.Probe(mesh, screen=1.7, depths=[0, 1.05], conductivity=weights)
    np.testing.assert_allclose(probe(z, [[0.3, 0.2, 0]]), [-0.4, -(0.8 * 0.6 + 2.7 * 1.45) / 3.5])


@pytest.mark.parametrize("seed", range(3))
def test_regions_cut_cells_exactly(seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.uniform(-0.1, 1.1, (2, 3)), axis=0)
    inner = np.clip([low, high], 0, 1)
    assert shares_of(CUBE, [low, high], "") @ CUBE.volumes == pytest.approx(
        np.ptp(inner, axis=0).prod()
    )
    mean = in_region(CUBE, [low, high], "").by_node(CUBE) @ CUBE.points
    np.testing.assert_allclose(mean, inner.mean(axis=0))
    ring = shapely.Point(rng.uniform(0.4, 0.6, 2)).buffer(0.35, 3) - shapely.box(
        0.4, 0.4, 0.6, 0.55
    )
    assert shares_of(CUBE, ring, "") @ CUBE.volumes == pytest.approx(ring.area)


def test_layers_are_conforming_and_halve_with_their_names():
    for mesh in (coarse := ground(cells=[1, 2, 1]), halved(coarse)):
        again = fem.Mesh(mesh.points, mesh.cells, mesh.boundaries)
        names = "sides", "top", "bottom"
        assert len(again._outline) == sum(len(mesh.boundaries[name]) for name in names)
        volumes = [mesh.volumes[own].sum() / 3e6 for own in mesh.zones.values()]
        np.testing.assert_allclose(volumes, [20, 2, 38])
        wall = mesh.points[mesh.boundaries["right_clay"]]
        assert (*wall.min(axis=(0, 1)), *wall.max(axis=(0, 1))) == (2000, 0, -23, 2000, 1500, -20)


def test_a_field_has_its_own_vertical_length():
    mesh = fem.box((3, 3, 4), high=(900, 900, 20))
    field = jb.models.RandomField(mesh, length=600, vertical_length=8, smoothness=0.5, terms=200)
    gaps = (mesh.centroids[:, None] - mesh.centroids) / [600, 600, 8]
    modes = np.asarray(field._modes)
    np.testing.assert_allclose(modes.T @ modes, np.exp(-np.linalg.norm(gaps, axis=2)), atol=0.04)


def test_layers_in_series_have_their_vertical_conductivities():
    mesh = fem.extrude(fem.rectangle(2), 0, {"a": -1, "b": -3})
    conditions = {"top": fem.Neumann(1.0), "bottom": fem.Dirichlet()}
    zones = {"b": {"field": 5.0, "vertical": jb.LogNormal(0, std=1)}}
    given = {"zones": zones, "anisotropy": {"vertical": 0.25}, "preconditioner": "jacobi"}
    model = jb.models.elliptic(2.0, conditions, NOISE, mesh=mesh, **given).forward
    assert jax.jit(model)(np.array([0.1]), np.array([[0.3, 0.4, 0]]))[0] == pytest.approx(
        1 / 0.5 + 2 / 0.5
    )


@pytest.mark.slow
def test_a_plume_in_space_is_carried_and_spread_as_a_gaussian():
    mesh, place = fem.box((20, 10, 10), high=(100, 50, 50)), [25.0, 25, 25]
    spill = {"place": place, "mass": jb.LogNormal(0, std=1), "radius": 5.0, "duration": 2.0}
    given = {"velocity": [1.0, 0, 0], "dispersivity": 1.5, "transverse_dispersivity": 0.4}
    plume = jb.models.plume(mesh, {}, [31.0], NOISE, release=spill, capacity=0.3, **given)
    masses = 0.3 * mesh._lumped(1) * np.asarray(plume.forward.solve(jnp.array([7.0])))[0]
    assert masses.sum() == pytest.approx(7, rel=0.01)
    centre = masses @ mesh.points / masses.sum()
    np.testing.assert_allclose(centre, [55, 25, 25], atol=0.3)
    variances = masses @ (mesh.points - centre) ** 2 / masses.sum()
    # Each node's mass is spread over its cells, which adds a third of their side squared.
    np.testing.assert_allclose(variances + 25 / 3, 25 + 60 * np.array([1.5, 0.4, 0.4]), rtol=0.01)


@pytest.mark.slow
def test_one_layer_gives_the_gain_of_the_plane(key):
    plan, found = fem.rectangle(8, high=(1000, 800)), []
    sensors = np.array([[330.0, 420, -5], [700, 250, -12], [850, 600, -18]])
    for mesh, thickness in ((plan, 1), (fem.extrude(plan, 0, {"sand": -20}), 20)):
        field = jb.models.RandomField(mesh, length=500, std=0.5, median=400 / thickness, terms=6)
        pumped = {"wells": [[500, 400]], "rates": [-800], "source": 3e-4 / thickness}
        problem = jb.models.elliptic(field, {"left": fem.Dirichlet(9.0)}, NOISE, **pumped)
        found.append(jb.eig(problem, sensors[:, : mesh.dim], key=key))
    assert max(own.lower for own in found) < min(own.upper for own in found)


def moved(node, to):
    mesh = fem.box(2)
    mesh.points[node] = to
    return mesh.points, mesh.cells


def two_boxes(shift, cells=2):
    first, second = fem.box(2), fem.box(cells)
    points = np.vstack([first.points, second.points + np.array(shift)])
    return points, np.vstack([first.cells, second.cells + len(first.points)])


def test_boxes_that_touch_are_joined_and_corners_may_come_in_any_order():
    points, cells = two_boxes([1, 0, 0])
    with pytest.warns(UserWarning, match="joined"):
        mesh = fem.Mesh(points, np.random.default_rng(0).permuted(cells, axis=1))
    assert (len(mesh.points), len(mesh._outline), mesh.volumes.sum()) == (45, 80, pytest.approx(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fem.Mesh(*moved(13, [0.5, 0.45, 1.2])), "inverted"),
        (lambda: fem.Mesh(*moved(13, [0.5, 0.45, 1])), "flat and of no volume"),
        (lambda: fem.Mesh(*two_boxes([1, 0.1, 0.1], 3)), "touch without sharing their faces"),
        (lambda: fem.Mesh(*two_boxes([0.7, 0.1, 0.1])), "overlap"),
        (lambda: fem.Mesh(CUBE.points, CUBE.cells[:, :3]), "give tetrahedra"),
        (lambda: fem.Mesh(CUBE.points, CUBE.cells, {"a": [[0, 60, 124]]}), "faces of the tetra"),
        (lambda: fem.Mesh(CUBE.points, CUBE.cells, zones={"a": [10**6]}), "zone 'a' must list"),
        (lambda: fem.box(1000), "the limit is 500,000"),
        (lambda: ground(cells=10**6), "the limit is 500,000"),
        (lambda: fem.extrude(CUBE, 0, {"a": -1}), "takes a mesh in the plane"),
        (
            lambda: fem.extrude(fem.rectangle(2), 0, {"a": -1, "b": lambda at: at[:, 0] - 1.5}),
            r"cross.*at \[1",
        ),
        (lambda: fem.Probe(CUBE)(CUBE.points[:, 0], [[0.5, 0.5, 1.01]]), "lies outside"),
        (lambda: fem.Probe(CUBE, depths=[0, 2])(CUBE.points[:, 0], [[0.5, 0.5, 1]]), "2 below"),
        (lambda: fem.Probe(CUBE)(CUBE.points[:, 0], [[0.5, 0.5]]), r"rows of \(x, y, z\)"),
        (lambda: fem.Probe(fem.rectangle(2), screen=1), "for a solid"),
        (lambda: at_place(CUBE, [0.5, 0.5, 3, 2], "The well"), "The well, at .* lies outside"),
        (lambda: shares_of(CUBE, "clay", ""), "no zone 'clay'"),
        (lambda: shares_of(fem.rectangle(2), [[0, 0, 0], [1, 1, 1]], "It"), "It has heights"),
        (lambda: jb.models.RandomField(fem.rectangle(2), length=1, vertical_length=1), "a solid"),
        (lambda: fem.Diffusion(CUBE).solve(1.0, anisotropy=np.diag([1, 1, -1])), "definite"),
    ],
)
def test_bad_solids_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_solid_too_thick_to_factor_is_refused(monkeypatch):
    monkeypatch.setattr("jaxbed.fem.limits.MOST_ON_A_CUT", 20)
    with pytest.raises(ValueError, match=r"meets 25 nodes.*coarsen"):
        fem.Transient(fem.box(4), {}, [1.0])


@pytest.mark.parametrize("seed", range(4))
def test_rows_in_slices_give_the_product_with_little_padding(seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation(np.arange(9000).repeat(rng.geometric(0.08, 9000) - 1))
    columns, values, vector = rng.integers(50, size=len(rows)), *rng.normal(size=(2, len(rows)))
    pattern = Sliced.of(rows, columns, 1 + np.arange(len(rows)), 9000)
    expected = np.bincount(rows, values * vector[columns], 9000)
    found = pattern.filled(values).times(jnp.asarray(vector[:50]))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert sum(part.columns.size for part in pattern.parts) < 2 * len(rows)


@pytest.mark.slow
@pytest.mark.parametrize("is_turned", [False, True])
def test_multigrid_leaves_out_only_the_edges_that_conduct_nothing(is_turned, monkeypatch):
    monkeypatch.setattr("jaxbed._sparse.rows._LEAST_SPARED", 50)
    mesh = fem.box((7, 5, 4), high=(0.7, 0.3, 0.9))
    ends = {"left": fem.Dirichlet(1.0), "top": fem.Robin(30.0, lambda at: at[:, 0])}
    tensor = [[2, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 1]] if is_turned else None
    coefficient = np.exp(np.random.default_rng(0).normal(size=len(mesh.cells)))
    ours, direct = (
        fem.Diffusion(mesh, ends, preconditioner=own).solve(coefficient, 1.0, anisotropy=tensor)
        for own in ("multigrid", "direct")
    )
    np.testing.assert_allclose(ours.values, direct.values, rtol=1e-7)
