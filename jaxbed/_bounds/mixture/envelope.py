"""Gaussians with the moments of the evidence. Data scored under one bound the EIG from above."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Host
from ..._entropy.mixture import Mixture

# Directions that together hold less than this share of the Gaussian bound are dropped.
_NEGLIGIBLE = 1e-9
# The Student density that caps an upper bound has tails too heavy for a variance.
_FREEDOM = 2.0
# Its share in an evidence from few draws. It costs that many nats at most.
_BROAD_SHARE = 1e-4


def log_student(squares: Host, outputs: int) -> Host:
    """A heavy-tailed density at whitened squared distances, times (2π)^(d/2)."""
    constant = math.lgamma((_FREEDOM + outputs) / 2) - math.lgamma(_FREEDOM / 2)
    constant += 0.5 * outputs * math.log(2 / _FREEDOM)
    return constant - 0.5 * (_FREEDOM + outputs) * np.log1p(squares / _FREEDOM)


class Envelopes(NamedTuple):
    """For each replicate, a Gaussian that was fitted without it."""

    centre: Float[Any, "groups outputs"]
    whitener: Float[Any, "groups outputs outputs"]
    log_det: Float[Any, " groups"]  # of the covariance's root
    weight: Float[Any, " groups"]  # of the nodes that it was fitted to


def _from_moments(weight: Any, first: Any, second: Any, is_additive: bool) -> Envelopes:
    centre = first / weight[:, None]
    covariance = second / weight[:, None, None] - centre[:, :, None] * centre[:, None]
    variances, axes = np.linalg.eigh(covariance)
    # Only rounding can take a variance below that of the noise.
    variances = np.maximum(variances, 1.0 if is_additive else 1e-14 * variances[:, -1:])
    whitener = axes / np.sqrt(variances)[:, None]
    return Envelopes(centre, whitener, 0.5 * np.log(variances).sum(axis=1), weight)


def leave_one_out(mixture: Mixture, dealt: Int[np.ndarray, "length groups"]) -> Envelopes:
    moments = []
    for column in dealt.T:
        own = column[column >= 0]
        weight = mixture.weights[own].sum()
        part = mixture._replace(
            means=mixture.means[own],
            weights=mixture.weights[own] / max(weight, 1e-300),
            roots=None if mixture.roots is None else mixture.roots[own],
        )
        moments.append((weight, weight * part.weights @ part.means, weight * part.covariance))
    others = 1 - np.eye(len(moments))
    weight, first, second = (np.tensordot(others, part, 1) for part in zip(*moments, strict=True))
    if not weight.min() > 0:
        raise ValueError("Nearly all the weight lies on a few nodes. Give more of them.")
    return _from_moments(weight, first, second, mixture.roots is None)


def of_all_nodes(mixture: Mixture) -> Envelopes:
    first = mixture.weights @ mixture.means
    return _from_moments(np.ones(1), first[None], mixture.covariance[None], mixture.roots is None)


def on_principal_axes(mixture: Mixture) -> Mixture:
    """The same mixture, turned to its widest directions and without the negligible ones."""
    if mixture.roots is not None:
        return mixture
    spread = np.sqrt(mixture.weights)[:, None] * mixture.means
    if len(spread) > spread.shape[1]:
        variances, axes = np.linalg.eigh(spread.T @ spread)
        variances, axes = np.maximum(variances[::-1], 0), axes[:, ::-1].T
    else:
        _, spreads, axes = np.linalg.svd(spread, full_matrices=False)
        variances = spreads**2
    tails = np.cumsum(np.log1p(variances[::-1]))[::-1]
    axes = axes[: max(int(np.sum(tails > _NEGLIGIBLE * tails[0])), 1)]
    # Similar designs then get similar axes, and with them the same simulated noise.
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])
    return mixture._replace(means=mixture.means @ (axes.T * signs))


class Broad(NamedTuple):
    """A Student density with the scale of the evidence."""

    centre: Float[Any, " outputs"]
    whitener: Float[Any, "outputs outputs"]
    log_det: float

    @staticmethod
    def around(mixture: Mixture) -> "Broad":
        variances, axes = np.linalg.eigh(mixture.covariance)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        whitener, inner = mixture.whitener, axes / np.sqrt(variances)
        whitener = whitener[:, None] * inner if whitener.ndim == 1 else whitener @ inner
        log_det = 0.5 * np.log(2 * math.pi * variances).sum() + mixture.log_scale
        return Broad(mixture.centre, whitener, log_det)

    def under(self, log_evidence: Host, y: Float[np.ndarray, "data outputs"]) -> Host:
        """An evidence with a little of this density in it, which caps the gain of a far datum."""
        squares = np.sum(((y - self.centre) @ self.whitener) ** 2, axis=1)
        own = log_student(squares, y.shape[1]) - self.log_det
        return np.logaddexp(log_evidence + math.log1p(-_BROAD_SHARE), own + math.log(_BROAD_SHARE))
