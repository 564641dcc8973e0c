"""Good starts for sensors: move one at a time to the best of many sites, however far."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .._runtime.progress import progress
from .ceiling import is_saturated_at
from .criteria import Criteria
from .criterion import GAUSSIAN
from .linearity import has_smooth_forecasts
from .rank_one import Rows, exchanged
from .readings import Readings
from .scorer import Scorer
from .spaces import Placement

# Rank-one updates score this many mesh nodes, the highest peaks among them, and random sites.
_MESH_SITES, _PEAKS, _RANDOM_SITES = 1536, 32, 384
# Where each site takes a whole evaluation of the criterion, fewer are tried, in fewer sweeps.
_TRIED_SITES, _SWEEPS = 256, 2
# The field's spread is judged from this many nodes.
_SPREAD_NODES = 64
# The Gaussian bound lies above the EIG. Where the linearised gain is within this share of it, the
# model has neither the folds nor the steps that would make the linearised gain misleading.
_AGREEMENT = 0.15


class Seeds(NamedTuple):
    """Starts that exchanges have found, and whether the linearised model alone may judge them."""

    points: Float[np.ndarray, "starts size"]
    trusts_linearised: bool = False


def seeds_for(
    criteria: Criteria, chart: Placement, starts: Host, rng: np.random.Generator
) -> Seeds:
    """For a `FieldModel`, from random `starts`."""
    has_target = criteria.has_target
    if not (
        criteria.noise._is_alike
        and (criteria.can_linearise or not has_target)
        and Readings.if_one_each(criteria, chart.decode(starts[0]))
    ):
        return Seeds(_exchange_by_trial(criteria, chart, starts, rng))
    survey, is_trusted = _Survey(criteria, chart, starts, rng), False
    readings = survey.readings
    rows = readings.linearised() if has_target else readings.gaussian()
    layouts = survey.best_layouts(rows)
    best = layouts[0]
    is_saturated = (
        criteria.can_linearise
        and rows.is_finite[best].all()
        and is_saturated_at(criteria, readings.outputs[:, best], readings.sites[best])
    )
    if is_saturated and has_target:
        gain, bound = readings.about_all.value(best), readings.gaussian().value(best)
        is_trusted = abs(bound - gain) <= _AGREEMENT * gain and has_smooth_forecasts(criteria)
    elif is_saturated:
        linearised = readings.linearised()
        rivals = survey.best_layouts(linearised)
        gain = linearised.value(rivals[0])
        bounds = np.array([rows.value(best), rows.value(rivals[0])])
        is_trusted = bool(np.all(np.abs(bounds - gain) <= _AGREEMENT * gain))
        layouts = rivals if is_trusted else np.vstack([rivals[:1], layouts])
    return Seeds(survey.points(layouts[: len(starts)]), is_trusted)


def _peaks(criteria: Criteria, chart: Placement) -> Host:
    """Feasible mesh nodes where the field varies more than around them, as it does at a well.

    Such peaks are too narrow for random sites or for a gradient to find. For a high one that is
    barred, as a well is by its pad, the nearest feasible place stands in.
    """
    mesh, states = criteria.model.source.forward.domain, criteria.whole.states
    if mesh is None or getattr(states, "shape", ())[1:][-1:] != (len(mesh.points),):
        return np.zeros((0, chart.dim))
    variances, (a, b) = np.asarray(states)[:_SPREAD_NODES].var(axis=0), mesh._edges.T
    spread = variances.reshape(-1, len(mesh.points)).sum(axis=0)
    is_top = np.ones(len(spread), bool)
    is_top[np.where(spread[a] < spread[b], a, b)] = False
    tops = np.flatnonzero(is_top)
    places = mesh.points[tops[np.argsort(-spread[tops])]]
    return np.vstack([chart.among(places), chart.beside(places[:_PEAKS])])[:_PEAKS]


class _Survey:
    """Every site's readings, for a model with one for each sensor and noise that is alike."""

    def __init__(
        self, criteria: Criteria, chart: Placement, starts: Host, rng: np.random.Generator
    ) -> None:
        mesh, fixed = criteria.model.source.forward.domain, chart.local(chart.fixed)
        nodes = np.zeros((0, chart.dim)) if mesh is None else mesh.points
        if len(nodes) > _MESH_SITES:
            nodes = nodes[rng.choice(len(nodes), _MESH_SITES, replace=False)]
        others = [_peaks(criteria, chart), chart.among(nodes), chart.sites(_RANDOM_SITES, rng)]
        sites = np.vstack([fixed, starts.reshape(-1, chart.dim), *others])
        # Repeating sites up to a round count lets one program serve every key.
        most = len(fixed) + starts.size // chart.dim + _PEAKS + len(nodes) + 5 * _RANDOM_SITES // 4
        repeats = np.resize(sites[len(fixed) :], (most - len(sites), chart.dim))
        self.sites = np.vstack([sites, repeats])
        self.chart, self.fixed = chart, len(fixed)
        own = len(fixed) + np.arange(starts.size // chart.dim).reshape(len(starts), -1)
        self.layouts = np.hstack([np.tile(np.arange(len(fixed)), (len(starts), 1)), own])
        places = np.vstack([np.asarray(chart.fixed), chart.places(self.sites[len(fixed) :])])
        self.readings = Readings(criteria, places)

    def best_layouts(self, rows: Rows) -> Host:
        """Indices of sites, the fixed sensors first in each row, and the best row first."""
        is_open = rows.is_finite & (np.arange(len(self.sites)) >= self.fixed)
        sites = self.chart.true_to_scale(self.sites)
        return exchanged(rows, sites, is_open, self.chart.room, self.layouts, self.fixed)

    def points(self, layouts: Host) -> Float[np.ndarray, "starts size"]:
        return self.sites[layouts[:, self.fixed :]].reshape(len(layouts), -1)


def _exchange_by_trial(
    criteria: Criteria, chart: Placement, starts: Host, rng: np.random.Generator
) -> Float[np.ndarray, "starts size"]:
    """For any `FieldModel` and noise: each site is scored by the Gaussian bound, whole."""
    layouts, fixed = (
        starts.reshape(len(starts), -1, chart.dim).astype(float),
        np.asarray(chart.fixed),
    )
    peaks, score = _peaks(criteria, chart), Scorer(criteria, criteria.get(GAUSSIAN))
    with progress("Trying sites", len(layouts) * _SWEEPS) as advance:
        for layout in (layout for layout in layouts for _ in range(_SWEEPS)):
            for k in range(chart.count):
                sites = np.vstack([peaks, chart.sites(_TRIED_SITES, rng)])
                sites = np.vstack(
                    [layout[k], sites[chart.clear_of(sites, np.delete(layout, k, 0))]]
                )
                designs = np.tile(np.vstack([fixed, chart.places(layout)]), (len(sites), 1, 1))
                designs[:, len(fixed) + k] = chart.places(sites)
                values = score(designs.astype(chart.origin.dtype))
                layout[k] = sites[np.nan_to_num(values, nan=-np.inf).argmax()]
            advance(1)
    return layouts.reshape(starts.shape)
