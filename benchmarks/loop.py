"""The time of a round of `Adaptive`, beside other ways to choose and to update."""

import itertools
import logging
import time
import warnings

import jax
import numpy as np
import questplus
from adaptive_studies import (
    chance_seen,
    location_finding,
    psychometric,
    psychometric_grid,
    psychometric_moments,
    psychometric_study,
)
from problems import peak

import jaxbed as jb
from benchmarks.measure import table
from benchmarks.numpy_studies import MODELS

PEAK, PEAK_NOISE, PEAK_ROUNDS = np.array([2.6, -1200, 50500]), 500.0, 22
# Cells along the threshold, the slope and the lapses.
GRIDS = (40, 3, 3), (40, 4, 5), (60, 5, 5), (80, 6, 6), (120, 8, 8)
STUDIES, SCORED = 5, 20
SINGLE = "`Adaptive` in float32"


class Compilations(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += record.getMessage().startswith("Compiling")


def adaptive(problem, space, answer, seed):
    study = jb.Adaptive(problem, space, key=jax.random.key(seed))
    while True:
        design = np.asarray(study.ask())
        study = study.tell(design, answer(design))
        yield


def in_float32(stated):
    """JAX's default. All other rows are in float64."""

    def rounds(_, __, answer, seed):
        with jax.enable_x64(False):
            study = adaptive(*stated()[:2], answer, seed)
        while True:
            with jax.enable_x64(False):
                next(study)
            yield

    return rounds


def drivers(problem, space, answer, seed):
    for turn in itertools.count():
        key = jax.random.key(1000 * seed + turn)
        design = np.asarray(jb.optimize(problem, space, key=key).design)
        problem = jb.condition(problem, design, [answer(design)], key=key)
        yield


def by_variance(problem, space, answer, seed, particles=50_000, settings=200, draws=30):
    """optbayesexpt's method: the setting on a grid where a few draws differ most, and a particle
    filter with Liu and West's moves, at its constants of 0.98 and a half. It estimates no EIG.
    """
    model, grid, rng = problem.forward, np.linspace(1.5, 4.5, settings), np.random.default_rng(seed)
    x = np.vstack(
        [rng.uniform([2, -2000], [4, -400], (particles, 2)).T, rng.normal(50000, 1000, particles)]
    )
    weights = np.full(particles, 1 / particles)
    while True:
        some = x[:, rng.choice(particles, draws, p=weights), None]
        setting = grid[model(some, grid).var(axis=0).argmax()]
        weights = weights * np.exp(-0.5 * ((answer(setting) - model(x, setting)) / PEAK_NOISE) ** 2)
        weights /= weights.sum()
        if 1 / (weights @ weights) < particles / 2:
            cov = (1 - 0.98**2) * np.cov(x, aweights=weights)
            moves = rng.multivariate_normal(0.02 * x @ weights, cov, particles).T
            x = 0.98 * x[:, rng.choice(particles, particles, p=weights)] + moves
            weights = np.full(particles, 1 / particles)
        yield


def quest_on(counts):
    def rounds(problem, space, answer, seed):
        threshold, slope, lapses = psychometric_grid(counts)
        domain = {"threshold": threshold, "slope": slope, "lapse_rate": lapses}
        staircase = questplus.QuestPlus(
            stim_domain={"intensity": np.arange(-40.0, 1)},
            param_domain=domain | {"lower_asymptote": 0.5},
            outcome_domain={"response": [1, 0]},
            func="weibull",
            stim_scale="dB",
        )
        while True:
            level = staircase.next_stim
            staircase.update(stim=level, outcome={"response": answer(level["intensity"])})
            yield

    return rounds


def _sources(rng):
    truth = rng.standard_normal(4)
    return lambda point: MODELS["location_finding"].sample(rng, truth, point)


def _observer(rng):
    truth = rng.uniform([-40, 2, 0], [0, 5, 0.04])
    return lambda level: int(rng.random() < chance_seen(*truth, level))


def _spectrum(rng):
    model = peak().forward
    return lambda setting: model(PEAK, float(setting)) + PEAK_NOISE * rng.standard_normal()


def timed_rounds(ways, problem, space, answers, rounds, studies=STUDIES):
    """For each way, the seconds and the compilations of each round of each study.

    The ways take turns, so that drift of the machine hits all.
    """
    counter, logger = Compilations(), logging.getLogger("jax")
    logger.handlers, logger.propagate, found = [counter], False, {name: [] for name in ways}
    for seed, (name, way) in itertools.product(range(studies), ways.items()):
        study = way(problem, space, answers(np.random.default_rng(seed)), seed)
        with jax.log_compiles(), warnings.catch_warnings(action="ignore"):
            for _ in range(rounds):
                counter.count, start = 0, time.perf_counter()
                next(study)
                found[name].append((time.perf_counter() - start, counter.count))
    return {name: np.reshape(own, (studies, rounds, 2)) for name, own in found.items()}


def _later(timed):
    """In milliseconds. Without the first study, which compiles, and the round that sets each up."""
    return 1000 * timed[1:, 1:, 0]


def _rows(study, found):
    ours = _later(found["`Adaptive`"]).mean()
    return [
        [
            study,
            name,
            f"{own[0, 0, 0]:.2g}",
            *(f"{ms:,.1f}" for ms in (_later(own).mean(), _later(own).max())),
            f"{_later(own).mean() / ours:.3g}",
            int(own[..., 1].sum() - own[0, 0, 1]),
        ]
        for name, own in found.items()
    ]


def _errors():
    """Of the means and the stds of all three parameters, in true stds, on the same data."""
    errors = []
    for seed in range(SCORED):
        _, seen, study = psychometric_study(seed)
        found = [(study.mean, study.std)]
        with jax.enable_x64(False):
            study = jb.Adaptive(*psychometric()[:2], key=jax.random.key(seed))
            for datum in seen:
                study = study.tell(*datum)
            found.append((np.asarray(study.mean), np.asarray(study.std)))
        found += [psychometric_moments(seen, own) for own in GRIDS]
        exact = np.array(psychometric_moments(seen))
        errors.append((np.array(found) - exact) / exact[1])
    return np.sqrt(np.mean(np.square(errors), axis=(0, 2, 3)))


def _long_study(name, problem, space, answers):
    """A round that moves the particles takes far longer, so these are means about each round."""
    (timed,) = timed_rounds({name: adaptive}, problem, space, answers, 550, 3).values()
    early, late = (1000 * timed[:, own, 0].mean() for own in (slice(40, 60), slice(450, 550)))
    return [name, f"{early:.1f}", f"{late:.1f}", f"{late / early:.2g}"]


def run():
    (*sources, rounds), (*observer, trials) = location_finding(), psychometric()
    ours = {"`Adaptive`": adaptive}
    ways = ours | {SINGLE: in_float32(location_finding), "`optimize` and `condition`": drivers}
    rows = _rows("location finding", timed_rounds(ways, *sources, _sources, rounds, 2))
    ways = ours | {"optbayesexpt's method, in NumPy": by_variance}
    rows += _rows("a peak", timed_rounds(ways, peak(), jb.Box(1.5, 4.5), _spectrum, PEAK_ROUNDS))
    ways = ours | {SINGLE: in_float32(psychometric)}
    ways |= {f"questplus, {' × '.join(map(str, own))}": quest_on(own) for own in GRIDS}
    quests = _rows("psychometric", timed_rounds(ways, *observer, _observer, trials))
    rows = [[*own, ""] for own in rows]
    rows += [[*own, f"{error:.3f}"] for own, error in zip(quests, _errors(), strict=True)]
    header = ["study", "", "first round, s", "a later one: mean ms", "slowest ms", "× `Adaptive`"]
    lengths = [
        _long_study("location finding", *sources, _sources),
        _long_study("psychometric", *observer, _observer),
    ]
    return "\n\n".join(
        [
            table([*header, "later compilations", "error, in stds"], rows),
            table(["study", "about round 50, ms", "about round 500, ms", "ratio"], lengths),
        ]
    )
