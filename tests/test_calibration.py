"""A seeded slice of `make bench ARGS=calibration`."""

import jax
import numpy as np
import pytest
from coverage_of_eig import FAMILY, STARVED, trial
from problems import COSTLY, NAMES, threshold

import jaxbed as jb


@pytest.mark.parametrize("budget", [STARVED, 1000, 10**6])
@pytest.mark.slow
def test_intervals_cover_thresholds(budget):
    counts = trial(FAMILY, range(25), max_evaluations=budget)
    assert counts.covered >= 23
    assert counts.wrong == 0


@pytest.mark.filterwarnings("ignore::jaxbed.AccuracyWarning")
def test_an_interval_is_as_wide_as_one_node_in_each_replicate():
    # Every replicate has exactly 2 of its 64 nodes below 1/32, so they agree to the last digit.
    problem = threshold(1 / 32).problem
    estimate = jb.eig(problem, key=jax.random.key(0), max_evaluations=800)
    assert estimate.upper - estimate.lower >= threshold(3 / 64).truth - threshold(2 / 64).truth


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_problem_is_covered(name):
    seeds = range(2 if name in COSTLY else 6)
    full, starved = trial(name, seeds), trial(name, seeds, max_evaluations=STARVED)
    assert min(full.covered, starved.covered) >= len(seeds) - 1
    assert (full.converged, full.wrong, starved.wrong) == (len(seeds), 0, 0)
    assert np.max(starved.runs) <= STARVED
