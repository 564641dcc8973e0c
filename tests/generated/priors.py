"""One parameter's prior: as a user states it, and as a map from a standard normal latent."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri as jax_ndtri
from jax.tree_util import Partial
from scipy import sparse, stats
from scipy.special import ndtr, ndtri

import jaxbed as jb


class Margin(NamedTuple):
    # Takes a `Scale`.
    stated: Callable
    # From latents to the parameter in standard units, where it has a spread of about one.
    quantile: Callable
    # The latents at which that jumps or bends.
    breaks: tuple = ()
    is_discrete: bool = False


def _of_scipy(family, *shape, loc=0.0, scale=1.0):
    standard = family(*shape, loc=loc, scale=scale)
    return Margin(
        lambda own: jb.Distribution(family(*shape, loc=own.stated(loc), scale=own.unit * scale)),
        lambda z: np.where(z < 0, standard.ppf(ndtr(z)), standard.isf(ndtr(-z))),
    )


def _normal(rng):
    return Margin(lambda own: jb.Normal(own.offset, std=own.unit), lambda z: z)


def _lognormal(rng):
    shifted = _of_scipy(stats.lognorm, 0.6)

    def stated(own):
        return shifted.stated(own) if own.offset else jb.LogNormal(np.log(own.unit), std=0.6)

    return shifted._replace(stated=stated)


def _uniform(rng):
    return Margin(
        lambda own: jb.Uniform(own.stated(-1.7), own.stated(1.7)), lambda z: 3.4 * ndtr(z) - 1.7
    )


def _histogram(rng):
    """Its middle bin is empty."""
    share, edges = rng.uniform(0.15, 0.85), np.array([-1.8, -0.6, 0.5, 1.6])
    standard = stats.rv_histogram(([share, 0, 1 - share], edges), density=False)
    return Margin(
        lambda own: jb.Distribution(standard(loc=own.offset, scale=own.unit)),
        lambda z: standard.ppf(ndtr(z)),
        (ndtri(share),),
    )


def _parted_quantile(offset, unit, u):
    z = jax_ndtri(u)
    return offset + unit * (z + jnp.where(z > 0.5, 1, 0))


def _parted(rng):
    """A normal, cut at a half and pulled apart."""
    return Margin(
        lambda own: jb.Transformed(Partial(_parted_quantile, *map(np.asarray, own)), 1),
        lambda z: z + (z > 0.5),
        (0.5,),
    )


def _atoms(rng):
    values, weights = np.linspace(-1.5, 1.5, 5) + rng.uniform(-0.3, 0.3, 5), rng.dirichlet([2] * 5)
    breaks = ndtri(np.cumsum(weights)[:-1])
    return Margin(
        lambda own: jb.Samples(own.stated(values), weights),
        lambda z: values[np.searchsorted(breaks, z)],
        tuple(breaks),
        is_discrete=True,
    )


def _johnson_su(rng):
    return _of_scipy(stats.johnsonsu, 0, 1, scale=0.5)


def _johnson_sb(rng):
    return _of_scipy(stats.johnsonsb, 0, 1, loc=-2, scale=4)


FAMILIES = {
    "normal": [_normal],
    "skewed": [
        _lognormal,
        lambda rng: _of_scipy(stats.gamma, rng.uniform(1, 3), loc=-1, scale=0.7),
    ],
    "bounded": [
        _uniform,
        lambda rng: _of_scipy(stats.beta, rng.uniform(0.6, 3), 2, loc=-2, scale=4),
    ],
    "heavy-tailed": [lambda rng: _of_scipy(stats.t, rng.uniform(4, 7), scale=0.8), _johnson_su],
    "with gaps": [_histogram, _parted],
    "discrete": [_atoms],
}
# Those whose latent a model can find again, with the function that does so.
INVERTIBLE = {
    "normal": (_normal, lambda s, xp: s),
    "skewed": (_lognormal, lambda s, xp: xp.log(s) / 0.6),
    "bounded": (_johnson_sb, lambda s, xp: xp.log((2 + s) / (2 - s))),
    "heavy-tailed": (_johnson_su, lambda s, xp: xp.arcsinh(2 * s)),
    "with gaps": (_parted, lambda s, xp: s - xp.where(s > 1, 1, 0)),
}


MANY = "many, by a sparse precision"
# The correlation of each of many parameters with the next.
_LINK = 0.8


def links(s, xp):
    """The independent standard normals of such a chain."""
    steps = (s[..., 1:] - _LINK * s[..., :-1]) / (1 - _LINK**2) ** 0.5
    return xp.concatenate([s[..., :1], steps], axis=-1)


def chain(dim, scale):
    """How to state that prior, and its map from latents to standard units."""
    whitener = links(np.eye(dim), np).T
    precision = sparse.csr_array(whitener.T @ whitener / scale.unit**2)
    return (
        lambda: jb.Normal(np.full(dim, scale.offset), precision=precision),
        lambda z: np.linalg.solve(whitener, z),
    )


def independent(level, dim, scale, rng):
    """Likewise."""
    margin = INVERTIBLE[level][0](rng)
    return lambda: jb.Independent(*[margin.stated(scale)] * dim), margin.quantile


class Plane(NamedTuple):
    """A prior of two parameters, of which the first depends on the first latent alone."""

    # Call it under the problem's precision.
    stated: Callable
    # From rows of latents to parameters in standard units.
    quantiles: Callable
    margins: list[Margin]


def plane(level, scale, rng):
    if level == "fitted":
        return _fitted(scale, rng)
    if level == "on a simplex":
        return _simplex(rng)
    families = FAMILIES[level], [*FAMILIES[level], _normal]
    margins = [own[rng.integers(len(own))](rng) for own in families]
    return Plane(
        lambda: jb.Independent(*(one.stated(scale) for one in margins)),
        lambda z: np.column_stack([one.quantile(z[:, k]) for k, one in enumerate(margins)]),
        margins,
    )


def _fitted(scale, rng):
    """The prior is whatever the fit made of the draws, so its own map is taken, in float64."""
    correlation = rng.uniform(-0.7, 0.7)
    z = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 2000)
    draws = scale.stated(np.column_stack([2 * np.expm1(0.4 * z[:, 0]), z[:, 1]]))
    to_parameters = jnp.vectorize(jb.Fitted(draws).from_latent, signature="(n)->(n)")
    return Plane(
        lambda: jb.Fitted(draws),
        lambda z: scale.standard(np.asarray(to_parameters(z))),
        [_normal(rng)] * 2,
    )


# The offset and the unit of shares, which a user cannot choose.
OF_SHARES = 1 / 3, 1 / 4


def _simplex(rng):
    """Of three shares. The model reads the first two, which leave the last no freedom."""
    first, second, third = concentrations = rng.uniform(0.7, 4, 3)
    margins = [_of_scipy(stats.beta, first, second + third), _of_scipy(stats.beta, second, third)]

    def quantiles(z):
        taken, of_the_rest = (one.quantile(z[:, k]) for k, one in enumerate(margins))
        return (np.column_stack([taken, (1 - taken) * of_the_rest]) - OF_SHARES[0]) / OF_SHARES[1]

    return Plane(lambda: jb.Dirichlet(concentrations), quantiles, margins)
