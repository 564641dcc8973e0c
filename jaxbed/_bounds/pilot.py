"""A linear fit to pilot runs, which steers the nodes and is a control variate for their gains."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from .._base.arrays import Host, reflector
from .._entropy.mixture import Mixture
from .._runtime.sources.base import MANY_LATENTS

# A fit that explains this share of the variance knows the model's leading directions.
GOOD_FIT = 0.75
# Among many latents so many directions are turned, since later Sobol coordinates gain little.
_LEADING = 64
# That of a uniform feature at the centre.
_FLAT_SLOPE = math.sqrt(6 / math.pi)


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


def fit_linear(
    w: Host, outputs: Host, mixture: Mixture, flat: Host, jacobian: Host | None = None
) -> LinearFit:
    """By regression; or with the slopes of a `jacobian` at the prior's centre."""
    table, changes = np.hstack([np.ones((len(w), 1)), features(w, flat)]), outputs - outputs[0]
    if jacobian is None:
        # Sobol features are nearly orthogonal, so the normal equations lose nothing.
        solution, fitted = np.linalg.solve(table.T @ table, table.T @ changes), table.shape[1]
    else:
        slopes = jacobian.T / np.where(flat, _FLAT_SLOPE, 1)[:, None]
        solution, fitted = np.vstack([np.mean(changes - table[:, 1:] @ slopes, axis=0), slopes]), 1
    fit = LinearFit(outputs[0] + solution[0], solution[1:], flat, mixture.whitener, 0.0, 0.0)
    residuals = mixture.means - fit.whiten(table @ solution)
    unexplained = np.var(residuals, axis=0).sum() * len(w) / (len(w) - fitted)
    total = max(np.var(mixture.means, axis=0).sum(), 1e-300)
    return fit._replace(unexplained=float(unexplained), explained=float(1 - unexplained / total))


@dataclasses.dataclass(frozen=True)
class Reflection:
    """Stands for a large rotation in `u @ rotation`, from the two results of `reflector`."""

    mirror: Float[np.ndarray, "dim leading"]
    turn: Float[np.ndarray, "leading leading"]

    # This makes NumPy leave the product to the method below.
    __array_ufunc__ = None

    def __rmatmul__(self, u: Host) -> Host:
        u = np.hstack([u[:, : len(self.turn)] @ self.turn, u[:, len(self.turn) :]])
        u -= 2 * (u @ self.mirror) @ self.mirror.T
        return u


Rotation: TypeAlias = Host | Reflection


def leading_rotation(fits: list[LinearFit], latents: Host) -> Rotation | None:
    """An orthogonal map that hands the best Sobol coordinates to the model's leading directions.

    It is for these `latents`. Gaussian ones may be rotated; a few uniform ones are put in order.
    """
    if min(fit.explained for fit in fits) < GOOD_FIT:
        return None
    slopes, flat = (
        np.hstack([fit.whitened_slopes() for fit in fits])[latents],
        fits[0].flat[latents],
    )
    if len(slopes) > MANY_LATENTS:
        if flat.any():
            return None
        slopes = slopes @ slopes.T if slopes.shape[1] > len(slopes) else slopes
        leading = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1][:, :_LEADING]
        return Reflection(*reflector(np.linalg.qr(slopes @ leading)[0]))
    rotation = np.eye(len(slopes))
    if (~flat).sum() > 1:
        block = slopes[~flat]
        rotation[np.ix_(~flat, ~flat)] = np.linalg.eigh(block @ block.T)[1].T
    return rotation[np.argsort(-np.linalg.norm(rotation @ slopes, axis=1), kind="stable")]
