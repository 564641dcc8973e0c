"""Problems whose best design is known, each with a judge in NumPy that shares no code with us."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from oracles import gaussian_eig
from problems import huan_marzouk, known
from scipy import stats
from scipy.integrate import solve_ivp

import jaxbed as jb


class Search(NamedTuple):
    problem: jb.Problem
    # Built late, so that a peer which has only `box` can share this file.
    space: Callable[[], Any]
    box: tuple[Any, Any]
    judge: Callable[[Any], float]
    least: float


def contrastive_eig(model, dim, variance, nodes=2**16, data=2**14):
    """A lower bound in expectation, by nested Monte Carlo. `model` takes standard normal rows."""
    z = model(stats.norm.ppf(stats.qmc.Sobol(dim, rng=0).random(nodes)))
    variances = variance(z) + 0 * z
    half = np.random.default_rng(0).standard_normal((data // 2, z.shape[1]))
    own, noise = np.tile(np.arange(data // 2), 2), np.vstack([half, -half])
    y, z = z[own] + np.sqrt(variances[own]) * noise - z.mean(axis=0), z - z.mean(axis=0)
    constants = -0.5 * np.sum(z**2 / variances + np.log(variances), axis=1)
    of_nodes = np.column_stack([z / variances, -0.5 / variances, constants]).T.astype("f4")
    # Under the noise's own entropy, which is known; and scaled so that no term underflows.
    shift = 0.5 * np.sum(noise**2 + np.log(variances[own]), axis=1)
    of_data = np.column_stack([y, y**2, np.ones(data), shift]).astype("f4")
    of_nodes, gains = np.vstack([of_nodes, np.ones(nodes, "f4")]), []
    for rows in np.split(of_data, data // 32):
        logs = np.maximum(rows @ of_nodes, -60)
        ratios = np.exp(logs)
        total = ratios.sum(axis=1)
        gains.append(np.einsum("nm,nm->n", ratios, logs) / total - np.log(total / nodes))
    return float(np.mean(gains))


def _dose(x, times, xp=jnp):
    absorption, elimination, volume = x
    decay = xp.exp(-elimination * times) - xp.exp(-absorption * times)
    return 400 / volume * absorption / (absorption - elimination) * decay


def _lognormal_judge(model, medians, std, variance):
    def judge(times):
        def outputs(w):
            return model((medians * np.exp(std * w)).T[..., None], np.asarray(times), np)

        return contrastive_eig(outputs, len(medians), variance, 2**15, 2**15)

    return judge


def _pharmacokinetics(gap, least):
    medians, std = np.array([1, 0.1, 20]), 0.05**0.5
    noise = jb.GaussianNoise(std=0.1**0.5, relative=0.1)
    return Search(
        jb.Problem(_dose, jb.LogNormal(np.log(medians), std=std), noise),
        lambda: jb.Times(15, 0, 24, min_gap=gap),
        (np.zeros(15), 24.0),
        _lognormal_judge(_dose, medians, std, lambda z: 0.1 + 0.01 * z**2),
        least,
    )


def _in_a_box(problem, low, high, judge, least):
    return Search(problem, lambda: jb.Box(low, high), (low, high), judge, least)


def _location_finding():
    def judge(points):
        def outputs(w):
            gaps = np.asarray(points)[None, :, None] - w.reshape(-1, 1, 2, 2)
            return np.log(0.1 + np.sum(1 / (1e-4 + np.sum(gaps**2, axis=-1)), axis=-1))

        return contrastive_eig(outputs, 4, lambda z: 0.25, 2**16, 2**15)

    problem = known("location finding, 10 points").problem
    return _in_a_box(problem, np.full((10, 2), -4.0), 4.0, judge, 5.52)


def _clearance(x, times, xp=jnp):
    return x[2] * (xp.exp(-x[1] * times) - xp.exp(-x[0] * times))


def _slow_clearance():
    medians, std = np.array([1.0, 0.005, 10.0]), np.array([0.5, 0.3, 0.2])
    prior = jb.LogNormal(np.log(medians), std=std)
    judge = _lognormal_judge(_clearance, medians, std, lambda z: 0.25)
    problem = jb.Problem(_clearance, prior, jb.GaussianNoise(std=0.5))
    return _in_a_box(problem, np.zeros(3), 720.0, judge, 3.40)


def _two_experiments():
    def judge(design):
        x, d = (np.arange(1000)[:, None] + 0.5) / 1000, np.asarray(design)
        z = (x**3 * d**2 + x * np.exp(-np.abs(0.2 - d))) / 0.01
        lines = [np.arange(-7, column.max() + 7, 0.5) for column in z.T]
        first, second = (
            stats.norm.pdf(y[:, None] - own) for y, own in zip(lines, z.T, strict=True)
        )
        return stats.entropy((first @ second.T).ravel()) + np.log(0.25 / (2 * np.pi * np.e))

    # The optimum is 3.7373 at (0.2, 1), and this admits about 0.004 to either side of 0.2.
    return _in_a_box(huan_marzouk(), np.zeros(2), 1.0, judge, 3.7355)


def _advertising():
    u = np.repeat([0.1, 1], 10)
    cov = np.linalg.inv((1 + 1 / 20) * np.eye(20) - np.outer(u, u) / 20)
    noise = jb.GaussianNoise(std=jnp.sqrt)
    return Search(
        jb.Problem(lambda x, budget: budget * x, jb.Normal(np.zeros(20), cov=cov), noise),
        lambda: jb.Shares(20, total=10.0),
        (np.full(20, 1e-3), 1.0),
        lambda budget: gaussian_eig(np.diag(budget), cov, np.diag(budget)),
        4.0280590 - 1e-4,
    )


def _ab_test():
    std = np.array([10, 1 / 0.55])

    def judge(count):
        return 0.5 * np.log1p(std**2 * [np.ceil(count), 10 - np.ceil(count)]).sum()

    def means(x, count):
        return jnp.where(jnp.arange(10) < count, x[0], x[1])

    problem = jb.Problem(means, jb.Normal(0, std=std), jb.GaussianNoise(std=1.0))
    return Search(problem, lambda: jb.Box(0, 10, integer=True), (0.0, 10.0), judge, 4.54)


def _factorial():
    def judge(runs):
        return gaussian_eig(np.c_[np.ones(8), np.round(runs)], np.eye(4), 16 * np.eye(8))

    def response(x, runs):
        return x[0] + jnp.round(runs) @ x[1:]

    problem = jb.Problem(response, jb.Normal(np.zeros(4), std=1), jb.GaussianNoise(std=4.0))
    best = judge(np.array(list(itertools.product([-3, 3], repeat=3))))
    return _in_a_box(problem, np.full((8, 3), -3.0), 3.0, judge, best - 1e-9)


def _epidemic():
    def judge(times):
        def infected(w):
            contact, recovery = ([0.5, 0.1] * np.exp(0.5 * w)).T

            def rates(_, state):
                healthy, ill = state.reshape(2, -1)
                new = contact * healthy * ill / 500
                return np.concatenate([-new, new - recovery * ill])

            distinct, places = np.unique(times, return_inverse=True)
            first = np.repeat([498.0, 2.0], len(w))
            return solve_ivp(rates, (0, 50), first, t_eval=distinct, rtol=1e-7).y[len(w) :, places]

        return contrastive_eig(infected, 2, lambda z: 100.0, 2**15, 2**15)

    problem = known("SIR, std 10").problem
    return Search(problem, lambda: jb.Times(5, 0, 50), (np.zeros(5), 50.0), judge, 5.19)


SEARCHES = {
    "pharmacokinetics": lambda: _pharmacokinetics(0.0, 4.59),
    "pharmacokinetics, 0.25 apart": lambda: _pharmacokinetics(0.25, 4.487),
    "location finding": _location_finding,
    "slow clearance": _slow_clearance,
    "Huan-Marzouk": _two_experiments,
    "advertising": _advertising,
    "A/B test": _ab_test,
    "factorial": _factorial,
    "SIR": _epidemic,
}
