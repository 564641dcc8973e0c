"""Lower and upper bounds from independent replicates, and the interval that they give."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtrit

from .._base.arrays import Host
from .._results.types import Estimate

# Replicates of a QMC rule are skewed, and a driver stops when their spread happens to be small.
# The 99% quantile in place of 97.5% keeps the coverage at 95% or more in spite of both.
_QUANTILE = 0.99
# That quantile for eight replicates, with which the ways foretell their margins.
TYPICAL_QUANTILE = 3.0


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def at(self, value: float) -> float:
        return max(self.atol, self.rtol * abs(value))


def as_tolerance(rtol: float, atol: float) -> Tolerance:
    if not (0 <= rtol < math.inf and 0 <= atol < math.inf and rtol + atol > 0):
        raise ValueError(f"rtol and atol must not be negative, nor both 0; got {rtol} and {atol}.")
    return Tolerance(float(rtol), float(atol))


def standard_error(values: Float[np.ndarray, "replicates ..."]) -> Any:
    return np.std(values, axis=0, ddof=1) / math.sqrt(len(values))


def margin(values: Float[np.ndarray, "replicates ..."]) -> Any:
    return stdtrit(len(values) - 1, _QUANTILE) * standard_error(values)


def _crossing(bounds: "Interval") -> Any:
    """How far the mean of the upper bound is under that of the lower, or under its own negative.

    One of them is then off by as much, so both ends give way. Left crossed, they would make an
    interval that is narrow just when it is wrong.
    """
    low, high = bounds.low.mean(axis=0) - bounds.below, bounds.high.mean(axis=0) + bounds.above
    return np.maximum(low - high, -2 * np.minimum(high, 0))


@dataclasses.dataclass(frozen=True)
class Bounds:
    """In expectation `low - below <= EIG <= high + above`; one entry for each replicate."""

    method: str
    low: Float[np.ndarray, " replicates"]
    high: Float[np.ndarray, " replicates"]
    value: float
    # The evidence entropy less the EIG.
    offset: float
    below: float = 0.0
    above: float = 0.0
    # What the single data show of the margin, in case the few replicates agree by chance.
    least_margin: float = 0.0
    # The part of `below` and of `above` that is due to the precision of the outputs.
    rounding: float = 0.0

    def _margin(self, values: Host) -> float:
        return float(max(margin(values), self.least_margin))

    @functools.cached_property
    def lower(self) -> float:
        lowest = self.low.mean() - self._margin(self.low) - self.below - _crossing(self)
        return max(float(lowest), 0.0)

    @functools.cached_property
    def upper(self) -> float:
        return float(self.high.mean() + self._margin(self.high) + self.above + _crossing(self))

    @property
    def eig(self) -> float:
        return min(max(float(self.value), self.lower), self.upper)

    @property
    def half_width(self) -> float:
        return (self.upper - self.lower) / 2

    @property
    def gap(self) -> float:
        """What would remain of the interval's width with any number of replicates."""
        return max(float(np.mean(self.high - self.low)), 0.0) + self.above + self.below

    @property
    def stderr(self) -> float:
        return standard_error((self.low + self.high) / 2)

    def goal(self, tolerance: Tolerance) -> float:
        """The half-width that would do."""
        return tolerance.at(self.eig)

    def meets(self, tolerance: Tolerance) -> bool:
        return self.half_width <= self.goal(tolerance)

    def as_width(self, error: Any) -> float:
        """An error of the replicates, in the units of `half_width`."""
        return float(error)

    def widened(self, below: float, above: float) -> "Bounds":
        return dataclasses.replace(self, below=self.below + below, above=self.above + above)

    def estimate(self, tolerance: Tolerance, evaluations: int, advice: str) -> Estimate:
        converged = bool(self.meets(tolerance))
        message = (
            f"The EIG is known only to lie between {self.lower:.4g} and {self.upper:.4g} nats, "
            f"and ±{tolerance.at(self.eig):.2g} was asked for. {advice}"
        )
        return Estimate(
            eig=float(self.eig),
            entropy=float(self.eig + self.offset),
            stderr=float(self.stderr),
            lower=float(self.lower),
            upper=float(self.upper),
            converged=converged,
            method=self.method,
            evaluations=evaluations,
            warnings=() if converged else (message,),
        )


@dataclasses.dataclass(frozen=True)
class Spreads:
    """The same for variances: `low - below <= E Var(q | y) <= high + above` for each forecast.

    The ends are stds, and the widths are shares of the std.
    """

    method: str
    low: Float[np.ndarray, "replicates forecasts"]
    high: Float[np.ndarray, "replicates forecasts"]
    below: Any = 0.0
    above: Any = 0.0
    least_margin: Any = 0.0
    # Widths are relative to the std, or to this if that is less.
    least_scale: Any = 0.0
    # The variance lies about this share of the way from `low` to `high`.
    leaning: float = 0.5
    # The part of `above` that is for the tails beyond all nodes.
    tails: Any = 0.0
    rounding: float = 0.0

    def _margin(self, values: Host) -> Host:
        return np.maximum(margin(values), self.least_margin)

    @functools.cached_property
    def lower(self) -> Float[np.ndarray, " forecasts"]:
        lowest = self.low.mean(axis=0) - self._margin(self.low) - self.below
        return np.sqrt(np.maximum(lowest - _crossing(self), 0))

    @functools.cached_property
    def upper(self) -> Float[np.ndarray, " forecasts"]:
        highest = self.high.mean(axis=0) + self._margin(self.high) + self.above
        return np.sqrt(highest + _crossing(self))

    @property
    def std(self) -> Float[np.ndarray, " forecasts"]:
        variance = np.mean(self.low + self.leaning * (self.high - self.low), axis=0)
        return np.clip(np.sqrt(np.maximum(variance, 0)), self.lower, self.upper)

    @property
    def _scale(self) -> Float[np.ndarray, " forecasts"]:
        return np.maximum(np.maximum(self.std, self.least_scale), 1e-150)

    @property
    def half_widths(self) -> Float[np.ndarray, " forecasts"]:
        return (self.upper - self.lower) / 2 / self._scale

    @property
    def half_width(self) -> float:
        """Of the widest."""
        return float(self.half_widths.max())

    @property
    def gap(self) -> float:
        """What would remain of that with any number of data."""
        low, high = (np.sqrt(np.maximum(part.mean(axis=0), 0)) for part in (self.low, self.high))
        return float(np.maximum((high - low) / 2 / self._scale, 0)[self.half_widths.argmax()])

    @property
    def is_heavy(self) -> Bool[np.ndarray, " forecasts"]:
        """Where what lies beyond all nodes makes most of the width."""
        return 2 * self.tails > self.upper**2 - self.lower**2

    @property
    def is_endless(self) -> Bool[np.ndarray, " forecasts"]:
        """Where it may be more than all that they show, so that nothing can be said of it."""
        return self.tails > np.maximum(self.high.mean(axis=0), self.least_scale**2)

    def goal(self, tolerance: Tolerance) -> float:
        return tolerance.rtol

    def meets(self, tolerance: Tolerance) -> bool:
        return self.half_width <= self.goal(tolerance)

    def as_width(self, error: Any) -> float:
        return float((error / (2 * self._scale**2))[self.half_widths.argmax()])


Interval: TypeAlias = Bounds | Spreads


def narrowest(intervals: Sequence[Interval]) -> Any:
    """Stds that reach down to zero are all as wide as themselves, so they share a scale."""
    scale = np.array([own.upper for own in intervals] or [0]).min(axis=0) + 1e-300
    return min(intervals, key=lambda own: np.max((own.upper - own.lower) / scale), default=None)


def difference(first: Bounds, second: Bounds) -> tuple[float, float]:
    """An interval for the first EIG less the second. Errors that replicates share cancel."""
    low, high = first.low - second.high, first.high - second.low
    point, crossed = first.eig - second.eig, float(_crossing(first) + _crossing(second))
    return (
        min(float(low.mean()) - margin(low) - first.below - second.above - crossed, point),
        max(float(high.mean()) + margin(high) + first.above + second.below + crossed, point),
    )


def by_replicate(
    values: Float[np.ndarray, "nodes ..."], weights: Host, groups: Int[np.ndarray, " nodes"]
) -> Float[np.ndarray, "replicates ..."]:
    """Each replicate's share of a weighted mean, linearised so that their mean is that mean."""
    mean, count = weights @ values, groups.max() + 1
    sums = [weights[groups == own] @ (values[groups == own] - mean) for own in range(count)]
    return mean + count * np.array(sums)


def control_slopes(
    values: Float[np.ndarray, "nodes ..."],
    controls: Float[np.ndarray, "nodes controls"],
    weights: Host,
) -> Float[np.ndarray, "controls ..."]:
    """The weighted regression of `values` on control variates."""
    roots = np.sqrt(weights)
    table = roots[:, None] * (controls - weights @ controls)
    return np.linalg.lstsq(table, (roots * (values - weights @ values).T).T, rcond=1e-8)[0]
