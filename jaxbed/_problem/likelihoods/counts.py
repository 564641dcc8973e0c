"""What yes or no answers and counts share. Each is an exponential family,

    log p(y | outputs) = y · η(outputs) - A(outputs) + c(y),

so its sums over nodes are a matrix product, as the Gaussian's are.
"""

import abc
import itertools
import math
from typing import Any

import jax
import numpy as np

from ..._base.arrays import Host, matmul, namespace
from .base import MOST_OUTCOMES, BadOutputs
from .entrywise import AbstractEntrywise

# A probability may be this far outside [0, 1], by the rounding of float32.
_ROUNDING = 1e-6
# The mean deviance of a rare outcome is up to this many times that of a χ²: 2 log 2 for a coin.
_DEVIANCE_EXCESS = 1.4


def floored(values: Any) -> Any:
    """Positive, so that a logarithm and its derivative are finite, and their squares too."""
    xp = namespace(values)
    return xp.maximum(values, xp.finfo(values.dtype).tiny ** 0.45)


def within(outputs: Any, high: float) -> Any:
    """Clipped where they are outside by rounding, and NaN where by more."""
    xp = namespace(outputs)
    if xp is np and outputs.size and outputs.min() >= 0 and outputs.max() <= high:
        return outputs
    is_valid = (outputs >= -_ROUNDING) & (outputs <= high + _ROUNDING)
    return xp.where(
        is_valid, xp.where(outputs < 0, 0, xp.where(outputs > high, high, outputs)), xp.nan
    )


def refuse_outputs(outputs: Host, high: float, kind: str, remedy: str) -> None:
    if (bad := np.argwhere(np.isnan(within(outputs, high)))).size:
        row, k = bad[0]
        raise BadOutputs(row, f"Output {k} is {outputs[row, k]:.6g}, which is no {kind}", remedy)


def all_combinations(counts: Host) -> Host | None:
    if np.log(counts).sum() > math.log(MOST_OUTCOMES + 0.5):
        return None
    return np.array(list(itertools.product(*(range(int(count)) for count in counts))), float)


class AbstractCounts(AbstractEntrywise):
    @abc.abstractmethod
    def _natural(self, outputs: Any) -> tuple[Any, Any]:
        """η and A of each entry. A probability of zero counts as a tiny one."""

    @abc.abstractmethod
    def _log_base(self, y: Any) -> Any:
        """c of each entry."""

    @abc.abstractmethod
    def _best_log_probs(self, y: Any) -> Any:
        """Of each entry, under the outputs that suit it best."""

    def _with_digits(self, logs: Any, y: Any, *parts: tuple[Any, Any]) -> Any:
        """Near its mean, a count of a million would leave its `logs` no digit in float32.

        Each of the `parts` is a count k with its mean (1 + r) k, and takes k (r - log(1 + r))
        from the best log probability. Further off, the rounding is small beside that.
        """
        if logs.dtype != np.float32:
            return logs
        xp, near, is_near = namespace(logs), self._best_log_probs(y), True
        for count, mean in parts:
            r = xp.where(count > 0, (mean - count) / xp.maximum(count, 1), 0)
            is_near, r = is_near & (abs(r) < 0.5), xp.clip(r, -0.5, 0.5)
            near = near - xp.where(count > 0, count * (r - xp.log1p(r)), mean)
        return xp.where(is_near, near, logs)

    def _factors(self, y: Any, outputs: Any) -> tuple[Any, Any]:
        # About their means, so that large counts cancel before they are rounded.
        xp, (natural, partition) = namespace(outputs), self._natural(outputs)
        y, partition = xp.asarray(y, outputs.dtype), partition.sum(axis=1, keepdims=True)
        centres = [part.mean(axis=0, keepdims=True) for part in (y, natural, partition)]
        mean_y, mean_natural, mean_partition = (
            centres if xp is np else jax.lax.stop_gradient(centres)
        )
        natural = natural - mean_natural
        of_node = matmul(natural, mean_y.T) - (partition - mean_partition)
        of_datum = (self._log_base(y) + y * mean_natural).sum(
            axis=1, keepdims=True
        ) - mean_partition
        return (
            xp.concatenate([y - mean_y, xp.ones_like(of_datum), of_datum], axis=1),
            xp.concatenate([natural, of_node, xp.ones_like(of_node)], axis=1),
        )

    @property
    def _has_products(self) -> bool:
        return True

    def _pair_work(self, outputs: int) -> float:
        return 4.0 + outputs / 20

    def _deviance(self, y: Any, outputs: Any) -> Any:
        shortfall = self._best_log_probs(y).sum() - self._log_prob(y[None], outputs)
        return 2 * shortfall / _DEVIANCE_EXCESS
