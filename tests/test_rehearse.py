"""`rehearse` against sums over every sequence of answers, and against closed forms."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from adaptive_studies import linear, linear_gain
from adaptive_trials import LENGTHS, gain_of, greedy_gain
from generated.studies import study_trial
from problems import working_memory
from scipy import stats
from scipy.special import entr

import jaxbed as jb

slow = pytest.mark.slow
COIN = jb.Problem(lambda x, d: x[0] * d, jb.Samples([[0.1, 0], [0.9, 0], [0.9, 1]]), jb.Bernoulli())


def covers(rehearsal, truths):
    return bool(np.all((rehearsal.lower <= truths) & (truths <= rehearsal.upper)))


def coin_gain(tosses, scale=1.0):
    laws = stats.binom(tosses, scale * np.array([[0.1], [0.9], [0.9]])).pmf(np.arange(tosses + 1))
    return entr(laws.mean(axis=0)).sum() - entr(laws).sum(axis=1).mean()


def test_a_finite_prior_and_the_designs_beside_it(key, tmp_path):
    found = jb.rehearse(jb.Adaptive(COIN, jb.Choice([0.0, 1.0]), key=key), 5, key=key)
    truths = np.array([coin_gain(tosses) for tosses in range(6)])
    assert covers(found, truths[1:]) and covers(found.fixed, truths[1:])
    # At random, half of the tosses tell nothing.
    assert covers(found.random, [stats.binom(n, 0.5).pmf(range(6)) @ truths for n in range(1, 6)])
    assert found.estimate.converged and found.by_round[-1] == found.estimate.eig
    assert (found.rounds_for(truths[2] + 0.01), found.rounds_for(1.0)) == (3, None)
    jb.save(found, tmp_path / "rehearsal.json")
    loaded = jb.load(tmp_path / "rehearsal.json")
    assert (str(loaded), loaded.random.estimate) == (str(found), found.random.estimate)
    lines = jb.plot.rehearsal(loaded).get_lines()
    assert [line.get_ydata()[-1] for line in lines] == [
        own.estimate.eig for own in (found, found.fixed, found.random)
    ]


@slow
@pytest.mark.parametrize("target", [[0], jb.Forecast(lambda x: x[0], resolution=0.01)])
def test_a_target_of_a_finite_prior(target, key):
    study = jb.Adaptive(COIN, jb.Choice([0.0, 1.0]), key=key, target=target)
    assert covers(jb.rehearse(study, 3, key=key, rtol=0.05), [coin_gain(n) for n in (1, 2, 3)])


@slow
def test_a_gain_in_an_outcome_that_no_study_met_is_allowed_for(key):
    rare = jb.Problem(lambda x, d: x * d, jb.Samples([0.0, 1.0], [1e4, 1]), jb.Bernoulli())
    with pytest.warns(jb.AccuracyWarning, match="max_studies"):
        found = jb.rehearse(
            jb.Adaptive(rare, jb.Choice([1.0]), key=key), 1, key=key, max_studies=256
        )
    assert covers(found, stats.entropy([1e4, 1]))


@slow
@pytest.mark.parametrize("particles", [4096, 32])
def test_working_memory_with_enough_particles_and_with_too_few(particles, single, key):
    study = jb.Adaptive(working_memory(), jb.Choice(LENGTHS), key=key, particles=particles)
    found = jb.rehearse(study, 6, key=key, rtol=0.08)
    truth = gain_of(study, 6) if particles == 32 else greedy_gain(6)
    assert found.estimate.lower < truth < found.estimate.upper


@slow
def test_a_linear_study_has_no_ceiling_and_goes_on_after_data(single, key):
    problem, space, rounds = linear(std=1e-3)
    study = jb.Adaptive(problem, space, key=key)
    truths = np.array([linear_gain(count, 1e-3) for count in range(1, rounds + 1)])
    found = jb.rehearse(study, rounds, key=key, rtol=0.05, max_studies=64)
    assert truths[-1] > np.log(1e9) and found.estimate.converged and covers(found, truths)
    for _ in range(3):
        study = study.tell(study.ask(), 0.3)
    assert covers(jb.rehearse(study, rounds - 3, key=key, rtol=0.4), truths[3:] - truths[2])


@slow
@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
def test_a_model_that_fails_leaves_the_interval_open(key):
    def fails(x, d):
        return jnp.where(x > 0.99, jnp.nan, x * d)

    problem = jb.Problem(fails, jb.Samples([0.0, 0.5, 1.0], [500, 500, 1]), jb.GaussianNoise(std=1))
    found = jb.rehearse(jb.Adaptive(problem, jb.Choice([1.0]), key=key), 2, key=key)
    assert found.estimate.upper == np.inf and "NaN" in found.estimate.warnings[0]


@pytest.mark.long
@pytest.mark.parametrize("seed", [2000, 50011])
def test_generated_problems_are_covered(seed):
    assert study_trial(seed).covered


_ON_DEVICES = """
import json, jax, jaxbed as jb
from adaptive_studies import linear
jax.config.update("jax_num_cpu_devices", 2)
problem, space, _ = linear()
study = jb.Adaptive(problem, space, key=jax.random.key(0), particles=256)
devices = jax.make_mesh((2,), ("studies",))
found = jb.rehearse(study, 3, key=jax.random.key(0), rtol=0.2, devices=devices)
print(json.dumps([found.estimate.lower, found.estimate.upper]))
"""


@slow
def test_devices_share_the_studies():
    command = [sys.executable, "-c", _ON_DEVICES]
    folder = __file__.removesuffix("test_rehearse.py")
    lower, upper = json.loads(subprocess.check_output(command, cwd=folder, timeout=600))
    assert lower < linear_gain(3) < upper


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"adaptive": COIN}, "takes an Adaptive"),
        ({"rounds": 0}, "at least 1"),
        ({"rounds": 10**6}, "the limit is"),
        ({"rtol": -1}, "must not be negative"),
        ({"devices": jax.devices()}, "must be a jax.sharding.Mesh"),
    ],
)
def test_what_cannot_be_rehearsed(changes, message, key):
    study = jb.Adaptive(COIN, jb.Choice([0.0, 1.0]), key=key)
    with pytest.raises(ValueError, match=message):
        jb.rehearse(**{"adaptive": study, "rounds": 3, "key": key} | changes)
