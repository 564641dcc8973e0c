"""What measuring some columns of a table leaves unknown of its forecasts."""

import dataclasses

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Host
from .._bounds.allowances import tail_allowance
from .._bounds.interval import Spreads, by_replicate
from .._bounds.mixture.variances import prior_stds, spreads_of_runs
from .._results.types import Uncertainty
from .defaults import UNCERTAINTY_RTOL
from .ensemble import MOST_SCORED, Ensemble, deviations, naming_members
from .uncertainty import summary

# The nonlinear estimate is the answer if there are this many members, and its two bounds lie within
# this share of it to either side.
FEWEST_MEMBERS, _WIDEST_GAP = 100, 0.1


def _regression(means: Host, noise: Host, forecasts: Host, weights: Host) -> tuple[Host, Host]:
    """The slopes of the best linear guess, and the variance that it leaves in these members."""
    data, wanted = (deviations(part, weights / weights.sum()) for part in (means, forecasts))
    slopes = np.linalg.solve(data.T @ data + noise, link := data.T @ wanted)
    return slopes, np.maximum(np.sum(wanted**2, axis=0) - np.sum(slopes * link, axis=0), 0)


def _held_out(ensemble: Ensemble, means: Host, noise: Host, forecasts: Host) -> Spreads:
    """The error of a linear guess that was fitted on the other groups is an upper bound too."""
    weights, errors = ensemble.weights, np.empty_like(forecasts)
    for own in (ensemble.groups == group for group in np.unique(ensemble.groups)):
        slopes = _regression(means[~own], noise, forecasts[~own], weights[~own])[0]
        misses = forecasts - means @ slopes
        misses = misses[own] - np.average(misses[~own], axis=0, weights=weights[~own])
        errors[own] = misses**2 + np.sum(slopes * (noise @ slopes), axis=0)
    high = by_replicate(errors, weights, ensemble.groups)
    return Spreads("gaussian", 0 * high, high, above=tail_allowance(weights[:, None] * errors))


def is_resolved(ensemble: Ensemble, spreads: Spreads) -> bool:
    return ensemble.size >= FEWEST_MEMBERS and spreads.gap <= _WIDEST_GAP


def nonlinear_spreads(
    ensemble: Ensemble, columns: list[int], forecasts: list[int], seed: int, devices: Mesh | None
) -> Spreads:
    sample = ensemble.sample(columns)._replace(forecasts=ensemble.values[:, forecasts])
    with naming_members(sample.outputs):
        return spreads_of_runs(sample, np.random.default_rng(seed), devices)


def table_uncertainty(
    ensemble: Ensemble,
    columns: list[int],
    forecasts: list[int],
    names: tuple[str, ...],
    seed: int,
    devices: Mesh | None,
    flattery: float,
) -> Uncertainty:
    """`flattery` is the factor by which choosing the columns may have shrunk the variances.

    Where the members are too few, the value is the Gaussian one of ensemble data worth,
    Var(q) - Cov(q, y) Cov(y)⁻¹ Cov(y, q). The interval never assumes that.
    """
    ensemble = ensemble.thinned(MOST_SCORED)
    values, weights, mixture = (
        ensemble.values[:, forecasts],
        ensemble.weights,
        ensemble.mixture(columns),
    )
    noise = mixture._replace(means=0 * mixture.means).covariance
    spreads = nonlinear_spreads(ensemble, columns, forecasts, seed, devices)
    is_nonlinear = is_resolved(ensemble, spreads)
    if ensemble.is_gaussian and not is_nonlinear:
        linear = _held_out(ensemble, mixture.means, noise, values)
        is_better = linear.upper < spreads.upper
        high, above = (
            np.where(is_better, getattr(linear, part), getattr(spreads, part))
            for part in ("high", "above")
        )
        spreads = dataclasses.replace(spreads, high=high, above=above)
    spreads = dataclasses.replace(
        spreads, above=spreads.above + (flattery - 1) * spreads.high.mean(axis=0)
    )
    before = prior_stds(values, weights, ensemble.groups) / np.sqrt(1 - weights @ weights)
    advice = "Run more members." + (not is_nonlinear) * (
        " The value assumes forecasts and measurements to be jointly Gaussian; the interval does "
        "not."
    )
    found = summary(spreads, before, names, UNCERTAINTY_RTOL, ensemble.runs, advice)
    if is_nonlinear:
        return found
    after = np.sqrt(_regression(mixture.means, noise, values, weights)[1])
    lower, upper = np.minimum(found.lower, after), np.maximum(found.upper, after)
    return dataclasses.replace(found, after=after, lower=lower, upper=upper, method="gaussian")
