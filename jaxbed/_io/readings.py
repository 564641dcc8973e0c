"""The [readings] of a problem file: their tables, the model of them, and their noise."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._base.arrays import Host, brief, to_device
from .._base.callables import ByIdentity
from .._base.text import counted, fold
from .._problem.likelihoods import (
    AbstractLikelihood,
    Censored,
    CensoredSeries,
    GaussianNoise,
    StudentNoise,
)
from .._problem.problem import Problem
from .._sparse.rows import slots, spread
from .._tables.cells import spelled
from ..fem import Mesh
from ..fem.frame import Frame
from ..fem.regions import at_place
from . import schema
from .quantities import Quantity, quantity_named
from .tables.reading import Reading
from .tables.side import HEIGHT_HEADINGS, SideTable

# Their covariance is dense, and each draw of the posterior meets them all.
MOST_READINGS = 2000
# Stands for no limit, among readings of which others have one.
_FAR = 1e30


class Rows(NamedTuple):
    """Each array has an entry for each reading. A time or a std may be NaN."""

    names: Host
    places: Float[np.ndarray, "readings dim"]
    # In a solid, the length of a screen whose middle is the place.
    screens: Host
    times: Host
    values: Host
    stds: Host
    quantities: Host

    def at(self, rows: Any) -> "Rows":
        return Rows(*(part[rows] for part in self))

    def label(self, row: int) -> str:
        return repr(name) if (name := self.names[row]) else f"at {brief(self.places[row])}"


def read_rows(
    specs: Sequence[schema.Readings],
    beside: Callable[[str], Path],
    frame: Frame,
    words: Any,
    is_solid: bool,
) -> Rows:
    tables = [_rows_of(spec, beside(spec.file), frame, words, is_solid) for spec in specs]
    rows = Rows(*map(np.concatenate, zip(*tables, strict=True)))
    if not 0 < len(rows.values) <= MOST_READINGS:
        raise ValueError(
            f"[readings] takes from 1 to {MOST_READINGS:,} readings; got {len(rows.values):,}. Of "
            "a logger's series keep a few for each doubling of the time."
        )
    return rows


def _heights(table: SideTable) -> Float[np.ndarray, "2 readings"]:
    """Each is read at a height, or over a screen between a top and a bottom."""

    def column(*choices: str) -> Host:
        found = [table.numbers(own) for own in choices if own in table.columns]
        return found[0] if found else np.full(len(next(iter(table.columns.values()))), np.nan)

    ends = np.array([column("top"), column("bottom")])
    ends = np.where(np.isnan(ends).all(axis=0), column(*HEIGHT_HEADINGS), ends)
    for row in np.flatnonzero(~np.isfinite(ends).all(axis=0)):
        raise ValueError(
            f"{table.path}: {table.label(row)} has no height, and the mesh is a solid. Give a "
            "column `z`, or the `top` and the `bottom` of its screen."
        )
    return ends


def _rows_of(spec: schema.Readings, path: Path, frame: Frame, words: Any, is_solid: bool) -> Rows:
    table = SideTable.read(path, Reading(), spec.columns)
    heading = table.heading(
        "value", *([fold(spec.quantity)] if spec.quantity else map(fold, words))
    )
    values = table.numbers(heading)
    if blank := int(np.isnan(values).sum()):
        frame.notes.append(f"{counted(blank, 'row')} of {path} without a {heading} left out.")
        table, values = table.only(~np.isnan(values)), values[~np.isnan(values)]

    scales: Any = {"time": 1, "value": 1, "std": spec.scale.get("value", 1)} | spec.scale

    def texts(heading: str, default: str) -> Host:
        cells = table.columns.get(heading, [""] * len(values))
        return np.array([spelled(cell) or default for cell in cells], object)

    def numbers(heading: str, default: float | None) -> Host:
        own = table.numbers(heading) if heading in table.columns else math.nan * values
        return np.where(np.isnan(own), default or math.nan, own * abs(scales[heading]))

    places = (
        np.tile(spec.at, (len(values), 1)) if spec.at else frame.inward(table.places, table.crs)
    )
    screens = np.zeros(len(values))
    if places.shape[1] > 2 + is_solid:
        raise ValueError(f"the `at` of {path} has a height, and the mesh is in the plane.")
    if places.shape[1] < 2 + is_solid:
        ends = _heights(table)
        places, screens = np.column_stack([places, ends.mean(axis=0)]), np.ptp(ends, axis=0)
    quantities = texts("quantity", spec.quantity or ("solution" if heading == "value" else heading))
    values, stds = values * scales["value"], numbers("std", spec.std)
    for row in np.flatnonzero(np.isinf(values) | np.isinf(stds) | (stds <= 0)):
        raise ValueError(f"{path}: {table.label(row)} needs a finite value, and a positive std.")
    times = numbers("time", None)
    return Rows(texts("name", spec.name), places, screens, times, values, stds, quantities)


class _Group(eqx.Module):
    """The readings of one quantity: sums over entries of its values, with weights."""

    quantity: Quantity
    entries: Int[Array, "readings terms"]
    weights: Float[Array, "readings terms"]

    def __call__(self, x: Array, solution: Any) -> Array:
        found = self.quantity.values(x, solution).ravel()[self.entries]
        found = jnp.log(found) if self.quantity.is_by_cell else found
        return jnp.sum(self.weights.astype(found.dtype) * found, axis=1)


class Predictions(ByIdentity):
    """The forward model of the readings. Coefficients come as their logarithms."""

    solve: Any
    groups: tuple[_Group, ...]

    def __call__(self, x: Array, design: None = None) -> Array:
        return self.of(x, None if self.solve is None else self.solve(x))

    def of(self, x: Array, solution: Any) -> Array:
        return jnp.concatenate([group(x, solution) for group in self.groups])


class Readings(NamedTuple):
    """The `rows` are in the order of the outputs: by quantity, place and time."""

    rows: Rows
    forward: Predictions
    # Whether each is of the solution, and so has the file's noise; and whether of a coefficient.
    is_solution: Host
    is_logarithm: Host
    noise: schema.Noise

    @staticmethod
    def of(
        rows: Rows,
        quantities: dict[str, Quantity],
        mesh: Mesh,
        problem: Problem,
        noise: schema.Noise,
    ) -> "Readings":
        named = {name: quantity_named(name, quantities) for name in rows.quantities}
        kinds = {own.name: own for own in named.values()}
        rows = rows._replace(quantities=np.array([named[name].name for name in rows.quantities]))
        rows = rows.at(np.lexsort([rows.times, *rows.places.T, rows.quantities]))
        forward: Any = problem.forward
        typical: Any = 1.0
        if rows.screens.any() and "coefficient" in quantities:
            middle = jnp.ravel(problem.prior.from_latent(jnp.zeros(problem.prior.dim)))
            typical = quantities["coefficient"].values(middle, None)
        groups = tuple(
            _group(rows.at(rows.quantities == name), kinds[name], mesh, forward, typical)
            for name in sorted(kinds)
        )
        is_solution = np.array([kinds[name].is_solution for name in rows.quantities])
        is_logarithm = np.array([kinds[name].is_by_cell for name in rows.quantities])
        for row in np.flatnonzero(is_logarithm & (rows.values <= 0)):
            raise ValueError(f"the {rows.quantities[row]} {rows.label(row)} must be positive.")
        predictions = Predictions(forward.solve if is_solution.any() else None, groups)
        rows = rows._replace(stds=_stds(rows, is_solution, noise))
        return Readings(rows, predictions, is_solution, is_logarithm, noise)

    @property
    def limits(self) -> dict[str, Host]:
        given = self.noise.given() if self.is_solution.any() else {}
        far = {"low": -_FAR, "high": _FAR}
        return {
            side: np.where(self.is_solution, given[side], far[side])
            for side in far
            if side in given
        }

    @property
    def y(self) -> Host:
        """A value beyond a limit is one at it."""
        values = np.log(self.rows.values, where=self.is_logarithm, out=self.rows.values.copy())
        return self.within_limits(values)

    def within_limits(self, values: Host) -> Host:
        return np.clip(values, self.limits.get("low", -np.inf), self.limits.get("high", np.inf))

    @property
    def stds(self) -> Host:
        """In the units of y, and without any relative part."""
        return self.rows.stds / np.where(self.is_logarithm, self.rows.values, 1)

    def correlation(self) -> Float[np.ndarray, "readings readings"] | None:
        """As the file's noise has it for new sensors."""
        from scipy.spatial.distance import cdist

        length, time = self.noise.correlation_length, self.noise.correlation_time
        if not (length or time):
            return None
        places, times = self.rows.places, np.nan_to_num(self.rows.times)[:, None]
        distances, lags = cdist(places, places), cdist(times, times)
        in_space = np.exp(-distances / length) if length else distances == 0
        both = in_space * (np.exp(-lags / time) if time else lags == 0)
        both = np.where(np.outer(self.is_solution, self.is_solution), both, 0.0)
        np.fill_diagonal(both, 0)
        for row in np.flatnonzero(both.max(axis=1) == 1):
            raise ValueError(
                f"the reading {self.rows.label(row)} is there twice, and by [noise] the two would "
                "have one error. Keep their mean."
            )
        return both + np.eye(len(both))

    def covariance(self) -> Host:
        """About that of y. A relative part is taken at the values that were read."""
        relative, correlation = self.noise.relative * self.is_solution * self.y, self.correlation()
        shared = np.eye(len(relative)) if correlation is None else correlation
        return shared * np.outer(self.stds, self.stds) + np.diag(relative**2)

    def likelihood(self, widening: float = 1.0) -> AbstractLikelihood:
        stds, limits, correlation = widening * self.stds, self.limits, self.correlation()
        relative = widening * self.noise.relative * self.is_solution
        if self.noise.kind == "student":
            alone: Any = StudentNoise(df=self.noise.df or math.nan, scale=stds)
        elif correlation is not None and not limits:
            return GaussianNoise(cov=correlation * np.outer(stds, stds), relative=relative)
        else:
            alone = GaussianNoise(std=stds, relative=relative)
        if correlation is not None:
            return CensoredSeries(alone, np.append(0, correlation.diagonal(1)), **limits)
        return Censored(alone, **limits) if limits else alone


def _stds(rows: Rows, is_solution: Host, noise: schema.Noise) -> Host:
    if noise.kind not in ("gaussian", "student"):
        raise ValueError(f"[readings] are Gaussian or Student, and [noise] is {noise.kind}.")
    if any(isinstance(limit, list) for limit in (noise.low, noise.high)):
        raise ValueError("with [readings], a limit in [noise] is one number for all sensors.")
    usual = own if isinstance(own := noise.scale or noise.std, float) else math.nan
    stds = np.where(np.isnan(rows.stds) & is_solution, usual, rows.stds)
    for row in np.flatnonzero(np.isnan(stds)):
        raise ValueError(
            f"the {rows.quantities[row]} {rows.label(row)} has no std. Give its table a column "
            "`std`, in the unit of the values, or give [readings] one `std`."
        )
    return stds


def _group(rows: Rows, quantity: Quantity, mesh: Mesh, forward: Any, conductivity: Any) -> _Group:
    """They are points or their own screens, whatever the shape of new sensors."""
    shapes = np.column_stack([rows.places, rows.screens])
    _, firsts, which = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
    found = []
    for row in firsts:
        place, half = rows.places[row], rows.screens[row] / 2
        place = np.append(place[:2], place[2] + np.array([half, -half])) if half else place
        try:
            patch = at_place(mesh, place, "", 1.0 if quantity.is_by_cell else conductivity)
        except ValueError:
            raise ValueError(
                f"the reading {rows.label(row)} lies outside the mesh, or in a hole of it. Check "
                "its coordinates and `crs`, or remove it."
            ) from None
        own = patch.by_cell(mesh) if quantity.is_by_cell else patch.by_node(mesh)
        found.append((kept := np.flatnonzero(own), own[kept]))
    padded = slots(np.repeat(range(len(found)), [len(own) for own, _ in found]), len(found))
    entries, weights = (
        np.asarray(spread(np.concatenate(own), *padded)).T[which.ravel()]
        for own in zip(*found, strict=True)
    )
    times = getattr(forward.solve.equation, "times", None)
    if quantity.is_solution and times:
        for row in np.flatnonzero(np.isnan(rows.times)):
            raise ValueError(f"the {quantity.name} {rows.label(row)} has no `time`. Give it one.")
        entries = entries + len(mesh.points) * np.searchsorted(times, rows.times)[:, None]
    return _Group(quantity, to_device(entries), to_device(weights))
