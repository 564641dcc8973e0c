"""A linear fit to pilot runs, which steers the nodes and is a control variate for their gains."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from .._base.arrays import Host
from .._entropy.mixture import Mixture

# A fit that explains this share of the variance knows the model's leading directions.
GOOD_FIT = 0.75


def features(w: Float[np.ndarray, "nodes dim"], flat: Bool[np.ndarray, " dim"]) -> Host:
    """Coordinates of mean 0 and variance 1 in which the prior's own map is linear."""
    if not flat.any():
        return w
    result = w.copy()
    result[:, flat] = math.sqrt(12) * (ndtr(w[:, flat]) - 0.5)
    return result


def excess_gain(w: Float[np.ndarray, "nodes dim"], slopes: Float[np.ndarray, "dim rows"]) -> Host:
    """½ Σ s²(b² - 1) / (1 + s²): what a node adds to a linear model's gain. Its mean is zero.

    s are the singular values of the whitened slopes, and b the node along their directions.
    """
    directions, s, _ = np.linalg.svd(slopes, full_matrices=False)
    return 0.5 * ((w @ directions) ** 2 - 1) @ (s**2 / (1 + s**2))


class LinearFit(NamedTuple):
    """`outputs ≈ intercept + features @ slopes`, from pilot runs that no estimate uses."""

    intercept: Float[np.ndarray, " outputs"]
    slopes: Float[np.ndarray, "dim outputs"]
    # Which latents have uniform features.
    flat: Bool[np.ndarray, " dim"]
    # Takes outputs to units of the noise, as that of a `Mixture` does.
    whitener: Host
    # The variance in those units that the fit leaves, and the share that it explains.
    unexplained: float
    explained: float

    def whiten(self, rows: Host) -> Host:
        return rows * self.whitener if self.whitener.ndim == 1 else rows @ self.whitener

    def whitened_slopes(self) -> Float[np.ndarray, "dim outputs"]:
        return self.whiten(self.slopes)

    def control(self, w: Host) -> Float[np.ndarray, " nodes"]:
        return excess_gain(features(w, self.flat), self.whitened_slopes())


class Pilot(NamedTuple):
    measured: LinearFit
    # Of any forecasts, in units of their resolution.
    forecasts: LinearFit | None

    @property
    def fits(self) -> list[LinearFit]:
        return [fit for fit in self if fit is not None]


def pilot_size(dim: int) -> int:
    """Two runs for each slope and some to spare, in whole batches."""
    return 64 * math.ceil((2 * dim + 32) / 64)


def fit_linear(w: Host, outputs: Host, mixture: Mixture, flat: Host) -> LinearFit:
    table = np.hstack([np.ones((len(w), 1)), features(w, flat)])
    # Sobol features are nearly orthogonal, so the normal equations lose nothing.
    solution = np.linalg.solve(table.T @ table, table.T @ (outputs - outputs[0]))
    fit = LinearFit(outputs[0] + solution[0], solution[1:], flat, mixture.whitener, 0.0, 0.0)
    residuals = mixture.means - table @ fit.whiten(solution)
    unexplained = np.var(residuals, axis=0).sum() * len(w) / (len(w) - table.shape[1])
    total = max(np.var(mixture.means, axis=0).sum(), 1e-300)
    return fit._replace(unexplained=float(unexplained), explained=float(1 - unexplained / total))


def leading_rotation(fits: list[LinearFit], latents: Host) -> Float[np.ndarray, "dim dim"] | None:
    """An orthogonal map that hands the best Sobol coordinates to the model's leading directions.

    It is for these `latents`. Gaussian ones may be rotated; uniform ones are only put in order.
    """
    if min(fit.explained for fit in fits) < GOOD_FIT:
        return None
    slopes = np.hstack([fit.whitened_slopes() for fit in fits])[latents]
    flat, rotation = fits[0].flat[latents], np.eye(len(slopes))
    if (~flat).sum() > 1:
        block = slopes[~flat]
        rotation[np.ix_(~flat, ~flat)] = np.linalg.eigh(block @ block.T)[1].T
    return rotation[np.argsort(-np.linalg.norm(rotation @ slopes, axis=1), kind="stable")]
