"""A total, split into parts."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_count, as_finite, brief, namespace, to_device
from .base import Chart, Space, check_entries
from .interval import AbstractCube

# Added to every coordinate. Noise often depends on a part, as 1 / √part or
# √part, and at zero would be no distribution.
_LEAST = 1e-9


class Shares(Space):
    """How to split a budget. The design is a vector of `count` positive parts that sum to `total`.

    A part that is best left out comes back as about a billionth of the total, never as zero, so the
    model and the noise may divide by it. For whole parts use `Box(integer=True)` and a constraint.

    Args:
        count: How many parts.
        total: Their sum.

    Examples:
        >>> hours_at_three_sites = jb.Shares(3, total=40.0)
    """

    count: int = eqx.field(static=True)
    total: float = eqx.field(static=True)

    def __init__(self, count: int, total: float = 1.0) -> None:
        self.count = as_count(count, "The count of shares")
        check_entries(self.count, "Shares")
        if as_finite(total, "total").ndim or not 0 < total < math.inf:
            raise ValueError(f"The total of Shares must be one positive number; got {total!r:.60}.")
        self.total = float(total)

    def _chart(self, domain: Any) -> Chart:
        return _SharesChart(self.count, to_device(self.total))


class _SharesChart(AbstractCube):
    """The parts are in proportion to the coordinates."""

    count: int = eqx.field(static=True)
    total: Array

    @property
    def size(self) -> int:
        return self.count

    def decode(self, point: Any) -> Any:
        xp = namespace(point)
        parts = point.astype(self.total.dtype) + _LEAST
        return xp.asarray(self.total) * (parts / parts.sum(axis=-1, keepdims=True))

    def settle(self, points: Host) -> tuple[Host, Host]:
        """The largest coordinate is put at a half, so that any part has room to grow."""
        points = np.maximum(points, 0)
        largest = points.max(axis=-1, keepdims=True)
        return self.project(
            np.where(largest > 0, points, 1) / np.where(largest > 0, 2 * largest, 2)
        )

    def encode(self, design: Any) -> Host:
        parts, total = np.asarray(as_finite(design, "start"), float), float(self.total)
        if parts.shape != (self.count,) or parts.min() < 0 or abs(parts.sum() / total - 1) > 1e-4:
            raise ValueError(
                f"start {brief(parts)} must be {self.count} parts, none negative, that sum to "
                f"{total:g}."
            )
        return self.settle(parts)[0]
