"""A mesh with edges of half the length."""

import numpy as np

from .._base.arrays import Host
from .._base.simplices import EDGES
from .mesh import Mesh, quiet_mesh

# The children of a simplex, among its corners and then the middles of its `EDGES`.
_CHILDREN = {
    2: [[0, 2], [2, 1]],
    3: [[0, 5, 4], [1, 3, 5], [2, 4, 3], [5, 3, 4]],
    4: [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]],
}
# A tetrahedron leaves an octahedron, which has three diagonals, each with a ring around it.
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
_RINGS = np.array([[5, 6, 8, 7], [4, 6, 9, 7], [4, 5, 9, 8]])


def halved(mesh: Mesh) -> Mesh:
    """The children of cell k are the rows k of 2^dim blocks.

    An octahedron is cut along its shortest diagonal, which keeps the shapes from degrading.
    """
    keys = mesh._keys(mesh._edges)
    points = np.vstack([mesh.points, mesh.points[mesh._edges].mean(axis=1)])

    def children(simplices: Host) -> Host:
        corners = simplices.shape[1]
        middles = np.searchsorted(keys, mesh._keys(simplices[:, EDGES[corners]]))
        nodes = np.hstack([simplices, len(mesh.points) + middles])
        blocks = [nodes[:, own] for own in _CHILDREN[corners]]
        if corners == 4:
            lengths = np.linalg.norm(np.diff(points[nodes[:, _DIAGONALS]], axis=2), axis=(2, 3))
            ends, ring = (
                np.take_along_axis(nodes, own[lengths.argmin(axis=1)], axis=1)
                for own in (_DIAGONALS, _RINGS)
            )
            blocks += [np.hstack([ends, ring[:, [k - 1, k]]]) for k in range(4)]
        return np.vstack(blocks)

    boundaries = {name: children(own) for name, own in mesh.boundaries.items()}
    blocks = len(mesh.cells) * np.arange(2**mesh.dim)[:, None]
    zones = {name: blocks + own for name, own in mesh.zones.items()}
    return quiet_mesh(points, children(mesh.cells), boundaries, (), zones, is_one_piece=True)
