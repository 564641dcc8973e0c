"""Counting how `eig` fares over seeds, for the calibration benchmark and its slice in the tests."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from problems import known, threshold

import jaxbed as jb

STARVED = 256
# y = 40 [x < p] + noise for uniform x, with another p for each seed.
FAMILY = "thresholds from 0.004 to 0.2"
_SHARES = np.random.default_rng(0).permutation(np.geomspace(0.004, 0.2, 100))


class Counts(NamedTuple):
    covered: int
    converged: int
    # Converged, and off by more than three times the tolerance.
    wrong: int
    runs: list[int]


def _below(x, share):
    return 40.0 * (x < share)


def case(name, seed):
    if name != FAMILY:
        return known(name)
    # With p as the design, one compiled model serves the whole family.
    one = threshold(_SHARES[seed])
    problem = jb.Problem(_below, one.problem.prior, one.problem.noise)
    return one._replace(problem=problem, design=jnp.asarray(_SHARES[seed]))


def trial(name, seeds, **budget):
    covered = converged = wrong = 0
    runs = []
    for seed in seeds:
        problem, truth, design, target, slack = case(name, seed)
        with warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning):
            found = jb.eig(problem, design, key=jax.random.key(seed), target=target, **budget)
        # Tabulated answers are rounded to their last digit.
        slack += 5e-7 * (truth > 1)
        covered += found.lower - slack <= truth <= found.upper + slack
        converged += found.converged
        wrong += found.converged and abs(found.eig - truth) > 3 * max(0.01 * truth, 1e-7)
        runs.append(found.evaluations)
    return Counts(int(covered), int(converged), int(wrong), runs)
