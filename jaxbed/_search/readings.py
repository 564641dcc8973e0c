"""What a lone sensor would read at each of many sites, at all of a search's nodes."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host
from .._base.blocks import has_large_blocks
from .._bounds.linear.closed_forms import posterior_slopes
from .._estimate.linearised import Secants
from .._problem.likelihoods import GaussianNoise
from .._problem.problem import FieldModel, observe
from .._runtime.batches import batch_sizes, run_batches
from .._runtime.kernel import Kernel
from .ceiling import is_saturated_at
from .criteria import Criteria
from .rank_one import Rows

# Readings alone and together count as equal within this many roundings.
ROUNDINGS = 1000
# For the variance, forecasts count as read this much more finely than the prior knows them.
_FINE = 1000.0


def _lone_readings(shared: Any, sites: Array) -> Array:
    traced, states = shared

    def at(site: Array) -> Array:
        return jax.vmap(lambda state: observe(traced.forward, state, site[None]))(states)

    # A few sites at a time: reading one may take as much memory as a step of the climb.
    return jax.lax.map(at, sites, batch_size=64 if has_large_blocks() else 8)


def _read(criteria: Criteria, states: Any, sites: Host) -> Float[np.ndarray, "nodes sites"]:
    model = criteria.model
    kernel = Kernel(_lone_readings, (criteria.traced, states), model.devices)
    # One size of batch serves every count of sites.
    size = 1024 if has_large_blocks() else 128
    found = run_batches(
        kernel,
        sites.astype(jax.dtypes.canonicalize_dtype(float)),
        batch_sizes(len(sites), size, pad=True, smallest=size),
        label="Reading sites",
        devices=model.devices,
    )
    return np.asarray(found.squeeze(axis=-1), float).T


def is_for_rank_one(criteria: Criteria, design: Float[np.ndarray, "sensors dim"]) -> bool:
    """Whether the mixture is past its ceiling at `design`, and `Readings.linearised` applies."""
    if not (len(design) > 1 and criteria.noise._is_alike and criteria.can_linearise):
        return False
    readings = Readings.if_one_each(criteria, design)
    return readings is not None and is_saturated_at(criteria, readings.outputs, design)


def _in_noise_units(slopes: Host, variances: Host, weights: Host) -> Rows:
    """Overwrites `slopes`."""
    is_finite = np.isfinite(slopes).all(axis=(0, 2))
    # Noise that is only relative vanishes where the field does, and the reading with it.
    slopes *= np.where(variances > 0, variances, np.inf)[..., None] ** -0.5
    slopes[:, ~is_finite] = 0
    return Rows(slopes, weights, is_finite)


class Readings:
    """For a model with one reading for each sensor."""

    def __init__(self, criteria: Criteria, sites: Float[np.ndarray, "sites dim"]) -> None:
        self.criteria, self.sites = criteria, sites

    @staticmethod
    def if_one_each(
        criteria: Criteria, design: Float[np.ndarray, "sensors dim"]
    ) -> "Readings | None":
        """None unless a `FieldModel` has one output for each sensor, the same as it gives alone."""
        if not isinstance(criteria.model.source.forward, FieldModel):
            return None
        if (together := criteria.check(design)).shape[1] != len(design):
            return None
        readings = Readings(criteria, design)
        try:
            alone = readings.outputs[: len(together)]
        # A model may fix its count of sensors, and then fails in a way of its own.
        except Exception:
            return None
        allowed = ROUNDINGS * criteria.model.eps * np.abs(together).max()
        return readings if np.all(np.abs(alone - together) <= allowed) else None

    @functools.cached_property
    def outputs(self) -> Float[np.ndarray, "nodes sites"]:
        return _read(self.criteria, self.criteria.whole.states, self.sites)

    def _variances(self, outputs: Host) -> Host:
        noise = self.criteria.noise
        assert isinstance(noise, GaussianNoise)
        return noise._variances(outputs)

    def gaussian(self) -> Rows:
        """The rows of the Gaussian bound, for noise that is alike at every sensor."""
        weights = np.asarray(self.criteria.whole.weights, float)
        deviations = self.outputs.T - np.einsum("n,ns->s", weights, self.outputs)[:, None]
        deviations *= np.sqrt(weights)
        variances = self._variances(self.outputs)
        mean = variances[0] if len(variances) == 1 else weights @ variances
        return _in_noise_units(deviations[None], mean[None], np.ones(1))

    @functools.cached_property
    def about_all(self) -> Rows:
        """The rows of the linearised model's gain about all of x, for such noise."""
        secants: Secants = self.criteria.secants
        outputs, slopes = secants.slopes_of(_read(self.criteria, secants.solved.states, self.sites))
        weights, slopes = np.asarray(secants.solved.weights, float), np.ascontiguousarray(slopes)
        return _in_noise_units(slopes, self._variances(outputs), weights)

    def linearised(self) -> Rows:
        return about_the_target(self.about_all, self.criteria.secants)


def about_the_target(rows: Rows, secants: Secants) -> Rows:
    """Less the gain about what knowing the target would leave open."""
    if secants.nuisance is not None:
        left = rows.slopes * np.asarray(secants.nuisance)
    elif secants.forecasts is not None:
        forecasts = np.asarray(secants.forecasts)
        if secants.is_variance:  # no rank-one update is as simple, but a fine reading is close
            spreads = np.sqrt(np.mean(np.sum(forecasts**2, axis=-1), axis=0))[:, None]
            forecasts = _FINE * forecasts / np.where(spreads > 0, spreads, 1)
        left = posterior_slopes(forecasts, rows.slopes)
    else:
        return rows
    weights = np.concatenate([rows.weights, -rows.weights])
    return Rows(np.concatenate([rows.slopes, left]), weights, rows.is_finite)
