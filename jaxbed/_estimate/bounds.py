"""Lower and upper bounds from independent replicates, and the interval that they give."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._base.arrays import Host
from .results import Estimate

REPLICATES = 8
# Replicates of a QMC rule are skewed, and a driver stops when their spread happens to be small.
# The 99% quantile in place of 97.5% keeps the coverage at 95% or more in spite of both.
_QUANTILE = 0.99


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def at(self, value: float) -> float:
        return max(self.atol, self.rtol * abs(value))


def as_tolerance(rtol: float, atol: float) -> Tolerance:
    if not (0 <= rtol < math.inf and 0 <= atol < math.inf and rtol + atol > 0):
        raise ValueError(f"rtol and atol must not be negative, nor both 0; got {rtol} and {atol}.")
    return Tolerance(float(rtol), float(atol))


def standard_error(values: Host) -> float:
    return float(np.std(values, ddof=1) / math.sqrt(len(values)))


def margin(values: Host) -> float:
    return float(stdtrit(len(values) - 1, _QUANTILE)) * standard_error(values)


@dataclasses.dataclass(frozen=True)
class Bounds:
    """In expectation `low - below <= EIG <= high + above`; one entry for each replicate."""

    method: str
    low: Host
    high: Host
    value: float
    # The evidence entropy less the EIG.
    offset: float
    below: float = 0.0
    above: float = 0.0
    # The part of the standard error that more noise points would remove.
    rule_error: float = 0.0

    @property
    def lower(self) -> float:
        return max(float(self.low.mean()) - margin(self.low) - self.below, 0.0)

    @property
    def upper(self) -> float:
        return max(float(self.high.mean()) + margin(self.high) + self.above, self.lower)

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

    def meets(self, tolerance: Tolerance) -> bool:
        return self.half_width <= tolerance.at(self.eig)

    def widened(self, below: float, above: float) -> "Bounds":
        return dataclasses.replace(self, below=self.below + below, above=self.above + above)

    def estimate(self, tolerance: Tolerance, evaluations: int, advice: str) -> Estimate:
        converged = self.meets(tolerance)
        message = (
            f"The EIG is known only to lie between {self.lower:.4g} and {self.upper:.4g} nats, "
            f"and ±{tolerance.at(self.eig):.2g} was asked for. {advice}"
        )
        return Estimate(
            eig=self.eig,
            entropy=self.eig + float(self.offset),
            stderr=self.stderr,
            lower=self.lower,
            upper=self.upper,
            converged=converged,
            method=self.method,
            evaluations=evaluations,
            warnings=() if converged else (message,),
        )


def difference(first: Bounds, second: Bounds) -> tuple[float, float]:
    """An interval for the first EIG less the second. Errors that replicates share cancel."""
    low, high = first.low - second.high, first.high - second.low
    point = first.eig - second.eig
    return (
        min(float(low.mean()) - margin(low) - first.below - second.above, point),
        max(float(high.mean()) + margin(high) + first.above + second.below, point),
    )


def by_replicate(values: Host, weights: Host, groups: Host) -> Host:
    """Each replicate's share of a weighted mean, linearised so that their mean is that mean."""
    mean, count = weights @ values, groups.max() + 1
    return mean + count * np.bincount(groups, weights * (values - mean), count)


def controlled(values: Host, controls: list[Host], weights: Host) -> Host:
    """`values` less their regression on `controls`, which have mean zero in expectation."""
    if not controls or len(values) < 16 * len(controls):
        return values
    table, roots = np.stack(controls, axis=1), np.sqrt(weights)
    slopes = np.linalg.lstsq(
        roots[:, None] * (table - weights @ table), roots * (values - weights @ values), rcond=1e-8
    )[0]
    # Each control is scaled so that its slope is 1 for a linear model. Far from that the
    # regression has met a control with no spread, or an outlier.
    return values - table @ np.clip(slopes, -1.5, 1.5)
