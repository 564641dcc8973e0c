"""Good starts for sensors: move one at a time to the best of many sites, however far."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .._runtime.progress import progress
from .criteria import Criteria, Criterion
from .rank_one import Rows, exchanged
from .readings import Readings
from .sensors import Placement

# Rank-one updates score this many mesh nodes, the highest peaks among them, and random sites.
_MESH_SITES, _PEAKS, _RANDOM_SITES = 1536, 32, 384
# Where each site takes a whole evaluation of the criterion, fewer are tried, in fewer sweeps.
_TRIED_SITES, _SWEEPS = 256, 2
# The field's spread is judged from this many nodes.
_SPREAD_NODES = 64


def _values(criterion: Criterion, designs: Array) -> Array:
    return jax.lax.map(criterion, designs)


class Scorer:
    """A criterion at many designs."""

    def __init__(self, criterion: Criterion, devices: Mesh | None) -> None:
        self.kernel, self.devices = Kernel(_values, criterion, devices), devices

    def __call__(self, designs: Any) -> Float[np.ndarray, " designs"]:
        sizes = batch_sizes(len(designs), 64, pad=True, smallest=64)
        return run_batches(self.kernel, designs, sizes, label="Scoring sites", devices=self.devices)


def _peaks(criteria: Criteria, chart: Placement) -> Host:
    """Feasible mesh nodes where the field varies more than around them, as it does at a well.

    Such peaks are too narrow for random sites or for a gradient to find.
    """
    mesh, states = criteria.model.forward.domain, criteria.whole.states
    if mesh is None or getattr(states, "shape", ())[1:] != (len(mesh.points),):
        return np.zeros((0, 2))
    spread, (a, b) = np.asarray(states)[:_SPREAD_NODES].var(axis=0), mesh._edges.T
    is_top = np.ones(len(spread), bool)
    is_top[np.where(spread[a] < spread[b], a, b)] = False
    tops = np.flatnonzero(is_top)
    return chart.among(mesh.points[tops[np.argsort(-spread[tops])]])[:_PEAKS]


class Survey:
    """Every site's readings, for a model with one for each sensor and noise that is alike."""

    def __init__(
        self, criteria: Criteria, chart: Placement, starts: Host, rng: np.random.Generator
    ) -> None:
        mesh, fixed = criteria.model.forward.domain, chart.local(chart.fixed)
        nodes = np.zeros((0, 2)) if mesh is None else mesh.points
        if len(nodes) > _MESH_SITES:
            nodes = nodes[rng.choice(len(nodes), _MESH_SITES, replace=False)]
        others = [_peaks(criteria, chart), chart.among(nodes), chart.sites(_RANDOM_SITES, rng)]
        sites = np.vstack([fixed, starts.reshape(-1, 2), *others])
        # Repeating sites up to a round count lets one program serve every key.
        most = len(fixed) + starts.size // 2 + _PEAKS + len(nodes) + 5 * _RANDOM_SITES // 4
        self.sites = np.vstack([sites, np.resize(sites[len(fixed) :], (most - len(sites), 2))])
        self.chart, self.fixed = chart, len(fixed)
        own = len(fixed) + np.arange(starts.size // 2).reshape(len(starts), -1)
        self.layouts = np.hstack([np.tile(np.arange(len(fixed)), (len(starts), 1)), own])
        places = np.vstack([np.asarray(chart.fixed), chart.in_the_plane(self.sites[len(fixed) :])])
        self.readings = Readings(criteria, places)

    def best_layouts(self, rows: Rows) -> Host:
        """Indices of sites, the fixed sensors first in each row, and the best row first."""
        is_open = rows.is_finite & (np.arange(len(self.sites)) >= self.fixed)
        return exchanged(rows, self.sites, is_open, self.chart.room, self.layouts, self.fixed)

    def points(self, layouts: Host) -> Float[np.ndarray, "starts size"]:
        return self.sites[layouts[:, self.fixed :]].reshape(len(layouts), -1)


def exchange_by_trial(
    criteria: Criteria, chart: Placement, starts: Host, rng: np.random.Generator
) -> Float[np.ndarray, "starts size"]:
    """For any `FieldModel` and noise: each site is scored by the Gaussian bound, whole."""
    layouts, fixed = starts.reshape(len(starts), -1, 2).astype(float), np.asarray(chart.fixed)
    peaks, score = _peaks(criteria, chart), Scorer(criteria.get("gaussian"), criteria.model.devices)
    with progress("Trying sites", len(layouts) * _SWEEPS) as advance:
        for layout in (layout for layout in layouts for _ in range(_SWEEPS)):
            for k in range(chart.count):
                sites = np.vstack([peaks, chart.sites(_TRIED_SITES, rng)])
                sites = np.vstack(
                    [layout[k], sites[chart.clear_of(sites, np.delete(layout, k, 0))]]
                )
                designs = np.tile(
                    np.vstack([fixed, chart.in_the_plane(layout)]), (len(sites), 1, 1)
                )
                designs[:, len(fixed) + k] = chart.in_the_plane(sites)
                values = score(designs.astype(chart.origin.dtype))
                layout[k] = sites[np.nan_to_num(values, nan=-np.inf).argmax()]
            advance(1)
    return layouts.reshape(starts.shape)
