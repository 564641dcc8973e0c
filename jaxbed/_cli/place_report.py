"""The picture and the report of `jaxbed place`."""

import dataclasses
from typing import Any

import jax
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from scipy.interpolate import griddata

from .. import plot
from .._base.arrays import Host
from .._base.shapes import as_shape
from .._io.meshes import wells_of
from .._io.problem_file import Study
from .._problem.problem import FieldModel, Problem
from .._results.display import interval_text
from .._results.types import Optimum
from .._runtime.campaign import HeldOut
from .._search.baselines import against_even, baselines
from .._search.criteria import Criteria
from .._search.field_spread import field_spreads
from .._search.spaces.regions import as_lines, as_zones
from .._search.survey import added_at
from ..plot.canvas import as_png, literal, panels
from ..plot.charts import spread_by_count
from ..plot.in_time import short_time
from ..plot.maps import before_and_after, closed_in, lines, mark, zones
from ..plot.report import Part, render
from . import time_report
from .answers import Answers
from .curve import Curve
from .designs import design_tables, sensors_of
from .emulator_report import held_out_part
from .fit_report import draw_readings, fit_parts, fitted_maps
from .fitted import Fitted
from .gis import as_vtu
from .mesh_check import MeshCheck
from .options import Common
from .output import provenance

_MAP_POINTS = 1200
# More panels than this do not fit beside each other. The table has all forecasts.
_MOST_CURVES = 3


def draw_sites(study: Study, design: Any, ax: Axes) -> None:
    """Sensors, wells and zones. `design` may be an `Optimum`, for its paths."""
    plain = design.design if isinstance(design, Optimum) else design
    sensors = sensors_of(study, plain)
    assert sensors is not None
    names = study.designs.sensor_names(len(sensors))
    plot.sensors(design, fixed=len(study.designs.fixed), names=names, ax=ax)
    wells = wells_of(study.spec.model)
    mark(ax, [well.at for well in wells], [well.name for well in wells], "v", "gold", "well")
    draw_readings(study, ax)
    if study.spec.wells:
        new = np.asarray(plain["wells"])
        mark(ax, new, [f"N{k + 1}" for k in range(len(new))], "v", "darkorange", "new well")
    if spec := study.spec.sensors:
        zones(ax, as_zones(spec.forbidden), "forbidden", hatch="///", edgecolor="0.35")
        if spec.sites is not None:
            ax.plot(*np.array(spec.sites).T, "+", color="0.3", markersize=4, label="listed site")
        if spec.on is not None and not isinstance(spec.on, str):
            lines(ax, as_lines(spec.on), "allowed line", colors="saddlebrown", linewidths=1.2)
        if spec.region is not None:
            zones(ax, [region := as_shape(spec.region, "region")], "region", linestyle="--")
            if study.mesh is None:
                ax.update_datalim(np.reshape(region.bounds, (2, 2)))
                ax.autoscale_view()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, fontsize=8, frameon=False)


def draw_background(study: Study, problem: Problem, seed: int, ax: Axes) -> None:
    if study.mesh is not None and isinstance(problem.forward, FieldModel):
        plot.spread(
            problem, key=jax.random.key(seed), ax=ax, label=f"± in the {study.words.solution} now"
        )
    elif study.mesh is not None:
        plot.field(study.mesh, ax=ax)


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

    def files(self, curve: Curve | None, answers: Answers, warnings: list[str]) -> dict[str, Any]:
        study, design = self.study, self.optimum.design
        sensors, picture = sensors_of(study, design), self._picture()
        first, *others = design_tables(study, design)
        parts = [Part("The design", self._aim(), picture, first)]
        title = "New wells" if study.spec.wells else "When to read"
        parts += [Part(title, rows=rows) for rows in others if any(rows[0])]
        if self.fitted is not None:
            parts += fit_parts(self.fitted, maps := fitted_maps(self.fitted))
            self.maps |= {f"fitted {name}": values for name, values in maps.items()}
        if sensors is not None and study.is_in_time:
            times = design["times"] if study.spec.times else study.reading_times
            parts.append(time_report.over_time(study, self.criteria, sensors))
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
        vtu = {"maps.vtu": as_vtu(study.mesh, self.maps)} if study.mesh and self.maps else {}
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
            figure, axes = panels(5.5, 5.5, height=3.6)
            before_and_after(
                mesh, stds := field_spreads(secants, sensors, values), f"± in {name}", axes
            )
            self.maps |= {f"std of {name} now": stds[0], f"std of {name} after": stds[1]}
            plot.sensors(sensors, fixed=len(self.study.designs.fixed), ax=axes[1])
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
            figure, (left, right) = panels(7, 4.2, height=5)
            model = self.criteria.model
            searched = Problem(model.source.forward, model.prior, self.problem.noise)
            draw_background(self.study, searched, self.common.seed, left)
            draw_sites(self.study, self.optimum, left)
            marks = [own for own in left.collections if isinstance(own, PathCollection)]
            closed_in(left, np.vstack([own.get_offsets() for own in marks]))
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
            self.maps[label] = np.where(np.isnan(linear), nearest, linear)
            plot.field(mesh, self.maps[label], label=label, ax=ax)
        draw_sites(self.study, self.optimum.design, ax)
        text = (
            "Darker places would teach more. It is a guide without intervals, and ignores the "
            "spacing and the forbidden zones."
        )
        return Part(title, text, as_png(figure))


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
