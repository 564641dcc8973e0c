"""Bounds on the variances from independent replicates, and the shape of a way to them."""

import abc
import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.arrays import Host
from ..interval import by_replicate, margin, tail_allowance
from ..way import Budget, Plan


@dataclasses.dataclass(frozen=True)
class Spreads:
    """In expectation `low - below <= E Var(q | y) <= high + above`."""

    method: str
    low: Float[np.ndarray, "replicates forecasts"]
    high: Float[np.ndarray, "replicates forecasts"]
    below: Any = 0.0
    above: Any = 0.0
    # What the single data show of the margin, in case the few replicates agree by chance.
    least_margin: Any = 0.0
    # Widths are relative to the std, or to this if that is less.
    least_scale: Any = 0.0
    # The variance lies about this share of the way from `low` to `high`.
    leaning: float = 0.5

    @staticmethod
    def of_terms(
        method: str,
        low: Float[np.ndarray, "data forecasts"],
        high: Host,
        weights: Host,
        groups: Host,
    ) -> "Spreads":
        """Variances are skewed, and so a sample mostly falls short of their mean."""
        replicated = (
            np.column_stack([by_replicate(own, weights, groups) for own in terms.T])
            for terms in (low, high)
        )
        tails = [tail_allowance(own * weights, groups.max() + 1) for own in high.T]
        return Spreads(method, next(replicated), next(replicated), above=np.array(tails))

    def _margin(self, values: Host) -> Host:
        return np.maximum([margin(own) for own in values.T], self.least_margin)

    @functools.cached_property
    def lower(self) -> Float[np.ndarray, " forecasts"]:
        return np.sqrt(np.maximum(self.low.mean(axis=0) - self._margin(self.low) - self.below, 0))

    @functools.cached_property
    def upper(self) -> Float[np.ndarray, " forecasts"]:
        highest = self.high.mean(axis=0) + self._margin(self.high) + self.above
        return np.sqrt(np.maximum(highest, self.lower**2))

    @property
    def std(self) -> Float[np.ndarray, " forecasts"]:
        variance = np.mean(self.low + self.leaning * (self.high - self.low), axis=0)
        return np.clip(np.sqrt(np.maximum(variance, 0)), self.lower, self.upper)

    def _relative(self, width: Host) -> Host:
        return width / 2 / np.maximum(np.maximum(self.std, self.least_scale), 1e-300)

    @property
    def half_widths(self) -> Float[np.ndarray, " forecasts"]:
        return self._relative(self.upper - self.lower)

    @property
    def half_width(self) -> float:
        """Relative, and of the widest."""
        return float(self.half_widths.max())

    @property
    def gap(self) -> float:
        """What would remain of that with any number of data."""
        low, high = (np.sqrt(np.maximum(part.mean(axis=0), 0)) for part in (self.low, self.high))
        return float(np.maximum(self._relative(high - low), 0)[self.half_widths.argmax()])


@dataclasses.dataclass(frozen=True)
class AbstractSpreadWay(abc.ABC):
    """As an `AbstractWay`, with a relative half-width for a goal."""

    spreads: Spreads | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def plan(self, goal: float, budget: Budget) -> Plan | None: ...

    @abc.abstractmethod
    def refine(self, step: Any) -> "AbstractSpreadWay": ...
