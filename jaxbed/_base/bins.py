"""Simplices listed by the boxes of a grid that they touch, so that a search reads only a few."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .arrays import Host, namespace
from .simplices import Corners

# A search on the host holds so many pairs of a point and a simplex at once.
_PAIRS = 2**16


class Bins(NamedTuple):
    # Along each axis, at quantiles of the centroids, so that bins follow local refinement.
    lines: tuple[Float[Any, " lines"], ...]
    # Where the members of each bin begin. An empty bin has those of the nearest that is not.
    starts: Int[Any, " bins"]
    members: Int[Any, " entries"]
    # 0, 1, 2, ... as far as the fullest bin goes. Past its end, one reads on into the next.
    places: Int[Any, " width"]

    def near(self, points: Float[Any, "... axes"]) -> Int[Any, "... width"]:
        """Among them is any simplex that holds the point. In NumPy or in JAX."""
        xp, number = namespace(points), 0
        for axis, line in enumerate(self.lines):
            if xp is np:
                below = np.searchsorted(line, points[..., axis])
            else:  # one kernel to compile, where a bisection is a dozen
                line = xp.broadcast_to(line.astype(points.dtype), (*points.shape[:-1], len(line)))
                below = xp.sum(line < points[..., axis, None], axis=-1, dtype=np.int32)
            number = number * (len(self.lines[axis]) + 1) + below
        starts = self.starts[number][..., None]
        return self.members[starts + xp.broadcast_to(self.places, (*starts.shape[:-1], self.width))]

    @property
    def width(self) -> int:
        return len(self.places)

    def in_blocks(self, points: Host) -> Iterator[tuple[Host, Host]]:
        """Some of the points at a time, with the simplices near each."""
        for block in np.array_split(points, 1 + len(points) * self.width // _PAIRS):
            yield block, self.near(block)


def _lines(corners: Corners) -> list[Host]:
    """There are about as many bins as simplices, and most along the axis where those are thin."""
    centres = np.sort(corners.mean(axis=1), axis=0).T
    some = corners[:: 1 + len(corners) // 4096]
    ranks = [np.searchsorted(own, some[..., axis]) for axis, own in enumerate(centres)]
    spans = np.array([np.ptp(own, axis=1).mean() + 1 for own in ranks])
    counts = (len(corners) / (len(spans) - 1) * spans.prod()) ** (1 / len(spans)) / spans
    levels = (np.linspace(0, 1, max(round(count), 2) + 1)[1:-1] for count in counts)
    return [np.unique(np.quantile(*pair)) for pair in zip(centres, levels, strict=True)]


def bins_of(corners: Corners) -> Bins:
    lines, low, high = _lines(corners), corners.min(axis=1), corners.max(axis=1)
    margin, shape = 1e-6 * (high.max(axis=0) - low.min(axis=0)), [len(own) + 1 for own in lines]
    first, last = (
        np.stack([np.searchsorted(line, edge[:, axis]) for axis, line in enumerate(lines)], 1)
        for edge in (low - margin, high + margin)
    )
    spans = last - first + 1
    counts = spans.prod(axis=1)
    members = np.repeat(np.arange(len(corners), dtype=np.int32), counts)
    rest, bins = np.arange(len(members)) - (np.cumsum(counts) - counts)[members], 0
    for axis in reversed(range(len(lines))):
        rest, step = np.divmod(rest, spans[members, axis])
        bins = bins + (first[members, axis] + step) * math.prod(shape[axis + 1 :])
    filling = np.bincount(bins, minlength=math.prod(shape))
    starts = (np.cumsum(filling) - filling).astype(np.int32).reshape(shape)
    if not filling.all():
        from scipy.ndimage import distance_transform_edt

        is_empty = filling.reshape(shape) == 0
        starts = starts[tuple(distance_transform_edt(is_empty, None, False, True))]
    members = np.pad(members[np.argsort(bins, kind="stable")], (0, filling.max()), mode="edge")
    return Bins(tuple(lines), starts.ravel(), members, np.arange(filling.max(), dtype=np.int32))
