"""Zones, anisotropy, leakage, and what is uncertain or changes in time, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from in_time import PUMPING, STORAGE, TRANSMISSIVITY, circle, hantush, papadopulos, theis
from oracles import scattered_square
from scipy.special import erfc
from skfem.helpers import dot, grad, mul

import jaxbed as jb
from jaxbed import fem

NOISE, MINUTES = jb.GaussianNoise(std=0.01), np.array([1, 10, 100, 1000]) / 1440
AROUND = np.vstack([circle(30, 5), circle(90, 5)])
WELL = {"wells": [[0, 0]], "schedules": [-PUMPING], "storage": STORAGE}
UNSURE, TRUE = jb.LogNormal(6, std=1), np.array([TRANSMISSIVITY])


@pytest.fixture(scope="module")
def plain():
    """With the default cells at its well."""
    return fem.triangulate(circle(7000), 700, wells=[[0, 0]])


def pumped(mesh, conditions, times, **options):
    options = {"transmissivity": UNSURE} | WELL | options
    return jb.models.pumping_test(mesh, conditions, times, NOISE, **options)


@pytest.mark.slow
def test_the_default_mesh_meets_theis(plain):
    found = pumped(plain, fem.Dirichlet(), MINUTES).forward(TRUE, AROUND)
    np.testing.assert_allclose(found, theis(np.hypot(*AROUND.T), MINUTES).ravel(), rtol=0.02)


@pytest.mark.slow
def test_the_leaky_well_of_hantush_and_jacob(plain):
    leaky = {"aquitard": fem.Leakage(jb.LogNormal(-5, std=1))}
    found = pumped(plain, leaky, MINUTES).forward(np.append(TRUE, 1 / 330), AROUND)
    np.testing.assert_allclose(found, hantush(np.hypot(*AROUND.T), MINUTES, 330).ravel(), rtol=0.02)


@pytest.mark.slow
def test_the_anisotropic_well_of_papadopulos(plain):
    anisotropy, times = {"ratio": jb.Uniform(1, 9), "angle": 30.0}, MINUTES[1:]
    problem = pumped(plain, fem.Dirichlet(), times, anisotropy=anisotropy)
    found = problem.forward(np.append(TRUE, 4), AROUND)
    np.testing.assert_allclose(found, papadopulos(AROUND, times, 4, 30).ravel(), rtol=0.02)


@pytest.mark.parametrize(
    "kind", [fem.Dirichlet, lambda rows: fem.Robin(jb.LogNormal(9, std=1), rows)]
)
def test_a_river_that_rises_and_falls_in_steps(kind):
    mesh, times = fem.rectangle((150, 2), high=(1500, 20)), np.array([0.5, 1.0, 1.3, 2.2, 3.0])
    stage, distances = np.array([[0.2, 1.0], [1.0, 0.4], [2.0, 0.7]]), np.array([0, 40, 150])
    options = {"transmissivity": UNSURE, "storage": 0.01, "wells": [], "schedules": []}
    problem = jb.models.pumping_test(mesh, {"left": kind(stage)}, times, NOISE, **options)
    found = problem.forward(np.array([400, 1e6])[: problem.prior.dim], np.c_[distances, [9] * 3])
    ages = times[:, None] - stage[:, 0]
    waves = erfc(distances[:, None, None] / np.sqrt(4 * 400 / 0.01 * ages.clip(1e-30))) * (ages > 0)
    np.testing.assert_allclose(found, (waves @ np.diff(stage[:, 1], prepend=0)).ravel(), rtol=0.02)


@pytest.mark.slow
def test_five_years_of_daily_rates_take_few_steps():
    mesh = fem.triangulate(circle(30_000, 12), 9000, wells=[[0, 0]], well_size=15)
    days, times = np.arange(1825.0), np.array([300.3, 900.0, 1825.0])
    rates = PUMPING * (np.random.default_rng(0).uniform(0, 2, 1825) + np.sin(days / 58) / 2)
    problem = pumped(mesh, fem.Dirichlet(), times, schedules=[np.c_[days, -rates]], storage=0.02)
    steps = np.diff(rates, prepend=0) / PUMPING
    true = [theis([100, 400], (own - days).clip(1e-9), storage=0.02) @ steps for own in times]
    found = problem.forward(TRUE, [[100, 0], [0, 400]])
    np.testing.assert_allclose(found, np.transpose(true).ravel(), rtol=0.02)
    assert problem.forward.solve.equation._steps.ages.size < 400


@pytest.mark.slow
def test_an_hours_spill_with_ten_times_the_dispersivity_along_the_flow():
    mesh, times = fem.rectangle((90, 60), high=(450, 300)), np.array([365.0, 1825.0])
    velocity, place, across = (
        np.array([0.08, 0.05]),
        np.array([110.0, 80.0]),
        np.array([-5, 8]) / 89**0.5,
    )
    spill = {"place": place, "mass": UNSURE, "radius": 12.0, "start": 20.0, "duration": 1 / 24}
    options = {"velocity": velocity, "dispersivity": 8.0, "transverse_dispersivity": 0.8}
    solve = jb.models.plume(mesh, {}, times, NOISE, release=spill, **options).forward.solve
    speed = np.hypot(*velocity)
    for found, age in zip(solve(np.ones(1)), times - 20, strict=True):
        offsets = (mesh.points - place - age * velocity) @ np.c_[velocity / speed, across]
        variances = 12**2 + 2 * np.array([8, 0.8]) * speed * age
        true = np.exp(-0.5 * offsets**2 @ (1 / variances)) / (2 * np.pi * variances.prod() ** 0.5)
        np.testing.assert_allclose(found, true, atol=0.02 * true.max())
    assert solve.equation._steps.ages.size < 200


@pytest.mark.parametrize("end", [20.3, 21.0])
def test_a_pulse_that_is_no_break_fails_and_one_that_is_does_not(end):
    def solved(**options):
        equation = fem.Transient(fem.rectangle(2), {}, [50.0, 100.0], **options)
        return equation.solve(1.0, lambda time: (time > 20) & (time < end)).values

    with pytest.raises(ValueError, match=r"too fast.*breaks"):
        solved()
    np.testing.assert_allclose(solved(breaks=[20, end]), end - 20, rtol=1e-6)


@pytest.mark.parametrize("preconditioner", ["direct", "multigrid"])
def test_a_tensor_against_scikit_fem(preconditioner):
    mesh, rng = fem.Mesh(*scattered_square(7)), np.random.default_rng(0)
    roots = rng.normal(size=(len(mesh.cells), 2, 2))
    tensors = roots @ roots.mT + 0.3 * np.eye(2)
    equation = fem.Diffusion(mesh, preconditioner=preconditioner)
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T, mesh.cells.T), skfem.ElementTriP1())
    at_points = np.moveaxis(tensors, 0, 2)[..., None].repeat(3, axis=3)
    matrix = skfem.BilinearForm(lambda u, v, _: 2 * dot(mul(at_points, grad(u)), grad(v)))
    load = skfem.LinearForm(lambda v, _: v).assemble(basis)
    theirs = skfem.solve(*skfem.condense(matrix.assemble(basis), load, D=basis.get_dofs()))
    np.testing.assert_allclose(
        equation.solve(2.0, 1.0, anisotropy=tensors).values, theirs, atol=1e-9
    )


def test_zones_in_series_with_recharge_on_one():
    """All that falls on the far half flows through the near one."""
    mesh, far = fem.rectangle((8, 2), high=(8, 1)), [[4, -1], [9, 2]]
    zones = {"clay": {"region": far, "field": UNSURE, "source": jb.Uniform(0, 1)}}
    river = {"left": fem.Dirichlet(jb.Normal(20, std=1))}
    problem = jb.models.elliptic(5.0, river, NOISE, zones=zones, mesh=mesh)
    assert [name for name, _ in problem.forward.solve.numbers] == [
        "field in clay",
        "value of left",
        "source in clay",
    ]
    found = problem.forward(np.array([0.5, 21.0, 0.1]), [[4, 0.5], [8, 0.5]])
    np.testing.assert_allclose(found - 21, [0.32, 0.32 + 0.1 * 16 / 2 / 0.5], rtol=0.003)


def test_a_field_spends_its_terms_on_its_region():
    mesh, corner = fem.rectangle(12), [[0, 0], [0.25, 0.25]]
    field = jb.models.RandomField(mesh, length=0.3, terms=4, region=corner)
    logs = np.log([field(row) for row in np.eye(4)])[:, mesh.centroids.max(axis=1) < 0.25]
    assert np.sum(logs**2, axis=0).mean() == pytest.approx(field.variance_kept)
    assert (
        field.variance_kept > 0.9 > jb.models.RandomField(mesh, length=0.3, terms=4).variance_kept
    )


def everything(values, in_time):
    """Each of the `values` is a number, or a prior in its place."""
    mesh, (a, b, c, d, e, f, g, h, i) = fem.rectangle(4), values
    conditions = {
        "left": fem.Dirichlet(d),
        "right": fem.Robin(f, e),
        "top": fem.Neumann(g),
        "bed": fem.Leakage(h, 2.0, [[0.1, 0.1], [0.6, 0.7]]),
    }
    zones = {"z": {"region": [[0.3, 0], [1, 0.4]], "transmissivity" if in_time else "field": a}}
    options = {"zones": zones, "anisotropy": {"ratio": b, "angle": c}, "source": i}
    if not in_time:
        return jb.models.elliptic(UNSURE, conditions, NOISE, mesh=mesh, **options)
    options |= {"transmissivity": UNSURE, "storage": 0.5, "wells": [], "schedules": []}
    return jb.models.pumping_test(mesh, conditions, [0.3, 1.0], NOISE, **options)


@pytest.mark.parametrize("in_time", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_uncertain_input_acts_as_a_known_one_and_has_a_gradient(in_time):
    x, at = np.random.default_rng(0).uniform(0.5, 3, 10), np.array([[0.2, 0.3], [0.9, 0.8]])
    uncertain = everything([jb.LogNormal(0.3, std=1)] * 9, in_time).forward
    known = everything(x[1:].tolist(), in_time).forward
    np.testing.assert_allclose(uncertain(x, at), known(x[:1], at), rtol=1e-9)
    total = jax.jit(lambda x: jnp.sum(uncertain(x, at) ** 2))
    differences = [float(total(x + step) - total(x - step)) / 2e-5 for step in 1e-5 * np.eye(10)]
    np.testing.assert_allclose(jax.grad(total)(x), differences, rtol=1e-5, atol=1e-8)
    assert float(jax.jvp(total, (x,), (np.ones(10),))[1]) == pytest.approx(
        sum(differences), rel=1e-5
    )


def test_ground_that_is_refused():
    mesh, held = fem.rectangle(3), fem.Dirichlet()
    for options, message in [
        ({"zones": {"z": {"region": [[5, 5], [6, 6]], "field": 1.0}}}, "'z' lies outside the mesh"),
        ({"zones": {"z": {"region": [[0, 0], [1, 1]], "storage": 1.0}}}, "field or source"),
        ({"anisotropy": {"ratio": -1.0}}, "must be positive"),
        ({"source": [[0, 1.0], [1, 2.0]]}, "this model is steady"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.models.elliptic(UNSURE, held, NOISE, mesh=mesh, **options)
    with pytest.raises(ValueError, match="positive definite"):
        fem.Diffusion(mesh, {"left": held}).solve(1.0, anisotropy=[[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="Priors and schedules are for"):
        fem.Diffusion(mesh, fem.Dirichlet(UNSURE))


def test_a_model_may_be_built_from_traced_wells():
    field = jb.models.RandomField(jb.fem.rectangle(4), length=0.5, terms=2)

    def head(wells, rates):
        given = {"wells": wells, "rates": rates}
        model = jb.models.elliptic(field, jb.fem.Dirichlet(), jb.GaussianNoise(std=1), **given)
        return model.forward(np.zeros(2), np.array([[0.5, 0.5]]))[0]

    wells, rates = np.array([[0.3, 0.4]]), np.array([2.0])
    assert jax.grad(head, 1)(wells, rates)[0] == pytest.approx(head(wells, rates) / 2)
    slope = (head(np.array([[0.31, 0.4]]), rates) - head(wells, rates)) / 0.01
    assert jax.grad(head)(wells, rates)[0, 0] == pytest.approx(slope)
