"""The factorisation by dense fronts, against LAPACK, and batches of solves in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from in_time import circle
from oracles import scattered_square

from jaxbed import fem
from jaxbed._sparse import fronts
from jaxbed.fem import multifrontal


def two_islands():
    points, cells, _ = scattered_square(9)
    return fem.Mesh(np.vstack([points, 0.1 * points + 3]), np.vstack([cells, cells + len(points)]))


MESHES = {
    "one cell": lambda: fem.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]),
    "a strip": lambda: fem.rectangle((100, 2), high=(100, 2)),
    "two islands": two_islands,
    "graded, with a hole": lambda: fem.triangulate(
        circle(100), 40, holes=[circle(10, 5) + 50], wells=[[0, 0]], well_size=2
    ),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_matrix_and_its_transpose_are_solved(name, monkeypatch):
    monkeypatch.setattr(fronts, "_LEVEL_COST", 2000)  # so that small meshes have several levels
    mesh, rng = MESHES[name](), np.random.default_rng(0)
    transport = fem.Transient(mesh, {}, [1.0])._transport
    cells, nodes = len(mesh.cells), len(mesh.points)
    coefficient, storage, decay = np.exp(2 * rng.normal(size=(3, cells)))
    velocity = np.tile([0.3, 0.1], (cells, 1))
    leaning = transport.stabilisation(coefficient, None, velocity, True)
    mass, operator = transport.matrices(coefficient, None, storage, decay, velocity, leaning)
    values = np.array(mass + operator)
    values /= values[0].max()
    dense, rhs = np.zeros((nodes, nodes)), rng.normal(size=nodes)
    np.add.at(dense, (np.arange(nodes)[None], np.asarray(transport.columns)), values)

    @jax.jit
    def solve(levels, values):
        factor = multifrontal.factorise(levels, values)
        both = factor, multifrontal.transposed(factor)
        return [multifrontal.substitute(levels, own, jnp.asarray(rhs)) for own in both]

    for found, matrix in zip(solve(transport.levels, values), (dense, dense.T), strict=True):
        expected = np.linalg.solve(matrix, rhs)
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_a_closed_plate_evens_out_over_a_very_long_time():
    mesh = fem.Mesh(*scattered_square(21))
    first = mesh.points[:, 0] ** 2
    mean = first[mesh.cells].mean(axis=1) @ mesh.areas
    for offset in (0.0, mean):
        values = fem.Transient(mesh, {}, [1e5]).solve(1.0, initial=first - offset).values
        np.testing.assert_allclose(values, mean - offset, atol=1e-6)


@pytest.mark.slow
def test_batches_and_derivatives_nest_in_any_order():
    """The mean obeys u' = s - λ u, whatever the mesh."""
    equation, rates = fem.Transient(fem.rectangle(2), {}, [1.0]), jnp.array([0.5, 1.0, 2.0])

    def solved(rate):
        return equation.solve(1.0, lambda time: rate**2, decay=rate).values[0, 0]

    def exact(rate):
        return rate * (1 - jnp.exp(-rate))

    for transformed in (
        lambda f: jax.vmap(jax.vmap(f))(rates[None] * rates[:, None]),
        lambda f: jax.grad(lambda rates: jax.vmap(f)(rates).sum())(rates),
        lambda f: jax.vmap(jax.jacfwd(jax.grad(f)))(rates),
    ):
        found = jax.jit(transformed, static_argnums=0)(solved)
        np.testing.assert_allclose(found, transformed(exact), atol=3e-4)
