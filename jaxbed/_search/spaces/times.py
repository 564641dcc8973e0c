"""Sorted times, kept apart."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_count, as_finite, brief, namespace, to_device
from .base import Chart, Space, check_entries
from .interval import AbstractCube, between, clipped

# Gaps are widened by this many roundings of a time, so that they hold when a user subtracts.
_ROUNDINGS = 16


class Times(Space):
    """When to measure. The design is a sorted vector of `count` new times and the `fixed` ones.

    Args:
        count: How many times to choose.
        low: The earliest that a new time may be.
        high: The latest.
        min_gap: The least wait between a new time and any other. With 0, times may repeat.
        fixed: Times that are measured in any case. They may lie outside `low` and `high`.

    Examples:
        >>> samples = jb.Times(4, 0, 24, min_gap=0.25, fixed=[24.0])  # five times in all
    """

    count: int = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    min_gap: float = eqx.field(static=True)
    fixed: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, count: int, low: float, high: float, *, min_gap: float = 0.0, fixed: Any = ()
    ) -> None:
        self.count = as_count(count, "The count of times")
        check_entries(self.count, "Times")
        self.low, self.high, self.min_gap = (
            _as_number(value, name)
            for value, name in ((low, "low"), (high, "high"), (min_gap, "min_gap"))
        )
        if not self.low < self.high or self.min_gap < 0:
            raise ValueError(
                f"Times needs low < high, and a min_gap that is not negative; got low={low}, "
                f"high={high} and min_gap={min_gap}."
            )
        if as_finite(fixed := () if fixed is None else fixed, "fixed").ndim > 1:
            raise ValueError(f"fixed has shape {np.shape(fixed)}; give a list of times.")
        self.fixed = tuple(sorted(np.ravel(np.asarray(fixed, float)).tolist()))
        if (most := self._capacity(self.min_gap)) < self.count:
            beside = " beside the fixed ones" if self.fixed else ""
            raise ValueError(
                f"Only {most:g} times fit between {self.low:g} and {self.high:g} at a min_gap of "
                f"{self.min_gap:g}{beside}, not {count}. Lower min_gap or the count."
            )

    def _capacity(self, gap: float) -> float:
        """The most new times that fit. One that misses by rounding still does."""
        if not gap:
            return math.inf
        starts = np.maximum([self.low, *np.add(self.fixed, gap)], self.low)
        ends = np.minimum([*np.subtract(self.fixed, gap), self.high], self.high)
        slack = 4 * np.finfo(float).eps * max(abs(self.low), abs(self.high))
        return float(np.maximum(np.floor((ends - starts + slack) / gap) + 1, 0).sum())

    def _chart(self, domain: Any) -> Chart:
        ends, span = to_device(np.array([self.low, self.high])), self.high - self.low
        rounding = float(np.finfo(ends.dtype).eps) * max(abs(self.low), abs(self.high), span)
        if _ROUNDINGS * rounding > (self.min_gap or span) / 4:
            raise ValueError(
                f"{ends.dtype} cannot tell these times apart. Count them from the start of the "
                'experiment, or turn on float64 with jax.config.update("jax_enable_x64", True).'
            )
        gap = self.min_gap and self.min_gap + _ROUNDINGS * rounding
        gap = gap if self._capacity(gap) >= self.count else self.min_gap
        fixed = to_device(np.array(self.fixed))
        return _TimesChart(self.count, gap / span, 4 * rounding / span, ends, fixed)


def _as_number(value: Any, name: str) -> float:
    if as_finite(value, name).ndim:
        raise ValueError(f"{name} of Times must be one number; got {value!r:.60}.")
    return float(value)


class _TimesChart(AbstractCube):
    """The coordinates are the new times in any order, as shares of the span. So is the `gap`."""

    count: int = eqx.field(static=True)
    gap: float = eqx.field(static=True)
    rounding: float = eqx.field(static=True)
    ends: Array
    fixed: Array

    @property
    def size(self) -> int:
        return self.count

    def decode(self, point: Any) -> Any:
        xp = namespace(point)
        low, high = xp.asarray(self.ends)
        new = between(low, high, point.astype(self.ends.dtype))
        fixed = xp.broadcast_to(xp.asarray(self.fixed), (*point.shape[:-1], len(self.fixed)))
        return xp.sort(xp.concatenate([fixed, new], axis=-1), axis=-1)

    def _shares(self, times: Any) -> Any:
        low, high = namespace(times).asarray(self.ends).astype(times.dtype)
        return (times - low) / (high - low)

    def encode(self, design: Any) -> Host:
        times, total = np.asarray(as_finite(design, "start")), self.count + len(self.fixed)
        if times.shape not in ((self.count,), (total,)):
            raise ValueError(f"start has shape {times.shape}; give {self.count} times.")
        for time in np.asarray(self.fixed)[: len(times) - self.count]:
            if abs(times[k := np.abs(times - time).argmin()] - time) > 1e-6 * np.ptp(self.ends):
                raise ValueError(f"start lacks the fixed time {time:g}. Give the new ones alone.")
            times = np.delete(times, k)
        point = self._shares(times.astype(float))
        moved = np.abs(self.project(point)[0] - point).max()
        if moved > _ROUNDINGS * self.count * self.rounding:
            raise ValueError(
                f"start {brief(times)} lies outside the Times, or closer together than min_gap. "
                "Move it."
            )
        return point

    def _pushed_later(self, times: Any, fixed: Any) -> Any:
        """The earliest sorted times that keep their gaps and are no earlier than these."""
        xp = namespace(times)
        waits = np.broadcast_to(self.gap * np.arange(self.count), times.shape).astype(times.dtype)

        def spread(times: Any) -> Any:
            if xp is np:
                return np.maximum.accumulate(times - waits, axis=-1) + waits
            return jax.lax.cummax(times - waits, axis=times.ndim - 1) + waits

        for time in fixed:
            times = spread(times)
            times = xp.where(abs(times - time) < self.gap - self.rounding, time + self.gap, times)
        return spread(times)

    def project(self, point: Any) -> tuple[Any, Any]:
        point, is_feasible = super().project(point)
        if not self.gap:
            return point, is_feasible
        xp = namespace(point)
        order, fixed = xp.argsort(point, axis=-1), self._shares(xp.asarray(self.fixed, point.dtype))
        later = clipped(self._pushed_later(xp.take_along_axis(point, order, -1), fixed))
        # What went past the end is pushed back, which is the same thing in a mirror.
        times = clipped(1 - self._pushed_later(1 - later[..., ::-1], 1 - fixed[::-1])[..., ::-1])
        return xp.take_along_axis(times, xp.argsort(order, axis=-1), -1), is_feasible
