"""The parts of a report that only a pumping test or a plume has."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from .._base.arrays import Host
from .._io.problem_file import Study
from .._runtime.forecasts import values_at
from .._search.criteria import Criteria
from .._search.criterion import LINEARISED, value_at
from .._search.field_spread import field_spreads
from .._search.survey import stages_of
from ..plot.canvas import INK, as_png, literal, panels
from ..plot.in_time import reading_range, snapshots
from ..plot.report import Part
from ..plot.views import sheet
from .site_map import SiteMap

# So many panels fit in a row, and so many sensors are drawn. The table has all.
_COLUMNS, _MOST_DRAWN = 3, 12
_QUANTILES = (0.05, 0.5, 0.95)


def over_time(site: SiteMap, criteria: Criteria) -> Part:
    study, views = site.study, site.views
    times, states = np.array(study.solve.equation.times), np.asarray(criteria.whole.states)
    shown = np.unique(np.linspace(0, len(times) - 1, _COLUMNS).round().astype(int))
    figure, columns, _ = sheet(views, len(shown), 4, 1 + 3.4 * views[0].tallness)
    snapshots(views, times[shown], states[:, shown].mean(axis=0), study.words.solution, columns)
    for column in columns:
        for view, ax in zip(views, column, strict=True):
            site.draw_sensors(ax, view)
            if column is not columns[0]:
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
    text = f"The {study.words.solution}, averaged over all that is possible now, on one scale."
    return Part("The field over time", text, as_png(figure))


def readings(study: Study, criteria: Criteria, sensors: Host, times: Any) -> Part:
    observe = criteria.model.source.forward.observe
    values = np.asarray(jax.jit(jax.vmap(observe, (0, None)))(criteria.whole.states, sensors))
    levels = [f" at {depth:g} down" for depth in study.depths] or [""]
    names = [name + own for name in study.designs.sensor_names(len(sensors)) for own in levels]
    ranges = np.quantile(values.reshape(len(values), len(names), -1), _QUANTILES, axis=0)
    count = min(len(names), _MOST_DRAWN)
    shape = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(3.8 * shape[1], 2.8 * shape[0]), layout="constrained")
    low: Any = getattr(study.spec.noise, "low", None)
    for k in range(count):
        ax = figure.add_subplot(*shape, k + 1)
        reading_range(times, ranges[:, k], names[k], None if np.ndim(low) else low, ax)
        ax.set_ylabel(study.words.solution)
    # Three digits of the greatest reading, so that rounding about zero shows as zero.
    places = int(np.clip(2 - np.floor(np.log10(np.abs(ranges).max() or 1)), 0, 15))
    ends = np.round([ranges[0].min(axis=1), ranges[2].max(axis=1)], places).T + 0.0
    rows = [
        (name, f"{least:g}", f"{most:g}") for name, (least, most) in zip(names, ends, strict=True)
    ]
    text = (
        "Nine in ten of the cases that are possible now lie within each bar, before noise. The "
        "line is their median. Choose instruments whose range covers the bars."
    )
    return Part(
        "What each sensor will read", text, as_png(figure), [("sensor", "from", "to"), *rows]
    )


def by_count(study: Study, criteria: Criteria, sensors: Host) -> list[Part]:
    """From the linearised model that the search has solved, and so without another run."""
    if not criteria.can_linearise:
        return []
    secants, forecasts = criteria.secants, study.spec.forecasts[:_COLUMNS]
    parts = stages_of(criteria.noise, criteria, sensors, len(study.designs.fixed)).parts
    counts, (figure, axes) = list(map(len, parts)), panels(*[4] * (len(forecasts) + 1), height=3.4)
    columns = {}
    if study.forecasts is not None:
        forward, states = criteria.traced.forward, secants.solved.states
        values = values_at(study.forecasts, forward, criteria.secant_points, states)
        stds = np.array([field_spreads(secants, part, values)[1] for part in parts])
        columns = {f"{one.name}, ± {one.unit}": stds[:, k] for k, one in enumerate(forecasts)}
    columns["EIG, nats"] = np.array([value_at(criteria.get(LINEARISED), part) for part in parts])
    for ax, (name, column) in zip(axes, columns.items(), strict=True):
        ax.plot(counts, column, "o-", color=INK)
        ax.set(
            title=literal(name, 44),
            xlabel="sensors",
            xticks=counts,
            ylim=(0, 1.08 * column.max() or 1),
        )
        ax.title.set_fontsize(10)
    text = (
        "The sensors join one at a time, the most useful first. This is a guide from the "
        "linearised model, which may be hopeful. The flag --curve gives figures with intervals."
    )
    return [Part("How many sensors?", text, as_png(figure))]
