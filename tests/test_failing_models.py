"""Points that jaxbed chooses never crash a model. A failure at an ordinary draw names x."""

import re
from concurrent.futures import ThreadPoolExecutor

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import normal_scalar_eig
from problems import known

import jaxbed as jb


def raising_beyond(limit, f):
    return lambda x, _: f(eqx.error_if(x, jnp.abs(x).max() > limit, "out of range"))


def test_diffrax_raises_at_the_probes_alone(key, capfd, caplog):
    def forward(x, times):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Tsit5(),
            *(0.0, 10.0, 0.1, 1.0),
            args=x[0],
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
        ).ys

    problem = jb.Problem(forward, jb.LogNormal(0.0, std=1.5), jb.GaussianNoise(std=0.1))
    estimate = jb.eig(problem, [1.0], key=key)
    truth = normal_scalar_eig(lambda w: np.exp(-np.exp(1.5 * w)), 0.1)
    assert estimate.lower <= truth <= estimate.upper
    assert "Traceback" not in capfd.readouterr().err + caplog.text


def test_importance_sampling_survives_and_stays_within_five_stds(key):
    cubic, seen = known("cubic in 4 coordinates"), []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.abs(x).max()), x)
        return x + 0.2 * x**3

    for forward in (lambda x, _: watched(x), raising_beyond(4.8, lambda x: x + 0.2 * x**3)):
        estimate = jb.eig(jb.Problem(forward, cubic.problem.prior, cubic.problem.noise), key=key)
        assert (estimate.method, estimate.converged) == ("importance", True)
        assert estimate.lower <= cubic.truth <= estimate.upper
    assert 4.8 < max(seen) <= 5


def fussy(x, _):
    if abs(x[0]) > 4.5:
        raise RuntimeError("out of range")
    return np.tanh(x)


def test_a_simulator_that_raises_at_the_probes(key):
    with ThreadPoolExecutor(1) as pool:
        model = jb.Simulator(fussy, executor=pool)
        estimate = jb.eig(
            jb.Problem(model, jb.Normal(0, std=1), jb.GaussianNoise(std=0.3)), key=key
        )
    assert estimate.lower <= normal_scalar_eig(np.tanh, 0.3) <= estimate.upper


def test_conditioning_survives_its_own_moves(key):
    problem = jb.Problem(
        raising_beyond(4.4, lambda x: x), jb.Normal(0, std=1), jb.GaussianNoise(std=0.4)
    )
    posterior = jb.condition(problem, None, [3.9], key=key, particles=512).prior
    assert posterior.mean[0] == pytest.approx(3.9 / 1.16, abs=0.1)


@pytest.mark.parametrize("split", [False, True])
def test_a_failure_at_an_ordinary_draw_names_x(split, key):
    forward = raising_beyond(2.0, jnp.sin)
    if split:
        forward = jb.FieldModel(lambda x, whole=forward: whole(x, None), lambda state, _: state)
    problem = jb.Problem(forward, jb.Normal(0, std=1), jb.GaussianNoise(std=0.3))
    with pytest.raises(ValueError, match=r"failed for x = .*out of range") as caught:
        jb.eig(problem, key=key)
    assert abs(float(re.search(r"x = \[(.*?)\]", str(caught.value))[1])) > 2
    assert "\n" not in str(caught.value)
