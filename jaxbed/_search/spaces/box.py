"""Bounds on each entry of an array."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_finite, brief, namespace, to_device
from .base import Chart, Reach, Space, combinations, with_entries
from .interval import AbstractCube, between, entry_moves


class Box(Space):
    """Designs with `low <= design <= high`, entry by entry, of any one shape.

    Args:
        low: The least value of each entry, or one number for all.
        high: The greatest, likewise. In two dimensions or more, each row counts as a point,
            which the search may also move as a whole.
        log: Search the logarithm, as for a dose. One flag, or one for each entry.
        integer: Take whole numbers only. One flag, or one for each entry. If all entries are
            whole the design is an array of integers, and so can index.

    Examples:
        >>> dose_and_count = jb.Box([0.1, 1], [100, 12], log=[True, False], integer=[False, True])
    """

    low: Array
    high: Array
    log: tuple[bool, ...] = eqx.field(static=True, repr=False)
    integer: tuple[bool, ...] = eqx.field(static=True, repr=False)

    def __init__(self, low: Any, high: Any, *, log: Any = False, integer: Any = False) -> None:
        low, high = as_finite(low, "low"), as_finite(high, "high")
        if (low.shape != high.shape and low.ndim and high.ndim) or not low.size * high.size:
            raise ValueError(f"low has shape {low.shape} and high {high.shape}. Make them alike.")
        low, high = np.broadcast_arrays(low, high)
        if np.any(low > high):
            raise ValueError(f"Box needs low <= high; got low={brief(low)} and high={brief(high)}.")
        log, integer = _flags(log, "log", low.shape), _flags(integer, "integer", low.shape)
        if np.any(log & (low <= 0)):
            raise ValueError(f"log=True needs a positive low; got {brief(low)}. Raise it.")
        if np.any(integer & (np.ceil(low) > np.floor(high))):
            raise ValueError(
                f"No whole number lies between low={brief(low)} and high={brief(high)} in an entry "
                "with integer=True. Widen the Box."
            )
        # Beyond this the floats that a search works in skip whole numbers.
        if np.any(integer & (np.maximum(-low, high) > (most := 0.25 / np.finfo(low.dtype).eps))):
            raise ValueError(f"In {low.dtype}, whole entries must stay under {most:.3g}. Rescale.")
        self.low, self.high = to_device(low), to_device(high)
        self.log, self.integer = tuple(log.ravel().tolist()), tuple(integer.ravel().tolist())

    def _chart(self, domain: Any) -> Chart:
        low, high = np.ravel(np.asarray(self.low)), np.ravel(np.asarray(self.high))
        low = np.where(self.integer, np.ceil(low), low)
        high = np.where(self.integer, np.floor(high), high)
        return _BoxChart(to_device(low), to_device(high), self.low.shape, self.log, self.integer)


def _flags(value: Any, name: str, shape: tuple[int, ...]) -> Host:
    flags = np.asarray(value)
    try:
        if flags.dtype.kind in "biu" and np.isin(flags, (0, 1)).all():
            return np.broadcast_to(flags.astype(bool), shape)
    except ValueError:
        pass
    raise ValueError(
        f"{name} must be True or False, or such flags in the Box's shape {shape}; got "
        f"{value!r:.60}."
    )


class _BoxChart(AbstractCube):
    """Each whole number owns the half unit to either side of it."""

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    log: tuple[bool, ...] = eqx.field(static=True)
    integer: tuple[bool, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.log)

    def _scaled(self, values: Any) -> Any:
        if not any(self.log):
            return values
        xp, log = namespace(values), np.broadcast_to(self.log, values.shape)
        return xp.where(log, xp.log(xp.where(log, values, 1)), values)

    def _ends(self, xp: Any) -> tuple[Any, Any]:
        half = 0.5 * np.array(self.integer, self.low.dtype)
        return self._scaled(xp.asarray(self.low) - half), self._scaled(xp.asarray(self.high) + half)

    def _entries(self, point: Any) -> Any:
        xp, share = namespace(point), point.astype(self.low.dtype)
        values = between(*self._ends(xp), share)
        if not (any(self.log) or any(self.integer)):
            return values
        log, integer = (np.broadcast_to(flags, share.shape) for flags in (self.log, self.integer))
        values = xp.where(log, xp.exp(xp.where(log, values, 0)), values)
        values = xp.where(integer, xp.round(values), values)
        low, high = (xp.broadcast_to(xp.asarray(end), share.shape) for end in (self.low, self.high))
        if xp is np:  # the exponential of a logarithm misses the bound by rounding
            values = np.where(share <= 0, low, np.where(share >= 1, high, values))
            return np.clip(values, low, high)
        held = jax.lax.stop_gradient(values)
        return xp.clip(held, low, high) + (values - held)

    def decode(self, point: Any) -> Any:
        values = self._entries(point).reshape((*point.shape[:-1], *self.shape))
        return values.astype(jax.dtypes.canonicalize_dtype(int)) if all(self.integer) else values

    def _shares(self, values: Host) -> Host:
        low, high = (np.asarray(end, float) for end in self._ends(np))
        return (self._scaled(values.astype(float)) - low) / np.where(high > low, high - low, 1)

    def encode(self, design: Any) -> Host:
        design = np.asarray(as_finite(design, "start"))
        if design.shape != self.shape:
            raise ValueError(f"start has shape {design.shape}, and the Box {self.shape}.")
        if np.any(np.array(self.integer) & (design.ravel() % 1 != 0)):
            raise ValueError(f"start {brief(design)} is not whole where the Box is. Round it.")
        if np.any(
            (design.ravel() < np.asarray(self.low)) | (design.ravel() > np.asarray(self.high))
        ):
            raise ValueError(f"start {brief(design)} lies outside the Box. Move it inside.")
        return self._shares(design.ravel())

    @property
    def _is_free(self) -> Host:
        return np.asarray(self.low) < np.asarray(self.high)

    @property
    def is_smooth(self) -> Host:
        return self._is_free & ~np.array(self.integer)

    def every(self, most: int) -> Host | None:
        low, high = np.asarray(self.low, float), np.asarray(self.high, float)
        if self.is_smooth.any() or (high - low).max() > most:
            return None
        ends = zip(low, high, strict=True)
        values = combinations([np.arange(own, last + 0.5)[:, None] for own, last in ends], most)
        return None if values is None else self._shares(values)

    @property
    def _row_size(self) -> int:
        return self.size // self.shape[0] if self.shape else 1

    @property
    def members(self) -> int:
        """The entries that are free, and then the rows."""
        has_rows = self._row_size > 1 and self._is_free.any()
        return int(self._is_free.sum()) + (self.shape[0] if has_rows else 0)

    def moves(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        free, width = np.flatnonzero(self._is_free), self._row_size
        if member >= len(free):
            return self._row_moves(point, member - len(free), reach, rng)
        k = free[member]
        places = entry_moves(point[k], point[k % width :: width], reach, rng)
        moved = with_entries(point, k, places)
        if not self.integer[k]:
            return moved
        # Every value if they are few, and the next ones in any case.
        values, span = self._entries(point), int(np.asarray(self.high)[k] - np.asarray(self.low)[k])
        farthest = span if span <= reach.far else 2
        steps = np.arange(-farthest, farthest + 1)
        near = np.clip(values[k] + steps, np.asarray(self.low)[k], np.asarray(self.high)[k])
        places = self._shares(with_entries(values, k, near))[:, k]
        return np.vstack([with_entries(point, k, places), moved])

    def _row_moves(self, point: Host, row: int, reach: Reach, rng: np.random.Generator) -> Host:
        """Onto another row, to a corner, or anywhere."""
        width, third = self._row_size, (reach.far + 2) // 3
        others = rng.permutation(np.delete(point.reshape(-1, width), row, axis=0))[:third]
        places = [others, rng.integers(2, size=(third, width)), rng.random((third, width))]
        return with_entries(point, slice(row * width, (row + 1) * width), np.vstack(places))
