"""The mean gain of adaptive trials of working memory, summed over every sequence of answers."""

import functools

import numpy as np
from enumerated import bernoulli_eig, normal_grid
from problems import working_memory
from scipy.special import expit

import jaxbed as jb

SPANS, PRIOR = normal_grid(7, 2)
LENGTHS = np.arange(1.0, 15)


def _mean_gain(trials, choose):
    """`choose(seen, weights)` gives the next length, after these pairs of length and answer."""

    def after(seen, weights):
        if len(seen) == trials:
            return 0.0
        chance = expit(SPANS - (length := choose(seen, weights)))
        branches = enumerate([weights * (1 - chance), weights * chance])
        return bernoulli_eig(chance[:, None], weights) + sum(
            own.sum() * after((*seen, (length, y)), own / own.sum()) for y, own in branches
        )

    return after((), PRIOR)


def greedy_gain(trials):
    def choose(seen, weights):
        return max(LENGTHS, key=lambda n: bernoulli_eig(expit(SPANS - n)[:, None], weights))

    return _mean_gain(trials, choose)


def adaptive_gain(trials, key):
    """The order of the answers does not matter, so each set of them is worked out once."""

    @functools.cache
    def problem(seen):
        if not seen:
            return working_memory()
        return jb.condition(problem(seen[:-1]), seen[-1][0], [seen[-1][1]], key=key)

    @functools.cache
    def best(seen):
        return LENGTHS[jb.compare(problem(seen), list(LENGTHS), key=key, rtol=0.05).best]

    return _mean_gain(trials, lambda seen, _: best(tuple(sorted(seen))))


def gain_of(study, trials):
    """What this `Adaptive` truly gains, whatever its particles believe."""

    @functools.cache
    def after(seen):
        return after(seen[:-1]).tell(*seen[-1]) if seen else study

    return _mean_gain(trials, lambda seen, _: float(after(seen).ask()))
