"""Layered ground, from a mesh in the plane.

Every tetrahedron has one vertical edge. The vertical conductance so joins only nodes above each
other, and a thin layer neither locks the horizontal flow nor leaks across it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, as_count, brief
from .mesh import Mesh, check_node_count, quiet_mesh
from .polyhedra import tetrahedra_of, triangles_of

# In a solid, the top and the bottom are across z.
_RENAMED = {"bottom": "front", "top": "back"}


def extrude(mesh: Mesh, top: Any, bottoms: Mapping[str, Any], cells: Any = 1) -> Mesh:
    """A solid of layers under a mesh in the plane.

    A height is a number, one for each node, or a function of (n, 2) points. z points up.

    Args:
        mesh: The plan, as from `triangulate`.
        top: The height of the first layer's top.
        bottoms: From the name of each layer to the height of its bottom, from the top down.
        cells: How many cells thick each layer is: one number, or one for each.

    Returns:
        A mesh with a zone for each layer, and those of the plan. Its boundaries are `top`, `bottom`
        and `sides`, and the walls under those of the plan, whose own `bottom` and `top` become
        `front` and `back`. With several layers, `sides_NAME` is the part of `sides` in the layer
        NAME, and likewise for each wall.

    Examples:
        >>> plan = jb.fem.rectangle(4, high=(900, 600))
        >>> ground = jb.fem.extrude(plan, 10, {"sand": -5, "clay": lambda at: -8 - at[:, 0] / 300})
        >>> print(list(ground.zones), round(ground.volumes.sum() / (900 * 600), 1))
        ['sand', 'clay'] 19.5
    """
    if not isinstance(mesh, Mesh) or mesh.dim != 2:
        raise ValueError("extrude takes a mesh in the plane, as from triangulate or rectangle.")
    if not isinstance(bottoms, Mapping) or not bottoms:
        raise ValueError("bottoms must be a dict, from the name of each layer to its bottom.")
    if np.shape(cells) not in ((), (len(bottoms),)):
        raise ValueError(f"Give one count of cells, or one for each of {len(bottoms)} layers.")
    counts = [as_count(n, "cells") for n in np.broadcast_to(cells, len(bottoms)).tolist()]
    check_node_count(len(mesh.points) * (1 + sum(counts)), 3)
    levels, layers = [_heights(top, mesh, "The top")], {}
    for (name, given), count in zip(bottoms.items(), counts, strict=True):
        above, bottom = levels[-1], _heights(given, mesh, f"The bottom of {name!r}")
        if (above - bottom)[k := np.argmin(above - bottom)] <= 0:
            raise ValueError(
                f"The layers cross or touch: at {brief(mesh.points[k])} the bottom of {name!r} is "
                f"at {bottom[k]:g}, and its top at {above[k]:g}. List layers from the top down, by "
                "heights and not depths, and leave each some thickness everywhere."
            )
        layers[name] = slice(len(levels) - 1, len(levels) - 1 + count)
        levels += list(np.linspace(above, bottom, count + 1)[1:])
    return stacked(mesh, np.column_stack(levels), layers)


def _heights(given: Any, mesh: Mesh, name: str) -> Float[np.ndarray, " nodes"]:
    heights = np.asarray(given(mesh.points) if callable(given) else given)
    is_sound = heights.dtype.kind in "iuf" and heights.shape in ((), (len(mesh.points),))
    if not (is_sound and np.isfinite(heights).all()):
        raise ValueError(
            f"{name} must be a finite number, one for each of {len(mesh.points)} nodes, or a "
            "function from (n, 2) points to n."
        )
    return np.broadcast_to(heights.astype(float), len(mesh.points))


def stacked(
    plan: Mesh, heights: Float[np.ndarray, "nodes levels"], layers: Mapping[str, slice]
) -> Mesh:
    """The `heights` fall along each row. `layers` say which sheets of cells are theirs."""
    nodes = np.arange(heights.size).reshape(heights.shape)
    points = np.column_stack([plan.points.repeat(heights.shape[1], axis=0), heights.ravel()])
    floors = nodes[plan.cells].mT
    cells, prisms = tetrahedra_of(np.dstack([floors[:, :-1], floors[:, 1:]]).reshape(-1, 6))
    columns, sheets = np.divmod(prisms, heights.shape[1] - 1)

    def wall(edges: Host, own: slice = slice(None)) -> Host:
        ends = nodes[edges].mT
        return triangles_of(np.dstack([ends[:, :-1], ends[:, 1:, ::-1]])[:, own].reshape(-1, 4))[0]

    walls = {_RENAMED.get(name, name): edges for name, edges in plan.boundaries.items()}
    walls = ({"sides": plan._outline} if layers else {}) | walls
    boundaries = {name: wall(edges) for name, edges in walls.items()}
    for layer, own in layers.items() if len(layers) > 1 else ():
        boundaries |= {f"{name}_{layer}": wall(edges, own) for name, edges in walls.items()}
    boundaries |= {"bottom": floors[:, -1], "top": floors[:, 0]}
    zones = {name: (own.start <= sheets) & (sheets < own.stop) for name, own in layers.items()}
    zones |= {name: np.isin(columns, own) for name, own in plan.zones.items() if name not in zones}
    mesh = quiet_mesh(points, cells, boundaries, plan.notes, zones, is_one_piece=True)
    mesh.crs = plan.crs
    return mesh
