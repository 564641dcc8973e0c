"""The studies of the literature on adaptive design, as a user would state them."""

import math
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import softmax

import jaxbed as jb

# The logit of a rating of 1 - 2⁻²².
LAST_RATING = math.log(2**22 - 1)


class Study(NamedTuple):
    problem: jb.Problem
    space: Any
    rounds: int


def _signal(sources, point):
    return jnp.log(
        0.1 + jnp.sum(1 / (1e-4 + jnp.sum((sources.reshape(2, 2) - point) ** 2, axis=1)))
    )


def location_finding():
    problem = jb.Problem(_signal, jb.Normal(np.zeros(4), std=1), jb.GaussianNoise(std=0.5))
    return Study(problem, jb.Box([-4, -4], [4, 4]), 30)


def _waits(x, offer):
    (rate, noise), (now, days) = x, offer
    return 0.01 + 0.98 * jax.scipy.special.ndtr((100 / (1 + rate * days) - now) / noise)


def discounting():
    prior = jb.Independent(jb.LogNormal(-4.25, std=1.5), stats.halfnorm(scale=2))
    space = jb.Box([0, 0.01], [100, 1e5], log=[False, True])
    return Study(jb.Problem(_waits, prior, jb.Bernoulli()), space, 20)


def _rating(x, baskets):
    """Its logit. The utility is in logarithms, since at a small ρ the power rounds away."""
    rho, weights, scale = x[0], x[1:4], x[4]
    powers = jnp.expm1(rho * jnp.log(baskets))
    first, second = jnp.exp(jnp.log1p(jnp.maximum(powers @ weights, -1)) / rho)
    return scale * (first - second), 0.005 * scale * (1 + jnp.linalg.norm(baskets[0] - baskets[1]))


def ces():
    prior = jb.Independent(jb.Uniform(0, 1), jb.Dirichlet([1, 1, 1]), jb.LogNormal(1, std=3))
    noise = jb.Likelihood.gaussian(low=-LAST_RATING, high=LAST_RATING)
    return Study(jb.Problem(_rating, prior, noise), jb.Box(np.zeros((2, 3)), 100), 10)


def _is_seen(x, level):
    threshold, slope, lapses = x
    return 0.5 + (0.5 - lapses) * -jnp.expm1(-(10 ** (slope * (level - threshold) / 20)))


def psychometric():
    """Two alternatives and Weibull's function, with the threshold and the level in decibels."""
    prior = jb.Uniform([-40, 2, 0], [0, 5, 0.04])
    return Study(jb.Problem(_is_seen, prior, jb.Bernoulli()), jb.Choice(np.arange(-40.0, 1)), 100)


def _entry(x, index):
    return x[index]


def linear(std=0.5):
    """Each round reads one of three parameters. The one that is least known gains most."""
    problem = jb.Problem(_entry, jb.Normal(np.zeros(3), std=1), jb.GaussianNoise(std=std))
    return Study(problem, jb.Choice([0, 1, 2]), 6)


def linear_gain(rounds, std=0.5):
    return 0.5 * np.log1p(np.bincount(np.arange(rounds) % 3) / std**2).sum()


# The midpoints of so many cells along each parameter give the moments to a thousandth of a std.
FINE_GRID = 800, 30, 20


def psychometric_grid(counts):
    ends = zip([-40, 2, 0], [0, 5, 0.04], counts, strict=True)
    return [low + (high - low) * (np.arange(count) + 0.5) / count for low, high, count in ends]


def chance_seen(threshold, slope, lapses, level):
    return 1 - lapses - (0.5 - lapses) * np.exp(-(10 ** (slope * (level - threshold) / 20)))


def psychometric_moments(seen, counts=FINE_GRID):
    """The means and the stds after these pairs of a level and an answer, by the midpoint rule."""
    axes = np.meshgrid(*psychometric_grid(counts), indexing="ij", sparse=True)
    logs = 0
    for (level, y), count in Counter(seen).items():
        chances = chance_seen(*axes, level)
        logs = logs + count * np.log(chances if y else 1 - chances)
    weights = softmax(logs)
    means = [np.sum(weights * own) for own in axes]
    squares = [np.sum(weights * (own - mean) ** 2) for own, mean in zip(axes, means, strict=True)]
    return np.array(means), np.sqrt(squares)


def psychometric_study(seed):
    """The truth, the pairs of a level and an answer, and the study after them."""
    (problem, space, trials), rng = psychometric(), np.random.default_rng(seed)
    truth, seen = rng.uniform([-40, 2, 0], [0, 5, 0.04]), []
    study = jb.Adaptive(problem, space, key=jax.random.key(seed))
    for _ in range(trials):
        level = float(study.ask())
        seen.append((level, y := int(rng.random() < chance_seen(*truth, level))))
        study = study.tell(level, y)
    return truth, seen, study


def psychometric_trial(seed):
    """For each parameter: whether its central 90% hold the truth, and its std over the true one."""
    truth, seen, study = psychometric_study(seed)
    after = study.problem.prior
    below = np.asarray(after.weights) @ (np.asarray(after.points) < truth)
    return np.abs(below - 0.5) < 0.45, np.asarray(study.std) / psychometric_moments(seen)[1]
