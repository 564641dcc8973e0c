"""Good starts for sensors: move one at a time to the best of many sites, however far."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host
from .._runtime.batches import Kernel, batch_sizes, run_batches
from .._runtime.progress import progress
from .criteria import Criterion
from .sensors import Placement

_SITES, _PEAKS, _SWEEPS = 256, 32, 2


def _values(criterion: Criterion, designs: Array) -> Array:
    return jax.lax.map(criterion, designs)


def values_at(criterion: Criterion, designs: Any, devices: Mesh | None) -> Host:
    sizes = batch_sizes(len(designs), 64, True)
    kernel = Kernel(_values, criterion, devices)
    return run_batches(kernel, designs, sizes, label="Scoring sites", devices=devices)


def _peaks(criterion: Criterion, chart: Placement) -> Host:
    """Feasible mesh nodes where the field varies more than around them, as it does at a well.

    Such peaks are too narrow for random sites or for a gradient to find.
    """
    import shapely

    mesh, states = criterion.whole.forward.domain, criterion.whole.states
    if mesh is None or getattr(states, "shape", ())[1:] != (len(mesh.points),):
        return np.zeros((0, 2))
    spread, (a, b) = np.asarray(states)[:128].var(axis=0), mesh._edges.T
    tops = np.setdiff1d(np.arange(len(spread)), np.where(spread[a] < spread[b], a, b))
    points = chart.local(mesh.points[tops[np.argsort(-spread[tops])]])
    points = points[shapely.contains_xy(chart.shape, *points.T)][:_PEAKS]
    return points[chart.clear_of(points, chart.local(chart.fixed))]


def exchange(
    criterion: Criterion,
    chart: Placement,
    starts: Host,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> Host:
    layouts, fixed = starts.reshape(len(starts), -1, 2).astype(float), np.asarray(chart.fixed)
    origin, scale = np.asarray(chart.origin), np.asarray(chart.scale)
    peaks = _peaks(criterion, chart)
    with progress("Trying sites", len(layouts) * _SWEEPS) as advance:
        for layout in (layout for layout in layouts for _ in range(_SWEEPS)):
            for k in range(chart.count):
                sites = np.vstack([peaks, chart.sites(_SITES, rng)])
                sites = np.vstack(
                    [layout[k], sites[chart.clear_of(sites, np.delete(layout, k, 0))]]
                )
                designs = np.tile(np.vstack([fixed, origin + scale * layout]), (len(sites), 1, 1))
                designs[:, len(fixed) + k] = origin + scale * sites
                values = values_at(criterion, designs.astype(origin.dtype), devices)
                layout[k] = sites[np.nan_to_num(values, nan=-np.inf).argmax()]
            advance(1)
    return layouts.reshape(starts.shape)
