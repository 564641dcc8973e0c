"""Smooth quantile functions of a standard normal latent, from tables.

Each is a cubic spline t(z), straight beyond its knots, and then a map of the line onto the support.
In those coordinates even a heavy tail grows no faster than z², so the spline keeps its relative
accuracy far out. The knots are even, with more between them where a quantile jumps over a gap.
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
    # None for the even `KNOTS`, among which a place is found without a search.
    knots: Float[Array, " knots"] | None
    _slopes: Float[Array, "knots dim"]

    def __init__(
        self, table: Any, low: Any, high: Any, centre: Any, width: Any, knots: Host = KNOTS
    ) -> None:
        """Where `table` is not finite, as rounding makes it in the tails, it goes on straight."""
        table = np.column_stack([_continued(own, knots) for own in np.asarray(table, float).T])
        self.table, self._slopes = to_device(table), to_device(slopes_at(table, knots))
        self.knots = None if len(knots) == len(KNOTS) else to_device(knots)
        ends = (to_device(np.asarray(part, float)) for part in (low, high, centre, width))
        self.low, self.high, self.centre, self.width = ends

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        (knot, share, length), columns = self._place(z.astype(self.table.dtype)), jnp.arange(len(z))
        s = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        start, first, last = (
            self.table[knot, columns],
            length * self._slopes[knot, columns],
            length * self._slopes[knot + 1, columns],
        )
        rise = self.table[knot + 1, columns] - start
        t = start + s * (first + s * (3 * rise - 2 * first - last + s * (first + last - 2 * rise)))
        return self._onto_the_support(t + (share - s) * rise)

    def _place(self, z: Array) -> tuple[Array, Array, Any]:
        """The knot before z, the share of the way to the next, and the length of that way."""
        if self.knots is None:
            place = (z + REACH) * _PER_UNIT
            knot = jnp.clip(jnp.floor(place), 0, len(KNOTS) - 2).astype(int)
            return knot, place - knot, 1 / _PER_UNIT
        knot = jnp.clip(jnp.searchsorted(self.knots, z, "right") - 1, 0, len(self.knots) - 2)
        length = self.knots[knot + 1] - self.knots[knot]
        return knot, (z - self.knots[knot]) / length, length

    def latents_of(self, x: Float[np.ndarray, "rows dim"]) -> Float[np.ndarray, "rows dim"]:
        """The inverse, to five digits. NaN outside the support."""
        parts = (self.low, self.high, self.centre, self.width)
        t = onto_the_line(x, *(np.asarray(part, float) for part in parts))
        columns = zip(t.T, np.asarray(self.table, float).T, strict=True)
        knots = KNOTS if self.knots is None else np.asarray(self.knots, float)
        return np.column_stack([np.interp(own, table, knots) for own, table in columns])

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


def slopes_at(table: Float[np.ndarray, "knots dim"], knots: Host) -> Host:
    """The harmonic mean of the neighbouring chords, which keeps the spline monotone.

    See Fritsch and Butland, "A method for constructing local monotone piecewise cubic
    interpolants".
    """
    chords = np.diff(table, axis=0) / np.diff(knots)[:, None]
    inner = 2 * chords[1:] * chords[:-1] / np.maximum(chords[1:] + chords[:-1], 1e-300)
    return np.vstack([chords[0], inner, chords[-1]])


def _continued(column: Host, knots: Host) -> Host:
    is_known = np.isfinite(column)
    known, values = knots[is_known], np.maximum.accumulate(column[is_known])
    # Over a quarter of a std, since the last finite values are the coarsest.
    back = min(0.25, known[-1] - known[0])
    inner = np.interp([known[0] + back, known[-1] - back], known, values)
    first, last = (inner[0] - values[0]) / back, (values[-1] - inner[1]) / back
    below, above = np.minimum(knots - known[0], 0), np.maximum(knots - known[-1], 0)
    return np.interp(knots, known, values) + first * below + last * above
