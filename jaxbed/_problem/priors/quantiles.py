"""Smooth quantile functions of a standard normal latent, from tables.

Each is a cubic spline t(z) on even knots, straight beyond them, and then a map of the line onto
the support. In those coordinates even a heavy tail grows no faster than z², so the spline keeps its
relative accuracy far out.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._base.arrays import Host, to_device

# A normal latent has a mass of 1e-16 beyond this reach. The knots' spacing gives six digits.
REACH, _PER_UNIT = 8.25, 64
KNOTS = np.linspace(-REACH, REACH, int(2 * REACH * _PER_UNIT) + 1)


def onto_the_line(x: Host, low: Host, high: Host, centre: Host, width: Host) -> Host:
    """The logit, the logarithm or the inverse of sinh, as the support has two ends, one or none."""
    with np.errstate(all="ignore"):
        from_low = np.where(np.isfinite(low), np.log(x - low), 0)
        from_high = np.where(np.isfinite(high), np.log(high - x), 0)
        is_bounded = np.isfinite(low) | np.isfinite(high)
        return np.where(is_bounded, from_low - from_high, np.arcsinh((x - centre) / width))


class Quantiles(eqx.Module):
    """One for each parameter."""

    table: Float[Array, "knots dim"]
    low: Float[Array, " dim"]
    high: Float[Array, " dim"]
    centre: Float[Array, " dim"]
    width: Float[Array, " dim"]
    _slopes: Float[Array, "knots dim"]

    def __init__(self, table: Any, low: Any, high: Any, centre: Any, width: Any) -> None:
        """Where `table` is not finite, as rounding makes it in the tails, it goes on straight."""
        table = np.column_stack([_continued(column) for column in np.asarray(table, float).T])
        steps = np.diff(table, axis=0)
        # The harmonic mean of the neighbouring steps keeps the spline monotone (Fritsch and
        # Butland, "A method for constructing local monotone piecewise cubic interpolants").
        inner = 2 * steps[1:] * steps[:-1] / np.maximum(steps[1:] + steps[:-1], 1e-300)
        self.table, self._slopes = (
            to_device(table),
            to_device(np.vstack([steps[0], inner, steps[-1]])),
        )
        ends = (to_device(np.asarray(part, float)) for part in (low, high, centre, width))
        self.low, self.high, self.centre, self.width = ends

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        place = (z.astype(self.table.dtype) + REACH) * _PER_UNIT
        knot = jnp.clip(jnp.floor(place), 0, len(KNOTS) - 2).astype(int)
        share, columns = place - knot, jnp.arange(len(z))
        s = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        start, first, last = (
            self.table[knot, columns],
            self._slopes[knot, columns],
            self._slopes[knot + 1, columns],
        )
        rise = self.table[knot + 1, columns] - start
        t = start + s * (first + s * (3 * rise - 2 * first - last + s * (first + last - 2 * rise)))
        return self._onto_the_support(t + (share - s) * rise)

    def latents_of(self, x: Float[np.ndarray, "rows dim"]) -> Float[np.ndarray, "rows dim"]:
        """The inverse, to five digits. NaN outside the support."""
        parts = (self.low, self.high, self.centre, self.width)
        t = onto_the_line(x, *(np.asarray(part, float) for part in parts))
        columns = zip(t.T, np.asarray(self.table, float).T, strict=True)
        return np.column_stack([np.interp(own, table, KNOTS) for own, table in columns])

    def _onto_the_support(self, t: Array) -> Array:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

        def only(is_used: Array) -> Array:
            """Keeps the overflow of one form out of the derivative of another."""
            return jnp.where(is_used, t, 0)

        near_an_end = (high - low) * jax.nn.sigmoid(-jnp.where(t < 0, -t, t))
        return jnp.select(
            [has_low & has_high, has_low, has_high],
            [
                jnp.where(t < 0, low + near_an_end, high - near_an_end),
                low + jnp.exp(only(has_low & ~has_high)),
                high - jnp.exp(-only(has_high & ~has_low)),
            ],
            self.centre + self.width * jnp.sinh(only(~has_low & ~has_high)),
        )


def _continued(column: Host) -> Host:
    known = np.flatnonzero(np.isfinite(column))
    values = np.maximum.accumulate(column[known])
    # Over a quarter of a std, since the last finite values are the coarsest.
    back = min(_PER_UNIT // 4, len(known) - 1)
    first, last = (
        (values[b] - values[a]) / (known[b] - known[a]) for a, b in ((0, back), (-1 - back, -1))
    )
    knots = np.arange(len(column))
    below, above = np.minimum(knots - known[0], 0), np.maximum(knots - known[-1], 0)
    return np.interp(knots, known, values) + first * below + last * above
