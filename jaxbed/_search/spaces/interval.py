"""Draws and moves for coordinates in [0, 1], at every scale down to a millionth."""

from typing import Any

import numpy as np

from ..._base.arrays import Host, namespace
from .base import Chart, Reach, with_entries

# Distances from a bound, as powers of ten. Uniform draws cover those that are larger.
_NEAREST, _FARTHEST = -6.0, -1.0
# Near moves go this far, as powers of ten of the room that the entry has.
_SHORTEST, _LONGEST = -3.0, -0.3


def strata(count: int, rng: np.random.Generator) -> Host:
    """One draw from each of `count` equal parts of [0, 1]."""
    return (np.arange(count) + rng.random(count)) / max(count, 1)


def near_steps(count: int, rng: np.random.Generator) -> Host:
    """Signed lengths, from a thousandth to a half."""
    lengths = 10 ** (_SHORTEST + (_LONGEST - _SHORTEST) * strata((count + 1) // 2, rng))
    return np.concatenate([lengths, -lengths])


def _from_an_end(exponents: Host) -> Host:
    """`exponents` lie in [0, 1]."""
    return 10 ** (_NEAREST + (_FARTHEST - _NEAREST) * exponents)


def entry_moves(own: float, others: Host, reach: Reach, rng: np.random.Generator) -> Host:
    """Where an entry may go: to a bound or near one, anywhere, onto another, or a little way."""
    fifth = max(reach.far // 5, 1)
    low, high = (_from_an_end(strata(fifth, rng)) for _ in range(2))
    # Entries of one cluster count once, so that every cluster is tried.
    distinct = others[np.unique(np.round(50 * others), return_index=True)[1]]
    onto = rng.permutation(distinct)[: max(fifth, 3)]
    far = [[0.0, 1.0], low, 1 - high, strata(2 * fifth, rng), onto] if reach.far else []
    # An entry close to a bound is probably there for a scale as small as its distance.
    room = min(1.0, 4 * min(own, 1 - own)) or 1.0
    return np.concatenate([*far, own + room * near_steps(reach.near, rng)])


def clipped(point: Any) -> Any:
    """Unlike `clip`, this passes on the whole gradient at a bound."""
    xp = namespace(point)
    return xp.where(point < 0, 0, xp.where(point > 1, 1, point))


def between(low: Any, high: Any, share: Any) -> Any:
    """Measured from the nearer bound, so that rounding never leaves the interval."""
    xp = namespace(share)
    low, high = (xp.broadcast_to(xp.asarray(end), share.shape) for end in (low, high))
    return xp.where(share < 0.5, low + share * (high - low), high - (1 - share) * (high - low))


class AbstractCube(Chart):
    """Each coordinate lies in [0, 1], and is a member."""

    def project(self, point: Any) -> tuple[Any, Any]:
        return clipped(point), namespace(point).ones(point.shape[:-1], bool)

    def draw(self, count: int, rng: np.random.Generator) -> Host:
        cells = rng.permuted(np.tile(np.arange(count), (self.size, 1)), axis=1).T
        # Optima often lie on a bound, so some draws do.
        return self.settle(1.1 * (cells + rng.random(cells.shape)) / count - 0.05)[0]

    def draw_near_ends(self, count: int, rng: np.random.Generator) -> Host:
        """Entries share a scale, within a decade. In turn they are low, high, and either."""
        shape, turn = (count, self.size), np.arange(count)[:, None] % 3
        jitter = 0.2 * (rng.random(shape) - 0.5) * (self.size > 1)
        distances = _from_an_end(strata(count, rng)[:, None] + jitter)
        is_high = np.where(turn == 2, rng.random(shape) < 0.5, turn == 1)
        return self.settle(np.where(is_high, 1 - distances, distances))[0]

    @property
    def members(self) -> int:
        return self.size

    def moves(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        places = entry_moves(point[member], np.delete(point, member), reach, rng)
        return with_entries(point, member, places)
