"""Coordinate exchange: each entry or point in turn goes to the best of many places.

It needs no gradient, and moves a point between clusters, which no gradient does (Meyer and
Nachtsheim, "The coordinate-exchange algorithm for constructing exact optimal experimental
designs").
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .spaces.base import Reach

# Of the moves that look best on one set of nodes, this many are tried again on others.
_SHORTLIST = 2
# The moves that are tried for one member. Fewer would miss its other clusters, and more only
# repeat each other.
FEWEST_MOVES, _MOST_MOVES = 8, 64


class Neighbourhood(Protocol):
    @property
    def members(self) -> int: ...

    def neighbours(self, point: Host, member: int, reach: Reach, rng: np.random.Generator) -> Host:
        """Feasible points that differ from `point` in that member."""


class Swept(NamedTuple):
    # Each start's points, from the one that it began with.
    paths: list[list[Host]]
    gains: Float[np.ndarray, " starts"]
    # Whether every member had its turn.
    is_whole: bool


def reach_within(designs: float, near_share: float) -> Reach:
    """For this many designs at each move."""
    moves = int(np.clip(designs, FEWEST_MOVES, _MOST_MOVES))
    return Reach(moves - (near := round(near_share * moves)), near)


@dataclasses.dataclass
class Exchange:
    """`score(points, turns)` is a criterion on the nodes of each turn; -inf where it fails."""

    space: Neighbourhood
    score: Callable[[Host, Host], Host]
    rng: np.random.Generator
    # The designs that may still be scored.
    allowance: float
    turn: int = 0

    def _scored(self, points: Host, turns: int) -> Float[np.ndarray, "points turns"]:
        """On the nodes of the present turn, and of those after it."""
        self.allowance -= len(points) * turns
        numbers = np.tile(self.turn + np.arange(turns), len(points))
        return self.score(points.repeat(turns, axis=0), numbers).reshape(-1, turns)

    def sweep(self, points: Host, reach: Reach, repeats: int = 0) -> Swept:
        """One move of each member of every start, while the allowance lasts.

        With `repeats`, a move must also win on that many other sets of nodes.
        """
        paths, gains = [[point] for point in points], np.zeros(len(points))
        if self.allowance < 2 * len(points):
            return Swept(paths, gains, False)
        self.turn += repeats + 1
        values = self._scored(points, 1)[:, 0]
        for member in self.rng.permutation(self.space.members):
            offers = [self.space.neighbours(own[-1], member, reach, self.rng) for own in paths]
            room = int(min(self.allowance / len(points), 1e9)) - (_SHORTLIST + 1) * repeats
            if room < 1:
                return Swept(paths, gains, False)
            offers = [
                own if len(own) <= room else self.rng.permutation(own)[:room] for own in offers
            ]
            ends = np.cumsum([len(own) for own in offers])[:-1]
            scores = np.split(self._scored(np.vstack(offers), 1)[:, 0], ends)
            for k, (own, found) in enumerate(zip(offers, scores, strict=True)):
                better = np.argsort(-found, kind="stable")[:_SHORTLIST]
                if not len(better := better[found[better] > values[k]]):
                    continue
                best, lead = 0, found[better[0]] - values[k]
                if repeats:
                    best, lead = self._confirmed(paths[k][-1], own[better], repeats)
                if lead > 0:
                    paths[k].append(own[better[best]])
                    values[k], gains[k] = found[better[best]], gains[k] + lead
        return Swept(paths, gains, True)

    def _confirmed(self, point: Host, rivals: Host, repeats: int) -> tuple[int, float]:
        """The best rival, and its lead less the standard error of that."""
        self.turn += 1
        own, *others = self._scored(np.vstack([point, rivals]), repeats)
        self.turn -= 1
        with np.errstate(invalid="ignore"):
            leads = np.array(others) - own
            sure = leads.mean(axis=1) - leads.std(axis=1, ddof=1) / np.sqrt(repeats)
        sure = np.nan_to_num(sure, nan=-np.inf)
        return int(sure.argmax()), float(sure.max())
