"""Fields and sensors, on maps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import AutoLocator, LogLocator
from scipy.special import softmax

from .._base.arrays import Host, generator
from .._estimate.emulated.choice import campaign_for, has_no_other_way
from .._nodes.stream import Stream
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import FieldModel, Problem
from .._results.types import Optimum, Uncertainty
from .._runtime.model import Model
from .._search.emulated import in_two_halves
from ..fem import Mesh, rectangle
from .canvas import ACCENT, axes, literal
from .views import View, as_map, usual_view
from .views import section as section_of

_SPREAD_NODES = 128
# A move across this share of the map is no step of a climb.
_JUMP = 0.2
# Within this share of it, labels cover each other.
_SPECK = 0.1
# Beyond this ratio of the largest value to a typical one, a colour scale is logarithmic.
_WIDE = 8
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def field(
    mesh: Mesh,
    values: Any = None,
    *,
    label: str = "",
    ax: Axes | None = None,
    section: tuple[str, float] | None = None,
) -> Axes:
    """Values on the nodes or the cells of `mesh`, with a colour bar; without values, the mesh.

    Of a solid it shows the surface: from above if that is low, and otherwise from a corner.

    Args:
        mesh: The triangles or tetrahedra.
        values: One for each node or cell.
        label: Of the colour bar.
        ax: The axes to draw on; by default new ones.
        section: Shows a cut through a solid instead, such as `("z", -20)`.

    Returns:
        The axes.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> ax = jb.plot.field(mesh, mesh.points[:, 0], label="east")
    """
    view, ax = usual_view(mesh) if section is None else section_of(mesh, *section), axes(ax)
    if values is None:
        view.meshed(ax)
    else:
        if (values := np.asarray(values)).shape not in ((len(mesh.points),), (len(mesh.cells),)):
            raise ValueError(f"values has shape {values.shape}; give one for each node or cell.")
        ax.figure.colorbar(view.painted(values, ax), ax=ax, label=literal(label, 80), shrink=0.8)
    return view.outlined(ax)


def uncertainty(
    where: Mesh | tuple[int, int],
    result: Uncertainty,
    *,
    label: str = "std",
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Every parameter's std now and after the measurements, as two maps on one scale.

    Args:
        where: A mesh, with a parameter for each node or cell; or the rows and columns of a grid,
            whose first row is at the bottom.
        result: What `jaxbed.uncertainty` returned.
        label: Of the colour bar.
        ax: Two axes to draw on; by default new ones.

    Returns:
        The two axes.

    Examples:
        >>> row = jb.Problem(lambda x, _: x[:3], jb.Normal([0] * 6, std=1), jb.GaussianNoise(std=1))
        >>> now, after = jb.plot.uncertainty((2, 3), jb.uncertainty(row, None, key=key))
    """
    stds = np.array([result.before, result.after])
    sizes = (len(where.points), len(where.cells)) if isinstance(where, Mesh) else (np.prod(where),)
    if stds.shape[1] not in sizes or not (isinstance(where, Mesh) or np.shape(where) == (2,)):
        raise ValueError(
            f"The result has {stds.shape[1]:,} stds. Give a mesh with as many nodes or cells, or "
            "(rows, columns) with that product."
        )
    if not isinstance(where, Mesh):
        rows, columns = where
        where = rectangle((columns, rows), high=(columns, rows))
        column, row = where.centroids.astype(int).T
        stds = stds[:, row * columns + column]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")[1].tolist()
    before_and_after([usual_view(where)], stds, label, [[own] for own in ax])
    return ax


def before_and_after(
    views: Sequence[View], stds: Any, label: str, pair: Sequence[Sequence[Axes]]
) -> None:
    """Two maps on one scale, which is logarithmic if the second would otherwise be blank."""
    top, typical = stds.max(), np.median(stds[1])
    is_wide = 0 < _WIDE * typical < top
    scale = LogNorm(typical / 3, top, clip=True) if is_wide else Normalize(0, top or 1)
    titles = ("now", "after the measurements")
    plain_colorbar(*side_by_side(views, np.maximum(stds, 1e-300), titles, pair, scale), label)


def side_by_side(
    views: Sequence[View],
    maps: Any,
    titles: Sequence[str],
    columns: Sequence[Sequence[Axes]],
    scale: Normalize,
) -> tuple[Any, list[Axes]]:
    """Each of the `maps` in all views. Returns what a colour bar needs."""
    for column, values, title in zip(columns, maps, titles, strict=True):
        for view, ax in zip(views, column, strict=True):
            colours = view.painted(values, ax, scale)
            dataclasses.replace(view, title=view.title and f"{title}: {view.title}").outlined(ax)
            if not view.title:
                ax.set_title(title)
    return colours, [ax for column in columns for ax in column]


def plain_colorbar(colours: Any, beside: Sequence[Axes], label: str) -> None:
    """With plain numbers on a logarithmic scale too."""
    scale = colours.norm
    is_wide = isinstance(scale, LogNorm) and colours.get_clim()[1] > 5 * colours.get_clim()[0]
    ticks = LogLocator(subs=(1, 2, 5)) if is_wide else AutoLocator()
    beside[0].figure.colorbar(
        colours, ax=beside, label=literal(label, 80), shrink=0.8, ticks=ticks, format="%g"
    ).minorticks_off()


def spread(
    problem: Problem, *, key: Array, ax: Axes | None = None, label: str = "prior std of the field"
) -> Axes:
    """The standard deviation, under the prior, of the field that a `FieldModel` solves for.

    Of a field in time, it is the largest over the times.

    Args:
        problem: The model, the prior and the noise.
        key: The same key gives the same answer.
        ax: The axes to draw on; by default new ones.
        label: Of the colour bar.

    Returns:
        The axes.

    Examples:
        >>> ax = jb.plot.spread(jb.models.darcy(cells=8, terms=4), key=key)
    """
    forward = problem.forward
    if not isinstance(forward, FieldModel) or forward.domain is None:
        raise ValueError("spread needs a FieldModel with a domain, whose solve gives nodal values.")
    return field(forward.domain, prior_spread(problem, key), label=label, ax=ax)


def prior_spread(problem: Problem, key: Array) -> Host | None:
    """None if the model's solve gives no nodal values."""
    forward: Any = problem.forward
    site = forward.domain.centroids[:1]
    if has_no_other_way(problem):
        # The noise only says how finely to fit, and the problem's own may be for other sensors.
        problem = Problem(forward, problem.prior, GaussianNoise(std=1.0))
        campaign = campaign_for(problem, generator(key), None)
        problem = in_two_halves(problem, site, None, 2 * _SPREAD_NODES, campaign).problem
    model = Model(problem.forward, problem.prior, site)
    w = model.at_nodes(Stream(problem.prior.dim, generator(key), 1).take(_SPREAD_NODES))
    states, logs = model.source.states(w), model.log_weights(w)
    if getattr(states, "shape", ())[1:][-1:] != (len(forward.domain.points),):
        return None
    weights = softmax(logs)
    mean = np.average(states, axis=0, weights=weights)
    std = np.sqrt(np.average((np.asarray(states) - mean) ** 2, axis=0, weights=weights))
    return std.reshape(-1, std.shape[-1]).max(axis=0)


def sensors(
    design: Any, *, fixed: int = 0, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Sensors on a map. Those in space are seen from above.

    Args:
        design: Rows of (x, y) or (x, y, z), or an `Optimum` for the paths of its last climb too.
        fixed: How many of the first are drawn as existing ones.
        names: One for each sensor.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = jb.plot.sensors([[0, 0], [1, 2]], fixed=1, names=["old", "new"])
    """
    ax, path = axes(ax), None
    if isinstance(design, Optimum):
        design, path = design.design, design.path
    if isinstance(design, dict):
        design, path = design["sensors"], path and path["sensors"]
    if (points := np.asarray(design, float)).ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"design has shape {points.shape}; give rows of (x, y), or of (x, y, z).")
    points = points[:, :2]
    if path is not None:
        # An exchange is a jump, and lines across the map would only hide it.
        steps = np.abs(np.diff(path, axis=0)).max(axis=(1, 2))
        jumps = np.flatnonzero(steps > _JUMP * np.ptp(path, axis=(0, 1)).max())
        path = path[jumps[-1] + 1 :] if len(jumps) else path
        ax.plot(path[:, fixed:, 0], path[:, fixed:, 1], color=ACCENT, linewidth=0.9)
        ax.plot(*path[0, fixed:, :2].T, ".", color=ACCENT, markersize=4)
    mark(ax, points[:fixed], names and names[:fixed], "s", "white", "existing")
    mark(ax, points[fixed:], names and names[fixed:], "o", ACCENT, "placed")
    return as_map(ax)


def mark(ax: Axes, points: Any, names: Any, marker: str, colour: str, label: str) -> None:
    if len(points):
        x, y = np.transpose(points)
        ax.scatter(
            x,
            y,
            48,
            colour,
            marker=marker,
            edgecolors="black",
            zorder=4,
            label=label,
        )
    for name, point in zip(names or (), points, strict=False):
        ax.annotate(
            literal(name, 20),
            point,
            (5, -11 if marker == "v" else 5),  # a sensor often sits on a well
            textcoords="offset points",
            fontsize=8,
            path_effects=_HALO,
            zorder=5,
        )


def closed_in(ax: Axes, points: Any, is_plan: bool = True) -> None:
    """On points that would crowd into a speck of the map, as loggers do around a well.

    A section keeps its height.
    """
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    span = (high - low)[: 1 + is_plan].max()
    if 0 < span < _SPECK * max(np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)):
        # Points in one row across a section would leave nothing of it.
        span = max(span, 0 if is_plan else np.ptp(ax.get_ylim()))
        x, y = (low + high)[:, None] / 2 + np.array([-span, span]) * 1.5
        ax.set(xlim=x, ylim=y if is_plan else ax.get_ylim())


def zones(ax: Axes, shapes: Sequence[Any], label: str, **style: Any) -> None:
    """Outlines of shapely polygons, which leave the limits of the map as they are."""
    import shapely

    for k, shape in enumerate(shapely.get_parts(shapely.orient_polygons(list(shapes)))):
        rings = (
            Path(shapely.get_coordinates(own), closed=True) for own in shapely.get_rings(shape)
        )
        patch = PathPatch(
            Path.make_compound_path(*rings), **{"fill": False, "linewidth": 0.8} | style
        )
        patch.set_label("" if k else literal(label, 30))
        ax.add_artist(patch)


def lines(ax: Axes, shape: Any, label: str, **style: Any) -> None:
    """The same for a shapely line, or several."""
    parts = [np.array(part.coords)[:, :2] for part in shape.geoms]
    ax.add_collection(LineCollection(parts, label=literal(label, 30), **style), autolim=False)
