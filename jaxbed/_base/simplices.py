"""The geometry of points, segments, triangles and tetrahedra, each given by its corners."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .arrays import Host, namespace

Corners = Float[Any, "... corners axes"]

# By the count of corners: the face opposite each, turned outward if the volume is positive.
FACES = {
    2: np.array([[1], [0]]),
    3: np.array([[1, 2], [2, 0], [0, 1]]),
    4: np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]),
}
EDGES = {
    2: np.array([[0, 1]]),
    3: FACES[3],
    4: np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]),
}
# A corner counts as on a plane if it is within this share of its simplex's height across that.
_ON_THE_PLANE = 1e-9


def normals(faces: Corners) -> Float[np.ndarray, "... axes"]:
    """Of edges in the plane or triangles in space, as long as (axes - 1)! times their size."""
    sides = faces[..., 1:, :] - faces[..., :1, :]
    if faces.shape[-1] == 2:
        return sides[..., 0, ::-1] * [1, -1]
    return np.cross(sides[..., 0, :], sides[..., 1, :])


def determinants(cells: Corners) -> Host:
    """axes! times the signed volume."""
    across = normals(cells[..., FACES[cells.shape[-2]][1], :])
    return np.sum(across * (cells[..., 0, :] - cells[..., 1, :]), axis=-1)


def sizes(corners: Corners) -> Host:
    """Lengths, areas or volumes. A point counts as one."""
    *batch, count, axes = corners.shape
    if count > axes:
        return np.abs(determinants(corners)) / math.factorial(axes)
    if count == 1:
        return np.ones(batch)
    span = corners[..., 1, :] - corners[..., 0, :] if count == 2 else normals(corners) / 2
    return np.linalg.norm(span, axis=-1)


def uniform_in(corners: Corners, count: int, rng: np.random.Generator) -> Host:
    """Of single points, each comes once before any comes twice."""
    if corners.shape[1] == 1:
        return np.resize(rng.permutation(corners[:, 0]), (count, corners.shape[2]))
    chosen = corners[rng.choice(len(corners), count, p=(own := sizes(corners)) / own.sum())]
    return np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(corners.shape[1]), count), chosen)


def _foot(corners: Corners, point: Any) -> tuple[Any, Any]:
    """The projection onto the line, plane or space of the corners, and whether it is among them.

    Gram-Schmidt gives sides = Q R, and the weights of the later corners are R⁻¹ Qᵀ offset.
    """
    xp, first = namespace(corners, point), corners[..., 0, :]
    sides = [corners[..., k, :] - first for k in range(1, corners.shape[-2])]

    def dot(a: Any, b: Any) -> Any:
        return xp.sum(a * b, axis=-1, keepdims=True)

    duals: list[Any] = []
    for side in sides:
        for dual, unit in duals:
            side = side - dot(side, dual) * unit
        square = dot(side, side)
        duals.append((side / xp.where(square > 0, square, 1), side))
    foot, total, is_among = first, 0, True
    for side, (dual, _) in zip(sides[::-1], duals[::-1], strict=True):
        weight = dot(point - foot, dual)
        foot, total, is_among = foot + weight * side, total + weight, is_among & (weight >= 0)
    return foot, is_among & (total <= 1)


def nearest_in(corners: Corners, point: Float[Any, "... axes"]) -> Float[Any, "... axes"]:
    """The point of a simplex that is nearest, in NumPy or in JAX. Both have as many batch axes."""
    xp, count = namespace(corners, point), corners.shape[-2]
    if count == 1:
        return corners[..., 0, :] + 0 * point
    foot, is_among = _foot(corners, point)
    on_faces = nearest_in(corners[..., FACES[count].astype(np.int32), :], point[..., None, :])
    return xp.where(is_among, foot, closest_of(on_faces, point))


def closest_of(places: Float[Any, "... places axes"], point: Any) -> Float[Any, "... axes"]:
    xp = namespace(places, point)
    best = xp.argmin(xp.sum((places - point[..., None, :]) ** 2, axis=-1), axis=-1)
    return xp.take_along_axis(places, best[..., None, None], axis=-2)[..., 0, :]


def cut_at(
    corners: Corners, parents: Int[np.ndarray, " simplices"], through: Host, normal: Any
) -> tuple[Corners, Int[np.ndarray, " pieces"]]:
    """Pieces of which none crosses the plane `through` a point, and their parents.

    A simplex is split in two where an edge crosses the plane, until none does.
    """
    heights = (corners - through) @ normal
    heights[np.abs(heights) <= _ON_THE_PLANE * np.ptp(heights, axis=1, keepdims=True)] = 0
    for first, second in EDGES.get(corners.shape[1], ()):
        crossing = np.flatnonzero(heights[:, first] * heights[:, second] < 0)
        own, levels = corners[crossing], heights[crossing]
        share = levels[:, first] / (levels[:, first] - levels[:, second])
        on_plane = own[:, first] + share[:, None] * (own[:, second] - own[:, first])
        own[:, first], levels[:, first] = on_plane, 0
        corners, heights = np.concatenate([corners, own]), np.concatenate([heights, levels])
        corners[crossing, second], heights[crossing, second] = on_plane, 0
        parents = np.append(parents, parents[crossing])
    return corners, parents
