"""Tetrahedra from hexahedra, prisms and pyramids.

Each face is fanned out from its lowest node, and each cell from its own lowest node to the faces
that do not hold that. Neighbours so cut the face between them alike (Dompierre et al., "How to
subdivide pyramids, prisms and hexahedra into tetrahedra").
"""

import numpy as np
from jaxtyping import Int

from .._base.arrays import Host
from .._base.simplices import FACES

# By the count of corners, in the order that Gmsh and VTK share.
FACES_OF = {
    4: FACES[4].tolist(),
    5: [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    6: [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def _is_distinct(rows: Host) -> Host:
    """Some formats write a prism as a hexahedron with corners twice."""
    return np.all(np.diff(np.sort(rows, axis=1), axis=1) > 0, axis=1)


def triangles_of(faces: Int[np.ndarray, "faces corners"]) -> tuple[Host, Host]:
    """Also the face that each is of."""
    count, corners = faces.shape
    turned = np.take_along_axis(
        faces, (faces.argmin(axis=1)[:, None] + range(corners)) % corners, 1
    )
    triangles = np.concatenate([turned[:, [0, k, k + 1]] for k in range(1, corners - 1)])
    is_kept = _is_distinct(triangles)
    return triangles[is_kept], np.tile(np.arange(count), corners - 2)[is_kept]


def tetrahedra_of(cells: Int[np.ndarray, "cells corners"]) -> tuple[Host, Host]:
    """Also the cell that each is of. Those of one cell stand together."""
    if cells.shape[1] == 4:
        return cells, np.arange(len(cells))
    apexes, found, parents = cells.min(axis=1), [], []
    for face in FACES_OF[cells.shape[1]]:
        apart = np.flatnonzero(cells[:, face].min(axis=1) > apexes)
        triangles, own = triangles_of(cells[apart][:, face])
        found.append(np.column_stack([apexes[apart[own]], triangles]))
        parents.append(apart[own])
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(found)[order], np.concatenate(parents)[order]
