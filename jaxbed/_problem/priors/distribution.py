"""A prior from `scipy.stats`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from scipy.special import ndtr

from ..._base.arrays import Host
from .base import Prior
from .quantiles import KNOTS, Quantiles, onto_the_line, slopes_at

# The names of the quantile function and of its upper tail, in SciPy's two interfaces.
_INTERFACES = (("ppf", "isf"), ("icdf", "iccdf"))
# A spline may put this much mass in the wrong place between two knots. In a gap, where it would be
# told apart from all the rest, that adds 2e-5 nats to a gain.
_MISPLACED = 1e-6
# A gap takes about a hundred knots. The table holds every parameter at each.
_MOST_NUMBERS = 2**22


def is_from_scipy(value: Any) -> bool:
    return any(hasattr(value, lower) and hasattr(value, upper) for lower, upper in _INTERFACES)


def _in_order(table: Host) -> Host:
    """NaN for each quantile that turns back towards the median.

    Far in a tail SciPy's root finders may give up and return their first guess, as for
    beta(0.5, 2).
    """
    known, middle = np.where(np.isfinite(table), table, np.nan), len(KNOTS) // 2
    lower, upper = np.fmin.accumulate(known[middle::-1]), np.fmax.accumulate(known[middle:])
    setbacks = np.abs(known - np.vstack([lower[:0:-1], upper]))
    # Among the knots that matter, no more than a knot's usual rise passes as rounding.
    if np.any(setbacks[ndtr(-np.abs(KNOTS)) > _MISPLACED] > KNOTS[1] - KNOTS[0]):
        raise ValueError(
            "SciPy's quantiles of this distribution are out of order. Give draws of it to Fitted."
        )
    return np.where(setbacks > 0, np.nan, table)


def _refined(table: Host, quantiles: Callable[[Host], Host]) -> tuple[Host, Host]:
    """Halves the intervals at whose middle the spline misses the `quantiles`. Also the knots."""
    knots, open_ = KNOTS, np.arange(len(KNOTS) - 1)
    while True:
        between = np.diff(ndtr(knots))
        if not len(open_ := open_[between[open_] > 2 * _MISPLACED]):
            return table, knots
        lengths, masses = np.diff(knots)[open_, None], between[open_, None]
        true = quantiles(middles := knots[open_] + lengths[:, 0] / 2)
        with np.errstate(all="ignore"):
            slopes, rises = slopes_at(table, knots), np.diff(table, axis=0)[open_]
            spline = table[open_] + rises / 2 + lengths * (slopes[open_] - slopes[open_ + 1]) / 8
            # Where rounding leaves no rise, more knots would find none.
            is_missed = (rises > 0) & (np.abs(spline - true) * masses > _MISPLACED * rises)
        is_halved = (is_missed & np.isfinite(true)).any(axis=1)
        if is_halved.any() and (len(knots) + is_halved.sum()) * table.shape[1] > _MOST_NUMBERS:
            raise ValueError(
                "This distribution has too many gaps or steps to tabulate. Give each parameter "
                "its own in Independent(...), or give draws of it to Samples."
            )
        before = open_[is_halved]
        knots = np.insert(knots, before + 1, middles[is_halved])
        table = np.insert(table, before + 1, true[is_halved], axis=0)
        # Both halves, and their neighbours, whose slopes have changed.
        near = (before + np.arange(len(before)))[:, None] + np.arange(-1, 3)
        open_ = np.unique(near.clip(0, len(knots) - 2))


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

        def quantiles(z: Host) -> Host:
            """At rising latents, each from its nearer tail."""
            tails = ndtr(-np.abs(z)).reshape(-1, *[1] * len(shape))
            halves = (lower, tails[z <= 0]), (upper, tails[z > 0])
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                x = np.concatenate([function(own) for function, own in halves if len(own)])
            return x.reshape(len(z), -1)

        try:
            shape = np.shape(lower(0.5))
            x = quantiles(KNOTS)
        except TypeError as error:
            raise ValueError(
                f"Give the distribution its parameters, as in gamma(2): {error}"
            ) from None
        low, high = (np.broadcast_to(end, shape).astype(float).ravel() for end in frozen.support())
        below, centre, above = x[np.searchsorted(KNOTS, [-1, 0, 1])]
        table = onto_the_line(x, *(support := (low, high, centre, above - below)))
        if not (np.all(above > below) and np.all(np.isfinite(table).sum(axis=0) > 1)):
            raise ValueError(
                "SciPy finds no quantiles for this distribution. Check its parameters."
            )
        table, knots = _refined(_in_order(table), lambda z: onto_the_line(quantiles(z), *support))
        self._quantiles = Quantiles(table, *support, knots)

    @property
    def dim(self) -> int:
        return len(self._quantiles.low)

    def from_latent(self, w: Array) -> Array:
        return self._quantiles(w)

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return self._quantiles.latents_of(x)
