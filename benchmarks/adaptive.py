"""How often `rehearse` and the posteriors of `Adaptive` hold an independent answer."""

import functools
import warnings

import jax
import numpy as np
from adaptive_studies import linear, linear_gain, psychometric_trial
from adaptive_trials import LENGTHS, gain_of, greedy_gain
from generated.studies import study_trial
from problems import working_memory

import jaxbed as jb
from benchmarks.measure import table
from benchmarks.trials import in_blocks, recorded

TRIALS, LINEAR_ROUNDS, RTOL, STARVED = 10, 3, 0.05, 32
# The generator has all its levels from this seed on.
FIRST_GENERATED = 50_000
# A new function would be compiled anew for each seed.
_stated = functools.cache(working_memory)


def _verdict(study, rounds, truth, key):
    found = jb.rehearse(study, rounds, key=key, rtol=RTOL).estimate
    is_wrong = found.converged and abs(found.eig / truth - 1) > 3 * RTOL
    return [truth, found.lower <= truth <= found.upper, found.converged, is_wrong]


def _memory(seed, **options):
    study = jb.Adaptive(_stated(), jb.Choice(LENGTHS), key=jax.random.key(seed), **options)
    truth = gain_of(study, TRIALS) if options else greedy_gain(TRIALS)
    return _verdict(study, TRIALS, truth, jax.random.key(seed))


def _linear(seed):
    (problem, space, _), key = linear(), jax.random.key(seed)
    study = jb.Adaptive(problem, space, key=key)
    return _verdict(study, LINEAR_ROUNDS, linear_gain(LINEAR_ROUNDS), key)


def _generated(seed):
    found = study_trial(FIRST_GENERATED + seed)
    return [np.nan, found.covered, found.converged, found.wrong]


# Each with its count of seeds, and those of one block.
ROWS = {
    f"working memory, {TRIALS} trials": (_memory, 100, 25),
    f"the same with {STARVED} particles": (lambda seed: _memory(seed, particles=STARVED), 100, 25),
    f"linear, {LINEAR_ROUNDS} rounds": (_linear, 100, 25),
    "generated problems": (_generated, 16, 1),
    "psychometric": (psychometric_trial, 200, 50),
}


def trial(name, first, last):
    """In float32, which is JAX's default. A generated problem has its own precision."""
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        found = [ROWS[name][0](seed) for seed in range(first, last + 1)]
    return np.where(np.isnan(found := np.array(found, float)), 0, found).round(4).tolist()


def _rehearsals(name, verdicts):
    truths, *counts = np.transpose(verdicts)
    truth = f"{truths.mean():.4f}" if truths.any() else ""
    return [name, truth, len(truths), *(int(own.sum()) for own in counts)]


def _posteriors(trials):
    is_held, ratios = np.transpose(trials, (1, 2, 0))
    rows = zip(("threshold", "slope", "lapses"), is_held, ratios, strict=True)
    return table(
        ["parameter", "studies", "90% interval holds the truth", "std / quadrature's"],
        [
            [name, len(a), f"{a.mean():.1%}", f"{b.min():.3f} to {b.max():.3f}"]
            for name, a, b in rows
        ],
    )


def run():
    blocks = {name: [(name, *ends) for ends in in_blocks(*own[1:])] for name, own in ROWS.items()}
    found = recorded("adaptive", trial, [case for own in blocks.values() for case in own])
    rows = {name: [one for case in own for one in found[case]] for name, own in blocks.items()}
    posteriors = _posteriors(rows.pop("psychometric"))
    header = ["study", "true gain", "seeds", "covered", "converged", "confidently wrong"]
    return f"{table(header, [_rehearsals(*own) for own in rows.items()])}\n\n{posteriors}"
