"""A mesh as it is drawn: whole if it is plane, and of a solid a section or its surface."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._base.arrays import Host
from .._base.simplices import FACES, cut_at, normals
from ..fem import Mesh
from .canvas import literal, panels

# Faces that meet at more than 35° have a line between them.
_CREASE = np.cos(np.radians(35))
# A solid that is lower than this share of its width is seen from above, and its sections stretched.
_LOW = 0.1
# From these corners a part is seen, off its diagonals so that no two edges cover each other.
_CORNERS = np.array(list(itertools.product((1, -1), (-1.4, 1.4), (1.1, -1.1))))
_UP = np.array([0.0, 0, 1])


@dataclasses.dataclass(frozen=True)
class View:
    mesh: Mesh
    # From the mesh's origin. The triangles come from the back to the front.
    points: Float[np.ndarray, "points dim"]
    triangles: Int[np.ndarray, "triangles 3"]
    cells: Int[np.ndarray, " triangles"]
    lines: Float[np.ndarray, "lines 2 dim"]
    # To the right, and upward.
    axes: Float[np.ndarray, "2 dim"]
    title: str = ""

    @property
    def labels(self) -> list[str]:
        """None for an oblique view."""
        return ["xyz"[own.argmax()] for own in self.axes if own.max() == 1]

    @property
    def is_plan(self) -> bool:
        return self.labels == ["x", "y"]

    @property
    def is_oblique(self) -> bool:
        return len(self.labels) < 2

    @property
    def tallness(self) -> float:
        """The height that suits a width of one."""
        width, height = np.ptp(self.points @ self.axes.T, axis=0)
        return float(np.clip(height / width, 0.4, 1))

    def flat(self, points: Any) -> Float[np.ndarray, "... 2"]:
        """Where these points are drawn. An oblique view gives NaN for those that it hides."""
        points = np.asarray(points, float)
        if self.is_plan or not len(points):
            return points[..., :2]
        is_shown = ~self.hides(points - self.mesh._origin) if self.is_oblique else np.array(True)
        return np.where(is_shown[..., None], points @ self.axes.T, np.nan)

    def hides(self, local: Float[np.ndarray, "points 3"]) -> Bool[np.ndarray, " points"]:
        import shapely

        corners, toward = self.points[self.triangles], np.cross(*self.axes)
        tree = shapely.STRtree(shapely.polygons(corners @ self.axes.T))
        rows, found = tree.query(shapely.points(local @ self.axes.T), "intersects")
        across = normals(corners[found])
        ahead = np.sum((corners[found, 0] - local[rows]) * across, axis=1) / (across @ toward)
        return np.isin(np.arange(len(local)), rows[ahead > 1e-4 * self.points.max()])

    def painted(self, values: Host, ax: Axes, scale: Normalize | None = None) -> Any:
        """Values by node, or by cell."""
        mesh, is_nodal = self.mesh, len(values) == len(self.mesh.points)
        if not is_nodal:
            values = values[self.cells]
        elif self.points is not mesh._local:
            cells = self.cells.repeat(3)
            weights = mesh._weights_in(cells, self.points).clip(0, 1)
            values = np.sum(weights * values[mesh.cells[cells]], axis=1)
        options: Any = {"cmap": "YlGnBu", "norm": scale, "rasterized": True}
        options |= {"shading": "gouraud" if is_nodal else "flat", "triangles": self.triangles}
        x, y = self._drawn(self.points).T
        return ax.tripcolor(x, y, values, **options)

    def _drawn(self, local: Host) -> Host:
        return (local + self.mesh._origin) @ self.axes.T

    def meshed(self, ax: Axes) -> None:
        faces = list(self._drawn(self.points)[self.triangles])
        ax.add_collection(PolyCollection(faces, facecolors="w", edgecolors="0.8", linewidths=0.3))
        ax.autoscale_view()

    def outlined(self, ax: Axes) -> Axes:
        colour = "0.5" if self.title else "0.2"  # within a solid they cross dark colours too
        lines = LineCollection(list(self._drawn(self.lines)), colors=colour, linewidths=0.8)
        ax.add_collection(lines)
        return self.framed(ax)

    def framed(self, ax: Axes) -> Axes:
        width, height = np.ptp(self.points @ self.axes.T, axis=0)
        as_map(ax, *self.labels)
        if self.title and not ax.get_title("left"):
            ax.set_title(literal(self.title, 60), loc="left", fontsize=9)
        if self.is_oblique:
            ax.set_axis_off()
        elif not self.is_plan and height < _LOW * width:
            ax.set_aspect("auto")
        return ax


def as_map(ax: Axes, across: str = "x", upward: str = "y") -> Axes:
    ax.set(aspect="equal", xlabel=across, ylabel=upward)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=5)
    return ax


def _of_corners(mesh: Mesh, corners: Host, cells: Host, *others: Any) -> View:
    triangles = np.arange(3 * len(cells)).reshape(-1, 3)
    return View(mesh, corners.reshape(-1, 3), triangles, cells, *others)


def _skin(mesh: Mesh, cells: Host) -> tuple[Host, Host]:
    """The faces around these cells, turned outward, and the cell of each."""
    facets = mesh._cell_facets[cells]
    rows, sides = np.nonzero(np.bincount(facets.ravel())[facets] == 1)
    return np.take_along_axis(mesh.cells[cells[rows]], FACES[4][sides], axis=1), cells[rows]


def surface(mesh: Mesh, toward: Host, zone: str | None = None) -> View:
    """Of a solid or one of its zones, for an eye far off in this direction."""
    faces, cells = _skin(mesh, np.arange(len(mesh.cells)) if zone is None else mesh._zone(zone))
    outward, toward = normals(mesh._local[faces]), toward / np.linalg.norm(toward)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    order = np.argsort(mesh._local[faces].mean(axis=1) @ toward)
    order = order[outward[order] @ toward > 1e-6]
    faces, cells, outward = faces[order], cells[order], outward[order]
    # An edge with one face is a silhouette. The sum of two faces' normals shows their angle.
    edges = faces[:, FACES[3]].reshape(-1, 2)
    _, first, inverse = np.unique(mesh._keys(edges), return_index=True, return_inverse=True)
    sums = np.array([np.bincount(inverse, own.repeat(3)) for own in outward.T])
    lines = mesh._local[edges[first[np.sum(sums**2, axis=0) < 2 + 2 * _CREASE]]]
    if is_plan := toward[2] == 1:
        axes, title = np.eye(2, 3), "plan" if zone is None else f"plan of {zone}"
    else:
        right = np.cross(_UP, toward) / np.hypot(*toward[:2])
        axes = np.array([right, np.cross(toward, right)])
        title = "seen from " + ", ".join(
            f"{'−+'[int(k > 0)]}{a}" for k, a in zip(toward, "xyz", strict=True)
        )
    view = _of_corners(mesh, mesh._local[faces], cells, lines, axes, title)
    return view if is_plan else dataclasses.replace(view, lines=lines[~view.hides(lines.mean(1))])


def section(mesh: Mesh, axis: str, level: float) -> View:
    """With the edges of the zones."""
    if axis not in ("x", "y", "z") or mesh.dim == 2:
        raise ValueError('A section is for a solid, such as ("x", 0.5), across "x", "y" or "z".')
    k = "xyz".index(axis)
    offset, slack = level - mesh._origin[k], 1e-9 * mesh._local[:, k].max()
    if not -slack <= offset <= mesh._local[:, k].max() + slack:
        raise ValueError(f"{axis} = {level:g} misses the mesh, which spans {mesh._span}.")

    def on_the_plane(simplices: Host) -> tuple[Host, Host]:
        """The facets there of the pieces, and their parents."""
        corners = mesh._local[simplices]
        met = np.flatnonzero(np.ptp(np.sign(corners[..., k] - offset), axis=1) > 0)
        pieces, parents = cut_at(corners[met], met, np.full(3, offset), np.eye(3)[k])
        is_on = np.abs(pieces[..., k] - offset) <= slack
        # Those on one side of it, which at the far end of the mesh is the near one.
        is_beyond = pieces[..., k].mean(axis=1) > offset
        is_kept = (is_on.sum(axis=1) == simplices.shape[1] - 1) & (is_beyond == is_beyond.any())
        return pieces[is_kept][is_on[is_kept]].reshape(-1, simplices.shape[1] - 1, 3), parents[
            is_kept
        ]

    walls = np.vstack([mesh._outline, *(_skin(mesh, own)[0] for own in mesh.zones.values())])
    title, axes = f"section at {axis} = {level:.7g}", np.delete(np.eye(3), k, axis=0)
    return _of_corners(mesh, *on_the_plane(mesh.cells), on_the_plane(walls)[0], axes, title)


def usual_view(mesh: Mesh) -> View:
    if mesh.dim == 2:
        every, lines = np.arange(len(mesh.cells)), mesh._local[mesh._outline]
        return View(mesh, mesh._local, mesh.cells, every, lines, np.eye(2))
    spans = mesh._local.max(axis=0)
    return surface(mesh, _UP if spans[2] < _LOW * spans.max() else _CORNERS[0])


def around_a_part(mesh: Mesh, sensors: Host) -> list[View]:
    """From the upper corner that shows most sensors, and from that which shows most of the rest."""
    views = [surface(mesh, toward) for toward in _CORNERS]
    is_shown = np.array([np.isfinite(view.flat(sensors)[:, 0]) for view in views])
    first = int(np.argmax(is_shown.sum(axis=1) * (_CORNERS[:, 2] > 0)))
    more = (is_shown & ~is_shown[first]).sum(axis=1) - 0.1 * _CORNERS @ _CORNERS[first]
    return [views[first], views[int(more.argmax())]]


def through_ground(mesh: Mesh, zones: Sequence[str], through: Host) -> list[View]:
    """A plan of each of these zones, or else of the top; and two sections through a point."""
    plans = [surface(mesh, _UP, zone) for zone in zones] or [surface(mesh, _UP)]
    return [*plans, section(mesh, "y", through[1]), section(mesh, "x", through[0])]


def sheet(
    views: Sequence[View], copies: int, width: float, height: float, beside: Sequence[float] = ()
) -> tuple[Figure, list[list[Axes]], list[Axes]]:
    """Axes for each copy of each view, and further ones of the widths `beside`.

    One view makes one row. Of several, each has a row of its copies, or two share one.
    """
    if len(views) == 1:
        figure, axes = panels(*[width] * copies, *beside, height=height)
        return figure, [[ax] for ax in axes[:copies]], axes[copies:]
    # A slot is a view's tallness and its axes' place in the answer.
    slots = [(view.tallness, copy) for view in views for copy in range(copies)]
    slots += [(0.5, copies)] * len(beside)
    across, width = max(copies, 2), min(width, 5.5)
    heights = [
        width * max(own for own, _ in slots[k : k + across]) * 0.85 + 0.6
        for k in range(0, len(slots), across)
    ]
    figure = Figure(figsize=(across * width, sum(heights)), layout="constrained")
    grid, found = (
        figure.add_gridspec(len(heights), across, height_ratios=heights),
        [list[Axes]() for _ in range(copies + 1)],
    )
    for k, (_, copy) in enumerate(slots):
        found[copy].append(figure.add_subplot(grid[k]))
    return figure, found[:copies], found[copies]
