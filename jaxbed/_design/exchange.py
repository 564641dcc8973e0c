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

_SITES, _SWEEPS = 256, 2


def _values(criterion: Criterion, designs: Array) -> Array:
    return jax.lax.map(criterion, designs)


def values_at(criterion: Criterion, designs: Any, devices: Mesh | None) -> Host:
    sizes = batch_sizes(len(designs), 64, True)
    kernel = Kernel(_values, criterion, devices)
    return run_batches(kernel, designs, sizes, label="Scoring sites", devices=devices)


def exchange(
    criterion: Criterion,
    chart: Placement,
    starts: Host,
    rng: np.random.Generator,
    devices: Mesh | None,
) -> Host:
    layouts, fixed = starts.reshape(len(starts), -1, 2).astype(float), np.asarray(chart.fixed)
    origin, scale = np.asarray(chart.origin), np.asarray(chart.scale)
    with progress("Trying sites", len(layouts) * _SWEEPS) as advance:
        for layout in (layout for layout in layouts for _ in range(_SWEEPS)):
            for k in range(chart.count):
                sites = chart.sites(_SITES, rng)
                sites = np.vstack(
                    [layout[k], sites[chart.clear_of(sites, np.delete(layout, k, 0))]]
                )
                designs = np.tile(np.vstack([fixed, origin + scale * layout]), (len(sites), 1, 1))
                designs[:, len(fixed) + k] = origin + scale * sites
                values = values_at(criterion, designs.astype(origin.dtype), devices)
                layout[k] = sites[np.nan_to_num(values, nan=-np.inf).argmax()]
            advance(1)
    return layouts.reshape(starts.shape)
