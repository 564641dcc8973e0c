"""Monotone maps that straighten skewed columns, one for each:

    t = (asinh((y - centre) / knee) - mean) / std.

A far knee gives the identity, and a near one the logarithm, though finite at any y. This is
Johnson's S_U family, in the role that Snelson, Rasmussen and Ghahramani give it in "Warped Gaussian
processes".
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, namespace

# A knee this many stds away leaves a column straight to twelve digits.
_FAR = 1e6
# A knee at this share of the least value gives the logarithm to six digits.
_NEAR = 1e-3
# Short of that, the sharpest knee is at this share of the mean size.
_SHARPEST = 4.0**-4
# An amount that dips below zero shows its solver's error. Its logarithm is smooth only this many
# times above that.
_ABOVE_THE_ERROR = 10.0
# Chance alone makes some bent map look a little better than the identity, which is exact for a
# linear model. So a bent one must lower the loss by this much for each row, in nats.
_CLEARLY_BETTER = 0.03


class Warp(NamedTuple):
    centre: Float[Any, " columns"]
    knee: Float[Any, " columns"]
    mean: Float[Any, " columns"]
    std: Float[Any, " columns"]

    @staticmethod
    def through(values: Host, centre: Host, knee: Host) -> "Warp":
        """A constant column gets a std of zero, and so comes back as it is."""
        bent = np.arcsinh((values - centre) / knee)
        return Warp(centre, knee, bent.mean(axis=0), bent.std(axis=0) * (np.ptp(bent, axis=0) > 0))

    def suiting(self, values: Host) -> "Warp":
        """For more values than it was chosen on, of which a logarithm may meet the other sign."""
        own = values - self.centre
        crossing = np.minimum(own.max(axis=0), -own.min(axis=0))
        least = np.minimum(_ABOVE_THE_ERROR * crossing, _SHARPEST * np.abs(own).mean(axis=0))
        return Warp.through(values, self.centre, np.maximum(self.knee, least))

    def __call__(self, values: Any) -> Any:
        xp = namespace(values, self.centre)
        bent = xp.arcsinh((values - self.centre) / self.knee)
        return (bent - self.mean) / xp.where(self.std > 0, self.std, np.inf)

    def inverse(self, standard: Any) -> Any:
        xp = namespace(standard, self.centre)
        return self.centre + self.knee * xp.sinh(self.mean + self.std * standard)


def _candidates(values: Float[np.ndarray, "rows columns"]) -> Iterator[Warp]:
    """The identity; then knees about zero, as for amounts, and at either end, as for plateaus."""
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    yield Warp.through(values, np.median(values, axis=0), _FAR * spread)
    size, least = np.abs(values).mean(axis=0), np.abs(values).min(axis=0)
    knees = [
        np.maximum(_NEAR * least, 1e-12 * size),
        *np.outer(np.geomspace(1, _SHARPEST, 5), size),
    ]
    for knee in knees:
        yield Warp.through(values, 0 * size, np.where(size > 0, knee, 1))
    for end in (values.min(axis=0), values.max(axis=0)):
        for knee in (spread, spread / 8):
            yield Warp.through(values, end, knee)


def best_warp(values: Host, loss: Callable[[Warp], Float[np.ndarray, " columns"]]) -> Warp:
    """For each column, the candidate of least `loss`, in nats for each row."""
    warps = list(_candidates(values))
    with np.errstate(all="ignore"):
        losses = np.nan_to_num([loss(warp) for warp in warps], nan=np.inf)
    losses[0] -= _CLEARLY_BETTER
    return Warp(*np.array(warps)[losses.argmin(axis=0), :, np.arange(values.shape[1])].T)


def normalising(values: Host) -> Warp:
    """Makes each column most nearly normal, by the profile likelihood of Box and Cox."""

    def loss(warp: Warp) -> Host:
        stretch = np.log(np.hypot(warp.knee, values - warp.centre)).mean(axis=0)
        # A knee within a cluster of equal values would stretch that without bound.
        is_tied = np.mean(values == warp.centre, axis=0) > 2 / len(values)
        return np.where(
            is_tied & (warp.knee < values.std(axis=0)), np.inf, np.log(warp.std) + stretch
        )

    return best_warp(values, loss)
