"""The EIG of discrete data by sums in NumPy, which share no code with jaxbed."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import entr, expit

LOGISTIC_LOW, LOGISTIC_HIGH = np.array([[-3, 4, 5, -6, -2.5], [3, 10, 11, 0, 3.5]])


def summed_eig(chances, weights=None):
    """`chances` is (nodes, outcomes)."""
    evidence = np.average(chances, axis=0, weights=weights)
    return entr(evidence).sum() - np.average(entr(chances).sum(axis=1), weights=weights)


def bernoulli_eig(chances, weights=None):
    """`chances` is (nodes, trials)."""
    joint = np.ones((len(chances), 1))
    for column in chances.T[..., None]:
        joint = np.hstack([joint * column, joint * (1 - column)])
    return summed_eig(joint, weights)


def normal_grid(mean, std, count=1201):
    z = np.linspace(-7, 7, count)
    return mean + std * z, stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def death_eig(waits):
    logs, weights = normal_grid(0, 1)
    alive = np.exp(-np.exp(logs)[:, None] * np.cumsum(waits))
    shares = -np.diff(alive, prepend=1.0, append=0.0)
    counts = [(a, b, 10 - a - b) for a, b in itertools.product(range(11), repeat=2) if a + b <= 10]
    return summed_eig(stats.multinomial.pmf(np.array(counts), 10, shares[:, None]), weights)


def dose_eig(doses):
    points, weights = np.polynomial.legendre.leggauss(64)
    middle, slope = (part.reshape(-1, 1) for part in np.meshgrid(points, 7 + points))
    chances = expit(slope * (np.asarray(doses) - middle))
    return bernoulli_eig(chances, np.outer(weights, weights).ravel())


def logistic_eig(runs, nodes=2**16, seed=0):
    """It is good to 2e-4 with the default nodes."""
    cube = stats.qmc.Sobol(5, rng=seed).random(nodes)
    slopes = stats.qmc.scale(cube, LOGISTIC_LOW, LOGISTIC_HIGH)
    return bernoulli_eig(expit(slopes[:, :1] + slopes[:, 1:] @ np.asarray(runs).T))
