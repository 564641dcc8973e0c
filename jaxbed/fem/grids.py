"""Regular meshes."""

import math
from typing import Any

import numpy as np

from .._base.arrays import Host, as_count
from .extrusion import stacked
from .mesh import Mesh, check_node_count, quiet_mesh


def _axes(cells: Any, low: Any, high: Any, names: str) -> list[Host]:
    """The coordinates of the nodes along each."""
    dim, spelt = len(names), ", ".join(names)
    if np.shape(cells) not in ((), (dim,)):
        raise ValueError(
            f"cells must be one number, or one for each of {spelt}; got {cells!r:.40}."
        )
    counts = [
        as_count(n, "cells", 2 if dim == 2 else 1) for n in np.broadcast_to(cells, dim).tolist()
    ]
    check_node_count(math.prod(n + 1 for n in counts), dim)
    low, high = np.asarray(low, float), np.asarray(high, float)
    if low.shape != (dim,) or high.shape != (dim,) or not np.all(low < high):
        raise ValueError(f"low and high must be the lower left and upper right corners, ({spelt}).")
    return [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, counts, strict=True)]


def _plane(x: Host, y: Host) -> Mesh:
    index = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    lower = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:]], -1)
    upper = np.stack([index[:-1, :-1], index[1:, 1:], index[:-1, 1:]], -1)
    sides = {"left": index[0], "right": index[-1], "bottom": index[:, 0], "top": index[:, -1]}
    points = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
    edges = {name: np.stack([side[:-1], side[1:]], 1) for name, side in sides.items()}
    mesh = quiet_mesh(points, np.stack([lower, upper]).reshape(-1, 3), edges, (), is_one_piece=True)
    mesh._grid = len(x) - 1, len(y) - 1
    return mesh


def rectangle(cells: int | tuple[int, int], low: Any = (0, 0), high: Any = (1, 1)) -> Mesh:
    """A grid of rectangles, each cut from lower left to upper right.

    Args:
        cells: How many along each side: a number, or `(nx, ny)`.
        low: The lower left corner.
        high: The upper right one.

    Returns:
        A mesh with the boundaries `left`, `right`, `bottom` and `top`.

    Examples:
        >>> len(jb.fem.rectangle((4, 2), high=(2, 1)).points)
        15
    """
    return _plane(*_axes(cells, low, high, "xy"))


def box(cells: int | tuple[int, int, int], low: Any = (0, 0, 0), high: Any = (1, 1, 1)) -> Mesh:
    """A grid of bricks, each cut into six tetrahedra.

    Args:
        cells: How many along each side: a number, or `(nx, ny, nz)`.
        low: The corner of the least x, y and z.
        high: That of the greatest.

    Returns:
        A mesh with the boundaries `left` and `right` across x, `front` and `back` across y, and
        `bottom` and `top` across z.

    Examples:
        >>> len(jb.fem.box((4, 2, 1), high=(2, 1, 0.5)).cells)
        48
    """
    x, y, z = _axes(cells, low, high, "xyz")
    return stacked(_plane(x, y), np.tile(z[::-1], (len(x) * len(y), 1)), {})
