"""Delaunay refinement of a polygon with holes. All of this is NumPy.

A piece of the outline is split while another node lies in its diametral circle, which keeps it an
edge of the Delaunay triangulation. A triangle that is too thin or too large gets a node at its
circumcentre (Ruppert, "A Delaunay refinement algorithm for quality 2-dimensional mesh generation").
Here each round inserts all such nodes that are far enough apart, and triangulates anew.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import Host

# Refinement is proved to end for 20.7°, and in practice does up to 30°.
_LEAST_ANGLE = math.radians(26)
# A triangle is too large if its circumradius is over this many cell sizes. An equilateral one has
# 0.58, and this makes the edges about as long as the size.
_LARGEST = 0.75
# Between two edges that meet at less than this, thin triangles cannot be helped.
_SHARP = math.radians(60)
_ROUNDS, _SMOOTHINGS = 200, 3


@dataclasses.dataclass
class Refinement:
    """The first `corners` points are given. `sides` says which given edge each piece is part of."""

    shape: Any
    size_at: Callable[[Host], Host]
    points: Float[np.ndarray, "nodes 2"]
    pieces: Int[np.ndarray, "pieces 2"]
    most_nodes: int

    def __post_init__(self) -> None:
        self.corners, self.given = len(self.points), self.pieces.copy()
        self.sides = np.arange(len(self.pieces))
        # The given edge that each added point lies on, or -1.
        self.owners = np.full(self.corners, -1)

    def _split(self, chosen: Bool[np.ndarray, " pieces"]) -> None:
        """Beside a corner at a power of two from it, so that its two edges get equal pieces."""
        first, second = self.pieces[chosen].T
        along = self.points[second] - self.points[first]
        lengths = np.linalg.norm(along, axis=1)
        shell = 2 ** np.round(np.log2(lengths / 2)) / lengths
        at_first, at_second = first < self.corners, second < self.corners
        shares = np.where(at_first == at_second, 0.5, np.where(at_first, shell, 1 - shell))
        new = self._add(self.points[first] + shares[:, None] * along, self.sides[chosen])
        self.pieces = np.vstack([self.pieces[~chosen], np.c_[first, new], np.c_[new, second]])
        self.sides = np.concatenate([self.sides[~chosen], *[self.sides[chosen]] * 2])

    def _add(self, points: Host, owners: Any) -> Host:
        self.points = np.vstack([self.points, points])
        self.owners = np.append(self.owners, np.broadcast_to(owners, len(points)))
        if len(self.points) > self.most_nodes:
            raise ValueError(
                f"The mesh would have over {self.most_nodes:,} nodes. Raise its sizes, or simplify "
                "the outline where its vertices or its edges nearly touch."
            )
        return np.arange(len(self.points) - len(points), len(self.points))

    def _circles(self) -> tuple[Host, Host]:
        ends = self.points[self.pieces]
        return ends.mean(axis=1), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2

    def _conform(self) -> None:
        from scipy.spatial import KDTree

        while True:
            middles, radii = self._circles()
            # Its own two ends lie on the circle, and a third point there might cross it.
            counts = KDTree(self.points).query_ball_point(
                middles, radii * (1 + 1e-7), return_length=True
            )
            if not (chosen := (counts > 2) | (radii > _LARGEST * self.size_at(middles))).any():
                return
            self._split(chosen)

    def triangles(self) -> Int[np.ndarray, "cells 3"]:
        import shapely
        from scipy.spatial import Delaunay

        # Far points keep the outline off the convex hull, where Qhull makes flat triangles.
        far = 3 * np.array([[-1, -1], [2, -1], [2, 2], [-1, 2]]) * np.abs(self.points).max()
        cells = Delaunay(np.vstack([self.points, far])).simplices
        cells = cells[cells.max(axis=1) < len(self.points)]
        return cells[shapely.contains_xy(self.shape, *self.points[cells].mean(axis=1).T)]

    def _circumcircles(self, cells: Host) -> tuple[Host, Host, Host]:
        """Also twice the areas."""
        origin = self.points[cells[:, 0]]
        a, b = (self.points[cells[:, k]] - origin for k in (1, 2))
        doubled = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        mixed = np.sum(a**2, axis=1)[:, None] * b - np.sum(b**2, axis=1)[:, None] * a
        offsets = mixed[:, ::-1] * [1, -1] / (2 * doubled[:, None])
        return origin + offsets, np.linalg.norm(offsets, axis=1), np.abs(doubled)

    def _spans_a_sharp_corner(
        self, edges: Int[np.ndarray, "cells 2"]
    ) -> Bool[np.ndarray, " cells"]:
        """Whether an edge joins two given edges at equal distances from their sharp corner."""
        first, second = self.given[self.owners[edges]].swapaxes(0, 1)
        apex = np.where((first[:, 0] == second[:, 1]), first[:, 0], first[:, 1])
        do_meet = (self.owners[edges] >= 0).all(axis=1) & (apex[:, None] == second).any(axis=1)
        arms = self.points[edges] - self.points[apex][:, None]
        lengths = np.linalg.norm(arms, axis=2)
        is_sharp = np.sum(arms[:, 0] * arms[:, 1], axis=1) > math.cos(_SHARP) * lengths.prod(axis=1)
        return do_meet & is_sharp & np.isclose(lengths[:, 0], lengths[:, 1], rtol=1e-3, atol=0)

    def _improve(self, cells: Host) -> bool:
        """One round. False if nothing was left to do."""
        from scipy.spatial import KDTree

        centres, radii, _ = self._circumcircles(cells)
        edges = cells[:, [[1, 2], [2, 0], [0, 1]]]
        lengths = np.linalg.norm(np.diff(self.points[edges], axis=2)[:, :, 0], axis=2)
        shortest = edges[np.arange(len(cells)), lengths.argmin(axis=1)]
        is_thin = lengths.min(axis=1) < 2 * math.sin(_LEAST_ANGLE) * radii
        is_large = radii > _LARGEST * self.size_at(self.points[cells].mean(axis=1))
        bad = np.flatnonzero(is_large | (is_thin & ~self._spans_a_sharp_corner(shortest)))
        if not len(bad):
            return False
        bad = bad[np.argsort(-radii[bad], kind="stable")]
        centres, tree = centres[bad], KDTree(centres[bad])
        # A centre in a piece's circle splits the piece instead. All outside the outline are such.
        hits, is_open = tree.query_ball_point(*self._circles()), np.ones(len(bad), bool)
        is_open[np.concatenate([*hits, []]).astype(int)] = False
        taken = []
        for k in range(len(bad)):
            if is_open[k]:
                taken.append(k)
                is_open[tree.query_ball_point(centres[k], radii[bad[k]])] = False
        self._split(np.array([len(own) > 0 for own in hits]))
        self._add(centres[taken], -1)
        return True

    def _smooth(self, cells: Host) -> None:
        """Free nodes move to the mean of their triangles' centroids, by area in cell sizes."""
        centroids = self.points[cells].mean(axis=1)
        weights = self._circumcircles(cells)[2] / self.size_at(centroids) ** 2
        sums = [
            np.bincount(cells.ravel(), own.repeat(3), len(self.points))
            for own in (weights, *(weights * centroids.T))
        ]
        is_free = (self.owners < 0) & (np.arange(len(self.points)) >= self.corners) & (sums[0] > 0)
        self.points[is_free] = np.column_stack(sums[1:])[is_free] / sums[0][is_free, None]

    def _refine(self) -> Host:
        for _ in range(_ROUNDS):
            self._conform()
            if not self._improve(cells := self.triangles()):
                return cells
        raise ValueError("No mesh was found. Simplify the outline where its edges nearly touch.")

    def run(self) -> Int[np.ndarray, "cells 3"]:
        cells = self._refine()
        for _ in range(_SMOOTHINGS):
            self._smooth(cells)
            self._conform()
            cells = self.triangles()
        return self._refine()
