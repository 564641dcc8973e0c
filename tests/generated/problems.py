"""A seed's problem: a random model, earlier data drawn from it, a question, and the answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from few_runs import twisted

import jaxbed as jb

from . import data, priors, quadrature
from .factors import FACTORS, Levels, Scale


def _namespace(x):
    return jnp if isinstance(x, jax.Array) else np


class Curved(eqx.Module):
    """Of two parameters. A reading looks along its angle, and the response may fold over."""

    # The weights of a rising, a saturating and a folded response.
    shapes: np.ndarray
    # That of the parameters' product, and the forecast's angle.
    coupling: np.ndarray
    aim: np.ndarray

    def signals(self, s, design):
        xp, a, b = _namespace(s), s[..., :1], s[..., 1:2]
        t = xp.cos(design) * a + xp.sin(design) * b + self.coupling * a * b
        rising, (first, second, third) = xp.arcsinh(t), self.shapes
        return first * rising + second * xp.tanh(t) + third * (xp.hypot(0.5, rising) - 1)

    def forecast(self, s):
        xp, a, b = _namespace(s), s[..., 0], s[..., 1]
        return xp.cos(self.aim) * a + xp.sin(self.aim) * b + 0.3 * xp.arcsinh(a * b)


class Hidden(eqx.Module):
    """Linear in the latents, once two of them are turned in a way that keeps them normal."""

    phases: np.ndarray
    aim: np.ndarray
    twist: np.ndarray
    level: str = eqx.field(static=True)

    def _linear(self, s):
        xp = _namespace(s)
        z = (priors.links if self.level == priors.MANY else priors.INVERTIBLE[self.level][1])(s, xp)
        return xp.concatenate([z[..., :1], twisted(z[..., 1:], self.twist, xp)], axis=-1)

    def rows(self, design, xp=np):
        orders = 1.0 + xp.arange(len(self.phases))
        return xp.cos(design[:, None] * orders + self.phases) / orders

    def signals(self, s, design):
        return self._linear(s) @ self.rows(design, _namespace(s)).T

    def forecast(self, s):
        return self._linear(s) @ self.aim


class Stated(eqx.Module):
    """In the user's units, for JAX or for NumPy."""

    model: Curved | Hidden
    kind: data.Gaussian
    scale: Scale

    def __call__(self, x, design):
        signals = self.model.signals(self.scale.standard(x), design)
        return self.kind.outputs(signals, _namespace(x))

    def forecast(self, x):
        return self.scale.stated(self.model.forecast(self.scale.standard(x)))


class Generated(NamedTuple):
    forward: Stated
    # Call it under the problem's precision.
    prior: Callable
    # Their design, and the data as a user has them.
    earlier: tuple[np.ndarray, np.ndarray]
    design: np.ndarray
    target: Any
    truth: float
    # How far off the truth may be.
    slack: float


def _as_arrays(scale):
    """Problems that differ only in arrays share their compiled programs."""
    return Scale(*map(np.asarray, scale))


def generate(levels: Levels, seed):
    rng, is_high = np.random.default_rng([seed, 1]), levels.gain == FACTORS.gain[1]
    scale, of_outputs = (_as_arrays(Scale.of(levels, rng)) for _ in range(2))
    if levels.prior == "on a simplex":
        scale = _as_arrays(priors.OF_SHARES)
    std = np.exp(rng.uniform(*np.log((0.02, 0.1) if is_high else (0.15, 0.7))))
    kind = data.KINDS[levels.data](np.asarray(std), of_outputs)
    readings = rng.integers(2, 9) if is_high else rng.integers(1, 3)
    earlier, design = (rng.uniform(0, np.pi, count) for count in (levels.earlier, readings))
    is_of_first = levels.question == "an index" or (
        levels.question == "a std" and not is_high and rng.random() < 0.5
    )
    with jax.enable_x64(True):
        model, prior, y, resolution, truth, slack = (_hidden if is_high else _curved)(
            levels, scale, kind, earlier, design, is_of_first, rng
        )
    forward, target = Stated(model, kind, scale), [0] if is_of_first else None
    if levels.question != "all of x" and not is_of_first:
        target = jb.Forecast(forward.forecast, resolution=resolution * scale.unit)
    unit = float(scale.unit) if levels.question == "a std" else 1.0
    seen = earlier, kind.reported(y)
    return Generated(forward, prior, seen, design, target, unit * truth, unit * slack)


def _curved(levels, scale, kind, earlier, design, is_of_first, rng):
    prior = priors.plane(levels.prior, scale, rng)
    shapes, coupling = 2 * rng.dirichlet([0.5] * 3), rng.normal(0, 0.25)
    model = Curved(shapes, np.asarray(coupling), np.asarray(rng.uniform(0, np.pi)))
    true = prior.quantiles(rng.standard_normal((1, 2)))[0]
    y = kind.sample(model.signals(true, earlier), earlier, rng)

    def log_likelihood(s):
        signals = kind.independent(model.signals(s, earlier), earlier)
        with np.errstate(over="ignore", divide="ignore"):
            return kind.log_prob(kind.independent(y, earlier), signals).sum(axis=1)

    first = quadrature.grid_of(prior, log_likelihood, 14)
    spread = np.sqrt(np.cov(model.forecast(first.x), aweights=first.weights, ddof=0))
    resolution = max(rng.uniform(0.2, 0.6) * spread, 0.01)

    def answer(panels):
        grid = quadrature.grid_of(prior, log_likelihood, panels)
        tables = [
            quadrature.chances(kind.log_prob, kind.outcomes(own, grid.weights), own, grid.weights)
            for own in kind.independent(model.signals(grid.x, design), design).T
        ]
        values = grid.x[:, 0] if is_of_first else model.forecast(grid.x)
        if levels.question == "a std":
            return quadrature.std_after(grid, tables, values)
        if levels.question == "a forecast":
            return quadrature.about_a_forecast(grid, tables, values, resolution)
        return (quadrature.about_the_first if is_of_first else quadrature.about_all)(grid, tables)

    return model, prior.stated, y, resolution, *quadrature.refined(answer)


def _hidden(levels, scale, kind, earlier, design, is_of_first, rng):
    is_many = levels.prior == priors.MANY
    dim = rng.choice([300, 1200] if is_many else [3, 6, 12])
    stated, quantiles = (
        priors.chain(dim, scale) if is_many else priors.independent(levels.prior, dim, scale, rng)
    )
    aim = rng.normal(size=dim) / np.arange(1, dim + 1)
    phases, twist = rng.uniform(0, 7, dim), rng.uniform(0, 0.15)
    # Under a precision, `condition` takes only a linear model.
    twist *= not (is_many and levels.earlier)
    model = Hidden(phases, aim, np.asarray(twist), levels.prior)
    true = quantiles(rng.standard_normal(dim))
    y = kind.sample(model.signals(true, earlier), earlier, rng)
    seen, new = (kind.independent(model.rows(d).T, d) / kind.std for d in (earlier, design))
    before = np.linalg.inv(np.eye(dim) + seen @ seen.T)
    after = np.linalg.inv(np.eye(dim) + seen @ seen.T + new @ new.T)
    row = np.eye(dim)[0] if is_of_first else aim
    resolution = rng.uniform(0.02, 0.3) * np.sqrt(row @ before @ row)
    blur = resolution**2 * (not is_of_first)
    truth = 0.5 * np.log((row @ before @ row + blur) / (row @ after @ row + blur))
    if levels.question == "all of x":
        truth = 0.5 * np.linalg.slogdet(before @ np.linalg.inv(after))[1]
    elif levels.question == "a std":
        truth = np.sqrt(row @ after @ row)
    return model, stated, y, resolution, truth, 0.0
