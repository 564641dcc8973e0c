"""What a search knows of a space: a vector of coordinates between about 0 and 1, and its moves.

Coordinates have no units, so neither has anything that a search does.
"""

import abc
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._base.arrays import Host, namespace

# A sweep of exchanges visits every entry, and no budget would cover one of many more.
MAX_ENTRIES = 10_000


class Space(eqx.Module):
    """What `optimize` searches."""

    @abc.abstractmethod
    def _chart(self, domain: Any) -> "Chart":
        """`domain` is the model's mesh, or None."""


class Reach(NamedTuple):
    """About how many far and how many near moves to make."""

    far: int
    near: int


class Listed(NamedTuple):
    """Options, of which each coordinate takes one."""

    # The coordinate of each.
    places: Float[np.ndarray, " options"]
    may_repeat: bool


def combinations(parts: list[Host | None], most: int) -> Host | None:
    """Each row of each part beside each of the others; None if that makes more than `most`."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or math.prod(counts := list(map(len, known))) > most:
        return None
    rows = np.array(list(itertools.product(*map(range, counts)))).T
    return np.hstack([part[own] for part, own in zip(known, rows, strict=True)])


class Chart(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def decode(self, point: Any) -> Any:
        """The design at a projected point, in NumPy for a NumPy point. Leading axes are kept."""

    @abc.abstractmethod
    def encode(self, design: Any) -> Host:
        """Of a user's `start`. Raises if that is not in the space."""

    @abc.abstractmethod
    def project(self, point: Any) -> tuple[Any, Any]:
        """A nearby point, differentiably, and whether it is feasible."""

    def settle(self, points: Float[np.ndarray, "points size"]) -> tuple[Host, Host]:
        """The same for many points, on the host."""
        return self.project(points)

    @abc.abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count size"]:
        """Feasible points at random."""

    def draw_near_ends(self, count: int, rng: np.random.Generator) -> Host:
        """The same, at every scale of distance from the bounds."""
        return self.draw(count, rng)

    def every(self, most: int) -> Float[np.ndarray, "count size"] | None:
        """All points, if the space is finite and has no more than so many."""
        return None

    @property
    def listed(self) -> Listed | None:
        """If the design is several choices from one list, which can be made one after another."""
        return None

    @property
    def is_smooth(self) -> Bool[np.ndarray, " size"]:
        """The coordinates with which the design changes smoothly."""
        return np.ones(self.size, bool)

    @property
    @abc.abstractmethod
    def members(self) -> int:
        """The count of entries and points that an exchange moves one at a time."""

    @abc.abstractmethod
    def moves(
        self, point: Host, member: int, reach: Reach, rng: np.random.Generator
    ) -> Float[np.ndarray, "moves size"]:
        """`point` with that member elsewhere. They have yet to be settled."""


def with_entries(point: Host, where: Any, values: Host) -> Host:
    """A copy of `point` for each of the `values`, which stands at `where`."""
    points = np.tile(point, (len(values), 1))
    points[:, where] = values
    return points


def check_entries(count: int, name: str) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(
            f"{name} has {count:,} entries, and the limit is {MAX_ENTRIES:,}. Describe the design "
            "by fewer numbers, or climb eig_objective with an optimiser of your own."
        )


class _TreeChart(Chart):
    parts: tuple[Chart, ...]
    structure: Any = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def _ends(self) -> Host:
        return np.cumsum([part.size for part in self.parts])

    def _pieces(self, point: Any) -> Any:
        pieces = namespace(point).split(point, self._ends[:-1], axis=-1)
        return zip(self.parts, pieces, strict=True)

    def decode(self, point: Any) -> Any:
        return self.structure.unflatten(part.decode(piece) for part, piece in self._pieces(point))

    def encode(self, design: Any) -> Host:
        try:
            pieces = zip(self.parts, self.structure.flatten_up_to(design), strict=True)
        except ValueError as error:
            raise ValueError(f"start must be laid out as the space is: {error}") from None
        return np.concatenate([part.encode(piece) for part, piece in pieces])

    def project(self, point: Any) -> tuple[Any, Any]:
        return _joined([part.project(piece) for part, piece in self._pieces(point)])

    def settle(self, points: Host) -> tuple[Host, Host]:
        return _joined([part.settle(piece) for part, piece in self._pieces(points)])

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        return np.hstack([part.draw(count, rng) for part in self.parts])

    def draw_near_ends(self, count: int, rng: np.random.Generator) -> Host:
        return np.hstack([part.draw_near_ends(count, rng) for part in self.parts])

    def every(self, most: int) -> Host | None:
        return combinations([part.every(most) for part in self.parts], most)

    @property
    def is_smooth(self) -> Host:
        return np.concatenate([part.is_smooth for part in self.parts])

    @property
    def members(self) -> int:
        return sum(part.members for part in self.parts)

    def moves(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        firsts = np.cumsum([0, *(part.members for part in self.parts)])
        k = int(np.searchsorted(firsts, member, side="right")) - 1
        own = slice(self._ends[k] - self.parts[k].size, self._ends[k])
        moved = self.parts[k].moves(point[own], member - firsts[k], reach, rng)
        return with_entries(point, own, moved)


def _joined(projections: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    points, flags = zip(*projections, strict=True)
    xp = namespace(*points)
    return xp.concatenate(points, axis=-1), xp.stack(flags).all(axis=0)


def as_chart(space: Any, domain: Any) -> Chart:
    if isinstance(space, Space):
        return space._chart(domain)
    leaves, structure = jax.tree.flatten(space, is_leaf=lambda node: isinstance(node, Space))
    if not leaves or not all(isinstance(leaf, Space) for leaf in leaves):
        raise ValueError(
            "space must be a Box, Times, Choice, Shares or Sensors, or a dict or tuple of them; "
            f"got {space!r:.60}."
        )
    return _TreeChart(tuple(leaf._chart(domain) for leaf in leaves), structure)
