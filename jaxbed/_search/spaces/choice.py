"""Rows of a table of options."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.arrays import Host, as_count, as_finite, brief, namespace, to_device
from .base import Chart, Listed, Reach, Space, check_entries, combinations, with_entries

# The options are compared with each other at every move.
_MOST_NUMBERS = 2**24


class Choice(Space):
    """A choice among listed options. The design is one row of `options`, or `count` of them.

    Args:
        options: Numbers, or rows of numbers of one shape. Integers stay integers, so the model
            can index with them.
        count: How many to choose; they are stacked along a new first axis. None gives one, bare.
        repeat: Whether an option may be chosen more than once.

    Examples:
        >>> dose = jb.Choice([1.0, 2.5, 10.0])
        >>> two_wells = jb.Choice([[0, 0], [0, 50], [80, 20]], 2, repeat=False)
    """

    options: Array
    count: int | None = eqx.field(static=True)
    repeat: bool = eqx.field(static=True)

    def __init__(self, options: Any, count: int | None = None, *, repeat: bool = True) -> None:
        try:
            table = as_finite(options, "options")
        except ValueError as error:
            raise ValueError(f"{error} For other things, choose among their indices.") from None
        if not table.ndim or not 0 < table.size <= _MOST_NUMBERS:
            raise ValueError(
                f"options must list at least one option, and hold at most {_MOST_NUMBERS:,} "
                f"numbers; got shape {table.shape}."
            )
        is_whole = np.asarray(options).dtype.kind in "biu"
        self.options = to_device(np.asarray(options)) if is_whole else table
        self.count, self.repeat = count and as_count(count, "The count to choose"), bool(repeat)
        check_entries(as_count(1 if count is None else count, "The count to choose"), "Choice")
        if not repeat and (count or 1) > len(table):
            raise ValueError(
                f"{count} cannot be chosen from {len(table)} options without repeats. Lower the "
                "count, or allow repeat=True."
            )

    def _chart(self, domain: Any) -> Chart:
        return _ChoiceChart(self.options, self.count, self.repeat)


class _ChoiceChart(Chart):
    """Each option owns an equal part of [0, 1]."""

    options: Array
    count: int | None = eqx.field(static=True)
    repeat: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count or 1

    def _indices(self, point: Any) -> Any:
        return (
            namespace(point).clip(point * len(self.options), 0, len(self.options) - 1).astype(int)
        )

    def _point(self, indices: Any) -> Host:
        return (np.asarray(indices) + 0.5) / len(self.options)

    @property
    def _rows(self) -> Host:
        return np.asarray(self.options, float).reshape(len(self.options), -1)

    def decode(self, point: Any) -> Any:
        indices = self._indices(point)
        return namespace(point).asarray(self.options)[indices if self.count else indices[..., 0]]

    def encode(self, design: Any) -> Host:
        chosen, shape = np.asarray(as_finite(design, "start"), float), self.options.shape[1:]
        if chosen.shape != (shape := (self.count, *shape) if self.count else shape):
            raise ValueError(f"start has shape {chosen.shape}, and the Choice {shape}.")
        indices: list[int] = []
        for row in chosen.reshape(self.size, -1):
            gaps = np.abs(self._rows - row).max(axis=1)
            gaps[[] if self.repeat else indices] = np.inf
            if gaps.min() > 1e-6 * np.abs(row).max():
                raise ValueError(
                    f"{brief(row)} in start is no option, or is taken twice. Change it."
                )
            indices.append(int(gaps.argmin()))
        return self._point(indices)

    def project(self, point: Any) -> tuple[Any, Any]:
        xp = namespace(point)
        is_distinct = xp.all(xp.diff(xp.sort(self._indices(point), axis=-1), axis=-1) > 0, axis=-1)
        return point, is_distinct | self.repeat

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        if not self.count:  # each option once, before any twice
            return self._point(np.resize(rng.permutation(len(self.options)), (count, 1)))
        draws = [rng.choice(len(self.options), self.size, self.repeat) for _ in range(count)]
        return self._point(draws)

    def every(self, most: int) -> Host | None:
        places = self._point(np.arange(len(self.options)))[:, None]
        points = combinations([places] * self.size, most)
        return None if points is None else points[self.project(points)[1]]

    @property
    def listed(self) -> Listed | None:
        return Listed(self._point(np.arange(len(self.options))), self.repeat)

    @property
    def is_smooth(self) -> Host:
        return np.zeros(self.size, bool)

    @property
    def members(self) -> int:
        return self.size

    def moves(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        """To the most similar options, to any, onto another choice, or changing places with it."""
        rows, chosen = self._rows, self._indices(point)
        spans = np.ptp(rows, axis=0)
        distances = np.sum(((rows - rows[chosen[member]]) / np.where(spans, spans, 1)) ** 2, axis=1)
        order = np.argsort(distances, kind="stable")
        order = order if self.repeat else order[~np.isin(order, chosen)]
        near, rest = np.split(order, [reach.near + 1])
        others = rng.permutation(self.size)[: (reach.far + 3) // 4]
        indices = np.concatenate([near, rng.permutation(rest)[: reach.far], chosen[others]])
        swaps = with_entries(point, member, point[others])
        swaps[np.arange(len(others)), others] = point[member]
        return np.vstack([with_entries(point, member, self._point(indices)), swaps])
