"""Rows that repeat or follow each other, against the EIG of the prior that they stand for."""

import numpy as np
import pytest
from oracles import scalar_eig

import jaxbed as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
UNIT = jb.GaussianNoise(std=1.0)


def metropolis(rng, steps=3000, step=0.5):
    chain, moves, chances = [rng.normal()], step * rng.normal(size=steps), rng.random(steps)
    for move, chance in zip(moves, chances, strict=True):
        is_taken = np.log(chance) < (chain[-1] ** 2 - (chain[-1] + move) ** 2) / 2
        chain.append(chain[-1] + is_taken * move)
    return np.array(chain[1:])


SAMPLERS = {
    "repeated": lambda rng: np.repeat(rng.normal(size=100), 20),
    "tiled": lambda rng: np.tile(rng.normal(size=100), 20),
    "resampled": lambda rng: rng.choice(rng.normal(size=100), 2000),
    "metropolis": metropolis,
}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.slow
def test_intervals_allow_for_dependence(name, key):
    tables = (2 * SAMPLERS[name](np.random.default_rng(seed)) for seed in range(20))
    runs = [jb.eig_from_outputs(table, UNIT, key=key) for table in tables]
    assert sum(run.lower <= 0.5 * np.log(5) <= run.upper for run in runs) >= 18
    assert all("chain" in run.warnings[0] for run in runs)


def test_a_column_that_sees_one_input_of_a_sweep(key):
    levels = (np.arange(10) + 0.5) / 10
    rng = np.random.default_rng(0)
    table = rng.permutation(np.c_[100 * np.repeat(levels, 100), 0.01 * rng.normal(size=1000)])
    estimate = jb.select(table, UNIT, 1, key=key).estimate
    assert estimate.lower <= scalar_eig(np.linspace(0, 100, 5000), 1.0) <= estimate.upper
    assert "10 distinct" in estimate.warnings[0]


@pytest.mark.parametrize(
    "outputs",
    [
        lambda x: 40.0 * (x > 0.5),
        lambda x: np.maximum(x, 0),
        lambda x: np.round(x, 1),
        np.sort,
    ],
    ids=["threshold", "floor", "rounded", "sorted"],
)
def test_independent_runs_that_are_equal_or_ordered_are_left_alone(outputs, key):
    table = outputs(np.random.default_rng(0).normal(size=2000))
    estimate = jb.eig_from_outputs(table, UNIT, key=key, rtol=0.2)
    assert (estimate.converged, estimate.warnings) == (True, ())
