import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import basis_of, central_difference, darcy_coefficient, scattered_square, skfem_solve

import jaxbed as jb
from jaxbed import fem

SCATTERED = fem.Mesh(*scattered_square(17))
REGULAR = fem.rectangle((12, 9), (0, 0), (1, 1))


def rough(mesh, std=1.0):
    return np.exp(std * np.random.default_rng(0).normal(size=len(mesh.cells)))


@pytest.mark.parametrize(
    ("x", "outputs"),
    [
        (0.5, [0.16570472, 0.21546705, 0.35777194]),
        (1.0, [0.16399452, 0.21298357, 0.35197889]),
        (0.0, [0.16746206, 0.21802618, 0.36383960]),
    ],
)
def test_darcy_outputs(x, outputs):
    np.testing.assert_allclose(
        jax.jit(jb.models.darcy().forward)(np.full(100, x), None), outputs, atol=2e-6
    )


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi"])
def test_darcy_agrees_with_scikit_fem(preconditioner):
    forward, x = (
        jb.models.darcy(preconditioner=preconditioner).forward,
        np.random.default_rng(0).random(100),
    )
    mesh = forward.domain
    assert (len(mesh.cells), len(mesh.points)) == (8192, 4225)
    expected = skfem_solve(mesh, darcy_coefficient(mesh.centroids, x), 10 * mesh.points[:, 0])
    np.testing.assert_allclose(forward.solve(jnp.asarray(x)), expected, atol=1e-9, rtol=0)


def test_manufactured_solution_converges_at_second_order():
    errors = []
    for cells in (8, 16, 32):
        mesh = fem.rectangle(cells)
        x, y = mesh.points.T
        exact = np.sin(np.pi * x) * np.sin(np.pi * y)
        source = 2 * np.pi**2 * (1 + x) * exact - np.pi * np.cos(np.pi * x) * np.sin(np.pi * y)
        solution = fem.Diffusion(mesh).solve(1 + mesh.centroids[:, 0], source)
        assert solution.residual <= 1e-10
        assert 0 < solution.iterations < 15
        errors.append(np.abs(solution.values - exact).max())
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


@pytest.mark.parametrize(
    ("mesh", "preconditioner"),
    [
        (REGULAR, "auto"),
        (REGULAR, "jacobi"),
        pytest.param(SCATTERED, "multigrid", marks=pytest.mark.slow),
        (SCATTERED, "direct"),
    ],
)
def test_derivatives_agree_with_differences(mesh, preconditioner):
    equation, probe = (
        fem.Diffusion(mesh, preconditioner=preconditioner, rtol=1e-13),
        fem.Probe(mesh),
    )

    @jax.jit
    def reading(coefficient, source, sensors, well):
        load = probe.load(well, jnp.array([-0.7]))
        return jnp.sum(probe(equation.solve(coefficient, source, load=load).values, sensors) ** 2)

    rng = np.random.default_rng(1)
    at = [
        rough(mesh),
        rng.random(len(mesh.points)),
        rng.uniform(0.2, 0.8, (3, 2)),
        np.array([[0.43, 0.61]]),
    ]
    moves = [rng.normal(size=part.shape) for part in at]
    slopes = jax.jit(jax.grad(reading, range(4)))(*at)
    expected = [
        central_difference(lambda v, k=k: reading(*at[:k], v, *at[k + 1 :]), at[k], moves[k])
        for k in range(4)
    ]
    np.testing.assert_allclose(
        [np.sum(s * m) for s, m in zip(slopes, moves, strict=True)], expected, rtol=1e-5
    )
    assert jax.jvp(reading, at, moves)[1] == pytest.approx(np.sum(expected), rel=1e-5)


def test_a_failed_solve_is_an_error_or_nan():
    equation = fem.Diffusion(REGULAR, preconditioner="jacobi", max_iterations=3)
    with pytest.raises(ValueError, match="did not converge"):
        equation.solve(1.0, 1.0)
    solution = jax.jit(equation.solve)(1.0, 1.0)
    assert np.isnan(solution.values).all()
    assert (solution.iterations, solution.converged) == (3, False)
    assert solution.residual > 1e-3


def test_a_failed_adjoint_solve_is_nan():
    equation = fem.Diffusion(REGULAR, preconditioner="jacobi", max_iterations=3)
    # No source makes the forward solve trivial, and leaves the adjoint one hard.
    value, slope = jax.value_and_grad(lambda f: equation.solve(1.0, f).values.sum())(0.0)
    assert value == 0
    assert np.isnan(slope)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_coefficient_must_be_positive(bad):
    coefficient, equation = rough(REGULAR), fem.Diffusion(REGULAR)
    coefficient[7] = bad
    with pytest.raises(ValueError, match="coefficient must be positive"):
        equation.solve(coefficient, 1.0)
    assert np.isnan(jax.jit(equation.solve)(coefficient, 1.0).values).all()


@pytest.mark.parametrize("mesh", [REGULAR, SCATTERED])
def test_tiny_cotangents_and_coefficients_in_float32(mesh, single):
    equation = fem.Diffusion(mesh)
    slope = jax.grad(lambda f, a, c: c * equation.solve(a, f).values.sum())
    assert slope(1.0, 1e-12, 1e-25) == pytest.approx(
        1e-13 * float(slope(1.0, 1.0, 1.0)), rel=1e-4, abs=0
    )


def test_multigrid_stays_fast_on_fine_meshes_and_strong_contrasts():
    mesh = fem.Mesh(*scattered_square(65))
    coefficient = np.where(np.linalg.norm(mesh.centroids - 0.5, axis=1) < 0.25, 1e5, 1.0)
    solution = fem.Diffusion(mesh, preconditioner="multigrid").solve(coefficient, 1.0)
    np.testing.assert_allclose(solution.values, skfem_solve(mesh, coefficient, 1.0), atol=1e-8)
    assert solution.iterations < 70


@pytest.mark.parametrize("mesh", [REGULAR, SCATTERED])
def test_probes_inside_and_on_vertices_edges_and_the_boundary(mesh):
    rng, probe = np.random.default_rng(0), fem.Probe(mesh)
    values, inside = rng.normal(size=len(mesh.points)), rng.random((200, 2))
    edges = mesh.cells[:, :2]
    np.testing.assert_allclose(
        probe(values, inside), basis_of(mesh).probes(inside.T) @ values, atol=1e-12
    )
    np.testing.assert_allclose(probe(values, mesh.points), values, atol=1e-12)
    np.testing.assert_allclose(
        probe(values, mesh.points[edges].mean(1)), values[edges].mean(1), atol=1e-12
    )
    slopes = jax.grad(lambda points: probe(mesh.points @ [2, 3], points).sum())(mesh.points)
    np.testing.assert_allclose(slopes, np.tile([2, 3], (len(slopes), 1)), atol=1e-9)


def test_probe_outside():
    probe, values = fem.Probe(REGULAR), np.ones(len(REGULAR.points))
    with pytest.raises(ValueError, match="outside the domain"):
        probe(values, [[1.001, 0.5]])
    assert np.isnan(jax.jit(lambda points: probe(values, points))(jnp.array([[1.001, 0.5]]))).all()


def test_probe_averages_over_a_disc():
    mesh = fem.rectangle(64)
    squares = np.sum((mesh.points - 0.5) ** 2, axis=1)
    assert fem.Probe(mesh, radius=0.3)(squares, [[0.5, 0.5]])[0] == pytest.approx(
        0.3**2 / 2, rel=5e-3
    )


@pytest.mark.slow
def test_multigrid_takes_a_node_with_hundreds_of_neighbours():
    """A disc of radius one, where a unit source gives 1/4 at the centre."""
    spokes, rings = np.arange(300), np.arange(20)[:, None]
    places = np.append(0, (rings + 1) / 20 * np.exp(2j * np.pi * spokes / 300))
    a, b = (1 + 300 * rings + own for own in (spokes, (spokes + 1) % 300))
    triangles = (0 * a[0], a[0], b[0]), (a[:-1], a[1:], b[1:]), (a[:-1], b[1:], b[:-1])
    cells = np.vstack([np.stack(own, axis=-1).reshape(-1, 3) for own in triangles])
    mesh = fem.Mesh(np.column_stack([places.real, places.imag]), cells)
    found = fem.Diffusion(mesh, preconditioner="multigrid").solve(1.0, 1.0)
    assert found.values[0] == pytest.approx(0.25, rel=0.01)
