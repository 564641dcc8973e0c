"""Fields and sensors in the plane."""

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

from .._base.arrays import generator
from .._estimate.emulated.choice import campaign_for, has_no_other_way
from .._nodes.stream import Stream
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import FieldModel, Problem
from .._results.types import Optimum, Uncertainty
from .._runtime.model import Model
from .._search.emulated import in_two_halves
from ..fem import Mesh, rectangle
from .canvas import ACCENT, axes, literal

_SPREAD_NODES = 128
# A move across this share of the map is no step of a climb.
_JUMP = 0.2
# Within this share of it, labels cover each other.
_SPECK = 0.1
# Beyond this ratio of the largest value to a typical one, a colour scale is logarithmic.
_WIDE = 8
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def field(mesh: Mesh, values: Any = None, *, label: str = "", ax: Axes | None = None) -> Axes:
    """Values on the nodes or the cells of `mesh`, with a colour bar; without values, the mesh.

    Args:
        mesh: The triangles.
        values: One for each node or cell.
        label: Of the colour bar.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> ax = jb.plot.field(mesh, mesh.points[:, 0], label="east")
    """
    ax, (x, y) = axes(ax), mesh.points.T
    if values is None:
        ax.triplot(x, y, mesh.cells, color="0.8", linewidth=0.3)
    else:
        if (values := np.asarray(values)).shape not in ((len(x),), (len(mesh.cells),)):
            raise ValueError(f"values has shape {values.shape}; give one for each node or cell.")
        colours = painted(mesh, values, ax)
        ax.figure.colorbar(colours, ax=ax, label=literal(label, 80), shrink=0.8)
    return outlined(mesh, ax)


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
    before_and_after(where, stds, label, ax)
    return ax


def before_and_after(mesh: Mesh, stds: Any, label: str, pair: Sequence[Axes]) -> None:
    """Two maps on one scale, which is logarithmic if the second would otherwise be blank."""
    top, typical = stds.max(), np.median(stds[1])
    is_wide = 0 < _WIDE * typical < top
    scale = LogNorm(typical / 3, top, clip=True) if is_wide else Normalize(0, top or 1)
    for ax, values, title in zip(pair, stds, ("now", "after the measurements"), strict=True):
        colours = painted(mesh, np.maximum(values, 1e-300), ax, scale)
        outlined(mesh, ax).set_title(title)
    plain_colorbar(colours, pair, label)


def plain_colorbar(colours: Any, beside: Sequence[Axes], label: str) -> None:
    """With plain numbers on a logarithmic scale too."""
    scale = colours.norm
    is_wide = isinstance(scale, LogNorm) and colours.get_clim()[1] > 5 * colours.get_clim()[0]
    ticks = LogLocator(subs=(1, 2, 5)) if is_wide else AutoLocator()
    beside[0].figure.colorbar(
        colours, ax=beside, label=literal(label, 80), shrink=0.8, ticks=ticks, format="%g"
    ).minorticks_off()


def painted(mesh: Mesh, values: Any, ax: Axes, scale: Normalize | None = None) -> Any:
    shading: Any = "gouraud" if len(values) == len(mesh.points) else "flat"
    options: Any = {"cmap": "YlGnBu", "norm": scale, "rasterized": True}
    x, y = mesh.points.T
    return ax.tripcolor(x, y, values, triangles=mesh.cells, shading=shading, **options)


def outlined(mesh: Mesh, ax: Axes) -> Axes:
    ax.add_collection(
        LineCollection(list(mesh.points[mesh._outline]), colors="0.2", linewidths=0.8)
    )
    return _as_map(ax)


def _as_map(ax: Axes) -> Axes:
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=5)
    return ax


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
        return field(forward.domain, ax=ax)
    weights = softmax(logs)
    mean = np.average(states, axis=0, weights=weights)
    std = np.sqrt(np.average((np.asarray(states) - mean) ** 2, axis=0, weights=weights))
    std = std.reshape(-1, std.shape[-1]).max(axis=0)
    return field(forward.domain, std, label=label, ax=ax)


def sensors(
    design: Any, *, fixed: int = 0, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Sensors on a map.

    Args:
        design: A (sensors, 2) array, or an `Optimum` for the paths of its last climb too.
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
    if (points := np.asarray(design, float)).ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"design has shape {points.shape}; give rows of (x, y).")
    if path is not None:
        # An exchange is a jump, and lines across the map would only hide it.
        steps = np.abs(np.diff(path, axis=0)).max(axis=(1, 2))
        jumps = np.flatnonzero(steps > _JUMP * np.ptp(path, axis=(0, 1)).max())
        path = path[jumps[-1] + 1 :] if len(jumps) else path
        ax.plot(path[:, fixed:, 0], path[:, fixed:, 1], color=ACCENT, linewidth=0.9)
        ax.plot(*path[0, fixed:].T, ".", color=ACCENT, markersize=4)
    mark(ax, points[:fixed], names and names[:fixed], "s", "white", "existing")
    mark(ax, points[fixed:], names and names[fixed:], "o", ACCENT, "placed")
    return _as_map(ax)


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


def closed_in(ax: Axes, points: Any) -> None:
    """On points that would crowd into a speck of the map, as loggers do around a well."""
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    span, whole = (high - low).max(), max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim()))
    if 0 < span < _SPECK * whole:
        x, y = (low + high)[:, None] / 2 + np.array([-span, span]) * 1.5
        ax.set(xlim=x, ylim=y)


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
    parts = [np.array(part.coords) for part in shape.geoms]
    ax.add_collection(LineCollection(parts, label=literal(label, 30), **style), autolim=False)
