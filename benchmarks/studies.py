"""The three studies of the literature on adaptive design, beside its published gains."""

import functools
import warnings

import adaptive_studies
import jax
import numpy as np

import jaxbed as jb
from benchmarks.measure import table
from benchmarks.numpy_studies import MODELS, gains
from benchmarks.trials import in_blocks, recorded

# Table 13 of Kerrigan, Hedman, Iqbal and Rainforth, "TestBED": random, fixed and the best policy.
PUBLISHED = {
    "location_finding": ("8.30", "8.87", "18.56"),
    "discounting": ("2.06", "2.57", "4.81 ± 0.03"),
    "ces": ("9.70", "11.25", "15.77 ± 0.26"),
}
NAMES = {"location_finding": "location finding", "discounting": "discounting", "ces": "CES"}
STUDIES = 256


@functools.cache
def _stated(name):
    return getattr(adaptive_studies, name)()


def _scored(name, seed):
    """NumPy has the truth, makes the data, and scores. jaxbed sees only the data."""
    (problem, space, rounds), model, rng = _stated(name), MODELS[name], np.random.default_rng(seed)
    truth, seen, refusals = rng.standard_normal(len(model.laws)), [], 0
    study = jb.Adaptive(problem, space, key=jax.random.key(seed))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(rounds):
            design = np.asarray(study.ask(), float)
            seen.append((design, y := model.sample(rng, model.at(truth[None])[0], design)))
            try:
                study = study.tell(design, y)
            except ValueError:
                refusals += 1
    after = study.problem.prior
    points, weights = np.asarray(after.points, float), np.asarray(after.weights, float)
    hints = points[rng.choice(len(points), len(points), p=weights / weights.sum())]
    return [*np.round(gains(model, truth, seen, hints, rng), 3), len(caught), refusals]


def trial(name, first, last):
    """In float32, which is JAX's default. Without a first seed, the rehearsal."""
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        if first >= 0:
            return [_scored(name, seed) for seed in range(first, last + 1)]
        (problem, space, rounds), key = _stated(name), jax.random.key(0)
        found = jb.rehearse(jb.Adaptive(problem, space, key=key), rounds, key=key, rtol=0.05)
    ways = found, found.fixed, found.random
    return [[own.estimate.lower, own.estimate.upper, own.studies] for own in ways]


def _with_error(values):
    return f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(len(values)):.2f}"


def _column(name, rehearsed, scores):
    lower, upper, theirs, warned, refused = np.array(scores).T
    adaptive, fixed, random = (f"{low:.2f} to {high:.2f}" for low, high, _ in rehearsed)
    return {
        "": f"{NAMES[name]}, {_stated(name).rounds} rounds",
        "**`Adaptive`**, scored by NumPy: lower bound": f"**{_with_error(lower)}**",
        "upper bound": _with_error(upper),
        "under the published bound, at least": _with_error(theirs),
        "the best policy, published": PUBLISHED[name][2],
        "studies": f"{len(lower):,}",
        "of those, with a warning; with a datum refused": f"{sum(warned > 0)}; {sum(refused > 0)}",
        "`Adaptive`, by `rehearse`": f"{adaptive} ({rehearsed[0][2]:,} studies)",
        "fixed, by `rehearse`": fixed,
        "fixed, published": PUBLISHED[name][1],
        "random, by `rehearse`": random,
        "random, published": PUBLISHED[name][0],
    }


def run():
    blocks = {name: [(name, *ends) for ends in in_blocks(STUDIES, 32)] for name in NAMES}
    cases = [(name, -1, -1) for name in NAMES] + [one for own in blocks.values() for one in own]
    found = recorded("studies", trial, cases)
    columns = [
        _column(name, found[name, -1, -1], [score for case in own for score in found[case]])
        for name, own in blocks.items()
    ]
    header, *rows = ([label, *(one[label] for one in columns)] for label in columns[0])
    return table(header, rows)
