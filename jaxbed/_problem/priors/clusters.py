"""Fitting a `Proposal` to weighted points, by splitting components and EM."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import entr

from ..._base.arrays import Host, effective_size, matmul, namespace
from .proposal import Proposal

# Each doubling of the components follows a thin curve better, and doubles what a node costs.
_DOUBLINGS, _EM_STEPS = 4, 6
# A doubling must lower the divergence by this many nats, which is about the share of the effective
# sample that it wins. Less would not repay what the jumps between components cost Sobol points.
_WORTH_A_DOUBLING = 0.03
# A covariance is trusted from this many effective points for each dimension.
_POINTS_FOR_EACH_DIM = 8


def _moments(w: Any, weights: Any) -> tuple[Any, Any]:
    offsets = w - (centre := matmul(weights, w) / weights.sum())[None]
    return centre, matmul(offsets.T, weights[:, None] * offsets) / weights.sum()


def informed_axes(w: Any, weights: Any) -> tuple[Any, Any, Float[Any, "dim dim"], Any]:
    """The centre, the stds and axes of the covariance, and along which it is not the prior's."""
    xp, (centre, covariance) = namespace(w), _moments(w, weights)
    variances, axes = xp.linalg.eigh(covariance)
    if variances.dtype == np.float32:  # the small ones are lost in the rounding of the largest
        eps = np.finfo(np.float32).eps
        variances = xp.maximum(variances, eps * variances[-1] + eps**2)
    stds = xp.sqrt(xp.maximum(variances, 1e-24))
    # Sampling alone scatters the eigenvalues about 1 by the width of Marchenko-Pastur's law.
    scatter = xp.minimum(2 * xp.sqrt(w.shape[1] * xp.sum((weights / weights.sum()) ** 2)), 0.7)
    return centre, stds, axes, (abs(stds - 1) > scatter) | (abs(matmul(centre, axes)) > 0.3)


def _is_thin(weights: Host, dim: int) -> bool:
    return effective_size(weights) < _POINTS_FOR_EACH_DIM * dim


def _from_parts(
    w: Host, parts: Float[np.ndarray, "components points"], wider: float = 1.0
) -> Proposal:
    """The M step. A component of too few points also gets the covariance of the best known."""
    parts = parts[parts.sum(axis=1) > 1e-12]
    parts = parts[np.argsort([-effective_size(own) for own in parts], kind="stable")]
    centres, roots = [], list[Host]()
    for own in parts:
        if roots and _is_thin(own, w.shape[1]):
            centre, covariance = _moments(w, own)
            columns = np.hstack([roots[0], _root(covariance)])
            root = np.linalg.qr(columns.T).R.T
        else:
            centre, stds, axes, is_informed = informed_axes(w, own)
            root = axes * np.where(is_informed, wider * stds, 1)
        centres.append(centre)
        roots.append(root)
    return Proposal(parts.sum(axis=1) / parts.sum(), np.array(centres), np.array(roots))


def _root(covariance: Host) -> Host:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 1e-24))


def _halves(w: Host, weights: Host) -> list[Host]:
    """The weights on either side of the plane that best parts two modes, or a curve."""
    if _is_thin(weights, 2 * w.shape[1]):
        return [weights]
    centre, covariance = _moments(w, weights)
    root, shares = _root(covariance), weights / weights.sum()
    z = (w - centre) @ (root / (variances := np.sum(root**2, axis=0)))
    radii = shares * np.sum(z**2, axis=1)
    kurtosis = z.T @ (radii[:, None] * z) - (len(root) + 2) * np.eye(len(root))
    # Two equal modes lie where the kurtosis is least, a light one where the skew is greatest, and a
    # curve along the long axis that has most kurtosis.
    long = np.linalg.eigh(np.sqrt(np.outer(variances, variances)) * kurtosis)[1][:, -1]
    sides = []
    for places in (z @ np.linalg.eigh(kurtosis)[1][:, 0], z @ (radii @ z), z @ long):
        order = np.argsort(places)
        mass, moment = (np.cumsum(part[order])[:-1] for part in (shares, shares * places))
        between = moment**2 / np.maximum(mass * (1 - mass), 1e-9)
        side = places > places[order[between.argmax()]]
        sides.append(np.array([weights * side, weights * ~side]))

    def entropy(parts: Host) -> float:
        halves = _from_parts(w, parts)
        return float(halves.shares @ np.linalg.slogdet(halves.roots)[1] + entr(halves.shares).sum())

    return list(min(sides, key=entropy))


def fitted(
    w: Float[np.ndarray, "points dim"], weights: Host, log_density: Host | None, wider: float = 1.0
) -> Proposal:
    """It is `wider` than the points in the directions that differ from the prior's.

    The `log_density` that they follow, up to a constant, tells when nothing is left to win.
    """
    kept, size = weights > 1e-9 * weights.max(), effective_size(weights)
    w, weights = w[kept], weights[kept] / weights[kept].sum()
    parts = best = weights[None]
    most, settings = -math.inf, (w.shape[1] + 1) * (w.shape[1] + 2) / 2
    for doublings in range(_DOUBLINGS + 1):
        if doublings:
            parts = np.array([half for own in parts for half in _halves(w, own)])
        for _ in range(_EM_STEPS if doublings else 1):
            logs = _from_parts(w, parts).log_parts(w)
            chances = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
            parts = weights * chances.T / chances.sum(axis=1)
        own = top[:, 0] + np.log(chances.sum(axis=1))
        # Akaike's correction, for what the settings win by chance.
        score = weights @ own - len(parts) * settings / size - doublings * _WORTH_A_DOUBLING
        best, most = (parts, score) if score > most else (best, most)
        left = (
            math.inf
            if log_density is None
            else np.cov((log_density[kept] - own).clip(-1e100), aweights=weights) / 2
        )
        if left < len(parts) * settings / size + _WORTH_A_DOUBLING or _is_thin(
            weights, 2 * w.shape[1]
        ):
            break
    return _from_parts(w, best, wider).defended()
