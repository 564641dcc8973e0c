"""Black boxes whose gain and posterior std are known, for the tests and the calibration."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from scipy.special import entr, ndtri

import jaxbed as jb


class Box(NamedTuple):
    """`simulate` takes rows of standard normal x to the measurements, and a forecast after them."""

    simulate: Callable
    dim: int
    noise: object
    gain: float
    after: float

    @property
    def prior(self):
        return jb.Normal(np.zeros(self.dim), std=1.0)

    def draw(self, count, seed):
        points = np.random.default_rng([seed, count]).standard_normal((count, self.dim))
        return points, self.simulate(points)

    def problem(self, count, seed):
        """Also the design that takes every measurement."""
        points, outputs = self.draw(count, seed)
        problem = jb.Problem(jb.Runs(points, outputs), self.prior, self.noise)
        return problem, np.arange(outputs.shape[1] - 1)


LAST = jb.Forecast(lambda row: row[-1], resolution=0.1, solved=True)


def twisted(x, strength=0.15, xp=np):
    """Turns the first two by an angle that grows with their radius: a standard normal stays one."""
    first, second = x[..., :1], x[..., 1:2]
    angle = strength * (first**2 + second**2)
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.concatenate([cos * first - sin * second, sin * first + cos * second, x[..., 2:]], -1)


def linear_answers(matrix, forecast, std):
    """The gain, and the forecast's std afterwards."""
    seen = np.eye(len(matrix)) + matrix @ matrix.T / std**2
    link = matrix @ forecast / std
    after = np.sqrt(forecast @ forecast - link @ np.linalg.solve(seen, link))
    return 0.5 * np.linalg.slogdet(seen)[1], after


def hidden_rows(dim, outputs, seed=0):
    """The later parameters matter ever less. The last row is the forecast's."""
    return np.random.default_rng(seed).normal(size=(outputs + 1, dim)) / np.arange(1, dim + 1)


def hidden(dim=4, outputs=3, std=0.02):
    rows = hidden_rows(dim, outputs)
    answers = linear_answers(rows[:-1], rows[-1], std)
    return Box(lambda x: twisted(x) @ rows.T, dim, jb.GaussianNoise(std=std), *answers)


def by_histogram(function, std):
    """Of y = function(x) + noise, with x itself as the forecast, on a fine grid of x and of y."""
    x = ndtri((np.arange(2**22) + 0.5) / 2**22)
    y, step = function(x), std / 16
    cells = ((y - y.min()) / step + 128.5).astype(int)
    masses, sums = (
        gaussian_filter1d(np.bincount(cells, own, cells.max() + 129) / len(x), 16.0, truncate=7)
        for own in (None, x)
    )
    gain = entr(masses).sum() + np.log(step) - stats.norm(0, std).entropy()
    return gain, np.sqrt(np.mean(x**2) - np.sum(sums**2 / np.maximum(masses, 1e-300)))


def beside_a_line(function, std):
    """The function of the first parameter is read, and the second parameter as it is."""
    gain, after = by_histogram(function, std)

    def simulate(x):
        return np.column_stack([function(x[:, 0]), x[:, 1], x[:, 0]])

    return Box(simulate, 2, jb.GaussianNoise(std=std), gain + np.log1p(std**-2) / 2, after)


def _chaos(x):
    """Twelve steps of the logistic map, on top of a trend."""
    state = stats.norm.cdf(x)
    for _ in range(12):
        state = 4 * state * (1 - state)
    return x + state


def _counts():
    """A count of mean 20 exp(x / 2)."""
    x, y = np.linspace(-6, 6, 2001), np.arange(700)
    chances = stats.poisson.pmf(y, 20 * np.exp(x / 2)[:, None])
    weights = stats.norm.pdf(x) / stats.norm.pdf(x).sum()
    evidence = weights @ chances
    gain = entr(evidence).sum() - weights @ entr(chances).sum(axis=1)
    after = np.sqrt(1 - np.sum(((weights * x) @ chances) ** 2 / np.maximum(evidence, 1e-300)))
    return Box(
        lambda x: np.column_stack([20 * np.exp(x[:, 0] / 2), x[:, 0]]), 2, jb.Poisson(), gain, after
    )


def _failing():
    """One run in twenty fails, all in a tail."""
    whole = hidden()
    return whole._replace(simulate=lambda x: np.where(x[:, :1] > 1.645, np.nan, whole.simulate(x)))


_BUILDERS = {
    "smooth, 4 parameters": hidden,
    "smooth and skewed": lambda: beside_a_line(lambda x: np.exp(0.7 * x), 0.03),
    "smooth, counts": _counts,
    "a jump": lambda: beside_a_line(lambda x: x - 1.5 * (x > 0.5), 0.03),
    "a kink": lambda: beside_a_line(lambda x: np.abs(x - 0.3), 0.03),
    "a chaotic map": lambda: beside_a_line(_chaos, 0.03),
    "failed runs": _failing,
    "500 parameters": lambda: hidden(500, 3, 0.05),
}
CHOSEN = "3 chosen among 1,000"
BOXES = [*_BUILDERS, CHOSEN]


@functools.cache
def box(name):
    return _BUILDERS[name]()


def _chosen(count, seed, key):
    """The answers are those of the picks, whichever they are."""
    rows, std = hidden_rows(6, 1000), 0.05
    points = np.random.default_rng([seed, count]).standard_normal((count, 6))
    outputs, noise = twisted(points) @ rows.T, jb.GaussianNoise(std=std)
    options = {"key": key, "points": points, "prior": jb.Normal(np.zeros(6), std=1.0)}
    picks = jb.select(outputs[:, :-1], noise, 3, **options)
    # Only the std of these is looked at, and rtol is their gain's.
    aimed = jb.select(outputs, noise, 3, target=[1000], goal="variance", rtol=0.9, **options)
    gain = linear_answers(rows[list(picks.columns)], rows[-1], std)[0]
    after = linear_answers(rows[list(aimed.columns)], rows[-1], std)[1]
    return picks.estimate, aimed.uncertainty, gain, after


def trial(name, count, seed):
    """For the gain and for the std: covered, converged, confidently wrong, the half-width, and
    the place of the truth in the interval, which is from 0 to 1 if it is covered."""
    key = jax.random.key(seed)
    with warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning):
        if name == CHOSEN:
            found, left, gain, after = _chosen(count, seed, key)
        else:
            *_, gain, after = box(name)
            problem, design = box(name).problem(count, seed)
            found = jb.eig(problem, design, key=key)
            left = jb.uncertainty(problem, design, key=key, target=LAST)
    (lower,), (value,), (upper,) = left.lower, left.after, left.upper
    return np.array(
        [
            [
                found.lower <= gain <= found.upper,
                found.converged,
                found.converged and abs(found.eig / gain - 1) > 0.03,
                (found.upper - found.lower) / 2 / gain,
                (gain - found.lower) / (found.upper - found.lower),
            ],
            [
                lower <= after <= upper,
                left.converged,
                left.converged and abs(value / after - 1) > 0.15,
                (upper - lower) / 2 / after,
                (after - lower) / (upper - lower),
            ],
        ]
    )
