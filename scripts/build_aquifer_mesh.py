"""Write examples/aquifer.msh: an irregular aquifer with a river on its west side, and a lake."""

from pathlib import Path

import meshio
import numpy as np
import shapely
from scipy.spatial import Delaunay

ORIGIN = np.array([500_000.0, 4_000_000.0])


def ring(centre, radius, step):
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    line = shapely.LinearRing(centre + radius(angles) * np.c_[np.cos(angles), np.sin(angles)])
    along = np.linspace(0, line.length, round(line.length / step), endpoint=False)
    return shapely.get_coordinates(shapely.line_interpolate_point(line, along))


def aquifer(step):
    """Points, triangles and named boundary edges, for cells of about `step` metres."""
    outer = ring(
        [2600, 1900],
        lambda a: np.outer(1 + 0.1 * np.sin(3 * a + 0.5) + 0.05 * np.cos(5 * a), [2300, 1600]),
        step,
    )
    lake = ring([3100, 2150], lambda a: np.outer(1 + 0.15 * np.sin(2 * a), [420, 290]), step)
    shape = shapely.Polygon(outer, [lake])
    x, y = np.meshgrid(np.arange(0, 5400, step), np.arange(0, 4000, 0.866 * step))
    x[::2] += step / 2
    grid = np.c_[x.ravel(), y.ravel()]
    grid += np.random.default_rng(0).uniform(-0.15, 0.15, grid.shape) * step
    inner = grid[shapely.contains_xy(shape.buffer(-0.6 * step), *grid.T)]
    points = np.vstack([outer, lake, inner]).round(1)
    cells = Delaunay(points).simplices
    cells = cells[shapely.contains_xy(shape.buffer(-step / 20), *points[cells].mean(axis=1).T)]
    rim, shore = np.arange(len(outer)), len(outer) + np.arange(len(lake))
    edges = np.c_[rim, np.roll(rim, -1)]
    boundaries = {
        "river": edges[outer[:, 0] < 1100],
        "hills": edges[outer[:, 0] > 4200],
        "lake": np.c_[shore, np.roll(shore, -1)],
    }
    return points + ORIGIN, cells, boundaries


if __name__ == "__main__":
    points, cells, boundaries = aquifer(100.0)
    blocks = [*(("line", edges) for edges in boundaries.values()), ("triangle", cells)]
    tags = [np.full(len(block), tag) for tag, (_, block) in enumerate(blocks, 1)]
    names = {name: [tag, 1] for tag, name in enumerate(boundaries, 1)} | {"aquifer": [4, 2]}
    meshio.gmsh.write(
        Path(__file__).parents[1] / "examples" / "aquifer.msh",
        meshio.Mesh(
            np.c_[points, np.zeros(len(points))],
            blocks,
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data=names,
        ),
        fmt_version="2.2",
        binary=False,
        float_fmt=".1f",
    )
