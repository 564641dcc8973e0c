"""A lower bound on what the data of a table tell of its forecasts."""

import math

import numpy as np
from scipy.special import ndtri

from .._base.arrays import Host
from .._bounds.interval import by_replicate
from .._bounds.sample import Sample
from .._entropy.mixture import Mixture, build_mixture
from .._problem.likelihoods import GaussianNoise

# The share of simulated data that is clipped at each end, and their blur in their own spread.
_CLIPPED, _BLUR = 0.01, 0.01


def _as_predictors(sample: Sample, rng: np.random.Generator) -> Mixture:
    """A Gaussian mixture whose data tell no more than the sample's do.

    Other data are simulated, clipped where they are outliers, and blurred a little.
    """
    if sample.is_gaussian:
        return sample.mixture
    y = sample.likelihood._sample(rng, sample.outputs)
    y = np.clip(y, *np.quantile(y, [_CLIPPED, 1 - _CLIPPED], axis=0))
    blur = GaussianNoise(std=np.where((spread := y.std(axis=0)) > 0, _BLUR * spread, 1))
    return build_mixture(y, blur, sample.mixture.weights)


def forecast_floor(sample: Sample, forecasts: Host, rng: np.random.Generator) -> Host:
    """Replicates of Barber and Agakov's lower bound, for the forecast that is best predicted.

    A forecast's normal scores have a known entropy; a linear prediction of them, fitted on the
    other groups, bounds the entropy that the data leave.
    """
    mixture = _as_predictors(sample, rng)
    weights, groups, floors = mixture.weights, sample.groups, []
    spread = np.sqrt(weights)[:, None] * mixture.means
    noise = mixture._replace(means=0 * mixture.means).covariance
    for column in forecasts.T:
        order = np.lexsort((rng.random(len(column)), column))
        scores, gains = np.empty(len(column)), np.empty(len(column))
        scores[order] = ndtri(np.cumsum(weights[order]) - weights[order] / 2)
        for own in (groups == group for group in range(groups.max() + 1)):
            share = weights[~own].sum()
            link = spread[~own].T @ (np.sqrt(weights) * scores)[~own] / share
            slopes = np.linalg.solve(spread[~own].T @ spread[~own] / share + noise, link)
            errors = (scores - mixture.means @ slopes) ** 2 + slopes @ noise @ slopes
            left = max(weights[~own] @ errors[~own] / share, 1e-12)
            gains[own] = 0.5 * (scores[own] ** 2 - errors[own] / left - math.log(left))
        floors.append(by_replicate(gains, weights, groups))
    return max(floors, key=lambda floor: floor.mean() - 3 * floor.std() / math.sqrt(len(floor)))
