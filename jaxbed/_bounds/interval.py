"""Lower and upper bounds from independent replicates, and the interval that they give."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from .._base.arrays import Host
from .._results.types import Estimate

# Replicates of a QMC rule are skewed, and a driver stops when their spread happens to be small.
# The 99% quantile in place of 97.5% keeps the coverage at 95% or more in spite of both.
_QUANTILE = 0.99
# That quantile for eight replicates, with which the ways foretell their margins.
TYPICAL_QUANTILE = 3.0
# An event that n draws all missed has a probability under 3 / n, at 95%: the rule of three.
RULE_OF_THREE = 3.0
# Jumps are looked for along this many leading axes of the outputs. A chance gap there would split
# off nodes of quite other gains, so it must be this much wider than its neighbours' spread.
_JUMP_AXES, _CLEAR_JUMP = 8, 4.0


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


def margins(values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " columns"]:
    return np.apply_along_axis(margin, 0, values)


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
        return max(margin(values), self.least_margin)

    @functools.cached_property
    def lower(self) -> float:
        return max(float(self.low.mean()) - self._margin(self.low) - self.below, 0.0)

    @functools.cached_property
    def upper(self) -> float:
        return max(float(self.high.mean()) + self._margin(self.high) + self.above, self.lower)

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


def difference(first: Bounds, second: Bounds) -> tuple[float, float]:
    """An interval for the first EIG less the second. Errors that replicates share cancel."""
    low, high = first.low - second.high, first.high - second.low
    point = first.eig - second.eig
    return (
        min(float(low.mean()) - margin(low) - first.below - second.above, point),
        max(float(high.mean()) + margin(high) + first.above + second.below, point),
    )


def by_replicate(
    values: Float[np.ndarray, " nodes"], weights: Host, groups: Int[np.ndarray, " nodes"]
) -> Float[np.ndarray, " replicates"]:
    """Each replicate's share of a weighted mean, linearised so that their mean is that mean."""
    mean, count = weights @ values, groups.max() + 1
    return mean + count * np.bincount(groups, weights * (values - mean), count)


def replicate_shifts(influence: Float[np.ndarray, "data replicates ..."], shares: Host) -> Host:
    """What to add to each replicate of a term that was averaged over which node made the datum.

    That average hides the error of the nodes: it moves all replicates alike. `influence` is what
    the nodes of each add to a datum's term beyond their share, and sums to zero over them.
    """
    return influence.shape[1] * np.tensordot(shares / shares.sum(), influence, 1)


def control_slopes(
    values: Float[np.ndarray, " nodes"],
    controls: Float[np.ndarray, "nodes controls"],
    weights: Host,
) -> Float[np.ndarray, " controls"]:
    """The weighted regression of `values` on control variates."""
    roots = np.sqrt(weights)
    table = roots[:, None] * (controls - weights @ controls)
    return np.linalg.lstsq(table, roots * (values - weights @ values), rcond=1e-8)[0]


def unseen_event(nodes: int, mass: float = 1.0) -> float:
    """The entropy of an event of `mass`, or of the likeliest that `nodes` could have missed."""
    mass = min(mass, RULE_OF_THREE / nodes)
    return mass * (1 - math.log(mass)) if mass > 0 else 0.0


def _jumps(ordered: Host, replicates: int, clearance: float) -> tuple[Host, Host]:
    """The first rank after each jump in sorted values, and the jump's size.

    A jump is a gap `clearance` times as wide as the spread of the `replicates` nearest values on
    either side. A smaller class is missing from some replicate, whose disagreement the margin
    already has.
    """
    if len(ordered) < 2 * replicates:
        return np.zeros(0, int), np.zeros(0)
    spreads = ordered[replicates - 1 :] - ordered[: len(ordered) - replicates + 1]
    below, above = spreads[:-replicates], spreads[replicates:]
    gaps = np.diff(ordered)[replicates - 1 : len(ordered) - replicates]
    is_jump = gaps > clearance * np.maximum(below, above)
    return replicates + np.flatnonzero(is_jump), (gaps + (below + above) / 2)[is_jump]


def tail_allowance(terms: Float[np.ndarray, " nodes"], replicates: int) -> float:
    """For a sum of these terms. Each replicate has one Sobol node in the farthest stratum.

    The largest terms are those, and mostly fall short of the stratum's mean together. Their range
    is about how far.
    """
    largest = np.sort(terms)[-replicates:]
    return float(largest[-1] - largest[0])


def jump_allowance(
    gains: Float[np.ndarray, " distinct"],
    replicates: int,
    nodes: int,
    outputs: Float[np.ndarray, "distinct axes"] | None = None,
) -> float:
    """Half of what one node more or less in each replicate would change, across every jump.

    Sobol points stratify a threshold so well that all replicates often put the same count of
    nodes beyond it. They then agree, and are all off by the fraction of a node that the count
    lacks; a fraction over a half leaves eight of them agreed less than once in 200 times. A jump
    shows in the sorted gains or, where a smooth part blurs those, along an axis of the `outputs`.
    """
    in_gains, in_outputs = float(_jumps(np.sort(gains), replicates, 1.0)[1].sum()), 0.0
    for axis in [] if outputs is None else outputs.T[:_JUMP_AXES]:
        order = np.argsort(axis)
        starts, _ = _jumps(axis[order], replicates, _CLEAR_JUMP)
        class_means = [part.mean() for part in np.split(gains[order], starts)]
        in_outputs = max(in_outputs, float(np.abs(np.diff(class_means)).sum()))
    return max(in_gains, in_outputs) * replicates / nodes / 2
