"""A prior from `scipy.stats`."""

import warnings
from typing import Any

import numpy as np
from jax import Array
from scipy.special import ndtr

from ..._base.arrays import Host
from .base import Prior
from .quantiles import KNOTS, Quantiles, onto_the_line

# The names of the quantile function and of its upper tail, in SciPy's two interfaces.
_INTERFACES = (("ppf", "isf"), ("icdf", "iccdf"))


def is_from_scipy(value: Any) -> bool:
    return any(hasattr(value, lower) and hasattr(value, upper) for lower, upper in _INTERFACES)


class Distribution(Prior):
    """A continuous distribution of `scipy.stats`, such as `gamma(2)` or `Normal(mu=0, sigma=1)`.

    Arrays among its parameters give several independent ones. Its quantiles are tabulated once, so
    that JAX can trace and differentiate them.

    Args:
        frozen: The distribution, of either of SciPy's two interfaces.

    Examples:
        >>> from scipy import stats
        >>> print(jb.Distribution(stats.expon()).from_cube(jnp.array([0.5])).round(2))
        [0.69]
    """

    _quantiles: Quantiles

    def __init__(self, frozen: Any) -> None:
        kinds = {kind.__name__ for kind in type(getattr(frozen, "dist", frozen)).__mro__}
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            raise ValueError(
                "This distribution is discrete. Give its values and weights to Samples."
            )
        if not is_from_scipy(frozen):
            raise ValueError(
                "Distribution takes a continuous distribution of scipy.stats in one variable, such "
                f"as scipy.stats.gamma(2); got {frozen!r:.60}. For draws, use Fitted."
            )
        lower, upper = next(
            (getattr(frozen, a), getattr(frozen, b)) for a, b in _INTERFACES if hasattr(frozen, a)
        )
        try:
            shape = np.shape(lower(0.5))
            tails = ndtr(-np.abs(KNOTS)).reshape(-1, *[1] * len(shape))
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                x = np.concatenate([lower(tails[KNOTS <= 0]), upper(tails[KNOTS > 0])])
        except TypeError as error:
            raise ValueError(
                f"Give the distribution its parameters, as in gamma(2): {error}"
            ) from None
        x = x.reshape(len(KNOTS), -1)
        low, high = (np.broadcast_to(end, shape).astype(float).ravel() for end in frozen.support())
        below, centre, above = x[np.searchsorted(KNOTS, [-1, 0, 1])]
        table = onto_the_line(x, low, high, centre, above - below)
        if not (np.all(above > below) and np.all(np.isfinite(table).sum(axis=0) > 1)):
            raise ValueError(
                "SciPy finds no quantiles for this distribution. Check its parameters."
            )
        self._quantiles = Quantiles(table, low, high, centre, above - below)

    @property
    def dim(self) -> int:
        return len(self._quantiles.low)

    def from_latent(self, w: Array) -> Array:
        return self._quantiles(w)

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return self._quantiles.latents_of(x)
