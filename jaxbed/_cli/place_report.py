"""The picture and the report of `jaxbed place`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import shapely
from scipy.interpolate import griddata
from scipy.spatial import KDTree

from .. import plot
from .._base.arrays import Host
from .._base.shapes import as_shape
from .._io.problem_file import Study
from .._problem.problem import FieldModel, Problem
from .._results.display import interval_text
from .._results.types import Optimum
from .._runtime.campaign import HeldOut
from .._search.baselines import against_even, baselines
from .._search.criteria import Criteria
from .._search.field_spread import field_spreads
from .._search.survey import added_at
from ..plot.canvas import as_png, literal, panels
from ..plot.charts import spread_by_count
from ..plot.in_time import short_time
from ..plot.maps import before_and_after
from ..plot.report import Part, render
from ..plot.views import sheet
from . import time_report
from .answers import Answers
from .curve import Curve
from .designs import design_tables, sensors_of
from .emulator_report import held_out_part
from .fit_report import fit_parts, fitted_maps
from .fitted import Fitted
from .gis import vtu_files
from .mesh_check import MeshCheck
from .options import Common
from .output import provenance
from .site_map import SiteMap

_MAP_POINTS = 1200
# More panels than this do not fit beside each other. The table has all forecasts.
_MOST_CURVES = 3


@dataclasses.dataclass
class Pages:
    study: Study
    # With any chosen wells or times built in, so that its design is the sensors alone.
    problem: Problem
    criteria: Criteria
    optimum: Optimum
    common: Common
    options: dict[str, Any]
    # Of the design's outputs, if an emulator gave its estimate.
    held_out: HeldOut | None
    fitted: Fitted | None
    check: MeshCheck | None
    # Those that have been drawn, by node or by cell.
    maps: dict[str, Host] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def site(self) -> SiteMap:
        return SiteMap(self.study, self.optimum)

    def files(self, curve: Curve | None, answers: Answers, warnings: list[str]) -> dict[str, Any]:
        study, design = self.study, self.optimum.design
        sensors, picture = sensors_of(study, design), self._picture()
        first, *others = design_tables(study, design)
        parts = [Part("The design", self._aim(), picture, first)]
        title = "New wells" if study.spec.wells else "When to read"
        parts += [Part(title, rows=rows) for rows in others if any(rows[0])]
        if self.fitted is not None:
            parts += fit_parts(self.fitted, self.site, maps := fitted_maps(self.fitted))
            self.maps |= {f"fitted {name}": values for name, values in maps.items()}
        if sensors is not None and study.is_in_time:
            times = design["times"] if study.spec.times else study.reading_times
            parts.append(time_report.over_time(self.site, self.criteria))
            parts.append(time_report.readings(study, self.criteria, sensors, np.asarray(times)))
        if sensors is not None:
            parts += self._spreads(sensors)
            parts += (
                [self._curve(curve)]
                if curve
                else time_report.by_count(study, self.criteria, sensors)
            )
        # Such a constraint says nothing of other layouts of the sensors, or may forbid an even one.
        is_tied = (study.spec.wells or study.is_in_time) and study.constraint
        if sensors is None or (len(sensors) > len(study.designs.fixed) and not is_tied):
            parts.append(self._baselines(design if sensors is None else sensors))
        if sensors is not None:
            parts.append(self._map(sensors))
        if self.held_out is not None:
            names = [f"output {k}" for k in range(self.held_out.true.shape[1])]
            if sensors is not None and len(names) % len(sensors) == 0:
                each, own = len(names) // len(sensors), study.designs.sensor_names(len(sensors))
                names = [
                    name + f", reading {k + 1}" * (each > 1) for name in own for k in range(each)
                ]
            parts.append(held_out_part(self.held_out, names, self.optimum.estimate))
        if self.check is not None:
            text = (
                "The answer once more with cells and any steps in time of half the size, and then "
                "with twice the terms in each uncertain field. These are estimates, from the "
                "linearised model. A change within the interval does not matter."
            )
            parts.append(Part("Can I trust this mesh?", text, rows=self.check.rows))
        notes = " ".join(f"The field's {rows[1][1]}." for rows in others if not any(rows[0]))
        rows = provenance(self.common, [study.path, *study.inputs])
        parts.append(Part("To repeat this run", notes, rows=rows, listing=study.text))
        report = render(
            f"Design for {study.path.name}", self.optimum.estimate, warnings, parts, answers.lines
        )
        vtu = vtu_files(study.mesh, self.maps, sensors)
        return {"design.png": picture, "report.html": report, **vtu}

    def _aim(self) -> str:
        study = self.study
        if study.target_names:
            return f"It was chosen to learn most about: {', '.join(study.target_names)}."
        if not study.spec.forecasts or study.spec.estimate.target:
            return ""
        return (
            "It was chosen to learn most about the model as a whole. To choose it for the "
            'forecasts alone, add goal = "variance" under [search].'
        )

    def _curve(self, curve: Curve) -> Part:
        shown = self.study.spec.forecasts[:_MOST_CURVES]
        figure, (*axes, last) = panels(*[4] * len(shown), 4 if shown else 6, height=3.4)
        for k, (spec, ax) in enumerate(zip(shown, axes, strict=True)):
            spread_by_count([len(part) for part, _ in curve.gains], curve.left, k, ax)
            ax.set_ylabel(literal(f"uncertainty left, ± {spec.unit}"))
        plot.gain_curve(curve.gains, ax=last)
        text = (
            "The sensors join one at a time, the most useful first. Where a curve flattens, more "
            "add little. A search for exactly that many may do a little better."
        )
        return Part("How many sensors?", text, as_png(figure), curve.rows)

    def _spreads(self, sensors: Host) -> list[Part]:
        """Of the solution, and of the coefficient where the file describes one."""
        mesh, criteria = self.study.mesh, self.criteria
        if mesh is None or not (
            isinstance(self.problem.forward, FieldModel) and criteria.can_linearise
        ):
            return []
        secants = criteria.secants
        states, is_in_time = secants.solved.states, self.study.is_in_time
        if not is_in_time and getattr(states, "shape", ())[1:] != (len(mesh.points),):
            return []
        fields = _uncertain_fields(self.study, criteria.secant_points, np.asarray(states))
        parts = []
        for name, values in fields.items():
            views, stds = self.site.views, field_spreads(secants, sensors, values)
            figure, columns, _ = sheet(views, 2, 5.5, 3.6)
            before_and_after(views, stds, f"± in {name}", columns)
            self.maps |= {f"std of {name} now": stds[0], f"std of {name} after": stds[1]}
            for view, ax in zip(views, columns[1], strict=True):
                self.site.draw_sensors(ax, view)
            text = (
                f"The standard deviation of {name} at each place; paler is better known. Both maps "
                "have one scale. They are a guide from the linearised model, without intervals."
            )
            parts.append(Part(f"How well {name} will be known", text, as_png(figure)))
        return parts

    def _picture(self) -> bytes:
        if sensors_of(self.study, self.optimum.design) is None:
            figure, (left, right) = panels(5, 5, height=4)
            for part in jax.tree.leaves(self.optimum.path):
                left.plot(part.reshape(len(part), -1), marker=".")
            left.set(xlabel="improvements", ylabel="entries of the design")
            left.locator_params("x", integer=True)
        else:
            model = self.criteria.model
            searched = Problem(model.source.forward, model.prior, self.problem.noise)
            figure, (right,), _ = self.site.with_spread(searched, self.common.seed, 7, 5, 4.2)
        plot.history(self.optimum, ax=right)
        return as_png(figure)

    def _baselines(self, design: Any) -> Part:
        study, rng = self.study, np.random.default_rng(self.common.seed)
        space = study.designs.space() if study.spec.design else study.designs.sensors()
        if study.is_in_time:
            rivals = against_even(self.problem, space, self.optimum.estimate, rng, **self.options)
        else:
            arguments = self.problem, self.criteria, space, study.constraint, design, rng
            rivals = baselines(*arguments, **self.options)
        rows = [
            (b.name, f"{b.eig:.4g}", f"{b.lead:.3g}", interval_text(b.lower, b.upper))
            for b in rivals
        ]
        text = "The information that other feasible layouts of the same size would give, in nats."
        header = ("layout", "its EIG", "the design gains", "95% interval of that gain")
        return Part("Against other layouts", text, rows=[header, *rows])

    def _tried(self) -> Host:
        """The places of `_map`. In space, those where a sensor may stand."""
        mesh, spec = self.study.mesh, self.study.spec.sensors
        if self.site.sensors.shape[1] == 3:
            chart = self.study.designs.sensors(1)._chart(mesh)
            places = chart.support.uniform(_MAP_POINTS, np.random.default_rng(0))
            if mesh is not None:  # nodes are dense where the field changes fast
                nodes = mesh.points[:: len(mesh.points) // _MAP_POINTS + 1]
                places = np.vstack([places, chart.support.nearest(chart.local(nodes))])
            return chart.places(places)
        if mesh is not None and len(mesh.points) <= _MAP_POINTS:
            return mesh.points
        return _covering(as_shape(mesh if mesh is not None else spec and spec.region, "region"))

    def _map(self, sensors: Host) -> Part:
        mesh, title, label = self.study.mesh, "What would one more sensor add?", "nats added"
        try:
            gains = added_at(self.criteria, sensors, points := self._tried())
        except ValueError as error:
            return Part(title, f"There is no map, since the model takes no further sensor: {error}")
        text = "Darker places would teach more. It is a guide without intervals, and ignores the "
        if mesh is None:
            figure, (ax,), _ = self.site.figure(None, label, 7.5, 5.2)
            dots = ax.scatter(
                points[:, 0], points[:, 1], c=gains, cmap="YlGnBu", marker="s", zorder=0
            )
            figure.colorbar(dots, label=label)
        else:
            self.maps[label] = _at_nodes(mesh, points, gains, bool(self.study.depths))
            figure = self.site.figure(self.maps[label], label, 7.5, 5.2)[0]
        if sensors.shape[1] == 2:
            return Part(title, text + "spacing and the forbidden zones.", as_png(figure))
        text += "spacing. Where no sensor may stand, it shows the nearest place where one may."
        return Part(title, text, as_png(figure))


def _at_nodes(mesh: Any, points: Host, gains: Host, is_by_plan: bool) -> Host:
    """Linear in the plane, and in a solid the mean of the nearest few by their distances."""
    local, nodes = points - mesh._origin, mesh._local
    if mesh.dim == 2:
        nearest, linear = (griddata(local, gains, nodes, kind) for kind in ("nearest", "linear"))
        return np.where(np.isnan(linear), nearest, linear)
    scales = np.array([1, 1, not is_by_plan]) / np.maximum(
        np.ptp(local, axis=0), 1e-3 * nodes.max(axis=0)
    )
    distances, rows = KDTree(local * scales).query(nodes * scales, 4)
    return np.average(gains[rows], axis=1, weights=(distances + 1e-9) ** -2)


def _uncertain_fields(study: Study, points: Host, states: Host) -> dict[str, Host]:
    """The solution, at the time when it is least known; and the logarithm of each coefficient."""
    name, solutions = f"the {study.words.solution}", states
    if study.is_in_time:
        k = states.var(axis=0).mean(axis=1).argmax()
        name, solutions = (
            f"{name} at time {short_time(study.solve.equation.times[k])}",
            states[:, k],
        )
    fields = {name: solutions}
    for own in {own.name: own for own in study.quantities.values() if own.is_by_cell}.values():
        logs = np.log(jax.jit(jax.vmap(own.values))(points, states))
        if np.ptp(logs - logs[:1], axis=1).any():  # else it is known, or one number
            fields[f"the logarithm of the {own.name}"] = logs
    return fields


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
