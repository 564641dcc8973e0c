"""The parts of a report on the readings in hand."""

import jax
import numpy as np
from matplotlib.colors import LogNorm, Normalize

from .._base.arrays import Host
from ..plot.canvas import ACCENT, INK, as_png, literal, panels
from ..plot.in_time import short_time
from ..plot.maps import plain_colorbar
from ..plot.report import Part
from ..plot.views import sheet
from .fitted import Fitted, spelt
from .site_map import SiteMap, draw_readings

# The table shows so many readings, those furthest from the fit. `fit.csv` has all.
_MOST_ROWS = 40


def fitted_maps(fitted: Fitted) -> dict[str, Host]:
    """The median of each quantity that varies over the mesh. One in time is at the last reading."""
    study, maps = fitted.study, {}
    for name, quantity in {own.name: own for own in study.quantities.values()}.items():
        values = np.median(jax.jit(jax.vmap(quantity.values))(fitted.x, fitted.solutions), axis=0)
        if values.ndim == 2:
            times, read = study.solve.equation.times, np.asarray(study.rows and study.rows.times)
            row = np.searchsorted(times, np.nanmax(read)) if np.isfinite(read).any() else -1
            name, values = f"{name} at time {short_time(times[row])}", values[row]
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            maps[name] = values
    return maps


def fit_parts(fitted: Fitted, site: SiteMap, maps: dict[str, Host]) -> list[Part]:
    text = (
        "The best estimate is the median. The truth lies in such an interval nine times in ten, if "
        "the model is right. Units are those of the problem file."
    )
    parts = [Part("What the readings say", text, rows=rows) for rows in fitted.tables]
    return [*parts, *_ground(site, maps), _against(fitted)]


def _ground(site: SiteMap, maps: dict[str, Host]) -> list[Part]:
    if not (maps and site.views):
        return []
    figure, columns, _ = sheet(site.views, len(maps), 5.5, 4.2)
    for column, (name, values) in zip(columns, maps.items(), strict=True):
        is_nodal = len(values) == len(site.views[0].mesh.points)
        scale = (Normalize if is_nodal else LogNorm)(values.min(), values.max())
        for view, ax in zip(site.views, column, strict=True):
            colours = view.painted(values, ax, scale)
            draw_readings(site.study, view.outlined(ax), view)
        plain_colorbar(colours, column, name)
    text = "The best estimate at each place. Diamonds are the readings; far from them it is vague."
    return [Part(f"The fitted {' and '.join(maps)}", text, as_png(figure))]


def _against(fitted: Fitted) -> Part:
    readings = fitted.readings
    rows, fits, misfits = readings.rows, fitted.fits, fitted.misfits
    names = list(dict.fromkeys(rows.quantities))
    figure, (*axes, last) = panels(*[4] * (len(names) + 1), height=3.6)
    for ax, name in zip(axes, names, strict=True):
        values, (median, low, high) = rows.values[own := rows.quantities == name], fits[:, own]
        ax.errorbar(values, median, [median - low, high - median], fmt="o", color=INK, markersize=3)
        ax.plot(*[[values.min(), values.max()]] * 2, color="0.6", linewidth=0.8)
        ax.set(xlabel=literal(f"{name} as read", 40), ylabel=literal(f"{name} as fitted", 40))
        if readings.is_logarithm[own].any():
            ax.loglog()
    is_timed = np.isfinite(rows.times).all() and rows.times.min() > 0
    last.axhspan(-2, 2, color="0.92")
    last.plot(
        rows.times if is_timed else np.arange(len(misfits)) + 1,
        misfits,
        "o",
        color=ACCENT,
        markersize=3,
    )
    last.set(xlabel="time" if is_timed else "reading", ylabel="read less fitted, in stds")
    if is_timed:
        last.set_xscale("log")
    else:
        last.locator_params("x", integer=True)
    table = [("reading", "quantity", "read", "fitted", "90% interval", "off by, in stds")]
    for k in np.argsort(-np.abs(misfits))[:_MOST_ROWS]:
        value, median, low, high = spelt([rows.values[k], *fits[:, k]], rows.stds[k])
        when = f" at time {short_time(rows.times[k])}" if np.isfinite(rows.times[k]) else ""
        label = (rows.names[k] or f"number {k + 1}") + when
        table.append(
            (label, rows.quantities[k], value, median, f"{low} to {high}", f"{misfits[k]:+.1f}")
        )
    text = (
        "A std is a reading's standard deviation, or typical error. If the model is right, about "
        "19 in 20 readings lie in the grey band, in no pattern. The table begins with the worst."
    )
    more = f" It shows {_MOST_ROWS}, and fit.csv has all." * (len(misfits) > _MOST_ROWS)
    return Part("Each reading against its prediction", text + more, as_png(figure), table)
