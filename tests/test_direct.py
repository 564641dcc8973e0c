import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from oracles import scattered_square, skfem_solve
from problems import aquifer_study

import jaxbed as jb
from jaxbed import fem
from jaxbed.fem import elimination


def rough(mesh, *batch, seed=0):
    return np.exp(np.random.default_rng(seed).normal(size=(*batch, len(mesh.cells))))


@pytest.mark.parametrize(("tile", "side"), [(1, 3), (1, 19), (4, 19), (8, 23)])
def test_every_size_of_tile_agrees_with_scikit_fem(tile, side, monkeypatch):
    monkeypatch.setattr(elimination, "_TILES", ((10**6, tile),))
    mesh = fem.Mesh(*scattered_square(side, seed=tile))
    conditions = {"left": fem.Dirichlet(1.0), "right": fem.Robin(2.0, 3.0), "top": fem.Neumann(0.5)}
    solution = fem.Diffusion(mesh, conditions, preconditioner="direct").solve(rough(mesh), 1.0)

    def constant(value):
        return lambda points: np.full(len(points), value)

    expected = skfem_solve(
        mesh,
        rough(mesh),
        1.0,
        dirichlet={"left": constant(1.0)},
        neumann={"top": constant(0.5)},
        robin={"right": (2.0, constant(3.0))},
    )
    np.testing.assert_allclose(solution.values, expected, rtol=1e-11)
    assert solution.iterations == 1


def test_separate_pieces_in_any_numbering():
    points, cells, _ = scattered_square(7)
    points, cells = (
        np.vstack([points, points + np.array([3, 0.5])]),
        np.vstack([cells, cells + len(points)]),
    )
    order = np.random.default_rng(0).permutation(len(points))
    mesh = fem.Mesh(points[order], np.argsort(order)[cells])
    values = fem.Diffusion(mesh, preconditioner="direct").solve(rough(mesh), 1.0).values
    np.testing.assert_allclose(values, skfem_solve(mesh, rough(mesh), 1.0), atol=1e-13)


def test_batches_of_matrices_and_of_sources_in_either_order():
    mesh = fem.Mesh(*scattered_square(8))
    coefficients, sources = rough(mesh, 3), np.random.default_rng(1).normal(size=(2, 64))
    equation = fem.Diffusion(mesh, preconditioner="direct")

    def solve(coefficient, source):
        return equation.solve(coefficient, source).values

    expected = np.array([[skfem_solve(mesh, a, f) for f in sources] for a in coefficients])
    outer = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(coefficients, sources)
    inner = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(coefficients, sources)
    np.testing.assert_allclose(outer, expected, atol=1e-13)
    np.testing.assert_allclose(inner.swapaxes(0, 1), expected, atol=1e-13)


def test_a_jacobian_factors_once_and_agrees_with_differences():
    mesh = fem.Mesh(*scattered_square(8))
    field = jb.models.RandomField(mesh, length=0.4, terms=4)
    forward = jb.models.elliptic(field, fem.Dirichlet(), jb.GaussianNoise(std=1), source=1).forward
    x, sensors = np.random.default_rng(0).normal(size=(2, 4)), np.array([[0.3, 0.4], [0.7, 0.6]])

    def run(x):
        return forward(x, sensors)

    jacobians = jax.jit(jax.vmap(jax.jacrev(run)))
    # Two loops substitute for the value and two for all adjoints; three make one factorisation.
    assert jacobians.lower(x).as_text().count("stablehlo.while") == 7
    steps = 1e-6 * np.eye(4)
    values = jax.jit(jax.vmap(run))(x[1] + np.vstack([steps, -steps]))
    np.testing.assert_allclose(jacobians(x)[1], (values[:4] - values[4:]).T / 2e-6, atol=1e-9)


def test_float32_is_refined_and_a_bad_coefficient_spoils_only_its_own_run(single):
    mesh = fem.Mesh(*scattered_square(17))
    coefficients = rough(mesh, 2) ** 2
    coefficients[1, 5] = -1
    equation = fem.Diffusion(mesh, preconditioner="direct")
    good, bad = jax.jit(jax.vmap(lambda a: equation.solve(a, 1.0).values))(coefficients)
    assert good.dtype == jnp.float32
    np.testing.assert_allclose(good, skfem_solve(mesh, coefficients[0], 1.0), atol=1e-7)
    assert np.isnan(bad).all()


def test_a_mesh_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxbed.fem.limits.MAX_NODES", 20)
    with pytest.raises(ValueError, match=r'up to 20 nodes.*"multigrid"'):
        fem.Diffusion(fem.rectangle(4), preconditioner="direct")


def operations(program):
    for own in program.eqns:
        yield own.primitive.name
        for inner in jaxprs_in_params(own.params):
            yield from operations(inner)


def test_an_accelerator_factors_the_aquifer_in_a_few_steps(monkeypatch):
    monkeypatch.setenv("JAXBED_BLOCK_MB", "256")
    mesh = aquifer_study().mesh
    equation = fem.Diffusion(mesh, preconditioner="direct")
    solve = jax.jit(lambda a: equation.solve(a, 1.0).values)
    names = list(operations(solve.trace(rough(mesh)).jaxpr.jaxpr))
    assert not {"while", "scan"} & set(names)
    assert 0 < sum(names.count(own) for own in ("lu", "triangular_solve", "dot_general")) <= 100
    np.testing.assert_allclose(solve(rough(mesh)), skfem_solve(mesh, rough(mesh), 1.0), rtol=1e-9)
