import jax.numpy as jnp
import numpy as np
import pytest
from oracles import gaussian_eig, scalar_eig

import jaxbed as jb

ROWS = np.array([[1.0, 0.5], [0.2, -1.0], [1.0, 1.0]])


def line(std):
    return jb.Problem(lambda x, rows: rows @ x, jb.Normal([0, 0], std=1), jb.GaussianNoise(std=std))


@pytest.mark.parametrize("std", [1.0, 0.003])
def test_two_updates_equal_one_and_the_closed_form(std, key):
    y = np.array([0.7, -0.4])
    first = jb.condition(line(std), ROWS[:1], y[:1], key=key)
    cov = np.linalg.inv(np.eye(2) + ROWS[:2].T @ ROWS[:2] / std**2)
    mean, spread = cov @ ROWS[:2].T @ y / std**2, np.sqrt(np.diag(cov))
    for updated in (
        jb.condition(first, ROWS[1:2], y[1:], key=key),
        jb.condition(line(std), ROWS[:2], y, key=key),
    ):
        np.testing.assert_allclose((updated.prior.mean - mean) / spread, 0, atol=0.02)
        np.testing.assert_allclose(updated.prior.std, spread, rtol=0.02)
        assert updated.prior.effective_size > 1000
        assert (updated.prior.stages > 0) == (updated.prior.collapsed_size < 2048)
    truth = gaussian_eig(ROWS[2:], cov, std**2 * np.eye(1))
    assert jb.eig(updated, ROWS[2:], key=key).eig == pytest.approx(truth, rel=0.01)
    assert jb.eig_objective(updated, key=key)(ROWS[2:]) == pytest.approx(truth, rel=0.02)


def test_the_next_measurement_looks_where_the_first_did_not(key):
    problem = jb.Problem(
        lambda x, angle: x[0] * jnp.cos(angle) + x[1] * jnp.sin(angle),
        line(0.3).prior,
        line(0.3).noise,
    )
    updated = jb.condition(problem, 0.4, [1.0], key=key)
    best = jb.optimize(updated, jb.Box(0, np.pi), key=key, starts=2, steps=40)
    assert best.design == pytest.approx(0.4 + np.pi / 2, abs=0.1)


@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
def test_two_modes_both_survive(key):
    problem = jb.Problem(
        lambda x, power: x**power, jb.Normal(0.3, std=1), jb.GaussianNoise(std=0.02)
    )
    updated = jb.condition(problem, 2, [1.0], key=key)
    x = np.linspace(-1.2, 1.2, 4801)
    weights = np.exp(-0.5 * ((x**2 - 1) / 0.02) ** 2 - 0.5 * (x - 0.3) ** 2)
    assert updated.prior.mean[0] == pytest.approx(np.average(x, weights=weights), abs=0.06)
    assert jb.eig(updated, 1, key=key).eig == pytest.approx(scalar_eig(x, 0.02, weights), rel=0.04)


def test_a_sample_is_reweighted(key):
    problem = jb.Problem(lambda x, _: x, jb.Samples([0.0, 1.0], [2, 1]), jb.GaussianNoise(std=1))
    odds = np.exp(0.5) / 2
    assert jb.condition(problem, None, [1.0], key=key).prior.mean[0] == pytest.approx(
        odds / (1 + odds)
    )


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([40.0], "cannot explain"),
        ([1e200], "cannot explain"),
        ([1.0, 2.0], "2 values"),
        ([np.nan], "finite"),
    ],
)
def test_data_that_do_not_fit(y, message, key):
    problem = jb.Problem(lambda x, _: x, jb.Uniform(0, 1), jb.GaussianNoise(std=0.1))
    with pytest.raises(ValueError, match=message):
        jb.condition(problem, None, y, key=key, particles=256)


def test_a_std_may_lie_in_weights_that_float32_loses(single, key, tmp_path):
    problem = jb.Problem(lambda x, d: d * x, jb.Samples([0.0, 1.0]), jb.GaussianNoise(std=1.0))
    after = jb.condition(problem, 16.0, [0.0], key=key)
    jb.save(after, tmp_path / "posterior.json")
    for own in (after, jb.load(tmp_path / "posterior.json", problem=problem)):
        # The odds are exp(-16² / 2), and the design 0 leaves them as they are.
        found = jb.uncertainty(own, 0.0, key=key)
        assert found.lower[0] <= np.exp(-64) <= found.upper[0] < 1.1 * np.exp(-64)
