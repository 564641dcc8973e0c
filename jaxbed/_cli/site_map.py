"""A problem file's site, with its sensors, wells and zones, in the views that suit it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .. import plot
from .._base.arrays import Host
from .._base.prisms import Prism, as_prism, as_region
from .._base.simplices import nearest_in
from .._io.meshes import place_of, wells_of
from .._io.problem_file import Study
from .._problem.problem import FieldModel, Problem
from .._results.types import Optimum
from .._search.spaces.regions import as_lines, as_zones
from ..fem import Mesh
from ..fem.regions import heights_at
from ..plot.canvas import ACCENT, panels
from ..plot.maps import closed_in, lines, mark, plain_colorbar, prior_spread, zones
from ..plot.views import View, around_a_part, sheet, through_ground, usual_view
from .designs import sensors_of

# Of the layers that are measured, so many get a plan.
_MOST_PLANS = 2


@dataclasses.dataclass
class SiteMap:
    study: Study
    # It may be an `Optimum`, for its paths.
    design: Any

    @property
    def _plain(self) -> Any:
        return self.design.design if isinstance(self.design, Optimum) else self.design

    @property
    def sensors(self) -> Host:
        return np.asarray(sensors_of(self.study, self._plain))

    @property
    def _read_at(self) -> Host:
        """Of sensors in space, (sensors, depths, 3)."""
        return self.sensors[:, None] - np.outer(self.study.depths or 0, [0, 0, 1])

    @functools.cached_property
    def views(self) -> list[View]:
        if (mesh := self.study.mesh) is None:
            return []
        if mesh.dim == 2:
            return [usual_view(mesh)]
        layers, points = getattr(self.study.spec.model, "layers", []), self._read_at.reshape(-1, 3)
        if not (layers or self.study.depths) and all(_is_on_surface(mesh, own) for own in points):
            return around_a_part(mesh, points)
        cells = mesh._locate(points - mesh._origin)
        counts = {own.name: np.isin(cells, mesh.zones[own.name]).sum() for own in layers}
        most = sorted(filter(counts.get, counts), key=counts.__getitem__)[-_MOST_PLANS:]
        wells = wells_of(self.study.spec.model)
        # A sensor may stand at the very edge, where a section would show next to nothing.
        middle = points[np.linalg.norm(points - mesh.centroids.mean(axis=0), axis=1).argmin()]
        plans = [name for name in counts if name in most]
        return through_ground(mesh, plans, np.array(wells[0].at) if wells else middle)

    def figure(
        self, values: Host | None, label: str, width: float, height: float, *beside: float
    ) -> tuple[Figure, list[Axes], list[Axes]]:
        """With these values by node behind the sites; its axes, and those `beside` them."""
        if not self.views:
            figure, (ax, *others) = panels(width, *beside, height=height)
            self.draw(ax, None)
            return figure, [ax], others
        figure, (axes,), others = sheet(self.views, 1, width, height, beside)
        scale = None if values is None else Normalize(values.min(), values.max())
        for view, ax in zip(self.views, axes, strict=True):
            if values is None:
                view.meshed(ax)
            else:
                colours = view.painted(values, ax, scale)
            self.draw(view.outlined(ax), view, ax is axes[0])
        if values is not None:
            plain_colorbar(colours, axes, label)
        for view, ax in zip(self.views, axes, strict=True):
            if not view.is_oblique and (beside or view.mesh.dim == 3):
                marks = [own for own in ax.collections if isinstance(own, PathCollection)]
                closed_in(ax, np.vstack([own.get_offsets() for own in marks]), view.is_plan)
        return figure, axes, others

    def with_spread(
        self, problem: Problem, seed: int, *sizes: float
    ) -> tuple[Figure, list[Axes], dict[str, Host]]:
        """Over the std of the solution now, which is returned too; and the axes beside that."""
        is_solved = self.study.mesh is not None and isinstance(problem.forward, FieldModel)
        std = prior_spread(problem, jax.random.key(seed)) if is_solved else None
        word = self.study.words.solution
        figure, _, others = self.figure(std, f"± in the {word} now", *sizes)
        return figure, others, {} if std is None else {f"std of the {word} now": std}

    def draw_sensors(self, ax: Axes, view: View | None, is_named: bool = False) -> Axes:
        sensors, fixed = self.sensors, len(self.study.designs.fixed)
        names = self.study.designs.sensor_names(len(sensors)) if is_named else None
        if view is None or view.mesh.dim == 2:
            return plot.sensors(
                self.design if is_named else sensors, fixed=fixed, names=names, ax=ax
            )
        if not (view.is_plan or view.is_oblique):
            screen = getattr(self.study.spec.model, "sensor_screen", 0) * np.array([0, 0, 0.5])
            _bars(ax, view, sensors, self._read_at[:, -1], "0.3", 0.8)
            _bars(ax, view, self._read_at + screen, self._read_at - screen, ACCENT, 3)
        plot.sensors(view.flat(sensors), fixed=fixed, names=names, ax=ax)
        return view.framed(ax)

    def draw(self, ax: Axes, view: View | None, has_legend: bool = True) -> None:
        study, wells = self.study, wells_of(self.study.spec.model)
        self.draw_sensors(ax, view, is_named=True)
        if view is not None and not view.is_plan and wells:
            ends = np.array([_screen_of(view.mesh, place_of(well, view.mesh)) for well in wells])
            _bars(ax, view, ends[:, 0], ends[:, 1], "gold", 4)
            places = view.flat(ends[:, 0])
        else:
            places = np.reshape([well.at[:2] for well in wells], (-1, 2))
        mark(ax, places, [well.name for well in wells], "v", "gold", "well")
        draw_readings(study, ax, view)
        if study.spec.wells:
            new = _flat(view, self._plain["wells"])
            mark(ax, new, [f"N{k + 1}" for k in range(len(new))], "v", "darkorange", "new well")
        if (spec := study.spec.sensors) and (view is None or view.is_plan):
            self._draw_limits(ax, spec)
        if has_legend:
            style: Any = {"fontsize": 8, "frameon": False, "ncols": 5}
            if len(self.views) < 2:
                ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), **style)
            else:  # they have titles there
                ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper left", **style)

    def _draw_limits(self, ax: Axes, spec: Any) -> None:
        """From above. Zones of the mesh have their own edges."""
        barred = [
            as_prism(own).plan for own in as_zones(spec.forbidden) if not isinstance(own, str)
        ]
        zones(ax, barred, "forbidden", hatch="///", edgecolor="0.35")
        if spec.sites is not None:
            x, y = np.array([own[:2] for own in spec.sites]).T
            ax.plot(x, y, "+", color="0.3", markersize=4, label="listed site")
        if spec.on is not None and not isinstance(track := as_lines(spec.on), tuple):
            lines(ax, track, "allowed line", colors="saddlebrown", linewidths=1.2)
        if spec.region is not None and not isinstance(spec.region, str):
            region: Prism = as_prism(as_region(spec.region, "region"))
            zones(ax, [region.plan], "region", linestyle="--")
            if self.study.mesh is None:
                ax.update_datalim(np.reshape(region.plan.bounds, (2, 2)))
                ax.autoscale_view()


def _flat(view: View | None, points: Any) -> Host:
    return np.asarray(points)[:, :2] if view is None else view.flat(points)


def draw_readings(study: Study, ax: Axes, view: View | None) -> None:
    if study.rows is not None:
        x, y = _flat(view, np.unique(study.rows.places, axis=0)).T
        style: Any = {"marker": "D", "edgecolors": "black", "linewidths": 0.7, "zorder": 3}
        ax.scatter(x, y, 16, "white", label="read already", **style)


def _is_on_surface(mesh: Mesh, point: Host) -> bool:
    gaps = nearest_in(mesh.points[mesh._outline], point[None]) - point
    return bool(np.linalg.norm(gaps, axis=1).min() < 1e-5 * mesh._local.max())


def _screen_of(mesh: Mesh, place: list[float]) -> Host:
    """Its upper and its lower end."""
    heights = place[2:] or heights_at(mesh, place, "The well")
    return np.array([[*place[:2], max(heights)], [*place[:2], min(heights)]])


def _bars(ax: Axes, view: View, tops: Host, bottoms: Host, colour: str, width: float) -> None:
    ends = np.stack([view.flat(own.reshape(-1, 3)) for own in (tops, bottoms)], axis=1)
    ax.add_collection(LineCollection(list(ends), colors=colour, linewidths=width, zorder=3))
