"""The solver in time, against closed forms, conservation and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from in_time import PUMPING, STORAGE, TRANSMISSIVITY, circle, front, puff, theis
from oracles import scattered_square

from jaxbed import fem


@pytest.mark.slow
def test_theis_from_a_minute_to_a_day():
    times = np.geomspace(1, 1440, 12) / 1440
    mesh = fem.triangulate(circle(12000), 3000, wells=[[0, 0]], well_size=2, growth=0.08)
    probe, points = fem.Probe(mesh), np.vstack([circle(30, 7), circle(90, 7)])
    solution = fem.Transient(mesh, fem.Dirichlet(), times).solve(
        TRANSMISSIVITY, storage=STORAGE, load=probe.load([[0, 0]], [PUMPING])
    )
    found = np.asarray(probe(solution.values, points)).T
    np.testing.assert_allclose(found, theis(np.hypot(*points.T), times), rtol=0.01)


def test_the_front_of_ogata_and_banks():
    mesh, times = fem.rectangle((100, 4), high=(1, 0.04)), [0.05, 0.2, 0.5]
    equation = fem.Transient(mesh, {"left": fem.Dirichlet(1.0)}, times)
    for dispersion in (0.01, 0.005):
        expected = [front(mesh.points[:, 0], time, 1, dispersion) for time in times]
        found = equation.solve(dispersion, velocity=[1, 0]).values
        np.testing.assert_allclose(found, expected, atol=0.02)
    assert equation.solve(0.01 / 50, velocity=[1, 0]).values.min() > -0.05


@pytest.mark.slow
def test_a_drifting_puff():
    mesh, velocity = fem.Mesh(*scattered_square(65)), [0.9, 0.43]
    equation = fem.Transient(mesh, fem.Dirichlet(), [0.3])
    for peclet, allowed in [(3, 0.02), (50, 0.07)]:
        dispersion = 1 / 64 / peclet
        first, last = (
            puff(mesh.points, time, np.array([0.25, 0.35]), 0.05, velocity, dispersion)
            for time in (0, 0.3)
        )
        (found,) = equation.solve(dispersion, velocity=velocity, initial=first).values
        np.testing.assert_allclose(found, last, atol=allowed * last.max())
        assert found.min() > -0.05 * last.max()


def wave(mesh, **options):
    """u = sin(3 t) sin(πx) sin(πy) at t = 1, and what the solver makes of it."""
    x, y = np.pi * mesh.points.T
    shape, slope = np.sin(x) * np.sin(y), np.pi * np.cos(x) * np.sin(y)

    def source(t):
        return 6 * jnp.cos(3 * t) * shape + jnp.sin(3 * t) * (
            (0.6 * np.pi**2 + 0.7) * shape + slope
        )

    equation = fem.Transient(mesh, fem.Dirichlet(), [1.0], **options)
    found = equation.solve(0.3, source, storage=2.0, velocity=[1.0, 0.0], decay=0.7).values[0]
    return np.asarray(found), np.sin(3) * shape


@pytest.mark.slow
def test_second_order_in_space_and_time():
    errors = [np.std(np.subtract(*wave(fem.rectangle(n), refine=4))) for n in (12, 24)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
    mesh = fem.rectangle(12)
    coarse, middle, fine = (wave(mesh, max_step=1 / n)[0] for n in (32, 64, 128))
    assert np.log2(np.std(coarse - middle) / np.std(middle - fine)) == pytest.approx(2, abs=0.15)


def test_mass_follows_a_load_that_stops():
    mesh, rng = fem.Mesh(*scattered_square(9)), np.random.default_rng(0)
    storage, load = rng.uniform(1, 3, len(mesh.cells)), fem.Probe(mesh).load([[0.3, 0.6]], [2.0])
    times = np.array([0.1, 0.4, 0.5, 3.0])
    values = (
        fem.Transient(mesh, {}, times, breaks=[0.4])
        .solve(rng.uniform(0.1, 1, len(storage)), storage=storage, load=lambda t: load * (t < 0.4))
        .values
    )
    mass = np.asarray(values)[:, mesh.cells].mean(axis=2) @ (storage * mesh.areas)
    np.testing.assert_allclose(mass, 2 * np.minimum(times, 0.4), rtol=1e-10)


def test_a_closed_eddy_keeps_its_mass_at_a_high_peclet_number():
    mesh = fem.Mesh(*scattered_square(21))
    stream = np.prod(np.sin(np.pi * mesh.points), axis=1)
    velocity = np.einsum("ck,ckd->cd", stream[mesh.cells], mesh._gradients)[:, ::-1] * [1, -1]
    first = puff(mesh.points, 0, np.array([0.5, 0.3]), 0.1, [0, 0], 0)
    values = fem.Transient(mesh, {}, [0, 0.3]).solve(1e-3, velocity=velocity, initial=first).values
    before, after = np.asarray(values)[:, mesh.cells].mean(axis=2) @ mesh.areas
    assert after == pytest.approx(before, rel=1e-10)


def test_an_inflow_without_a_condition_keeps_its_value():
    """The gradient across it is zero, so u = t comes in, and flushes the rest out many times."""
    mesh = fem.Mesh(*scattered_square(41))
    solve = fem.Transient(mesh, {}, [1.0]).solve
    for velocity in ([30.0, 9.0], [30.0, 0.0], [10.0, -1.0]):
        values = solve(1e-6, 1.0, velocity=velocity, initial=mesh.points[:, 0]).values
        assert values.min() > 0.99 and values.max() < (1.1 if velocity[1] == 0 else 2.01)


def test_gradients_in_both_modes_agree_with_differences():
    mesh, rng = fem.Mesh(*scattered_square(6)), np.random.default_rng(0)
    cells, nodes = len(mesh.cells), len(mesh.points)
    equation = fem.Transient(mesh, fem.Robin(0.5, 1.0), [0.1, 0.3], max_step=0.02)
    shapes = {"coefficient": cells, "storage": cells, "decay": cells, "velocity": (cells, 2)}
    shapes |= {"source": nodes, "initial": nodes, "load": nodes}
    at = {name: rng.uniform(1, 2, shape) for name, shape in shapes.items()}
    at["coefficient"] /= 30
    weights = rng.normal(size=(2, nodes))
    total = jax.jit(lambda inputs: jnp.sum(weights * equation.solve(**inputs).values))
    forward = jax.jit(lambda step: jax.jvp(total, (at,), (step,))[1])
    gradient = jax.jit(jax.grad(total))(at)
    for name in shapes:
        step = {own: (own == name) * at[own] * rng.normal(size=at[own].shape) for own in at}
        ends = [total({own: at[own] + h * step[own] for own in at}) for h in (1e-5, -1e-5)]
        difference = float(ends[0] - ends[1]) / 2e-5
        assert float(np.sum(gradient[name] * step[name])) == pytest.approx(difference, rel=1e-5)
        assert float(forward(step)) == pytest.approx(difference, rel=1e-5)


def test_a_stiff_start_is_damped(single):
    equation = fem.Transient(fem.rectangle(8), fem.Dirichlet(300.0), [1e6])
    np.testing.assert_allclose(equation.solve(1.0, initial=0.0).values, 300, rtol=1e-5)


def test_a_failure_is_never_a_number():
    mesh = fem.rectangle(4)
    equation = fem.Transient(mesh, {}, [1.0])
    for inputs, message in [
        ({"storage": -1.0}, "storage must be positive"),
        ({"source": np.nan}, "not finite"),
        ({"decay": -300.0, "initial": 1.0}, "too fast|not solved|not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            equation.solve(1.0, **inputs)
    assert np.isnan(jax.jit(lambda s: equation.solve(1.0, storage=s).values)(-1.0)).all()
    for options, message in [
        ({"times": [1.0, 3.0, 2.0]}, "out of order: 2 comes after 3"),
        ({"times": [1.0], "max_step": 1e-9}, "over 100,000 steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            fem.Transient(mesh, {}, **options)
