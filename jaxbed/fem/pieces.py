"""Pieces of a mesh that touch without sharing nodes, or that overlap.

Nothing flows between such pieces, so the solution would be wrong without a sign of it.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Host, brief
from .._base.simplices import EDGES, normals
from .._base.text import counted

# Places on the outline are one if they are nearer than this share of the shortest edge there.
_NEAR = 1e-3
_REMEDY = "Mesh the parts together: in Gmsh, fragment them or use Coherence."


def components(links: Int[np.ndarray, "links 2"], count: int) -> Int[np.ndarray, " count"]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(links)), links.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


class Pieces:
    """Cells are of one piece if shared facets connect them."""

    def __init__(
        self, cell_facets: Int[np.ndarray, "cells corners"], facets: Int[np.ndarray, "facets dim"]
    ) -> None:
        cells, sides = np.arange(cell_facets.size) // cell_facets.shape[1], cell_facets.ravel()
        owner = np.empty(len(facets), int)
        owner[sides] = cells
        self.of_cell = components(np.column_stack([cells, owner[sides]]), len(cell_facets))
        is_outer = np.bincount(sides) == 1
        self.outline, self.of_facet = facets[is_outer], self.of_cell[owner[is_outer]]

    def _reach(self, points: Host) -> Float[np.ndarray, " nodes"]:
        edges = self.outline[:, EDGES[points.shape[1]]].reshape(-1, 2)
        lengths = np.linalg.norm(np.diff(points[edges], axis=1), axis=2)
        reach = np.full(len(points), np.inf)
        np.minimum.at(reach, edges, _NEAR * lengths)
        return reach

    def twins(self, points: Host) -> tuple[Int[np.ndarray, "pairs 2"], Int[np.ndarray, "slits 2"]]:
        """Nodes at one place: those of different pieces, and those across a slit in one piece."""
        from scipy.spatial import KDTree

        nodes, reach = np.unique(self.outline), self._reach(points)
        near = KDTree(points[nodes]).query_ball_point(points[nodes], reach[nodes])
        pairs = [(k, other) for k, own in enumerate(near) for other in own if other != k]
        pairs = nodes[np.array(pairs, int).reshape(-1, 2)]
        gaps = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        pairs = pairs[(pairs[:, 0] < pairs[:, 1]) & (gaps <= reach[pairs].min(axis=1))]
        piece = np.zeros(len(points), int)
        piece[self.outline] = self.of_facet[:, None]
        is_slit = piece[pairs[:, 0]] == piece[pairs[:, 1]]
        return pairs[~is_slit], pairs[is_slit]

    def check(self, mesh: Any, slits: Int[np.ndarray, "slits 2"]) -> None:
        if mesh.dim == 2:
            return self._check_edges(mesh._local, mesh.cells, mesh._origin)
        # Just outside a solid's surface there is no cell, except across a slit.
        faces = self.outline[~np.isin(self.outline, slits).any(axis=1)]
        outward, reach = normals(mesh._local[faces]), self._reach(mesh._local)[faces].min(axis=1)
        outward *= (reach / np.linalg.norm(outward, axis=1))[:, None]
        outside = mesh._local[faces].mean(axis=1) + outward
        for point in outside[mesh._locate(outside, 0.0) >= 0]:
            raise ValueError(
                f"Parts of the mesh overlap near {brief(point + mesh._origin)}, or touch without "
                f"sharing their faces, so nothing would flow between them. {_REMEDY}"
            )
        return None

    def _check_edges(self, points: Host, cells: Host, origin: Host) -> None:
        """Raises where nodes hang on an edge, edges cross, or a piece lies in another."""
        import shapely

        ends = points[self.outline]
        lines, nodes = shapely.linestrings(ends), np.unique(self.outline)
        tree, reach = shapely.STRtree(lines), self._reach(points)[nodes]
        node, edge = tree.query(shapely.points(points[nodes]), "dwithin", reach)
        from_ends = np.linalg.norm(ends[edge] - points[nodes[node], None], axis=2).min(axis=1)
        if (hanging := nodes[node[from_ends > 2 * reach[node]]]).size:
            raise ValueError(
                f"Parts of the mesh touch without sharing their nodes, as at "
                f"{brief(points[hanging[0]] + origin)}, so nothing would flow between them. "
                f"{_REMEDY}"
            )
        crossing = tree.query(lines, "crosses")[0]
        overlaps = shapely.get_coordinates(shapely.centroid(lines[crossing[:1]]))
        if not len(overlaps) and self.of_cell.max():
            samples = points[cells[np.unique(self.of_cell, return_index=True)[1]]].mean(axis=1)
            inside = shapely.STRtree(shapely.polygons(points[cells]))
            counts = np.bincount(inside.query(shapely.points(samples), "intersects")[0])
            overlaps = samples[counts > 1]
        if len(overlaps):
            raise ValueError(
                f"Parts of the mesh overlap near {brief(overlaps[0] + origin)}. {_REMEDY}"
            )


def joining_note(pairs: Host, points: Host) -> str:
    return (
        f"Pieces of the mesh touched without sharing nodes, as at {brief(points[pairs[0, 0]])}. "
        "They were joined."
    )


def slit_note(slits: Host, points: Host) -> str:
    return (
        f"The mesh has two nodes at {counted(len(slits), 'place')}, as at "
        f"{brief(points[slits[0, 0]])}. That is taken for a slit, which nothing crosses."
    )
