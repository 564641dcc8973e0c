"""Problems whose EIG is known independently, for the tests and the calibration benchmark."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from oracles import gaussian_eig, normal_scalar_eig, scalar_eig
from scipy.special import ndtr, xlogy

import jaxbed as jb


class Known(NamedTuple):
    problem: jb.Problem
    truth: float
    design: Any = None
    target: Any = None


def _noise(std):
    return jb.GaussianNoise(std=std)


def _standard(f, std, dim=1):
    return jb.Problem(lambda x, _: f(x), jb.Normal(np.zeros(dim), std=1.0), _noise(std))


def _midpoints(low, high, count=20000):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def huan_marzouk():
    def forward(x, d):
        return x**3 * d**2 + x * jnp.exp(-jnp.abs(0.2 - d))

    return jb.Problem(forward, jb.Uniform(0.0, 1.0), _noise(0.01))


def _correlated():
    matrix = np.array([[1.0, 2], [2, 3], [3, 4]])
    noise = 0.1 * np.eye(3) - 0.05 * (np.eye(3, k=1) + np.eye(3, k=-1))
    prior = jb.Normal([0, 0], cov=[[2, -1], [-1, 2]])
    return Known(jb.Problem(lambda x, _: matrix @ x, prior, jb.GaussianNoise(cov=noise)), 4.457380)


def _ab_test():
    arms = np.repeat([0, 1], 50)
    problem = jb.Problem(lambda x, _: x[arms], jb.Normal(0, std=[10, 2.5]), _noise(1.0))
    return Known(problem, 7.132596)


def _hundred_outputs():
    # Orthogonal profiles carry tanh(x₁) and x₂³, so the gain splits into two scalar ones.
    t = (np.arange(100) + 0.5) / 100
    profiles = np.stack([np.cos(np.pi * t), np.cos(2 * np.pi * t)], 1) / np.sqrt(50)
    problem = _standard(lambda x: profiles @ jnp.stack([jnp.tanh(x[0]), x[1] ** 3]), 0.5, 2)
    return Known(problem, normal_scalar_eig(np.tanh, 0.5) + normal_scalar_eig(lambda x: x**3, 0.5))


def _rare_event():
    chance = ndtr(-2.8)
    truth = -xlogy(chance, chance) - xlogy(1 - chance, 1 - chance)
    return Known(_standard(lambda x: 30.0 * (x > 2.8), 1.0), truth)


def _bounded_sharp():
    problem = jb.Problem(lambda x, _: x, jb.Uniform(np.zeros(3), 1.0), _noise(0.005))
    return Known(problem, 3 * scalar_eig(_midpoints(0, 1), 0.005))


def _nuisance():
    # sinh undoes the prior's arcsinh, so the answer is that of a linear Gaussian model.
    from jax.scipy.special import ndtri

    matrix = np.array([[1.0, 0.8, 0.0], [0.0, 0.5, 1.0], [1.0, -1.0, 0.5]])
    prior = jb.Transformed(lambda u: jnp.arcsinh(ndtri(u)), 3)
    problem = jb.Problem(lambda x, _: matrix @ jnp.sinh(x), prior, _noise(0.3))
    rest = gaussian_eig(matrix[:, 1:2], np.eye(1), 0.09 * np.eye(3))
    return Known(problem, gaussian_eig(matrix, np.eye(3), 0.09 * np.eye(3)) - rest, None, [0, 2])


def _lognormal(std, dim=1):
    problem = jb.Problem(lambda x, _: x, jb.LogNormal(np.zeros(dim), std=0.7), _noise(std))
    return Known(problem, dim * normal_scalar_eig(lambda x: np.exp(0.7 * x), std, 5.5, 40001))


_BUILDERS: dict[str, Callable[[], Known]] = {
    "darcy, paper's noise": lambda: Known(jb.models.darcy(), 8.04337e-5),
    "darcy, std 1e-3": lambda: Known(jb.models.darcy(noise_std=1e-3), 1.3620),
    "darcy, std 3e-4": lambda: Known(jb.models.darcy(noise_std=3e-4), 2.6460),
    "deconvolution": lambda: Known(jb.models.deconvolution(), 1.567754684195),
    "deconvolution, std 0.2": lambda: Known(jb.models.deconvolution(noise_std=0.2), 8.894719),
    "deconvolution, std 0.02": lambda: Known(jb.models.deconvolution(noise_std=0.02), 23.233864),
    "deconvolution, std 0.002": lambda: Known(jb.models.deconvolution(noise_std=0.002), 44.168619),
    "correlated linear": _correlated,
    "Huan-Marzouk, d = 0": lambda: Known(huan_marzouk(), 3.008295, 0.0),
    "Huan-Marzouk, d = 0.2": lambda: Known(huan_marzouk(), 3.241977, 0.2),
    "Huan-Marzouk, d = 0.5": lambda: Known(huan_marzouk(), 3.171135, 0.5),
    "Huan-Marzouk, d = 1": lambda: Known(huan_marzouk(), 3.377332, 1.0),
    "identity": lambda: Known(_standard(lambda x: x, 0.1), 2.307560),
    "cubic in 4 coordinates": lambda: Known(_standard(lambda x: x + 0.2 * x**3, 0.02, 4), 17.1584),
    "square, two modes": lambda: Known(_standard(jnp.square, 0.2), 1.43908),
    "relative noise": lambda: Known(
        jb.Problem(lambda x, _: x, jb.Uniform(1, 10), jb.GaussianNoise(std=0.1, relative=0.05)),
        2.14114,
    ),
    "A/B test": _ab_test,
    "eight modes": lambda: Known(
        _standard(jnp.square, 0.02, 3), 3 * normal_scalar_eig(np.square, 0.02, 5.5, 40001)
    ),
    "kink": lambda: Known(
        _standard(lambda x: jnp.maximum(x, 0), 0.1, 2),
        2 * normal_scalar_eig(lambda x: np.maximum(x, 0), 0.1),
    ),
    "skewed prior": lambda: _lognormal(0.2),
    "skewed prior, sharp": lambda: _lognormal(0.02, 3),
    "100 outputs": _hundred_outputs,
    "bounded prior, sharp": _bounded_sharp,
    "faint sine": lambda: Known(
        _standard(lambda x: jnp.sin(3 * x), 150.0),
        0.5 * np.log1p((1 - np.exp(-18)) / 2 / 150**2),
    ),
    "rare event": _rare_event,
    "nuisance": _nuisance,
    "zero": lambda: Known(_standard(lambda x: 1 + 0 * x, 0.1, 2), 0.0),
}

NAMES = list(_BUILDERS)
# These have published or tabulated values, which `eig` must reach with its defaults.
REFERENCES = NAMES[: NAMES.index("eight modes")]


@functools.cache
def known(name):
    return _BUILDERS[name]()
