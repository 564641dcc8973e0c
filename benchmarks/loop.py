"""Rounds of `optimize` and `condition` on a peak, beside optbayesexpt's method."""

import logging
import time
import warnings

import jax
import numpy as np
from problems import peak

import jaxbed as jb
from benchmarks.measure import table

ROUNDS, TRUTH, NOISE = 22, np.array([2.6, -1200, 50500]), 500.0


class Compilations(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += record.getMessage().startswith("Compiling")


def ours(rng):
    problem, counter = peak(), Compilations()
    logger = logging.getLogger("jax")
    logger.handlers, logger.propagate = [counter], False
    for key in list(jax.random.split(jax.random.key(0), ROUNDS)):
        counter.count = 0
        with jax.log_compiles(), warnings.catch_warnings(action="ignore"):
            setting = jb.optimize(problem, jb.Box(1.5, 4.5), key=key).design
            y = problem.forward(TRUTH, float(setting)) + NOISE * rng.standard_normal()
            problem = jb.condition(problem, setting, [y], key=key)
        yield counter.count


def by_variance(rng, particles=50_000, settings=200, draws=30):
    """optbayesexpt's method: the setting on a grid where a few draws differ most, and a particle
    filter with Liu and West's moves, at its constants of 0.98 and a half. It estimates no EIG.
    """
    model, grid = peak().forward, np.linspace(1.5, 4.5, settings)
    x = np.vstack(
        [rng.uniform([2, -2000], [4, -400], (particles, 2)).T, rng.normal(50000, 1000, particles)]
    )
    weights = np.full(particles, 1 / particles)
    for _ in range(ROUNDS):
        some = x[:, rng.choice(particles, draws, p=weights), None]
        setting = grid[model(some, grid).var(axis=0).argmax()]
        y = model(TRUTH, setting) + NOISE * rng.standard_normal()
        weights = weights * np.exp(-0.5 * ((y - model(x, setting)) / NOISE) ** 2)
        weights /= weights.sum()
        if 1 / (weights @ weights) < particles / 2:
            cov = (1 - 0.98**2) * np.cov(x, aweights=weights)
            moves = rng.multivariate_normal(0.02 * x @ weights, cov, particles).T
            x = 0.98 * x[:, rng.choice(particles, particles, p=weights)] + moves
            weights = np.full(particles, 1 / particles)
        yield 0


def run():
    rows = []
    for name, rounds in {"jaxbed": ours, "optbayesexpt's method, in NumPy": by_variance}.items():
        ends, compiled = [time.perf_counter()], []
        for count in rounds(np.random.default_rng(0)):
            ends.append(time.perf_counter())
            compiled.append(count)
        first, later = np.split(np.diff(ends), [2])
        times = (first.sum(), np.median(later), later.max())
        rows.append([name, *(f"{seconds:.2g}" for seconds in times), sum(compiled[2:])])
    header = ["", "rounds 1 and 2, s", "a later round: median s", "slowest s", "later compilations"]
    return table(header, rows)
