"""One experiment after another: updating with any data, the loop, and going on tomorrow."""

import json
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from adaptive_trials import adaptive_gain, greedy_gain
from commands import SAMPLES, written
from problems import LAPLACE, dose_response, known, peak
from scipy import stats

import jaxbed as jb
from jaxbed._runtime.model import Model

lenient = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")


def test_counts_give_the_conjugate_posterior(key):
    problem = known("counts, t = 1").problem
    for time, count in [(1.0, 0), (10.0, 41), (300.0, 1180)]:
        problem = jb.condition(problem, time, [count], key=key)
    law = stats.gamma(2 + 1221, scale=1 / 312)
    assert problem.prior.mean[0] == pytest.approx(law.mean(), abs=0.02 * law.std())
    assert problem.prior.std[0] == pytest.approx(law.std(), rel=0.02)


def test_a_reading_under_the_limit_truncates_the_prior(key):
    noise = jb.Censored(jb.GaussianNoise(std=0.01), low=-1.0)
    problem = jb.Problem(lambda x, _: x, jb.Normal(0, std=1), noise)
    found = jb.condition(problem, None, [-1.0], key=key).prior
    assert found.mean[0] == pytest.approx(stats.truncnorm(-np.inf, -1).mean(), abs=0.02)


@pytest.mark.slow
def test_adaptive_trials_gain_what_exact_greedy_ones_do(key):
    assert greedy_gain(10) == pytest.approx(1.0892709, abs=1e-6)
    assert adaptive_gain(3, key) == pytest.approx(greedy_gain(3), abs=0.002)


@lenient
@pytest.mark.parametrize("name", ["peak", "doses"])
@pytest.mark.slow
def test_later_rounds_compile_nothing(name, caplog):
    problem, box, truth = {
        "peak": (peak(), jb.Box(1.5, 4.5), np.array([2.6, -1200, 50500])),
        "doses": (dose_response(), jb.Box(-1, 1), np.array([0.3, 7.0])),
    }[name]
    rng, keys = np.random.default_rng(0), list(jax.random.split(jax.random.key(0), 22))
    outputs = jax.jit(problem.forward)
    # Importance sampling may first be tried in any round, and then compiles the Jacobian once.
    Model(problem.forward, problem.prior, design := jnp.zeros(())).source.jacobians(
        np.zeros((32, problem.prior.dim)), design, 1
    )
    for turn, key in enumerate(keys):
        with jax.log_compiles(turn >= 2), caplog.at_level(logging.WARNING):
            design = jb.optimize(problem, box, key=key).design
            y = problem.noise._sample(rng, np.asarray(outputs(truth, design)).reshape(1, 1))[0]
            problem = jb.condition(problem, design, y, key=key)
    assert [line[:120] for line in caplog.messages if line.startswith("Compiling")] == []
    assert np.all(np.abs(problem.prior.mean - truth) < 4 * problem.prior.std)


def line(x, at):
    return x[0] + x[1] * at["times"][at["kept"]]


def begun(prior, noise):
    problem, key = jb.Problem(line, prior, noise), jax.random.key(0)
    for kept, y in [([0, 2], [1.0, 2.0]), ([1], [1.0])]:
        design = {"times": [0.0, 0.5, 1.0], "kept": kept}
        problem = jb.condition(problem, design, y, key=key, particles=256)
    return problem


NEXT = {"times": [0.0, 2.0], "kept": [1]}
STUDIES = {
    "normal": lambda: (jb.Normal([1, 1], cov=[[1, 0.5], [0.5, 1]]), jb.GaussianNoise(std=0.3)),
    "parts": lambda: (
        jb.Independent(stats.gamma(2), jb.LogNormal(0, std=1)),
        jb.Censored(jb.StudentNoise(4, scale=0.3), low=1.0, high=np.inf),
    ),
    "gap": lambda: (
        jb.Independent(
            stats.rv_histogram(([1, 0, 2], [0, 0.5, 1, 2]), density=True), jb.Normal(1, std=1)
        ),
        jb.GaussianNoise(std=0.3),
    ),
    "series": lambda: (
        jb.Normal([1, 1], std=1.0),
        jb.CensoredSeries(jb.GaussianNoise(std=0.5), 0.6, low=1.0),
    ),
    "fitted": lambda: (jb.Fitted(np.random.default_rng(0).gamma(3, size=(200, 2))), jb.Poisson()),
    "shares": lambda: (jb.Dirichlet([1, 2, 3]), jb.GaussianNoise(std=1.0)),
    "samples": lambda: (jb.Samples([[0, 0], [1, 1], [0, -2]]), jb.Binomial(3, logits=True)),
    "functions": lambda: (jb.Transformed(lambda u: 3 * u**2, 2), LAPLACE),
}


@lenient
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_goes_on_as_if_it_had_not_stopped(name, key, tmp_path):
    parts = STUDIES[name]()
    jb.save(before := begun(*parts), path := tmp_path / "study.json")
    after = jb.load(path, problem=jb.Problem(line, *parts))
    means = [
        jb.condition(one, NEXT, [3.0], key=key, particles=256).prior.mean for one in (before, after)
    ]
    np.testing.assert_allclose(*means, rtol=1e-9)
    jb.save(after.prior, again := tmp_path / "again.json")
    assert json.loads(again.read_text()) == json.loads(path.read_text())


def test_a_posterior_joins_only_its_own_functions(tmp_path):
    prior, noise = STUDIES["functions"]()
    jb.save(begun(prior, noise), path := tmp_path / "study.json")
    wider = jb.Likelihood(lambda y, m: noise.log_prob(y / 2, m / 2), noise.sample)
    for problem, message in [
        (None, "problem=problem"),
        (jb.Problem(lambda x, at: 2 * line(x, at), prior, noise), "This model is not"),
        (jb.Problem(line, prior, wider), "This Likelihood is not"),
        (jb.Problem(line, jb.Transformed(jnp.sqrt, 2), noise), "prior is not the one"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.load(path, problem=problem)
    with pytest.raises(ValueError, match="seen no data"):
        jb.save(prior, path)


@lenient
@pytest.mark.parametrize("name", ["normal", "samples", "parts", "gap", "normal-proposal"])
def test_stored_posteriors_open_whole(name, key):
    path = SAMPLES / "posterior-v1" / f"{name}.json"
    parts = STUDIES[name.split("-")[0]]()
    stored, fresh = jb.Problem(line, jb.load(path), parts[1]), begun(*parts)
    np.testing.assert_array_equal(stored.prior.points, json.loads(path.read_text())["points"])
    found, expected = (jb.eig(one, NEXT, key=key, rtol=0.03) for one in (stored, fresh))
    assert found.eig == pytest.approx(expected.eig, rel=0.1)


@pytest.mark.parametrize("part", ["points", "weights", "root", "prior", "observations"])
def test_a_damaged_posterior_is_refused(part, tmp_path):
    stored = json.loads((SAMPLES / "posterior-v1" / "normal.json").read_text())
    stored[part] = (
        {"kind": "normal"} if part == "prior" else stored[part][:-1] * (part != "observations")
    )
    with pytest.raises(ValueError, match="damaged"):
        jb.load(written(tmp_path / "study.json", json.dumps(stored)))


@pytest.mark.parametrize("is_double", [False, True])
def test_a_stored_reading_at_a_float32_limit_stays_censored(is_double, key, single, tmp_path):
    def gauge():
        noise = jb.Censored(jb.GaussianNoise(std=1e-3), high=1000.2)
        return jb.Problem(lambda x, _: x, jb.Samples([999.0, 1001.0, 1002.0]), noise)

    jb.save(jb.condition(gauge(), None, [1000.2], key=key), path := tmp_path / "study.json")
    stored = json.loads(path.read_text())
    stored["observations"][0]["y"] = [1000.2]
    with jax.enable_x64(is_double):
        loaded = jb.load(written(path, json.dumps(stored)), problem=gauge())
        again = jb.condition(loaded, None, [1000.2], key=key)
    np.testing.assert_allclose(again.prior.weights, [0, 0.5, 0.5], atol=1e-6)
