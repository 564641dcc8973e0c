"""The picture and the report of `jaxbed place`."""

import dataclasses
from typing import Any

import jax
import numpy as np
import shapely
from matplotlib.axes import Axes
from scipy.interpolate import griddata

from .. import plot
from .._base.arrays import Host
from .._io.problem_file import Study
from .._problem.problem import FieldModel, Problem
from .._results.display import interval_text
from .._results.types import Optimum
from .._search.baselines import baselines
from .._search.criteria import Criteria
from .._search.spaces.regions import as_shape, as_zones
from .._search.survey import added_at
from ..plot.canvas import as_png, panels
from ..plot.maps import mark, zones
from ..plot.report import Part, render
from .designs import design_tables, sensors_of
from .options import Common
from .output import Rows, provenance

_MAP_POINTS = 1200


def draw_sites(study: Study, design: Any, ax: Axes) -> None:
    """Sensors, wells and zones. `design` may be an `Optimum`, for its paths."""
    plain = design.design if isinstance(design, Optimum) else design
    sensors = sensors_of(study, plain)
    assert sensors is not None
    plot.sensors(design, fixed=len(study.fixed), names=study.sensor_names(len(sensors)), ax=ax)
    wells = getattr(study.spec.model, "wells", [])
    mark(ax, [well.at for well in wells], [well.name for well in wells], "v", "gold", "well")
    if isinstance(plain, dict):
        new = np.asarray(plain["wells"])
        mark(ax, new, [f"N{k + 1}" for k in range(len(new))], "v", "darkorange", "new well")
    if spec := study.spec.sensors:
        zones(ax, as_zones(spec.forbidden), "forbidden", hatch="///", edgecolor="0.35")
        if spec.region is not None:
            zones(ax, [region := as_shape(spec.region, "region")], "region", linestyle="--")
            if study.mesh is None:
                ax.update_datalim(np.reshape(region.bounds, (2, 2)))
                ax.autoscale_view()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, fontsize=8, frameon=False)


def draw_background(study: Study, problem: Problem, seed: int, ax: Axes) -> None:
    if study.mesh is not None and isinstance(problem.forward, FieldModel):
        plot.spread(problem, key=jax.random.key(seed), ax=ax)
    elif study.mesh is not None:
        plot.field(study.mesh, ax=ax)


@dataclasses.dataclass
class Pages:
    study: Study
    # With the placed wells, if any, built in, so that its design is the sensors alone.
    problem: Problem
    criteria: Criteria
    optimum: Optimum
    common: Common
    options: dict[str, Any]

    def files(self, curve: list[Any], curve_rows: Rows, warnings: list[str]) -> dict[str, Any]:
        study, design = self.study, self.optimum.design
        sensors, picture = sensors_of(study, design), self._picture()
        first, *others = design_tables(study, design)
        parts = [Part("The design", picture=picture, rows=first)]
        parts += [Part("New wells", rows=rows) for rows in others if any(rows[0])]
        # A constraint on wells and sensors together says nothing of other layouts of the sensors.
        is_tied = study.spec.wells and study.constraint
        if sensors is None or (len(sensors) > len(study.fixed) and not is_tied):
            parts.append(self._baselines(design if sensors is None else sensors))
        if sensors is not None:
            figure, (ax,) = panels(6, height=3.4)
            plot.gain_curve(curve, ax=ax)
            text = (
                "The sensors join one at a time, the most useful first. Where the curve flattens, "
                "more add little. A search for exactly that many may do a little better."
            )
            parts += [
                Part("How many sensors?", text, as_png(figure), curve_rows),
                self._map(sensors),
            ]
        notes = " ".join(f"The field's {rows[1][1]}." for rows in others if not any(rows[0]))
        rows = provenance(self.common, [study.path, *study.inputs])
        parts.append(Part("To repeat this run", notes, rows=rows, listing=study.text))
        report = render(f"Design for {study.path.name}", self.optimum.estimate, warnings, parts)
        return {"design.png": picture, "report.html": report}

    def _picture(self) -> bytes:
        if sensors_of(self.study, self.optimum.design) is None:
            figure, (left, right) = panels(5, 5, height=4)
            for part in jax.tree.leaves(self.optimum.path):
                left.plot(part.reshape(len(part), -1), marker=".")
            left.set(xlabel="improvements", ylabel="entries of the design")
            left.locator_params("x", integer=True)
        else:
            figure, (left, right) = panels(7, 4.2, height=5)
            draw_background(self.study, self.problem, self.common.seed, left)
            draw_sites(self.study, self.optimum, left)
        plot.history(self.optimum, ax=right)
        return as_png(figure)

    def _baselines(self, design: Any) -> Part:
        space = self.study.space() if self.study.spec.design else self.study.sensors()
        rivals = baselines(
            self.problem,
            self.criteria,
            space,
            self.study.constraint,
            design,
            np.random.default_rng(self.common.seed),
            **self.options,
        )
        rows = [
            (b.name, f"{b.eig:.4g}", f"{b.lead:.3g}", interval_text(b.lower, b.upper))
            for b in rivals
        ]
        text = "Other feasible layouts of the same size, scored on common nodes, in nats."
        header = ("layout", "its EIG", "the design gains", "95% interval of that gain")
        return Part("Against other layouts", text, rows=[header, *rows])

    def _map(self, sensors: Host) -> Part:
        mesh, spec = self.study.mesh, self.study.spec.sensors
        shape = as_shape(mesh if mesh is not None else spec and spec.region, "region")
        points = _covering(shape) if mesh is None or len(mesh.points) > _MAP_POINTS else mesh.points
        figure, (ax,) = panels(7.5, height=5.2)
        title, label = "What would one more sensor add?", "nats added"
        try:
            gains = added_at(self.criteria, sensors, points)
        except ValueError as error:
            return Part(title, f"There is no map, since the model takes no further sensor: {error}")
        if mesh is None:
            figure.colorbar(
                ax.scatter(points[:, 0], points[:, 1], c=gains, cmap="YlGnBu", marker="s"),
                label=label,
            )
        else:
            local = points - mesh._origin
            nearest, linear = (
                griddata(local, gains, mesh._local, kind) for kind in ("nearest", "linear")
            )
            plot.field(mesh, np.where(np.isnan(linear), nearest, linear), label=label, ax=ax)
        draw_sites(self.study, self.optimum.design, ax)
        text = "A guide without intervals. It ignores the spacing and the forbidden zones."
        return Part(title, text, as_png(figure))


def _covering(shape: Any) -> Host:
    """A grid inside the shape, and points along its edge."""
    step = np.sqrt(shape.area / _MAP_POINTS)
    inner = shape.buffer(-step / 100)
    edge = shapely.get_coordinates(shapely.segmentize(inner.simplify(step / 400).boundary, step))
    west, south, east, north = inner.bounds
    x, y = np.meshgrid(
        np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step)
    )
    inside = shapely.contains_xy(inner, x, y)
    return np.vstack(
        [np.column_stack([x[inside], y[inside]]), edge[:: len(edge) // _MAP_POINTS + 1]]
    )
