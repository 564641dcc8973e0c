"""Kinds of data: as a user states them, and by SciPy's distributions.

A model gives a signal of order one for each reading, and the kind makes outputs of that.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxbed as jb

from .panels import outcomes_around


def _chance(signal, xp):
    return (1 + xp.tanh(signal / 2)) / 2


class Gaussian(eqx.Module):
    """`std` is in the signal's units, and `scale` takes those to the outputs'."""

    std: np.ndarray
    scale: tuple

    def outputs(self, signal, xp):
        return self.scale.stated(signal)

    def stated(self):
        return jb.GaussianNoise(std=self.std * self.scale.unit)

    def at(self, signal):
        """The distribution of each reading, in standard units."""
        return stats.norm(signal, self.std)

    def independent(self, signals, design):
        """Signals, or data, as those of independent readings."""
        return signals

    def log_prob(self, y, signal):
        return self.at(signal).logpdf(y)

    def sample(self, signals, design, rng):
        return self.at(signals).rvs(len(signals), rng)

    def reported(self, y):
        return self.scale.stated(y)

    def outcomes(self, signal, weights):
        """Those of one reading, and the measure of each."""
        return outcomes_around(self.at(signal).median(), weights, self.std)


class Correlated(Gaussian):
    def stated(self):
        return jb.GaussianNoise(cov=jb.ExponentialCov(self.std * self.scale.unit, 1.0, nugget=0.2))

    def _root(self, design):
        distances = np.abs(design[:, None] - design)
        return np.linalg.cholesky(0.8 * np.exp(-distances) + 0.2 * np.eye(len(design)))

    def independent(self, signals, design):
        return signals @ np.linalg.inv(self._root(design)).T

    def sample(self, signals, design, rng):
        return signals + self.std * self._root(design) @ rng.standard_normal(len(signals))


class Relative(Gaussian):
    """An offset would change it."""

    def outputs(self, signal, xp):
        return self.scale.unit * 6 * _chance(signal, xp)

    def stated(self):
        return jb.GaussianNoise(std=self.std * self.scale.unit, relative=0.15)

    def at(self, signal):
        return stats.norm(mean := 6 * _chance(signal, np), np.hypot(self.std, 0.15 * mean))

    def reported(self, y):
        return self.scale.unit * y


class Student(Gaussian):
    def stated(self):
        return jb.StudentNoise(4, scale=self.std * self.scale.unit)

    def at(self, signal):
        return stats.t(4, signal, self.std)


class Censored(Gaussian):
    """Below a signal of zero."""

    def stated(self):
        return jb.Censored(super().stated(), low=self.scale.offset)

    def log_prob(self, y, signal):
        return np.where(y > 0, self.at(signal).logpdf(y), self.at(signal).logcdf(0))

    def sample(self, signals, design, rng):
        return np.maximum(super().sample(signals, design, rng), 0)

    def outcomes(self, signal, weights):
        y, measures = outcomes_around(signal, weights, self.std, least=0.0)
        return np.append(0, y), np.append(1, measures)


class OwnStd(Censored):
    """It grows with the signal, from `std` to twice that."""

    def _stds(self, signal, xp):
        return self.std * (1 + _chance(signal, xp))

    def outputs(self, signal, xp):
        return xp.stack([self.scale.stated(signal), self.scale.unit * self._stds(signal, xp)], -2)

    def stated(self):
        return jb.Likelihood.gaussian(low=self.scale.offset)

    def at(self, signal):
        return stats.norm(signal, self._stds(signal, np))


def _gumbel_log_prob(width, y, outputs):
    errors = (y - outputs) / width
    return jnp.sum(-errors - jnp.exp(-errors) - jnp.log(width))


def _gumbel_sample(width, key, outputs):
    return outputs + width * jax.random.gumbel(key, outputs.shape, outputs.dtype)


class Gumbel(Gaussian):
    def stated(self):
        width, functions = (
            np.asarray(self.std * self.scale.unit),
            (_gumbel_log_prob, _gumbel_sample),
        )
        return jb.Likelihood(*(jax.tree_util.Partial(one, width) for one in functions))

    def at(self, signal):
        return stats.gumbel_r(signal, self.std)

    def outcomes(self, signal, weights):
        return outcomes_around(signal, weights, self.std / 2)


class Counts(Gaussian):
    def outputs(self, signal, xp):
        return 0.5 + 30 * _chance(signal, xp)

    def stated(self):
        return jb.Poisson()

    def at(self, signal):
        return stats.poisson(self.outputs(signal, np))

    def log_prob(self, y, signal):
        return self.at(signal).logpmf(y)

    def reported(self, y):
        return y

    def outcomes(self, signal, weights):
        y = np.arange(self.at(signal.max()).isf(1e-12) + 1)
        return y, np.ones(len(y))


class YesOrNo(Counts):
    def outputs(self, signal, xp):
        return 0.02 + 0.96 * _chance(2 * signal, xp)

    def stated(self):
        return jb.Bernoulli()

    def at(self, signal):
        return stats.bernoulli(self.outputs(signal, np))


class Successes(Counts):
    def outputs(self, signal, xp):
        return signal

    def stated(self):
        return jb.Binomial(12, logits=True)

    def at(self, signal):
        return stats.binom(12, _chance(signal, np))


class Ratings(Counts):
    """Four trials into three ordered classes. In standard units a datum is a row of `WAYS`."""

    WAYS = np.array([own for own in itertools.product(range(5), repeat=3) if sum(own) == 4])

    def outputs(self, signal, xp):
        above, far_above = _chance(2 * signal + 1, xp), _chance(2 * signal - 1, xp)
        return 0.01 + 0.97 * xp.stack([1 - above, above - far_above, far_above], axis=-1)

    def stated(self):
        return jb.Multinomial(4)

    def log_prob(self, y, signal):
        ways = self.WAYS[y]
        orders = stats.multinomial.logpmf(ways, 4, [1 / 3] * 3) + 4 * np.log(3)
        return orders + np.sum(ways * np.log(self.outputs(signal, np)), axis=-1)

    def sample(self, signals, design, rng):
        counts = rng.multinomial(4, self.outputs(signals, np))
        return (counts[:, None] == self.WAYS).all(axis=-1).argmax(axis=1)

    def reported(self, y):
        return self.WAYS[y]

    def outcomes(self, signal, weights):
        return np.arange(len(self.WAYS)), np.ones(len(self.WAYS))


KINDS = {
    "Gaussian": Gaussian,
    "correlated": Correlated,
    "relative": Relative,
    "Student": Student,
    "censored": Censored,
    "a Likelihood": Gumbel,
    "counts": Counts,
    "yes or no": YesOrNo,
    "successes": Successes,
    "ratings": Ratings,
    "a std from the model": OwnStd,
}
GAUSSIAN = ["Gaussian", "correlated"]
